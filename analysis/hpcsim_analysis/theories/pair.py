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
from scipy import optimize, sparse

from hpcsim_analysis.arrays import Floats, Integers
from hpcsim_analysis.reading.setup import Reaction, Stage
from hpcsim_analysis.theories.averaging import AveragedRate
from hpcsim_analysis.theories.base import (
    NEGLIGIBLE,
    NEUTRAL,
    RESIDUAL,
    SAME_STATE,
    FixedPoint,
    Theory,
    constant_rates,
    span_and_rest,
)
from hpcsim_analysis.theories.solving import Flow

_FIXED_POINTS_UP_TO = 12  # species
_GUESSES, _EVENNESS = 8, 0.7  # for formulas, from a Dirichlet distribution
_LAST_MOVE = 1e-13  # of the search for a fixed point
_TINY = 1e-300  # a density by which one can still divide

_Averaged = list[tuple[Reaction, AveragedRate]]


class PairApproximation(Theory):
    """The pair approximation, whose state is P[a, b], flattened."""

    def start(self, densities: Floats, pairs: Floats | None) -> Floats:
        """Return the given pairs, or those of a random scatter."""
        return (np.outer(densities, densities) if pairs is None else pairs).ravel()

    def flow(self, stage: Stage, *others: Stage) -> Flow:
        """Return the flow of the pairs, or in discrete time their change in a step."""
        setup, count = self.point.setup, len(self.point.species)
        averaged = [
            (reaction, AveragedRate(rate, setup))
            for reaction, rate in zip(setup.reactions or [], stage.rates, strict=True)
            if (isinstance(rate, tuple) or setup.discrete) and reaction.before != reaction.after
        ]
        of_constants = self._flow_of_constants(constant_rates(stage, *others))

        def derivative(state: Floats, time: float) -> Floats:
            pairs = state.reshape(*state.shape[:-1], count, count)
            pairs = (pairs + pairs.mT) / 2
            if setup.discrete:
                return (_step(averaged, pairs, time) - pairs).reshape(state.shape)
            change = _change(averaged, pairs, time, setup.domain.neighbours)
            return of_constants(state, time) + change.reshape(state.shape)

        return derivative if averaged or setup.discrete else of_constants

    def _flow_of_constants(self, constants: Floats) -> Flow:
        count, z = len(self.point.species), self.point.domain.neighbours
        alone, bonds = np.zeros((*constants.shape[:-1], count, count)), []
        for k, (_, before, after) in enumerate(self.point.setup.reactions or []):
            if before == after or not constants[..., k].any():
                continue
            if len(before) == 1:
                alone[..., before[0], after[0]] += constants[..., k]
                alone[..., before[0], before[0]] -= constants[..., k]
            else:
                bonds += [(*before, *after, k), (*before[::-1], *after[::-1], k)]
        a, b, c, d, numbers = np.array(bonds, int).reshape(-1, 5).T
        rates = constants[..., numbers] / z

        # What each bond's flux does to the pairs, and to the chance that its first site turns.
        own = _spread(count, c, d, 1) - _spread(count, a, b, 1)
        others = _spread(count, a, c, (z - 1) * (a != c)) - _spread(count, a, a, (z - 1) * (a != c))

        def derivative(state: Floats, time: float) -> Floats:
            pairs = state.reshape(*state.shape[:-1], count, count)
            pairs = (pairs + pairs.mT) / 2
            # Rounding may take a dying species' pairs below 0, and their ratios beyond all bounds.
            real = np.where(pairs.real < 0, 0, pairs)
            density, flux = real.sum(axis=-1)[..., a], rates * real[..., a, b]
            per_site = flux / np.where(density.real > _TINY, density, np.inf)
            one_side = (alone + (per_site @ others).reshape(pairs.shape)).mT @ pairs
            return np.asarray((one_side + one_side.mT).reshape(state.shape) + flux @ own)

        return derivative

    def strike(self, state: Floats, transition: Floats) -> Floats:
        """Return the pairs after a pulse, which strikes each site independently."""
        return (transition.T @ state.reshape(transition.shape) @ transition).ravel()

    def densities(self, states: Floats) -> Floats:
        """Sum the pairs over the neighbour's state."""
        count = len(self.point.species)
        return states.reshape(*states.shape[:-1], count, count).sum(axis=-1)

    def conserved(self, stage: Stage, state: Floats) -> Floats:
        """Return the part of the pairs that no reaction moves, or zeros for many species."""
        if len(self.point.species) > _FIXED_POINTS_UP_TO:
            return 0 * state
        along = self._directions(stage)
        return state - along @ (state @ along)

    def _directions(self, stage: Stage) -> Floats:
        changes = tuple((*one.before, *one.after) for one in self.running(stage))
        return _stoichiometric_directions(
            len(self.point.species), self.point.domain.neighbours, changes
        )

    def fixed_points(self, stage: Stage, first: Floats, visited: Floats) -> list[FixedPoint]:
        """Find the fixed points with all species present. The closure is singular at others."""
        count, flow = len(self.point.species), self.steady_flow(stage)
        if count > _FIXED_POINTS_UP_TO or not np.isfinite(visited).all():
            return []
        along, origin, found = (
            self._directions(stage),
            self.conserved(stage, first),
            list[FixedPoint](),
        )
        if not along.size:
            return [FixedPoint(first, self.eigenvalues(flow, first, along))] * self._has_all(first)
        even, scale = np.full(count**2, count**-2.0), self.fastest_rate(stage)
        several = any(isinstance(rate, tuple) for rate in stage.rates)
        others = np.random.default_rng(0).dirichlet([_EVENNESS] * count, _GUESSES * several)
        for guess in visited, even, *(np.outer(one, one).ravel() for one in others):
            with np.errstate(all="ignore"):
                fit = optimize.root(
                    lambda x: flow(origin + along @ x) @ along / scale,
                    guess @ along,
                    tol=_LAST_MOVE,
                )
            state = origin + along @ fit.x
            new = all(np.abs(state - other.state).max() > SAME_STATE for other in found)
            if np.abs(fit.fun).max() < RESIDUAL and self._has_all(state) and new:
                found.append(FixedPoint(state, self.eigenvalues(flow, state, along)))
                continuum = np.abs(found[-1].eigenvalues).min() < NEUTRAL * scale
                if not several or continuum:
                    break
        return found

    def _has_all(self, state: Floats) -> bool:
        return bool(state.min() > NEGLIGIBLE)


