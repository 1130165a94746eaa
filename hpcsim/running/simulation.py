"""One point on one group of ranks: the compiled driver, and what it needs of Python."""

import bisect
import collections
import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Literal

import numpy as np

from hpcsim.engines.halo import Halo
from hpcsim.engines.interface import record_layout
from hpcsim.experiment.point import Point
from hpcsim.kernels.jit import compiled
from hpcsim.kernels.random import folded
from hpcsim.kernels.structs import Struct, address_of
from hpcsim.lattice import driver as driving
from hpcsim.lattice import timeline
from hpcsim.lattice.domain import Shape
from hpcsim.lattice.driver import Clock, Driver
from hpcsim.lattice.extinction import FOREVER, Fates
from hpcsim.lattice.state import Position, State
from hpcsim.lattice.stepping import CHANGED, colour_tiles, colours_with_tiles, new_context
from hpcsim.lattice.subdomain import Subdomain
from hpcsim.lattice.tiling import Scheme
from hpcsim.parallel.group import Group
from hpcsim.running.events import Events
from hpcsim.running.intervals import Intervals
from hpcsim.running.output import Output, new_records
from hpcsim.storage.pieces import DamagedCheckpoint

_SECONDS_A_CALL = 0.1

_Activity = Literal["start", "halo", "output"]


