"""The time of replicas whose cost follows their events, from a short timing run."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcsim.experiment.point import Point
from hpcsim.experiment.update import choose_scheme
from hpcsim.kernels import jit
from hpcsim.lattice.tiling import Scheme
from hpcsim.parallel.group import Group
from hpcsim.running.simulation import Simulation

_WORTH_TIMING = 30  # seconds, by the estimate from area and rates
_SECONDS = 4.0  # for all points together
_MOST_POINTS = 16
_MOST_STAGES, _SECONDS_A_STAGE = 4, 0.2
_LARGEST_SIDE = 1024  # of a sample of a lattice that is alike everywhere
_MOST_SITES = 2**26  # of any other
_WRITING = 4e-9  # seconds for a recorded number


def seconds_by_timing_run(points: Sequence[Point]) -> dict[int, float]:
    """Time a replica of each point that can be tried. Of many, the nearest one tried serves."""
    able = [index for index, point in enumerate(points) if _can_try(point)]
    if sum(points[i].seconds() * points[i].replicas for i in able) < _WORTH_TIMING:
        return {}
    places = np.linspace(0, len(able) - 1, min(len(able), _MOST_POINTS)).round().astype(int)
    tried = [points[able[place]] for place in places]
    ratios = [_timing_run(point, _SECONDS / len(tried)) / point.seconds() for point in tried]
    return {
        index: points[index].seconds() * ratios[np.abs(places - place).argmin()]
        for place, index in enumerate(able)
    }


def _now() -> float:
    """Read a clock that stands still while kernels are compiled."""
    return time.perf_counter() - jit.seconds_compiling()


def _can_try(point: Point) -> bool:
    fits = point.domain.sites <= _MOST_SITES or _is_alike_everywhere(point)
    return point.stages[0].dynamics.cost_follows_events and point.steps > 0 and fits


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
    schedule = replace(point.schedule, domain=domain)
    stages = schedule.stages(point.presses)[-len(point.stages) :]
    return replace(point, domain=domain, scheme=scheme, tiling=tiling, stages=stages)


def _timing_run(whole: Point, allowed: float) -> float:
    point = _sample(whole)
    simulation = Simulation(point, 0, Group(), (1, 1))
    began, replicas, owed = _now(), 0, 0.0
    while not replicas or _now() < began + allowed:
        if replicas:  # they are short, so several may fit into a call
            simulation.advance(range(replicas, 5 * replicas))
            replicas += _drop_records(simulation)
        if simulation.is_running or not replicas:
            owed += _go_on(simulation, replicas, began + allowed)
            replicas += 1
    seconds = (_now() - began + owed) / replicas
    writing = (
        0
        if point.stops
        else _WRITING * (point.steps // point.record.every + 1) * simulation.output.width
    )
    return seconds * whole.domain.sites / point.domain.sites + writing


def _drop_records(simulation: Simulation) -> int:
    """Make room for more records, and return how many replicas have ended."""
    if done := simulation.output.finished:
        simulation.output.take_finished()
    if simulation.is_running:
        simulation.output.take_running(0)
    return done


def _go_on(simulation: Simulation, replica: int, deadline: float) -> float:
    """Go on until the replica ends or time is up, and estimate the seconds that are left.

    Some of the stages that it does not reach are then tried too, from the lattice as it is.
    """
    point, owed = simulation.point, 0.0
    if not simulation.is_running:
        simulation.advance(range(replica, replica + 1), until=0)
    for _ in range(_MOST_STAGES):
        first, history = _reached(simulation), _watch(simulation, replica, deadline)
        if not simulation.is_running:
            return owed
        index = point.stage_after(simulation.step)
        end = min([point.steps, *(stage.at for stage in point.stages[index + 1 :])])
        rest, lately = _rest(point, history, first, end)
        owed += rest
        if end == point.steps:
            break
        state = simulation.state().copy()
        later = state.position._replace(step=end, substep=0, kept=True)
        simulation.resume(replica, state._replace(position=later))
        deadline = _now() + _SECONDS_A_STAGE
    return owed + (point.steps - end) * lately


def _watch(simulation: Simulation, replica: int, deadline: float) -> list[tuple[float, float]]:
    """Return steps, and the clock at each. They double, so that even a quick run has several."""
    first, history = simulation.step, [(_reached(simulation), _now())]
    _drop_records(simulation)
    while simulation.is_running and (len(history) <= 2 or history[-1][1] <= deadline):
        simulation.advance(range(replica, replica + 1), until=2 * simulation.step - first + 1)
        _drop_records(simulation)
        history.append((_reached(simulation), _now()))
    return history


def _reached(simulation: Simulation) -> float:
    position = simulation.position()
    return position.step + position.substep / position.substeps


def _rest(
    point: Point, history: list[tuple[float, float]], first: float, end: int
) -> tuple[float, float]:
    """Return the seconds until this step, and those of a step by then.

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
