"""Lists of the sites of rare species: which to keep, and making them.

The order of a list steers the run. A tile's lists are therefore made in the order of the sites
whenever it runs. Only a lattice that is one tile keeps them, and their order is part of its state.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from hpcsim.engines.reactions.incremental import Incremental, totals_of
from hpcsim.engines.reactions.table import QUICK_STATES
from hpcsim.engines.sites.tile import copy_in, wrapped
from hpcsim.kernels.aliases import Array, Record
from hpcsim.kernels.copying import fill
from hpcsim.kernels.jit import kernel, signed, subroutine
from hpcsim.kernels.lanes import bits, load, lowest_one, prefetch
from hpcsim.kernels.stack import compact
from hpcsim.kernels.structs import Struct, Variable
from hpcsim.lattice.domain import Shape
from hpcsim.lattice.stencil import MOST_OFFSETS

LONGEST_LOG = 1024  # of moves

_LONGEST = 2**24
_STATES = 264  # more than there can be, and no multiple of a page
_FEW = 12  # candidates

# The event loop's small arrays, in one record, so that one register reaches them all.
_WORK = np.dtype(
    [
        # By direction, what to add to a position and to a site, modulo 2⁶⁴.
        ("position_steps", "u8", MOST_OFFSETS),
        ("site_steps", "u8", MOST_OFFSETS + 2),  # and then 0
        # See `moves.py`.
        ("logged", "u8"),
        ("log_sites", "u8", LONGEST_LOG + 3),
        ("log_around", "u8", LONGEST_LOG + 3),
        ("moves", "i4", QUICK_STATES**3),
        # By state. One that is not listed leaves and joins spare places, which saves a branch.
        ("listed", "u8", _STATES),  # all ones if it is
        ("to_leave", "u8", _STATES),  # where its list starts among the members
        ("to_join", "u8", _STATES),
        ("ones", "u8", _STATES),  # a 1 in its byte, for counting neighbours
        ("counts", "i8", _STATES),  # while the loop runs
        # By list, and then for the area, whose species is -1.
        ("species", "i8", _STATES),
        ("rates", "f8", _STATES),
        ("ends", "f8", _STATES),  # of its share of all trials
    ]
)
_OF_STATE = np.dtype([("rank", "i8"), ("inert", "i8"), ("rate", "f8"), ("roles", "f8", 3)])


class Lists(Struct):
    """The lists of the running tile."""

    members: NDArray[np.uint32]  # positions: `room` for each state
    room: int
    places: NDArray[np.uint32]  # of each position in its list; the last is of no position
    sieve: NDArray[np.uint64]  # a bit for each position, and then one for each word of those; all 0
    states: Array  # see `anchors.py`
    work: Record
    to_come: Variable[int] = 0  # trials, before a new choice is due
    length: Variable[int] = 0  # how many species are listed
    area_rate: Variable[float] = 0.0


@kernel
def longest_list(area: int, states: int) -> int:
    """Return the room of a list in a buffer of this area. A larger one's must not steer a run."""
    return min(_LONGEST, area * min(4, states) // states) + 64


def new_lists(known: Incremental, footprint: Shape, inert: list[bool]) -> Lists:
    """Make room for buffers of this shape. Room that is not used takes no memory.

    The `inert` states are those that no reaction needs.
    """
    count, positions = len(inert), footprint[0] << known.shift
    room, words = longest_list(footprint[0] * footprint[1], count), -(-positions // 4096) * 64
    states = np.zeros(count, _OF_STATE)
    states["inert"], work, offsets = inert, np.zeros(1, _WORK)[0], known.sites.offsets
    work["ones"][:QUICK_STATES] = 1 << 8 * np.arange(QUICK_STATES)
    for name, stride in ("position_steps", 1 << known.shift), ("site_steps", known.sites.stride):
        work[name][: len(offsets)] = (offsets[:, 0] * stride + offsets[:, 1]).view(np.uint64)
    return Lists(
        members=np.zeros(count * room, np.uint32),
        room=room,
        places=np.zeros(positions + 1, np.uint32),
        sieve=np.zeros(words + words // 64, np.uint64),
        states=states,
        work=work,
    )


class View(NamedTuple):
    """A tile's buffer, where it lies in the subdomain."""

    tile: int
    top: int  # below 0 if it wraps round the subdomain
    left: int
    rows: int
    columns: int
    totals: int  # where its changes are noted


@kernel
def view_of(known: Incremental, index: int) -> View:
    """Locate a tile's buffer."""
    tile, (above, beside) = known.tiles[index], known.sites.ghosts
    rows, columns = tile.bottom - tile.top + 2 * above, tile.right - tile.left + 2 * beside
    return View(index, tile.top - above, tile.left - beside, rows, columns, totals_of(known, index))


@kernel
def split(known: Incremental, position: uint64) -> tuple[int, int]:
    """Return a position's row and column in the buffer."""
    shift = uint64(known.shift)
    return signed(position >> shift), signed(position & (uint64(1) << shift) - uint64(1))


@kernel
def in_subdomain(known: Incremental, view: View, position: uint64) -> tuple[int, int]:
    """Return a position's row and column in the subdomain."""
    (row, column), (rows, columns) = split(known, position), known.sites.shape
    return wrapped(view.top + row, rows), wrapped(view.left + column, columns)


@kernel
def site_at(known: Incremental, view: View, position: uint64) -> uint64:
    """Return a position's place among the cells."""
    row, column = in_subdomain(known, view, position)
    return uint64(row * known.sites.stride + column)


@kernel
def make_ready(known: Incremental, lists: Lists, view: View) -> None:
    """Make the lists of the species whose rates are above the area's, and drop the others."""
    counts, tracked, sifting = known.counts[view.tile], known.tracked[view.tile], False
    for a in range(len(counts)):
        work, wanted = lists.work, lists.states[a].rate > lists.area_rate
        missing = wanted and counts[a] > 0 and not known.ready[a]
        if missing and not tracked[a]:
            _scan(known, lists, view, a)
        tracked[a] &= missing
        known.ready[a], work.listed[a], sifting = wanted, -signed(wanted), sifting or tracked[a] > 0
        # No list ever reaches the last two places.
        work.to_leave[a] = a * lists.room if wanted else lists.room - 1
        work.to_join[a] = a * lists.room if wanted else lists.room - 2
    lists.members[lists.room - 1] = len(lists.places) - 1
    if sifting:
        _sift(known, lists, view)
    known.tiles[view.tile].candidates = 0
    fill(tracked, 0)


@kernel
def _sift(known: Incremental, lists: Lists, view: View) -> None:
    """Put the candidates into the lists of the tracked species: in order, and each only once."""
    positions, tracked = known.candidates[uint64(view.tile)], known.tracked[uint64(view.tile)]
    count, before = signed(known.tiles[uint64(view.tile)].candidates), uint64(2**32)
    if count > _FEW:
        count = _sort_by_sieve(positions, count, lists.sieve)
    else:
        _sort_by_insertion(positions, count)
    filled = known.sites.totals  # which is free between records
    fill(filled[: len(tracked)], 0)
    for k in range(count):
        position = uint64(positions[k])
        a = known.sites.cells[site_at(known, view, position)]
        if tracked[a] and position != before:
            lists.members[uint64(a * lists.room + filled[a])] = position
            lists.places[position] = filled[a]
            filled[a] += 1
        before = position


@kernel
def _sort_by_insertion(positions: NDArray[np.uint32], count: int) -> None:
    """Each is passed down the whole row, which needs no branch."""
    for end in range(1, count):
        last = positions[uint64(end)]
        for k in range(end):
            positions[k], last = min(positions[k], last), max(positions[k], last)
        positions[uint64(end)] = last


@subroutine
def _sort_by_sieve(positions: NDArray[np.uint32], count: int, sieve: NDArray[np.uint64]) -> int:
    """Set each one's bit, and read the bits back. Return how many different ones there are."""
    compact()
    upper, different, group = uint64(len(sieve) // 65 * 64), 0, uint64(len(sieve))
    for k in range(count):
        word, bit = uint64(positions[k]) >> uint64(6), uint64(1) << uint64(positions[k] & 63)
        different += (sieve[word] & bit) == 0
        sieve[word] |= bit
        sieve[upper + (word >> uint64(6))] |= uint64(1) << (word & uint64(63))
        group = min(group, word >> uint64(6))
    for k in range(different):
        while not sieve[upper + group]:
            group += uint64(1)
        words = sieve[upper + group]
        word = group * uint64(64) + uint64(lowest_one(words))
        positions[k] = word * uint64(64) + uint64(lowest_one(sieve[word]))
        sieve[word] &= sieve[word] - uint64(1)
        sieve[upper + group] = words & (words - uint64(sieve[word] == 0))
    return different


@subroutine
def _scan(known: Incremental, lists: Lists, view: View, species: int) -> None:
    compact()
    copy_in(known.sites, known.tiles[view.tile])
    wanted, filled, at, row, row_start = known.counts[view.tile, species], 0, 0, 0, 0
    while filled < wanted:
        found = bits(load(known.sites.buffer, at, 64) == species)
        while found and filled < wanted:
            site = at + lowest_one(found)
            found &= found - uint64(1)
            while site >= row_start + view.columns:
                row, row_start = row + 1, row_start + view.columns
            position = uint64(row << known.shift | site - row_start)
            lists.members[uint64(species * lists.room + filled)] = position
            lists.places[position] = filled
            filled += 1
        at += 64


@kernel
def put_away(known: Incremental, lists: Lists, index: int) -> None:
    """Make the lists the tile's candidates, as far as there is room."""
    tile = known.tiles[index]
    for a in range(len(known.ready)):
        first, count = signed(tile.candidates), known.counts[index, a]
        if known.ready[a] and first + count <= known.candidates.shape[1]:
            for k in range(count):
                known.candidates[index, uint64(first + k)] = lists.members[
                    uint64(a * lists.room + k)
                ]
            tile.candidates, known.tracked[index, a] = first + count, 1
        known.ready[a] = 0


@kernel
def prefetch_tile(known: Incremental, index: int, after: int) -> None:
    """Ask for the rows round its first candidates, and for those of the tile that may follow."""
    sites, tile = known.sites, known.tiles[uint64(index)]
    prefetch(known.candidates, after * known.candidates.shape[1])
    for k in range(min(_FEW, tile.candidates)):
        row, column = split(known, uint64(known.candidates[uint64(index), k]))
        site = (tile.top - sites.ghosts[0] + row) * sites.stride + tile.left + column
        prefetch(sites.cells, site - sites.stride)
        prefetch(sites.cells, site)
        prefetch(sites.cells, site + sites.stride)