class Simulation:
    """Runs one replica after another in the same memory. Its methods are collective."""

    def __init__(self, point: Point, key: int, group: Group, grid: Shape) -> None:
        model, self.point, self._key, self._group = point.model, point, key, group
        self.subdomain = Subdomain(point.tiling, model.reach, grid, divmod(group.rank, grid[1]))
        self.region = region = model.region(self.subdomain, point.bins)
        self.halo = Halo(group, self.subdomain, region)
        self.on_snapshot: Callable[[int, int], None] = lambda replica, step: None
        self.seconds = collections.defaultdict[_Activity, float](float)

        species, sizes = len(model.species), np.zeros(2 + len(point.record.zones), np.int64)
        tiles, first_tile = colour_tiles(self.subdomain, point.scheme)
        records, context = new_records(point, sizes), new_context(tiles, species)
        learns = point.stages[0].dynamics.learns
        fates = Fates(
            noted=np.zeros(species, np.int64),
            organisms=np.array([name != model.empty for name in model.species]),
            learns=learns,
            arising=np.array([learns and bool(model.can_arise(name)) for name in model.species]),
            supply=np.zeros(species, np.int64),
        )
        self.events = Events(point, key, region, self.halo, group, sizes)
        self.output = Output(records, fates, len(point.extra_steps))
        self._intervals = Intervals(point, region, context, group.size)
        self._clock = Clock()
        self._struct: Struct | None = None  # the region's, as the driver knows it
        self._driver = Driver(
            key=np.uint64(key),
            timeline=self.events.timeline,
            intervals=self._intervals.addresses,
            interval=self._intervals.empty,
            steps=point.steps,
            stops=point.stops,
            limit=2**62 if point.most_individuals is None else point.most_individuals,
            tiles=tiles,
            first_tile=first_tile,
            has_tiles=colours_with_tiles(point.tiling, point.scheme),
            activity=np.zeros(len(tiles) + 64, np.uint8)
            if region.activity is None
            else region.activity,
            shared=group.size > 1,
            trend=np.zeros(species, np.int64),
            clock=self._clock,
            context=context,
            records=records,
            fates=fates,
        )

    @property
    def is_running(self) -> bool:
        """Say whether a replica has been begun, and has not ended."""
        return self._clock.event > 0

    @property
    def step(self) -> int:
        """Return the step that the last replica has reached."""
        return self._clock.step

    def advance(self, replicas: range, until: int = FOREVER) -> None:
        """Go on with these replicas for a short while, or until one has reached a step.

        The first is the running one, if there is any. `output` must have been emptied of all that
        had ended.
        """
        clock, driver, drive = self._clock, self._driver, compiled(driving.drive)
        clock.replica, clock.end_replica, clock.until = replicas.start, replicas.stop, until
        clock.budget = max(1, int(1e9 * _SECONDS_A_CALL / self._crowding()))
        clock.reserve = clock.budget // 2
        while True:
            if self._struct is not self.region.struct:
                self._struct = self.region.struct
                driver.state, driver.measure = address_of(self._struct), self.region.measure_at()
                self._intervals.link_anew()
            if (need := drive(driver)) == driving.PAUSED:
                return
            self._serve(need)

    def _crowding(self) -> float:
        """Return how many times costlier a step has become, as the population has grown."""
        if not (self.point.model.unbounded and self.is_running):
            return 1
        density = self._driver.records.counts.sum() / self.point.domain.sites
        return max(1, density / max(1, self.point.density))

    def _serve(self, need: int) -> None:
        clock, driver = self._clock, self._driver
        if need == driving.NEEDS_EXCHANGE:
            with self._timing("halo"):
                self._exchange()
        elif need == driving.NEEDS_SUM:
            with self._timing("halo"):
                self._group.add_up(driver.records.now)
        elif need == driving.NEEDS_EVENT:
            self._carry_out(timeline.Event(*driver.timeline[clock.event - 1].item()))
        elif need == driving.NEEDS_INTERVAL:
            self._intervals.prepare(clock.stage, max(0, clock.step))
            if self.point.stages[clock.stage].maps.timed and clock.step >= 0:
                self.events.update_maps(clock.step)
                clock.disturbed, driver.activity[:] = driving.RECOUNT, CHANGED
        elif need == driving.NEEDS_PROVISION:
            self._intervals.provide(clock.stage)
        elif need == driving.NEEDS_REACHABILITY:
            supply = driver.records.now[: len(driver.trend)].clip(max=2)
            self._intervals.find_reachability(clock.stage, (*supply.tolist(),), clock.step + 1)
        else:
            clock.frozen = self._is_settled()

    def _carry_out(self, event: timeline.Event) -> None:
        replica, key = self._clock.replica, np.uint64(self._driver.context.key)
        if event.kind == timeline.START:
            with self._timing("start"):
                self.events.start(replica, key)
        elif event.kind == timeline.SNAPSHOT:
            with self._timing("output"):
                self.on_snapshot(replica, event.step)
        elif event.kind == timeline.MAPS:
            self.events.update_maps(event.step)
        else:
            self.events.pulse(replica, event.step, event.number, key)

    def _exchange(self) -> None:
        if self.point.scheme is Scheme.SYNCHRONOUS:
            self.halo.renew()
            return
        self.halo.after_colour(self._clock.colour)
        if self.point.stages[self._clock.stage].dynamics.follows_counts:
            self._group.add_up(self._driver.context.changes)
            driving.note_changes(self._driver)

    def _is_settled(self) -> bool:
        point = self.point
        stage = self.point.stages[self._clock.stage]
        records = self._driver.records
        if stage.maps.timed or self._driver.trend.any():
            return False
        layout = record_layout(len(point.model.species), point.bins, len(point.record.zones))
        counts, pairs = records.now[layout.counts], records.now[layout.pairs]
        sites = int(records.sizes[0]) if point.counts_room else point.domain.sites
        return bool(stage.dynamics.settled(counts, pairs, sites, self.step))

    @contextlib.contextmanager
    def _timing(self, activity: _Activity) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.seconds[activity] += time.perf_counter() - began

    def position(self) -> Position:
        """Return how far the running replica has come, or else the one that has just ended."""
        clock, driver, ended = self._clock, self._driver, not self.is_running
        return Position(
            step=clock.step,
            substep=clock.substep,
            substeps=max(1, clock.substeps),
            extinction=driver.fates.noted.tolist(),
            count_sums=driver.records.count_sums.tolist(),
            kept=ended,
            trend=driver.trend.tolist(),
            shortfalls=self.events.shortfalls.of(clock.replica - ended).tolist(),
            branch=clock.branch,
        )

    def state(self) -> State:
        """Return this rank's part of the replica whose `position` that is."""
        origin = self.subdomain.origin
        bands = ((rect.moved(*origin), self.region.pack(rect)) for rect in self.subdomain.bands())
        return State(self.position(), bands, self.region.order())

    def resume(self, replica: int, state: State) -> None:
        """Make a state that of the running replica. Its records so far are not recorded again.

        If any rank cannot read its bands, all raise `DamagedCheckpoint`, and none is running.
        """
        position, clock, driver, point = state.position, self._clock, self._driver, self.point
        clock.event, step = 0, position.step
        self._group.everywhere(lambda: self._unpack(state), DamagedCheckpoint)
        self.events.turn_to(replica, resuming=True)
        self.events.shortfalls.restore(replica, position.shortfalls)
        self.halo.renew()
        self.region.set_order(state.order)
        # An extension may have added perturbations at what was the last step.
        last_done = timeline.END if position.kept else timeline.PULSE
        past = max(0, step - position.kept)
        clock.event = timeline.first_after(driver.timeline, step, last_done)
        clock.stage, clock.replica, clock.branch = point.stage_after(past), replica, position.branch
        clock.key = folded(self._key, replica)
        clock.key = folded(clock.key, -position.branch) if position.branch else clock.key
        clock.step, clock.substep, clock.substeps = step, position.substep, position.substeps
        clock.disturbed, clock.dormant, clock.quiet = driving.RECOUNT, False, 0
        clock.patience, driver.activity[:] = driving.FIRST_PATIENCE, CHANGED
        steps = self.events.perturbation_steps
        driver.fates.perturbed = steps[bisect.bisect_right(steps, past) - 1]
        driver.fates.noted[:], driver.trend[:] = position.extinction, position.trend or 0
        self.output.resume(step, bisect.bisect_right(point.extra_steps, step), position.count_sums)
        self.events.update_maps(step)

    def _unpack(self, state: State) -> None:
        top, left = self.subdomain.origin
        self.region.clear()
        for rect, data in state.bands:
            self.region.unpack(rect.moved(-top, -left), data)
