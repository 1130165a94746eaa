"""Counts of species and of neighbouring pairs on a subdomain of sites.

Each owned site answers for the bonds of the 2 by 2 square whose top left corner it is: the top
and the left side, and with eight neighbours the diagonals. The sum over all subdomains then has
every bond once.
"""

import numpy as np
from numpy import uint8, uint64
from numpy.typing import NDArray

from hpcsim.engines.sites.tile import Sites
from hpcsim.engines.zones import count_sites
from hpcsim.kernels.aliases import Array, Lanes
from hpcsim.kernels.jit import kernel, signed, subroutine
from hpcsim.kernels.lanes import load, maximum, minimum, repeat, store, total

_RUN = 32 * 96  # sites taken at a time; a uint8 lane can count twice as many
_PLANE = _RUN + 64
CODES = 4 * _PLANE

# Up to here a pair fits in a byte, and a pass for each pair is faster than a histogram.
_FEW_SPECIES = 10

_LANE = np.arange(32, dtype=np.uint8)


Block = tuple[int, int, int, int]  # top, bottom, left and right


@kernel
def cost(sites: Sites) -> float:
    """Rough nanoseconds for a site. They are among those by which `auto` chooses."""
    return 5.0 if sites.species > _FEW_SPECIES else 0.007 * (8 + sites.species**2)


@subroutine
def measure_sites(sites: Sites, complete: bool, record: NDArray[np.int64]) -> None:
    for i in range(len(sites.tally)):
        sites.tally[i] = 0
    count_block(sites, sites.owned, complete, sites.tally)
    finish_record(sites, complete, record)


@kernel
def finish_record(sites: Sites, complete: bool, record: NDArray[np.int64]) -> None:
    """From the tally, in which the wall is one more species. Its pairs come last."""
    tally, species = sites.tally, sites.species - sites.walled
    if complete:
        _infer_pairs_with_first(sites, tally)
    zones = sites.zone_count * species
    for i in range(len(record) - zones):
        record[i] = tally[i + sites.walled * (i >= species)] * (complete or i < species)
    for back in range(1, zones + 1):
        record[len(record) - back] = tally[len(tally) - back]


