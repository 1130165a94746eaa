"""`hysteresis`: the densities against a parameter that rises and falls."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hpcsim_analysis.arrays import Flags, Floats, Integers
from hpcsim_analysis.caveats import Caveat
from hpcsim_analysis.errors import NotApplicable, choose
from hpcsim_analysis.finding import Finding, FindingBuilder
from hpcsim_analysis.reading.point import Point, as_array
from hpcsim_analysis.reading.results import Files, Results, Selection, load
from hpcsim_analysis.rows import GAP
from hpcsim_analysis.statistics.averages import lasting, moments
from hpcsim_analysis.statistics.quadrature import coarser_rule, rule
from hpcsim_analysis.statistics.samples import Estimate, Samples
from hpcsim_analysis.statistics.survival import with_interval
from hpcsim_analysis.verb import WINDOW, ZONE, Option, Section, Verb
from hpcsim_analysis.windows import NONE_LASTED, SURVIVORS, chosen_window, flag_errors

_FEWEST_VALUES = 4  # records of a leg, and means between them
_EQUALLY_WIDE = 0.99
_OTHER_SHARE = 0.02  # of another parameter's range, by which it may differ between the legs
_MOST_TURNS = 3  # of a loop that is worth a place in the report
_FEWEST_TIMES, _MOST_TIMES = 2**14, 2**20  # at which a formula is worked out
_ROUNDING = 1e-12

COARSE = Caveat(
    "few records",
    "a leg has too few records to measure the gap. Lower record.every, or let the parameter change "
    "more slowly",
)
OTHER_CAUSE = Caveat(
    "other changes",
    "a pulse lies within the loop, or another parameter differs between its legs, so the gap is "
    "their effect too",
)


class Loop(NamedTuple):
    """One leg, and the next in the other direction."""

    parameter: str
    window: range
    values: Floats  # at each record
    low: float  # of the values that both legs pass
    high: float
    span: tuple[float, float, float]  # the times of its start, its turn and its end


def hysteresis(
    files: Files,
    *,
    parameter: str | None = None,
    start: float = 0,
    end: float | None = None,
    zone: str | None = None,
    where: Selection = None,
) -> Finding:
    """Follow the densities as a parameter goes there and back, and estimate the mean gap.

    `gap` is the density while the parameter falls, less that while it rises. Of several loops, the
    widest is taken, or the last of equal ones.
    """
    builder = FindingBuilder[Loop](VERB, load(files, where, zone))
    points = builder.results.points
    known = list(dict.fromkeys(name for point in points for name in _candidates(point)))
    wanted = choose(parameter, known, "changing parameter") if parameter and known else None
    for point in points:
        names = [name for name in _candidates(point) if wanted in (None, name)]
        window = chosen_window(builder, point, start, end)
        last = point.steps if (end is None or end >= point.steps) and window else None
        kept = np.union1d(as_array(window), point.extra_steps[point.extra_steps == last])
        if loop := next(filter(None, (_find_loop(point, name, kept) for name in names)), None):
            builder.details[point] = loop
            _add(builder, point, loop, kept)
        elif not point.is_control:
            builder.note("no parameter rises and falls here", point)
    if not builder.details:
        raise NotApplicable(
            "no parameter rises and falls over several steps; the experiment would need a "
            "[[press]] with `over` and another that leads back, or a formula under [parameters]"
        )
    builder.note(
        "a system that only lags behind makes a loop too. That one narrows with slower ramps, "
        "and one between two stable states does not"
    )
    return builder.finish()


def _candidates(point: Point) -> list[str]:
    """Return the changing parameters, the ramped ones before those that only follow another."""
    ramped = {name for press in point.setup.presses if press.over for name in press.changes}
    return sorted(point.forcing.parameters, key=lambda name: name not in ramped)


def _instants(point: Point, first: int, last: int) -> Floats:
    """Return the steps, and in continuous time enough instants between them to trace a formula."""
    if last - first > _MOST_TIMES:
        return np.linspace(first, last, _MOST_TIMES).round()
    each = 1 if point.setup.discrete else 2 * math.ceil(_FEWEST_TIMES / 2 / max(1, last - first))
    return first + np.arange((last - first) * each + 1) / each


def _find_loop(point: Point, name: str, kept: Integers) -> Loop | None:
    """Find a parameter's widest loop.

    Its legs are those of the formula, since sparse records could show others.
    """
    if len(kept) < 2:
        return None
    times = _instants(point, int(kept[0]), int(kept[-1]))
    values = point.forcing.parameter(name, times)
    if not np.isfinite(values).all():
        return None
    moves = np.flatnonzero(_directions(values))
    turns = np.flatnonzero(np.diff(_directions(values)[moves])) + 1
    legs = [(some[0], some[-1] + 1) for some in np.split(moves, turns) if len(some)]
    best, widest = None, 0.0
    for (first, turn), (_, last) in pairwise(legs):
        width = min(abs(values[first] - values[turn]), abs(values[last] - values[turn]))
        if width > _EQUALLY_WIDE * widest:
            best, widest = (first, turn, last), max(width, widest)
    if best is None:
        return None
    (start, turn, end), (first, extreme, last) = (one[[*best]].tolist() for one in (times, values))
    records = point.window(start, end)
    seen = point.forcing.parameter(name, as_array(records).astype(float))
    low, high = (max(first, last), extreme) if extreme > first else (extreme, min(first, last))
    return Loop(name, records, seen, low, high, (start, turn, end))


def _directions(values: Floats) -> Integers:
    """Return the direction from each record to the next: 1, -1, or 0 but for rounding."""
    moves = np.diff(values)
    return np.sign(moves).astype(int) * (np.abs(moves) > _ROUNDING * np.abs(values).max(initial=0))


def _add(builder: FindingBuilder[Loop], point: Point, loop: Loop, kept: Integers) -> None:
    start, _, end = loop.span
    knots = kept[kept.searchsorted(start, "right") - 1 : kept.searchsorted(end) + 1]
    window, used = loop.window, lasting(point, knots)
    directions, gap = _directions(loop.values), Estimate.gap(len(point.species))
    times = _instants(point, int(knots[0]), int(knots[-1]))
    times = times[(start <= times) & (times <= end)]
    moves = np.diff(point.forcing.parameter(loop.parameter, times).clip(loop.low, loop.high))
    shortest = min(np.diff(times)[moves * sign > 0].sum() for sign in (1, -1))
    if used.sum() < point.whole:
        builder.flag(point, SURVIVORS if used.any() else NONE_LASTED)
    if round(shortest / point.every * (2 if point.sums else 1)) < _FEWEST_VALUES:
        builder.flag(point, COARSE)
    elif used.any():
        # The loop's area over its width is the sum of these times the density at each instant.
        weights = -np.convolve(moves, [0.5, 0.5]) / (loop.high - loop.low)
        builder.note(f"the loop of {loop.parameter} is from t = {start:.0f} to {end:.0f}", point)
        if _has_other_causes(point, times, weights):
            builder.flag(point, OTHER_CAUSE)
        gap = _gap(point, knots, used, times, weights)
    flag_errors(builder, point, int(used.sum()), gap)
    builder.add(
        "hysteresis",
        point,
        species=point.species,
        low=loop.low,
        high=loop.high,
        gap=gap,
        parameter=loop.parameter,
        replicas=int(used.sum()),
    )
    if len(window) < 2:
        return
    found, words = moments(point, window, used), np.array(["falling", "held", "rising"])
    builder.add_by_time(
        "loop",
        point,
        window,
        value=loop.values[:, None],
        direction=words[np.append(directions[0], directions) + 1, None],
        mean=found.mean,
        stderr=found.stderr if used.sum() > 1 else GAP,
    )


def _gap(point: Point, knots: Integers, used: Flags, times: Floats, weights: Floats) -> Estimate:
    """Estimate the mean gap between the legs.

    Its error holds the scatter of the replicas, and the quadrature's by Runge's rule. For that, it
    is found again from every other record. What the noise does not explain of the change counts as
    the half-width of a uniform distribution.
    """
    averaged = (knots % point.every == 0) & (point.sums is not None)
    rules = [rule(knots, averaged, times, weights)]
    rules += [coarser_rule(knots, averaged, times, weights, phase) for phase in (0, 1)]
    of_values, of_means = np.transpose(rules, (1, 2, 0))
    gaps = np.zeros((point.whole, len(rules), len(point.species)))
    for source, own, factors in (point, knots >= 0, of_values), (point.sums, averaged, of_means):
        factors = factors[own]
        for replicas, records, values, _ in (
            source.blocks(("counts",), knots[own]) if source else ()
        ):
            gaps[replicas] += np.einsum("rts,tk->rks", values, factors[records])
    gap = Samples.of(gaps[used, 0]).estimate()
    if used.sum() < 2 or (point.setup.discrete and point.every == 1):
        return gap
    change = Samples.of(gaps[used, 1:] - gaps[used, :1]).estimate()
    errors = np.sqrt((change.value**2 - change.stderr**2).clip(0).max(axis=0) / 3)
    parts = zip(gap.value, gap.stderr, gap.margin(), errors, strict=True)
    return Estimate.stack([with_interval(*one) for one in parts])


def _has_other_causes(point: Point, times: Floats, weights: Floats) -> bool:
    """Return whether a pulse or another parameter contributes to the gap.

    `weights` make the gap out of a value at each of these times.
    """
    setup = point.setup
    for name in setup.stages[0].parameters:
        values = point.forcing.parameter(name, times)
        values = np.nan_to_num(values, posinf=float(np.finfo(np.float32).max))
        if abs(weights @ (values - values[0])) > _OTHER_SHARE * np.ptp(values):
            return True
    pulses = (pulse for pulse in setup.pulses if not pulse.is_idle)
    return any(times[0] <= at < times[-1] for pulse in pulses for at in pulse.times)


def _goes_there_and_back(results: Results, _: Finding) -> bool:
    """Return whether a parameter turns, but only a few times.

    Seasons make loops too, but the series shows those better.
    """
    for point in results.points:
        times = _instants(point, 0, point.steps)
        for name in _candidates(point):
            directions = _directions(np.nan_to_num(point.forcing.parameter(name, times)) / 2)
            if 1 <= np.count_nonzero(np.diff(directions[directions != 0])) <= _MOST_TURNS:
                return True
    return False


VERB = Verb(
    hysteresis,
    "the loop that a ramp there and back makes",
    place=35,
    options=(
        *WINDOW,
        ZONE,
        Option("--parameter", "the one that goes there and back", metavar="NAME"),
    ),
    tables={
        "hysteresis": "parameter species replicas low high gap± caveats",
        "loop": "time species value direction mean stderr",
    },
    figure="hpcsim_analysis.figures.hysteresis:draw",
    section=Section("Hysteresis", "hysteresis", _goes_there_and_back),
)
