"""What a site model's kernel sees of the lattice, and the list of sites that take turns.

A site is an index into a tile's copy, so its neighbours are at fixed offsets. Where the tile wraps
round, the margin mirrors the opposite edge, and `put` keeps the mirror true.
"""

from typing import Literal, NamedTuple

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from hpcsim.kernels.aliases import Array
from hpcsim.kernels.jit import kernel, signed, subroutine

# A site's flags.
LISTED = 1  # it has a slot, or lies in the margin and must not get one
MIRRORED = 2

WALL = 255  # as rules see it. It is stored as one more species.

# What stands where in `Grid.geometry`. From DIRECTIONS on are the offsets of `towards`.
STRIDE, ROWS, COLUMNS, ROW_MARGIN, COLUMN_MARGIN, SPECIES, DIRECTIONS = range(7)


class Grid(NamedTuple):
    cells: NDArray[np.uint8]
    stride: int
    flags: NDArray[np.uint8]
    slots: NDArray[np.uint32]  # a site each
    free: NDArray[np.uint32]  # a stack of slots
    spare: NDArray[np.int64]  # its height
    geometry: NDArray[np.int64]  # rows and columns are 0 along an axis that does not wrap
    # A user's rules are checked as they run. With None here, the checks are not even compiled.
    checked: Literal[True] | None
    centre: NDArray[np.int64]  # the site whose turn it is


@kernel
def shifted(grid: Grid, site: int, down: int, across: int) -> int:
    """Return the site so many rows and columns away, up to the model's reach."""
    return site + down * grid.stride + across


@kernel
def state_at(grid: Grid, site: int) -> int:
    """Return the species at a site, or WALL."""
    if grid.checked and not within_reach(grid, site):
        raise ValueError("state_at was given a site beyond the model's reach")
    state = signed(grid.cells[uint64(site)])
    return WALL if grid.checked and state == grid.geometry[SPECIES] else state


@kernel
def put(grid: Grid, site: int, species: int) -> None:
    """Set the species at a site. A wall stays one, and none is made. Our own rules never try."""
    if grid.checked and not within_reach(grid, site):
        raise ValueError("put was given a site beyond the model's reach")
    if grid.checked and (species == WALL or state_at(grid, site) == WALL):
        return
    if grid.checked and not 0 <= species < grid.geometry[SPECIES]:
        raise ValueError("put was given a species that the model does not have")
    if grid.flags[uint64(site)] & MIRRORED:
        site = _put_everywhere(grid.cells, grid.geometry, site, species)
    grid.cells[uint64(site)] = species
    # The top free slot is filled in any case, and taken only if the site is new to the list.
    flags, top = grid.flags[uint64(site)], grid.spare[0]
    arrives = signed(species != 0) & ~signed(flags)
    grid.slots[grid.free[uint64(top - 1)]] = site * arrives
    grid.flags[uint64(site)] = flags | arrives
    grid.spare[0] = top - arrives


@kernel
def within_reach(grid: Grid, site: int) -> bool:
    """Say whether it is within reach of the site whose turn it is. The margin is that wide."""
    reach, stride = grid.geometry[ROW_MARGIN], grid.stride
    offset = signed(site) - grid.centre[0] + reach * stride + reach
    in_rows = uint64(offset) < uint64((2 * reach + 1) * stride)
    return bool(in_rows and np.uint32(offset) % np.uint32(stride) <= 2 * reach)


@subroutine
def _put_everywhere(cells: Array, geometry: Array, site: int, species: int) -> int:
    """Set a site's mirror images, and return the one that lies in the tile."""
    stride, rows, columns = geometry[STRIDE], geometry[ROWS], geometry[COLUMNS]
    row, column = divmod(site, stride)
    first_row, end_row, row = _images(row, rows, geometry[ROW_MARGIN])
    first_column, end_column, column = _images(column, columns, geometry[COLUMN_MARGIN])
    image_row = first_row
    while image_row < end_row:
        image_column = first_column
        while image_column < end_column:
            cells[uint64(image_row * stride + image_column)] = species
            image_column += max(1, columns)
        image_row += max(1, rows)
    return signed(row * stride + column)


@kernel
def _images(line: int, period: int, margin: int) -> tuple[int, int, int]:
    """Return the first image of a line, a bound for the others, and the image in the tile."""
    if not period:
        return line, line + 1, line
    while line >= period:
        line -= period
    inside = line
    while inside < margin:
        inside += period
    return line, period + 2 * margin, inside
