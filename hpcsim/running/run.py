"""A whole run, from top to bottom."""

import math
import sys
import time
import traceback
from collections.abc import Mapping
from typing import TYPE_CHECKING

from hpcsim.authoring.mistakes import explaining_mistakes
from hpcsim.errors import InputError, RunError
from hpcsim.experiment.source import ExperimentSource
from hpcsim.parallel.group import Group
from hpcsim.parallel.launch import join_world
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
from hpcsim.running.preparation import Job, prepare
from hpcsim.running.progress import Progress
from hpcsim.running.provenance import RunLog
from hpcsim.running.recorder import Recorder
from hpcsim.running.resources import memory_a_rank
from hpcsim.running.signals import StopRequest
from hpcsim.running.simulation import Simulation
from hpcsim.running.status import Status, read_status
from hpcsim.running.worker import Worker
from hpcsim.storage.lock import Lock
from hpcsim.storage.writers import choose_writer, open_writer
from hpcsim.units import format_duration, parse_duration

if TYPE_CHECKING:
    from mpi4py import MPI

CHECKPOINT_SECONDS = 300


def run(
    experiment: ExperimentSource,
    output: PathLike | None = None,
    *,
    overrides: Mapping[str, object] | None = None,
    overwrite: bool = False,
    resume: bool = False,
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
    options = RunOptions(checkpoint_every, max_time, "auto" if writer is None else writer, quiet)
    given = experiment, output, overrides, overwrite, resume, part, ranks_per_replica
    stop = StopRequest()
    try:
        with stop:
            world = join_world(comm, need_mpi=str(writer).lower().startswith("mpi"))
            try:
                result = run_on(
                    world, stop, world.everywhere(lambda: read_request(*given)), options
                )
                stop.signals.update(*world.gather_all(stop.signals))
                return result
            finally:
                world.free()
    finally:
        stop.pass_on()


def run_on(world: Group, stop: StopRequest, request: Request, options: RunOptions) -> Status:
    locks: list[Lock] = []
    try:
        return _run(world, stop, request, options, locks)
    except BaseException as error:
        if world.size > 1 and not isinstance(error, InputError):
            world.abort(f"hpcsim: error on rank {world.rank}: {explain(error)}")
        raise
    finally:
        for lock in locks:
            lock.release()


def explain(error: BaseException) -> str:
    if isinstance(error, MemoryError):
        return f"out of memory. {error}".strip()
    if isinstance(error, RunError | OSError | KeyboardInterrupt):
        return str(error) or "interrupted"
    return "".join(traceback.format_exception(error))


def _run(
    world: Group, stop: StopRequest, request: Request, options: RunOptions, locks: list[Lock]
) -> Status:
    def say(text: str) -> None:
        if world.leads and not options.quiet:
            print(text, file=sys.stderr, flush=True)

    check_agreement(world, request, options)
    every, most = options.checkpoint_every, options.max_time
    every = parse_duration(CHECKPOINT_SECONDS if every is None else every, "--checkpoint-every")
    most = parse_duration(math.inf if most is None else most, "--max-time")
    writer_name = choose_writer(options.writer, world.size)
    memory = memory_a_rank(world)
    job = world.from_leader(lambda: prepare(request, world.size, memory, locks))
    for note in job.notes if world.leads else []:
        print(f"hpcsim: note: {note}", file=sys.stderr, flush=True)

    if job.phases:
        layout = describe_layout(job.phases, world.size)
        say(f"{describe_work(job.schema.experiment)}; {layout}")
        began = time.perf_counter()
        writer = open_writer(writer_name, job.path, job.extents, world)
        try:
            sizes = [phase.ranks for phase in job.phases][:8]
            log = RunLog(world, writer, job.run_slot, sizes, writer_name)
            shown = world.leads and not options.quiet
            progress = Progress(job.work_in_all, job.work_in_all - job.work_left, shown)
            monitor = Monitor(world, stop, progress, most, every)
            with explaining_mistakes(type(job.schema.experiment.points[0].model)):
                _work(world, job, Recorder(writer, job.schema), monitor)
            log.close(monitor.totals, time.perf_counter() - began)
            writer.sync()
        except BaseException as error:
            if world.size > 1 and isinstance(error, InputError):  # the others know nothing of it
                world.abort(f"hpcsim: error: {error}", code=2)
            if world.size == 1:  # closing can be collective, and several ranks are aborted anyway
                writer.close()
            raise
        writer.close()
        world.barrier()

    result = world.from_leader(lambda: _conclude(job, locks))
    say(f"{result}\nTook {format_duration(time.monotonic() - stop.began)}.")
    return result


def _work(world: Group, job: Job, recorder: Recorder, monitor: Monitor) -> None:
    experiment = job.schema.experiment
    groups = [world.split(world.rank // p.ranks) if p.ranks > 1 else Group() for p in job.phases]
    going = True
    for phase, group in zip(job.phases, groups, strict=True):
        number = world.rank // phase.ranks
        # Ranks that worked apart in the last phase must agree before they work together.
        going = not group.any(not going)[0]
        for batch in phase.shares[number] if number < len(phase.shares) else []:
            if going:
                point, key = experiment.points[batch.point], experiment.positions[batch.point].key
                grid = job.decompositions[batch.point].grid
                simulation = Simulation(point, key, group, grid, experiment.version)
                worker = Worker(group, simulation, recorder, job.checkpoints, job.saved, monitor)
                going = worker.run(batch)
                monitor.totals["halo"] += simulation.halo_seconds
                monitor.totals["messages"] += simulation.halo.messages
                monitor.totals["message_bytes"] += simulation.halo.bytes
                del simulation, worker  # before the next one takes its memory
        with monitor.timing("output"):
            recorder.commit()
    monitor.wait_for_all()
    for group in groups:
        group.free()


def _conclude(job: Job, locks: list[Lock]) -> Status:
    result = read_status(job.path, running=False)
    if result.state == "finished":
        job.checkpoints.drop_all()
    locks.pop().release()
    return result
