"""A short run of a user's model on a small lattice, to meet its mistakes before the real one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcsim.authoring.mistakes import explaining_mistakes
from hpcsim.authoring.reading import first_line, pointing_at
from hpcsim.engines.dynamics import Conditions, Dynamics
from hpcsim.engines.interface import Start
from hpcsim.errors import ModelError
from hpcsim.experiment.field_spec import FieldSpec
from hpcsim.experiment.point import Point
from hpcsim.experiment.recording import Recording
from hpcsim.experiment.stages import Stage
from hpcsim.lattice.tiling import Scheme, Tiling
from hpcsim.parallel.group import Group
from hpcsim.running.simulation import Simulation

_SIDE = 24
_STEPS = 20
_SECONDS = 0.1  # by the model's own estimate
_MOST_A_SITE = 20
_MOST_MAPPED = 2**20  # sites; more are left to the ranks that share them
_PERTURBATIONS = 20


def smoke_run(points: Sequence[Point]) -> None:
    """Try the first and the last stage of the first and the last point, and leave them compiled."""
    kind = type(points[0].model)
    for point in points[:: max(1, len(points) - 1)]:
        if point.is_mapped and point.domain.sites <= _MOST_MAPPED:
            with explaining_mistakes(kind):
                _try_maps(point)
    if not points[0].model.checked:
        return
    with explaining_mistakes(kind):
        for point in points[:: max(1, len(points) - 1)]:
            for stage in point.stages[:: max(1, len(point.stages) - 1)]:
                if not np.array_equal(_records(point, stage), _records(point, stage)):
                    cause = (
                        f"two runs of {kind.__name__} with one seed differ. Its methods may not "
                        "draw random numbers of their own: for a landscape, use site_values"
                    )
                    raise ModelError(pointing_at(first_line(kind), cause))


def _try_maps(point: Point) -> None:
    """Try one replica's start, and its first perturbations one right after the other."""
    events = Simulation(point, 0, Group(), (1, 1)).events
    events.start(0, np.uint64(0))
    for step in events.perturbation_steps[:_PERTURBATIONS]:
        events.try_perturbations(step)


def _records(point: Point, stage: Stage) -> list[list[int]]:
    model = type(point.model)(
        {**dict.fromkeys(point.field_spec.names), **point.values}, point.domain.neighbourhood
    )
    rows, columns = (min(_SIDE, side) for side in point.domain.shape)
    domain = replace(point.domain, shape=(rows, columns), walled=False)
    model.has_landscape |= bool(point.field_spec.landscape)
    if model.has_landscape:  # a model's own map may fit only the real lattice, so take its corner
        whole, shape = model.landscape, point.domain.shape
        vars(model)["landscape"] = lambda ground, values: np.asarray(
            whole(ground._replace(shape=shape), values)
        )[:rows, :columns]
    step_seconds = domain.sites * model.cost(stage.values, point.density)
    bare = FieldSpec((rows, columns), ())
    conditions = Conditions(domain, range(_STEPS), stage.values, False, {})
    only = Stage(0, stage.values, Dynamics(model, conditions))
    small = replace(
        point,
        schedule=replace(point.schedule, field_spec=bare),
        before=only,
        model=model,
        replicas=1,
        domain=domain,
        tiling=Tiling(domain),
        scheme=Scheme.SEQUENTIAL if point.scheme is Scheme.TILED else point.scheme,
        start=_start(point),
        steps=min(_STEPS, int(_SECONDS / step_seconds)),
        limit=_MOST_A_SITE,
        stop="never",
        stages=[only],
        pulses=[],
        record=Recording(1, [], 1, point.record.bins),
        extra_steps=[],
    )
    simulation = Simulation(small, 0, Group(), (1, 1))
    while not simulation.output.finished:
        simulation.advance(range(1))
    records: list[list[int]] = simulation.output.take_finished()[0].records.tolist()
    return records


def _start(point: Point) -> Start:
    """Return the point's densities, but with a few of each species that it starts with."""
    start, count = point.start, len(point.model.species)
    densities = start.densities + start.counts.clip(0) / point.domain.sites
    if start.lattice is not None:
        densities = np.full(count, 1 / count)
    densities[list(start.formulas)] = 0.5
    densities = np.where(densities > 0, densities.clip(0.02, 2), 0)
    if point.model.one_a_site:
        densities /= densities.sum()
    return Start(densities, np.full(count, -1), stated=densities.tolist())
