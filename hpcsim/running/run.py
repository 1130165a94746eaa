"""A whole run, from top to bottom."""

import contextlib
import itertools
import operator
import sys
import time
from collections.abc import Mapping
from typing import TYPE_CHECKING

from hpcsim.authoring.mistakes import explaining_mistakes
from hpcsim.errors import InputError, RunError, note
from hpcsim.experiment.source import ExperimentSource
from hpcsim.parallel.group import Group
from hpcsim.parallel.launch import join_world
from hpcsim.parallel.relay import Relay
from hpcsim.parallel.schedule import Batch
from hpcsim.running.arguments import (
    Duration,
    Part,
    PathLike,
    Request,
    RunOptions,
    check_agreement,
    read_request,
)
from hpcsim.running.monitor import Monitor
from hpcsim.running.plan import describe_layout, describe_work
from hpcsim.running.preparation import Job, Preparation
from hpcsim.running.progress import Progress
from hpcsim.running.provenance import RunLog
from hpcsim.running.recorder import Recorder
from hpcsim.running.resources import memory_a_rank
from hpcsim.running.signals import StopRequest
from hpcsim.running.simulation import Simulation
from hpcsim.running.status import Status, read_status
from hpcsim.running.worker import Worker
from hpcsim.storage.format import RUN_BYTES, RUNS, beside
from hpcsim.storage.sharing import check_locks, expect_same_file, expect_token
from hpcsim.storage.writers import agree_on_writer, open_writer
from hpcsim.units import format_duration

if TYPE_CHECKING:
    from mpi4py import MPI


def run(
    experiment: ExperimentSource,
    output: PathLike | None = None,
    *,
    overrides: Mapping[str, object] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    extend: bool = False,
    keep_state: bool = False,
    part: Part | str | None = None,
    ranks_per_replica: int | None = None,
    checkpoint_every: Duration | None = None,
    max_time: Duration | None = None,
    writer: str = "auto",
    quiet: bool = False,
    comm: "MPI.Intracomm | None" = None,
) -> Status:
    """Run an experiment, given as a TOML file, a preset's name or a mapping.

    The arguments are those of `hpcsim run`, with `overrides` for `--set`. Under a launcher every
    rank makes this call, or every rank of `comm`. Bad input raises `InputError` on all of them.
    Any other failure raises in a single process, and ends the whole job on several.

    Ctrl-C and TERM first checkpoint the run, and then have their usual effect on the program.
    """
    writer = "auto" if writer is None else writer
    options = RunOptions(checkpoint_every, max_time, writer, quiet, bool(keep_state))
    given = experiment, output, overrides, overwrite, resume, part, ranks_per_replica, extend
    stop = StopRequest()
    try:
        with stop:
            world = join_world(comm, need_mpi=str(writer).lower().startswith("mpi"))
            try:
                with world.failing_together():
                    request = world.everywhere(lambda: read_request(*given))
                    result = run_on(world, stop, request, options)
                    stop.signals |= world.combine(stop.signals, operator.or_)
                return result
            finally:
                world.free()
    finally:
        stop.pass_on()


def run_on(world: Group, stop: StopRequest, request: Request, options: RunOptions) -> Status:
    """Carry out a whole run on these ranks, from reading the experiment to the last record."""

    def say(text: str) -> None:
        if world.leads and not options.quiet:
            print(text, file=sys.stderr, flush=True)

    check_agreement(world, request, options)
    world.everywhere(lambda: (options.checkpoint_seconds, options.most_seconds))
    writer = agree_on_writer(options.writer, world)
    preparation = Preparation(request, options, world.size, memory_a_rank(world))
    try:
        path, token = world.from_leader(preparation.check_and_lock)
        expect_token(world, beside(path, "lock"), token, locked=True)
        if writer != "h5py":
            world.everywhere(lambda: check_locks(path.parent))
        job = world.from_leader(preparation.open)
        for text in preparation.notes:
            note(text)
        if job.phases:
            expect_same_file(world, path, job.extents[RUNS].offset + job.run_slot * RUN_BYTES)
            say(
                f"{describe_work(job.schema.experiment)}; {describe_layout(job.phases, world.size)}"
            )
            relay = Relay(world, preparation.queues)
            shown = world.leads and not options.quiet
            progress = Progress(job.work_in_all, job.work_in_all - job.work_left, shown)
            monitor = Monitor(world.rank, relay, stop, progress, options)
            _write(world, job, writer, monitor, relay, options.keep_state)
        result = world.from_leader(lambda: _conclude(job, preparation))
    finally:
        preparation.release()
    say(f"{result}\nTook {format_duration(time.monotonic() - stop.began)}.")
    return result


def _write(
    world: Group, job: Job, writer_name: str, monitor: Monitor, relay: Relay, keep_state: bool
) -> None:
    began = time.perf_counter()
    writer = open_writer(writer_name, job.path, job.extents, world)
    try:
        sizes = [phase.ranks for phase in job.phases][:8]
        log = RunLog(world, writer, job.run_slot, sizes, writer_name)
        recorder = Recorder(writer, job.schema, world.size)
        with explaining_mistakes(type(job.schema.experiment.points[0].model)):
            _work(world, job, recorder, monitor, relay.first_work(sizes[0]), keep_state)
        writer.sync()
        for name, count in (writer.traffic + job.checkpoints.traffic).items():
            monitor.totals[name] += count
        log.close(monitor.totals, time.perf_counter() - began)
        writer.sync()
    except BaseException as error:
        if world.size > 1 and isinstance(error, InputError):  # the others know nothing of it
            world.abort(f"hpcsim: error: {error}", code=2)
        if world.size == 1:  # closing can be collective, and several ranks are aborted anyway
            with contextlib.suppress(OSError, RuntimeError):
                writer.close()
        raise
    writer.close()
    world.barrier()


def _work(
    world: Group, job: Job, recorder: Recorder, monitor: Monitor, first: list[Batch], keep: bool
) -> None:
    experiment = job.schema.experiment
    groups = [world.split(world.rank // p.ranks) if p.ranks > 1 else Group() for p in job.phases]
    going = True
    for number, (phase, group) in enumerate(zip(job.phases, groups, strict=True)):
        # Ranks that worked apart in the last phase must agree before they work together.
        going = not group.any(not going)[0]
        if not going or group.size < phase.ranks:
            continue
        batches = monitor.batches(group, number, None if number else first)
        for index, own in itertools.groupby(batches, lambda batch: batch.point):
            point, key = experiment.points[index], experiment.positions[index].key
            grid = job.decompositions[index].grid
            simulation = Simulation(point, key, group, grid)
            worker = Worker(group, simulation, recorder, job.checkpoints, monitor, keep)
            going = all(map(worker.run, own))
            worker.retire()
            del simulation, worker  # before the next one takes its memory
            if not going:
                break
        with monitor.timing("output"):
            recorder.commit()
    monitor.wait_for_all()
    for group in groups:
        group.free()


def _conclude(job: Job, preparation: Preparation) -> Status:
    result = read_status(job.path, running=False)
    if result.state == "finished":
        with contextlib.suppress(RunError, OSError):  # what is left over is in nobody's way
            job.checkpoints.sweep(preparation.is_worth_keeping)
    preparation.release()
    return result
