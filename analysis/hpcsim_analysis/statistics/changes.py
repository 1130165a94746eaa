"""Changes of the densities: from one window to another, or from a control."""

import numpy as np

from hpcsim_analysis.arrays import Floats, Integers
from hpcsim_analysis.reading.point import Point, Window
from hpcsim_analysis.statistics.averages import (
    as_samples,
    curve_samples,
    grouped,
    lasting,
    lone_bins,
    mean_room,
    moments,
    replica_means,
    window_samples,
    without_seasons,
)
from hpcsim_analysis.statistics.samples import Estimate, Samples, without_rounding

FEWEST_JUMPS = 10  # from which a lone replica's short term gets an error


def change(point: Point, before: Window, after: Window) -> Estimate:
    """Estimate the change of the densities from one window to another, replica by replica.

    A lone one has an error if both windows are long.
    """
    level = replica_means(point, before)
    differences = _complete(without_rounding(replica_means(point, after), level) - level)
    if (
        len(differences) == 1 == point.whole
        and isinstance(before, range)
        and isinstance(after, range)
    ):
        then, now = (window_samples(point, ("counts",), one).estimate() for one in (before, after))
        return now.minus(then)
    found = Samples.of(differences).estimate()
    # Counts can agree by chance. The error is then as if one replica had one individual more.
    by_chance = (found.stderr == 0) & (found.value != 0)
    return found.widened(by_chance / (point.domain.sites * max(1, len(differences))))


def _jumps(point: Point, starts: Integers, ends: Integers) -> Floats:
    """Return the jumps by whole replica, jump and species, with NaN where a replica has no data."""
    steps = np.union1d(starts, ends)
    found = np.full((point.whole, len(steps), len(point.species)), np.nan)
    for replicas, records, values, valid in point.blocks(("counts",), steps):
        found[replicas, records] = np.where(valid[..., None], values, np.nan)
    return found[:, steps.searchsorted(ends)] - found[:, steps.searchsorted(starts)]


def mean_jump(point: Point, starts: Integers, ends: Integers) -> Estimate:
    """Estimate the mean jump of the densities over the repeats of a pulse."""
    if point.whole > 1:
        return summed_jumps(point, starts, ends, np.full(len(starts), 1 / len(starts)))
    series = _complete(_jumps(point, starts, ends)[0])
    if not len(series):
        return Estimate.gap(series.shape[1])
    return as_samples(point, series[None], np.ones((1, len(series)))).estimate()


def summed_jumps(point: Point, starts: Integers, ends: Integers, weights: Floats) -> Estimate:
    """Estimate a weighted sum of the densities' jumps, replica by replica."""
    total, step = np.zeros((point.whole, len(point.species))), max(1, 2**20 // max(1, point.whole))
    for some in (slice(k, k + step) for k in range(0, len(starts), step)):
        total += np.einsum("rjs,j->rs", _jumps(point, starts[some], ends[some]), weights[some])
    return Samples.of(_complete(total)).estimate()


def difference(point: Point, control: Point, window: Window) -> Estimate:
    """Estimate the difference between each replica and its twin in the control."""
    ours, theirs = twins(point, control)
    differences = _complete(
        replica_means(point, window)[ours] - replica_means(control, window)[theirs]
    )
    if len(differences) == 1 == point.whole == control.whole and isinstance(window, range):
        bins, cycles, unit = lone_bins(point, window)
        (own, weights), (other, _) = (
            grouped(p, ("counts",), window, 1, bins, unit=unit) for p in (point, control)
        )
        return as_samples(point, without_seasons(own - other, weights, cycles), weights).estimate()
    return Samples.of(differences).estimate()


def differences_over_time(point: Point, control: Point, steps: Integers) -> Estimate:
    """Estimate the difference from the control by step and species.

    It is paired if both have the same replicas throughout.
    """
    if same_replicas(point, control, steps) and lasting(point, steps).all():
        return curve_samples(point, steps, control).estimate()
    ours, theirs = moments(point, steps), moments(control, steps)
    return Estimate.of(ours.mean - theirs.mean, np.hypot(ours.stderr, theirs.stderr), np.nan)


def same_replicas(point: Point, control: Point, window: Window) -> bool:
    """Return whether each replica that lasts through the window has a twin that does."""
    if point.identities() != control.identities():
        return False
    return bool((lasting(point, window) == lasting(control, window)).all())


def with_lone_error(point: Point, jump: Estimate, steps: int, *windows: range) -> Estimate:
    """Give one replica's jump in a few steps an error, from what it does in as many elsewhere.

    That is the larger of the windows' scatters. Each birth or death of the jump adds to it.
    """
    lag, scatters = -(-steps // point.every), []
    for window in windows:
        if len(window) > FEWEST_JUMPS * lag and lasting(point, window).all():
            history = curve_samples(point, window).mean
            scatters.append(
                (np.var(history[lag:] - history[:-lag], axis=0), len(history) // lag - 1)
            )
    if not scatters or point.setup.has_own_landscape:
        return jump
    variances, dofs = zip(*scatters, strict=True)
    sites = mean_room(point, max(windows, key=len))
    variance = np.max(variances, axis=0) + np.abs(jump.value) / sites
    return Estimate.of(jump.value, np.sqrt(np.where(variance > 0, variance, np.nan)), min(dofs))


def twins(point: Point, control: Point) -> tuple[Integers, Integers]:
    """Return the numbers, among each one's whole replicas, of those that share random streams."""
    theirs = {identity: number for number, identity in enumerate(control.identities())}
    both = [(number, theirs[i]) for number, i in enumerate(point.identities()) if i in theirs]
    ours, others = np.array(both, np.int64).reshape(-1, 2).T
    return ours, others


def _complete(differences: Floats) -> Floats:
    return differences[np.isfinite(differences[:, 0])]
