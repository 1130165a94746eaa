"""The threshold and the exponents, from one fit of finite-time scaling to all local slopes.

Near a continuous loss, a count or a survival is t^e times a function of x = (p − p_c) t^(1/ν)
alone. So its local slope on logarithmic axes is

    e + G(x) + b t^−ω,    with G(0) = 0,

where the last term is the correction to scaling. G is a parabola in its own mean-field form,
u = 1 − x/(exp(x) − 1), which levels off where the species lasts. No exponent is assumed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from hpcsim_analysis.arrays import Flags, Floats
from hpcsim_analysis.statistics.measurements import FEWEST_GROUPS, GROUPS
from hpcsim_analysis.statistics.samples import Estimate, ratio
from hpcsim_analysis.statistics.time_series import SLIGHT, TimeSeries

THRESHOLD, NU, EXPONENTS = 0, 1, slice(2, None)  # the places in a fit's numbers

ROUGHEST = 0.3  # error of an exponent, or of a larger one its share
_WIDEST, NARROWEST = 128, 5  # a window's last time over its first
_PROFILED = 2  # errors from the threshold, at which χ² is looked at
_FAR = 4  # the largest |x| that is fitted
_OMEGA, _NEXT_ORDER = 0.75, 0.3  # the correction's exponent; the next terms, as a share of it
# Wide priors, which only keep what the data cannot tell from running away. The first are the
# means and widths for p_c, 1/ν and ln(x's scale), and the others the widths for e, u, u² and b.
_CENTRES, _WIDTHS = np.array([0, 0.8, 0]), np.array([100, 1, 5])
_LINEAR_WIDTHS = 10, 3, 0.5, 3
_ROUGHLY = 0.1  # of a slope's distance from the median, as noise for the first guess
_GRID = np.linspace(-0.5, 0.5, 4), np.arange(-3.5, 4)  # of p_c and ln(x's scale), for that guess
_TOLERANCE, _TINY = 1e-4, 1e-6  # a relative change of χ² that ends a fit; a step for derivatives


class Fit(NamedTuple):
    """The fit over one window of time."""

    window: tuple[int, int]
    numbers: Estimate
    misfit: float  # χ² for each degree of freedom
    chance: float  # of so large a χ²
    resolution: float  # the distance from the threshold at which |x| is 1 at the last time
    near_until: float  # the last time at which some |x| is under 1; 0 if all x have one sign


class _Slopes(NamedTuple):
    """The local slopes of all time series, end to end."""

    sample: np.ndarray  # the same for slopes that come from the same replicas
    curve: np.ndarray  # the count or the survival
    place: Floats  # the swept value: from the first guess, in units of the spacing there
    time: Floats
    ends: Floats  # by slope, the two times between which it is taken
    slope: Floats
    noise: Floats
    lowered: Floats  # about how much, by crowding and closed edges
    moves: Floats  # by slope and group of replicas, for the jackknife

    def only(self, which: Flags) -> "_Slopes":
        return _Slopes._make(column[which] for column in self)


@dataclass(frozen=True)
class _Problem:
    """Least squares by variable projection: given p_c, 1/ν and x's scale, the rest is linear."""

    slopes: _Slopes
    middle: float  # the time at which x's scale is given
    widths: Floats  # of the priors, by curve and linear term
    pinned: bool = False  # whether ν is held at the mean field's 1

    @property
    def priors(self) -> tuple[Floats, Floats]:
        """Return the means and widths for the terms that are not linear."""
        held = self.pinned & (np.arange(len(_CENTRES)) == NU)
        return np.where(held, 1, _CENTRES), np.where(held, _TOLERANCE, _WIDTHS)

    def argument(self, guess: Floats) -> Floats:
        power = guess[2] + guess[NU] * np.log(self.slopes.time / self.middle)
        return np.asarray(
            (self.slopes.place - guess[THRESHOLD]) * np.exp(power.clip(max=-np.log(_TINY)))
        )

    def design(self, guess: Floats) -> Floats:
        """Return the design matrix.

        The last two terms let ω differ, and the correction depend on x.
        """
        slopes, time = self.slopes, self.slopes.time / self.slopes.time.min()
        u, fading = 1 - 1 / special.exprel(self.argument(guess)), time**-_OMEGA
        terms = np.array([u**0, u, u**2, fading, fading * np.log(time), fading * u]) / slopes.noise
        return np.vstack([terms * (slopes.curve == k) for k in range(len(self.widths))]).T

    def linear(self, design: Floats) -> Floats:
        normal = design.T @ design + np.diag(self.widths.ravel() ** -2)
        wanted = design.T @ (self.slopes.slope / self.slopes.noise)
        return np.asarray(np.linalg.solve(normal, wanted))

    def residuals(self, guess: Floats) -> Floats:
        linear = self.linear(design := self.design(guess))
        misses = design @ linear - self.slopes.slope / self.slopes.noise
        centres, widths = self.priors
        return np.concatenate([misses, (guess - centres) / widths, linear / self.widths.ravel()])

    def solve(self, guess: Floats, fixed: int = 0) -> Floats:
        """Minimise χ². The first `fixed` parameters stay as they are."""
        from scipy import optimize  # slow to import, and most sweeps never get here

        def residuals(free: Floats) -> Floats:
            return self.residuals(np.append(guess[:fixed], free))

        found = optimize.leastsq(residuals, guess[fixed:], ftol=_TOLERANCE, full_output=True)[0]
        return np.append(guess[:fixed], found)

    def flatness(self, found: Floats, error: float) -> float:
        """Return how many times wider χ²'s profile along p_c is than this error, at least 1."""
        moved = (
            found + np.eye(len(found))[THRESHOLD] * side * _PROFILED * error for side in (-1, 1)
        )
        rise = min(self.cost(self.solve(one, fixed=1)) for one in moved) - self.cost(found)
        return max(1, _PROFILED / float(np.sqrt(max(rise, _TINY))))

    def cost(self, guess: Floats) -> float:
        return float(np.square(self.residuals(guess)).sum())


