"""The individuals of one tile while it runs, and what a model can do with them.

An individual is the address of four words in `memory`. Those of one species on one site form a
chain, whose head is in `memory` too, so that linking and unlinking need no branch. Address 0 ends
a chain, and takes the writes that have nowhere to go.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint32, uint64
from numpy.typing import NDArray

from hpcsim.kernels.jit import kernel, signed
from hpcsim.kernels.random import Stream, next_word, scale

NOBODY = 0
WORDS = 4
NEXT, BACK, CELL, TRAIT = range(WORDS)  # BACK is the address of the word that points here

# A cell is (row, column, species) in bit fields. Its two top bits mark a row or a column of the
# tile's ring, where individuals take no turns. A free slot has both.
IN_RING_ROW, IN_RING_COLUMN = 2**31, 2**30
FREE = 2**32 - 1
_PLACE = 2**30 - 1

TOTALS = np.dtype([(name, np.int64) for name in ("slots", "free", "overflow")])


class Crowd(NamedTuple):
    memory: NDArray[np.uint32]
    traits: NDArray[np.float32]  # the same memory
    heads: int  # where in memory the chains start; slots lie below
    totals: Any  # slots in use, the first free one, and whether memory ran out
    species_bits: int
    row_shift: int
    shape: tuple[int, int]  # of the tile
    ways: int  # 4, 8, or 0 for anywhere
    row_steps: NDArray[np.uint32]  # what a hop adds to a cell, at 8 · row + way
    column_steps: NDArray[np.uint32]
    landscape: NDArray[np.float32]
    row_at: NDArray[np.int64]  # in the landscape
    column_at: NDArray[np.int64]


@kernel
def species_of(crowd: Crowd, who: int) -> int:
    return signed(crowd.memory[uint64(who + CELL)]) & ((1 << crowd.species_bits) - 1)


@kernel
def trait_of(crowd: Crowd, who: int) -> float:
    return np.float64(crowd.traits[uint64(who + TRAIT)])


@kernel
def landscape_at(crowd: Crowd, who: int) -> float:
    """The landscape's value on an individual's site."""
    row, column = position(crowd, crowd.memory[uint64(who + CELL)])
    return np.float64(crowd.landscape[uint64(crowd.row_at[row] + crowd.column_at[column])])


@kernel
def first_on_site(crowd: Crowd, who: int, species: int) -> int:
    """One individual of a species on the same site as `who`, or NOBODY."""
    return signed(crowd.memory[_head(crowd, _cell_of(crowd, who, species))])


@kernel
def next_on_site(crowd: Crowd, who: int) -> int:
    """The next of its species on its site, or NOBODY. Ask before `who` is changed."""
    return signed(crowd.memory[uint64(who + NEXT)])


@kernel
def hop(crowd: Crowd, who: int, stream: Stream) -> None:
    """Move the individual whose turn it is to a random neighbouring site, once a turn at most."""
    cell, word = crowd.memory[uint64(who + CELL)], next_word(stream)
    if crowd.ways:
        row, column = position(crowd, cell)
        way = word & uint64(crowd.ways - 1)
        step = crowd.row_steps[uint64(8) * row + way] + crowd.column_steps[uint64(8) * column + way]
        target = uint32(cell + step)
    else:
        place = scale(word, crowd.shape[0]) << crowd.row_shift
        place |= scale(next_word(stream), crowd.shape[1]) << crowd.species_bits
        target = uint32(place | species_of(crowd, who))
    _unlink(crowd, who)
    link(crowd, who, target)


@kernel
def give_birth(crowd: Crowd, parent: int, species: int, trait: float) -> None:
    """Add an individual on the parent's site."""
    totals = crowd.totals
    child = totals.free
    if child != NOBODY:
        totals.free = crowd.memory[uint64(child + NEXT)]
    elif WORDS * (totals.slots + 2) <= crowd.heads:
        totals.slots += 1
        child = WORDS * totals.slots
    else:
        totals.overflow = 1
        return
    crowd.traits[uint64(child + TRAIT)] = trait
    link(crowd, child, _cell_of(crowd, parent, species))


@kernel
def become(crowd: Crowd, who: int, species: int, trait: float) -> None:
    """Replace an individual by one of this species and trait."""
    _unlink(crowd, who)
    crowd.traits[uint64(who + TRAIT)] = trait
    link(crowd, who, _cell_of(crowd, who, species))


@kernel
def die(crowd: Crowd, who: int) -> None:
    _unlink(crowd, who)
    release(crowd, who)


@kernel
def release(crowd: Crowd, slot: int) -> None:
    crowd.memory[uint64(slot + CELL)] = FREE
    crowd.memory[uint64(slot + NEXT)] = crowd.totals.free
    crowd.totals.free = slot


@kernel
def link(crowd: Crowd, who: int, cell: uint32) -> None:
    memory, head = crowd.memory, _head(crowd, cell)
    follower = memory[head]
    memory[uint64(who + NEXT)] = follower
    memory[uint64(who + BACK)] = head
    memory[uint64(who + CELL)] = cell
    memory[uint64(follower + BACK)] = who + NEXT
    memory[head] = who


@kernel
def position(crowd: Crowd, cell: uint32) -> tuple[uint64, uint64]:
    place = signed(cell) & _PLACE
    column = (place & ((1 << crowd.row_shift) - 1)) >> crowd.species_bits
    return uint64(place >> crowd.row_shift), uint64(column)


@kernel
def _unlink(crowd: Crowd, who: int) -> None:
    follower, back = crowd.memory[uint64(who + NEXT)], crowd.memory[uint64(who + BACK)]
    crowd.memory[back] = follower
    crowd.memory[uint64(follower + BACK)] = back


@kernel
def _cell_of(crowd: Crowd, who: int, species: int) -> uint32:
    return uint32(signed(crowd.memory[uint64(who + CELL)]) - species_of(crowd, who) + species)


@kernel
def _head(crowd: Crowd, cell: uint32) -> uint64:
    return uint64(crowd.heads + (signed(cell) & _PLACE))
