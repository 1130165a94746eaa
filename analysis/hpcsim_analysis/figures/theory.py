"""The theories drawn over the simulation."""

import numpy as np
from matplotlib.figure import Figure

from hpcsim_analysis.figures import style, traits
from hpcsim_analysis.finding import Draft
from hpcsim_analysis.statistics.averages import moments, window_samples
from hpcsim_analysis.statistics.samples import ratio
from hpcsim_analysis.windows import second_half

_LINES = {"mean_field": ("mean field", "--"), "pair": ("pair approximation", ":")}


def draw(draft: Draft[range]) -> Figure:
    results, with_traits = draft.results, "distribution" in draft.rows
    figure, stacks = style.point_panels(results, 1 + with_traits)
    colours, keys = style.colours(results), {"simulation": style.line_key(linewidth=2, alpha=0.5)}
    for point, stack in stacks:
        table, window = draft.frame("theory", point), draft.details[point]
        found = moments(point, window)
        for name in point.organisms:
            k, own = point.species.index(name), table[table["species"] == name]
            style.band(
                stack[0],
                window,
                found.mean[:, k],
                found.stderr[:, k],
                colours[name],
                linewidth=2,
                alpha=0.5,
            )
            for column, (label, dashes) in _LINES.items():
                repeats = column == "pair" and own["pair"].equals(own["mean_field"])
                if own[column].notna().any() and not repeats:
                    stack[0].plot(
                        own["time"], own[column], dashes, color=colours[name], linewidth=1.1
                    )
                    keys[label] = style.line_key(linestyle=dashes, linewidth=1.1)
        stack[0].set(xlabel="time (Monte Carlo steps)", ylabel="density", ylim=(0, None))
        stack[0].margins(x=0)
        if with_traits:
            late = second_half(point, max(point.perturbation_times, default=0), point.steps)
            counts = window_samples(point, ("trait_histograms",), late).mean
            counts = counts.reshape(len(point.species), -1)
            steady, bins = draft.frame("distribution", point), counts.shape[1]
            for name, own in zip(point.species, counts, strict=True):
                centres = (np.arange(bins) + 0.5) / bins
                stack[1].plot(
                    centres,
                    bins * ratio(own, own.sum()),
                    color=colours[name],
                    linewidth=2,
                    alpha=0.5,
                )
                if len(steady):
                    own = steady[
                        (steady["species"] == name) & (steady["since"] == steady["since"].max())
                    ]
                    stack[1].plot(
                        own["trait"],
                        own["share"] * len(own),
                        "--",
                        color=colours[name],
                        linewidth=1.1,
                    )
            traits.label_axes(stack[1], point)
    style.legend(figure, style.species_keys(results) | keys)
    return figure
