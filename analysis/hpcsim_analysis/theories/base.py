"""What a theory must offer, and the stability of its fixed points."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim_analysis.arrays import Floats
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.reading.reachability import can_run
from hpcsim_analysis.reading.setup import Reaction, Stage
from hpcsim_analysis.theories.averaging import mean_rates
from hpcsim_analysis.theories.solving import EPSILON, Flow, Steady, slopes

NEGLIGIBLE = 1e-9  # a density, or a slope in units of the fastest rate
RESIDUAL = 1e-11  # of the flow at a fixed point, in those units
SAME_STATE = 1e-6
NEUTRAL = 1e-7  # an eigenvalue's part, as a share of the largest


class FixedPoint(NamedTuple):
    """A state at which the flow vanishes, and its stability."""

    state: Floats
    eigenvalues: NDArray[np.complex128]  # the largest real part first
    isolated: bool = True


class Theory(ABC):
    """A deterministic approximation of one point. A state is a flat array."""

    def __init__(self, point: Point) -> None:
        self.point = point

    @abstractmethod
    def start(self, densities: Floats, pairs: Floats | None) -> Floats:
        """Return the state with these densities, and these pairs if they are given."""

    @abstractmethod
    def flow(self, stage: Stage, *others: Stage) -> Flow:
        """Return the flow under a stage's rules.

        With `others`, whose rates are constant, the last axis but one has a state of each.
        """

    @abstractmethod
    def strike(self, state: Floats, transition: Floats) -> Floats:
        """Return the state after a pulse.

        `transition[a, b]` is the probability that a pulse turns an a into a b.
        """

    @abstractmethod
    def densities(self, states: Floats) -> Floats:
        """Return the densities of states, along the last axis."""

    @abstractmethod
    def conserved(self, stage: Stage, state: Floats) -> Floats:
        """Return the part of a state that the stage's reactions cannot change."""

    @abstractmethod
    def fixed_points(self, stage: Stage, first: Floats, visited: Floats) -> list[FixedPoint]:
        """Find the fixed points in the stoichiometric class of `first`.

        `visited` is a state that it leads to.
        """

    def steady_flow(self, stage: Stage) -> Steady:
        """Return the flow of a stage in which the rules do not change."""
        flow = self.flow(stage)
        return lambda state: flow(state, stage.at + 0.5 * (not self.point.setup.discrete))

    def fastest_rate(self, stage: Stage) -> float:
        """Return a scale for the flow, in the run's own unit of time.

        A formula counts as its median where it is not 0, among states that range from the even
        mix to each species alone.
        """
        if not any(isinstance(rate, tuple) for rate in stage.rates):
            return float(constant_rates(stage).max(initial=0)) or 1.0
        setup, alone = self.point.setup, np.eye(len(self.point.species))
        even = alone.mean(axis=0)
        states = np.vstack([even, (even + alone) / 2, alone])
        with np.errstate(all="ignore"):
            rates = mean_rates(setup, stage)(states, stage.at + 0.5 * (not setup.discrete))
        return max((float(np.median(own[own > 0])) for own in rates.T if own.any()), default=1.0)

    def running(self, stage: Stage) -> list[Reaction]:
        """Return the reactions that have a rate in this stage."""
        each = zip(self.point.setup.reactions or [], stage.rates, strict=True)
        return [reaction for reaction, rate in each if can_run(rate)]

    def eigenvalues(
        self, flow: Steady, state: Floats, directions: Floats | None = None
    ) -> NDArray[np.complex128]:
        """Return the Jacobian's eigenvalues, in the span of the orthonormal columns `directions`.

        In discrete time they are the logarithms of the multipliers, and so mean the same.
        """
        directions = np.eye(len(state)) if directions is None else directions
        if not directions.size:
            return np.zeros(0, complex)
        jacobian = slopes(flow, state, directions.T) @ directions
        values = np.linalg.eigvals(np.nan_to_num(jacobian)).astype(complex)
        if self.point.setup.discrete:
            values = np.log(np.where(np.abs(1 + values) < EPSILON, EPSILON, 1 + values))
        rounding = NEGLIGIBLE * (np.abs(values).max() or 1)
        return values[np.lexsort((-values.imag, -(values.real / rounding).round()))]


def constant_rates(stage: Stage, *others: Stage) -> Floats:
    """Return the rates by reaction, and before that by stage if there are several.

    A formula counts as 0.
    """
    rates = [[0 if isinstance(r, tuple) else r for r in one.rates] for one in (stage, *others)]
    return np.array(rates if others else rates[0], float)


def span_and_rest(vectors: Floats) -> tuple[Floats, Floats]:
    """Return orthonormal columns that span these rows, and others that span what is left."""
    values, directions = np.linalg.eigh(vectors.T @ vectors)
    return directions[:, values > NEGLIGIBLE], directions[:, values <= NEGLIGIBLE]
