"""A point's counts at times that grow by a constant factor, summed over its replicas."""

import math
from typing import NamedTuple

import numpy as np

from hpcsim_analysis.arrays import Flags, Floats, Integers
from hpcsim_analysis.reading.point import SITES, Point, as_array
from hpcsim_analysis.statistics.samples import Samples

COUNT, SURVIVAL = range(2)
GROUPS, FEWEST_GROUPS = 32, 3  # of replicas, for the jackknife
_TIMES_AN_OCTAVE = 2


class Measurement(NamedTuple):
    """One point's counts since its last perturbation, summed over replicas."""

    point: Point
    since: int  # the last perturbation
    period: int  # of seasons and repeating pulses: 1 if there are none, and 0 if they have none
    sites: float
    first_counts: Floats
    steps: Integers
    groups: Integers  # the jackknife's, which have the same numbers at paired points
    means: Samples  # by step and species: of the count, and of whether there are any
    # By power (1 and 2), step, species and other species: sums over the replicas that have the
    # first, of its own count, or of how far the other's has moved since the start.
    powers: Floats
    fixed: Flags  # by species: it is there, and its count never changes

    @property
    def times(self) -> Floats:
        """Return the steps, counted from the last perturbation."""
        return (self.steps - self.since).astype(float)

    def followed_until(self, species: int) -> int:
        """Return the last step at which the species' mean is known.

        A replica that stopped with the species in it leaves the mean unknown from there on.
        """
        point = self.point
        if not (early := point.last_steps < point.steps).any():
            return point.steps
        cut = early & point.fates.at_end[:, species]
        return int(point.last_steps[cut].min(initial=point.steps))


def read_measurement(point: Point) -> Measurement:
    """Read a point's counts at times that grow by a constant factor."""
    since, count = max(0, point.last_change(point.steps)), len(point.species)
    period = point.forcing.period(since, point.steps)
    later = np.union1d(as_array(point.window(since + 1)), point.extra_steps)
    later = later[later > since]
    # The record at a pulse is from before it.
    pulsed = "pulse" in point.kinds_of_perturbation(since) and len(later)
    first = later[0] if pulsed else since - since % point.every
    chosen = since + _geometric(_in_phase(later - since, later % point.every == 0, period))
    steps = np.union1d([first], chosen)
    numbers = [(seed * point.setup.replicas + k) % GROUPS for seed, k in point.identities()]
    groups, member = np.unique(numbers, return_inverse=True)
    sums, powers = (
        np.zeros((len(groups), len(steps), count, 2)),
        np.zeros((2, len(steps), count, count)),
    )
    moved, own = np.zeros(count, bool), np.arange(count)
    for replicas, records, counts, valid in point.heads.blocks(("counts",), steps, per_site=False):
        both, change = np.stack([counts, counts > 0], axis=-1), np.abs(counts - counts[:, :1])
        sums[:, records] += np.tensordot(
            member[replicas] == np.arange(len(groups))[:, None], both, 1
        )
        moved |= change[valid].any(axis=0)
        for power, total in enumerate(powers[:, records], 1):
            part = both[..., SURVIVAL].transpose(1, 2, 0) @ (change**power).transpose(1, 0, 2)
            part[:, own, own] = (counts**power).sum(axis=0)
            total += part
    means, kept = Samples.of(sums, np.bincount(member).astype(float)), np.isin(steps, chosen)
    start = means.mean[0, :, COUNT]
    sites, fixed = _sites(point, steps), ~moved & (start > 0) & moved.any()
    return Measurement(
        point, since, period, sites, start, steps[kept], groups, means[kept], powers[:, kept], fixed
    )


def _in_phase(lags: Integers, recorded: Flags, period: int) -> Integers:
    """Return the lags that lie whole periods apart, and if they can, from the perturbation too."""
    phases = lags % max(1, period)
    return lags[phases == phases[recorded].min(initial=period - 1)] if period > 1 else lags


def _geometric(lags: Integers) -> Integers:
    """Return the lags nearest to a geometric series that ends with the last."""
    if not len(lags):
        return lags
    count = math.floor(_TIMES_AN_OCTAVE * math.log2(lags[-1] / lags[0])) + 1
    wanted = np.log2(lags[-1]) - np.arange(count + 1) / _TIMES_AN_OCTAVE
    return np.unique(
        lags[np.interp(wanted, np.log2(lags), np.arange(len(lags))).round().astype(int)]
    )


def _sites(point: Point, steps: Integers) -> float:
    if not (point.domain.walled or point.zone):
        return point.domain.sites
    block = next(point.heads.blocks((SITES,), steps[:2], per_site=False), None)
    return max(1.0, float(block.values.max(axis=1).mean())) if block else 1.0
