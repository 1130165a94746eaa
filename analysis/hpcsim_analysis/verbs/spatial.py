"""`spatial`: clumping between species and over time, correlation lengths and cluster sizes."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from hpcsim_analysis.errors import AnalysisError
from hpcsim_analysis.finding import Draft, Finding
from hpcsim_analysis.reading.point import Picture, Point
from hpcsim_analysis.reading.results import Files, Selection, load
from hpcsim_analysis.statistics import lattice
from hpcsim_analysis.statistics.samples import Floats, Samples, blocked, ratio, spread
from hpcsim_analysis.verbs.steady import clumping_ratios
from hpcsim_analysis.verbs.windows import lived, steady_samples, steady_window

_REACH = 32
_MOST_TIMES = 2000
_GROUPS = 50
_OCTAVES = 41
_GAP = math.nan, math.nan


def spatial(
    files: Files,
    *,
    start: float | None = None,
    end: float | None = None,
    fit: tuple[int, int] = (1, 6),
    where: Selection = None,
) -> Finding:
    """Clumping ratios of each pair of species, and from snapshots, correlations and clusters.

    A correlation length is a straight line through ln C(r) over the distances in `fit`.
    """
    if not 0 <= fit[0] < fit[1]:
        raise AnalysisError(f"--fit {fit[0]} {fit[1]} must be two distances, the smaller first")
    draft = Draft("spatial", load(files, where))
    for point in draft.results.points:
        window = steady_window(draft, point, start, end)
        samples, replicas = steady_samples(draft, point, ("counts", "pairs"), window)
        clumping, error = samples.jackknife(partial(clumping_ratios, point))
        _add_clumping_over_time(draft, point, lived(point, point.window(0, end)))
        from_pictures = _from_pictures(draft, point, window, start is None, fit)
        for index, species, other in _organism_pairs(point):
            found = from_pictures.get((species, other), {})
            columns = {"clumping": clumping[index], "clumping_stderr": error[index]}
            for name in ("length", "peak_distance", "cluster_size"):
                columns[name], columns[f"{name}_stderr"] = found.get(name, _GAP)
            draft.add("spatial", point, species=species, other=other, replicas=replicas, **columns)
    return draft.finish("spatial", "clumping", "correlation", "clusters")


def _organism_pairs(point: Point) -> list[tuple[int, str, str]]:
    named = ((i, point.species[a], point.species[b]) for i, (a, b) in enumerate(point.pairs))
    pairs = [pair for pair in named if point.stored["empty"] not in pair]
    return sorted(pairs, key=lambda pair: pair[1] != pair[2])


def _add_clumping_over_time(draft: Draft, point: Point, window: range) -> None:
    window = window[:: math.ceil(len(window) / _MOST_TIMES) or 1]
    groups = min(_GROUPS, point.whole)
    sums = np.zeros((groups, len(window), len(point.species) + len(point.pairs)))
    weights = np.zeros((groups, len(window), 1))
    for replicas, records, values, valid in point.blocks(("counts", "pairs"), window):
        np.add.at(sums[:, records], replicas % groups, values)
        np.add.at(weights[:, records, 0], replicas % groups, valid)
    total, weight = sums.sum(axis=0), weights.sum(axis=0)
    value = clumping_ratios(point, ratio(total, weight))
    error = spread(clumping_ratios(point, ratio(total - sums, weight - weights)))
    for index, species, other in _organism_pairs(point):
        columns = {"clumping": value[:, index], "clumping_stderr": error[:, index]}
        draft.add(
            "clumping", point, time=np.array(window, int), species=species, other=other, **columns
        )


def _from_pictures(
    draft: Draft, point: Point, window: range, lenient: bool, fit: tuple[int, int]
) -> dict[tuple[str, str], dict[str, Any]]:
    everything = point.pictures()
    pictures = [one for one in everything if window.start <= one.time < window.stop]
    if lenient and everything and not pictures:
        last = max(one.time for one in everything)
        pictures = [one for one in everything if one.time == last]
        draft.note(f"no snapshot lies in the window, so that at t = {last} is used", point)
    if not pictures:
        draft.note(
            "for correlation lengths and clusters, the run needs record.snapshots in the window",
            point,
        )
        return {}
    draft.note(f"lengths are fits of ln C over r = {fit[0]} to {fit[1]}, or as far as C stands out")
    names, reach = point.organisms, min(max(_REACH, fit[1]), min(point.shape) // 2)
    correlations = _samples(
        pictures, lambda one: lattice.axis_correlations(_planes(point, one), reach)
    )
    clusters = _samples(pictures, partial(_cluster_moments, point))
    if len(correlations.weights) < 2:
        draft.note("errors of lengths need more snapshots, or record.snapshot_replicas", point)

    found: dict[tuple[str, str], dict[str, Any]] = {}
    mean, error = correlations.jackknife()
    for a, b in itertools.combinations_with_replacement(range(len(names)), 2):
        curve = Samples(correlations.sums[:, a, b], correlations.weights)
        # What a random scatter of this many sites would show by chance.
        floor = 4 * math.sqrt(
            abs(mean[a, a, 0] * mean[b, b, 0]) / (2 * point.sites * len(pictures))
        )
        own = found[names[a], names[b]] = {}
        columns = {"correlation": mean[a, b], "correlation_stderr": error[a, b]}
        draft.add(
            "correlation",
            point,
            species=names[a],
            other=names[b],
            distance=np.arange(reach + 1),
            **columns,
        )
        if a == b:
            own["length"] = _length(curve, fit, floor + 1e-12)
            own["cluster_size"] = _add_clusters(
                draft, point, names[a], Samples(clusters.sums[:, a], clusters.weights)
            )
        elif 0 < (top := int(mean[a, b].argmax())) < reach and mean[a, b, top] > floor + 1e-12:
            own["peak_distance"] = curve.jackknife(partial(lattice.peak_position, near=top))
    return found


def _planes(point: Point, picture: Picture) -> list[np.ndarray]:
    snapshot, indices = point.snapshot(picture), map(point.species.index, point.organisms)
    return [snapshot == k if snapshot.ndim == 2 else snapshot[k] for k in indices]


def _samples(pictures: list[Picture], measure: Callable[[Picture], Floats]) -> Samples:
    """A sample for each replica, or blocks of a lone replica's snapshots."""
    replicas = [
        list(own)
        for _, own in itertools.groupby(pictures, lambda one: (id(one.source.file), one.replica))
    ]
    if len(replicas) == 1:
        return blocked(Samples.of(np.array([measure(one) for one in pictures])))
    sums = [sum(measure(one) for one in own) for own in replicas]
    return Samples(np.array(sums), np.array([len(own) for own in replicas], float))


