"""Correlations and clusters of a snapshot. Neither reaches across a closed edge."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcsim_analysis.arrays import Flags, Floats, Integers
from hpcsim_analysis.statistics.samples import ratio

GIANT = 15  # times the second largest cluster

_BAND = 2**21  # numbers that are transformed at a time
_FOUR_NEIGHBOURS = np.array([[0, 1, 0], [1, 1, 1], [0, 1, 0]], bool)


def axis_products(
    planes: Sequence[Integers | Flags], habitable: Flags, closed: tuple[bool, bool], reach: int
) -> Floats:
    """Return <n_a(x) n_b(x + r)> by a, b and r, over habitable sites r apart along an axis."""
    return ratio(*axis_sums(planes, habitable, closed, reach))


def axis_sums(
    planes: Sequence[Integers | Flags], habitable: Flags, closed: tuple[bool, bool], reach: int
) -> tuple[Floats, Floats]:
    """Return the sums of those products, and by r the number of pairs of sites."""
    planes = [*planes, habitable]
    count = len(planes)
    products = np.zeros((count, count, reach + 1))
    axes = [(planes, closed[1]), ([plane.T for plane in planes], closed[0])]
    for turned, is_closed in axes[: 1 + (len(habitable) > 1)]:
        lines, length = turned[0].shape
        length += reach * is_closed  # zeros, across which nothing is multiplied
        cross = np.zeros((count, count, length // 2 + 1))
        step = max(1, _BAND // (length * count))
        for first in range(0, lines, step):
            band = np.array([plane[first : first + step] for plane in turned], float)
            waves = np.fft.rfft(band, length)
            cross += np.einsum("alk,blk->abk", waves.conj(), waves).real
        products += np.fft.irfft(cross, length)[:, :, : reach + 1]
    return products[:-1, :-1], np.round(products[-1, -1])


def peak_position(curve: Floats, near: int) -> Floats:
    """Return the top of the parabola through three points of a curve, or of several."""
    before, at, after = (curve[..., near + k] for k in (-1, 0, 1))
    bend = before - 2 * at + after
    return np.asarray(near + (before - after) / (2 * np.where(bend < 0, bend, math.nan)))


def cluster_sizes(occupied: Flags, diagonals: bool, closed: tuple[bool, bool]) -> Integers:
    """Return the size of each cluster of occupied sites."""
    return label_clusters(occupied, diagonals, closed).sizes


class Labels(NamedTuple):
    """The connected groups of sites, which are joined across periodic edges."""

    pieces: Integers  # each site's, from 1, as if all edges were closed; 0 where it is not occupied
    clusters: Integers  # of each piece, from 0
    sizes: Integers  # of each cluster

    def spans(self, habitable: Flags) -> bool:
        """Return whether a cluster has a site in every row, or every column, that has habitat."""
        for pieces, used in (self.pieces, habitable.any(1)), (self.pieces.T, habitable.any(0)):
            lines = np.flatnonzero(used)
            able = np.flatnonzero(self.sizes >= len(lines)) if len(lines) > 1 else lines[:0]
            # Each cluster that is large enough has a column from 1 on, and all else has column 0.
            column = np.zeros(len(self.sizes), np.intp)
            column[able] = 1 + np.arange(len(able))
            column = np.append(0, column[self.clusters])
            everywhere, step = np.arange(1 + len(able)) > 0, max(1, _BAND // pieces.shape[1])
            for first in range(0, len(lines), step):
                if everywhere.any():
                    band = column[pieces[lines[first : first + step]]]
                    seen = np.zeros((len(band), len(everywhere)), bool)
                    np.put_along_axis(seen, band, True, axis=1)
                    everywhere &= seen.all(axis=0)
            if everywhere.any():
                return True
        return False

    def two_largest(self) -> Integers:
        """Return the two largest sizes, the larger first, or 0 for one that is not there."""
        return np.partition(np.append(self.sizes, [0, 0]), -2)[::-1][:2]


def is_giant(largest: float, second: float, lattices: int) -> bool:
    """Return whether the largest cluster is a giant.

    The sizes are the means of the two largest clusters in so many independent lattices. At the
    percolation threshold their ratio is at most about 10, on a lattice of any size. Above it, the
    ratio grows with the lattice. At the threshold the second scatters by as much as its mean, so it
    is taken two standard errors larger than it seems.
    """
    return bool(largest > GIANT * max(1, second) * (1 + 2 / math.sqrt(lattices)))


def label_clusters(occupied: Flags, diagonals: bool, closed: tuple[bool, bool]) -> Labels:
    """Label the clusters of occupied sites, and join them across periodic edges."""
    from scipy import ndimage  # which is slow to import, and of no use without snapshots

    joins = np.ones((3, 3), bool) if diagonals else _FOUR_NEIGHBOURS
    labels, count = ndimage.label(occupied, joins)
    seams = (labels[0], labels[-1]), (labels[:, 0], labels[:, -1])
    links: set[tuple[int, int]] = set()
    for (first, last), is_closed, ends_closed in zip(seams, closed, closed[::-1], strict=True):
        for shift in () if is_closed else (-1, 0, 1) if diagonals else (0,):
            facing = np.roll(last, shift) if shift else last
            if shift and ends_closed:
                facing[min(0, shift)] = 0
            touching = (first > 0) & (facing > 0)
            links.update(zip(first[touching].tolist(), facing[touching].tolist(), strict=True))
    joined = _components(count, links)
    sizes = np.bincount(joined, np.bincount(labels.ravel())[1:]).astype(np.int64)
    return Labels(labels, joined, sizes)


def _components(count: int, links: set[tuple[int, int]]) -> Integers:
    """Return for each piece from 1 on its cluster from 0 on, by union-find."""
    parents: dict[int, int] = {}

    def root(piece: int) -> int:
        while piece in parents:
            above = parents[piece]
            parents[piece] = parents.get(above, above)
            piece = above
        return piece

    for one, other in links:
        if (one := root(one)) != (other := root(other)):
            parents[max(one, other)] = min(one, other)
    joined, is_root = np.array([*parents], int) - 1, np.ones(count, bool)
    is_root[joined] = False
    numbers = is_root.cumsum() - 1
    numbers[joined] = numbers[np.array([root(piece) for piece in [*parents]], int) - 1]
    return numbers