def fit_windows(
    all_series: Sequence[TimeSeries], values: Floats, guess: float, lasting: int
) -> list[Fit]:
    """Fit windows that each start twice as late as the one before.

    `lasting` is 1 if the species lasts at higher values, or -1.
    """
    unit = lasting * float(np.diff(values)[np.abs((values[1:] + values[:-1]) / 2 - guess).argmin()])
    slopes = _gather(all_series, (values - guess) / unit)
    nearest = all_series[int(np.abs(values - guess).argmin())]
    first = max(nearest.onset, nearest.filled, slopes.time.max(initial=0) / _WIDEST)
    slopes = slopes.only(slopes.time >= first)
    if not _is_enough(slopes):
        return []
    widths = np.tile([*_LINEAR_WIDTHS, _TINY, _TINY], (slopes.curve.max() + 1, 1))
    problem = _Problem(slopes, float(np.sqrt(first * slopes.time.max())), widths)
    found, fits = _first_guess(problem), []
    slopes = slopes.only(np.abs(problem.argument(found)) < _FAR)
    while _is_enough(slopes):
        own = replace(problem, slopes=slopes, widths=widths.copy())
        found = own.solve(found)
        leading = own.linear(own.design(found)).reshape(widths.shape)[:, [len(_LINEAR_WIDTHS) - 1]]
        own.widths[:, len(_LINEAR_WIDTHS) :] += _NEXT_ORDER * np.abs(leading)
        fits.append(_constrained(own, found, guess, unit))
        slopes = slopes.only(slopes.time >= (first := 2 * first))
    return fits


def _constrained(problem: _Problem, start: Floats, origin: float, unit: float) -> Fit:
    """Fit with no ν under the mean field's 1.

    One that is so by chance would make the rest seem sharp.
    """
    free = _summary(problem, problem.solve(start), origin, unit)
    if not (free.numbers.value[NU] < 1 and free.numbers.stderr[NU] > ROUGHEST):
        return free
    problem = replace(problem, pinned=True)
    held = _summary(problem, problem.solve(np.array([start[0], 1, start[2]])), origin, unit)
    for column, of_free in zip(held.numbers, free.numbers, strict=True):
        column[NU] = of_free[NU]
    return held


def _is_enough(slopes: _Slopes) -> bool:
    many = _freedom(slopes) > 1 and len({*slopes.place}) > 1
    return many and bool(slopes.time.max() >= NARROWEST * slopes.time.min())


def _freedom(slopes: _Slopes) -> int:
    """Count the degrees of freedom. The data leave one term of each curve to its prior."""
    return len(slopes.time) - len(_CENTRES) - len({*slopes.curve}) * (len(_LINEAR_WIDTHS) - 1)


