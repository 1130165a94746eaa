"""What a theory must offer, and following one through presses and pulses."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import solve_ivp

from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.statistics.samples import Floats

Flow = Callable[[Floats], Floats]

_RUNAWAY = 1e12
_MOST_STIFF_VARIABLES = 200


class FixedPoint(NamedTuple):
    state: Floats
    eigenvalues: NDArray[np.complex128]  # the largest real part first
    isolated: bool = True


class Theory(ABC):
    """A state is a flat array. `stage` is an entry of the point's stored stages."""

    def __init__(self, point: Point) -> None:
        self.point = point

    @abstractmethod
    def start(self, densities: Floats, pairs: Floats | None) -> Floats: ...

    @abstractmethod
    def flow(self, stage: dict[str, Any]) -> Flow: ...

    @abstractmethod
    def strike(self, state: Floats, fate: Floats) -> Floats:
        """`fate[a, b]` is the probability that a pulse turns an a into a b."""

    @abstractmethod
    def densities(self, states: Floats) -> Floats:
        """Along the last axis."""

    @abstractmethod
    def fixed_points(self, stage: dict[str, Any], visited: Floats) -> list[FixedPoint]:
        """`visited` is the state at the stage's end."""

    def follow(self, state: Floats, window: range) -> tuple[Floats, list[Floats]]:
        """The densities at these times, and the state at the end of each stage."""
        point, times, ends = self.point, np.array(window), []
        curve = np.full((len(times), len(point.species)), np.nan)
        curve[times == 0] = self.densities(state)
        stages = [
            stage for stage in point.stored["stages"] if stage["at"] < max(1, window.stop - 1)
        ]
        for stage, end in zip(
            stages, [*(s["at"] for s in stages[1:]), window.stop - 1], strict=True
        ):
            for pulse in (one for one in point.settings["pulse"] if one["at"] == stage["at"]):
                state = self.strike(state, _fate(point, pulse))
            inside = (stage["at"] < times) & (times <= end)
            if end > stage["at"]:
                states = _integrate(
                    self.flow(stage), state, stage["at"], np.union1d(times[inside], [end])
                )
                curve[inside], state = self.densities(states[: inside.sum()]), states[-1]
            ends.append(state)
        return curve, ends


def eigenvalues(
    flow: Flow, state: Floats, directions: Floats | None = None
) -> NDArray[np.complex128]:
    """Of the flow's Jacobian, in the space that the orthonormal columns of `directions` span."""
    directions = np.eye(len(state)) if directions is None else directions
    # A complex step gives derivatives to rounding error.
    images = np.array([flow(state + 1e-20j * way).imag / 1e-20 for way in directions.T])
    values = np.linalg.eigvals(images @ directions).astype(complex)
    return values[np.lexsort((-values.imag, -values.real.round(9)))]


def _fate(point: Point, pulse: dict[str, Any]) -> Floats:
    struck = pulse.get("species", point.organisms)
    removed = np.array([pulse["remove"] * (name in struck) for name in point.species])
    fate = np.diag(1 - removed)
    if "leave" in pulse:
        fate[:, point.species.index(pulse["leave"])] += removed
    return fate


def _integrate(flow: Flow, state: Floats, start: int, times: NDArray[Any]) -> Floats:
    """NaN from where the solution runs away or cannot be followed."""
    states = np.full((len(times), len(state)), np.nan)
    if not np.isfinite(state).all():
        return states

    def bounded(_: float, y: Floats) -> float:
        return float(_RUNAWAY - np.abs(y).max())

    bounded.terminal = True  # type: ignore[attr-defined]
    # A species can come back from a tiny density, so only the relative error may count.
    method = "LSODA" if len(state) <= _MOST_STIFF_VARIABLES else "DOP853"
    floor = 1e-40 if method == "LSODA" else 1e-14
    with warnings.catch_warnings(action="ignore"):
        found = solve_ivp(
            lambda _, y: flow(y),
            (start, times[-1]),
            state,
            method,
            times,
            events=bounded,
            rtol=1e-10,
            atol=floor,
        )
    if len(found.t):
        states[: len(found.t)] = found.y.T.clip(0)
    return states
