"""Test whether a window of time is stationary, and how far a drift may have moved its means.

In a stationary window, every contrast in time has a mean of 0 over the replicas, however slow the
system is. Three are tested: the change from end to end, the trend, and any shape at all.

A deviation that relaxes with the autocorrelation time τ moves the mean of a window T by its change
from end to end, times τ / T. That is the allowance for a drift, which goes into the errors.
"""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import special

from hpcsim_analysis.arrays import Floats
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.statistics.autocorrelation import FITTED_COSINES, AutocorrelationTime
from hpcsim_analysis.statistics.averages import (
    TIME_BINS,
    as_samples,
    binned,
    grouped,
    lasting,
    window_samples,
)
from hpcsim_analysis.statistics.samples import Estimate, Samples, cosines, without_rounding

FALSE_ALARM = 0.01  # the chance of `no` in a stationary window, at most
FEWEST_RECORDS = 5
AUTOCORRELATION_TIMES = 3  # that a settled window surely spans
SLOWEST_COSINES = 8  # to which many replicas fit that time

_SURELY = 2  # errors
_TINY = 1e-100
_TIMES = np.geomspace(1, 0.02, 18)  # of a decay, over the window's length
_MOST_KEPT = 1000  # points

Verdict = Literal["yes", "no", "unclear"]


class Drift(NamedTuple):
    """The kind, size and speed of a drift in a window."""

    of_densities: bool  # or of the traits, and not only of the pattern
    reach: float  # the most by which it can have moved a density's mean
    speed: Floats  # by species, in a step of the window's later half


class Stationarity(NamedTuple):
    """The verdict on a window, and its mean densities.

    Under seasons or pulses that repeat, the verdict is on one record of each cycle.
    """

    settled: Verdict
    reason: str
    density: Estimate  # by species, with the allowance in its error
    allowance: Floats | float = 0  # by species
    uneven: Floats | float = 0  # its part for a window that just misses whole periods
    time: float = 0  # the autocorrelation time over the window's length, if anything has changed
    drift: Drift | None = None

    @property
    def densities_drift(self) -> bool:
        """Return whether the densities or the traits drift, and not only the pattern."""
        return bool(self.drift and self.drift.of_densities)


# Several verbs and perturbations share a window.
_judged: WeakKeyDictionary[Point, dict[range, Stationarity]] = WeakKeyDictionary()


def stationarity(point: Point, window: range) -> Stationarity:
    """Judge all species together, in the replicas that last."""
    if len(_judged) > _MOST_KEPT:
        _judged.clear()
    known = _judged.setdefault(point, {})
    if window not in known:
        known[window] = _judge(point, window)
    return known[window]


def mean_density(point: Point, window: range) -> Estimate:
    """Estimate the mean densities, with the allowance for a drift in their errors.

    Under rules that do not come round there is no level, and so no drift away from it.
    """
    forcing = point.forcing
    driven = bool(window) and forcing.drives(max(0, window[0] - 1), window[-1])
    if driven and not forcing.spans_whole_cycles(window):
        return window_samples(point, ("counts",), window).estimate()
    return stationarity(point, window).density


def allowance(
    point: Point, window: range, ends: Callable[[range], Samples], of: Callable[[Floats], Floats]
) -> Floats | None:
    """Return the allowance for a drift in a function of other means than the densities.

    `ends` gives samples of those. It is None where nothing has changed.
    """
    if not (time := stationarity(point, window).time):
        return None
    records = _in_phase(point, window) or window
    length = len(records) / min(len(records), TIME_BINS)
    first, last = ends(records[: math.ceil(length)]), ends(records[-math.floor(length) :])
    both = Samples(np.stack([first.mean, last.mean]), np.stack([first.shifts, last.shifts], 1))
    change = both.estimate(lambda x: np.subtract(*np.moveaxis(of(x), x.ndim - both.mean.ndim, 0)))
    return change.beyond_chance() * time


