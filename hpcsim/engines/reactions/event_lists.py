"""Event lists: the exact continuous-time chain on one tile, by trials on the sites of rare species.

The time between trials is exponential (Gillespie, 1977). A trial draws an anchor, a direction and a
level, finds the attempt that these stand for, and carries it out if the anchor is that row's own:
see `anchors.py`. The attempts are those of uniformization, and belong to the same tiles. So tiles
that use different algorithms fit together.

In the *core* of the buffer, no neighbour wraps or is in another tile's buffer. There a trial has no
branch on its outcome, which no processor could foresee: one that does nothing writes back what it
found. The pairs are left for later, and only the neighbours of each kind of change are noted.
"""

from typing import NamedTuple

import numpy as np
from numpy import int32, uint8, uint64

from hpcsim.engines.reactions import table as tables
from hpcsim.engines.reactions.anchors import ITSELF, NEAR, PARTNER, ROLES, share_out
from hpcsim.engines.reactions.incremental import BLOCK_BITS, change_site, note_zones
from hpcsim.engines.reactions.lists import (
    QUICK_STATES,
    View,
    in_subdomain,
    longest_list,
    make_ready,
    site_at,
    split,
    view_of,
)
from hpcsim.engines.reactions.table import BLENDED, TransitionTable
from hpcsim.engines.reactions.workspace import Workspace
from hpcsim.engines.sites.measurement import pair_at
from hpcsim.engines.sites.tile import wrapped
from hpcsim.kernels.aliases import Array, Record
from hpcsim.kernels.copying import copy
from hpcsim.kernels.jit import kernel, signed, subroutine
from hpcsim.kernels.lanes import (
    bits,
    convert,
    either,
    full_product,
    load,
    rarely,
    repeat,
    store,
    view,
)
from hpcsim.kernels.random import below, exponential, mix, next_word, uniform, unit
from hpcsim.kernels.stack import compact, register, stand_alone
from hpcsim.lattice.stepping import Context

# The table's shape, for which `bind` makes a copy of the kernels.
ON_BONDS = True
PAIRS = True
NEIGHBOURS = 0  # in the code
CLASSING = tables.UNCLASSED
FORMULAS = False

_ONE = uint64(1)
_NOWHERE = uint64(2**32)  # a position outside the buffer

_Place = tuple[uint64, uint64]  # a position, and its site


class _Trial(NamedTuple):
    position: uint64  # of the anchor
    in_area: uint64  # all ones if it is not from a list
    real: bool  # and not of a spare slot
    direction: uint64
    level: float
    time: float


def take_trials(
    space: Workspace, table: TransitionTable, context: Context, time: float, span: float
) -> float:
    """Run the tile for so long, or until a new choice is due. Return the time that is left over."""
    compact()
    known, tile = space.known, view_of(space.known, context.tile.index)
    before, counts = known.counts[tile.tile], space.lists.work.counts[: space.sites.states]
    make_ready(known, space.lists, tile)
    copy(before, counts, 0)
    space.sites.stream[0] = mix(space.key)  # for what only some trials need
    span = _take_many(space, table, context, tile, time + span, span)
    _note_moves(space, tile)
    for species in table.counted:
        context.changes[species] += counts[species] - before[species]
    copy(counts, before, 0)
    return span


