"""Spectra and correlations in time of stationary fluctuations, and the cycle that they show."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from hpcsim_analysis.arrays import Floats
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.statistics.averages import lasting
from hpcsim_analysis.statistics.lattice import peak_position
from hpcsim_analysis.statistics.modes import RADIANS, Mode, bin_width, coarse, fit_modes, plateau
from hpcsim_analysis.statistics.samples import BY_CHANCE, Estimate, Samples, ratio

FEWEST_RECORDS = 24
FEWEST_PERIODS = 4  # in the window
HINT = 0.1  # the chance of a peak at which a mode is fitted
LEAST_SWING = 0.1  # how far below 0 the autocorrelation of a cycle goes, for `no` to rule it out

_SAMPLES, _RESAMPLES = 20, 200
_MOST_FITS = 4


class Fluctuations(NamedTuple):
    """Spectra and correlations in time.

    Times are in records, and frequencies in cycles a record.
    """

    replicas: int
    frequencies: Floats
    power: Floats  # by frequency and species
    auto: Samples  # by lag from 0, and species
    cross: Samples  # with the reference, by lag from -reach to reach, and species


def fluctuations(point: Point, window: range, reference: int) -> Fluctuations:
    """Return the spectra and correlations of the densities in a window.

    Each replica's own mean is taken out: on a landscape of its own it has another.
    """
    replicas, length = int(lasting(point, window).sum()), len(window)
    count = len(point.species)
    # With few replicas, the products are split by the time at which they start.
    pieces = math.ceil(_SAMPLES / replicas) if replicas < _SAMPLES // 2 else 1
    groups = min(2 * _SAMPLES, replicas * pieces)
    reach = min(length // 3, max(1000, 2**20 // (groups * count)))
    lags = np.arange(-reach, reach + 1)
    auto, cross = np.zeros((groups, reach + 1, count)), np.zeros((groups, len(lags), count))
    weights, power = np.zeros(groups), np.zeros((length // 2 + 1, count))
    edges = -(-np.arange(pieces + 1) * length // pieces)
    for number, values in enumerate(centred_series(point, ("counts",), window)):
        power += np.abs(fft.rfft(values, axis=0)) ** 2 * 2 / (length * replicas)
        around = np.pad(values, ((reach, reach), (0, 0)))
        for piece, (first, end) in enumerate(pairwise(edges)):
            padded = fft.next_fast_len(end - first + 2 * reach, real=True)
            whole = fft.rfft(around[first : end + 2 * reach], padded, axis=0)
            part = fft.rfft(values[first:end], padded, axis=0).conj()
            own, crossed = (
                fft.irfft(one * whole, padded, axis=0)[: len(lags)]
                for one in (part, part[:, [reference]])
            )
            group = (number * pieces + piece) % groups
            auto[group] += (own[reach:] + own[reach::-1]) / 2
            cross[group] += crossed
            weights[group] += (end - first) / length
    cross /= (length - np.abs(lags))[:, None]
    auto /= (length - lags[reach:])[:, None]
    samples = Samples.of(auto, weights), Samples.of(cross, weights)
    return Fluctuations(replicas, fft.rfftfreq(length)[1:], power[1:], *samples)


def centred_series(point: Point, names: tuple[str, ...], window: range) -> Iterator[Floats]:
    """Yield each lasting replica's values by record and column, less their own mean."""
    used = lasting(point, window)
    pending: list[Floats] = []
    for replicas, records, values, _ in point.blocks(names, window):
        pending = [*pending, values] if records.start else [values]
        if records.stop == len(window):
            for series in np.concatenate(pending, axis=1)[used[replicas]]:
                yield (series - series[0]) - (series - series[0]).mean(axis=0)


