"""A point's snapshots, with their walls and zones."""

from typing import NamedTuple, cast

import numpy as np

from hpcsim_analysis.arrays import Flags, Floats, Integers
from hpcsim_analysis.reading.point import Point, Source


class Snapshot(NamedTuple):
    """One replica's lattice at one time.

    With a `stride`, its methods read only every so many rows and columns. What they return must not
    be changed, since small lattices are read many at once and kept.
    """

    point: Point
    source: Source
    replica: int  # in its file
    time: int
    number: int  # among the point's whole replicas

    def lattice(self, stride: int = 1) -> Integers:
        """Return a species for each site, or a plane of counts for each species."""
        planes = () if self.point.setup.one_a_site else (slice(len(self.point.species)),)
        return self._read("snapshots", (self._time_index, *planes), stride)

    def planes(self, names: list[str], stride: int = 1) -> list[np.ndarray]:
        """Return how many of each of these species a site has."""
        sites, indices = self.lattice(stride), map(self.point.species.index, names)
        return [sites == k if sites.ndim == 2 else sites[k] for k in indices]

    def habitable(self, stride: int = 1) -> Flags:
        """Return which sites are not walls."""
        if self.point.domain.walled:
            return self._read("snapshot_walls", (self._time_index,), stride) == 0
        return np.ones([-(-side // stride) for side in self.point.domain.shape], bool)

    def zones(self, stride: int = 1) -> dict[str, Flags]:
        """Return the sites of each zone."""
        zones = enumerate(self.point.setup.record.zones)
        return {
            name: self._read("snapshot_zones", (self._time_index, k), stride) > 0
            for k, name in zones
        }

    def landscape(self, stride: int = 1) -> Floats | None:
        """Return the replica's landscape, if it has one."""
        return self._read("landscape", (), stride) if self.point.setup.has_landscape else None

    @property
    def _time_index(self) -> int:
        return int(self.source.file.snapshot_times.searchsorted(self.time))

    def _read(self, name: str, index: tuple[int | slice, ...], stride: int) -> np.ndarray:
        rows, columns = self.point.domain.shape
        at = [cast(slice, one) for one in (self.replica, *index)]  # a number indexes as well
        where = *at, slice(0, rows, stride), slice(columns)
        return self.source.read(name, *where)[..., ::stride]


def snapshots_of(point: Point) -> list[Snapshot]:
    """Return the snapshots that whole replicas lived to take, by replica and then by time."""
    return [one for own in snapshots_by_replica(point).values() for one in own]


def snapshots_by_replica(point: Point) -> dict[int, list[Snapshot]]:
    """Return the snapshots by the number of each whole replica that was to take them.

    One that stopped may have none.
    """
    times, found, numbered = point.setup.record.snapshots, {}, 0
    for source in point.sources:
        replicas = np.flatnonzero(source.done[: source.setup.record.snapshot_replicas]).tolist()
        for number, replica in enumerate(replicas, numbered):
            taken = (time for time in times if time <= point.last_steps[number])
            found[number] = [Snapshot(point, source, replica, time, number) for time in taken]
        numbered += int(source.done.sum())
    return found
