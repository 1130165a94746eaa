"""`snapshots`: pictures of the lattice."""

import numpy as np

from hpcsim_analysis.errors import NotApplicable
from hpcsim_analysis.finding import Draft, Finding
from hpcsim_analysis.reading.point import Picture, Point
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
    draft = Draft[list[Picture]](VERB, load(files, where))
    for point, pictures in gather_pictures(draft, replica, start, end).items():
        for picture in pictures:
            lattice = point.snapshot(picture)
            counts = [
                (lattice == k if lattice.ndim == 2 else lattice[k]).sum()
                for k in range(len(point.species))
            ]
            density = np.array(counts) / point.sites
            draft.add(
                "snapshots",
                point,
                replica=replica,
                time=picture.time,
                species=point.species,
                density=density,
            )
    return draft.finish()


def gather_pictures(
    draft: Draft[list[Picture]], replica: int, start: float, end: float | None
) -> dict[Point, list[Picture]]:
    points, found = draft.results.points, {}
    if not any(point.settings["record"]["snapshots"] for point in points):
        raise NotApplicable(
            "the run has no snapshots; it would need record.snapshots, such as [0, 100]"
        )
    for point in points:
        own = (
            one
            for one in point.pictures()
            if one.source is point.sources[0] and one.replica == replica
        )
        if pictures := [
            one for one in own if start <= one.time and (end is None or one.time <= end)
        ]:
            found[point] = pictures
    if not found:
        raise NotApplicable(
            f"replica {replica} has no snapshot at these times: it is not whole, stopped earlier, "
            "or lies beyond record.snapshot_replicas"
        )
    draft.details = found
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
