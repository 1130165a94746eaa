"""The peak of V(t) over its level before, without the bias of taking a maximum of noise.

The plain maximum is too high, and more so the longer one looks. If each half of the replicas says
when the peak is and the other half measures it there, the result is 1 on average where V(t) is
flat, but too low where the halves miss a real peak. So the estimate starts from the second, and
moves toward the first as the peak becomes clear. The distance between the two counts as an error.
"""

import math
from typing import NamedTuple

import numpy as np

from hpcsim_analysis.arrays import Flags, Floats, Integers
from hpcsim_analysis.reading.point import Point, Window
from hpcsim_analysis.statistics.averages import Moments, lasting, moments
from hpcsim_analysis.statistics.samples import Estimate, ratio

FEWEST_REPLICAS = 20

_MOST_TIMES = 400
_SMOOTHING = 0.12  # of V(t) in the logarithm of time, when the peak is looked for
_EARLY = 0.3  # errors that a time must gain for each factor of e later: there are more late times
_TOWARD_MAXIMUM = 0.6


class Peak(NamedTuple):
    """For each species. The time is a gap unless the peak is clear."""

    height: Estimate
    time: Estimate


def variance_peak(
    point: Point, at: int, before: range, after: range, control: Point | None
) -> Peak:
    """With a `control` of the same replicas, V(t) is taken over the control's at that time."""
    steps = _candidates(point, at, after)
    used = lasting(point, steps) & lasting(control or point, steps)
    count, halves = int(used.sum()), [used & (np.cumsum(used) % 2 == k) for k in (0, 1)]
    own = [moments(point, steps, chosen) for chosen in (*halves, used)]
    if control is None:
        base_squares = _mean_squares(point, before, used)
        bases = [np.broadcast_to(base_squares[used].mean(axis=0), own[0].mean.shape)] * 3
    else:
        theirs = [moments(control, steps, chosen) for chosen in (*halves, used)]
        bases = [one.unbiased for one in theirs]
    curves = [ratio(one.unbiased, base) for one, base in zip(own, bases, strict=True)]

    noise = math.sqrt(2 / (count - 1) * (1 if control is None else 2))  # relative, for a Gaussian
    elapsed = np.log(steps - at + 2.0)
    smoothing = np.exp(-0.5 * ((elapsed[:, None] - elapsed) / _SMOOTHING) ** 2)
    smooth = [smoothing @ np.nan_to_num(c) / smoothing.sum(axis=1, keepdims=True) for c in curves]
    lateness = _EARLY * noise * np.log(steps - at)[:, None]
    first, second, top = (
        (np.log(curve + 1e-300) - lateness * factor).argmax(axis=0)
        for curve, factor in zip(smooth, (2**0.5, 2**0.5, 1), strict=True)
    )
    picks = second, first
    squares = _squares_at(point, steps, halves, own, picks)[used]
    if control is not None:
        base_squares = _squares_at(control, steps, halves, theirs, picks)
    level = base_squares[used].mean(axis=0)
    crossed = ratio(squares.mean(axis=0), level)
    sampled = ratio(
        (squares - crossed * base_squares[used]).std(axis=0, ddof=1), level * count**0.5
    )

    highest = np.take_along_axis(curves[2], top[None], 0)[0]
    # In errors, by Wilson and Hilferty's cube root, less what chance finds among so many times.
    clear = (np.cbrt(highest) - 1 + noise**2 / 9) / (noise / 3) - np.sqrt(
        2 * np.log(steps[top] - at)
    )
    height = crossed + _TOWARD_MAXIMUM * ((clear - 0.5) / 1.5).clip(0, 1) * (highest - crossed)
    # A variance that came out low has too small an error, so that is taken further up.
    upper = np.maximum(height, (height + np.where(clear > -0.5, highest, highest.clip(max=1))) / 2)
    stderr = np.maximum(sampled, noise * upper) * (1 + noise / 4)
    if control is not None:  # what a replica shares with its control is no noise
        stderr = np.where(sampled == 0, 0, stderr)
    stderr = np.hypot(stderr, (clear + 0.5).clip(0, 1) * (highest - height) / 2)
    late = np.nan_to_num(curves[2][steps >= steps[-1] - (steps[-1] - at) / 4]).mean(axis=0)
    falls = crossed > late * (1 + 3 * noise)  # a plateau has no one time
    time = _time_of_peak(steps, curves[2], smooth[2], noise, count)
    return Peak(Estimate.of(height, stderr, count - 1), time.only((clear > 2.5) & falls))


def _candidates(point: Point, at: int, after: range) -> Integers:
    """Every step with counts at first, and then ever fewer."""
    extra = point.extra_steps
    extra = extra[(at < extra) & (extra < after.stop)]
    thinned = np.unique(np.geomspace(1, max(1, len(after)), _MOST_TIMES * 2).astype(int) - 1)
    rows = np.arange(len(after)) if len(after) <= _MOST_TIMES else thinned
    return np.union1d(extra, after.start + after.step * rows)


def _time_of_peak(
    steps: Integers, curve: Floats, smooth: Floats, noise: float, count: int
) -> Estimate:
    """The mean and spread of the times, each weighted by the likelihood that it is the highest."""
    height = np.log(np.nan_to_num(curve) + smooth + 1e-300)
    weights = np.exp(-(height.max(axis=0) - height) / (noise / 2))
    weights *= np.diff(steps, prepend=steps[0] - 1)[:, None]
    best = steps[height.argmax(axis=0)]
    spread = np.sqrt(np.average((steps[:, None] - best) ** 2.0, axis=0, weights=weights) + 1 / 4)
    return Estimate.of(best.astype(float), spread, count - 1)


def _mean_squares(point: Point, window: Window, used: Flags) -> Floats:
    """Each replica's squared deviation, averaged over the window. Their mean is the variance."""
    squares, mean = np.zeros((point.whole, len(point.species))), moments(point, window, used).mean
    for replicas, records, values, _ in point.blocks(("counts",), window):
        squares[replicas] += np.square(values - mean[records]).sum(axis=1) / len(window)
    return squares * used.sum() / (used.sum() - 1)


def _squares_at(
    point: Point,
    steps: Integers,
    halves: list[Flags],
    found: list[Moments],
    picks: tuple[Integers, Integers],
) -> Floats:
    """Each replica's squared deviation at the time that was picked for its half."""
    squares = np.zeros((point.whole, len(point.species)))
    for replicas, records, values, _ in point.blocks(("counts",), steps):
        for half, own, rows in zip(halves, found, picks, strict=False):
            for species, row in enumerate(rows):
                if records.start <= row < records.stop:
                    gaps = (
                        values[half[replicas], row - records.start, species]
                        - own.mean[row, species]
                    )
                    squares[replicas[half[replicas]], species] = gaps**2 / (1 - 1 / half.sum())
    return squares
