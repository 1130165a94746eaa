"""One point's lattice on one group of ranks: the compiled loop, and the needs that it returns."""

import bisect
import collections
import functools
import time
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim.engines.interface import record_layout
from hpcsim.engines.reactions.region import ReactionRegion
from hpcsim.experiment.point import Point
from hpcsim.kernels.random import folded
from hpcsim.lattice import stepping
from hpcsim.lattice.domain import Shape
from hpcsim.lattice.extinction import AWAITED, PRESENT, RECURRENT, Recovery, as_rows
from hpcsim.lattice.subdomain import Subdomain
from hpcsim.lattice.tiling import Scheme
from hpcsim.maps.painter import ground_of
from hpcsim.parallel.group import Group
from hpcsim.parallel.halo import Halo
from hpcsim.running.scenery import Scenery
from hpcsim.running.shortfalls import Shortfalls
from hpcsim.storage.format import HIT_LIMIT, STOPPED_EXTINCT
from hpcsim.storage.manifests import Position

_RECORD_BYTES = 2**21  # held before they are written
_SECONDS_A_CALL = 0.1
_SUBSTEP = 100  # nanoseconds, if no tile runs
_SPELLS_KEPT = 2**14
_ENDINGS = {stepping.EXTINCT: STOPPED_EXTINCT, stepping.OVER_LIMIT: HIT_LIMIT}


def budget_of_a_call() -> int:
    return max(1, int(1e9 * _SECONDS_A_CALL))


class _Spell(NamedTuple):
    """What holds from one press to the next, or for a shorter time where parameters change."""

    rules: object  # as the model's kernel takes them
    substeps: int  # in a step
    seconds: float  # that a substep may take
    end: int  # the first step that it is not for


