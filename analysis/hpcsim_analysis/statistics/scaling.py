"""The threshold at which the courses of a sweep follow a power law, and its exponents.

Near a continuous loss, a count or a survival is t^e times a function of (p − p_c) t^(1/ν) alone.
So its local slope on logarithmic axes is

    e + b/t + S G(B (p − p_c) t^(1/ν)),    with G(0) = 0,

where b/t is what the start leaves behind. In both terms, t may count from a little before or after
the start. G is a smooth step that levels off where the species
lasts, and falls without end where it dies. All else is fitted: no exponent is assumed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from hpcsim_analysis.arrays import Flags, Floats
from hpcsim_analysis.statistics.courses import Course, nearest_to
from hpcsim_analysis.statistics.samples import Estimate

# The places of the parameters. Those from EXPONENT on are repeated for each kind of curve.
THRESHOLD, INVERSE_NU, LAG, DELAY, EXPONENT, EARLY, AMPLITUDE, HEIGHT, SKEW = range(9)
_EACH = 5

_WINDOW = 64  # its last informative time over its first
_NARROWEST, _GOOD_FIT = 24, 1.6  # no narrower window is halved; chi-squared for each slope
_MISFIT = 0.03  # the share of G and of b/t that their simple forms may miss
_FLATTEST = 0.05  # a decay that is slower still is a plateau
_BRIEFEST = 10  # units of time, for which some curve must stay near the threshold
_BY_AN_EDGE = 0.18  # a rough change of slope, where all sites feel a closed edge
_NEAREST = 3  # points on each side that are used, however far off they are
_FAR = 4  # the argument of G beyond which a point tells little


class Slopes(NamedTuple):
    """Of all courses, end to end."""

    course: np.ndarray  # its number
    curve: np.ndarray  # the count or the survival
    place: Floats  # the swept value: from the first guess, in units of the spacing there
    time: Floats
    ends: Floats  # by slope, the two times between which it is taken
    slope: Floats
    noise: Floats
    lowered: Floats  # about how much, by closed edges and by seeds whose clusters overlap
    shifts: Floats  # by slope and group of replicas

    def only(self, which: Flags) -> "Slopes":
        return Slopes(*(column[which] for column in self))


class Fit(NamedTuple):
    parameters: Floats
    errors: Floats
    bias: Floats  # how far the lowered slopes may have moved the parameters
    steps: tuple[int, int]  # the first and the last record that it used
    misfit: float  # chi-squared over its degrees of freedom


class Scaling(NamedTuple):
    """Errors hold both the noise and the drift."""

    threshold: Estimate
    exponents: list[Estimate]  # of each kind of curve
    nu: Estimate
    window: tuple[float, float]  # of the slopes' times
    steps: tuple[int, int]  # the first and the last record that was fitted
    noise: float  # in the threshold's error
    resolution: float  # the distance from the threshold that clearly shows by the last time
    holds: bool  # whether the curves are of this form at all


def fit_scaling(
    courses: Sequence[Course], values: Floats, guess: float, lasting: int
) -> Scaling | None:
    """`lasting` is 1 if the species lasts at the higher values, and otherwise -1."""
    unit = lasting * float(np.diff(values)[np.abs((values[1:] + values[:-1]) / 2 - guess).argmin()])
    slopes = _gather(courses, (values - guess) / unit)
    nearest = nearest_to(guess, courses, values)
    slopes = slopes.only(slopes.time > max(nearest.forgets_start, nearest.hump_ends))
    if len(np.unique(slopes.course)) < 2:
        return None
    fitter = _Fitter(slopes, courses[0].point.setup.paired, nearest.head_start)
    parameters = fitter.first_guess()
    for _ in range(3):  # the window and the weights follow from the fit before
        first = max(slopes.time.min(), fitter.informative_until(parameters) / _WINDOW)
        if not (fit := fitter.fit(parameters, first)):
            return None
        best, parameters = fit, fit.parameters
    last = fitter.informative_until(parameters)
    # A start that takes longer to fade, as a cycle does, shows as a misfit.
    while best.misfit > _GOOD_FIT and first < last / _NARROWEST:
        if not (fit := fitter.fit(parameters, 2 * first)):
            break
        best, parameters, first = fit, fit.parameters, 2 * first
    # A smaller lattice would end the usable times earlier, so the last of these tries that too.
    others = [
        fitter.fit(parameters, 3 * first),
        fitter.fit(parameters, 4 * first, plain=True),
        fitter.fit(parameters, first / 2, last / 2.5),
    ]
    if not all(others):
        return None
    # Fits to nested data differ by chance with the difference of their variances.
    drifts = [
        np.square(one.parameters - parameters) - np.abs(one.errors**2 - best.errors**2)
        for one in others
        if one
    ]
    errors = np.sqrt(best.errors**2 + best.bias**2 + np.max(drifts, axis=0).clip(0))
    found = Estimate.of(parameters, errors, 30)
    nu, threshold = 1 / parameters[INVERSE_NU], guess + unit * parameters[THRESHOLD]
    nearest = nearest_to(threshold, courses, values)
    falls = nearest.spreads or parameters[EXPONENT] + 1.5 * errors[EXPONENT] < -_FLATTEST
    return Scaling(
        threshold=Estimate.of(threshold, abs(unit) * errors[0], 30),
        exponents=[found.at(k) for k in range(EXPONENT, len(parameters), _EACH)],
        nu=Estimate.of(nu, errors[INVERSE_NU] * nu**2, 30),
        window=(first, slopes.time.max()),
        steps=best.steps,
        noise=abs(unit) * best.errors[THRESHOLD],
        resolution=abs(unit) / float(fitter.stretch(parameters, slopes.time.max())),
        holds=best.misfit < 4 and falls and last > _BRIEFEST * nearest.unit_of_time,
    )


def _gather(courses: Sequence[Course], places: Floats) -> Slopes:
    curves, parts = min(one.curves for one in courses), []
    groups = max(len(one.means.shifts) for one in courses)
    for number, (course, place) in enumerate(zip(courses, places, strict=True)):
        for curve in range(curves if course.usable > 1 else 0):
            own, count = course.slopes[:, curve], len(course.middles)
            shifts = np.zeros((count, groups))
            shifts[:, : len(own.shifts)] = own.shifts.T * np.sqrt(1 - 1 / max(1, len(own.shifts)))
            labels = (np.full(count, one) for one in (number, curve, place))
            ends = np.c_[course.times[:count], course.times[1 : count + 1]]
            lowered = _BY_AN_EDGE * course.near_edge + course.merging
            measured = own.mean, course.noise[:, curve], lowered, shifts
            parts.append((*labels, course.middles, ends, *measured))
    empty = [np.zeros(0)] * len(Slopes._fields)
    return Slopes(*(map(np.concatenate, zip(*parts, strict=True)) if parts else empty))


class _Fitter:
    def __init__(self, slopes: Slopes, paired: bool, head_start: float) -> None:
        self._slopes, self._paired, self._curves = slopes, paired, int(slopes.curve.max()) + 1
        self._time = float(np.sqrt(slopes.time.min() * slopes.time.max()))  # a typical one
        self._start = float(slopes.time.min())
        # Wide priors, which only keep what the data cannot tell from running away.
        own = [(0, 10), (0, 3), (0, 10), (np.log(0.5), 1.5), (0, 0.3)] * self._curves
        self._centres, self._widths = np.array([(0, 1e3), (0.8, 0.5), (0, 1), (0, 1), *own]).T
        self._widths[[LAG, DELAY]] = head_start

    def first_guess(self) -> Floats:
        """The best of some amplitudes, each with the exponent that suits it."""
        slopes, trials = self._slopes, []
        for amplitude in np.arange(-8.0, 3):
            parameters = self._centres.copy()
            parameters[AMPLITUDE::_EACH] = amplitude
            rest = slopes.slope - self._model(parameters, slopes)
            away = self._away(parameters, slopes)
            weights = 1 / (slopes.noise**2 + 0.05**2 + (0.3 * away) ** 2)
            level = np.bincount(slopes.curve, weights * rest) / np.bincount(slopes.curve, weights)
            parameters[EXPONENT::_EACH] = level
            misses = np.abs(rest - level[slopes.curve]) / (slopes.noise + 0.05)
            trials.append((np.log1p(misses).sum(), parameters))
        return min(trials, key=lambda trial: trial[0])[1]

    def stretch(self, parameters: Floats, time: Floats | float) -> Floats:
        """What turns a distance from the threshold into the argument of G, for the count."""
        power = (time / self._time) ** parameters[INVERSE_NU]
        return np.asarray(np.exp(parameters[AMPLITUDE] - parameters[HEIGHT]) * power)

    def informative_until(self, parameters: Floats) -> float:
        """The last time at which some point is still near the threshold."""
        slopes = self._slopes
        distances = np.abs(slopes.place - parameters[THRESHOLD])
        near = distances * self.stretch(parameters, slopes.time) < 1
        return float(slopes.time[near & (slopes.noise < 0.5)].max(initial=4 * self._start))

    def fit(
        self, guess: Floats, first: float, last: float = np.inf, plain: bool = False
    ) -> Fit | None:
        """Over these times. A `plain` one has no term for the start."""
        slopes = self._chosen(guess, first, last)
        if len(slopes.slope) < len(guess) or len(np.unique(slopes.course)) < 2:
            return None
        widths = self._widths.copy()
        widths[EARLY::_EACH] = widths[EARLY] * (1e-4 if plain else 1)
        away = self._away(guess, slopes)
        height = np.exp(guess[HEIGHT::_EACH])[slopes.curve]
        rough = np.hypot(away * (1 + (away / height) ** 2), self._early(guess, slopes))
        errors = np.hypot(slopes.noise, _MISFIT * rough)

        def residuals(parameters: Floats) -> Floats:
            misses = (self._model(parameters, slopes) - slopes.slope) / errors
            return np.concatenate([misses, (parameters - self._centres) / widths])

        low, high = self._centres - 4 * widths, self._centres + 4 * widths
        low[INVERSE_NU], low[[LAG, DELAY]] = 0.15, -0.9
        inside = guess.clip(low + 1e-6 * widths, high - 1e-6 * widths)
        found = optimize.least_squares(
            residuals, inside, bounds=(low, high), x_scale="jac", ftol=1e-5, max_nfev=60
        )
        count = len(errors)
        inverse = np.linalg.pinv(found.jac)
        influence = inverse[:, :count] / errors  # of each slope on each parameter
        variance = self._variance(influence, slopes) + np.square(inverse[:, count:]).sum(axis=1)
        misfit = np.square(found.fun[:count]).sum() / max(1, count - len(guess) // 2)
        steps = int(slopes.ends.min()), int(slopes.ends.max())
        return Fit(found.x, np.sqrt(variance), influence @ slopes.lowered, steps, misfit)

    def _chosen(self, guess: Floats, first: float, last: float) -> Slopes:
        slopes = self._slopes
        places = np.unique(slopes.place)
        middle = places.searchsorted(guess[THRESHOLD])
        chosen = np.isin(slopes.place, places[max(0, middle - _NEAREST) : middle + _NEAREST])
        distances = np.abs(slopes.place - guess[THRESHOLD])
        chosen |= distances * self.stretch(guess, slopes.time.max()) < _FAR
        return slopes.only(chosen & (slopes.time >= first) & (slopes.time <= last))

    def _variance(self, influence: Floats, slopes: Slopes) -> Floats:
        """By the jackknife over the replicas, or from the slopes' own noise if those are few."""
        if slopes.shifts.shape[1] < 3:
            return np.square(influence) @ np.square(slopes.noise)
        apart = slopes.course * (not self._paired)
        moves = [influence[:, apart == k] @ slopes.shifts[apart == k] for k in np.unique(apart)]
        return np.square(moves).sum(axis=(0, 2))

    def _away(self, parameters: Floats, slopes: Slopes) -> Floats:
        """How far the slopes lie from those at the threshold."""
        amplitude, height, skew = (
            parameters[k::_EACH][slopes.curve] for k in (AMPLITUDE, HEIGHT, SKEW)
        )
        time = (slopes.time + parameters[LAG] * self._start) / self._time
        argument = (slopes.place - parameters[THRESHOLD]) * time ** parameters[INVERSE_NU]
        step = 1 - 1 / special.exprel((2 * np.exp(amplitude - height) * argument).clip(-1e3, 100))
        return np.asarray(np.exp(height) * step * (1 + step**2) ** skew)

    def _early(self, parameters: Floats, slopes: Slopes) -> Floats:
        fading = 1 / (slopes.time / self._start + parameters[DELAY])
        return np.asarray(parameters[EARLY::_EACH][slopes.curve] * fading)

    def _model(self, parameters: Floats, slopes: Slopes) -> Floats:
        exponent = parameters[EXPONENT::_EACH][slopes.curve]
        return exponent + self._early(parameters, slopes) + self._away(parameters, slopes)
