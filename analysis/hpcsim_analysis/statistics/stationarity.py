"""Whether a window of time is stationary.

Each replica's series is split into cosines. In a stationary window each of them has a mean of 0
over the replicas, however long the memory is. The first is the trend; the others show a transient
that oscillates, or dies away early in the window.

`no` needs a drift that chance cannot explain. `yes` needs no hint of one, and a window so long that
the replicas have wandered to and fro in it: in a shorter one, a slow drift would not show.
"""

from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.statistics.averages import grouped, lasting
from hpcsim_analysis.statistics.memory import longest_memory
from hpcsim_analysis.statistics.samples import Floats, cosines, ratio

_FALSE_ALARM = 0.008  # the chance of `no` in a stationary window is at most this
_HINT = 0.025  # and that of `unclear` for a hint of drift
# How the false alarms are shared among the tests.
_TREND, _ANY_SHAPE, _ONE_COSINE, _VARIANCE = 0.45, 0.2, 0.2, 0.15

_BINS = 256
_FEWEST_RECORDS = 5
_ENOUGH_REPLICAS = 10  # to tell the noise of the trend by themselves
_NOTICEABLE = 0.3  # a drift, in standard deviations of one replica


class Stationarity(NamedTuple):
    settled: Literal["yes", "no", "unclear"]
    reason: str = ""
    noticeable: bool = False  # a drift that would change the variance too, not just show in a mean


class _Evidence(NamedTuple):
    chance: float  # of so clear a drift in a stationary window, over all tests and columns
    trend: Floats  # in each column, signed, as the chance of no more than that
    mixed: bool
    noticeable: bool


def stationarity(point: Point, window: range) -> Stationarity:
    """Judged by all densities, like pairs and traits together, in the replicas that last."""
    if len(window) < 2 or not lasting(point, window).any():
        return Stationarity("unclear", "it has too few records")
    found = _examine(point, window)
    if found.chance < _FALSE_ALARM:
        return Stationarity("no", "the replicas are still drifting", found.noticeable)
    if len(window) < _FEWEST_RECORDS:
        return Stationarity("unclear", "it has too few records")
    if not found.mixed:
        if _continues_a_drift(point, window, found):
            return Stationarity("no", "the replicas are still drifting", noticeable=True)
        return Stationarity("unclear", "it is too short for so slow a system")
    if found.chance < _HINT:
        return Stationarity("unclear", "there is a hint of a drift")
    times = point.fates.times[lasting(point, window)]
    if ((window[0] < times) & (times <= window[-1])).any():
        return Stationarity("unclear", "replicas are still losing species")
    return Stationarity("yes")


