"""What the driver and an engine's kernels tell each other: the tiles, and a tile's context."""

import numpy as np
from numpy.typing import NDArray

from hpcsim.kernels.aliases import Array, Record
from hpcsim.kernels.structs import Struct, Variable
from hpcsim.lattice.subdomain import Subdomain
from hpcsim.lattice.tiling import Scheme, Tiling

# Its row and column among the rank's tiles, its index when those are taken row by row, its edges in
# the subdomain, and its number on the whole lattice.
TILE = np.dtype(
    [
        (name, np.int64)
        for name in ("row", "column", "index", "top", "bottom", "left", "right", "number")
    ]
)

# A tile's activity. The driver passes over one that is asleep, and sets all to CHANGED when the
# lattice or the rules are changed from outside. An engine may note UNCHANGED for its own use.
CHANGED, ASLEEP, UNCHANGED = range(3)


class Context(Struct):
    """All that a kernel knows of the step: which tile to advance, for how long, and how."""

    tile: Variable[Record]
    upcoming: Variable[Record]  # the tile that runs next, which may be prefetched
    # For rules that follow the counts of the whole lattice.
    counts: NDArray[np.int64]
    changes: NDArray[np.int64]  # to which the kernel adds its own
    duration: Variable[float] = 0.0  # in steps
    time: Variable[float] = 0.0  # at which the substep begins
    key: Variable[np.uint64] = np.uint64(0)  # of this tile's random numbers in this substep
    spent: Variable[float] = 0.0  # nanoseconds, by estimate, for a kernel that adds up its own


def new_context(tiles: Array, species: int) -> Context:
    """Make a context that points at the first of these tiles."""
    counts, changes = np.zeros((2, species), np.int64)
    return Context(tile=tiles[0], upcoming=tiles[0], counts=counts, changes=changes)


def colour_tiles(subdomain: Subdomain, scheme: Scheme) -> tuple[Array, NDArray[np.int64]]:
    """Return the subdomain's tiles sorted by colour, and where each colour starts."""
    if scheme is not Scheme.TILED:
        return np.array([(0, 0, 0, *subdomain.owned, 0)], TILE), np.array([0, 1])
    row, column = np.indices((len(subdomain.tiles(0)), len(subdomain.tiles(1)))).reshape(2, -1)
    rows, columns = np.array(subdomain.edges(0)), np.array(subdomain.edges(1))
    down, across = row + subdomain.tiles(0).start, column + subdomain.tiles(1).start
    tiles = np.empty(len(row), TILE)
    tiles["row"], tiles["top"], tiles["bottom"] = row, rows[row], rows[row + 1]
    tiles["column"], tiles["left"], tiles["right"] = column, columns[column], columns[column + 1]
    tiles["index"], tiles["number"] = range(len(row)), down * subdomain.tiling.counts[1] + across
    colour = 2 * (down % 2) + across % 2
    order = np.argsort(colour, kind="stable")
    return tiles[order], np.searchsorted(colour[order], np.arange(5))


def colours_with_tiles(tiling: Tiling, scheme: Scheme) -> NDArray[np.bool_]:
    """Say of each colour whether any rank has a tile of it. None has, unless the run is tiled."""
    down, across = (count > 1 and scheme is Scheme.TILED for count in tiling.counts)
    return np.array([down or across, across, down, down and across])
