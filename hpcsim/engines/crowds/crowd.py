"""The individuals of one tile while it runs, and what a model can do with them.

An individual is the address of four words in `memory`. Those of a findable species on one site
form a chain, whose head is in `memory` too, so that linking and unlinking need no branch. An
action that is not to happen (`when` is false) is done to a dummy instead, because a branch on a
random number costs more than the action.
"""

from typing import Literal, NamedTuple

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from hpcsim.kernels.jit import kernel, signed
from hpcsim.kernels.lanes import either, prefetch
from hpcsim.kernels.random import Stream, below

WORDS = 4
NEXT, BACK, CELL, TRAIT = range(WORDS)  # BACK is the address of the word that points here

# A cell is (row, column, species) in bit fields. Its two top bits mark a row or a column of the
# tile's ghost layer, where individuals take no turns. A free slot has both.
SPECIES_BITS = 3
SPECIES_MASK = 2**SPECIES_BITS - 1
GHOST_ROW, GHOST_COLUMN = 2**31, 2**30
PLACE = GHOST_COLUMN - 1
FREE = 2**32 - 1

# What lies at the start of memory, before the slots.
NOBODY = 0  # ends a chain, and takes the write to its BACK
_DUMMY, _DUMMY_HEAD = 4, 8
HEADS_OF = 12  # where each species' heads start, or 0 if it is not findable
FIRST_SLOT = HEADS_OF + 2**SPECIES_BITS

MOST_BIRTHS = 16  # in one turn


class Crowd(NamedTuple):
    memory: NDArray[np.uint32]
    traits: NDArray[np.float32]  # the same memory
    free: NDArray[np.uint32]  # a stack of slots
    spare: NDArray[np.int64]  # its height
    direction: NDArray[np.int64]  # of this turn's hop, drawn ahead of time
    row_shift: int
    shape: tuple[int, int]  # of the lattice, where a hop can go anywhere
    directions: int  # 2, 4, 8, or 0 for anywhere
    row_steps: NDArray[np.uint32]  # what a hop adds to a cell, at 8 · row + direction
    column_steps: NDArray[np.uint32]
    landscape: NDArray[np.float32]
    walls: NDArray[np.bool_]  # empty if there are none
    row_at: NDArray[np.int64]  # in those two
    column_at: NDArray[np.int64]
    checked: Literal[True] | None  # see `Grid`
    species: int
    has_trait: bool  # if not, a model may keep any number there


@kernel
def species_of(crowd: Crowd, who: int) -> int:
    """Return an individual's species."""
    return cell_of(crowd, who) & SPECIES_MASK


@kernel
def trait_of(crowd: Crowd, who: int) -> float:
    """Return an individual's trait."""
    return np.float64(crowd.traits[uint64(who + TRAIT)])


@kernel
def landscape_at(crowd: Crowd, who: int) -> float:
    """Return the landscape's value on an individual's site."""
    if crowd.checked and not _lives(crowd, who):
        raise ValueError("landscape_at was given NOBODY, or an individual that has died")
    row, column = position(crowd, cell_of(crowd, who))
    return np.float64(crowd.landscape[uint64(crowd.row_at[row] + crowd.column_at[column])])


@kernel
def first_on_site(crowd: Crowd, who: int, species: int) -> int:
    """Return one individual of a findable species on the same site as `who`, or NOBODY."""
    if crowd.checked and not (_lives(crowd, who) and 0 <= species < crowd.species):
        raise ValueError("first_on_site was given one that is dead, or a species that is none")
    if not crowd.memory[uint64(HEADS_OF + species)]:
        raise ValueError("first_on_site needs a species that the model lists as findable")
    return signed(crowd.memory[uint64(_head(crowd, cell_of(crowd, who), species))])


@kernel
def next_on_site(crowd: Crowd, who: int) -> int:
    """Return the next of its species on its site, or NOBODY. Ask before `who` is changed."""
    return signed(crowd.memory[uint64(who + NEXT)])


@kernel
def hop(crowd: Crowd, who: int, stream: Stream) -> None:
    """Move the individual whose turn it is to a random neighbouring site, once a turn at most.

    If that is a wall, it stays.
    """
    if crowd.checked and (crowd.direction[0] < 0 or not _lives(crowd, who)):
        raise ValueError("hop was called twice in a turn, or for an individual that has died")
    species = species_of(crowd, who)
    if crowd.directions:
        cell = _after_hop(crowd, cell_of(crowd, who), crowd.direction[0])
    else:
        cell = below(stream, crowd.shape[0]) << crowd.row_shift
        cell |= below(stream, crowd.shape[1]) << SPECIES_BITS
    if len(crowd.walls):
        row, column = position(crowd, cell)
        blocked = crowd.walls[uint64(crowd.row_at[row] + crowd.column_at[column])]
        cell = either(blocked, cell_of(crowd, who), cell)
    _leave(crowd, who, species)
    _enter(crowd, who, cell, species, True)
    if crowd.checked:
        crowd.direction[0] = -1


