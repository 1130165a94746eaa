"""Find where along a sweep a species is lost, and in what way."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np

from hpcsim_analysis.arrays import Floats
from hpcsim_analysis.reading.life_cycle import immigrates, is_mean_field, resources_spent
from hpcsim_analysis.statistics.measurements import COUNT, FEWEST_GROUPS
from hpcsim_analysis.statistics.persistence import losses_by_replica, median_dose, within
from hpcsim_analysis.statistics.placing import has_disorder, has_patchy_start
from hpcsim_analysis.statistics.samples import BY_CHANCE, Estimate, ratio
from hpcsim_analysis.statistics.scaling import NARROWEST, NU, ROUGHEST, THRESHOLD, Fit, fit_windows
from hpcsim_analysis.statistics.time_series import CLEAR, SLIGHT, TimeSeries

Transition = Literal["continuous", "jump", "unclear", "none"]
Bar = Literal["spent sites", "no period", "immigration", "patchy start", "patchy habitat"]
Hindrance = Literal[
    "slow stage", "thin start", "other stop", "small lattice", "sparse records", "short run"
]
Obstacle = Bar | Hindrance

_GOOD_FIT = 0.1  # the chance of a window's χ²
_SHORTEST_RUN = 25  # times as long as the start
_SPARSE = 2  # steps to the first record, beyond which denser records would show more
_NUS = 0.4, 4  # the bounds of ν
_SIDES = {"lasts": 1, "unclear": 0, "dies": -1, "collapses": -1}


@dataclass(frozen=True, eq=False)
class Loss:
    """A stretch of a sweep along which the species' fate changes at most once."""

    all_series: Sequence[TimeSeries]
    values: Floats
    lost: Floats  # by replica and point, as `losses_by_replica` gives it
    lasting: int  # 1 if the species does better at higher values, and otherwise -1

    @cached_property
    def persistence(self) -> Estimate:
        """Estimate the swept value at which half of the replicas lose the species."""
        return median_dose(self.values, self.lost, self.lasting)

    @property
    def shares(self) -> Floats:
        """Return by point the share of the replicas that lose the species."""
        return ratio(np.nansum(self.lost, axis=0), np.isfinite(self.lost).sum(axis=0))

    @cached_property
    def between(self) -> tuple[float, float]:
        """Return the nearest swept values whose curves clearly lie on either side, or NaN."""
        changes = [] if self._is_hidden else _changes(_sides(self.all_series))
        return (
            (self.values[changes[0][0]], self.values[changes[0][1]]) if changes else (np.nan,) * 2
        )

    @property
    def one_sided(self) -> bool:
        """Return whether it clearly lasts at every value, or clearly dies at every one."""
        return abs(_sides(self.all_series).sum()) == len(self.all_series)

    @cached_property
    def bar(self) -> Bar | None:
        """Return what rules a power law out, whatever the curves look like."""
        first, last = self.all_series[0], self.all_series[-1]
        if all(
            resources_spent(one.point, one.species) and not one.spreads for one in self.all_series
        ):
            return "spent sites"
        if not all(series.measurement.period for series in self.all_series):
            return "no period"
        if all(immigrates(one.point, one.species) for one in (first, last)):
            return "immigration"
        if any(has_disorder(one.measurement, one.species) for one in self.all_series):
            return "patchy habitat"
        middle = self.all_series[len(self.all_series) // 2]
        return (
            "patchy start" if not middle.spreads and has_patchy_start(middle.measurement) else None
        )

    @cached_property
    def fits(self) -> list[Fit]:
        """Return the scaling fit of each window."""
        if self.bar or self.one_sided or self._collapses or self._is_short(self._at(self._guess)):
            return []
        return fit_windows(self.all_series, self.values, self._guess, self.lasting)

    @cached_property
    def fit(self) -> Fit | None:
        """Return the earliest fit that is good, or else passable, if it shows a continuous loss."""
        # A curve that falls faster than 1/t still shows its start.
        fits = [one for one in self.fits if _lead(one, -1) > -CLEAR]
        good = (one for least in (_GOOD_FIT, BY_CHANCE) for one in fits if one.chance > least)
        return best if (best := next(good, None)) and self._is_sound(best) else None

    @cached_property
    def transition(self) -> Transition:
        """Judge in what way the species is lost."""
        if self.fit:
            return "continuous"
        if np.isfinite(self.between[0]):
            return "jump" if self._collapses or self._is_replaced() else "unclear"
        return "none" if self.one_sided or np.isnan(self.persistence.value) else "unclear"

    @property
    def threshold(self) -> Estimate:
        """Estimate the swept value at which the species is lost, or return a gap."""
        if self.transition == "jump":
            return within(*self.between, float(self.persistence.value))
        return self.fit.numbers.at(THRESHOLD) if self.fit else Estimate.gap()

    @cached_property
    def nearest(self) -> TimeSeries:
        """Return the time series nearest to the threshold, or to where one would be."""
        return self._at(float(self.threshold.value) if self.fit else self._guess)

    @cached_property
    def obstacles(self) -> list[Obstacle]:
        """Return what hides the threshold, and would not go with more values or replicas."""
        series, point = self.nearest, self.nearest.point
        cut = series.is_cut
        if self.transition == "jump":
            return []
        if self.bar:
            return (
                [self.bar, "thin start"]
                if series.thin and self.bar == "patchy habitat"
                else [self.bar]
            )
        if self.fit or self.one_sided:
            return ["small lattice"] if cut and self.fit and series.several_seeds else []
        stopped, first = series.cut_by_a_stop, series.times[:1].sum()
        sparse = point.every > series.measurement.period and first > max(_SPARSE, series.onset)
        slow = any(_SHORTEST_RUN * one.filled > one.times[-1:].sum() for one in self.all_series)
        holds: dict[Obstacle, bool] = {
            "slow stage": slow,
            "thin start": series.thin,
            "other stop": stopped and point.setup.stops,
            "small lattice": cut and not slow,
            "sparse records": sparse,
            "short run": self._is_short(series)
            and not (series.thin or stopped or cut or series.fate == "lasts"),
        }
        return [obstacle for obstacle in holds if holds[obstacle]]

    @property
    def _is_hidden(self) -> bool:
        """Return whether the curves' fates say nothing of where the species is lost for good."""
        return self.bar in ("spent sites", "immigration", "patchy habitat") and not self._collapses

    @cached_property
    def _guess(self) -> float:
        sides = _sides(self.all_series)
        if np.isfinite(self.between[0]):
            return float(np.mean(self.between))
        if not self.one_sided:
            return float(np.median(self.values[sides == 0] if 0 in sides else self.values))
        return float(self.values[0 if sides[0] == self.lasting else -1])

    def _at(self, value: float) -> TimeSeries:
        return self.all_series[int(np.abs(self.values - value).argmin())]

    @staticmethod
    def _is_short(series: TimeSeries) -> bool:
        return bool(series.times[-1:].sum() < _SHORTEST_RUN * max(1, series.onset))

    @cached_property
    def _collapses(self) -> bool:
        """Return whether one of the two nearest curves that die collapses."""
        dying = [one.fate for one in self.all_series[:: -self.lasting] if _SIDES[one.fate] < 0]
        return "collapses" in dying[:2]

    def _is_replaced(self) -> bool:
        """Return whether it and a rival exclude each other: one lasts only where the other dies."""
        ours, first = _sides(self.all_series), self.all_series[0]
        for k in {*range(len(first.point.species))} - {first.species}:
            rivals = [TimeSeries(one.measurement, k) for one in self.all_series]
            theirs, moved = _sides(rivals), np.array([one.has_moved for one in self.all_series])
            replaces = ((ours > 0) & (theirs < 0)).sum() > 1 and (theirs[ours < 0] >= 0).all()
            if replaces and not first.spreads and not ((ours > 0) & (theirs > 0) & moved).any():
                return True
        return False

    def _is_sound(self, fit: Fit) -> bool:
        """Return whether the fit is within its bounds, and agrees with single curves' fates."""
        place, power = fit.numbers.at(THRESHOLD), fit.numbers.at(-1)
        series, (low, high) = self._at(float(place.value)), self.between
        room = place.margin() if np.isnan(low) else 0  # with no clear fates, the fit must show both
        holds = [
            _NUS[0] < fit.numbers.value[NU] < _NUS[1] and power.stderr < ROUGHEST,
            fit.near_until > NARROWEST * series.onset and 2 * fit.window[0] >= series.filled,
            self.values[0] + room < place.value < self.values[-1] - room,
            not (place.value + place.margin() < low or place.value - place.margin() > high),
            not place.stderr > (high - low) / CLEAR,
            # With no jackknife, the errors hold only if the data pin down every number.
            series.point.whole >= FEWEST_GROUPS or fit.numbers.stderr[NU] < ROUGHEST,
            # A count from seeds may grow. Any other curve falls, and in the mean field as 1/t.
            series.several_seeds or _lead(fit, -SLIGHT) < -1,
            not is_mean_field(series.point) or abs(_lead(fit, series.several_seeds - 1)) < CLEAR,
        ]
        return all(holds)


def _lead(fit: Fit, exponent: float) -> float:
    """Return by how many errors the last curve's exponent lies above this one."""
    return float((fit.numbers.value[-1] - exponent) / fit.numbers.stderr[-1])


def find_losses(all_series: Sequence[TimeSeries], values: Floats) -> list[Loss]:
    """Return a loss for each change of fate along the sweep, or one that says there is none."""
    lost = losses_by_replica([one.point for one in all_series], all_series[0].species)
    excess, replicas = np.nansum(1 - 2 * lost, axis=0), np.isfinite(lost).sum(axis=0)
    by_replicas = np.sign(excess) * (
        np.abs(excess) >= np.minimum(replicas, CLEAR * np.sqrt(replicas))
    )
    sides = max(_sides(all_series), by_replicas, key=lambda one: len(_changes(one)))
    if not (changes := _changes(sides)):
        ends = [np.log1p(one.means.mean[:, COUNT]).sum() for one in all_series]
        trend = np.cov(values, excess / replicas.clip(1))[0, 1] or np.cov(values, ends)[0, 1]
        return [Loss(all_series, values, lost, 1 if trend >= 0 else -1)]
    # Each is judged by the points up to halfway to the next.
    cuts = [(before[1] + after[0]) // 2 for before, after in pairwise(changes)]
    parts = (slice(a, b + 1) for a, b in pairwise([0, *cuts, len(all_series) - 1]))
    return [
        Loss(all_series[part], values[part], lost[:, part], int(sides[b]))
        for part, (_, b) in zip(parts, changes, strict=True)
    ]


def _sides(all_series: Sequence[TimeSeries]) -> Floats:
    return np.array([_SIDES[series.fate] for series in all_series], float)


def _changes(sides: Floats) -> list[tuple[int, int]]:
    """Return the neighbours among the clear points that lie on opposite sides."""
    return [(a, b) for a, b in pairwise(np.flatnonzero(sides).tolist()) if sides[a] != sides[b]]
