"""Growing a results file. Its datasets cannot grow, so its data move into a larger one.

The old file is replaced in one step, once the new one is whole. Replicas that have more to do are
no longer marked done, but keep their data.
"""

import bisect
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum
from itertools import pairwise
from pathlib import Path
from typing import cast

import h5py
import numpy as np
from numpy.typing import NDArray

from hpcsim.errors import patiently
from hpcsim.experiment.point import Point
from hpcsim.storage import reading
from hpcsim.storage.annotations import copy_annotations
from hpcsim.storage.checkpoints import Checkpoints, Task
from hpcsim.storage.create import create_results
from hpcsim.storage.format import RAN_ALL_STEPS, RUNS
from hpcsim.storage.manifests import Position
from hpcsim.storage.schema import Schema

_BLOCK = 2**21  # numbers copied at a time


class Restart(Enum):
    """Why a finished replica must start again, as the end of a sentence."""

    SNAPSHOT = ", to take a new snapshot on the way"
    NO_LATTICE = ". With --keep-state, more steps go on from the last lattice"


@dataclass
class _Move:
    """One point, from its place in the old file to that in the new."""

    old: int
    new: int
    point: Point
    replicas: int
    steps: int
    again: range  # replicas that must start again, since they now take snapshots on the way


def extend_results(path: Path, schema: Schema, places: list[int]) -> Counter[Restart]:
    """`places` is from `match_points`. Returns how many finished replicas must start again."""
    with reading.open_results(path) as old:
        moves = [
            _move(stored, index, new, schema.experiment.points[new])
            for index, (stored, new) in enumerate(
                zip(reading.stored_experiment(old)["points"], places, strict=True)
            )
        ]
        last_steps, checkpoints = old["last_step"][...], Checkpoints(path, old.attrs["experiment"])

        def usable(task: Task, position: Position) -> bool:
            known = task[0] < len(moves) and task[1] < moves[task[0]].replicas
            return known and position.step <= last_steps[task] and bool(reading.logged_runs(old))

        saved = checkpoints.sweep(usable)[0]
        saved = {task: at for task, at in saved.items() if task[1] not in moves[task[0]].again}
        steps: list[dict[int, int]] = [{} for _ in moves]
        for (index, replica), position in saved.items():
            steps[index][replica] = position.step
        restarts = Counter[Restart]()

        def fill(new: h5py.File) -> None:
            copy_annotations(old, new, same_points=places == sorted(places))
            new[RUNS][...] = old[RUNS][...]
            for move in moves:
                _copy(old, new, schema, move)
                restarts.update(_reopen(old, new, schema, move, steps[move.old]))
            moved = {task: (places[task[0]], task[1]) for task in saved}
            checkpoints.hand_over(new.attrs["experiment"], moved)

        create_results(path, schema, fill, like=patiently(path.stat))
    # The old file's manifests go now, or the run would report each of them as damaged.
    Checkpoints(path, schema.experiment.to_json()).sweep(lambda *_: True)
    return +restarts


def _move(stored: reading.StoredPoint, old: int, new: int, point: Point) -> _Move:
    settings = stored["settings"]
    steps, replicas = cast(int, settings["steps"]), cast(int, settings["replicas"])
    record = cast(dict[str, object], settings["record"])
    snapshots, count = record["snapshots"], cast(int, record["snapshot_replicas"])
    same = snapshots and snapshots == [time for time in point.record.snapshots if time <= steps]
    # Without a snapshot or a landscape to catch up on, a replica need not start again.
    behind = point.model.has_landscape or any(time <= steps for time in point.record.snapshots)
    again = range(count if same else 0, min(replicas, point.snapshot_replicas) * behind)
    return _Move(old, new, point, replicas, steps, again)


