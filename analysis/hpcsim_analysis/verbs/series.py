"""`series`: the ensemble's mean A(t) and variance V(t)."""

import numpy as np

from hpcsim_analysis.arrays import Floats
from hpcsim_analysis.errors import choose
from hpcsim_analysis.finding import Finding, FindingBuilder
from hpcsim_analysis.reading.point import SITES, Point, Window
from hpcsim_analysis.reading.results import Files, Selection, load
from hpcsim_analysis.rows import GAP
from hpcsim_analysis.statistics.averages import moments
from hpcsim_analysis.verb import EVERY, WINDOW, ZONE, Option, Section, Verb
from hpcsim_analysis.windows import lived, thinned_window


def series(
    files: Files,
    *,
    start: float = 0,
    end: float | None = None,
    every: int = 1,
    log: str | None = None,
    zone: str | None = None,
    where: Selection = None,
) -> Finding:
    """Return each density's mean and variance over replicas, at each record and the last step.

    `log` names the figure's axes that are logarithmic: "x", "y" or "xy".
    """
    builder = FindingBuilder[str](VERB, load(files, where, zone))
    log_axes = choose(log, ("x", "y", "xy"), "log axis") if log else ""
    builder.details = dict.fromkeys(builder.results.points, log_axes)
    for point in builder.results.points:
        last, windows = point.steps, list[Window]()
        unrecorded = last % point.every and start <= last and (end is None or last <= end)
        kept = unrecorded and point.keeps_between and last in point.last_steps
        if not kept or point.window(start, end):
            windows.append(lived(point, thinned_window(builder, point, start, end, every)))
        if kept:
            windows.append(np.array([last]))
        elif unrecorded and not point.keeps_between:
            builder.note(f"the run kept nothing of its last {last % point.every} steps", point)
        for window in windows:
            found = moments(point, window)
            builder.add_by_time(
                "series",
                point,
                window,
                replicas=found.replicas[:, None],
                mean=found.mean,
                variance=found.variance if point.whole > 1 else GAP,
                stderr=found.stderr if point.whole > 1 else GAP,
                **(_head_counts(point, window) if builder.results.has_room else {}),
            )
        if point.whole == 1:
            builder.note("one replica has no variance and no standard error", point)
    return builder.finish()


def _head_counts(point: Point, window: Window) -> dict[str, Floats]:
    heads, sites = moments(point.heads, window), point.domain.sites
    room = moments(point.heads, window, name=SITES).mean if point.has_room else np.ones(1)
    return {
        "count": heads.mean * sites,
        "count_stderr": heads.stderr * sites,
        "sites": room * sites,
    }


VERB = Verb(
    series,
    "mean A(t) and variance V(t) of each density",
    place=10,
    options=(*WINDOW, ZONE, EVERY, Option("--log", "logarithmic axes: x, y or xy", metavar="AXES")),
    tables={"series": "time species replicas mean variance stderr count± sites"},
    figure="hpcsim_analysis.figures.series:draw",
    section=Section("Densities and their variance"),
)
