"""C(r) of each two organisms, with its decay length and its peak. Species count among those.

C(r) is the mean product at distance r, less what sites that are far apart give. It is worked out
as the covariance within a snapshot, plus an estimate of the covariance of the snapshot's densities.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from hpcsim_analysis.arrays import Flags, Floats, Integers
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.reading.snapshots import Snapshot
from hpcsim_analysis.statistics import lattice, lengths
from hpcsim_analysis.statistics.averages import replica_means
from hpcsim_analysis.statistics.samples import BY_CHANCE, Estimate, ratio
from hpcsim_analysis.statistics.sampling import Sampling, snapshot_samples

CLEARANCE = 2  # margins of the noise, where a fit on a line ends

_SHARP = 0.05  # the chance of the test that a distance is lower than the peak
_ROUNDING = 1e-9


class Length(NamedTuple):
    """A correlation length, and how its fit went."""

    estimate: Estimate
    last: int | None = None  # the last distance of the fit, if the noise cut it short
    bent: bool = False  # whether ln C is clearly no straight line


class Correlations:
    """Estimates C(r) from a point's snapshots.

    `stationary` is a window over which a lone replica is stationary, if there is one.
    """

    def __init__(self, point: Point, sampling: Sampling, reach: int, stationary: range) -> None:
        self._point, self._reach, self._replicas = point, reach, sampling.replicas
        self._levels = _Levels(point, sampling, stationary)
        self._samples = snapshot_samples(sampling, self._terms)
        self.curves = self._samples.estimate(_correlation)  # by the two species and the distance

    def length(self, species: int, fit: tuple[int, int]) -> Length:
        """Fit a straight line through ln C, over the distances that stand out from the noise."""
        span = slice(fit[0], fit[1] + 1)
        own, curve = self._samples[species, species], self.curves.at((species, species, span))
        values, none = curve.value, Length(Estimate.gap())
        if len(values) < 2 or not values[0] > 0:
            return none
        variance, shared = self._chance(species, species)
        noise = _pooled(self.curves.at((species, species, slice(1, None))), shared)
        margins = _margin(noise, variance[span], BY_CHANCE)
        heights = np.maximum(values, lengths.FAINT * values[0]) / margins
        if self._on_a_line:
            kept = int(np.logical_and.accumulate(heights > CLEARANCE).sum())
        else:  # C is seldom exponential on a plane, so a shorter fit would give another length
            kept = len(values) if (heights > 1).all() else 0
        if kept < 2 or not values[1] > margins[1]:
            return none
        first, last = fit[0], fit[0] + kept - 1
        fall = own.estimate(lambda x: _correlation(x)[..., first] - _correlation(x)[..., last])
        if not fall.value > _margin(fall, 2 * (variance[last] - shared[kept - 1]), BY_CHANCE):
            return none

        def rate(terms: Floats, until: int = last) -> Floats:
            return lengths.decay_rate(_correlation(terms)[..., first : until + 1])

        found = own.estimate(rate)
        bend = own.estimate(lambda terms: rate(terms, first + 1) - rate(terms))
        if not found.value > 0:
            return none
        length = Estimate.of(1 / found.value, found.stderr / found.value**2, found.dof)
        return Length(length, last if kept < len(values) else None, bool(bend.sign()))

    def peak_distance(self, a: int, b: int) -> Estimate:
        """Estimate the distance at which C(r) between two species peaks.

        The peak must rise above 0, fall again, and be sharp enough to have one place.
        """
        own, curve = self._samples[a, b], self.curves.at((a, b))
        top = int(np.nan_to_num(curve.value, nan=-np.inf).argmax())
        if not 0 < top < self._reach:
            return Estimate.gap()
        variance, shared = self._chance(a, b)
        anywhere = BY_CHANCE / self._reach  # Bonferroni's correction for the search
        if not curve.value[top] > _margin(curve.at(top), variance[top], anywhere):
            return Estimate.gap()
        drops = own.estimate(lambda terms: _correlation(terms)[..., [top]] - _correlation(terms))
        apart = np.abs(np.arange(self._reach + 1) - top)
        by_chance = variance + variance[top] - 2 * shared[apart]
        falls = (drops.value > _margin(drops, by_chance, anywhere))[top:].any()
        rivals = (drops.value <= _margin(drops, by_chance, _SHARP)) & (apart > 1)
        found = own.estimate(lambda terms: lattice.peak_position(_correlation(terms), top))
        return found.only(falls and not rivals.any())

    @property
    def _on_a_line(self) -> bool:
        return 1 in self._point.domain.shape

    def _terms(self, snapshot: Snapshot) -> Floats:
        """Return by two species C, the pairs of sites over the sites, a density, the sites, and 1.

        The first two are by distance. All are 0 if the replica has lost one of the two species, as
        for the clumping ratio.
        """
        planes, habitable = snapshot.planes(self._point.organisms), snapshot.habitable()
        sites, count = np.count_nonzero(habitable), len(planes)
        terms = np.zeros((count, count, 2 * (self._reach + 1) + len(_SCALARS)))
        if sites > 1:
            densities = np.array([plane.sum() for plane in planes]) / sites
            products, pairs = lattice.axis_sums(
                planes, habitable, self._point.domain.closed, self._reach
            )
            within = ratio(products, pairs) - np.outer(densities, densities)[..., None]
            of_a_shuffle = within[..., 0] / (sites - 1)
            of_densities = self._levels.covariance(snapshot, densities, of_a_shuffle)
            terms[..., : self._reach + 1] = within + of_densities[..., None]
            terms[..., self._reach + 1 : _DENSITY] = pairs / sites
            terms[..., _DENSITY], terms[..., _SITES:] = densities[:, None], (sites, 1)
            has = _has(self._point, snapshot, densities)
            terms[~np.outer(has, has)] = 0
        return terms

    def _chance(self, a: int, b: int) -> tuple[Floats, Floats]:
        """Return the variance of C by distance, and the covariance of two values by separation.

        They are Bartlett's, for one snapshot of each replica that has both species. More snapshots
        can only lower them.
        """
        means, own = self._samples.mean, self.curves.value
        share = means[a, b, -1]
        sites, each = means[a, b, _SITES] / share, means[a, b, self._reach + 1 : _DENSITY] / share
        count = sites * max(1, self._replicas * share)
        shared = lengths.bartlett(own[a, a], own[b, b], self._on_a_line)
        # Beside walls and closed edges, sites are in unequal numbers of pairs. So the densities of
        # the pairs differ by chance from those of the sites. The numbers are taken as binomial.
        density_a, density_b = means[a, b, _DENSITY] / share, means[b, a, _DENSITY] / share
        spread_a, spread_b = np.sqrt(np.abs([own[a, a, 0], own[b, b, 0]]))
        unequal = ratio(each[0] - each, 2 * each[0] * each).clip(0)
        of_walls = unequal * (density_a * spread_b + density_b * spread_a) ** 2
        return (ratio(shared[0], each) + of_walls) / count, shared / each[0] / count


_SCALARS = _DENSITY, _SITES, _ = range(-3, 0)  # the last of the terms


class _Levels:
    """The mean densities that a snapshot's own are compared with, to tell how much they vary."""

    def __init__(self, point: Point, sampling: Sampling, stationary: range) -> None:
        self._point, self._own = point, [point.species.index(name) for name in point.organisms]
        self._times, size = sampling.times, len(self._own)
        # By time and the two species, over the replicas that have both: their number, and the sum
        # of the first one's density.
        self._count, self._sum = np.zeros((2, len(self._times), size, size))
        self._over_time = np.full((point.whole, size), np.nan)
        if point.setup.couples_all_sites:
            return
        if point.whole > 1:
            self._add_replicas(sampling)
        if stationary:
            lost = point.fates.times[:, self._own]
            means = replica_means(point, stationary)[:, self._own]
            self._over_time = np.where((lost < 0) | (lost > stationary[-1]), means, np.nan)

    def _add_replicas(self, sampling: Sampling) -> None:
        """Add all replicas' counts or, between records, those of the replicas with snapshots."""
        point, times = self._point, self._times
        counted = np.flatnonzero([point.has_counts_at(time) for time in times.tolist()])
        for replicas, records, densities, valid in point.blocks(("counts",), times[counted]):
            has = point.fates.has(replicas, times[counted[records]], densities > 0)
            has &= valid[..., None]
            self._add(counted[records], densities[..., self._own], has[..., self._own])
        for one in (one for one in sampling.snapshots if not point.has_counts_at(one.time)):
            if sites := np.count_nonzero(one.habitable()):
                own = np.array([plane.sum() for plane in one.planes(point.organisms)]) / sites
                place = times.searchsorted([one.time])
                self._add(place, own[None, None], _has(point, one, own)[None, None])

    def _add(self, places: Integers, densities: Floats, has: Flags) -> None:
        self._count[places] += np.einsum("rta,rtb->tab", has * 1.0, has)
        self._sum[places] += np.einsum("rta,rtb->tab", densities * has, has)

    def covariance(self, snapshot: Snapshot, densities: Floats, of_a_shuffle: Floats) -> Floats:
        """Estimate the covariance of the densities from this snapshot.

        It is from the other replicas at that time, or else from the replica's means over time, or
        else that of sites which are shuffled.
        """
        place = self._times.searchsorted(snapshot.time)
        count = self._count[place]
        gaps = densities[:, None] - self._sum[place] / count.clip(1)
        of_replicas = gaps * gaps.T * count / (count - 1).clip(1)
        in_time = densities - self._over_time[snapshot.number]
        of_time = np.outer(in_time, in_time)
        return np.where(count > 1, of_replicas, np.where(np.isnan(of_time), of_a_shuffle, of_time))


