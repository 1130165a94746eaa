"""The theories drawn over the simulation: in time, or over a sweep of many points."""

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcsim_analysis.figures import style, traits
from hpcsim_analysis.figures.curves import families
from hpcsim_analysis.figures.scales import Scale
from hpcsim_analysis.figures.style import Dashes, Line
from hpcsim_analysis.finding import FindingBuilder
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.statistics.averages import moments, window_samples
from hpcsim_analysis.statistics.samples import Estimate, ratio
from hpcsim_analysis.windows import second_half

_MOST_PANELS = 4
_LINES: dict[str, tuple[str, Dashes]] = {
    "mean_field": ("mean field", "--"),
    "pair": ("pair approximation", ":"),
}
_SIMULATED: Line = {"linewidth": 2, "alpha": 0.5}


def draw(builder: FindingBuilder[range]) -> Figure:
    results, with_traits = builder.results, "distribution" in builder.rows
    if len(results.points) > _MOST_PANELS and builder.axes:
        return _over_sweep(builder)
    figure, stacks = style.point_panels(results, 1 + with_traits)
    for point, stack in stacks:
        _in_time(builder, stack[0], point)
        if with_traits:
            _distributions(builder, stack[1], point)
    keys = {"simulation": style.line_key(**_SIMULATED)} | _theory_keys(builder)
    style.legend(figure, style.species_keys(results) | keys)
    return figure


def _columns(table: pd.DataFrame) -> list[str]:
    """The theories that have something of their own to show."""
    repeats = table["pair"].equals(table["mean_field"])
    return [c for c in _LINES if table[c].notna().any() and not (c == "pair" and repeats)]


def _theory_keys(builder: FindingBuilder[range]) -> dict[str, Artist]:
    lines = (_LINES[column] for column in _columns(builder.frame("theory")))
    return {label: style.line_key(linestyle=dashes, linewidth=1.1) for label, dashes in lines}


def _in_time(builder: FindingBuilder[range], axes: Axes, point: Point) -> None:
    table, window = builder.frame("theory", point), builder.details[point]
    found, colours = moments(point, window), style.colours(builder.results)
    for name in point.organisms:
        k, own = point.species.index(name), table[table["species"] == name]
        style.band(axes, window, found.mean[:, k], found.stderr[:, k], colours[name], **_SIMULATED)
        for column in _columns(table):
            axes.plot(own["time"], own[column], _LINES[column][1], color=colours[name], lw=1.1)
    axes.set(xlabel="time (Monte Carlo steps)", ylabel="density")
    if axes.dataLim.y0 < axes.dataLim.y1 / 2:  # from 0, close curves would be one line at the top
        axes.set_ylim(0, None)
    axes.margins(x=0)


def _distributions(builder: FindingBuilder[range], axes: Axes, point: Point) -> None:
    late = second_half(point, max(point.perturbation_times, default=0), point.steps)
    counts = window_samples(point, ("trait_histograms",), late).mean.reshape(len(point.species), -1)
    steady, bins = builder.frame("distribution", point), counts.shape[1]
    for name, own in zip(point.species, counts, strict=True):
        colour, centres = style.colours(builder.results)[name], (np.arange(bins) + 0.5) / bins
        axes.plot(centres, bins * ratio(own, own.sum()), color=colour, **_SIMULATED)
        if len(steady):
            own = steady[(steady["species"] == name) & (steady["since"] == steady["since"].max())]
            axes.plot(own["trait"], own["share"] * len(own), "--", color=colour, linewidth=1.1)
    traits.label_axes(axes, point)


def _over_sweep(builder: FindingBuilder[range]) -> Figure:
    results, colours = builder.results, style.colours(builder.results)
    scale, groups = (
        Scale(results, builder.axes[0]),
        families(results, results.points, builder.axes[1:]),
    )
    labels = style.some(list(groups), style.MOST_POINTS)
    figure, stacks = style.stacks(len(labels), 1, sharey=True)
    for label, (axes,) in zip(labels, stacks, strict=True):
        points = sorted(groups[label], key=scale.place)
        late = {point: _late_means(builder, point) for point in points}
        # Ever smaller, so that species with the same density do not hide each other.
        sizes = np.linspace(min(10, 2 + 1.5 * len(colours)), 3.5, len(colours))
        for (name, colour), size in zip(colours.items(), sizes, strict=True):
            having = [point for point in points if name in point.organisms]
            x = [scale.place(point) for point in having]
            found = Estimate.stack([late[p][0].at(p.species.index(name)) for p in having])
            axes.errorbar(x, found.value, found.stderr, fmt="o", ms=size, capsize=2, color=colour)
            for column in _columns(builder.frame("theory", points[0])):
                y = [late[point][1][column].get(name, np.nan) for point in having]
                marker = None if scale.numeric else "_"
                axes.plot(x, y, _LINES[column][1], color=colour, linewidth=1.1, marker=marker)
        axes.set(title=style.text(label), ylabel="density")
        scale.mark(axes.xaxis)
    stacks[0][0].set_ylim(0, None)
    perturbed = any(point.perturbation_times for point in results.points)
    since = " after the last perturbation" if perturbed else ""
    style.footnote(figure, f"Means over the second half of the time{since}.")
    style.say_if_some(figure, sum(len(groups[label]) for label in labels), len(results.points))
    keys = {"simulation": style.line_key(marker="o", linestyle="")} | _theory_keys(builder)
    style.legend(figure, style.species_keys(results) | keys)
    return figure


def _late_means(builder: FindingBuilder[range], point: Point) -> tuple[Estimate, pd.DataFrame]:
    """The simulation's, and by species the theories', over the same records."""
    window, table = builder.details[point], builder.frame("theory", point)
    since = max((at for at in point.perturbation_times if at < window.stop - 1), default=-1)
    after = window[np.searchsorted(window, since, "right") :]
    late = after[len(after) // 2 :]
    theories = table[table["time"] >= late.start].groupby("species")[list(_LINES)]
    simulated = window_samples(point, ("counts",), late).estimate()
    return simulated, theories.agg(lambda column: column.mean(skipna=False))
