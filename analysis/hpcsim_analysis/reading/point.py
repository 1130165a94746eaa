"""One point of a sweep, whose replicas may lie in several files."""

import bisect
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim_analysis.arrays import Floats, Integers
from hpcsim_analysis.formatting import shown
from hpcsim_analysis.reading.file import ResultsFile
from hpcsim_analysis.reading.forcing import Forcing
from hpcsim_analysis.reading.setup import Setup, Stage

if TYPE_CHECKING:
    from hpcsim_analysis.reading.fates import Fates


# Steps in order: a range of records, or an array of any steps at which the counts were kept.
Window = range | Integers


_BLOCK = 2**20  # numbers read at a time


class Source(NamedTuple):
    file: ResultsFile
    position: int  # of the point in that file

    @property
    def setup(self) -> Setup:
        return self.file.experiment.setups[self.position]

    @property
    def done(self) -> NDArray[np.bool_]:
        return self.file.done[self.position, : self.setup.replicas]

    def read(self, name: str, *index: slice | Integers) -> Integers:
        return self.file.read(name, self.position, *index)


class Block(NamedTuple):
    """Values per site, by replica, record and column. They are 0 where `valid` is false."""

    replicas: Integers  # numbered from 0 among the point's whole replicas
    records: slice  # within the window that was asked for
    values: Floats
    valid: NDArray[np.bool_]


class Snapshot(NamedTuple):
    source: Source
    replica: int  # in its file
    time: int
    number: int  # among the point's whole replicas


