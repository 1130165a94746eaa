"""One point of a sweep, whose replicas may lie in several files."""

import bisect
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim_analysis.arrays import Flags, Floats, Integers
from hpcsim_analysis.formatting import shown
from hpcsim_analysis.reading.file import ResultsFile
from hpcsim_analysis.reading.forcing import Forcing
from hpcsim_analysis.reading.setup import Setup, Stage

if TYPE_CHECKING:
    from hpcsim_analysis.reading.fates import Fates


# Steps in order: a range of records, or an array of any steps at which the counts were kept.
Window = range | Integers


SITES, BONDS = "habitable_sites", "habitable_bonds"

_IN_A_ZONE = {"counts": "zone_counts", SITES: "zone_sites"}
_BLOCK = 2**20  # numbers read at a time


class Source(NamedTuple):
    """A point's place in one results file."""

    file: ResultsFile
    position: int  # of the point in that file

    @property
    def setup(self) -> Setup:
        """Return the point's setup in this file."""
        return self.file.experiment.setups[self.position]

    @property
    def done(self) -> NDArray[np.bool_]:
        """Return which of the point's replicas in this file are whole."""
        return self.file.done[self.position, : self.setup.replicas]

    @property
    def formats(self) -> NDArray[np.uint8]:
        """The format in which each replica was begun."""
        return self.file.formats[self.position, : self.setup.replicas]

    def read(self, name: str, *index: slice | Integers) -> Integers:
        """Read part of one of the point's datasets."""
        return self.file.read(name, self.position, *index)


class Block(NamedTuple):
    """Values by replica, record and column.

    They are 0 where the replica has ended or has no habitat.
    """

    replicas: Integers  # numbered from 0 among the point's whole replicas
    records: slice  # within the window that was asked for
    values: Floats
    valid: NDArray[np.bool_]


