"""How a species fares at one point of a sweep, on a logarithmic axis of time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from scipy import ndimage, stats

from hpcsim_analysis.arrays import Flags, Floats, Integers
from hpcsim_analysis.reading.point import SITES, Point, as_array
from hpcsim_analysis.statistics.averages import moments
from hpcsim_analysis.statistics.placing import is_patchy
from hpcsim_analysis.statistics.samples import Samples, ratio

Fate = Literal["lasts", "dies", "collapses", "unclear"]
COUNT, SURVIVAL = range(2)

_TIMES_AN_OCTAVE = 2
_GROUPS = 32  # of replicas, for the jackknife
_LARGEST_SEED = 0.01  # of the sites
_FEWEST_SURVIVORS, _FEWEST_INDIVIDUALS = 8, 20  # in all replicas, for a logarithm
_MOST_COVERED = 0.2  # of the lattice, by one cluster
_MOST_MERGED = 0.05  # of the count, lost where the clusters of several seeds overlap
_FOR_A_VARIANCE = 8  # replicas
_CLEAR, _SLIGHT = 3.0, 0.05  # errors, and a change of slope that early times alone can cause
_STEEP = 1.0  # no decay at a threshold is steeper than the mean field's
_FULL, _FORGOTTEN = 0.25, 0.4  # a density; and the share of a thinner start that no longer shows it
_FEWEST_TIMES = 4  # for an early and a late slope
_LATE, _EARLY = 3, 16  # those slopes begin at the last time over these
_HARDLY_FALLEN, _NEARLY_GONE = 0.2, 0.05  # of the first count
_YOUNG, _NEWBORN = 8, 3  # individuals in a cluster of a few generations, and of about one
_GROWN = 12  # individuals in a cluster that no longer shows its seed; half as many on a line
_HUMP = 0.6  # an early slope that is too steep to fade as 1/t
_THINNED = 0.6, 0.9  # of the sites, and of the first count

# For a collapse.
_MOST_RECORDS = 4000
_FEWEST_LINGERING = 200  # individuals
_FASTER = 0.6  # in ln(count), by which two halvings must outrun the slowest
_HALVING = 2  # levels of the count
_RECOVERY = 1.15  # a count that rises by this factor is wandering


class _Slope(NamedTuple):
    """The mean over some times, for each kind of curve."""

    value: Floats
    error: Floats


@dataclass(frozen=True, eq=False)
class Course:
    """Times count from the last perturbation. Only the first `usable` have a slope to go by."""

    point: Point
    species: int
    since: int
    period: int  # of seasons and repeating pulses: 1 if there are none, and 0 if they have none
    first_count: float
    sites: float
    times: Floats
    means: Samples  # by time: the count, and the share of replicas that have the species
    covered: Floats  # the share of the lattice over which a typical cluster has spread
    merged: Floats  # the share of the count that is lost where several seeds' clusters overlap
    cluster: Floats  # from seeds, the individuals in the cluster of a typical individual

    @property
    def spreads(self) -> bool:
        """Whether it starts from a seed, and not from all over the lattice."""
        return _is_a_seed(self.first_count, self.sites)

    @cached_property
    def patchy(self) -> bool:
        """Whether a decay starts with some species in some regions only, to spread from there."""
        names = [] if self.spreads else self.point.organisms
        return any(is_patchy(self.point, name, self.since) for name in names)

    @property
    def records(self) -> range:
        return _in_phase(self.point, self.since, self.period)

    @property
    def immigrates(self) -> bool:
        """Whether it arises on the background at a constant rate."""
        point = self.point
        rated = zip(point.setup.reactions or [], point.stage_after(self.since).rates, strict=False)
        return any(
            isinstance(rate, int | float) and rate > 0 and one.after == [self.species]
            for one, rate in rated
            if [point.species[k] for k in one.before] == [point.background]
        )

    @property
    def spends_its_sites(self) -> bool:
        """Whether it is born only at the cost of something that never comes back, and dies."""
        point, own = self.point, self.species
        if not point.setup.reactions or point.forcing.repeats(self.since, point.steps):
            return False
        gains = np.array(
            [
                [one.after.count(k) - one.before.count(k) for k in range(len(point.species))]
                for one in point.setup.reactions
            ]
        )
        rates = point.stage_after(self.since).rates or [1] * len(gains)
        renewed = (gains[np.array([rate != 0 for rate in rates])] > 0).any(axis=0)
        births, dies = gains[gains[:, own] > 0], (gains[:, own] < 0).any()
        return bool(dies and len(births) and ((births < 0) & ~renewed).any(axis=1).all())

    @property
    def several_seeds(self) -> bool:
        return self.spreads and _are_several(self.first_count)

    @property
    def cut_by_a_stop(self) -> bool:
        """Whether some replica ended early while it still had the species."""
        return _followed_until(self.point, self.species) < self.point.steps

    @property
    def ends_low(self) -> bool:
        return bool(self.means.mean[-1, COUNT] < 0.1 * self.first_count)

    @cached_property
    def measured(self) -> int:
        """The times until too little is left."""
        count, share = (self.point.whole * self.means.mean).T
        enough = share >= _FEWEST_SURVIVORS if self.spreads else count >= _FEWEST_INDIVIDUALS
        return int(np.logical_and.accumulate(enough).sum())

    @cached_property
    def usable(self) -> int:
        """The times until too little is left, or the lattice is too small for its clusters."""
        crowded = (self.covered > _MOST_COVERED) | (self.merged > _MOST_MERGED)
        return min(self.measured, int(np.logical_and.accumulate(~crowded).sum()))

    @property
    def curves(self) -> int:
        """Survival tells something only if replicas are lost from the beginning."""
        return 1 + (self.spreads and not self.several_seeds)

    @cached_property
    def middles(self) -> Floats:
        """The time of each slope."""
        times = self.times[: self.usable]
        return np.sqrt(times[1:] * times[:-1])

    @cached_property
    def spans(self) -> Floats:
        return np.diff(np.log(self.times[: self.usable]))

    @cached_property
    def slopes(self) -> Samples:
        """On logarithmic axes, between successive times. Their noise is nearly independent."""
        means, spans = self.means[: self.usable, : self.curves], self.spans[:, None]
        moves = np.diff(means.shifts / means.mean, axis=1)
        return Samples(np.diff(np.log(means.mean), axis=0) / spans, moves / spans)

    @cached_property
    def noise(self) -> Floats:
        """Of the slopes. It is smoothed over time, or a slope's weight would follow its luck."""
        slopes, spans = self.slopes, self.spans[:, None]
        totals = self.point.whole * self.means.mean[1 : self.usable, : self.curves]
        if len(slopes.shifts) > 1:
            squares = np.square(slopes.estimate().stderr)
        else:
            squares = np.square(ndimage.convolve1d(slopes.mean, [1, -2, 1], 0, mode="mirror")) / 6
        usual = self.middles[:, None] / totals / spans  # for births and deaths at a steady rate
        usual[:, SURVIVAL:] /= self.middles[:, None]
        width = 3 if len(slopes.shifts) >= _FOR_A_VARIANCE else 7
        smooth = ndimage.uniform_filter1d(squares / usual, width, 0, mode="reflect") * usual
        return np.sqrt(smooth.clip(0) + 1 / np.square(totals * spans))

    @cached_property
    def fate(self) -> Fate:
        """What this curve alone shows. The first rule that holds decides."""
        if not self.period:
            return "unclear"  # a bad spell cannot be told from a decline
        if not self.spreads and self._collapses():
            return "collapses"
        if self.usable < _FEWEST_TIMES:
            return "dies" if self._vanishes_at_once() else "unclear"
        if self._plunges():
            return "dies"
        if self.too_short:
            return "unclear"
        if self._bends_down(_SLIGHT).any():
            return "unclear" if self._still_grows() else "dies"
        # A decay's mean can look level while its replicas are lost one by one.
        most_have_it = self.spreads or self.means.mean[-1, SURVIVAL] > 0.5
        levels_off = self._bends_up_or_is_level() or self._has_flattened() or self._stays_level()
        return "lasts" if most_have_it and levels_off else "unclear"

    @cached_property
    def too_short(self) -> bool:
        """Whether the curve still shows its start, and not yet its fate.

        On logarithmic axes every curve begins level, and bends as the first individuals die or
        breed. That bend is the same on both sides of a threshold.
        """
        if self.usable < _FEWEST_TIMES or self._plunges():
            return False
        shares = self.means.mean[:, COUNT] / self.first_count
        early = self.times.searchsorted(self.middles[-1] / _EARLY)
        if self.spreads:  # later times may show only that the lattice is small
            left, young = shares[self.usable - 1], self.cluster[self.usable - 1] < _YOUNG
            begins_in_start = self.cluster[early] < _NEWBORN
        else:
            left, young = shares[-1], self._bends_down(0).any()
            begins_in_start = shares[early] > _FORGOTTEN and left > _NEARLY_GONE
        if young and left > _HARDLY_FALLEN:
            return True
        # Later on, the start's bend eases off, while that of a dying species gets ever sharper.
        bent = self._bends_down(_SLIGHT)
        return bool(begins_in_start and bent.any() and self._bend_eases()[bent].all())

    @property
    def forgets_start(self) -> float:
        """The time from which a decay is as from a full lattice. A thin one first spreads.

        A patchy one never is: its edges go on spreading for as long as the run lasts.
        """
        counts = self.means.mean[:, COUNT]
        if self.patchy:
            return np.inf
        if self.spreads or self.first_count >= _FULL * self.sites:
            return 0
        peaks = np.maximum.accumulate(counts.clip(self.first_count))
        return float(self.times[counts < _FORGOTTEN * peaks].min(initial=np.inf))

    @property
    def head_start(self) -> float:
        """How many times longer than a full one its start shows, if that is not left out.

        A decay from half-filled sites joins a full one's where that, as t^(-1/2), is as low.
        """
        if self.spreads or self.forgets_start:
            return 1
        return max(1, (_THINNED[0] * self.sites / self.first_count) ** 2)

    @cached_property
    def grown_at(self) -> float:
        """The time from which a seed's cluster no longer shows that it had one."""
        wanted = _GROWN if min(self.point.domain.shape) > 1 else _GROWN / 2
        return _passing(self.times, np.nan_to_num(self.cluster) / wanted)

    @property
    def hump_ends(self) -> float:
        """A seed in untouched ground, as of an epidemic, first grows far faster than it will."""
        if not self.spreads or self.usable < _FEWEST_TIMES:
            return 0
        young = self.slopes.mean[self.middles < self.grown_at, COUNT]
        return self.grown_at if (young > _HUMP).any() else 0

    @cached_property
    def unit_of_time(self) -> float:
        """About how long the start lasts, whatever the rates' unit. It is infinite if unseen."""
        level = min(_THINNED[0] * self.sites, _THINNED[1] * self.first_count)
        thinned = _passing(self.times, np.square(level / self.means.mean[:, COUNT].clip(1e-9)))
        own = self.grown_at / 4 if self.spreads else thinned
        return max(own, self.period) if self.period > 1 else own

    @property
    def near_edge(self) -> Floats:
        """For each slope, the share of the lattice within a cluster's reach of a closed edge."""
        domain, noise = self.point.domain, self.noise[:, COUNT]
        sides = [side for side, closed in zip(domain.shape, domain.closed, strict=True) if closed]
        covered = self.covered[1 : self.usable]
        if not self.spreads:  # as that, but smoother, and for one replica too
            covered = self.point.whole * np.cumsum(np.square(noise * self.spans))
        reach = (covered.clip(0) * self.sites) ** (0.5 if min(domain.shape) > 1 else 1)
        return np.asarray(reach * sum(2 / side for side in sides if side > 1)).clip(max=1)

    @property
    def merging(self) -> Floats:
        """For each slope, about how much the overlap of clusters has lowered it.

        Well-mixed, a cluster is also in its own way from the beginning. Crowding goes as the mean
        of the count's square. That adds about the share that is covered, or twice that where a
        seed's sites can be used again.
        """
        lowered = np.diff(self.merged[: self.usable]) / self.spans
        if not self.point.domain.well_mixed:
            return lowered
        factor = 2 if self.spreads and not self.spends_its_sites else 1
        return lowered + factor * self.covered[1 : self.usable].clip(0)

    @cached_property
    def every_record(self) -> tuple[Floats, Floats]:
        """Times and mean counts. A collapse is too quick for two times an octave."""
        window = range(self.records.start, self.since + int(self.times[-1]) + 1, self.records.step)
        window = window[:: 1 + len(window) // _MOST_RECORDS]
        found = moments(self.point.heads, window)
        shares = np.nan_to_num(found.mean[:, self.species] * found.replicas) / self.point.whole
        return (as_array(window) - self.since).astype(float), shares * self.point.domain.sites

    def _slope(self, after: float, until: float) -> _Slope:
        weights = self.spans * ((self.middles > after) & (self.middles <= until))
        weights = ratio(weights, weights.sum())
        error = np.sqrt(np.square(weights) @ np.square(self.noise))
        return _Slope(weights @ self.slopes.mean, error)

    @cached_property
    def _early_and_late(self) -> tuple[_Slope, _Slope]:
        last = self.middles[-1]
        middle = max(last / _LATE, self.middles[len(self.middles) // 3])
        return self._slope(last / _EARLY, middle), self._slope(middle, last)

    def _vanishes_at_once(self) -> bool:
        """With too few times for slopes, only a loss of nearly everything tells."""
        counts = self.means.mean[:, COUNT]
        gone = counts[min(self.usable, len(counts) - 1)] < _NEARLY_GONE * self.first_count
        return bool(gone and counts[-1] < 0.01 * self.first_count)

    def _plunges(self) -> bool:
        """Steeper than at any threshold, or nearly so and then too few are left to measure."""
        slope, error = (part[COUNT] for part in self._early_and_late[1])
        runs_out = slope + error < -0.7 * _STEEP and self.measured < len(self.times)
        return bool(runs_out or slope + 2 * error < -1.3 * _STEEP)

    def _bends_down(self, by: float) -> Flags:
        """For each curve, whether it falls, and faster than before. A power law keeps its slope."""
        early, late = self._early_and_late
        clear = _CLEAR * np.hypot(late.error, early.error) + by
        return (late.value < early.value - clear) & (late.value < -_CLEAR * late.error)

    def _bend_eases(self) -> Flags:
        """For each curve, whether the slope fell less at the end than just before."""
        last = self.middles[-1]
        reach = min(_EARLY, 1.01 * last / self.middles[0])
        edges = last / reach ** np.linspace(1, 0, 4)
        first, second, third = (self._slope(*span).value for span in pairwise(edges))
        return third - second > second - first

    def _bends_up_or_is_level(self) -> bool:
        """Only where the species lasts does a slope rise, or come to rest at 0."""
        early, late = self._early_and_late
        rises = late.value > early.value + _CLEAR * np.hypot(late.error, early.error) + _SLIGHT
        return bool((rises | (np.abs(late.value) + 2 * late.error < _SLIGHT)).any())

    def _still_grows(self) -> bool:
        """Whether the count does, as fast as before. The survival may yet bend from its start."""
        early, late = self._early_and_late
        clear = _CLEAR * np.hypot(late.error, early.error)
        return bool((late.value > (early.value - clear).clip(0))[COUNT])

    def _has_flattened(self) -> bool:
        """Whether a decay is nearly flat, or at least far flatter than it has been."""
        slope, error = (part[COUNT] for part in self._early_and_late[1])
        steepest = np.convolve(self.slopes.mean[:, COUNT] + self.noise[:, COUNT], [0.25] * 4).min()
        flat = min(-2.5 * _SLIGHT, max(-0.25, steepest / 2))
        return bool(not self.spreads and slope - 2 * error > flat)

    def _stays_level(self) -> bool:
        """By a decay's scatter round a line, which is small where fluctuations soon return."""
        times, counts = self.times[: self.usable], self.means.mean[: self.usable, COUNT]
        if self.spreads or (late := times > self.middles[-1] / _EARLY).sum() < 6:
            return False
        line = stats.linregress(np.log(times[late]), np.log(counts[late]))
        return bool(line.slope - _CLEAR * np.nan_to_num(line.stderr) > -2 * _SLIGHT)

    def _collapses(self) -> bool:
        recorded = self.records.start <= self.since + self.times[-1]
        return self.ends_low and recorded and _lingers_and_collapses(*self.every_record)


def nearest_to(place: float | Floats, courses: Sequence[Course], values: Floats) -> Course:
    return courses[int(np.abs(values - place).argmin())]


def _passing(times: Floats, growing: Floats) -> float:
    """When something that grows about as the time does first passes 1."""
    return float((times / growing.clip(1))[growing >= 1][:1].min(initial=np.inf))


def _lingers_and_collapses(times: Floats, counts: Floats) -> bool:
    """Whether a large population lingers, and then falls ever faster for each individual.

    On the way to a continuous loss, the rarer a species is, the more slowly it declines. So the
    slowest halving of the count is set against the two halvings that follow it.
    """
    times, counts = times[counts.argmax() :], counts[counts.argmax() :]
    lowest = np.minimum.accumulate(counts)
    levels = counts[0] / 2 ** np.arange(0, 30, 1 / _HALVING)
    levels = levels[levels > max(_FEWEST_INDIVIDUALS, lowest[-1])]
    if len(levels) <= 3 * _HALVING:
        return False
    passed = np.interp(-np.log(levels), -np.log(lowest.clip(1e-9)), times)  # when, each level
    halving = passed[_HALVING:] - passed[:-_HALVING]
    quartering = passed[2 * _HALVING :] - passed[: -2 * _HALVING]
    slow = int(halving[: -2 * _HALVING].argmax())  # the level at which it lingers
    after = slow + _HALVING
    fast = after + int(quartering[after:][:_HALVING].argmin())  # and that from which it plunges

    # Small populations also crash by chance, but they wander up and down before they do.
    wanders = (counts > _RECOVERY * lowest)[times <= passed[after]].any()
    if levels[slow] < _FEWEST_LINGERING or wanders:
        return False

    # How much further ln(count) fell in the plunge than it would have at the lingering pace.
    gain = np.log(2) * (2 - quartering[fast] / halving[slow])
    # What chance could do in that time. It does more, the fewer individuals there are.
    step = times[1] - times[0]
    lingering = counts[(times >= passed[slow] - step) & (times <= passed[after] + step)]
    rarer = levels[slow + 1] / levels[fast + _HALVING]
    by_chance = np.sqrt(_straying(lingering, step, quartering[fast]) * rarer)
    # Far down from the start, a chance crash is the likelier cause, so more is asked there.
    doubt = 1 if levels[slow] > counts[0] / 10 else 1.7
    return bool(gain > doubt * max(_FASTER, 3.5 * by_chance))


def _straying(counts: Floats, step: float, duration: float) -> float:
    """The square of how far ln(count) strays in this time. Second differences leave out a trend."""
    logs = np.log(counts.clip(1))
    lag = int(max(1, min(duration / step / 4, len(logs) // 8)))
    wiggles = np.abs(logs[2 * lag :] - 2 * logs[lag:-lag] + logs[: -2 * lag])
    return float(np.median(wiggles) ** 2 / (lag * step) * duration) if len(wiggles) else np.inf


class _Tally(NamedTuple):
    """Over a point's replicas. Each is by step and species."""

    means: Samples  # of the count, and of whether there are any
    totals: Floats
    alive: Floats  # the replicas that have the species
    beside: Floats  # in those replicas, the total of each species
    squares_beside: Floats  # and that of its square


class _Clusters(NamedTuple):
    """By step, as in a `Course`."""

    covered: Floats
    merged: Floats
    size: Floats


def read_courses(point: Point) -> dict[str, Course]:
    """Of each organism that is there at the start."""
    since = max(0, point.last_change(point.steps))
    period = point.forcing.period(since, point.steps)
    records = _in_phase(point, since, period)
    steps = _steps(point, since, records if period > 1 else None)
    wanted = np.isin(steps, as_array(records)) if period > 1 else True
    tally, sites, courses = _tally(point, steps), _sites(point, steps), {}
    for name in point.organisms:
        k = point.species.index(name)
        first = _first_count(point, since, tally.means.mean[:2, k, COUNT])
        if not first > 0:
            continue
        if _is_a_seed(first, sites):
            clusters = _clusters_of_seeds(point, tally, k, first, sites)
        else:
            clusters = _clusters_of_a_decay(point, tally, k)
        kept = np.flatnonzero(wanted & (steps > since) & (steps <= _followed_until(point, k)))
        times, means = (steps[kept] - since).astype(float), tally.means[kept, k]
        by_time = (one[kept] for one in clusters)
        courses[name] = Course(point, k, since, period, first, sites, times, means, *by_time)
    return courses


def _tally(point: Point, steps: Integers) -> _Tally:
    count, groups = len(point.species), min(_GROUPS, point.whole)
    sums = np.zeros((groups, len(steps), count, 2))
    beside, squares = np.zeros((2, len(steps), count, count))
    for replicas, records, counts, _ in point.heads.blocks(("counts",), steps, per_site=False):
        both = np.stack([counts, counts > 0], axis=-1)
        sums[:, records] += np.tensordot(replicas % groups == np.arange(groups)[:, None], both, 1)
        present, by_step = both[..., SURVIVAL].transpose(1, 2, 0), counts.transpose(1, 0, 2)
        beside[records] += present @ by_step
        squares[records] += present @ np.square(by_step)
    means = Samples.of(sums, np.bincount(np.arange(point.whole) % groups).astype(float))
    totals, alive = np.moveaxis(sums.sum(axis=0), -1, 0)
    return _Tally(means, totals, alive, beside, squares)


def _clusters_of_a_decay(point: Point, tally: _Tally, k: int) -> _Clusters:
    """The count's relative variance is one over the number of independent clusters."""
    variance = ratio(tally.squares_beside[:, k, k] * point.whole, tally.totals[:, k] ** 2) - 1
    covered = variance * point.whole / max(1, point.whole - 1)
    return _Clusters(covered, np.zeros_like(covered), np.full_like(covered, np.nan))


def _clusters_of_seeds(
    point: Point, tally: _Tally, k: int, seeds: float, sites: float
) -> _Clusters:
    """The counts do not tell where the individuals are, but their statistics do.

    A surviving cluster holds about as large a share of the sites within its reach as the share of
    single seeds that survive. For the contact process and SIR, that is duality.
    """
    survival, alive = tally.alive[:, k] / point.whole, tally.alive[:, [k]]
    means = ratio(tally.beside[:, k], alive)  # of each species, in the replicas that have this one
    variances = ratio(tally.squares_beside[:, k], alive) - np.square(means)
    made, left = _made_by(point, tally, k), _left_behind(point, k)
    size = _typical(means[:, k], variances[:, k], survival, max(1, seeds))
    if not _are_several(seeds):
        covered = ratio(made[:, left].sum(axis=1), survival * sites)
        return _Clusters(covered, np.zeros_like(covered), size)

    trail = [j for j in left if j != k and point.species[j] != point.background]
    changed = means[:, k] + made[:, trail].sum(axis=1)
    # The chance of one seed: from the replicas that lost them all, or if those are too few, from
    # the clusters' sizes, which are about exponentially distributed.
    chance = np.where(
        point.whole - alive[:, 0] >= _FEWEST_SURVIVORS,
        1 - (1 - survival) ** (1 / seeds),
        ratio(2 * survival * means[:, k] / seeds, size).clip(max=1),
    )
    covered = ratio(survival * changed / seeds, np.square(chance) * sites)
    # Each other seed takes a cluster's site with a chance of the cluster's size over the lattice's.
    # Of two living individuals on one site, one remains. A site that is spent is lost outright.
    overlap = size / 2
    if trail:
        scatter = variances[:, k] + (variances - variances[0])[:, trail].clip(0).sum(axis=1)
        overlap = np.maximum(overlap, _typical(changed, scatter, survival, seeds))
    return _Clusters(covered, (seeds - 1) * overlap / sites, size)


def _typical(mean: Floats, variance: Floats, survival: Floats, seeds: float) -> Floats:
    """<m²>/<m> of one seed's cluster m, from the moments of all seeds' sum where it survives."""
    return ratio(variance, mean) + mean * (1 - survival + survival / seeds)


def _made_by(point: Point, tally: _Tally, k: int) -> Floats:
    """How many more of each species a replica has for still having this one.

    It is set against those that have lost it. If none goes on without it, the start must do.
    """
    lost = (point.whole - tally.alive[:, [k]]) * (not point.setup.stops)
    without = ratio(tally.totals - tally.beside[:, k], lost)
    without = np.where(lost > 0, without, tally.totals[0] / point.whole)
    return np.asarray((ratio(tally.beside[:, k], tally.alive[:, [k]]) - without).clip(0))


def _are_several(seeds: float) -> bool:
    return seeds >= 1.5


def _is_a_seed(count: float, sites: float) -> bool:
    return count <= max(1, min(_LARGEST_SEED * sites, 100))


def _left_behind(point: Point, species: int) -> list[int]:
    """The species itself, and what its reactions make."""
    own = (one for one in point.setup.reactions or [] if species in one.before)
    return sorted({species, *(k for one in own for k in one.after if k not in one.before)})


def _in_phase(point: Point, since: int, period: int) -> range:
    """The records from `since` on that lie whole periods apart, and if they can, from it too."""
    records, period = point.window(since), period or 1
    stride = period // math.gcd(period, point.every)
    first = next((k for k, step in enumerate(records[:stride]) if (step - since) % period == 0), 0)
    return records[first::stride]


def _steps(point: Point, since: int, only: range | None) -> Integers:
    """The last record up to `since`, and then those nearest to a geometric series.

    If `only` some may be chosen, the first of those comes too, and the first of all, which shows
    what a pulse has left.
    """
    kept = np.union1d(as_array(point.window(since + 1)), point.extra_steps)
    lags = kept[kept > since] - since
    soonest = lags[:0]
    if only is not None:
        soonest, lags = lags[:1], lags[np.isin(lags + since, as_array(only))]
        soonest = np.append(soonest, lags[:1])
    octaves = np.log2(lags[-1] / lags[0]) if len(lags) else -1
    wanted = lags[-1:] / 2 ** np.arange(0, octaves + 0.01, 1 / _TIMES_AN_OCTAVE)
    chosen = np.union1d(soonest, lags[lags.searchsorted(wanted - 0.5).clip(max=len(lags) - 1)])
    return np.append(since - since % point.every, since + chosen)


def _first_count(point: Point, since: int, counts: Floats) -> float:
    """The record at a pulse is from before it."""
    return float(counts[-1] if "pulse" in point.kinds_of_perturbation(since) else counts[0])


def _sites(point: Point, steps: Integers) -> float:
    if not (point.domain.walled or point.zone):
        return point.domain.sites
    block = next(point.heads.blocks((SITES,), steps[:2], per_site=False), None)
    return max(1.0, float(block.values.max(axis=1).mean())) if block else 1.0


def _followed_until(point: Point, species: int) -> int:
    """A replica that stopped with the species in it leaves the mean unknown from there on."""
    early = point.last_steps < point.steps
    if not early.any():
        return point.steps
    return int(point.last_steps[early & point.fates.at_end[:, species]].min(initial=point.steps))
