"""Counting the species and the neighbouring pairs of sites, for any stencil.

A bond belongs to the top left corner of the rectangle that its two sites span. The sum over all
blocks then has every bond once. *Totals* are laid out like a record, but with the wall as one more
species.
"""

import numpy as np
from numpy import uint8, uint64
from numpy.typing import NDArray

from hpcsim.engines.sites.tile import Block, Sites
from hpcsim.kernels.aliases import Lanes
from hpcsim.kernels.calls import call
from hpcsim.kernels.copying import fill
from hpcsim.kernels.jit import kernel, signed, subroutine
from hpcsim.kernels.lanes import load, maximum, minimum, rarely, repeat, store, total
from hpcsim.kernels.stack import compact, stand_alone
from hpcsim.lattice.stencil import MOST_OFFSETS

_RUN = 3072  # sites taken at a time
# Where the higher state of each bond stands among the codes.
_HIGHER = MOST_OFFSETS // 2 * _RUN + 64
CODES = 2 * _HIGHER

# Up to here a pair fits in a byte, and a pass for each pair is faster than a histogram.
_FEW_STATES = 10

_LANE = np.arange(32, dtype=np.uint8)


def cost_of_measuring(states: int) -> float:
    """Return rough nanoseconds for a site. They are among the costs by which `auto` chooses."""
    return 5.0 if states > _FEW_STATES else 0.007 * (8 + states**2)


@kernel
def measure_sites(sites: Sites, complete: bool, record: NDArray[np.int64]) -> None:
    """Measure the owned sites."""
    fill(sites.totals, 0)
    add_block(sites, sites.owned, complete, sites.totals)
    finish_record(sites, complete, record)


@kernel
def add_block(sites: Sites, block: Block, complete: bool, totals: NDArray[np.int64]) -> None:
    """Call `count_block`, which is compiled once for all its callers."""
    call(None, sites.count_block, (sites, block, complete, totals))


@kernel
def pair_at(sites: Sites, a: int, b: int) -> int:
    """Return where the pairs of two states stand in the totals."""
    high = max(a, b)
    return sites.states + (high * (high + 1) >> 1) + min(a, b)


@kernel
def finish_record(sites: Sites, complete: bool, record: NDArray[np.int64]) -> None:
    """Fill a record from the totals, without the wall, whose pairs come last."""
    totals, species = sites.totals, sites.species
    if complete:
        _infer_pairs_with_first(sites, totals)
    zones = sites.zone_count * species
    for i in range(len(record) - zones):
        record[i] = totals[i] if i < species else totals[i + sites.states - species] * complete
    for back in range(1, zones + 1):
        record[len(record) - back] = totals[len(totals) - back]


@kernel
def _infer_pairs_with_first(sites: Sites, totals: NDArray[np.int64]) -> None:
    """Fill in the pairs that have the first species.

    Every site ends as many bonds, and those not yet counted lead to the first species.

    This holds for the sum over all subdomains, though not for each.
    """
    for b in range(sites.states - 1, -1, -1):
        ends = len(sites.offsets) * totals[b]
        for a in range(1, sites.states):
            ends -= (1 + (a == b)) * totals[pair_at(sites, a, b)]
        totals[pair_at(sites, 0, b)] = ends
    totals[sites.states] = totals[sites.states] // 2


