"""What a site model's kernel sees of the lattice, and how a tile gets there and back."""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from hpcsim.kernels.jit import Kernel, kernel, routine, signed, unbound
from hpcsim.kernels.lanes import load, prefetch, store
from hpcsim.kernels.random import Stream

_ROWS_A_PIECE = 22


class Grid(NamedTuple):
    """A tile of `rows` by `columns` sites, and the sites within `reach` of it."""

    cells: NDArray[np.uint8]
    rows: int
    columns: int
    reach: int
    row_at: NDArray[np.int64]  # where row r starts in `cells`, at index r + reach
    column_at: NDArray[np.int64]


class Sites(NamedTuple):
    """A patch of sites, row after row, and scratch space."""

    cells: NDArray[np.uint8]
    stride: int
    shape: tuple[int, int]
    owned: tuple[int, int, int, int]
    ring: tuple[int, int]
    reach: int
    species: int
    diagonals: bool
    tile_cells: NDArray[np.uint8]  # empty if the lattice is one tile
    row_at: NDArray[np.int64]
    column_at: NDArray[np.int64]
    codes: NDArray[np.uint8]
    stream: Stream
    work: Any


@kernel
def state_at(grid: Grid, row: int, column: int) -> int:
    """The species at a site. Rows and columns wrap round, up to the model's reach."""
    return signed(grid.cells[index_of(grid, row, column)])


@kernel
def put(grid: Grid, row: int, column: int, species: int) -> None:
    """Set the species at a site."""
    grid.cells[index_of(grid, row, column)] = species


@kernel
def index_of(grid: Grid, row: int, column: int) -> uint64:
    start = grid.row_at[uint64(row + grid.reach)]
    return uint64(start + grid.column_at[uint64(column + grid.reach)])


run_grid: Kernel = unbound


def advance_tile(
    sites: Sites, rules: Any, tile: Any, upcoming: Any, duration: float, key: uint64
) -> bool:
    """Run a tile in a compact copy, which stays in the first-level cache whatever the lattice."""
    sites.stream[0] = key
    rows, columns = tile.bottom - tile.top, tile.right - tile.left
    cells, pieces, copied = sites.cells, 1, len(sites.tile_cells) > 0
    if copied:
        cells, pieces = sites.tile_cells, 1 + (rows + 1) // _ROWS_A_PIECE
        width = columns + 2 * sites.ring[1]
        lay_out(sites.row_at, rows, sites.reach, sites.ring[0], width)
        lay_out(sites.column_at, columns, sites.reach, sites.ring[1], 1)
        _copy_tile(sites, tile, True)
    grid = Grid(cells, rows, columns, sites.reach, sites.row_at, sites.column_at)
    for piece in range(pieces):
        if copied:
            _prefetch_rows(sites, upcoming, piece * _ROWS_A_PIECE)
        run_grid(grid, rules, duration / pieces, sites.stream, sites.work)
    if copied:
        _copy_tile(sites, tile, False)
    return True


@routine
def lay_out(offsets: NDArray[np.int64], length: int, reach: int, ring: int, stride: int) -> None:
    """Offsets along one axis of a tile: into its ring if it has one, or else wrapping round."""
    for i in range(length + 2 * reach):
        offsets[i] = stride * (i if ring else (i - reach) % length)


@kernel
def _prefetch_rows(sites: Sites, tile: Any, first: int) -> None:
    for row in range(
        tile.top + first - 1, min(tile.top + first - 1 + _ROWS_A_PIECE, tile.bottom + 1)
    ):
        column = tile.left - 1
        while column < tile.right + 64:
            prefetch(sites.cells, row * sites.stride + min(column, tile.right))
            column += 64


@routine
def _copy_tile(sites: Sites, tile: Any, inward: bool) -> None:
    """Copy a tile and its ring, which may wrap round the patch, to `tile_cells` or back."""
    rows, columns = sites.shape
    left, right = tile.left - sites.ring[1], tile.right + sites.ring[1]
    column = left
    while column < right:
        wrapped = column % columns
        length = min(right - column, columns - wrapped)
        in_tile = column - left
        for row in range(tile.top - sites.ring[0], tile.bottom + sites.ring[0]):
            in_patch = (row + rows * (row < 0) - rows * (row >= rows)) * sites.stride + wrapped
            if inward:
                _copy(sites.cells, in_patch, sites.tile_cells, in_tile, length)
            else:
                _copy(sites.tile_cells, in_tile, sites.cells, in_patch, length)
            in_tile += right - left
        column += length


@kernel
def _copy(source: Any, start: int, target: Any, to: int, length: int) -> None:
    i = 0
    while i + 32 <= length:
        store(target, to + i, load(source, start + i, 32))
        i += 32
    if i:
        store(target, to + length - 32, load(source, start + length - 32, 32))
    else:
        for i in range(length):
            target[uint64(to + i)] = source[uint64(start + i)]
