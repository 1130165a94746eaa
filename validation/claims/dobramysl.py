import math
from collections.abc import Iterator

import numpy as np
from scipy.stats import truncnorm

from claims.verdicts import Claim, agrees, little, negative, nil, positive, rising
from measuring import Table, ask, listed, percent, shown

TITLE = "Dobramysl and Täuber: environmental and demographic variability"
MODEL = "evolving-lv"
SOURCE = """\
U. Dobramysl and U. C. Täuber, *Environmental versus demographic variability in two-species
predator-prey models*, Physical Review Letters 110, 048105 (2013). Figure 1 of the paper has 10,000
runs of 128², which would take hours; ours has **64 replicas**. The paper gives no numbers for the
others: we have 4,000 for extinction, 8 for densities and 32 for lengths.
"""

BOTH = "predator", "prey"
LATTICE = "von-neumann"


def claims() -> Iterator[Claim]:
    yield from _traits()
    yield from _extinction()
    yield from _densities()
    yield from _lengths()


def _traits() -> Iterator[Claim]:
    table = ask("traits dobramysl-traits.h5 --from 200")
    shape = ask("traits dobramysl-traits.h5 --from 200 --table distribution")
    means = [table.one("mean", who, w_P=0.1, neighbourhood=LATTICE) for who in BOTH]
    own = shape.where(w_P=0.1, neighbourhood=LATTICE).rows.set_index("trait")
    modes = own.groupby("species")["share"].idxmax()
    yield Claim(
        "At w_P = 0.1 predators evolve high efficiencies and prey low ones, without fixing at 1 "
        "or 0 (figure 1a).",
        f"the distributions peak at {modes['predator']:.2f} and {modes['prey']:.2f}",
        0.5 < modes["predator"] < own.index.max() and own.index.min() < modes["prey"] < 0.5,
        [shape],
    )
    theory = ask("theory dobramysl-traits.h5 --where w_P=0.1 --to 1 --table traits")
    field = [theory.one("mean", who, neighbourhood=LATTICE).n for who in BOTH]
    yield Claim(
        "Their mean efficiencies are 0.71 and 0.26.",
        f"{listed(means)}; the mean field gives {field[0]:.4f} and {field[1]:.4f}",
        agrees(means[0], "0.71") and agrees(means[1], "0.26"),
        [table, theory],
    )
    flat, prey = (table.all("mean", who, w_P=math.inf) for who in BOTH)
    exact = 1 / math.log(3) - 1 / 2  # the mean of a density proportional to 1/(1 + 2η)
    yield Claim(
        "At w_P = ∞ the predators' distribution is flat. The prey's is ∝ 1/(1 + 2η) when "
        "well-mixed, and less steep on the lattice (figure 1b).",
        f"predators' means {listed(flat)}; prey's {listed(prey)} (lattice, well-mixed), "
        f"where the formula has {exact:.4f}",
        all(nil(mean - 0.5) for mean in flat) and nil(prey[1] - exact) and rising(prey[::-1]),
        [table],
    )


def _extinction() -> Iterator[Claim]:
    table = ask("extinction dobramysl-extinction.h5")
    times = table.all("mean_time", "any")
    yield Claim(
        "On 10², individual variability lengthens the time to extinction (figure 2).",
        f"{listed(times[k] for k in (0, 1, 4, 7))} steps at w_P = 0, 0.1, 0.5, ∞",
        rising(times[k] for k in (0, 1, 4, 7)),
        [table],
    )
    factors = [time / times[0] for time in times[-3:]]
    yield Claim(
        "It does so up to about 4.5 times.",
        f"{listed(factors)} times at w_P = 0.7, 1, ∞; the text does not say how far w_P went",
        False if negative(factors[-1] - 4.5) else None,
        [table],
    )


