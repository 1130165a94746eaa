"""How snapshots stand for a window of time: their weights by phase, and their errors."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from hpcsim_analysis.arrays import Floats, Integers
from hpcsim_analysis.reading.point import Point, Window
from hpcsim_analysis.reading.snapshots import Snapshot
from hpcsim_analysis.statistics.averages import lasting, replica_means
from hpcsim_analysis.statistics.samples import BY_CHANCE, Samples, SeriesSamples

_ROUNDING = 1e-9


class Sampling(NamedTuple):
    """One point's snapshots, by replica and then by time."""

    snapshots: list[Snapshot]
    period: int  # of the seasons and repeating pulses, or 0
    weights: dict[int, float]  # of a snapshot, by its time
    checked: bool = False  # whether they miss part of a driven window, but the counts show no harm

    @property
    def times(self) -> Integers:
        """Return the times of the snapshots, each once."""
        return np.array(list(self.weights))

    @property
    def phases(self) -> Integers:
        """Return the times modulo the period, each once."""
        return np.unique(self.times % self.period if self.period else self.times)

    @property
    def replicas(self) -> int:
        """Count the replicas that have snapshots."""
        return len({one.number for one in self.snapshots})


def sampling_of(point: Point, window: range, snapshots: list[Snapshot]) -> Sampling:
    """Weigh the snapshots of a window.

    Under periodic forcing, each phase weighs as much as the part of the window next to it.
    """
    times = np.unique([one.time for one in snapshots])
    period = _period(point, window)
    weights = _phase_weights(times, _steps(point, window), period) if period else 0 * times + 1.0
    return Sampling(snapshots, period, dict(zip(times.tolist(), weights.tolist(), strict=True)))


def _period(point: Point, window: range) -> int:
    """Return the forcing's period or, where that is not of whole steps, the window's cycle."""
    if not window or not (cycle := point.forcing.cycle(window)):
        return 0
    first = max(0, point.last_change(window[-1]), window[-1] - 2 * cycle - 1)
    exact = point.forcing.period(first, window[-1])
    return exact if exact > 1 else cycle


def _steps(point: Point, window: range) -> Integers:
    """Return the steps that a mean over the window is of.

    Whole cycles begin just after a record.
    """
    before = window.step - 1 if point.forcing.spans_whole_cycles(window) else 0
    return np.arange(window[0] - before, window[-1] + 1)


def _phase_weights(times: Integers, steps: Integers, period: int) -> Floats:
    """Weigh the times by the trapezoidal rule round the cycle.

    A step is shared by the phases on either side of it.
    """
    phases, phase_of, repeats = np.unique(times % period, return_inverse=True, return_counts=True)
    count = len(phases)
    places = np.interp(
        (steps - phases[0]) % period, np.append(phases - phases[0], period), np.arange(count + 1)
    )
    earlier = places.astype(int)
    weights = np.bincount(earlier, 1 - (places - earlier), count)
    weights += np.bincount((earlier + 1) % count, places - earlier, count)
    # A snapshot that stands for no step of the window stands at least for its own.
    weights = (weights.clip(1) / repeats)[phase_of]
    return np.asarray(weights / weights.mean())


def misses_some(point: Point, window: range, sampling: Sampling) -> bool:
    """Return whether the rules change in the window, and a phase or step of it has no snapshot."""
    if not (sampling.period or (window and point.forcing.drives(window[0], window[-1]))):
        return False
    steps = _steps(point, window)
    return not np.isin(steps % sampling.period if sampling.period else steps, sampling.phases).all()


def every_step(point: Point, window: range) -> tuple[Point, range]:
    """Return a point and a window whose mean counts are of every step, if the file has them."""
    if point.sums is None:
        return point, window
    # The sums at a window's first record lie before it, unless it is of whole cycles.
    return point.sums, window[not point.forcing.spans_whole_cycles(window) :] or window


def represents(point: Point, window: range, sampling: Sampling, pattern: bool) -> bool:
    """Return whether the counts show that the snapshots' times give the window's means.

    It is a paired test over all replicas, with or without snapshots: of the densities, and for a
    `pattern`, of their squares and the covariances of neighbours too. Its quantile is the normal
    one, so that with few replicas it errs toward no. One phase never stands for a cycle.
    """
    times, phases, used = sampling.times, sampling.phases, lasting(point, window)
    # Pairs are counted only at the records.
    counted = times % point.every == 0 if pattern else [*map(point.has_counts_at, times.tolist())]
    if len(phases) < 2 or used.sum() < 2 or not all(counted):
        return False
    if (pattern or point.sums is None) and point.forcing.outruns(window):
        return False
    weights = np.array(list(sampling.weights.values()))
    own = _mean_moments(point, times, weights, pattern)
    whole = _mean_moments(point, window, np.ones(len(window)), pattern)
    if point.sums:
        whole[:, : len(point.species)] = replica_means(*every_step(point, window))
    found = Samples.of((own - whole)[used]).estimate()
    quantile = special.ndtri(1 - BY_CHANCE / 2 / own.shape[1])
    return bool((np.abs(found.value) <= quantile * found.stderr + _ROUNDING).all())


def _mean_moments(point: Point, times: Window, weights: Floats, pattern: bool) -> Floats:
    """Return each replica's densities, and perhaps their squares and neighbours' covariances."""
    count = len(point.species)
    like = [k for k, (a, b) in enumerate(point.pairs) if a == b]
    means = np.zeros((point.whole, count * (3 if pattern else 1)))
    for replicas, records, values, _ in point.blocks(("counts", "pairs")[: 1 + pattern], times):
        if pattern:
            densities, pairs = values[..., :count], point.pair_probabilities(values[..., count:])
            values = np.dstack([densities, densities**2, pairs[..., like] - densities**2])
        means[replicas] += weights[records] @ values / weights.sum()
    return means


def snapshot_samples(sampling: Sampling, measure: Callable[[Snapshot], Floats]) -> Samples:
    """Return a sample for each replica, or the series of a lone replica's snapshots.

    That series gives no error if the replica has a landscape of its own, whose scatter it lacks.
    """
    snapshots, weights = sampling.snapshots, sampling.weights
    replicas = [[*own] for _, own in itertools.groupby(snapshots, lambda one: one.number)]
    if len(replicas) == 1 and not snapshots[0].point.setup.has_own_landscape:
        return _of_a_series(sampling, np.array([measure(one) for one in snapshots]))
    sums = [sum(weights[one.time] * measure(one) for one in own) for own in replicas]
    totals = [sum(weights[one.time] for one in own) for own in replicas]
    return Samples.of(np.array(sums), np.array(totals))


def _of_a_series(sampling: Sampling, values: Floats) -> Samples:
    """Return the samples of one replica's snapshots.

    A cycle's own shape is no noise, so the error is from what is left of each phase's mean.
    """
    if not sampling.period:
        return SeriesSamples.of(values)
    weights = np.array(list(sampling.weights.values()))
    mean, phases = np.average(values, axis=0, weights=weights), sampling.times % sampling.period
    if not (spare := len(values) - len(sampling.phases)):
        return Samples.of(mean[None])
    for phase in sampling.phases:
        own = phases == phase
        values[own] = (values[own] - values[own].mean(axis=0)) * weights[own][0]
    return SeriesSamples.of(mean + values * math.sqrt(len(values) / spare))
