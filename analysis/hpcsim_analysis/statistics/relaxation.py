"""The relaxation time: the decay time of the last mode that is left in a transient.

Faster modes and nonlinear terms spoil the start of a transient. So the fit starts later and later,
until it passes its tests twice in a row. The second of those fits is the answer, because what the
tests just missed in the first has decayed by then.
"""

import math
from enum import Enum
from typing import NamedTuple

import numpy as np

from hpcsim_analysis.statistics.decay import FEWEST_VALUES, Decay, Mode, fit_decay, guess_mode
from hpcsim_analysis.statistics.samples import Estimate, Samples

_MOST_STARTS = 30
_VAGUEST, _VAGUEST_ALONE = 0.25, 0.18  # relative errors; one replica's tests see less
_OVER_POWER_LAW = 4  # in χ²
_SHORTEST = 1.0  # records
_DECAYS_SEEN = 2  # that must fit between the start of the fit and the curve's end


class Failure(Enum):
    NO_TRANSIENT = "no transient stands out from the noise"
    TOO_FAST = "the transient is over within a few records"
    TOO_SLOW = "the run ends too early in the transient"
    POWER_LAW = "the tail could as well be a power law, which has no relaxation time"
    NO_FIT = "no single decay fits the tail before it sinks into the noise"


class Relaxation(NamedTuple):
    """In records."""

    time: Estimate
    period: Estimate  # a gap, unless it rings
    start: int  # of the fit


def fit_relaxation(curve: Samples) -> Relaxation | Failure:
    """`curve` is the ensemble's mean at each record."""
    length, extent = len(curve.mean), _extent(curve)
    if length < FEWEST_VALUES + 2:
        return Failure.TOO_SLOW if extent else Failure.NO_TRANSIENT
    if extent < 3:
        return Failure.TOO_FAST if extent else Failure.NO_TRANSIENT
    curve = curve[: max(5 * extent, 40)]
    start, failure = 0, Failure.NO_FIT
    earlier: list[Decay | None] = []
    for _ in range(_MOST_STARTS):
        if start > extent or len(curve.mean) - start < FEWEST_VALUES + 2:
            break
        last = earlier[-1] if earlier else None
        tail = curve[start:]
        plain = guess_mode(tail.mean, oscillating=False)
        found = _fit_either(tail, plain, last)
        if found and last and _confirms(found, last):
            whole = len(earlier) == 1
            if found.time.value < _SHORTEST:
                return Failure.TOO_FAST
            if _DECAYS_SEEN * found.time.value > length - start and not _rings_twice(found, length):
                return Failure.TOO_SLOW
            if found.vagueness > (_VAGUEST if len(curve.shifts) else _VAGUEST_ALONE):
                return Failure.NO_FIT
            if last.over_power_law < (-2 if whole else _OVER_POWER_LAW):
                return Failure.POWER_LAW
            if not _still_growing([*earlier[-2:], found]):
                if whole and len(curve.shifts):
                    return Relaxation(found.time, found.period, start)
                return Relaxation(
                    _widened(found.time, last.time), _widened(found.period, last.period), start
                )
        earlier.append(found)
        rate = found.mode.rate if found and found.mode.rate > 0 else plain.rate
        failure = Failure.TOO_SLOW if _DECAYS_SEEN / rate > length - start else Failure.NO_FIT
        start += max(1, round(min(0.7 / rate, len(curve.mean) / 12)))
    return failure


def _extent(curve: Samples) -> int:
    """How many records pass before the curve stays within the noise of its last level."""
    length = len(curve.mean)
    if length < 3:
        return 0
    late = curve.mean[-max(3, length // 3) :]
    if len(curve.shifts):
        noise = math.sqrt(np.square(curve.estimate().stderr).mean())
    else:
        times = np.linspace(-1, 1, len(late))
        smooth = np.polynomial.Polynomial.fit(times, late, min(2, len(late) - 2))(times)
        noise = 1.5 * float(np.std(late - smooth))
    bound = (2 + math.sqrt(2 * math.log(length))) * noise + 1e-12 * abs(late.mean())
    return int(np.flatnonzero(np.abs(curve.mean - late.mean()) > bound).max(initial=-1)) + 1


def _fit_either(tail: Samples, plain: Mode, last: Decay | None) -> Decay | None:
    """The kind that held from the last start if it still does, or else the simpler that holds."""
    if last and last.holds and (again := _fit(tail, last.mode)) and again.holds:
        return again
    simple = _fit(tail, plain)
    if simple and simple.holds:
        return simple
    ringing = _fit(tail, guess_mode(tail.mean, oscillating=True))
    return ringing if ringing and (ringing.holds or not simple) else simple


def _fit(tail: Samples, guess: Mode) -> Decay | None:
    """Two plain decays can pass for a sinusoid that hardly turns, so that is none."""
    found = fit_decay(tail, guess)
    if found is None or found.mode.rate <= 0:
        return None
    turns = found.mode.frequency > 0.6 * found.mode.rate and found.period.value < len(tail.mean)
    return found if turns or not guess.frequency else None


def _confirms(fit: Decay, earlier: Decay) -> bool:
    """An earlier fit has more to go by, so if it is the vaguer, it has taken a misfit for noise."""
    alike = bool(fit.mode.frequency) == bool(earlier.mode.frequency)
    return fit.holds and earlier.holds and alike and earlier.vagueness < 1.2 * fit.vagueness


def _rings_twice(found: Decay, length: int) -> bool:
    """A sinusoid shows its own level, so it need not be followed until it has died away."""
    return bool(2 * found.period.value < length)


def _still_growing(fits: list[Decay | None]) -> bool:
    """As it does while a faster mode is dying away."""
    times = [fit.time.value for fit in fits if fit and not fit.mode.frequency]
    return len(times) == 3 and times[0] < times[1] and 1.1 * times[1] < times[2]


def _widened(estimate: Estimate, earlier: Estimate) -> Estimate:
    """With a systematic error, from how much the start of the fit still matters."""
    change = 0.7 * (estimate.value - earlier.value)
    return estimate._replace(stderr=math.hypot(estimate.stderr, change))