def _first_guess(problem: _Problem) -> Floats:
    """Fit from the best of a grid, with little weight for slopes that are far off."""
    slopes = problem.slopes
    noise = np.hypot(slopes.noise, _ROUGHLY * (slopes.slope - np.median(slopes.slope)))
    rough = replace(problem, slopes=slopes._replace(noise=np.hypot(noise, SLIGHT / 2)))
    places, scales = _GRID
    grid = (np.array([place, _CENTRES[NU], scale]) for place in places for scale in scales)
    return rough.solve(min(grid, key=rough.cost))


def _summary(problem: _Problem, found: Floats, origin: float, unit: float) -> Fit:
    slopes, design = problem.slopes, problem.design(found)
    linear, priors = problem.linear(design), np.append(problem.priors[1], problem.widths)
    moved = [problem.design(found + step) @ linear for step in _TINY * np.eye(len(found))]
    jacobian = np.c_[np.transpose(moved - design @ linear) / _TINY, design]
    wanted = [THRESHOLD, NU, *range(len(found), len(priors), problem.widths.shape[1])]
    inverse = np.linalg.pinv(np.vstack([jacobian * priors, np.eye(len(priors))]))
    influence, of_priors = np.split((inverse * priors[:, None])[wanted], [len(design)], axis=1)
    influence, free = influence / slopes.noise, _freedom(slopes)
    groups = int(slopes.moves.any(axis=0).sum())
    if groups >= FEWEST_GROUPS:  # the jackknife, with Satterthwaite's degrees of freedom
        moves = (influence * (slopes.sample == k) @ slopes.moves for k in {*slopes.sample})
        parts, dof = np.array([np.square(one).sum(axis=1) for one in moves]), groups - 1
    else:
        parts, dof = np.square(influence)[None] @ np.square(slopes.noise), free // 2
    systematic = np.square(of_priors).sum(axis=1) + np.square(influence @ slopes.lowered)
    variance = parts.sum(axis=0) + systematic
    formal = float(np.linalg.norm(inverse[THRESHOLD]) * priors[THRESHOLD])
    value, error = np.append(found, linear)[wanted], np.sqrt(variance)
    numbers = Estimate.of(value, error, dof * ratio(variance**2, np.square(parts).sum(axis=0)))
    # The interval of 1/ν is lopsided in ν, and the longer side counts. A ν under the mean field's
    # 1 is chance, and must not seem precise for that.
    inverse_nu = np.clip(value[NU], _TINY, 1)
    lowest = max(inverse_nu - numbers.margin()[NU], _TINY)
    value[NU], error[NU] = 1 / value[NU], error[NU] / inverse_nu / lowest
    value[THRESHOLD] = origin + unit * value[THRESHOLD]
    error[THRESHOLD] *= abs(unit) * problem.flatness(found, formal)
    misfit = float(np.square(design @ linear - slopes.slope / slopes.noise).sum() / free)
    x, distance = problem.argument(found), slopes.place - found[THRESHOLD]
    return Fit(
        window=(int(slopes.ends.min()), int(slopes.ends.max())),
        numbers=Estimate.of(value, error, numbers.dof),
        misfit=misfit,
        chance=float(special.fdtrc(free, max(1, groups - 1) * len(x) / 2, misfit)),
        resolution=abs(unit) / float(np.nanmax(ratio(x, distance))),
        near_until=float(slopes.ends[np.abs(x) < 1].max(initial=0) * (x.min() < 0 < x.max())),
    )


def _gather(all_series: Sequence[TimeSeries], places: Floats) -> _Slopes:
    curves, parts = min(one.curves for one in all_series), []
    for number, (series, place) in enumerate(zip(all_series, places, strict=True)):
        count, measurement = max(0, series.usable - 1), series.measurement
        for curve in range(curves):
            own, moves = series.slopes[:count, curve], np.zeros((count, GROUPS))
            if groups := len(own.shifts):
                moves[:, measurement.groups] = own.shifts.T * np.sqrt(1 - 1 / groups)
            sample = 0 if measurement.point.setup.paired else number
            labels = (np.full(count, one) for one in (sample, curve, place))
            ends = np.c_[series.times[:count], series.times[1 : count + 1]]
            measured = own.mean, series.noise[:count, curve], series.lowered, moves
            parts.append((*labels, series.middles[:count], ends, *measured))
    return _Slopes(*map(np.concatenate, zip(*parts, strict=True)))
