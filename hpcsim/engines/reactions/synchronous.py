"""Discrete time: all sites step at once, and the rates are probabilities.

A row at a time, vector lanes add up each site's code and join it to a random byte. A table then
gives the new state. In the few cases where the byte holds the border between two outcomes, 53 more
bits decide. All of a site's random bits are keyed by its place on the whole lattice, so any layout
gives the same data.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint8, uint32, uint64
from numpy.typing import NDArray

from hpcsim.engines.reactions.bounds import OPEN, Bounds, decide, fill_table, new_bounds, renew
from hpcsim.engines.reactions.cases import NEIGHBOUR, OWN, Integers, Rates
from hpcsim.engines.sites.tile import Sites
from hpcsim.kernels.aliases import Lanes
from hpcsim.kernels.copying import copy_run
from hpcsim.kernels.jit import kernel, signed, subroutine
from hpcsim.kernels.lanes import aligned_zeros, bits, convert, load, lowest_one, repeat, store
from hpcsim.kernels.pinning import pinnable
from hpcsim.kernels.random import STRIDE, fold, nth_word, scramble, unit
from hpcsim.kernels.stack import stand_alone
from hpcsim.lattice.stepping import Context
from hpcsim.lattice.subdomain import Placement, Subdomain

_LANES = 32
_BINS = 256  # of a row of the table

_Lines = tuple[int, int, int]  # where the first owned site of a row stands: above, here and below


@pinnable
class Scratch(NamedTuple):
    bounds: Bounds
    near: Integers  # the species that have weight as neighbours
    counts: Integers  # of the counted species
    where: Placement  # of the owned sites
    width: int  # of those, without a strip of wall at the right
    lines: NDArray[np.uint8]  # old states: of three rows in turn, and of the row below the last
    words: NDArray[np.uint64]  # a row's random bytes
    draws: NDArray[np.uint8]  # the same memory
    places: NDArray[np.uint32]  # in the table
    neighbours: NDArray[np.uint8]
    features: NDArray[np.float32]  # on the subdomain, unless they are blended
    coin_words: NDArray[np.uint64]  # a row's, for comparing with marks
    coins: NDArray[np.uint32]  # the same memory


def new_scratch(
    rates: Rates, subdomain: Subdomain, sites: int, features: NDArray[np.float32]
) -> Scratch:
    layout, length = rates.layout, -(-subdomain.owned.shape[1] // 64) * 64 + 128
    words, coins = aligned_zeros(length // 8, np.uint64), aligned_zeros(length // 2, np.uint64)
    where = subdomain.placement(subdomain.owned)
    return Scratch(
        new_bounds(rates, sites),
        np.flatnonzero(layout.weights[NEIGHBOUR:]),
        np.zeros(len(layout.counted), np.int64),
        where,
        min(subdomain.owned.shape[1], subdomain.domain.shape[1] - where.left),
        aligned_zeros(4 * length, np.uint8),
        words,
        words.view(np.uint8),
        aligned_zeros(length, np.uint32),
        np.zeros(subdomain.domain.ways, np.uint8),
        features,
        coins,
        coins.view(np.uint32),
    )


@subroutine
def advance(sites: Sites, rates: Rates, context: Context) -> bool:
    stand_alone()
    scratch: Scratch = sites.scratch
    for k, species in enumerate(rates.layout.counted):
        scratch.counts[k] = context.counts[species]
    if renew(rates, scratch.bounds, context.time, context.time, scratch.counts, 0):
        fill_table(rates.layout, scratch.bounds, 1.0 * _BINS, _BINS)
    (top, bottom, left, _), length, width = sites.owned, len(scratch.lines) // 4, scratch.width
    above, here, free, last = 64, length + 64, 2 * length + 64, 3 * length + 64
    for row, line in ((top - 1, above), (top, here), (bottom, last)):
        _keep_line(sites, row % sites.shape[0], line)
    for row in range(top, bottom):
        if row + 1 < bottom:
            _keep_line(sites, row + 1, free)
        lines = above, here, free if row + 1 < bottom else last
        _draw(scratch.words, 8, scratch.where, context.key, row - top, width)
        _find_places(sites, rates, lines)
        start = row * sites.stride + left
        if rates.blends:
            _draw(scratch.coin_words, 2, scratch.where, fold(context.key, 1), row - top, width)
        if rates.layout.class_steps[0]:
            _add_classes(sites, rates, start)
        _look_up(scratch.bounds.table, scratch.places, sites.cells[start : start + width])
        for first in range(0, width, 64):
            found = bits(load(sites.cells, start + first, 64) == OPEN & 255)
            while found:
                column = first + lowest_one(found)
                found &= found - uint64(1)
                sites.cells[start + column] = _refine(sites, rates, context, lines, row, column)
        above, here, free = here, free, above
    return True


@kernel
def _keep_line(sites: Sites, row: int, line: int) -> None:
    """A row's owned sites, and one more at each end."""
    (_, _, left, right), lines, start = sites.owned, sites.scratch.lines, row * sites.stride
    copy_run(sites.cells, start + left, lines, line, right - left)
    lines[line - 1] = sites.cells[start + (left - 1 if left else sites.shape[1] - 1)]
    lines[line + right - left] = sites.cells[start + (right if right < sites.shape[1] else 0)]


