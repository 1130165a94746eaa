"""Estimates with errors: from independent replicas by the jackknife, or from one series in time."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, special

from hpcsim_analysis.arrays import Floats, Index, Integers
from hpcsim_analysis.statistics.autocorrelation import AutocorrelationTime

# The chance that a verdict on one number is a false alarm. A table has several numbers.
BY_CHANCE = 0.005

# For the error of one series. Fewer values cannot tell their autocorrelation time: an interval that
# is safe for a long one is then far too wide for a short one.
FEWEST_VALUES = 20
ERROR_COSINES = 12
DOUBT = 1.28  # errors, for the autocorrelation time's upper 90% bound

_ROUNDING = 1e-11
_SHORT = 32  # series, for which a matrix is quicker than the fast transform


class Estimate(NamedTuple):
    """Values, their standard errors, and the degrees of freedom of those. NaN is a gap."""

    value: Floats
    stderr: Floats
    dof: Floats

    @classmethod
    def of(cls, value: ArrayLike, stderr: ArrayLike, dof: ArrayLike) -> "Estimate":
        """Make an estimate from arrays or plain numbers."""
        return cls(np.asarray(value, float), np.asarray(stderr, float), np.asarray(dof, float))

    def with_error(self, stderr: ArrayLike) -> "Estimate":
        """Return a copy with this standard error."""
        return Estimate.of(self.value, stderr, self.dof)

    def widened(self, bias: ArrayLike) -> "Estimate":
        """Return a copy that allows for a bias of this size, added to the error in squares."""
        return Estimate(self.value, np.hypot(self.stderr, bias), self.dof)

    def beyond_chance(self) -> Floats:
        """Return how much of its size is left, in squares, once its 95% interval is taken off."""
        return np.sqrt(np.fmax(np.square(self.value) - np.square(self.margin()), 0))

    @classmethod
    def gap(cls, shape: int | tuple[int, ...] = ()) -> "Estimate":
        """Return an estimate of this shape that is all gaps."""
        return cls(*np.full((3, shape) if isinstance(shape, int) else (3, *shape), np.nan))

    @classmethod
    def stack(cls, estimates: "list[Estimate]") -> "Estimate":
        """Join estimates of single numbers into one of a vector."""
        return cls(*np.array(estimates, float).reshape(-1, 3).T)

    def at(self, index: Index) -> "Estimate":
        """Return the part at this index."""
        alike = np.shape(self.value) == np.shape(self.stderr) == np.shape(self.dof)
        return Estimate(*(part[index] for part in (self if alike else np.broadcast_arrays(*self))))

    def scaled(self, factor: float) -> "Estimate":
        """Multiply the values and their errors by a factor."""
        return Estimate(self.value * factor, self.stderr * factor, self.dof)

    def only(self, where: ArrayLike) -> "Estimate":
        """Keep the values where the condition holds, with gaps elsewhere."""
        if where is True:
            return self
        return Estimate(*(np.where(where, part, np.nan) for part in self))

    def margin(self, chance: float = 0.05) -> Floats:
        """Return half the width of Student's interval, which misses the truth with this chance."""
        return np.asarray(special.stdtrit(self.dof, 1 - chance / 2) * self.stderr)

    def sign(self, chance: float = BY_CHANCE) -> Floats:
        """Return 1 or -1 where the value is clearly not 0, and otherwise 0."""
        return np.where(np.abs(self.value) > self.margin(chance), np.sign(self.value), 0)

    def minus(self, other: "Estimate") -> "Estimate":
        """Subtract an independent estimate, with Welch's degrees of freedom."""
        ours, theirs = np.square(self.stderr), np.square(other.stderr)
        dof = ratio((ours + theirs) ** 2, ours**2 / self.dof + theirs**2 / other.dof)
        dof = np.where(ours + theirs == 0, self.dof, dof)
        return Estimate(self.value - other.value, np.sqrt(ours + theirs), dof)


