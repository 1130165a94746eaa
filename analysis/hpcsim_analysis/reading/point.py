"""One point of a sweep, whose replicas may lie in several files."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim_analysis.reading.file import ResultsFile
from hpcsim_analysis.statistics.samples import Floats

Integers = NDArray[np.int64]

_BLOCK = 2**20  # numbers read at a time


class Source(NamedTuple):
    file: ResultsFile
    position: int  # of the point in that file

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self.file.experiment["points"][self.position]["settings"])

    @property
    def done(self) -> NDArray[np.bool_]:
        return self.file.done[self.position, : self.settings["replicas"]]


class Block(NamedTuple):
    """Values per site, by replica, record and column. They are 0 where `valid` is false."""

    replicas: Integers  # numbered from 0 among the point's whole replicas
    records: slice  # within the window that was asked for
    values: Floats
    valid: NDArray[np.bool_]


class Picture(NamedTuple):
    source: Source
    replica: int
    time: int


@dataclass(eq=False)
class Point:
    stored: dict[str, Any]  # its entry in the resolved experiment
    sources: list[Source] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.settings: dict[str, Any] = self.stored["settings"]
        self.species: list[str] = self.stored["species"]
        self.organisms = [name for name in self.species if name != self.stored["empty"]]
        self.swept = {label: _plain(value) for label, value in self.stored["swept"].items()}
        self.shape: tuple[int, int] = tuple(self.settings["size"])
        self.sites = math.prod(self.shape)
        self.steps: int = self.settings["steps"]
        self.every: int = self.settings["record"]["every"]
        self.neighbours = 8 if self.settings["neighbourhood"] == "moore" else 4
        self.pairs = [(a, b) for b in range(len(self.species)) for a in range(b + 1)]

    @property
    def label(self) -> str:
        values = (f"{v:g}" if isinstance(v, float) else v for v in self.swept.values())
        return ", ".join(f"{key} = {value}" for key, value in zip(self.swept, values, strict=True))

    @property
    def perturbation_times(self) -> list[int]:
        return sorted({one["at"] for one in self.settings["press"] + self.settings["pulse"]})

    @cached_property
    def whole(self) -> int:
        return sum(int(source.done.sum()) for source in self.sources)

    @cached_property
    def last_steps(self) -> Integers:
        return self.of_replicas("last_step")

    def of_replicas(self, name: str) -> NDArray[Any]:
        """A dataset without time, for the whole replicas."""
        parts = []
        for source in self.sources:
            with source.file.open() as file:
                parts.append(file[name][source.position, : len(source.done)][source.done])
        return np.concatenate([p[:, : len(self.species)] if p.ndim > 1 else p for p in parts])

    def identities(self) -> list[tuple[int, int]]:
        """The seed and number of each whole replica. Paired replicas have the same."""
        numbers = ((s.settings["seed"], np.flatnonzero(s.done).tolist()) for s in self.sources)
        return [(seed, replica) for seed, replicas in numbers for replica in replicas]

    def window(self, start: float = 0, end: float | None = None) -> range:
        """The recorded times from `start` to `end`, both included."""
        end = self.steps if end is None else min(end, self.steps)
        first = math.ceil(min(max(0, start), self.steps + 1) / self.every) * self.every
        return range(first, math.floor(max(end, -1)) + 1, self.every)

    def columns(self, name: str) -> tuple[int, ...]:
        count, bins = len(self.species), self.settings["record"]["bins"]
        return {"pairs": (len(self.pairs),), "trait_histograms": (count, bins)}.get(name, (count,))

    def blocks(self, names: tuple[str, ...], window: range) -> Iterator[Block]:
        """The named datasets side by side, in blocks of bounded size."""
        width = sum(math.prod(self.columns(name)) for name in names)
        records = max(1, min(len(window), _BLOCK // width))
        batch, numbered = max(1, _BLOCK // (records * width)), 0
        for source in self.sources:
            whole = source.done
            with source.file.open() as file:
                for first in range(0, len(whole), batch):
                    done = whole[first : first + batch]
                    numbers = np.arange(numbered, numbered + done.sum())
                    numbered += len(numbers)
                    last = self.last_steps[numbers]
                    reached = range(
                        window.start, min(window.stop, last.max(initial=-1) + 1), window.step
                    )
                    for at in range(0, len(reached), records):
                        times = np.asarray(reached[at : at + records])
                        rows = source.file.times.searchsorted(times)
                        where = source.position, slice(first, first + len(done))
                        parts = [self._read(file[name], name, where, rows)[done] for name in names]
                        valid = times <= last[:, None]
                        values = np.concatenate(parts, axis=2) / self.sites
                        values[~valid] = 0
                        yield Block(numbers, slice(at, at + len(times)), values, valid)

    def _read(self, dataset: Any, name: str, where: tuple[Any, ...], rows: Integers) -> Any:
        own = (slice(length) for length in self.columns(name))
        data = dataset[(*where, slice(rows[0], rows[-1] + 1), *own)]
        if data.shape[1] > len(rows):
            data = data[:, rows - rows[0]]
        return data.reshape(*data.shape[:2], -1)

    def pair_probabilities(self, pairs: Floats) -> Floats:
        """From unordered pairs per site, P_ab: that a site has a, and a given neighbour b."""
        return pairs * np.array([2 if a == b else 1 for a, b in self.pairs]) / self.neighbours

    def pictures(self) -> list[Picture]:
        """The snapshots that whole replicas lived to take, by replica and then by time."""
        record, found, numbered = self.settings["record"], [], 0
        for source in self.sources:
            replicas = np.flatnonzero(source.done[: record["snapshot_replicas"]]).tolist()
            for replica, last in zip(replicas, self.last_steps[numbered:], strict=False):
                found += [Picture(source, replica, t) for t in record["snapshots"] if t <= last]
            numbered += int(source.done.sum())
        return found

    def snapshot(self, picture: Picture, stride: int = 1) -> NDArray[Any]:
        """A species for each site, or a plane of counts for each species."""
        frame = int(picture.source.file.snapshot_times.searchsorted(picture.time))
        planes = () if self.stored["one_a_site"] else (slice(len(self.species)),)
        return self._sites("snapshots", picture, (frame, *planes), stride)

    def landscape(self, picture: Picture, stride: int = 1) -> NDArray[Any] | None:
        return (
            self._sites("landscape", picture, (), stride) if self.stored["has_landscape"] else None
        )

    def _sites(
        self, name: str, picture: Picture, index: tuple[Any, ...], stride: int
    ) -> NDArray[Any]:
        rows, columns = slice(0, self.shape[0], stride), slice(self.shape[1])
        with picture.source.file.open() as file:
            data = file[name][(picture.source.position, picture.replica, *index, rows, columns)]
        return np.asarray(data[..., ::stride])


def _plain(value: Any) -> Any:
    """A swept value as one cell of a table."""
    if isinstance(value, list):
        sizes = len(value) == 2 and all(isinstance(side, int) for side in value)
        return ("x" if sizes else " ").join(str(_plain(item)) for item in value) or "none"
    if isinstance(value, dict):
        if list(value) == ["count"]:
            return value["count"]
        return " ".join(f"{key}={_plain(item)}" for key, item in value.items())
    return {None: "none", "inf": math.inf}.get(value, value)
