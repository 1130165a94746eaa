"""A point's timeline on one rank, and those of its events that Python carries out."""

import collections
from collections.abc import Iterator

import numpy as np

from hpcsim.engines.halo import Halo
from hpcsim.engines.interface import Action, Region
from hpcsim.experiment.point import Point
from hpcsim.kernels.aliases import Array
from hpcsim.kernels.calls import entry_point
from hpcsim.kernels.random import folded
from hpcsim.kernels.structs import address_of
from hpcsim.lattice import timeline
from hpcsim.lattice.timeline import Event
from hpcsim.maps.rasteriser import ground_of
from hpcsim.parallel.group import Group
from hpcsim.running.fields import Fields
from hpcsim.running.shortfalls import Shortfalls


class Events:
    """Its methods are collective. `sizes` is kept up to date as `Records` describes it."""

    def __init__(
        self, point: Point, key: int, region: Region, halo: Halo, group: Group, sizes: Array
    ) -> None:
        self._point, self._key, self._region, self._halo = point, key, region, halo
        self._group, subdomain = group, region.subdomain
        self.fields = Fields(point, subdomain, region, group, sizes) if point.is_mapped else None
        self.shortfalls = Shortfalls(point)
        self._pulses_at = collections.defaultdict[int, list[int]](list)  # their numbers
        for number, pulse in enumerate(point.pulses):
            for at in pulse.times(point.steps):
                self._pulses_at[at].append(number)
        self.perturbation_steps = sorted({*self._pulses_at, *(stage.at for stage in point.stages)})
        # The timeline has only the addresses of these, so they are held here.
        self._starter: Action | None = None
        self._pulsers = [
            None
            if pulse.where or pulse.add or group.size > 1
            else region.pulser(pulse.removal(point.model))
            for pulse in point.pulses
        ]
        self._in_python = 100_000 + 10 * point.domain.sites // group.size  # nanoseconds
        self.timeline = timeline.as_table(self._events())

    def _events(self) -> Iterator[Event]:
        point, price = self._point, self._in_python
        yield Event(-1, timeline.BEGIN)
        yield Event(-1, timeline.START, price=price)
        yield from (Event(step, timeline.COUNTS, k) for k, step in enumerate(point.extra_steps))
        # The first replica's maps are kept, and the landscapes of those that take snapshots.
        pictured = max(
            point.snapshot_replicas * point.model.has_landscape, bool(point.field_spec.formulas)
        )
        for step in {0, *point.record.snapshots}:
            replicas = max(
                point.snapshot_replicas * (step in point.record.snapshots), pictured * (step == 0)
            )
            yield Event(step, timeline.SNAPSHOT, replicas=replicas, price=price)
        yield Event(point.steps, timeline.END)
        pulsers, before = [*map(self._linked, self._pulsers)], point.stages[0]
        for step in self.perturbation_steps:
            stage = point.stages[index := point.stage_after(step)]
            same = (stage.values, stage.formulas) == (before.values, before.formulas)
            yield Event(step, timeline.STAGE if same else timeline.NEW_RULES, index)
            if not point.has_fixed_maps:
                yield Event(step, timeline.MAPS, price=price)
            for order, number in enumerate(self._pulses_at.get(step, [])):
                yield Event(step, timeline.PULSE, order, timeline.ALL_REPLICAS, *pulsers[number])
            before = stage

    def _linked(self, action: Action | None) -> tuple[int, int, int]:
        """Return an event's price, kernel and operand."""
        if action is None:
            return self._in_python, 0, 0
        entry = entry_point(action.kernel, action.operand, np.uint64(0))
        return action.price, entry, address_of(action.operand)

    def _leave_start_to(self, action: Action | None) -> None:
        event = Event(-1, timeline.START, 0, timeline.ALL_REPLICAS, *self._linked(action))
        self._starter, self.timeline[1] = action, event

    def turn_to(self, replica: int, resuming: bool = False) -> None:
        """Lay a replica's landscape, and draw its random maps from now on."""
        point, key = self._point, folded(self._key, replica)
        if point.model.has_landscape and not point.field_spec.landscape:
            ground = ground_of(self._region.subdomain, folded(key, timeline.LANDSCAPE), self._group)
            self._region.set_landscape(point.model.landscape(ground, point.values))
        if self.fields:
            self.fields.turn_to(folded(key, timeline.RANDOM_MAPS), resuming)
        self._leave_start_to(None)

    def start(self, replica: int, key: np.uint64) -> None:
        """Lay a replica's maps and its start. If it can, it leaves later starts to the driver."""
        point, region, fields, action = self._point, self._region, self.fields, None
        self.turn_to(replica)
        if fields:
            fields.update(point.before, 0)
            fields.expect_room()
        if fields and point.start_needs_maps:
            fields.start(key)
        elif action := region.starter(point.start):
            action(key)
        else:
            region.start(point.start, key)
        self._halo.renew()
        if point.has_fixed_maps and self._group.size == 1 and replica + 1 < point.replicas:
            self._leave_start_to(region.restorer() if point.start_is_fixed else action)

    def update_maps(self, step: int) -> None:
        """Bring the maps up to this step. It does no harm to ask again."""
        stage = self._point.stages[self._point.stage_after(step)]
        if self.fields and self.fields.update(stage, step):
            self._halo.renew()

    def pulse(self, replica: int, step: int, order: int, key: np.uint64) -> None:
        """Carry out one of a step's pulses."""
        point, number = self._point, self._pulses_at[step][order]
        pulse, stage = point.pulses[number], point.stages[point.stage_after(step)]
        if self.fields:
            added = self.fields.pulse(pulse, f"pulse.{number + 1}", stage, step, key)
            self.shortfalls.count(replica, number, step, added)
        else:
            self._region.pulse(pulse.removal(point.model), key)
        self._halo.renew()

    def try_perturbations(self, step: int) -> None:
        """Carry out a step's perturbations of the first replica, without the steps before."""
        self.update_maps(step)
        for order in range(len(self._pulses_at.get(step, []))):
            self.pulse(0, step, order, np.uint64(order))