def _judge(point: Point, window: range) -> Stationarity:
    count, used = len(point.species), lasting(point, window)
    if not used.any():
        return Stationarity("unclear", "no replica lasts", Estimate.gap(count))
    names, columns = _columns(point)
    sums, weights = binned(point, names, window, columns)
    density = as_samples(point, sums[..., :count], weights).estimate()
    if len(window) < 2:
        return Stationarity("unclear", "it has too few records", density)
    tested = series = _Series.of(point, sums, weights, len(window) * window.step)
    if records := _in_phase(point, window):
        sums, weights = grouped(
            point, names, records, len(sums), min(len(records), TIME_BINS), columns
        )
        tested = _Series.of(point, sums, weights, len(records) * records.step)
    change, chances = tested.test()
    if point.background and count > 1:  # the others fix its density
        chances[point.species.index(point.background) :: count] = 1
    drifts = chances < FALSE_ALARM / max(1, int(np.count_nonzero(chances < 1)))
    likeliest, longest = series.autocorrelation_times()

    # The error of one series holds its drift already.
    time = min(likeliest, 1) if len(sums) > 1 and change.any() else 0
    bias, uneven = change[:count] * time, np.zeros(count)
    if time and not drifts.any() and longest * AUTOCORRELATION_TIMES <= 1:
        bias = np.minimum(bias, change[:count] * series.integrated_times(count))
    # Few records show no shape, and those that slip through a season show that of the season.
    slip = point.forcing.slip(window) if records else 0
    if drifts[:count].any() and len(sums) > 1 and sums.shape[1] >= FEWEST_RECORDS and not slip:
        bias = np.maximum(bias, tested.tail(count) * (change[:count] > 0))  # or it only swings
    if slip:
        last = window_samples(point, ("counts",), window[-1:]).mean
        swing = np.maximum(np.abs(last - density.value), series.values[:, :count].std(axis=(0, 2)))
        bias = np.hypot(bias, uneven := slip * swing)
    found = density.widened(bias), bias, uneven, time
    if drifts.any():
        of_densities = bool(drifts[:count].any() or drifts[2 * count :].any())
        size, speed = tested.size_and_speed(count)
        drift = Drift(
            of_densities, max(max(change[:count].max(), size) * longest, bias.max()), speed
        )
        reason = "the replicas are still drifting"
        return Stationarity(
            "no", reason if of_densities else "the pattern is still changing", *found, drift
        )
    if len(window) < FEWEST_RECORDS:
        return Stationarity("unclear", "it has too few records", *found)
    if longest * AUTOCORRELATION_TIMES > 1:
        return Stationarity("unclear", "it is too short for so slow a system", *found)
    times = point.fates.times[used]
    if ((window[0] < times) & (times <= window[-1])).any():
        return Stationarity("unclear", "replicas are still losing species", *found)
    return Stationarity("yes", "", *found)


def _in_phase(point: Point, window: range) -> range:
    """Return the last record of each cycle, from the one before the window, or none if no cycle."""
    if not point.forcing.spans_whole_cycles(window):
        return range(0)
    cycle, before = point.forcing.cycle(window), window[0] - window.step
    return range(before + cycle * (before < 0), window.stop, cycle)


