"""Choosing the span of time that a verb looks at, and saying what that rests on."""

import numpy as np

from hpcsim_analysis.caveats import Caveat
from hpcsim_analysis.errors import AnalysisError
from hpcsim_analysis.finding import Detail, FindingBuilder
from hpcsim_analysis.formatting import Cell
from hpcsim_analysis.reading.point import Point, Window
from hpcsim_analysis.reading.snapshots import Snapshot, snapshots_of
from hpcsim_analysis.statistics.averages import lasting
from hpcsim_analysis.statistics.samples import Estimate
from hpcsim_analysis.statistics.stationarity import stationarity

_FEW_REPLICAS = 10

ONE_RECORD = Caveat(
    "one record",
    "the steady window would hold a single record, which shows no steady state. Lower "
    "record.every, or leave more steps after the last perturbation; --from takes it anyway",
)
NO_STEADY_STATE = Caveat(
    "driven",
    "the rules follow the time in the window, or a pulse repeats, so these are means over it and "
    "no steady state",
)
CUTS_A_PERIOD = Caveat(
    "not whole periods",
    "the window cuts a season or a cycle of pulses, so the means are not those of a period. Run "
    "longer, or let --from and --to span whole periods",
)
WHOLE_STEPS = Caveat(
    "whole steps only",
    "the rules change much within a step, or a pulse repeats within a few, so a mean of the counts "
    "at whole steps is not that over all the time. For that, slow all rates and seasons down",
)
CYCLES_DIFFER = Caveat(
    "cycles differ",
    "the replicas still drift from one period to the next. The errors allow for that, as far as "
    "the window shows it. Run longer",
)
ALIASED = Caveat(
    "records miss the seasons",
    "the rules change much from one record to the next, or a pulse repeats within a few, so the "
    "records may all fall in one season. A mean is of every step where the file allows, and "
    "otherwise only of the records, or a gap. Lower record.every",
)
RECORDS_ONLY = Caveat(
    "records only",
    "the means are of the records, and miss part of what happens between them. For means of every "
    "step, set record.every = 1",
)
NONE_LASTED = Caveat(
    "none lasted", "no replica lasted to the window's end with some habitat; try an earlier --to"
)
SURVIVORS = Caveat(
    "survivors only",
    "replicas that stopped before the window's end, or had no habitat, are left out",
)
LONE = Caveat(
    "one replica",
    "errors come from its fluctuations in time. They would miss a pattern that has frozen",
)
OWN_LANDSCAPE = Caveat(
    "no error",
    "a number rests on one replica, which has a random landscape or a random total of its own. "
    "Only more replicas can show how much that matters",
)
NO_ERROR = Caveat(
    "no error",
    "a number rests on one replica, which gives it no error here. Run longer, or more replicas",
)
FEW = Caveat(
    "few replicas",
    f"with under {_FEW_REPLICAS} replicas the error is itself uncertain, so that a 95% interval is "
    "wider than 2 errors: 4.3 with three. The CSV has it, in the columns _ci95",
)


def chosen_window(
    builder: FindingBuilder[Detail], point: Point, start: float, end: float | None
) -> range:
    """Return the records from `start` to `end`, or refuse if no point has any there."""
    if point.setup.observed and not len(point.recorded(point.window(start, end))):
        times = ", ".join(map(str, point.setup.record.snapshots))
        raise AnalysisError(f"no image lies between --from and --to: they are of t = {times}")
    if not (point.window(start, end) or any(p.window(start, end) for p in builder.results.points)):
        until = "" if end is None else f" to {end:g}"
        raise AnalysisError(
            f"nothing was recorded from {start:g}{until}: the run has {point.steps} steps, "
            f"with a record every {point.every}"
        )
    return point.window(start, end)


