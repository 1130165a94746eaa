"""The pair approximation: a site's neighbours are taken to be independent, given its state.

The state is P[a, b], the probability of a on a site and b on a given neighbour. A pair changes
through a reaction on its own bond, or when one of its sites reacts alone or with one of its
z - 1 other neighbours, which is in state e with probability P[a, e] / density[a]. A rate that
depends on the neighbours is averaged over them, with those that are known put in.

In discrete time the two sites of a pair change at once, and independently given each other's state.
"""

import functools
from typing import cast

import numpy as np
from scipy import linalg, optimize, sparse

from hpcsim_analysis.arrays import Floats, Integers
from hpcsim_analysis.reading.setup import Reaction, Stage
from hpcsim_analysis.theories.averaging import AveragedRate
from hpcsim_analysis.theories.base import FixedPoint, Flow, Theory, fastest_rate

_FIXED_POINTS_UP_TO = 12  # species
_GUESSES = 8

_Averaged = list[tuple[Reaction, AveragedRate]]


class PairApproximation(Theory):
    def start(self, densities: Floats, pairs: Floats | None) -> Floats:
        return (np.outer(densities, densities) if pairs is None else pairs).ravel()

    def flow(self, stage: Stage) -> Flow:
        setup, count = self.point.setup, len(self.point.species)
        averaged = [
            (reaction, AveragedRate(rate, setup))
            for reaction, rate in zip(setup.reactions or [], stage.rates, strict=True)
            if (isinstance(rate, tuple) or setup.discrete) and reaction.before != reaction.after
        ]
        of_constants = self._flow_of_constants(stage)

        def derivative(state: Floats, time: float) -> Floats:
            pairs = state.reshape(*state.shape[:-1], count, count)
            pairs = (pairs + pairs.mT) / 2
            if setup.discrete:
                return (_step(averaged, pairs, time) - pairs).reshape(state.shape)
            change = _change(averaged, pairs, time, setup.domain.neighbours)
            return of_constants(state, time) + change.reshape(state.shape)

        return derivative if averaged or setup.discrete else of_constants

    def _flow_of_constants(self, stage: Stage) -> Flow:
        count, z = len(self.point.species), self.point.domain.neighbours
        alone, bonds = np.zeros((count, count)), []
        for reaction, rate in zip(self.point.setup.reactions or [], stage.rates, strict=True):
            before, after = reaction.before, reaction.after
            if isinstance(rate, tuple):
                continue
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

        def derivative(state: Floats, time: float) -> Floats:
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
        """Those with all species present. The closure is singular at others."""
        count, flow = len(self.point.species), self.steady_flow(stage)
        if count > _FIXED_POINTS_UP_TO or not np.isfinite(visited).all():
            return []
        along, found = _symmetric_ways(count), list[FixedPoint]()
        even, scale = np.full(count**2, count**-2.0), fastest_rate(stage)
        several = any(isinstance(rate, tuple) for rate in stage.rates)
        others = np.random.default_rng(0).dirichlet([0.7] * count, _GUESSES * several)
        for guess in visited, even, *(np.outer(one, one).ravel() for one in others):
            with np.errstate(all="ignore"):
                fit = optimize.root(
                    lambda x: flow(even + along @ x) @ along / scale,
                    (guess - even) @ along,
                    tol=1e-13,
                )
            state = even + along @ fit.x
            new = all(np.abs(state - other.state).max() > 1e-6 for other in found)
            if np.abs(fit.fun).max() < 1e-12 and state.min() > 1e-9 and new:
                found.append(FixedPoint(state, self.eigenvalues(flow, state, along)))
                if not several or np.abs(found[-1].eigenvalues).min() < 1e-7:  # a continuum
                    break
        return found


def _conditional(pairs: Floats) -> tuple[Floats, Floats]:
    """The densities, and by a site's state the chances for a neighbour's."""
    pairs = np.where(pairs.real < 0, 0, pairs)
    densities = pairs.sum(axis=-1)
    return densities, pairs / np.where(densities.real > 1e-300, densities, np.inf)[..., None]


def _change(reactions: _Averaged, pairs: Floats, time: float, z: int) -> Floats:
    """What happens to a pair's first site or to both. The mirror image is added last."""
    (densities, chances), change = _conditional(pairs), np.zeros_like(pairs)

    def turn(old: int, new: int, flux: Floats) -> None:
        change[..., old, :] -= flux
        change[..., new, :] += flux

    for (_, before, after), rate in reactions:
        a, c, by_mix = before[0], after[0], rate.by_mix(densities, time)
        own = chances[..., a, :]
        if len(before) == 1:
            turn(a, c, pairs[..., a, :] * rate.mean_by_neighbour(by_mix, own))
            continue
        b, d = before[1], after[1]
        flux = pairs[..., a, b] * rate.mean(by_mix, own, b) / z
        change[..., a, b] -= flux
        change[..., c, d] += flux
        # With one of its other neighbours: as the first site of the reaction, and as the second.
        others = (z - 1) / z * pairs[..., a, b, None]
        turn(a, c, others * own * rate.mean_by_neighbour(by_mix, own, b))
        turn(b, d, (z - 1) * flux[..., None] * chances[..., b, :])
    return change + change.mT


def _step(reactions: _Averaged, pairs: Floats, time: float) -> Floats:
    (densities, chances), count = _conditional(pairs), pairs.shape[-1]
    # By a site's state, a neighbour's, and the site's next state.
    fate = np.zeros((*pairs.shape, count), pairs.dtype) + np.eye(count)[:, None]
    for (_, (a,), (c,)), rate in reactions:
        chance = rate.mean_by_neighbour(rate.by_mix(densities, time), chances[..., a, :])
        fate[..., a, :, c] += chance
        fate[..., a, :, a] -= chance
    return np.asarray(np.einsum("...ab,...abc,...bad->...cd", pairs, fate, fate))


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
