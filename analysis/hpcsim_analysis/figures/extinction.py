"""Survival curves and histograms of extinction times, and over a sweep, their chance and mean."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcsim_analysis.figures import style
from hpcsim_analysis.figures.curves import families, finish_panel, over_sweep, with_errors
from hpcsim_analysis.figures.names import point_name
from hpcsim_analysis.figures.scales import Scale
from hpcsim_analysis.figures.style import Colour, Dashes, Stack
from hpcsim_analysis.finding import FindingBuilder
from hpcsim_analysis.reading.point import Point

_OVER_SWEEP = {"probability": "chance of extinction", "mean_time": "mean time to extinction"}


def draw(builder: FindingBuilder[None]) -> Figure:
    """Each species of a lone point, or the first extinction at each point of a sweep."""
    results = builder.results
    if builder.axes and len(families(results, results.points, builder.axes[1:])) > 1:
        return over_sweep(builder, "extinction", _OVER_SWEEP, lambda t: t[t["species"] != "any"])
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
    if builder.axes:
        scale = Scale(results, builder.axes[0])
        frames = {p: builder.frame("extinction", p).to_dict("records") for p in results.points}
        for panel, (column, label) in zip(grid[1], _OVER_SWEEP.items(), strict=True):
            for name, colour in colours.items():
                rows = {
                    p: row for p, own in frames.items() for row in own if row["species"] == name
                }
                with_errors(panel, scale, rows, column, colour)
            panel.set_ylabel(label)
            finish_panel(panel, column)
            scale.mark(panel.xaxis)
        grid[1][0].set_ylim(-0.04, 1.04)
        if all(point.setup.stops for point in points):
            grid[1][0].set_ylabel("chance of being the first to go")
        keys = [style.line_key(colour, marker="o") for colour in colours.values()]
        grid[1][0].legend(keys, map(style.text, colours), fontsize=8, ncols=1 + len(keys) // 6)
    style.say_if_some(figure, len(points), len(results.points))
    style.legend(figure, {label: style.line_key(colour) for _, _, label, colour in curves})
    return figure


def _over_time(
    builder: FindingBuilder[None],
    panels: Stack,
    point: Point,
    name: str,
    colour: Colour,
    dashes: Dashes,
) -> None:
    curve, bins = (builder.frame(table, point) for table in ("survival", "histogram"))
    if len(curve) and len(own := curve[curve["species"] == name]):
        panels[0].step(own["time"], own["survival"], where="post", color=colour, linestyle=dashes)
        low, high = (own["survival"] + sign * own["stderr"] for sign in (-1, 1))
        panels[0].fill_between(
            own["time"], low.clip(0, 1), high.clip(0, 1), step="post", color=colour, alpha=0.2, lw=0
        )
    if len(bins) and len(own := bins[bins["species"] == name]):
        edges = np.append(own["first_step"], own["last_step"].iloc[-1] + 1) - 0.5
        heights = own["extinct"] / np.diff(edges) / point.whole
        panels[1].stairs(heights, edges, linewidth=1.3, color=colour, linestyle=dashes)


def _label_times(survival: Axes, histogram: Axes, first: bool) -> None:
    """A tail that is followed over decades gets a log scale: an exponential is straight there."""
    survival.set(xlabel="time (Monte Carlo steps)", ylabel="chance of no extinction yet")
    histogram.set(xlabel="time of the first extinction" if first else "extinction time")
    histogram.set_ylabel("extinctions per replica and step")
    shares = np.concatenate(
        [[1], *(np.asarray(line.get_ydata(), float) for line in survival.lines)]
    )
    if (lowest := shares[shares > 0].min()) < 0.002:
        survival.set(yscale="log", ylim=(lowest, 1.3))
        histogram.set_yscale("log")
    else:
        survival.set_ylim(0, 1.03)
    if not histogram.patches:
        style.say(histogram, "no extinction")