class _Series(NamedTuple):
    """Values by replica (or group of them) and column, and then by bin of time or by cosine."""

    values: Floats
    waves: Floats
    noise: Floats  # the variance of each column's cosines
    steps: int

    @classmethod
    def of(cls, point: Point, sums: Floats, weights: Floats, steps: int) -> "_Series":
        values, count = (sums / weights[..., None]).transpose(0, 2, 1), len(point.species)
        if point.has_room:
            values = without_rounding(values, values[..., :1])
        if point.zone is None:
            # Less what a random scatter's pairs would do, they show the pattern alone.
            densities, ends = values[:, :count], 2 * point.domain.bonds / point.domain.sites
            slopes = densities.sum(axis=(0, 2), keepdims=True) * (ends / weights.size)
            values[:, count : 2 * count] -= slopes * densities
        waves = cosines(values)
        return cls(values, waves, _variance(waves) if len(waves) > 1 else waves[0] ** 2, steps)

    def autocorrelation_times(self) -> tuple[float, float]:
        """Return the slowest column's likeliest time and its longest, in window lengths."""
        if not (moving := self.noise.any(axis=1)).any():
            return 0, 0
        # Many replicas tell the spectrum well, so they need only its slowest part.
        dof = max(1, len(self.values) - 1)
        fitted = AutocorrelationTime.of(
            self.noise[moving], dof, max(SLOWEST_COSINES, FITTED_COSINES // dof)
        )
        return fitted.longest(errors=0), fitted.longest(errors=_SURELY)

    def integrated_times(self, columns: int) -> Floats:
        """Return the first columns' integrated times, over a long window's length.

        A cycle's swings cancel in it.
        """
        values = self.values[:, :columns]
        return _variance(values.mean(axis=-1)) / (2 * _variance(values).mean(axis=-1) + _TINY)

    def test(self) -> tuple[Floats, Floats]:
        """Return by column the change from end to end beyond chance, and a drift's p-value."""
        count, columns, length = self.values.shape
        if length < 2 + (count == 1) or not self.waves.any():
            return np.zeros(columns), np.ones(columns)
        if count == 1:
            # A random walk is the most that noise could do, so its increments bound the error.
            change = Samples.of(np.diff(self.values[0]).T).estimate().scaled(length - 1)
            return change.beyond_chance(), _chance(change.value**2, change.stderr**2, 1, length - 2)
        ends, total = self.values[..., -1] - self.values[..., 0], self.noise.sum(axis=1)
        sums, scatter, signal = ends.sum(axis=0), _variance(ends), self.waves.sum(axis=0) ** 2
        # The third is an analysis of variance for repeated measures. Cosines are independent, but
        # differ in variance, so its degrees of freedom are Greenhouse and Geisser's.
        terms = np.ones((3, columns))
        terms[2] = np.fmax(total**2 / (np.square(self.noise).sum(axis=1) + _TINY), 1)
        signals = np.array([sums**2, signal[:, 0], signal.sum(axis=1)]) / count
        chances = _chance(signals, np.array([scatter, self.noise[:, 0], total]), terms, count - 1)
        change = Estimate(sums / count, np.sqrt(scatter / count), np.array(count - 1.0))
        # Only what never moves has a p-value of 1, and counts as no test.
        return change.beyond_chance(), np.where(
            total + signals[2], 3 * chances.min(axis=0).clip(max=0.3), 1
        )

    def tail(self, columns: int) -> Floats:
        """Return for the first columns the mean of the slowest decay that fits the drift's shape.

        A small part that is slow can make a drift, and hardly show in the fluctuations.
        """
        count, length = len(self.values), self.values.shape[-1]
        waves, noise = (one[..., :SLOWEST_COSINES] for one in (self.waves, self.noise[:columns]))
        shape = AutocorrelationTime.of(self.noise[:columns], count - 1, SLOWEST_COSINES).shape(
            errors=0
        )
        weights = count / (shape * (noise / shape).mean(axis=1, keepdims=True) + _TINY)
        decays = np.exp(-np.arange(length) / length / _TIMES[:, None])
        signs = cosines(decays / decays.mean(axis=1, keepdims=True))[:, :SLOWEST_COSINES]
        overlaps, norms = (
            (weights * waves[:, :columns].mean(axis=0)) @ signs.T,
            weights @ signs.T**2,
        )
        fits = np.square(overlaps / np.sqrt(norms))
        slowest = (fits >= fits.max(axis=1, keepdims=True) - 1).argmax(axis=1)
        found = np.take_along_axis(overlaps / norms, slowest[:, None], 1)[:, 0]
        return np.abs(found) * (fits.max(axis=1) > _SURELY**2)

    def size_and_speed(self, columns: int) -> tuple[float, Floats]:
        """Return the widest swing and the late speeds of the first columns' means, less noise."""
        values = self.values[:, :columns]
        length, centred = values.shape[-1], values - values.mean(axis=-1, keepdims=True)
        size, speed = map(_root_mean_square, (centred, np.diff(values[..., length // 2 - 1 :])))
        return 2 * float(size.max()), speed * length / self.steps


def _root_mean_square(values: Floats) -> Floats:
    """Return the RMS along the last axis of the mean over the first, less its noise."""
    noise = _variance(values) / len(values) if len(values) > 1 else 0
    return np.asarray(np.sqrt((values.mean(axis=0) ** 2 - noise).mean(axis=-1).clip(0)))


def _columns(point: Point) -> tuple[tuple[str, ...], list[int]]:
    """Return each species' count, then its like pairs, and then its trait if it has one."""
    count = len(point.species)
    if point.zone is not None:
        return ("counts",), [*range(count)]
    columns = [*range(count), *(count + point.pairs.index((k, k)) for k in range(count))]
    if not point.trait:
        return ("counts", "pairs"), columns
    first = count + len(point.pairs)
    return ("counts", "pairs", "trait_sums"), [*columns, *range(first, first + count)]


def _variance(values: Floats) -> Floats:
    """Return the variance over the first axis. It is exactly 0 where they are all the same."""
    gaps = values - values[0]
    gaps -= gaps.sum(axis=0) / len(gaps)
    return np.asarray(np.square(gaps, out=gaps).sum(axis=0) / (len(gaps) - 1))


def _chance(signal: Floats, noise: Floats, terms: Floats | int, dof: int) -> Floats:
    """Return the chance of so large a ratio of two variances, each summed over so many terms."""
    return np.asarray(special.fdtrc(terms, terms * dof, signal / (noise + _TINY)))
