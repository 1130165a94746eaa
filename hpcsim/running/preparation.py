"""What rank 0 does before the work starts: check, lock, and lay out, extend or reopen the file."""

import bisect
import contextlib
import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import h5py

from hpcsim.errors import PASSING, InputError, RunError
from hpcsim.experiment.layout import Decomposition, choose_decompositions
from hpcsim.experiment.load import Experiment, load_experiment
from hpcsim.experiment.notes import notes_on
from hpcsim.experiment.source import Source, read_source
from hpcsim.lattice.state import Position
from hpcsim.lock import Lock
from hpcsim.parallel.schedule import Batch, Phase, Queue, phases_of, queues_of
from hpcsim.running.arguments import Request, RunOptions, names_a_folder, output_path
from hpcsim.running.disk import DiskNeed
from hpcsim.running.smoke_run import smoke_run
from hpcsim.running.worker import restart_notice
from hpcsim.storage import reading
from hpcsim.storage.checkpoints import Checkpoints, Task, check_folder
from hpcsim.storage.create import create_results
from hpcsim.storage.durable import exists, remove
from hpcsim.storage.extending import extend_results
from hpcsim.storage.format import RUN_SLOTS, RUNS, Dataset, draft_of
from hpcsim.storage.matching import match_points
from hpcsim.storage.migrating import needs_migration
from hpcsim.storage.schema import Schema
from hpcsim.storage.sharing import lock_results
from hpcsim.storage.writers import Extent, explain_failure


@dataclass(frozen=True)
class Job:
    """What every rank is told."""

    path: Path
    schema: Schema
    extents: dict[Dataset, Extent]
    decompositions: list[Decomposition]
    phases: list[Phase]
    checkpoints: Checkpoints
    run_slot: int
    work_left: float
    work_in_all: float


