"""Reducing a point's records over replicas or over time, in bounded memory."""

import math
from typing import NamedTuple

import numpy as np

from hpcsim_analysis.reading.point import Integers, Point
from hpcsim_analysis.statistics.samples import Floats, Samples, blocked, ratio

_MOST_GROUPS = 10_000  # more replicas than this are dealt into groups
_TIME_BINS = 4096


class Moments(NamedTuple):
    """Over replicas, by record and column."""

    replicas: Integers
    mean: Floats
    squares: Floats  # summed, about the mean

    @property
    def variance(self) -> Floats:
        """With 1/N, as in the papers. One replica has none."""
        return ratio(self.squares, np.where(self.replicas > 1, self.replicas, 0)[:, None])

    @property
    def stderr(self) -> Floats:
        return np.sqrt(ratio(self.variance, (self.replicas - 1)[:, None]))


def moments(point: Point, window: range, chosen: np.ndarray | None = None) -> Moments:
    """Of the densities, over the replicas that have data at each time, or the `chosen` of those."""
    count = np.zeros(len(window), np.int64)
    mean, squares = np.zeros((2, len(window), len(point.species)))
    for replicas, records, values, valid in point.blocks(("counts",), window):
        valid = valid if chosen is None else valid & chosen[replicas, None]
        added, weight = valid.sum(axis=0), valid[:, :, None]
        # Measured from a value that is there, equal replicas have a variance of exactly 0.
        offset = np.take_along_axis(values, valid.argmax(axis=0)[None, :, None], 0)[0]
        values -= offset
        values *= weight
        own = values.sum(axis=0) / np.maximum(added, 1)[:, None]
        values -= own
        values *= weight
        # Chan, Golub and LeVeque's update of a mean and a sum of squares.
        share = (added / np.maximum(count[records] + added, 1))[:, None]
        gap = offset + own - mean[records]
        squares[records] += np.einsum("rtc,rtc->tc", values, values)
        squares[records] += gap**2 * count[records, None] * share
        mean[records] += gap * share
        count[records] += added
    mean[count == 0] = np.nan
    return Moments(count, mean, squares)


def lasting(point: Point, window: range) -> np.ndarray:
    """Which whole replicas have data throughout the window."""
    return point.last_steps >= (window[-1] if window else point.steps + 1)


def grouped(point: Point, names: tuple[str, ...], window: range, groups: int, bins: int) -> Samples:
    """Sums by group of lasting replicas, bin of time and column. Weights are by group and bin."""
    used = lasting(point, window)
    group_of = (np.cumsum(used) - 1) % groups
    groups = min(groups, int(used.sum()))
    width = sum(math.prod(point.columns(name)) for name in names)
    sums, weights = np.zeros((groups, bins, width)), np.zeros((groups, bins))
    for replicas, records, values, _ in point.blocks(names, window):
        keep = used[replicas]
        bin_of = np.arange(records.start, records.stop) * bins // len(window)
        starts = np.flatnonzero(np.diff(bin_of, prepend=-1))
        own, span = group_of[replicas[keep]], slice(bin_of[0], bin_of[-1] + 1)
        np.add.at(sums[:, span], own, np.add.reduceat(values, starts, axis=1)[keep])
        np.add.at(weights[:, span], own, np.diff(starts, append=len(bin_of)))
    return Samples(sums, weights)


def window_samples(point: Point, names: tuple[str, ...], window: range) -> Samples:
    """Samples of the mean over a window: the lasting replicas, or blocks in time of a lone one."""
    if lasting(point, window).sum() == 1:
        sums, weights, _ = grouped(point, names, window, 1, min(len(window), _TIME_BINS))
        return blocked(Samples(sums[0], weights[0]))
    width = sum(math.prod(point.columns(name)) for name in names)
    sums, weights, _ = grouped(point, names, window, min(_MOST_GROUPS, 2**22 // width), 1)
    return Samples(sums[:, 0], weights[:, 0])


def curve_samples(point: Point, names: tuple[str, ...], window: range, groups: int = 20) -> Samples:
    """Samples of the ensemble's mean at each time, from the lasting replicas."""
    sums, weights, _ = grouped(point, names, window, groups, len(window))
    return Samples(sums, weights.max(axis=1, initial=0))
