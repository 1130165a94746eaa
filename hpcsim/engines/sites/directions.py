"""Looking round a site, and choosing among its four neighbours."""

import itertools

import numpy as np
from numpy import uint64

from hpcsim.engines.sites.grid import DIRECTIONS, SPECIES, WALL, Grid, within_reach
from hpcsim.kernels.jit import kernel, signed
from hpcsim.kernels.lanes import bits, count_ones, join, load
from hpcsim.kernels.random import Stream, below

RIGHT, LEFT, DOWN, UP, HERE = range(5)
_STEPS = [(0, 1), (0, -1), (1, 0), (-1, 0), (0, 0)]


def _bit(down: int, across: int) -> int:
    """Return the bit in a view of a site within two steps: three rows of 8, then the two poles."""
    return 8 * (down + 1) + across + 2 if abs(down) < 2 else 26 + 4 * (down > 0)


_PLACE = np.array([_bit(*step) for step in _STEPS])
_AROUND = np.array([sum(1 << _bit(r + dr, c + dc) for dr, dc in _STEPS[:4]) for r, c in _STEPS])

# For four scores of three bits, a word: twelve picks of two bits in which each of the best
# directions stands equally often, and above them the best score.
_SCORES = np.array(list(itertools.product(range(8), repeat=4)))[:, ::-1]
_BEST = _SCORES.max(axis=1)
_TIED = (_BEST[:, None] == _SCORES) @ (1 << np.arange(4))
_SETS = [[k for k in range(4) if tied >> k & 1] or [0] for tied in range(16)]
_PICKS = np.array([best * (12 // len(best)) for best in _SETS]) @ 4 ** np.arange(12)
_CHOICES = (_BEST << 24 | _PICKS[_TIED]).astype(np.uint32)


@kernel
def look(grid: Grid, site: int, species: int) -> int:
    """Return a view of which sites within two steps hold a species.

    It needs a reach of 2 or more.
    """
    cells, stride, first = grid.cells, grid.stride, site - 2
    corner = 2 * stride + 2
    if grid.checked and not (
        within_reach(grid, site - corner) and within_reach(grid, site + corner)
    ):
        raise ValueError("look sees two sites far, which is beyond the model's reach")
    if grid.checked and species == WALL:
        species = grid.geometry[SPECIES]
    elif grid.checked and not 0 <= species < grid.geometry[SPECIES]:
        raise ValueError("look was given a species that the model does not have")
    poles = join(load(cells, first - 2 * stride, 4), load(cells, first + 2 * stride, 4))
    upper = join(load(cells, first - stride, 8), load(cells, first, 8))
    return signed(bits(join(upper, join(load(cells, first + stride, 8), poles)) == species))


@kernel
def seen_at(view: int, way: int) -> int:
    """Return 1 if the species is on the neighbour in a direction, and else 0."""
    if not RIGHT <= way <= HERE:
        raise ValueError("seen_at was given a way that is not from 0 to 4")
    return view >> _PLACE[way] & 1


@kernel
def seen_around(view: int, way: int) -> int:
    """Return how many of the species are next to the neighbour in a direction."""
    if not RIGHT <= way <= HERE:
        raise ValueError("seen_around was given a way that is not from 0 to 4")
    return signed(count_ones(view & _AROUND[way]))


@kernel
def towards(grid: Grid, site: int, way: int) -> int:
    """Return the site that a direction leads to."""
    if grid.checked and not RIGHT <= way <= HERE:
        raise ValueError("towards was given a way that is not from 0 to 4")
    return site + signed(grid.geometry[uint64(DIRECTIONS + way)])


@kernel
def best_way(stream: Stream, right: int, left: int, down: int, up: int) -> tuple[int, int]:
    """Return the direction with the best score, from 0 to 7, and that score. Ties go at random."""
    if uint64(signed(right) | signed(left) | signed(down) | signed(up)) > uint64(7):
        raise ValueError("best_way was given a score that is not from 0 to 7")
    scores = uint64(right + 8 * left + 64 * (down + 8 * up)) & uint64(4095)
    choices = signed(_CHOICES[scores])
    return choices >> 2 * below(stream, 12) & 3, choices >> 24
