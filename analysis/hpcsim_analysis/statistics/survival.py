"""Times to extinction, where a replica may end in another way first.

All replicas of a point have the same length, so none is lost from sight before the end: it dies
out, meets a competing outcome, or outlives the run. The cumulative incidence (Aalen and Johansen,
1978) is then the plain share of the replicas that have died out.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from hpcsim_analysis.arrays import Flags, Integers
from hpcsim_analysis.statistics.samples import Estimate, Samples, share_of

_ENOUGH_TIMES = 10


class Survival(NamedTuple):
    """The probability of not having died out by each of `times`, which start at 0."""

    times: Integers
    probability: Estimate
    at_risk: Integers


def survival_curve(lifetimes: Integers, died: Flags) -> Survival:
    """A replica's lifetime ends at its extinction, or else at its last step."""
    times, index = np.unique(np.append(lifetimes, 0), return_inverse=True)
    leaving = np.bincount(index[:-1], minlength=len(times))
    deaths = np.cumsum(np.bincount(index[:-1], died, minlength=len(times)))
    at_risk = np.cumsum(leaving[::-1])[::-1]
    return Survival(times, share_of(len(lifetimes) - deaths, len(lifetimes)), at_risk)


def mean_time(times: Integers, extinctions: int) -> Estimate:
    """Waiting times are skewed, so few of them understate their own error.

    It is raised by up to a half, which is what Student's interval needs for exponential times.
    """
    mean = Samples.of(times.astype(float)).estimate()
    return mean.with_error(mean.stderr * (1 + max(0, _ENOUGH_TIMES - max(3, extinctions)) / 14))


def median_time(earliest: Integers, latest: np.ndarray) -> Estimate:
    """Each time lies between its two bounds. The median is a gap unless they give the same.

    The error is such that Student's interval holds the one between two order statistics.
    """
    count, low, high = len(earliest), np.sort(earliest), np.sort(latest)
    middle = (count - 1) // 2
    if not count or low[middle] != high[middle]:
        return Estimate.gap()
    outer = int(np.sum(special.bdtr(np.arange(middle + 1), count, 0.5) <= 0.04)) - 1
    if outer < 0 or not math.isfinite(high[-1 - outer]):
        return Estimate.of(float(low[middle]), math.nan, math.nan)
    reach = (high[-1 - outer] - low[outer] + 1) / 2
    return Estimate.of(
        float(low[middle]), 1.1 * reach / special.stdtrit(count - 1, 0.975), count - 1
    )
