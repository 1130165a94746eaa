"""Uniformization: the exact continuous-time chain on one tile, by attempts on random sites.

Attempts come at one rate, that of the table's highest row, so their number is Poisson and no clock
has to tick (Jensen, 1953). Each draws a level, and often that changes nothing, which is how slower
reactions get their lower rates. The time of the kth of n attempts has a beta distribution, and is
drawn only when a formula needs it.

An attempt's site, partner and bin do not depend on the lattice. So they are drawn in vector lanes,
a little ahead of a scalar loop that only loads the states, looks up the bin and stores the outcome.
An open bin is refined with 53 more bits.

When a count nears the edge of its band, the rest of the time is begun afresh with new bounds. That
is exact, because a Poisson process has no memory, and the decision does not look ahead.
"""

import math

import numpy as np
from numpy import int16, uint8, uint16, uint32, uint64
from numpy.typing import NDArray

from hpcsim.engines.reactions import attempts
from hpcsim.engines.reactions import table as tables
from hpcsim.engines.reactions.attempts import (
    AHEAD,
    BIN,
    BORDERS,
    COIN,
    HALF,
    NEIGHBOUR,
    PARTNER,
    QUEUE,
    SITE,
)
from hpcsim.engines.reactions.table import (
    BLENDED,
    LANES,
    MOST_EDGES,
    OPEN,
    QUICK_STATES,
    TALLIED,
    TransitionTable,
)
from hpcsim.engines.reactions.workspace import Workspace
from hpcsim.engines.sites.tile import prefetch_piece
from hpcsim.kernels.aliases import Lanes
from hpcsim.kernels.calls import call
from hpcsim.kernels.jit import kernel, signed, subroutine
from hpcsim.kernels.lanes import bits, load, prefetch, rarely, store, view
from hpcsim.kernels.random import poisson, time_left, uniform
from hpcsim.kernels.stack import compact, stand_alone
from hpcsim.kernels.wide_random import Generators, draw_wide, keep_wide, seed_wide, take_wide
from hpcsim.lattice.stepping import Context

# The table's shape, for which `bind` makes a copy of the kernels.
PAIRS = True
NEIGHBOURS = 0  # in the code
CLASSING = tables.UNCLASSED
FORMULAS = False  # whether any bounds differ, or have to be renewed
COUNTING = False
LISTED = False
NARROW = False  # whether `own_step` is QUICK_STATES, which needs no multiplication

UNROLLED_EDGES = 7

# A tally has 16 bits for each of the first counted species, in one word.
_ONES = uint64(sum(1 << 16 * k for k in range(TALLIED)))
_MIDDLE = 2**14
_WIDEST = 2**13  # tolerance

# Prefetching more rows of the next tile at once stalls; fewer, and the pieces' set-up shows.
_ROWS_A_PIECE = 24

_DONE, _OPEN, _ASTRAY = range(3)  # why `_attempt_many` returned


def uniformize(
    space: Workspace, table: TransitionTable, context: Context, time: float, span: float
) -> float:
    """Run the tile that is in the buffer for so long. No time is left over."""
    compact()
    sites, own, tile, upcoming = space.sites, space.attempts, context.tile, context.upcoming
    rows, columns = tile.bottom - tile.top, tile.right - tile.left
    partners = 0 if not PAIRS else -1 if space.well_mixed else 1 + table.on_bonds
    attempts.prepare(own, sites, rows, columns, partners)
    sites.stream[0] = space.key
    if COUNTING:
        for k, species in enumerate(table.counted):
            own.ones[species] = uint64(k < TALLIED) << uint64(16 * (k % TALLIED))
    pieces = 1 + (rows + 2) // _ROWS_A_PIECE * space.tiled
    for piece in range(pieces):
        if upcoming.index != tile.index:
            prefetch_piece(sites, upcoming, piece, pieces)
        space.unfetched = space.labels.shape[1] * (upcoming.index * pieces + piece) // pieces
        _run(space, table, context, time + piece * span / pieces, span / pieces)
    if COUNTING:
        for species in table.counted:
            own.ones[species] = 0
    return 0.0


