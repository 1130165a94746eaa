"""`hpcsim plan`: check an experiment and estimate its needs, without starting MPI."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from hpcsim.errors import InputError
from hpcsim.experiment.layout import choose_decompositions
from hpcsim.experiment.load import Experiment, load_experiment
from hpcsim.experiment.notes import notes_on
from hpcsim.experiment.source import ExperimentSource, read_source
from hpcsim.lattice.tiling import Scheme
from hpcsim.parallel.schedule import Phase, duration, phases_of
from hpcsim.running.arguments import (
    Part,
    PathLike,
    RunOptions,
    output_path,
    read_request,
    read_whole,
)
from hpcsim.running.disk import DiskNeed
from hpcsim.running.preparation import batches_of
from hpcsim.running.resources import node_memory
from hpcsim.running.smoke_run import smoke_run
from hpcsim.running.timing import seconds_by_timing_run
from hpcsim.storage.schema import Schema
from hpcsim.units import format_bytes, format_duration, parse_bytes

_MOST_RANKS = 10**6


@dataclass(frozen=True)
class Plan:
    """Sizes are in bytes. The file's size supposes that no replica ends early."""

    points: int
    replicas: int  # over all points
    ranks_per_replica: int  # the most of any point
    memory_per_rank: int
    file_size: int
    seconds: float
    text: str
    checkpoint_size: int = 0  # beside the file, with any kept states

    def __str__(self) -> str:
        return self.text


def plan(
    experiment: ExperimentSource,
    ranks: int = 1,
    *,
    overrides: Mapping[str, object] | None = None,
    part: Part | str | None = None,
    ranks_per_replica: int | None = None,
    memory: str | float | None = None,
    output: PathLike | None = None,
    keep_state: bool = False,
    plot: PathLike | None = None,
) -> Plan:
    """Validate an experiment as `run` would, and estimate what it needs on `ranks` ranks.

    `memory` is what a rank will have, by default this machine's. With `output`, results that do
    not fit on that disk are refused. `plot` names a figure of the maps and the start.
    """
    request = read_request(
        experiment, output, overrides, part=part, ranks_per_replica=ranks_per_replica
    )
    ranks, ranks_per_replica = read_whole(ranks, "--ranks"), request.ranks_per_replica
    if not 1 <= ranks <= _MOST_RANKS:
        raise InputError(f"--ranks {ranks} must be from 1 to {_MOST_RANKS:,}")
    loaded = load_experiment(read_source(request.experiment), request.overrides, request.part)
    points = loaded.points
    if isinstance(memory, str):
        memory = parse_bytes(memory, "--memory")
    tasks = [point.replicas for point in points]
    decompositions = choose_decompositions(
        points, tasks, ranks, memory or node_memory(), ranks_per_replica
    )
    smoke_run(points)
    if plot is not None:
        from hpcsim.running.preview import draw_preview

        draw_preview(loaded, plot)
    work = batches_of(loaded, [[range(count)] for count in tasks], {})
    tried = seconds_by_timing_run(points)
    work = [batch._replace(seconds=tried.get(batch.point, batch.seconds)) for batch in work]
    phases, seconds = phases_of(work, decompositions), duration(work, decompositions, ranks)
    disk = DiskNeed.of(Schema(loaded), decompositions, ranks, RunOptions(keep_state=keep_state))
    size, needed = disk.results, max(split.memory for split in decompositions)
    try:
        shortage = disk.check(next(filter(Path.exists, output_path(request, "results").parents)))
    except InputError as error:
        if output:
            raise
        shortage = str(error)  # the run may be meant for another disk

    largest = max(range(len(points)), key=lambda i: points[i].domain.sites)
    point, grid = points[largest], decompositions[largest].grid
    scheme = point.scheme + " (exact)" * (point.scheme is not Scheme.TILED)
    if point.scheme is Scheme.TILED:
        substeps = max(point.substeps(stage) for stage in point.stages)
        scheme += ", {} x {} tiles".format(*point.tiling.counts) + f", window 1/{substeps}"
    layout, beside = describe_layout(phases, ranks), disk.checkpoints + disk.kept_states
    basis = "from a short trial on this machine" if tried else "a rough estimate for cores of 3 GHz"
    lines = {
        "Experiment": describe_work(loaded),
        "Update": scheme,
        "Layout": layout + (", on a {} x {} grid".format(*grid) if math.prod(grid) > 1 else ""),
        "Memory": f"about {format_bytes(needed)} a rank",
        "File size": f"up to {format_bytes(size)}, and {format_bytes(beside)} of checkpoints",
        "Time": f"about {format_duration(seconds)}, {basis}",
    }
    notes = [note for note in [*list(notes_on(loaded))[loaded.seed_drawn :], shortage] if note]
    labelled = [*lines.items(), *points[0].field_spec.describe(), *(("Note", n) for n in notes)]
    text = [f"{name + ':':12}{line}" for name, line in labelled]
    most = max(split.ranks for split in decompositions)
    return Plan(len(points), sum(tasks), most, int(needed), size, seconds, "\n".join(text), beside)


def describe_work(experiment: Experiment) -> str:
    """Word an experiment's size: its lattice, replicas and points."""
    points = experiment.points
    shapes = sorted({point.domain.shape for point in points}, key=math.prod)
    size = "{}{} x {}".format("up to " * (len(shapes) > 1), *shapes[-1])
    replicas = sum(point.replicas for point in points)
    text = f"{points[0].model_name} on {size}, {max(p.steps for p in points):,} steps, "
    text += f"{replicas:,} replica{'s' * (replicas > 1)}"
    return text + (f" over {len(points):,} points" if len(points) > 1 else "")


def describe_layout(phases: list[Phase], ranks: int) -> str:
    """Word how the ranks are shared out among the replicas."""
    if ranks == 1:
        return "1 rank"
    sizes = ", then ".join(str(phase.ranks) for phase in phases)
    busy = max(phase.ranks * min(phase.replicas, ranks // phase.ranks) for phase in phases)
    idle = f", {ranks - busy} idle" if busy < ranks else ""
    return f"{ranks} ranks, {sizes} a replica{idle}"
