"""Survival curves and histograms of extinction times, and over a sweep, their chance and mean."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcsim_analysis.arrays import Flags, Floats
from hpcsim_analysis.figures import style
from hpcsim_analysis.figures.curves import families
from hpcsim_analysis.figures.names import point_name
from hpcsim_analysis.figures.scales import Scale
from hpcsim_analysis.figures.style import Colour, Dashes, Stack
from hpcsim_analysis.finding import FindingBuilder
from hpcsim_analysis.reading.point import Point

_CHANCE, _TIME = "chance of extinction", "mean time to extinction"
_MOST_FAMILIES, _MOST_SPECIES = 11, 4
_DECADES = 50  # the ratio of times from which their axis is logarithmic
_DEEP_TAIL = 0.002  # the share of survivors from which its axis is

_Rows = dict[Point, dict[str, object]]


def draw(builder: FindingBuilder[None]) -> Figure:
    """Draw each species of a lone point, or the first extinction at each point of a sweep."""
    results = builder.results
    if builder.axes and len(families(results, results.points, builder.axes[1:])) > 1:
        return _of_families(builder)
    points = style.some(results.points, style.MOST_POINTS)
    colours = style.colours(results) | ({"any": "black"} if len(results.organisms) > 1 else {})
    if len(points) == 1:
        curves = [(points[0], name, name, colour) for name, colour in colours.items()]
    else:
        shades = zip(points, style.shades(len(points)), strict=True)
        curves = [(p, "any", point_name(results, p) or "perturbed", shade) for p, shade in shades]
    figure, grid = style.panels(1 + bool(builder.axes), 2, (3.6, 2.6))
    for point, name, _, colour in curves:
        dashes: Dashes = "--" if name == "any" and len(points) == 1 else "-"
        _over_time(builder, grid[0], point, name, colour, dashes)
    _label_times(grid[0][0], grid[0][1], first=len(points) > 1 < len(results.organisms))
    keys: dict[str, Artist] = {label: style.line_key(colour) for _, _, label, colour in curves}
    if builder.axes:
        scale, rows = Scale(results, builder.axes[0]), _rows(builder)
        _over_sweep(grid[1], scale, [(rows[name], colour) for name, colour in colours.items()])
        own: dict[str, Artist] = {n: style.line_key(c, marker="o") for n, c in colours.items()}
        labels = [*map(style.text, own)]
        grid[1][0].legend(own.values(), labels, fontsize=8, ncols=1 + len(own) // 6)
        if bounds := _bound_keys(rows[name] for name in colours):
            grid[1][1].legend(bounds.values(), bounds, fontsize=8)
    style.say_if_some(figure, len(points), len(results.points))
    style.legend(figure, keys)
    return figure


def _of_families(builder: FindingBuilder[None]) -> Figure:
    """Draw a column for each species and a curve for each family, or with many the reverse."""
    results, rows = builder.results, _rows(builder)
    groups, names = families(results, results.points, builder.axes[1:]), results.organisms
    labels, scale = style.some(list(groups), _MOST_FAMILIES), Scale(results, builder.axes[0])
    by_family = len(names) > _MOST_SPECIES
    shades = dict(zip(labels, style.shades(len(labels)), strict=True))
    titles, colours = (labels, style.colours(results)) if by_family else (names, shades)
    figure, stacks = style.stacks(len(titles), 2, sharex=True)
    for stack, title in zip(stacks, titles, strict=True):
        stack[0].set_title(style.text(title))
        curves = []
        for key, colour in colours.items():
            label, name = (title, key) if by_family else (key, title)
            curves.append(({p: rows[name][p] for p in groups[label] if p in rows[name]}, colour))
        _over_sweep(stack, scale, curves)
        stack[0].set_xlabel("")
        stack[1].tick_params(labelbottom=True)
    style.say_if_some(figure, sum(len(groups[label]) for label in labels), len(results.points))
    keys: dict[str, Artist] = {k: style.line_key(c, marker="o") for k, c in colours.items()}
    style.legend(figure, keys | _bound_keys(rows[name] for name in names))
    return figure


def _rows(builder: FindingBuilder[None]) -> dict[str, _Rows]:
    """Return the main table's rows by species and point."""
    found: dict[str, _Rows] = defaultdict(dict)
    for point, parts in builder.rows["extinction"].items():
        for part in parts:
            row = {name: column.item() for name, column in part.columns.items()}
            found[str(row["species"])][point] = row
    return found


def _column(rows: _Rows, name: str) -> Floats:
    return np.array([row[name] for row in rows.values()], float)


def _bounded(rows: _Rows) -> Flags:
    """Return where mean_time is only a lower bound."""
    outlived = _column(rows, "extinct") < _column(rows, "replicas")
    return outlived & np.isfinite(_column(rows, "mean_time"))


def _bound_keys(curves: Iterable[_Rows]) -> dict[str, Artist]:
    keys: dict[str, Artist] = {}
    for rows in curves:
        if (bounded := _bounded(rows)).any():
            keys["lower bound"] = style.line_key(marker="^", linestyle="", markerfacecolor="white")
        if np.isfinite(_column(rows, "expected_time")[bounded]).any():
            keys["expected, with 95% interval"] = style.line_key(marker="s", linestyle="")
    return keys


