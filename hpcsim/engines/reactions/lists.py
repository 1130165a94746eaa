"""Lists of the sites of rare species, from which reactions are started.

Species are ranked by their counts in the frame, rarest first. Every possible event has an *anchor*:
a site of the first-ranked species among those that it needs. Each species takes turns at a rate
that covers all that it anchors, and a turn tries one such event. A *listed* species draws its site
from its list. The others share the turns of the *area*, which fall on any site of the frame. The
time between turns is exponential, so this is the exact chain (Gillespie, 1977, with rejection).

The order of a list steers the run. A tile's lists are therefore made in the order of the sites
whenever it runs. Only a lattice that is one tile keeps them, and they travel in its checkpoint.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint32, uint64
from numpy.typing import NDArray

from hpcsim.engines.reactions.ledger import (
    BLOCK_BITS,
    change_anywhere,
    entry_shift,
    fill,
    step_of,
    tally_inside,
    tally_start,
    wrapped,
)
from hpcsim.engines.reactions.quick_tables import new_workspace
from hpcsim.engines.sites.region import row_stride
from hpcsim.engines.sites.tile import Sites, copy_in, frame_of
from hpcsim.kernels.aliases import Array, State
from hpcsim.kernels.jit import kernel, signed, subroutine
from hpcsim.kernels.lanes import bits, either, full_product, load, lowest_one, prefetch
from hpcsim.kernels.pinning import pinnable
from hpcsim.kernels.random import (
    STRIDE,
    Stream,
    below,
    exponential,
    next_word,
    scale,
    scramble,
    uniform,
)
from hpcsim.lattice.subdomain import Subdomain

# Rough nanoseconds. They choose the method, so a change to them changes what `auto` draws.
TURN = 17.0
_AREA_TURN = 17.0
_MIXED = 1.65  # turns of several kinds, in an order that no processor foresees
_MAKING = 11.0  # for each member of a tile's list

_LONGEST = 2**24
_FEW = 12  # candidates


@pinnable
class Lists(NamedTuple):
    members: NDArray[np.uint32]  # entries, by species
    all_members: NDArray[np.uint32]  # the same memory
    places: NDArray[np.uint32]  # of each entry in its list; the last is of no entry
    ready: NDArray[np.uint8]  # the species whose lists are true
    inert: NDArray[np.uint8]  # those that no reaction needs, which come last in any case
    sieve: NDArray[np.uint64]  # a bit for each entry, and then one for each word of those; all 0
    workspace: Array  # see `quick_tables.py`
    # The plan.
    ranks: NDArray[np.int64]
    rates: NDArray[np.float64]  # of the turns of each species' sites; the last is the area's
    listed: NDArray[np.int64]  # the species, and after room for all, how many they are
    well_mixed: bool
    line: bool
    method: int  # see `methods.py`
    bounds: State  # of rates that are formulas, and otherwise None


@kernel
def _longest(area: int, species: int) -> int:
    """Of a list in such a frame. A subdomain has room for its largest, which must not steer a run."""
    return min(_LONGEST, area * min(4, species) // species) + 64


def new_lists(subdomain: Subdomain, inert: list[bool], method: int, wanted: bool) -> Lists:
    """Unless they are `wanted`, there is room only for a plan. Unused room takes no memory."""
    species, frame = len(inert), math.prod(subdomain.footprint) * wanted
    entries = (subdomain.footprint[0] << entry_shift(subdomain)) * wanted
    words = -(-entries // 4096) * 64
    line = subdomain.domain.line and subdomain.shape[0] == 2 and not subdomain.ghosts(0)
    members = np.zeros((species, _longest(frame, species)), np.uint32)
    return Lists(
        members=members,
        all_members=members.ravel(),
        places=np.zeros(entries + 1, np.uint32),
        ready=np.zeros(species, np.uint8),
        inert=np.array(inert, np.uint8),
        sieve=np.zeros(words + words // 64, np.uint64),
        workspace=new_workspace(row_stride(subdomain), entry_shift(subdomain), line),
        ranks=np.zeros(species, np.int64),
        rates=np.zeros(species + 1),
        listed=np.zeros(species + 1, np.int64),
        well_mixed=subdomain.domain.well_mixed,
        line=line,
        method=method,
        bounds=None,
    )


class Scene(NamedTuple):
    """A tile's frame, where it lies in the subdomain."""

    tile: int
    top: int  # -1 if it wraps round the subdomain
    left: int
    rows: int
    columns: int
    first: uint64  # of its tally


