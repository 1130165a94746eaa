"""`arrival`: when a species first reaches each site."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpcsim_analysis.arrays import Flags, Floats, Integers
from hpcsim_analysis.caveats import Caveat
from hpcsim_analysis.errors import NotApplicable
from hpcsim_analysis.finding import Finding, FindingBuilder
from hpcsim_analysis.geotiff import Band
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.reading.results import Files, Selection, load
from hpcsim_analysis.reading.snapshots import Snapshot, snapshots_by_replica
from hpcsim_analysis.site_maps import add_sites, has_places, site_bands, site_stride, taken_shape
from hpcsim_analysis.statistics.arrivals import MedianArrival, Medians
from hpcsim_analysis.statistics.samples import ratio
from hpcsim_analysis.verb import WINDOW, Section, Verb
from hpcsim_analysis.verbs.snapshots import expect_snapshots

_FEWEST_REPLICAS = 20
_COARSEST = 0.25  # of the time to the last arrival, between two snapshots
_MOST_VACATED = 0.05  # of the occupied sites, from one snapshot to the next
_LEAST_GAINED = 0.05  # of the habitat, for a place in the report

FEW_REPLICAS = Caveat(
    "few replicas",
    f"with under {_FEWEST_REPLICAS}, the map shows much of chance. Raise replicas, and "
    "record.snapshot_replicas if it is less",
)
COARSE = Caveat(
    "coarse snapshots",
    "arrival is the first snapshot by which half of the replicas have reached a site, and the one "
    "before it is much earlier. Take more record.snapshots, from the start on",
)
VISITS = Caveat(
    "comes and goes",
    "the species leaves sites again, so a visit between two snapshots can be missed. It has "
    "arrived by the time that is given, but perhaps long before, and in more replicas. So after "
    "and low are gaps. Take more record.snapshots",
)
CUT_SHORT = Caveat(
    "spread cut short",
    "some replicas stopped while the species lived. The share that arrived counts only what they "
    "had reached by then, and a median that depends on the rest is a gap. Run without stop, or "
    "with a higher limit",
)


class Arrivals(NamedTuple):
    """What the figure and the GeoTIFF show."""

    time: Floats  # by organism, row and column
    arrived: Floats  # the same; NaN where there was always a wall
    land: Flags
    zones: dict[str, Flags]  # wherever they have been
    replicas: int
    times: list[int]


class _Spread(NamedTuple):
    """The spread of one species."""

    medians: Medians
    arrived: Integers  # replicas, by site
    at_first: Flags  # where any replica has it in the first snapshot
    vacated: float  # the share of its sites that it has left by the next snapshot
    cut_short: bool


def arrival(
    files: Files, *, start: float = 0, end: float | None = None, where: Selection = None
) -> Finding:
    """Map the median over the replicas of the time at which a species first reaches each site.

    It is the first snapshot by which half of them have, and a gap if under half ever do. Replicas
    in which the site is always a wall do not count.
    """
    builder = FindingBuilder[Arrivals](VERB, load(files, where))
    expect_snapshots(builder.results)
    for point in builder.results.points:
        times = [
            t for t in point.setup.record.snapshots if start <= t and (end is None or t <= end)
        ]
        wanted = set(times)
        replicas = {
            number: [one for one in own if one.time in wanted]
            for number, own in snapshots_by_replica(point).items()
        }
        if len(times) > 1 and any(replicas.values()) and point.organisms:
            _add(builder, point, replicas, times, max(0, start))
        else:
            builder.note("a point with under two snapshots in the window has no rows", point)
    if not builder.details:
        raise NotApplicable(
            "it takes a whole replica, and two or more snapshots at these times, such as "
            "record.snapshots = { every = 10 }"
        )
    builder.note(
        "a site's arrival is the first snapshot by which half of the replicas have reached it, "
        "and a gap where under half do"
    )
    return builder.finish()


def _add(
    builder: FindingBuilder[Arrivals],
    point: Point,
    replicas: dict[int, list[Snapshot]],
    times: list[int],
    start: float,
) -> None:
    lands, zones = _places(point, replicas)
    counted = np.zeros(taken_shape(point), np.int64)
    for own in lands.values():
        counted += _unpacked(own, point)
    spreads = [
        _follow(point, name, replicas, lands, counted, times, start) for name in point.organisms
    ]
    for name, spread in zip(point.organisms, spreads, strict=True):
        if spread.vacated > _MOST_VACATED:
            spread.medians.after[...] = spread.medians.low[...] = np.nan
        for caveat in _caveats(spread, times, start):
            builder.flag(point, caveat, species=name)
    if len(replicas) < _FEWEST_REPLICAS:
        builder.flag(point, FEW_REPLICAS)
    medians = Medians(*map(np.array, zip(*(one.medians for one in spreads), strict=True)))
    arrived, land = ratio(np.array([one.arrived for one in spreads]), counted), counted > 0
    reached = np.isfinite(medians.arrival)

    def of_habitat(values: np.ndarray) -> Floats:
        return ratio(values.sum(axis=(1, 2), where=land), land.sum())

    builder.details[point] = Arrivals(medians.arrival, arrived, land, zones, len(replicas), times)
    builder.add(
        "arrival",
        point,
        species=point.organisms,
        replicas=len(replicas),
        until=times[-1],
        spacing=int(np.diff(times).max()),
        arrived=of_habitat(arrived),
        reached=of_habitat(reached),
        gained=of_habitat(reached & ~np.array([one.at_first for one in spreads])),
    )
    add_sites(builder, point, len(replicas), replicas=counted, arrived=arrived, **medians._asdict())


def _places(
    point: Point, replicas: dict[int, list[Snapshot]]
) -> tuple[dict[int, np.ndarray], dict[str, Flags]]:
    """Return as bits the sites that are ever habitable in each replica, and the zones."""
    stride, lands = site_stride(point), dict[int, np.ndarray]()
    zones = {name: np.zeros(taken_shape(point), bool) for name in point.setup.record.zones}
    for number, own in replicas.items():
        for snapshot in own if point.domain.walled or zones else own[:1]:
            lands[number] = lands.get(number, 0) | np.packbits(snapshot.habitable(stride))
            for name, zone in snapshot.zones(stride).items():
                zones[name] |= zone
    # A replica that stopped before its first snapshot shows no habitat, and gets the others'.
    anywhere = np.asarray(np.bitwise_or.reduce([*lands.values()]))
    return {number: lands.get(number, anywhere) for number in replicas}, zones


def _follow(
    point: Point,
    name: str,
    replicas: dict[int, list[Snapshot]],
    lands: dict[int, np.ndarray],
    counted: Integers,
    times: list[int],
    start: float,
) -> _Spread:
    """Go through the snapshots in order of time, with two bits for each replica and site."""
    median, stride = MedianArrival(counted, start), site_stride(point)
    arrived, unknown = np.zeros_like(counted), np.zeros_like(counted)
    unreached, before = dict(lands), dict[int, np.ndarray]()
    lives = point.of_replicas("extinction_time")[:, point.species.index(name)] < 0
    held = vacated = 0
    for k, time in enumerate(times):
        sees_all = point.setup.scheme == "synchronous" and time - times[k - 1] == 1
        for number, own in replicas.items():
            if k == len(own) and lives[number]:
                unknown += _unpacked(unreached[number], point)
            if k >= len(own):
                continue
            here = np.packbits(own[k].planes([name], stride)[0] > 0)
            arrived += _unpacked(here & unreached[number], point)
            unreached[number] = unreached[number] & ~here
            if k and not sees_all:
                held += int(np.bitwise_count(before[number]).sum())
                vacated += int(np.bitwise_count(before[number] & ~here).sum())
            before[number] = here
        if not k:
            at_first = arrived > 0
        median.inspect(time, arrived, unknown)
    return _Spread(median.medians(), arrived, at_first, vacated / max(1, held), bool(unknown.any()))


def _unpacked(bits: np.ndarray, point: Point) -> np.ndarray:
    rows, columns = taken_shape(point)
    return np.unpackbits(bits, count=rows * columns).reshape(rows, columns)


def _caveats(spread: _Spread, times: list[int], start: float) -> Iterator[Caveat]:
    last = np.nanmax(spread.medians.arrival, initial=start)
    widest = np.diff([start, *(time for time in times if time <= last)]).max(initial=0)
    if widest > max(1, _COARSEST * (last - start)):
        yield COARSE
    if spread.vacated > _MOST_VACATED:
        yield VISITS
    if spread.cut_short:
        yield CUT_SHORT


def bands(builder: FindingBuilder[Arrivals], column: str | None) -> Iterator[Band]:
    """Yield the GeoTIFF's bands, one for each point and species."""
    for point, found in builder.details.items():
        times = {"start": found.times[0], "end": found.times[-1]}
        tags = {"replicas": found.replicas, "spacing": np.diff(found.times).max(), **times}
        yield from site_bands(builder, point, column or "arrival", found.land, **tags)


VERB = Verb(
    arrival,
    "a map of when each site is first reached",
    place=26,
    options=WINDOW,
    tables={
        "arrival": "species replicas until spacing arrived reached gained caveats",
        "sites": "species row column replicas arrived arrival after low high x y",
    },
    figure="hpcsim_analysis.figures.arrival:draw",
    bands="hpcsim_analysis.verbs.arrival:bands",
    section=Section(
        "Arrival",
        "arrival",
        lambda _, finding: bool((finding.table["gained"] > _LEAST_GAINED).any()),
        has_places,
    ),
)