@kernel
def give_birth(crowd: Crowd, parent: int, species: int, trait: float, when: bool = True) -> None:
    """Add an individual on the parent's site."""
    if crowd.checked and when:
        if not _lives(crowd, parent):
            raise ValueError("give_birth was given NOBODY, or a parent that has died")
        if not 0 <= species < crowd.species:
            raise ValueError("give_birth was given a species that the model does not have")
        if crowd.has_trait and not 0 <= trait <= 1:
            raise ValueError("give_birth was given a trait that is not from 0 to 1")
    free = signed(crowd.spare[0])
    if not free:
        raise ValueError("give_birth can give at most 16 births in a turn")
    child = either(when, signed(crowd.free[uint64(free - 1)]), _DUMMY)
    crowd.spare[0] = free - when
    crowd.traits[uint64(child + TRAIT)] = trait
    _enter(crowd, child, cell_of(crowd, parent), species, when)


@kernel
def become(crowd: Crowd, who: int, species: int, trait: float, when: bool = True) -> None:
    """Replace an individual by one of this species and trait."""
    if crowd.checked and when:
        if not _lives(crowd, who):
            raise ValueError("become was given NOBODY, or an individual that has died")
        if not 0 <= species < crowd.species:
            raise ValueError("become was given a species that the model does not have")
        if crowd.has_trait and not 0 <= trait <= 1:
            raise ValueError("become was given a trait that is not from 0 to 1")
    cell, who = cell_of(crowd, who), either(when, who, _DUMMY)
    _leave(crowd, who, cell & SPECIES_MASK)
    crowd.traits[uint64(who + TRAIT)] = trait
    _enter(crowd, who, cell, species, when)


@kernel
def die(crowd: Crowd, who: int, when: bool = True) -> None:
    """Remove an individual, if `when` holds."""
    if crowd.checked and when and not _lives(crowd, who):
        raise ValueError("die was given NOBODY, or an individual that has died already")
    species, who = species_of(crowd, who), either(when, who, _DUMMY)
    _leave(crowd, who, species)
    release(crowd, who, when)


@kernel
def release(crowd: Crowd, slot: int, when: bool) -> None:
    """Put a slot among the free ones, if `when` holds."""
    free = uint64(crowd.spare[0])
    crowd.memory[uint64(slot + CELL)] = FREE
    crowd.free[free] = slot
    crowd.spare[0] += when


@kernel
def cell_of(crowd: Crowd, who: int) -> int:
    """Return an individual's row, column and species, as one word."""
    return signed(crowd.memory[uint64(who + CELL)])


@kernel
def position(crowd: Crowd, cell: int) -> tuple[uint64, uint64]:
    """Return the row and the column of a cell."""
    column = (cell & ((1 << crowd.row_shift) - 1)) >> SPECIES_BITS
    return uint64((cell & PLACE) >> crowd.row_shift), uint64(column)


@kernel
def link(crowd: Crowd, who: int, head: int) -> None:
    """Put an individual first in the list that starts at `head`."""
    follower = signed(crowd.memory[uint64(head)])
    crowd.memory[uint64(who + NEXT)] = follower
    crowd.memory[uint64(who + BACK)] = head
    crowd.memory[uint64(follower + BACK)] = who + NEXT
    crowd.memory[uint64(head)] = who


@kernel
def prefetch_turn(crowd: Crowd, who: int, direction: int, heads: int) -> None:
    """Ask for those whom an individual's hop will touch, in the chains that start at `heads`."""
    cell = cell_of(crowd, who)
    target = _after_hop(
        crowd,
        either(cell < GHOST_COLUMN, cell, (1 << crowd.row_shift) + (1 << SPECIES_BITS)),
        direction,
    )
    prefetch(crowd.memory, crowd.memory[uint64(heads + ((target & PLACE) >> SPECIES_BITS))])
    prefetch(crowd.memory, crowd.memory[uint64(who + NEXT)])
    prefetch(crowd.memory, crowd.memory[uint64(who + BACK)])


@kernel
def _lives(crowd: Crowd, who: int) -> bool:
    is_slot = FIRST_SLOT <= who < FIRST_SLOT + WORDS * len(crowd.free) and who % WORDS == 0
    return is_slot and cell_of(crowd, who) != FREE


@kernel
def _after_hop(crowd: Crowd, cell: int, direction: int) -> int:
    row, column = position(crowd, cell)
    cell += crowd.row_steps[uint64(8) * row + uint64(direction)]
    return signed(cell + crowd.column_steps[uint64(8) * column + uint64(direction)])


@kernel
def _head(crowd: Crowd, cell: int, species: int) -> int:
    return signed(crowd.memory[uint64(HEADS_OF + species)]) + ((cell & PLACE) >> SPECIES_BITS)


@kernel
def _enter(crowd: Crowd, who: int, cell: int, species: int, really: bool) -> None:
    crowd.memory[uint64(who + CELL)] = cell & ~SPECIES_MASK | species
    if crowd.memory[uint64(HEADS_OF + species)]:
        link(crowd, who, either(really, _head(crowd, cell, species), _DUMMY_HEAD))


@kernel
def _leave(crowd: Crowd, who: int, species: int) -> None:
    if crowd.memory[uint64(HEADS_OF + species)]:
        follower, back = crowd.memory[uint64(who + NEXT)], crowd.memory[uint64(who + BACK)]
        crowd.memory[back] = follower
        crowd.memory[uint64(follower + BACK)] = back
