"""`response`: what each perturbation does to each species, at once and in the long run."""

import bisect
from typing import NamedTuple

import numpy as np

from hpcsim_analysis.caveats import Caveat
from hpcsim_analysis.controls import Controls
from hpcsim_analysis.errors import AnalysisError, NotApplicable
from hpcsim_analysis.finding import Finding, FindingBuilder
from hpcsim_analysis.reading.influence import influence
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.reading.results import Files, Selection, load
from hpcsim_analysis.statistics import changes
from hpcsim_analysis.statistics.averages import (
    curves,
    lasting,
    mean_cycle,
    mean_room,
)
from hpcsim_analysis.statistics.relaxation import Failure, fit_relaxation
from hpcsim_analysis.statistics.samples import Estimate
from hpcsim_analysis.statistics.stationarity import (
    FEWEST_RECORDS,
    Stationarity,
    Verdict,
    mean_density,
    stationarity,
)
from hpcsim_analysis.statistics.variance_peak import FEWEST_REPLICAS, Peak, variance_peak
from hpcsim_analysis.verb import WINDOW, ZONE, Option, Section, Verb
from hpcsim_analysis.windows import (
    ALIASED,
    RECORDS_ONLY,
    WHOLE_STEPS,
    flag_errors,
    flag_lasting,
    second_half,
)

SMALL_DRIFT = 0.05  # of the response

_DESCRIBED = 4  # perturbations whose windows get a note

DRIFTS_BEFORE = Caveat(
    "not settled before",
    "the replicas were still drifting before the perturbation, so what is taken against that level "
    "is a gap. Perturb later, or set control = true",
)
DRIFTS_AFTER = Caveat(
    "not settled after",
    "the replicas are still drifting in the long-term window, so long_term is a gap. Leave more "
    "steps after the perturbation, or set control = true",
)
SMALL = Caveat(
    "small drift",
    "the replicas still drift before the perturbation or in the long-term window, but by little "
    "beside the response. The errors allow for that",
)
CONTROL_STANDS_IN = Caveat(
    "not settled",
    "the replicas drift before the perturbation or in the long-term window. The differences from "
    "the control hold for those times, but need not last",
)
NO_LEVEL_IF_DRIVEN = Caveat(
    "driven",
    "the rules change before the perturbation or in the long term, and those windows hold no whole "
    "period, so there is no level to take a change against. With control = true, the differences "
    "from the control hold for those times",
)
SEASONS = Caveat(
    "driven",
    "the rules follow the time. Under seasons, a level is the mean over whole periods, and "
    "`settled` says whether those are alike. There is no relaxation time, and a variance peak only "
    "against a control",
)
NO_LEVEL = Caveat(
    "no level before",
    "too few records precede the perturbation to show a steady level, so the changes include "
    "whatever was under way, and give no verdict. Perturb later, or set control = true",
)
IS_CONTROL = Caveat("the control", "it does nothing here, and others are taken against this")
NO_CONTROL = Caveat(
    "no control", "set control = true, or sweep the perturbation to nothing too, such as remove = 0"
)
CONTROL_UNFINISHED = Caveat(
    "no control yet", "none of these replicas has a whole twin in the control; resume the run"
)
EARLIER = Caveat(
    "includes earlier perturbations",
    "the control has none of the perturbations, so the differences from it and their verdicts are "
    "those of all so far. For this one alone, use paired = true and sweep it to nothing",
)
NO_SHORT_TERM = Caveat(
    "short term not recorded",
    "the counts were not kept at the perturbation and the short term's end. Choose another "
    "--short, or lower record.every",
)
REPEATS = Caveat(
    "pulses repeat",
    "a level between them is the mean over whole cycles, and `settled` says whether those are "
    "alike. short_term is the mean of all repeats, and short_vs_control is of the first. There is "
    "no variance peak, and a relaxation time only after the last",
)
TOGETHER = Caveat(
    "with other pulses",
    "several series of pulses begin within one cycle, so the long term is of all",
)
NO_EARLIER_CYCLE = Caveat(
    "no earlier cycle",
    "a short term among seasons or pulses that repeat is taken against the same steps of the "
    "cycles before. That needs such a cycle, several replicas, counts at those steps, and a "
    "--short within one cycle",
)
OTHER_HABITAT = Caveat(
    "habitat changed",
    "densities are per habitable site, and so hide what went or came with the habitat. The columns "
    "count_ have the head counts",
)
NO_LONG_TERM = Caveat("no long term", "no record follows before the next perturbation or the end")
SPARSE_FOR_PEAK = Caveat(
    "no variance peak", "this file kept no counts between its records, where the peak may lie"
)


