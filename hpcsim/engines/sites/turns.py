"""The exact dynamics of a tile whose occupied sites take turns at rate 1.

Each occupied site has a slot in a list, and attempts fall on slots, so that none is wasted on the
empty sites of a sparse lattice. Some slots are kept free for births. A free slot holds site 0, and
an attempt on it is idle. The number of slots is thus constant for a while, and the number of
attempts in that time is Poisson, with no clock to tick.

A site that another's turn empties keeps its slot until an attempt finds it empty. If it is filled
again before that, it still has just the one slot, so every occupied site always has exactly one.

When free slots run short after k of n attempts, the time of that attempt is the kth of n uniform
times, which has a beta distribution. The rest of the substep is begun afresh with more slots. That
is exact, because a Poisson process has no memory.
"""

from typing import Literal

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from hpcsim.engines.sites import grid as layout
from hpcsim.engines.sites.grid import LISTED, MIRRORED, Grid
from hpcsim.engines.sites.measurement import measure_sites
from hpcsim.engines.sites.tile import Sites, copy_in, copy_out
from hpcsim.kernels.aliases import Kernel, Record, Rules
from hpcsim.kernels.jit import kernel, signed, subroutine, unbound
from hpcsim.kernels.lanes import bits, either, load, lowest_one, prefetch, store
from hpcsim.kernels.random import below, next_word, poisson, time_left
from hpcsim.kernels.stack import local, register
from hpcsim.kernels.structs import Box, Struct
from hpcsim.lattice.stepping import Context


class SiteList(Struct):
    """The sites, and the arrays of a `Grid`."""

    sites: Sites
    flags: NDArray[np.uint8]
    slots: NDArray[np.uint32]
    free: NDArray[np.uint32]
    geometry: NDArray[np.int64]
    checked: Literal[True] | None


def new_site_list(sites: Sites, checked: Literal[True] | None) -> SiteList:
    """Make room for every site of the buffer."""
    slots, free = np.zeros((2, 2 * len(sites.buffer)), np.uint32)
    flags, geometry = np.zeros_like(sites.buffer), np.zeros(layout.DIRECTIONS + 5, np.int64)
    geometry[layout.SPECIES] = sites.species
    return SiteList(
        sites=sites, flags=flags, slots=slots, free=free, geometry=geometry, checked=checked
    )


def measure(lists: SiteList, complete: bool, record: NDArray[np.int64]) -> None:
    """Measure the owned sites."""
    measure_sites(lists.sites, complete, record)


turn: Kernel = unbound


def advance(lists: SiteList, rules: Box, context: Context) -> bool:
    """Run a tile in the buffer."""
    lists.sites.stream[0] = context.key
    copy_in(lists.sites, context.tile)
    _take_turns(lists, rules.value, context.tile, context.duration)
    copy_out(lists.sites, context.tile)
    return True


@subroutine
def _take_turns(lists: SiteList, rules: Rules, tile: Record, duration: float) -> None:
    sites, stream = lists.sites, lists.sites.stream
    stride = tile.right - tile.left + 2 * sites.ghosts[1]
    spare, centre = register(0), register(0)
    grid = Grid(
        sites.buffer, stride, lists.flags, lists.slots, lists.free, spare, lists.geometry,
        lists.checked, centre,
    )  # fmt: skip
    # The turns draw from a stream of their own, which can then stay in a register.
    own, rules = register(next_word(stream)), local(rules)
    slots = _list_occupied(lists, tile, stride)
    reserve = (2 * sites.ghosts[0] + 1) * (2 * sites.ghosts[1] + 1)  # the most that a turn can take
    while True:
        while grid.spare[0] < reserve + slots // 128 + 4:
            _release(grid, slots, 0, True)
            slots += 1
        attempts, made = poisson(stream, duration * slots), 0
        slot = below(own, slots)
        while made < attempts and grid.spare[0] > reserve:
            site, upcoming = signed(grid.slots[uint64(slot)]), below(own, slots)
            prefetch(grid.cells, signed(grid.slots[uint64(upcoming)]))
            if site:
                if grid.cells[uint64(site)]:
                    centre[0] = site
                    turn(grid, site, rules, own)
                left = grid.cells[uint64(site)] == 0
                grid.flags[uint64(site)] -= left * LISTED
                _release(grid, slot, site, left)
            slot = upcoming
            made += 1
        if grid.spare[0] > reserve:
            return
        duration *= time_left(stream, made, attempts)


@kernel
def _release(grid: Grid, slot: int, site: int, really: bool) -> None:
    """Free a site's slot if `really`, without a branch: both are written in any case."""
    grid.slots[uint64(slot)] = either(really, 0, site)
    grid.free[uint64(grid.spare[0])] = slot
    grid.spare[0] += really


@subroutine
def _list_occupied(lists: SiteList, tile: Record, stride: int) -> int:
    """Set every flag and fill the slots. Returns their number."""
    sites, rows, columns = lists.sites, tile.bottom - tile.top, tile.right - tile.left
    (above, beside), geometry = sites.ghosts, lists.geometry
    geometry[layout.STRIDE] = stride
    geometry[layout.ROWS], geometry[layout.ROW_MARGIN] = rows * sites.wraps[0], above
    geometry[layout.COLUMNS], geometry[layout.COLUMN_MARGIN] = (
        columns * sites.wraps[1],
        beside,
    )
    for direction, step in enumerate((1, -1, stride, -stride, 0)):
        geometry[layout.DIRECTIONS + direction] = step
    slots, lines, wall = 0, rows + 2 * above, geometry[layout.SPECIES]
    for row in range(lines):
        start, inside = row * stride, above <= row < lines - above
        mirrored = MIRRORED * (sites.wraps[0] and not 2 * above <= row < lines - 2 * above)
        column = 0
        while column < stride:  # overshoots into the next row, which is set after this one
            listed = ((load(sites.buffer, start + column, 64) != 0) | signed(not inside)) & LISTED
            store(lists.flags, start + column, listed | mirrored)
            column += 64
        for column in range(2 * beside):
            flags = LISTED * (column < beside) | MIRRORED * sites.wraps[1]
            lists.flags[uint64(start + column)] |= flags
            lists.flags[uint64(start + stride - 1 - column)] |= flags
        # Take 64 sites at a time as the bits of a word, and give each set bit a slot.
        column = 0
        while inside and column < columns:
            first = start + beside + column
            states = load(sites.buffer, first, 64)
            found = bits((states != 0) & (states != wall))
            found &= uint64(2**64 - 1) >> uint64(max(0, column + 64 - columns))
            while found:
                lists.slots[uint64(slots)] = first + lowest_one(found)
                found &= found - uint64(1)
                slots += 1
            column += 64
    return slots
