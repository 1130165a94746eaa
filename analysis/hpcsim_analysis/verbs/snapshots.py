"""`snapshots`: pictures of the lattice."""

import numpy as np

from hpcsim_analysis.errors import NotApplicable
from hpcsim_analysis.finding import Finding, FindingBuilder
from hpcsim_analysis.reading.point import Point, Snapshot
from hpcsim_analysis.reading.results import Files, Selection, load
from hpcsim_analysis.verb import REPLICA, WINDOW, Section, Verb


def snapshots(
    files: Files,
    *,
    replica: int = 0,
    start: float = 0,
    end: float | None = None,
    where: Selection = None,
) -> Finding:
    """One replica's snapshots. Each is a row of densities, and a panel of the figure."""
    builder = FindingBuilder[list[Snapshot]](VERB, load(files, where))
    for point, snapshots in gather_snapshots(builder, replica, start, end).items():
        for snapshot in snapshots:
            lattice = point.lattice(snapshot)
            counts = [
                (lattice == k if lattice.ndim == 2 else lattice[k]).sum()
                for k in range(len(point.species))
            ]
            density = np.array(counts) / point.domain.sites
            builder.add(
                "snapshots",
                point,
                replica=replica,
                time=snapshot.time,
                species=point.species,
                density=density,
            )
    return builder.finish()


def gather_snapshots(
    builder: FindingBuilder[list[Snapshot]], replica: int, start: float, end: float | None
) -> dict[Point, list[Snapshot]]:
    points, found = builder.results.points, {}
    if not any(point.setup.record.snapshots for point in points):
        raise NotApplicable(
            "the run has no snapshots; it would need record.snapshots, such as [0, 100]"
        )
    for point in points:
        own = (
            one
            for one in point.snapshots()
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


VERB = Verb(
    snapshots,
    "pictures of the lattice",
    place=20,
    options=(*WINDOW, REPLICA),
    tables={"snapshots": "replica time species density"},
    figure="hpcsim_analysis.figures.snapshots:draw",
    section=Section("Snapshots"),
)
