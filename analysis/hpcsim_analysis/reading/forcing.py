"""What changes with the time in a point: seasons, ramps, and pulses that repeat."""

import bisect
import math
from collections.abc import Iterator
from functools import cached_property
from typing import cast

import numpy as np

from hpcsim_analysis.arrays import Floats
from hpcsim_analysis.reading.formulas import TIME, Tree, evaluate, leaves
from hpcsim_analysis.reading.setup import Pulse, Setup, Stage

_MOST_TIMES = 2**20
_MISSED = 0.15  # of its spread, by straight lines between records: as for a sine with 5 a period
_RECORDS_A_CYCLE = 5
_EXACT = 3e-6  # of a period; a season written with 3.14159 still comes round
_LONGEST_PERIOD = 4  # that is looked for, in units of the time up to a window's end
_MOST_SLIP = 0.75  # records, by which a window may miss whole periods; rounding costs a half
_SLIP_SHARE = 0.01  # or this share of itself, as two seasons may come round only after the run
_GOLDEN = (5**0.5 - 1) / 2  # its multiples fall in step with no period


class Forcing:
    """Tells when a point's rules change with the time, and after how long they come round."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._starts = setup, [stage.at for stage in setup.stages]
        self._cycles: dict[range, tuple[int, float]] = {}
        self._timed_stages = any(one.of_maps or self._timed(one) for one in setup.stages)
        self._may_change = self._timed_stages or any(pulse.every for pulse in setup.pulses)

    @cached_property
    def parameters(self) -> list[str]:
        """Return the parameters that follow the time in some stage."""
        stages = self._setup.stages
        return list(dict.fromkeys(name for stage in stages for name in stage.formulas))

    def acts(self, first: int, last: int) -> bool:
        """Return whether the rules change within a stage, somewhere between these steps."""
        return self._timed_stages and any(self._changes(*one) for one in self._stages(first, last))

    def repeats(self, first: int, last: int) -> list[Pulse]:
        """Return the repeating pulses that strike between these steps, and at neither."""
        return [
            pulse
            for pulse in self._setup.pulses
            if pulse.every
            and not pulse.is_idle
            and bisect.bisect_right(pulse.times, first) < bisect.bisect_left(pulse.times, last)
        ]

    def drives(self, first: int, last: int) -> bool:
        """Return whether changing rules or repeating pulses rule a steady state out."""
        return self.acts(first, last) or bool(self.repeats(first, last))

    def period(self, first: int, last: int) -> int:
        """Return the fewest steps in which the rules and repeating pulses come round exactly.

        No press or ramp's end may lie between the two steps. It is 1 if nothing changes, and 0 if
        the rules do not come round twice.
        """
        exact = np.flatnonzero(self._slips(first, last, (last - first) // 2, [])[1:] == 0)
        own = 1 + int(exact[0]) if len(exact) else int(not self.acts(first, last))
        return math.lcm(own, *(pulse.every for pulse in self.repeats(first, last)))

    def cycle(self, window: range) -> int:
        """Return the steps in which records, seasons and repeating pulses come round, or 0.

        Where no such number fits the window, it is the closest, and `slip` says how close.
        """
        return self._cycle(window)[0]

    def slip(self, window: range) -> float:
        """Return the share by which the window's cycle misses a whole number of periods."""
        return self._cycle(window)[1]

    def whole_cycles(self, window: range, since: int) -> range:
        """Return the window's last whole cycles.

        One that is too short grows to one cycle, as long as that follows `since`.
        """
        if not (cycle := self.cycle(window)) or window[-1] - cycle < since:
            return window
        length = max(cycle, len(window) * window.step // cycle * cycle)
        return range(window[-1] - length + window.step, window.stop, window.step)

    def spans_whole_cycles(self, window: range) -> bool:
        """Return whether the window is a whole number of cycles long."""
        return bool(cycle := self.cycle(window)) and len(window) * window.step % cycle == 0

    def _cycle(self, window: range) -> tuple[int, float]:
        if not window or not self._may_change:
            return 0, 0
        if window not in self._cycles:
            self._cycles[window] = self._find_cycle(window)
        return self._cycles[window]

    def _find_cycle(self, window: range) -> tuple[int, float]:
        first, last, step = max(0, window[0] - window.step), window[-1], window.step
        periods = [one.every for one in self.repeats(first, last + 1) if one.at < last]
        if not (periods or self.acts(first, last)):
            return 0, 0
        slips = self._slips(first, last, _LONGEST_PERIOD * last, periods)[step::step]
        lengths = step * np.arange(1, len(slips) + 1)
        allowed = np.maximum(_MOST_SLIP * step, _SLIP_SHARE * lengths * (lengths <= last - first))
        if not len(near := np.flatnonzero(slips < allowed)):
            return 0, 0
        near = near[near <= max(len(window) - 1, near[0] + (slips[near[0]] > 0))]
        best = near[np.argmin(slips[near] / lengths[near])]
        return int(lengths[best]), float(slips[best] / lengths[best])

    def _slips(self, first: int, last: int, longest: int, periods: list[int]) -> Floats:
        """Return for each shift up to the longest about how many steps it is from whole periods.

        It is that of the rules between these steps, and of pulses with these periods. The formulas
        are followed past the last step, since a run may hold less than two seasons.
        """
        longest = min(longest, _MOST_TIMES // 2)
        steps, shifts = first + np.arange(max(2, 2 * longest), dtype=float), np.arange(longest + 1)
        found = [np.minimum(shifts % period, -shifts % period) for period in periods]
        stages = [*self._stages(first, last)]
        for stage, start, end in stages:
            if not self._changes(stage, start, end):
                continue
            if len({repr(one[1:]) for one, _, _ in stages}) > 1:
                return np.full(longest + 1, np.inf)
            signals = [evaluate(one, {TIME: steps}) for one in stage.of_maps]
            signals += self._samples(stage, steps[:, None] + self._within_a_step)
            found += [_slips_of(one)[: longest + 1] for one in signals]
        return np.max([0 * shifts, *found], axis=0)

    def outruns(self, window: range) -> bool:
        """Return whether the rules change so much between these records that they may mislead."""
        return window.step > 1 and self._outruns(window)

    def outruns_the_steps(self, window: range) -> bool:
        """Return whether the rules change so much within a step that whole steps miss some."""
        steps = range(window.start, window.stop)
        return not self._setup.discrete and self._may_change and self._outruns(steps)

    def _outruns(self, window: range) -> bool:
        pulses = self.repeats(window[0], window[-1]) if window else []
        if any(pulse.every < _RECORDS_A_CYCLE * window.step for pulse in pulses):
            return True
        if len(window) < 2 or not self.acts(window[0], window[-1]):
            return False
        times, records = self.times(window[0], window[-1]), np.array(window, float)
        for whole, seen in zip(*(self.curves(at).values() for at in (times, records)), strict=True):
            whole, seen = (np.nan_to_num(one, posinf=0, neginf=0) for one in (whole, seen))
            if (np.interp(times, records, seen) - whole).std() > _MISSED * whole.std() + 1e-12:
                return True
        return False

    def times(self, first: int, last: int) -> Floats:
        """Return times between these steps, dense enough to show all, and in step with nothing."""
        if self._setup.discrete:
            return _steps(first, last + 1)
        return first + (last - first) * _spread(min(_MOST_TIMES, 8 * (last - first) + 2000))

    def curves(self, times: Floats) -> dict[str, Floats]:
        """Return the parameters that follow the time, or else the parts of rates that do."""
        if self.parameters:
            return {name: self.parameter(name, times) for name in self.parameters}
        curves = {}
        for k, reaction in enumerate(self._setup.reactions or []):
            rates = [stage.rates[k] for stage in self._setup.stages]
            if TIME in leaves(rates[0]):
                part = "rate" if leaves(rates[0]) == {TIME} else "time's part"
                name = f"{part} in {reaction.text.partition(' @')[0]}"
                curves[name] = self._follow([*map(_timed_part, rates)], times)
        return curves

    def parameter(self, name: str, times: Floats) -> Floats:
        """Return a parameter's values at these times: at a press, the value before it."""
        trees = [
            stage.formulas.get(name, float(stage.parameters[name] or 0))
            for stage in self._setup.stages
        ]
        return self._follow(trees, times)

    def _follow(self, trees: list[Tree], times: Floats) -> Floats:
        values = np.empty(len(times))
        ends = [*times.searchsorted(self._starts[1:], "right"), len(times)]
        for tree, first, end in zip(trees, [0, *ends], ends, strict=False):
            values[first:end] = evaluate(tree, {TIME: times[first:end]})
        return values

    def _stages(self, first: int, last: int) -> Iterator[tuple[Stage, int, int]]:
        for k in range(max(0, bisect.bisect_right(self._starts, first) - 1), len(self._starts)):
            start, end = max(first, self._starts[k]), min([last, *self._starts[k + 1 : k + 2]])
            if start >= end:
                return
            yield self._setup.stages[k], start, end

    def _changes(self, stage: Stage, first: int, end: int) -> bool:
        if any(np.ptp(evaluate(one, {TIME: _steps(first, end)})) for one in stage.of_maps):
            return True
        if not self._timed(stage):
            return False
        within = self._within_a_step
        times = _steps(first, end) + within if len(within) == 1 else self.times(first, end)
        return any(_varies(values) for values in self._samples(stage, times))

    @property
    def _within_a_step(self) -> Floats:
        """Return when the rules are read: once, or all the time, for which a few instants stand."""
        coded = self._setup.reactions is None
        return np.array([0.5 * coded]) if coded or self._setup.discrete else _spread(4)

    def _timed(self, stage: Stage) -> list[Tree]:
        trees = stage.formulas.values() if self._setup.reactions is None else stage.rates
        return [tree for tree in trees if TIME in leaves(tree)]

    def _samples(self, stage: Stage, times: Floats) -> Iterator[Floats]:
        """Yield each rate or parameter that follows the time, in a few states of the lattice."""
        for tree in self._timed(stage):
            for share in 0.02, 0.3, 0.5, 0.98:  # of all that it sees of the lattice
                known = {
                    leaf: share * _GOLDEN**k for k, leaf in enumerate(sorted(leaves(tree) - {TIME}))
                }
                yield np.nan_to_num(evaluate(tree, {**known, TIME: times}), posinf=0, neginf=0)
                if not known:
                    break


def _varies(values: Floats) -> bool:
    return bool(np.ptp(values) > 1e-9 * np.abs(values).max() + 1e-14)


def _slips_of(values: Floats) -> Floats:
    """Return by how many steps each length misses whole periods, as far as a mean feels that.

    That is how much the sum of so many values depends on where they start, over the values' own
    spread. The values are by step, and perhaps by instant within it.
    """
    count = len(values)
    values = values.reshape(count, -1)
    if not any(map(_varies, values.T)):
        return np.zeros(count // 2 + 1)
    sums = (values - values.mean(axis=0)).cumsum(axis=0)
    lags = np.arange(1, count // 2 + 1)

    def ends(terms: Floats) -> tuple[Floats, Floats]:
        """Return by lag the totals without so many of the last terms, and without the first."""
        totals = terms.cumsum(axis=0)
        return totals[-1 - lags], totals[-1] - totals[lags - 1]

    # The variance of the difference between those sums and themselves so many steps on.
    power = np.square(np.abs(np.fft.rfft(sums, 2 * count, axis=0))).sum(axis=1)
    squares = sum(ends(np.square(sums).sum(axis=1))) - 2 * np.fft.irfft(power)[lags]
    means = np.square(np.subtract(*ends(sums))).sum(axis=1) / (count - lags)
    slips = np.sqrt(np.abs(squares - means) / (count - lags) / values.var(axis=0).sum())
    return np.append(0, np.where(slips < _EXACT * lags, 0, slips))


def _spread(count: int) -> Floats:
    """Spread numbers between 0 and 1, evenly but not regularly."""
    return (np.arange(count) + np.arange(1, count + 1) * _GOLDEN % 1) / count


def _steps(first: int, end: int) -> Floats:
    if end - first <= _MOST_TIMES:
        return np.arange(first, end, dtype=float)
    return np.floor(first + (end - first) * _spread(_MOST_TIMES))


def _timed_part(tree: Tree) -> Tree:
    """Return the first whole part that depends on the time alone."""
    while leaves(tree) != {TIME}:
        operands = cast(tuple[Tree, ...], tree)[1:]
        tree = next(operand for operand in operands if TIME in leaves(operand))
    return tree
