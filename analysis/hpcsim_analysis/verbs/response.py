"""`response`: what each perturbation does to each species, at once and in the long run."""

import json
import math
from typing import Any, NamedTuple

import numpy as np

from hpcsim_analysis.errors import AnalysisError, NotApplicable
from hpcsim_analysis.finding import Draft, Finding
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.reading.results import Files, Selection, load
from hpcsim_analysis.statistics.averages import curve_samples, grouped, lasting, window_samples
from hpcsim_analysis.statistics.decay import errors_of, fit_relaxation
from hpcsim_analysis.statistics.samples import Floats, Samples
from hpcsim_analysis.statistics.variance_peak import FEWEST_REPLICAS, variance_peak
from hpcsim_analysis.verbs.windows import second_half

_CLEAR = 3  # standard errors, for a change to have a sign


class Spans(NamedTuple):
    """The records that describe one perturbation."""

    at: int
    before: range  # stationary, up to the last record before it
    soon: range  # the one record of the short term
    late: range
    after: range  # all, up to the next perturbation


def response(
    files: Files,
    *,
    short: int | None = None,
    start: float | None = None,
    end: float | None = None,
    where: Selection = None,
) -> Finding:
    """Short-term and long-term changes, the variance peak and the relaxation time.

    The short term ends `short` steps after a perturbation, by default at the next record. The long
    term is from `start` to `end`, by default the second half of the time up to the next one.
    """
    if short is not None and short < 1:
        raise AnalysisError(f"--short {short} must be at least 1")
    draft = Draft("response", load(files, where))
    if not any(point.perturbation_times for point in draft.results.points):
        raise NotApplicable(
            "nothing was perturbed; the experiment would need a [[press]] or a [[pulse]]"
        )
    controls = {
        _signature(point): point for point in (load(files) if where else draft.results).points
    }
    for point in draft.results.points:
        for at in point.perturbation_times:
            spans = _spans(point, at, short, start, end)
            if not spans.after:
                draft.note(f"no record follows the perturbation at {at}; lower record.every", point)
                continue
            draft.note(
                f"for the perturbation at {at}: before is t = {spans.before[0]} to "
                f"{spans.before[-1]}, the short term t = {spans.soon[0]}, "
                f"the long term t = {spans.late[0]} to {spans.late[-1]}",
                point,
            )
            columns = _changes(point, spans) | _fluctuations(draft, point, spans)
            if point.settings["paired"]:
                columns |= _paired(draft, point, controls.get(_signature(point, at)), spans)
            kinds = (
                kind
                for kind in ("press", "pulse")
                if any(p["at"] == at for p in point.settings[kind])
            )
            draft.add(
                "response",
                point,
                perturbation="+".join(kinds),
                at=at,
                species=point.species,
                **columns,
            )
            draft.extras[point, at] = spans
    if not draft.rows:
        raise NotApplicable(
            "no record follows a perturbation; the run would need a lower record.every"
        )
    return draft.finish("response")


def _spans(
    point: Point, at: int, short: int | None, start: float | None, end: float | None
) -> Spans:
    previous = max((t for t in point.perturbation_times if t < at), default=0)
    following = min((t for t in point.perturbation_times if t > at), default=point.steps)
    before = second_half(point, previous, at) or point.window(0, at)[-1:]
    after = point.window(at + 1, following if end is None or end <= at else min(end, following))
    late = second_half(point, at, after[-1]) if after else after
    if after and start is not None and at < start <= after[-1]:
        late = point.window(start, after[-1])
    soon = point.window(at + (short or 1), following)[:1] or after[-1:]
    return Spans(at, before, soon, late, after)


def _replica_means(point: Point, window: range) -> Floats:
    """Each whole replica's mean densities over a window; NaN if it stopped before the end."""
    means = np.full((point.whole, len(point.species)), np.nan)
    sums, weights, _ = grouped(point, ("counts",), window, max(1, point.whole), 1)
    means[lasting(point, window)] = sums[:, 0] / weights
    return means


def _estimate(differences: Floats) -> tuple[Floats, Floats]:
    return Samples.of(differences[np.isfinite(differences[:, 0])]).jackknife()


