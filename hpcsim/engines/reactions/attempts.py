"""The reaction kernel: the exact continuous-time chain on one tile.

The method is uniformisation. Attempts fall on random bonds at one constant rate, that of the most
reactive pair of states, so their number in a substep is Poisson and no clock has to tick. Each
attempt also draws a channel, and `table.py` says what that channel does to the bond's two states.
Often that is nothing, which is how slower reactions get their lower rates.

An attempt's site, partner and channel do not depend on the lattice. So they are drawn sixteen at a
time in vector lanes, a little ahead of a scalar loop that only loads two states, looks up the
outcome and stores two. No branch depends on the lattice, and the loop is kept short of
conditions, each of which costs a few percent.

With ties refined, every probability is exact to 53 bits. `picks.py` explains masks and `made`.
"""

import numpy as np
from numpy import int16, uint8, uint16, uint64

from hpcsim.engines.reactions import picks as pick
from hpcsim.engines.reactions.picks import AHEAD, LANES, QUEUE, Picks
from hpcsim.engines.reactions.table import COARSE, UNROLLED_CUTS, Table
from hpcsim.engines.sites.tile import Frame
from hpcsim.kernels.aliases import Array, Kernel, Lanes
from hpcsim.kernels.jit import bind, kernel, signed, subroutine, unbound
from hpcsim.kernels.lanes import bits, convert, load, lowest_one, repeat, store, view
from hpcsim.kernels.random import Stream, poisson, uniform
from hpcsim.kernels.wide_random import Generators, draw_wide, seed_wide
from hpcsim.lattice.stepping import Context

# Among the offsets, the number of pairs of states and the queue. Among the sides, a batch's draws.
_PAIRS, _DRAWS = pick.OFFSETS, pick.SIDES
_SITE, _PARTNER, _CHANNEL, _END = range(_PAIRS + LANES, _PAIRS + LANES + 4 * QUEUE, QUEUE)

_Partners = tuple[Lanes, Lanes, Generators]  # their places in the tile, `made`, and the state


def new_scratch(sites: int, table_entries: int) -> Picks:
    index = np.uint16 if max(sites, table_entries) <= 2**16 else np.uint32
    return pick.new_picks(_DRAWS + LANES, _END, index)


def reaction_kernel(neighbourhood: str, marked: bool = False) -> Kernel:
    partners = {"von-neumann": _four, "moore": _eight, "well-mixed": _anywhere}[neighbourhood]
    share = _share_anywhere if neighbourhood == "well-mixed" else _share_nearby
    if not marked:
        return bind(_react, partners=partners, share_made=share)
    return bind(
        _react,
        partners=partners,
        share_made=share,
        _serve_marks=_draw_coins,
        _attempt=_attempt_marked,
        _attempt_slowly=bind(_attempt_slowly, _attempt=_attempt_marked),
    )


partners: Kernel = unbound
share_made: Kernel = unbound


def _react(frame: Frame, table: Table, context: Context, stream: Stream, picks: Picks) -> None:
    sites = frame.rows * frame.columns
    attempts = poisson(stream, table.rate * context.duration * sites / share_made(frame))
    pick.prepare(frame, picks)
    store(picks.offsets, _PAIRS, convert(repeat(table.species**2, LANES), picks.offsets))
    state = seed_wide(stream, picks.seeds)
    # Two more rounds empty the queue. What they draw is unused, but may move the stream on, so they
    # are left out only where nothing reads that again.
    drawn, more = 0, 0 if frame.margin == (0, 0) and not len(table.first) else AHEAD
    quick_after = attempts + QUEUE if len(table.first) else AHEAD
    while True:
        # Draw a batch into the queue.
        at = drawn & (QUEUE - 1)
        row, column, site, made, state = pick.draw_sites(picks, state)
        word, state = draw_wide(state)
        partner, made, state = partners(picks, row, column, site, made, word, state)
        store(picks.offsets, _SITE + at, site)
        store(picks.offsets, _PARTNER + at, partner)
        _draw_channels(table, picks, at, word, made, stream)
        state = _serve_marks(frame, picks, drawn, state)
        drawn += LANES
        if drawn >= attempts + more:
            break
        # Carry out the batch that lies opposite in the ring. The first two rounds have none.
        due, coins = picks.offsets[uint64(at ^ AHEAD) :], picks.coins[uint64(at ^ AHEAD) :]
        if drawn > quick_after:
            for k in range(LANES):
                _attempt(frame, table, due, coins, k)
        elif drawn > AHEAD:
            _attempt_slowly(frame, table, due, coins, LANES, stream)
    for done in range(max(0, drawn - AHEAD - LANES), attempts, LANES):
        at = done & (QUEUE - 1)
        due, coins = picks.offsets[uint64(at) :], picks.coins[uint64(at) :]
        _attempt_slowly(frame, table, due, coins, min(LANES, attempts - done), stream)


@kernel
def _serve_marks(frame: Frame, picks: Picks, drawn: int, state: Generators) -> Generators:
    """Only a marked table has anything to do here."""
    return state


@kernel
def _draw_coins(frame: Frame, picks: Picks, drawn: int, state: Generators) -> Generators:
    pick.prefetch_marks(frame.upcoming, drawn)
    return pick.draw_coins(picks, drawn & (QUEUE - 1), state)


