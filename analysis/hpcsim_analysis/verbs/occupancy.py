"""`occupancy`: how often each site holds each species."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpcsim_analysis.arrays import Flags, Floats
from hpcsim_analysis.caveats import Caveat
from hpcsim_analysis.errors import NotApplicable
from hpcsim_analysis.finding import Finding, FindingBuilder
from hpcsim_analysis.geotiff import Band
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.reading.results import Files, Selection, load
from hpcsim_analysis.reading.snapshots import Snapshot
from hpcsim_analysis.site_maps import add_sites, has_places, site_bands, site_stride, taken_shape
from hpcsim_analysis.snapshot_windows import flag_snapshot_errors, phase_column, sample_window, when
from hpcsim_analysis.statistics.averages import window_samples
from hpcsim_analysis.statistics.samples import ratio
from hpcsim_analysis.statistics.sampling import Sampling, every_step, misses_some, snapshot_samples
from hpcsim_analysis.verb import WINDOW, Section, Verb
from hpcsim_analysis.verbs.snapshots import expect_snapshots
from hpcsim_analysis.windows import flag_errors, flag_lasting, steady_window

_FEWEST = 10

FEW_SNAPSHOTS = Caveat(
    "few snapshots",
    f"with under {_FEWEST}, the map shows mostly chance. Take more record.snapshots, or raise "
    "record.snapshot_replicas",
)
NO_HABITAT = Caveat("only walls", "no snapshot has a habitable site, so there is no occupancy")


class Shares(NamedTuple):
    """What the figure and the GeoTIFF show."""

    occupied: Floats  # by organism, row and column; NaN where there was always a wall
    land: Flags
    zones: dict[str, Flags]  # wherever they have been
    replicas: int
    when: str  # the snapshots' times or phases


def occupancy(
    files: Files, *, start: float | None = None, end: float | None = None, where: Selection = None
) -> Finding:
    """Map the share of the snapshots in which each site holds a species.

    Snapshots in which it is a wall do not count. All replicas' within the window are used.
    Under seasons or pulses that repeat, they are weighted by the part of the cycle they stand for.
    """
    builder = FindingBuilder[Shares](VERB, load(files, where))
    expect_snapshots(builder.results)
    for point in builder.results.points:
        window = steady_window(builder, point, start, end)
        if sampling := sample_window(builder, point, window, lenient=start is None, pattern=False):
            _add(builder, point, window, sampling)
        else:
            builder.note("a point with no snapshot in the window has no rows", point)
    if not builder.details:
        raise NotApplicable("no whole replica has a snapshot at these times")
    return builder.finish()


def _add(builder: FindingBuilder[Shares], point: Point, window: range, sampling: Sampling) -> None:
    stride, snapshots = site_stride(point), sampling.snapshots
    habitable = np.zeros(taken_shape(point), np.int32)
    weights, held = np.zeros(habitable.shape), np.zeros((len(point.organisms), *habitable.shape))
    zones = dict.fromkeys(point.setup.record.zones, habitable > 0)

    def measure(snapshot: Snapshot) -> Floats:
        land, weight = snapshot.habitable(stride), sampling.weights[snapshot.time]
        occupied = np.array(snapshot.planes(point.organisms, stride)) > 0
        habitable[...] += land
        weights[...] += weight * land
        for sums, own in zip(held, occupied, strict=True):
            sums += weight * own
        for name, zone in snapshot.zones(stride).items():
            zones[name] = zones[name] | zone  # not in place: they start as one array
        return np.append(occupied.sum(axis=(1, 2)) / max(1, land.sum()), land.any())

    mean = snapshot_samples(sampling, measure).estimate(lambda x: ratio(x[..., :-1], x[..., -1:]))
    # One replica's snapshots give no error if each has a phase of its own, but its counts do.
    complete = sampling.period and not misses_some(point, window, sampling)
    if point.setup.one_a_site and (sampling.checked or (complete and np.isnan(mean.stderr).all())):
        # What the snapshots miss may be too little to detect, and still as large as their error.
        builder.note("the mean occupancy is from the counts, which have the whole window", point)
        counted, span = every_step(point, window)
        mean = window_samples(counted, ("counts",), span).estimate()
        mean = mean.at(np.flatnonzero(np.isin(point.species, point.organisms)))
        flag_errors(builder, point, flag_lasting(builder, point, window), mean)
    else:
        flag_snapshot_errors(builder, point, sampling, mean)
    ever = ratio(np.count_nonzero(held, axis=(1, 2)), np.count_nonzero(habitable))
    shares = np.divide(held, np.where(weights > 0, weights, np.nan), out=held)
    builder.details[point] = Shares(shares, habitable > 0, zones, sampling.replicas, when(sampling))
    builder.add(
        "occupancy",
        point,
        species=point.organisms,
        snapshots=len(snapshots),
        occupancy=mean,
        ever=ever,
        replicas=sampling.replicas,
        **phase_column(sampling),
    )
    add_sites(builder, point, sampling.replicas, snapshots=habitable, occupancy=shares)
    if len(snapshots) < _FEWEST:
        builder.flag(point, FEW_SNAPSHOTS)
    if not habitable.any():
        builder.flag(point, NO_HABITAT)
    elif not habitable.all():
        builder.note("in the table sites, a site that is a wall in every snapshot has no occupancy")


def bands(builder: FindingBuilder[Shares], column: str | None) -> Iterator[Band]:
    """Yield the GeoTIFF's bands, one for each point and species."""
    for point, found in builder.details.items():
        tags = {"replicas": found.replicas, "snapshots": found.when}
        yield from site_bands(builder, point, column or "occupancy", found.land, **tags)


VERB = Verb(
    occupancy,
    "a map of how often each site is occupied",
    place=25,
    options=WINDOW,
    tables={
        "occupancy": "species snapshots occupancy± ever replicas phase caveats",
        "sites": "species row column snapshots occupancy x y",
    },
    figure="hpcsim_analysis.figures.occupancy:draw",
    bands="hpcsim_analysis.verbs.occupancy:bands",
    section=Section("Occupancy", "occupancy", lambda results, _: has_places(results)),
)