def _length(curve: Samples, fit: tuple[int, int], floor: float) -> tuple[Any, Any]:
    standing = np.cumprod(curve.mean()[fit[0] : fit[1] + 1] > floor).sum()
    if standing < 2:
        return _GAP
    return curve.jackknife(
        partial(lattice.decay_length, distances=range(fit[0], fit[0] + standing))
    )


def _cluster_moments(point: Point, picture: Picture) -> Floats:
    """For each species: the sum of sizes, of their squares, and the number in each octave."""
    rows = []
    for plane in _planes(point, picture):
        sizes = lattice.cluster_sizes(plane > 0, point.neighbours == 8).astype(float)
        rows.append(
            [sizes.sum(), sizes @ sizes, *np.bincount(np.frexp(sizes)[1] - 1, minlength=_OCTAVES)]
        )
    return np.array(rows)


def _add_clusters(draft: Draft, point: Point, species: str, samples: Samples) -> tuple[Any, Any]:
    """Returns the mean size of the cluster that an occupied site is in."""
    number, error = (values[2:] for values in samples.jackknife())
    octaves = np.arange(len(np.trim_zeros(number, "b")))
    sizes = {"smallest": 2**octaves, "largest": 2 ** (octaves + 1) - 1}
    draft.add(
        "clusters",
        point,
        species=species,
        **sizes,
        clusters=number[octaves],
        clusters_stderr=error[octaves],
    )
    return samples.jackknife(lambda means: ratio(means[..., 1], means[..., 0]))
