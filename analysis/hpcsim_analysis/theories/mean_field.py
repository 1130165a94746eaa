"""The mean-field equations of a reaction network: each reaction's flux is k·a or k·a·b."""

import functools
import itertools
import math

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from hpcsim_analysis.arrays import Floats
from hpcsim_analysis.reading.setup import Stage
from hpcsim_analysis.theories.averaging import mean_rates
from hpcsim_analysis.theories.base import FixedPoint, Flow, Steady, Theory, fastest_rate, slopes

_ALL_FACES_UP_TO = 8  # species
_MOST_ITERATIONS = 200


class MeanField(Theory):
    def start(self, densities: Floats, pairs: Floats | None) -> Floats:
        return densities

    def flow(self, stage: Stage) -> Flow:
        reactions, count = self.point.setup.reactions or [], len(self.point.species)
        change = np.zeros((count, len(reactions)))
        for k, reaction in enumerate(reactions):
            np.add.at(change[:, k], reaction.after, 1)
            np.subtract.at(change[:, k], reaction.before, 1)
        rates = mean_rates(self.point.setup, stage)
        first, last = (np.array([r.before[k] for r in reactions], int) for k in (0, -1))
        paired = np.array([len(r.before) == 2 for r in reactions], int)
        return lambda x, t: (rates(x, t) * x[..., first] * x[..., last] ** paired) @ change.T

    def strike(self, state: Floats, fate: Floats) -> Floats:
        return state @ fate

    def densities(self, states: Floats) -> Floats:
        return states

    def fixed_points(self, stage: Stage, visited: Floats) -> list[FixedPoint]:
        """Searched for on every face of the simplex. Of a continuum, one point stands for all."""
        flow, count = self.steady_flow(stage), len(self.point.species)
        scale, found = fastest_rate(stage), list[FixedPoint]()
        # Formulas can have several fixed points on one face.
        formulas = any(isinstance(rate, tuple) for rate in stage.rates)
        tries = 40 if formulas else 8
        with np.errstate(all="ignore"):
            states = _solve(lambda x: flow(x) / scale, guesses(count, tries))
        for state in states:
            if not any(_same(state, other) for other in found):
                size = np.count_nonzero(state)
                tangent = np.zeros((size - 1, count))
                tangent[:, state > 0] = _level_ways(size).T
                images = slopes(flow, state, tangent) / scale
                isolated = size == 1 or np.linalg.matrix_rank(images, 1e-9) == size - 1
                values = self.eigenvalues(flow, state, _level_ways(count))
                if formulas and (steep := _infinite_slopes(flow, state)):
                    values = self._with_infinite(flow, state, steep)
                found.append(FixedPoint(state, values, bool(isolated)))
        return found

    def _with_infinite(
        self, flow: Steady, state: Floats, steep: dict[int, float]
    ) -> NDArray[np.complex128]:
        """These eigenvalues, and those of the other species."""
        others = [k for k in range(len(state)) if k not in steep]
        ways = np.zeros((len(state), len(others) - 1))
        ways[others] = _level_ways(len(others))
        values = np.append(self.eigenvalues(flow, state, ways), list(steep.values()))
        return values[np.argsort(-values.real, kind="stable")]


def _infinite_slopes(flow: Steady, state: Floats) -> dict[int, float]:
    """The absent species that grow or vanish faster than any exponential, as under a root."""
    steep = {}
    for k in np.flatnonzero(state == 0).tolist():
        way = np.eye(len(state))[k] - state
        rare, rarer = (flow(state + share * way)[k] / share for share in (1e-9, 1e-11))
        if abs(rarer) > 1.02 * abs(rare) + 1e-4:
            steep[k] = math.copysign(math.inf, rarer)
    return steep


@functools.cache
def _level_ways(count: int) -> Floats:
    """Orthonormal columns that leave the sum of so many densities as it is."""
    return np.asarray(linalg.null_space(np.ones((1, count))))


@functools.cache
def guesses(count: int, most_tries: int) -> Floats:
    """The centre of each face, and some other places on it."""
    faces = [list(range(count)), *([k] for k in range(count))]
    for size in range(2, count if count <= _ALL_FACES_UP_TO else 0):
        faces += map(list, itertools.combinations(range(count), size))
    random, guesses = np.random.default_rng(0), []
    for face in faces:
        tries = most_tries if len(face) == count or (count <= 4 and len(face) > 1) else 0
        guesses.append(np.zeros((1 + tries, count)))
        guesses[-1][:, face] = [
            [1 / len(face)] * len(face),
            *random.dirichlet([1] * len(face), tries),
        ]
    return np.concatenate(guesses)


def _solve(flow: Steady, guesses: Floats) -> Floats:
    """The fixed points that are reached from these, each with just the species of its guess.

    This is Levenberg and Marquardt's method for all guesses at once. scipy's takes one at a time,
    which for a run with a thousand presses is minutes.
    """

    def per_head(x: Floats) -> Floats:
        # Dividing by the densities removes the roots on the face's own border.
        rates = flow(x) / np.where(x.real == 0, 1, x)
        return np.concatenate([rates, x.sum(axis=-1, keepdims=True) - 1], axis=-1)

    states, unit = guesses.copy(), np.eye(guesses.shape[1])
    misses, damping = per_head(states), np.full(len(states), 1e-6)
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
        damping[going] = (damping[going] * np.where(better, 0.03, 30)).clip(1e-15)
        stalled = np.where(better, after > (1 - 1e-6) * before, damping[going] > 1e3)
        if not len(going := going[~stalled & (np.fmin(before, after) > 1e-29)]):
            break
    inside = ((states > 1e-9) == (guesses > 0)).all(axis=1)
    return np.asarray(states[inside & (np.abs(misses).max(axis=1) < 1e-11)])


def _same(state: Floats, other: FixedPoint) -> bool:
    if other.isolated:
        return bool(np.abs(state - other.state).max() < 1e-6)
    return bool(((state > 0) == (other.state > 0)).all())