@kernel
def _draw(
    words: NDArray[np.uint64], sharing: int, where: Placement, key: uint64, row: int, width: int
) -> None:
    """So many sites of the lattice share a word, so the first owned one may not have its start."""
    first = (where.top + row) * ((where.columns + sharing - 1) // sharing) + where.left // sharing
    counter = key + uint64(first) * STRIDE
    for k in range((where.left % sharing + width + sharing - 1) // sharing):
        counter += STRIDE
        words[uint64(k)] = scramble(counter)


@kernel
def _add_classes(sites: Sites, rates: Rates, start: int) -> None:
    scratch, step = sites.scratch, rates.layout.class_steps[0]
    for column in range(0, scratch.width, _LANES):
        classes = load(sites.marks[0], start + column, _LANES)
        if rates.blends:
            classes = (
                load(scratch.coins, scratch.where.left % 2 + column, _LANES) >> 1 < classes
            ) & 1
        store(scratch.places, column, load(scratch.places, column, _LANES) + classes * step)


@kernel
def _find_places(sites: Sites, rates: Rates, lines: _Lines) -> None:
    scratch, weights = sites.scratch, rates.layout.weights
    for column in range(0, scratch.width, _LANES):
        code = _weighed(load(scratch.lines, lines[1] + column, _LANES), weights[OWN + 1])
        for species in scratch.near:
            count = _count_round(sites, lines, column, species)
            code += _weighed(count, weights[NEIGHBOUR + species])
        draws = load(scratch.draws, scratch.where.left % 8 + column, _LANES)
        store(scratch.places, column, convert(code, uint32) << 8 | convert(draws, uint32))


@kernel
def _weighed(lanes: Lanes, weight: int) -> Lanes:
    return convert(lanes, np.uint16) * (weight // _BINS)


@kernel
def _count_round(sites: Sites, lines: _Lines, column: int, species: int) -> Lanes:
    above, here, below = lines[0] + column, lines[1] + column, lines[2] + column
    count = repeat(uint8(0), _LANES)
    count = _count_at(sites, count, (above, below, here - 1, here + 1), species)
    if sites.diagonals:
        count = _count_at(sites, count, (above - 1, above + 1, below - 1, below + 1), species)
    return count


@kernel
def _count_at(sites: Sites, count: Lanes, places: tuple[int, ...], species: int) -> Lanes:
    """Subtracting a mask adds 1."""
    lines = sites.scratch.lines
    count -= load(lines, places[0], _LANES) == species
    count -= load(lines, places[1], _LANES) == species
    count -= load(lines, places[2], _LANES) == species
    return count - (load(lines, places[3], _LANES) == species)


@subroutine
def _look_up(
    table: NDArray[np.uint16], places: NDArray[np.uint32], cells: NDArray[np.uint8]
) -> None:
    stand_alone()
    for column in range(len(cells)):
        cells[uint64(column)] = table[places[uint64(column)]]


@kernel
def _refine(
    sites: Sites, rates: Rates, context: Context, lines: _Lines, row: int, column: int
) -> int:
    scratch: Scratch = sites.scratch
    above, here, below = lines[0] + column, lines[1] + column, lines[2] + column
    around = above, below, here - 1, here + 1, above - 1, above + 1, below - 1, below + 1
    for way in range(0 if rates.layout.neighbours else len(scratch.neighbours)):
        scratch.neighbours[way] = scratch.lines[around[way]]
    where, place = scratch.where, signed(scratch.places[column])
    site = (where.top + row - sites.owned[0]) * where.columns + where.left + column
    draw = (place % _BINS + unit(nth_word(fold(context.key, 0), site))) / _BINS
    for k in range(len(scratch.bounds.here)):
        scratch.bounds.here[k] = scratch.features[k, row, sites.owned[2] + column]
    code, bounds = place // _BINS * _BINS, scratch.bounds
    return decide(rates, bounds, code, scratch.neighbours, scratch.counts, context.time, draw)
