"""The theories drawn over the simulation: in time, or over a sweep of many points."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcsim_analysis.figures import style, traits
from hpcsim_analysis.figures.curves import families
from hpcsim_analysis.figures.scales import Scale
from hpcsim_analysis.finding import Draft
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.statistics.averages import moments, window_samples
from hpcsim_analysis.statistics.samples import Estimate, ratio
from hpcsim_analysis.windows import second_half

_MOST_PANELS = 4
_LINES = {"mean_field": ("mean field", "--"), "pair": ("pair approximation", ":")}
_SIMULATED: Any = {"linewidth": 2, "alpha": 0.5}


def draw(draft: Draft[range]) -> Figure:
    results, with_traits = draft.results, "distribution" in draft.rows
    if len(results.points) > _MOST_PANELS and draft.axes:
        return _over_sweep(draft)
    figure, stacks = style.point_panels(results, 1 + with_traits)
    for point, stack in stacks:
        _in_time(draft, stack[0], point)
        if with_traits:
            _distributions(draft, stack[1], point)
    keys = {"simulation": style.line_key(**_SIMULATED)} | _theory_keys(draft)
    style.legend(figure, style.species_keys(results) | keys)
    return figure


def _columns(table: Any) -> list[str]:
    """The theories that have something of their own to show."""
    repeats = table["pair"].equals(table["mean_field"])
    return [c for c in _LINES if table[c].notna().any() and not (c == "pair" and repeats)]


def _theory_keys(draft: Draft[range]) -> dict[str, Any]:
    lines = (_LINES[column] for column in _columns(draft.frame("theory")))
    return {label: style.line_key(linestyle=dashes, linewidth=1.1) for label, dashes in lines}


def _in_time(draft: Draft[range], axes: Axes, point: Point) -> None:
    table, window = draft.frame("theory", point), draft.details[point]
    found, colours = moments(point, window), style.colours(draft.results)
    for name in point.organisms:
        k, own = point.species.index(name), table[table["species"] == name]
        style.band(axes, window, found.mean[:, k], found.stderr[:, k], colours[name], **_SIMULATED)
        for column in _columns(table):
            axes.plot(own["time"], own[column], _LINES[column][1], color=colours[name], lw=1.1)
    axes.set(xlabel="time (Monte Carlo steps)", ylabel="density")
    if axes.dataLim.y0 < axes.dataLim.y1 / 2:  # from 0, close curves would be one line at the top
        axes.set_ylim(0, None)
    axes.margins(x=0)


def _distributions(draft: Draft[range], axes: Axes, point: Point) -> None:
    late = second_half(point, max(point.perturbation_times, default=0), point.steps)
    counts = window_samples(point, ("trait_histograms",), late).mean.reshape(len(point.species), -1)
    steady, bins = draft.frame("distribution", point), counts.shape[1]
    for name, own in zip(point.species, counts, strict=True):
        colour, centres = style.colours(draft.results)[name], (np.arange(bins) + 0.5) / bins
        axes.plot(centres, bins * ratio(own, own.sum()), color=colour, **_SIMULATED)
        if len(steady):
            own = steady[(steady["species"] == name) & (steady["since"] == steady["since"].max())]
            axes.plot(own["trait"], own["share"] * len(own), "--", color=colour, linewidth=1.1)
    traits.label_axes(axes, point)


def _over_sweep(draft: Draft[range]) -> Figure:
    results, colours = draft.results, style.colours(draft.results)
    scale, groups = Scale(results, draft.axes[0]), families(results, results.points, draft.axes[1:])
    labels = style.some(list(groups), style.MOST_POINTS)
    figure, stacks = style.stacks(len(labels), 1, sharey=True)
    for label, (axes,) in zip(labels, stacks, strict=True):
        points = sorted(groups[label], key=scale.place)
        late = {point: _late_means(draft, point) for point in points}
        # Ever smaller, so that species with the same density do not hide each other.
        sizes = np.linspace(min(10, 2 + 1.5 * len(colours)), 3.5, len(colours))
        for (name, colour), size in zip(colours.items(), sizes, strict=True):
            having = [point for point in points if name in point.organisms]
            x = [scale.place(point) for point in having]
            found = Estimate.stack([late[p][0].at(p.species.index(name)) for p in having])
            axes.errorbar(x, found.value, found.stderr, fmt="o", ms=size, capsize=2, color=colour)
            for column in _columns(draft.frame("theory", points[0])):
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
    keys = {"simulation": style.line_key(marker="o", linestyle="")} | _theory_keys(draft)
    style.legend(figure, style.species_keys(results) | keys)
    return figure


def _late_means(draft: Draft[range], point: Point) -> tuple[Estimate, Any]:
    """The simulation's, and by species the theories', over the same records."""
    window, table = draft.details[point], draft.frame("theory", point)
    since = max((at for at in point.perturbation_times if at < window.stop - 1), default=-1)
    after = window[np.searchsorted(window, since, "right") :]
    late = after[len(after) // 2 :]
    theories = table[table["time"] >= late.start].groupby("species")[list(_LINES)]
    simulated = window_samples(point, ("counts",), late).estimate()
    return simulated, theories.agg(lambda column: column.mean(skipna=False))
