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
from hpcsim_analysis.statistics.memory import fitting_memory
from hpcsim_analysis.statistics.samples import Estimate, Samples, cosines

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


def fit_relaxation(curve: Samples) -> Relaxation | Failure:
    """`curve` is the ensemble's mean at each record."""
    length, extent = len(curve.mean), _extent(curve)
    if length < FEWEST_VALUES + 2:
        return Failure.TOO_SLOW if extent else Failure.NO_TRANSIENT
    if extent < 3:
        return Failure.TOO_FAST if extent else Failure.NO_TRANSIENT
    memory = _shortest_memory(curve[extent:]) if 2 * extent <= length else 0.0
    curve, lone = curve[: max(5 * extent, 40)], not len(curve.shifts)
    start, failure = 0, Failure.NO_FIT
    fits: list[Decay | None] = []
    starts: list[int] = []
    while len(fits) < _MOST_STARTS and start <= min(extent, len(curve.mean) - FEWEST_VALUES - 2):
        last, tail = fits[-1] if fits else None, curve[start:]
        plain = guess_mode(tail.mean, oscillating=False)
        fits.append(found := _fit_either(tail, plain, last))
        starts.append(start)
        if found and last and _confirms(found, last):
            if len(starts) > 2 and 0 < last.over_power_law < _OVER_POWER_LAW:
                # The earliest fit that holds has the most to tell the two shapes by.
                earliest = _fit(curve[(starts[-3] + starts[-2] + 1) // 2 :], last.mode)
                if earliest and earliest.holds:
                    last = last._replace(over_power_law=earliest.over_power_law)
            outcome = _conclude(found, last, fits[:-2], length - start, lone)
            # Many replicas tell the memory so well that all the doubt lies with the fit.
            longest = found.time.value * (1 + (1 + (len(curve.shifts) >= 10)) * found.vagueness)
            too_fast = not found.mode.frequency and memory > longest
            if isinstance(outcome, Failure) or not (too_fast or _still_growing(fits[-3:])):
                return outcome
        rate = found.mode.rate if found else plain.rate
        failure = Failure.TOO_SLOW if _DECAYS_SEEN / rate > length - start else Failure.NO_FIT
        start += max(1, round(min(0.7 / rate, len(curve.mean) / 12)))
    return failure


def _conclude(
    fit: Decay, last: Decay, earlier: list[Decay | None], records: int, lone: bool
) -> Relaxation | Failure:
    """From two fits in a row that hold, the later of which has so many records."""
    if fit.time.value < _SHORTEST:
        return Failure.TOO_FAST
    # A sinusoid shows its own level, so it need not be followed until it has died away.
    if _DECAYS_SEEN * fit.time.value > records and not 2 * fit.period.value < records:
        return Failure.TOO_SLOW
    vaguest = _VAGUEST_ALONE if lone else _VAGUEST
    if fit.vagueness > vaguest:
        # A sinusoid has too much shape to fit by accident, so its first fit will do.
        if lone or not fit.mode.frequency or last.vagueness > vaguest:
            return Failure.NO_FIT
        return Relaxation(_widened(last.time, fit.time), _widened(last.period, fit.period))
    # A curve that began like a power law must show more clearly that it does not end as one.
    faster = [one for one in earlier if one and one.mode.rate > last.mode.rate]
    began_so = any(one.over_power_law < -2 * _OVER_POWER_LAW for one in faster)
    if last.over_power_law < (_OVER_POWER_LAW * (1 + began_so) if earlier else -2):
        return Failure.POWER_LAW
    if not (earlier or lone):
        return Relaxation(fit.time, fit.period)
    time = _widened(fit.time, last.time)
    # A precise fit that agrees with the one before shows that the changes have ended.
    to_come = min(_change_to_come([*earlier[-2:], last]), 3 * float(time.stderr))
    time = time.with_error(math.hypot(time.stderr, to_come))
    if time.stderr > time.value / 2:  # as where a sinusoid nears its level, and seems to speed up
        return Failure.NO_FIT
    return Relaxation(time, _widened(fit.period, last.period))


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


def _shortest_memory(late: Samples) -> float:
    """How long the late fluctuations surely last. The last mode cannot be faster than they are."""
    draws = late.shifts if len(late.shifts) else late.mean[None]
    power = np.square(cosines(draws, axis=1)[:, 1:]).sum(axis=0)
    skip = int(not len(late.shifts))  # a lone curve's slowest cosine may be the transient's
    if len(power) < FEWEST_VALUES:
        return 0.0
    first, second = (half.var(axis=1).sum() for half in np.array_split(draws, 2, axis=1))
    if not 5 * second > first:  # they die out with the species, and so show no steady memory
        return 0.0
    doubt = 1.35 if len(draws) >= 10 else 0.3  # few replicas need this check more
    corner = fitting_memory(power, max(1, len(draws) - 1), doubt, skip, longest=False).corner
    return float(len(late.mean) / (math.pi * corner))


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


def _still_growing(fits: list[Decay | None]) -> bool:
    """As it does while a faster mode is dying away."""
    times = [fit.time.value for fit in fits if fit and not fit.mode.frequency]
    return len(times) == 3 and bool(times[0] < times[1] and 1.1 * times[1] < times[2])


def _widened(estimate: Estimate, other: Estimate) -> Estimate:
    """With a systematic error, from how much the start of the fit still matters."""
    change = 0.7 * (estimate.value - other.value)
    return estimate.with_error(math.hypot(estimate.stderr, change))


def _change_to_come(fits: list[Decay | None]) -> float:
    """What later starts would still do to the time, if its changes go on shrinking as they have.

    That matters where it converges slowly, as with two modes of nearly the same rate.
    """
    times = [fit.time.value for fit in fits if fit and not fit.mode.frequency]
    if len(times) < 2 or abs(change := times[-1] - times[-2]) > times[-1] / 2:
        return 0.0
    shrinking = change / (times[1] - times[0]) if len(times) == 3 else 0.5
    return float(min(abs(change), times[-1] / 5) * np.clip(shrinking, 0, 0.6) / 0.6)
