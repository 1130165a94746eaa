"""The mean-field equations of a reaction network: each reaction's flux is k·a or k·a·b."""

import functools
import itertools
import math

import numpy as np

from hpcsim_analysis.arrays import Flags, Floats
from hpcsim_analysis.reading.setup import Reaction, Stage
from hpcsim_analysis.theories.averaging import mean_rates
from hpcsim_analysis.theories.base import (
    NEGLIGIBLE,
    RESIDUAL,
    SAME_STATE,
    FixedPoint,
    Theory,
    constant_rates,
    span_and_rest,
)
from hpcsim_analysis.theories.solving import EPSILON, Flow, Steady, slopes

_ALL_FACES_UP_TO, _GUESSES_ON_FACES_UP_TO = 8, 4  # species
_GUESSES, _GUESSES_FOR_FORMULAS = 8, 40  # which can have several fixed points on one face
_MOST_ITERATIONS = 200
_FIRST_DAMPING, _DAMPING_FACTOR, _MOST_DAMPING = 1e-6, 30, 1e3
# A growth rate is infinite if it is so much larger at the second of these densities.
_RARE, _STEEPER_BY, _STEEPER_AT_LEAST = (1e-9, 1e-11), 1.02, 1e-4


class MeanField(Theory):
    """The mean field, whose state is the densities."""

    def start(self, densities: Floats, pairs: Floats | None) -> Floats:
        """Return the densities, since pairs play no part."""
        return densities

    def flow(self, stage: Stage, *others: Stage) -> Flow:
        """Return the flow by the law of mass action."""
        reactions = self.point.setup.reactions or []
        change, constants = self._stoichiometry(reactions), constant_rates(stage, *others)
        rates = (lambda x, t: constants) if others else mean_rates(self.point.setup, stage)
        first, last = (np.array([r.before[k] for r in reactions], int) for k in (0, -1))
        paired = np.array([len(r.before) == 2 for r in reactions], int)
        return lambda x, t: (rates(x, t) * x[..., first] * x[..., last] ** paired) @ change

    def _stoichiometry(self, reactions: list[Reaction]) -> Floats:
        """Return by reaction and species how many it makes."""
        species = range(len(self.point.species))
        change = [[one.after.count(k) - one.before.count(k) for k in species] for one in reactions]
        return np.array(change, float).reshape(-1, len(species))

    def conserved(self, stage: Stage, state: Floats) -> Floats:
        """Project a state onto the conservation laws."""
        laws = span_and_rest(self._stoichiometry(self.running(stage)))[1]
        return laws @ (state @ laws)

    def strike(self, state: Floats, transition: Floats) -> Floats:
        """Return the densities after a pulse."""
        return state @ transition

    def densities(self, states: Floats) -> Floats:
        """Return the states, which are the densities."""
        return states

    def fixed_points(self, stage: Stage, first: Floats, visited: Floats) -> list[FixedPoint]:
        """Search every face of the simplex. Of a continuum, one point stands for all."""
        flow, count = self.steady_flow(stage), len(self.point.species)
        scale, found = self.fastest_rate(stage), list[FixedPoint]()
        directions, laws = span_and_rest(self._stoichiometry(self.running(stage)))
        if not np.isfinite(first).all():  # only the sum is known then
            if laws.shape[1] > 1:
                return []
            first = np.eye(count)[0]
        formulas = any(isinstance(rate, tuple) for rate in stage.rates)
        tried = guesses(count, _GUESSES_FOR_FORMULAS if formulas else _GUESSES)
        reached = np.where(visited > SAME_STATE, visited, 0)
        tried = np.vstack([tried, reached]) if reached.any() else tried
        with np.errstate(all="ignore"):
            states = _solve(lambda x: flow(x) / scale, tried, laws, first @ laws)
        for state in states:
            if any(_same(state, other) for other in found):
                continue
            tangent = _within(laws, state == 0).T
            images = slopes(flow, state, tangent) / scale
            isolated = not len(tangent) or np.linalg.matrix_rank(images, NEGLIGIBLE) == len(tangent)
            if not isolated:  # the one that is nearest to the run's own end
                alike = states[((states > 0) == (state > 0)).all(axis=1)]
                state = alike[np.abs(alike - reached).sum(axis=1).argmin()]
            values = self.eigenvalues(flow, state, directions)
            if formulas and (
                steep := _infinite_slopes(lambda x: flow(x) / scale, state, directions)
            ):
                others = _within(laws, np.isin(range(count), list(steep)))
                values = np.append(self.eigenvalues(flow, state, others), list(steep.values()))
                values = values[np.argsort(-values.real, kind="stable")]
            found.append(FixedPoint(state, values, bool(isolated)))
        return found


