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
from hpcsim_analysis.statistics.decay import Mode, fit_decay
from hpcsim_analysis.statistics.lattice import peak_position
from hpcsim_analysis.statistics.samples import Estimate, Samples, ratio

FEWEST_RECORDS = 24
LEAST_SWING = 0.1  # how far below 0 the autocorrelation of a cycle goes, for `no` to rule it out

_SAMPLES = 20
_CLEAR, _HINT, _LIKELY = 1e-5, 1e-3, 0.02  # chances; a peak is looked for at many frequencies
_SWINGS = 4  # errors
_PERIODS_FITTED = 3
_VAGUEST_PERIOD, _VAGUEST_DAMPING = 0.15, 1 / 3  # relative errors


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
    """Each lasting replica's values by record and column, less their own mean."""
    used = lasting(point, window)
    pending: list[Floats] = []
    for replicas, records, values, _ in point.blocks(names, window):
        pending = [*pending, values] if records.start else [values]
        if records.stop == len(window):
            for series in np.concatenate(pending, axis=1)[used[replicas]]:
                yield (series - series[0]) - (series - series[0]).mean(axis=0)


def spectral_peak(
    found: Fluctuations, species: int, chance: float, within: tuple[float, float] = (0, 1)
) -> float | None:
    """The frequency of the highest peak that stands clear of the power below it, if any does."""
    frequencies, total = found.frequencies, np.append(0, np.cumsum(found.power[:, species]))

    def band(low: float, high: float) -> tuple[Floats, Floats]:
        first, last = frequencies.searchsorted([low * frequencies, high * frequencies])
        power = ratio(total[last] - total[first], last - first)
        return power, 2.0 * found.replicas * (last - first)

    (peak, peak_freedom), (below, below_freedom) = band(0.87, 1.15), band(0.3, 0.65)
    # Leakage from the window's ends makes power fall, never rise, so it shows no false peak.
    excess = ratio(peak, below + 1e-12 * total[-1])
    clear = (special.fdtrc(peak_freedom, below_freedom, excess) < chance) & (excess > 1.1)
    clear &= (frequencies >= max(4 * frequencies[0], within[0])) & (frequencies <= within[1])
    if not clear.any():
        return None
    near = np.abs(np.log(frequencies / frequencies[np.argmax(np.where(clear, peak, 0))])) < 0.14
    return float(np.average(frequencies[near], weights=found.power[near, species] ** 2))


def cycle_frequency(found: Fluctuations, species: int) -> float | None:
    """Of a clear peak in the spectrum, or of a likely one where the autocorrelation swings back."""
    if (frequency := spectral_peak(found, species, _CLEAR)) is not None:
        return frequency
    swing = _swing(found, species)
    if not swing.depth > _SWINGS * swing.stderr:
        return None
    return spectral_peak(found, species, _LIKELY, (1 / (3 * swing.lag), 1 / (1.7 * swing.lag)))


def rules_out_a_cycle(found: Fluctuations, species: int) -> bool:
    """Whether the autocorrelation surely never swings back by LEAST_SWING."""
    if not found.power[:, species].any():
        return True
    swing = _swing(found, species)
    shallow = swing.depth + 2.5 * swing.stderr < LEAST_SWING and swing.depth < 3 * swing.stderr
    return shallow and spectral_peak(found, species, _HINT) is None


class _Swing(NamedTuple):
    """The lowest autocorrelation."""

    depth: float  # below 0
    stderr: float
    lag: int


def _swing(found: Fluctuations, species: int) -> _Swing:
    """A gap unless the autocorrelation dies away early in the window."""
    power, auto = found.power[:, species], found.auto[:, species]
    if not 3 * power[:2].sum() < power.sum():
        return _Swing(math.nan, math.nan, 0)
    # Taking out a replica's own mean has lowered every lag by the variance of that mean.
    offset = power[:3].mean() / (4 * len(power))
    relative = (auto.mean + offset) / (auto.mean[0] + offset)
    memory = 1 + 2 * np.square(relative[1 : np.append(relative < 0.05, True).argmax()]).sum()
    # Bartlett's error. The first swing comes within a few memories, and only it need be looked at.
    stderr = math.sqrt(memory / (found.replicas * 2 * len(power)))
    lag = int(relative[: round(8 * memory) + 1].argmin())
    return _Swing(-relative[lag], stderr, lag)


def fit_cycle(found: Fluctuations, species: int, frequency: float) -> tuple[Estimate, Estimate]:
    """The period and damping time of a decaying sinusoid through the autocorrelation.

    Faster modes live at short lags, so the fit starts 0.3 periods on, and later if it fails
    its tests. The change that this makes counts as an error, as does a spectrum that disagrees.
    """
    auto, period = found.auto[:, species], 1 / frequency
    mode, fits = Mode(frequency, 2 * math.pi * frequency), []
    for share in 0.3, 0.55, 0.8, 1.05:
        start = max(1, round(share * period))
        fit = fit_decay(auto[start : start + max(12, round(_PERIODS_FITTED * period))], mode)
        if fit is None or not 0.5 < fit.period.value / period < 2:
            continue
        fits.append(fit)
        if fit.holds:
            break
        mode = fit.mode
    if not fits:
        return Estimate.gap(), Estimate.gap()
    best, other = fits[-1], fits[-2 if fits[-1].holds and len(fits) > 1 else 0]
    period_found, damping = (
        ours.with_error(math.hypot(ours.stderr, np.nan_to_num(ours.value - theirs.value)))
        for ours, theirs in ((best.period, other.period), (best.time, other.time))
    )
    # A short series can look more regular than it is, and then its own scatter is too small. No
    # estimate beats sqrt(rate / records), and one that leaves out the first lags does worse.
    rate = np.fmax(best.mode.rate, -2 * math.log(max(_swing(found, species).depth, 0.05)) / period)
    records = found.replicas * 2 * len(found.power)
    least = (1.2 + rate * period) * math.sqrt(max(rate, 0) / records)
    stderr = math.hypot(period_found.stderr, 0.7 * (period_found.value - period))
    stderr = max(stderr, least * period**2 / (2 * math.pi))
    return (
        period_found.with_error(stderr).only(stderr < _VAGUEST_PERIOD * period),
        damping.only(max(best.vagueness, least * damping.value) < _VAGUEST_DAMPING),
    )


def lag_behind(found: Fluctuations, species: int, period: float) -> Estimate:
    """Where the cross-correlation with the reference peaks, within half a period."""
    curves = found.cross[:, species]
    middle = len(curves.mean) // 2
    half = min(middle - 1, math.ceil(period / 2))
    top = middle - half + int(curves.mean[middle - half : middle + half + 1].argmax())
    clear = curves[top].estimate().sign(_CLEAR * 10) > 0
    return curves.estimate(lambda curve: peak_position(curve, top) - middle).only(clear)
