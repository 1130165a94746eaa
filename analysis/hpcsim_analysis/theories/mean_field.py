"""The mean-field equations of a reaction network: each reaction's flux is k·a or k·a·b."""

import itertools

import numpy as np
from scipy import linalg, optimize

from hpcsim_analysis.arrays import Floats
from hpcsim_analysis.reading.setup import Stage
from hpcsim_analysis.theories.base import FixedPoint, Flow, Theory, eigenvalues

_ALL_FACES_UP_TO = 8  # species


class MeanField(Theory):
    def start(self, densities: Floats, pairs: Floats | None) -> Floats:
        return densities

    def flow(self, stage: Stage) -> Flow:
        reactions, count = self.point.setup.reactions or [], len(self.point.species)
        change = np.zeros((count, len(reactions)))
        for k, reaction in enumerate(reactions):
            np.add.at(change[:, k], reaction.after, 1)
            np.subtract.at(change[:, k], reaction.before, 1)
        change *= stage.rates
        first, last = (np.array([r.before[k] for r in reactions], int) for k in (0, -1))
        alone = np.array([len(r.before) == 1 for r in reactions], bool)
        return lambda x: change @ (x[first] * np.where(alone, 1, x[last]))

    def strike(self, state: Floats, fate: Floats) -> Floats:
        return state @ fate

    def densities(self, states: Floats) -> Floats:
        return states

    def fixed_points(self, stage: Stage, visited: Floats) -> list[FixedPoint]:
        """Searched for on every face of the simplex. Of a continuum, one point stands for all."""
        flow, count = self.flow(stage), len(self.point.species)
        scale = max(stage.rates, default=0) or 1.0
        faces = [list(range(count)), *([k] for k in range(count))]
        for size in range(2, count if count <= _ALL_FACES_UP_TO else 0):
            faces += map(list, itertools.combinations(range(count), size))
        random, along = np.random.default_rng(0), linalg.null_space(np.ones((1, count)))
        found: list[FixedPoint] = []
        for face in faces:
            tries = 8 if len(face) == count or count <= 4 else 0
            for guess in [
                np.full(len(face), 1 / len(face)),
                *random.dirichlet(np.ones(len(face)), tries),
            ]:
                state = _solve(lambda x: flow(x) / scale, count, face, guess)
                if state is None or any(_same(state, other) for other in found):
                    continue
                tangent = np.zeros((count, len(face) - 1))
                tangent[face] = linalg.null_space(np.ones((1, len(face))))
                images = np.array(
                    [flow(state + 1e-20j * way).imag * 1e20 / scale for way in tangent.T]
                )
                isolated = len(face) == 1 or np.linalg.matrix_rank(images, 1e-9) == len(face) - 1
                found.append(FixedPoint(state, eigenvalues(flow, state, along), bool(isolated)))
        return found


def _solve(flow: Flow, count: int, face: list[int], guess: Floats) -> Floats | None:
    """A fixed point at which just these species are present."""
    state = np.zeros(count)

    def per_head(x: Floats) -> Floats:
        # Dividing by the densities removes the roots on the face's own border.
        state[face] = x
        rates = flow(state)
        rates[face] /= np.where(x == 0, 1, x)
        return np.append(rates, x.sum() - 1)

    fit = optimize.least_squares(
        per_head, guess, method="lm", xtol=1e-15, ftol=1e-15, max_nfev=60 * len(face)
    )
    return state if np.abs(per_head(fit.x)).max() < 1e-11 and fit.x.min() > 1e-9 else None


def _same(state: Floats, other: FixedPoint) -> bool:
    if other.isolated:
        return bool(np.abs(state - other.state).max() < 1e-6)
    return bool(((state > 0) == (other.state > 0)).all())
