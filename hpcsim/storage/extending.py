"""Growing a results file. Its datasets cannot grow, so its data move into a larger one.

The old file is replaced in one step, once the new one is whole. Replicas that have more to do are
no longer marked done, but keep their data. Another release's file is migrated by the same move.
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
from hpcsim.experiment.parsing import Document
from hpcsim.experiment.point import Point
from hpcsim.lattice.endings import RAN_ALL_STEPS
from hpcsim.lattice.state import Position
from hpcsim.storage import migrating, reading
from hpcsim.storage.annotations import copy_annotations
from hpcsim.storage.checkpoints import Checkpoints, Task
from hpcsim.storage.create import create_results
from hpcsim.storage.format import BEGUN_BY, RUNS
from hpcsim.storage.schema import Schema
from hpcsim.version import __version__

_BLOCK = 2**21  # numbers copied at a time


class Restart(Enum):
    """Why a finished replica must start again, as the end of a sentence."""

    SNAPSHOT = ", to take a new snapshot on the way"
    NO_LATTICE = ". With --keep-state, more steps go on from the last lattice"


@dataclass
class _Move:
    """One point, from its place in the old file to that in the new. Arrays are by replica."""

    old: int
    new: int
    point: Point
    steps: int
    saved: dict[int, int]  # the step of each checkpoint that goes along
    done: NDArray[np.bool_]  # in the new file
    copied: NDArray[np.bool_]
    begun_by: NDArray[np.uint8]  # as the new file has it
    replaced: int  # replicas of earlier releases whose stored records will be drawn again
    restarts: Counter[Restart]


def extend_results(path: Path, schema: Schema, places: list[int]) -> list[str]:
    """Move the data into a new file, and return notes. `places` is from `match_points`."""
    with reading.open_results(path) as old:
        notes = [_migration_note(path, old)] if migrating.needs_migration(old) else []
        checkpoints = Checkpoints(path, old.attrs["experiment"])
        points, saved = reading.stored_experiment(old)["points"], _saved(old, checkpoints)
        moves = [
            _move(old, points[index], index, new, schema.experiment.points[new], saved[index])
            for index, new in enumerate(places)
        ]
        restarts = sum((move.restarts for move in moves), Counter[Restart]())
        notes += [
            f"{count:,} of the finished replicas must start again from step 0{cause.value}"
            for cause, count in restarts.items()
        ]

        def fill(new: h5py.File) -> None:
            migrating.name_releases(old, new)
            copy_annotations(old, new, same_points=places == sorted(places))
            new[RUNS][...] = old[RUNS][...]
            for move in moves:
                _copy(old, new, schema, move)
                _reopen(old, new, schema, move)
                if old.attrs["format_version"] == 1:
                    migrating.derive_from_records(new, move.new, move.point)
            if replaced := sum(move.replaced for move in moves):
                notes.append(
                    f"{replaced:,} of an earlier release's replicas repeat steps on other random "
                    f"numbers, so the file as it was is kept as {migrating.keep_beside(path)}"
                )
            moved = {(m.old, replica): (m.new, replica) for m in moves for replica in m.saved}
            checkpoints.hand_over(new.attrs["experiment"], moved)

        create_results(path, schema, fill, like=patiently(path.stat))
    # The old file's manifests go now, or the run would report each of them as damaged.
    Checkpoints(path, schema.experiment.to_json()).sweep(lambda *_: True)
    return notes


def _migration_note(path: Path, old: h5py.File) -> str:
    last = reading.releases(old)[-1]
    return (
        f"{path} is migrated from hpcsim {last['version']} (format {last['format']}). Its finished "
        f"replicas and checkpoints are kept, and {__version__} goes on with its own random numbers"
    )


def _saved(old: h5py.File, checkpoints: Checkpoints) -> list[dict[int, int]]:
    """Find the step of each usable checkpoint, by point and replica."""
    replicas, last_steps = old["replicas"][...], old["last_step"][...]
    has_run = bool(reading.logged_runs(old))

    def usable(task: Task, position: Position) -> bool:
        known = task[0] < len(replicas) and task[1] < replicas[task[0]]
        return bool(known and position.step <= last_steps[task] and has_run)

    steps: list[dict[int, int]] = [{} for _ in replicas]
    for (index, replica), position in checkpoints.sweep(usable)[0].items():
        steps[index][replica] = position.step
    return steps


def _move(
    file: h5py.File,
    stored: reading.StoredPoint,
    old: int,
    new: int,
    point: Point,
    saved: dict[int, int],
) -> _Move:
    """Decide which of a point's replicas stay done, which go on, and which start again."""
    settings = stored["settings"]
    steps, replicas = cast(int, settings["steps"]), cast(int, settings["replicas"])
    done, last_steps = file["done"][old, :replicas] != 0, file["last_step"][old, :replicas]
    ended_early = done & (file["ending"][old, :replicas] != RAN_ALL_STEPS)
    has_lattice = np.isin(np.arange(replicas), list(saved))
    having = done | (last_steps > 0) | has_lattice
    begun_by = migrating.begun_by(file, old, having)
    foreign = begun_by > 0

    pictured = _newly_pictured(settings, point)
    unfinished = ~done | (~ended_early & (point.steps > steps))
    anew = pictured | (unfinished & ~has_lattice)
    # To draw only the survivors again would count the early ends twice.
    if (foreign & ended_early).any() and (foreign & done & anew & ~pictured).any():
        anew |= foreign
    restarted, replaced = anew & done & (last_steps > 0), anew & foreign
    # A kill while a checkpoint was being saved leaves the records ahead of the last whole one.
    set_back = foreign & unfinished & (_by_replica(saved, replicas) < last_steps)
    return _Move(
        old,
        new,
        point,
        steps,
        saved={replica: step for replica, step in saved.items() if not anew[replica]},
        done=~(unfinished | anew),
        copied=having & ~replaced,
        begun_by=begun_by * ~replaced,
        replaced=int((replaced | set_back).sum()),
        restarts=Counter(
            {
                Restart.SNAPSHOT: int((restarted & pictured).sum()),
                Restart.NO_LATTICE: int((restarted & ~pictured).sum()),
            }
        ),
    )


