"""`snapshots`: pictures of the lattice."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from hpcsim_analysis.errors import AnalysisError, NotApplicable
from hpcsim_analysis.finding import Finding, FindingBuilder
from hpcsim_analysis.geotiff import Band
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.reading.results import Files, Results, Selection, load
from hpcsim_analysis.reading.snapshots import Snapshot, snapshots_of
from hpcsim_analysis.statistics.samples import ratio
from hpcsim_analysis.verb import REPLICA, WINDOW, Section, Verb


def snapshots(
    files: Files,
    *,
    replica: int = 0,
    start: float = 0,
    end: float | None = None,
    where: Selection = None,
) -> Finding:
    """Show one replica's snapshots. Each is a row of densities, and a panel of the figure."""
    builder = FindingBuilder[list[Snapshot]](VERB, load(files, where))
    for point, snapshots in gather_snapshots(builder, replica, start, end).items():
        for snapshot in snapshots:
            counts = np.array([plane.sum() for plane in snapshot.planes(point.species)])
            sites = int(snapshot.habitable().sum())
            heads = {"count": counts, "sites": np.array(sites)}
            builder.add(
                "snapshots",
                point,
                replica=replica,
                time=snapshot.time,
                species=point.species,
                density=ratio(counts, sites),
                **(heads if builder.results.has_room else {}),
            )
    return builder.finish()


def expect_snapshots(results: Results) -> None:
    """Refuse a run that took no snapshots."""
    if not any(point.setup.record.snapshots for point in results.points):
        raise NotApplicable(
            "the run has no snapshots; it would need record.snapshots, such as [0, 100]"
        )


def gather_snapshots(
    builder: FindingBuilder[list[Snapshot]], replica: int, start: float, end: float | None
) -> dict[Point, list[Snapshot]]:
    """Return one replica's snapshots by point, and leave them in the builder for the figure."""
    points, found = builder.results.points, {}
    expect_snapshots(builder.results)
    for point in points:
        own = (
            one
            for one in snapshots_of(point)
            if one.source is point.sources[0] and one.replica == replica
        )
        if snapshots := [
            one for one in own if start <= one.time and (end is None or one.time <= end)
        ]:
            found[point] = snapshots
    if not found:
        raise NotApplicable(
            f"replica {replica} has no snapshot at these times: it is not whole, stopped earlier, "
            "or lies beyond record.snapshot_replicas"
        )
    builder.details = found
    return found


def bands(builder: FindingBuilder[list[Snapshot]], column: str | None) -> Iterator[Band]:
    """Yield the individuals of each species on each site, at each time."""
    if column:
        raise AnalysisError("snapshots has no table sites, so its map takes no column")
    for point, own in builder.details.items():
        for one in own:
            tags = {"quantity": "individuals", "replica": one.replica, "time": one.time}
            for name in point.organisms:
                yield Band(point, name, partial(_individuals, one, name), tags, one.time)


def _individuals(snapshot: Snapshot, name: str) -> np.ndarray:
    counts = snapshot.planes([name])[0].astype(np.float32)
    counts[~snapshot.habitable()] = np.nan
    return counts


VERB = Verb(
    snapshots,
    "pictures of the lattice",
    place=20,
    options=(*WINDOW, REPLICA),
    tables={"snapshots": "replica time species density count sites"},
    figure="hpcsim_analysis.figures.snapshots:draw",
    bands="hpcsim_analysis.verbs.snapshots:bands",
    section=Section("Snapshots"),
)
