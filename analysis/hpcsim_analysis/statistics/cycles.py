"""Spectra and correlations in time of stationary fluctuations, and the cycle that they show."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.statistics.averages import lasting
from hpcsim_analysis.statistics.decay import Decay, fit_decay, refit
from hpcsim_analysis.statistics.lattice import peak_position
from hpcsim_analysis.statistics.samples import Floats, Samples, ratio

FEWEST_RECORDS = 24
_SAMPLES = 20
_BY_CHANCE = 1e-5  # small, because the peak is looked for at many frequencies
_PERIODS_FITTED = 3


class Fluctuations(NamedTuple):
    """Times are in records, and frequencies in cycles a record."""

    replicas: int
    frequencies: Floats
    power: Floats  # by frequency and species
    auto: Samples  # by lag from 0, and species
    cross: Samples  # with the reference, by lag from -reach to reach, and species


def fluctuations(point: Point, window: range, reference: int) -> Fluctuations:
    """Each replica's own mean is taken out: on a landscape of its own it has another."""
    replicas, length = int(lasting(point, window).sum()), len(window)
    reach, count = length // 3, len(point.species)
    # With few replicas, the products are split by the time at which they start.
    pieces = math.ceil(_SAMPLES / replicas) if replicas < _SAMPLES // 2 else 1
    groups, padded = min(2 * _SAMPLES, replicas * pieces), fft.next_fast_len(length + reach)
    lags = np.arange(-reach, reach + 1)
    auto, cross = np.zeros((2, groups, len(lags), count))
    weights, power = np.zeros(groups), np.zeros((length // 2 + 1, count))
    for number, values in enumerate(_series(point, window)):
        values = (values - values[0]) - (values - values[0]).mean(axis=0)
        power += np.abs(fft.rfft(values, axis=0)) ** 2 * 2 / (length * replicas)
        whole = fft.rfft(values, padded, axis=0)
        for piece in range(pieces):
            inside = (np.arange(length) * pieces // length == piece)[:, None]
            part = fft.rfft(values * inside, padded, axis=0).conj()
            group = (number * pieces + piece) % groups
            auto[group] += fft.irfft(part * whole, padded, axis=0)[lags]
            cross[group] += fft.irfft(part[:, [reference]] * whole, padded, axis=0)[lags]
            weights[group] += inside.mean()
    terms = (length - np.abs(lags))[:, None]
    even = (auto + auto[:, ::-1])[:, reach:] / 2 / terms[reach:]
    frequencies = fft.rfftfreq(length)
    return Fluctuations(
        replicas,
        frequencies[1:],
        power[1:],
        Samples(even, weights),
        Samples(cross / terms, weights),
    )


def _series(point: Point, window: range) -> Iterator[Floats]:
    used = lasting(point, window)
    pending: list[Floats] = []
    for replicas, records, values, _ in point.blocks(("counts",), window):
        pending = [*pending, values] if records.start else [values]
        if records.stop == len(window):
            yield from np.concatenate(pending, axis=1)[used[replicas]]


def spectral_peak(found: Fluctuations, species: int) -> float | None:
    """The frequency of the highest peak that stands clear of the power below it, if any does."""
    frequencies, total = found.frequencies, np.append(0, np.cumsum(found.power[:, species]))

    def band(low: float, high: float) -> tuple[Floats, Floats]:
        first, last = frequencies.searchsorted([low * frequencies, high * frequencies])
        return ratio(total[last] - total[first], last - first), 2.0 * found.replicas * (
            last - first
        )

    (peak, peak_freedom), (below, below_freedom) = band(0.87, 1.15), band(0.3, 0.65)
    # Leakage from the window's ends makes power fall, never rise, so it shows no false peak.
    excess = ratio(peak, below + 1e-12 * total[-1])
    clear = (special.fdtrc(peak_freedom, below_freedom, excess) < _BY_CHANCE) & (excess > 1.1)
    clear &= (frequencies >= 4 * frequencies[0]) & (frequencies < 0.34)
    if not clear.any():
        return None
    near = np.abs(np.log(frequencies / frequencies[np.argmax(np.where(clear, peak, 0))])) < 0.14
    return float(np.average(frequencies[near], weights=found.power[near, species] ** 2))


def fit_cycle(found: Fluctuations, species: int, frequency: float) -> tuple[Decay, list[Decay]]:
    """A decaying sinusoid through the autocorrelation, and that without each sample.

    The first quarter of a period is left out, because fast noise lives there.
    """
    last = min(found.auto.sums.shape[1] - 1, math.ceil(_PERIODS_FITTED / frequency))
    lags = np.arange(max(1, round(0.25 / frequency)), last + 1)
    curves = Samples(found.auto.sums[:, lags, species], found.auto.weights)
    best = fit_decay(lags, curves.mean(), Decay(frequency / 2, 2 * math.pi * frequency, math.inf))
    return best, refit(lags, curves, best)


def lag_behind(found: Fluctuations, species: int, period: float) -> tuple[Floats, Floats]:
    """Where the cross-correlation with the reference peaks, within half a period, and its error."""
    curves = Samples(found.cross.sums[:, :, species], found.cross.weights)
    middle = curves.sums.shape[1] // 2
    half = min(middle - 1, math.ceil(period / 2))
    top = middle - half + int(curves.mean()[middle - half : middle + half + 1].argmax())
    return curves.jackknife(lambda curve: peak_position(curve, top) - middle)