def _by_replica(saved: dict[int, int], replicas: int) -> NDArray[np.int64]:
    """Return the step of each replica's checkpoint, or 0 if it has none."""
    steps = np.zeros(replicas, np.int64)
    steps[list(saved)] = list(saved.values())
    return steps


def _newly_pictured(settings: Document, point: Point) -> NDArray[np.bool_]:
    """Find the stored replicas that must start again, since they now take snapshots on the way."""
    steps, record = cast(int, settings["steps"]), cast(dict[str, object], settings["record"])
    snapshots, count = record["snapshots"], cast(int, record["snapshot_replicas"])
    same = snapshots and snapshots == [time for time in point.record.snapshots if time <= steps]
    # Without a snapshot or a landscape to catch up on, a replica need not start again.
    behind = point.model.has_landscape or any(time <= steps for time in point.record.snapshots)
    pictured = np.zeros(cast(int, settings["replicas"]), bool)
    pictured[count if same else 0 : point.snapshot_replicas] = behind
    return pictured


def _copy(old: h5py.File, new: h5py.File, schema: Schema, move: _Move) -> None:
    having = move.copied
    last_steps = old["last_step"][move.old, : len(having)]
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
    """Yield boxes of bounded size, cut along the outermost axis that will do."""
    if math.prod(map(len, ranges)) <= _BLOCK:
        yield [slice(one.start, one.stop) for one in ranges]
        return
    axis = next(axis for axis, one in enumerate(ranges) if len(one) > 1)
    half = len(ranges[axis]) // 2
    for part in ranges[axis][:half], ranges[axis][half:]:
        yield from _boxes([*ranges[:axis], part, *ranges[axis + 1 :]])


def _reopen(old: h5py.File, new: h5py.File, schema: Schema, move: _Move) -> None:
    """Note how far each replica has come in the new file, and which release began it."""
    own, point = slice(len(move.done)), move.point
    last_steps = old["last_step"][move.old, own]
    extra = bisect.bisect_left(point.extra_steps, move.steps)
    if point.extra_steps[extra : extra + 1] == [move.steps]:  # a new perturbation makes it one
        ended = move.copied & (old["done"][move.old, own] != 0) & (last_steps == move.steps)
        for name in schema.variables:
            if name.startswith("extra_") and (last := name.replace("extra_", "last_")) in old:
                values = (old[last][move.old, own].T * ended).T
                new[name][(move.new, own, extra, *map(slice, values.shape[1:]))] = values
    steps = _by_replica(move.saved, len(move.done))
    new["done"][move.new, own] = move.done
    new["last_step"][move.new, own] = np.where(move.done, last_steps, steps)
    if move.begun_by.any():
        new[BEGUN_BY][move.new, own] = move.begun_by