class Spans(NamedTuple):
    """The steps that describe one perturbation."""

    at: int
    before: range  # up to the last record before it
    soon: int  # the end of the short term
    late: range
    after: range  # all records, up to the next perturbation
    repeats: range  # the steps of a pulse that repeats, as far as that
    control: Point | None = None
    baseline: Point | None = None  # the control, if it stands in for the variance before too


def response(
    files: Files,
    *,
    short: int | None = None,
    start: float | None = None,
    end: float | None = None,
    zone: str | None = None,
    where: Selection = None,
) -> Finding:
    """Estimate short-term and long-term changes, the variance peak and the relaxation time.

    The short term ends `short` steps after a perturbation, by default one. The long term is from
    `start` to `end`, by default the second half of the time up to the next perturbation.
    """
    if short is not None and short < 1:
        raise AnalysisError(f"--short {short} must be at least 1")
    builder = FindingBuilder[list[Spans]](VERB, load(files, where, zone))
    if not any(point.perturbation_times for point in builder.results.points):
        raise NotApplicable(
            "nothing was perturbed; the experiment would need a [[press]] or a [[pulse]]"
        )
    controls = Controls(builder.results)
    for point in builder.results.points:
        for number, at in enumerate(point.perturbation_times):
            spans = _spans(point, at, short or 1, start, end)
            if number < _DESCRIBED:
                builder.note(_description(spans), point)
            # The end of a series of pulses has the control of its beginning.
            begun = next((one.at for one in point.setup.pulses if one.last == at), at)
            if controls.stands_in(point, begun):
                builder.flag(point, IS_CONTROL, at=at)
            elif (control := controls.of(point, begun)) and len(changes.twins(point, control)[0]):
                spans = spans._replace(control=control)
                if number and control.is_control:
                    builder.flag(point, EARLIER, at=at)
            elif control:
                builder.flag(point, CONTROL_UNFINISHED, at=at)
            elif point.setup.paired:
                builder.flag(point, NO_CONTROL, at=at)
            row = _Row(builder, point, spans)
            row.add(perturbs=not controls.stands_in(point, begun))
            builder.details.setdefault(point, []).append(row.spans)
    return builder.finish()


def _spans(point: Point, at: int, short: int, start: float | None, end: float | None) -> Spans:
    times = point.perturbation_times
    together = point.begun_together(at)
    following = [*times, point.steps][bisect.bisect_right(times, together[-1])]
    first, since = together[0], max(0, point.last_change(together[0]))
    before = second_half(point, since, first) if first else point.window(0, 0)
    after = point.window(at + 1, following if end is None or end <= at else min(end, following))
    late = second_half(point, max(at, point.last_change(after[-1])), after[-1]) if after else after
    if after and start is not None and at < start <= after[-1]:
        late = point.window(start, after[-1])
    before = point.forcing.whole_cycles(before, since)
    late = point.forcing.whole_cycles(late, at)
    own = [one for one in point.setup.pulses if one.at == at and one.every]
    repeats = own[0].times[: bisect.bisect_right(own[0].times, following)] if own else range(0)
    short = min(short, repeats.step) if repeats else short
    return Spans(at, before, min(at + short, following), late, after, repeats)


def _description(spans: Spans) -> str:
    before, late = (
        f"t = {w[0]} to {w[-1]}" if w else "not recorded" for w in (spans.before, spans.late)
    )
    return (
        f"for the perturbation at {spans.at}: before is {before}, the short term t = {spans.soon}, "
        f"the long term {late}"
    )


class _Level(NamedTuple):
    """What a window shows of the level that the replicas have then."""

    settled: Verdict
    found: Stationarity
    driven: bool  # by rules that do not come round in it

    @classmethod
    def of(cls, point: Point, window: range) -> "_Level":
        found, forcing = stationarity(point, window), point.forcing
        driven = bool(window) and forcing.drives(max(0, window[0] - 1), window[-1])
        if driven and not forcing.spans_whole_cycles(window):
            return cls("no", found, True)
        only_pattern = found.settled == "no" and not found.densities_drift
        return cls("unclear" if only_pattern else found.settled, found, False)

    def holds(self, response: float) -> bool:
        """Return whether any drift can have moved the level only by little beside a response."""
        drift = self.found.drift if self.settled == "no" else None
        return not self.driven and not (drift and not 0 < drift.reach <= SMALL_DRIFT * response)