class Preparation:
    """Nothing on disk changes until every check has passed."""

    def __init__(self, request: Request, options: RunOptions, ranks: int, memory: float) -> None:
        self._request, self._options, self._ranks, self._memory = request, options, ranks, memory
        self._lock: Lock | None = None
        self.notes: list[str] = []
        self.queues: list[Queue] = []

    def check_and_lock(self) -> tuple[Path, str]:
        """Check and lock the results file, and return it with the token in its lock."""
        request = self._request
        if request.overwrite and (request.resume or request.extend):
            other = "--extend" if request.extend else "--resume"
            raise InputError(f"--overwrite and {other} contradict each other: give one")
        source = read_source(request.experiment)
        self._path = output_path(request, source.name)
        with self._explaining():
            self._schema = Schema(self._load(source))
            points = self._schema.experiment.points
            self._splits = self._decompose([point.replicas for point in points])
            if self._continues():  # a refusal need not wait for the compiler
                self._growth()
            smoke_run(points)
            self.notes += notes_on(self._schema.experiment)
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._lock = lock_results(self._path)
        return self._path, self._lock.token

    def open(self) -> Job:
        """Create, extend or migrate the results file as needed, and return what is left to do."""
        with self._explaining():
            check_folder(self._path)
            remove(draft_of(self._path))
            if not self._continues():
                self._create()
            elif places := self._growth() or self._migration():
                self._check_writable()
                self._check_disk()
                self.notes += extend_results(self._path, self._schema, places)
            return self._job()

    def release(self) -> None:
        """Give up the lock on the results file, if it is held."""
        if self._lock:
            self._lock.release()
            self._lock = None

    def is_worth_keeping(self, _: Task, position: Position) -> bool:
        """Say whether a done replica's checkpoint should stay.

        A kill may have come before its last lattice was kept.
        """
        return position.kept or self._options.keep_state

    def _continues(self) -> bool:
        return (self._request.resume or self._request.extend) and exists(self._path)

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            kind = RunError if error.errno in PASSING else InputError
            raise kind(explain_failure(self._path, error)) from None

    def _load(self, source: Source) -> Experiment:
        """Load the experiment. A file that is continued supplies what that leaves open."""
        kept = None
        if self._continues():
            with reading.open_results(self._path) as file:
                kept = reading.kept_settings(file)
        return load_experiment(source, self._request.overrides, self._request.part, kept)

    def _decompose(self, tasks: list[int]) -> list[Decomposition]:
        points, wanted = self._schema.experiment.points, self._request.ranks_per_replica
        return choose_decompositions(points, tasks, self._ranks, self._memory, wanted)

    def _create(self) -> None:
        path, experiment, freed = self._path, self._schema.experiment, 0
        if exists(path):
            instead = "--resume to continue it, --extend to add to it, "
            refuse_to_replace(path, experiment, self._request, instead)
            freed = path.stat().st_blocks * 512
        self._check_disk(freed)
        create_results(path, self._schema)

    def _check_disk(self, freed: int = 0) -> None:
        need = DiskNeed.of(self._schema, self._splits, self._ranks, self._options)
        self.notes += filter(None, [need.check(self._path.parent, freed)])

    def _check_writable(self) -> None:
        if not os.access(self._path, os.W_OK):
            raise InputError(f"cannot write {self._path}: Permission denied")
        if reading.is_open_here(self._path):
            raise InputError(
                f"{self._path} is open in this program, through h5py or xarray: close it first"
            )

    def _growth(self) -> list[int]:
        """Return where each stored point goes, or nothing if the experiment is the stored one."""
        with reading.open_results(self._path) as file:
            stored = reading.stored_experiment(file)
        wanted: reading.StoredExperiment = json.loads(self._schema.experiment.to_json())
        # When a sweep grows, a part's controls get other numbers even if it gains no point.
        was, now = ([point["number"] for point in one["points"]] for one in (stored, wanted))
        changes = reading.differences(stored, wanted)
        if not (changes or (self._request.extend and was != now)):
            return []
        refusal = (
            f"cannot resume {self._path} with a different experiment: {'; '.join(changes[:5])}"
        )
        try:
            places = match_points(stored, wanted, in_parts=self._request.part is not None)
        except InputError as error:
            if self._request.extend:
                refusal = f"cannot extend {self._path} to this experiment: {error}"
            raise InputError(refusal) from None
        if not self._request.extend:
            raise InputError(f"{refusal}. That only adds to it, so --extend will do")
        return places

    def _migration(self) -> list[int]:
        """Give each point its own place if another release left work in the file, or else none."""
        with reading.open_results(self._path) as file:
            due = needs_migration(file) and any(reading.unfinished(file))
        return [*range(len(self._schema.experiment.points))] if due else []

    def _job(self) -> Job:
        path, schema, points = self._path, self._schema, self._schema.experiment.points
        with reading.open_results(path) as file:
            left = reading.unfinished(file)
            if any(left):
                self._check_writable()
            extents = reading.extents(file, [*schema.variables, RUNS] if any(left) else [])
            runs_before = len(reading.logged_runs(file))
            checkpoints = Checkpoints(path, file.attrs["experiment"])
            saved = self._usable(checkpoints, left, file["last_step"], runs_before)
        work = batches_of(schema.experiment, left, saved)
        decompositions = self._decompose([sum(map(len, runs)) for runs in left])
        self.queues = queues_of(work, decompositions, self._ranks)
        return Job(
            path=path,
            schema=schema,
            extents=extents,
            decompositions=decompositions,
            phases=phases_of(work, decompositions),
            checkpoints=checkpoints,
            run_slot=min(runs_before, RUN_SLOTS - 1),
            work_left=sum(one.seconds * len(one.replicas) for one in work),
            work_in_all=sum(point.seconds() * point.replicas for point in points),
        )

    def _usable(
        self, checkpoints: Checkpoints, left: list[list[range]], last_step: h5py.Dataset, runs: int
    ) -> dict[Task, Position]:
        """Return the checkpoints that can be resumed.

        Before a file's first run, all checkpoints are of a file that it replaced.
        """
        points = self._schema.experiment.points

        def is_left(task: Task) -> bool:
            own = left[task[0]] if task[0] < len(left) else []
            place = bisect.bisect_right(own, task[1], key=lambda run: run.start)
            return bool(runs and place and task[1] in own[place - 1])

        def wanted(task: Task, position: Position) -> bool:
            if not is_left(task):
                return bool(runs) and self.is_worth_keeping(task, position)
            if position.step > last_step[task] and not position.kept:
                self.notes.append(restart_notice(task, "it is newer than the results file"))
            return bool(position.step <= last_step[task]) and position.step < points[task[0]].steps

        saved, faults = checkpoints.sweep(wanted)
        self.notes += [restart_notice(task, faults[task]) for task in faults if is_left(task)]
        return {task: position for task, position in saved.items() if is_left(task)}


def refuse_to_replace(
    path: Path, experiment: Experiment, request: Request, instead: str = ""
) -> None:
    """Raise unless this file, which exists, was meant to be replaced."""
    experiment.refuse_as_output(path)
    if names_a_folder(request) and not reading.is_results(path):
        raise InputError(
            f"{path} exists, and is not a results file. Use -o for another name, or name "
            "this one with -o and give --overwrite to replace it."
        )
    if not request.overwrite:
        raise InputError(
            f"{path} exists. Use {instead}--overwrite to replace it, or -o for another name."
        )


def batches_of(
    experiment: Experiment, left: list[list[range]], saved: dict[Task, Position]
) -> list[Batch]:
    """Cut the work into batches. Replicas with a checkpoint stand alone, having less to do."""
    work, begun = [], sorted(saved)
    for index, (point, runs) in enumerate(zip(experiment.points, left, strict=True)):
        seconds = point.seconds()
        for run in runs:
            first, end = (bisect.bisect_left(begun, (index, k)) for k in (run.start, run.stop))
            start = run.start
            for _, replica in begun[first:end]:
                share = 1 - saved[index, replica].step / point.steps
                work.append(Batch(index, range(start, replica), seconds))
                work.append(Batch(index, range(replica, replica + 1), seconds * share, begun=True))
                start = replica + 1
            work.append(Batch(index, range(start, run.stop), seconds))
    return [batch for batch in work if batch.replicas]
