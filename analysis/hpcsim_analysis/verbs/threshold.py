"""`threshold`: where along a sweep a species is lost, and the exponents there."""

import itertools
from typing import NamedTuple

import numpy as np

from hpcsim_analysis.caveats import STOPPED, Caveat, of_point
from hpcsim_analysis.errors import NotApplicable, choose
from hpcsim_analysis.finding import Finding, FindingBuilder
from hpcsim_analysis.next_sweep import next_command
from hpcsim_analysis.reading.families import (
    choose_key,
    families_along,
    moving_with,
    value_of,
    why_no_controls,
)
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.reading.results import Files, Results, Selection, load
from hpcsim_analysis.statistics.courses import COUNT, SURVIVAL, Course, read_courses
from hpcsim_analysis.statistics.placing import is_scattered
from hpcsim_analysis.statistics.samples import Estimate
from hpcsim_analysis.statistics.thresholds import Loss, Obstacle, find_losses
from hpcsim_analysis.verb import KEY, SPECIES, ZONE, Section, Verb

_EXPONENTS = "decay_exponent", "survival_exponent", "growth_exponent", "time_exponent"
_ROUGHEST = 0.3  # error of an exponent, or of a larger one its share

JUMP = Caveat(
    "jump",
    "the species lingers at a high density and then collapses ever faster, so the loss is a jump "
    "and has no exponents. The threshold is the middle of low and high. It holds for this start "
    "and this length of run; `hysteresis` shows the way back",
)
NO_POWER_LAW = Caveat(
    "no power law",
    "the curves between low and high do not pin a power law down, so the threshold is their middle "
    "and there are no exponents. Run values in between, or more replicas",
)
NO_PLACE = Caveat(
    NO_POWER_LAW.label,
    "the curves between low and high do not pin a power law down, so there are no exponents. The "
    "threshold is a gap, since from such a start a species that will die can seem to last",
)
MERGED = Caveat(
    "clusters merge",
    "the clusters of the several seeds run into each other, or round the edge. Those times are "
    "left out. A larger lattice or a single seed would allow longer ones",
)
PLACED_SEEDS = Caveat(
    "placed seeds",
    "the seeds are not scattered over the whole lattice, so their clusters may merge sooner than "
    "the errors allow for. A single seed is safe",
)
MET_ITSELF = Caveat(
    "cluster met itself",
    "clusters near the threshold grow so large that they may meet themselves round the edge, or "
    "reach it. Those times are left out. A larger lattice would allow longer ones",
)
FEW_SITES = Caveat(
    "small lattice",
    "near the threshold the well-mixed population begins to feel how few sites there are. Those "
    "times are left out. A larger lattice would allow longer ones",
)
SMALL_LATTICE = Caveat(
    "small lattice",
    "near the threshold the lattice comes down to a few patches. Those times are left out. A "
    "larger lattice would allow longer ones",
)
SEED_AND_WALLS = Caveat(
    "seed among walls",
    "a seed next to a wall or a closed edge spreads by other exponents, which the errors leave out",
)
CLOSED_EDGES = Caveat(
    "closed edges",
    "a species does worse along them, which moves its threshold toward the side where it lasts. "
    "The errors hold a rough allowance for that. Periodic edges need none",
)
NARROW = Caveat(
    "narrow lattice",
    "clusters near the threshold span the short side, so the numbers are those of a strip",
)
THIN_START = Caveat(
    "thin start",
    "the species starts on under a quarter of the sites, but not from a seed. Only times when it "
    "has fallen well below that are used, and if those are too few there is no threshold. Start "
    "it on more sites",
)
PATCHY_START = Caveat(
    "patchy start",
    "the start or a local pulse leaves a species in some regions only. It spreads from there, "
    "which would shift the threshold and the exponents. Start all species all over the lattice",
)
SPARSE_RECORDS = Caveat(
    "sparse records",
    "the records are too far apart to show a power law, or how the species dies. Lower "
    "record.every",
)
SHORT_RUN = Caveat(
    "short run", "the curves near the threshold still show how they started. Run more steps"
)
OTHER_STOPPED = Caveat(
    STOPPED,
    "some replicas stopped when another species was lost. Times after the first such stop are "
    'left out. With stop = "never" they could be used',
)
_OF_OBSTACLES: dict[Obstacle, Caveat] = {"sparse records": SPARSE_RECORDS, "short run": SHORT_RUN}
ROUGH = Caveat("rough exponent", "an exponent whose error is too large to tell anything is a gap")
DRIVEN = Caveat(
    "driven",
    "the rules follow the time or a pulse repeats. If they have a period, the curves are read only "
    "at records that lie whole periods apart, so the run needs many periods",
)


