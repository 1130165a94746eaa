"""The speed of a front from its increments, and tests of whether that speed is constant."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from hpcsim_analysis.arrays import Floats, Integers
from hpcsim_analysis.statistics.samples import BY_CHANCE, Estimate, Samples

_BATCHES = 10
# The distance grows as the time to the power 1 for a wave, and 1/2 for diffusion.
_BORDER_EXPONENT = 3 / 4
# Behind a wave the counts grow in step with the place, and in diffusion not at all.
_FILLING = 1 / 2


class Span(NamedTuple):
    """The numbers of two snapshots."""

    first: int
    last: int


@dataclass(frozen=True)
class Track:
    """A front's places by replica and snapshot. Its times count from when it was set off."""

    times: Integers
    places: Floats
    doubts: Floats | None = None  # by time, in sites: how far the mean place may be off

    def interpolated(self, times: Integers) -> "Track":
        """Interpolate by a monotone cubic. Its distance from the straight line is the doubt."""
        places = PchipInterpolator(self.times, self.places, axis=1)(times)
        straight = np.interp(times, self.times, self.places.mean(axis=0))
        return Track(times, places, np.abs(places.mean(axis=0) - straight))

    def mistimed(self, steps: Floats) -> "Track":
        """Add as doubt the distance moved in the `steps` by which the times miss their phase."""
        pace = np.abs(np.diff(self.places.mean(axis=0))).sum() / np.ptp(self.times)
        before = 0 if self.doubts is None else self.doubts
        return Track(self.times, self.places, np.hypot(before, pace * steps))

    def _doubt(self, span: Span) -> float:
        """Return the doubt of the speed over a span."""
        if self.doubts is None:
            return 0
        return float(np.hypot(*self.doubts[list(span)]) / np.ptp(self.times[list(span)]))

    def between(self, start: float, end: float) -> Span:
        """Return the span between the snapshots nearest to two shares of the time."""
        first, last = (int(np.abs(self.times - s * self.times[-1]).argmin()) for s in (start, end))
        return Span(first, last)

    def speed(self, span: Span) -> Estimate:
        """Estimate the speed as the distance over the time.

        With independent increments, no fitted line does better. One replica's error is by batch
        means: its increments over stretches of the span.
        """
        if len(self.places) > 1:
            return Samples.of(self._speeds(span)).estimate().widened(self._doubt(span))
        cuts = np.unique(np.linspace(*span, _BATCHES + 1).round().astype(int))
        found = Samples.of(
            np.diff(self.places[0, cuts]), np.diff(self.times[cuts]) * 1.0
        ).estimate()
        found = found.with_error(np.where(found.stderr > 0, found.stderr, np.nan))
        return found.widened(self._doubt(span))

    def excess(self, early: Span, late: Span, exponent: float = 1) -> Estimate:
        """Return the late speed, less the early one extrapolated by this power of the time."""
        if early.first >= early.last or late.first >= late.last:
            return Estimate.gap()
        law = Track(self.times, self.times[None].astype(float) ** exponent)
        factor = float(law._speeds(late)[0] / law._speeds(early)[0])
        if len(self.places) > 1:
            found = Samples.of(self._speeds(late) - factor * self._speeds(early)).estimate()
            return found.widened(self._doubt(late) + factor * self._doubt(early))
        return self.speed(late).minus(self.speed(early).scaled(factor))

    def _speeds(self, span: Span) -> Floats:
        first, last = span
        return (self.places[:, last] - self.places[:, first]) / np.ptp(self.times[[first, last]])

    def acceleration(self, span: Span) -> Estimate:
        """Estimate the change of speed between the span's halves, over the time between them."""
        middle = sum(span) // 2
        change = self.excess(Span(span.first, middle), Span(middle, span.last))
        return change.scaled(2 / float(np.ptp(self.times[list(span)])))

    def is_diffusive(self, counts: Floats) -> bool:
        """Return whether it clearly slows, and is not clearly more like a wave than diffusion.

        The later half of the time is compared with the first quarter. A wave that leapt ahead at
        its start is told by the second quarter, or by the species' `counts`, which grow with it.
        """
        first, second, late = (
            self.between(*part) for part in np.array([[0, 1], [1, 2], [2, 4]]) / 4
        )
        direction = np.sign(self.places[:, -1].mean() - self.places[:, 0].mean())
        return bool(
            direction
            and self.excess(first, late).sign() == -direction
            and self.excess(first, late, _BORDER_EXPONENT).sign() != direction
            and self.excess(second, late, _BORDER_EXPONENT).sign() != direction
            and not self._fills(counts, first, late, direction)
        )

    def _fills(self, counts: Floats, early: Span, late: Span, direction: float) -> bool:
        """Return whether the counts change steadily, and by about the same share as the place."""
        steady = Track(self.times, counts).excess(early, late, _BORDER_EXPONENT).value
        grown, moved = (
            direction * np.log(one[:, late.last].sum() / one[:, late.first].sum())
            for one in (counts, self.places + 1)
        )
        return bool(direction * steady > 0 and grown > _FILLING * moved > 0)

    def has_stopped(self) -> bool:
        """Return whether some replica mostly stays at its farthest place, beyond chance.

        That chance is the share of the increments on the way there in which a front did not move.
        """
        places = self.places * (1 if self.places[:, -1].mean() >= self.places[:, 0].mean() else -1)
        farthest = places == places.max(axis=1, keepdims=True)
        on_the_way = ~np.logical_or.accumulate(farthest, axis=1)[:, :-1]
        rests = np.diff(places)[on_the_way] == 0
        chance = (rests.sum() + 1) / (len(rests) + 2)  # Laplace's rule of succession
        there = farthest.sum(axis=1)
        stays = there > (places.shape[1] - farthest.argmax(axis=1)) / 2
        return bool(len(places) * chance ** (there[stays].max(initial=1) - 1) < BY_CHANCE)
