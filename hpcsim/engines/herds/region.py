"""The region that holds a synchronous model's animals and cover."""

import contextlib
import functools
import mmap

import numpy as np
from numpy.typing import NDArray

from hpcsim.engines.herds import blocks
from hpcsim.engines.herds.blocks import Herds, animals_of, place_in_subdomain, site_in_buffer
from hpcsim.engines.herds.cover import new_regrowth, places_of
from hpcsim.engines.herds.land import ANIMAL, COARSE, Land, Terrain, appeal
from hpcsim.engines.individuals.planes import (
    Planes,
    count_owned,
    count_zones,
    plane_length,
    wrap_border,
)
from hpcsim.engines.individuals.region import INDIVIDUAL, PopulationRegion
from hpcsim.engines.interface import Model, Start
from hpcsim.kernels.aliases import Array, Kernel, Lanes, Record, Rules
from hpcsim.kernels.copying import fill
from hpcsim.kernels.jit import bind, compiled, kernel, subroutine, unbound
from hpcsim.kernels.lanes import aligned_zeros, bits, load, maximum, minimum
from hpcsim.kernels.structs import Box
from hpcsim.lattice.stepping import Context
from hpcsim.lattice.subdomain import Rect, Subdomain

_DIRECTIONS = [(down, across) for down in (-1, 0, 1) for across in (-1, 0, 1) if down or across]