@kernel
def _attempt(frame: Frame, table: Table, due: Array, coins: Array, k: int) -> None:
    """Both states are always written back, changed or not, which is cheaper than a branch."""
    cells, site, partner = frame.cells, due[_SITE + k], due[_PARTNER + k]
    pair = uint64(cells[site]) * uint64(table.species) + uint64(cells[partner])
    outcome = table.outcomes[uint64(due[_CHANNEL + k]) + pair]
    cells[site] = uint8(outcome)
    cells[partner] = uint8(outcome >> 8)


@kernel
def _attempt_marked(frame: Frame, table: Table, due: Array, coins: Array, k: int) -> None:
    """One coin serves both sites, since no reaction's rate looks at both."""
    cells, site, partner = frame.cells, due[_SITE + k], due[_PARTNER + k]
    first = uint64(2) * cells[site] + uint64(coins[k] < frame.marks[site])
    second = uint64(2) * cells[partner] + uint64(coins[k] < frame.marks[partner])
    outcome = table.outcomes[uint64(due[_CHANNEL + k]) + first * uint64(table.species) + second]
    cells[site] = uint8(outcome)
    cells[partner] = uint8(outcome >> 8)


@subroutine
def _attempt_slowly(
    frame: Frame, table: Table, due: Array, coins: Array, count: int, stream: Stream
) -> None:
    """For the last few attempts, and for all of them where the table is searched."""
    cells, searched = frame.cells, len(table.first) > 0
    for k in range(0 if searched else count):
        _attempt(frame, table, due, coins, k)
    for k in range(count if searched else 0):
        if due[_CHANNEL + k]:
            site, partner, draw = due[_SITE + k], due[_PARTNER + k], uniform(stream)
            at = table.first[signed(cells[site]) * table.species + signed(cells[partner])]
            while draw >= table.ends[at]:
                at += 1
            cells[site], cells[partner] = uint8(table.outcomes[at]), uint8(table.outcomes[at] >> 8)


@kernel
def _draw_channels(
    table: Table, picks: Picks, at: int, word: Lanes, made: Lanes, stream: Stream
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
    offset = convert(view(channel, uint16) & made, picks.offsets) * pick.offset(picks, _PAIRS)
    store(picks.offsets, _CHANNEL + at, offset)
    if bits(view(tied, uint8)) | uint64(len(table.cuts) > UNROLLED_CUTS):  # one branch, not two
        store(picks.sides, _DRAWS, view(draw, uint16))
        _finish_channels(table, picks, at, stream)


@subroutine
def _finish_channels(table: Table, picks: Picks, at: int, stream: Stream) -> None:
    """The general case: any number of cuts, and more random bits where a draw ties with one."""
    draw = view(pick.side(picks, _DRAWS), int16)
    channel, tied = repeat(int16(1), LANES), repeat(int16(0), LANES)
    for k in range(len(table.cuts)):
        cut = load(table.coarse_cuts, k * LANES, LANES)
        channel -= draw > cut
        tied |= draw == cut
    made = pick.offset(picks, _CHANNEL + at) != 0
    offset = convert(view(channel, uint16), picks.offsets) * pick.offset(picks, _PAIRS)
    store(picks.offsets, _CHANNEL + at, offset & made)
    ties = bits(tied) & bits(made)
    while ties:
        k = lowest_one(ties)
        ties &= ties - uint64(1)
        fine = (picks.sides[_DRAWS + k] + uniform(stream)) / COARSE
        passed = 0
        while passed < len(table.cuts) and fine >= table.cuts[passed]:
            passed += 1
        picks.offsets[_CHANNEL + at + k] = (passed + 1) * table.species * table.species


@kernel
def _four(
    picks: Picks,
    row: Lanes,
    column: Lanes,
    site: Lanes,
    made: Lanes,
    word: Lanes,
    state: Generators,
) -> _Partners:
    """The bond to the right, or the one downward."""
    down = pick.wide(view(word, int16) < 0, picks)
    return site + pick.choose(down, pick.down(picks, row), pick.right(picks, column)), made, state


@kernel
def _eight(
    picks: Picks,
    row: Lanes,
    column: Lanes,
    site: Lanes,
    made: Lanes,
    word: Lanes,
    state: Generators,
) -> _Partners:
    """The bond to the right, down and right, down, or down and left."""
    way = view(word >> 14, int16)
    right = pick.right(picks, column) & pick.wide(way < 2, picks)
    across = right + (pick.left(picks, column) & pick.wide(way > 2, picks))
    return site + (pick.down(picks, row) & pick.wide(way > 0, picks)) + across, made, state


@kernel
def _anywhere(
    picks: Picks,
    row: Lanes,
    column: Lanes,
    site: Lanes,
    made: Lanes,
    word: Lanes,
    state: Generators,
) -> _Partners:
    """Any other site."""
    return pick.draw_others(picks, row, column, made, state)


@kernel
def _share_nearby(frame: Frame) -> float:
    return pick.share_made(frame, False)


@kernel
def _share_anywhere(frame: Frame) -> float:
    return pick.share_made(frame, True)
