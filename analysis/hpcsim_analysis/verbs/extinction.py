"""`extinction`: how often and how soon species die out."""

import math
from dataclasses import replace

import numpy as np

from hpcsim_analysis.arrays import Flags, Integers
from hpcsim_analysis.caveats import Caveat
from hpcsim_analysis.finding import Finding, FindingBuilder
from hpcsim_analysis.reading.file import HIT_LIMIT
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.reading.results import Files, Selection, load
from hpcsim_analysis.reading.timing import timing_of
from hpcsim_analysis.statistics import hazard
from hpcsim_analysis.statistics.samples import Estimate, share_of
from hpcsim_analysis.statistics.survival import (
    Timing,
    is_rounded,
    mean_time,
    median_time,
    survival_curve,
)
from hpcsim_analysis.verb import ZONE, Section, Verb
from hpcsim_analysis.windows import flag_errors

_MOST_BINS = 40
_NO_EXPECTATION = hazard.Expectation(Estimate.gap(), math.nan, math.nan)

LOWER_BOUND = Caveat(
    "lower bound",
    "the species outlived the run in some replicas, so mean_time counts only up to the end. "
    "expected_time is the whole mean, where the hazard is constant and the last rules go on",
)
FEW_EVENTS = Caveat(
    "few extinctions",
    f"expected_time takes {hazard.FEWEST_EVENTS} extinctions after the last perturbation. Run "
    "longer, or more replicas",
)
HAZARD_CHANGES = Caveat(
    "hazard changes",
    "the rules, the rate of extinction or the survivors' numbers still change late in the run, or "
    "the survivors have lost another species, so there is no expected_time. Run longer",
)
HAZARDS_DIFFER = Caveat(
    "hazards differ",
    "each replica has a random landscape or a random total of its own, and so its own hazard. The "
    "safest ones outlive the run and decide the mean, so there is no expected_time. Run until all "
    "have died out, or give all replicas one map and fixed counts",
)
ROUNDED = Caveat(
    "rounded times",
    "extinctions are noted only at the next step, or in a zone at the next record, and that makes "
    "much of the times' errors. Divide all rates by ten and run ten times the steps, or for a "
    "zone lower record.every",
)
FIRST_TO_GO = Caveat(
    "first to go",
    "replicas stop at their first extinction, so probability and time_if_extinct are for being the "
    'first to go. When the species would have gone in the others takes stop = "never"',
)
COMPETING = Caveat(
    "competing outcome",
    "some replicas hit the population limit while the species was there. They count as not having "
    "lost it, and leave no mean_time; time_if_extinct is for the others",
)
NEVER_THERE = Caveat(
    "never there",
    "the species never appeared in some or all replicas, so it could not die out there. They count "
    "as not having lost it, and leave no mean_time",
)
COMES_BACK = Caveat(
    "can come back",
    "the species was absent at the end of some replicas, but could still come back there, so it is "
    "not extinct",
)
IN_A_ZONE = Caveat(
    "lost from the zone",
    "a species counts as lost once a record has had it in the zone, it stays away until the end, "
    "and it can neither arise there nor come in from outside. absent is the share of the replicas "
    "that end without it in the zone, lost or not",
)
UNTOLD = Caveat(
    "old format",
    "this file took a passing absence for an extinction, and its records cannot set that right. "
    "Run the experiment again",
)


def extinction(files: Files, *, zone: str | None = None, where: Selection = None) -> Finding:
    """Estimate extinction probabilities and times, with survival curves and histograms.

    `probability` is the share of replicas that lost the species. Those that ended in another way
    first count as not having lost it, and then `mean_time` is a gap. Where some outlive the run,
    `mean_time` is a lower bound, and `expected_time` continues it with a constant hazard, unless
    each replica has a random landscape or total of its own.
    """
    builder = FindingBuilder[None](VERB, load(files, where, zone))
    for point in builder.results.points:
        fates, own = point.fates, [point.species.index(name) for name in point.organisms]
        for name, k in zip(point.organisms, own, strict=True):
            _add(builder, point, name, [k])
            if not fates.seen[:, k].all():
                builder.flag(point, NEVER_THERE, species=name)
            if (fates.seen[:, k] & ~fates.at_end[:, k] & (fates.times[:, k] < 0)).any():
                builder.flag(point, COMES_BACK, species=name)
        _add(builder, point, "any", own)
        if point.zone is not None:
            builder.flag(point, IN_A_ZONE)
        flag_errors(builder, point, point.whole)
    return builder.finish()


