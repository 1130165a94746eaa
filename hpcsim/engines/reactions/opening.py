"""Starting one replica after another at a cost that follows what the last one touched.

A *sparse* start is a bare lattice, which is always the same, with a few sites set. The bare lattice
and its ledger are kept, and only the blocks that have changed are put back.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from hpcsim.engines.reactions.ledger import BLOCK_BITS, change_anywhere, fill, forget, wake
from hpcsim.engines.sites.region import scatter
from hpcsim.engines.sites.tile import Sites
from hpcsim.kernels.aliases import Array
from hpcsim.kernels.jit import kernel, subroutine
from hpcsim.kernels.lanes import bits, load, lowest_one
from hpcsim.kernels.pinning import pinnable
from hpcsim.kernels.random import fold, site_in_place, uniform
from hpcsim.lattice.subdomain import Placement

SPARSE = 1 / 64  # the share of the sites that such a start sets, at most
MOST_SET = 2**20


@pinnable
class Opening(NamedTuple):
    densities: NDArray[np.float64]  # on the sites that the counts leave
    counts: NDArray[np.int64]
    owned: NDArray[np.uint8]  # a view of those cells
    where: Placement
    ground: int  # the species of the bare lattice, or -1 if the start is not sparse
    cells: NDArray[np.uint8]  # the bare lattice, unless it is all ground; empty without walls too
    # Its ledger. They are empty if the lattice is shared, and then all is written anew.
    frame_counts: NDArray[np.int64]
    tally: NDArray[np.int64]


@subroutine
def open_replica(sites: Sites, opening: Opening, key: uint64) -> None:
    if opening.ground >= 0:
        _restore(sites, opening)
        _set_counted(sites, opening, fold(key, 0))
        _set_scattered(sites, opening, fold(key, 1))
        return
    scatter(opening.owned, opening.where, opening.densities, opening.counts, key)
    for site in range(len(opening.cells)):
        wall = opening.cells[site] == sites.species - 1
        sites.cells[site] = opening.cells[site] if wall else sites.cells[site]
    forget(sites)


@kernel
def _restore(sites: Sites, opening: Opening) -> None:
    ledger, status = sites.ledger, sites.ledger.status[0]
    if status.all_touched or not len(opening.tally):
        _put_back(sites.cells, opening, 0, len(sites.cells))
        fill(ledger.touched, 0)
    for first in range(0, len(ledger.touched) - 64, 64):
        found = bits(load(ledger.touched, first, 64) != 0)
        while found:
            block = first + lowest_one(found)
            found &= found - uint64(1)
            _put_back(sites.cells, opening, block << BLOCK_BITS, block + 1 << BLOCK_BITS)
            ledger.touched[block] = 0
    if not len(opening.tally):
        forget(sites)
        return
    status.all_touched = status.uncounted = status.busy = 0
    for index, tile in enumerate(ledger.tiles):
        tile.stale, tile.counted, tile.busy, tile.candidates = 0, 1, 0, 0
        wake(ledger, tile)
        for species in range(sites.species):
            ledger.counts[index, species] = opening.frame_counts[index, species]
            ledger.tracked[index, species] = opening.frame_counts[index, species] == 0
    for k in range(len(opening.tally)):
        ledger.tally[k] = opening.tally[k]
    fill(ledger.lists.ready, 0)


@kernel
def _put_back(cells: Array, opening: Opening, start: int, end: int) -> None:
    if not len(opening.cells):
        fill(cells[start:end], opening.ground)
        return
    for site in range(start, min(end, len(cells))):
        cells[uint64(site)] = opening.cells[uint64(site)]


@kernel
def _set_counted(sites: Sites, opening: Opening, key: uint64) -> None:
    """On the sites that `scatter` would give them, but for walls."""
    place = 0
    for species, count in enumerate(opening.counts):
        placed = 0
        while placed < count:
            row, column = site_in_place(key, place, opening.where.rows, opening.where.columns)
            placed, place = placed + _set(sites, opening, row, column, species), place + 1


@kernel
def _set_scattered(sites: Sites, opening: Opening, key: uint64) -> None:
    """By geometric leaps from one site that is not ground to the next."""
    stream, whole, others = sites.stream, 0.0, 0.0
    for species, density in enumerate(opening.densities):
        whole, others = whole + density, others + density * (species != opening.ground)
    stream[0], place, (_, _, rows, columns) = key, -1.0, opening.where
    while others:
        place += 1 + np.floor(math.log(1 - uniform(stream)) / math.log1p(-others / whole))
        if place >= rows * columns:
            break
        draw, chosen = uniform(stream) * others, 0
        for species, density in enumerate(opening.densities):
            if density and species != opening.ground and draw >= 0:
                draw, chosen = draw - density, species
        _set(sites, opening, int(place) // columns, int(place) % columns, chosen)


@kernel
def _set(sites: Sites, opening: Opening, row: int, column: int, species: int) -> bool:
    """False if it is this rank's and not bare."""
    top, bottom, left, right = sites.owned
    row, column = row - opening.where.top + top, column - opening.where.left + left
    if not (top <= row < bottom and left <= column < right):
        return True
    if sites.cells[row * sites.stride + column] != opening.ground:
        return False
    change_anywhere(sites, row, column, species, -1)
    return True
