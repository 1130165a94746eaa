"""Stepping a large subdomain block by block, so that each step's passes stay in the cache.

A block is stepped as a small subdomain of its own, just as a rank's is: in a *buffer* that also has
copies of all within the model's reach. That leaves the block's own sites right. The animals stay
with their block, and their sites are those of its buffer. Those on its *rim*, which other buffers
need, are kept last. A smaller subdomain is one block, which is stepped in place.
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy import uint32, uint64
from numpy.typing import NDArray

from hpcsim.engines.herds.cover import Regrowth
from hpcsim.engines.herds.land import Land, Terrain
from hpcsim.engines.individuals.planes import Planes
from hpcsim.kernels.aliases import Array, Kernel, Record, Rules
from hpcsim.kernels.copying import copy_run, fill
from hpcsim.kernels.jit import inlined, kernel, signed, subroutine, unbound
from hpcsim.kernels.lanes import prefetch
from hpcsim.lattice.domain import Shape

SIDE = 120  # of a block, about
LARGEST_WHOLE = 512**2  # sites, up to which blocks cost more than they save

_CACHED_SITES = 16_000  # a larger block has its animals sorted now and then
_STEPS_A_SORT = 32

_AHEAD = 8  # rows, for prefetching
_SPARE = 2  # empty lines in a buffer, so that no animal goes round it

# Where a site of a buffer lies: 3 · down + across, each 0 in the middle, 1 on the first lines and 2
# on the last ones; or outside the block.
_OUTSIDE = 9
_STEP = 0, -1, 1

# Its place among the blocks, its edges in the subdomain, which of `Blocks.parts` is its own, and
# its animals' place in the pool. There each species has `room`.
_BLOCK = np.dtype(
    [(name, np.int64) for name in ("row", "column", "top", "bottom", "left", "right", "shape")]
    + [("start", np.int64), ("room", np.int64)]
)
# A buffer that needs a copy of an animal, and what to add to its site for that.
_TARGET = np.dtype([("block", np.int32), ("shift", np.int32)])


class Layout(NamedTuple):
    blocks: Array
    halo: Shape  # of a buffer, which is 0 along an axis that is not cut
    buffer: Shape
    parts: NDArray[np.uint8]  # for each shape of block, where each site of its buffer lies
    targets: Array  # by block and part; -1 ends them

    def lines(self, axis: int, side: int) -> NDArray[np.int64]:
        """Return the subdomain's lines in each buffer and its border, by line of blocks."""
        firsts = np.unique(self.blocks[("top", "left")[axis]]) - self.halo[axis]
        return np.asarray((firsts[:, None] + np.arange(-1, self.buffer[axis] + 1)) % side)


class Herds(NamedTuple):
    planes: Planes  # of the whole subdomain
    before: Array  # the cover's as the step began, in one row; empty for one block
    layout: Layout
    pool: Array  # of animals
    aside: Array  # room for one block's
    sizes: NDArray[np.int64]  # by block and species
    own: NDArray[np.int64]  # the same, without the copies that a step adds
    rims: NDArray[np.int64]  # how many of those are on the rim
    # What differs between buffers, by block or by row or column of blocks, and all the rest.
    heights: NDArray[np.float32]
    walls: NDArray[np.bool_]
    bounds: NDArray[np.int16]
    row_starts: NDArray[np.int64]
    columns: NDArray[np.int64]
    runs: NDArray[np.int64]
    land: Land


