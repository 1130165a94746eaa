"""Independent samples, and jackknife errors of anything computed from their mean."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]

FEWEST_BLOCKS = 4


class Samples(NamedTuple):
    """Sums along the first axis, and the weight of each. They are replicas, groups or blocks."""

    sums: Floats
    weights: Floats
    doubtful: bool = False  # blocks in time that may be too short to be independent

    @classmethod
    def of(cls, values: Floats) -> "Samples":
        return cls(values, np.ones(len(values)))

    def mean(self) -> Floats:
        return ratio(self.sums.sum(axis=0), self.weights.sum())

    def without_each(self) -> Floats:
        rest = (self.weights.sum() - self.weights).reshape(-1, *[1] * (self.sums.ndim - 1))
        return ratio(self.sums.sum(axis=0) - self.sums, rest)

    def jackknife(self, estimate: Callable[[Floats], Any] = np.asarray) -> tuple[Floats, Floats]:
        """`estimate` of the mean, and its standard error. It must accept a leading axis too."""
        value = np.asarray(estimate(self.mean()), float)
        if len(self.weights) < 2:
            return value, np.full_like(value, np.nan)
        return value, spread(np.asarray(estimate(self.without_each()), float))

    def merged(self, most: int) -> "Samples":
        """At most this many samples, for estimates that are slow."""
        starts = np.unique(np.arange(most) * len(self.weights) // most)
        if len(starts) >= len(self.weights):
            return self
        sums, weights = (np.add.reduceat(array, starts) for array in (self.sums, self.weights))
        return Samples(sums, weights, self.doubtful)


def spread(leave_one_out: Floats) -> Floats:
    """The jackknife's standard error, from the estimates without each sample."""
    if len(leave_one_out) < 2:
        return np.full(leave_one_out.shape[1:], np.nan)
    return np.sqrt((len(leave_one_out) - 1) * (leave_one_out - leave_one_out[0]).var(axis=0))


def ratio(top: Any, bottom: Any) -> Floats:
    """NaN where the divisor is zero."""
    top, bottom = np.broadcast_arrays(np.asarray(top, float), np.asarray(bottom, float))
    return np.divide(top, bottom, out=np.full(top.shape, np.nan), where=bottom != 0)


def blocked(series: Samples) -> Samples:
    """Join a correlated series into blocks that are long enough to be independent.

    The block length b is the least with b³ > 2·n·g² in every column, where g is how much blocking
    raises the variance of the mean (Lee, Conduit, Nemec, López Ríos and Drummond, 2011).
    """
    count = len(series.weights)
    if count < 2 * FEWEST_BLOCKS:
        return Samples(series.sums.sum(axis=0)[None], series.weights.sum()[None], True)
    naive, length = series.jackknife()[1], 2.0
    while True:
        blocks = series.merged(max(FEWEST_BLOCKS, int(count / length)))
        gain = np.nan_to_num(ratio(blocks.jackknife()[1], naive)).max() ** 2
        # Oscillations make g small, but only in blocks longer than their period.
        if length**3 > 2 * count * max(gain, 1) ** 2:
            return blocks
        if len(blocks.weights) == FEWEST_BLOCKS:
            return blocks._replace(doubtful=True)
        length *= 2**0.5
