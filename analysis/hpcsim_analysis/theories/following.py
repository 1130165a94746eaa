"""Following theories through presses and pulses.

The points of a sweep that differ only in constant rates are solved as one system, since a call of
the flow costs hardly more for a hundred of them than for one.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np

from hpcsim_analysis.arrays import Floats
from hpcsim_analysis.reading.point import Point, as_array
from hpcsim_analysis.reading.setup import Pulse, Stage
from hpcsim_analysis.theories.base import Theory
from hpcsim_analysis.theories.solving import MOST_STIFF_VARIABLES, integrate, iterate

_STATES_AT_ONCE = 10_000
_MOST_JOINT_VARIABLES = 2_000


class Start(NamedTuple):
    """A theory's first state, and the records at which its densities are wanted."""

    state: Floats
    window: range


class Interval(NamedTuple):
    """The time from the start, a press, a single pulse or a series' last, to the next of those."""

    at: int
    stage: Stage
    first: Floats  # the state, after the pulses of that step
    last: Floats


class Solution(NamedTuple):
    """A theory's time series, and its states at the ends of each interval."""

    densities: Floats  # by time and species
    intervals: list[Interval]


def follow(starts: Mapping[Theory, Start]) -> Iterator[tuple[Theory, Solution]]:
    """Yield each theory's time series from its start."""
    groups: dict[Hashable, list[Theory]] = defaultdict(list)
    for theory, start in starts.items():
        groups[_likeness(theory, start)].append(theory)
    for group in groups.values():
        state, window = starts[group[0]]
        size = max(1, _MOST_JOINT_VARIABLES // len(state))
        for some in (group[k : k + size] for k in range(0, len(group), size)):
            found = _follow(some, np.array([starts[one].state for one in some]), window)
            if len(some) > 1 and np.isnan(found[0].densities).any():  # one may have stopped all
                found = [_follow([one], starts[one].state[None], window)[0] for one in some]
            yield from zip(some, found, strict=True)


def _likeness(theory: Theory, start: Start) -> Hashable:
    """Return a key that is the same for theories that can be solved together."""
    setup = theory.point.setup
    formulas = any(isinstance(rate, tuple) for stage in setup.stages for rate in stage.rates)
    if formulas or setup.discrete or len(start.state) > MOST_STIFF_VARIABLES:
        return theory
    network = repr([one[1:] for one in setup.reactions or []]), setup.domain.neighbours
    times = tuple(one.at for one in setup.stages), tuple(one.times for one in _pulses(theory.point))
    return type(theory), len(start.state), start.window, network, times


def _pulses(point: Point) -> list[Pulse]:
    return [pulse for pulse in point.setup.pulses if not pulse.is_idle]


def _follow(theories: list[Theory], states: Floats, window: range) -> list[Solution]:
    lead, times, last = theories[0], as_array(window), window.stop - 1
    setups, joint = [one.point.setup for one in theories], len(theories) > 1
    curves = np.full((len(times), len(theories), len(lead.point.species)), np.nan)
    curves[times == 0] = lead.densities(states)
    numbers, strikes = {stage.at: k for k, stage in enumerate(setups[0].stages)}, defaultdict(list)
    for pulses in zip(*(_pulses(one.point) for one in theories), strict=True):
        transitions = [
            _transition_matrix(one.point, pulse)
            for one, pulse in zip(theories, pulses, strict=True)
        ]
        for at in pulses[0].times:
            strikes[at].append(transitions)
    boundaries = {*numbers, *(pulse.last for pulse in _pulses(lead.point))}
    firsts, lasts = list[tuple[int, list[Stage], Floats]](), list[Floats]()
    solve = iterate if setups[0].discrete else integrate
    at_once = max(1, _STATES_AT_ONCE // len(theories))
    starts = [at for at in sorted({*numbers, *strikes}) if at < max(1, last)]
    for at, end in pairwise([*starts, last]):
        if at in numbers:
            stages = [setup.stages[numbers[at]] for setup in setups]
            flow = lead.flow(*stages)
        for transitions in strikes[at]:
            states = np.array([*map(lead.strike, states, transitions)])
        if at in boundaries:
            firsts.append((at, stages, states))
            lasts.append(states)
        first, stop = times.searchsorted([at, end], "right")
        # A stretch at a time, since a state may be far larger than its densities.
        for row in range(first, max(stop, first + 1), at_once) if end > at else []:
            some = times[row : min(stop, row + at_once)]
            until = end if row + at_once >= stop else int(some[-1])
            driven, wanted = lead.point.forcing.acts(at, until), np.union1d(some, [until])
            found = solve(flow, states if joint else states[0], at, wanted, driven)
            found = found.reshape(len(wanted), *states.shape)
            curves[row : row + len(some)] = lead.densities(found[: len(some)])
            at, states = until, found[-1]
        lasts[-1] = states
    both = list(zip(firsts, lasts, strict=True))
    return [
        Solution(curves[:, k], [Interval(at, own[k], x[k], y[k]) for (at, own, x), y in both])
        for k in range(len(theories))
    ]


def _transition_matrix(point: Point, pulse: Pulse) -> Floats:
    struck = pulse.species or point.organisms
    where = cast(float, pulse.where)
    removed = np.array([where * pulse.remove * (name in struck) for name in point.species])
    transition = np.diag(1 - removed)
    if pulse.leave:
        transition[:, point.species.index(pulse.leave)] += removed
    if pulse.add and point.background:
        added = where * np.array([pulse.add.get(name, 0) for name in point.species])
        added[background := point.species.index(point.background)] = -added.sum()
        transition = transition + np.outer(transition[:, background], added)
    return transition