class HerdRegion(PopulationRegion):
    """Every rank steps its halo too. That leaves its own sites right; then halos are renewed.

    Heads are counted in bytes until some site could get too many for that.
    """

    state: Herds

    def __init__(self, model: Model, subdomain: Subdomain, step: Kernel) -> None:
        super().__init__(model, subdomain, np.uint8, poisson_start=False)
        self.advance = bind(_advance, step_blocks=bind(blocks.step_blocks, step=step))
        self.measure = _measure
        whole = blocks.is_whole(subdomain.shape, model.checked)
        side, species = max(subdomain.shape) if whole else blocks.SIDE, len(model.species) - 1
        layout = blocks.cut_into_blocks(subdomain.shape, model.reach, side)
        self._lines = [layout.lines(axis, subdomain.shape[axis]) for axis in (0, 1)]
        count, sites = len(layout.blocks), self._lines[0].shape[1] * self._lines[1].shape[1]
        rows, columns = (subdomain.coordinates(axis)[self._lines[axis][:, 1:-1]] for axis in (0, 1))
        row_starts, columns, runs = places_of(rows, columns, subdomain.domain.torus[1])
        land = _new_land(model, subdomain, self.planes, *layout.buffer)
        hilly = model.has_landscape
        self.state = Herds(
            planes=self.planes,
            before=self.planes.counts[:0],
            layout=layout,
            pool=np.zeros(0, ANIMAL),
            aside=np.zeros(0, ANIMAL),
            sizes=np.zeros((count, species), np.int64),
            own=np.zeros((count, species), np.int64),
            rims=np.zeros((count, species), np.int64),
            heights=np.zeros((count, sites * hilly), np.float32),
            walls=np.zeros((count, sites * subdomain.domain.has_walls), bool),
            bounds=aligned_zeros(count * 8 * len(land.sites) * hilly, np.int16).reshape(count, -1),
            row_starts=row_starts,
            columns=columns,
            runs=runs,
            land=land,
        )
        self._lay_planes()

    def set_landscape(self, landscape: Array) -> None:
        self.landscape = np.asarray(landscape, np.float32)
        self._share_out(self.landscape, self.state.heights)

    def set_walls(self, walls: NDArray[np.bool_], sites: int) -> None:
        self._share_out(walls, self.state.walls)
        super().set_walls(walls, sites)

    def _share_out(self, plane: Array, buffers: Array) -> None:
        """Give each buffer its part of the heights or the walls, and renew its directions."""
        state = self.state
        for k, block in enumerate(state.layout.blocks):
            rows, columns = self._lines[0][block["row"]], self._lines[1][block["column"]]
            buffers[k] = plane[np.ix_(rows, columns)].ravel()
            own = {"heights": state.heights[k], "walls": state.walls[k], "bounds": state.bounds[k]}
            compiled(_share_directions)(state.land.terrain._replace(**own), len(columns))

    def start(self, start: Start, key: np.uint64) -> None:
        if start.lattice is not None and start.lattice.largest.max() > 255:
            self._widen()
        super().start(start, key)

    def clear(self) -> None:
        state = self.state
        state.sizes[...] = state.own[...] = state.rims[...] = self.planes.counts[...] = 0

    def take(self, rect: Rect) -> Array:
        individuals = np.empty(int(self.occupancy[(slice(None), *rect.slices)].sum()), INDIVIDUAL)
        compiled(_copy_out)(self.state, rect, individuals)
        return individuals

    def replace(self, rect: Rect, individuals: Array) -> None:
        arriving, homes = np.zeros_like(self.state.sizes), self._homes
        compiled(_count_arrivals)(rect, individuals, *homes, arriving)
        self._reserve((self.state.sizes + arriving).max(axis=1, initial=0))
        self.occupancy[(slice(None), *rect.slices)] = 0
        if not compiled(_copy_in)(self.state, rect, individuals, *homes):
            self._widen()
            self.replace(rect, individuals)

    def snapshot(self) -> Array:
        return self.occupancy

    def provide(self, rules: Rules, context: Context) -> None:
        compiled(blocks.room_needed)(self.state, needs := np.zeros(len(self.state.sizes), np.int64))
        self._reserve(needs)
        if compiled(_may_overflow)(self.planes):
            self._widen()

    @functools.cached_property
    def _homes(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Return what each row and column of the subdomain adds to the number of a site's block."""
        tops, lefts = (np.unique(self.state.layout.blocks[edge]) for edge in ("top", "left"))
        rows, columns = map(np.arange, self.subdomain.shape)
        row, column = tops.searchsorted(rows, "right") - 1, lefts.searchsorted(columns, "right") - 1
        return row * len(lefts), column

    def _widen(self) -> None:
        old = self.planes
        self.make_planes(np.uint32)
        self.planes.counts[...] = old.counts
        self.planes = self.planes._replace(zones=old.zones, zone_count=old.zone_count)
        self._lay_planes()

    def _lay_planes(self) -> None:
        """Give the buffer counts of its own, unless it is the whole subdomain."""
        state, counts = self.state, self.planes.counts
        before = counts[:0]
        if len(state.sizes) > 1:
            before, length = np.zeros_like(counts[-1:]), len(state.land.sites)
            counts = aligned_zeros(len(counts) * length, counts.dtype).reshape(-1, length)
        land = state.land._replace(planes=state.land.planes._replace(counts=counts))
        self.state = state._replace(planes=self.planes, before=before, land=land)

    def _reserve(self, needs: NDArray[np.int64]) -> None:
        """Make room for so many of each species in each block."""
        old, table = self.state, self.state.layout.blocks
        if (needs <= table["room"]).all():
            return
        # What one block needs now, the others may soon.
        usual, species = min(needs.max(), 4 * len(old.land.sites)), old.sizes.shape[1]
        rooms = np.maximum(table["room"], 3 * needs.clip(usual) // 2 + 64)
        starts = species * (np.cumsum(rooms) - rooms)
        pool = _untouched(species * int(rooms.sum()), ANIMAL)
        for (k, kind), size in np.ndenumerate(old.sizes):
            source = old.pool[table["start"][k] + kind * table["room"][k] :]
            pool[starts[k] + kind * rooms[k] :][:size] = source[:size]
        table["start"], table["room"], most = starts, rooms, int(rooms.max())
        land = old.land._replace(
            following=_untouched(species * most, np.dtype(np.uint32)).reshape(species, most),
            chosen=_untouched(most, np.dtype(np.uint32)),
            rivals=_untouched(most, np.dtype(np.uint32)),
        )
        self.state = old._replace(pool=pool, aside=_untouched(most, ANIMAL), land=land)


def _untouched(length: int, dtype: np.dtype[np.generic]) -> Array:
    """Return zeros that take memory only where they are written. numpy would ask for huge pages."""
    memory = mmap.mmap(-1, max(1, length) * dtype.itemsize, mmap.MAP_PRIVATE)
    with contextlib.suppress(AttributeError, OSError):
        memory.madvise(mmap.MADV_NOHUGEPAGE)
    return np.frombuffer(memory, dtype, length)


def _new_land(model: Model, subdomain: Subdomain, planes: Planes, rows: int, columns: int) -> Land:
    """Make the land of a buffer, with all that is the same for every block."""
    species, stride = len(model.species) - 1, columns + 2
    length, back = plane_length(rows, stride), np.array([0, 1, -1])
    above_below, left_right = (np.array([1, *[0] * n, 2], np.uint8) for n in (rows, columns))
    directions = [(0, -1), (0, 1)] * 4 if subdomain.domain.line else _DIRECTIONS
    terrain = Terrain(
        steps=np.array([down * stride + across for down, across in directions]),
        border=np.add.outer(3 * above_below, left_right).ravel(),
        wraps=np.add.outer(back * rows * stride, back * columns).ravel(),
        heights=np.zeros(0, np.float32),
        walls=np.zeros(0, bool),
        bounds=np.zeros(0, np.int16),
    )
    return Land(
        planes=planes._replace(rows=rows, stride=stride),
        terrain=terrain,
        regrowth=new_regrowth(length),
        animals=np.zeros((1, 0), ANIMAL),
        sizes=np.zeros(species, np.int64),
        first=np.zeros((species, length), np.uint32),
        following=np.zeros((species, 0), np.uint32),
        largest=np.zeros(length, np.uint64),
        sites=np.zeros(length, np.uint32),
        chosen=np.zeros(0, np.uint32),
        rivals=np.zeros(0, np.uint32),
        hilly=model.has_landscape or None,
        walled=subdomain.domain.has_walls or None,
        checked=model.checked,
    )


step_blocks: Kernel = unbound


def _advance(box: Box, rules: Box, context: Context) -> bool:
    return not _may_overflow(box.value.planes) and step_blocks(box.value, rules.value, context.key)


@subroutine
def _may_overflow(planes: Planes) -> bool:
    """Say whether a count may overflow in the next step.

    A site draws on three rows of three sites, and each animal that comes may breed.
    """
    most = 255 // (3 * 2)
    for species in range(len(planes.counts) - 1 if planes.counts.itemsize == 1 else 0):
        counts = planes.counts[species]
        if bits(_largest(counts) > most // 3):
            wrap_border(counts, planes.rows, planes.stride)
            for at in range(planes.stride, (planes.rows + 1) * planes.stride, 32):
                three = minimum(load(counts, at, 32), most + 1)
                for across in 1, 2:
                    three += minimum(load(counts, at + across, 32), most + 1)
                if bits(three > most):
                    return True
    return False


@kernel
def _largest(counts: Array) -> Lanes:
    largest = load(counts, 0, 64)
    for at in range(64, len(counts), 64):
        largest = maximum(largest, load(counts, at, 64))
    return largest


def _measure(box: Box, complete: bool, record: NDArray[np.int64]) -> None:
    herds = box.value
    fill(record, 0)
    species = len(herds.planes.counts)
    count_owned(herds.planes, record[:species], record[species : len(record) * complete])
    count_zones(herds.planes, record)


def _share_directions(terrain: Terrain, stride: int) -> None:
    for site in range(stride + 1, len(terrain.heights) - stride - 1):
        total, so_far = 0.0, 0.0
        for direction in range(8):
            total += appeal(terrain, site, direction)
        for direction in range(8):
            so_far += appeal(terrain, site, direction)
            share = so_far / total if total else (direction + 1) / 8
            terrain.bounds[8 * site + direction] = min(COARSE - 1, COARSE * share)


@kernel
def _holds(rect: Rect, row: int, column: int) -> bool:
    return (rect[0] <= row) & (row < rect[1]) & (rect[2] <= column) & (column < rect[3])


@kernel
def _meets(rect: Rect, block: Record) -> bool:
    in_rows = block.top < rect[1] and rect[0] < block.bottom
    return bool(in_rows and block.left < rect[3] and rect[2] < block.right)


def _copy_out(herds: Herds, rect: Rect, individuals: Array) -> None:
    (top, bottom, left, right), n, cover = rect, 0, herds.sizes.shape[1]
    for index, block in enumerate(herds.layout.blocks):
        for species in range(cover * _meets(rect, block)):
            for animal in animals_of(herds, block, species)[: herds.sizes[index, species]]:
                row, column = place_in_subdomain(herds, block, animal.site)
                if _holds(rect, row, column) and animal.health >= 0:
                    one = individuals[n]
                    one.row, one.column, one.species = row - top, column - left, species
                    one.tag, one.trait = animal.variate, animal.health
                    n += 1
    for row in range(top, bottom):
        for column in range(left, right):
            if herds.planes.counts[cover, (row + 1) * herds.planes.stride + column + 1]:
                one = individuals[n]
                one.row, one.column, one.species = row - top, column - left, cover
                one.tag, one.trait = 0, 0
                n += 1


def _count_arrivals(
    rect: Rect, individuals: Array, by_row: Array, by_column: Array, arriving: Array
) -> None:
    for one in individuals:
        if one.species < arriving.shape[1]:
            arriving[by_row[rect[0] + one.row] + by_column[rect[2] + one.column], one.species] += 1


def _copy_in(herds: Herds, rect: Rect, individuals: Array, by_row: Array, by_column: Array) -> bool:
    """Copy individuals into their blocks. Return False if a count overflowed."""
    table, sizes, counts = herds.layout.blocks, herds.sizes, herds.planes.counts
    for index, block in enumerate(table):
        for species in range(sizes.shape[1] * _meets(rect, block)):
            animals, kept = animals_of(herds, block, species), 0
            for animal in animals[: sizes[index, species]]:
                animals[kept] = animal
                kept += not _holds(rect, *place_in_subdomain(herds, block, animal.site))
            sizes[index, species] = kept
    for one in individuals:
        row, column = rect[0] + one.row, rect[2] + one.column
        site, index = (row + 1) * herds.planes.stride + column + 1, by_row[row] + by_column[column]
        counts[one.species, site] += 1
        if not counts[one.species, site]:
            return False
        if one.species < sizes.shape[1]:
            animal = animals_of(herds, table[index], one.species)[sizes[index, one.species]]
            animal.variate, animal.health = one.tag, one.trait
            animal.site = site_in_buffer(herds, table[index], row, column)
            sizes[index, one.species] += 1
    for index, block in enumerate(table):
        if len(table) > 1 and _meets(rect, block):
            blocks.trim(herds, index)
    return True
