"""The modes by which densities return to their level, from a linear model of their dynamics.

Near a stable state, each step's densities are a linear function of those before, plus noise: a
vector autoregression (Ives et al., 2003). Its eigenvalues are the modes, and the transient and the
fluctuations both show them. On a lattice the densities are not the whole state. The state is then
taken to be whatever part of the next values an earlier past can predict, which is canonical
variate analysis (Larimore, 1990). Each replica has a level of its own, which is taken out by
forward orthogonal deviations (Arellano and Bover, 1995), since its mean would bias the fit.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim_analysis.arrays import Floats
from hpcsim_analysis.statistics.samples import Estimate, ratio

BINS_A_DECAY = 3  # or a radian of a cycle; at least so many, and fewer than twice as many
RADIANS = 4  # that a state spans, so that it tells a cycle from its harmonics
PREDICTED = 2  # errors, by which a canonical correlation must exceed the largest of pure noise
AGREEMENT = 2.5  # errors, within which two fits must agree
EXCUSED = 0.5  # the share of what chance explains that is taken off the difference of two fits
VAGUER = 1.5  # a fit's error, over that of the stricter one that is to confirm it
ROUGHEST, ROUGHEST_ALONE = 0.5, 0.35  # of a printed time, for its 95% interval

_FEWEST_ROWS, _FEWEST_BINS = 4, 12
_ROUNDING = 1e-10


class Mode(NamedTuple):
    """A damped oscillation, per record. The frequency is angular, and 0 for a plain exponential."""

    rate: Estimate
    frequency: Estimate
    # Both again, with errors from the scatter in time. Those are steadier than a few replicas'
    # errors, so choices rest on them.
    steady: Estimate
    weights: NDArray[np.complex128]  # by species and value in a row, which give its amplitude
    width: int  # of the fit's bins
    records: int  # that it had
    roughest: float  # at which its times are printed; one replica's tests see less

    @property
    def scale(self) -> float:
        """Return the time in which it changes much, by decaying or by turning."""
        return float(1 / max(np.hypot(*self.steady.value), 1 / self.records))

    @property
    def time(self) -> Estimate:
        """Return the decay time.

        It is a gap if it is too rough, or if what is left after one bin is: that may be only noise.
        """
        found, of_a_bin = _inverse(self.rate), self.steady.margin()[0] * self.width
        return found.only(
            max(self.roughness[0], of_a_bin, found.stderr / found.value) <= self.roughest
        )

    @property
    def period(self) -> Estimate:
        """Return the period, or a gap if it is too rough."""
        return _inverse(self.frequency).scaled(2 * np.pi).only(self.roughness[1] <= self.roughest)

    @property
    def roughness(self) -> Floats:
        """Return the 95% intervals of the rate and the frequency, as shares of them."""
        return ratio(self.steady.margin(), self.steady.value.clip(0))

    @property
    def turns(self) -> bool:
        """Return whether it clearly turns by more than a radian in a decay time."""
        return bool(self.steady.at(1).minus(self.steady.at(0)).sign() > 0)

    def change_to(self, stricter: "Mode", nested: bool = True) -> tuple[Floats, Floats]:
        """Return the squared differences in rate and frequency, and what chance would make them.

        A `nested` fit rests on a part of what this one does, so that is the difference of their
        variances (Hausman, 1978). Those are uncertain, so it counts as a quarter of one at least.
        Fits to the same records with other instruments share about half of their noise.
        """
        ours, theirs = self.steady.stderr**2, stricter.steady.stderr**2
        least = np.maximum(ours, theirs) / (4 if nested else 1)
        chance = np.maximum(np.abs(theirs - ours), least) + _ROUNDING**2
        return np.square(self.steady.value - stricter.steady.value), chance

    def agrees_with(self, stricter: "Mode", nested: bool = True) -> bool:
        """Return whether a stricter fit differs from this one by no more than chance allows."""
        change, chance = self.change_to(stricter, nested)
        return bool((change <= AGREEMENT**2 * chance).all())


def plateau(fits: list[Mode], nested: bool = True) -> Mode | None:
    """Choose of ever stricter fits the one after the first that agrees with all later (Lepski).

    A bias halves from each to the next, so what is left of it is as large as their difference.
    """
    for k, (fit, stricter) in enumerate(pairwise(fits)):
        # A fit that is the vaguer for having more to go by has taken a misfit for noise.
        sharp = fit.steady.stderr[0] <= VAGUER * stricter.steady.stderr[0] + _ROUNDING
        if sharp and all(fit.agrees_with(one, nested) for one in fits[k + 1 :]):
            change, chance = fit.change_to(stricter, nested)
            rate, frequency = np.sqrt((change - EXCUSED * chance).clip(0))
            return stricter._replace(
                rate=stricter.rate.widened(rate), frequency=stricter.frequency.widened(frequency)
            )
    return None


def bin_width(scale: float, length: int) -> int:
    """Choose the bins' width for a mode that changes in `scale` records, in a series this long."""
    return int(2 ** np.floor(np.log2(max(1, min(scale / BINS_A_DECAY, length / _FEWEST_BINS)))))


