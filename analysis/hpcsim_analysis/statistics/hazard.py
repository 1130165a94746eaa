"""The mean time to extinction of a species that outlives the run, from a constant hazard.

Once the survivors have reached a quasi-stationary state, they die out at a constant rate (Grimm and
Wissel, 2004). The survival curve is then continued with that exponential tail. Under seasons or
pulses that repeat, the same holds from one whole period to the next.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from hpcsim_analysis.arrays import Flags, Floats, Integers
from hpcsim_analysis.reading.formulas import species_in
from hpcsim_analysis.reading.point import Point, as_array
from hpcsim_analysis.statistics.lifetimes import Lifetimes
from hpcsim_analysis.statistics.samples import Estimate, Samples, ratio
from hpcsim_analysis.statistics.survival import TAIL, Timing, Z, with_interval

FEWEST_EVENTS = 2
TEST_LEVEL = 0.05
_MOST_RECORDS = 256  # that are read of each half of a window


class Expectation(NamedTuple):
    """A mean time to extinction, and the limits of its 95% interval."""

    time: Estimate
    low: float
    high: float


class Tail(NamedTuple):
    """The step from which the hazard is constant, or None, and whether it could be tested."""

    start: int | None
    tested: bool = True


def constant_tail(point: Point, species: list[int], times: Integers, resolution: int) -> Tail:
    """Find the longest stretch up to the end in which neither hazard nor survivors drift.

    `times` are the steps at which the extinctions were noted, or -1, and are known to `resolution`.
    """
    since, end = max(0, point.last_change(point.steps)), point.steps
    if not (period := point.forcing.period(since, end)):
        return Tail(None)
    cycle, tested = math.lcm(period, resolution), False
    others = point.fates.times[:, _partners(point, species)]
    for start in _starts(since, end, cycle):
        at_risk = (times < 0) | (times > start)
        died = times[at_risk] >= 0
        if died.sum() < FEWEST_EVENTS:
            break
        cycles = -((start - np.where(died, times[at_risk], end)) // cycle)
        tested, lost = True, (others >= 0) & (others <= start)
        # Prey that have outlived their predators face another hazard than the rest.
        if (lost[at_risk] != lost[at_risk][0]).any() or (others[times < 0] > start).any():
            continue
        if hazard_trend(cycles, died) > TEST_LEVEL and not _survivors_drift(
            point, species, times, start, period
        ):
            return Tail(start)
    return Tail(None, tested)


def _partners(point: Point, species: list[int]) -> list[int]:
    """Return the other organisms that meet any in a reaction, or that a rate looks for."""
    organisms = {point.species.index(name) for name in point.organisms}
    if (reactions := point.setup.reactions) is None:
        return sorted(organisms - {*species})
    found: set[int] = set()
    for reaction, rate in zip(reactions, point.setup.stages[-1].rates, strict=True):
        seen = {*species_in(rate, "near"), *species_in(rate, "density")}
        if len(involved := organisms & {*reaction.before, *reaction.after, *seen}) > 1:
            found |= involved
    return sorted(found - {*species})


def _starts(since: int, end: int, cycle: int) -> Iterator[int]:
    """Yield steps whole cycles before the end. What is left out doubles, up to half of the time."""
    count = (end - since) // cycle
    skipped = {0, count // 2, *(2**k for k in range((count // 2).bit_length()))}
    return (end - (count - some) * cycle for some in sorted(skipped) if count - some > 1)


def hazard_trend(lifetimes: Integers, died: Flags) -> float:
    """Return the p-value of the total-time-on-test statistic, for lifetimes in whole units from 1.

    Under a constant hazard, the deaths fall evenly over the time that the replicas spent at risk.
    With the ties of whole units, this is Cochran and Armitage's test for a trend.
    """
    ends, index, leaving = np.unique(lifetimes, return_inverse=True, return_counts=True)
    lengths, total = np.diff(ends, prepend=0), lifetimes.sum()
    at_risk = np.cumsum(leaving[::-1])[::-1] / total
    places = (np.cumsum(lengths * at_risk) - at_risk / 2)[index[died]]
    variance = len(places) * (1 - len(places) / total) * (1 - lengths @ at_risk**3) / 12
    return float(2 * special.ndtr(-abs(np.sum(places - 0.5)) / math.sqrt(variance)))


def _survivors_drift(
    point: Point, species: list[int], times: Integers, start: int, period: int
) -> bool:
    """Test whether the survivors' mean count at first, or in the first half, differs from later."""
    records = point.window(start)
    cycle = math.lcm(period, point.every) // point.every
    if not (half := len(records) // (2 * cycle) * cycle):
        return False
    parts = records[:cycle], records[-2 * half : -half], records[-half:]
    shape = point.whole, len(parts)
    sums, alive = np.zeros((*shape, len(species))), np.zeros((*shape, 1))
    for k, part in enumerate(parts):
        # A stride with no factor in common with the cycle still meets every season.
        stride = next(
            n for n in itertools.count(1 + len(part) // _MOST_RECORDS) if math.gcd(n, cycle) == 1
        )
        part = part[::stride]
        for replicas, own, counts, valid in point.heads.blocks(("counts",), part, species, False):
            gone = times[replicas, None]
            there = valid & ((gone < 0) | (as_array(part[own]) < gone))
            sums[replicas, k] += np.einsum("rts,rt->rs", counts, there.astype(float))
            alive[replicas, k, 0] += there.sum(axis=1)

    def change(totals: Floats) -> Floats:
        means = ratio(totals[..., 1:], totals[..., :1])
        return means[..., :-1, :] - means[..., -1:, :]

    totals = np.concatenate([alive, sums], axis=2)[alive.any(axis=(1, 2))]
    found = Samples.of(totals).estimate(change)
    beyond_rounding = ~np.isclose(found.value, 0)
    return bool((beyond_rounding * found.sign(TEST_LEVEL / found.value.size)).any())


def expected_time(timing: Timing, died: Flags, later: Flags, start: int) -> Expectation:
    """Add the mean time up to `start` and the mean wait of the `later` replicas that got there.

    That wait is their time at risk over their deaths. The interval is the gamma interval of the
    same relative error, which with no transient is the chi-square one of an exponential mean.
    """
    deaths = int((died & later).sum())

    def completed(lives: Lifetimes) -> tuple[Floats, float]:
        times = lives.of_replicas(died)
        wait = float((times[later] - start).sum() / deaths)
        return np.where(later, start + wait, times), wait

    value, rounding = timing.measure(lambda lives: float(completed(lives)[0].mean()))
    times, wait = completed(timing.latest)
    stderr = math.sqrt(times.var(ddof=1) / len(times) + (later.mean() * wait) ** 2 / deaths)
    shape = (value / stderr) ** 2
    low, high = value * shape / special.gammaincinv(shape, [1 - TAIL, TAIL])
    found = with_interval(value, stderr, high - value, rounding)
    below = math.hypot(value - low, Z * rounding)
    return Expectation(found, max(0, value - below), value + float(found.margin()))


def observed_time(mean: Estimate) -> Expectation:
    """Return the plain mean as the expectation, for a run that no replica outlives."""
    margin = mean.margin()
    return Expectation(mean, float((mean.value - margin).clip(0)), float(mean.value + margin))
