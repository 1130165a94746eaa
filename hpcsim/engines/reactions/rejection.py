"""The exact continuous-time chain on one tile, for rates that are formulas.

This is rejection-based stochastic simulation (Thanh, Priami and Zunino, 2014) by uniformisation.
Attempts fall on random sites at one rate, the highest sum of a row's high bounds. Each draws a
number below that rate. Mostly the bounds settle whose share of the rate it lies in, and a table
gives the outcome, with no branch. Otherwise the formulas are worked out, for the counts and the
time of that instant. No clock ticks: the time of the kth of n attempts has a beta distribution, and
is drawn only when it is needed.

When a count nears the edge of its band, the rest of the time is begun afresh with new bounds. That
is exact, because a Poisson process has no memory, and the decision does not look ahead.

As in `attempts.py`, sites and draws are made in vector lanes, a little ahead of a scalar loop.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import int16, uint8, uint32, uint64
from numpy.typing import NDArray

from hpcsim.engines.reactions import picks as pick
from hpcsim.engines.reactions.bounds import (
    OPEN,
    SHORTEST_SPAN,
    Bounds,
    decide,
    fill_table,
    highest_sum,
    new_bounds,
    renew,
)
from hpcsim.engines.reactions.cases import NEIGHBOUR, OWN, PARTNER, TALLIED, Integers, Rates
from hpcsim.engines.reactions.picks import AHEAD, LANES, QUEUE, Picks
from hpcsim.engines.sites.tile import Frame
from hpcsim.kernels.aliases import Array, Record
from hpcsim.kernels.jit import kernel, signed, subroutine
from hpcsim.kernels.lanes import convert, store, view
from hpcsim.kernels.pinning import pinnable
from hpcsim.kernels.random import Stream, poisson, time_left, uniform
from hpcsim.kernels.stack import stand_alone
from hpcsim.kernels.wide_random import Generators, draw_wide, keep_wide, seed_wide, take_wide
from hpcsim.lattice.stepping import Context
from hpcsim.lattice.subdomain import Subdomain

# A tally has 16 bits for each of the first counted species, in one word.
_ONES = uint64(sum(1 << 16 * k for k in range(TALLIED)))
_MIDDLE = 2**14
_WIDEST = 2**13  # leeway

# Among the offsets are the queue of attempts and the weights: one array takes only one register.
_SITE, _PARTNER, _UP, _DOWN, _LEFT, _RIGHT, _BIN, _WEIGHTS = range(
    pick.OFFSETS, pick.OFFSETS + 8 * QUEUE, QUEUE
)

# Why `_attempt_many` returned.
_DONE, _OPEN, _ASTRAY = range(3)

# `rate` is that of the attempts on a site.
_PROGRESS = np.dtype(
    [(name, np.int64) for name in ("made", "drawn", "leeway")]
    + [("tally", np.uint64), ("rate", np.float64)]
)


@pinnable
class Quick(NamedTuple):
    """All that the inner loop needs."""

    picks: Picks
    table: NDArray[np.uint16]
    tallies: NDArray[np.uint64]  # of one site of each species
    progress: Array  # one record
    bins: int
    neighbours: int
    pairs: bool
    well_mixed: bool
    diagonals: bool
    class_steps: tuple[int, int]
    blends: bool


@pinnable
class Scratch(NamedTuple):
    quick: Quick
    bounds: Bounds
    neighbours: NDArray[np.uint8]
    features: NDArray[np.float32]  # on the subdomain, unless they are blended
    # Of the counted species.
    counts: Integers
    centres: Integers  # of their bands; a count may be `leeway` away before a batch
    width: int  # the usual leeway; 0 in a tiled run, whose rates see held counts


def new_scratch(
    rates: Rates, subdomain: Subdomain, sites: int, features: NDArray[np.float32]
) -> Scratch:
    layout, domain = rates.layout, subdomain.domain
    bounds, tallies = new_bounds(rates, sites), np.zeros(256, np.uint64)
    for k, species in enumerate(layout.counted[:TALLIED]):
        tallies[species] = 1 << 16 * k
    picks = pick.new_picks(pick.SIDES, _WEIGHTS + len(layout.weights), np.uint32)
    picks.offsets[_WEIGHTS:] = layout.weights
    quick = Quick(
        picks,
        bounds.table,
        tallies,
        np.zeros(1, _PROGRESS),
        layout.bins,
        layout.neighbours,
        layout.pairs,
        domain.well_mixed,
        domain.diagonals,
        layout.class_steps,
        rates.blends,
    )
    # Renewals take time as 1 / width², and the attempts that the bounds leave open as the width.
    width = math.ceil(math.cbrt((len(layout.cases) + len(layout.entries)) * domain.sites / 32))
    width = min(width, _WIDEST) if subdomain.tiling.one_tile else 0
    counts, centres = np.zeros((2, len(layout.counted)), np.int64)
    return Scratch(quick, bounds, np.zeros(domain.ways, np.uint8), features, counts, centres, width)


@subroutine
def react(frame: Frame, rates: Rates, context: Context, stream: Stream, scratch: Scratch) -> None:
    stand_alone()
    quick, counted, progress = scratch.quick, rates.layout.counted, scratch.quick.progress[0]
    for k in range(len(counted)):
        scratch.counts[k] = scratch.centres[k] = context.counts[counted[k]]
    pick.prepare(frame, quick.picks)
    sites = frame.rows * frame.columns
    share = pick.share_made(frame, quick.well_mixed and quick.pairs)
    left = span = context.duration
    while left > 0:
        now = context.time + (context.duration - left)
        span, wider = _tabulate(rates, scratch, now, left / math.ceil(left / span - 1e-9), sites)
        attempts = poisson(stream, progress.rate * span * sites / share)
        keep_wide(seed_wide(stream, quick.picks.seeds), quick.picks.seeds)
        progress.made = progress.drawn = 0
        # The time of attempt number `timed` is known, and leaves `rest` of the span.
        why, timed, rest = _OPEN, 0, span
        while why == _OPEN:
            why = _attempt_tallied(frame, scratch, attempts)
            progress.made += why == _OPEN
            if why == _DONE:
                rest = 0.0
            elif progress.made > timed and (why == _ASTRAY or rates.timed):
                rest *= time_left(stream, progress.made - timed, attempts - timed)
                timed = progress.made
            if why == _OPEN:
                _look_at_features(frame, context, scratch)
                _attempt_exactly(frame.cells, rates, scratch, now + (span - rest), stream)
        left -= span - rest
        span *= 2 if wider else 1
    for k in range(len(counted)):
        context.changes[counted[k]] += scratch.counts[k] - context.counts[counted[k]]


@kernel
def _tabulate(
    rates: Rates, scratch: Scratch, now: float, span: float, sites: int
) -> tuple[float, bool]:
    """Bounds that are close enough to pay. Returns their span, and whether more would have done."""
    layout, status, progress = rates.layout, scratch.bounds.status[0], scratch.quick.progress[0]
    worth = 32 + len(layout.cases) + len(layout.entries)  # a renewal, in open attempts
    width, changed, follows = scratch.width, False, scratch.width and len(scratch.counts)
    while True:
        for k in range(len(scratch.counts) if follows else 0):
            count = scratch.counts[k]
            scratch.centres[k] = (count + width // 2) // width * width if width else count
        reach = width + LANES * layout.leap if width else 0
        changed |= renew(rates, scratch.bounds, now, now + span, scratch.centres, reach)
        open_attempts = status.gap * span * sites
        if follows and width and status.high > 8 * status.low + 8:
            width = 0  # as for 1 / density of a rare species: renew them after every change
        elif rates.timed and open_attempts > worth and span > SHORTEST_SPAN:
            span /= min(8.0, np.ceil(math.sqrt(open_attempts / worth)))
            width = scratch.width
        else:
            break
    progress.leeway = width if follows else _WIDEST
    if changed:  # a row's last bin is for idle attempts
        progress.rate = highest_sum(layout, scratch.bounds) * layout.bins / (layout.bins - 1)
        fill_table(layout, scratch.bounds, layout.bins / progress.rate, layout.bins - 1)
    return span, 4 * open_attempts < worth


@kernel
def _attempt_tallied(frame: Frame, scratch: Scratch, attempts: int) -> int:
    """`_attempt_many`, with the counts packed into a tally and unpacked again."""
    progress, counts, before = scratch.quick.progress[0], scratch.counts, _ONES * uint64(_MIDDLE)
    for k in range(len(counts) if scratch.width else 0):
        if abs(counts[k] - scratch.centres[k]) > progress.leeway:
            return _ASTRAY
        if k < TALLIED:
            before += uint64((counts[k] - scratch.centres[k]) << 16 * k)
    progress.tally = before
    why = _attempt_many(frame.cells, frame.marks, frame.upcoming, scratch.quick, attempts)
    for k in range(min(TALLIED, len(counts))):
        counts[k] += (signed(progress.tally) >> 16 * k & 0xFFFF) - (
            signed(before) >> 16 * k & 0xFFFF
        )
    return why


@subroutine
def _attempt_many(
    cells: NDArray[np.uint8], marks: Array, upcoming: Array, quick: Quick, attempts: int
) -> int:
    """Go on until all are made, the next is open, or a count has left its leeway."""
    stand_alone()
    progress, state = quick.progress[0], take_wide(quick.picks.seeds)
    made, drawn, tally, why = progress.made, progress.drawn, progress.tally, _DONE
    # Within its leeway, a part of the tally has its top bit set in both `+ raised` and `limit -`.
    raised = _ONES * uint64(2**15 - _MIDDLE + progress.leeway)
    limit, tops = _ONES * uint64(2**15 + _MIDDLE + progress.leeway), _ONES << uint64(15)
    batch, kind = LANES if progress.leeway else 1, (quick.pairs, quick.neighbours)
    while made < attempts:
        while drawn <= made + AHEAD:
            state = _draw(quick, drawn & (QUEUE - 1), state)
            if quick.class_steps[0]:
                pick.prefetch_marks(upcoming, drawn)
                state = _add_classes(marks, quick, drawn & (QUEUE - 1), state)
            drawn += LANES
        first = made & (QUEUE - 1)
        end = first + min(batch - (made & (batch - 1)), attempts - made)
        if end - first < LANES:
            reached, tally = _attempt(cells, quick, first, end - first, tally, kind)
        elif quick.pairs:
            reached, tally = _attempt_batch(cells, quick, first, tally, True)
        else:
            reached, tally = _attempt_batch(cells, quick, first, tally, False)
        made += reached - first
        if reached < end:
            why = _OPEN
            break
        # Only after a whole batch. To ask because the attempts have run out would be looking ahead.
        if (tally + raised) & (limit - tally) & tops != tops and made & (batch - 1) == 0:
            why = _ASTRAY
            break
    progress.made, progress.drawn, progress.tally = made, drawn, tally
    keep_wide(state, quick.picks.seeds)
    return why


@kernel
def _attempt_batch(
    cells: NDArray[np.uint8], quick: Quick, first: int, tally: uint64, pairs: bool
) -> tuple[int, uint64]:
    """The constants give each kind of network a loop of its own."""
    if quick.neighbours == 4:
        return _attempt(cells, quick, first, LANES, tally, (pairs, 4))
    if quick.neighbours == 8:
        return _attempt(cells, quick, first, LANES, tally, (pairs, 8))
    return _attempt(cells, quick, first, LANES, tally, (pairs, 0))


@kernel
def _attempt(
    cells: NDArray[np.uint8],
    quick: Quick,
    first: int,
    count: int,
    tally: uint64,
    kind: tuple[bool, int],
) -> tuple[int, uint64]:
    """Those in a part of the queue, up to the first that is open. Returns that, and the tally."""
    queue, (pairs, neighbours) = quick.picks.offsets, kind
    for j in range(count):
        k = uint64(first) + uint64(j)
        code = _code(cells, quick, k, pairs, neighbours)
        after = quick.table[uint32(code + queue[uint64(_BIN) + k])]
        if after == OPEN:
            return first + j, tally
        site, partner = queue[uint64(_SITE) + k], queue[uint64(_PARTNER) + k]
        tally += quick.tallies[uint8(after)] - quick.tallies[cells[site]]
        if pairs:
            tally += quick.tallies[uint8(after >> 8)] - quick.tallies[cells[partner]]
            cells[partner] = uint8(after >> 8)
        cells[site] = uint8(after)
    return first + count, tally


@kernel
def _code(
    cells: NDArray[np.uint8], quick: Quick, k: uint64, pairs: bool, neighbours: int
) -> uint64:
    code = _weight(quick, OWN, cells[quick.picks.offsets[uint64(_SITE) + k]])
    if pairs:
        code += _weight(quick, PARTNER, cells[quick.picks.offsets[uint64(_PARTNER) + k]])
    around = _around(quick.picks.offsets, k)
    if neighbours:
        code += _weigh(cells, quick, around[:4])
    if neighbours == 8:
        code += _weigh(cells, quick, around[4:])
    return code


@kernel
def _weight(quick: Quick, role: int, species: uint8) -> uint64:
    return uint64(quick.picks.offsets[uint64(_WEIGHTS + role) + uint64(species)])


@kernel
def _weigh(cells: NDArray[np.uint8], quick: Quick, sites: tuple[uint64, ...]) -> uint64:
    return (
        _weight(quick, NEIGHBOUR, cells[sites[0]])
        + _weight(quick, NEIGHBOUR, cells[sites[1]])
        + _weight(quick, NEIGHBOUR, cells[sites[2]])
        + _weight(quick, NEIGHBOUR, cells[sites[3]])
    )


@kernel
def _around(queue: Array, k: uint64) -> tuple[uint64, ...]:
    """The four nearest sites, and then the diagonal ones."""
    up, down = uint64(queue[uint64(_UP) + k]), uint64(queue[uint64(_DOWN) + k])
    left, right = uint64(queue[uint64(_LEFT) + k]), uint64(queue[uint64(_RIGHT) + k])
    site = uint64(queue[uint64(_SITE) + k])
    back, on = left - site, right - site
    return up, down, left, right, up + back, up + on, down + back, down + on


@kernel
def _add_classes(marks: NDArray[np.uint32], quick: Quick, at: int, state: Generators) -> Generators:
    """To a batch's bins, since they do not depend on what lives on the sites either."""
    queue, (own, other) = quick.picks.offsets, quick.class_steps
    if not quick.blends:
        for k in range(at, at + LANES):
            queue[uint64(_BIN + k)] += marks[queue[uint64(_SITE + k)]] * own
        return state
    state = pick.draw_coins(quick.picks, 0, state)
    for j in range(LANES):
        k, coin = at + j, quick.picks.coins[j]
        site, partner = queue[uint64(_SITE + k)], queue[uint64(_PARTNER + k)]
        queue[uint64(_BIN + k)] += own * (coin < marks[site]) + other * (coin < marks[partner])
    return state


