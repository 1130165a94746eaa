"""The Kaplan-Meier estimate of survival, from lifetimes of which some are only lower bounds."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim_analysis.statistics.samples import Floats, ratio


class Survival(NamedTuple):
    """The probability of living beyond each of `times`, which start at 0."""

    times: NDArray[np.int64]
    probability: Floats
    stderr: Floats
    at_risk: NDArray[np.int64]
    mean: float  # the area under the curve: the mean lifetime, counted up to the last time
    mean_stderr: float


def kaplan_meier(lifetimes: NDArray[np.int64], died: NDArray[np.bool_]) -> Survival:
    """Errors are Greenwood's, scaled so that without censoring they are the usual ones."""
    times, index = np.unique(np.append(lifetimes, 0), return_inverse=True)
    leaving = np.bincount(index[:-1], minlength=len(times))
    deaths = np.bincount(index[:-1], died, minlength=len(times))
    at_risk = np.cumsum(leaving[::-1])[::-1]
    probability = np.cumprod(1 - ratio(deaths, at_risk))
    hazard_variance = np.nan_to_num(ratio(deaths, at_risk * (at_risk - deaths)))
    hazard_variance *= ratio(len(lifetimes), len(lifetimes) - 1)
    area_after = np.cumsum((probability * np.diff(times, append=times[-1]))[::-1])[::-1]
    mean_stderr = np.sqrt((area_after**2 * hazard_variance).sum())
    stderr = probability * np.sqrt(np.cumsum(hazard_variance))
    return Survival(times, probability, stderr, at_risk, float(area_after[0]), float(mean_stderr))
