"""Fitting one decaying exponential or sinusoid to a stretch of a curve, and testing the fit.

Such a curve obeys a recurrence: each value is a constant plus multiples of the one or two values
before it. The noise of a population decays just as its mean does, so what the recurrence leaves
over is nearly independent from one value to the next. Its coefficients are found with the fitted
curve as the instrument (Young and Jakeman, 1979), which keeps noise from biasing them. The fit is
tested by whether what is left over follows a faster or a slower decay, or is simply too large.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from hpcsim_analysis.arrays import Floats
from hpcsim_analysis.statistics.samples import Estimate, Samples

FEWEST_VALUES = 8

_REJECTED = 0.005  # the chance that one test rejects a true fit
_ENOUGH_SAMPLES = 10  # to tell the noise by themselves
_POWERS = 0.2, 0.5, 1, 1.5
_BINS_A_DECAY, _BINS_A_PERIOD = 4, 8


class Mode(NamedTuple):
    """Per record. The frequency is angular, and 0 for a plain exponential."""

    rate: float
    frequency: float = 0.0


class Decay(NamedTuple):
    """Times are in records."""

    mode: Mode
    time: Estimate
    period: Estimate
    vagueness: float  # the rate's relative error, from a model of the noise and so itself precise
    holds: bool
    over_power_law: float  # how much better than any power law it fits, in χ²


def guess_mode(values: Floats, oscillating: bool) -> Mode:
    """The best of a coarse grid, by least squares."""
    width = math.ceil(len(values) / 512)
    values = _binned(values, width)
    times, span = np.arange(len(values)), len(values) - 1
    rates, frequencies = np.geomspace(0.5 / span, 1.5, 12 if oscillating else 24), [0.0]
    if oscillating:
        power = np.abs(np.fft.rfft(np.diff(values), 8 * len(values)))[1:]
        every = 2 * math.pi * np.fft.rfftfreq(8 * len(values))[1:]
        frequencies = list(every[[np.argmax(power / every**k) for k in (0, 0.5, 1)]])
    poles = [r + 1j * f for r in rates for f in [*frequencies, *([r, 2 * r] * oscillating)]]
    waves = np.exp(-np.outer(poles, times))
    basis = np.stack([waves.real, waves.imag], axis=1)
    basis -= basis.mean(axis=2, keepdims=True)
    overlap = basis @ (values - values.mean())
    normal = basis @ basis.transpose(0, 2, 1) + 1e-12 * np.eye(2)
    explained = (np.linalg.solve(normal, overlap[..., None])[..., 0] * overlap).sum(axis=1)
    best = poles[int(explained.argmax())]
    return Mode(best.real / width, min(best.imag, 3) / width)


def fit_decay(curve: Samples, guess: Mode) -> Decay | None:
    """A mode of the guess's kind, on top of a constant. None if the curve shows none."""
    rough = _solve_binned(curve.mean, guess)
    if rough is None or (refined := _solve_binned(curve.mean, rough[0])) is None:
        return None
    mode, found, width = refined
    values = _binned(curve.mean, width)
    left_over = found.left_over(values) - found.constant
    noise = _Noise(found, curve, found.left_over(_binned(curve.shifts, width)), left_over)
    (rate, rate_dof), (frequency, frequency_dof) = map(noise.error, found.influence / width)
    holds = noise.could_leave(left_over) and all(
        abs(probe @ left_over) <= noise.margin(probe) for probe in found.probes
    )
    time = Estimate.gap()
    if mode.rate > 0:  # the error of 1 / rate is taken on its wider side, toward long times
        time = Estimate.of(
            1 / mode.rate, rate / mode.rate / max(mode.rate - rate, mode.rate / 2), rate_dof
        )
    cycle = Estimate.gap()
    if mode.frequency:
        period = 2 * math.pi / mode.frequency
        cycle = Estimate.of(period, period * frequency / mode.frequency, frequency_dof)
    vagueness = (
        noise.modelled(found.influence[0] / width) / mode.rate if mode.rate > 0 else math.inf
    )
    better = math.inf if mode.frequency else _over_power_law(values, found, noise.spread)
    return Decay(mode, time, cycle, vagueness, holds, better)