class Found(NamedTuple):
    species: str
    loss: Loss
    numbers: dict[str, Estimate]


def threshold(
    files: Files,
    *,
    key: str | None = None,
    species: str | None = None,
    zone: str | None = None,
    where: Selection = None,
) -> Finding:
    """From runs that start full or from one seed, the value at which they follow a power law.

    The last note is the command that adds the most useful runs to the file.
    """
    results = load(files, where, zone)
    builder = FindingBuilder[list[Found]](VERB, results, handled=[STOPPED])
    if (key := choose_key(results, key)) is None:
        raise NotApplicable(
            "--where leaves no rate with several values"
            if where
            else "no rate is swept over several values; the experiment would need such a [sweep]"
        )
    names = [choose(species, results.organisms, "species")] if species else results.organisms
    builder.axes, builder.pooled["threshold"] = [key], moving_with(results, key)
    if why := why_no_controls(results, key):
        if all(point.is_control for point in results.points):
            raise NotApplicable(why)
        builder.note(f"{why}, and are left out")
    for family in families_along(results, key):
        each = [read_courses(point) for point in family]
        builder.details[family[0]] = [
            Found(name, loss, _numbers(loss))
            for name in names
            for loss in _losses([own[name] for own in each if name in own], key)
        ]
    if not any(builder.details.values()):
        driven = any(point.forcing.drives(0, point.steps) for point in results.points)
        raise NotApplicable(
            f"no species is there at the start of two values of {key}, and has records after it"
            + ", at whole periods of the seasons and the pulses that repeat" * driven
        )
    if "size" in results.swept:
        _widen_by_size(builder)
    for first, found in builder.details.items():
        for one in found:
            _add(builder, first, one)
    if any(point.setup.stops for point in results.points):
        builder.note("a replica that stopped when the species was lost counts as having none")
    builder.note("an error holds the noise, and the drift with the window and the lattice's size")
    finding = builder.finish()
    finding.notes.append(f"to go on, run: {next_command(results, key, _of_interest(builder))}")
    return finding


def _losses(courses: list[Course], key: str) -> list[Loss]:
    courses = [course for course in courses if len(course.times)]
    values = np.array([value_of(course.point, key) for course in courses], float)
    return find_losses(courses, values) if len(set(values)) == len(values) > 1 else []


def _numbers(loss: Loss) -> dict[str, Estimate]:
    numbers = {"threshold": loss.threshold} | dict.fromkeys(_EXPONENTS, Estimate.gap())
    if loss.scaling and loss.transition == "continuous":
        exponents = loss.scaling.exponents
        falling = [one._replace(value=-one.value) for one in exponents]
        numbers["time_exponent"] = loss.scaling.nu
        if not loss.courses[0].spreads:
            numbers["decay_exponent"] = falling[COUNT]
        else:
            numbers["growth_exponent"] = exponents[COUNT]
            numbers["survival_exponent"] = [*falling, Estimate.gap()][SURVIVAL]
    return numbers


