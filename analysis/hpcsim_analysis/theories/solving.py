"""Following a flow in time, for one state or for those of several points at once."""

import math
import warnings
from collections.abc import Callable

import numpy as np
from scipy.integrate import odeint, solve_ivp

from hpcsim_analysis.arrays import Floats, Integers

# Of a state and the time: its derivative, or in discrete time its change in a step. It works along
# the last axis, and for complex numbers too.
Flow = Callable[[Floats, float], Floats]
Steady = Callable[[Floats], Floats]

MOST_STIFF_VARIABLES = 200
EPSILON = 1e-15  # what rounding leaves of a number near 1
_COMPLEX_STEP = 1e-20
_RELATIVE_ERROR = 1e-10
# A species can come back from a tiny density, so only the relative error counts. But that cannot
# be kept small where a rate jumps and a species rises from 0, or in a large system.
_ABSOLUTE_ERROR, _LOOSE_ERROR, _LARGE_SYSTEMS_ERROR = 1e-40, 1e-12, 1e-14
_RUNAWAY = 1e12
_LONGEST_DRIVEN_STEP = 0.5  # or the solver could leap over a short season
_MOST_STEPS, _MORE_A_STEP = 20_000, 500  # of the solver between two records, before it gives up


def slopes(flow: Steady, state: Floats, directions: Floats) -> Floats:
    """Return the flow's derivative along each direction.

    A complex step gives it to rounding error.
    """
    return np.asarray(flow(state + 1j * _COMPLEX_STEP * directions).imag / _COMPLEX_STEP)


def iterate(flow: Flow, state: Floats, start: int, times: Integers, driven: bool) -> Floats:
    """Return the states of a map at these steps."""
    states, step, resting = np.empty((len(times), len(state))), start, False
    for row, until in enumerate(times.tolist()):
        while step < until and not resting:
            change = flow(state, step)
            resting = not driven and bool((np.abs(change) <= EPSILON * state).all())
            state, step = (state + change).clip(0), step + 1
            state /= state.sum()  # or rounding errors in the sum may grow
        states[row] = state
    return states


def integrate(flow: Flow, state: Floats, start: int, times: Integers, driven: bool) -> Floats:
    """Return the states at these times: NaN from where the solution runs away or is lost."""
    states = np.full((len(times), *state.shape), np.nan)
    if not np.isfinite(state).all():
        return states
    with warnings.catch_warnings(action="ignore"):
        longest = _LONGEST_DRIVEN_STEP if driven else math.inf
        if state.shape[-1] > MOST_STIFF_VARIABLES:
            found = _solve_large(flow, state, start, times, longest)
        else:
            found = _solve_stiff(flow, state, start, times, longest, _ABSOLUTE_ERROR)
            if driven and len(found) < len(times):
                found = _solve_stiff(flow, state, start, times, longest, _LOOSE_ERROR)
    states[: len(found)] = found.clip(0)
    return states


def _solve_stiff(
    flow: Flow, state: Floats, start: int, times: Integers, longest: float, tolerance: float
) -> Floats:
    """Integrate by LSODA. Several states are one system with a banded Jacobian."""
    shape, size, joint = state.shape, state.shape[-1], state.ndim > 1

    def jacobian(y: Floats, time: float) -> Floats:
        if not joint:
            return slopes(lambda x: flow(x, time), y, np.eye(size)).T
        blocks = slopes(lambda x: flow(x, time), y.reshape(shape), np.eye(size)[:, None])
        bands = np.zeros((2 * size - 1, *shape))
        for column, block in enumerate(blocks):
            bands[size - 1 - column : 2 * size - 1 - column, :, column] = block.T
        return bands.reshape(len(bands), -1)

    steps = _MOST_STEPS + _MORE_A_STEP * int(np.diff(times, prepend=start).max())
    found, log = odeint(
        (lambda y, time: flow(y.reshape(shape), time).ravel()) if joint else flow,
        state.ravel(),
        np.append(start, times),
        Dfun=jacobian,
        ml=size - 1 if joint else None,
        mu=size - 1 if joint else None,
        full_output=True,
        rtol=_RELATIVE_ERROR,
        atol=tolerance,
        hmax=longest if longest < math.inf else 0,
        mxstep=min(np.iinfo(np.int32).max, steps),
    )
    reached = np.logical_and.accumulate(log["tcur"] >= times * (1 - _RELATIVE_ERROR))
    return np.asarray(found[1:][reached]).reshape(-1, *shape)


def _solve_large(flow: Flow, state: Floats, start: int, times: Integers, longest: float) -> Floats:
    def bounded(_: float, y: Floats) -> float:
        return float(_RUNAWAY - np.abs(y).max())

    bounded.terminal = True  # type: ignore[attr-defined]
    found = solve_ivp(
        lambda t, y: flow(y, t),
        (start, times[-1]),
        state,
        "DOP853",
        times,
        events=bounded,
        rtol=_RELATIVE_ERROR,
        atol=_LARGE_SYSTEMS_ERROR,
        max_step=longest,
    )
    return np.reshape(found.y, (len(state), -1)).T