class _Recurrence(NamedTuple):
    """Per bin. Weights apply to what the recurrence leaves over."""

    mode: Mode
    constant: float
    coefficients: Floats  # of the value before, and for a sinusoid, of the one before that
    influence: Floats  # the weights that give the errors of the rate and the frequency
    leverage: Floats  # how far each value pulls the fit to itself
    probes: Floats  # weights that give 0 but for noise, if the fit is right

    def left_over(self, values: Floats) -> Floats:
        order = len(self.coefficients)
        return values[..., order:] - _earlier(values, order) @ self.coefficients


def _solve_binned(values: Floats, guess: Mode) -> tuple[Mode, _Recurrence, int] | None:
    """In bins as wide as suits the guess. Returns that width too."""
    period = 2 * math.pi / guess.frequency if guess.frequency else math.inf
    widest = min(1 / (_BINS_A_DECAY * abs(guess.rate) + 1e-12), period / _BINS_A_PERIOD)
    width = max(1, round(min(widest, len(values) / 24)))
    if len(values) < FEWEST_VALUES:
        return None
    found = _solve(_binned(values, width), Mode(guess.rate * width, guess.frequency * width))
    if found is None:
        return None
    return Mode(found.mode.rate / width, found.mode.frequency / width), found, width


def _solve(values: Floats, mode: Mode) -> _Recurrence | None:
    order = 2 if mode.frequency else 1
    times = np.arange(len(values) - order)
    terms = np.column_stack([np.ones(len(times)), _earlier(values, order)])
    scale = np.ptp(values) or 1.0
    for _ in range(20):
        wave = np.exp(-(max(mode.rate, 0.1 / len(times)) + 1j * mode.frequency) * times)
        instruments = np.array([np.ones(len(times)), wave.real, wave.imag][: 1 + order])
        moments = instruments @ terms
        if abs(np.linalg.det(moments / [1, *[scale] * order])) < 1e-12:
            return None
        weights = np.linalg.solve(moments, instruments)
        constant, *coefficients = weights @ values[order:]
        before, (found, slopes) = mode, _mode_of(coefficients)
        if found is None:
            return None
        mode = found
        if math.dist(mode, before) < 1e-3 * (abs(mode.rate) + mode.frequency):
            break
    else:
        return None
    rate = max(mode.rate, 1 / len(times))
    others = [np.exp(-4 * rate * times), np.exp(-rate / 4 * times), times * wave.real]
    probes = np.array(others + [times * wave.imag] * (order - 1))
    return _Recurrence(
        mode,
        constant,
        np.array(coefficients),
        slopes @ weights[1:],
        (terms * weights.T).sum(axis=1).clip(0, 0.6),
        probes - probes @ terms @ weights,
    )


def _mode_of(coefficients: list[float]) -> tuple[Mode | None, Floats]:
    """The mode of a recurrence, and how its rate and frequency change with the coefficients."""
    if len(coefficients) == 1:
        (a,) = coefficients
        return (Mode(-math.log(a)), np.array([[-1 / a], [0]])) if a > 0 else (None, np.zeros(0))
    a, b = coefficients
    if not a * a + 4 * b < 0:
        return None, np.zeros(0)
    size = math.sqrt(-b)
    frequency = math.acos(a / (2 * size))
    turn = 2 * size * math.sin(frequency)
    return Mode(-math.log(size), frequency), np.array(
        [[0, -0.5 / b], [-1 / turn, a / (2 * b * turn)]]
    )


