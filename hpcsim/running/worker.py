"""A group's share of the replicas, each from its start or checkpoint to its end."""

import bisect
import functools
from dataclasses import dataclass

import numpy as np

from hpcsim.errors import note
from hpcsim.kernels.aliases import Array
from hpcsim.parallel.group import Group
from hpcsim.parallel.rows import RowExchange
from hpcsim.parallel.schedule import Batch
from hpcsim.running.batching import Batcher, can_batch
from hpcsim.running.monitor import Monitor
from hpcsim.running.recorder import Finished, Recorder
from hpcsim.running.simulation import Simulation
from hpcsim.storage.checkpoints import Checkpoints, DiskFull, Task
from hpcsim.storage.format import RAN_ALL_STEPS, Dataset
from hpcsim.storage.manifests import Position
from hpcsim.storage.pieces import DamagedCheckpoint

# Seconds of work. If a power cut takes a kept lattice, more steps only take that much longer.
_WORTH_A_SYNC = 10


@dataclass
class Worker:
    """For one point."""

    group: Group
    simulation: Simulation
    recorder: Recorder
    checkpoints: Checkpoints
    monitor: Monitor
    keep_state: bool

    def __post_init__(self) -> None:
        point = self.simulation.point
        # Marks are the steps at which the compiled loop must pause, for `_arrive`.
        self._perturbed = set(self.simulation.perturbation_steps)
        self._plain_marks = sorted({*self._perturbed, point.steps})
        self._snapshots = set(point.record.snapshots)
        self._snapshot_marks = sorted({*self._plain_marks, *point.record.snapshots})
        self._rows = RowExchange(self.group, self.simulation.subdomain)
        self._batcher: Batcher | None = None
        self._told_of_full_disk = self._told_of_shortfall = False

    def run(self, batch: Batch) -> bool:
        """False if it was told to stop."""
        point, replicas = self.simulation.point, batch.replicas
        # Those that write pictures or maps go one by one.
        alone = max(point.snapshot_replicas, bool(point.geography.formulas))
        while replicas:
            done, under_way = 0, False
            if replicas[0] >= alone and not (batch.begun or self.keep_state) and self._can_batch:
                done, under_way = self._run_many(batch.point, replicas)
                self.monitor.worked(batch.seconds * done)
            if under_way or not done:
                going = self._run_replica((batch.point, replicas[done]), batch, under_way)
                done += 1
            else:
                going = not self._poll()[0]
            if not going:
                return False
            replicas = replicas[done:]
        return True

    @functools.cached_property
    def _can_batch(self) -> bool:
        return can_batch(self.simulation)

    def _run_many(self, index: int, replicas: range) -> tuple[int, bool]:
        with self.monitor.timing("simulation"):
            self._batcher = self._batcher or Batcher(self.simulation)
            done, under_way = self._batcher.run(replicas)
        if done:
            with self.monitor.timing("output"):
                self._batcher.record(self.recorder, (index, replicas[0]), done)
        return done, under_way

    def retire(self) -> None:
        totals, halo = self.monitor.totals, self.simulation.halo
        totals["halo"] += self.simulation.halo_seconds
        totals["messages"] += halo.messages + self._rows.messages
        totals["message_bytes"] += halo.bytes + self._rows.bytes

    def _run_replica(self, task: Task, batch: Batch, under_way: bool) -> bool:
        simulation, monitor, point = self.simulation, self.monitor, self.simulation.point
        pictured = task[1] < point.snapshot_replicas
        marks = self._snapshot_marks if pictured else self._plain_marks
        with monitor.timing("start"):
            if not under_way:
                simulation.prepare(task[1])
                under_way = batch.begun and self._restore(task)
            if not under_way:
                simulation.start()
        if not under_way:
            self._arrive(task, pictured)
        monitor.saved(first=True)

        first, counted = simulation.step, 0.0
        while simulation.ending is None and simulation.step < point.steps:
            mark = marks[bisect.bisect_right(marks, simulation.step)]
            with monitor.timing("simulation"):
                simulation.advance(mark)
            if simulation.step == mark:
                self._arrive(task, pictured)
            if simulation.ending is not None or simulation.step == point.steps:
                break
            if simulation.records_full:
                self._write_records(task)
            share = (simulation.step - first) / (point.steps - first)
            monitor.worked(batch.seconds * (share - counted))
            counted, (stop, due) = share, self._poll()
            if stop or due:
                self._checkpoint(task, needed=stop)
            if stop:
                return False
        self._finish(task, batch.begun)
        monitor.worked(batch.seconds * (1 - counted))
        return not self._poll()[0]

    def _arrive(self, task: Task, pictured: bool) -> None:
        """What is due at a step, after its record: the snapshot, and then the perturbations."""
        simulation, step = self.simulation, self.simulation.step
        rows, region, point = self._rows, simulation.region, simulation.point
        scenery = simulation.scenery
        if scenery and step == task[1] == 0:
            with self.monitor.timing("output"):
                for name in point.geography.formulas:
                    self.recorder.write_map(task, name, rows, scenery.map_values(name))
        if pictured:
            with self.monitor.timing("output"):
                if step == 0 and point.model.has_landscape:
                    self.recorder.write_landscape(task, rows, region.landscape)
                if step in self._snapshots:
                    pictures: dict[Dataset, Array] = {"snapshots": region.snapshot()}
                    if scenery and point.domain.walled:
                        pictures["snapshot_walls"] = scenery.walls.view(np.uint8)
                    if scenery and point.record.zones:
                        pictures["snapshot_zones"] = np.array([*scenery.zones()], np.uint8)
                    for kind, picture in pictures.items():
                        self.recorder.write_snapshot(kind, task, step, rows, picture)
        if step in self._perturbed:
            simulation.perturb()
        shortfall = simulation.shortfalls.latest
        if shortfall and self.group.leads and not self._told_of_shortfall:
            where = f"in replica {task[1]} of point {task[0]}"
            note(f"{where}, {shortfall}. If that happens again, there is no further note")
            self._told_of_shortfall = True

    def _poll(self) -> tuple[bool, bool]:
        if self.recorder.commit_due:
            with self.monitor.timing("output"):
                self.recorder.commit()
        return self.monitor.poll(self.group)

    def _write_records(self, task: Task, last: bool = False) -> None:
        first, records = self.simulation.take_records()
        first_extra, extra_counts = self.simulation.take_extra_counts()
        with self.monitor.timing("output"):
            if self.group.leads and len(records):
                self.recorder.write_records(task, first, records, last)
            if self.group.leads and len(extra_counts):
                self.recorder.write_extra_counts(task, first_extra, extra_counts, last)

    def _finish(self, task: Task, begun: bool) -> None:
        simulation, recorder, group = self.simulation, self.recorder, self.group
        self._write_records(task, last=True)
        if group.size > 1 and task[1] < max(
            simulation.point.snapshot_replicas, bool(simulation.scenery)
        ):
            with self.monitor.timing("output"):
                recorder.writer.sync()
                group.barrier()
        if group.leads:
            ending = simulation.ending or RAN_ALL_STEPS
            fates = simulation.fates(simulation.measured.extinction[None])
            rows = (np.array([one]) for one in (simulation.step, ending, simulation.counts))
            recorder.write_shortfalls(task, simulation.shortfalls.tally)
            recorder.finish(Finished(task, next(rows), next(rows), next(rows), *fates))
        saved, keep = begun or self.checkpoints.holds(task), self.keep_state
        if not (saved or keep):
            return
        with self.monitor.timing("checkpoint"):
            if saved:  # its checkpoint may go only once the replica is done for good
                recorder.commit()
                recorder.writer.sync()
            if keep and simulation.ending is None:
                durable = simulation.point.seconds() > _WORTH_A_SYNC
                self._save(task, simulation.position._replace(kept=True), durable)
            elif saved:
                self.checkpoints.drop(task, group)

    def _checkpoint(self, task: Task, needed: bool) -> None:
        position = self.simulation.position
        self._write_records(task)
        with self.monitor.timing("checkpoint"):
            if self.group.leads:
                self.recorder.commit()
                self.recorder.write_progress(task, position.step)
            self.recorder.writer.sync()
            try:
                self._save(task, position)
            except DiskFull as error:
                if needed:
                    raise
                if self.group.leads and not self._told_of_full_disk:
                    note(f"{error}. The run goes on without a new checkpoint")
                self._told_of_full_disk = True
        self.monitor.totals["checkpoints"] += 1
        self.monitor.saved()

    def _save(self, task: Task, position: Position, durable: bool = True) -> None:
        subdomain, region = self.simulation.subdomain, self.simulation.region
        self.checkpoints.save(task, position, self.group, subdomain, region, durable)

    def _restore(self, task: Task) -> bool:
        """A replica whose checkpoint is unusable starts again, which gives the same data."""
        simulation, fault = self.simulation, None
        try:
            simulation.region.clear()
            position = self.checkpoints.load(task, simulation.subdomain, simulation.region)
            if not simulation.can_resume(position):
                raise DamagedCheckpoint("it lies within a step that this version divides otherwise")
        except DamagedCheckpoint as error:
            fault = str(error)
        if fault := self.group.first(fault):
            if self.group.leads:
                note(restart_notice(task, fault))
            return False
        simulation.resume(position)
        return True


def restart_notice(task: Task, fault: str) -> str:
    return (
        f"replica {task[1]} of point {task[0]} starts again: its checkpoint is unusable ({fault})"
    )
