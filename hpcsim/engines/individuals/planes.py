"""Head counts for each species and site, and the neighbour pairs that they make.

A pair is two individuals on neighbouring sites. Those on one site are no pair, so that any
independent scatter has a clumping ratio of 1.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint8, uint32, uint64
from numpy.typing import NDArray

from hpcsim.engines.zones import count_heads, no_zones
from hpcsim.kernels.aliases import Array
from hpcsim.kernels.jit import kernel, signed, subroutine
from hpcsim.kernels.lanes import (
    aligned_zeros,
    bits,
    byte_products,
    convert,
    load,
    repeat,
    store,
    total,
)
from hpcsim.lattice.subdomain import Subdomain

_RUN = 4096  # sites taken at a time
_NARROW = 63  # with counts up to here, four neighbours fit in a byte


class Planes(NamedTuple):
    """Each plane has a border one site wide: site (r, c) is at (r + 1) · stride + c + 1."""

    counts: Array  # species by sites
    owned: NDArray[np.uint8]  # all ones on this rank's own sites
    rows: int
    stride: int
    diagonals: bool
    narrow: NDArray[np.uint8]
    ahead: NDArray[np.uint8]
    zones: NDArray[np.uint8]
    zone_count: int


def new_planes(subdomain: Subdomain, species: int, dtype: type[np.integer]) -> Planes:
    """Make a subdomain's planes of counts, one for each species."""
    rows, stride = subdomain.shape[0], subdomain.shape[1] + 2
    length = plane_length(rows, stride)
    counts = aligned_zeros(species * length, dtype).reshape(species, length)
    narrow = aligned_zeros(species * ((_RUN + stride) // 64 + 3) * 64, uint8).reshape(species, -1)
    owned, ahead = aligned_zeros(length, uint8), aligned_zeros(_RUN, uint8)
    diagonals = (1, 1) in subdomain.domain.stencil.offsets
    planes = Planes(counts, owned, rows, stride, diagonals, narrow, ahead, no_zones(), 0)
    inner(planes, owned)[subdomain.owned.slices] = 255
    return planes


def plane_length(rows: int, stride: int) -> int:
    """Return the length of a plane, with room for lanes that overshoot."""
    return ((rows + 3) * stride + 192) // 64 * 64


def inner(planes: Planes, array: Array) -> Array:
    """Return a view of planes as rows and columns, without the border."""
    bordered = array[..., : (planes.rows + 2) * planes.stride]
    return bordered.reshape(*array.shape[:-1], -1, planes.stride)[..., 1:-1, 1:-1]


@subroutine
def wrap_border(plane: Array, rows: int, stride: int) -> None:
    """Fill the border from the opposite edges."""
    for start in range(stride, (rows + 1) * stride, stride):
        plane[uint64(start)] = plane[uint64(start + stride - 2)]
        plane[uint64(start + stride - 1)] = plane[uint64(start + 1)]
    for column in range(stride):
        plane[uint64(column)] = plane[uint64(rows * stride + column)]
    for column in range(stride):
        plane[uint64((rows + 1) * stride + column)] = plane[uint64(stride + column)]


@subroutine
def count_owned(planes: Planes, heads: NDArray[np.int64], pairs: NDArray[np.int64]) -> None:
    """Add up the owned sites' heads, and their pairs to the right and with the next row.

    What is not wanted is an empty array.
    """
    for species in range(len(planes.counts) if len(pairs) else 0):
        wrap_border(planes.counts[species], planes.rows, planes.stride)
    end = (planes.rows + 1) * planes.stride
    for first in range(0, end, _RUN):
        length = min(_RUN, end - first)
        if not _narrow_down(planes, first, length):
            _count_plainly(planes, first, length, heads, pairs)
            continue
        for species in range(len(heads)):
            heads[species] += _dot(planes.narrow[species], planes.owned[first:], length) // 255
        for b in range(len(planes.counts) if len(pairs) else 0):
            _look_ahead(planes, planes.narrow[b], first, length)
            for a in range(len(planes.counts)):
                pairs[_pair(a, b)] += _dot(planes.narrow[a], planes.ahead, length)


@kernel
def count_zones(planes: Planes, record: NDArray[np.int64]) -> None:
    """Write the counts in each zone at the end of a record."""
    first = len(record) - planes.zone_count * len(planes.counts)
    count_heads(planes.counts, planes.zones, record[first:])


@kernel
def _narrow_down(planes: Planes, first: int, length: int) -> bool:
    """Copy a run and the row after it as bytes. False if some count is too large."""
    seen = convert(repeat(uint8(0), 32), planes.counts)
    for species in range(len(planes.counts)):
        plane, narrow = planes.counts[species], planes.narrow[species]
        at = 0
        while at < length + planes.stride + 65:
            counts = load(plane, first + at, 32)
            seen |= counts
            store(narrow, at, convert(counts, uint8))
            at += 32
    return not bits(seen > _NARROW)


@kernel
def _look_ahead(planes: Planes, counts: NDArray[np.uint8], first: int, length: int) -> None:
    at = 0
    while at < length:
        under = at + planes.stride
        ahead = load(counts, at + 1, 64) + load(counts, under, 64)
        if planes.diagonals:
            ahead += load(counts, under - 1, 64) + load(counts, under + 1, 64)
        store(planes.ahead, at, ahead & load(planes.owned, first + at, 64))
        at += 64


@kernel
def _dot(counts: NDArray[np.uint8], weights: NDArray[np.uint8], length: int) -> int:
    at, found = 0, repeat(uint32(0), 8)
    while at < length:
        found += byte_products(load(counts, at, 32), load(weights, at, 32))
        found += byte_products(load(counts, at + 32, 32), load(weights, at + 32, 32))
        at += 64
    return total(found)


@subroutine
def _count_plainly(planes: Planes, first: int, length: int, heads: Array, pairs: Array) -> None:
    for site in range(first, first + length):
        for b in range(len(planes.counts) if planes.owned[site] else 0):
            counts, under = planes.counts[b], site + planes.stride
            if len(heads):
                heads[b] += counts[site]
            ahead = signed(counts[site + 1]) + counts[under]
            ahead += planes.diagonals * (signed(counts[under - 1]) + counts[under + 1])
            for a in range(len(planes.counts) if len(pairs) else 0):
                pairs[_pair(a, b)] += ahead * planes.counts[a, site]


@kernel
def _pair(a: int, b: int) -> int:
    return max(a, b) * (max(a, b) + 1) // 2 + min(a, b)
