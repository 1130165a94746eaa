"""Values with error bars over a sweep: one key along the axis, and a curve for each of the rest."""

import itertools
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcsim_analysis.arrays import Flags
from hpcsim_analysis.figures import style
from hpcsim_analysis.figures.names import point_name
from hpcsim_analysis.figures.scales import Scale
from hpcsim_analysis.figures.style import Colour
from hpcsim_analysis.finding import Detail, FindingBuilder
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.reading.results import Results
from hpcsim_analysis.reading.setup import CONTROL

_POINT = "the point"  # which is no column's name
_MOST_CURVES = 11
_MOST_SPECIES = 4  # that get panels of their own
_FEWEST_INDIVIDUALS = 10  # on a lattice, for a clumping ratio to be drawn
_LOG_IF_WIDE = ("clumping", "cluster_size", "mean_time", "damping_time", "period")


def families(results: Results, points: list[Point], keys: list[str]) -> dict[str, list[Point]]:
    """Group the points by their values of these keys. Controls stand apart."""
    groups: dict[str, list[Point]] = {}
    for point in points:
        name = point_name(results, point, [*keys, *[CONTROL] * results.has_controls])
        groups.setdefault(name, []).append(point)
    if "" in groups and len(groups) > 1:
        return {name or "perturbed": some for name, some in groups.items()}
    return groups


def has_panels_by_point(points: list[Point]) -> bool:
    """Return whether these points have too many species, or not the same, for a panel each."""
    kinds = {tuple(point.organisms) for point in points}
    return len(kinds) > 1 or any(len(names) > _MOST_SPECIES for names in kinds)


def over_sweep(
    builder: FindingBuilder[Detail],
    table: str,
    quantities: dict[str, str],
    keep: Callable[[pd.DataFrame], pd.DataFrame] | None = None,
) -> Figure:
    """Draw a row of panels for each quantity, given as a column's name and its label."""
    results, axes = builder.results, builder.axes
    colours = style.colours(results) | {"any": "black"}
    scale = Scale(results, axes[0] if axes else None)
    groups = families(results, list(builder.rows[table]), axes[1:])
    labels = style.some(list(groups), _MOST_CURVES)
    wanted = [point for label in labels for point in groups[label]]
    frame = _rows_of(builder, table, wanted, keep)
    if (rare := _remnants(frame)).any():
        frame = frame.assign(clumping=frame["clumping"].mask(rare))
    columns = list(map(str, frame))
    firsts: dict[Point, dict[str, Mapping[str, object]]] = {}  # the first row of each species
    for values in frame.itertuples(index=False, name=None):
        row = dict(zip(columns, values, strict=True))
        firsts.setdefault(row[_POINT], {}).setdefault(row["species"], row)
    empty = [point for point in wanted if point not in firsts]
    firsts = firsts or {point: {} for point in wanted}
    groups = {label: [p for p in some if p in firsts] for label, some in groups.items()}
    groups = {label: some for label, some in groups.items() if some or label not in labels}
    labels = [label for label in labels if label in groups]
    names = [name for name in colours if any(name in rows for rows in firsts.values())]
    several = len(groups) > 1 and bool(axes)
    by_family = several and has_panels_by_point(list(firsts))
    titles = labels if by_family else names if several else [""]
    figure, stacks = style.stacks(len(titles), len(quantities), sharex=True)
    for stack, title in zip(stacks, titles, strict=True):
        stack[0].set_title(style.text(title))
    shades = dict(zip(labels, style.shades(len(labels)), strict=True))
    shaded = len(groups) > 1 and not by_family
    for (k, name), (number, family) in itertools.product(enumerate(names), enumerate(labels)):
        rows = {p: firsts[p][name] for p in groups[family] if name in firsts[p]}
        aside = 0 if axes else k + 0.2 * (number - (len(labels) - 1) / 2)
        stack = stacks[number if by_family else k if several else 0]
        for panel, column in zip(stack, quantities, strict=True):
            colour = shades[family] if shaded else colours[name]
            with_errors(panel, scale, rows, column, colour, aside)
    for stack in stacks:
        for panel, (column, label) in zip(stack, quantities.items(), strict=True):
            panel.set_ylabel(label)
            finish_panel(panel, column)
        if axes:
            scale.label_axis(stack[-1].xaxis)
        else:
            stack[-1].set_xticks(range(len(names)), map(style.text, names))
            stack[-1].set_xlim(-0.5, len(names) - 0.5)
        stack[-1].tick_params(labelbottom=True)
    keys = shades if shaded else {name: colours[name] for name in names} if axes else {}
    handles = {label: style.line_key(colour, marker="o") for label, colour in keys.items()}
    if "settled" in frame and (frame["settled"] != "yes").any():
        handles["not shown to be settled"] = style.line_key(
            marker="o", linestyle="", markerfacecolor="white"
        )
    style.say_if_some(figure, len(firsts), len(builder.rows[table]) - len(empty))
    if rare.any():
        style.footnote(figure, f"R is left out for under {_FEWEST_INDIVIDUALS} individuals.")
    style.legend(figure, handles)
    return figure


