"""`spatial`: clumping between species and over time, correlation lengths and cluster sizes."""

import itertools
import math

import numpy as np

from hpcsim_analysis.caveats import Caveat
from hpcsim_analysis.errors import AnalysisError
from hpcsim_analysis.finding import Finding, FindingBuilder
from hpcsim_analysis.reading.point import Point, Window, as_array
from hpcsim_analysis.reading.results import Files, Selection, load
from hpcsim_analysis.snapshot_windows import flag_snapshot_errors, phase_column, sample_window
from hpcsim_analysis.statistics.averages import lasting
from hpcsim_analysis.statistics.clumping import clumping, clumping_over_time
from hpcsim_analysis.statistics.clusters import Clusters
from hpcsim_analysis.statistics.correlations import Correlations, Length
from hpcsim_analysis.statistics.samples import Estimate
from hpcsim_analysis.statistics.sampling import Sampling
from hpcsim_analysis.verb import WINDOW, Option, Section, Verb
from hpcsim_analysis.verbs.steady import flag_clumping
from hpcsim_analysis.windows import flag_errors, judge_window, lived, steady_window

_REACH = 32
_MOST_TIMES = 2000

NO_LENGTH = Caveat(
    "no length",
    "C(r) does not stand out from the noise over the distances fitted, or does not fall. Take more "
    "snapshots, or fit fewer distances, as with --fit 1 3",
)
NO_PEAK = Caveat("no peak", "no peak of C(r) between the two species stands out from the noise")
BENT = Caveat(
    "not exponential",
    "ln C(r) is no straight line over the distances fitted, so the length depends on --fit. "
    "Compare only lengths of the same distances",
)
NO_SNAPSHOTS = Caveat(
    "no snapshots",
    "for correlation lengths and clusters, the run needs record.snapshots in the window",
)
NOT_PICTURED = Caveat(
    "not in the snapshots", "no snapshot has the species, so there is no pattern to measure"
)
NO_PAIRS = Caveat("no pairs", "no two habitable sites lie this far apart along an axis")
SPANNING = Caveat(
    "giant cluster",
    "one cluster spans the lattice or dwarfs all others, so cluster_size depends on the lattice",
)


def spatial(
    files: Files,
    *,
    start: float | None = None,
    end: float | None = None,
    fit: tuple[int, int] = (1, 6),
    where: Selection = None,
) -> Finding:
    """Estimate each species pair's clumping ratio and, from snapshots, correlations and clusters.

    A correlation length is a straight line through ln C(r) over the distances in `fit`.
    """
    if not 0 <= fit[0] < fit[1]:
        raise AnalysisError(f"--fit {fit[0]} {fit[1]} must be two distances, the smaller first")
    builder = FindingBuilder[None](VERB, load(files, where))
    for point in builder.results.points:
        window = steady_window(builder, point, start, end)
        settled, replicas = judge_window(builder, point, window), int(lasting(point, window).sum())
        pairs = _organism_pairs(point)
        found = clumping(point, window, list(pairs))
        flag_errors(builder, point, replicas, found.ratio)
        _add_clumping_over_time(builder, point, lived(point, point.window(0, end)), pairs)
        sampling = sample_window(builder, point, window, lenient=start is None, pattern=True)
        from_snapshots = {}
        if sampling:
            steady = replicas == 1 and settled != "no" and _is_constant(point, window, sampling)
            stationary = window if steady else range(0)
            from_snapshots = _from_snapshots(builder, point, sampling, stationary, fit)
        elif window:
            builder.flag(point, NO_SNAPSHOTS)
        for index, (species, other) in enumerate(pairs.values()):
            columns = dict.fromkeys(("length", "peak_distance", "cluster_size"), Estimate.gap())
            builder.add(
                "spatial",
                point,
                species=species,
                other=other,
                replicas=replicas,
                clumping=found.ratio.at(index),
                **columns | from_snapshots.get((species, other), {}),
                settled=settled,
                present=found.replicas[index],
                **phase_column(sampling),
            )
            flag_clumping(builder, point, replicas, found, index, species=species, other=other)
    return builder.finish()


