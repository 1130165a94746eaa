"""Starts, pulses and packing for any store of individuals, in terms of `take` and `replace`."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hpcsim.engines.individuals.planes import inner, new_planes
from hpcsim.engines.interface import Bytes, Model, Region, Removal, Start, weights_in
from hpcsim.engines.zones import pack_zones
from hpcsim.kernels.aliases import Array, Record, State
from hpcsim.kernels.jit import compiled, kernel
from hpcsim.kernels.random import (
    Stream,
    chance,
    fold,
    new_stream,
    nth_word,
    poisson,
    scale,
    shuffled_place,
    unit,
)
from hpcsim.kernels.structs import Box, Struct
from hpcsim.lattice.subdomain import Placement, Rect, Subdomain

# An individual outside a store: in messages and checkpoints. Its position is relative to a
# rectangle. Its tag tells it from others on its site, and is the same in every layout.
INDIVIDUAL = np.dtype(
    [("tag", "<u8"), ("row", "<i4"), ("column", "<i4"), ("trait", "<f4"), ("species", "<i4")]
)


class PopulationRegion(Region):
    """Its kernels get a named tuple in a box, which is replaced as the population grows."""

    state: State

    def __init__(
        self, model: Model, subdomain: Subdomain, count_type: type[np.integer], poisson_start: bool
    ) -> None:
        """Without a `poisson_start`, a random start has at most one of each species a site."""
        self.model, self.subdomain, self._poisson_start = model, subdomain, poisson_start
        self.make_planes(count_type)
        self._bands = subdomain.bands(2**20)
        self._stream, self._box = new_stream(), Box(value=None)

    @property
    def struct(self) -> Struct:
        if self._box.value is not self.state:
            self._box = Box(value=self.state)
        return self._box

    def make_planes(self, count_type: type[np.integer]) -> None:
        """Make the planes of counts anew, with this type."""
        self.planes = new_planes(self.subdomain, len(self.model.species), count_type)
        self.occupancy = inner(self.planes, self.planes.counts)

    def set_zones(self, zones: Sequence[NDArray[np.bool_]]) -> None:
        owned, length = self.subdomain.owned.slices, self.planes.counts.shape[1]
        planes = pack_zones(zones, length, lambda plane: inner(self.planes, plane)[owned])
        self.planes = self.planes._replace(zones=planes, zone_count=len(zones))
        self.state = self.state._replace(planes=self.planes)

    def set_walls(self, walls: NDArray[np.bool_], sites: int) -> None:
        for band in self._bands:
            individuals = self.take(band)
            lost = walls[band.slices][individuals["row"], individuals["column"]]
            if lost.any():
                self.replace(band, individuals[~lost])

    def add(self, heads: Array, key: np.uint64) -> None:
        for band in self._bands:
            more = self._newcomers(heads[:, band.slices[0], band.slices[1]], band, key)
            self.replace(band, np.concatenate([self.take(band), more]))

    def _newcomers(self, heads: Array, band: Rect, key: np.uint64) -> Array:
        individuals = np.empty(int(heads.sum()), INDIVIDUAL)
        compiled(_populate)(individuals, heads, self.subdomain.placement(band), key)
        individuals["trait"] = self.model.first_trait
        return individuals

    @abstractmethod
    def take(self, rect: Rect) -> Array:
        """Return copies of the individuals in a rectangle of the subdomain."""

    @abstractmethod
    def replace(self, rect: Rect, individuals: Array) -> None:
        """Make these, in this order, the individuals of a rectangle of the subdomain."""

    def start(self, start: Start, key: np.uint64) -> None:
        owned = self.subdomain.owned
        counts = self.occupancy[:, owned.slices[0], owned.slices[1]]
        self.clear()
        if start.lattice is None:
            amounts = (start.densities, start.counts, self._poisson_start)
            compiled(_scatter)(counts, self.subdomain.placement(owned), *amounts, key, self._stream)
        else:
            counts[...] = start.lattice.read(owned.moved(*self.subdomain.origin))
        for band in self._bands:
            part = self.occupancy[:, band.slices[0], band.slices[1]]
            self.replace(band, self._newcomers(part, band, key))

    def pulse(self, removal: Removal, key: np.uint64) -> None:
        for band in self._bands:
            individuals = self.take(band)
            where, weights = self.subdomain.placement(band), weights_in(removal, band)
            kept = compiled(_strike)(individuals, where, removal.probabilities, weights, key)
            self.replace(band, individuals[:kept])

    def pack(self, rect: Rect) -> Bytes:
        return self.take(rect).view(np.uint8)

    def unpack(self, rect: Rect, data: Bytes) -> None:
        individuals, part = data.view(INDIVIDUAL), rect.overlap(self.subdomain.with_halo)
        if part == rect:
            self.replace(rect, individuals)
        elif part:
            inside = part.moved(-rect.top, -rect.left)
            rows, columns = individuals["row"], individuals["column"]
            kept = (inside.top <= rows) & (rows < inside.bottom)
            individuals = individuals[kept & (inside.left <= columns) & (columns < inside.right)]
            individuals["row"] -= inside.top
            individuals["column"] -= inside.left
            self.replace(part, individuals)


def _scatter(
    planes: Array,
    where: Placement,
    densities: Array,
    counts: Array,
    crowded: bool,
    key: np.uint64,
    stream: Stream,
) -> None:
    """Scatter each species by itself: any number a site if `crowded`, and else at most one."""
    top, left, rows, columns = where
    for species in range(len(planes)):
        plane, own_key = planes[species], fold(key, species)
        for i in range(plane.shape[0]):
            for j in range(plane.shape[1]):
                stream[0] = fold(own_key, (top + i) * columns + left + j)
                if crowded:
                    plane[i, j] = poisson(stream, densities[species])
                elif counts[species] < 0:
                    plane[i, j] = chance(stream, densities[species])
                else:
                    place = shuffled_place(own_key, top + i, left + j, rows, columns)
                    plane[i, j] = place < counts[species]
        for k in range(counts[species] if crowded else 0):
            i = scale(nth_word(own_key, 2 * k), rows) - top
            j = scale(nth_word(own_key, 2 * k + 1), columns) - left
            if 0 <= i < plane.shape[0] and 0 <= j < plane.shape[1]:
                plane[i, j] += 1


def _populate(individuals: Array, planes: Array, where: Placement, key: np.uint64) -> None:
    n = 0
    for i in range(planes.shape[1]):
        for j in range(planes.shape[2]):
            for species in range(len(planes)):
                for k in range(planes[species, i, j]):
                    one = individuals[n]
                    one.row, one.column, one.species = i, j, species
                    one.tag = nth_word(_site_key(fold(key, -1), where, one), k)
                    n += 1


def _strike(
    individuals: Array, where: Placement, probabilities: Array, weights: Array, key: np.uint64
) -> int:
    """Move the survivors to the front, and count them."""
    kept = 0
    for one in individuals:
        chance = probabilities[one.species] * (weights[one.row, one.column] if weights.size else 1)
        if unit(fold(_site_key(key, where, one), one.tag)) >= chance:
            individuals[kept] = one
            kept += 1
    return kept


@kernel
def _site_key(key: np.uint64, where: Placement, one: Record) -> np.uint64:
    top, left, _, columns = where
    return fold(fold(key, one.species), (top + one.row) * columns + left + one.column)
