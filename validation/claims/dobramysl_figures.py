"""What Dobramysl and Täuber work out from the distributions of efficiency, and its figures."""

import math
from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import truncnorm

from hpcsim_analysis.figures import style
from measuring import Table, ask

DISTRIBUTIONS = "traits dobramysl-zeta.h5 --from 200 --table distribution"


def prey_shares(bins: int) -> np.ndarray:
    """Of a density in proportion to 1/(1 + 2η)."""
    return np.diff(np.log1p(2 * np.linspace(0, 1, bins + 1))) / math.log(3)


def spread_of_rate(table: Table, zeta: float, width: float) -> float:
    """The predation rate's standard deviation, from those of the sites and of both species."""
    own = (table.where(species=who, zeta=zeta, w_P=width).rows for who in ("predator", "prey"))
    traits = sum(np.cov(rows["trait"], aweights=rows["share"], bias=True) for rows in own)
    sites = truncnorm.var(-0.5 / width, 0.5 / width, scale=width)
    return math.sqrt(zeta**2 * sites + (1 - zeta) ** 2 * traits / 4)


def figures() -> Iterator[tuple[str, str, Figure]]:
    """Each with its name and caption."""
    yield "dobramysl-shape", "Figure 1b: the prey at w_P = ∞, against the formula", _shape()
    yield "dobramysl-spread", "Figure 3c: the spread of the predation rate", _spread()


def _shape() -> Figure:
    table = ask("traits dobramysl-traits.h5 --from 200 --table distribution")
    figure, grid = style.panels(1, 3, (3.1, 2.4))
    (whole, *apart), keys = grid[0], {}
    names = {"von-neumann": "lattice", "well-mixed": "well-mixed"}
    for (key, name), panel, colour in zip(names.items(), apart, style.shades(2), strict=True):
        rows = table.where(species="prey", w_P=math.inf, neighbourhood=key).rows
        bins = len(rows)
        exact = prey_shares(bins)
        whole.plot(rows["trait"], bins * rows["share"], "o", color=colour, markersize=2.5)
        gaps, errors = 100 * (rows["share"] / exact - 1), 100 * rows["share_stderr"] / exact
        panel.errorbar(rows["trait"], gaps, errors, fmt="o", color=colour, markersize=2.5)
        panel.axhline(0, color="black", linewidth=0.8)
        panel.set(title=name, ylabel="difference from the formula (%)")
        keys[name] = style.line_key(colour, marker="o", linestyle="")
    whole.plot(rows["trait"], bins * exact, color="black", linewidth=0.8)
    whole.set_ylabel("probability density")
    for panel in grid[0]:
        panel.set(xlabel="the prey's efficiency η", xlim=(0, 1))
    style.legend(figure, keys | {"2 / (ln 3 · (1 + 2η))": style.line_key(linewidth=0.8)})
    return figure


def _spread() -> Figure:
    table, (figure, ((panel,),)) = ask(DISTRIBUTIONS), style.panels(1, 1, (4.6, 2.6))
    zetas, widths, keys = table.rows["zeta"].unique(), table.rows["w_P"].unique()[1:], {}
    for width, colour in zip(widths, style.shades(len(widths) + 1)[1:], strict=True):
        spreads = [spread_of_rate(table, zeta, width) for zeta in zetas]
        (keys[f"w = {width:g}"],) = panel.plot(zetas, spreads, "o-", color=colour)
    panel.set(xlabel="weight of the sites ζ", ylabel="predation rate's standard deviation")
    panel.set_ylim(0, None)
    style.legend(figure, keys)
    return figure