def _organism_pairs(point: Point) -> dict[int, tuple[str, str]]:
    """Return the pairs of organisms by their place among all pairs, the like ones first."""
    named = ((i, (point.species[a], point.species[b])) for i, (a, b) in enumerate(point.pairs))
    pairs = [(i, names) for i, names in named if point.background not in names]
    return dict(sorted(pairs, key=lambda pair: pair[1][0] != pair[1][1]))


def _add_clumping_over_time(
    builder: FindingBuilder[None], point: Point, window: Window, pairs: dict[int, tuple[str, str]]
) -> None:
    window = window[:: math.ceil(len(window) / _MOST_TIMES) or 1]
    found = clumping_over_time(point, window, list(pairs))
    for index, (species, other) in enumerate(pairs.values()):
        own = found.at(np.s_[:, index])
        builder.add(
            "clumping", point, time=as_array(window), species=species, other=other, clumping=own
        )


def _is_constant(point: Point, window: range, sampling: Sampling) -> bool:
    """Return whether the snapshots lie in the window, and nothing there changes the rules."""
    inside = window.start <= sampling.times[0] and sampling.times[-1] < window.stop
    return bool(inside and not point.forcing.drives(window[0], window[-1]))


def _from_snapshots(
    builder: FindingBuilder[None],
    point: Point,
    sampling: Sampling,
    stationary: range,
    fit: tuple[int, int],
) -> dict[tuple[str, str], dict[str, Estimate]]:
    builder.note(f"lengths are fits of ln C over r = {fit[0]} to {fit[1]}")
    if len(names := point.organisms) > 1:
        builder.note("length and cluster_size are of one species, and peak_distance is of two")
    shortest = min((side for side in point.domain.shape if side > 1), default=1)
    reach = min(max(_REACH, fit[1]), shortest // 2)
    correlations = Correlations(point, sampling, reach, stationary)
    clusters = Clusters(point, sampling)
    found: dict[tuple[str, str], dict[str, Estimate]] = {}
    for a, b in itertools.combinations_with_replacement(range(len(names)), 2):
        rows = {"species": names[a], "other": names[b]}
        curve = correlations.curves.at((a, b))
        builder.add("correlation", point, **rows, distance=np.arange(reach + 1), correlation=curve)
        if a == b:
            length = correlations.length(a, fit)
            own = {"length": length.estimate, "cluster_size": clusters.mean_size(a)}
            smallest, number = clusters.by_octave(a)
            sizes = {"smallest": smallest, "largest": 2 * smallest - 1}
            builder.add("clusters", point, species=names[a], **sizes, clusters=number)
            caveats = _of_length(length) + [SPANNING] * clusters.has_a_giant(a)
            caveats += [NOT_PICTURED] * (not len(smallest))
        else:
            own = {"peak_distance": correlations.peak_distance(a, b)}
            caveats = [NO_PEAK] * bool(np.isnan(own["peak_distance"].value))
        if np.isnan(curve.value).all():
            caveats = [NOT_PICTURED]
        else:
            for distance in np.flatnonzero(np.isnan(curve.value)).tolist():
                builder.flag(point, NO_PAIRS, distance=distance)
        for caveat in caveats:
            builder.flag(point, caveat, **rows)
        found[names[a], names[b]] = own
    given = [one for own in found.values() for one in own.values()]
    flag_snapshot_errors(builder, point, sampling, correlations.curves, *given)
    return found


def _of_length(length: Length) -> list[Caveat]:
    if np.isnan(length.estimate.value):
        return [NO_LENGTH]
    explanation = "further out, C(r) is lost in the noise. Take more snapshots"
    short = Caveat(f"fitted to r = {length.last}", explanation)
    return [short] * (length.last is not None) + [BENT] * length.bent


VERB = Verb(
    spatial,
    "clumping between species, correlation lengths, clusters",
    place=90,
    options=(
        *WINDOW,
        Option("--fit", "distances to fit (default: 1 6)", type=int, nargs=2, metavar="R"),
    ),
    tables={
        "spatial": "species other replicas clumping± length± peak_distance± cluster_size± settled "
        "present phase caveats",
        "clumping": "time species other clumping±",
        "correlation": "species other distance correlation±",
        "clusters": "species smallest largest clusters±",
    },
    figure="hpcsim_analysis.figures.spatial:draw",
    section=Section("Spatial structure", "spatial"),
)