def cut_into_blocks(shape: Shape, reach: int, side: int) -> Layout:
    """Cut a subdomain into blocks. `side` is at least three times the reach."""
    wanted = (max(side, side**2 // other) for other in shape[::-1])
    counts = [max(1, round(whole / own)) for whole, own in zip(shape, wanted, strict=True)]
    edges = [np.arange(n + 1) * whole // n for whole, n in zip(shape, counts, strict=True)]
    halo = reach * (counts[0] > 1), reach * (counts[1] > 1)
    most = [int(np.diff(one).max()) for one in edges]
    rows, columns = (most[a] + 2 * halo[a] + _SPARE * (counts[a] > 1) for a in (0, 1))

    blocks = np.zeros(counts[0] * counts[1], _BLOCK)
    row, column = blocks["row"], blocks["column"] = np.indices(counts).reshape(2, -1)
    blocks["top"], blocks["bottom"] = edges[0][row], edges[0][row + 1]
    blocks["left"], blocks["right"] = edges[1][column], edges[1][column + 1]
    heights, widths = np.diff(edges[0]), np.diff(edges[1])
    blocks["shape"] = 2 * (most[0] - heights[row]) + most[1] - widths[column]
    parts = [
        np.add.outer(3 * _parts(rows, halo[0], most[0] - i), _parts(columns, halo[1], most[1] - j))
        for i, j in np.ndindex(2, 2)
    ]

    targets = np.full((len(blocks), _OUTSIDE, 4), -1, _TARGET)
    for part, (first, second) in enumerate(itertools.product(_STEP, repeat=2)):
        for k, (down, across) in enumerate(
            sorted({(first, 0), (0, second), (first, second)} - {(0, 0)})
        ):
            i, j = (row + down) % counts[0], (column + across) % counts[1]
            rise = -down * heights[row if down > 0 else i]
            run = -across * widths[column if across > 0 else j]
            targets["block"][:, part, k] = i * counts[1] + j
            targets["shift"][:, part, k] = rise * (columns + 2) + run
    flat = np.reshape(parts, (4, -1)).clip(max=_OUTSIDE).astype(np.uint8)
    return Layout(blocks, halo, (rows, columns), flat, targets)


def _parts(length: int, halo: int, side: int) -> NDArray[np.int64]:
    """Say in which part each line lies, along one axis of a buffer and its border."""
    line = np.arange(-1, length + 1) - halo
    return np.select(
        [(line < 0) | (line >= side), line < halo, line >= side - halo], [_OUTSIDE, 1, 2]
    )


def is_whole(shape: Shape, checked: bool | None) -> bool:
    """Say whether a subdomain is stepped as one block.

    Nothing checks a user's `reach`, and on one rank a wrong one must do no harm.
    """
    return bool(checked) or shape[0] * shape[1] <= LARGEST_WHOLE


@inlined
def animals_of(herds: Herds, block: Record, species: int) -> Array:
    """Return a block's animals of one species, with the room after them."""
    start = block.start + species * block.room
    return herds.pool[start : start + block.room]


def room_needed(herds: Herds, needs: NDArray[np.int64]) -> None:
    """Note the room that each block needs for a step, in which every animal may breed."""
    for index in range(len(needs)):
        needs[index] = _need(herds, index)


@kernel
def _need(herds: Herds, index: int) -> int:
    targets, most = herds.layout.targets[index], 0
    for species in range(herds.sizes.shape[1]):
        count = herds.sizes[index, species]
        for corner in (4, 5, 7, 8):  # their targets are all the neighbours, and some twice
            for k in range(3):
                count += herds.rims[targets[corner, k].block, species]
        most = max(most, count)
    return 2 * most + 1


step: Kernel = unbound


def step_blocks(herds: Herds, rules: Rules, key: uint64) -> bool:
    """Step every block. Return False, with nothing changed, if there is too little room."""
    blocks, counts, cut = herds.layout.blocks, herds.planes.counts, len(herds.before) > 0
    for index, block in enumerate(blocks):
        if _need(herds, index) > block.room:
            return False
    if cut:
        _share_rims(herds)
        copy_run(counts[-1], 0, herds.before[0], 0, counts.shape[1])
    for index, block in enumerate(blocks):
        if cut:
            _copy_in(herds, block)
        elif len(herds.land.sites) > _CACHED_SITES and key % uint64(_STEPS_A_SORT) == 0:
            _sort(herds)
        step(_buffer(herds, index), rules, key)
        if cut:
            _copy_out(herds, block)
            trim(herds, index)
    return True


@inlined
def _buffer(herds: Herds, index: int) -> Land:
    block, land, species = herds.layout.blocks[index], herds.land, herds.sizes.shape[1]
    ground, cover = land.terrain, land.regrowth
    own = herds.heights[index], herds.walls[index], herds.bounds[index]
    places = herds.row_starts[block.row], herds.columns[block.column], herds.runs[block.column]
    return Land(
        land.planes,
        Terrain(ground.steps, ground.border, ground.wraps, *own),
        Regrowth(*places, cover.before, cover.draws, cover.cuts),
        herds.pool[block.start : block.start + species * block.room].reshape(species, block.room),
        herds.sizes[index],
        *land[5:],
    )


@subroutine
def _sort(herds: Herds) -> None:
    """Sort the only block's animals roughly by site, so a pass over them follows the lattice."""
    aside, starts = herds.aside, herds.land.sites[: len(herds.land.sites) // 64 + 1]
    for species in range(herds.sizes.shape[1]):
        animals = animals_of(herds, herds.layout.blocks[0], species)[: herds.sizes[0, species]]
        fill(starts, 0)
        for k in range(len(animals)):
            aside[k] = animals[k]
            starts[animals[k].site // 64 + 1] += 1
        for k in range(1, len(starts)):
            starts[k] += starts[k - 1]
        for animal in aside[: len(animals)]:
            animals[starts[animal.site // 64]] = animal
            starts[animal.site // 64] += 1


@subroutine
def _share_rims(herds: Herds) -> None:
    """Copy the animals on the rims to the other buffers, after those that are there."""
    layout, sizes, own = herds.layout, herds.sizes, herds.own
    for index, block in enumerate(layout.blocks):
        parts, targets = layout.parts[block.shape], layout.targets[index]
        for species in range(sizes.shape[1]):
            end = own[index, species]
            for animal in animals_of(herds, block, species)[end - herds.rims[index, species] : end]:
                part, k = parts[animal.site], 0
                while targets[part, k].block >= 0:
                    other = uint64(targets[part, k].block)
                    there = layout.blocks[other]
                    copy = herds.pool[
                        uint64(there.start + species * there.room + sizes[other, species])
                    ]
                    copy.variate, copy.health = animal.variate, animal.health
                    copy.site = uint32(animal.site + targets[part, k].shift)
                    sizes[other, species], k = sizes[other, species] + 1, k + 1


@subroutine
def trim(herds: Herds, index: int) -> None:
    """Drop the animals that are outside the block, and put those of its rim last."""
    block, found_at = herds.layout.blocks[index], herds.land.chosen
    parts, aside = herds.layout.parts[block.shape], herds.aside
    after = herds.layout.blocks[min(index + 1, len(herds.sizes) - 1)]
    for species in range(herds.sizes.shape[1]):
        animals, size = animals_of(herds, block, species), uint64(herds.sizes[index, species])
        found = rim = uint64(0)
        upcoming = animals_of(herds, after, species)
        for k in range(size):
            prefetch(upcoming, signed(k))
            found_at[found] = k
            found += uint64(parts[animals[k].site] != 0)
        while found:
            found, size = found - uint64(1), size - uint64(1)
            at = uint64(found_at[found])
            stays = parts[animals[at].site] != _OUTSIDE  # in `aside`, it would wait for `rim`
            aside[rim] = animals[at]
            animals[at] = animals[size]
            rim += uint64(stays)
        for k in range(rim):
            animals[size + uint64(k)] = aside[k]
        herds.sizes[index, species] = herds.own[index, species] = size + rim
        herds.rims[index, species] = rim


@subroutine
def _copy_in(herds: Herds, block: Record) -> None:
    """Copy in a buffer's cover, which may wrap round the subdomain, and count its animals anew."""
    subdomain, buffer, halo = herds.planes, herds.land.planes, herds.layout.halo
    source, target, done = herds.before[0], buffer.counts[-1], 0
    while done < buffer.stride - 2:
        column = (block.left - halo[1] + done) % (subdomain.stride - 2)
        length = min(buffer.stride - 2 - done, subdomain.stride - 2 - column)
        row = (block.top - halo[0]) % subdomain.rows
        for line in range(1, buffer.rows + 1):
            start = (row + 1) * subdomain.stride + column + 1
            _prefetch_run(source, start + _AHEAD * subdomain.stride, length)
            copy_run(source, start, target, line * buffer.stride + done + 1, length)
            row = row + 1 if row + 1 < subdomain.rows else 0
        done += length


@kernel
def _prefetch_run(plane: Array, start: int, length: int) -> None:
    for at in range(start, start + length + 63, 64):
        prefetch(plane, at)


@subroutine
def _copy_out(herds: Herds, block: Record) -> None:
    subdomain, buffer, halo = herds.planes, herds.land.planes, herds.layout.halo
    for species in range(len(subdomain.counts)):
        source, target = buffer.counts[species], subdomain.counts[species]
        for line in range(1, block.bottom - block.top + 1):
            start = (line + halo[0]) * buffer.stride + halo[1] + 1
            to = (line + block.top) * subdomain.stride + block.left + 1
            _prefetch_run(target, to + _AHEAD * subdomain.stride, block.right - block.left)
            copy_run(source, start, target, to, block.right - block.left)


@kernel
def site_in_buffer(herds: Herds, block: Record, row: int, column: int) -> int:
    """Return the site of a block's buffer at a row and column of the subdomain."""
    halo, stride = herds.layout.halo, herds.land.planes.stride
    return signed((row - block.top + halo[0] + 1) * stride + column - block.left + halo[1] + 1)


@kernel
def place_in_subdomain(herds: Herds, block: Record, site: uint32) -> tuple[int, int]:
    """Return the subdomain's row and column for a site of a block's buffer."""
    halo, stride = herds.layout.halo, herds.land.planes.stride
    line = signed(site // uint32(stride))
    return line - 1 - halo[0] + block.top, site - line * stride - 1 - halo[1] + block.left
