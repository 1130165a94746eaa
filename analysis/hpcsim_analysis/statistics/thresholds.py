"""Where along a sweep a species is lost, and in what way."""

from collections.abc import Sequence
from itertools import compress, pairwise
from typing import Literal, NamedTuple

import numpy as np

from hpcsim_analysis.arrays import Floats
from hpcsim_analysis.statistics.courses import COUNT, Course, nearest_to
from hpcsim_analysis.statistics.samples import Estimate
from hpcsim_analysis.statistics.scaling import Scaling, fit_scaling

Transition = Literal["continuous", "jump", "unclear", "none"]
Obstacle = Literal[
    "spent sites",
    "no period",
    "patchy start",
    "thin start",
    "other stop",
    "small lattice",
    "sparse records",
    "short run",
]

_FEWEST_SLOPES = 3  # that show how a species dies
_SHORTEST_SPAN = 32  # the last record's time over the first's, for a power law
_SHORTEST_RUN = 50  # units of time; in fewer, a start or a jump can pass for a power law
_MOST_CUT = 4  # times, which is a factor of 4, that the lattice may take from a curve


class Loss(NamedTuple):
    courses: Sequence[Course]
    values: Floats
    transition: Transition
    lasting: int  # 1 if the species does better at higher values, and otherwise -1
    between: tuple[float, float]  # the swept values that clearly lie on either side, or NaN
    scaling: Scaling | None = None  # without a transition, it is an extrapolation

    @property
    def nearest(self) -> Course:
        """To the threshold, or to where one would be."""
        if self.transition != "none":
            place = self.scaling.threshold.value if self.scaling else np.mean(self.between)
            return nearest_to(float(place), self.courses, self.values)
        lasts = any(course.fate == "lasts" for course in self.courses)
        return self.courses[0 if lasts == (self.lasting > 0) else -1]

    @property
    def threshold(self) -> Estimate:
        if self.scaling and self.transition == "continuous":
            return self.scaling.threshold
        if self.transition == "unclear" and self.nearest.forgets_start:
            return Estimate.gap()  # from a thin start, a species that will die can seem to last
        low, high = self.between
        return Estimate.of((low + high) / 2, (high - low) / 12**0.5, 30)

    @property
    def one_sided(self) -> bool:
        """Whether it clearly lasts at every value, or clearly dies at every one."""
        fates = {course.fate for course in self.courses}
        return fates == {"lasts"} or fates <= {"dies", "collapses"}

    @property
    def obstacles(self) -> list[Obstacle]:
        """What keeps the threshold from view, and would not go with more values or replicas."""
        nearest = self.nearest
        if _needs_a_seed(self.courses):
            return ["spent sites"]
        if not all(course.period for course in self.courses):
            return ["no period"]
        cut = nearest.usable + _MOST_CUT < nearest.measured
        if self.transition == "continuous":
            return ["small lattice"] if cut and nearest.several_seeds else []
        if self.transition == "jump" or self.one_sided or nearest.immigrates:
            return []
        if nearest.patchy:
            return ["patchy start"]
        thin, stopped = bool(nearest.forgets_start), nearest.cut_by_a_stop
        short = (nearest.too_short and nearest.usable == nearest.measured) or _is_brief(nearest)
        short |= nearest.point.steps - nearest.since < _SHORTEST_SPAN * nearest.period
        holds: dict[Obstacle, bool] = {
            "thin start": thin,
            "other stop": stopped and nearest.point.setup.stops,
            # A decay that dies comes down to a few patches on any lattice.
            "small lattice": cut and (nearest.spreads or nearest.fate == "unclear"),
            "sparse records": self._has_sparse_records(),
            "short run": short and not (thin or stopped),
        }
        return [obstacle for obstacle in holds if holds[obstacle]]

    def _has_sparse_records(self) -> bool:
        """Whether they span too little for a power law, or miss how the species dies."""
        times = self.nearest.times
        if self.nearest.records.step == self.nearest.period or times[0] <= 2:
            return False
        sides = compress(self.courses, np.isin(self.values, self.between))
        unseen = any(course.measured <= _FEWEST_SLOPES for course in sides)
        return unseen or bool(times[-1] < _SHORTEST_SPAN * times[0])


def find_losses(courses: Sequence[Course], values: Floats) -> list[Loss]:
    """One for each change of fate along the sweep, or one that says that there is none."""
    if _needs_a_seed(courses) or not all(course.period for course in courses):
        return [Loss(courses, values, "none", 1, (np.nan, np.nan))]
    clear = [k for k, course in enumerate(courses) if course.fate != "unclear"]
    changes = [
        (a, b)
        for a, b in pairwise(clear)
        if (courses[a].fate == "lasts") != (courses[b].fate == "lasts")
    ]
    if not changes or (courses[0].immigrates and "collapses" not in {c.fate for c in courses}):
        return [_without_a_change(courses, values, clear)]
    # Each is judged by the points up to halfway to the next.
    cuts = [(before[1] + after[0]) // 2 for before, after in pairwise(changes)]
    parts = zip(changes, [0, *cuts], [*cuts, len(courses) - 1], strict=True)
    return [
        _between(courses[first : last + 1], values[first : last + 1], a - first, b - first)
        for (a, b), first, last in parts
    ]


def _needs_a_seed(courses: Sequence[Course]) -> bool:
    """From all over the lattice, a species that spends its sites dies out at any rates."""
    return all(course.spends_its_sites and not course.spreads for course in courses)


def _is_brief(course: Course) -> bool:
    return bool(course.times[-1] < _SHORTEST_RUN * course.unit_of_time < np.inf)


def _between(courses: Sequence[Course], values: Floats, a: int, b: int) -> Loss:
    lasting, (low, high) = (1 if courses[b].fate == "lasts" else -1), values[[a, b]]
    dying = courses[a::-1] if lasting > 0 else courses[b:]
    if "collapses" in [course.fate for course in dying if course.ends_low][:2]:
        return Loss(courses, values, "jump", lasting, (low, high))
    scaling = fit_scaling(courses, values, (low + high) / 2, lasting)
    if scaling and _is_sound(scaling, courses, values):
        place, error = scaling.threshold.value, scaling.threshold.stderr
        if low - 2 * error < place < high + 2 * error and error < (high - low) / 3:
            return Loss(courses, values, "continuous", lasting, (low, high), scaling)
    return Loss(courses, values, "unclear", lasting, (low, high))


def _without_a_change(courses: Sequence[Course], values: Floats, clear: list[int]) -> Loss:
    """Close to a threshold no single curve shows its fate, but together they may."""
    common = max(0, min(course.measured for course in courses) - 1)
    counts = [course.means.mean[: common + 1, COUNT].sum() for course in courses]
    lasting = 1 if np.polyfit(values - values[0], counts, 1)[0] >= 0 else -1
    unclear, scaling = np.delete(values, clear), None
    may_be_near = any(one.fate == "unclear" and not one.too_short for one in courses)
    if may_be_near and not any(one.fate == "collapses" or one.immigrates for one in courses):
        scaling = fit_scaling(courses, values, float(np.median(unclear)), lasting)
    found = bool(scaling and _is_sound(scaling, courses, values))
    return Loss(
        courses, values, "continuous" if found else "none", lasting, (np.nan, np.nan), scaling
    )


def _is_sound(scaling: Scaling, courses: Sequence[Course], values: Floats) -> bool:
    place, error = scaling.threshold.value, scaling.threshold.stderr
    brief = _is_brief(nearest_to(place, courses, values))
    return bool(scaling.holds and not brief and values[0] + error < place < values[-1] - error)
