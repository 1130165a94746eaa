"""`traits`: the means and distributions of an inherited trait."""

from functools import partial

import numpy as np

from hpcsim_analysis.errors import NotApplicable
from hpcsim_analysis.finding import Draft, Finding
from hpcsim_analysis.reading.file import TRAIT_SCALE
from hpcsim_analysis.reading.results import Files, Selection, load
from hpcsim_analysis.statistics.samples import Floats, ratio
from hpcsim_analysis.verbs.windows import steady_samples, steady_window


def traits(
    files: Files, *, start: float | None = None, end: float | None = None, where: Selection = None
) -> Finding:
    """Each species' mean trait and its distribution, over all individuals in a window of time."""
    draft = Draft("traits", load(files, where))
    for point in draft.results.points:
        if not point.stored["trait"]:
            model = point.settings["model"]
            raise NotApplicable(f"{model} has no inherited trait to record; evolving-lv has one")
        window = steady_window(draft, point, start, end)
        samples, replicas = steady_samples(draft, point, ("counts", "trait_sums"), window)
        mean, error = samples.jackknife(_mean_trait)
        draft.add(
            "traits", point, species=point.species, mean=mean, mean_stderr=error, replicas=replicas
        )

        count, bins = point.columns("trait_histograms")
        samples = steady_samples(draft, point, ("trait_histograms",), window)[0]
        density, density_error = samples.jackknife()
        shares, share_errors = samples.jackknife(partial(_shares, bins))
        draft.add(
            "distribution",
            point,
            species=np.repeat(point.species, bins),
            trait=np.tile((np.arange(bins) + 0.5) / bins, count),
            density=density,
            density_stderr=density_error,
            share=shares,
            share_stderr=share_errors,
        )
    return draft.finish("traits", "distribution")


def _mean_trait(means: Floats) -> Floats:
    counts, sums = np.split(means, 2, axis=-1)
    return ratio(sums / TRAIT_SCALE, counts)


def _shares(bins: int, means: Floats) -> Floats:
    histograms = means.reshape(*means.shape[:-1], -1, bins)
    return ratio(histograms, histograms.sum(axis=-1, keepdims=True)).reshape(means.shape)
