"""A subdomain's sites, and the buffer in which a tile runs, so that it stays in the cache."""

import numpy as np
from numpy.typing import NDArray

from hpcsim.kernels.aliases import Record
from hpcsim.kernels.copying import copy_run
from hpcsim.kernels.jit import kernel, subroutine
from hpcsim.kernels.lanes import prefetch
from hpcsim.kernels.random import Stream
from hpcsim.kernels.stack import compact
from hpcsim.kernels.structs import Struct, Variable
from hpcsim.lattice.subdomain import Placement

Block = tuple[int, int, int, int]  # top, bottom, left and right


class Sites(Struct):
    """One state a site, row after row."""

    cells: NDArray[np.uint8]
    stride: int
    shape: tuple[int, int]
    owned: Block
    where: Placement  # of the owned sites
    species: int
    states: int  # the species, and then the wall if there can be any
    offsets: NDArray[np.int64]  # the stencil's
    reaches: tuple[int, int]  # the same

    # The running tile with its ghost layer, row after row. It is `cells` if there is no such layer.
    buffer: NDArray[np.uint8]
    ghosts: tuple[int, int]  # rows above and below the tile, and columns beside it
    wraps: tuple[bool, bool]  # along an axis that a tile spans; any ghosts are then mirror images
    stream: Stream

    # See `measurement.py`.
    zones: NDArray[np.uint8]
    zone_count: int
    codes: NDArray[np.uint8]
    totals: NDArray[np.int64]
    count_block: int = 0  # its entry point

    rewritten: Variable[bool] = True  # from outside the dynamics, since an engine last cleared this


@kernel
def wrapped(line: int, side: int) -> int:
    """Return the row or column that this one stands for. It may be up to a side beyond an edge."""
    return line + side if line < 0 else line - side if line >= side else line


@kernel
def copy_in(sites: Sites, tile: Record) -> None:
    """Fill the buffer with a tile and its ghosts."""
    if sites.ghosts[0] or sites.ghosts[1]:
        _copy_tile(sites, tile, True)


@kernel
def copy_out(sites: Sites, tile: Record) -> None:
    """Copy the buffer back."""
    if sites.ghosts[0] or sites.ghosts[1]:
        _copy_tile(sites, tile, False)


@subroutine
def _copy_tile(sites: Sites, tile: Record, inward: bool) -> None:
    """Copy a tile into the buffer or out of it. The ghosts may wrap round the subdomain."""
    compact()
    (rows, columns), (above, beside) = sites.shape, sites.ghosts
    source, target = (sites.cells, sites.buffer) if inward else (sites.buffer, sites.cells)
    column, end = tile.left - beside, tile.right + beside
    width = end - column
    while column < end:
        first, row = column % columns, (tile.top - above) % rows
        length, in_buffer = min(end - column, columns - first), column - (end - width)
        for _ in range(tile.bottom - tile.top + 2 * above):
            in_cells = row * sites.stride + first
            start, to = (in_cells, in_buffer) if inward else (in_buffer, in_cells)
            copy_run(source, start, target, to, length)
            in_buffer, row = in_buffer + width, row + 1 if row + 1 < rows else 0
        column += length


@kernel
def prefetch_piece(sites: Sites, tile: Record, piece: int, pieces: int) -> None:
    """Ask for one of so many parts of a tile's rows."""
    rows = (tile.bottom - tile.top + 1) // pieces + 1
    first = tile.top - 1 + piece * rows
    for row in range(first, min(first + rows, tile.bottom + 1)):
        column = tile.left - 1
        while column < tile.right + 64:
            prefetch(sites.cells, row * sites.stride + min(column, tile.right))
            column += 64