def _changes(point: Point, spans: Spans) -> dict[str, Any]:
    before, last = _replica_means(point, spans.before), _replica_means(point, spans.before[-1:])
    short, short_error = _estimate(_replica_means(point, spans.soon) - last)
    long, long_error = _estimate(_replica_means(point, spans.late) - before)
    replicas = int(lasting(point, spans.late).sum())
    if point.whole == replicas == 1:
        errors = (
            window_samples(point, ("counts",), w).jackknife()[1] for w in (spans.before, spans.late)
        )
        long_error = np.hypot(*errors)
        # What the density does unperturbed in as many steps is the noise of the short term.
        history = curve_samples(point, ("counts",), spans.before).mean()
        lag = (spans.soon[0] - spans.before[-1]) // point.every
        if len(history) >= 8 * lag:
            short_error = np.sqrt(np.square(history[lag:] - history[:-lag]).mean(axis=0))
    clear = (np.abs(short) > _CLEAR * short_error) & (np.abs(long) > _CLEAR * long_error)
    return {
        "replicas": replicas,
        "before": _estimate(before)[0],
        "short_term": short,
        "short_term_stderr": short_error,
        "long_term": long,
        "long_term_stderr": long_error,
        "opposite": np.where(clear, np.where(short * long < 0, "yes", "no"), "unclear"),
    }


def _fluctuations(draft: Draft, point: Point, spans: Spans) -> dict[str, Any]:
    peak = variance_peak(point, spans.before, spans.after)
    if lasting(point, spans.after).sum() < FEWEST_REPLICAS:
        draft.note(f"a variance peak needs at least {FEWEST_REPLICAS} replicas", point)
    elif spans.at == 0:
        draft.note(
            "a perturbation at 0 has no stationary state before it, so no variance peak", point
        )
        peak = type(peak)(*np.full_like(peak, np.nan))
    times, curves = np.array(spans.after, float), curve_samples(point, ("counts",), spans.after)
    relaxation = np.full((2, len(point.species)), np.nan)
    for k in range(len(point.species) if len(curves.weights) else 0):
        fit = fit_relaxation(times, Samples(curves.sums[:, :, k], curves.weights))
        if fit and point.every / 2 < fit[0].time < times[-1] - times[0]:
            relaxation[:, k] = fit[0].time, errors_of(fit[1])[0]
    return {
        "variance_peak": peak.ratio,
        "variance_peak_stderr": peak.stderr,
        "peak_time": peak.time,
        "relaxation_time": relaxation[0],
        "relaxation_time_stderr": relaxation[1],
    }


def _paired(draft: Draft, point: Point, control: Point | None, spans: Spans) -> dict[str, Any]:
    names = ("short_vs_control", "long_vs_control")
    columns: dict[str, Any] = {
        f"{name}{end}": math.nan for name in names for end in ("", "_stderr")
    }
    if control is None:
        draft.note(
            "there is no control: sweep the perturbation to nothing too, such as remove = 0", point
        )
    if control is None or _signature(control) == _signature(point):
        return columns
    theirs = {identity: number for number, identity in enumerate(control.identities())}
    both = [(number, theirs[i]) for number, i in enumerate(point.identities()) if i in theirs]
    mine, controls = np.array(both, int).reshape(-1, 2).T
    for name, window in zip(names, (spans.soon, spans.late), strict=True):
        differences = (
            _replica_means(point, window)[mine] - _replica_means(control, window)[controls]
        )
        columns[name], columns[f"{name}_stderr"] = _estimate(differences)
    return columns


def _signature(point: Point, without: int | None = None) -> str:
    """What a point does, leaving out idle perturbations and those at one time."""
    settings = {
        key: item for key, item in point.settings.items() if key not in ("seed", "replicas")
    }
    values, changes = dict(settings["parameters"]), []
    for press in sorted(settings["press"], key=lambda press: press["at"]):
        real = {key: new for key, new in press.items() if key != "at" and new != values[key]}
        if real and press["at"] != without:
            values |= real
            changes.append([press["at"], real])
    pulses = [pulse for pulse in settings["pulse"] if pulse["remove"] and pulse["at"] != without]
    return json.dumps(settings | {"press": changes, "pulse": pulses}, sort_keys=True)
