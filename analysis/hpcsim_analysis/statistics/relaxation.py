"""The relaxation time: the decay time of the slowest mode that a species takes part in.

Nonlinear terms spoil the start of a transient, so the fit starts later and later, until it agrees
with the one before. Under a power law it never does. That later fit is the answer. Sites that
change independently have no such terms, and need only the first.
"""

from collections.abc import Iterator
from enum import Enum
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import special

from hpcsim_analysis.arrays import Floats
from hpcsim_analysis.reading.influence import Influence
from hpcsim_analysis.statistics.modes import (
    BINS_A_DECAY,
    RADIANS,
    Mode,
    bin_width,
    coarse,
    embedded,
    fit_modes,
    plateau,
)
from hpcsim_analysis.statistics.samples import BY_CHANCE

DECAYS_SEEN = 2  # that must lie between the start of the fit and the end
DECAYS_AFTER_GROWTH = 5  # if the time has grown with the start, unless it is FINE
FINE = 0.04  # of the time, for its 95% interval
FEWEST_STARTS = 6
DEPTH = 2  # bins in a state, so that a lone species can ring

_MOST_BINS = 2000
_MOST_FITS = 20
_FEWEST_DOF = 12


class Failure(Enum):
    """The reasons for which a species has no relaxation time."""

    NO_TRANSIENT = "no transient stands out from the noise"
    TOO_FAST = "the transient is over within a record"
    TOO_SLOW = "the run ends too early in the transient, or that follows a power law"
    NO_FIT = "no single decay fits the tail before it sinks into the noise"
    HIDDEN = "the fluctuations show a slower mode than the transient does, which may hide in it"


def fit_relaxation(curves: Floats, how: Influence) -> list[Mode | Failure]:
    """Fit each species' slowest mode to curves by replica (or group), record and species.

    Species that act on each other are fitted together, with those upstream as given. So each keeps
    a time of its own where it can, and equal times in a chain do not blur each other.
    """
    extents = np.array([_extent(curve) for curve in curves.transpose(2, 0, 1)])
    together, found = how.depends & how.depends.T, {}
    for members in {tuple(np.flatnonzero(row)) for row in together if (row & (extents > 0)).any()}:
        own, upstream = list(members), how.depends[members[0]] & ~together[members[0]]
        found[members[0]] = _slowest(
            curves[..., own], curves[..., upstream], extents[own].max(), how
        )
    return [
        _slowest_of([found[k] for k in found if row[k]]) if extent else Failure.NO_TRANSIENT
        for row, extent in zip(how.depends, extents, strict=True)
    ]


def _slowest_of(blocks: list[Mode | Failure | None]) -> Mode | Failure:
    """Return the slowest mode, with an error that leaves room for each other to be the slowest."""
    modes = [one for one in blocks if isinstance(one, Mode)]
    failures = [one for one in blocks if isinstance(one, Failure)]
    if serious := [one for one in failures if one != Failure.TOO_FAST]:
        return serious[0]
    if not modes:
        return Failure.TOO_FAST if failures else Failure.TOO_SLOW
    slowest = min(modes, key=lambda mode: float(mode.rate.value))
    rate = slowest.rate
    room = max(float(rate.value - one.rate.value + one.rate.margin()) for one in modes)
    return slowest._replace(rate=rate.with_error(room / rate.with_error(1).margin()))


def _slowest(series: Floats, inputs: Floats, extent: int, how: Influence) -> Mode | Failure | None:
    """Fit the slowest mode of species that act on each other.

    It is None if those upstream leave them no mode of their own.
    """
    starts = 1 if how.linear else _MOST_FITS
    if not (fits := [*islice(_ever_later(series, inputs, extent, how.markov), starts)]):
        return None if inputs.shape[2] else Failure.NO_FIT
    mode = fits[0] if how.linear else plateau(fits)
    last = mode or fits[-1]
    # A cycle shows its own level, so it need not be followed until it has died away.
    decays = last.records * last.rate.value
    if max(decays, last.records * last.frequency.value / (2 * np.pi)) < DECAYS_SEEN:
        return Failure.TOO_SLOW
    if mode is None or np.isnan(mode.time.value):
        return Failure.TOO_FAST if fits[0].rate.value > 1 else Failure.NO_FIT
    # A power law's time grows until the run's length stops it, which can pass for a plateau.
    grew = fits[0].rate.value > mode.rate.value and not (mode.turns or fits[0].agrees_with(mode))
    if grew and decays < DECAYS_AFTER_GROWTH and mode.roughness[0] > FINE:
        return Failure.TOO_SLOW
    own = coarse(series, mode.width, how.markov)
    amplitudes = np.tensordot(embedded(own, mode.weights.shape[1]), mode.weights)
    return mode if _extent(amplitudes.real) or _extent(amplitudes.imag) else Failure.HIDDEN


