"""The cover of a synchronous model, such as grass: one a site at most, and it spreads."""

from typing import NamedTuple

import numpy as np
from numpy import uint8, uint64
from numpy.typing import NDArray

from hpcsim.engines.herds.land import Land
from hpcsim.engines.individuals.planes import wrap_border
from hpcsim.kernels.aliases import Array, Lanes
from hpcsim.kernels.jit import kernel, signed, subroutine
from hpcsim.kernels.lanes import (
    aligned_zeros,
    bits,
    convert,
    load,
    look_up,
    lowest_one,
    repeat,
    store,
    view,
)
from hpcsim.kernels.random import STRIDE, fold, scramble, unit


class Regrowth(NamedTuple):
    """Random bytes are keyed by their place on the lattice, eight columns to a word."""

    row_starts: NDArray[np.int64]  # the place of each row of the plane, border included
    columns: NDArray[np.int64]  # the lattice's column for each of the plane's
    runs: NDArray[np.int64]  # of adjoining columns: the plane's first, the lattice's, how many
    before: NDArray[np.uint8]
    draws: NDArray[np.uint8]
    cuts: NDArray[np.uint8]


def new_regrowth(length: int) -> Regrowth:
    """Make a `Regrowth` that has no place yet."""
    nowhere, planes = np.zeros(0, np.int64), (aligned_zeros(length, uint8) for _ in range(2))
    return Regrowth(
        nowhere,
        nowhere,
        nowhere.reshape(0, 3),
        next(planes),
        next(planes),
        aligned_zeros(32, uint8),
    )


def places_of(rows: Array, columns: Array, width: int) -> tuple[Array, Array, Array]:
    """Return the first three of a `Regrowth`, for each list of the lattice's rows and columns."""
    firsts = [np.flatnonzero(np.diff(own, prepend=-2) != 1) for own in columns]
    runs = np.zeros((len(columns), max(map(len, firsts)), 3), np.int64)
    for own, starts, found in zip(columns, firsts, runs, strict=True):
        found[: len(starts)].T[...] = starts + 1, own[starts], np.diff(starts, append=len(own))
    row_starts = np.pad(rows * 8 * (width // 8 + 1), [(0, 0), (1, 32)])
    return row_starts, np.pad(columns, [(0, 0), (1, 1)]), runs


@kernel
def strip(land: Land, site: int) -> None:
    """Take the cover from a site."""
    if land.checked and not 0 <= site < len(land.sites):
        raise ValueError("strip was given a site that there is not")
    land.planes.counts[-1, uint64(site)] = 0


@subroutine
def spread(land: Land, key: uint64, chances: NDArray[np.float64]) -> None:
    """Cover each bare site that has k covered neighbours of eight with `chances[k]`, all at once.

    Each site draws one byte, and 32 sites at a time compare theirs with the whole part of
    256 · chance. One site in 256 ties, and draws more bits, so the chances are exact.
    """
    if len(chances) < 9:
        raise ValueError("spread needs nine chances, for 0 to 8 covered neighbours")
    regrowth, cover, stride = land.regrowth, land.planes.counts[-1], land.planes.stride
    wrap_border(cover, land.planes.rows, stride)
    for at in range(0, len(cover), 64):
        store(regrowth.before, at, convert(load(cover, at, 64), uint8))
    for k in range(9):
        regrowth.cuts[k] = regrowth.cuts[16 + k] = min(255, 256 * chances[k])
    _draw_bytes(regrowth, land.planes.rows, stride, key)
    at, cuts = stride + 1, load(regrowth.cuts, 0, 32)
    while at < (land.planes.rows + 1) * stride:  # the border gets nonsense, which nothing reads
        cut = _cut(regrowth.before, at, stride, cuts)
        covered, draw = load(regrowth.before, at, 32), load(regrowth.draws, at, 32)
        store(cover, at, convert(covered | (draw < cut) & 1, cover))
        ties = bits((draw == cut) & (covered == 0))
        while ties:
            site = at + lowest_one(ties)
            ties &= ties - uint64(1)
            finer = _finer_draw(regrowth, site, stride, key)
            cover[site] = finer < 256 * chances[_around(land, site)]
        at += 32
    for site in range(len(land.terrain.walls)):
        cover[uint64(site)] *= not land.terrain.walls[uint64(site)]


@kernel
def _draw_bytes(regrowth: Regrowth, rows: int, stride: int, key: uint64) -> None:
    """Draw a byte for each site. What a run writes beyond its end is set again by the next."""
    for row in range(1, rows + 1):
        for run in range(len(regrowth.runs)):
            at, column, length = regrowth.runs[run, 0], regrowth.runs[run, 1], regrowth.runs[run, 2]
            at, end = row * stride + at, row * stride + at + length
            counter = key + STRIDE * uint64((regrowth.row_starts[row] + column) >> 3)
            word, step = scramble(counter) >> uint64(8 * (column & 7)), 8 - (column & 7)
            while at < end:
                store(regrowth.draws, at, view(repeat(word, 1), uint8))
                counter += STRIDE
                word, at, step = scramble(counter), at + step, 8


@kernel
def _cut(before: NDArray[np.uint8], at: int, stride: int, cuts: Lanes) -> Lanes:
    around = load(before, at - 1, 32) + load(before, at + 1, 32)
    for across in range(-1, 2):
        around += load(before, at - stride + across, 32) + load(before, at + stride + across, 32)
    return look_up(cuts, around)


@kernel
def _finer_draw(regrowth: Regrowth, site: int, stride: int, key: uint64) -> float:
    """Return a site's byte with the bits after it, for when the byte alone cannot decide."""
    place = regrowth.row_starts[site // stride] + regrowth.columns[site % stride]
    return signed(regrowth.draws[site]) + unit(fold(key, place))


@kernel
def _around(land: Land, site: int) -> int:
    covered = 0
    for row in range(site - land.planes.stride, site + 2 * land.planes.stride, land.planes.stride):
        for other in range(row - 1, row + 2):
            covered += signed(land.regrowth.before[other])  # the site itself is bare
    return covered
