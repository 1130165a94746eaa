"""Times to extinction, where a replica may end in another way first.

All replicas of a point have the same length, so none is lost from sight before the end: it dies
out, meets a competing outcome, or outlives the run. The cumulative incidence (Aalen and Johansen,
1978) is then the plain share of the replicas that have died out.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from hpcsim_analysis.arrays import Flags, Floats, Integers
from hpcsim_analysis.statistics.lifetimes import Lifetimes
from hpcsim_analysis.statistics.samples import Estimate, share_of

TAIL = 0.025  # the chance on each side of a 95% interval
Z = float(special.ndtri(1 - TAIL))


class Survival(NamedTuple):
    """The probability of not having died out by each of `times`, which start at 0."""

    times: Integers
    probability: Estimate
    at_risk: Integers


class Timing(NamedTuple):
    """The deaths as they were noted. They differ in how many a pulse is taken to have caused."""

    earliest: Lifetimes
    latest: Lifetimes

    def measure(
        self, statistic: Callable[[Lifetimes], float], noise: float = 0
    ) -> tuple[float, float]:
        """Return a statistic of the times, and the standard error that their rounding leaves.

        As in Runge's rule, it is found again from intervals of twice the width. The change, and the
        doubt about pulses, each count as the half-width of a uniform distribution. A change
        within the statistic's `noise` does not count.
        """
        late = statistic(self.latest)
        early = late if self.earliest is self.latest else statistic(self.earliest)
        changes = [abs(statistic(coarse) - late) for coarse in self.latest.coarser]
        low, high = self.latest.bounds
        change = min(max(changes, default=0), (high - low).max(initial=0) / 2)
        return (early + late) / 2, math.sqrt(
            (max(0, change**2 - noise**2) + (late - early) ** 2 / 4) / 3
        )


def survival_curve(lifetimes: Integers, died: Flags) -> Survival:
    """Return the share that is left after each step.

    A lifetime ends at an extinction or the last step.
    """
    times, index = np.unique(np.append(lifetimes, 0), return_inverse=True)
    leaving = np.bincount(index[:-1], minlength=len(times))
    deaths = np.cumsum(np.bincount(index[:-1], died, minlength=len(times)))
    at_risk = np.cumsum(leaving[::-1])[::-1]
    return Survival(times, share_of(len(lifetimes) - deaths, len(lifetimes)), at_risk)


def mean_time(timing: Timing, outliving: int = 0) -> Estimate:
    """Estimate the mean of the deaths' times, and of the last step for the `outliving` replicas.

    Student's interval is widened by the skewness term of the Edgeworth expansion for a symmetric
    interval (Hall, 1992). Few times understate their skewness, so it is taken to be at least that
    of a gamma distribution with their mean and variance.
    """

    def times_of(lives: Lifetimes) -> Floats:
        return np.append(lives.moments[0], np.full(outliving, lives.end))

    value, rounding = timing.measure(lambda lives: float(times_of(lives).mean()))
    times = times_of(timing.latest)
    if (count := len(times)) < 2:
        return Estimate.of(value, math.nan, math.nan)
    spread = math.sqrt(times.var(ddof=1) + timing.latest.moments[1].sum() / count)
    if not spread:
        return Estimate.of(value, rounding, count - 1)
    skewness = max(abs(np.mean((times - times.mean()) ** 3)) / spread**3, 2 * spread / value)
    stderr, t = spread / math.sqrt(count), special.stdtrit(count - 1, 1 - TAIL)
    arm = stderr * t * (1 + skewness**2 * (Z**4 + 2 * Z**2 - 3) / (18 * count))
    return with_interval(value, stderr, arm, rounding)


def is_rounded(timing: Timing) -> bool:
    """Return whether the deaths' intervals are wider than the times are spread."""
    low, high = timing.latest.bounds
    return len(low) > 1 and bool(np.mean(high - low) > timing.latest.moments[0].std())


def median_time(timing: Timing, known_until: float, whole_steps: bool) -> Estimate:
    """Estimate the median, with Woodruff's (1952) interval: where the share's limits are met.

    It is a gap if it lies after `known_until`, where some replica ended in another way.
    """

    def median(lives: Lifetimes) -> float:
        first, last = lives.quantile(0.5), lives.quantile(0.5, "right")
        return first if whole_steps or math.isinf(last) else (first + last) / 2

    lives = timing.latest
    if lives.quantile(0.5) > known_until:
        return Estimate.gap()
    reach = Z / (2 * math.sqrt(lives.replicas))
    low, high = lives.quantile(0.5 - reach), lives.quantile(0.5 + reach, "right")
    if math.isinf(high) and known_until == lives.end:  # the lower arm stands in for the upper
        high = max(lives.end, 2 * median(lives) - low)
    # With too few replicas, not even the extremes hold the median surely enough.
    if math.isinf(high) or 0.5**lives.replicas > TAIL:
        return Estimate.of(timing.measure(median)[0], math.nan, math.nan)
    if whole_steps and np.ptp(lives.noted):  # a correction for continuity
        low, high = low - 0.5, high + 0.5
    # The error is a sum of spacings between times, and has a degree of freedom for each.
    stderr = (high - low) / (2 * Z)
    value, rounding = timing.measure(median, stderr)
    arm = stderr * special.stdtrit(2 * reach * lives.replicas, 1 - TAIL)
    return with_interval(value, stderr, arm, rounding)


def with_interval(value: float, stderr: float, arm: float, rounding: float) -> Estimate:
    """Return an estimate with the degrees of freedom at which Student's interval reaches so far.

    The error of the rounding is added in quadrature, to the standard error and to the arm.
    """
    stderr = math.hypot(stderr, rounding)
    arm = math.hypot(arm, Z * rounding)
    dof = special.stdtridf(1 - TAIL, arm / stderr) if stderr else math.inf
    return Estimate.of(value, stderr, dof if dof > 0 else math.inf)
