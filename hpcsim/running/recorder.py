"""Putting replicas' data in their place in the results file, and marking them done afterwards."""

import bisect
import math
import random
import time
from typing import cast

import numpy as np
from numpy.typing import NDArray

from hpcsim.engines.interface import record_layout
from hpcsim.kernels.aliases import Array
from hpcsim.parallel.rows import RowExchange
from hpcsim.running.output import Ends, Series
from hpcsim.storage.checkpoints import Task
from hpcsim.storage.format import SHORTFALLS, WALL, Dataset
from hpcsim.storage.schema import Schema
from hpcsim.storage.writers import Writer

# A sync may take up this share of the time, and is never put off for longer than the maximum.
_SYNC_SHARE = 0.005
_SHORTEST_GAP_SECONDS, _LONGEST_GAP_SECONDS = 0.5, 60.0
_SYNCS_A_SECOND = 20  # by all ranks together
_MOST_WAITING = 100_000
# Zeros that may be written to join two writes: so many, and so many times the data.
_MOST_PADDING, _MOST_DILUTION = 2**13, 8


class Recorder:
    """What is never written reads as 0, so small gaps are written as 0: that joins the writes."""

    def __init__(self, writer: Writer, schema: Schema, ranks: int) -> None:
        self.writer, self._schema = writer, schema
        self._shapes = {name: schema.shape(name) for name in schema.variables}
        self._waiting: list[tuple[Task, Ends]] = []
        self._count = 0  # of their replicas
        self._shortest_gap = max(_SHORTEST_GAP_SECONDS, ranks / _SYNCS_A_SECOND)
        # Ranks start together, and should not all sync together.
        self._due = time.monotonic() + random.SystemRandom().random() * self._shortest_gap * (
            ranks > 1
        )

    def write_series(self, task: Task, series: Series, last: bool) -> None:
        """Write records of replicas from the task's on. They may be their `last`."""
        first, lengths, records, first_extra, extra = series
        if len(records):
            rows = self._rows_of(task, np.arange(first, first + lengths.max()))
            for name, block in self._parts(task, records).items():
                self._write_replicas(name, task, rows, lengths, block, last)
        if extra.size:
            flat, rows = extra.reshape(-1, extra.shape[2]), first_extra + np.arange(extra.shape[1])
            for name, block in self._split(task, "extra_", flat).items():
                self._write_replicas(name, task, rows, np.full(len(extra), len(rows)), block, last)

    def _write_replicas(
        self,
        name: Dataset,
        task: Task,
        rows: NDArray[np.int64],
        lengths: NDArray[np.int64],
        block: Array,
        last: bool,
    ) -> None:
        """Write so many of the block's rows for each replica, to the first so many of `rows`."""
        shape, starts = (len(lengths), *self._shapes[name][2:]), np.cumsum(lengths) - lengths
        if len(lengths) == 1:
            self._write_rows(name, task, rows, block, last)
        elif block.size == math.prod(shape):
            self.writer.write(name, task + (0,) * len(shape[1:]), block.reshape(shape))
        elif math.prod(shape) <= _MOST_DILUTION * block.size + _MOST_PADDING * len(lengths):
            padded = np.zeros(shape, self._schema.variables[name].dtype)
            replicas = np.repeat(np.arange(len(lengths)), lengths)
            places = replicas, rows[np.arange(len(block)) - starts[replicas]]
            padded[tuple(slice(n) for n in (None, None, *block.shape[1:]))][places] = block
            self.writer.write(name, task + (0,) * len(shape[1:]), padded)
        else:
            for k, own in enumerate(np.split(block, starts[1:])):
                self._write_rows(name, (task[0], task[1] + k), rows[: len(own)], own, True)

    def _rows_of(self, task: Task, records: NDArray[np.int64]) -> NDArray[np.int64]:
        return self._schema.times.searchsorted(
            records * self._schema.experiment.points[task[0]].record.every
        )

    def _parts(self, task: Task, records: NDArray[np.int64]) -> dict[Dataset, Array]:
        point = self._schema.experiment.points[task[0]]
        species, every = len(point.model.species), point.record.every
        layout = record_layout(species, point.bins, len(point.record.zones))
        parts: dict[Dataset, Array] = {"pairs": records[:, layout.pairs]}
        room = records[:, layout.zone_counts.start : -species]
        parts |= self._split(task, "", np.hstack([records[:, layout.counts], room]))
        if point.bins:
            parts["trait_sums"] = records[:, layout.trait_sums]
            parts["trait_histograms"] = records[:, layout.trait_histograms].reshape(
                len(records), species, -1
            )
        if every > 1 and "count_sums" in self._shapes:
            parts["count_sums"] = records[:, -species:]
        return parts

    def _split(self, task: Task, when: str, rows: Array) -> dict[Dataset, Array]:
        """Split extra records, into their datasets."""
        point = self._schema.experiment.points[task[0]]
        species, zones = len(point.model.species), len(point.record.zones)
        parts, room = {"counts": rows[:, :species]}, rows[:, species * (1 + zones) :]
        if "habitable_sites" in self._shapes:
            if not point.counts_room:  # another point of the sweep has walls
                room = np.tile([point.domain.sites, point.domain.bonds], (len(rows), 1))
            parts |= {"habitable_sites": room[:, 0], "habitable_bonds": room[:, 1]}
        if zones:
            in_zones = rows[:, species : species * (1 + zones)].reshape(-1, zones, species)
            parts |= {"zone_sites": room[:, 2:], "zone_counts": in_zones}
        return {cast(Dataset, when + name): block for name, block in parts.items()}

    def write_snapshot(
        self, name: Dataset, task: Task, step: int, exchange: RowExchange, picture: Array
    ) -> None:
        """Write a picture of the lattice at a step, plane by plane."""
        snapshot = bisect.bisect_left(self._schema.snapshot_times, step)
        for plane in np.ndindex(picture.shape[:-2]):
            self._write_sites(name, (*task, snapshot, *plane), exchange, picture[plane])

    def write_map(self, task: Task, name: str, exchange: RowExchange, values: Array) -> None:
        """Write the values of a map that is a formula."""
        self._write_sites("map_values", (*task, self._schema.maps.index(name)), exchange, values)

    def write_landscape(self, task: Task, exchange: RowExchange, landscape: Array) -> None:
        """Write a replica's landscape."""
        self._write_sites("landscape", task, exchange, landscape)

    def write_shortfalls(self, task: Task, totals: NDArray[np.int64]) -> None:
        """Write what a replica's pulses have placed, and what they had no room for."""
        for name, column in zip(SHORTFALLS, totals.T, strict=True):
            self._write_rows(name, task, np.arange(len(column)), column, last=True)

    def write_progress(self, task: Task, step: int) -> None:
        """Write the step that an unfinished replica has reached."""
        self.writer.write("last_step", task, np.array([step]))

    def finish(self, task: Task, ends: Ends) -> None:
        """Note how replicas from the task's on have ended, until the next `commit`."""
        self._waiting.append((task, ends))
        self._count += len(ends.ending)

    @property
    def commit_due(self) -> bool:
        """Say whether finished replicas have waited long enough to be marked done."""
        late = time.monotonic() >= self._due or self._count >= _MOST_WAITING
        return late and bool(self._waiting)

    def commit(self) -> None:
        """Mark the finished replicas done, once everything else of them is on the disk."""
        if not self._waiting:
            return
        runs: dict[Task, list[Ends]] = {}  # of replicas that follow each other, by their first
        following = None
        for task, ends in self._waiting:
            if task != following:
                run = runs[task] = []
            run.append(ends)
            following = task[0], task[1] + len(ends.ending)
        for task, run in runs.items():
            ends = Ends(*map(np.concatenate, zip(*run, strict=True)))
            columns: dict[Dataset, Array] = {
                "last_step": ends.last_step,
                "ending": ends.ending,
                "extinction_time": ends.extinction_time,
                **self._split(task, "last_", ends.last_counts),
                "seen": ends.seen,
            }
            for name, block in columns.items():
                if block.ndim > 1:
                    lacking = self._shapes[name][-1] - block.shape[-1]
                    block = np.pad(block, [(0, 0)] * (block.ndim - 1) + [(0, lacking)])
                self.writer.write(name, task + (0,) * (block.ndim - 1), block)
        began = time.monotonic()
        self.writer.sync()
        for task, run in runs.items():
            self.writer.write("done", task, np.ones(sum(len(one.ending) for one in run)))
        self.writer.flush()
        gap = (time.monotonic() - began) / _SYNC_SHARE
        self._due = began + max(min(gap, _LONGEST_GAP_SECONDS), self._shortest_gap)
        self._waiting, self._count = [], 0

    def _write_rows(
        self, name: Dataset, task: Task, rows: NDArray[np.int64], block: Array, last: bool
    ) -> None:
        """Write some rows. Other points may record in between, for longer, or with more species."""
        length, *inner = self._shapes[name][2:]
        first, end, width = int(rows[0]), int(rows[-1]) + 1, math.prod(inner)
        if last and (length - end) * width <= _MOST_PADDING:
            end = length
        corner = (0,) * len(inner)
        if block.shape == (end - first, *inner):
            self.writer.write(name, (*task, first, *corner), block)
        elif (end - first) * width <= _MOST_DILUTION * block.size + _MOST_PADDING:
            padded = np.zeros((end - first, *inner), block.dtype)
            padded[tuple(slice(n) for n in (None, *block.shape[1:]))][rows - first] = block
            self.writer.write(name, (*task, first, *corner), padded)
        else:
            for row, values in zip(rows.tolist(), block, strict=True):
                self.writer.write(name, (*task, row, *corner), values)

    def _write_sites(
        self, name: Dataset, index: tuple[int, ...], exchange: RowExchange, plane: Array
    ) -> None:
        width, point = self._shapes[name][-1], self._schema.experiment.points[index[0]]
        for top, rows in exchange.whole_rows(plane):
            # Without the strips of wall beyond closed edges.
            rows = rows[: max(0, point.domain.shape[0] - top), : point.domain.shape[1]]
            if name == "snapshots" and point.model.one_a_site and point.domain.walled:
                rows = np.where(rows == len(point.model.species), np.uint8(WALL), rows)
            if rows.shape[1] < width <= _MOST_DILUTION * rows.shape[1]:
                rows = np.pad(rows, ((0, 0), (0, width - rows.shape[1])))
            self.writer.write(name, (*index, top, 0), rows)
