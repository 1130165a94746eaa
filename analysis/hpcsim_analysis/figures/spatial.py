"""Clumping over time, correlation functions and cluster sizes."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hpcsim_analysis.figures import style
from hpcsim_analysis.figures.curves import over_sweep
from hpcsim_analysis.finding import Draft

_MOST_PANELS = 4
_MOST_MIXED = 3  # species whose mixed pairs are drawn too


def draw(draft: Draft[None]) -> Figure:
    results, pictured = draft.results, "correlation" in draft.rows
    if len(results.points) > _MOST_PANELS:
        lengths = {"length": "correlation length", "cluster_size": "mean cluster size"}
        quantities = {"clumping": "clumping ratio R"} | (lengths if pictured else {})
        return over_sweep(draft, "spatial", quantities, lambda t: t[t["species"] == t["other"]])
    figure, stacks = style.point_panels(results, 3 if pictured else 1)
    lines = _lines(draft)
    for point, stack in stacks:
        clumping, correlation = draft.frame("clumping", point), draft.frame("correlation", point)
        for (species, other), line in lines.items():
            own = clumping[(clumping["species"] == species) & (clumping["other"] == other)]
            style.band(stack[0], own["time"], own["clumping"], own["clumping_stderr"], **line)
            if len(correlation):
                own = correlation[
                    (correlation["species"] == species) & (correlation["other"] == other)
                ][1:]
                style.band(
                    stack[1], own["distance"], own["correlation"], own["correlation_stderr"], **line
                )
        stack[0].set(xlabel="time (Monte Carlo steps)", ylabel="clumping ratio R")
        style.log_if_wide(stack[0], clumping["clumping"], 20)
        style.mark_perturbations(stack[0], point)
        if not pictured:
            continue
        stack[1].set(xlabel="distance r", ylabel="correlation C(r)")
        stack[1].axhline(0, color=style.GREY, linewidth=0.6, zorder=0)
        stack[2].set(xlabel="cluster size", ylabel="clusters per unit of size")
        clusters = draft.frame("clusters", point)
        if not len(clusters):
            style.say(stack[2], "no clusters")
            continue
        for name, own in clusters.groupby("species"):
            # An empty octave is a gap in the line, which sets a giant cluster apart.
            size, number = np.sqrt(own["smallest"] * 1.0 * own["largest"]), own["clusters"]
            per_size = number.where(number > 0) / own["smallest"]
            stack[2].loglog(size, per_size, "o-", color=lines[name, name]["colour"])
    keys = {
        a if a == b else f"{a} with {b}": style.line_key(**line) for (a, b), line in lines.items()
    }
    style.legend(figure, keys)
    return figure


def _lines(draft: Draft[None]) -> dict[tuple[str, str], dict[str, Any]]:
    colours = style.colours(draft.results)
    lines = {(name, name): {"colour": colour} for name, colour in colours.items()}
    names = list(colours) if len(colours) <= _MOST_MIXED else []
    mixed = [(a, b) for i, a in enumerate(names) for b in names[i + 1 :]]
    dashes = zip(mixed, ("--", "-.", ":"), strict=False)
    return lines | {pair: {"colour": "#303030", "linestyle": line} for pair, line in dashes}