def _continues_a_drift(point: Point, window: range, found: _Evidence) -> bool:
    """With a memory as long as the window, a drift just before it cannot have ended within it."""
    since = max((at + 1 for at in point.perturbation_times if at < window[0]), default=0)
    longer = point.window(max(since, window[0] - (window[-1] - window[0]) // 2), window[-1])
    if len(longer) == len(window):
        return False
    trend = _examine(point, longer).trend
    clear = np.abs(trend) > 1 - _FALSE_ALARM / 2 / trend.size
    return bool((clear & (np.sign(trend) * found.trend > 0.9)).any())


def _examine(point: Point, window: range) -> _Evidence:
    series, densities = _series(point, window)
    count = len(series)
    waves = cosines(series, axis=1)[:, 1:]  # by replica, cosine and column
    mean = waves.mean(axis=0)
    # One replica has only its own cosines to tell the noise by.
    noise = (waves - waves[0]).var(axis=0, ddof=1) if count > 1 else waves[0] ** 2
    moving = np.asarray(np.abs(waves).any(axis=(0, 1)))
    if not moving.any():
        return _Evidence(1.0, np.zeros(len(moving)), mixed=True, noticeable=False)

    signal = count * mean**2
    trend = _chance(signal[0], *_trend_noise(noise, count))
    chances = [trend / _TREND]
    noticeable = True
    if count > 1:
        # Satterthwaite's number of cosines that matter. Slow ones get more of the false alarms.
        power = noise + signal / count
        matter = np.minimum(
            *(ratio(p.sum(axis=0) ** 2, (p**2).sum(axis=0)) for p in (noise, power))
        )
        whole = _chance(
            signal.sum(axis=0), noise.sum(axis=0), count - 1, np.nan_to_num(matter, nan=1)
        )
        shares = 1 / np.arange(1, len(mean) + 1)[:, None]
        single = _chance(signal, np.maximum(noise, 1e-9 * signal.max(axis=0)), count - 1)
        chances += [whole / _ANY_SHAPE, (single * shares.sum() / shares).min(axis=0) / _ONE_COSINE]
        scatter = series.var(axis=0, ddof=1).sum(axis=0) * lasting(point, window).sum() / count
        drift = (signal - noise).sum(axis=0) / count
        noticeable = bool((drift > _NOTICEABLE**2 * scatter)[moving].any())
    chance = np.min(chances, axis=0)[moving].min() * moving.sum()
    if count >= _ENOUGH_REPLICAS:
        squares = cosines((series - series.mean(axis=0))[:, :, :densities] ** 2, axis=1)[:, 1]
        widening = _chance(
            count * squares.mean(axis=0) ** 2, squares.var(axis=0, ddof=1), count - 1
        )
        widening = widening.min() * densities / _VARIANCE
        chance, noticeable = min(chance, widening), noticeable or widening < _FALSE_ALARM

    return _Evidence(
        float(chance), np.sign(mean[0]) * (1 - trend), _mixed(noise, count), noticeable
    )


def _mixed(noise: Floats, replicas: int) -> bool:
    """Whether the window is surely a few times longer than the memory.

    Fewer replicas see less of a drift, so they need a longer window.
    """
    noise = noise[:, noise.any(axis=0)]
    corner = longest_memory(noise, max(1, replicas - 1), doubt=2).corner  # a one-sided 2%
    # A random walk has over half of its variance in the first cosine.
    return bool((corner > 0.4 + 2 / replicas).all() and (2 * noise[0] < noise.sum(axis=0)).all())


def _series(point: Point, window: range) -> tuple[Floats, int]:
    """By replica (or group of them), bin of time and column, and how many columns are densities."""
    count = len(point.species)
    # Where a site holds one species, the others' densities fix the background's.
    own = [point.species.index(name) for name in point.organisms]
    like = [count + point.pairs.index((k, k)) for k in own]
    names: tuple[str, ...] = ("counts", "pairs")
    columns = own + like
    if point.trait:
        names, columns = (
            (*names, "trait_sums"),
            columns + [count + len(point.pairs) + k for k in own],
        )
    bins = min(len(window), _BINS)
    groups = max(_ENOUGH_REPLICAS, min(1000, 2**21 // (bins * len(columns))))
    sums, weights = grouped(point, names, window, groups, bins, columns)
    return sums / weights[:, :, None], len(own)


def _trend_noise(noise: Floats, replicas: int) -> tuple[Floats, int]:
    """The variance of the first cosine in each column, and its degrees of freedom.

    Few replicas borrow from the next cosines, by the steepest exponential memory that fits them.
    """
    if replicas >= _ENOUGH_REPLICAS or (len(noise) < 4 and replicas > 1):
        return noise[0], replicas - 1
    skip, each = int(replicas == 1), max(1, replicas - 1)
    if len(noise) < 4:
        return np.full(noise.shape[1], np.inf), 1
    shape = longest_memory(noise, each, doubt=1.35, skip=skip).shape  # a one-sided 5%
    near = slice(skip, min(len(shape), skip - (-16 // each)))
    borrowed = (noise[near] / shape[near]).mean(axis=0) * shape[0]
    return (borrowed if skip else np.maximum(borrowed, noise[0])), (near.stop - skip) * each


def _chance(signal: Floats, noise: Floats, dof: int, terms: Floats | int = 1) -> Floats:
    """Of so large a ratio of two variances, each summed over `terms`."""
    excess = np.where(noise > 0, ratio(signal, noise), np.where(signal > 0, np.inf, 0))
    return np.asarray(special.fdtrc(terms, terms * dof, excess))
