"""Reducing a point's records over replicas or over time, in bounded memory."""

import functools
from typing import NamedTuple

import numpy as np

from hpcsim_analysis.arrays import Flags, Floats, Integers
from hpcsim_analysis.reading.point import SITES, Point, Window, as_array
from hpcsim_analysis.statistics.samples import Estimate, Samples, SeriesSamples, ratio

TIME_BINS = 128  # of time, in a window

_CURVE_GROUPS, _MOST_CURVES = 50, 200
_MOST_NUMBERS = 2**19


class Moments(NamedTuple):
    """The mean and the sum of squares over replicas, by record and column."""

    replicas: Integers
    mean: Floats
    squares: Floats  # summed, about the mean

    @property
    def variance(self) -> Floats:
        """Return the variance with 1/N, as in the papers. One replica has none."""
        return ratio(self.squares, np.where(self.replicas > 1, self.replicas, 0)[:, None])

    @property
    def unbiased(self) -> Floats:
        """Return the variance with 1/(N - 1)."""
        return ratio(self.squares, (self.replicas - 1).clip(0)[:, None])

    @property
    def stderr(self) -> Floats:
        """Return the standard error of the mean."""
        return np.sqrt(ratio(self.variance, (self.replicas - 1)[:, None]))


def moments(
    point: Point, window: Window, chosen: Flags | None = None, name: str = "counts"
) -> Moments:
    """Return the densities' moments over the replicas that have data at each time.

    With `chosen`, only those count.
    """
    count = np.zeros(len(window), np.int64)
    mean, squares = np.zeros((2, len(window), point.width((name,))))
    for replicas, records, values, valid in point.blocks((name,), window):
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


def lasting(point: Point, window: Window) -> Flags:
    """Return which whole replicas have data, and some habitat, throughout the window."""
    reached = point.last_steps >= (window[-1] if len(window) else point.steps + 1)
    return reached & point.with_habitat(window) if point.has_room else reached


