"""Survival curves and histograms of extinction times, and over a sweep, their means."""

import numpy as np
from matplotlib.figure import Figure

from hpcsim_analysis.figures import style
from hpcsim_analysis.figures.curves import Scale, longest_first
from hpcsim_analysis.finding import Draft


def draw(draft: Draft) -> Figure:
    """Each species of a lone point, or the first extinction at each point of a sweep."""
    results = draft.results
    points = style.some(results.points, style.MOST_POINTS)
    if len(points) == 1:
        colours = style.colours(results) | ({"any": "black"} if len(results.organisms) > 1 else {})
        curves = [(points[0], name, name, colour) for name, colour in colours.items()]
    else:
        curves = [
            (p, "any", p.label, c) for p, c in zip(points, style.shades(len(points)), strict=True)
        ]
    with_means = len(results.axes) == 1 and "histogram" in draft.rows
    figure, grid = style.panels(1, 2 + with_means, (3.3, 2.8))
    survival, histogram = grid[0, :2]
    for point, name, _, colour in curves:
        line = {"color": colour, "linestyle": "--" if name == "any" and len(points) == 1 else "-"}
        own = draft.frame("survival", point).query("species == @name")
        survival.step(own["time"], own["survival"], where="post", **line)
        low, high = own["survival"] - own["stderr"], own["survival"] + own["stderr"]
        survival.fill_between(
            own["time"], low, high, step="post", color=colour, alpha=0.2, linewidth=0
        )
        bins = draft.frame("histogram", point)
        if len(bins) and len(own := bins[bins["species"] == name]):
            edges = np.append(own["first_step"], own["last_step"].iloc[-1] + 1) - 0.5
            histogram.stairs(
                own["extinct"] / np.diff(edges) / point.whole, edges, linewidth=1.3, **line
            )
    survival.set(
        xlabel="time (Monte Carlo steps)", ylabel="probability of no extinction yet", ylim=(0, 1.03)
    )
    histogram.set(xlabel="extinction time", ylabel="extinctions per replica and step")
    if not histogram.patches:
        style.say(histogram, "no extinction")
    if with_means:
        scale = Scale(draft, longest_first(draft)[0])
        ordered = sorted(results.points, key=scale.place)
        rows = [draft.frame("extinction", point).iloc[-1] for point in ordered]
        means, errors = ([row[name] for row in rows] for name in ("mean_time", "mean_time_stderr"))
        grid[0, 2].errorbar(
            list(map(scale.place, ordered)), means, errors, marker="o", capsize=2, color="black"
        )
        grid[0, 2].set(ylabel="mean time to the first extinction", ylim=(0, None))
        scale.mark(grid[0, 2].xaxis)
    style.say_if_some(figure, len(points), len(results.points))
    style.legend(figure, {label: style.line_key(colour) for _, _, label, colour in curves})
    return figure