def _rows_of(
    builder: FindingBuilder[Detail],
    table: str,
    points: list[Point],
    keep: Callable[[pd.DataFrame], pd.DataFrame] | None,
) -> pd.DataFrame:
    """Return these points' rows, with each row's point in place of the swept keys.

    One frame is faster than many.
    """
    frame, wanted = builder.frame(table).iloc[:, len(builder.swept_in(table)) :], set(points)
    by_point = builder.rows[table].items()
    owners = [point for point, parts in by_point for _ in range(sum(map(len, parts)))]
    frame = frame.assign(**{_POINT: np.array(owners, object)})
    frame = frame[np.array([point in wanted for point in owners], bool)]
    return keep(frame) if keep else frame


def _remnants(frame: pd.DataFrame) -> Flags:
    """Return which rows have too few individuals for their clumping ratio to be drawn.

    The last few of a species have a ratio in the thousands, which says only how few they are.
    """
    if "density_if_present" not in frame:
        return np.zeros(len(frame), bool)
    sites = frame.get("sites", np.array([point.domain.sites for point in frame[_POINT]]))
    few = frame["density_if_present"] * sites < _FEWEST_INDIVIDUALS
    return np.asarray(few & frame["clumping"].notna())


def with_errors(
    panel: Axes,
    scale: Scale,
    rows: Mapping[Point, Mapping[str, object]],
    column: str,
    colour: Colour,
    aside: float = 0,
) -> None:
    """Plot one row of each point, with its error. Its marker is hollow unless it is settled."""
    points = sorted(rows, key=scale.place)
    x = np.array([scale.place(point) + aside for point in points])
    y, error = (np.array([rows[p][c] for p in points], float) for c in (column, f"{column}_stderr"))
    hollow = np.array([rows[p].get("settled", "yes") != "yes" for p in points], bool)
    panel.errorbar(x, y, error, marker="o", linestyle="", capsize=2, color=colour)
    panel.update_datalim(np.c_[x, x], updatey=False)  # the whole sweep, whatever is a gap
    joined = np.array([scale.joined(point) for point in points], bool)
    panel.plot(x[joined], y[joined], color=colour)
    panel.plot(x[hollow], y[hollow], "o", color=colour, mfc="white", zorder=3)


def finish_panel(panel: Axes, column: str) -> None:
    """Give a panel the scale or baseline that suits its column, or say that it has no value."""
    values = np.concatenate(
        [[], *(np.asarray(bars[0].get_ydata(), float) for bars in panel.containers)]
    )
    if not np.isfinite(values).any():
        panel.text(0.5, 0.5, "no value", transform=panel.transAxes, ha="center", color=style.GREY)
        panel.set_yticks([])
    elif column in _LOG_IF_WIDE:
        style.log_if_wide(panel, values)
    elif column.endswith(("_term", "_control", "peak")):
        panel.axhline(float(column.endswith("peak")), color=style.GREY, linewidth=0.6, zorder=0)