def spectral_peak(found: Fluctuations, species: int) -> tuple[float, bool] | None:
    """Return the frequency of the highest spectral peak, and whether it is clear or only a hint.

    The mean power in half an octave is set against that in an octave below it, by an F-test.
    """
    frequencies, total = found.frequencies, np.append(0, np.cumsum(found.power[:, species]))

    def band(low: float, high: float) -> tuple[Floats, Floats]:
        first, last = frequencies.searchsorted([2**low * frequencies, 2**high * frequencies])
        power = ratio(total[last] - total[first], last - first)
        return power, 2.0 * found.replicas * (last - first)

    (peak, peak_freedom), (below, below_freedom) = band(-0.25, 0.25), band(-1.75, -0.75)
    # Leakage from the window's ends makes power fall, never rise, so it shows no false peak.
    chances = special.fdtrc(peak_freedom, below_freedom, ratio(peak, below + 1e-12 * total[-1]))
    chances[: FEWEST_PERIODS - 1] = 1
    for level in BY_CHANCE / len(frequencies), HINT:
        if (chances < level).any():
            top = frequencies[np.argmax(np.where(chances < level, peak, 0))]
            near = np.abs(np.log2(frequencies / top)) < 0.25
            weights = found.power[near, species] ** 2
            return float(np.average(frequencies[near], weights=weights)), level < HINT
    return None


def rules_out_a_cycle(found: Fluctuations, species: int) -> bool:
    """Return whether the autocorrelation surely never swings back by LEAST_SWING."""
    power, auto = found.power[:, species], found.auto.mean[:, species]
    if not power.any():
        return True
    # Taking out a replica's own mean has lowered every lag by the variance of that mean.
    offset = power[:FEWEST_PERIODS].mean() / (4 * len(power))
    relative = (auto + offset) / (auto[0] + offset)
    # A cycle swings back half a period after it has passed 0, which takes a quarter.
    fallen = int(np.append(relative < LEAST_SWING, True).argmax())
    depth = -relative[: 4 * fallen + 1].min()
    bartlett = (1 + 2 * np.square(relative[1:fallen]).sum()) / (found.replicas * 2 * len(power))
    return bool(depth - special.ndtri(BY_CHANCE) * math.sqrt(bartlett) < LEAST_SWING)


def fit_cycle(curves: Floats, frequency: float, linear: bool, clear: bool) -> Mode | None:
    """Fit the mode that turns at about this frequency, to curves by replica, record and species.

    Unless the dynamics are linear in the densities, the past that predicts it lies ever further
    back. Unless its peak is `clear`, the mode is the evidence, so those fits must agree closely.
    """
    angular = 2 * math.pi * frequency
    width = bin_width(1 / angular, curves.shape[1]) if linear else max(1, round(1 / angular))
    series, fits = coarse(curves, width, linear), []
    for lag in [0] if linear else range(1, 1 + _MOST_FITS):
        modes = fit_modes(series, series[..., :0], width, lag, lag, RADIANS if lag else 1)
        near = [one for one in modes if 0.5 < (one.frequency.value / angular) ** 2 < 2]
        if not near:
            break
        fits.append(min(near, key=lambda one: math.dist(one.steady.value, (0, angular))))
    return fits[0] if fits and linear else plateau(fits, nested=not clear)


def lag_behind(found: Fluctuations, species: int, period: float) -> Estimate:
    """Estimate where the cross-correlation with the reference peaks, within half a period.

    Noise can move the peak to another record, which the jackknife would not see. So its error is
    from resampled curves: the mean, plus the samples' shifts with random signs.
    """
    curves = found.cross[:, species]
    middle = len(curves.mean) // 2
    half = min(middle - 1, math.ceil(period / 2))
    curves = curves[middle - half - 1 : middle + half + 2]
    signs = np.random.default_rng(0).choice([-1, 1], (_RESAMPLES, len(curves.shifts)))
    tried = curves.mean + np.vstack([0 * signs[0], signs]) @ curves.shifts
    tops = 1 + tried[:, 1:-1].argmax(axis=1)
    around = np.take_along_axis(tried, tops[:, None] + [-1, 0, 1], 1)
    lags = tops - half - 1 + np.nan_to_num(peak_position(around, 1) - 1).clip(-1, 1)
    height = curves[tops[0]].estimate()
    stderr = np.sqrt(np.square(lags[1:] - lags[0]).mean())
    return Estimate.of(lags[0], stderr, height.dof).only(
        height.sign(BY_CHANCE / (2 * half + 1)) > 0
    )
