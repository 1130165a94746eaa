"""The change of each density, and of its variance, from the level before the perturbation."""

import numpy as np
from matplotlib.figure import Figure

from hpcsim_analysis.figures import style
from hpcsim_analysis.figures.curves import over_sweep
from hpcsim_analysis.finding import Draft
from hpcsim_analysis.statistics.averages import moments
from hpcsim_analysis.statistics.samples import ratio

_SUMMARY = {"short_term": "short-term change", "long_term": "long-term change"}


def draw(draft: Draft) -> Figure:
    results, table = draft.results, draft.frame("response")
    if len(results.points) > style.MOST_POINTS:
        paired = "long_vs_control" in table and table["long_vs_control"].notna().any()
        quantities = _SUMMARY | ({"long_vs_control": "long term, minus control"} if paired else {})
        return over_sweep(draft, "response", quantities)
    with_variance = bool(table["variance_peak"].notna().any())
    figure, stacks = style.point_panels(results, 1 + with_variance)
    colours = style.colours(results)
    for point, stack in stacks:
        every = [
            draft.extras[point, at]
            for at in point.perturbation_times
            if (point, at) in draft.extras
        ]
        if not every:
            style.say(stack[0], "not perturbed")
            continue
        first, rows = every[0], draft.frame("response", point)
        if with_variance and not first.at:
            style.say(stack[1], "no variance before step 0")
            stack = stack[:1]
        window = point.window(first.before[0], every[-1].after[-1])
        # The time since the first perturbation is drawn on a log scale, to show both terms.
        since, found = np.array(window) - first.at, moments(point, window)
        for name in point.organisms:
            k, own = point.species.index(name), rows[rows["species"] == name]
            change = found.mean[:, k] - own["before"].iloc[0]
            style.band(stack[0], since, change, found.stderr[:, k], colours[name])
            if len(stack) > 1:
                variance = found.variance[:, k]
                relative = ratio(variance, variance[: len(first.before)].mean())
                stack[1].plot(since, relative, color=colours[name])
                peak = own["peak_time"].iloc[0] - first.at, own["variance_peak"].iloc[0]
                stack[1].errorbar(
                    *peak,
                    own["variance_peak_stderr"].iloc[0],
                    marker="o",
                    capsize=2,
                    color=colours[name],
                )
        for level, (axes, label) in enumerate(
            zip(stack, ("change of density", "V(t) / V before"), strict=False)
        ):
            axes.axhline(level, color=style.GREY, linewidth=0.6, zorder=0)
            axes.set_xscale("symlog", linthresh=2 * point.every, linscale=0.4)
            axes.set(ylabel=label, xlim=(max(since[0], -2 * point.every), since[-1]))
            axes.xaxis.set_major_formatter("{x:g}")
            for spans in every:
                axes.axvline(spans.at - first.at, color=style.GREY, linewidth=0.8, linestyle=":")
        stack[-1].set_xlabel(f"steps since t = {first.at}")
    peak_key = {"peak estimate": style.line_key(marker="o", linestyle="")} if with_variance else {}
    style.legend(
        figure, style.species_keys(results) | style.perturbation_key(results.points) | peak_key
    )
    return figure