def _over_sweep(panels: Stack, scale: Scale, curves: list[tuple[_Rows, Colour]]) -> None:
    """Plot the chances and the times.

    The line follows expected_time, and leaves the bounds aside.
    """
    chances, times = panels
    shown = []
    for unsorted, colour in curves:
        rows = {point: unsorted[point] for point in sorted(unsorted, key=scale.place)}
        x, joined = np.array([*map(scale.place, rows)]), np.array([*map(scale.joined, rows)], bool)
        chance, error = _column(rows, "probability"), _column(rows, "probability_stderr")
        arms = np.minimum(error, [chance, 1 - chance])
        chances.errorbar(x, chance, arms, marker="o", linestyle="", capsize=2, color=colour)
        chances.plot(x[joined], chance[joined], color=colour)

        mean, expected = _column(rows, "mean_time"), _column(rows, "expected_time")
        bounded, error = _bounded(rows), _column(rows, "mean_time_stderr")
        if (whole := ~bounded & np.isfinite(mean)).any():
            times.errorbar(x[whole], mean[whole], error[whole], fmt="o", capsize=2, color=colour)
        times.plot(x[joined], expected[joined], color=colour)
        times.plot(x[bounded], mean[bounded], "^", color=colour, mfc="white", ms=5)
        if (beyond := bounded & np.isfinite(expected)).any():
            ends = np.array([_column(rows, f"expected_time_{end}") for end in ("low", "high")])
            arms = np.abs(ends - expected)[:, beyond]
            times.errorbar(x[beyond], expected[beyond], arms, fmt="s", lw=0.8, color=colour)
        times.update_datalim(np.c_[x, x], updatey=False)  # the whole sweep, whatever is a gap
        shown += [*mean, *expected]
    stops = all(point.setup.stops for rows, _ in curves for point in rows)
    chances.set(ylim=(-0.04, 1.04), ylabel="chance of being the first to go" if stops else _CHANCE)
    times.set_ylabel(_TIME)
    if np.isfinite(shown).any():
        style.log_if_wide(times, shown)
        times.yaxis.minorticks_off()
    else:
        times.text(0.5, 0.5, "no value", transform=times.transAxes, ha="center", color=style.GREY)
        times.set_yticks([])
    for panel in panels:
        scale.label_axis(panel.xaxis)


def _over_time(
    builder: FindingBuilder[None],
    panels: Stack,
    point: Point,
    name: str,
    colour: Colour,
    dashes: Dashes,
) -> None:
    if curve := _own(builder, "survival", point, name):
        times, share, error = (curve[column] for column in ("time", "survival", "stderr"))
        panels[0].step(times, share, where="post", color=colour, linestyle=dashes)
        low, high = (share - error).clip(0, 1), (share + error).clip(0, 1)
        panels[0].fill_between(times, low, high, step="post", color=colour, alpha=0.2, lw=0)
    if bins := _own(builder, "histogram", point, name):
        edges = np.append(bins["first_step"], bins["last_step"][-1] + 1) - 0.5
        heights = bins["extinct"] / np.diff(edges) / point.whole
        panels[1].stairs(heights, edges, linewidth=1.3, color=colour, linestyle=dashes)


def _own(builder: FindingBuilder[None], table: str, point: Point, name: str) -> dict[str, Floats]:
    """Return one species' numbers in a table, by column."""
    for part in builder.rows.get(table, {}).get(point, []):
        if part.columns["species"].item() == name:
            return {k: np.asarray(v, float) for k, v in part.columns.items() if k != "species"}
    return {}


def _label_times(survival: Axes, histogram: Axes, first: bool) -> None:
    """Label and scale the survival curves and the histograms.

    A tail that is followed over decades gets a log scale: an exponential is straight there.
    """
    survival.set(xlabel="time (Monte Carlo steps)", ylabel="chance of no extinction yet")
    histogram.set(xlabel="time of the first extinction" if first else "extinction time")
    histogram.set_ylabel("extinctions per replica and step")
    shares = np.concatenate(
        [[1], *(np.asarray(line.get_ydata(), float) for line in survival.lines)]
    )
    if (lowest := shares[shares > 0].min()) < _DEEP_TAIL:
        survival.set(yscale="log", ylim=(lowest, 1.3))
        histogram.set_yscale("log")
    else:
        survival.set_ylim(0, 1.03)
    ends = [np.max(line.get_xdata()) for line in survival.lines]
    if ends and max(ends) > _DECADES * max(1, min(ends)):
        for panel in survival, histogram:
            panel.set(xscale="log", xlim=(1, None))
            panel.xaxis.set_major_formatter("{x:g}")
        histogram.set_yscale("log")
    for panel in survival, histogram:
        panel.minorticks_off()  # they take longer to draw than all the rest
    if not histogram.patches:
        style.say(histogram, "no extinction")
