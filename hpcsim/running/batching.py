"""Running many short replicas of a point in one call each, and passing on what they give."""

import numpy as np

from hpcsim.engines.interface import Removal
from hpcsim.engines.reactions import batches
from hpcsim.engines.reactions.batches import MARK, MOST_STAGES, PROGRESS, Course, Outcomes
from hpcsim.engines.reactions.region import ReactionRegion
from hpcsim.experiment.point import Point
from hpcsim.lattice import stepping
from hpcsim.maps.places import is_random
from hpcsim.running.recorder import Finished, Recorder
from hpcsim.running.simulation import Simulation, budget_of_a_call
from hpcsim.storage.checkpoints import Task
from hpcsim.storage.format import RAN_ALL_STEPS, STOPPED_EXTINCT

FEWEST_REPLICAS = 64  # of a point, to be worth compiling for

_MOST_REPLICAS = 1024  # of a call
_MOST_STEPS = 10**6  # the plain loop passes over longer spells of a frozen lattice at once
_LONGEST = 10  # calls' worth of time, after which a replica goes on by itself


def can_batch(simulation: Simulation) -> bool:
    """Whether nothing in a replica's course needs Python."""
    point, first = simulation.point, simulation.point.stages[0]
    if not isinstance(simulation.region, ReactionRegion) or simulation.subdomain.grid != (1, 1):
        return False
    records = point.steps // point.record.every + 1
    short = point.steps <= _MOST_STEPS and records <= len(simulation.measured.records)
    stages = len(point.stages) <= (1 if any(one.kinetics for one in point.stages) else MOST_STAGES)
    one_spell = point.spell(first, 0).stop >= point.steps
    pulses = not any(pulse.where or pulse.add for pulse in point.pulses)
    start = point.start_is_fixed or (point.start.lattice is None and not point.start_needs_maps)
    many = point.replicas >= FEWEST_REPLICAS
    return many and short and stages and one_spell and pulses and start and _has_fixed_maps(point)


def _has_fixed_maps(point: Point) -> bool:
    maps, kinetics = point.before.maps, point.stages[0].kinetics
    terms = [
        maps.habitat,
        *maps.zones,
        *(one.term for one in (kinetics.features if kinetics else ())),
    ]
    same = all(
        (one.maps.habitat, one.maps.zones) == (maps.habitat, maps.zones) for one in point.stages
    )
    return (
        same and not any(map(is_random, terms)) and not any(one.maps.timed for one in point.stages)
    )


class Batcher:
    """It works in the simulation's own region, clock and measurements."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        point, region, measured = simulation.point, simulation.region, simulation.measured
        assert isinstance(region, ReactionRegion)
        simulation.prepare(0)
        simulation.lay_start()
        simulation.update_maps()
        self._opening = region.opening(point.start)
        rules, substeps, self._recoveries = list[object](), list[int](), []
        for stage in point.stages:
            own, count = simulation.adopt(stage.at)
            rules, substeps = [*rules, own], [*substeps, count]
            self._recoveries.append(simulation.recovery)
        self._rules = tuple(rules + rules[:1] * (MOST_STAGES - len(rules)))
        self._course = _course(simulation, substeps)
        self._run_many = batches.compile_batches(stepping.bind_loop(region.advance, region.measure))

        width = measured.records.shape[1]
        room = max(4 * self._course.records, 2**18 // width)
        self._measured = measured._replace(records=np.zeros((room, width), np.int64))
        most = max(1, min(_MOST_REPLICAS, 2**20 // (width + measured.extra_counts.size)))
        self._outcomes = Outcomes(
            progress=np.zeros(1, PROGRESS),
            first_record=np.zeros(most + 1, np.int64),
            last_step=np.zeros(most, np.int64),
            stopped=np.zeros(most, np.uint8),
            extinction=np.zeros((most, len(measured.extinction)), np.int64),
            last_census=np.zeros((most, len(measured.now)), np.int64),
            extra_counts=np.zeros((most, *measured.extra_counts.shape), np.int64),
        )

    def run(self, replicas: range) -> tuple[int, bool]:
        """For a short while. Returns how many are done, and whether the next is under way."""
        simulation, outcomes, progress = self._simulation, self._outcomes, self._outcomes.progress
        wanted = min(len(replicas), len(outcomes.last_step))
        progress[0] = replicas.start, 0, wanted, 0, 0, budget_of_a_call()
        simulation.adopt(0)
        simulation.clock.records = 0
        while True:
            recoveries = self._recoveries + self._recoveries[:1] * MOST_STAGES
            given = simulation.region.state, self._opening, self._course, outcomes
            need = self._run_many(
                (*given, simulation.constants, self._measured),
                self._rules,
                tuple(recoveries[:MOST_STAGES]),
                simulation.clock_record,
            )
            if need != stepping.NEEDS_RECIPES:
                break
            simulation.choose_recipes()
            self._recoveries = [simulation.recovery]
        done, running = int(progress["done"][0]), bool(progress["running"][0])
        if running:
            records = self._measured.records[outcomes.first_record[done] : simulation.clock.records]
            simulation.measured.records[: len(records)] = records
            simulation.clock.records = len(records)
            simulation.take_over(replicas[done])
        return done, running

    def record(self, recorder: Recorder, task: Task, done: int) -> None:
        """Those of the last call, from this one on."""
        simulation, outcomes = self._simulation, self._outcomes
        starts, census = outcomes.first_record[: done + 1], outcomes.last_census[:done]
        records = self._measured.records[: starts[-1]]
        recorder.write_many(task, starts, records, outcomes.extra_counts[:done])
        room = np.tile(simulation.measured.room, (done, 1))
        counts = [
            census[:, simulation.layout.counts],
            census[:, simulation.layout.zone_counts],
            room,
        ]
        endings = np.where(outcomes.stopped[:done], STOPPED_EXTINCT, RAN_ALL_STEPS)
        fates = simulation.fates(outcomes.extinction[:done])
        recorder.finish(
            Finished(task, outcomes.last_step[:done].copy(), endings, np.hstack(counts), *fates)
        )


def _course(simulation: Simulation, substeps: list[int]) -> Course:
    point = simulation.point
    marks = []
    removals = list[Removal]()
    before = simulation.point.stages[0]
    each = [pulse.removal(point.model) for pulse in point.pulses]
    for step in simulation.perturbation_steps:
        stage = point.stages[index := point.stage_after(step)]
        marks.append((step, index, stage.maps.meanings != before.maps.meanings, len(removals)))
        removals += [each[number] for number in simulation.pulses_at.get(step, [])]
        before = stage
    chances = np.zeros((len(removals), len(point.model.species) + 1))  # the last is the wall's
    for row, removal in zip(chances, removals, strict=True):
        row[:-1] = removal.probabilities
    return Course(
        key=np.uint64(simulation.point_key),
        marks=np.array([*marks, (point.steps, 0, 0, len(removals))], MARK),
        chances=chances,
        leaves=np.array([removal.leave for removal in removals], np.int64),
        substeps=np.array(substeps, np.int64),
        records=point.steps // point.record.every + 1,
        longest=_LONGEST * budget_of_a_call(),
    )
