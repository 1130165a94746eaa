"""The part of a lattice that one rank holds: a block of tiles, and a halo round it."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim.lattice.domain import Domain, Shape
from hpcsim.lattice.tiling import Tiling


class Rect(NamedTuple):
    """Rows top to bottom and columns left to right, ends excluded."""

    top: int
    bottom: int
    left: int
    right: int

    @property
    def shape(self) -> Shape:
        return self.bottom - self.top, self.right - self.left

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def moved(self, down: int, across: int) -> "Rect":
        """Return the rectangle moved by so many rows and columns."""
        return Rect(self.top + down, self.bottom + down, self.left + across, self.right + across)

    def overlap(self, other: "Rect") -> "Rect | None":
        """Return what two rectangles have in common, if anything."""
        top, bottom = max(self.top, other.top), min(self.bottom, other.bottom)
        left, right = max(self.left, other.left), min(self.right, other.right)
        return Rect(top, bottom, left, right) if top < bottom and left < right else None


class Placement(NamedTuple):
    """Where a rectangle's first site lies on a lattice of so many rows and columns.

    Random numbers are keyed by a site's place there, so that they are the same on any rank.
    """

    top: int
    left: int
    rows: int
    columns: int


def share_tiles(count: int, ranks: int) -> list[int]:
    """Return each rank's first tile along an axis. Pairs stay together, to balance the colours."""
    unit = 2 if count >= 2 * ranks else 1
    return [unit * (i * (count // unit) // ranks) for i in range(ranks)] + [count]


@dataclass(frozen=True)
class Subdomain:
    """Kernels treat a subdomain as a small torus.

    Along an axis that one rank spans, that is the lattice's own periodicity. Along a shared axis
    there is a halo `reach` sites deep, and nothing that matters ever wraps.
    """

    tiling: Tiling
    reach: int
    grid: Shape = (1, 1)
    place: Shape = (0, 0)

    @property
    def domain(self) -> Domain:
        return self.tiling.domain

    def halo(self, axis: int) -> int:
        """Return the halo's width along an axis, which is 0 unless ranks share that."""
        return self.reach if self.grid[axis] > 1 else 0

    def ghosts(self, axis: int) -> int:
        """Return how far a tile reaches into its neighbours along this axis."""
        return self.reach if self.tiling.counts[axis] > 1 else 0

    def tiles(self, axis: int) -> range:
        """Return the numbers of this rank's tiles along an axis."""
        starts = share_tiles(self.tiling.counts[axis], self.grid[axis])
        return range(starts[self.place[axis]], starts[self.place[axis] + 1])

    def edges(self, axis: int) -> list[int]:
        """Return the edges of this rank's tiles, in the subdomain's coordinates."""
        tiles = self.tiles(axis)
        own = self.tiling.edges(axis)[tiles.start : tiles.stop + 1]
        return [edge - own[0] + self.halo(axis) for edge in own]

    def block_edges(self, axis: int) -> list[int]:
        """Return the edges of all the ranks' blocks, on the lattice."""
        side, count = self.domain.torus[axis], self.tiling.counts[axis]
        return [start * side // count for start in share_tiles(count, self.grid[axis])]

    @cached_property
    def origin(self) -> Shape:
        """Return where on the lattice its first site lies, which is negative if the halo wraps."""
        row, column = (self.tiling.edges(a)[self.tiles(a).start] - self.halo(a) for a in (0, 1))
        return row, column

    @cached_property
    def owned(self) -> Rect:
        """Return the rectangle of this rank's own sites, without the halo."""
        rows, columns = self.edges(0), self.edges(1)
        return Rect(rows[0], rows[-1], columns[0], columns[-1])

    @cached_property
    def with_halo(self) -> Rect:
        return Rect(0, self.owned.bottom + self.halo(0), 0, self.owned.right + self.halo(1))

    @property
    def shape(self) -> Shape:
        return self.with_halo.shape

    @cached_property
    def footprint(self) -> Shape:
        """Return the shape of the largest tile with its ghost layer."""
        rows, columns = (int(np.diff(self.edges(a)).max()) + 2 * self.ghosts(a) for a in (0, 1))
        return rows, columns

    def coordinates(self, axis: int) -> NDArray[np.int64]:
        """Return the lattice's row (or column) for each of the subdomain's."""
        return self.domain.wrap(axis, np.arange(self.shape[axis]) + self.origin[axis])

    def placement(self, rect: Rect) -> Placement:
        """Return where a rectangle of the subdomain lies on the torus."""
        return Placement(rect.top + self.origin[0], rect.left + self.origin[1], *self.domain.torus)

    def bands(self, sites: int = 2**22) -> list[Rect]:
        """Cut the owned block into bands of whole rows of tiles, each about `sites` large."""
        edges = self.edges(0)
        stride = max(1, sites // ((edges[1] - edges[0]) * self.owned.shape[1]))
        cuts = [*edges[:-1:stride], edges[-1]]
        return [self.owned._replace(top=top, bottom=bottom) for top, bottom in pairwise(cuts)]
