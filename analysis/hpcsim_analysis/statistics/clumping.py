"""Clumping ratios: the chance of two species on neighbouring sites, over that far apart.

Far apart, the chance is the product of the two densities. Which product matters once the densities
change, since a change in time is no pattern in space:

- In a stationary lattice with local rules, it is that of the two means, as in the papers.
- Where the means change, it is taken at each record, and between different replicas.
- Where the rules couple all sites, each replica's densities swing as a whole. It is then that of a
  shuffle of the replica's own sites, as it is for a lone replica whose means change.

The ratio is not linear, so replicas that have lost a species would raise it, by a factor of 10 if
nine in ten have. Each ratio is therefore from the replicas that have its two species.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpcsim_analysis.arrays import Flags, Floats, Integers
from hpcsim_analysis.reading.point import BONDS, SITES, Point, Window, as_array
from hpcsim_analysis.statistics.averages import (
    add_by_group,
    as_samples,
    binned,
    deal,
    lasting,
    lone_bins,
    mean_room,
    most_groups,
    without_seasons,
)
from hpcsim_analysis.statistics.samples import Estimate, Samples, ratio
from hpcsim_analysis.statistics.stationarity import allowance, stationarity

FEWEST_PAIRS = 10  # seen, or else expected in a random scatter

_GROUPS = 50  # of replicas, where each record is needed
_MOST_NUMBERS = 2**18
_PAIR, _FIRST, _SECOND, _REPLICAS = range(4)


class Clumping(NamedTuple):
    """The clumping ratios of some pairs of species, each in the replicas that have both."""

    replicas: Integers
    ratio: Estimate
    density: Estimate  # of the pair's first species


def clumping(point: Point, window: range, pairs: list[int]) -> Clumping:
    """Estimate the ratios over a window, from the replicas that have the species throughout it."""
    terms = _Terms(point, pairs)
    sums, having = terms.of_window(window)
    replicas = sums[..., _REPLICAS].sum(axis=0).astype(int)
    if not replicas.any():
        return Clumping(replicas, *[Estimate.gap(len(pairs))] * 2)
    samples, groups = Samples.of(sums), np.count_nonzero(sums[..., _REPLICAS], axis=0)
    if len(sums) == 1:
        lone = as_samples(point, *binned(point, ("counts", "pairs"), window, terms.columns))
        found = lone.estimate(lambda x: _ratio_and_density(terms.of(x, having.max(axis=0))))
    else:
        found = _of_those_that_count(samples.estimate(_ratio_and_density), groups, len(sums))
    changing = point.forcing.drives(max(0, window[0] - 1), window[-1])
    changing = changing or stationarity(point, window).densities_drift
    like, density = found.at(0), found.at(1)
    if changing or point.setup.couples_all_sites:
        like = terms.record_by_record(window, having)
    bias = allowance(
        point, window, lambda end: Samples.of(terms.of_window(end, having)[0]), _ratio_and_density
    )
    if bias is not None:
        like, density = like.widened(bias[0]), density.widened(bias[1])
    pair, first, second, share = samples.mean.T
    bonds = len(sums) * len(window) * mean_room(point, window, BONDS)
    enough = bonds * np.fmax(pair, ratio(first * second, share)) >= FEWEST_PAIRS
    return Clumping(replicas, like.only(enough), density)


def clumping_over_time(point: Point, window: Window, pairs: list[int]) -> Estimate:
    """Estimate the ratios by record and pair, from the replicas that have the species then."""
    parts = [
        _of_those_that_count(both.estimate(_quotient), groups, len(both.shifts))
        for _, both, groups in _Terms(point, pairs).by_record(window, None)
    ]
    columns = zip(*(np.broadcast_arrays(*one) for one in parts), strict=True)
    return Estimate(*map(np.concatenate, columns)) if parts else Estimate.gap((0, len(pairs)))


class _Terms:
    """Computes each pair's P_ab, two densities and 1.

    All are 0 in a replica without the species.
    """

    def __init__(self, point: Point, pairs: list[int]) -> None:
        self._point, self._count = point, len(point.species)
        self.columns = [*range(self._count), *(self._count + pair for pair in pairs)]
        self._first, self._second = np.array([point.pairs[k] for k in pairs]).T
        self._probability = point.pair_probabilities(1)[pairs]

    def of(self, values: Floats, has: Flags) -> Floats:
        """Return the terms, from the counts and these pairs per site."""
        terms = np.ones((*values.shape[:-1], len(self._first), 4))
        terms[..., _PAIR] = values[..., self._count : len(self.columns)] * self._probability
        terms[..., _FIRST], terms[..., _SECOND] = (
            values[..., self._first],
            values[..., self._second],
        )
        terms *= (has[..., self._first] & has[..., self._second])[..., None]
        return terms

    def of_window(self, window: range, having: Flags | None = None) -> tuple[Floats, Flags]:
        """Return the means' sums by group, and which species each replica has throughout."""
        point = self._point
        used = lasting(point, window) if having is None else having.max(axis=1)
        group_of, groups = deal(used, most_groups(4 * len(self._first)))
        sums = np.zeros((groups, len(self._first), 4))
        found = used[:, None].repeat(self._count, axis=1) if having is None else having
        for replicas, records, values, _ in point.blocks(("counts", "pairs"), window, self.columns):
            if not records.start:
                total = np.zeros_like(values[:, 0])
            total += values.sum(axis=1)
            if having is None and not (present := values[..., : self._count].min(axis=1) > 0).all():
                step = np.array([window[records][-1]])
                found[replicas] &= point.fates.has(replicas, step, present[:, None])[:, 0]
            if records.stop == len(window):
                if having is None:
                    found[replicas] &= total[:, : self._count] > 0
                own = used[replicas]
                terms = self.of(total[own] / len(window), found[replicas[own]])
                add_by_group(sums, group_of[replicas[own]], terms)
        return sums, found

    def record_by_record(self, window: range, having: Flags) -> Estimate:
        """Estimate the ratio over a window in which the densities change."""
        bins, cycles, unit = lone_bins(self._point, window)
        bin_of = np.arange(len(window)) // unit * bins // (len(window) // unit)
        sums, shifts = np.zeros((bins, len(self._first), 2)), np.zeros(1)
        for records, both, counted in self.by_record(window, having):
            np.add.at(sums, bin_of[records], both.mean)
            shifts, groups = shifts + both.shifts.sum(axis=1), counted[0]
        if len(shifts):
            found = Samples(sums.sum(axis=0), shifts).estimate(_quotient)
            return _of_those_that_count(found, groups, len(shifts))
        weights = np.bincount(bin_of).astype(float)[None]
        flat = without_seasons(sums.reshape(1, bins, -1), weights, cycles)
        return as_samples(self._point, flat.reshape(1, *sums.shape), weights).estimate(_quotient)

    def by_record(
        self, window: Window, having: Flags | None
    ) -> Iterator[tuple[slice, Samples, Integers]]:
        """Yield by stretch of records P_ab and its value far apart, and the groups that count.

        Unless `having` says which replicas count, those do that have the species at the time.
        """
        point, pairs = self._point, len(self._first)
        used = np.ones(point.whole, bool) if having is None else having.max(axis=1)
        group_of, groups = deal(used, _GROUPS)
        names = ("counts", "pairs", *[SITES] * point.has_room)
        columns = [*self.columns, *[point.width(names) - 1] * point.has_room]
        length = max(1, _MOST_NUMBERS // (max(1, groups) * pairs))
        for first in range(0, len(window), length):
            steps = window[first : first + length]
            sums = np.zeros((groups, len(steps), pairs, 5))
            for replicas, records, values, valid in point.blocks(names, steps, columns):
                if having is None:
                    present = values[..., : self._count] > 0
                    has = point.fates.has(replicas, as_array(steps[records]), present)
                else:
                    has = having[replicas, None]
                terms, own = self.of(values, has & valid[..., None]), used[replicas]
                room = values[..., -1:] if point.has_room else np.ones(1)
                shuffled = self._shuffled(terms, (room * point.domain.sites).clip(2))
                terms = np.concatenate([terms, shuffled[..., None]], axis=-1)
                add_by_group(sums[:, records], group_of[replicas[own]], terms[own])
            counted = np.count_nonzero(sums[..., _REPLICAS], axis=0)
            apart = (counted > 1) & (not point.setup.couples_all_sites)
            yield slice(first, first + len(steps)), _near_and_far(sums, apart), counted

    def _shuffled(self, terms: Floats, sites: Floats) -> Floats:
        """Return P_ab for shuffled sites or, where sites are shared, for scattered individuals."""
        others = terms[..., _SECOND] - (self._first == self._second) / sites
        places = sites / (sites - 1) if self._point.setup.one_a_site else 1
        return np.asarray(terms[..., _FIRST] * others * places)


def _near_and_far(sums: Floats, apart: Flags) -> Samples:
    """Return P_ab and its value far apart, with the jackknife over the groups on the first axis.

    The latter is of a shuffle, or where it says `apart`, the mean product of two different groups.
    """
    own = np.moveaxis(sums, -1, 0)
    products = own[_FIRST] * own[_SECOND], np.square(own[_REPLICAS])
    own = np.concatenate([own, products])
    total = own.sum(axis=1, keepdims=True)
    both = np.concatenate([total, total - own], axis=1) if len(sums) > 1 else total
    pair, first, second, replicas, shuffled, same, squares = both
    # Of two groups one is left, which has only its own product.
    between = ratio(first * second - same, replicas**2 - squares)
    between = np.where(np.isnan(between), ratio(same, squares), between)
    far = np.where(apart, between, ratio(shuffled, replicas))
    found = np.stack([ratio(pair, replicas), far], axis=-1)
    return Samples(found[0], found[1:] - found[0])


def _of_those_that_count(found: Estimate, counted: Integers, groups: int) -> Estimate:
    """Correct the jackknife's factor and degrees of freedom to the groups that have any data."""
    dof = np.where(counted > 1, counted - 1, np.nan)
    factor = np.sqrt(dof / (dof + 1) * groups / max(1, groups - 1))
    return Estimate(found.value, found.stderr * factor, dof)


def _quotient(both: Floats) -> Floats:
    return ratio(both[..., 0], both[..., 1])


def _ratio_and_density(terms: Floats) -> Floats:
    """Return the ratio and the first species' density, along the last axis but one."""
    pair, first, second, share = (terms[..., k] for k in range(4))
    share = np.where(share > 1e-9, share, np.nan)  # without its only replica, it is but rounding
    found = np.empty((*pair.shape[:-1], 2, pair.shape[-1]))
    found[..., 0, :], found[..., 1, :] = ratio(pair * share, first * second), first / share
    return found
