"""Running one tile of sites, in a compact copy that stays in cache whatever the lattice."""

from typing import NamedTuple

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from hpcsim.kernels.aliases import Kernel, Record, Rules, State
from hpcsim.kernels.copying import copy_run
from hpcsim.kernels.jit import kernel, signed, subroutine, unbound
from hpcsim.kernels.lanes import prefetch
from hpcsim.kernels.pinning import pinnable
from hpcsim.kernels.random import Stream
from hpcsim.lattice.stepping import Context


class Frame(NamedTuple):
    """A tile of `rows` by `columns` sites, with a margin round it, row after row."""

    cells: NDArray[np.uint8]
    rows: int
    columns: int
    margin: tuple[int, int]
    wraps: tuple[bool, bool]  # along an axis that the tile spans; its margin is then a mirror
    marks: NDArray[np.uint32]  # like its cells, if rates follow maps: see `marking.py`
    upcoming: NDArray[np.uint32]  # a part of the next tile's marks, for the kernel to prefetch


@pinnable
class Sites(NamedTuple):
    """A subdomain of sites, row after row, and scratch space."""

    cells: NDArray[np.uint8]
    stride: int
    shape: tuple[int, int]
    owned: tuple[int, int, int, int]
    margin: tuple[int, int]
    wraps: tuple[bool, bool]
    species: int  # and one more for the wall, if there can be any
    neighbours: int
    diagonals: bool
    tile_cells: NDArray[np.uint8]  # empty if the lattice is run in place
    pieces: int  # of a substep; before each, a part of the upcoming tile is prefetched
    codes: NDArray[np.uint8]
    stream: Stream
    across: int  # tiles in a row
    marks: NDArray[np.uint32]  # of each tile's frame, so that none is copied; or one empty row
    walled: int  # 1 if there can be any
    tally: NDArray[np.int64]  # room for a record in which they count
    zones: NDArray[np.uint8]
    zone_count: int
    scratch: State  # `run_frame`'s own
    ledger: State  # of reactions, and otherwise None


run_frame: Kernel = unbound
run_tile: Kernel = unbound


def advance_tile(sites: Sites, rules: Rules, context: Context) -> bool:
    copy_in(sites, context.tile)
    run_tile(sites, rules, context)
    return True


@kernel
def copy_in(sites: Sites, tile: Record) -> None:
    if len(sites.tile_cells):
        _copy_tile(sites, tile, True)


@kernel
def index_of(sites: Sites, tile: Record) -> int:
    """Of one of the loop's tiles, when they are taken row by row."""
    return signed(tile.row * sites.across + tile.column)


@kernel
def frame_of(sites: Sites, tile: Record, index: int) -> Frame:
    cells = sites.tile_cells if len(sites.tile_cells) else sites.cells
    marks = sites.marks[uint64(index if sites.marks.size else 0)]
    rows, columns = tile.bottom - tile.top, tile.right - tile.left
    return Frame(cells, rows, columns, sites.margin, sites.wraps, marks, marks[:0])


def run_copy(sites: Sites, rules: Rules, context: Context) -> None:
    """After `copy_in`. It copies the tile back."""
    tile, upcoming, copied = context.tile, context.upcoming, len(sites.tile_cells) > 0
    sites.stream[0], frame = context.key, frame_of(sites, tile, index_of(sites, tile))
    marks = frame_of(sites, upcoming, index_of(sites, upcoming)).marks
    share = len(marks) // sites.pieces * (upcoming.number != tile.number)
    for piece in range(sites.pieces):
        if upcoming.number != tile.number:
            _prefetch_piece(sites, upcoming, piece)
        duration = context.duration / sites.pieces
        time, counts, changes = context.time + piece * duration, context.counts, context.changes
        part = Context(tile, upcoming, duration, context.key, time, counts, changes)
        own = Frame(*frame[:-1], marks[piece * share : (piece + 1) * share])
        run_frame(own, rules, part, sites.stream, sites.scratch)
    if copied:
        _copy_tile(sites, tile, False)


@kernel
def _prefetch_piece(sites: Sites, tile: Record, piece: int) -> None:
    rows = (tile.bottom - tile.top + 1) // sites.pieces + 1
    first = tile.top - 1 + piece * rows
    for row in range(first, min(first + rows, tile.bottom + 1)):
        column = tile.left - 1
        while column < tile.right + 64:
            prefetch(sites.cells, row * sites.stride + min(column, tile.right))
            column += 64


@subroutine
def _copy_tile(sites: Sites, tile: Record, inward: bool) -> None:
    """Copy a tile and its margin, which may wrap round the subdomain, out of that or back."""
    (rows, columns), plane, copy = sites.shape, sites.cells, sites.tile_cells
    left, right = tile.left - sites.margin[1], tile.right + sites.margin[1]
    column = left
    while column < right:
        wrapped, row = column % columns, (tile.top - sites.margin[0]) % rows
        length, in_tile = min(right - column, columns - wrapped), column - left
        for _ in range(tile.bottom - tile.top + 2 * sites.margin[0]):
            if inward:
                copy_run(plane, row * sites.stride + wrapped, copy, in_tile, length)
            else:
                copy_run(copy, in_tile, plane, row * sites.stride + wrapped, length)
            in_tile += right - left
            row = row + 1 if row + 1 < rows else 0
        column += length
