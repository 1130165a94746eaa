"""Starting one replica after another at a cost that follows what the last one touched.

A *sparse* start is a bare lattice, which is always the same, with a few sites set. The bare lattice
and its incremental counts are kept, and only the blocks that have changed are put back.
"""

import math

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from hpcsim.engines.reactions.incremental import (
    BLOCK_BITS,
    Incremental,
    change_site,
    refresh,
    take_stock,
)
from hpcsim.engines.sites.measurement import add_block
from hpcsim.kernels.copying import copy, fill
from hpcsim.kernels.jit import kernel, subroutine
from hpcsim.kernels.lanes import bits, load, lowest_one
from hpcsim.kernels.random import fold, site_in_place, uniform
from hpcsim.kernels.structs import Struct, Variable


class SparseStart(Struct):
    """The bare lattice, and what is sown on it."""

    known: Incremental
    ground: int  # the species on which others are sown
    cells: NDArray[np.uint8]  # empty if they are all ground
    densities: NDArray[np.float64]  # on the sites that the counts leave
    counts: NDArray[np.int64]

    # What is known of the bare lattice. It is not kept if other ranks share the lattice.
    keeps: bool
    tile_counts: NDArray[np.int64]
    totals: NDArray[np.int64]
    is_kept: Variable[bool] = False


def sow(start: SparseStart, key: uint64) -> None:
    """Put the bare lattice back, and set a few of its sites."""
    known, sites = start.known, start.known.sites
    refresh(known)
    if known.all_touched or not start.is_kept:
        _put_back(start, 0, len(sites.cells))
        fill(known.touched, 0)
    for first in range(0, len(known.touched) - 64, 64):
        found = bits(load(known.touched, first, 64) != 0)
        while found:
            block = first + lowest_one(found)
            found &= found - uint64(1)
            _put_back(start, block << BLOCK_BITS, block + 1 << BLOCK_BITS)
            known.touched[block] = 0
    if start.keeps:
        _know_bare(start)
    else:
        sites.rewritten = True
    _set_counted(start, fold(key, 0))
    _set_scattered(start, fold(key, 1))


@subroutine
def _put_back(start: SparseStart, first: int, end: int) -> None:
    cells = start.known.sites.cells
    if len(start.cells):
        copy(start.cells[first:end], cells, first)
    else:
        fill(cells[first:end], start.ground)


@kernel
def _know_bare(start: SparseStart) -> None:
    known, sites = start.known, start.known.sites
    if not start.is_kept:
        add_block(sites, sites.owned, True, start.totals)
    for index, tile in enumerate(known.tiles):
        if not start.is_kept:
            take_stock(known, index)
            copy(known.counts[index], start.tile_counts[index], 0)
        tile.stale, tile.counted, tile.busy, tile.candidates = 0, 1, 0, 0
        for state in range(sites.states):
            known.counts[index, state] = start.tile_counts[index, state]
            known.tracked[index, state] = start.tile_counts[index, state] == 0
    copy(start.totals, known.totals, 0)
    fill(known.ready, 0)
    start.is_kept, known.all_touched, known.uncounted, known.busy = True, False, 0, 0


@kernel
def _set_counted(start: SparseStart, key: uint64) -> None:
    """Take the sites that `scatter` would give them, but for walls."""
    place, where = 0, start.known.sites.where
    for species, count in enumerate(start.counts):
        placed = 0
        while placed < count:
            row, column = site_in_place(key, place, where.rows, where.columns)
            placed, place = placed + _set(start, row, column, species), place + 1


@kernel
def _set_scattered(start: SparseStart, key: uint64) -> None:
    """Leap geometrically from one site that is not ground to the next."""
    stream, whole, others = start.known.sites.stream, 0.0, 0.0
    for species, density in enumerate(start.densities):
        whole, others = whole + density, others + density * (species != start.ground)
    stream[0], place, (_, _, rows, columns) = key, -1.0, start.known.sites.where
    while others:
        place += 1 + np.floor(math.log(1 - uniform(stream)) / math.log1p(-others / whole))
        if place >= rows * columns:
            break
        draw, chosen = uniform(stream) * others, 0
        for species, density in enumerate(start.densities):
            if density and species != start.ground and draw >= 0:
                draw, chosen = draw - density, species
        _set(start, int(place) // columns, int(place) % columns, chosen)


@subroutine
def _set(start: SparseStart, row: int, column: int, species: int) -> bool:
    """Return False if the site is this rank's and not bare."""
    sites = start.known.sites
    top, bottom, left, right = sites.owned
    row, column = row - sites.where.top + top, column - sites.where.left + left
    if not (top <= row < bottom and left <= column < right):
        return True
    if sites.cells[row * sites.stride + column] != start.ground:
        return False
    change_site(start.known, row, column, species, -1)
    return True