def coarse(series: Floats, width: int, markov: bool) -> Floats:
    """Return one value for so many records: their mean, or of a Markov process the first."""
    if markov or width == 1:
        return series[:, ::width]
    count, length, columns = series.shape
    whole = series[:, : length // width * width]
    return np.asarray(whole.reshape(count, length // width, width, columns).mean(axis=2))


def embedded(series: Floats, depth: int) -> Floats:
    """Return by replica, time and column that value and the next ones (a delay embedding)."""
    length = series.shape[1] - depth + 1
    return np.stack([series[:, k : k + length] for k in range(depth)], axis=-1)


def fit_modes(
    series: Floats, inputs: Floats, width: int, start: int, lag: int, depth: int, mean: bool = False
) -> list[Mode]:
    """Fit the modes of a series from bin `start` on, and return the slowest first.

    The arrays are by replica, bin of `width` records and column. The `inputs` may act on the
    series, but it not on them. A state is `depth` bins, and so is the past that predicts it, which
    ends `lag` bins before it begins. That past is each replica's own, or else their `mean`.
    """
    count, length, columns = series.shape
    if (rows := length - depth - 1 - start) < _FEWEST_ROWS:
        return []
    series = series - series[:, length // 2 :].mean(axis=(0, 1))
    padded = np.zeros((count, lag + depth - 1 + length, columns))
    padded[:, -length:] = series.mean(axis=0) if mean else series
    past = embedded(padded[:, start : start + rows + depth - 1], depth).reshape(count * rows, -1)
    ahead = _forward_deviations(embedded(series[:, start:], depth + 1))
    least = _ROUNDING * np.vdot(past, past), _ROUNDING * np.vdot(ahead, ahead)
    if inputs.shape[2]:
        given = _forward_deviations(embedded(inputs[:, start:], depth + 1))
        given = given @ _whitening(given, _ROUNDING * np.vdot(given, given))
        past, ahead = (one - given @ (given.T @ one) for one in (past, ahead))
    ahead = ahead.reshape(len(past), columns, depth + 1)
    now, then = (ahead[..., k : k + depth].reshape(len(past), -1) for k in (0, 1))

    to_past, to_now = _whitening(past, least[0]), _whitening(now, least[1])
    left, correlations, right = np.linalg.svd(to_past.T @ (past.T @ now) @ to_now, False)
    instruments, to_state = past @ (to_past @ left), to_now @ right.T
    state = now @ to_state
    noise = _long_run_error(instruments * (state - instruments * correlations), count, depth)
    # In errors, the largest singular value of noise is the sum of the roots of the matrix's sides.
    edges = sum(np.sqrt(side.shape[1] - np.arange(len(noise))) for side in (to_past, to_now))
    predicted = correlations > (edges + PREDICTED) * noise
    if not (order := int(np.logical_and.accumulate(predicted).sum())):
        return []
    instruments, to_state = instruments[:, :order] / correlations[:order], to_state[:, :order]
    following = then @ to_state
    multipliers, vectors = np.linalg.eig(instruments.T @ following)
    multipliers = np.where(multipliers == 0, _ROUNDING, multipliers).astype(complex)

    # To first order, each row moves the logarithm of a multiplier by this much.
    state, instruments = state[:, :order] @ vectors, instruments @ np.linalg.pinv(vectors).T
    leverages = np.abs(instruments * state).clip(max=0.5)
    moves = instruments * (following @ vectors / multipliers - state) / (1 - leverages) / width
    moves = np.stack([moves.real, moves.imag], axis=-1)
    exponents, weights = -np.log(multipliers) / width, np.square(np.abs(instruments))
    steady = found = Estimate.of(
        np.c_[exponents.real, np.abs(exponents.imag)],
        _long_run_error(moves, count, depth),
        (weights.sum(axis=0) ** 2 / np.square(weights).sum(axis=0))[:, None],
    )
    if count > 1:
        scatter = moves.reshape(count, rows, order, 2).sum(axis=1).std(axis=0, ddof=1)
        found = Estimate.of(steady.value, scatter * np.sqrt(count), count - 1)
    amplitudes = (to_state @ vectors).T.reshape(order, columns, depth)
    limits = width, (length - start) * width, ROUGHEST if count > 1 else ROUGHEST_ALONE
    return [
        Mode(found.at((k, 0)), found.at((k, 1)), steady.at(k), amplitudes[k], *limits)
        for k in np.argsort(exponents.real)
        if multipliers[k].imag >= 0
    ]


def _forward_deviations(values: Floats) -> Floats:
    """Return a row for each replica and time but the last: the values less the later ones' mean."""
    count, length = values.shape[:2]
    values, later = values.reshape(count, length, -1), np.arange(length - 1, 0, -1)[:, None]
    means = values[:, :0:-1].cumsum(axis=1)[:, ::-1] / later
    deviations = (values[:, :-1] - means) * np.sqrt(later / (later + 1))
    return np.asarray(deviations.reshape(count * (length - 1), -1))


def _whitening(values: Floats, least: float) -> Floats:
    """Return the matrix that makes the columns orthonormal, without those that the others fix."""
    sizes, vectors = np.linalg.eigh(values.T @ values)
    return np.asarray(vectors[:, sizes > least] / np.sqrt(sizes[sizes > least]))


def _long_run_error(scores: Floats, replicas: int, depth: int) -> Floats:
    """Return the error of the sum over so many replicas' rows, by Newey and West's weights."""
    reach, scores = 2 * depth, scores.reshape(replicas, len(scores) // replicas, *scores.shape[1:])
    variance = np.square(scores).sum(axis=(0, 1))
    for k in range(1, reach):
        variance += 2 * (1 - k / reach) * (scores[:, k:] * scores[:, :-k]).sum(axis=(0, 1))
    return np.asarray(np.sqrt(variance.clip(0)))


def _inverse(rate: Estimate) -> Estimate:
    """Turn a rate into a time. The error is that on the wider side, toward long times."""
    if not rate.value > 0:
        return Estimate.gap()
    slower = max(float(rate.value - rate.stderr), float(rate.value) / 2)
    return Estimate.of(1 / rate.value, rate.stderr / rate.value / slower, rate.dof)
