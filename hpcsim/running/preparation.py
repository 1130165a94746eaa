"""What rank 0 does before the work starts: check, plan, lock, and lay out or reopen the file."""

import os
from dataclasses import dataclass
from pathlib import Path

import h5py

from hpcsim.errors import InputError
from hpcsim.experiment.load import Experiment, load_experiment
from hpcsim.experiment.notes import notes_on
from hpcsim.experiment.source import read_source
from hpcsim.parallel.layout import Decomposition, choose_decompositions
from hpcsim.parallel.schedule import Batch, Phase, schedule
from hpcsim.running.arguments import Request, output_path
from hpcsim.running.rehearsal import rehearse
from hpcsim.running.resources import disk_shortage
from hpcsim.running.worker import restart_notice
from hpcsim.storage import reading
from hpcsim.storage.checkpoints import Checkpoints, DamagedCheckpoint, Position, Task
from hpcsim.storage.create import create_results
from hpcsim.storage.format import RUN_SLOTS, RUNS, VERSION, Dataset
from hpcsim.storage.lock import Lock
from hpcsim.storage.schema import Schema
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
    saved: dict[Task, Position]
    run_slot: int
    work_left: float
    work_in_all: float
    notes: list[str]


def prepare(request: Request, ranks: int, memory: float, locks: list[Lock]) -> Job:
    """Nothing on disk changes until every check has passed. The lock goes into `locks`."""
    if request.overwrite and request.resume:
        raise InputError("--overwrite and --resume contradict each other: give one")
    source = read_source(request.experiment)
    path = output_path(request, source.name)
    seed, version = None, VERSION
    if request.resume and path.exists():
        with reading.open_results(path) as file:
            seed = reading.stored_seed(file)
            version = int(file.attrs["format_version"])
    schema = Schema(load_experiment(source, request.overrides, request.part, seed, version))
    points = schema.experiment.points
    choose_decompositions(
        points, [point.replicas for point in points], ranks, memory, request.ranks_per_replica
    )
    if request.resume and path.exists():  # before the wait for a compiler
        with reading.open_results(path) as file:
            _check_same(file, path, schema.experiment)
    rehearse(points)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        locks.append(Lock(path))
        notes = list(notes_on(schema.experiment))
        if not (request.resume and path.exists()):
            notes += _create(path, schema, request.overwrite)
        return _open(path, schema, request, ranks, memory, notes)
    except OSError as error:
        raise InputError(explain_failure(path, error)) from None


def batches_of(
    experiment: Experiment, left: list[list[range]], saved: dict[Task, Position]
) -> list[Batch]:
    """Replicas with a checkpoint stand alone, since they have less to do."""
    work = []
    for index, (point, runs) in enumerate(zip(experiment.points, left, strict=True)):
        seconds = point.seconds()
        for replica in (replica for where, replica in saved if where == index):
            share = 1 - saved[index, replica].step / point.steps
            work.append(Batch(index, [range(replica, replica + 1)], seconds * share, begun=True))
            runs = [
                part
                for run in runs
                for part in (
                    [range(run.start, replica), range(replica + 1, run.stop)]
                    if replica in run
                    else [run]
                )
                if part
            ]
        if runs:
            work.append(Batch(index, runs, seconds))
    return work


def _check_same(file: h5py.File, path: Path, experiment: Experiment) -> None:
    if changes := reading.differences(file, experiment.to_json()):
        raise InputError(
            f"cannot resume {path} with a different experiment: {'; '.join(changes[:5])}"
        )


def _create(path: Path, schema: Schema, overwrite: bool) -> list[str]:
    experiment = schema.experiment
    if path.exists():
        inputs = [point.start.lattice.path for point in experiment.points if point.start.lattice]
        inputs += experiment.model_file.paths if experiment.model_file else []
        if any(
            one and one.exists() and path.samefile(one) for one in [experiment.source.path, *inputs]
        ):
            raise InputError(f"{path} is an input of this run; choose another output")
        if not overwrite:
            raise InputError(
                f"{path} exists. Use --resume to continue it, --overwrite to replace it, "
                "or -o for another name."
            )
    freed = path.stat().st_blocks * 512 if path.exists() else 0
    shortage = disk_shortage(path.parent, schema.disk_bytes() - freed)
    # Replicas that stop early may need only a small part of it.
    if shortage and not any(point.stops for point in experiment.points):
        raise InputError(shortage)
    create_results(path, schema)
    return [shortage] if shortage else []


def _open(
    path: Path, schema: Schema, request: Request, ranks: int, memory: float, notes: list[str]
) -> Job:
    experiment = schema.experiment
    with reading.open_results(path) as file:
        _check_same(file, path, experiment)
        left = reading.unfinished(file)
        extents = reading.extents(file, [*schema.variables, RUNS])
        runs_before = len(reading.logged_runs(file))
        checkpoints = Checkpoints(path, file.attrs["experiment"])
        if not runs_before:  # they are from a file that this one replaced
            checkpoints.drop_all()
        saved = _usable(checkpoints, left, file["last_step"], notes)
    if any(left) and not os.access(path, os.W_OK):
        raise InputError(f"cannot write {path}: Permission denied")
    if any(left) and reading.is_open_here(path):
        raise InputError(f"{path} is open in this program, through h5py or xarray: close it first")
    work = batches_of(experiment, left, saved)
    tasks = [sum(map(len, runs)) for runs in left]
    decompositions = choose_decompositions(
        experiment.points, tasks, ranks, memory, request.ranks_per_replica
    )
    return Job(
        path=path,
        schema=schema,
        extents=extents,
        decompositions=decompositions,
        phases=schedule(work, decompositions, ranks)[0],
        checkpoints=checkpoints,
        saved=saved,
        run_slot=min(runs_before, RUN_SLOTS - 1),
        work_left=sum(one.seconds * one.count_left for one in work),
        work_in_all=sum(point.seconds() * point.replicas for point in experiment.points),
        notes=notes,
    )


def _usable(
    checkpoints: Checkpoints, left: list[list[range]], last_step: h5py.Dataset, notes: list[str]
) -> dict[Task, Position]:
    saved = {}
    for task in checkpoints.tasks():
        if task[0] < len(left) and any(task[1] in run for run in left[task[0]]):
            try:
                position = checkpoints.position(task)
                if position.step > last_step[task]:
                    raise DamagedCheckpoint("it is newer than the results file")
                saved[task] = position
                continue
            except DamagedCheckpoint as error:
                notes.append(restart_notice(task, str(error)))
        checkpoints.drop(task)
    return saved
