"""The reaction kernel: the exact continuous-time chain on one tile.

Attempts are drawn sixteen at a time in vector lanes, a little ahead of a scalar loop that only
loads two states, looks up the outcome and stores two. No branch depends on the lattice, and the
drawing hides behind the byte stores, which set the pace.

Sixteen bits choose a row and sixteen a column. A draw that would favour some of them becomes an
idle attempt (Lemire, 2019), and the number of attempts is raised to match. So every site is
exactly as likely, and with ties refined, every probability is exact to 53 bits.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import int16, uint8, uint16, uint64
from numpy.typing import NDArray

from hpcsim.engines.reactions.table import COARSE, LANES, UNROLLED_CUTS, Table
from hpcsim.engines.sites.tile import Frame
from hpcsim.kernels.jit import Kernel, bind, kernel, routine, unbound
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
from hpcsim.kernels.wide_random import SEED_WORDS, draw_wide, seed_wide

_QUEUE = 4 * LANES
_AHEAD = 2 * LANES

# Constants are kept in memory, once for each lane. Left to itself the compiler spills them and
# the generators' state to an unaligned stack, which halves the speed of drawing.
_ROWS, _COLUMNS, _FAIR_ROW, _FAIR_COLUMN, _LAST_ROW, _LAST_COLUMN, _DRAWS = range(
    0, 7 * LANES, LANES
)
_FIRST, _STRIDE, _PAST_BOTTOM, _PAST_RIGHT, _PAST_LEFT, _PAIRS = range(0, 6 * LANES, LANES)
_SITE, _PARTNER, _CHANNEL, _END = range(6 * LANES, 6 * LANES + 4 * _QUEUE, _QUEUE)


class Work(NamedTuple):
    sides: NDArray[np.uint16]  # the tile's size
    offsets: NDArray[Any]  # its layout, then the queue of attempts; narrow if that is enough
    seeds: NDArray[np.uint64]


def new_work(sites: int, table_entries: int) -> Work:
    index = np.uint16 if max(sites, table_entries) <= 2**16 else np.uint32
    sides, offsets = aligned_zeros(_DRAWS + LANES, np.uint16), aligned_zeros(_END, index)
    return Work(sides, offsets, np.zeros(SEED_WORDS, np.uint64))


def reaction_kernel(neighbourhood: str) -> Kernel:
    partners = {"von-neumann": _four, "moore": _eight, "well-mixed": _anywhere}[neighbourhood]
    share = _share_anywhere if neighbourhood == "well-mixed" else _share_nearby
    return bind(_react, partners=partners, share_made=share)


partners: Kernel = unbound
share_made: Kernel = unbound


def _react(frame: Frame, table: Table, duration: float, stream: Stream, work: Work) -> None:
    sites = frame.rows * frame.columns
    fair = (1 - 65536 % frame.rows / 65536) * (1 - 65536 % frame.columns / 65536)
    attempts = poisson(stream, table.rate * duration * sites / share_made(fair, sites))
    _prepare(frame, table, work)
    state = seed_wide(stream, work.seeds)
    drawn = 0
    while drawn < attempts + _AHEAD:
        at = drawn & (_QUEUE - 1)
        row, column, site, made, state = _draw_sites(work, state)
        word, state = draw_wide(state)
        partner, made, state = partners(work, row, column, site, made, word, state)
        store(work.offsets, _SITE + at, site)
        store(work.offsets, _PARTNER + at, partner)
        _draw_channels(table, work, at, word, made, stream)
        drawn += LANES
        due = work.offsets[uint64(at ^ _AHEAD) :]
        if _AHEAD < drawn <= attempts + _AHEAD:
            for k in range(LANES):
                _attempt(frame.cells, table, due, k)
        elif drawn > _AHEAD:
            _last_attempts(frame.cells, table, due, attempts % LANES)


@kernel
def _attempt(cells: NDArray[np.uint8], table: Table, due: NDArray[Any], k: int) -> None:
    site, partner = due[_SITE + k], due[_PARTNER + k]
    pair = uint64(cells[site]) * uint64(table.species) + uint64(cells[partner])
    outcome = table.outcomes[uint64(due[_CHANNEL + k]) + pair]
    cells[site] = uint8(outcome)
    cells[partner] = uint8(outcome >> 8)


@routine
def _last_attempts(cells: NDArray[np.uint8], table: Table, due: NDArray[Any], count: int) -> None:
    for k in range(count):
        _attempt(cells, table, due, k)


@kernel
def _prepare(frame: Frame, table: Table, work: Work) -> None:
    rows, columns = frame.rows, frame.columns
    for k, value in enumerate(
        (rows, columns, 65536 % rows, 65536 % columns, rows - 1, columns - 1)
    ):
        store(work.sides, k * LANES, repeat(uint16(value), LANES))
    # The three steps past an edge are 0, unless the tile wraps round there.
    stride = columns + 2 * frame.margin[1]
    past_bottom, past_left = -rows * stride * frame.wraps[0], columns * frame.wraps[1]
    first, pairs = frame.margin[0] * stride + frame.margin[1], table.species * table.species
    for k, value in enumerate((first, stride, past_bottom, -past_left, past_left, pairs)):
        store(work.offsets, k * LANES, convert(repeat(value, LANES), work.offsets))


@kernel
def _side(work: Work, which: int) -> Any:
    return load(work.sides, which, LANES)


@kernel
def _offset(work: Work, which: int) -> Any:
    return load(work.offsets, which, LANES)


@kernel
def _wide(mask: Any, work: Work) -> Any:
    return convert(view(mask, int16), work.offsets)


@kernel
def _draw_sites(work: Work, state: Any) -> Any:
    x, state = draw_wide(state)
    y, state = draw_wide(state)
    rows, columns = _side(work, _ROWS), _side(work, _COLUMNS)
    row, column = high_product(x, rows), high_product(y, columns)
    fair = (x * rows >= _side(work, _FAIR_ROW)) & (y * columns >= _side(work, _FAIR_COLUMN))
    site = convert(row, work.offsets) * _offset(work, _STRIDE) + convert(column, work.offsets)
    return row, column, site + _offset(work, _FIRST), fair, state


@kernel
def _draw_channels(table: Table, work: Work, at: int, word: Any, made: Any, stream: Stream) -> None:
    draw = view(word & (COARSE - 1), int16)
    channel, tied = repeat(int16(1), LANES), repeat(int16(0), LANES)
    for k in range(UNROLLED_CUTS):
        cut = load(table.coarse_cuts, k * LANES, LANES)
        channel -= draw > cut
        tied |= draw == cut
    offset = convert(view(channel, uint16) & made, work.offsets) * _offset(work, _PAIRS)
    store(work.offsets, _CHANNEL + at, offset)
    if bits(view(tied, uint8)) or len(table.cuts) > UNROLLED_CUTS:
        store(work.sides, _DRAWS, view(draw, uint16))
        _finish_channels(table, work, at, stream)


@routine
def _finish_channels(table: Table, work: Work, at: int, stream: Stream) -> None:
    """The general case: any number of cuts, and more random bits where a draw ties with one."""
    draw = view(_side(work, _DRAWS), int16)
    channel, tied = repeat(int16(1), LANES), repeat(int16(0), LANES)
    for k in range(len(table.cuts)):
        cut = load(table.coarse_cuts, k * LANES, LANES)
        channel -= draw > cut
        tied |= draw == cut
    made = _offset(work, _CHANNEL + at) != 0
    offset = convert(view(channel, uint16), work.offsets) * _offset(work, _PAIRS)
    store(work.offsets, _CHANNEL + at, offset & made)
    ties = bits(tied) & bits(made)
    while ties:
        k = lowest_one(ties)
        ties &= ties - uint64(1)
        fine = (work.sides[_DRAWS + k] + uniform(stream)) / COARSE
        passed = 0
        while passed < len(table.cuts) and fine >= table.cuts[passed]:
            passed += 1
        work.offsets[_CHANNEL + at + k] = (passed + 1) * table.species * table.species


@kernel
def _down(work: Work, row: Any) -> Any:
    wraps = _wide(row == _side(work, _LAST_ROW), work)
    return (wraps & _offset(work, _PAST_BOTTOM)) + _offset(work, _STRIDE)


@kernel
def _right(work: Work, column: Any) -> Any:
    return (_wide(column == _side(work, _LAST_COLUMN), work) & _offset(work, _PAST_RIGHT)) + 1


@kernel
def _four(work: Work, row: Any, column: Any, site: Any, made: Any, word: Any, state: Any) -> Any:
    """The bond to the right, or the one downward."""
    down = _wide(view(word, int16) < 0, work)
    return site + ((_down(work, row) & down) | (_right(work, column) & (down ^ -1))), made, state


@kernel
def _eight(work: Work, row: Any, column: Any, site: Any, made: Any, word: Any, state: Any) -> Any:
    """The bond to the right, down and right, down, or down and left."""
    way = view(word >> 14, int16)
    left = (_wide(column == 0, work) & _offset(work, _PAST_LEFT)) - 1
    across = (_right(work, column) & _wide(way < 2, work)) + (left & _wide(way > 2, work))
    return site + (_down(work, row) & _wide(way > 0, work)) + across, made, state


@kernel
def _anywhere(
    work: Work, row: Any, column: Any, site: Any, made: Any, word: Any, state: Any
) -> Any:
    """Any other site."""
    other_row, other_column, partner, fair, state = _draw_sites(work, state)
    return partner, made & fair & ((other_row != row) | (other_column != column)), state


@kernel
def _share_nearby(fair: float, sites: int) -> float:
    return fair


@kernel
def _share_anywhere(fair: float, sites: int) -> float:
    return fair * fair * (1 - 1 / sites)
