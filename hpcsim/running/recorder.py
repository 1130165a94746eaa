"""Putting replicas' data in their place in the results file, and marking them done afterwards."""

import itertools
import time
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim.engines.interface import record_layout
from hpcsim.kernels.aliases import Array
from hpcsim.lattice.patch import Patch
from hpcsim.storage.checkpoints import Task
from hpcsim.storage.format import Dataset
from hpcsim.storage.schema import Schema
from hpcsim.storage.writers import Writer

# A sync may take up this share of the time, and is never put off for longer than the maximum.
_SYNC_SHARE = 0.005
_SHORTEST_GAP_SECONDS, _LONGEST_GAP_SECONDS = 0.5, 60.0
_MOST_WAITING = 20_000


class Finished(NamedTuple):
    task: Task
    last_step: int
    ending: int
    extinction_time: list[int]
    last_counts: list[int]
    seen: list[bool]


class Recorder:
    def __init__(self, writer: Writer, schema: Schema) -> None:
        self.writer, self._schema = writer, schema
        self._waiting: list[Finished] = []
        self._due = 0.0

    def write_records(self, task: Task, first: int, records: NDArray[np.int64]) -> None:
        """A replica's records from its `first` on."""
        point, times = self._schema.experiment.points[task[0]], self._schema.times
        species = len(point.model.species)
        layout = record_layout(species, point.bins)
        parts: dict[Dataset, slice] = {"counts": layout.counts, "pairs": layout.pairs}
        if point.bins:
            parts |= {"trait_sums": layout.trait_sums, "trait_histograms": layout.trait_histograms}
        if point.record.every > 1 and "count_sums" in self._schema.variables:
            parts["count_sums"] = slice(layout.width, None)
        start, end = times.searchsorted(
            (first * point.record.every, (first + len(records) - 1) * point.record.every)
        )
        if end - start >= len(records):  # other points record in between
            for k in range(len(records)):
                self.write_records(task, first + k, records[k : k + 1])
            return
        for name, part in parts.items():
            block = records[:, part]
            if name == "trait_histograms":
                block = block.reshape(len(records), species, -1)
            self.writer.write(name, (*task, int(start)) + (0,) * (block.ndim - 1), block)

    def write_extra_counts(self, task: Task, first: int, counts: NDArray[np.int64]) -> None:
        self.writer.write("extra_counts", (*task, first, 0), counts)

    def write_snapshot(self, task: Task, step: int, patch: Patch, picture: Array) -> None:
        frame = int(np.searchsorted(self._schema.snapshot_times, step))
        self._write_sites("snapshots", (*task, frame) + (0,) * (picture.ndim - 2), patch, picture)

    def write_landscape(self, task: Task, patch: Patch, landscape: Array) -> None:
        self._write_sites("landscape", task, patch, landscape)

    def write_progress(self, task: Task, step: int) -> None:
        self.writer.write("last_step", task, np.array([step]))

    def finish(self, finished: Finished) -> None:
        self._waiting.append(finished)

    @property
    def commit_due(self) -> bool:
        late = time.monotonic() >= self._due or len(self._waiting) >= _MOST_WAITING
        return late and bool(self._waiting)

    def commit(self) -> None:
        """Mark the finished replicas done, once everything else of them is on the disk."""
        if not self._waiting:
            return
        numbered = enumerate(self._waiting)
        adjacent = itertools.groupby(
            numbered, lambda item: (item[1].task[0], item[1].task[1] - item[0])
        )
        runs = [[finished for _, finished in run] for _, run in adjacent]
        for run in runs:
            columns: dict[Dataset, Array] = {
                "last_step": np.array([one.last_step for one in run]),
                "ending": np.array([one.ending for one in run]),
                "extinction_time": np.array([one.extinction_time for one in run]),
                "last_counts": np.array([one.last_counts for one in run]),
                "seen": np.array([one.seen for one in run]),
            }
            for name, block in columns.items():
                if name in self._schema.variables:  # format 1 lacks some
                    self.writer.write(name, run[0].task + (0,) * (block.ndim - 1), block)
        began = time.monotonic()
        self.writer.sync()
        for run in runs:
            self.writer.write("done", run[0].task, np.ones(len(run)))
        gap = (time.monotonic() - began) / _SYNC_SHARE
        self._due = began + min(max(gap, _SHORTEST_GAP_SECONDS), _LONGEST_GAP_SECONDS)
        self._waiting = []

    def _write_sites(
        self, name: Dataset, index: tuple[int, ...], patch: Patch, array: Array
    ) -> None:
        own = patch.owned.moved(*patch.origin)
        self.writer.write(name, (*index, own.top, own.left), array[(..., *patch.owned.slices)])