def _densities() -> Iterator[Claim]:
    table = ask("steady dobramysl-densities.h5 --from 200")
    plain = table.one("density", "predator", w_S=0, w_P=0)
    site, own, both = (
        table.one("density", "predator", w_S=s, w_P=p) / plain - 1
        for s, p in ((0.9, 0), (0, 0.9), (0.9, 0.9))
    )
    yield Claim(
        "At ζ = 0.3 both kinds of variability raise the density, additively (figure 3a).",
        f"w_S = 0.9 gives {percent(site)}, w_P = 0.9 {percent(own)}, and both {percent(both)}",
        positive(site) and positive(own) and little((site + own) / both - 1),
        [table],
    )
    table = ask("steady dobramysl-zeta.h5 --from 200")
    zetas = table.rows["zeta"].unique()

    def gains(species: str, w: float) -> list:
        base = sum(table.all("density", species, w_P=0)) / len(zetas)  # at w = 0, ζ does nothing
        return [value / base - 1 for value in table.all("density", species, w_P=w)]

    predators, prey = gains("predator", 0.9), gains("prey", 0.9)
    least = int(np.argmin([gain.n for gain in predators]))
    yield Claim(
        "Variability raises the density at every ζ, least near 0.3, and more at ζ = 1 than at 0 "
        "(figure 3b).",
        f"at w = 0.9: {percent(predators[0])} at ζ = 0, least {percent(predators[least])} at "
        f"{zetas[least]:g}, and {percent(predators[-1])} at 1",
        all(map(positive, predators))
        and not positive(predators[3] - predators[least])
        and rising([predators[3], predators[0], predators[-1]]),
        [table],
    )
    yield Claim(
        "The prey gain as the predators do.",
        f"{percent(prey[0])}, {percent(prey[least])} and {percent(prey[-1])} there",
        all(little(b / a - 1) for a, b in zip(predators, prey, strict=True)),
        [table],
    )
    shape = ask("traits dobramysl-zeta.h5 --from 200 --where w_P=0.9 --table distribution")
    spreads = [_spread_of_rate(shape.where(zeta=zeta), zeta, 0.9) for zeta in zetas]
    yield Claim(
        "The predation rate's standard deviation is least near ζ = 0.3 too (figure 3c).",
        f"{min(spreads):.3f} at ζ = {zetas[np.argmin(spreads)]:g}, with the formula "
        "[corrected](models/evolving-lv.md#errata)",
        zetas[np.argmin(spreads)] == 0.3,
        [shape],
    )
    gain = gains("predator", 0.1)[0]
    yield Claim(
        "Where efficiencies evolve most, at small w_P and ζ = 0, the density hardly gains.",
        f"{percent(gain)} at w_P = 0.1",
        little(gain),
        [table],
    )
    yield Claim(
        "Spatial disorder in σ or μ changes the densities by under 2%.",
        "the paper does not say how those rates were drawn, and the model has no such option",
        None,
        [],
    )


def _spread_of_rate(table: Table, zeta: float, width: float) -> float:
    own = (table.where(species=who).rows for who in BOTH)
    traits = sum(np.cov(rows["trait"], aweights=rows["share"], bias=True) for rows in own)
    sites = truncnorm.var(-0.5 / width, 0.5 / width, scale=width)
    return math.sqrt(zeta**2 * sites + (1 - zeta) ** 2 * traits / 4)


def _lengths() -> Iterator[Claim]:
    table, points = ask("spatial dobramysl-lengths.h5 --from 300"), ((0, 0), (0.9, 0), (0.9, 1))
    aa, bb, ab = (
        [table.one(column, a, other=b, w_P=w, zeta=zeta) for w, zeta in points]
        for column, a, b in (
            ("length", "predator", "predator"),
            ("length", "prey", "prey"),
            ("peak_distance", "predator", "prey"),
        )
    )
    yield Claim(
        "Variability shortens the correlation lengths, and less so at ζ = 0 (figure 4a).",
        f"at w = 0, and w = 0.9 with ζ = 0 and 1: l_AA {listed(aa)}; l_BB {listed(bb)}; "
        f"l_AB {listed(ab)}",
        all(rising(lengths[::-1]) for lengths in (aa, bb, ab)),
        [table],
    )
    ratios = [b / a for a, b in zip(aa, bb, strict=True)]
    yield Claim(
        "The prey's length is about 0.9 of the predators'.",
        f"{listed(ratios)} there; lengths depend on the distances fitted, which the paper omits",
        all(agrees(ratio, "0.9") for ratio in ratios),
        [table],
    )
    table = ask("oscillation dobramysl-lengths.h5 --transient --to 200")
    plain, own, site = (table.one("damping_time", "predator", w_P=w, zeta=z) for w, z in points)
    yield Claim(
        "Variability shortens the relaxation (figure 4b).",
        f"{listed([plain, own, site])} steps there",
        negative(own - plain) and negative(site - own),
        [table],
    )
    yield Claim(
        "It does so about threefold at ζ = 1, and twofold at ζ = 0.",
        f"{shown(plain / site)} and {shown(plain / own)} times, fitted over 200 steps from "
        "densities of 0.5",
        agrees(plain / site, "3") and agrees(plain / own, "2"),
        [table],
    )