@kernel
def _run(
    space: Workspace, table: TransitionTable, context: Context, now: float, left: float
) -> None:
    own, stream, tile = space.attempts, space.sites.stream, context.tile
    area, end, span = (tile.bottom - tile.top) * (tile.right - tile.left), now + left, left
    while left > 0:
        span = left / math.ceil(left / span - 1e-9)
        if FORMULAS:
            span = _tighten(space, table, context, (end - left, span), area)
        if math.isnan(table.attempt_rate):
            call(None, table.fill_bins, (table,))
        count = poisson(stream, table.attempt_rate * span * area / own.share)
        keep_wide(seed_wide(stream, own.seeds), own.seeds)
        own.made = own.drawn = 0
        # The time of attempt number `timed` is known, and leaves `rest` of the span.
        why, timed, rest = _OPEN, 0, span
        while why == _OPEN:
            why = _attempt_tallied(space, table, context, count)
            own.made += why == _OPEN
            needs_time = why == _ASTRAY or (why == _OPEN and table.timed)
            if FORMULAS and needs_time and own.made > timed:
                rest *= time_left(stream, own.made - timed, count - timed)
                timed = own.made
            if why == _OPEN:
                _decide(space, table, context, end - left + (span - rest))
        left -= span if why == _DONE else span - rest
        span *= 1 + table.formulas.roomy


@kernel
def _note_change(space: Workspace, context: Context, species: int, change: int) -> None:
    """The rates see the change at once, unless the counts are held for the tiles of a colour."""
    context.changes[species] += change
    context.counts[species] += change * (not space.tiled)


@kernel
def _tighten(
    space: Workspace,
    table: TransitionTable,
    context: Context,
    times: tuple[float, float],
    area: int,
) -> float:
    if not table.varies:
        return times[1]
    # Renewals take time as 1 / tolerance², and the attempts that are left open as the tolerance.
    work = (len(table.rates) + 2 * len(table.rows)) * area / 32
    band = min(_WIDEST, math.ceil(work ** (1 / 3))) * (not space.tiled), LANES * table.leap
    given = table, context.counts, times, band, (area, area, space.habitable)
    return float(call(np.float64, table.formulas.tighten, given))


@kernel
def _attempt_tallied(space: Workspace, table: TransitionTable, context: Context, count: int) -> int:
    """Call `_attempt_many`, with the counts packed into a tally and unpacked again."""
    labels = space.labels[context.tile.index * (len(space.labels) > 1)]
    if not COUNTING:
        return _attempt_many(space, table, labels, count, (uint64(0), uint64(0), False))
    own, band, tolerance = space.attempts, table.formulas.band, table.formulas.tolerance
    # Within its tolerance, a part of the tally has its top bit set in `+ raised` and in `limit -`.
    raised, limit = _ONES * uint64(2**15 - _MIDDLE), _ONES * uint64(2**15 + _MIDDLE)
    margin = LANES * table.leap * (tolerance > 0)
    for k, species in enumerate(table.counted):
        down = up = _WIDEST
        if not space.tiled:  # where the band ends at 0 or at all sites, it cannot be left
            down = context.counts[species] - band[0, k] - margin if band[0, k] else down
            up = (
                band[1, k] - margin - context.counts[species]
                if band[1, k] < space.habitable
                else up
            )
        if min(down, up) < 0:
            return _ASTRAY
        raised += uint64(min(down, _WIDEST) * (k < TALLIED)) << uint64(16 * (k % TALLIED))
        limit += uint64(min(up, _WIDEST) * (k < TALLIED)) << uint64(16 * (k % TALLIED))
    own.tally, singly = _ONES * uint64(_MIDDLE), not (tolerance or space.tiled)
    why = _attempt_many(space, table, labels, count, (raised, limit, singly))
    for k, species in enumerate(table.counted[:TALLIED]):
        _note_change(space, context, species, (signed(own.tally) >> 16 * k & 0xFFFF) - _MIDDLE)
    return why


