"""The median time of arrival at each site, from replicas that are looked at at the same times.

With common inspection times, the nonparametric maximum-likelihood estimate for interval-censored
data (Turnbull, 1976) is the share of replicas that have arrived by each. It says nothing of the
time in between, so a quantile is known only to lie between two inspections. The median's interval
is the distribution-free one between two order statistics, widened to the inspections round them.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from hpcsim_analysis.arrays import Floats, Integers
from hpcsim_analysis.statistics.survival import TAIL


class Medians(NamedTuple):
    """The median arrival time of each site and its bounds, with NaN for a gap."""

    arrival: Floats  # the first inspection by which half have arrived
    after: Floats  # the one before it, or the start
    low: Floats  # the limits of a 95% interval
    high: Floats


class MedianArrival:
    """Takes in each inspection in order, and keeps only a few numbers for each site."""

    def __init__(self, replicas: Integers, start: float) -> None:
        """Start the count. `replicas` is the number in which each site can be reached."""
        outer = _outer_ranks(int(replicas.max(initial=0)))[replicas]
        self._half = np.maximum(1, (replicas + 1) // 2)
        self._low_rank, self._high_rank = outer, replicas + 1 - outer
        self._arrival, self._after, self._high = np.full((3, *replicas.shape), np.nan)
        self._low = np.where(outer > 0, float(start), np.nan)
        self._last, self._open = start, np.ones(replicas.shape, bool)

    def inspect(self, time: int, arrived: Integers, unknown: Integers) -> None:
        """Note that so many replicas have arrived by now, and so many more may have, out of sight.

        Nothing is assumed of those, so the median is a gap wherever it depends on them.
        """
        possible = arrived + unknown
        now = self._open & (arrived >= self._half)
        self._arrival[now], self._after[now] = time, self._last
        self._open &= possible < self._half
        self._low[possible < self._low_rank] = time
        self._high[np.isnan(self._high) & (arrived >= self._high_rank)] = time
        self._last = time

    def medians(self) -> Medians:
        """Return the medians after the inspections so far."""
        return Medians(self._arrival, self._after, self._low, self._high)


def _outer_ranks(most: int) -> Integers:
    """Return by sample size the highest rank that is above the median at most 2.5% of the time.

    It is 0 where not even the least value will do.
    """
    ranks = np.zeros(most + 1, np.int64)
    for size in range(1, most + 1):  # one more value raises the rank by one at most
        ranks[size] = ranks[size - 1] + (special.bdtr(ranks[size - 1], size, 0.5) <= TAIL)
    return ranks
