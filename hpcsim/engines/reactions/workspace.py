"""All that the algorithms of reactions work on, apart from the table."""

import numpy as np
from numpy.typing import NDArray

from hpcsim.engines.reactions.attempts import Attempts
from hpcsim.engines.reactions.incremental import Incremental
from hpcsim.engines.reactions.lists import Lists
from hpcsim.engines.sites.tile import Sites
from hpcsim.kernels.lanes import aligned_zeros
from hpcsim.kernels.structs import Struct, Variable

_BAND_SITES = 2**13


class Band(Struct):
    """The buffers of synchronous steps."""

    cells: NDArray[np.uint8]  # the old states of some rows, with their ghosts
    rows: int
    stride: int
    steps: NDArray[np.int64]  # to the forward neighbours
    width: int  # of the owned sites, without a strip of wall at the right

    # Of one row.
    words: NDArray[np.uint64]  # random bytes
    draws: NDArray[np.uint8]  # the same memory
    coin_words: NDArray[np.uint64]  # for comparing with labels
    coins: NDArray[np.uint32]  # the same memory
    places: NDArray[np.uint32]  # among the bins


def new_band(sites: Sites, columns: int, wanted: bool) -> Band:
    """Make the buffers for a lattice of so many columns. They are empty unless they are wanted."""
    (_, _, left, right), (down, across) = sites.owned, sites.reaches
    stride = right - left + 2 * across
    rows, length = max(2 * down, 4, _BAND_SITES // stride), (stride // 64 + 3) * 64 * wanted
    words, coins = aligned_zeros(length // 8, np.uint64), aligned_zeros(length // 2, np.uint64)
    return Band(
        cells=np.zeros((rows + 3 * down + 1) * length, np.uint8),
        rows=rows,
        stride=stride,
        steps=sites.offsets[::2] @ np.array([stride, 1]),
        width=min(right - left, columns - sites.where.left),
        words=words,
        draws=words.view(np.uint8),
        coin_words=coins,
        coins=coins.view(np.uint32),
        places=aligned_zeros(length, np.uint32),
    )


class Workspace(Struct):
    """A subdomain under reactions."""

    sites: Sites
    known: Incremental
    attempts: Attempts
    lists: Lists
    band: Band

    method: int  # see `choice.py`
    tiled: bool
    well_mixed: bool
    measuring_cost: float  # rough nanoseconds a site

    habitable: int  # sites of the whole lattice
    labels: NDArray[np.uint32]  # of each tile's buffer, so that none is copied: see `site_classes`
    covariates: NDArray[np.float32]  # on the subdomain, unless they are blended
    unfetched: Variable[int] = 0  # the first of the next tile's labels that is to be prefetched

    # Of the running tile.
    left: Variable[float] = 0.0  # of its substep
    key: Variable[np.uint64] = np.uint64(0)  # of its next algorithm's random numbers
    wanted: Variable[int] = 0  # the algorithm whose kernel was missing
