"""A group's share of the replicas, each from its start or checkpoint to its end."""

import bisect
import sys
from dataclasses import dataclass

from hpcsim.parallel.group import Group
from hpcsim.parallel.schedule import Batch
from hpcsim.running.monitor import Monitor
from hpcsim.running.recorder import Finished, Recorder
from hpcsim.running.simulation import Simulation
from hpcsim.storage.checkpoints import Checkpoints, DamagedCheckpoint, Position, Task
from hpcsim.storage.format import RAN_ALL_STEPS


@dataclass
class Worker:
    group: Group
    simulation: Simulation
    recorder: Recorder
    checkpoints: Checkpoints
    saved: dict[Task, Position]
    monitor: Monitor

    def __post_init__(self) -> None:
        point = self.simulation.point
        # Marks are the steps at which the compiled loop must pause, for `_arrive`.
        self._perturbed = set(self.simulation.perturbation_steps)
        self._plain_marks = sorted({*self._perturbed, point.steps})
        self._snapshots = set(point.record.snapshots)
        self._snapshot_marks = sorted({*self._plain_marks, *point.record.snapshots})

    def run(self, batch: Batch) -> bool:
        """False if it was told to stop."""
        for replicas in batch.replicas:
            for replica in replicas:
                if not self._run_replica((batch.point, replica), batch.seconds / self.group.size):
                    return False
        return True

    def _run_replica(self, task: Task, seconds: float) -> bool:
        simulation, monitor, point = self.simulation, self.monitor, self.simulation.point
        pictured = task[1] < point.snapshot_replicas
        marks = self._snapshot_marks if pictured else self._plain_marks
        with monitor.timing("start"):
            simulation.prepare(task[1])
            resumed = task in self.saved and self._restore(task)
            if not resumed:
                simulation.start()
        if not resumed:
            self._arrive(task, pictured)
        monitor.saved()

        first, work_before = simulation.step, monitor.work_done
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
            monitor.work_done = work_before + seconds * (simulation.step - first) / (
                point.steps - first
            )
            stop, due = self._poll()
            if stop or due:
                self._checkpoint(task)
            if stop:
                return False

        self._finish(task)
        monitor.work_done = work_before + seconds
        return not self._poll()[0]

    def _arrive(self, task: Task, pictured: bool) -> None:
        """What is due at a step, after its record: the snapshot, and then the perturbations."""
        simulation, step = self.simulation, self.simulation.step
        patch, region = simulation.patch, simulation.region
        if pictured:
            with self.monitor.timing("output"):
                if step == 0 and simulation.point.model.has_landscape:
                    self.recorder.write_landscape(task, patch, region.landscape)
                if step in self._snapshots:
                    self.recorder.write_snapshot(task, step, patch, region.snapshot())
        if step in self._perturbed:
            simulation.perturb()

    def _poll(self) -> tuple[bool, bool]:
        if self.recorder.commit_due:
            with self.monitor.timing("output"):
                self.recorder.commit()
        return self.monitor.poll(self.group)

    def _write_records(self, task: Task) -> None:
        first, records = self.simulation.take_records()
        first_extra, extra_counts = self.simulation.take_extra_counts()
        with self.monitor.timing("output"):
            if self.group.leads and len(records):
                self.recorder.write_records(task, first, records)
            if self.group.leads and len(extra_counts):
                self.recorder.write_extra_counts(task, first_extra, extra_counts)

    def _finish(self, task: Task) -> None:
        simulation, recorder = self.simulation, self.recorder
        self._write_records(task)
        if self.group.size > 1 and task[1] < simulation.point.snapshot_replicas:
            with self.monitor.timing("output"):
                recorder.writer.sync()
                self.group.barrier()
        if self.group.leads:
            ending = simulation.ending or RAN_ALL_STEPS
            fates = simulation.extinction_times, simulation.counts, simulation.seen
            recorder.finish(Finished(task, simulation.step, ending, *fates))
            if task in self.saved:
                with self.monitor.timing("checkpoint"):
                    recorder.commit()
                    recorder.writer.sync()
                    self.checkpoints.drop(task)
        self.saved.pop(task, None)

    def _checkpoint(self, task: Task) -> None:
        simulation, position = self.simulation, self.simulation.position
        self._write_records(task)
        with self.monitor.timing("checkpoint"):
            if self.group.leads:
                self.recorder.commit()
                self.recorder.write_progress(task, position.step)
            self.recorder.writer.sync()
            self.checkpoints.save(task, position, self.group, simulation.patch, simulation.region)
        self.saved[task] = position
        self.monitor.totals["checkpoints"] += 1
        self.monitor.saved()

    def _restore(self, task: Task) -> bool:
        """A replica whose checkpoint is unusable starts again, which gives the same data."""
        simulation, position, fault = self.simulation, self.saved[task], None
        try:
            if not simulation.can_resume(position):
                raise DamagedCheckpoint("it lies within a step that this version divides otherwise")
            simulation.region.clear()
            self.checkpoints.load(task, simulation.patch, simulation.region)
        except DamagedCheckpoint as error:
            fault = str(error)
        fault = next(filter(None, self.group.gather_all(fault)), None)
        if fault is None:
            simulation.resume(position)
        elif self.group.leads:
            print(f"hpcsim: {restart_notice(task, fault)}", file=sys.stderr, flush=True)
        return fault is None


def restart_notice(task: Task, fault: str) -> str:
    return (
        f"replica {task[1]} of point {task[0]} starts again: its checkpoint is unusable ({fault})"
    )
