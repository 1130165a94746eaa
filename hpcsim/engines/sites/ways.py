"""Choosing among a site's four neighbours. The ways are right, left, down and up, from 0 to 3."""

import numpy as np
from numpy import uint64

from hpcsim.kernels.jit import kernel, signed
from hpcsim.kernels.random import Stream, below

# For each set of tied ways, twelve picks in which every member stands equally often.
_TIED = [[way for way in range(4) if tied >> way & 1] or [0] for tied in range(16)]
_PICKS = np.array([ways * (12 // len(ways)) for ways in _TIED], np.uint8)

_DOWN = np.array([0, 0, 1, -1])
_ACROSS = np.array([1, -1, 0, 0])


@kernel
def towards(row: int, column: int, way: int) -> tuple[int, int]:
    """The neighbouring site that a way leads to."""
    return row + _DOWN[uint64(way)], column + _ACROSS[uint64(way)]


@kernel
def best_way(stream: Stream, scores: tuple[int, int, int, int]) -> tuple[int, int]:
    """The way with the highest of four scores, and that score. Ties are broken at random."""
    right, left, down, up = scores
    best = max(max(right, left), max(down, up))
    tied = (right == best) + 2 * (left == best) + 4 * (down == best) + 8 * (up == best)
    return signed(_PICKS[uint64(tied), uint64(below(stream, 12))]), best
