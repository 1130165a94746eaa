"""`snapshots` and `animate`: pictures of the lattice."""

import os

import numpy as np

from hpcsim_analysis.errors import AnalysisError, NotApplicable
from hpcsim_analysis.finding import Draft, Finding
from hpcsim_analysis.reading.point import Picture, Point
from hpcsim_analysis.reading.results import Files, Selection, load


def snapshots(
    files: Files,
    *,
    replica: int = 0,
    start: float = 0,
    end: float | None = None,
    where: Selection = None,
) -> Finding:
    """One replica's snapshots. Each is a row of densities, and a panel of the figure."""
    draft = Draft("snapshots", load(files, where))
    for point, pictures in _gather(draft, replica, start, end).items():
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
    return draft.finish("snapshots")


def animate(
    files: Files,
    output: str | os.PathLike[str],
    *,
    replica: int = 0,
    start: float = 0,
    end: float | None = None,
    fps: float = 10,
    where: Selection = None,
) -> Finding:
    """Write one replica's snapshots as a GIF. The finding lists its frames."""
    from hpcsim_analysis.figures.snapshots import write_gif

    if not 0.1 <= fps <= 50:
        raise AnalysisError(f"--fps {fps:g} must be from 0.1 to 50")
    draft = Draft("snapshots", load(files, where))
    found = _gather(draft, replica, start, end)
    point, pictures = next(iter(found.items()))
    if len(found) > 1:
        draft.note(f"this shows {point.label}; choose another point with --where")
    write_gif(draft.results, point, pictures, output, fps)
    draft.add(
        "frames", point, replica=replica, time=np.array([picture.time for picture in pictures])
    )
    return draft.finish("frames")


def _gather(
    draft: Draft, replica: int, start: float, end: float | None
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
    draft.extras["pictures"] = found
    return found
