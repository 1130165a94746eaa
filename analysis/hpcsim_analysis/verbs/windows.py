"""Choosing the span of time that a verb looks at."""

from hpcsim_analysis.errors import AnalysisError
from hpcsim_analysis.finding import Draft
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.statistics.averages import grouped, lasting, window_samples
from hpcsim_analysis.statistics.samples import Samples


def chosen_window(draft: Draft, point: Point, start: float, end: float | None) -> range:
    if not any(one.window(start, end) for one in (point, *draft.results.points)):
        until = "" if end is None else f" to {end:g}"
        raise AnalysisError(
            f"nothing was recorded from {start:g}{until}: the run has {point.steps} steps, "
            f"with a record every {point.every}"
        )
    return point.window(start, end)


def thinned_window(
    draft: Draft, point: Point, start: float, end: float | None, every: int
) -> range:
    """Records about every so many steps."""
    if every < 1:
        raise AnalysisError(f"--every {every} must be at least 1")
    window = chosen_window(draft, point, start, end)
    return range(window.start, window.stop, window.step * max(1, every // window.step))


def lived(point: Point, window: range) -> range:
    """The window up to the last step that any replica reached."""
    return range(
        window.start, min(window.stop, int(point.last_steps.max(initial=-1)) + 1), window.step
    )


def second_half(point: Point, start: int, end: int) -> range:
    """The later half of the records after `start` and up to `end`."""
    records = point.window(start + 1, end)
    return records[(len(records) - 1) // 2 :] if records else records


def steady_window(draft: Draft, point: Point, start: float | None, end: float | None) -> range:
    """By default, the second half of the time after the last perturbation."""
    if start is not None:
        window = chosen_window(draft, point, start, end)
        if window and any(window[0] <= at < window[-1] for at in point.perturbation_times):
            draft.note("a perturbation lies within the window", point)
        return window
    everything = chosen_window(draft, point, 0, end)
    since = max((at for at in point.perturbation_times if at < everything[-1]), default=0)
    window = second_half(point, since, everything[-1]) or everything
    after = f"the perturbation at {since}" if since else "the start"
    draft.note(
        f"the steady window is t = {window[0]} to {window[-1]}, the second half after {after}",
        point,
    )
    return window


def steady_samples(
    draft: Draft, point: Point, names: tuple[str, ...], window: range
) -> tuple[Samples, int]:
    """Samples of the window's mean and the number of replicas, with notes on what they rest on."""
    samples, count = window_samples(point, names, window), int(lasting(point, window).sum())
    if count < point.whole:
        left = "replicas that stopped before the window's end are left out"
        draft.note(
            left if count else "no replica lasted to the window's end; try an earlier --to", point
        )
    if "pairs" in names and count > 1 and _partly_lost(point, window):
        draft.note(
            "some replicas have lost a species: they lower its density and raise its clumping",
            point,
        )
    if count == 1:
        draft.note("with one replica, errors come from blocks in time", point)
    if samples.doubtful:
        draft.note(
            "the window is short for its correlations, so errors are missing or too small", point
        )
    return samples, count


def _partly_lost(point: Point, window: range) -> bool:
    """Whether, at the window's end, a species is there in some replicas and not in others."""
    present = grouped(point, ("counts",), window[-1:], point.whole, 1)[0][:, 0] > 0
    present = present[:, [point.species.index(name) for name in point.organisms]]
    return bool((present.any(axis=0) & ~present.all(axis=0)).any())