def _within(laws: Floats, held: Flags) -> Floats:
    """Return orthonormal columns that keep the conservation laws, and these species as they are."""
    return span_and_rest(np.vstack([laws.T, np.eye(len(held))[held]]))[1] * ~held[:, None]


def _infinite_slopes(flow: Steady, state: Floats, directions: Floats) -> dict[int, float]:
    """Find the absent species that grow or vanish faster than any exponential, as under a root."""
    steep = {}
    for k in np.flatnonzero((state == 0) & (np.abs(directions) > NEGLIGIBLE).any(axis=1)).tolist():
        direction = np.eye(len(state))[k] - state
        rare, rarer = (flow(state + share * direction)[k] / share for share in _RARE)
        if abs(rarer) > _STEEPER_BY * abs(rare) + _STEEPER_AT_LEAST:
            steep[k] = math.copysign(math.inf, rarer)
    return steep


@functools.cache
def guesses(count: int, most_tries: int) -> Floats:
    """Return the centre of each face, and some other places on it."""
    faces = [list(range(count)), *([k] for k in range(count))]
    for size in range(2, count if count <= _ALL_FACES_UP_TO else 0):
        faces += map(list, itertools.combinations(range(count), size))
    random, guesses = np.random.default_rng(0), []
    for face in faces:
        few = count <= _GUESSES_ON_FACES_UP_TO and len(face) > 1
        tries = most_tries if few or len(face) == count else 0
        guesses.append(np.zeros((1 + tries, count)))
        guesses[-1][:, face] = [
            [1 / len(face)] * len(face),
            *random.dirichlet([1] * len(face), tries),
        ]
    return np.concatenate(guesses)


def _solve(flow: Steady, guesses: Floats, laws: Floats, totals: Floats) -> Floats:
    """Find fixed points with these totals, each with just the species of its guess.

    This is Levenberg and Marquardt's method for all guesses at once. scipy's takes one at a time,
    which for a run with a thousand presses is minutes.
    """

    def per_head(x: Floats) -> Floats:
        # Dividing by the densities removes the roots on the face's own border.
        rates = flow(x) / np.where(x.real == 0, 1, x)
        return np.concatenate([rates, x @ laws - totals], axis=-1)

    states, unit = guesses.copy(), np.eye(guesses.shape[1])
    misses, damping = per_head(states), np.full(len(states), _FIRST_DAMPING)
    going = np.flatnonzero(np.count_nonzero(states, axis=1) > 1)
    for _ in range(_MOST_ITERATIONS):
        x, before = states[going], np.square(misses[going]).sum(axis=1)
        jacobian = slopes(per_head, x[:, None], unit * (guesses[going, None] > 0))
        normal = jacobian @ jacobian.mT
        normal += unit * (damping[going] * (1 + normal.max(axis=(1, 2))))[:, None, None]
        tried = x - np.linalg.solve(normal, jacobian @ misses[going, :, None])[:, :, 0]
        after = np.square(missed := per_head(tried)).sum(axis=1)
        better = after < before
        states[going[better]], misses[going[better]] = tried[better], missed[better]
        damping[going] = (damping[going] * _DAMPING_FACTOR ** (1.0 - 2 * better)).clip(EPSILON)
        stalled = np.where(
            better, after > (1 - SAME_STATE) * before, damping[going] > _MOST_DAMPING
        )
        if not len(going := going[~stalled & (np.fmin(before, after) > len(unit) * EPSILON**2)]):
            break
    inside = ((states > NEGLIGIBLE) == (guesses > 0)).all(axis=1)
    return np.asarray(states[inside & (np.abs(misses).max(axis=1) < RESIDUAL)])


def _same(state: Floats, other: FixedPoint) -> bool:
    if other.isolated:
        return bool(np.abs(state - other.state).max() < SAME_STATE)
    return bool(((state > 0) == (other.state > 0)).all())
