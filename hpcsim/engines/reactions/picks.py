"""Picking random sites of a tile and finding their neighbours, sixteen at a time in vector lanes.

Sixteen bits choose a row and sixteen a column. A draw that would favour some of them becomes an
idle attempt (Lemire, 2019), and the number of attempts is raised to match. So every site is
exactly as likely.

A mask is all ones in the lanes where something holds, and 0 elsewhere. `made` masks the attempts
that are not idle.
"""

from typing import NamedTuple

import numpy as np
from numpy import int16, uint16
from numpy.typing import DTypeLike, NDArray

from hpcsim.engines.sites.tile import Frame
from hpcsim.kernels.aliases import Array, Lanes
from hpcsim.kernels.jit import kernel
from hpcsim.kernels.lanes import (
    aligned_zeros,
    convert,
    high_product,
    load,
    prefetch,
    repeat,
    store,
    view,
)
from hpcsim.kernels.pinning import pinnable
from hpcsim.kernels.wide_random import STATE_WORDS, Generators, draw_wide

LANES = 16

# Attempts wait in a ring of four batches. A batch is carried out two rounds after it was drawn,
# because reading single lanes of a vector that has only just been stored would stall the processor.
QUEUE = 4 * LANES
AHEAD = 2 * LANES

# Constants are kept in memory, once for each lane. Left to itself the compiler spills them and
# the generators' state to an unaligned stack, which halves the speed of drawing.
_ROWS, _COLUMNS, _FAIR_ROW, _FAIR_COLUMN, _LAST_ROW, _LAST_COLUMN, SIDES = range(
    0, 7 * LANES, LANES
)
_FIRST, _STRIDE, _PAST_BOTTOM, _PAST_RIGHT, _PAST_LEFT, OFFSETS = range(0, 6 * LANES, LANES)


@pinnable
class Picks(NamedTuple):
    """From SIDES and from OFFSETS on, the arrays are the kernel's own."""

    sides: NDArray[np.uint16]  # the tile's size
    offsets: Array  # its layout; narrow if that is enough
    seeds: NDArray[np.uint64]
    coins: NDArray[np.uint32]  # a queue, for comparing with marks


def new_picks(sides: int, offsets: int, index: DTypeLike) -> Picks:
    seeds = aligned_zeros(STATE_WORDS, np.uint64)
    return Picks(
        aligned_zeros(sides, np.uint16),
        aligned_zeros(offsets, index),
        seeds,
        aligned_zeros(QUEUE, np.uint32),
    )


@kernel
def prepare(frame: Frame, picks: Picks) -> None:
    rows, columns = frame.rows, frame.columns
    for k, value in enumerate(
        (rows, columns, 65536 % rows, 65536 % columns, rows - 1, columns - 1)
    ):
        store(picks.sides, k * LANES, repeat(uint16(value), LANES))
    # The three steps past an edge are 0, unless the tile wraps round there.
    stride = columns + 2 * frame.margin[1]
    past_bottom, past_left = -rows * stride * frame.wraps[0], columns * frame.wraps[1]
    first = frame.margin[0] * stride + frame.margin[1]
    for k, value in enumerate((first, stride, past_bottom, -past_left, past_left)):
        store(picks.offsets, k * LANES, convert(repeat(value, LANES), picks.offsets))


@kernel
def share_made(frame: Frame, anywhere: bool) -> float:
    """Of the attempts. `anywhere` is for those that also `draw_others`."""
    fair = (1 - 65536 % frame.rows / 65536) * (1 - 65536 % frame.columns / 65536)
    return fair * fair * (1 - 1 / (frame.rows * frame.columns)) if anywhere else fair


@kernel
def side(picks: Picks, which: int) -> Lanes:
    return load(picks.sides, which, LANES)


@kernel
def offset(picks: Picks, which: int) -> Lanes:
    return load(picks.offsets, which, LANES)


@kernel
def wide(mask: Lanes, picks: Picks) -> Lanes:
    """A mask, in lanes as wide as the offsets."""
    return convert(view(mask, int16), picks.offsets)


@kernel
def choose(mask: Lanes, yes: Lanes, no: Lanes) -> Lanes:
    return (yes & mask) | (no & (mask ^ -1))


@kernel
def draw_sites(picks: Picks, state: Generators) -> tuple[Lanes, Lanes, Lanes, Lanes, Generators]:
    """Rows, columns, their places in the tile, `made`, and the next state."""
    x, state = draw_wide(state)
    y, state = draw_wide(state)
    rows, columns = side(picks, _ROWS), side(picks, _COLUMNS)
    row, column = high_product(x, rows), high_product(y, columns)
    fair = (x * rows >= side(picks, _FAIR_ROW)) & (y * columns >= side(picks, _FAIR_COLUMN))
    site = convert(row, picks.offsets) * offset(picks, _STRIDE) + convert(column, picks.offsets)
    return row, column, site + offset(picks, _FIRST), fair, state


@kernel
def draw_others(
    picks: Picks, row: Lanes, column: Lanes, made: Lanes, state: Generators
) -> tuple[Lanes, Lanes, Generators]:
    """Any other sites, `made`, and the next state."""
    other_row, other_column, partner, fair, state = draw_sites(picks, state)
    return partner, made & fair & ((other_row != row) | (other_column != column)), state


@kernel
def draw_coins(picks: Picks, at: int, state: Generators) -> Generators:
    """31 random bits for each attempt of a batch."""
    first, state = draw_wide(state)
    second, state = draw_wide(state)
    store(picks.coins, at, view(first, np.uint32) >> 1)
    store(picks.coins, at + LANES // 2, view(second, np.uint32) >> 1)
    return state


@kernel
def prefetch_marks(upcoming: NDArray[np.uint32], drawn: int) -> None:
    """Three cache lines with each batch. Of a long burst, a processor drops most."""
    for line in range(3):
        prefetch(upcoming, min(3 * drawn, len(upcoming)) + 16 * line)


# What to add to a site to get its neighbour, round the edge if the tile wraps.


@kernel
def down(picks: Picks, row: Lanes) -> Lanes:
    wraps = wide(row == side(picks, _LAST_ROW), picks)
    return (wraps & offset(picks, _PAST_BOTTOM)) + offset(picks, _STRIDE)


@kernel
def up(picks: Picks, row: Lanes) -> Lanes:
    return ((wide(row == 0, picks) & offset(picks, _PAST_BOTTOM)) + offset(picks, _STRIDE)) * -1


@kernel
def right(picks: Picks, column: Lanes) -> Lanes:
    return (wide(column == side(picks, _LAST_COLUMN), picks) & offset(picks, _PAST_RIGHT)) + 1


@kernel
def left(picks: Picks, column: Lanes) -> Lanes:
    return (wide(column == 0, picks) & offset(picks, _PAST_LEFT)) - 1