@kernel
def _look_at_features(frame: Frame, context: Context, scratch: Scratch) -> None:
    """At the site of the attempt that has just been counted as made."""
    site = scratch.quick.picks.offsets[_SITE + ((scratch.quick.progress[0].made - 1) & (QUEUE - 1))]
    for k in range(len(scratch.bounds.here)):
        row, column = divmod(signed(site), frame.columns + 2 * frame.margin[1])
        top, left = context.tile.top - frame.margin[0], context.tile.left - frame.margin[1]
        scratch.bounds.here[k] = scratch.features[k, top + row, left + column]


@kernel
def _attempt_exactly(
    cells: NDArray[np.uint8], rates: Rates, scratch: Scratch, time: float, stream: Stream
) -> None:
    """The attempt that has just been counted as made."""
    quick, queue = scratch.quick, scratch.quick.picks.offsets
    progress: Record = quick.progress[0]
    k = uint64((progress.made - 1) & (QUEUE - 1))
    around = _around(queue, k)
    for way in range(0 if quick.well_mixed else len(scratch.neighbours)):
        scratch.neighbours[way] = cells[around[way]]
    code = signed(_code(cells, quick, k, quick.pairs, quick.neighbours))
    classes, bin_drawn = divmod(signed(queue[uint64(_BIN) + k]), quick.bins)
    code += classes * quick.bins
    draw = (bin_drawn + uniform(stream)) / quick.bins * progress.rate
    counts = scratch.counts if scratch.width else scratch.centres
    after = decide(rates, scratch.bounds, code, scratch.neighbours, counts, time, draw)
    for which in range(1 + quick.pairs):
        site, state = queue[uint64(_SITE + which * QUEUE) + k], after >> 8 * which & 255
        for place in range(len(scratch.counts)):
            species = rates.layout.counted[place]
            scratch.counts[place] += signed(state == species) - signed(cells[site] == species)
        cells[site] = state


