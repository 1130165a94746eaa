"""The theories drawn over the simulation: in time, or over a sweep of many points."""

import bisect

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcsim_analysis.figures import forcing, style, traits
from hpcsim_analysis.figures.curves import families
from hpcsim_analysis.figures.scales import Scale
from hpcsim_analysis.figures.style import Dashes, Line
from hpcsim_analysis.finding import FindingBuilder
from hpcsim_analysis.reading.point import Point, as_array
from hpcsim_analysis.statistics.averages import moments, window_samples
from hpcsim_analysis.statistics.samples import Estimate, ratio
from hpcsim_analysis.verbs.theory import Curves
from hpcsim_analysis.windows import second_half

_MOST_PANELS = 4
_MOST_RECORDS = 50_000
_LINES: dict[str, tuple[str, Dashes]] = {
    "mean_field": ("mean field", "--"),
    "pair": ("pair approximation", ":"),
}
_SIMULATED: Line = {"linewidth": 2, "alpha": 0.5}


def draw(builder: FindingBuilder[Curves]) -> Figure:
    """Draw the theories over the simulation."""
    results, with_traits = builder.results, "distribution" in builder.rows
    if len(results.points) > _MOST_PANELS and builder.axes:
        return _over_sweep(builder)
    driven = forcing.is_shown(results.points)
    figure, stacks = style.point_panels(results, 1 + driven + with_traits)
    for point, stack in stacks:
        if driven:
            forcing.draw(stack[1], point, builder.details[point].window)
        _in_time(builder, stack[0], point)
        if with_traits:
            _distributions(builder, stack[-1], point)
    keys = {"simulation": style.line_key(**_SIMULATED)} | _theory_keys(builder)
    style.legend(figure, style.species_keys(results) | keys)
    return figure


def _theory_keys(builder: FindingBuilder[Curves]) -> dict[str, Artist]:
    lines = (_LINES[name] for curves in builder.details.values() for name in curves.densities)
    return {label: style.line_key(linestyle=d, linewidth=1.1) for label, d in dict(lines).items()}


def _in_time(builder: FindingBuilder[Curves], axes: Axes, point: Point) -> None:
    (window, theories), colours = builder.details[point], style.colours(builder.results)
    some = window[:: len(window) // _MOST_RECORDS + 1]
    found, times = moments(point, some), as_array(window)
    for name in point.organisms:
        k, colour = point.species.index(name), colours[name]
        style.band(axes, as_array(some), found.mean[:, k], found.stderr[:, k], colour, **_SIMULATED)
        for theory, own in theories.items():
            style.curve(axes, times, own[:, k], colour, linestyle=_LINES[theory][1], linewidth=1.1)
    axes.set(xlabel="time (Monte Carlo steps)", ylabel="density")
    if axes.dataLim.y0 < axes.dataLim.y1 / 2:  # from 0, close curves would be one line at the top
        axes.set_ylim(0, None)
    axes.margins(x=0)


def _distributions(builder: FindingBuilder[Curves], axes: Axes, point: Point) -> None:
    late = second_half(point, max(0, point.last_change(point.steps)), point.steps)
    counts = window_samples(point, ("trait_histograms",), late).mean.reshape(len(point.species), -1)
    steady, bins = builder.frame("distribution", point), counts.shape[1]
    for name, own in zip(point.species, counts, strict=True):
        colour, centres = style.colours(builder.results)[name], (np.arange(bins) + 0.5) / bins
        axes.plot(centres, bins * ratio(own, own.sum()), color=colour, **_SIMULATED)
        if len(steady):
            own = steady[(steady["species"] == name) & (steady["since"] == steady["since"].max())]
            axes.plot(own["trait"], own["share"] * len(own), "--", color=colour, linewidth=1.1)
    traits.label_axes(axes, point)


def _over_sweep(builder: FindingBuilder[Curves]) -> Figure:
    results, colours = builder.results, style.colours(builder.results)
    scale = Scale(results, builder.axes[0])
    groups = families(results, results.points, builder.axes[1:])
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
            for column in dict.fromkeys(one for point in points for one in late[point][1]):
                y = [late[p][1].get(column, {}).get(name, np.nan) for p in having]
                marker = None if scale.numeric else "_"
                axes.plot(x, y, _LINES[column][1], color=colour, linewidth=1.1, marker=marker)
        axes.set(title=style.text(label), ylabel="density")
        scale.label_axis(axes.xaxis)
    stacks[0][0].set_ylim(0, None)
    perturbed = any(point.perturbation_times for point in results.points)
    since = " after the last perturbation" if perturbed else ""
    style.footnote(figure, f"Means over the second half of the time{since}.")
    style.say_if_some(figure, sum(len(groups[label]) for label in labels), len(results.points))
    keys = {"simulation": style.line_key(marker="o", linestyle="")} | _theory_keys(builder)
    style.legend(figure, style.species_keys(results) | keys)
    return figure


def _late_means(
    builder: FindingBuilder[Curves], point: Point
) -> tuple[Estimate, dict[str, dict[str, float]]]:
    """Return the simulation's late means, and by species each theory's, over the same records."""
    window, theories = builder.details[point]
    since = point.last_change(window.stop - 1)
    first = (bisect.bisect_right(window, since) + len(window)) // 2
    return window_samples(point, ("counts",), window[first:]).estimate(), {
        name: dict(zip(point.species, own[first:].mean(axis=0), strict=True))
        for name, own in theories.items()
    }
