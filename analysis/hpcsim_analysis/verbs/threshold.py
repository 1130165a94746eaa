"""`threshold`: where along a sweep a species is lost, and the exponents there."""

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
from hpcsim_analysis.statistics.measurements import COUNT, SURVIVAL, read_measurement
from hpcsim_analysis.statistics.placing import is_scattered
from hpcsim_analysis.statistics.samples import Estimate
from hpcsim_analysis.statistics.scaling import EXPONENTS, NU, ROUGHEST, THRESHOLD, Fit
from hpcsim_analysis.statistics.thresholds import Loss, Obstacle, find_losses
from hpcsim_analysis.statistics.time_series import TimeSeries
from hpcsim_analysis.verb import KEY, SPECIES, ZONE, Section, Verb

_EXPONENTS = "decay_exponent", "survival_exponent", "growth_exponent", "time_exponent"
_STANDS_IN = "persistence holds for this lattice and this length of run"
_LEFT_OUT = "Those times are left out. A larger lattice would allow longer ones"

_EXPLANATIONS = {
    "jump": "the species is lost abruptly, so there are no exponents. The threshold is the "
    "persistence, or without one the middle of low and high, and its interval reaches across those "
    "two. It holds for this start and this length of run; `hysteresis` shows the way back",
    "no power law": "the curves do not pin a power law down, so the threshold and the exponents "
    f"are gaps; {_STANDS_IN}",
    "patchy habitat": "the sites differ for good, by walls, maps or terrain. Rare good patches "
    f"then make any finite run look like a power law, so none is fitted; {_STANDS_IN}",
    "patchy start": "the start or a local pulse leaves a species in some regions only. It spreads "
    "from there, which would shift the threshold and the exponents. Start all species all over "
    "the lattice",
    "slow stage": "another stage of the species has not yet come into proportion with it, so the "
    "curves do not show its fate. Run more steps",
    "thin start": "the species is on under a quarter of the sites at step {since}, from which time "
    "counts, but not as a seed. Only times after it has halved are used. Start it on more sites, "
    "and leave out what thins it",
    "sparse records": "the records are too far apart to show a power law, or how the species dies. "
    "Lower record.every",
    "short run": "the curves near the threshold still show how they started. Run more steps",
    STOPPED: "some replicas stopped when another species was lost. Times after the first such stop "
    'are left out. With stop = "never" they could be used',
    "small lattice": f"near the threshold the species feels how few sites there are. {_LEFT_OUT}",
    "cluster met itself": "clusters near the threshold grow so large that they may meet themselves "
    f"round the edge, or reach it. {_LEFT_OUT}",
    "clusters merge": f"the clusters of the several seeds run into each other. {_LEFT_OUT}",
    "placed seeds": "the seeds are not scattered over the whole lattice, so their clusters may "
    "merge sooner than the errors allow for. A single seed is safe",
    "seed among walls": "a seed next to a wall or a closed edge spreads by other exponents, which "
    "the errors leave out",
    "closed edges": "a species does worse along them, which moves its threshold toward the side "
    "where it lasts. The errors hold a rough allowance for that. Periodic edges need none",
    "narrow lattice": "clusters near the threshold span the short side, so the numbers are those "
    "of a strip",
    "rough exponent": "an exponent whose error is too large to tell anything is a gap",
    "driven": "the rules follow the time or a pulse repeats. If they have a period, the curves are "
    "read only at records that lie whole periods apart, so the run needs many periods",
}
_WHY_NONE: dict[Obstacle | None, str] = {
    "spent sites": "leaves its sites spent, so from many sites it dies out whatever the rates. "
    "Such a model needs a start from one seed",
    "no period": "lives under rules that change with no period of whole steps, or none that the "
    "run shows twice, so a bad spell cannot be told from a decline. Give the seasons such a "
    "period, and write a change that ends as a press or a ramp",
    "immigration": "arises by itself or comes in from outside, and is never lost for good",
    "patchy habitat": "is lost by most replicas at every value, or at none",
    "short run": "may last or die out: the run is too short to tell",
}