def _widen_by_size(builder: FindingBuilder[list[Found]]) -> None:
    """Each size is set against the largest, and that against the next."""
    others = [key for key in builder.swept_in("threshold") if key != "size"]
    alike: dict[tuple[object, ...], list[Found]] = {}
    for first in sorted(builder.details, key=lambda point: -point.domain.sites):
        for one in (one for one in builder.details[first] if one.loss.transition == "continuous"):
            place = (*(first.swept[key] for key in others), one.species, one.loss.lasting)
            alike.setdefault(place, []).append(one)
    for sizes in (sizes for sizes in alike.values() if len(sizes) > 1):
        for name in sizes[0].numbers:
            own = [one.numbers[name] for one in sizes]
            for one, ours, theirs in zip(sizes, own, [own[1], *own[:1] * len(own)], strict=False):
                gap = ours.minus(theirs)
                excess = np.nan_to_num(gap.value**2 - gap.stderr**2).clip(0)
                one.numbers[name] = ours.with_error(np.sqrt(ours.stderr**2 + excess))


def _add(builder: FindingBuilder[list[Found]], first: Point, found: Found) -> None:
    loss, rows = found.loss, {"species": found.species, "transition": found.loss.transition}
    numbers, caveats = dict(found.numbers), _caveats(found)
    for name in _EXPONENTS:
        if numbers[name].stderr > _ROUGHEST * np.maximum(1, abs(numbers[name].value)):
            numbers[name] = Estimate.gap()
            caveats.append(ROUGH)
    window = loss.scaling.steps if loss.scaling and loss.transition == "continuous" else None
    builder.add(
        "threshold",
        first,
        **rows,
        key=builder.axes[0],
        **numbers,
        lost="" if loss.transition == "none" else "below" if loss.lasting > 0 else "above",
        low=loss.between[0],
        high=loss.between[1],
        fit_from=window[0] if window else np.nan,
        fit_to=window[1] if window else np.nan,
    )
    for caveat, point in itertools.product(caveats, [first, *(one.point for one in loss.courses)]):
        builder.flag(point, caveat, **rows)
    if loss.transition == "continuous" and np.isnan(loss.between).any():
        builder.note("low and high are gaps where single curves are too noisy to show both fates")
    for label in sorted({label for one in loss.courses for label in of_point(one.point)}):
        if label != STOPPED:
            builder.mark(first, label)
    for course in loss.courses:
        _add_curves(builder, found.species, course)


def _caveats(found: Found) -> list[Caveat]:
    loss, nearest = found.loss, found.loss.nearest
    caveats = _of_the_verdict(found)
    if "spent sites" in loss.obstacles:
        return caveats
    if "no period" in loss.obstacles:
        return [*caveats, DRIVEN]
    caveats += [_OF_OBSTACLES[one] for one in loss.obstacles if one in _OF_OBSTACLES]
    if any(one.cut_by_a_stop and STOPPED in of_point(one.point) for one in loss.courses):
        caveats.append(OTHER_STOPPED)
    cut = loss.transition != "jump" and nearest.fate != "dies" and nearest.usable < nearest.measured
    if cut or "small lattice" in loss.obstacles:
        of_seeds = MERGED if nearest.several_seeds else MET_ITSELF
        of_a_lattice = of_seeds if nearest.spreads else SMALL_LATTICE
        caveats.append(FEW_SITES if nearest.point.domain.well_mixed else of_a_lattice)
    if nearest.several_seeds and not is_scattered(nearest.point, found.species):
        caveats.append(PLACED_SEEDS)
    domain = nearest.point.domain
    if nearest.spreads and (domain.walled or any(domain.closed[domain.shape[0] == 1 :])):
        caveats.append(SEED_AND_WALLS)
    elif loss.transition == "continuous" and nearest.near_edge.any():
        caveats.append(CLOSED_EDGES)
    if loss.transition != "jump" and nearest.forgets_start and not nearest.immigrates:
        caveats += [_of_the_start(nearest)] * any(course.fate != "lasts" for course in loss.courses)
    reach = np.nanmax(nearest.covered[: nearest.usable], initial=0) * nearest.sites
    caveats += [NARROW] * bool(1 < min(domain.shape) < np.sqrt(reach) and not domain.well_mixed)
    return caveats + [DRIVEN] * nearest.point.forcing.drives(nearest.since, nearest.point.steps)


