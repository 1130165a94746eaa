"""`traits`: the means and distributions of an inherited trait."""

from functools import partial

import numpy as np

from hpcsim_analysis.arrays import Floats
from hpcsim_analysis.errors import NotApplicable
from hpcsim_analysis.finding import Finding, FindingBuilder
from hpcsim_analysis.reading.file import TRAIT_SCALE
from hpcsim_analysis.reading.results import Files, Selection, load
from hpcsim_analysis.statistics.averages import lasting, window_samples
from hpcsim_analysis.statistics.samples import ratio
from hpcsim_analysis.statistics.stationarity import allowance
from hpcsim_analysis.verb import WINDOW, Section, Verb
from hpcsim_analysis.windows import flag_errors, judge_window, steady_window


def traits(
    files: Files, *, start: float | None = None, end: float | None = None, where: Selection = None
) -> Finding:
    """Estimate each species' mean trait and its distribution, over all individuals in a window."""
    builder = FindingBuilder[None](VERB, load(files, where))
    for point in builder.results.points:
        if not point.trait:
            model = point.setup.model
            raise NotApplicable(f"{model} has no inherited trait to record; evolving-lv has one")
        window = steady_window(builder, point, start, end)
        settled, replicas = judge_window(builder, point, window), int(lasting(point, window).sum())
        sums = partial(window_samples, point, ("counts", "trait_sums"))
        mean = sums(window).estimate(_mean_trait)
        if (bias := allowance(point, window, sums, _mean_trait)) is not None:
            mean = mean.widened(bias)
        builder.add(
            "traits", point, species=point.species, mean=mean, replicas=replicas, settled=settled
        )
        flag_errors(builder, point, replicas, mean)

        count, bins = point.columns("trait_histograms")
        samples = window_samples(point, ("trait_histograms",), window)
        builder.add(
            "distribution",
            point,
            species=np.repeat(point.species, bins),
            trait=np.tile((np.arange(bins) + 0.5) / bins, count),
            density=samples.estimate(),
            share=samples.estimate(partial(_shares, bins)),
        )
    return builder.finish()


def _mean_trait(means: Floats) -> Floats:
    counts, sums = np.split(means, 2, axis=-1)
    return ratio(sums / TRAIT_SCALE, counts)


def _shares(bins: int, means: Floats) -> Floats:
    histograms = means.reshape(*means.shape[:-1], -1, bins)
    return ratio(histograms, histograms.sum(axis=-1, keepdims=True)).reshape(means.shape)


VERB = Verb(
    traits,
    "means and distributions of the inherited trait",
    place=80,
    options=WINDOW,
    tables={
        "traits": "species mean± replicas settled caveats",
        "distribution": "species trait density± share±",
    },
    figure="hpcsim_analysis.figures.traits:draw",
    section=Section("Traits", "traits"),
)
