"""The cover of a synchronous model, such as grass: one a site at most, and it spreads."""

from typing import NamedTuple

import numpy as np
from numpy import uint8, uint32, uint64
from numpy.typing import NDArray

from hpcsim.engines.herds.land import Land
from hpcsim.engines.individuals.planes import wrap_border
from hpcsim.kernels.jit import kernel, routine, signed
from hpcsim.kernels.lanes import aligned_zeros, bits, convert, load, lowest_one, repeat, store
from hpcsim.kernels.random import fold, nth_word, unit
from hpcsim.lattice.patch import Patch


class Sowing(NamedTuple):
    """Random bytes are keyed by their place on the lattice, eight columns to a word."""

    rows: NDArray[np.int64]  # the lattice's row for each of the patch's
    runs: NDArray[np.int64]  # of adjoining columns: the patch's first, the lattice's, how many
    before: NDArray[np.uint8]
    words: NDArray[np.uint64]
    draws: NDArray[np.uint8]  # the same memory
    cuts: NDArray[np.uint8]


def new_sowing(patch: Patch, length: int) -> Sowing:
    columns = patch.coordinates(1)
    starts = np.flatnonzero(np.diff(columns, prepend=-2) != 1)
    runs = np.column_stack([starts, columns[starts], np.diff(starts, append=len(columns))])
    words, before = aligned_zeros(len(columns) // 8 + 8, np.uint64), aligned_zeros(length, np.uint8)
    return Sowing(
        patch.coordinates(0),
        runs,
        before,
        words,
        words.view(np.uint8),
        aligned_zeros(9 * 32, np.uint8),
    )


@kernel
def strip(land: Land, site: int) -> None:
    """Take the cover from a site."""
    land.planes.counts[-1, site] = 0


@routine
def spread(land: Land, key: uint64, chances: NDArray[np.float64]) -> None:
    """All at once, a bare site with k covered neighbours of eight is covered with `chances[k]`."""
    sowing, cover, stride = land.sowing, land.planes.counts[-1], land.planes.stride
    wrap_border(cover, land.planes.rows, stride)
    for at in range(0, len(cover), 32):
        store(sowing.before, at, convert(load(cover, at, 32), uint8))
    for k in range(9):
        store(sowing.cuts, 32 * k, repeat(uint8(min(255, 256 * chances[k])), 32))
    for row in range(len(sowing.rows)):
        row_key = fold(key, sowing.rows[row])
        for run in range(len(sowing.runs)):
            first, column, length = sowing.runs[run, 0], sowing.runs[run, 1], sowing.runs[run, 2]
            for k in range((column % 8 + length + 7) // 8):
                sowing.words[k] = nth_word(row_key, column // 8 + k)
            for at in range(0, length, 32):
                site = (row + 1) * stride + first + 1 + at
                ties = _sow(land, site, column % 8 + at)
                while ties:  # a byte cannot decide: draw the bits after it
                    k = lowest_one(ties)
                    ties &= ties - uint64(1)
                    draw = sowing.draws[column % 8 + at + k] + unit(fold(row_key, column + at + k))
                    cover[site + k] = draw < 256 * chances[_covered_around(land, site + k)]


@kernel
def _sow(land: Land, site: int, at: int) -> uint64:
    """32 sites. Those beyond the run are set again with the next run, or lie in the border."""
    before, stride, cuts = land.sowing.before, land.planes.stride, land.sowing.cuts
    covered, around = (
        load(before, site, 32),
        load(before, site - 1, 32) + load(before, site + 1, 32),
    )
    for across in range(-1, 2):
        around += load(before, site - stride + across, 32) + load(
            before, site + stride + across, 32
        )
    cut = repeat(uint8(0), 32)
    for k in range(9):
        cut |= (around == k) & load(cuts, 32 * k, 32)
    draw = load(land.sowing.draws, at, 32)
    store(land.planes.counts[-1], site, convert(covered | (draw < cut) & 1, uint32))
    return uint64(bits((draw == cut) & (covered == 0)))


@kernel
def _covered_around(land: Land, site: int) -> int:
    covered = 0
    for step in land.terrain.steps:
        covered += signed(land.sowing.before[site + step])
    return covered