def threshold(
    files: Files,
    *,
    key: str | None = None,
    species: str | None = None,
    zone: str | None = None,
    where: Selection = None,
) -> Finding:
    """Find where half of the replicas lose a species, and where its curves follow a power law.

    The last note is the command that adds the most useful runs to the file.
    """
    results = load(files, where, zone)
    builder = FindingBuilder[list[Loss]](VERB, results, handled=[STOPPED])
    if (key := choose_key(results, key)) is None:
        raise NotApplicable(
            "--where leaves no rate with several values"
            if where
            else "no rate is swept over several values; the experiment would need such a [sweep]"
        )
    names = [choose(species, results.organisms, "species")] if species else results.organisms
    builder.axes = [key]
    builder.pooled["threshold"] = builder.pooled["windows"] = moving_with(results, key)
    if why := why_no_controls(results, key):
        if all(point.is_control for point in results.points):
            raise NotApplicable(why)
        builder.note(f"{why}, and are left out")
    for family in map(_well_under_way, families_along(results, key)):
        measurements, losses = [read_measurement(point) for point in family], []
        values = np.array([value_of(point, key) for point in family], float)
        for k in (family[0].species.index(name) for name in names if name in family[0].species):
            there = any(one.first_counts[k] and len(one.steps) for one in measurements)
            if there and len(set(values)) == len(values) > 1:
                losses += find_losses([TimeSeries(one, k) for one in measurements], values)
        builder.details[family[0]] = losses
    if not any(builder.details.values()):
        driven = any(point.forcing.drives(0, point.steps) for point in results.points)
        raise NotApplicable(
            f"no species is there at the start of two values of {key}, and has records after it"
            + ", at whole periods of the seasons and the pulses that repeat" * driven
        )
    for first, losses in builder.details.items():
        for loss in losses:
            _add(builder, first, loss)
        for series in {one: None for loss in losses for one in loss.all_series}:
            _add_curve(builder, series)
    builder.keep_if_empty("windows", "no power law was fitted")
    if any(point.setup.stops for point in results.points):
        builder.note("a replica that stopped when the species was lost counts as having none")
    finding = builder.finish()
    finding.notes.append(f"to go on, run: {next_command(results, key, _of_interest(builder))}")
    return finding


def _well_under_way(family: list[Point]) -> list[Point]:
    """Drop the points that an unfinished run has barely begun, whose noise would hide a fit."""
    most = max(point.whole for point in family)
    return [point for point in family if 2 * point.whole >= min(most, point.setup.replicas)]


def _add(builder: FindingBuilder[list[Loss]], first: Point, loss: Loss) -> None:
    name, numbers = loss.nearest.name, _numbers(loss, loss.fit) | {"threshold": loss.threshold}
    rough = [
        k for k in _EXPONENTS if numbers[k].stderr > ROUGHEST * np.fmax(1, abs(numbers[k].value))
    ]
    side = "below" if loss.lasting > 0 else "above"
    window = loss.fit.window if loss.fit else (np.nan, np.nan)
    builder.add(
        "threshold",
        first,
        species=name,
        key=builder.axes[0],
        transition=loss.transition,
        **numbers | dict.fromkeys(rough, Estimate.gap()),
        lost="" if loss.transition == "none" and np.isnan(loss.persistence.value) else side,
        low=loss.between[0],
        high=loss.between[1],
        fit_from=window[0],
        fit_to=window[1],
        persistence=loss.persistence,
    )
    for fit in loss.fits:
        builder.add(
            "windows",
            first,
            species=name,
            lost=side,
            fit_from=fit.window[0],
            fit_to=fit.window[1],
            **_numbers(loss, fit),
            misfit=fit.misfit,
            misfit_p=fit.chance,
            chosen="yes" if fit is loss.fit else "no",
        )
    caveats = [Caveat("no threshold", f"{name} {_why_none(loss)}")] * (loss.transition == "none")
    for label in _labels(loss) + ["rough exponent"] * bool(rough):
        caveats.append(
            Caveat(label, _EXPLANATIONS[label].format(since=loss.nearest.measurement.since))
        )
    for point in [first, *(one.point for one in loss.all_series)]:
        for caveat in caveats:
            builder.flag(point, caveat, species=name, transition=loss.transition)
        for label in sorted({*of_point(point)} - {STOPPED}):
            builder.attach_label(first, label)
    if loss.fit and np.isnan(loss.between[0]):
        builder.note("low and high are gaps where single curves are too noisy to show both fates")


