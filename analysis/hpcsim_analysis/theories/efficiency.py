"""The trait-resolved mean field of evolving-lv: Dobramysl and Täuber's equations (2) and (3).

The paper has the indices of f transposed. Here f[i, k] is the probability that a parent in bin k
has a child in bin i. Site efficiencies enter through their mean of 1/2.
"""

import functools
import math

import numpy as np
from scipy.special import ndtr

from hpcsim_analysis.arrays import Floats
from hpcsim_analysis.reading.formulas import TIME, evaluate
from hpcsim_analysis.reading.setup import Stage
from hpcsim_analysis.theories.base import FixedPoint, Theory
from hpcsim_analysis.theories.solving import Flow

BINS = 400
TRAITS = (np.arange(BINS) + 0.5) / BINS
_LEADING = 6  # eigenvalues to report
_MOST_GENERATIONS, _LAST_MOVE = 20_000, 1e-13  # of the search for the fixed point
_WIDEST = 1e4  # a mutation that is wider is as good as uniform


class InheritedEfficiency(Theory):
    """The mean field whose state is the predators' density in each bin, and then the prey's."""

    def start(self, densities: Floats, pairs: Floats | None) -> Floats:
        """Return the state with these densities and every trait at 1/2."""
        return np.outer(densities, (np.abs(TRAITS - 0.5) < 1 / BINS) / 2).ravel()

    def flow(self, stage: Stage, *others: Stage) -> Flow:
        """Return the flow of births, predation and deaths in each bin."""
        constant = None if stage.formulas else _terms(stage, stage.at)

        def derivative(state: Floats, time: float) -> Floats:
            sigma, mu, own, inherit = constant or _terms(stage, time)
            a, b = state[..., :BINS], state[..., BINS:]
            (all_a, own_a), (all_b, own_b) = (
                (x.sum(axis=-1, keepdims=True), (x @ own)[..., None]) for x in (a, b)
            )
            caught, eaten = a * (own * all_b + own_b), b * (own * all_a + own_a)
            born = np.stack([caught, sigma * b]) @ inherit.T
            return np.concatenate([born[0] - mu * a, born[1] - eaten], axis=-1)

        return derivative

    def strike(self, state: Floats, transition: Floats) -> Floats:
        """Return the state after a pulse, which strikes all bins alike."""
        return (transition.T @ state.reshape(2, BINS)).ravel()

    def densities(self, states: Floats) -> Floats:
        """Sum each species' bins."""
        return states.reshape(*states.shape[:-1], 2, BINS).sum(axis=-1)

    def conserved(self, stage: Stage, state: Floats) -> Floats:
        """Return an empty array, since nothing is conserved."""
        return np.zeros(0)

    def fixed_points(self, stage: Stage, first: Floats, visited: Floats) -> list[FixedPoint]:
        """Find coexistence, by iterating the two distributions from generation to generation."""
        sigma, mu, own, inherit = _terms(stage, stage.at + 0.5)
        if not (sigma and mu):
            return []
        a, b = self.start(np.ones(2), None).reshape(2, BINS)
        inherited = stage.parameters["w_P"] != 0
        for _ in range(_MOST_GENERATIONS if inherited else 0):
            new_a, new_b = inherit @ (a * (own + own @ b)), inherit @ b / (own + own @ a)
            new_a, new_b = new_a / new_a.sum(), new_b / new_b.sum()
            moved, a, b = np.abs(new_a - a).sum() + np.abs(new_b - b).sum(), new_a, new_b
            if moved < _LAST_MOVE:
                break
        else:
            if inherited:
                return []
        catch = own @ a + own @ b
        state = np.concatenate([sigma * a, mu * b]) / catch
        # Without mutation the traits stay where they are, and only the two totals can move.
        along = None if inherited else np.asarray(np.kron(np.eye(2), a / np.linalg.norm(a)).T)
        return [
            FixedPoint(state, self.eigenvalues(self.steady_flow(stage), state, along)[:_LEADING])
        ]


def _terms(stage: Stage, time: float) -> tuple[float, float, Floats, Floats]:
    """Return sigma, mu, each individual's half of the catch probability, and f."""
    values = {name: float(value or 0) for name, value in stage.parameters.items()}
    values |= {name: float(evaluate(one, {TIME: time})) for name, one in stage.formulas.items()}
    own = (values["zeta"] / 2 + (1 - values["zeta"]) * TRAITS) / 2
    return values["sigma"], values["mu"], own, _inheritance(max(0, values["w_P"]))


@functools.lru_cache(maxsize=2)
def _inheritance(width: float) -> Floats:
    if width == 0 or math.isinf(width):
        inherit = np.ones((BINS, BINS)) if width else np.eye(BINS)
    else:
        inherit = np.diff(
            ndtr((np.linspace(0, 1, BINS + 1)[:, None] - TRAITS) / min(width, _WIDEST)), axis=0
        )
    return np.asarray(inherit / inherit.sum(axis=0))
