"""A group's share of the replicas, each from its start or checkpoint to its end."""

import bisect
import functools
from dataclasses import dataclass

import numpy as np

from hpcsim.errors import note
from hpcsim.kernels.aliases import Array
from hpcsim.lattice.endings import RAN_ALL_STEPS
from hpcsim.parallel.group import Group
from hpcsim.parallel.rows import RowExchange
from hpcsim.parallel.schedule import Batch
from hpcsim.running.monitor import Monitor
from hpcsim.running.recorder import Recorder
from hpcsim.running.simulation import Simulation
from hpcsim.storage.checkpoints import Checkpoints, DiskFull, Task
from hpcsim.storage.format import Dataset
from hpcsim.storage.pieces import DamagedCheckpoint

# Seconds of work. If a power cut takes a kept lattice, more steps only take that much longer.
_WORTH_A_SYNC = 10


@dataclass
class Worker:
    """Runs batches of one point, and writes what they give."""

    group: Group
    simulation: Simulation
    recorder: Recorder
    checkpoints: Checkpoints
    monitor: Monitor
    keep_state: bool

    def __post_init__(self) -> None:
        self._rows = RowExchange(self.group, self.simulation.subdomain)
        self._told_of_full_disk = self._told_of_shortfall = False

    def run(self, batch: Batch) -> bool:
        """Run a batch to its end. Return False if it was told to stop."""
        simulation, monitor, replicas = self.simulation, self.monitor, batch.replicas
        simulation.on_snapshot = functools.partial(self._write_snapshot, batch.point)
        if batch.begun:
            with monitor.timing("start"):
                self._restore((batch.point, replicas[0]))
        first, counted = simulation.step if simulation.is_running else 0, 0.0
        monitor.saved(first=True)
        while replicas:
            # More than its records has to be seen to when such a replica ends.
            saved = batch.begun or self.checkpoints.holds((batch.point, replicas[0]))
            alone = saved or self.keep_state or simulation.output.is_partial or self.group.size > 1
            with monitor.timing("simulation"):
                simulation.advance(replicas[:1] if alone else replicas)
            self._tell_of_shortfall(batch.point)
            if done := simulation.output.finished:
                self._finish((batch.point, replicas[0]), saved)
                monitor.saved(first=True)
                replicas, first = replicas[done:], 0
            task, running = (batch.point, replicas.start), simulation.is_running
            if simulation.output.is_full:
                self._write_running(task)
            share = (simulation.step - first) / (simulation.point.steps - first) if running else 0
            monitor.worked(batch.seconds * (done + share - counted))
            counted, (stop, due) = share, self._poll()
            if running and (stop or due):
                self._checkpoint(task, needed=stop)
            if stop:
                return False
        return True

    def retire(self) -> None:
        """Add the simulation's times and traffic to the rank's."""
        totals, halo, seconds = self.monitor.totals, self.simulation.halo, self.simulation.seconds
        for activity, spent in seconds.items():
            totals[activity] += spent
        totals["simulation"] -= seconds["start"] + seconds["output"]
        totals["messages"] += halo.messages + self._rows.messages
        totals["message_bytes"] += halo.bytes + self._rows.bytes

    def _write_snapshot(self, index: int, replica: int, step: int) -> None:
        """Write what is due of the lattice and the maps, before the step's perturbations."""
        point, region, task = self.simulation.point, self.simulation.region, (index, replica)
        fields, pictured = self.simulation.events.fields, replica < point.snapshot_replicas
        if fields and step == replica == 0:
            for name in point.field_spec.formulas:
                self.recorder.write_map(task, name, self._rows, fields.map_values(name))
        if pictured and step == 0 and point.model.has_landscape:
            self.recorder.write_landscape(task, self._rows, region.landscape)
        if pictured and step in point.record.snapshots:
            pictures: dict[Dataset, Array] = {"snapshots": region.snapshot()}
            if fields and point.domain.walled:
                pictures["snapshot_walls"] = fields.walls.view(np.uint8)
            if fields and point.record.zones:
                pictures["snapshot_zones"] = np.array([*fields.zones()], np.uint8)
            for kind, picture in pictures.items():
                self.recorder.write_snapshot(kind, task, step, self._rows, picture)

    def _tell_of_shortfall(self, index: int) -> None:
        first = self.simulation.events.shortfalls.first
        if first and self.group.leads and not self._told_of_shortfall:
            where = f"in replica {first[0]} of point {index}"
            note(f"{where}, {first[1]}. If that happens again, there is no further note")
            self._told_of_shortfall = True

    def _poll(self) -> tuple[bool, bool]:
        if self.recorder.commit_due:
            with self.monitor.timing("output"):
                self.recorder.commit()
        return self.monitor.poll(self.group)

    def _write_running(self, task: Task) -> None:
        simulation = self.simulation
        extras = bisect.bisect_right(simulation.point.extra_steps, simulation.step)
        with self.monitor.timing("output"):
            series = simulation.output.take_running(extras)
            if self.group.leads:
                self.recorder.write_series(task, series, last=False)

    def _finish(self, task: Task, saved: bool) -> None:
        """Write the replicas that have ended, from this one on."""
        simulation, recorder, group = self.simulation, self.recorder, self.group
        state = simulation.state() if self.keep_state else None
        with self.monitor.timing("output"):
            series, ends = simulation.output.take_finished()
            tables = simulation.events.shortfalls.take(range(task[1], task[1] + len(ends.ending)))
            pictured = max(simulation.point.snapshot_replicas, simulation.point.is_mapped)
            if group.size > 1 and task[1] < pictured:
                recorder.writer.sync()
                group.barrier()
            if group.leads:
                recorder.write_series(task, series, last=True)
                for replica, table in tables.items():
                    recorder.write_shortfalls((task[0], replica), table)
                recorder.finish(task, ends)
        if not (saved or state):
            return
        with self.monitor.timing("checkpoint"):
            if saved:  # its checkpoint may go only once the replica is done for good
                recorder.commit()
                recorder.writer.sync()
            if state and ends.ending[0] == RAN_ALL_STEPS:
                durable = simulation.point.seconds() > _WORTH_A_SYNC
                self.checkpoints.save(task, state, group, simulation.subdomain, durable)
            elif saved:
                self.checkpoints.drop(task, group)

    def _checkpoint(self, task: Task, needed: bool) -> None:
        simulation = self.simulation
        self._write_running(task)
        with self.monitor.timing("checkpoint"):
            if self.group.leads:
                self.recorder.commit()
                self.recorder.write_progress(task, simulation.step)
            self.recorder.writer.sync()
            try:
                self.checkpoints.save(task, simulation.state(), self.group, simulation.subdomain)
            except DiskFull as error:
                if needed:
                    raise
                if self.group.leads and not self._told_of_full_disk:
                    note(f"{error}. The run goes on without a new checkpoint")
                self._told_of_full_disk = True
        self.monitor.totals["checkpoints"] += 1
        self.monitor.saved()

    def _restore(self, task: Task) -> None:
        """Resume a replica. One whose checkpoint is unusable starts again."""
        load = functools.partial(self.checkpoints.load, task, self.simulation.subdomain)
        try:
            self.simulation.resume(task[1], self.group.everywhere(load, DamagedCheckpoint))
        except DamagedCheckpoint as fault:
            if self.group.leads:
                note(restart_notice(task, str(fault)))


def restart_notice(task: Task, fault: str) -> str:
    """Say why a replica starts again."""
    return (
        f"replica {task[1]} of point {task[0]} starts again: its checkpoint is unusable ({fault})"
    )
