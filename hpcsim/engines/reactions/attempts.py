"""The reaction kernel: the exact continuous-time chain on one tile.

The method is uniformisation. Attempts fall on random bonds at one constant rate, that of the most
reactive pair of states, so their number in a substep is Poisson and no clock has to tick. Each
attempt also draws a channel, and `table.py` says what that channel does to the bond's two states.
Often that is nothing, which is how slower reactions get their lower rates.

An attempt's site, partner and channel do not depend on the lattice. So they are drawn sixteen at a
time in vector lanes, a little ahead of a scalar loop that only loads two states, looks up the
outcome and stores two. No branch depends on the lattice, and the drawing hides behind the byte
stores, which set the pace.

Sixteen bits choose a row and sixteen a column. A draw that would favour some of them becomes an
idle attempt (Lemire, 2019), and the number of attempts is raised to match. So every site is
exactly as likely, and with ties refined, every probability is exact to 53 bits.

A mask is all ones in the lanes where something holds, and 0 elsewhere. `made` masks the attempts
that are not idle.
"""

from typing import NamedTuple

import numpy as np
from numpy import int16, uint8, uint16, uint64
from numpy.typing import NDArray

from hpcsim.engines.reactions.table import COARSE, LANES, UNROLLED_CUTS, Table
from hpcsim.engines.sites.tile import Frame
from hpcsim.kernels.aliases import Array, Kernel, Lanes
from hpcsim.kernels.jit import bind, kernel, signed, subroutine, unbound
from hpcsim.kernels.lanes import (
    aligned_zeros,
    bits,
    convert,
    high_product,
    load,
    lowest_one,
    repeat,
    store,
    view,
)
from hpcsim.kernels.random import Stream, poisson, uniform
from hpcsim.kernels.wide_random import SEED_WORDS, Generators, draw_wide, seed_wide

# The queue is a ring of four batches. A batch is carried out two rounds after it was drawn, because
# reading single lanes of a vector that has only just been stored would stall the processor.
_QUEUE = 4 * LANES
_AHEAD = 2 * LANES

# Constants are kept in memory, once for each lane. Left to itself the compiler spills them and
# the generators' state to an unaligned stack, which halves the speed of drawing.
_ROWS, _COLUMNS, _FAIR_ROW, _FAIR_COLUMN, _LAST_ROW, _LAST_COLUMN, _DRAWS = range(
    0, 7 * LANES, LANES
)
_FIRST, _STRIDE, _PAST_BOTTOM, _PAST_RIGHT, _PAST_LEFT, _PAIRS = range(0, 6 * LANES, LANES)
_SITE, _PARTNER, _CHANNEL, _END = range(6 * LANES, 6 * LANES + 4 * _QUEUE, _QUEUE)


_Partners = tuple[Lanes, Lanes, Generators]  # their places in the tile, `made`, and the state


class Scratch(NamedTuple):
    sides: NDArray[np.uint16]  # the tile's size
    offsets: Array  # its layout, then the queue of attempts; narrow if that is enough
    seeds: NDArray[np.uint64]


def new_scratch(sites: int, table_entries: int) -> Scratch:
    index = np.uint16 if max(sites, table_entries) <= 2**16 else np.uint32
    sides, offsets = aligned_zeros(_DRAWS + LANES, np.uint16), aligned_zeros(_END, index)
    return Scratch(sides, offsets, np.zeros(SEED_WORDS, np.uint64))


def reaction_kernel(neighbourhood: str) -> Kernel:
    partners = {"von-neumann": _four, "moore": _eight, "well-mixed": _anywhere}[neighbourhood]
    share = _share_anywhere if neighbourhood == "well-mixed" else _share_nearby
    return bind(_react, partners=partners, share_made=share)


partners: Kernel = unbound
share_made: Kernel = unbound


