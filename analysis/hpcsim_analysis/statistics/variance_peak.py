"""The peak of V(t) over its level before, without the bias of taking a maximum of noise.

The plain maximum is too high, and more so the longer one looks. If a bootstrap sample of the
replicas says when the peak is and the others measure it there, the result is 1 on average where
V(t) is flat, but too low where the sample misses a real peak. The .632+ rule of Efron and
Tibshirani (1997) weighs the two by how much of the maximum the others fail to find again.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from hpcsim_analysis.arrays import Flags, Floats, Integers
from hpcsim_analysis.reading.point import Point, Window
from hpcsim_analysis.statistics.averages import add_by_group, deal, lasting, moments
from hpcsim_analysis.statistics.samples import BY_CHANCE, Estimate, ratio

FEWEST_REPLICAS = 20
BINS_AN_OCTAVE = 16  # of the time since the perturbation, in which V(t) is averaged

_RESAMPLES = 200
_GROUPS = 100
_OUT_OF_BAG = math.exp(-1)


class Peak(NamedTuple):
    """The height and time of each species' peak. The time is a gap unless the peak is clear."""

    height: Estimate
    time: Estimate


def variance_peak(
    point: Point, at: int, before: range, after: range, control: Point | None
) -> Peak:
    """Estimate the peak of V(t) after step `at`, over its level before.

    With a `control` of the same replicas, V(t) is taken over the control's at that time.
    """
    extra = point.extra_steps
    steps = np.union1d(extra[(at < extra) & (extra < after.stop)], after)
    bins = np.unique(np.floor(BINS_AN_OCTAVE * np.log2(steps - at)), return_inverse=True)[1]
    used = lasting(point, steps) & lasting(control or point, steps)
    squares = _squares(point, steps, bins, used)
    level = (
        _squares(point, before, np.zeros(len(before), int), used)
        if control is None
        else _squares(control, steps, bins, used)
    )

    def curve(weights: Floats) -> Floats:
        return ratio(np.tensordot(weights, squares, 1), np.tensordot(weights, level, 1))

    groups, count = len(squares), int(used.sum())
    drawn = np.random.default_rng(0).multinomial(groups, np.full(groups, 1 / groups), _RESAMPLES)
    whole, tops = curve(np.ones(groups)), np.nan_to_num(curve(drawn.astype(float))).argmax(axis=1)
    again = np.take_along_axis(curve(1.0 * (drawn == 0)), tops[:, None], 1)[:, 0].mean(axis=0)
    top, species = np.nan_to_num(whole).argmax(axis=0), np.arange(whole.shape[1])
    highest, typical = whole[top, species], np.median(whole, axis=0)
    overfit = np.nan_to_num(ratio(highest - again, highest - typical)).clip(0, 1)
    height = highest + (again - highest) * (1 - _OUT_OF_BAG) / (1 - _OUT_OF_BAG * overfit)

    # The estimate is steadier than V(t) at one of the times that are picked, and less steady than
    # its mean over them. The variance is taken halfway, each by the jackknife.
    without = ratio(curve(1 - np.eye(groups)), whole)
    picked = without[:, tops, species]
    relative = np.sqrt((picked.var(axis=0).mean(axis=0) + picked.mean(axis=1).var(axis=0)) / 2)
    relative *= math.sqrt(groups - 1)
    # A variance is skewed. The error is the wider side of its interval from the chi-square
    # distribution, with the degrees of freedom that give this spread (Satterthwaite, 1946).
    freedom = 2 / np.square(relative).clip(min=np.finfo(float).eps)
    stderr = height * (ratio(freedom, special.chdtri(freedom, 0.975)) - 1) / special.ndtri(0.975)

    times = np.bincount(bins, steps) / np.bincount(bins)
    spread = np.square(times[tops] - times[top]).mean(axis=0)
    spread += np.square(np.gradient(np.append(at, times))[1:][top]) / 12
    # A plateau has no one time, so the peak must stand above both the start and the end.
    margin = -special.ndtri(BY_CHANCE / len(times)) * relative
    clear = height > np.maximum(1, whole[-1]) * np.exp(margin)
    time = Estimate.of(times[top], np.sqrt(spread), count - 1).only(clear)
    return Peak(Estimate.of(height, stderr, count - 1), time)


def _squares(point: Point, window: Window, bins: Integers, used: Flags) -> Floats:
    """Return the squared deviations from the mean by group of replicas, bin of time and species."""
    mean, (group_of, groups) = moments(point, window, used).mean, deal(used, _GROUPS)
    sums = np.zeros((groups, bins[-1] + 1, len(point.species)))
    for replicas, records, values, _ in point.blocks(("counts",), window):
        own, some = used[replicas], bins[records]
        starts = some.searchsorted(np.arange(some[0], some[-1] + 1))
        squares = np.add.reduceat(np.square(values - mean[records]), starts, axis=1)
        add_by_group(sums[:, some[0] : some[-1] + 1], group_of[replicas[own]], squares[own])
    return sums / np.bincount(bins)[:, None]