@subroutine
def count_block(sites: Sites, block: Block, complete: bool, record: NDArray[np.int64]) -> None:
    """Add to a tally. What that has of pairs with the first species means nothing."""
    top, bottom, left, right = block
    if sites.zone_count:
        _count_zones(sites, block, record)
    # Short rows that follow each other in memory are taken several at a time.
    together = max(1, _RUN // sites.stride) if right - left == sites.stride else 1
    row = top
    while row < bottom:
        rows, here = min(together, bottom - row), row * sites.stride
        for first in range(left, right, _RUN):
            width = min(_RUN, right - first)
            if sites.species > _FEW_SPECIES:
                for line in range(row, row + rows):
                    _measure_plainly(
                        sites,
                        line * sites.stride + first,
                        _under(sites, line) + first,
                        first,
                        width,
                        record,
                    )
                continue
            _count_species(sites, here + first, rows * width, record)
            if complete:
                _count_pairs(sites, row, rows, first, width, record)
        row += rows


@kernel
def _count_zones(sites: Sites, block: Block, record: NDArray[np.int64]) -> None:
    (top, bottom, left, right), species = block, sites.species - sites.walled
    found = record[len(record) - sites.zone_count * species :]
    rows = bottom - top if right - left == sites.stride else 1
    for row in range(top, bottom, rows):
        start = row * sites.stride + left
        count_sites(sites.cells, sites.zones, start, start + rows * (right - left), species, found)


@subroutine
def _measure_plainly(
    sites: Sites, here: int, under: int, first: int, width: int, record: NDArray[np.int64]
) -> None:
    cells = sites.cells
    for i in range(width):
        ahead = i + 1 if first + i + 1 < sites.shape[1] else -first
        square = cells[here + i], cells[here + ahead], cells[under + i], cells[under + ahead]
        record[square[0]] += 1
        for one, other in ((0, 1), (0, 2), (0, 3), (1, 2)):
            a, b = min(square[one], square[other]), signed(max(square[one], square[other]))
            record[_pair(sites, a, b)] += sites.diagonals or one + other < 3


@kernel
def _count_species(sites: Sites, start: int, length: int, record: NDArray[np.int64]) -> None:
    record[0] += length
    for species in range(1, sites.species):
        found = _count(sites.cells, start, length, species)
        record[species] += found
        record[0] -= found


@kernel
def _under(sites: Sites, row: int) -> int:
    """Where the next row starts."""
    return (row + 1) * sites.stride if row + 1 < sites.shape[0] else 0


@kernel
def _count_pairs(sites: Sites, row: int, rows: int, first: int, width: int, record: Array) -> None:
    """Give each bond a code for its pair of species, a plane for each kind of bond, and count."""
    cells, codes, length = sites.cells, sites.codes, rows * width
    here, last = row * sites.stride + first, length - width
    # The row under the last may be the subdomain's first, so the last is a piece of its own.
    for piece in range(2):
        start, end = piece * last, last + piece * width
        under = _under(sites, row + rows - 1) + first - last if piece else here + sites.stride
        at = start
        while at < end:
            site, beside = load(cells, here + at, 32), load(cells, here + at + 1, 32)
            below = load(cells, under + at, 32)
            store(codes, at, _codes(site, beside))
            store(codes, _PLANE + at, _codes(site, below))
            if sites.diagonals:
                store(codes, 2 * _PLANE + at, _codes(site, load(cells, under + at + 1, 32)))
                store(codes, 3 * _PLANE + at, _codes(beside, below))
            at += 32
        at = start + width - 1 if first + width == sites.shape[1] else end
        while at < end:  # the last column's neighbour is the first
            back = at + 1 - sites.shape[1]
            own, next_one = cells[uint64(here + at)], cells[uint64(here + back)]
            codes[uint64(at)] = _code(own, next_one)
            if sites.diagonals:
                codes[uint64(2 * _PLANE + at)] = _code(own, cells[uint64(under + back)])
                codes[uint64(3 * _PLANE + at)] = _code(next_one, cells[uint64(under + at)])
            at += width

    for plane in range(0, 4 if sites.diagonals else 2, 2):
        for b in range(1, sites.species):
            for a in range(1, b + 1):
                record[_pair(sites, a, b)] += _count_in_two(codes, plane, length, 16 * b + a)


@kernel
def _infer_pairs_with_first(sites: Sites, record: NDArray[np.int64]) -> None:
    """Every site ends as many bonds, and those not yet counted lead to the first species.

    This holds for the sum over all subdomains, though not for each.
    """
    for b in range(1, sites.species):
        ends = sites.neighbours * record[b]
        for a in range(1, sites.species):
            ends -= (1 + (a == b)) * record[_pair(sites, min(a, b), max(a, b))]
        record[_pair(sites, 0, b)] = ends
    record[sites.species] = 0
    for a in range(sites.species):
        record[sites.species] += sites.neighbours // 2 * record[a]
    for pair in range(sites.species + 1, _pair(sites, 0, sites.species)):
        record[sites.species] -= record[pair]


@kernel
def _pair(sites: Sites, low: int, high: int) -> int:
    return sites.species + high * (high + 1) // 2 + low


@kernel
def _codes(a: Lanes, b: Lanes) -> Lanes:
    return (maximum(a, b) << 4) | minimum(a, b)


@kernel
def _code(a: uint8, b: uint8) -> int:
    return 16 * signed(max(a, b)) + signed(min(a, b))


@kernel
def _count_in_two(codes: NDArray[np.uint8], plane: int, length: int, value: int) -> int:
    """As `_count`, in a plane of codes and the next. Their lanes are added up only once."""
    one, other = repeat(uint8(0), 32), repeat(uint8(0), 32)
    at, end = plane * _PLANE, plane * _PLANE + length
    while at + 32 <= end:
        one -= load(codes, at, 32) == value
        other -= load(codes, at + _PLANE, 32) == value
        at += 32
    inside = load(_LANE, 0, 32) < end - at
    one -= (load(codes, at, 32) == value) & inside
    other -= (load(codes, at + _PLANE, 32) == value) & inside
    return total(one + other)


@kernel
def _count(array: NDArray[np.uint8], start: int, length: int, value: int) -> int:
    """How often `value` stands in a run of the array, which has 32 spare bytes at its end."""
    even, odd = repeat(uint8(0), 32), repeat(uint8(0), 32)
    at, end = start, start + length
    while at + 64 <= end:
        even -= load(array, at, 32) == value
        odd -= load(array, at + 32, 32) == value
        at += 64
    while at < end:
        even -= (load(array, at, 32) == value) & (load(_LANE, 0, 32) < min(32, end - at))
        at += 32
    return total(even + odd)
