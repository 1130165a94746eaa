"""Choosing the snapshots that stand for a window, and saying what they rest on."""

import numpy as np

from hpcsim_analysis.caveats import Caveat
from hpcsim_analysis.finding import Detail, FindingBuilder
from hpcsim_analysis.formatting import Cell
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.statistics.samples import Estimate
from hpcsim_analysis.statistics.sampling import Sampling, misses_some, represents, sampling_of
from hpcsim_analysis.windows import LONE, WHOLE_STEPS, flag_errors, snapshots_in

_MOST_LISTED = 4

ONE_PICTURED = Caveat(
    "one replica's snapshots",
    "the other replicas took none. So what is measured on snapshots has no error, or one from "
    "this replica's fluctuations in time. Raise record.snapshot_replicas",
)


def sample_window(
    builder: FindingBuilder[Detail], point: Point, window: range, lenient: bool, pattern: bool
) -> Sampling | None:
    """Return a window's snapshots with their weights, or None if there are none.

    A caveat names their phases or times, unless they stand for the whole window. For a `pattern`,
    they must do so in more than their densities.
    """
    if not (snapshots := snapshots_in(builder, point, window, lenient)):
        return None
    sampling = sampling_of(point, window, snapshots)
    if window and point.forcing.outruns_the_steps(window):
        builder.flag(point, WHOLE_STEPS)
    if not misses_some(point, window, sampling):
        return sampling
    if represents(point, window, sampling, pattern):
        return sampling._replace(checked=True)
    whole = "the whole cycle" if sampling.period else "the whole window"
    explanation = (
        f"what is measured on snapshots is of these times, which are not shown to stand for {whole}"
        ". Spread record.snapshots evenly and densely over it"
    )
    if sampling.period:
        explanation += (
            f". The phase is t modulo {sampling.period}, and a pulse strikes just after the "
            "snapshot of its step"
        )
    builder.flag(point, Caveat(f"snapshots at {when(sampling)}", explanation))
    return sampling


def when(sampling: Sampling) -> str:
    """Return the snapshots' phases in words, or without a cycle, their times."""
    phases = sampling.phases.tolist()
    listed = ", ".join(map(str, phases))
    if len(phases) > _MOST_LISTED:
        even = len(np.unique(np.diff(phases))) == 1
        listed = f"{phases[0]}, {phases[1]} ... " if even else f"{phases[0]} ... "
        listed += str(phases[-1])
    if not sampling.period:
        return f"t = {listed}"
    return f"phase{'s' * (len(phases) > 1)} {listed} of {sampling.period}"


def phase_column(sampling: Sampling | None) -> dict[str, str]:
    """Return the column `phase`, which a table has only if some point has a cycle."""
    return {"phase": when(sampling).partition(" ")[2]} if sampling and sampling.period else {}


def flag_snapshot_errors(
    builder: FindingBuilder[Detail],
    point: Point,
    sampling: Sampling,
    *estimates: Estimate,
    **rows: Cell,
) -> None:
    """Flag what the reader must know of errors that come from the snapshots."""
    if sampling.replicas == 1:
        builder.flag(point, ONE_PICTURED if point.whole > 1 else LONE, **rows)
    flag_errors(builder, point, sampling.replicas, *estimates, **rows)
    if sampling.replicas > 1:  # of which only one may have the species
        flag_errors(builder, point, 1, *estimates, **rows)
