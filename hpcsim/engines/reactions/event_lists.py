"""Event lists: the exact continuous-time chain on one tile, by trials on the sites of rare species.

The time between trials is exponential (Gillespie, 1977). A trial draws an anchor, a direction and a
level, finds the attempt that these stand for, and carries it out if the anchor is that row's own:
see `anchors.py`. The attempts are those of uniformization, and belong to the same tiles. So tiles
that use different algorithms fit together.

Most trials are in the tile's core, where they are quicker: see `moves.py`.
"""

from typing import NamedTuple

from numpy import uint64

from hpcsim.engines.reactions import table as tables
from hpcsim.engines.reactions.anchors import ITSELF, NEAR, PARTNER, ROLES, share_out
from hpcsim.engines.reactions.incremental import change_site
from hpcsim.engines.reactions.lists import (
    LONGEST_LOG,
    View,
    in_subdomain,
    longest_list,
    make_ready,
    site_at,
    split,
    view_of,
)
from hpcsim.engines.reactions.moves import add_moves, core_of, locate, log_move, sum_log
from hpcsim.engines.reactions.table import BLENDED, QUICK_STATES, TransitionTable
from hpcsim.engines.reactions.workspace import Workspace
from hpcsim.engines.sites.tile import wrapped
from hpcsim.kernels.aliases import Record
from hpcsim.kernels.copying import copy
from hpcsim.kernels.jit import kernel, signed, subroutine
from hpcsim.kernels.lanes import either, full_product, in_order, rarely
from hpcsim.kernels.random import Stream, below, exponential, mix, next_word, uniform, unit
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
    in_area: bool  # and not from a list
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
    # After so many trials a new choice is due, and no list has overflowed.
    area, lists = tile.rows * tile.columns, space.lists
    most = lists.to_come = min(area // 4 + 256, longest_list(area, len(counts)) // 4 - 1)
    alone = lists.length == 1 and not lists.area_rate
    if ON_BONDS and not (FORMULAS or CLASSING) and alone:
        span = _take_from_one_list(space, table, context, tile, span)
    else:
        span = _take_from_any(space, table, context, tile, time + span, span)
    context.spent += (most - lists.to_come) * table.trial_cost
    add_moves(known, lists.work, tile, not FORMULAS)
    for species in table.counted:
        context.changes[species] += counts[species] - before[species]
    copy(counts, before, 0)
    return span


@kernel
def _depth() -> int:
    """Return how many steps from its anchor a trial looks, for its outcome and the pairs."""
    return 3 if PAIRS and not ON_BONDS else 2


@subroutine
def _take_from_one_list(
    space: Workspace, table: TransitionTable, context: Context, tile: View, span: float
) -> float:
    """Take the trials of a species that has them all. That is the usual case.

    There is no branch on a trial's outcome, which no processor could foresee. One that does
    nothing writes back what it found.
    """
    stand_alone()
    lists, work, cells = space.lists, space.lists.work, space.sites.cells
    stream, core = register(space.key), core_of(space, tile, _depth())
    species = uint64(work.species[0])
    members, places, rate = lists.members[work.to_join[species] :], lists.places, work.rates[0]
    outcomes = table.outcomes[species * uint64(table.partners * table.width) :]
    span *= rate
    while span and lists.to_come:
        if work.logged >= LONGEST_LOG // 2:
            sum_log(space.known, work, tile)
        count, logged, unusual = uint64(work.counts[species]), work.logged, False
        to_come = allowed = min(lists.to_come, LONGEST_LOG // 4)
        position = direction = rest = _ONE
        while to_come:
            span -= exponential(next_word(stream)) / signed(count)
            if rarely(not span > 0):
                span = 0.0
                break
            # What is left of a word after one choice makes the next. Each event's chance is still
            # exact to 2⁻⁵³ of the whole.
            index, rest = full_product(next_word(stream), count)
            direction, rest = full_product(rest, table.neighbours)
            position, to_come = uint64(members[index]), to_come - 1
            inside, site = locate(space, core, position)
            if rarely(not inside):
                unusual = True
                break
            step, last = work.site_steps[direction], uint64(members[count - _ONE])
            partner, other = position + work.position_steps[direction], cells[site + step]
            # The row's share is a half, or 1 between two of a kind, which adds 1 to the exponent.
            level = in_order(unit(rest) * (rate / 2)) + (uint64(other == species) << uint64(52))
            outcome = outcomes[tables.first_beyond(outcomes, other * uint64(table.width), level)]
            if outcome.also:
                if other == species:
                    unusual = True
                    break
                logged = log_move(work, logged, cells, site + step, uint64(outcome.also))
                cells[site + step] = outcome.after >> 8
                last = either(outcome.gain < 0, last, partner)
            # The last member fills the place of an anchor that leaves. A partner joins after it.
            own, gain = uint64(signed(outcome.own)), uint64(signed(outcome.gain))
            moved = either(own != 0, last, either(gain != 0, partner, uint64(len(places) - 1)))
            index, site, count = either(own != 0, index, count), site + (step & ~own), count + gain
            logged = log_move(work, logged, cells, site, uint64(outcome.move))
            members[index], places[moved], cells[site] = moved, index, outcome.new
        work.counts[species], work.logged = count, logged
        lists.to_come -= allowed - to_come
        if unusual:
            trial = _Trial(position, False, direction, unit(rest) * rate, 0.0)
            _try_anywhere(space, table, context, tile, trial)
    return span / rate


@subroutine
def _take_from_any(
    space: Workspace, table: TransitionTable, context: Context, tile: View, end: float, span: float
) -> float:
    """Take the trials of any lists and of the area."""
    stand_alone()
    lists, work, area = space.lists, space.lists.work, tile.rows * tile.columns
    stream, core, to_come = register(space.key), core_of(space, tile, _depth()), lists.to_come
    rate = share_out(lists, work.counts, area)
    # Each trial is drawn during the one before, whose outcome the processor will often guess wrong.
    ahead = _draw(stream)
    while to_come:
        (wait, share, word, level), ahead = ahead, _draw(stream)
        span -= wait / rate
        if rarely(not span > 0):
            span = 0.0
            break
        at, to_come = share * rate, to_come - 1
        k = uint64(at >= work.ends[0]) + uint64(at >= work.ends[1])
        while rarely(at >= work.ends[k]):
            k += _ONE
        species = work.species[k]
        if species >= 0:
            index, rest = full_product(word, work.counts[uint64(species)])
            position = uint64(lists.members[work.to_join[uint64(species)] + index])
        else:
            row, rest = full_product(word, tile.rows)
            column, rest = full_product(rest, tile.columns)
            position = row << uint64(space.known.shift) | column
        direction = full_product(rest, table.neighbours)[0]
        trial = _Trial(position, species < 0, direction, level * work.rates[k], end - span)
        inside, site = locate(space, core, position)
        if rarely(not inside):
            changed = _try_anywhere(space, table, context, tile, trial)
        else:
            changed = _try(space, table, context, tile, trial, site, True)
        if changed:
            rate = share_out(lists, work.counts, area)
            if rarely(work.logged >= LONGEST_LOG):
                sum_log(space.known, work, tile)
            if FORMULAS and not (space.tiled or _is_in_bands(work, table)):
                break
    lists.to_come = to_come
    return span


@kernel
def _draw(stream: Stream) -> tuple[float, float, uint64, float]:
    return exponential(next_word(stream)), uniform(stream), next_word(stream), uniform(stream)


@kernel
def _is_in_bands(work: Record, table: TransitionTable) -> bool:
    """Say whether the bounds still hold for the counts."""
    within, band = True, table.formulas.band
    for k, species in enumerate(table.counted):
        within &= band[0, k] <= work.counts[species] <= band[1, k]
    return within


@subroutine
def _try_anywhere(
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
    """Carry a trial out, and say whether it changed anything."""
    anchor, first, level = uint64(space.sites.cells[site]), (trial.position, site), trial.level
    real = not (trial.in_area and space.lists.work.listed[anchor])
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
    outcome = table.outcomes[at]
    if not (real & bool(outcome.move)):
        return False
    unsure = FORMULAS and level >= outcome.sure
    if unsure and not _happens(space, table, context, tile, first[0], at, level, trial.time):
        return False
    if PAIRS and outcome.also:
        _change(space, tile, second, uint64(outcome.after >> 8), in_core)
    own = outcome.own != 0
    place = either(own, first[0], second[0]), either(own, first[1], second[1])
    _change(space, tile, place, uint64(outcome.new), in_core)
    return True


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
    code *= uint64(table.own_step if NEIGHBOURS else table.partners)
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
def _change(space: Workspace, tile: View, place: _Place, new: uint64, in_core: bool) -> None:
    """Move any site between lists, and set it."""
    work, members, places = space.lists.work, space.lists.members, space.lists.places
    (position, site), lagging = place, in_core and not FORMULAS
    old = uint64(space.sites.cells[site])
    # The last member fills the place of one that leaves, and one that joins goes after the last.
    fewer, more = work.counts[old] - 1, work.counts[new]
    at, end = places[position] & work.listed[old], uint64(more) & work.listed[new]
    last = members[work.to_leave[old] + (uint64(fewer) & work.listed[old])]
    members[work.to_leave[old] + at], places[last] = last, at
    members[work.to_join[new] + end], places[position] = position, end
    work.counts[old] -= signed(work.listed[old] & _ONE) if lagging else 1
    work.counts[new] += signed(work.listed[new] & _ONE) if lagging else 1

    if in_core:
        move = old * uint64(QUICK_STATES) + new
        work.logged = log_move(work, work.logged, space.sites.cells, site, move)
        space.sites.cells[site] = new
    else:
        row, column = in_subdomain(space.known, tile, position)
        change_site(space.known, row, column, signed(new), tile.tile)