@subroutine
def _attempt_many(
    space: Workspace,
    table: TransitionTable,
    labels: NDArray[np.uint32],
    count: int,
    watch: tuple[uint64, uint64, bool],
) -> int:
    """Go on until all are made, the next is open, or a count has left its tolerance."""
    stand_alone()
    own, cells = space.attempts, space.sites.buffer
    state, made, drawn, tally, why = take_wide(own.seeds), own.made, own.drawn, own.tally, _DONE
    (raised, limit, singly), tops = watch, _ONES << uint64(15)
    whole = 0 if COUNTING and singly else count & -LANES  # that can be made in whole batches
    while made < count and why == _DONE:
        if made < drawn - AHEAD:  # the rest of a batch
            length = 1 if COUNTING and singly else min(count, drawn - AHEAD) - made
            done, tally = _attempt(space, table, cells, labels, made, length, tally, True)
            made, why = made + done, _OPEN if done < length else _DONE
            # To ask only because the attempts have run out would be looking ahead.
            asks = why == _DONE and (singly or made == drawn - AHEAD)
            if COUNTING and asks and (tally + raised) & (limit - tally) & tops != tops:
                why = _ASTRAY
            continue
        while why == _DONE:
            if drawn < count:
                state = _draw(space, table, drawn, state)
            drawn += LANES
            if rarely(uint64(drawn - AHEAD - LANES) >= uint64(whole)):
                break
            if _all_sure() and rarely(own.words[uint64(BORDERS + (made & QUEUE - 1))] != 0):
                break
            done, tally = _attempt(space, table, cells, labels, made, LANES, tally, not _all_sure())
            made += done
            if rarely(done < LANES):
                why = _OPEN
            elif COUNTING and rarely((tally + raised) & (limit - tally) & tops != tops):
                why = _ASTRAY
    own.made, own.drawn, own.tally = made, drawn, tally
    keep_wide(state, own.seeds)
    return why


@kernel
def _all_sure() -> bool:
    """Say whether no attempt of a batch is open, unless a draw has fallen on a border."""
    return LISTED and not (FORMULAS or COUNTING)


@kernel
def _attempt(
    space: Workspace,
    table: TransitionTable,
    cells: NDArray[np.uint8],
    labels: NDArray[np.uint32],
    first: int,
    length: int,
    tally: uint64,
    may_be_open: bool,
) -> tuple[int, uint64]:
    """Make some attempts of one batch, up to one that is open. Return how many, and the tally.

    The states are always written back, changed or not, which is cheaper than a branch.
    """
    queue, ones = space.attempts.words, space.attempts.ones
    # Some processors hold each load back until they know where all earlier stores go. So an
    # attempt's sites are read from the queue before the stores of the attempt before it.
    following = _sites_of(queue, uint64(first & QUEUE - 1))
    for k in range(length):
        at = uint64(first & QUEUE - 1) + uint64(k)
        (site, partner), following = following, _sites_of(queue, at + uint64(1))
        after = uint64(table.bins[_place(table, cells, labels, queue, at, (site, partner))])
        if may_be_open and rarely(after == OPEN):
            return k, tally
        if COUNTING:
            tally += ones[uint8(after)] - ones[cells[site]]
        if PAIRS:
            if COUNTING:
                tally += ones[after >> uint64(8)] - ones[cells[partner]]
            cells[partner] = after >> uint64(8)
        cells[site] = after
    return length, tally


@kernel
def _sites_of(queue: NDArray[np.uint32], k: uint64) -> tuple[uint64, uint64]:
    return uint64(queue[uint64(SITE) + k]), uint64(queue[uint64(PARTNER) + k])


@kernel
def _place(
    table: TransitionTable,
    cells: NDArray[np.uint8],
    labels: NDArray[np.uint32],
    queue: NDArray[np.uint32],
    k: uint64,
    sites: tuple[uint64, uint64],
) -> uint64:
    """Return where an attempt falls among the bins."""
    (site, partner), coin = sites, queue[uint64(COIN) + k]
    state = tables.state_of(
        cells[site], labels[site] if CLASSING else 0, coin, CLASSING, table.classes
    )
    code = state * uint64(QUICK_STATES if NARROW else table.own_step)
    if PAIRS:
        classing = CLASSING * (CLASSING == BLENDED)
        state = tables.state_of(
            cells[partner], labels[partner] if classing else 0, coin, classing, 2
        )
        code += state * uint64(table.partner_step if NEIGHBOURS else 1)
    if NEIGHBOURS:
        for n in range(NEIGHBOURS):
            code += table.weights[cells[queue[uint64(NEIGHBOUR + n * QUEUE) + k]]]
    # In 32 bits, the last load and its addition are one instruction.
    return uint64(uint32(code * uint64(1 if LISTED else table.code_step) + queue[uint64(BIN) + k]))