def _react(frame: Frame, table: Table, duration: float, stream: Stream, scratch: Scratch) -> None:
    sites = frame.rows * frame.columns
    # The share of the draws of a site that favour none.
    fair = (1 - 65536 % frame.rows / 65536) * (1 - 65536 % frame.columns / 65536)
    attempts = poisson(stream, table.rate * duration * sites / share_made(fair, sites))
    _prepare(frame, table, scratch)
    state = seed_wide(stream, scratch.seeds)
    drawn = 0
    while drawn < attempts + _AHEAD:  # two more rounds empty the queue; what they draw is unused
        # Draw a batch into the queue.
        at = drawn & (_QUEUE - 1)
        row, column, site, made, state = _draw_sites(scratch, state)
        word, state = draw_wide(state)
        partner, made, state = partners(scratch, row, column, site, made, word, state)
        store(scratch.offsets, _SITE + at, site)
        store(scratch.offsets, _PARTNER + at, partner)
        _draw_channels(table, scratch, at, word, made, stream)
        drawn += LANES
        # Carry out, in order, the batch that lies opposite in the ring. The first two rounds have
        # none, and the last has only part of one.
        due = scratch.offsets[uint64(at ^ _AHEAD) :]
        if _AHEAD < drawn <= attempts + _AHEAD and not len(table.first):
            for k in range(LANES):
                _attempt(frame.cells, table, due, k)
        elif drawn > _AHEAD:
            count = LANES if drawn <= attempts + _AHEAD else attempts % LANES
            _attempt_slowly(frame.cells, table, due, count, stream)


@kernel
def _attempt(cells: NDArray[np.uint8], table: Table, due: Array, k: int) -> None:
    """Both states are always written back, changed or not, which is cheaper than a branch."""
    site, partner = due[_SITE + k], due[_PARTNER + k]
    pair = uint64(cells[site]) * uint64(table.species) + uint64(cells[partner])
    outcome = table.outcomes[uint64(due[_CHANNEL + k]) + pair]
    cells[site] = uint8(outcome)
    cells[partner] = uint8(outcome >> 8)


@subroutine
def _attempt_slowly(
    cells: NDArray[np.uint8], table: Table, due: Array, count: int, stream: Stream
) -> None:
    """For the last few attempts, and for all of them where the table is searched."""
    for k in range(count):
        if not len(table.first):
            _attempt(cells, table, due, k)
        elif due[_CHANNEL + k]:
            site, partner, draw = due[_SITE + k], due[_PARTNER + k], uniform(stream)
            at = table.first[signed(cells[site]) * table.species + signed(cells[partner])]
            while draw >= table.ends[at]:
                at += 1
            cells[site], cells[partner] = uint8(table.outcomes[at]), uint8(table.outcomes[at] >> 8)


@kernel
def _prepare(frame: Frame, table: Table, scratch: Scratch) -> None:
    rows, columns = frame.rows, frame.columns
    for k, value in enumerate(
        (rows, columns, 65536 % rows, 65536 % columns, rows - 1, columns - 1)
    ):
        store(scratch.sides, k * LANES, repeat(uint16(value), LANES))
    # The three steps past an edge are 0, unless the tile wraps round there.
    stride = columns + 2 * frame.margin[1]
    past_bottom, past_left = -rows * stride * frame.wraps[0], columns * frame.wraps[1]
    first, pairs = frame.margin[0] * stride + frame.margin[1], table.species * table.species
    for k, value in enumerate((first, stride, past_bottom, -past_left, past_left, pairs)):
        store(scratch.offsets, k * LANES, convert(repeat(value, LANES), scratch.offsets))


@kernel
def _side(scratch: Scratch, which: int) -> Lanes:
    return load(scratch.sides, which, LANES)


@kernel
def _offset(scratch: Scratch, which: int) -> Lanes:
    return load(scratch.offsets, which, LANES)


@kernel
def _wide(mask: Lanes, scratch: Scratch) -> Lanes:
    """A mask, in lanes as wide as the offsets."""
    return convert(view(mask, int16), scratch.offsets)


@kernel
def _draw_sites(
    scratch: Scratch, state: Generators
) -> tuple[Lanes, Lanes, Lanes, Lanes, Generators]:
    """Rows, columns, their places in the tile, and which of the draws are fair."""
    x, state = draw_wide(state)
    y, state = draw_wide(state)
    rows, columns = _side(scratch, _ROWS), _side(scratch, _COLUMNS)
    row, column = high_product(x, rows), high_product(y, columns)
    fair = (x * rows >= _side(scratch, _FAIR_ROW)) & (y * columns >= _side(scratch, _FAIR_COLUMN))
    site = convert(row, scratch.offsets) * _offset(scratch, _STRIDE) + convert(
        column, scratch.offsets
    )
    return row, column, site + _offset(scratch, _FIRST), fair, state