class _Noise:
    """Of what a recurrence leaves over: from the samples, or with none, from the curve itself.

    Few samples tell it too roughly for a test. For those it is modelled: its variance goes from one
    level to another as the mode decays, and only neighbouring values are correlated.
    """

    def __init__(self, fit: _Recurrence, curve: Samples, moves: Floats, left_over: Floats) -> None:
        count, length, order = len(moves), len(left_over), len(fit.coefficients)
        self._curve, self._moves = curve, moves - moves.mean(axis=1, keepdims=True)
        draws = (
            self._moves * math.sqrt((count - 1) / count)
            if count
            else left_over[None] / (1 - fit.leverage)
        )
        self._each = max(1, count - 1)
        squares = np.square(draws).sum(axis=0)
        # Rounding is all the noise that a curve without any has.
        floor = max(1e-4 * squares.mean(), (1e-9 * np.ptp(curve.mean)) ** 2)
        envelope = np.exp(-max(fit.mode.rate, 1 / length) * np.arange(length))
        shapes, levels = np.array([envelope, 1 - envelope]), np.full(2, squares.mean() + floor)
        for _ in range(30):  # maximum likelihood, by multiplicative steps
            variance = levels @ shapes + floor
            levels *= np.sqrt((shapes @ (squares / variance**2)) / (shapes @ (1 / variance)))
        self.spread = np.sqrt(levels @ shapes + floor)
        draws = draws / self.spread
        total = np.square(draws).sum() or 1.0
        lagged = [(draws[:, k:] * draws[:, :-k]).sum() / total for k in range(1, order + 3)]
        self._near, self._far = np.array(lagged[:order]), float(np.mean(lagged[order:]))
        self._dof = self._each * min(length - 1 - order, 12)

    def modelled(self, weights: Floats) -> float:
        scaled = weights * self.spread
        near = [scaled[k:] @ scaled[:-k] for k in range(1, len(self._near) + 1)]
        return math.sqrt(max(scaled @ scaled + 2 * self._near @ near, 0.1 * scaled @ scaled))

    def error(self, weights: Floats) -> tuple[float, float]:
        """Of a weighted sum, with its degrees of freedom."""
        if not len(self._moves):
            return self.modelled(weights), self._dof
        stderr, dof = self._curve.error(self._moves @ weights)
        return float(stderr), dof

    def margin(self, weights: Floats) -> float:
        stderr, dof = self.modelled(weights), float(self._dof)
        if len(self._moves) >= _ENOUGH_SAMPLES and (sampled := self.error(weights))[0] > 0:
            stderr, dof = sampled
        return float(Estimate.of(0, stderr, dof).margin(_REJECTED))

    def could_leave(self, left_over: Floats) -> bool:
        if not len(self._moves):  # a misfit is smooth, and noise is not
            return self._far < 3.5 / math.sqrt(len(left_over) + 25)
        terms = len(left_over) / 2
        excess = np.square(left_over / self.spread).mean()
        return bool(special.fdtrc(terms, terms * self._each, excess) > _REJECTED / 5)


def _over_power_law(values: Floats, fit: _Recurrence, spread: Floats) -> float:
    """Both are fitted by least squares, to the first value and what the recurrence leaves over."""
    times, rate = np.arange(len(values)), max(fit.mode.rate, 0.1 / len(values))
    powers, paces = np.meshgrid(_POWERS, np.geomspace(0.5, 8, 17))
    laws = (1 + np.outer(paces * rate / powers, times)) ** -powers.reshape(-1, 1)
    exponentials = np.exp(-np.outer(np.geomspace(0.7, 1.4, 15) * rate, times))
    first = spread[0] / math.sqrt(-math.expm1(-2 * rate))

    def whitened(curves: Floats) -> Floats:
        return np.concatenate([curves[..., :1] / first, fit.left_over(curves) / spread], axis=-1)

    level = whitened(np.ones(len(values)))
    data, shapes = whitened(values), whitened(np.concatenate([laws, exponentials]))
    shapes -= np.outer(shapes @ level, level) / (level @ level)
    explained = (shapes @ data) ** 2 / np.square(shapes).sum(axis=1)
    return float(explained[len(laws) :].max() - explained[: len(laws)].max())


def _earlier(values: Floats, order: int) -> Floats:
    """For each value but the first ones, those before it along a new last axis."""
    return np.stack([values[..., order - k : -k] for k in range(1, order + 1)], axis=-1)


def _binned(values: Floats, width: int) -> Floats:
    bins = values.shape[-1] // width
    return np.asarray(
        values[..., : bins * width].reshape(*values.shape[:-1], bins, width).mean(axis=-1)
    )