class _Row:
    """One perturbation of one point, for all species."""

    def __init__(self, builder: FindingBuilder[list[Spans]], point: Point, spans: Spans) -> None:
        self._builder, self._point, self.spans = builder, point, spans
        self._gap = Estimate.gap(len(point.species))
        self._cycles = any(map(point.forcing.cycle, (spans.before, spans.after)))
        self._before, self._late = (
            _Level.of(self._averaged(point), window) for window in (spans.before, spans.late)
        )
        self._long = self._change(point)
        kept = point.has_counts_at(spans.at) and point.has_counts_at(spans.soon)
        ends = np.array([spans.at]), np.array([spans.soon])
        self._jump = changes.change(point, *ends) if kept else None
        sizes = np.abs([self._long.value, (self._jump or self._gap).value])
        self._size = float(np.nan_to_num(sizes).max())
        self._has_level = self._before.holds(self._size) and not point.forcing.cycle(spans.before)
        unfit = not self._has_level or len(spans.before) < FEWEST_RECORDS
        if unfit and spans.control and changes.same_replicas(point, spans.control, spans.after):
            self.spans = spans._replace(baseline=spans.control)

    def add(self, perturbs: bool) -> None:
        builder, point, spans = self._builder, self._point, self.spans
        replicas = flag_lasting(builder, point, spans.late, at=spans.at) if spans.late else 0
        settled = self._settled()
        short, short_vs_control = self._short_term()
        long, columns = self._long_term(point), {}
        if spans.control:
            long_vs_control = self._long_vs_control(point, spans.control)
            columns = {"short_vs_control": short_vs_control, "long_vs_control": long_vs_control}
            first, lasting_sign = short_vs_control.sign(), long_vs_control.sign()
        else:
            if point.setup.paired or builder.results.has_controls:
                columns = {"short_vs_control": self._gap, "long_vs_control": self._gap}
            judged = perturbs and len(spans.before) >= FEWEST_RECORDS
            first, lasting_sign = short.sign(), long.sign() * judged
        flag_errors(builder, point, replicas, short, long, *columns.values(), at=spans.at)
        peak, more = self._variance_peak(), self._head_counts() | self._repeats()
        builder.add(
            "response",
            point,
            perturbation="+".join(point.kinds_of_perturbation(spans.at)),
            at=spans.at,
            species=point.species,
            replicas=replicas,
            before=self._level_before(point),
            short_term=short,
            long_term=long,
            opposite=np.array(["yes", "unclear", "no"])[(first * lasting_sign + 1).astype(int)],
            variance_peak=peak.height,
            peak_time=peak.time,
            relaxation_time=self._relaxation_time() if perturbs else self._gap,
            **columns,
            **more,
            settled=settled,
            long_effect=np.array(["fall", "unclear", "rise"])[(lasting_sign + 1).astype(int)],
        )

    def _averaged(self, point: Point) -> Point:
        """Return the view that averages every step, if there are cycles and the file has sums.

        Over a cycle, the records alone would give another mean than all steps.
        """
        return (self._cycles and self._point.sums and point.sums) or point

    def _is_aliased(self, *windows: range) -> bool:
        only_records = self._cycles and not self._point.sums
        return only_records and any(map(self._point.forcing.outruns, windows))

    def _level_before(self, point: Point) -> Estimate:
        found = mean_density(self._averaged(point), self.spans.before)
        return found.only(not self._is_aliased(self.spans.before))

    def _change(self, point: Point) -> Estimate:
        """Estimate the change from before to the long term, with both drifts in its error."""
        before, late, point = self.spans.before, self.spans.late, self._averaged(point)
        if not (before and late) or self._is_aliased(before, late):
            return self._gap
        drifts = (stationarity(point, window).allowance for window in (before, late))
        return changes.change(point, before, late).widened(sum(drifts))

    def _long_term(self, point: Point) -> Estimate:
        if not (self._before.holds(self._size) and self._late.holds(self._size)):
            return self._gap
        return self._long if point is self._point else self._change(point)

    def _long_vs_control(self, point: Point, control: Point) -> Estimate:
        both, late = (self._averaged(point), self._averaged(control)), self.spans.late
        found = changes.difference(*both, late).only(not self._is_aliased(late))
        if not point.forcing.slip(late):
            return found
        ours, theirs = (stationarity(one, late).uneven for one in both)
        return found.widened(ours - theirs)

    def _head_counts(self) -> dict[str, Estimate]:
        point, spans = self._point, self.spans
        if not self._builder.results.has_room:
            return {}
        found = {
            "count_before": self._level_before(point.heads),
            "count_long_term": self._long_term(point.heads),
        }
        if spans.control:
            found["count_vs_control"] = self._long_vs_control(point.heads, spans.control.heads)
        if point.habitat_changes and spans.late:
            then, now = (mean_room(point, window) for window in (spans.before, spans.late))
            if abs(now - then) > 1e-3 * then:
                self._flag(OTHER_HABITAT)
        return {name: one.scaled(point.domain.sites) for name, one in found.items()}

    def _repeats(self) -> dict[str, int]:
        point, spans = self._point, self.spans
        if len(point.begun_together(spans.at)) > 1:
            self._flag(TOGETHER)
        if self._cycles and point.every > 1 and not point.sums:
            self._flag(RECORDS_ONLY)
        if spans.repeats and (cycle := mean_cycle(point, spans.repeats, spans.late)):
            self._builder.add(
                "cycle",
                point,
                at=spans.at,
                since_pulse=cycle.since[:, None],
                species=point.species,
                density=cycle.density,
            )
        repeating = any(pulse.every for pulse in point.setup.pulses)
        return {"repeats": max(1, len(spans.repeats))} if repeating else {}

    def _flag(self, caveat: Caveat, **rows: str) -> None:
        self._builder.flag(self._point, caveat, at=self.spans.at, **rows)

    def _settled(self) -> str:
        spans, verdicts = self.spans, (self._before.settled, self._late.settled)
        if not spans.late:
            self._flag(NO_LONG_TERM)
        if len(spans.before) < FEWEST_RECORDS and not spans.control and verdicts[0] != "no":
            self._flag(NO_LEVEL)
        elif "no" not in verdicts and "unclear" in verdicts:
            which, level = (
                ("before", self._before) if verdicts[0] != "yes" else ("after", self._late)
            )
            explanation = (
                f"the window {which} the perturbation may not be stationary: {level.found.reason}"
            )
            self._flag(Caveat("may not be settled", explanation))
        for level, caveat in (self._before, DRIFTS_BEFORE), (self._late, DRIFTS_AFTER):
            if level.driven:
                self._flag(NO_LEVEL_IF_DRIVEN)
            elif not level.holds(self._size):
                self._flag(CONTROL_STANDS_IN if spans.control else caveat)
            elif level.settled == "no":
                self._flag(SMALL)
        summed = self._cycles and self._point.sums
        if not summed and any(map(self._point.forcing.outruns, (spans.before, spans.late))):
            self._flag(ALIASED)
        if any(map(self._point.forcing.outruns_the_steps, (spans.before, spans.late))):
            self._flag(WHOLE_STEPS)
        return "no" if "no" in verdicts else "unclear" if "unclear" in verdicts else "yes"

    def _short_term(self) -> tuple[Estimate, Estimate]:
        """Estimate the short-term change from the perturbation's step, and from the control."""
        point, spans = self._point, self.spans
        if self._jump is None:
            self._flag(NO_SHORT_TERM)
            return self._gap, self._gap
        soon, steps, jump = np.array([spans.soon]), spans.soon - spans.at, self._jump
        times = np.array([at for at in spans.repeats if point.has_counts_at(at + steps)], np.int64)
        if point.forcing.acts(max(0, spans.at - 1), spans.at):
            times = times[:0]  # their jumps would hold the seasons' too
        ended = "last pulse" in point.kinds_of_perturbation(spans.at)
        if len(times) > 1:
            jump = changes.mean_jump(point, times, times + steps)
        elif point.forcing.cycle(spans.before) and not (
            ended and not point.forcing.acts(spans.before[0], spans.at)
        ):
            jump = self._beyond_the_cycle(steps)
        # What was under way before the perturbation goes on during the short term.
        before = self._before.found.drift if self._before.settled == "no" else None
        drift = before.speed * steps if before else np.zeros(1)
        small = drift.max() <= SMALL_DRIFT * np.nan_to_num(np.abs(jump.value)).max()
        found = [jump.only(small and not self._before.driven)]
        control = spans.control
        comparable = control and control.has_counts_at(spans.soon)
        found.append(
            changes.difference(point, control, soon) if control and comparable else self._gap
        )
        if control and not comparable:
            self._flag(NO_SHORT_TERM)
        if point.whole == 1:
            for k in range(len(times) > 1, 2):  # repeats give their own
                found[k] = changes.with_lone_error(point, found[k], steps, spans.before, spans.late)
            found[1] = found[1]._replace(stderr=found[1].stderr * 2**0.5)  # the twin's noise too
        return found[0].widened(drift), found[1]

    def _beyond_the_cycle(self, steps: int) -> Estimate:
        """Estimate the short term, less what happened at that phase of the cycles before."""
        point, at, before = self._point, self.spans.at, self.spans.before
        first = max(before[0] - before.step, 1 + max(0, point.last_change(at)))
        earlier = range(at - (cycle := point.forcing.cycle(before)), first - 1, -cycle)
        kept = [
            one for one in earlier if point.has_counts_at(one) and point.has_counts_at(one + steps)
        ]
        if not kept or steps > cycle or point.whole == 1:
            self._flag(NO_EARLIER_CYCLE)
            return self._gap
        starts = np.array([*kept[::-1], at])
        weights = np.append(np.full(len(kept), -1 / len(kept)), 1)
        out_of_phase = self._before.found.uneven * cycle * len(kept) * steps
        return changes.summed_jumps(point, starts, starts + steps, weights).widened(out_of_phase)

    def _variance_peak(self) -> Peak:
        point, spans = self._point, self.spans
        first, last = (spans.before or [spans.at])[0], (spans.after or [spans.at])[-1]
        if point.forcing.repeats(first, last + 1):
            self._flag(REPEATS)
        elif lasting(point, spans.after).sum() < FEWEST_REPLICAS:
            if spans.after:
                self._builder.note(f"a variance peak needs {FEWEST_REPLICAS} replicas", point)
        elif point.every > 1 and not point.keeps_between:
            self._flag(SPARSE_FOR_PEAK)
        elif spans.baseline or (self._has_level and len(spans.before) > 1):
            return variance_peak(point, spans.at, spans.before, spans.after, spans.baseline)
        elif point.forcing.acts(first, spans.at):
            self._flag(SEASONS)
        return Peak(self._gap, self._gap)

    def _relaxation_time(self) -> Estimate:
        point, after = self._point, self.spans.after
        at = max(self.spans.at, point.last_change(after[-1])) if after else self.spans.at
        # A record at a pulse is from before it. After a ramp, time counts from its end.
        struck = at in point.every_perturbation and point.kinds_of_perturbation(at) != ["press"]
        after = point.window(at + (struck or point.habitat_changes), after[-1]) if after else after
        if not lasting(point, after).any():
            return self._gap
        if point.forcing.drives(at, after[-1]):
            self._flag(SEASONS if point.forcing.acts(at, after[-1]) else REPEATS)
            return self._gap
        # Under other rules the control has a transient of its own, which would join the difference.
        control = self.spans.baseline
        same_rules = control and control.stage_after(at)[1:] == point.stage_after(at)[1:]
        own = curves(point, after, control if same_rules else None)
        times = []
        for name, fit in zip(point.species, fit_relaxation(own, influence(point, at)), strict=True):
            times.append(Estimate.gap() if isinstance(fit, Failure) else fit.time)
            if isinstance(fit, Failure):
                explanation = ". ".join(filter(None, [fit.value, _ADVICE.get(fit)]))
                self._flag(Caveat("no relaxation time", explanation), species=name)
        return Estimate.stack(times).scaled(point.every)


_ADVICE = {
    Failure.TOO_FAST: "Lower record.every, or slow all rates down",
    Failure.TOO_SLOW: "Leave more steps after the perturbation",
    Failure.NO_FIT: "More replicas follow it further",
    Failure.HIDDEN: "More replicas, or a stronger perturbation, would show that",
}

VERB = Verb(
    response,
    "short-term and long-term changes, variance peak, relaxation",
    place=30,
    options=(
        *WINDOW,
        ZONE,
        Option("--short", "the short term (default: 1)", type=int, metavar="STEPS"),
    ),
    tables={
        "response": "perturbation at species replicas before short_term± long_term± opposite "
        "variance_peak± peak_time relaxation_time± short_vs_control± long_vs_control± "
        "before_stderr peak_time_stderr settled long_effect repeats count_before± "
        "count_long_term± count_vs_control± caveats",
        "cycle": "at since_pulse species density±",
    },
    figure="hpcsim_analysis.figures.response:draw",
    section=Section("Response to the perturbations", "response"),
)