@kernel
def _draw_channels(
    table: Table, scratch: Scratch, at: int, word: Lanes, made: Lanes, stream: Stream
) -> None:
    """A channel's number is 1, plus the number of cuts below the draw. An idle attempt's is 0.

    The low 14 bits of `word` are the draw; its top two have chosen the partner. Subtracting a
    mask adds 1. What is queued is the channel's offset in the table of outcomes.
    """
    draw = view(word & (COARSE - 1), int16)
    channel, tied = repeat(int16(1), LANES), repeat(int16(0), LANES)
    for k in range(UNROLLED_CUTS):
        cut = load(table.coarse_cuts, k * LANES, LANES)
        channel -= draw > cut
        tied |= draw == cut
    offset = convert(view(channel, uint16) & made, scratch.offsets) * _offset(scratch, _PAIRS)
    store(scratch.offsets, _CHANNEL + at, offset)
    if bits(view(tied, uint8)) or len(table.cuts) > UNROLLED_CUTS:
        store(scratch.sides, _DRAWS, view(draw, uint16))
        _finish_channels(table, scratch, at, stream)


@subroutine
def _finish_channels(table: Table, scratch: Scratch, at: int, stream: Stream) -> None:
    """The general case: any number of cuts, and more random bits where a draw ties with one."""
    draw = view(_side(scratch, _DRAWS), int16)
    channel, tied = repeat(int16(1), LANES), repeat(int16(0), LANES)
    for k in range(len(table.cuts)):
        cut = load(table.coarse_cuts, k * LANES, LANES)
        channel -= draw > cut
        tied |= draw == cut
    made = _offset(scratch, _CHANNEL + at) != 0
    offset = convert(view(channel, uint16), scratch.offsets) * _offset(scratch, _PAIRS)
    store(scratch.offsets, _CHANNEL + at, offset & made)
    ties = bits(tied) & bits(made)
    while ties:
        k = lowest_one(ties)
        ties &= ties - uint64(1)
        fine = (scratch.sides[_DRAWS + k] + uniform(stream)) / COARSE
        passed = 0
        while passed < len(table.cuts) and fine >= table.cuts[passed]:
            passed += 1
        scratch.offsets[_CHANNEL + at + k] = (passed + 1) * table.species * table.species


@kernel
def _down(scratch: Scratch, row: Lanes) -> Lanes:
    """What to add to a site to get the one below, round the edge if the tile wraps."""
    wraps = _wide(row == _side(scratch, _LAST_ROW), scratch)
    return (wraps & _offset(scratch, _PAST_BOTTOM)) + _offset(scratch, _STRIDE)


@kernel
def _right(scratch: Scratch, column: Lanes) -> Lanes:
    return (
        _wide(column == _side(scratch, _LAST_COLUMN), scratch) & _offset(scratch, _PAST_RIGHT)
    ) + 1


@kernel
def _four(
    scratch: Scratch,
    row: Lanes,
    column: Lanes,
    site: Lanes,
    made: Lanes,
    word: Lanes,
    state: Generators,
) -> _Partners:
    """The bond to the right, or the one downward."""
    down = _wide(view(word, int16) < 0, scratch)
    return (
        site + ((_down(scratch, row) & down) | (_right(scratch, column) & (down ^ -1))),
        made,
        state,
    )


@kernel
def _eight(
    scratch: Scratch,
    row: Lanes,
    column: Lanes,
    site: Lanes,
    made: Lanes,
    word: Lanes,
    state: Generators,
) -> _Partners:
    """The bond to the right, down and right, down, or down and left."""
    way = view(word >> 14, int16)
    left = (_wide(column == 0, scratch) & _offset(scratch, _PAST_LEFT)) - 1
    across = (_right(scratch, column) & _wide(way < 2, scratch)) + (left & _wide(way > 2, scratch))
    return site + (_down(scratch, row) & _wide(way > 0, scratch)) + across, made, state


@kernel
def _anywhere(
    scratch: Scratch,
    row: Lanes,
    column: Lanes,
    site: Lanes,
    made: Lanes,
    word: Lanes,
    state: Generators,
) -> _Partners:
    """Any other site."""
    other_row, other_column, partner, fair, state = _draw_sites(scratch, state)
    return partner, made & fair & ((other_row != row) | (other_column != column)), state


@kernel
def _share_nearby(fair: float, sites: int) -> float:
    return fair


@kernel
def _share_anywhere(fair: float, sites: int) -> float:
    return fair * fair * (1 - 1 / sites)
