"""Where individuals are kept between substeps: an ordered list for each bin of sites.

The lattice is cut along every tile's edges, and one site inside them. A tile with its ghost layer,
a halo strip and a band of a checkpoint are then all made of whole bins, and the order within a bin,
on which the dynamics depend, is the same however the lattice is shared among ranks.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim.engines.crowds.crowd import SPECIES_BITS, SPECIES_MASK
from hpcsim.kernels.aliases import Array, Record
from hpcsim.kernels.jit import inlined, kernel, signed
from hpcsim.lattice.subdomain import Subdomain

MEMBER = np.dtype([("cell", np.uint32), ("trait", np.float32)], align=True)
BIN = np.dtype([(name, np.int64) for name in ("start", "count", "room")])


Span = tuple[int, int, int, int]  # a rectangle of bins: top, bottom, left and right


class Bins(NamedTuple):
    members: Array  # their cells are as in a crowd, but relative to the bin
    bins: Array  # rows by columns
    used: NDArray[np.int64]  # how much of `members` has been handed out
    row_edges: NDArray[np.int64]
    column_edges: NDArray[np.int64]
    row_shift: int


def new_bins(subdomain: Subdomain, row_shift: int) -> Bins:
    """Make a subdomain's bins, all empty."""
    rows, columns = (_edges(subdomain, axis) for axis in (0, 1))
    bins = np.zeros((len(rows) - 1, len(columns) - 1), BIN)
    return Bins(np.zeros(0, MEMBER), bins, np.zeros(1, np.int64), rows, columns, row_shift)


def _edges(subdomain: Subdomain, axis: int) -> NDArray[np.int64]:
    """Return the edges of three bins a tile, even if the middle one is empty, and one a halo."""
    tiles = np.array(subdomain.edges(axis))
    if not subdomain.ghosts(axis):
        return tiles
    inside = np.column_stack([tiles[:-1], tiles[:-1] + 1, tiles[1:] - 1]).ravel()
    edges = np.append(inside, tiles[-1])
    return np.array([0, *edges, subdomain.shape[axis]]) if subdomain.halo(axis) else edges


@inlined
def members_of(bins: Bins, one: Record) -> Array:
    """Return the individuals in a bin."""
    return bins.members[one.start : one.start + one.count]


@kernel
def capacity_for(count: int) -> int:
    """Return the room of a bin for so many members, with some to spare."""
    return count + count // 4 + 16


@kernel
def shortfall(one: Record, count: int) -> int:
    """Return how much unused memory a bin would take in order to hold `count` members."""
    return capacity_for(count) if count > one.room else 0


@kernel
def empty_for(bins: Bins, one: Record, count: int) -> None:
    """Empty a bin, and move it if it could not hold `count` members."""
    if count > one.room:
        one.start, one.room = bins.used[0], capacity_for(count)
        bins.used[0] += one.room
    one.count = 0


def repack(bins: Bins, members: Array) -> None:
    """Move all bins, without gaps, into a new array of members."""
    bins.used[0] = 0
    for row in bins.bins:
        for one in row:
            for k in range(one.count):
                members[bins.used[0] + k] = bins.members[one.start + k]
            one.start = bins.used[0]
            bins.used[0] += one.room


def copy_out(bins: Bins, span: Span, individuals: Array) -> None:
    """Copy the individuals out of some bins. An individual's tag is its place in its bin."""
    top, bottom, left, right = span
    n = 0
    for i in range(top, bottom):
        for j in range(left, right):
            for k, member in enumerate(members_of(bins, bins.bins[i, j])):
                one, cell = individuals[n], signed(member.cell)
                row, rest = divmod(cell, 1 << bins.row_shift)
                one.row = row + bins.row_edges[i] - bins.row_edges[top]
                one.column = (rest >> SPECIES_BITS) + bins.column_edges[j] - bins.column_edges[left]
                one.species, one.trait, one.tag = cell & SPECIES_MASK, member.trait, k
                n += 1


def copy_in(
    bins: Bins, span: Span, individuals: Array, rows: Array, columns: Array, counts: Array
) -> int:
    """Copy individuals into bins, and return 0; or change nothing, and return the memory needed.

    `rows` and `columns` give the bin of each row and column of the rectangle.
    """
    top, bottom, left, right = span
    for one in individuals:
        counts[rows[one.row] - top, columns[one.column] - left] += 1
    needed = 0
    for i in range(top, bottom):
        for j in range(left, right):
            needed += shortfall(bins.bins[i, j], counts[i - top, j - left])
    if bins.used[0] + needed > len(bins.members):
        return needed
    for i in range(top, bottom):
        for j in range(left, right):
            empty_for(bins, bins.bins[i, j], counts[i - top, j - left])
    for one in individuals:
        i, j = rows[one.row], columns[one.column]
        home = bins.bins[i, j]
        member = bins.members[home.start + home.count]
        row = one.row + bins.row_edges[top] - bins.row_edges[i]
        column = one.column + bins.column_edges[left] - bins.column_edges[j]
        member.cell = row << bins.row_shift | column << SPECIES_BITS | one.species
        member.trait = one.trait
        home.count += 1
    return 0