class Turn(NamedTuple):
    entry: uint64
    way: int  # -1 if there is no turn
    draw: float
    anywhere: bool  # it is the area's


@kernel
def way_in(sites: Sites, word: uint64) -> int:
    """From the bits that `exponential` leaves."""
    return signed(word >> uint64(8)) & sites.neighbours - 1


@kernel
def scene_of(sites: Sites, index: int) -> Scene:
    tile, (above, beside) = sites.ledger.tiles[index], sites.margin
    rows, columns = tile.bottom - tile.top + 2 * above, tile.right - tile.left + 2 * beside
    return Scene(
        index, tile.top - above, tile.left - beside, rows, columns, tally_start(sites, index)
    )


@kernel
def rank(lists: Lists, counts: NDArray[np.int64]) -> None:
    for a in range(len(counts)):
        lists.ranks[a] = (counts[a] << 8) + a + (signed(lists.inert[a]) << 60)


@kernel
def choose_listed(lists: Lists, counts: NDArray[np.int64], area: int, making: float) -> float:
    """Those whose rates are above the area's, for the least cost. Returns that, for a step.

    `making` is how often in a step the lists have to be made.
    """
    rates = lists.rates
    species = len(counts)
    least = math.inf
    room = _longest(area, len(counts)) // 2
    for trial in range(-1, species):
        level = rates[trial] if trial >= 0 else 0.0
        cost = most = area * level * _AREA_TURN
        for a in range(species):
            if rates[a] > level:
                own = counts[a] * (rates[a] * TURN + making * _MAKING)
                cost, most = cost + (own if counts[a] <= room else math.inf), max(most, own)
        cost += (_MIXED - 1) * min(cost, 2 * (cost - most))
        if cost < least:
            least, rates[species] = cost, level
    length = 0
    for a in range(species):
        lists.listed[length] = a
        length += rates[a] > rates[species]
    lists.listed[species] = length
    return least


@kernel
def is_frozen(lists: Lists, counts: NDArray[np.int64]) -> bool:
    turns = 0.0
    for a in range(len(counts)):
        turns += lists.rates[a] if counts[a] else 0.0
    return turns == 0


