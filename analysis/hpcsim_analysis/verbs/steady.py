"""`steady` and `sweep`: stationary densities and clumping ratios."""

from functools import partial

import numpy as np

from hpcsim_analysis.errors import NotApplicable, choose
from hpcsim_analysis.finding import Draft, Finding
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.reading.results import Files, Selection, load
from hpcsim_analysis.statistics.averages import grouped
from hpcsim_analysis.statistics.samples import Floats, Samples, ratio
from hpcsim_analysis.verbs.windows import steady_samples, steady_window

_DRIFT_ERRORS = 5


def steady(
    files: Files, *, start: float | None = None, end: float | None = None, where: Selection = None
) -> Finding:
    """Densities and clumping ratios, averaged over a window of time and over the replicas."""
    return _reduce(Draft("steady", load(files, where)), start, end)


def sweep(
    files: Files,
    *,
    x: str | None = None,
    y: str | None = None,
    start: float | None = None,
    end: float | None = None,
    where: Selection = None,
) -> Finding:
    """The steady values, drawn as a curve over one swept key or as a map over two."""
    draft = Draft("sweep", load(files, where))
    if not draft.results.axes:
        raise NotApplicable("there is only one point; the experiment would need a [sweep]")
    draft.extras["axes"] = ordered_axes(draft, x, y)
    return _reduce(draft, start, end)


def ordered_axes(draft: Draft, x: str | None, y: str | None) -> list[str]:
    """The sweep's axes, with those asked for first, and then the longest."""
    results = draft.results
    axes = sorted(
        results.axes, key=lambda key: -len({point.swept[key] for point in results.points})
    )
    for place, word in enumerate((x, y)):
        if word is not None:
            axes.insert(place, axes.pop(axes.index(choose(word, axes, "axis of the sweep"))))
    return axes


def clumping_ratios(point: Point, means: Floats) -> Floats:
    """R_ab = P_ab / (density_a · density_b) for each pair, from mean counts and pairs per site."""
    count, (first, second) = len(point.species), np.transpose(point.pairs)
    return ratio(
        point.pair_probabilities(means[..., count:]), means[..., first] * means[..., second]
    )


def _reduce(draft: Draft, start: float | None, end: float | None) -> Finding:
    for point in draft.results.points:
        window = steady_window(draft, point, start, end)
        samples, replicas = steady_samples(draft, point, ("counts", "pairs"), window)
        count, alike = len(point.species), [a == b for a, b in point.pairs]
        density, density_error = samples.jackknife()
        clumping, clumping_error = samples.jackknife(partial(clumping_ratios, point))
        draft.add(
            draft.verb,
            point,
            species=point.species,
            replicas=replicas,
            density=density[:count],
            density_stderr=density_error[:count],
            clumping=clumping[alike],
            clumping_stderr=clumping_error[alike],
        )
        if replicas >= 8 and len(window) > 1 and _drifts(point, window):
            draft.note(
                "the densities still drift within the window, so they are not yet steady", point
            )
    return draft.finish(draft.verb)


def _drifts(point: Point, window: range) -> bool:
    sums, weights, _ = grouped(point, ("counts",), window, 100, 2)
    halves = sums / weights[:, :, None]
    change, error = Samples.of(halves[:, 1] - halves[:, 0]).jackknife()
    return bool((np.abs(change) > _DRIFT_ERRORS * error + 1e-12).any())