def _copy(old: h5py.File, new: h5py.File, schema: Schema, move: _Move) -> None:
    last_steps = old["last_step"][move.old, : move.replicas]
    having = (old["done"][move.old, : move.replicas] != 0) | (last_steps > 0)
    for name, (dimensions, _, _) in schema.variables.items():
        if name not in old or not having.any():
            continue
        source, target = old[name], new[name]
        replicas = having[: min(source.shape[1], target.shape[1])]
        if len(dimensions) > 2 and dimensions[2] in ("time", "snapshot_time"):
            times, axis = old[dimensions[2]][...], new[dimensions[2]][...]
            count = int(times.searchsorted(last_steps.max(), "right"))
            rows = axis.searchsorted(times[:count])
            # Where the new axis has other times in between, the old rows go in several runs.
            stride = np.diff(rows)
            cuts = [0, *(np.flatnonzero(stride != 1) + 1).tolist(), count]
            step = int(stride[0]) if len(stride) and (stride == stride[0]).all() else 1
            runs = [
                (a, b, int(rows[a]))
                for a, b in pairwise(cuts if step == 1 else [0, count])
                if a < b
            ]
        else:
            runs, step = [(0, source.shape[2] if source.ndim > 2 else 1, 0)], 1
        for first, end in _runs_of(replicas):
            if source.ndim == 2:
                target[move.new, first:end] = source[move.old, first:end]
                continue
            for a, b, row in runs:
                for box in _boxes([range(first, end), range(a, b), *map(range, source.shape[3:])]):
                    data = source[(move.old, *box)]
                    if data.any():  # so that the file stays sparse
                        start = row + (box[1].start - a) * step
                        along = slice(start, start + data.shape[1] * step, step)
                        target[(move.new, box[0], along, *box[2:])] = data


def _runs_of(flags: NDArray[np.bool_]) -> list[list[int]]:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return edges.reshape(-1, 2).tolist()


def _boxes(ranges: list[range]) -> Iterator[list[slice]]:
    """Of bounded size, cut along the outermost axis that will do."""
    if math.prod(map(len, ranges)) <= _BLOCK:
        yield [slice(one.start, one.stop) for one in ranges]
        return
    axis = next(axis for axis, one in enumerate(ranges) if len(one) > 1)
    half = len(ranges[axis]) // 2
    for part in ranges[axis][:half], ranges[axis][half:]:
        yield from _boxes([*ranges[:axis], part, *ranges[axis + 1 :]])


def _reopen(
    old: h5py.File, new: h5py.File, schema: Schema, move: _Move, saved: dict[int, int]
) -> dict[Restart, int]:
    """`saved` has the step of each replica's checkpoint. Returns how many done ones have none."""
    own, point = (move.old, slice(move.replicas)), move.point
    done, last_steps = old["done"][own] != 0, old["last_step"][own]
    extra = bisect.bisect_left(point.extra_steps, move.steps)
    if point.extra_steps[extra : extra + 1] == [move.steps]:  # a new perturbation makes it one
        ended = done & (last_steps == move.steps)
        for name in schema.variables:
            if name.startswith("extra_") and (last := name.replace("extra_", "last_")) in old:
                values = (old[last][own].T * ended).T
                new[name][(move.new, own[1], extra, *map(slice, values.shape[1:]))] = values
    reopened = done & (old["ending"][own] == RAN_ALL_STEPS) & (point.steps > move.steps)
    reopened[move.again.start : move.again.stop] = done[move.again.start : move.again.stop]
    steps = np.zeros(move.replicas, np.int64)
    steps[list(saved)] = list(saved.values())
    new["done"][move.new, : move.replicas] = done & ~reopened
    new["last_step"][move.new, : move.replicas] = np.where(done & ~reopened, last_steps, steps)
    anew = reopened & (steps == 0) & (last_steps > 0)
    pictured = int(anew[move.again.start : move.again.stop].sum())
    return {Restart.SNAPSHOT: pictured, Restart.NO_LATTICE: int(anew.sum()) - pictured}