def _ever_later(series: Floats, inputs: Floats, extent: int, markov: bool) -> Iterator[Mode]:
    """Yield fits that start a half-life apart, until two start after the transient's extent."""
    length, starts, rate = series.shape[1], [0], np.inf
    plan = _Plan(bin_width(extent / BINS_A_DECAY, length), False)
    while len(starts) < 3 or starts[-3] < extent:
        mode = _fit(series, inputs, starts[-1], plan, markov)
        if mode and (better := _Plan.of(mode, length, markov)) != plan:
            mode = _fit(series, inputs, starts[-1], better, markov)
        if mode is None:
            return
        # Noise is a weak instrument, which damps a ring that has sunk into it.
        if plan.rings and len(starts) > 2 and mode.steady.margin()[0] > mode.roughest * rate:
            return
        yield mode
        plan, (rate, frequency) = _Plan.of(mode, length, markov), mode.steady.value
        # Steps are no longer than a period allows, or than leaves room for several.
        pace = max(rate, frequency / (2 * np.pi), FEWEST_STARTS / length)
        starts.append(starts[-1] + max(1, round(np.log(2) / pace)))


class _Plan(NamedTuple):
    """The bins and the kind of fit that suit a mode best."""

    width: int  # of the bins
    rings: bool  # on a lattice

    @classmethod
    def of(cls, mode: Mode, length: int, markov: bool) -> "_Plan":
        rings = not markov and mode.turns
        return cls(bin_width(mode.scale * (BINS_A_DECAY if rings else 1), length), rings)


def _fit(series: Floats, inputs: Floats, start: int, plan: _Plan, markov: bool) -> Mode | None:
    """Fit the slowest mode from this record on."""
    width = plan.width
    first, span = start // width, slice(start % width, start + _MOST_BINS * width)
    own, given = (coarse(one[:, span], width, markov) for one in (series, inputs))
    if markov:
        return next(iter(fit_modes(own, given, width, first, lag=0, depth=1)), None)
    # Faster modes hide in the fluctuations. A cycle stands apart from them by its frequency.
    # Otherwise the past lies as far back as the start allows, and is the replicas' mean.
    first = max(1, first)
    if plan.rings:
        modes = fit_modes(own, given, width, first, lag=1, depth=RADIANS)
    else:
        modes = fit_modes(own, given, width, first, first, DEPTH, mean=True)
    # A direction that is only just predicted can have any rate, so the surely slowest is taken.
    return min(modes, key=lambda one: max(0, one.rate.value) + one.steady.margin()[0], default=None)


def _extent(curves: Floats) -> int:
    """Count the records that pass before the mean stays within the noise of its last level."""
    count, length = curves.shape
    if length < 3:
        return 0
    curves = curves - curves[:, length // 2 :].mean(axis=1, keepdims=True)
    mean = curves.mean(axis=0)
    if count > 1:
        variances = np.square(curves - mean).sum(axis=0) / (count - 1) / count
        variance = np.maximum(variances, variances.mean())
    else:  # about a line, since the transient need not be over
        times, late = np.arange(length - length // 2), mean[length // 2 :]
        variance = np.square(late - np.polyval(np.polyfit(times, late, 1), times)).mean()
    bound = -special.stdtrit(max(count - 1, _FEWEST_DOF), BY_CHANCE / length) * np.sqrt(variance)
    return int(np.flatnonzero(np.abs(mean) > bound + 1e-12).max(initial=-1)) + 1
