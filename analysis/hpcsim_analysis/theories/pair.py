"""The pair approximation: a site's neighbours are taken to be independent, given its state.

The state is P[a, b], the probability of a on a site and b on a given neighbour. A pair changes
through a reaction on its own bond, or when one of its sites reacts alone or with one of its
z - 1 other neighbours, which is in state e with probability P[a, e] / density[a].
"""

import functools
from typing import cast

import numpy as np
from scipy import linalg, optimize, sparse

from hpcsim_analysis.arrays import Floats, Integers
from hpcsim_analysis.reading.setup import Stage
from hpcsim_analysis.theories.base import FixedPoint, Flow, Theory, eigenvalues

_FIXED_POINTS_UP_TO = 12  # species


class PairApproximation(Theory):
    def start(self, densities: Floats, pairs: Floats | None) -> Floats:
        return (np.outer(densities, densities) if pairs is None else pairs).ravel()

    def flow(self, stage: Stage) -> Flow:
        count, z = len(self.point.species), self.point.domain.neighbours
        alone, bonds = np.zeros((count, count)), []
        for reaction, rate in zip(self.point.setup.reactions or [], stage.rates, strict=True):
            before, after = reaction.before, reaction.after
            if len(before) == 1:
                alone[before[0], after[0]] += rate * (before != after)
            elif before != after:
                bonds += [(*before, *after, rate / z), (*before[::-1], *after[::-1], rate / z)]
        *states, rates = np.array(bonds, float).reshape(-1, 5).T
        a, b, c, d = np.array(states, int)

        # What each bond's flux does to the pairs, and to the chance that its first site turns.
        own = _spread(count, c, d, 1) - _spread(count, a, b, 1)
        others = _spread(count, a, c, (z - 1) * (a != c)) - _spread(count, a, a, (z - 1) * (a != c))
        alone -= np.diag(alone.sum(axis=1))

        def derivative(state: Floats) -> Floats:
            pairs = state.reshape(*state.shape[:-1], count, count)
            pairs = (pairs + pairs.mT) / 2
            # Rounding may take a dying species' pairs below 0, and their ratios beyond all bounds.
            real = np.where(pairs.real < 0, 0, pairs)
            density, flux = real.sum(axis=-1)[..., a], rates * real[..., a, b]
            per_site = flux / np.where(density.real > 1e-300, density, np.inf)
            one_side = (alone + (per_site @ others).reshape(pairs.shape)).mT @ pairs
            return np.asarray((one_side + one_side.mT).reshape(state.shape) + flux @ own)

        return derivative

    def strike(self, state: Floats, fate: Floats) -> Floats:
        return (fate.T @ state.reshape(fate.shape) @ fate).ravel()

    def densities(self, states: Floats) -> Floats:
        count = len(self.point.species)
        return states.reshape(*states.shape[:-1], count, count).sum(axis=-1)

    def fixed_points(self, stage: Stage, visited: Floats) -> list[FixedPoint]:
        """The one with all species present, if there is one. The closure is singular at others."""
        count, flow = len(self.point.species), self.flow(stage)
        if count > _FIXED_POINTS_UP_TO or not np.isfinite(visited).all():
            return []
        along = _symmetric_ways(count)
        even, scale = np.full(count**2, count**-2.0), max(stage.rates, default=0) or 1.0
        for guess in visited, even:
            fit = optimize.root(
                lambda x: flow(even + along @ x) @ along / scale, (guess - even) @ along, tol=1e-13
            )
            state = even + along @ fit.x
            if np.abs(fit.fun).max() < 1e-12 and state.min() > 1e-9:
                return [FixedPoint(state, eigenvalues(flow, state, along))]
        return []


def _spread(count: int, rows: Integers, columns: Integers, weights: int | Integers) -> Floats:
    """A matrix that takes the kth flux to that place among the flat pairs. Sparse if large."""
    places = np.arange(len(rows)), rows * count + columns
    values, shape = np.ones(len(rows)) * weights, (len(rows), count**2)
    if count > _FIXED_POINTS_UP_TO:
        return cast(Floats, sparse.csr_array((values, places), shape))
    matrix = np.zeros(shape)
    matrix[places] = values
    return matrix


@functools.cache
def _symmetric_ways(count: int) -> Floats:
    """Orthonormal columns that keep the pairs symmetric, and their sum as it is."""
    swap = np.eye(count**2).reshape(count, count, -1).transpose(1, 0, 2).reshape(count**2, -1)
    return np.asarray(linalg.null_space(np.vstack([np.ones(count**2), np.eye(count**2) - swap])))
