"""What a theory must offer, and following one through presses and pulses."""

import warnings
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import odeint, solve_ivp

from hpcsim_analysis.arrays import Floats, Integers
from hpcsim_analysis.reading.point import Point, as_array
from hpcsim_analysis.reading.setup import Pulse, Stage

Flow = Callable[[Floats], Floats]  # along the last axis, and for complex numbers too

_RUNAWAY = 1e12
_TIMES_AT_ONCE = 10_000
_MOST_STIFF_VARIABLES = 200


class FixedPoint(NamedTuple):
    state: Floats
    eigenvalues: NDArray[np.complex128]  # the largest real part first
    isolated: bool = True


class Theory(ABC):
    """A state is a flat array."""

    def __init__(self, point: Point) -> None:
        self.point = point

    @abstractmethod
    def start(self, densities: Floats, pairs: Floats | None) -> Floats: ...

    @abstractmethod
    def flow(self, stage: Stage) -> Flow: ...

    @abstractmethod
    def strike(self, state: Floats, fate: Floats) -> Floats:
        """`fate[a, b]` is the probability that a pulse turns an a into a b."""

    @abstractmethod
    def densities(self, states: Floats) -> Floats:
        """Along the last axis."""

    @abstractmethod
    def fixed_points(self, stage: Stage, visited: Floats) -> list[FixedPoint]:
        """`visited` is the state at the stage's end."""

    def follow(self, state: Floats, window: range) -> tuple[Floats, list[Floats]]:
        """The densities at these times, and the state at the end of each stage."""
        setup, times, last = self.point.setup, as_array(window), window.stop - 1
        curve = np.full((len(times), len(setup.species)), np.nan)
        curve[times == 0] = self.densities(state)
        stages, pulses = {stage.at: stage for stage in setup.stages}, defaultdict(list)
        for pulse in setup.pulses:
            pulses[pulse.at].append(pulse)
        starts, ends = [at for at in sorted({*stages, *pulses}) if at < max(1, last)], []
        for at, end in pairwise([*starts, last]):
            if at in stages:
                flow = self.flow(stages[at])
                ends.append(state)
            for pulse in pulses[at]:
                state = self.strike(state, _fate(self.point, pulse))
            first, stop = times.searchsorted([at, end], "right")
            # A stretch at a time, since a state may be far larger than its densities.
            for row in range(first, max(stop, first + 1), _TIMES_AT_ONCE) if end > at else []:
                some = times[row : min(stop, row + _TIMES_AT_ONCE)]
                until = end if row + _TIMES_AT_ONCE >= stop else int(some[-1])
                states = _integrate(flow, state, at, np.union1d(some, [until]))
                curve[row : row + len(some)] = self.densities(states[: len(some)])
                at, state = until, states[-1]
            ends[-1] = state
        return curve, ends


def eigenvalues(
    flow: Flow, state: Floats, directions: Floats | None = None
) -> NDArray[np.complex128]:
    """Of the flow's Jacobian, in the space that the orthonormal columns of `directions` span."""
    directions = np.eye(len(state)) if directions is None else directions
    values = np.linalg.eigvals(slopes(flow, state, directions.T) @ directions).astype(complex)
    return values[np.lexsort((-values.imag, -values.real.round(9)))]


def slopes(flow: Flow, state: Floats, ways: Floats) -> Floats:
    """The flow's derivative along each way. A complex step gives it to rounding error."""
    return np.asarray(flow(state + 1e-20j * ways).imag * 1e20)


def _fate(point: Point, pulse: Pulse) -> Floats:
    struck = pulse.species or point.organisms
    removed = np.array([pulse.remove * (name in struck) for name in point.species])
    fate = np.diag(1 - removed)
    if pulse.leave:
        fate[:, point.species.index(pulse.leave)] += removed
    return fate


def _integrate(flow: Flow, state: Floats, start: int, times: Integers) -> Floats:
    """NaN from where the solution runs away or cannot be followed."""
    states = np.full((len(times), len(state)), np.nan)
    if not np.isfinite(state).all():
        return states

    with warnings.catch_warnings(action="ignore"):
        solve = _solve_stiff if len(state) <= _MOST_STIFF_VARIABLES else _solve_large
        found = solve(flow, state, start, times)
    states[: len(found)] = found.clip(0)
    return states


def _solve_stiff(flow: Flow, state: Floats, start: int, times: Integers) -> Floats:
    """By LSODA. A species can come back from a tiny density, so only the relative error counts."""
    found, log = odeint(
        lambda y, _: flow(y),
        state,
        np.append(start, times),
        Dfun=lambda y, _: slopes(flow, y, np.eye(len(y))),
        col_deriv=True,
        full_output=True,
        rtol=1e-10,
        atol=1e-40,
        mxstep=min(10**8, 20_000 + 500 * int(np.diff(times, prepend=start).max())),  # or give up
    )
    reached = np.logical_and.accumulate(log["tcur"] >= times - 1e-6)
    return np.asarray(found[1:][reached])


def _solve_large(flow: Flow, state: Floats, start: int, times: Integers) -> Floats:
    def bounded(_: float, y: Floats) -> float:
        return float(_RUNAWAY - np.abs(y).max())

    bounded.terminal = True  # type: ignore[attr-defined]
    span = start, times[-1]
    found = solve_ivp(
        lambda _, y: flow(y), span, state, "DOP853", times, events=bounded, rtol=1e-10, atol=1e-14
    )
    return np.reshape(found.y, (len(state), -1)).T
