"""`series`: the ensemble's mean A(t) and variance V(t)."""

from hpcsim_analysis.finding import Draft, Finding
from hpcsim_analysis.reading.results import Files, Selection, load
from hpcsim_analysis.statistics.averages import moments
from hpcsim_analysis.verbs.windows import lived, thinned_window


def series(
    files: Files,
    *,
    start: float = 0,
    end: float | None = None,
    every: int = 1,
    where: Selection = None,
) -> Finding:
    """Mean and variance of each density over the replicas, at each time."""
    draft = Draft("series", load(files, where))
    for point in draft.results.points:
        window = lived(point, thinned_window(draft, point, start, end, every))
        found = moments(point, window)
        draft.add_by_time(
            "series",
            point,
            window,
            replicas=found.replicas[:, None],
            mean=found.mean,
            variance=found.variance,
            stderr=found.stderr,
        )
        if point.whole == 1:
            draft.note("one replica has no variance and no standard error", point)
    return draft.finish("series")