def _add(builder: FindingBuilder[None], point: Point, name: str, species: list[int]) -> None:
    """Add the rows for the first extinction among these species."""
    fates, never = point.fates, point.steps + 1
    times = np.where(fates.times < 0, never, fates.times)[:, species].min(axis=1)
    times[times == never] = -1
    died, seen = times >= 0, fates.seen[:, species].any(axis=1)
    known, timed = fates.known[species].all(), fates.timed[species].all()
    extinct, cut_short = int(died.sum()), ~died & (point.last_steps < point.steps)
    mean = median = if_extinct = Estimate.gap()
    expected = _NO_EXPECTATION
    if timed and extinct:
        timing = timing_of(point, species, times)
        if_extinct = mean_time(timing)
        whole_steps = point.setup.discrete and not fates.by_record[species].any()
        median = median_time(timing, point.last_steps[~died].min(initial=point.steps), whole_steps)
        if extinct == len(times):
            mean, expected = if_extinct, hazard.observed_time(if_extinct)
        elif seen.all() and not cut_short.any():
            builder.flag(point, LOWER_BOUND, species=name)
            mean = mean_time(timing, len(times) - extinct)
            expected = _extrapolate(builder, point, name, species, times, timing)
        if is_rounded(timing):
            builder.flag(point, ROUNDED, species=name)
    absent = int((~fates.at_end[:, species].all(axis=1)).sum())
    builder.add(
        "extinction",
        point,
        species=name,
        replicas=len(times),
        extinct=extinct if known else math.nan,
        mean_time=mean,
        probability=share_of(extinct, len(times)).only(known),
        median_time=median,
        time_if_extinct=if_extinct,
        expected_time=expected.time,
        expected_time_low=expected.low,
        expected_time_high=expected.high,
        **({} if point.zone is None else {"absent": share_of(absent, len(times))}),
    )
    if not timed:
        builder.flag(point, UNTOLD, species=name)
        return
    if cut_short.any():
        stops = point.setup.stops and (point.of_replicas("ending")[cut_short] != HIT_LIMIT).any()
        builder.flag(point, FIRST_TO_GO if stops else COMPETING, species=name)
    _add_curves(builder, point, name, times, died)


def _extrapolate(
    builder: FindingBuilder[None],
    point: Point,
    name: str,
    species: list[int],
    times: Integers,
    timing: Timing,
) -> hazard.Expectation:
    if _hazards_differ(point):
        builder.flag(point, HAZARDS_DIFFER, species=name)
        return _NO_EXPECTATION
    resolution = point.every if point.fates.by_record[species].any() else 1
    start, tested = hazard.constant_tail(point, species, times, resolution)
    if start is None:
        builder.flag(point, HAZARD_CHANGES if tested else FEW_EVENTS, species=name)
        return _NO_EXPECTATION
    builder.note(f"expected_time takes the hazard to be constant from t = {start}", point)
    return hazard.expected_time(timing, times >= 0, (times < 0) | (times > start), start)


def _hazards_differ(point: Point) -> bool:
    """Return whether each replica has a hazard of its own.

    A mixture of constant hazards falls with time, often too slowly for a test to show it. A random
    zone counts only for the losses from it, since it does not change the run.
    """
    record = point.setup.record._replace(zones=[] if point.zone is None else [point.zone])
    return replace(point.setup, record=record).has_own_landscape


def _add_curves(
    builder: FindingBuilder[None], point: Point, name: str, times: Integers, died: Flags
) -> None:
    extinct, lifetimes = int(died.sum()), np.where(died, times, point.last_steps)
    curve = survival_curve(lifetimes, died)
    survival = {"survival": curve.probability.value, "stderr": curve.probability.stderr}
    builder.add(
        "survival", point, species=name, time=curve.times, at_risk=curve.at_risk, **survival
    )
    if extinct:
        bins = min(_MOST_BINS, math.ceil(2 * extinct ** (1 / 3)))
        width = math.ceil((np.ptp(times[died]) + 1) / bins)
        counts = np.bincount((times[died] - times[died].min()) // width)
        first = times[died].min() + width * np.arange(len(counts))
        builder.add(
            "histogram",
            point,
            species=name,
            first_step=first,
            last_step=first + width - 1,
            extinct=counts,
        )


VERB = Verb(
    extinction,
    "extinction probabilities, times and survival curves",
    place=60,
    options=(ZONE,),
    tables={
        "extinction": "species replicas extinct mean_time± probability± median_time "
        "time_if_extinct± median_time_stderr mean_time_ci95 probability_ci95 median_time_ci95 "
        "time_if_extinct_ci95 expected_time± expected_time_low expected_time_high absent± caveats",
        "survival": "species time survival stderr at_risk",
        "histogram": "species first_step last_step extinct",
    },
    figure="hpcsim_analysis.figures.extinction:draw",
    section=Section("Extinction", "extinction"),
)
