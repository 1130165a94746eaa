"""A species' mean count on logarithmic axes, its local slopes, and the fate that they show."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import special

from hpcsim_analysis.arrays import Flags, Floats
from hpcsim_analysis.reading.life_cycle import is_mean_field, other_life_stages, resources_spent
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.statistics.measurements import (
    COUNT,
    FEWEST_GROUPS,
    GROUPS,
    SURVIVAL,
    Measurement,
)
from hpcsim_analysis.statistics.samples import Samples, ratio

Fate = Literal["lasts", "dies", "collapses", "unclear"]

CLEAR = 3.0  # standard errors
SLIGHT = 0.05  # a slope, or a change of one, that is too small to go by
_FLAT = 0.15  # no known decay at a threshold is as slow
_LATE = 4  # the late slope is over this factor in time, and the early one over that before it
_FEWEST = 25  # individuals or surviving seeds in all replicas, for a logarithm
_MOST_SEEDS, _MOST_SEEDED = 100, 0.01  # individuals, and their share of the sites
_THIN = 0.25  # of the sites
_GROWN = 6  # individuals in a typical cluster
_MOST_COVERED = 0.15  # of the lattice, by one cluster
_MOST_CROWDED = 0.025  # of the count, lost as clusters get in each other's way or their own
_FEWEST_LINGERING = 200  # individuals in a replica
_BY_AN_EDGE = 0.18  # the change of a slope where all sites feel a closed edge
_SMOOTHED = 5  # slopes
_FILLING = 0.25  # the slope of a stage's ratio to the species


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """One species' counts at one point. Only the first `usable` times have a slope to go by."""

    measurement: Measurement
    species: int

    @property
    def point(self) -> Point:
        """Return the point of the sweep."""
        return self.measurement.point

    @property
    def name(self) -> str:
        """Return the species' name."""
        return self.point.species[self.species]

    @cached_property
    def times(self) -> Floats:
        """Return the times of the counts, since the last perturbation."""
        return self.measurement.times[
            self.measurement.steps <= self.measurement.followed_until(self.species)
        ]

    @cached_property
    def means(self) -> Samples:
        """Return by time the count and the share of the replicas that have the species."""
        return self.measurement.means[: len(self.times), self.species]

    @property
    def first_count(self) -> float:
        """Return the mean count at the start."""
        return float(self.measurement.first_counts[self.species])

    @property
    def spreads(self) -> bool:
        """Return whether it starts from seeds, and not from all over the lattice."""
        return self.first_count <= max(1, min(_MOST_SEEDED * self.measurement.sites, _MOST_SEEDS))

    @property
    def several_seeds(self) -> bool:
        """Return whether it spreads from more than one seed."""
        return self.spreads and round(self.first_count) > 1

    @property
    def thin(self) -> bool:
        """Return whether it starts on a small share of the sites, but not from seeds."""
        return not self.spreads and self.first_count < _THIN * self.measurement.sites

    @property
    def cut_by_a_stop(self) -> bool:
        """Return whether it ends early, because a replica stopped with the species in it."""
        return len(self.times) < len(self.measurement.steps)

    @property
    def has_moved(self) -> bool:
        """Return whether its last count clearly differs from its first."""
        last = self.means[-1:, COUNT].estimate()
        return not (np.abs(last.value - self.first_count) < CLEAR * last.stderr).all()

    @property
    def curves(self) -> int:
        """Return the number of curves to fit. Survival is a second curve only for a single seed."""
        return 1 + (self.spreads and not self.several_seeds)

    @cached_property
    def measured(self) -> int:
        """Count the times until too little is left."""
        left = self.means.mean[:, SURVIVAL if self.curves > 1 else COUNT]
        return min(_leading(left > 0), _leading(left * self.point.whole >= _FEWEST) + 1)

    @cached_property
    def usable(self) -> int:
        """Count the times until too little is left, or its clusters outgrow the lattice."""
        cramped = (self.covered > _MOST_COVERED) | (self.crowded > _MOST_CROWDED)
        return min(self.measured, _leading(~cramped) + 1)

    @property
    def is_cut(self) -> bool:
        """Return whether the lattice took times from it.

        One that dies ends in a few patches on any.
        """
        return self.usable < self.measured and (self.spreads or self.fate != "dies")

    @cached_property
    def covered(self) -> Floats:
        """Return by time the share of the lattice over which a typical cluster has spread.

        In a decay that is the count's relative variance. A seed's cluster fills about as large a
        share of the sites within its reach as the share of the seeds that survive.
        """
        mean, variance = self._moments(self.species)
        if not self.spreads and self.point.whole < FEWEST_GROUPS:
            # The slopes' noise adds up to that variance.
            steps = np.square(self.noise[:, COUNT] * self.spans) * self.point.whole
            return np.pad(steps.cumsum(), (1, len(mean)), constant_values=(0, np.inf))[: len(mean)]
        if not self.spreads:
            return ratio(variance, np.square(mean))
        seeds, survival = max(1, self.first_count), self.means.mean[:, SURVIVAL]
        if self.several_seeds:  # as if the clusters' sizes were exponentially distributed
            survival = ratio(2 * mean / seeds, self._size(self.species)).clip(max=1)
        return ratio(self._moments(self._trail)[0] / seeds, survival**2 * self.measurement.sites)

    @cached_property
    def crowded(self) -> Floats:
        """Return by time about what share of the count the lattice's finite size has cost."""
        if is_mean_field(self.point):
            return np.nan_to_num(self.covered) * (self.first_count if self.spreads else 1)
        overlap = (self.first_count - 1) * self._size(self._trail) / 2 / self.measurement.sites
        return np.nan_to_num(overlap) * self.several_seeds

    @property
    def lowered(self) -> Floats:
        """Return about how much crowding and closed edges have lowered each usable slope."""
        domain, used = self.point.domain, slice(self.usable)
        edges = sum(
            2 / n for n, closed in zip(domain.shape, domain.closed, strict=True) if closed and n > 1
        )
        area = np.nan_to_num(self.covered[used][1:]).clip(0) * self.measurement.sites
        near_edge = (edges * (np.sqrt(area) if min(domain.shape) > 1 else area)).clip(max=1)
        return _BY_AN_EDGE * near_edge + np.diff(self.crowded[used]) / self.spans[: len(area)]

    @cached_property
    def onset(self) -> float:
        """Return when the start is over: a decay has halved, or a seed's cluster has grown."""
        counts = self.means.mean[:, COUNT]
        peaks = np.maximum.accumulate(counts.clip(self.first_count))
        grown = self._size(self.species) / _GROWN if self.spreads else peaks / 2 / counts.clip(1)
        # Both grow about as the time does, which places an onset that lies before some record.
        passed = (self.times / grown.clip(1))[grown >= 1][:1].min(initial=np.inf)
        return float(max(passed, self.measurement.period * (self.measurement.period > 1)))

    @cached_property
    def filled(self) -> float:
        """Return the time from which its other life stages keep their proportions to it."""
        until = [0.0]
        for k in other_life_stages(self.point, self.species):
            both = self.measurement.means[: self.measured, [k, self.species], COUNT]
            gain = both.estimate(
                lambda x: np.diff(
                    np.log(ratio(x[..., 0] + 1 / self.point.whole, x[..., 1].clip(0)))
                )
            )
            filling = gain.value - CLEAR * np.nan_to_num(gain.stderr) > _FILLING * self.spans
            until += self.times[1 : self.measured][filling].tolist()
        return max(until)

    @cached_property
    def middles(self) -> Floats:
        """Return the time of each slope."""
        return np.sqrt(self.times[1:] * self.times[:-1])[: len(self.spans)]

    @cached_property
    def spans(self) -> Floats:
        """Return the logarithmic width of each slope's interval."""
        return np.diff(np.log(self.times[: self.measured]))

    @cached_property
    def slopes(self) -> Samples:
        """Return by time and curve the local slope between each measured time and the next."""
        means, spans = self.means[: self.measured, : self.curves], self.spans[:, None]
        moves = np.diff(means.shifts / means.mean, axis=1)
        return Samples(np.diff(np.log(means.mean), axis=0) / spans, moves / spans)

    @cached_property
    def noise(self) -> Floats:
        """Return the slopes' noise.

        It is smoothed over time, or a slope's weight would follow its own chance error.
        """
        slopes, spans, count = self.slopes, self.spans[:, None], len(self.spans)
        totals = self.point.whole * self.means.mean[:count, : self.curves]
        usual = 1 / totals / spans  # for births and deaths at a steady rate
        usual[:, COUNT] *= self.middles
        if len(slopes.shifts) > 1 or count < FEWEST_GROUPS:
            width = max(_SMOOTHED, GROUPS // max(1, len(slopes.shifts) - 1))
            near = np.abs(np.arange(count) - np.arange(count)[:, None]) <= width // 2
            level = near @ (slopes.estimate().stderr ** 2 / usual) / near.sum(axis=1, keepdims=True)
        else:  # a second difference has six times the variance, and the median ignores bends
            squares = np.diff(slopes.mean, 2, axis=0) ** 2 / 6 / usual[1:-1]
            level = np.median(squares, axis=0) / special.chdtri(1, 1 / 2)
        return np.sqrt(np.nan_to_num(level, nan=1) * usual + 1 / np.square(totals * spans))

    @cached_property
    def fate(self) -> Fate:
        """Judge whether the species lasts, dies or collapses.

        At a threshold the slope comes to rest between -1 and 1, and elsewhere it veers off.
        """
        if not self.measurement.period or not len(self.times):
            return "unclear"  # with no period, a bad interval cannot be told from a decline
        if self._collapses():
            return "collapses"
        if self._plunges():
            return "dies"
        last = self.times[max(0, (self.usable if self.spreads else self.measured) - 1)]
        first = max(last / _LATE**3, min(self.onset, last / _LATE**2), self.filled)
        early, early_error, early_time = self._slope(first, last / _LATE)
        late, error, _ = self._slope(last / _LATE, last)
        least, most = late - CLEAR * error, late + CLEAR * error
        clear = CLEAR * np.hypot(error, early_error) + SLIGHT
        fading = np.abs(late) * min(1, ratio(self.onset, early_time))  # the start's own bend
        dies = ((late < early - clear - fading) & (most < 0))[COUNT]
        lasts = ((late > early + clear) & (early_time > self.onset)).any()
        if self.filled > last / _LATE:
            return "unclear"
        if self.spreads:  # the count's exponent is not negative, and well-mixed it is 0
            dies |= last > self.onset and most[COUNT] < -_FLAT
            fastest = _FLAT if is_mean_field(self.point) else 1
            lasts |= last > self.onset and least[COUNT] > fastest
        else:
            thin = (
                self.means.mean[-1, COUNT] < _THIN * self.measurement.sites
            )  # may rise, and yet die
            level = (least > -_FLAT) & (most < _FLAT or not thin)
            if self.measured == len(self.times):  # few replicas show a plateau only by its range
                counts = self.means.mean[self.times > last / _LATE**2, COUNT]
                level |= np.ptp(np.log(counts)) < _FLAT
            lasts |= (level & ((most >= 0) | (late >= early))).all()  # or its fall still steepens
            lasts &= self.means.mean[-1, SURVIVAL] > 1 / 2  # or the replicas are lost one by one
        return "dies" if dies else "lasts" if lasts else "unclear"

    def _slope(self, first: float, last: float) -> tuple[Floats, Floats, Floats]:
        """Return each curve's mean slope in a span, its error, and the harmonic mean time."""
        spans = self.spans * ((self.middles > first) & (self.middles <= last))
        weights = ratio(spans, spans.sum())
        if not spans.any():
            return np.full(self.curves, np.nan), np.full(self.curves, np.nan), np.array(np.nan)
        # On a plateau the slopes' noise cancels, which only the jackknife can see.
        mean, error = self.slopes.estimate(weights.__matmul__), np.sqrt(weights**2 @ self.noise**2)
        error = np.fmin(error, mean.margin(2 * special.ndtr(-CLEAR)) / CLEAR)
        return mean.value, error, 1 / (weights @ (1 / self.middles))

    def _plunges(self) -> bool:
        """Return whether it ends far below 1/t from some time on, as no critical curve does."""
        back = slice(max(0, (self.usable if self.spreads else self.measured) - 1))
        excess = self.slopes.mean[back, COUNT][::-1] + 1
        weights = self.noise[back, COUNT][::-1] ** -2
        steep = np.cumsum(excess * weights) < -CLEAR * np.sqrt(weights.cumsum())
        if steep[: _leading(excess < 0)].any():
            return True
        # The same for a count that falls out of the measured range between two records.
        totals = self.point.whole * np.append(self.first_count, self.means.mean[:, COUNT])
        last = max(0, self.measured - 2)
        expected = totals[last + (self.measured > 1)] * self.times[last] / self.times[last:]
        far = expected > _FEWEST * (1 + totals[last + 1 :])
        return self.usable == self.measured and bool(far.any())

    def _collapses(self) -> bool:
        """Return whether two halvings of a large count take less time than an earlier one did.

        On the way to a continuous loss, the rarer a species is, the more slowly it declines.
        """
        counts = np.append(self.first_count, self.means.mean[:, COUNT]).clip(1 / self.point.whole)
        peak = int(counts.argmax())
        times = np.append(0, self.times)[peak:]
        falls = np.maximum.accumulate(-np.log2(counts[peak:]))
        levels = np.arange(falls[0], -np.log2(_FEWEST_LINGERING), 1 / 2)
        start, halved, end = (np.interp(levels + k, falls, times, right=np.inf) for k in (0, 1, 3))
        large = start <= self.times[max(0, _leading(self.covered < _MOST_CROWDED) - 1)]
        seen = (large | (2**-levels > _THIN * self.measurement.sites)) & np.isfinite(end)
        return not self.spreads and bool((end[seen] + start[seen] < 2 * halved[seen]).any())

    @cached_property
    def _trail(self) -> int:
        """Return what shows where its clusters have been: a resource that it spends, or itself."""
        return [*resources_spent(self.point, self.species), self.species][0]

    def _moments(self, of: int) -> tuple[Floats, Floats]:
        """Return the mean and variance of its count, or of the sites that it took from another."""
        sums = self.measurement.powers[:, : len(self.times), self.species, of]
        whole = self.point.whole
        return sums[0] / whole, ratio(sums[1] - sums[0] ** 2 / whole, whole - 1)

    def _size(self, of: int) -> Floats:
        """Return the size of a typical individual's cluster, <m²>/<m> for one seed's cluster m."""
        mean, variance = self._moments(of)
        return np.nan_to_num(ratio(variance, mean) + mean / max(1, self.first_count))


def _leading(holds: Flags) -> int:
    return int(np.logical_and.accumulate(holds).sum())