@dataclass(eq=False)
class Point:
    setup: Setup
    sources: list[Source] = field(default_factory=list)

    def __post_init__(self) -> None:
        """What nearly every verb needs of the setup is repeated here."""
        setup = self.setup
        self.swept, self.is_control, self.domain = setup.swept, setup.is_control, setup.domain
        self.species, self.background, self.trait = setup.species, setup.background, setup.trait
        self.steps, self.every = setup.steps, setup.record.every
        self.organisms = [name for name in self.species if name != self.background]
        self.pairs = [(a, b) for b in range(len(self.species)) for a in range(b + 1)]

    @property
    def label(self) -> str:
        return ", ".join(f"{key} = {shown(value, 12)}" for key, value in self.swept.items())

    @cached_property
    def perturbation_times(self) -> list[int]:
        return sorted(
            {one.at for one in self.setup.presses} | {one.at for one in self.setup.pulses}
        )

    def last_change(self, before: float) -> int:
        """The last perturbation or end of a ramp before this step, or -1."""
        times = self._change_times
        return times[k - 1] if (k := bisect.bisect_left(times, before)) else -1

    @cached_property
    def _change_times(self) -> list[int]:
        return sorted({*self.perturbation_times, *(one.at for one in self.setup.stages[1:])})

    @cached_property
    def forcing(self) -> Forcing:
        return Forcing(self.setup)

    def kinds_of_perturbation(self, at: int | None = None) -> list[str]:
        """Which of "press" and "pulse" it has, at that step or at any."""
        times = self._times_by_kind
        return [kind for kind in times if (times[kind] if at is None else at in times[kind])]

    @cached_property
    def _times_by_kind(self) -> dict[str, set[int]]:
        presses, pulses = self.setup.presses, self.setup.pulses
        return {"press": {one.at for one in presses}, "pulse": {one.at for one in pulses}}

    @cached_property
    def whole(self) -> int:
        return sum(int(source.done.sum()) for source in self.sources)

    @cached_property
    def last_steps(self) -> Integers:
        return self.of_replicas("last_step")

    @cached_property
    def fates(self) -> "Fates":
        from hpcsim_analysis.reading.fates import read_fates

        return read_fates(self)

    @property
    def keeps_between(self) -> bool:
        """Whether the counts between sparse records were kept, as format 1 did not."""
        return all(source.file.version > 1 for source in self.sources)

    @cached_property
    def extra_steps(self) -> Integers:
        """Steps between records at which the counts were kept, the last step among them."""
        if self.every == 1 or not self.keeps_between:
            return np.zeros(0, np.int64)
        source = self.sources[0]
        steps = np.array([self.steps])
        if "extra_counts" in source.file.variables:
            steps = np.union1d(source.read("extra_steps"), steps)
        return steps[(steps > 0) & (steps % self.every > 0)]

    def stage_after(self, step: int) -> Stage:
        stages = self.setup.stages
        return stages[bisect.bisect_right(stages, step, key=lambda one: one.at) - 1]

    def has_counts_at(self, step: int) -> bool:
        return 0 <= step <= self.steps and (step % self.every == 0 or step in self.extra_steps)

    def of_replicas(self, name: str) -> Integers:
        """A dataset without time, for the whole replicas."""
        parts = [one.read(name, slice(len(one.done)))[one.done] for one in self.sources]
        return np.concatenate([p[:, : len(self.species)] if p.ndim > 1 else p for p in parts])

    def identities(self) -> list[tuple[int, int]]:
        """The seed and number of each whole replica. Paired replicas have the same."""
        numbers = ((s.setup.seed, np.flatnonzero(s.done).tolist()) for s in self.sources)
        return [(seed, replica) for seed, replicas in numbers for replica in replicas]

    def window(self, start: float = 0, end: float | None = None) -> range:
        """The recorded times from `start` to `end`, both included."""
        end = self.steps if end is None else min(end, self.steps)
        first = math.ceil(min(max(0, start), self.steps + 1) / self.every) * self.every
        return range(first, math.floor(max(end, -1)) + 1, self.every)

    def columns(self, name: str) -> tuple[int, ...]:
        count, bins = len(self.species), self.setup.record.bins
        return {"pairs": (len(self.pairs),), "trait_histograms": (count, bins)}.get(name, (count,))

    def width(self, names: tuple[str, ...]) -> int:
        return sum(math.prod(self.columns(name)) for name in names)

    def blocks(
        self,
        names: tuple[str, ...],
        window: Window,
        columns: list[int] | None = None,
        per_site: bool = True,
    ) -> Iterator[Block]:
        """The named datasets side by side, or some of those columns, in blocks of bounded size."""
        width = self.width(names)
        records = max(1, min(len(window), _BLOCK // width))
        batch, numbered = max(1, _BLOCK // (records * width)), 0
        for source in self.sources:
            whole = source.done
            for first in range(0, len(whole), batch):
                done = whole[first : first + batch]
                numbers = np.arange(numbered, numbered + np.count_nonzero(done))
                numbered += len(numbers)
                last, replicas = self.last_steps[numbers], slice(first, first + len(done))
                reached = window[: bisect.bisect_right(window, int(last.max(initial=-1)))]
                for at in range(0, len(reached), records):
                    times = reached[at : at + records]
                    parts = [self._read(source, name, replicas, times) for name in names]
                    stored = np.concatenate(parts, axis=2)[done]
                    stored = stored if columns is None else stored[:, :, columns]
                    values = stored / (self.domain.sites if per_site else 1)
                    valid = as_array(times) <= last[:, None]
                    values[~valid] = 0
                    yield Block(numbers, slice(at, at + len(times)), values, valid)

    def _read(self, source: Source, name: str, replicas: slice, window: Window) -> Integers:
        own, times = tuple(slice(length) for length in self.columns(name)), as_array(window)
        if isinstance(window, range) or (recorded := times % self.every == 0).all():
            return _rows(source, name, replicas, source.file.times.searchsorted(times), own)
        data = np.zeros((replicas.stop - replicas.start, len(times), len(self.species)), np.int64)
        last = ~recorded & (times == self.steps)
        if recorded.any():
            data[:, recorded] = self._read(source, name, replicas, times[recorded])
        if (extra := ~recorded & ~last).any():
            rows = self.extra_steps.searchsorted(times[extra])
            data[:, extra] = _rows(source, "extra_counts", replicas, rows, own)
        data[:, last] = source.read("last_counts", replicas, *own)[:, None]
        return data

    def pair_probabilities(self, pairs: Floats) -> Floats:
        """From unordered pairs per site, P_ab: that a site has a, and a given neighbour b."""
        ends = 2 * self.domain.bonds / self.domain.sites
        return pairs * np.array([2 if a == b else 1 for a, b in self.pairs]) / ends

    def snapshots(self) -> list[Snapshot]:
        """The snapshots that whole replicas lived to take, by replica and then by time."""
        record, found, numbered = self.setup.record, [], 0
        for source in self.sources:
            replicas = np.flatnonzero(source.done[: record.snapshot_replicas]).tolist()
            for number, replica in enumerate(replicas, numbered):
                taken = (time for time in record.snapshots if time <= self.last_steps[number])
                found += [Snapshot(source, replica, time, number) for time in taken]
            numbered += int(source.done.sum())
        return found

    def lattice(self, snapshot: Snapshot, stride: int = 1) -> Integers:
        """A species for each site, or a plane of counts for each species."""
        frame = int(snapshot.source.file.snapshot_times.searchsorted(snapshot.time))
        planes = () if self.setup.one_a_site else (slice(len(self.species)),)
        return self._sites("snapshots", snapshot, (frame, *planes), stride)

    def landscape(self, snapshot: Snapshot, stride: int = 1) -> Floats | None:
        return self._sites("landscape", snapshot, (), stride) if self.setup.has_landscape else None

    def _sites(
        self, name: str, snapshot: Snapshot, index: tuple[int | slice, ...], stride: int
    ) -> np.ndarray:
        rows, columns = slice(0, self.domain.shape[0], stride), slice(self.domain.shape[1])
        with snapshot.source.file.open() as file:
            data = file[name][(snapshot.source.position, snapshot.replica, *index, rows, columns)]
        return np.asarray(data[..., ::stride])


def as_array(window: Window) -> Integers:
    return (
        np.arange(window.start, window.stop, window.step) if isinstance(window, range) else window
    )


def _rows(
    source: Source, name: str, replicas: slice, rows: Integers, own: tuple[slice, ...]
) -> Integers:
    """Rows that lie close together are read with those between them, and others one by one."""
    if rows[-1] - rows[0] < 8 * len(rows):
        data = source.read(name, replicas, slice(rows[0], rows[-1] + 1), *own)
        data = data[:, rows - rows[0]] if data.shape[1] > len(rows) else data
    elif len(strides := np.unique(np.diff(rows))) == 1:
        data = source.read(name, replicas, slice(rows[0], rows[-1] + 1, strides[0]), *own)
    else:
        data = source.read(name, replicas, rows, *own)
    return data.reshape(*data.shape[:2], -1)