class Simulation:
    """Runs one replica after another in the same memory."""

    def __init__(self, point: Point, key: int, group: Group, grid: Shape) -> None:
        model = point.model
        self.point, self.point_key, self._group = point, key, group
        self.subdomain = Subdomain(point.tiling, model.reach, grid, divmod(group.rank, grid[1]))
        self.region = model.region(self.subdomain, point.bins)
        self.halo = Halo(group, self.subdomain, self.region)
        self.halo_seconds = 0.0
        self._loop = functools.cache(stepping.compile_loop)
        self._spells = functools.lru_cache(_SPELLS_KEPT)(self._prepare_spell)
        self.recoveries = functools.lru_cache(_SPELLS_KEPT)(self._prepare_recovery)

        species = len(model.species)
        self.layout = record_layout(species, point.bins, len(point.record.zones))
        width, sizes = self.layout.width, np.zeros(2 + len(point.record.zones), np.int64)
        self.scenery = (
            Scenery(point, self.subdomain, self.region, group, sizes) if point.is_mapped else None
        )
        self.shortfalls = Shortfalls(point)
        sizes = sizes if point.counts_room else sizes[:0]
        room = min(point.steps // point.record.every + 1, _RECORD_BYTES // (8 * width) + 1)
        self.measured = stepping.Measurements(
            now=np.zeros(width, np.int64),
            counts_before=np.zeros(species, np.int64),
            extinction=np.zeros(species, np.int64),
            count_sums=np.zeros(species, np.int64),
            records=np.zeros((room, width + len(sizes) + species), np.int64),
            extra_counts=np.zeros(
                (len(point.extra_steps), species * (1 + len(point.record.zones)) + len(sizes)),
                np.int64,
            ),
            room=sizes,
            held=np.zeros(species, np.int64),
            changes=np.zeros(species, np.int64),
            trend=np.zeros(species, np.int64),
        )
        self.organisms = np.array([name != model.empty for name in model.species])
        self._arising = np.array([model.can_arise(name) for name in model.species])
        self.constants = stepping.LoopConstants(
            *stepping.colour_tiles(self.subdomain, point.scheme),
            has_tiles=stepping.colours_with_tiles(point.tiling, point.scheme),
            shared=group.size > 1,
            every=point.record.every,
            extra_steps=np.array([*point.extra_steps, -1], np.int64),
            stops=point.stops,
            limit=2**62 if point.most_individuals is None else point.most_individuals,
            asleep=self.region.activity.asleep,
            spent=self.region.activity.spent,
        )
        self.clock, self.clock_record = stepping.new_clock()
        self.pulses_at: dict[int, list[int]] = collections.defaultdict(list)  # their numbers
        for number, pulse in enumerate(point.pulses):
            for at in pulse.times(point.steps):
                self.pulses_at[at].append(number)
        # The steps after which `perturb` is due. It also sets up the start.
        self.perturbation_steps = sorted({*self.pulses_at, *(stage.at for stage in point.stages)})

    def prepare(self, replica: int) -> None:
        """Turn to a replica, and lay its landscape. Then `start` it, or `resume` it."""
        point, subdomain = self.point, self.subdomain
        self._key = folded(self.point_key, replica)
        self._dynamics_key = folded(self._key, stepping.DYNAMICS)
        stepping.reset(self.clock)
        self.measured.counts_before[:] = self.measured.count_sums[:] = self.measured.trend[:] = 0
        self._enter_stage(0)
        self._extras_taken = 0
        self.shortfalls.restore()
        self.ending: int | None = None
        if point.model.has_landscape and not point.geography.landscape:
            ground = ground_of(subdomain, folded(self._key, stepping.LANDSCAPE), self._group)
            self.region.set_landscape(point.model.landscape(ground, point.values))
        if self.scenery:
            self.scenery.turn_to(folded(self._key, stepping.MAPS))

    def lay_start(self) -> None:
        point, key, region = self.point, folded(self._key, stepping.START), self.region
        if self.scenery:
            self.scenery.update(point.before, 0)
        kept = isinstance(region, ReactionRegion) and region.has_kept(point.start)
        if self.scenery and point.start_needs_maps and not kept:
            self.scenery.start(key)
        else:
            if self.scenery:
                self.scenery.expect_room()
            region.start(point.start, key)
        again = self._group.size == 1 and point.replicas > 1 and not kept
        if again and isinstance(region, ReactionRegion) and point.start_is_fixed:
            region.keep_start(point.start)

    def take_over(self, replica: int) -> None:
        """One that a batch has begun in this simulation's own region, clock and measurements."""
        self._key = folded(self.point_key, replica)
        self._dynamics_key = folded(self._key, stepping.DYNAMICS)
        self._enter_stage(self.step)
        self._extras_taken, self.clock.patience, self.ending = 0, 1, None

    def start(self) -> None:
        self.lay_start()
        self.halo.renew()
        # As if step -1 had just been made, so that the loop takes the first record.
        self.measured.extinction[:] = AWAITED
        self.clock.step, self.clock.substep = -1, self._spell(0).substeps
        self._call(until=0)

    def resume(self, position: Position) -> None:
        """The region holds a checkpoint's sites."""
        if self.scenery:
            self.scenery.resume()
        self.halo.renew()
        self.region.order = position.order
        # A kept state was a run's last, and an extension may have added perturbations there.
        pending = position.kept and position.step in self.perturbation_steps
        self._enter_stage(max(0, position.step - pending))
        self.clock.step, self.clock.substep = position.step, position.substep
        self.measured.extinction[:] = position.extinction
        self.measured.count_sums[:] = position.count_sums or 0
        self.measured.trend[:] = position.trend or 0
        self.shortfalls.restore(position.shortfalls)
        self._extras_taken = bisect.bisect_right(self.point.extra_steps, position.step)
        self.clock.extra_records = self._extras_taken
        if pending:
            self.perturb()
        else:
            self.update_maps()
            self._recount()

    def can_resume(self, position: Position) -> bool:
        stage = self.point.stages[self.point.stage_after(position.step)]
        return not position.substep or position.substeps == self.point.substeps(
            stage, position.step
        )

    @property
    def step(self) -> int:
        return self.clock.step

    @property
    def position(self) -> Position:
        measured, substep = self.measured, self.clock.substep
        substeps = self._spell(min(self.step, self.point.steps - 1)).substeps
        noted, sums = measured.extinction.tolist(), measured.count_sums.tolist()
        return Position(
            self.step,
            substep,
            substeps,
            noted,
            sums,
            False,
            measured.trend.tolist(),
            self.region.order,
            self.shortfalls.tally.tolist(),
        )

    @property
    def counts(self) -> list[int]:
        """As in an extra record."""
        measured = self.measured
        zones = measured.now[self.layout.zone_counts].tolist()
        return [*measured.counts_before.tolist(), *zones, *measured.room.tolist()]

    def fates(self, noted: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
        """From what was noted of each species: when it died out, and whether it has been there."""
        return np.where(self.organisms & (noted >= 0), noted, -1), noted != AWAITED

    def perturb(self) -> None:
        """Carry out the pulses and presses of the step that has been reached."""
        point, step, noted = self.point, self.step, self.measured.extinction
        before = point.stages[self._stage]
        self._enter_stage(step)
        if point.stages[self._stage].maps.meanings != before.maps.meanings:
            self.region.disturb()
        self.update_maps()
        for order, number in enumerate(self.pulses_at.get(step, [])):
            self._strike(number, folded(folded(folded(self._key, stepping.PULSES), step), order))
        if self.recovery.learns:
            stage = point.stages[self._stage]
            if (stage.values, stage.formulas) != (before.values, before.formulas):
                noted[noted == RECURRENT] = PRESENT  # what was learnt was of other rules
            noted[self._arising & (noted == PRESENT)] = RECURRENT
        self._recount()

    def leap_to(self, step: int) -> None:
        """For trying a step's perturbations out, without the steps before."""
        self.clock.step = step
        self.perturb()

    def advance(self, until: int) -> None:
        """Go toward a step, for a short while at most, and only while the records have room."""
        every, room = self.point.record.every, len(self.measured.records) - self.clock.records
        until = min(until, (self.step // every + room + 1) * every - 1)
        if self._settled:
            self._repeat(until)
            return
        seconds = 0.0
        while seconds <= _SECONDS_A_CALL:  # by the estimates, so that all ranks return together
            if self.update_maps():
                self._recount()
            spell = self._call(until)
            if self.step != spell.end or self.step == until or self._settled or self.ending:
                return
            seconds += spell.seconds * spell.substeps

    def _repeat(self, until: int) -> None:
        """Note what the loop would, of a lattice that no longer changes."""
        every = self.point.record.every
        first, count = self.clock.records, until // every - self.step // every
        measured, steady = self.measured, np.append(self.measured.now, self.measured.room)
        records = measured.records[first : first + count]
        counts = measured.counts_before
        width = len(steady)
        records[:, :width], records[:, width:] = steady, every * counts
        records[:1, width:] += measured.count_sums - self.step % every * counts
        unrecorded = until % every if count else until - self.step
        measured.count_sums[:] = (0 if count else measured.count_sums) + unrecorded * counts
        extras = bisect.bisect_right(self.point.extra_steps, until)
        measured.extra_counts[self.clock.extra_records : extras] = self.counts
        self.clock.step, self.clock.records = until, first + count
        self.clock.extra_records = extras

    @property
    def records_full(self) -> bool:
        return self.clock.records == len(self.measured.records)

    def take_records(self) -> tuple[int, NDArray[np.int64]]:
        """The number of the first record not yet taken, and the records from there on."""
        count = self.clock.records
        self.clock.records = 0
        return self.step // self.point.record.every + 1 - count, self.measured.records[:count]

    def take_extra_counts(self) -> tuple[int, NDArray[np.int64]]:
        """As `take_records`, for the counts at the point's extra steps."""
        first, self._extras_taken = self._extras_taken, self.clock.extra_records
        return first, self.measured.extra_counts[first : self._extras_taken]

    def _strike(self, number: int, key: np.uint64) -> None:
        point, pulse, noted = self.point, self.point.pulses[number], self.measured.extinction
        removal, added = pulse.removal(point.model), np.zeros(len(noted), np.int64)
        if self.scenery:
            stage = point.stages[self._stage]
            added = self.scenery.pulse(pulse, f"pulse.{number + 1}", stage, self.step, key)
        else:
            self.region.pulse(removal, key)
        self.halo.renew()
        if pulse.add and self.ending is None:
            self.shortfalls.count(number, self.step, added)
        if self.ending is None:
            noted[(added > 0) & (noted == AWAITED)] = PRESENT
            if pulse.leave:
                self._note_arrival(removal.leave)

    def update_maps(self) -> bool:
        """True if the walls have moved. It does no harm to ask again within a step."""
        moved = bool(
            self.scenery and self.scenery.update(self.point.stages[self._stage], self.step)
        )
        if moved:
            self.halo.renew()
        return moved

    def _note_arrival(self, species: int) -> None:
        """What a pulse brings has been there, even if it is gone again within the step."""
        noted = self.measured.extinction
        if self.organisms[species] and noted[species] == AWAITED:
            cells = self.region.snapshot()
            here = any((cells[band] == species).any() for band in self._bands)
            if self._group.any(here)[0]:
                noted[species] = PRESENT

    def _recount(self) -> None:
        """Rates that follow the counts need them anew after a pulse or a resumption."""
        if kinetics := self.point.stages[self._stage].kinetics:
            cells, counts = self.region.snapshot(), self.measured.now
            for species in kinetics.counted:
                counts[species] = sum(np.count_nonzero(cells[b] == species) for b in self._bands)
            if kinetics.counted:
                self._group.add_up(counts)

    @functools.cached_property
    def _bands(self) -> list[tuple[slice, slice]]:
        return [band.slices for band in self.subdomain.bands()]

    def _call(self, until: int) -> _Spell:
        """Run the loop within one spell."""
        clock, region, measured = self.clock, self.region, self.measured
        rules, substeps, seconds, end = spell = self._spell(self.step)
        if self.point.model.unbounded:
            density = measured.counts_before.sum() / self.point.domain.sites
            seconds *= max(1, density / max(1, self.point.density))
            spell = spell._replace(seconds=seconds)
        # The budget comes from an estimate, not a clock, so that all ranks pause together.
        clock.until, clock.budget = min(until, end), budget_of_a_call()
        clock.price = self._price(seconds)
        region.adopt(rules)
        loop = self._loop(region.advance, region.measure)
        rest = self._dynamics_key, self.constants, measured, self.clock_record
        while (
            need := loop(region.state, rules, substeps, self.recovery, *rest)
        ) != stepping.PAUSED:
            if need == stepping.NEEDS_ROOM:
                region.grow()
            elif need in (stepping.NEEDS_EXCHANGE, stepping.NEEDS_SUM):
                self._communicate(need)
            elif need == stepping.NEEDS_RECIPES:
                self.choose_recipes()
            elif need != stepping.QUIET:
                self.ending = _ENDINGS[need]
                break
            elif self._check_settled():
                break
        return spell

    def adopt(self, step: int) -> tuple[object, int]:
        """Set the region and the clock up for this step. Returns its rules and substeps."""
        self._enter_stage(step)
        rules, substeps, seconds, _ = self._spell(step)
        self.region.adopt(rules)
        self.clock.price = self._price(seconds)
        return rules, substeps

    def _price(self, seconds: float) -> int:
        counts_itself = len(self.region.activity.asleep) and self._group.size == 1
        return _SUBSTEP if counts_itself else min(int(1e9 * seconds) + 1, 2**50)

    def _communicate(self, need: int) -> None:
        began, clock = time.perf_counter(), self.clock
        if need == stepping.NEEDS_SUM:
            self._group.add_up(self.measured.now)
        elif self.point.scheme is Scheme.SYNCHRONOUS:
            self.halo.renew()
        else:
            self.halo.after_colour(clock.colour)
            if clock.counting:
                self._group.add_up(self.measured.changes)
                stepping.note_changes(self.measured, self.constants.has_tiles[clock.colour])
        self.halo_seconds += time.perf_counter() - began

    def _check_settled(self) -> bool:
        point, now, stage = self.point, self.measured.now, self.point.stages[self._stage]
        counts, pairs = now[self.layout.counts], now[self.layout.pairs]
        if stage.maps.timed:
            pass
        elif stage.kinetics:
            calm = not self.measured.trend.any()  # as it would be after more steps
            self._settled = calm and stage.kinetics.settled(counts.tolist(), self.step)
        elif not stage.formulas:
            sites = int(self.measured.room[0]) if point.counts_room else point.domain.sites
            self._settled = point.model.settled(stage.values, counts, pairs, sites)
        self.clock.quiet = 0
        if not self._settled:  # ask ever more rarely: some models keep their counts and move on
            self.clock.patience *= 2
        return self._settled

    def _enter_stage(self, step: int) -> None:
        """Take up the rules that hold after this step's perturbations."""
        self._stage, self._settled = self.point.stage_after(step), False
        since = self.perturbation_steps[bisect.bisect_right(self.perturbation_steps, step) - 1]
        self.recovery = self.recoveries(self._stage)._replace(since=since)
        kinetics = self.point.stages[self._stage].kinetics
        self.clock.counting = bool(kinetics and kinetics.counted)

    def choose_recipes(self) -> None:
        kinetics = self.point.stages[self._stage].kinetics
        assert kinetics is not None
        supply = self.measured.now[self.layout.counts].clip(max=2)
        recipes, until = kinetics.recipes(supply.tolist(), self.step + 1)
        self.recovery = self.recovery._replace(
            recipes=as_rows(recipes), assumed=supply, since=self.step * kinetics.timed, until=until
        )

    def _spell(self, step: int) -> _Spell:
        stage = self.point.stages[self._stage]
        spell = self._spells(self._stage, self.point.spell(stage, max(stage.at, step)))
        return spell._replace(end=max(0, step) + 1) if stage.maps.timed else spell

    def _prepare_spell(self, index: int, steps: range) -> _Spell:
        point, stage = self.point, self.point.stages[index]
        substeps, sites = point.substeps(stage, steps.start), point.domain.sites / self._group.size
        seconds = (sites * point.cost(stage) + point.overhead(stage)) / substeps
        overhead = 3e-4 if self._group.size > 1 else 3e-7 * len(self.constants.tiles)
        return _Spell(point.rules(stage, steps.start), substeps, seconds + overhead, steps.stop)

    def _prepare_recovery(self, index: int) -> Recovery:
        stage, species = self.point.stages[index], len(self.organisms)
        listed = not stage.kinetics
        recipes = self.point.model.recipes(stage.values) if listed else []
        return Recovery(
            recipes=as_rows(recipes or []),
            learns=recipes is None,
            since=stage.at,
            organisms=self.organisms,
            supply=np.zeros(species, np.int64),
            assumed=np.zeros(species if stage.kinetics else 0, np.int64),
            until=-1,
        )
