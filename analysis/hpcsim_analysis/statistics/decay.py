"""Least-squares fits of a decaying exponential or a decaying sinusoid, on top of a constant."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from hpcsim_analysis.statistics.samples import Floats, Samples, spread


class Decay(NamedTuple):
    rate: float
    frequency: float  # angular; 0 for a plain exponential
    misfit: float  # the sum of squared residuals

    @property
    def time(self) -> float:
        return 1 / self.rate if self.rate > 0 else math.nan

    @property
    def period(self) -> float:
        return 2 * math.pi / self.frequency if self.frequency else math.nan


def fit_decay(times: Floats, values: Floats, guess: Decay) -> Decay:
    """Refine a guess. It stays a plain exponential if the guess is one."""
    start = np.array([guess.rate, guess.frequency] if guess.frequency else [guess.rate])
    span, spacing, size = times[-1] - times[0], times[1] - times[0], np.ptp(values) or 1.0
    bounds = np.array([[-3 / span, 1e-3 / span], [20 / spacing, math.pi / spacing]])[
        :, : len(start)
    ]
    fit = least_squares(
        lambda x: _residuals(times, values / size, *x),
        start.clip(*bounds),
        bounds=bounds,
        x_scale=np.abs(start) + 1 / span,
        gtol=1e-12,
    )
    return Decay(fit.x[0], fit.x[1] if guess.frequency else 0.0, 2 * fit.cost * size**2)


def search_decay(times: Floats, values: Floats, oscillating: bool) -> Decay:
    """The best of a coarse grid, refined."""
    span, spacing = times[-1] - times[0], times[1] - times[0]
    rates = np.geomspace(0.5 / span, 1 / spacing, 12)
    guesses = [(rate, 0.0) for rate in rates]
    if oscillating:
        padded = 4 * len(values)
        power = np.abs(np.fft.rfft(np.diff(values), padded))[1:]
        frequencies = 2 * math.pi * np.fft.rfftfreq(padded, spacing)[1:]
        peaks = frequencies[[np.argmax(power / frequencies**k) for k in (0, 0.5, 1)]]
        guesses = [(rate, f) for rate in rates for f in (*peaks, rate / 2, rate, 2 * rate)]
    rate, frequency = min(guesses, key=lambda g: np.square(_residuals(times, values, *g)).sum())
    return fit_decay(times, values, Decay(rate, frequency, math.inf))


def fit_relaxation(times: Floats, curves: Samples) -> tuple[Decay, list[Decay]] | None:
    """A transient's fit, and that without each sample. None if nothing stands out from the noise.

    A sinusoid is taken only if it explains more than all the noise could. Noise is correlated in
    time, so the number of records says little about that.
    """
    mean, error = curves.jackknife()
    if len(times) < 8 or not np.ptp(mean) > 0:
        return None
    plain, ringing = (search_decay(times, mean, oscillating) for oscillating in (False, True))
    alone = len(curves.weights) < 2
    noise = min(plain.misfit, ringing.misfit) if alone else np.square(error).sum()
    if np.abs(mean - mean[len(mean) // 2 :].mean()).max() < 6 * math.sqrt(noise / len(times)):
        return None
    best = ringing if plain.misfit - ringing.misfit > max(noise, 1e-9 * plain.misfit) else plain
    return best, [] if alone else refit(times, curves, best)


def refit(times: Floats, curves: Samples, best: Decay) -> list[Decay]:
    """The fit without each sample. It moves so little that one Gauss-Newton step finds it."""
    mean, found = curves.mean(), np.array([best.rate, best.frequency])
    steps = 1e-6 * (abs(best.rate) + best.frequency) * np.eye(2)[: 1 + bool(best.frequency)]
    here = _residuals(times, mean, *found)
    slopes = np.transpose([_residuals(times, mean, *(found + step)) - here for step in steps])
    changes = _residuals(times, (curves.without_each() - mean).T, *found)
    moves = np.linalg.lstsq(slopes, -changes, rcond=None)[0].T @ steps
    return [Decay(rate, frequency, math.nan) for rate, frequency in found + moves]


def errors_of(fits: list[Decay]) -> tuple[float, float]:
    """Jackknife errors of the decay time and the period."""
    time, period = spread(np.array([(fit.time, fit.period) for fit in fits]).reshape(-1, 2))
    return float(time), float(period)


def _residuals(times: Floats, values: Floats, rate: float, frequency: float = 0.0) -> Floats:
    """The amplitudes and the constant are linear, and are solved for exactly."""
    elapsed = times - times[0]
    envelope = np.exp(-rate * elapsed)
    terms = [np.ones(len(times)), envelope * np.cos(frequency * elapsed)]
    basis = np.column_stack(
        [*terms, envelope * np.sin(frequency * elapsed)] if frequency else terms
    )
    return np.asarray(values - basis @ np.linalg.lstsq(basis, values, rcond=None)[0])