@dataclass(frozen=True)
class Samples:
    """A mean, and along the first axis of `shifts`, how it moves without each sample."""

    mean: Floats
    shifts: Floats

    @classmethod
    def of(cls, sums: Floats, weights: Floats | None = None) -> "Samples":
        """Make the jackknife of independent samples along the first axis, or of sums of them.

        `weights` says how many each sum holds.
        """
        weights = np.ones(len(sums)) if weights is None else weights
        each, total = weights.reshape(-1, *[1] * (sums.ndim - 1)), weights.sum()
        if len(sums) < 2:
            return cls(ratio(sums.sum(axis=0), total), np.zeros((0, *sums.shape[1:])))
        # Measured from the first, equal samples have shifts of exactly 0.
        shifts = sums / each
        first = shifts[0].copy()
        shifts -= first
        centre = np.einsum("s,s...->...", weights, shifts) / total
        shifts -= centre
        shifts *= each / (each - total)
        return cls(first + centre, shifts)

    def __getitem__(self, index: Index) -> "Samples":
        """Return a part of each sample."""
        return type(self)(
            self.mean[index], self.shifts[cast(Index, (slice(None), *np.index_exp[index]))]
        )

    def estimate(self, function: Callable[[Floats], ArrayLike] = np.asarray) -> Estimate:
        """Estimate a function of the mean. It must accept a leading axis too."""
        value = np.asarray(function(self.mean), float)
        if not len(self.shifts):
            return Estimate(value, *Estimate.gap(value.shape)[1:])
        stderr, dof = self.error(np.asarray(function(self.mean + self.shifts)) - value)
        return Estimate(value, np.asarray(stderr), np.asarray(dof, float))

    def error(self, moves: Floats) -> tuple[Floats, float]:
        """Return the standard error of what the shifts move by this much, and its dof."""
        count = len(moves)
        return np.sqrt(np.square(moves).sum(axis=0) * ((count - 1) / count)), count - 1


class SquaresSamples(Samples):
    """Samples of a variance or a correlation.

    Squares have long tails, so their scatter is less certain.
    """

    def error(self, moves: Floats) -> tuple[Floats, float]:
        """Return the jackknife's error, with a quarter of its degrees of freedom."""
        stderr, dof = super().error(moves)
        return stderr, dof / 4


class SeriesSamples(Samples):
    """The mean of one stationary series. Its shifts are the cosines of the series, slowest first.

    Cosines that are slower than its autocorrelation time are independent, and vary just as the mean
    does (Lazarus, Lewis, Stock and Watson, 2018). Those that are not are scaled up to that level.
    """

    @classmethod
    def of(cls, sums: Floats, weights: Floats | None = None) -> "Samples":
        """Make the samples from the bins of a series along the first axis."""
        weights = np.ones(len(sums)) if weights is None else weights
        series = sums / weights.reshape(-1, *[1] * (sums.ndim - 1))
        series = without_rounding(series, series[0])
        mean = series[0] + np.average(series - series[0], axis=0, weights=weights)
        return cls(mean, cosines(series.T).T / np.sqrt(len(series)))

    def error(self, moves: Floats) -> tuple[Floats, float]:
        """Return the error from the slowest cosines, and its dof. A short series has none."""
        if len(moves) + 1 < FEWEST_VALUES:
            return np.full(moves.shape[1:], np.nan), np.nan
        power = np.moveaxis(np.square(moves), 0, -1)
        # Too short a time makes the error far too small, so the longest that fits is taken.
        shape = AutocorrelationTime.of(power, 1).shape(DOUBT)
        variance = (power[..., :ERROR_COSINES] / shape[..., :ERROR_COSINES]).mean(axis=-1)
        # What never moves says nothing of where another replica would have come to rest.
        return np.sqrt(np.where(variance > 0, variance, np.nan)), ERROR_COSINES


def without_rounding(values: Floats, level: Floats) -> Floats:
    """Set the values that are within rounding of a level to that level.

    Densities on a habitat are summed with rounding, which must not pass for a change.
    """
    return np.where(np.abs(values - level) < _ROUNDING * np.abs(level), level, values)


def cosines(series: Floats) -> Floats:
    """Return the orthonormal cosine transform along the last axis, without its constant term."""
    changes = series - series[..., :1]  # so that it is exactly 0 for a constant
    if series.shape[-1] <= _SHORT:
        return changes @ _cosine_basis(series.shape[-1])
    return np.asarray(fft.dct(changes, norm="ortho")[..., 1:])


@functools.cache
def _cosine_basis(length: int) -> Floats:
    return np.asarray(fft.dct(np.eye(length), norm="ortho")[:, 1:])


def share_of(hits: int | Integers | Floats, trials: int) -> Estimate:
    """Estimate a binomial share.

    Its error is taken two hits and two misses further in, so it is never 0. This is after Agresti
    and Coull (1998): none of 30 does not show that the chance is 0.
    """
    nearer = (hits + 2) / (trials + 4)
    stderr = np.sqrt(ratio(nearer * (1 - nearer), trials - 1)) if trials > 1 else hits * np.nan
    return Estimate.of(ratio(hits, trials), stderr, trials - 1)


def ratio(top: ArrayLike, bottom: ArrayLike) -> Floats:
    """Divide, with NaN where the divisor is zero."""
    return np.asarray(np.divide(top, np.where(np.not_equal(bottom, 0), bottom, np.nan)))