@subroutine
def _take_many(
    space: Workspace, table: TransitionTable, context: Context, tile: View, end: float, span: float
) -> float:
    stand_alone()
    sites, lists, work, shift = (
        space.sites,
        space.lists,
        space.lists.work,
        uint64(space.known.shift),
    )
    stream, area = register(space.key), tile.rows * tile.columns
    # So deep that all that a trial looks at and changes is clear of the edge.
    depth = 3 if PAIRS and not ON_BONDS else 2
    top, left = (
        sites.ghosts[0] + depth * sites.reaches[0],
        sites.ghosts[1] + depth * sites.reaches[1],
    )
    quick = sites.states <= QUICK_STATES and not space.well_mixed
    rows, columns = max(0, tile.rows - 2 * top) * quick, max(0, tile.columns - 2 * left)
    origin, several = tile.top * sites.stride + tile.left, lists.length > 1 or lists.area_rate > 0
    most = min(area // 4 + 256, longest_list(area, sites.states) // 4 - 1)  # so no list overflows
    to_come = most
    while to_come and span:
        rate, moved = share_out(lists, work.counts, area), False
        if FORMULAS and not (space.tiled or _keep_in_bands(work, table)):
            break
        while to_come and not rarely(moved):
            span -= exponential(next_word(stream)) / rate
            if rarely(not span > 0):
                span = 0.0
                break
            k, to_come = uint64(0), to_come - 1
            if several:
                at = uniform(stream) * rate
                k = uint64(at >= work.ends[0]) + uint64(at >= work.ends[1])
                while rarely(at >= work.ends[k]):
                    k += _ONE
            # What is left of a word after one choice makes the next. Each event's chance is still
            # exact to 2⁻⁵³ of the whole.
            species, word = uint64(work.species[k]), next_word(stream)
            if signed(species) >= 0:
                index, rest = full_product(word, work.slots[k])
                position = uint64(lists.members[work.to_join[species] + index])
                in_area, real = uint64(0), signed(index) < work.counts[species]
            else:
                row, rest = full_product(word, tile.rows)
                column, rest = full_product(rest, tile.columns)
                position, in_area, real = row << shift | column, species, True
            direction, rest = full_product(rest, table.neighbours)
            trial = _Trial(
                position, in_area, real, direction, unit(rest) * work.rates[k], end - span
            )
            row, column = position >> shift, position & (_ONE << shift) - _ONE
            if rarely(
                row - uint64(top) >= uint64(rows) or column - uint64(left) >= uint64(columns)
            ):
                moved = real and _try_at_edge(space, table, context, tile, trial)
            else:
                site = row * uint64(sites.stride) + (uint64(origin) + column)
                moved = _try(space, table, context, tile, trial, site, True)
    context.spent += (most - to_come) * table.trial_cost
    return span


@kernel
def _keep_in_bands(work: Record, table: TransitionTable) -> bool:
    """Narrow the counts' limits to the bands of the bounds, and say whether they are within."""
    within, band = True, table.formulas.band
    for k, species in enumerate(table.counted):
        work.least[species] = max(work.least[species], band[0, k])
        work.most[species] = min(work.most[species], band[1, k])
        within &= band[0, k] <= work.counts[species] <= band[1, k]
    return within


@subroutine
def _try_at_edge(
    space: Workspace, table: TransitionTable, context: Context, tile: View, trial: _Trial
) -> bool:
    stand_alone()
    compact()
    site = site_at(space.known, tile, trial.position)
    return _try(space, table, context, tile, trial, site, False)


@kernel
def _try(
    space: Workspace,
    table: TransitionTable,
    context: Context,
    tile: View,
    trial: _Trial,
    site: uint64,
    in_core: bool,
) -> bool:
    """Carry a trial out, and say whether a count has left its limits."""
    anchor, first, level = uint64(space.sites.cells[site]), (trial.position, site), trial.level
    real = trial.real & (space.lists.work.listed[anchor] & trial.in_area == 0)
    second, role = _beside(space, tile, first, trial.direction, in_core), ITSELF
    if ON_BONDS:
        owner = second[0] if trial.direction & _ONE else first[0]  # whose bond is a forward one
    else:
        roles = space.lists.states[anchor].roles
        while role < PARTNER and level >= roles[role]:
            level, role = level - roles[role], role + 1
        if role != ITSELF:
            first, second = second, first
        if PAIRS and role == NEAR and first[0] != _NOWHERE:
            direction = uint64(below(space.sites.stream, table.neighbours))
            second = _beside(space, tile, first, direction, in_core)
        owner, second = first[0], second if PAIRS else first
    if not (in_core or (_is_owned(space, tile, owner) and first[0] | second[0] < _NOWHERE)):
        return False

    number = _row_of(space, table, tile, first, second, in_core)
    if not ON_BONDS:
        real &= table.rows[number].anchor == signed(anchor) * ROLES + role
    level *= table.rows[number].share
    at = tables.outcome_at(table, number, level)
    if FORMULAS and real and level >= table.outcomes[at].sure:
        real = _happens(space, table, context, tile, first[0], at, level, trial.time)
    outcome = table.outcomes[either(real, at, (number + _ONE) * uint64(table.width) - _ONE)]

    moved, own = False, uint64(signed(outcome.own))
    if PAIRS and outcome.also:
        old = uint64(space.sites.cells[second[1]])
        moved = _change(space, tile, second, old, uint64(outcome.also - 1), in_core)
    place = second[0] + (first[0] - second[0] & own), second[1] + (first[1] - second[1] & own)
    return moved | _change(space, tile, place, uint64(outcome.old), uint64(outcome.new), in_core)


@kernel
def _beside(
    space: Workspace, tile: View, place: _Place, direction: uint64, in_core: bool
) -> _Place:
    if in_core:
        work = space.lists.work
        return place[0] + work.position_steps[direction], place[1] + work.site_steps[direction]
    sites, (row, column) = space.sites, split(space.known, place[0])
    if space.well_mixed:
        other = below(sites.stream, tile.rows * tile.columns - 1)
        row, column = divmod(other + (other >= row * tile.columns + column), tile.columns)
    else:
        row, column = row + sites.offsets[direction, 0], column + sites.offsets[direction, 1]
        row = wrapped(row, tile.rows) if sites.wraps[0] else row
        column = wrapped(column, tile.columns) if sites.wraps[1] else column
    if not (0 <= row < tile.rows and 0 <= column < tile.columns):
        return _NOWHERE, _NOWHERE
    position = uint64(row << space.known.shift | column)
    return position, site_at(space.known, tile, position)


@kernel
def _is_owned(space: Workspace, tile: View, position: uint64) -> bool:
    (row, column), (above, beside) = split(space.known, position), space.sites.ghosts
    return above <= row < tile.rows - above and beside <= column < tile.columns - beside


@kernel
def _row_of(
    space: Workspace,
    table: TransitionTable,
    tile: View,
    first: _Place,
    second: _Place,
    in_core: bool,
) -> uint64:
    cells, coin, label, other = space.sites.cells, uint64(0), 0, 0
    if CLASSING:
        coin, labels = next_word(space.sites.stream) >> uint64(33), space.labels[tile.tile]
        row, column = split(space.known, first[0])
        label = labels[uint64(row * tile.columns + column)]
        row, column = split(space.known, second[0])
        other = labels[uint64(row * tile.columns + column)]
    code = tables.state_of(cells[first[1]], label, coin, CLASSING, table.classes)
    code *= uint64(table.own_step)
    if PAIRS:
        state = tables.state_of(cells[second[1]], other, coin, CLASSING * (CLASSING == BLENDED), 2)
        code += state * uint64(table.partner_step if NEIGHBOURS else 1)
    if NEIGHBOURS:
        for direction in range(NEIGHBOURS):
            code += table.weights[cells[_beside(space, tile, first, uint64(direction), in_core)[1]]]
        return uint64(table.row_of[code])
    return code


@kernel
def _happens(
    space: Workspace,
    table: TransitionTable,
    context: Context,
    tile: View,
    position: uint64,
    at: uint64,
    level: float,
    time: float,
) -> bool:
    sites, (row, column) = space.sites, in_subdomain(space.known, tile, position)
    tables.look_around(table, sites.offsets, sites.cells, (*sites.shape, sites.stride), row, column)
    tables.look_at_maps(table, space.covariates, row, column)
    counts = context.counts if space.tiled else space.lists.work.counts[:]
    return tables.happens(table, table.outcomes[at], level, counts, time)


@kernel
def _change(
    space: Workspace, tile: View, place: _Place, old: uint64, new: uint64, in_core: bool
) -> bool:
    """Move a site between lists, and set it. The two states may be the same."""
    work, members, places = space.lists.work, space.lists.members, space.lists.places
    if not in_core and old == new:
        return False
    # The last member fills the place of one that leaves, and one that joins goes after the last.
    (position, site), count = place, work.counts[old] - 1
    work.counts[old], at = count, places[position] & work.listed[old]
    last = members[work.to_leave[old] + (uint64(count) & work.listed[old])]
    members[work.to_leave[old] + at], places[last] = last, at
    count = work.counts[new]
    work.counts[new], at = count + 1, uint64(count) & work.listed[new]
    members[work.to_join[new] + at], places[position] = position, at

    if in_core:
        _note_move(space, tile, site, old, new)
    else:
        row, column = in_subdomain(space.known, tile, position)
        change_site(space.known, row, column, signed(new), tile.tile)
    return bool((work.counts[old] - work.least[old]) | (work.most[new] - count - 1) < 0)


@kernel
def _note_move(space: Workspace, tile: View, site: uint64, old: uint64, new: uint64) -> None:
    sites, work = space.sites, space.lists.work
    around = _ones_round(work, sites.cells, site, 0)
    if rarely(len(sites.offsets) != 4 or sites.zone_count > 0):
        for direction in range(2, len(sites.offsets), 2):
            around += _ones_round(work, sites.cells, site, direction)
        note_zones(space.known, signed(site), signed(old), signed(new), tile.totals)
    else:
        around += _ones_round(work, sites.cells, site, 2)
    sites.cells[site], space.known.touched[site >> uint64(BLOCK_BITS)] = new, 1
    at, by_state = (
        signed(old * uint64(QUICK_STATES) + new) * QUICK_STATES,
        view(repeat(around, 1), uint8),
    )
    store(work.moves, at, load(work.moves, at, 8) + convert(by_state, int32))


@kernel
def _ones_round(work: Record, cells: Array, site: uint64, direction: int) -> uint64:
    """Count the neighbour in a direction, and the one opposite."""
    step = work.site_steps[uint64(direction)]
    return uint64(work.ones[cells[site + step]] + work.ones[cells[site - step]])


@kernel
def _note_moves(space: Workspace, tile: View) -> None:
    """Add what has been noted in the core to the tile's totals."""
    sites, moves, totals = space.sites, space.lists.work.moves, space.known.totals[tile.totals :]
    states = sites.states * (sites.states <= QUICK_STATES)
    for old in range(states):
        for new in range(states):
            at, ends = (old * QUICK_STATES + new) * QUICK_STATES, 0
            if old != new and bits(load(moves, at, 8) != 0):
                for there in range(states):
                    count, moves[uint64(at + there)] = moves[uint64(at + there)], 0
                    totals[uint64(pair_at(sites, old, there))] -= count
                    totals[uint64(pair_at(sites, new, there))] += count
                    ends += count
                changes = np.uint32(ends) // np.uint32(len(sites.offsets))
                totals[uint64(old)] -= changes
                totals[uint64(new)] += changes
