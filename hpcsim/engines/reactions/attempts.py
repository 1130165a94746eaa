"""Drawing attempts on a tile, sixteen at a time in vector lanes, for any stencil.

A *position* has a row in its upper 16 bits and a column in the lower, so one instruction draws,
moves or wraps both. A draw that would favour some sites becomes an idle attempt (Lemire, 2019),
and so does one whose partner is the site itself. The number of attempts is raised to match.

A mask is all ones in the lanes where something holds, and 0 elsewhere.
"""

import numpy as np
from numpy import uint16, uint32
from numpy.typing import NDArray

from hpcsim.engines.reactions.table import LANES
from hpcsim.engines.sites.tile import Sites
from hpcsim.kernels.aliases import Lanes
from hpcsim.kernels.jit import kernel, subroutine
from hpcsim.kernels.lanes import (
    aligned_zeros,
    high_product,
    load,
    minimum,
    permute,
    repeat,
    saturating_sum,
    store,
    view,
)
from hpcsim.kernels.stack import compact
from hpcsim.kernels.structs import Struct, Variable
from hpcsim.kernels.wide_random import STATE_WORDS, Generators, draw_wide
from hpcsim.lattice.stencil import MOST_OFFSETS

HALF = LANES // 2  # positions in a vector

# Attempts wait in a ring of four batches. A batch is carried out two rounds after it was drawn,
# because reading single lanes of a vector that has only just been stored would stall the processor.
QUEUE = 4 * LANES
AHEAD = 2 * LANES

# Constants and queues share one array, which takes one register. The constants stand once for each
# lane: left to itself the compiler spills them to an unaligned stack, which halves the speed.
_SIDES, _FAIR, _PERIODS, _GHOSTS, _STRIDE, _PARTNERS, _NEIGHBOURS, _END = range(0, 8 * HALF, HALF)
# The queues. Of BORDERS only a batch's first word is used: whether any draw of it is on a border.
SITE, PARTNER, BIN, BORDERS, COIN, NEIGHBOUR = range(QUEUE, 7 * QUEUE, QUEUE)


class Attempts(Struct):
    """The queue of attempts, and how far it has come."""

    words: NDArray[np.uint32]
    seeds: NDArray[np.uint64]
    ones: NDArray[np.uint64]  # what a site of each species adds to the tally
    made: Variable[int] = 0
    drawn: Variable[int] = 0
    tally: Variable[np.uint64] = np.uint64(0)

    # What `prepare` was last given, and found.
    prepared: Variable[int] = 0
    share: Variable[float] = 0.0  # of the attempts that are not idle


def new_attempts() -> Attempts:
    """Make room for the queue."""
    return Attempts(
        words=aligned_zeros(NEIGHBOUR + MOST_OFFSETS * QUEUE, np.uint32),
        seeds=aligned_zeros(STATE_WORDS, np.uint64),
        ones=np.zeros(256, np.uint64),
    )


@subroutine
def prepare(own: Attempts, sites: Sites, rows: int, columns: int, partners: int) -> None:
    """Set the constants for a tile of this shape.

    `partners` is 0 if there are none, 1 for every direction, 2 for every second, which are the
    forward ones, and -1 for any other site.
    """
    compact()
    given = (rows << 16 | columns) * 4 + partners + 1
    if own.prepared == given:
        return
    (above, beside), offsets = sites.ghosts, sites.offsets
    periods = rows * sites.wraps[0], columns * sites.wraps[1]
    directions = len(offsets) // max(1, partners)
    each = HALF // directions  # lanes in a row, so that few directions need only the top bits
    used = each * directions
    for lane in range(HALF):
        own.words[_SIDES + lane] = rows << 16 | columns
        own.words[_FAIR + lane] = 65536 % rows << 16 | 65536 % columns
        own.words[_PERIODS + lane] = periods[0] << 16 | periods[1]
        own.words[_GHOSTS + lane] = above << 16 | beside
        own.words[_STRIDE + lane] = columns + 2 * beside - 65536
        down, across = offsets[lane % len(offsets), 0], offsets[lane % len(offsets), 1]
        down = down % rows if periods[0] else down + above
        own.words[_NEIGHBOURS + lane] = down << 16 | (
            across % columns if periods[1] else across + beside
        )
    for lane in range(HALF):
        step = _NEIGHBOURS + lane // each * max(1, partners) if lane < used else _GHOSTS
        own.words[_PARTNERS + lane] = own.words[step]
    fair = (1 - 65536 % rows / 65536) * (1 - 65536 % columns / 65536)
    others = fair * (1 - 1 / (rows * columns)) if partners < 0 else used / HALF if partners else 1.0
    own.prepared, own.share = given, fair * others


@kernel
def _halves(words: NDArray[np.uint32], which: int) -> Lanes:
    return view(load(words, which, HALF), uint16)


@kernel
def draw_positions(words: NDArray[np.uint32], state: Generators) -> tuple[Lanes, Lanes, Generators]:
    """Return eight positions on the tile, a mask of the fair ones, and the next state."""
    draws, state = draw_wide(state)
    low = draws * _halves(words, _SIDES)
    fair = view(minimum(low, _halves(words, _FAIR)), uint32) == load(words, _FAIR, HALF)
    return high_product(draws, _halves(words, _SIDES)), fair, state


@kernel
def _index(words: NDArray[np.uint32], positions: Lanes) -> Lanes:
    whole = view(positions, uint32)
    return whole + (whole >> 16) * load(words, _STRIDE, HALF)


@kernel
def sites_at(words: NDArray[np.uint32], positions: Lanes) -> Lanes:
    """Return where positions on the tile lie in the buffer."""
    return _index(words, positions + _halves(words, _GHOSTS))


@kernel
def _moved(words: NDArray[np.uint32], positions: Lanes, steps: Lanes) -> Lanes:
    """A step is never negative. Going back by a period wraps to a large number, unless it fits."""
    step = view(steps, uint16)
    wrapped = positions - _halves(words, _PERIODS) + step
    return _index(words, minimum(saturating_sum(positions, step), wrapped))


@kernel
def partners_of(words: NDArray[np.uint32], positions: Lanes, draws: Lanes) -> Lanes:
    """Return the sites in the directions that the low three bits of the draws choose."""
    return _moved(words, positions, permute(load(words, _PARTNERS, HALF), draws))


@kernel
def queue_neighbours(words: NDArray[np.uint32], positions: Lanes, at: int, count: int) -> None:
    """Put the sites in each of so many directions into their queues."""
    for k in range(count):
        steps = repeat(words[_NEIGHBOURS + k], HALF)
        store(words, NEIGHBOUR + k * QUEUE + at, _moved(words, positions, steps))
