"""`extinction`: how often and how soon species die out."""

import math

import numpy as np

from hpcsim_analysis.finding import Draft, Finding
from hpcsim_analysis.reading.point import Integers, Point
from hpcsim_analysis.reading.results import Files, Selection, load
from hpcsim_analysis.statistics.samples import Samples
from hpcsim_analysis.statistics.survival import kaplan_meier

_MOST_BINS = 40


def extinction(files: Files, *, where: Selection = None) -> Finding:
    """Extinction probabilities and times, survival curves and histograms.

    A replica in which a species outlives the run is censored. `mean_time` is the area under the
    Kaplan-Meier curve, which is the plain mean if nothing is censored and a lower bound otherwise.
    """
    draft = Draft("extinction", load(files, where))
    for point in draft.results.points:
        times = point.of_replicas("extinction_time")
        for name in point.organisms:
            _add(draft, point, name, times[:, point.species.index(name)])
        first = np.where(times < 0, point.steps + 1, times).min(axis=1)
        _add(draft, point, "any", np.where(first > point.steps, -1, first))
        if point.settings["stop"] != "never" and len(point.organisms) > 1:
            draft.note(
                "replicas stop at the first extinction, which censors the other species", point
            )
    return draft.finish("extinction", "survival", "histogram")


def _add(draft: Draft, point: Point, name: str, times: Integers) -> None:
    died = times >= 0
    curve = kaplan_meier(np.where(died, times, point.last_steps), died)
    seen, seen_error = Samples.of(times[died].astype(float)).jackknife()
    halved = curve.times[curve.probability <= 0.5 + 1e-12]
    if 0 < died.sum() < len(died):
        draft.note(
            "where replicas are censored, mean_time counts only up to the end: a lower bound"
        )
    draft.add(
        "extinction",
        point,
        species=name,
        replicas=len(times),
        extinct=int(died.sum()),
        mean_time=curve.mean if died.any() else math.nan,
        mean_time_stderr=curve.mean_stderr if died.any() else math.nan,
        probability=1 - curve.probability[-1],
        probability_stderr=curve.stderr[-1],
        median_time=float(halved[0]) if len(halved) else math.nan,
        time_if_extinct=seen,
        time_if_extinct_stderr=seen_error,
    )
    survival = {"survival": curve.probability, "stderr": curve.stderr, "at_risk": curve.at_risk}
    draft.add("survival", point, species=name, time=curve.times, **survival)
    if died.any():
        bins = min(_MOST_BINS, math.ceil(2 * died.sum() ** (1 / 3)))
        width = math.ceil((np.ptp(times[died]) + 1) / bins)
        counts = np.bincount((times[died] - times[died].min()) // width)
        first = times[died].min() + width * np.arange(len(counts))
        draft.add(
            "histogram",
            point,
            species=name,
            first_step=first,
            last_step=first + width - 1,
            extinct=counts,
        )
