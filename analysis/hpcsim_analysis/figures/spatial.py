"""Clumping over time, correlation functions and cluster sizes."""

import numpy as np
from matplotlib.figure import Figure

from hpcsim_analysis.figures import style
from hpcsim_analysis.figures.curves import over_sweep
from hpcsim_analysis.figures.names import time_name
from hpcsim_analysis.figures.style import Colour, Dashes
from hpcsim_analysis.finding import FindingBuilder

_MOST_PANELS = 4
_DASHES: list[Dashes] = ["--", "-.", ":"]
_MOST_MIXED = 3  # species whose mixed pairs are drawn too


def draw(builder: FindingBuilder[None]) -> Figure:
    """Draw each point's spatial structure or, for many points, its measures over the sweep."""
    results, pictured = builder.results, "correlation" in builder.rows
    if len(results.points) > _MOST_PANELS:
        lengths = {"length": "correlation length", "cluster_size": "mean cluster size"}
        quantities = {"clumping": "clumping ratio R"} | (lengths if pictured else {})
        return over_sweep(builder, "spatial", quantities, lambda t: t[t["species"] == t["other"]])
    figure, stacks = style.point_panels(results, 3 if pictured else 1)
    lines = _lines(builder)
    for point, stack in stacks:
        clumping = builder.frame("clumping", point)
        correlation = builder.frame("correlation", point)
        for (species, other), (colour, dashes) in lines.items():
            own = clumping[(clumping["species"] == species) & (clumping["other"] == other)]
            style.band(
                stack[0],
                own["time"],
                own["clumping"],
                own["clumping_stderr"],
                colour,
                linestyle=dashes,
            )
            if len(correlation):
                own = correlation[
                    (correlation["species"] == species) & (correlation["other"] == other)
                ][1:]
                style.band(
                    stack[1],
                    own["distance"],
                    own["correlation"],
                    own["correlation_stderr"],
                    colour,
                    linestyle=dashes,
                )
        stack[0].set(xlabel=time_name(builder.results), ylabel="clumping ratio R")
        style.log_if_wide(stack[0], clumping["clumping"], 20)
        style.mark_perturbations(stack[0], point)
        if not pictured:
            continue
        stack[1].set(xlabel="distance r", ylabel="correlation C(r)")
        stack[1].axhline(0, color=style.GREY, linewidth=0.6, zorder=0)
        stack[2].set(xlabel="cluster size", ylabel="clusters per unit of size")
        clusters = builder.frame("clusters", point)
        if not len(clusters):
            style.say(stack[2], "no clusters")
            continue
        for name, own in clusters.groupby("species"):
            # An empty octave is a gap in the line, which sets a giant cluster apart.
            size, number = np.sqrt(own["smallest"] * 1.0 * own["largest"]), own["clusters"]
            per_size = number.where(number > 0) / own["smallest"]
            stack[2].loglog(size, per_size, "o-", color=lines[name, name][0])
    keys = {
        a if a == b else f"{a} with {b}": style.line_key(colour, linestyle=dashes)
        for (a, b), (colour, dashes) in lines.items()
    }
    style.legend(figure, keys)
    return figure


def _lines(builder: FindingBuilder[None]) -> dict[tuple[str, str], tuple[Colour, Dashes]]:
    """Return a colour and dashes for each pair of species."""
    colours = style.colours(builder.results)
    lines: dict[tuple[str, str], tuple[Colour, Dashes]] = {
        (name, name): (colour, "-") for name, colour in colours.items()
    }
    names = list(colours) if len(colours) <= _MOST_MIXED else []
    mixed = [(a, b) for i, a in enumerate(names) for b in names[i + 1 :]]
    dashed = zip(mixed, _DASHES, strict=False)
    return lines | {pair: ("#303030", dashes) for pair, dashes in dashed}
