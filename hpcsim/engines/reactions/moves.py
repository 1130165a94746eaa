"""What event lists change in the core of a tile, and adding that to the tile's totals later.

A *move* is the change of one site, as its old state times `QUICK_STATES` plus its new one. A trial
only logs it, with the site and the states of its neighbours. The log is summed by move, and the
sums give the changes to the counts and the pairs.
"""

import numpy as np
from numpy import int32, uint8, uint64

from hpcsim.engines.reactions.incremental import BLOCK_BITS, Incremental, note_zones
from hpcsim.engines.reactions.lists import View
from hpcsim.engines.reactions.table import QUICK_STATES
from hpcsim.engines.sites.measurement import pair_at
from hpcsim.kernels.aliases import Array, Record
from hpcsim.kernels.jit import kernel, signed, subroutine
from hpcsim.kernels.lanes import bits, convert, load, repeat, store, view
from hpcsim.kernels.stack import compact, stand_alone

_STATES, _BYTE = uint64(QUICK_STATES), uint64(8)


@kernel
def log_move(work: Record, at: uint64, cells: Array, site: uint64, move: uint64) -> uint64:
    """Log a move, and return where the next goes. A move of 0 is none, and is overwritten."""
    around, direction = _ones_round(work, cells, site, uint64(0)), uint64(2)
    while work.site_steps[direction]:
        around, direction = (
            around + _ones_round(work, cells, site, direction),
            direction + uint64(2),
        )
    work.log_sites[at], work.log_around[at] = site << _BYTE | move, around
    return at + uint64(move != 0)


@kernel
def _ones_round(work: Record, cells: Array, site: uint64, direction: uint64) -> uint64:
    """Count the neighbour in a direction, and the one opposite."""
    step = work.site_steps[direction]
    return uint64(work.ones[cells[site + step]] + work.ones[cells[site - step]])


@subroutine
def sum_log(known: Incremental, work: Record, tile: View) -> None:
    """Empty the log into the sums by move."""
    stand_alone()
    compact()
    for k in range(work.logged):
        site, move = work.log_sites[k] >> _BYTE, work.log_sites[k] & uint64(255)
        known.touched[site >> uint64(BLOCK_BITS)] = 1
        around = convert(view(repeat(work.log_around[k], 1), uint8), int32)
        store(work.moves, move * _STATES, load(work.moves, move * _STATES, QUICK_STATES) + around)
    for k in range(work.logged if known.sites.zone_count else uint64(0)):
        site, move = work.log_sites[k] >> _BYTE, work.log_sites[k] & uint64(255)
        note_zones(
            known, signed(site), signed(move // _STATES), signed(move % _STATES), tile.totals
        )
    work.logged = 0


@kernel
def add_moves(known: Incremental, work: Record, tile: View, lagging: bool) -> None:
    """Add all moves to the tile's totals, and to the unlisted counts if those are `lagging`."""
    sum_log(known, work, tile)
    sites, moves, totals = known.sites, work.moves, known.totals[tile.totals :]
    states = sites.states * (sites.states <= QUICK_STATES)
    for old in range(states):
        for new in range(states):
            at, ends = (old * QUICK_STATES + new) * QUICK_STATES, 0
            if old != new and bits(load(moves, at, QUICK_STATES) != 0):
                for there in range(states):
                    count, moves[uint64(at + there)] = moves[uint64(at + there)], 0
                    totals[uint64(pair_at(sites, old, there))] -= count
                    totals[uint64(pair_at(sites, new, there))] += count
                    ends += count
                changes = signed(np.uint32(ends) // np.uint32(len(sites.offsets)))
                totals[uint64(old)] -= changes
                totals[uint64(new)] += changes
                work.counts[uint64(old)] -= changes * (lagging and not work.listed[uint64(old)])
                work.counts[uint64(new)] += changes * (lagging and not work.listed[uint64(new)])