def count_block(sites: Sites, block: Block, complete: bool, totals: NDArray[np.int64]) -> None:
    """Add a block to the totals. What those have of pairs with the first species means nothing."""
    compact()
    top, bottom, left, right = block
    # Short rows that follow each other in memory are taken several at a time.
    together = max(1, _RUN // sites.stride) if right - left == sites.stride else 1
    row, first = top, left
    while row < bottom:
        rows, width = min(together, bottom - row), min(_RUN, right - first)
        _count_states(sites, row * sites.stride + first, rows * width, totals)
        if complete:
            _count_pairs(sites, (row, row + rows, first, first + width), totals)
        row, first = (row + rows, left) if first + width == right else (row, first + width)


@kernel
def _count_states(sites: Sites, start: int, length: int, totals: NDArray[np.int64]) -> None:
    count_run(sites.cells, start, length, sites.states, totals)
    if sites.zone_count:
        _count_zones(sites, start, length, totals[len(totals) - sites.zone_count * sites.species :])


@kernel
def count_run(
    cells: NDArray[np.uint8], start: int, length: int, states: int, counts: NDArray[np.int64]
) -> None:
    """Add the states of a run of cells to their counts."""
    if states > _FEW_STATES:
        for at in range(start, start + length):
            counts[cells[uint64(at)]] += 1
        return
    counts[0] += length
    for state in range(1, states):
        found = _count(cells, start, length, state)
        counts[state] += found
        counts[0] -= found


@subroutine
def _count_zones(sites: Sites, start: int, length: int, found: NDArray[np.int64]) -> None:
    """Count the species in each zone, which is a bit in a plane of bytes."""
    compact()
    for k in range(len(found)):
        zone, species = divmod(k, sites.species)
        plane, hits = sites.zones[zone // 8], repeat(uint8(0), 32)
        for at in range(start, start + length, 32):
            inside = (load(plane, at, 32) & 1 << zone % 8) != 0
            hits -= (load(sites.cells, at, 32) == species) & inside & _first(start + length - at)
        found[k] += total(hits)


@kernel
def _count_pairs(sites: Sites, run: Block, totals: NDArray[np.int64]) -> None:
    """Give each bond a code for its pair of states, and count the codes."""
    length = 0
    for direction in range(0, len(sites.offsets), 2):
        length = _code_bonds(sites, run, direction, length)
    if sites.states > _FEW_STATES:
        for at in range(length):
            high = signed(sites.codes[_HIGHER + at])
            totals[pair_at(sites, sites.codes[at] - 16 * high & 255, high)] += 1
        return
    for b in range(1, sites.states):
        for a in range(1, b + 1):
            totals[pair_at(sites, a, b)] += _count(sites.codes, 0, length, 16 * b + a)


@kernel
def _code_bonds(sites: Sites, run: Block, direction: int, at: int) -> int:
    """Append the codes of a run's bonds in one direction to those up to `at`. Return their end."""
    (row, bottom, left, right), (rows, columns), cells = run, sites.shape, sites.cells
    down, across, width = sites.offsets[direction, 0], sites.offsets[direction, 1], right - left
    while row < bottom:  # twice, if the later rows' neighbours lie round the edge
        end = bottom if row + down >= rows else min(bottom, rows - down)
        here = row * sites.stride + left
        under = here + (down - rows * (row + down >= rows)) * sites.stride
        corner, far = (under, here) if across < 0 else (here, under)
        far, length = far + abs(across), (end - row) * width
        k = 0
        while k < length:
            _note_codes(sites, at + k, load(cells, corner + k, 32), load(cells, far + k, 32))
            k += 32
        for column in range(max(left, columns - abs(across)), right):  # these wrap too
            k = column - left
            while k < length:
                ends = load(cells, corner + k, 1), load(cells, far + k - columns, 1)
                _note_codes(sites, at + k, ends[0], ends[1])
                k += width
        row, at = end, at + length
    return at


@kernel
def _note_codes(sites: Sites, at: int, a: Lanes, b: Lanes) -> None:
    store(sites.codes, at, (maximum(a, b) << 4) + minimum(a, b))
    if rarely(sites.states > _FEW_STATES):
        store(sites.codes, _HIGHER + at, maximum(a, b))


@kernel
def _first(count: int) -> Lanes:
    """Mask so many of 32 lanes."""
    return load(_LANE, 0, 32) < max(0, min(32, count))


@subroutine
def _count(array: NDArray[np.uint8], start: int, length: int, value: int) -> int:
    """Count a value in a run of the array, which has 64 spare bytes at its end."""
    stand_alone()
    found, at, end = 0, start, start + length
    while at < end:
        even, odd = repeat(uint8(0), 32), repeat(uint8(0), 32)
        stop = min(end, at + 64 * 126)  # before their sum can overflow
        while at + 128 <= stop:
            even -= (load(array, at, 32) == value) + (load(array, at + 64, 32) == value)
            odd -= (load(array, at + 32, 32) == value) + (load(array, at + 96, 32) == value)
            at += 128
        if at + 64 <= stop:
            even -= load(array, at, 32) == value
            odd -= load(array, at + 32, 32) == value
            at += 64
        even -= (load(array, at, 32) == value) & _first(stop - at)
        odd -= (load(array, at + 32, 32) == value) & _first(stop - at - 32)
        found, at = found + total(even + odd), stop
    return found
