"""Test whether a signal rises or falls on the way to a collapse."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcsim_analysis.arrays import Floats
from hpcsim_analysis.statistics.samples import BY_CHANCE, Estimate, Samples, ratio

FEWEST = 3  # values, for a trend
COLLAPSED = 0.1  # of the highest density before

_ROUNDING = 1e-12


class Trend(NamedTuple):
    """A signal's rank correlation and its change."""

    tau: float  # Kendall's, of the means
    change: Estimate  # from the first place to the last, along a straight line


def before_collapse(densities: Floats, times: Floats | None = None) -> int | None:
    """Count the densities before a collapse, if there is one.

    In time, it begins at the steepest fall.
    """
    densities = np.nan_to_num(densities)
    down = np.flatnonzero(densities < COLLAPSED * np.maximum.accumulate(densities))
    if not len(down) or times is None:
        return int(down[0]) if len(down) else None
    first = down[0] // 2  # a run that starts too full falls most steeply at once
    return int(first + (np.diff(densities) / np.diff(times))[first : down[0]].argmin()) + 1


def trend(places: Floats, values: Sequence[Samples], together: bool) -> Trend:
    """Estimate the trend of some values along these places.

    Values are `together` if they are of the same replicas, and otherwise independent.
    """
    known = np.flatnonzero([np.isfinite(one.mean) for one in values])
    if len(known) < FEWEST:
        return Trend(np.nan, Estimate.gap())
    places, values = places[known], [values[k] for k in known.tolist()]
    means, gaps = np.array([one.mean for one in values]), places - places.mean()
    weights = gaps / (gaps @ gaps) * (places[-1] - places[0])
    tau = kendalls_tau(means)
    change = (means - means[0]) @ weights
    if together and len({len(one.shifts) for one in values}) == 1:
        shifts = np.array([one.shifts for one in values]).T @ weights
        found = type(values[0])(np.array(change), shifts).estimate()
        return Trend(tau, _unless_by_chance(found))
    _, errors, dofs = Estimate.stack([one.estimate() for one in values])
    parts = np.square(weights * errors)
    dof = parts.sum() ** 2 / (np.square(parts) / dofs).sum() if parts.any() else dofs.min()
    return Trend(tau, _unless_by_chance(Estimate.of(change, np.sqrt(parts.sum()), dof)))


def kendalls_tau(values: Floats) -> float:
    """Return Kendall's tau-b between the values and their order, or NaN if all are the same."""
    signs = (np.sign(values[k + 1 :] - values[k]) for k in range(len(values)))
    score, untied = np.sum([(one.sum(), np.count_nonzero(one)) for one in signs], axis=0)
    return float(ratio(score, math.sqrt(untied * math.comb(len(values), 2))))


def _unless_by_chance(change: Estimate) -> Estimate:
    """Drop the error of a change on which the replicas may agree by chance.

    Replicas can agree exactly where values are 0 or 1. They must then pass the sign test.
    """
    alike = change.stderr <= _ROUNDING * np.abs(change.value) and 2**-change.dof > BY_CHANCE
    return change.with_error(np.nan) if alike else change