def _conditional(pairs: Floats) -> tuple[Floats, Floats]:
    """Return the densities, and by a site's state the chances for a neighbour's."""
    pairs = np.where(pairs.real < 0, 0, pairs)
    densities = pairs.sum(axis=-1)
    return densities, pairs / np.where(densities.real > _TINY, densities, np.inf)[..., None]


def _change(reactions: _Averaged, pairs: Floats, time: float, z: int) -> Floats:
    """Return what happens to a pair's first site or to both. The mirror image is added last."""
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
    transition = np.zeros((*pairs.shape, count), pairs.dtype) + np.eye(count)[:, None]
    for (_, (a,), (c,)), rate in reactions:
        chance = rate.mean_by_neighbour(rate.by_mix(densities, time), chances[..., a, :])
        transition[..., a, :, c] += chance
        transition[..., a, :, a] -= chance
    return np.asarray(np.einsum("...ab,...abc,...bad->...cd", pairs, transition, transition))


def _spread(count: int, rows: Integers, columns: Integers, weights: int | Integers) -> Floats:
    """Return a matrix that takes the kth flux to that place among the flat pairs.

    It is sparse if large.
    """
    places = np.arange(len(rows)), rows * count + columns
    values, shape = np.ones(len(rows)) * weights, (len(rows), count**2)
    if count > _FIXED_POINTS_UP_TO:
        return cast(Floats, sparse.csr_array((values, places), shape))
    matrix = np.zeros(shape)
    matrix[places] = values
    return matrix


@functools.cache
def _stoichiometric_directions(count: int, z: int, changes: tuple[tuple[int, ...], ...]) -> Floats:
    """Return orthonormal columns along which these reactions can move the pairs.

    A reaction changes its own bond, and its sites' other bonds, whoever is at their far ends. So
    pairs of species that never move or turn into each other are conserved, as well as totals.
    """
    unit, moves = np.eye(count), [np.zeros((count, count))]
    for change in changes:
        before, after = np.reshape(change, (2, -1))
        # By site and by the species at the far end of one of its bonds.
        turns = np.einsum("sa,eb->seab", unit[after] - unit[before], unit)
        if len(before) == 1:
            moves += [*turns[0]]
        else:
            own = np.outer(*unit[after]) - np.outer(*unit[before])
            moves += [own + (z - 1) * turns[:, 0].sum(axis=0), *np.vstack(turns - turns[:, :1])]
    return span_and_rest(np.array([(one + one.T).ravel() for one in moves]))[0]
