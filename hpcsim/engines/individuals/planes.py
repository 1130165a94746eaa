"""Head counts for each species and site, and the neighbour pairs that they make.

A pair is two individuals on neighbouring sites. Those on one site are no pair, so that any
independent scatter has a clumping ratio of 1.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import int16, uint32, uint64
from numpy.typing import NDArray

from hpcsim.kernels.jit import kernel, routine, signed
from hpcsim.kernels.lanes import (
    aligned_zeros,
    bits,
    convert,
    load,
    paired_products,
    repeat,
    store,
    total,
)
from hpcsim.lattice.patch import Patch

_RUN = 1024  # sites taken at a time
_NARROW = 255  # with counts up to here, a run's products fit their lanes


class Planes(NamedTuple):
    """Each plane has a border one site wide: site (r, c) is at (r + 1) · stride + c + 1."""

    counts: NDArray[np.uint32]  # species by sites
    owned: NDArray[np.int16]  # all ones on this rank's own sites
    rows: int
    stride: int
    diagonals: bool
    narrow: NDArray[np.int16]
    ahead: NDArray[np.int16]


def new_planes(patch: Patch, species: int, diagonals: bool) -> Planes:
    rows, stride = patch.shape[0], patch.shape[1] + 2
    length = ((rows + 3) * stride + 128) // 64 * 64
    counts = aligned_zeros(species * length, np.uint32).reshape(species, length)
    narrow = aligned_zeros(species * (_RUN + stride + 64), np.int16).reshape(species, -1)
    owned, ahead = aligned_zeros(length, np.int16), aligned_zeros(_RUN, np.int16)
    planes = Planes(counts, owned, rows, stride, diagonals, narrow, ahead)
    inner(planes, owned)[patch.owned.slices] = -1
    return planes


def inner(planes: Planes, array: NDArray[Any]) -> NDArray[Any]:
    """A view of planes as rows and columns, without the border."""
    framed = array[..., : (planes.rows + 2) * planes.stride]
    return framed.reshape(*array.shape[:-1], -1, planes.stride)[..., 1:-1, 1:-1]


@kernel
def clear(plane: NDArray[Any]) -> None:
    for i in range(len(plane)):
        plane[i] = 0


@routine
def wrap_border(plane: NDArray[np.uint32], rows: int, stride: int) -> None:
    """Fill the border from the opposite edges."""
    for start in range(stride, (rows + 1) * stride, stride):
        plane[uint64(start)] = plane[uint64(start + stride - 2)]
        plane[uint64(start + stride - 1)] = plane[uint64(start + 1)]
    for column in range(stride):
        plane[uint64(column)] = plane[uint64(rows * stride + column)]
        plane[uint64((rows + 1) * stride + column)] = plane[uint64(stride + column)]


@routine
def count_pairs(planes: Planes, pairs: NDArray[np.int64]) -> None:
    """Add the pairs from each owned site to its neighbours to the right and in the next row."""
    for plane in planes.counts:
        wrap_border(plane, planes.rows, planes.stride)
    end = (planes.rows + 1) * planes.stride
    for first in range(0, end, _RUN):
        length = min(_RUN, end - first)
        if _narrow_down(planes, first, length):
            _add_narrow_pairs(planes, first, length, pairs)
        else:
            _add_wide_pairs(planes, first, length, pairs)


@kernel
def _narrow_down(planes: Planes, first: int, length: int) -> bool:
    """Copy a run and the row after it as int16. False if some count is too large for that."""
    seen = repeat(uint32(0), 16)
    for species in range(len(planes.counts)):
        plane, narrow = planes.counts[species], planes.narrow[species]
        at = 0
        while at < length + planes.stride + 17:
            counts = load(plane, first + at, 16)
            seen |= counts
            store(narrow, at, convert(counts, int16))
            at += 16
    return not bits(seen > _NARROW)


@kernel
def _add_narrow_pairs(planes: Planes, first: int, length: int, pairs: NDArray[np.int64]) -> None:
    for b in range(len(planes.counts)):
        counts, at = planes.narrow[b], 0
        while at < length:
            under = at + planes.stride
            ahead = load(counts, at + 1, 16) + load(counts, under, 16)
            if planes.diagonals:
                ahead += load(counts, under - 1, 16) + load(counts, under + 1, 16)
            store(planes.ahead, at, ahead & load(planes.owned, first + at, 16))
            at += 16
        for a in range(len(planes.counts)):
            counts, at, found = planes.narrow[a], 0, repeat(uint32(0), 8)
            while at < length:
                found += paired_products(load(counts, at, 16), load(planes.ahead, at, 16))
                at += 16
            pairs[max(a, b) * (max(a, b) + 1) // 2 + min(a, b)] += total(found)


@routine
def _add_wide_pairs(planes: Planes, first: int, length: int, pairs: NDArray[np.int64]) -> None:
    for site in range(first, first + length):
        for b in range(len(planes.counts) if planes.owned[site] else 0):
            counts, under = planes.counts[b], site + planes.stride
            ahead = signed(counts[site + 1]) + counts[under]
            ahead += planes.diagonals * (signed(counts[under - 1]) + counts[under + 1])
            for a in range(len(planes.counts)):
                pair = max(a, b) * (max(a, b) + 1) // 2 + min(a, b)
                pairs[pair] += ahead * planes.counts[a, site]


@kernel
def count_owned(planes: Planes, species: int) -> int:
    found, at, plane = repeat(uint32(0), 8), 0, planes.counts[species]
    while at < (planes.rows + 1) * planes.stride:
        found += load(plane, at, 8) & convert(load(planes.owned, at, 8), uint32)
        at += 8
    return total(found)