def thinned_window(
    builder: FindingBuilder[Detail], point: Point, start: float, end: float | None, every: int
) -> range:
    """Return the chosen window with a record about every so many steps."""
    if every < 1:
        raise AnalysisError(f"--every {every} must be at least 1")
    window = chosen_window(builder, point, start, end)
    return range(window.start, window.stop, window.step * max(1, every // window.step))


def lived(point: Point, window: range) -> Window:
    """Return the window's records up to the last step that any replica reached."""
    stop = min(window.stop, int(point.last_steps.max(initial=-1)) + 1)
    return point.recorded(range(window.start, stop, window.step))


def second_half(point: Point, start: int, end: int) -> range:
    """Return the later half of the records after `start` and up to `end`."""
    records = point.window(start + 1, end)
    return records[(len(records) - 1) // 2 :] if records else records


def steady_window(
    builder: FindingBuilder[Detail], point: Point, start: float | None, end: float | None
) -> range:
    """Choose the window for a steady state.

    By default it is the second half of the time after the last perturbation, if that is enough.
    """
    if point.setup.observed:
        return _last_image(builder, point, start, end)
    if start is not None:
        window = chosen_window(builder, point, start, end)
        if window and any(window[0] <= at < window[-1] for at in point.perturbation_times):
            builder.flag(point, Caveat("perturbed", "a perturbation lies within the window"))
        return window
    last = point.steps if end is None else min(end, point.steps)
    everything = chosen_window(builder, point, 0, end)
    since = max(0, point.last_change(last))
    window = second_half(point, since, everything[-1]) if last else everything
    window = point.forcing.whole_cycles(window, since)
    if len(window) < 2 and last:
        builder.flag(point, ONE_RECORD)
        return range(0)
    cause = "perturbation" if since in point.perturbation_times else "ramp's end"
    after = f"the {cause} at {since}" if since else "the start"
    part = "whole periods" if point.forcing.spans_whole_cycles(window) else "the second half"
    builder.note(
        f"the steady window is t = {window[0]} to {window[-1]}, {part} after {after}", point
    )
    return window


def _last_image(
    builder: FindingBuilder[Detail], point: Point, start: float | None, end: float | None
) -> range:
    """Return the window of the last image.

    Nothing shows that images of different times are of one steady state, so none are pooled.
    """
    time = int(point.recorded(chosen_window(builder, point, start or 0, end))[-1])
    if len(point.setup.record.snapshots) > 1:
        builder.note(f"this is the image of t = {time}, the window's last; --to chooses another")
    return range(time, time + 1)


def snapshots_in(
    builder: FindingBuilder[Detail], point: Point, window: range, lenient: bool
) -> list[Snapshot]:
    """Return the window's snapshots or, if there are none and it is `lenient`, the last ones."""
    everything = snapshots_of(point)
    snapshots = [one for one in everything if window.start <= one.time < window.stop]
    if lenient and everything and not snapshots:
        last = max(one.time for one in everything)
        snapshots = [one for one in everything if one.time == last]
        explanation = f"no snapshot lies in the window, so that at t = {last} is used"
        builder.flag(point, Caveat("snapshot outside the window", explanation))
    return snapshots


def judge_window(builder: FindingBuilder[Detail], point: Point, window: range) -> str:
    """Return `settled`, the verdict on stationarity, and flag the caveats that go with it."""
    if not window:
        return "unclear"
    if not flag_lasting(builder, point, window) or point.setup.observed:
        return "unclear"
    found = stationarity(point, window)
    if point.forcing.drives(max(0, window[0] - 1), window[-1]):
        builder.flag(point, NO_STEADY_STATE)
        if point.forcing.outruns(window):
            builder.flag(point, ALIASED)
        if point.forcing.outruns_the_steps(window):
            builder.flag(point, WHOLE_STEPS)
        if not point.forcing.spans_whole_cycles(window):
            if point.forcing.cycle(window):
                builder.flag(point, CUTS_A_PERIOD)
        elif found.settled == "no" and not point.forcing.slip(window):
            builder.flag(point, CYCLES_DIFFER)
        return "no"
    if found.settled == "no":
        explanation = (
            f"{found.reason} in the window, so these are means over it and no steady state. The "
            "errors allow for the drift, as far as the window shows it. Run longer, or choose a "
            "later --from"
        )
        builder.flag(point, Caveat("not settled", explanation))
    elif found.settled == "unclear":
        explanation = (
            f"the window may not be stationary: {found.reason}. Run longer, or more replicas"
        )
        builder.flag(point, Caveat("may not be settled", explanation))
    return found.settled


def flag_lasting(builder: FindingBuilder[Detail], point: Point, window: range, **rows: Cell) -> int:
    """Count the replicas that last through the window, and flag it if not all do, or one alone."""
    count = int(lasting(point, window).sum())
    if count < point.whole:
        builder.flag(point, SURVIVORS if count else NONE_LASTED, **rows)
    if count == 1 and not point.setup.has_own_landscape:
        builder.flag(point, LONE, **rows)
    return count


def flag_errors(
    builder: FindingBuilder[Detail], point: Point, replicas: int, *estimates: Estimate, **rows: Cell
) -> None:
    """Flag what the reader must know of these errors."""
    if 1 < replicas < _FEW_REPLICAS:
        builder.flag(point, FEW, **rows)
    if replicas == 1 and any((np.isfinite(e.value) & np.isnan(e.stderr)).any() for e in estimates):
        builder.flag(point, OWN_LANDSCAPE if point.setup.has_own_landscape else NO_ERROR, **rows)