def _numbers(loss: Loss, fit: Fit | None) -> dict[str, Estimate]:
    numbers = dict.fromkeys(_EXPONENTS, Estimate.gap())
    if not fit:
        return numbers
    count, *survival = (Estimate(*one) for one in zip(*fit.numbers.at(EXPONENTS), strict=True))
    falling = (
        {"survival_exponent": survival} if loss.nearest.spreads else {"decay_exponent": [count]}
    )
    numbers |= {name: one._replace(value=-one.value) for name in falling for one in falling[name]}
    numbers |= {"growth_exponent": count} if loss.nearest.spreads else {}
    return numbers | {"threshold": fit.numbers.at(THRESHOLD), "time_exponent": fit.numbers.at(NU)}


def _labels(loss: Loss) -> list[str]:
    """Return the labels of a loss's caveats."""
    series, point, domain = loss.nearest, loss.nearest.point, loss.nearest.point.domain
    of_seeds = "clusters merge" if series.several_seeds else "cluster met itself"
    cramped = of_seeds if series.spreads and not domain.well_mixed else "small lattice"
    closed = any(domain.closed[domain.shape[0] == 1 :]) and not domain.well_mixed
    area = np.nanmax(series.covered[: series.usable], initial=0) * series.measurement.sites
    named: list[str] = [
        one for one in loss.obstacles if one in {*_EXPLANATIONS} - {"small lattice"}
    ]
    holds = {
        "jump": loss.transition == "jump",
        "no power law": loss.transition == "unclear" and loss.bar != "patchy habitat",
        **dict.fromkeys(named, True),
        STOPPED: any(
            one.cut_by_a_stop and STOPPED in of_point(one.point) for one in loss.all_series
        ),
        cramped: "small lattice" in loss.obstacles or bool(loss.fit and series.is_cut),
        "placed seeds": series.several_seeds and not is_scattered(point, series.name),
        "seed among walls": series.spreads and (domain.walled or closed),
        "closed edges": closed and bool(loss.fit) and not series.spreads,
        "narrow lattice": not domain.well_mixed
        and 1 < min(domain.shape) < min(np.sqrt(area), max(domain.shape)),
        "driven": point.forcing.drives(series.measurement.since, point.steps),
    }
    return [label for label in holds if holds[label]]


def _why_none(loss: Loss) -> str:
    if known := [_WHY_NONE[one] for one in loss.obstacles if one in _WHY_NONE]:
        return known[0]
    fates = {series.fate for series in loss.all_series} - {"unclear"}
    if loss.one_sided:
        return f"{'lasts' if 'lasts' in fates else 'dies out'} at every value"
    advice = "" if loss.obstacles else "; more values, replicas or steps may tell"
    unseen = "to die out" if "lasts" in fates else "to last" if fates else "to last or to die out"
    return f"is not clearly seen {unseen} at any value{advice}"


def _add_curve(builder: FindingBuilder[list[Loss]], series: TimeSeries) -> None:
    means, slope = series.means.estimate(), Estimate.gap(len(series.times))
    if series.usable > 1:
        for column, values in zip(
            slope, series.slopes[: series.usable - 1, COUNT].estimate(), strict=True
        ):
            column[1 : series.usable] = values
    builder.add(
        "curves",
        series.point,
        species=series.name,
        fate=series.fate,
        time=series.measurement.since + series.times.astype(int),
        count=means.at(np.s_[:, COUNT]),
        survival=means.at(np.s_[:, SURVIVAL]),
        slope=slope,
    )


def _of_interest(builder: FindingBuilder[list[Loss]]) -> list[Loss]:
    """Return the losses with a threshold or, if there are none, the one that comes nearest."""
    losses = [loss for found in builder.details.values() for loss in found]

    def decline(loss: Loss) -> float:
        return min(
            one.means.mean[-1:, COUNT].sum() / max(1, one.first_count) for one in loss.all_series
        )

    return [loss for loss in losses if loss.transition != "none"] or [min(losses, key=decline)]


def _has_one(_: Results, finding: Finding) -> bool:
    return bool(finding.table[["threshold", "low", "persistence"]].notna().any(axis=None))


VERB = Verb(
    threshold,
    "where along a sweep a species is lost, with the exponents",
    place=62,
    options=(KEY, SPECIES, ZONE),
    tables={
        "threshold": "species key threshold± transition lost low high decay_exponent± "
        "survival_exponent± growth_exponent± time_exponent± fit_from fit_to persistence± caveats",
        "curves": "species fate time count± survival± slope±",
        "windows": "species lost fit_from fit_to threshold± decay_exponent± survival_exponent± "
        "growth_exponent± time_exponent± misfit misfit_p chosen",
    },
    figure="hpcsim_analysis.figures.threshold:draw",
    section=Section("Threshold", "threshold", _has_one),
)