def deal(used: Flags, most: int) -> tuple[Integers, int]:
    """Return the group of each replica that is used, and the number of groups.

    Neighbours share one.
    """
    count = int(np.count_nonzero(used))
    places = np.add.accumulate(used, dtype=np.int64) - 1
    return (places * most // count, most) if count > most else (places, count)


def add_by_group(sums: Floats, groups: Integers, values: Floats) -> None:
    """Add each replica's values to the sums of its group. Both are along the first axis."""
    if len(groups):
        first, last = groups[0], groups[-1]
        if last - first + 1 < len(groups):
            values = np.add.reduceat(values, groups.searchsorted(np.arange(first, last + 1)))
        sums[first : last + 1] += values


def grouped(
    point: Point,
    names: tuple[str, ...],
    window: Window,
    groups: int,
    bins: int,
    columns: list[int] | None = None,
    unit: int = 1,
) -> tuple[Floats, Floats]:
    """Return sums by group of lasting replicas, time bin and column, and weights by group and bin.

    A sum over its weight is a value per site. Each bin has a multiple of `unit` records.
    """
    used = lasting(point, window)
    group_of, groups = deal(used, groups)
    width = point.width(names) if columns is None else len(columns)
    sums = np.zeros((width, groups, bins)).transpose(1, 2, 0)
    edges = _edges(len(window), bins, unit)
    # Summed as whole numbers, what never changes has exactly the same mean in every bin.
    for replicas, records, values, _ in point.blocks(names, window, columns, per_site=False):
        first, end = edges.searchsorted([records.start + 1, records.stop])
        if end - first + 1 < records.stop - records.start:
            starts = (edges[first - 1 : end] - records.start).clip(0)
            values = np.add.reduceat(values, starts, axis=1)
        if not (own := used[replicas]).all():
            replicas, values = replicas[own], values[own]
        add_by_group(sums[:, first - 1 : end], group_of[replicas], values)
    sizes = np.bincount(group_of[used], minlength=groups) * float(point.domain.sites)
    return sums, sizes[:, None] * (edges[1:] - edges[:-1])


@functools.lru_cache(maxsize=16)
def _edges(length: int, bins: int, unit: int) -> Integers:
    return -(-np.arange(bins + 1) * (length // unit) // max(1, bins)) * unit


def binned(
    point: Point, names: tuple[str, ...], window: range, columns: list[int] | None = None
) -> tuple[Floats, Floats]:
    """Return `grouped` in many short bins, with the seasons taken out of a lone replica's."""
    bins, cycles, unit = lone_bins(point, window)
    width = point.width(names) if columns is None else len(columns)
    groups = max(_CURVE_GROUPS, _MOST_NUMBERS // (max(1, bins) * width))
    sums, weights = grouped(point, names, window, groups, bins, columns, unit)
    return without_seasons(sums, weights, cycles), weights


def lone_bins(point: Point, window: range) -> tuple[int, int, int]:
    """Return the numbers of bins, of cycles that they tile alike or 0, and of records in a unit."""
    lone = np.count_nonzero(lasting(point, window)) == 1
    if not (lone and point.forcing.spans_whole_cycles(window)):
        return min(len(window), TIME_BINS), 0, 1
    cycles = len(window) // (records := point.forcing.cycle(window) // window.step)
    if cycles > TIME_BINS:
        return TIME_BINS, 0, records
    return cycles * min(records, TIME_BINS // cycles), cycles, 1


def without_seasons(sums: Floats, weights: Floats, cycles: int) -> Floats:
    """Take each phase's mean out of a lone replica's bins, and make up for the noise in it."""
    if not cycles:
        return sums
    phases = (sums[0] / weights[0, :, None]).reshape(cycles, -1, sums.shape[2])
    noise = (phases - phases.mean(axis=0)) * np.sqrt(cycles / max(1, cycles - 1))
    return (noise.reshape(sums.shape) + sums.sum(axis=1) / weights.sum()) * weights[..., None]


def as_samples(point: Point, sums: Floats, weights: Floats) -> Samples:
    """Turn sums by group and bin into samples: the groups' means, or a lone replica's series.

    That series says nothing of what is fixed in the replica, and then gives no error.
    """
    if len(sums) == 1 and not point.setup.has_own_landscape:
        return SeriesSamples.of(sums[0], weights[0])
    return Samples.of(sums.sum(axis=1), weights.sum(axis=1))


def replica_means(point: Point, window: Window) -> Floats:
    """Return each whole replica's mean densities over a window, or NaN if it stopped sooner."""
    means = np.full((point.whole, len(point.species)), np.nan)
    sums, weights = grouped(point, ("counts",), window, max(1, point.whole), 1)
    means[lasting(point, window)] = sums[:, 0] / weights
    return means


def window_samples(point: Point, names: tuple[str, ...], window: range) -> Samples:
    """Return samples of the mean over a window: the lasting replicas, or a lone one's series."""
    if np.count_nonzero(lasting(point, window)) == 1:
        return as_samples(point, *binned(point, names, window))
    return as_samples(point, *grouped(point, names, window, most_groups(point.width(names)), 1))


def mean_room(point: Point, window: Window, name: str = SITES) -> float:
    """Return the mean habitable sites, or bonds, over the window and the replicas with data."""
    if not point.has_room:
        return point.domain.sites if name == SITES else point.domain.bonds
    total, records = 0.0, 0
    for block in point.heads.blocks((name,), window, per_site=False):
        total, records = total + block.values.sum(), records + int(block.valid.sum())
    return float(ratio(total, records))


def curve_samples(point: Point, window: Window, control: Point | None = None) -> Samples:
    """Return samples of the mean densities at each time, less a control's of the same replicas."""
    return Samples.of(*_curve_sums(point, window, control, _CURVE_GROUPS))


def curves(point: Point, window: Window, control: Point | None = None) -> Floats:
    """Return the same densities by replica, time and species. Very many replicas are grouped."""
    sums, weights = _curve_sums(point, window, control, _MOST_CURVES)
    sums /= weights[:, None, None]
    return sums


def _curve_sums(
    point: Point, window: Window, control: Point | None, most: int
) -> tuple[Floats, Floats]:
    groups = max(8, min(most, 2**22 // (len(window) * len(point.species))))
    sums, weights = grouped(point, ("counts",), window, groups, len(window))
    if control is not None:
        sums -= grouped(control, ("counts",), window, groups, len(window))[0]
    return sums, weights.max(axis=1, initial=0)


class Cycle(NamedTuple):
    """The mean densities from one pulse to the next."""

    since: Integers  # a pulse, up to the record just before the next
    density: Estimate  # by that and species


def mean_cycle(point: Point, pulses: range, window: range) -> Cycle | None:
    """Return the time series from one pulse to the next, averaged over those in the window."""
    inside = [
        at for at in pulses if window and window[0] - window.step <= at <= window[-1] - pulses.step
    ]
    if not inside or not lasting(point, window).any():
        return None
    kept = np.union1d(as_array(point.window(inside[0] + 1, window[-1])), point.extra_steps)
    steps = kept[(inside[0] < kept) & (kept <= inside[-1] + pulses.step)]
    since, phase = np.unique((steps - inside[0] - 1) % pulses.step + 1, return_inverse=True)
    used, repeats = lasting(point, window), np.bincount(phase, minlength=len(since))
    groups, group_of = min(_CURVE_GROUPS, int(used.sum())), (np.cumsum(used) - 1) % _CURVE_GROUPS
    sums = np.zeros((groups, len(since), len(point.species)))
    for replicas, records, values, _ in point.blocks(("counts",), steps):
        where = group_of[replicas[used[replicas]], None], phase[records]
        np.add.at(sums, where, values[used[replicas]])
    found = Samples.of(
        sums / repeats[:, None], np.bincount(group_of[used]).astype(float)
    ).estimate()
    return Cycle(since[repeats == len(inside)], found.at(np.flatnonzero(repeats == len(inside))))


def most_groups(width: int) -> int:
    """Return the number of replicas above which they are dealt into groups."""
    return max(20, min(10_000, 2**22 // width))