@kernel
def _draw(quick: Quick, at: int, state: Generators) -> Generators:
    """A batch of attempts. The low bits of a word are the bin, and its top 3 the way."""
    picks = quick.picks
    row, column, site, made, state = pick.draw_sites(picks, state)
    word, state = draw_wide(state)
    up, down = pick.up(picks, row), pick.down(picks, row)
    left, right = pick.left(picks, column), pick.right(picks, column)
    store(picks.offsets, _SITE + at, site)
    store(picks.offsets, _UP + at, site + up)
    store(picks.offsets, _DOWN + at, site + down)
    store(picks.offsets, _LEFT + at, site + left)
    store(picks.offsets, _RIGHT + at, site + right)
    if quick.pairs and quick.well_mixed:
        partner, made, state = pick.draw_others(picks, row, column, made, state)
        store(picks.offsets, _PARTNER + at, partner)
    elif quick.pairs:
        # Up, down, left or right. With eight neighbours, half go on round the corner.
        way = view(word >> 13, int16)
        first, second = pick.wide((way & 1) == 0, picks), pick.wide((way & 2) == 0, picks)
        step = pick.choose(second, pick.choose(first, up, down), pick.choose(first, left, right))
        turn = pick.choose(second, pick.choose(first, left, right), pick.choose(first, down, up))
        corner = pick.wide(way > (3 if quick.diagonals else 7), picks)
        store(picks.offsets, _PARTNER + at, site + step + (turn & corner))
    store(picks.offsets, _BIN + at, convert((word | (made ^ -1)) & (quick.bins - 1), uint32))
    return state