@kernel
def most_turns(lists: Lists, scene: Scene) -> int:
    """Before the next plan. No list can overflow in so many."""
    area = scene.rows * scene.columns
    return min(area // 4 + 256, _longest(area, len(lists.ready)) // 4 - 1)


@kernel
def make_ready(sites: Sites, scene: Scene, copied: bool) -> None:
    """Make the lists that the plan has, and drop the others."""
    ledger, lists, sifting, scanning = sites.ledger, sites.ledger.lists, False, False
    counts, tracked = ledger.counts[scene.tile], ledger.tracked[scene.tile]
    for a in range(sites.species):
        wanted = lists.rates[a] > lists.rates[sites.species]
        missing = wanted and counts[a] > 0 and not lists.ready[a]
        tracked[a] &= missing
        sifting, scanning = sifting or tracked[a] > 0, scanning or (missing and not tracked[a])
        lists.ready[a] = wanted + (missing and not tracked[a])  # 2 until it has been scanned
    if sifting:
        _sift(sites, scene)
    if scanning:
        _scan(sites, scene, copied)
    ledger.tiles[scene.tile].candidates = 0
    fill(tracked, 0)


@kernel
def _sift(sites: Sites, scene: Scene) -> None:
    """The candidates into the lists of the tracked species: in order, and each only once."""
    ledger, lists, filled = sites.ledger, sites.ledger.lists, sites.tally  # free between records
    entries, tracked = ledger.candidates[uint64(scene.tile)], ledger.tracked[uint64(scene.tile)]
    count, before = signed(ledger.tiles[uint64(scene.tile)].candidates), uint64(2**32)
    if count > _FEW:
        count = _sort_by_sieve(entries, count, lists.sieve)
    else:
        _sort_by_insertion(entries, count)
    for a in range(sites.species):
        filled[a] = 0
    for k in range(count):
        entry = uint64(entries[k])
        row, column = position(sites, entry)
        a = sites.cells[uint64(site_at(sites, scene, row, column))]
        if tracked[a] and entry != before:
            lists.members[a, uint64(filled[a])], lists.places[entry] = entry, filled[a]
            filled[a] += 1
        before = entry


@kernel
def _sort_by_insertion(entries: NDArray[np.uint32], count: int) -> None:
    """Each is passed down the whole row, which needs no branch."""
    for end in range(1, count):
        entry = entries[uint64(end)]
        for k in range(end):
            entries[k], entry = min(entries[k], entry), max(entries[k], entry)
        entries[uint64(end)] = entry


@subroutine
def _sort_by_sieve(entries: NDArray[np.uint32], count: int, sieve: NDArray[np.uint64]) -> int:
    """Set each one's bit, and read the bits back. Returns how many different ones there are."""
    upper, different, group = uint64(len(sieve) // 65 * 64), 0, uint64(len(sieve))
    for k in range(count):
        word, bit = uint64(entries[k]) >> uint64(6), uint64(1) << uint64(entries[k] & 63)
        different += (sieve[word] & bit) == 0
        sieve[word] |= bit
        sieve[upper + (word >> uint64(6))] |= uint64(1) << (word & uint64(63))
        group = min(group, word >> uint64(6))
    for k in range(different):
        while not sieve[upper + group]:
            group += uint64(1)
        words = sieve[upper + group]
        word = group * uint64(64) + uint64(lowest_one(words))
        entries[k] = word * uint64(64) + uint64(lowest_one(sieve[word]))
        sieve[word] &= sieve[word] - uint64(1)
        sieve[upper + group] = words & (words - uint64(sieve[word] == 0))
    return different


@kernel
def prefetch_tile(sites: Sites, index: int, after: int) -> None:
    """Ask for the rows round its first candidates, and for those of the tile that may follow."""
    ledger, scene = sites.ledger, scene_of(sites, index)
    prefetch(ledger.candidates, after * ledger.candidates.shape[1])
    for k in range(min(_FEW, ledger.tiles[uint64(index)].candidates)):
        row, column = position(sites, uint64(ledger.candidates[uint64(index), k]))
        site = (scene.top + row) * sites.stride + scene.left + column
        for other in site - sites.stride, site, site + sites.stride:
            prefetch(sites.cells, other)


@subroutine
def _scan(sites: Sites, scene: Scene, copied: bool) -> None:
    ledger, lists, tile = sites.ledger, sites.ledger.lists, sites.ledger.tiles[scene.tile]
    if not copied:
        copy_in(sites, tile)
    cells = frame_of(sites, tile, scene.tile).cells
    for a in range(sites.species):
        wanted, filled, at = ledger.counts[scene.tile, a] * (lists.ready[a] == 2), 0, 0
        row, row_start = 0, 0
        while filled < wanted:
            found = bits(load(cells, at, 64) == a)
            while found and filled < wanted:
                site = at + lowest_one(found)
                found &= found - uint64(1)
                while site >= row_start + scene.columns:
                    row, row_start = row + 1, row_start + scene.columns
                entry = row << ledger.shift | site - row_start
                lists.members[a, filled], lists.places[entry] = entry, filled
                filled += 1
            at += 64
        lists.ready[a] = min(1, lists.ready[a])


@kernel
def put_away(sites: Sites, index: int) -> None:
    """The lists become the tile's candidates, as far as there is room."""
    ledger, lists, tile = sites.ledger, sites.ledger.lists, sites.ledger.tiles[index]
    for a in range(sites.species):
        first, count = signed(tile.candidates), ledger.counts[index, a]
        if lists.ready[a] and first + count <= ledger.candidates.shape[1]:
            for k in range(count):
                ledger.candidates[index, uint64(first + k)] = lists.members[a, k]
            tile.candidates, ledger.tracked[index, a] = first + count, 1
        lists.ready[a] = 0


@kernel
def total_rate(sites: Sites, scene: Scene) -> float:
    lists, counts = sites.ledger.lists, sites.ledger.counts[scene.tile]
    rate = lists.rates[uint64(sites.species)] * (scene.rows * scene.columns)
    for k in range(lists.listed[uint64(sites.species)]):
        a = uint64(lists.listed[k])
        rate += counts[a] * lists.rates[a]
    return rate


@kernel
def waits_out(key: uint64, expected: float) -> bool:
    """True only if the first wait that turns would draw outlasts so many, at rates rounded up."""
    return exponential(scramble(key + STRIDE)) >= 1.01 * expected


@kernel
def draw_turn(
    sites: Sites, scene: Scene, stream: Stream, rate: float
) -> tuple[uint64, float, bool]:
    """An entry, a draw below the rate of its turns, and whether those are the area's."""
    lists = sites.ledger.lists
    counts = sites.ledger.counts[scene.tile]
    last = uint64(sites.species)
    length, word, draw = lists.listed[last], next_word(stream), uniform(stream)
    a = uint64(lists.listed[0])
    if length > 1 or lists.rates[last]:
        left, a = uniform(stream) * rate, last
        for k in range(length):
            other = uint64(lists.listed[k])
            share = counts[other] * lists.rates[other]
            a, left = either((left >= 0) & (left < share), other, a), left - share
        if a == last:  # by rounding, this can be so though the area has no rate
            row, rest = full_product(word, scene.rows)
            entry = row << uint64(sites.ledger.shift) | uint64(scale(rest, scene.columns))
            return entry, draw * lists.rates[last] if lists.rates[last] else 1e300, True
    return uint64(lists.members[a, uint64(scale(word, counts[a]))]), draw * lists.rates[a], False


@kernel
def position(sites: Sites, entry: uint64) -> tuple[int, int]:
    """In the frame."""
    shift = uint64(sites.ledger.shift)
    return signed(entry >> shift), signed(entry & (uint64(1) << shift) - uint64(1))


@kernel
def site_at(sites: Sites, scene: Scene, row: int, column: int) -> int:
    """From a position in the frame, or next to it."""
    row = wrapped(scene.top + row, sites.shape[0])
    column = wrapped(scene.left + column, sites.shape[1])
    return row * sites.stride + column


@kernel
def mark_at(sites: Sites, scene: Scene, row: int, column: int) -> uint32:
    return sites.marks[uint64(scene.tile), uint64(row * scene.columns + column)]


@kernel
def beside(
    sites: Sites, scene: Scene, row: int, column: int, way: int, stream: Stream
) -> tuple[int, int]:
    """A partner's position. It is -1 or the frame's side, if it lies outside."""
    if sites.ledger.lists.well_mixed:
        other = below(stream, scene.rows * scene.columns - 1)
        return divmod(other + (other >= row * scene.columns + column), scene.columns)
    down, across = step_of(way)
    row, column = row + down, column + across
    row = wrapped(row, scene.rows) if sites.wraps[0] else row
    return row, wrapped(column, scene.columns) if sites.wraps[1] else column


@kernel
def is_within(sites: Sites, scene: Scene, row: int, column: int, depth: int) -> bool:
    """Whether it is one of the tile's own sites, and so far from their edge."""
    above, left = sites.margin[0] + depth, sites.margin[1] + depth
    in_rows = uint64(row - above) < uint64(max(0, scene.rows - 2 * above))
    return bool(in_rows & (uint64(column - left) < uint64(max(0, scene.columns - 2 * left))))


@subroutine
def change(sites: Sites, scene: Scene, row: int, column: int, new: int) -> None:
    """Any site of the frame."""
    ledger, lists, counts = sites.ledger, sites.ledger.lists, sites.ledger.counts[scene.tile]
    site, entry = site_at(sites, scene, row, column), uint64(row << ledger.shift | column)
    old = sites.cells[uint64(site)]
    if old == new:
        return
    counts[old] -= 1
    if lists.ready[old]:
        last, place = lists.members[old, counts[old]], lists.places[entry]
        lists.members[old, place], lists.places[last] = last, place
    if lists.ready[new]:
        lists.members[new, counts[new]], lists.places[entry] = entry, counts[new]
    counts[new] += 1
    if is_within(sites, scene, row, column, 1):
        tally_inside(sites, site, uint64(old), uint64(new), scene.first)
        sites.cells[uint64(site)], ledger.touched[uint64(site >> BLOCK_BITS)] = new, 1
    else:
        row = wrapped(scene.top + row, sites.shape[0])
        column = wrapped(scene.left + column, sites.shape[1])
        change_anywhere(sites, row, column, new, scene.tile)