@dataclass(eq=False)
class Point:
    """Reads one point's records, from all its files.

    On a habitat, its records are read as those of a full lattice with the same densities.
    """

    setup: Setup
    sources: list[Source] = field(default_factory=list)
    zone: str | None = None  # to which the counts are limited; there are then no pairs
    as_heads: bool = False  # whether the counts are left as they are
    as_sums: bool = False  # whether they are the means over the steps since the last record

    def __post_init__(self) -> None:
        """Repeat what nearly every verb needs of the setup."""
        setup = self.setup
        self.swept, self.is_control, self.domain = setup.swept, setup.is_control, setup.domain
        self.species, self.background, self.trait = setup.species, setup.background, setup.trait
        self.steps, self.every = setup.steps, setup.record.every
        self.organisms = [name for name in self.species if name != self.background]
        self.pairs = _pairs(len(self.species))

    @property
    def label(self) -> str:
        """Return the swept keys and their values as text."""
        return ", ".join(f"{key} = {shown(value, 12)}" for key, value in self.swept.items())

    @property
    def has_room(self) -> bool:
        """Return whether densities are taken over fewer sites than the lattice's."""
        return (self.domain.walled or self.zone is not None) and not self.as_heads

    @cached_property
    def heads(self) -> "Point":
        """Return the view whose densities, times the lattice's sites, are head counts."""
        return replace(self, as_heads=True)

    @cached_property
    def sums(self) -> "Point | None":
        """Return the view whose means over a window are of every step.

        It is None if those of the records must do.
        """
        steady = all(one.at % self.every == 0 and not one.of_maps for one in self.setup.stages)
        kept = self.keeps_between and self.zone is None and (steady or not self.domain.walled)
        return replace(self, as_sums=True) if kept and self.every > 1 else None

    @cached_property
    def perturbation_times(self) -> list[int]:
        """Return the steps of the presses and pulses.

        Of a pulse that repeats they hold the first, and the last if the run goes on without it.
        """
        return sorted(set().union(*self._times_by_kind.values()))

    @cached_property
    def every_perturbation(self) -> list[int]:
        """Return the steps of the presses and pulses, with every repeat."""
        return sorted({*self.perturbation_times}.union(*(one.times for one in self.setup.pulses)))

    def begun_together(self, at: int) -> list[int]:
        """Return this step, and those of the series of pulses that begin within a cycle of it."""
        series = [one for one in self.setup.pulses if one.every]
        first = [one for one in series if one.at <= at < one.at + one.every]
        if not any(one.at == at for one in series):
            return [at]
        earliest = min(first, key=lambda one: one.at)
        return sorted({one.at for one in series if 0 <= one.at - earliest.at < earliest.every})

    def last_change(self, before: float) -> int:
        """Return the last perturbation or end of a ramp before this step, or -1."""
        times = self._change_times
        return times[k - 1] if (k := bisect.bisect_left(times, before)) else -1

    @cached_property
    def _change_times(self) -> list[int]:
        return sorted({*self.perturbation_times, *(one.at for one in self.setup.stages[1:])})

    @cached_property
    def forcing(self) -> Forcing:
        """Return what changes with the time in this point."""
        return Forcing(self.setup)

    def kinds_of_perturbation(self, at: int | None = None) -> list[str]:
        """Return which of "press", "pulse" and "last pulse" it has, at that step or at any."""
        times = self._times_by_kind
        return [kind for kind in times if (times[kind] if at is None else at in times[kind])]

    @cached_property
    def _times_by_kind(self) -> dict[str, set[int]]:
        presses, pulses = self.setup.presses, self.setup.pulses
        series = [one for one in pulses if one.every]
        ended = [one for one in series if one.last + one.every < self.steps]
        ended = [one for one in ended if not any(0 < p.last - one.last < one.every for p in series)]
        return {
            "press": {one.at for one in presses},
            "pulse": {one.at for one in pulses},
            "last pulse": {one.last for one in ended},
        }

    @cached_property
    def whole(self) -> int:
        """Count the whole replicas in all files."""
        return sum(int(source.done.sum()) for source in self.sources)

    @cached_property
    def last_steps(self) -> Integers:
        """Return the last step of each whole replica."""
        return self.of_replicas("last_step")

    @cached_property
    def fates(self) -> "Fates":
        """Return what became of each species in each whole replica."""
        from hpcsim_analysis.reading.fates import read_fates

        return read_fates(self)

    @cached_property
    def keeps_between(self) -> bool:
        """Return whether the counts between sparse records were kept, as format 1 did not."""
        return all(
            source.file.version > 1 and (source.formats[source.done] > 1).all()
            for source in self.sources
        )

    @cached_property
    def extra_steps(self) -> Integers:
        """Return steps between records at which the counts were kept, the last step among them."""
        if self.every == 1 or not self.keeps_between:
            return np.zeros(0, np.int64)
        source = self.sources[0]
        steps = np.array([self.steps])
        if "extra_counts" in source.file.variables:
            steps = np.union1d(source.read("extra_steps"), steps)
        return steps[(steps > 0) & (steps % self.every > 0)]

    def stage_after(self, step: int) -> Stage:
        """Return the stage that holds just after this step."""
        stages = self.setup.stages
        return stages[bisect.bisect_right(stages, step, key=lambda one: one.at) - 1]

    def has_counts_at(self, step: int) -> bool:
        """Return whether the counts of this step were kept."""
        if self.setup.observed:
            return step in self.setup.record.snapshots
        return 0 <= step <= self.steps and (step % self.every == 0 or step in self.extra_steps)

    def of_replicas(self, name: str) -> Integers:
        """Read a dataset without time, for the whole replicas."""
        parts = [one.read(name, slice(one.setup.replicas))[one.done] for one in self.sources]
        found = np.concatenate(parts) if len(parts) > 1 else parts[0]
        return found[:, : len(self.species)] if found.ndim > 1 else found

    def identities(self) -> list[tuple[int, int]]:
        """Return the seed and number of each whole replica. Paired replicas have the same."""
        numbers = ((s.setup.seed, np.flatnonzero(s.done).tolist()) for s in self.sources)
        return [(seed, replica) for seed, replicas in numbers for replica in replicas]

    def window(self, start: float = 0, end: float | None = None) -> range:
        """Return the recorded times from `start` to `end`, both included."""
        end = self.steps if end is None else min(end, self.steps)
        first = math.ceil(min(max(0, start), self.steps + 1) / self.every) * self.every
        return range(first, math.floor(max(end, -1)) + 1, self.every)

    def recorded(self, window: range) -> Window:
        """Return the window's steps that have a record, which images have only at their times."""
        if not self.setup.observed:
            return window
        return np.array([time for time in self.setup.record.snapshots if time in window], np.int64)

    def columns(self, name: str) -> tuple[int, ...]:
        """Return the shape of one record of a dataset."""
        if name in (SITES, BONDS):
            return ()
        if name == "trait_histograms":
            return len(self.species), self.setup.record.bins
        return (len(self.pairs if name == "pairs" else self.species),)

    def width(self, names: tuple[str, ...]) -> int:
        """Count the numbers in one record of these datasets together."""
        return sum(math.prod(self.columns(name)) for name in names)

    def blocks(
        self,
        names: tuple[str, ...],
        window: Window,
        columns: list[int] | None = None,
        per_site: bool = True,
    ) -> Iterator[Block]:
        """Yield the named datasets side by side, or some of their columns, in bounded blocks."""
        width = self.width(names)
        records = max(1, min(len(window), _BLOCK // width))
        at_once, numbered = max(1, _BLOCK // (records * width)), 0
        for source in self.sources:
            whole = source.done
            for first in range(0, len(whole), at_once):
                done = whole[first : first + at_once]
                numbers = np.arange(numbered, numbered + np.count_nonzero(done))
                numbered += len(numbers)
                last, replicas = self.last_steps[numbers], slice(first, first + len(done))
                reached = window[: bisect.bisect_right(window, int(last.max(initial=-1)))]
                for at in range(0, len(reached), records):
                    times = as_array(reached[at : at + records])
                    values, room = self._values(source, names, replicas, times, columns)
                    valid = times <= last[:, None]
                    if len(numbers) < len(done):
                        values = values[done]
                    if room is not None:
                        valid &= room[done]
                    if per_site:
                        values /= self.domain.sites
                    if not valid.all():
                        values[~valid] = 0
                    yield Block(numbers, slice(at, at + len(times)), values, valid)

    def _values(
        self,
        source: Source,
        names: tuple[str, ...],
        replicas: slice,
        times: Integers,
        columns: list[int] | None,
    ) -> tuple[Floats, Flags | None]:
        """Return the values, and where there is any habitat, if there may be none."""
        planes: list[np.ndarray] = []
        scales: list[Floats | None] = []
        sites = self._read(source, SITES, replicas, times)[..., 0] if self.has_room else None
        for name in names:
            summed, scale = name == "counts" and self.as_sums, None
            if sites is not None and name == "pairs":
                scale = self.domain.bonds / self._read(source, BONDS, replicas, times)[..., 0].clip(
                    1
                )
            elif sites is not None and name not in (SITES, BONDS):
                scale = self.domain.sites / sites.clip(1)
            if summed:
                scale = (1 if scale is None else scale) / times.clip(1, self.every)
            part = self._read(source, "count_sums" if summed else name, replicas, times)
            planes += [*part.transpose(2, 0, 1)]
            scales += [scale] * part.shape[2]
        # Each column lies in one piece, since numpy is ten times slower along a short last axis.
        chosen = range(len(planes)) if columns is None else columns
        values = np.array([planes[k] for k in chosen], float)
        for plane, k in zip(values, chosen, strict=True):
            if (scale := scales[k]) is not None:
                plane *= scale
        return values.transpose(1, 2, 0), None if sites is None else sites > 0

    def _read(self, source: Source, name: str, replicas: slice, times: Integers) -> Integers:
        own = tuple(map(slice, self.columns(name)))
        if self.zone is not None:
            zone = self.setup.record.zones.index(self.zone)
            name, own = _IN_A_ZONE[name], (slice(zone, zone + 1), *own)

        def records(steps: Integers) -> Integers:
            return _rows(source, name, replicas, source.file.times.searchsorted(steps), own)

        if self.every == 1 or (recorded := times % self.every == 0).all():
            return records(times)
        at_end = source.read(f"last_{name}", replicas, *own)
        data = at_end.reshape(len(at_end), 1, -1).repeat(len(times), axis=1)
        if recorded.any():
            data[:, recorded] = records(times[recorded])
        if (extra := ~recorded & (times != self.steps)).any():
            rows = self.extra_steps.searchsorted(times[extra])
            data[:, extra] = _rows(source, f"extra_{name}", replicas, rows, own)
        return data

    def with_habitat(self, window: Window) -> Flags:
        """Return which whole replicas have habitat at all of these steps that they reached."""
        found = np.ones(self.whole, bool)
        if self.is_ever_without_habitat:
            for replicas, _, sites, valid in self.heads.blocks((SITES,), window):
                found[replicas] &= ((sites[..., 0] > 0) | ~valid).all(axis=1)
        return found

    @cached_property
    def is_ever_without_habitat(self) -> bool:
        """Return whether some replica has no habitable site at some time."""
        return self.has_room and self._habitat[0] == 0

    @property
    def habitat_changes(self) -> bool:
        """Return whether the number of habitable sites changes within a replica."""
        return self.has_room and self._habitat[1]

    @cached_property
    def _habitat(self) -> tuple[float, bool]:
        fewest, most = np.full(self.whole, np.inf), np.zeros(self.whole)
        for window in self.recorded(self.window()), self.extra_steps:
            for replicas, _, sites, valid in self.heads.blocks((SITES,), window):
                least = sites[..., 0].min(axis=1, where=valid, initial=np.inf)
                fewest[replicas] = np.minimum(fewest[replicas], least)
                most[replicas] = np.maximum(most[replicas], sites[..., 0].max(axis=1))
        return fewest.min(initial=np.inf), bool((most > fewest).any())

    def pair_probabilities(self, pairs: Floats | float) -> Floats:
        """Turn unordered pairs per site into P_ab: that a site has a, and a given neighbour b."""
        ends = 2 * self.domain.bonds / self.domain.sites
        return pairs * np.array([2 if a == b else 1 for a, b in self.pairs]) / ends


@cache
def _pairs(count: int) -> list[tuple[int, int]]:
    return [(a, b) for b in range(count) for a in range(b + 1)]


def as_array(window: Window) -> Integers:
    """Return a window's steps as an array."""
    return (
        np.arange(window.start, window.stop, window.step) if isinstance(window, range) else window
    )


def _rows(
    source: Source, name: str, replicas: slice, rows: Integers, own: tuple[slice, ...]
) -> Integers:
    """Read some rows of a dataset.

    Rows that lie close together are read with those between them, and others one by one.
    """
    first, last = rows.item(0), rows.item(-1)
    if last - first < 8 * len(rows):
        data = source.read(name, replicas, slice(first, last + 1), *own)
        data = data[:, rows - first] if data.shape[1] > len(rows) else data
    elif len(strides := np.unique(np.diff(rows))) == 1:
        data = source.read(name, replicas, slice(first, last + 1, strides[0]), *own)
    else:
        data = source.read(name, replicas, rows, *own)
    return data.reshape(*data.shape[:2], -1)
