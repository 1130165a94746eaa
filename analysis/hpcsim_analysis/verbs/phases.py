"""`phases`: which species are left at the end, over the sweep."""

import numpy as np

from hpcsim_analysis.finding import Draft, Finding
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.reading.results import Files, Selection, load
from hpcsim_analysis.statistics.samples import ratio
from hpcsim_analysis.verbs.steady import ordered_axes


def phases(
    files: Files, *, x: str | None = None, y: str | None = None, where: Selection = None
) -> Finding:
    """The phase diagram: the share of replicas that end with each set of survivors."""
    draft = Draft("phases", load(files, where))
    draft.extras["axes"] = ordered_axes(draft, x, y)
    for point in draft.results.points:
        outcomes, counts = np.unique(_survivors(point), axis=0, return_counts=True)
        names = [" + ".join(np.array(point.organisms)[alive]) or "none" for alive in outcomes]
        share = counts / max(1, point.whole)
        error = np.sqrt(ratio(share * (1 - share), point.whole - 1))
        survivors = np.array(names, object)
        draft.add(
            "phases",
            point,
            survivors=survivors,
            replicas=point.whole,
            outcomes=counts,
            share=share,
            share_stderr=error,
        )
        if (point.last_steps < point.steps).any():
            draft.note(
                "a replica that stopped early counts with the survivors that it had then", point
            )
    return draft.finish("phases")


def _survivors(point: Point) -> np.ndarray:
    last_record = point.last_steps // point.every * point.every
    alive = np.zeros((point.whole, len(point.species)), bool)
    window = point.window(last_record.min(initial=point.steps))
    for replicas, records, values, _ in point.blocks(("counts",), window):
        who, when = np.nonzero(last_record[replicas, None] == np.array(window[records]))
        alive[replicas[who]] = values[who, when] > 0
    alive &= point.of_replicas("extinction_time") <= last_record[:, None]  # lost since that record
    return alive[:, [point.species.index(name) for name in point.organisms]]