@kernel
def _decide(space: Workspace, table: TransitionTable, context: Context, time: float) -> None:
    """Make the open attempt that has just been counted as made."""
    sites = space.sites
    own = space.attempts
    tile = context.tile
    k = space.attempts.made - 1 & QUEUE - 1
    cells, labels = sites.buffer, space.labels[tile.index * (len(space.labels) > 1)]
    place = signed(
        _place(table, cells, labels, own.words, uint64(k), _sites_of(own.words, uint64(k)))
    )
    row, level = tables.level_in(table, place, uniform(sites.stream))
    outcome = table.outcomes[tables.outcome_at(table, row, level)]
    if FORMULAS and level >= outcome.sure:
        above, beside = sites.ghosts
        width = tile.right - tile.left + 2 * beside
        down, across = divmod(signed(own.words[SITE + k]), width)
        layout = tile.bottom - tile.top + 2 * above, width, width
        tables.look_around(table, sites.offsets, cells, layout, down, across)
        down, across = tile.top - above + down, tile.left - beside + across
        tables.look_at_maps(table, space.covariates, down, across)
        if not tables.happens(table, outcome, level, context.counts, time):
            return
    for which in range(1 + PAIRS):
        site, state = own.words[SITE + which * QUEUE + k], outcome.after >> 8 * which & 255
        if COUNTING:
            for species in table.counted:
                _note_change(space, context, species, (state == species) - (cells[site] == species))
        cells[site] = state


@kernel
def _draw(space: Workspace, table: TransitionTable, drawn: int, state: Generators) -> Generators:
    """Draw a batch. The low bits of a word are its bin, and the top ones its direction."""
    (draws, state), words = draw_wide(state), space.attempts.words
    if LISTED:
        # A comparison is -1 where it holds, so this counts the bins below the draw's, negatively.
        fine = view(draws, int16) & load(table.edges, (MOST_EDGES - 1) * LANES, LANES)
        below = fine > load(table.edges, LANES, LANES)
        for at in range(2 * LANES, UNROLLED_EDGES * LANES, LANES):
            below += fine > load(table.edges, at, LANES)
        if rarely(table.bin_count > UNROLLED_EDGES + 1):
            for at in range(UNROLLED_EDGES * LANES, MOST_EDGES * LANES, LANES):
                below += fine > load(table.edges, at, LANES)
        places = view(view(below - 1, uint16) * -table.bin_step, uint32)
        words[uint64(BORDERS + (drawn & QUEUE - 1))] = bits(view(below << 15, uint8))
    else:
        places = view(draws & table.bin_count - 1, uint32)
    at, directions = drawn & QUEUE - 1, view(draws, uint32) >> 13
    first, state = _draw_half(space, at, places & 0xFFFF, directions, state)
    second, state = _draw_half(space, at + HALF, places >> 16, directions >> 16, state)
    if PAIRS and rarely(space.well_mixed):
        state = _draw_anyone(words, at + HALF, second, _draw_anyone(words, at, first, state))
    if CLASSING and space.tiled:  # three cache lines a batch: of a long burst, most are dropped
        for line in range(3):
            prefetch(space.labels, space.unfetched + 3 * drawn + 16 * line)
    return state


@kernel
def _draw_half(
    space: Workspace, at: int, places: Lanes, directions: Lanes, state: Generators
) -> tuple[Lanes, Generators]:
    """Queue eight attempts, and return their bins. One that is not made gets the idle bin."""
    words = space.attempts.words
    positions, fair, state = attempts.draw_positions(words, state)
    sites, places = attempts.sites_at(words, positions), places & fair
    store(words, SITE + at, sites)
    if PAIRS:
        _queue_partners(
            words, at, sites, attempts.partners_of(words, positions, directions), places
        )
    else:
        store(words, BIN + at, places)
    if NEIGHBOURS:
        attempts.queue_neighbours(words, positions, at, NEIGHBOURS)
    if CLASSING == BLENDED:
        coins, state = draw_wide(state)
        store(words, COIN + at, view(coins, uint32) >> 1)
    return places, state


@kernel
def _draw_anyone(
    words: NDArray[np.uint32], at: int, places: Lanes, state: Generators
) -> Generators:
    """Give eight attempts partners from anywhere, in place of their neighbours."""
    others, fair, state = attempts.draw_positions(words, state)
    sites, partners = load(words, SITE + at, HALF), attempts.sites_at(words, others)
    _queue_partners(words, at, sites, partners, places & fair)
    return state


@kernel
def _queue_partners(
    words: NDArray[np.uint32], at: int, sites: Lanes, partners: Lanes, places: Lanes
) -> None:
    store(words, PARTNER + at, partners)
    store(words, BIN + at, places & (partners != sites))
