"""What the results file holds: docs/results-file.md, as code."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Final, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from hpcsim.engines.interface import pair_index
from hpcsim.errors import InputError
from hpcsim.experiment import limits
from hpcsim.experiment.load import Experiment
from hpcsim.experiment.point import Point
from hpcsim.maps.files import MapFile
from hpcsim.storage.format import SHORTFALLS, Dataset, Dimension

_REPLICA: Final = ("point", "replica")
_RECORD: Final = (*_REPLICA, "time")
_PICTURE: Final = ("point", "snapshot_replica")


class Variable(NamedTuple):
    dimensions: tuple[Dimension, ...]
    dtype: str
    meaning: str


@dataclass(frozen=True)
class Schema:
    """Arrays are as large as the largest point needs. What no point writes takes no disk."""

    experiment: Experiment

    @cached_property
    def times(self) -> NDArray[np.int64]:
        """Return the steps at which any point takes a record."""
        times = np.zeros(1, np.int64)
        for steps, every in {(point.steps, point.record.every) for point in self.experiment.points}:
            times = np.union1d(times, np.arange(0, steps + 1, every))
            if len(times) > limits.MOST_RECORDS + 1:
                raise InputError(
                    f"the points record at over {limits.MOST_RECORDS:,} different times"
                )
        return times

    @cached_property
    def snapshot_times(self) -> list[int]:
        return sorted({time for point in self.experiment.points for time in point.record.snapshots})

    @cached_property
    def zones(self) -> list[str]:
        """Return the zones' names, which all points must share."""
        zones = {tuple(point.record.zones) for point in self.experiment.points}
        if len(zones) > 1:
            raise InputError("record.zones must be the same at every point")
        return list(*zones)

    @cached_property
    def map_files(self) -> dict[str, MapFile]:
        """Return the files by their map's name.

        If a sweep has several, the later ones are numbered.
        """
        alike: dict[str, dict[object, MapFile]] = {}
        for point in self.experiment.points:
            for name, file in point.field_spec.files.items():
                identity = file.digest, file.shape, file.georeferencing
                alike.setdefault(name, {}).setdefault(identity, file)
        return {
            name + f".{k}" * (k > 1): file
            for name, files in alike.items()
            for k, file in enumerate(files.values(), 1)
        }

    @cached_property
    def maps(self) -> list[str]:
        """Return the maps that are formulas."""
        each = (point.field_spec for point in self.experiment.points)
        return list(dict.fromkeys(n for one in each for n in one.names if n in one.formulas))

    @cached_property
    def sizes(self) -> dict[Dimension, int]:
        """Return the length of each dimension, which is the most that any point needs."""
        each = [self._own_sizes(point) for point in self.experiment.points]
        sizes = {name: max(own[name] for own in each) for name in each[0]}
        sizes["time"], sizes["snapshot_time"] = len(self.times), len(self.snapshot_times)
        sizes["point"] = len(each)
        sizes["zone"], sizes["map"] = len(self.zones), len(self.maps)
        return sizes

    @cached_property
    def variables(self) -> dict[Dataset, Variable]:
        """Return the dimensions, type and description of each dataset."""
        points = self.experiment.points
        model = points[0].model
        small = model.one_a_site and max(4 * point.domain.sites for point in points) < 2**31
        count = "<i4" if small else "<i8"
        variables: dict[Dataset, Variable] = {
            "done": Variable(_REPLICA, "u1", "1 once everything of this replica is in the file"),
            "last_step": Variable(_REPLICA, "<i8", "the step up to which the replica has data"),
            "ending": Variable(
                _REPLICA, "u1", "0 ran all steps, 1 stopped at an extinction, 2 hit the limit"
            ),
            "extinction_time": Variable(
                (*_REPLICA, "species"), "<i8", "first step without the species, or -1"
            ),
            "counts": Variable((*_RECORD, "species"), count, "number of individuals"),
            "pairs": Variable((*_RECORD, "pair"), count, "unordered pairs on neighbouring sites"),
        }
        variables |= self._between_records(count)
        if any(point.counts_room for point in points):
            variables |= self._of_room(count)
        if self.sizes["addition"]:
            for name, meaning in SHORTFALLS.items():
                variables[name] = Variable((*_REPLICA, "addition"), "<i8", meaning)
        if self.maps:
            dimensions: Final = ("point", "map_replica", "map", "row", "column")
            variables["map_values"] = Variable(dimensions, "<f4", "at the start of replica 0")
        if model.trait:
            traits: Final = (*_RECORD, "species")
            variables["trait_sums"] = Variable(traits, "<i8", "sum of the traits, times 2^24")
            variables["trait_histograms"] = Variable(
                (*traits, "bin"), "<i8", "individuals in equal bins from 0 to 1"
            )
        if self.snapshot_times:
            snapshot: Final = (*_PICTURE, "snapshot_time")
            grid: Final = ("row", "column")
            variables["snapshots"] = (
                Variable((*snapshot, *grid), "u1", "index of the species on each site")
                if model.one_a_site
                else Variable((*snapshot, "species", *grid), "<u4", "individuals on each site")
            )
            if any(point.domain.walled for point in points):
                variables["snapshot_walls"] = Variable((*snapshot, *grid), "u1", "1 on a wall")
            if self.zones:
                in_zone = Variable((*snapshot, "zone", *grid), "u1", "1 in the zone")
                variables["snapshot_zones"] = in_zone
            if any(point.model.has_landscape for point in points):
                variables["landscape"] = Variable(
                    (*_PICTURE, *grid), "<f4", "fixed value of each site"
                )
        return variables

    def _of_room(self, count: str) -> dict[Dataset, Variable]:
        """Return the habitat's and zones' datasets: at records, extra steps and the last step."""
        kinds: dict[str, Variable] = {
            "habitable_sites": Variable((), count, "sites that are not walls"),
            "habitable_bonds": Variable((), count, "pairs of those that are neighbours"),
        }
        if self.zones:
            kinds["zone_sites"] = Variable(("zone",), count, "habitable sites in the zone")
            kinds["zone_counts"] = Variable(("zone", "species"), count, "individuals in the zone")
        times: dict[str, tuple[Dimension, ...]] = {"": _RECORD, "last_": _REPLICA}
        if self.sizes["extra"]:
            times["extra_"] = (*_REPLICA, "extra")
        return {
            cast(Dataset, when + name): one._replace(dimensions=(*first, *one.dimensions))
            for when, first in times.items()
            for name, one in kinds.items()
        }

    def _between_records(self, count: str) -> dict[Dataset, Variable]:
        """Return the datasets that keep `record.every` from hiding anything."""
        each: Final = (*_REPLICA, "species")
        variables: dict[Dataset, Variable] = {
            "last_counts": Variable(each, count, "number of individuals at the last step"),
            "seen": Variable(each, "u1", "1 if the species was there at some step"),
        }
        if any(point.record.every > 1 for point in self.experiment.points):
            variables["count_sums"] = Variable(
                (*_RECORD, "species"), "<i8", "counts summed over the steps since the last record"
            )
        if self.sizes["extra"]:
            variables["extra_counts"] = Variable(
                (*_REPLICA, "extra", "species"), count, "number of individuals at extra_steps"
            )
        return variables

    def shape(self, name: Dataset) -> tuple[int, ...]:
        """Return a dataset's shape."""
        return tuple(self.sizes[dimension] for dimension in self.variables[name].dimensions)

    def disk_bytes(self) -> int:
        """Return what the file takes if every replica runs all its steps."""
        total = 2**17 + 8 * len(self.times)
        total += sum(
            math.prod(one.shape) * (4 if one.narrow else 8) for one in self.map_files.values()
        )
        for point in self.experiment.points:
            own = self._own_sizes(point)
            for dimensions, dtype, _ in self.variables.values():
                size = np.dtype(dtype).itemsize
                for dimension in dimensions:
                    size *= own[dimension]
                total += size
        return total

    @staticmethod
    def _own_sizes(point: Point) -> dict[Dimension, int]:
        species = len(point.model.species)
        return {
            "point": 1,
            "replica": point.replicas,
            "time": point.steps // point.record.every + 1,
            "extra": len(point.extra_steps),
            "addition": len(point.additions),
            "species": species,
            "pair": pair_index(0, species),
            "bin": point.bins,
            "snapshot_replica": point.snapshot_replicas,
            "snapshot_time": len(point.record.snapshots),
            "zone": len(point.record.zones),
            "map": len(point.field_spec.formulas),
            "map_replica": 1,
            "row": point.domain.shape[0],
            "column": point.domain.shape[1],
        }
