"""What event lists change in the core of a tile, and adding that to the tile's totals later.

In the *core* of the buffer, nothing that a trial touches wraps, or is in another tile's buffer.

A *move* is the change of one site, as its old state times `QUICK_STATES` plus its new one. A trial
only logs it, with the site and the states of its neighbours. The log is summed by move, and the
sums give the changes to the counts and the pairs.
"""

from typing import NamedTuple

import numpy as np
from numpy import int32, uint8, uint64

from hpcsim.engines.reactions.incremental import BLOCK_BITS, Incremental, note_zones
from hpcsim.engines.reactions.lists import View
from hpcsim.engines.reactions.table import QUICK_STATES
from hpcsim.engines.reactions.workspace import Workspace
from hpcsim.engines.sites.measurement import pair_at
from hpcsim.kernels.aliases import Array, Record
from hpcsim.kernels.jit import kernel, signed, subroutine
from hpcsim.kernels.lanes import bits, convert, load, repeat, store, view
from hpcsim.kernels.stack import compact, stand_alone

_STATES, _BYTE = uint64(QUICK_STATES), uint64(8)


class Core(NamedTuple):
    """The core, in the form in which `locate` needs the fewest instructions."""

    corner: uint64  # its first position
    rows: uint64  # shifted as in a position
    columns: uint64  # shifted to the top of a word
    origin: uint64  # the site of the buffer's first position
    gap: uint64  # by how much a row of sites is longer than one of positions


@kernel
def core_of(space: Workspace, tile: View, depth: int) -> Core:
    """Return the part of the buffer that is so many steps clear of its edge and its ghosts."""
    sites, shift = space.sites, space.known.shift
    top = sites.ghosts[0] + depth * sites.reaches[0]
    left = sites.ghosts[1] + depth * sites.reaches[1]
    quick = sites.states <= QUICK_STATES and not space.well_mixed
    rows, columns = max(0, tile.rows - 2 * top) * quick, max(0, tile.columns - 2 * left)
    return Core(
        corner=uint64(top << shift | left),
        rows=uint64(rows << shift),
        columns=uint64(columns) << uint64(64 - shift),
        origin=uint64(tile.top * sites.stride + tile.left),
        gap=uint64(sites.stride - (1 << shift)),
    )


@kernel
def locate(space: Workspace, core: Core, position: uint64) -> tuple[bool, uint64]:
    """Say whether a position is in the core, and return its site if it is."""
    shift, inner = uint64(space.known.shift), position - core.corner
    inside = inner < core.rows and inner << uint64(64) - shift < core.columns
    return bool(inside), position + (position >> shift) * core.gap + core.origin


@kernel
def log_move(work: Record, at: uint64, cells: Array, site: uint64, move: uint64) -> uint64:
    """Log a move, and return where the next goes. A move of 0 is none, and is overwritten."""
    around, direction = _ones_round(work, cells, site, uint64(0)), uint64(2)
    while work.site_steps[direction]:
        around += _ones_round(work, cells, site, direction)
        direction += uint64(2)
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
