"""The time of replicas whose cost follows their events, from a short trial."""

import bisect
import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcsim.engines.reactions.model import ReactionModel
from hpcsim.experiment.point import Point
from hpcsim.experiment.update import choose_scheme
from hpcsim.lattice.tiling import Scheme
from hpcsim.parallel.group import Group
from hpcsim.running.batching import Batcher, can_batch
from hpcsim.running.simulation import Simulation

_WORTH_A_TRIAL = 30  # seconds, by the estimate from area and rates
_SECONDS = 4.0  # for all points together
_MOST_POINTS = 16
_MOST_STAGES, _SECONDS_A_STAGE = 4, 0.2
_LARGEST_SIDE = 1024  # of a sample of a lattice that is alike everywhere
_MOST_SITES = 2**26  # of any other
_WRITING = 4e-9  # seconds for a recorded number


def seconds_by_trial(points: Sequence[Point]) -> dict[int, float]:
    """For a replica of each point that can be tried. Of many, the nearest one tried serves."""
    able = [index for index, point in enumerate(points) if _can_try(point)]
    if sum(points[i].seconds() * points[i].replicas for i in able) < _WORTH_A_TRIAL:
        return {}
    places = np.linspace(0, len(able) - 1, min(len(able), _MOST_POINTS)).round().astype(int)
    tried = [points[able[place]] for place in places]
    ratios = [_trial(point, _SECONDS / len(tried)) / point.seconds() for point in tried]
    return {
        index: points[index].seconds() * ratios[np.abs(places - place).argmin()]
        for place, index in enumerate(able)
    }


def _can_try(point: Point) -> bool:
    continuous = isinstance(point.model, ReactionModel) and point.scheme is not Scheme.SYNCHRONOUS
    fits = point.domain.sites <= _MOST_SITES or _is_alike_everywhere(point)
    return continuous and point.update.method != "attempts" and point.steps > 0 and fits


def _is_alike_everywhere(point: Point) -> bool:
    return not point.is_mapped and point.start.lattice is None and point.start.counts.max() <= 0


def _sample(point: Point) -> Point:
    if point.domain.sites <= _LARGEST_SIDE**2 or not _is_alike_everywhere(point):
        return point
    rows = min(point.domain.shape[0], _LARGEST_SIDE)
    domain = replace(
        point.domain, shape=(rows, min(point.domain.shape[1], _LARGEST_SIDE**2 // rows))
    )
    scheme, tiling = choose_scheme(point.update, domain, point.model, point.scheme is Scheme.TILED)
    return replace(point, domain=domain, scheme=scheme, tiling=tiling)


def _trial(whole: Point, allowed: float) -> float:
    point = _sample(whole)
    simulation = Simulation(point, 0, Group(), (1, 1))
    batcher = Batcher(simulation) if can_batch(simulation) else None

    def run(first: int, most: int, deadline: float) -> tuple[int, float]:
        """How many replicas it took on, and the seconds that the last would still need."""
        done, under_way = batcher.run(range(first, first + most)) if batcher else (0, False)
        if done and not under_way:
            return done, 0
        if not under_way:
            simulation.prepare(first)
            simulation.start()
            simulation.perturb()
        return done + 1, _go_on(simulation, deadline)

    run(0, 1, deadline=0)  # compiles
    began, replicas, owed = time.perf_counter(), 0, 0.0
    while not replicas or time.perf_counter() < began + allowed:
        more, rest = run(replicas, min(1024, 1 + 4 * replicas), began + allowed)
        replicas, owed = replicas + more, owed + rest
    seconds = (time.perf_counter() - began + owed) / replicas
    numbers = (point.steps // point.record.every + 1) * simulation.measured.records.shape[1]
    writing = 0 if point.stops else _WRITING * numbers
    return seconds * whole.domain.sites / point.domain.sites + writing


def _go_on(simulation: Simulation, deadline: float) -> float:
    """Until the replica ends or time is up. Returns an estimate of the seconds that are left.

    Some of the stages that it does not reach are then tried too, from the lattice as it is.
    """
    point, owed = simulation.point, 0.0
    for _ in range(_MOST_STAGES):
        first = _reached(simulation)
        history = _watch(simulation, deadline)
        if simulation.ending is not None or simulation.step == point.steps:
            return owed
        index = point.stage_after(simulation.step)
        end = min([point.steps, *(stage.at for stage in point.stages[index + 1 :])])
        rest, lately = _rest(point, history, first, end)
        owed += rest
        if end == point.steps or simulation.position.substep or not deadline:
            break
        simulation.leap_to(end)
        deadline = time.perf_counter() + _SECONDS_A_STAGE
    return owed + (point.steps - end) * lately


def _watch(simulation: Simulation, deadline: float) -> list[tuple[float, float]]:
    """Steps, and the clock at each. They double, so that even a quick run has several."""
    point, first = simulation.point, simulation.step
    marks = [*simulation.perturbation_steps, point.steps]
    history = [(_reached(simulation), time.perf_counter())]
    while simulation.ending is None and simulation.step < point.steps:
        if len(history) > 2 and history[-1][1] > deadline:
            break
        mark = marks[bisect.bisect_right(marks, simulation.step)]
        simulation.advance(min(mark, 2 * simulation.step - first + 1))
        if simulation.step == mark < point.steps:
            simulation.perturb()
        simulation.take_records()
        history.append((_reached(simulation), time.perf_counter()))
    return history


def _reached(simulation: Simulation) -> float:
    position = simulation.position
    return position.step + position.substep / position.substeps


def _rest(
    point: Point, history: list[tuple[float, float]], first: float, end: int
) -> tuple[float, float]:
    """The seconds until this step, and those of a step by then.

    The cost of a step goes on as a power of time, at most until it is that of a busy lattice.
    """
    steps, clock = (np.array(history) - [first, 0]).T
    now, (early, middle) = steps[-1], np.interp([steps[-1] / 4, steps[-1] / 2], steps, clock)
    before, lately = (middle - early) / (now / 4), (clock[-1] - middle) / (now / 2)
    power = np.clip(math.log2(lately / before), -1, 2) if before > 0 and now >= 8 else 0
    stage = point.stages[point.stage_after(int(first + now))]
    busy = point.domain.sites * point.cost(stage) + point.overhead(stage)
    ahead = np.geomspace(now, max(now, end - first), 200)
    rates = np.minimum(lately * (ahead / (0.75 * now)) ** power, max(lately, busy))
    return float((np.diff(ahead) * rates[1:]).sum()), float(rates[-1])