def _has(point: Point, snapshot: Snapshot, densities: Floats) -> Flags:
    """Return by organism whether it is there, or only between two appearances."""
    own = [point.species.index(name) for name in point.organisms]
    present = np.zeros((1, 1, len(point.species)), bool)
    present[..., own] = densities > 0
    has = point.fates.has(np.array([snapshot.number]), np.array([snapshot.time]), present)
    return np.asarray(has[0, 0, own])


def _correlation(terms: Floats) -> Floats:
    share = np.where(terms[..., -1:] > _ROUNDING, terms[..., -1:], np.nan)
    return terms[..., : (terms.shape[-1] - len(_SCALARS)) // 2] / share


def _pooled(curve: Estimate, shared: Floats) -> Estimate:
    """Pool the noise of all distances, with Satterthwaite's degrees of freedom.

    A test by each distance's own error would let through the fits whose errors are small by chance.
    """
    errors = curve.stderr[np.isfinite(curve.stderr)]
    if not len(errors):
        return Estimate.gap()
    alike = 2 * np.square(ratio(shared, shared[0])).sum() - 1  # distances that count as one
    dof = np.nanmin(curve.dof) * np.fmax(1, len(errors) / alike)
    return Estimate.of(0, np.sqrt(np.square(errors).mean()), dof)


def _margin(found: Estimate, variance: Floats, chance: float) -> Floats:
    """Return what a value must exceed to stand out, by Student's t or by its variance's bound.

    The latter is the sharper test with few samples, and the only one if there is no error.
    """
    bound = np.fmax(np.sqrt(np.maximum(variance, 0)), found.stderr)
    return np.fmin(found.margin(chance), special.ndtri(1 - chance / 2) * bound) + _ROUNDING**2