def _of_the_verdict(found: Found) -> list[Caveat]:
    match found.loss.transition:
        case "jump":
            return [JUMP]
        case "unclear":
            return [NO_PLACE if np.isnan(found.loss.threshold.value) else NO_POWER_LAW]
        case "none":
            return [Caveat("no threshold", f"{found.species} {_why_none(found.loss)}")]
    return []


def _why_none(loss: Loss) -> str:
    if "spent sites" in loss.obstacles:
        return (
            "leaves its sites spent, so from many sites it dies out whatever the rates. Such a "
            "model needs a start from one seed"
        )
    if "no period" in loss.obstacles:
        return (
            "lives under rules that change with no period of whole steps, or none that the run "
            "shows twice, so a bad spell cannot be told from a decline. Give the seasons such a "
            "period, and write a change that ends as a press or a ramp"
        )
    if loss.nearest.immigrates:
        return "arises by itself or comes in from outside, and is never lost for good"
    if loss.one_sided:
        return f"{'lasts' if loss.nearest.fate == 'lasts' else 'dies out'} at every value"
    if "short run" in loss.obstacles:
        return "may last or die out: the run is too short to tell"
    advice = "" if loss.obstacles else "; more values, replicas or steps may tell"
    fates = {course.fate for course in loss.courses} - {"unclear"}
    unseen = "to die out" if "lasts" in fates else "to last" if fates else "to last or to die out"
    return f"is not clearly seen {unseen} at any value{advice}"


def _of_the_start(course: Course) -> Caveat:
    if course.patchy:
        return PATCHY_START
    if not course.since:
        return THIN_START
    return Caveat(
        THIN_START.label,
        f"time counts from the perturbation or the ramp's end at step {course.since}, after which "
        "the species is on under a quarter of the sites. Only times when it has fallen well below "
        "that are used, and if those are too few there is no threshold. Run more steps, or start "
        "full and leave out what thins it",
    )


def _add_curves(builder: FindingBuilder[list[Found]], species: str, course: Course) -> None:
    point = course.point
    if any(
        (rows.columns["species"] == species)
        for rows in builder.rows.get("curves", {}).get(point, [])
    ):
        return  # it lies between two thresholds
    means, slope = course.means.estimate(), Estimate.gap(len(course.times))
    if course.usable > 1:
        for column, values in zip(slope, course.slopes[:, COUNT].estimate(), strict=True):
            column[1 : course.usable] = values
    builder.add(
        "curves",
        point,
        species=species,
        fate=course.fate,
        time=course.since + course.times.astype(int),
        count=means.at(np.s_[:, COUNT]),
        survival=means.at(np.s_[:, SURVIVAL]),
        slope=slope,
    )


def _of_interest(builder: FindingBuilder[list[Found]]) -> list[Loss]:
    """The thresholds. If there are none, the species that comes nearest to one."""
    losses = [one.loss for found in builder.details.values() for one in found]

    def decline(loss: Loss) -> float:
        return min(one.means.mean[-1, COUNT] / one.first_count for one in loss.courses)

    return [loss for loss in losses if loss.transition != "none"] or [min(losses, key=decline)]


def _has_one(_: Results, finding: Finding) -> bool:
    return bool(finding.table["threshold"].notna().any())


VERB = Verb(
    threshold,
    "where along a sweep a species is lost, with the exponents",
    place=62,
    options=(KEY, SPECIES, ZONE),
    tables={
        "threshold": "species key threshold± transition lost low high decay_exponent± "
        "survival_exponent± growth_exponent± time_exponent± fit_from fit_to caveats",
        "curves": "species fate time count± survival± slope±",
    },
    figure="hpcsim_analysis.figures.threshold:draw",
    section=Section("Threshold", "threshold", _has_one),
)
