"""Early-warning indicators of lattices of 0 and 1, as in spatialwarnings (Génin et al., 2018).

Each takes a stack of lattices on one habitat, so that shuffled ones cost few calls.
"""

import functools
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import fft

from hpcsim_analysis.arrays import Flags, Floats, Integers
from hpcsim_analysis.statistics.samples import ratio

NAMES = "moran", "variance", "skewness", "sdr"
MORAN, VARIANCE, SKEWNESS, SDR = range(4)

_BLOCK = 4  # sites a side
_LOW, _HIGH = 0.2, 0.8  # of the highest frequency

# These change the speed or allow for rounding, and no result.
_AT_A_TIME = 2**21  # sites of shuffled lattices
_RANKED = 2**12  # sites, under which ranking random keys is the faster way to shuffle
_SPARE_SHARE, _SPARE = 1.2, 8  # more sites are tried than are needed on average
_ROUNDING = 1e-10
_BYTE = 256


class Habitat:
    """The sites that count, and what follows from them alone."""

    def __init__(self, habitable: Flags, closed: tuple[bool, bool]) -> None:
        self.habitable, self._closed = habitable, closed
        self.sites = int(np.count_nonzero(habitable))

    @cached_property
    def measurable(self) -> set[str]:
        """Return the indicators for which it has room."""
        blocks = np.count_nonzero(self._room) > 1
        waves = all(len(places) for places, _ in _rings(self.habitable.shape))
        enough = self._bonds > 0, blocks, blocks, waves
        return {name for name, has in zip(NAMES, enough, strict=True) if has}

    def indicators(self, lattices: Flags, spectra: bool = True, exact: bool = False) -> Floats:
        """Return the values by lattice and indicator.

        All the lattices have the same number of occupied sites.
        """
        cover = np.count_nonzero(lattices[0]) / max(1, self.sites)
        found = np.full((len(lattices), len(NAMES)), np.nan)
        found[:, VARIANCE], found[:, SKEWNESS] = self._of_blocks(lattices)
        if 0 < cover < 1:
            found[:, MORAN] = self._moran(lattices, cover)
            if spectra:
                found[:, SDR] = self._sdr(lattices, cover, np.float64 if exact else np.float32)
        return found

    def shuffles(self, lattice: Flags, count: int, random: np.random.Generator) -> Iterator[Flags]:
        """Yield stacks of shuffles of a lattice. Walls stay where they are."""
        occupied, most = int(np.count_nonzero(lattice)), max(1, _AT_A_TIME // lattice.size)
        for done in range(0, count, most):
            scattered = _scatter(min(most, count - done), self.sites, occupied, random)
            if self.sites < lattice.size:
                stack = np.zeros((len(scattered), *lattice.shape), bool)
                for one, sites in zip(stack, scattered, strict=True):
                    one[self.habitable] = sites
                scattered = stack
            yield scattered.reshape(-1, *lattice.shape)

    def _moran(self, lattices: Flags, cover: float) -> Floats:
        both = self._pairs(lattices, lattices)
        if self.sites == self.habitable.size and not any(self._closed):
            ends = np.full(len(lattices), 2 * cover * self._bonds)
        else:
            habitable = self.habitable[None]
            ends = self._pairs(lattices, habitable) + self._pairs(habitable, lattices)
        return (ratio(both - cover * ends, self._bonds) + cover**2) / (cover * (1 - cover))

    @cached_property
    def _bonds(self) -> float:
        return float(self._pairs(self.habitable[None], self.habitable[None])[0])

    def _pairs(self, first: Flags, second: Flags) -> Floats:
        """Count how often a site of the first has one of the second below it, or to its right."""
        below, beside = (first & np.roll(second, -1, axis) for axis in (1, 2))
        below[:, -1] &= not self._closed[0]
        beside[:, :, -1] &= not self._closed[1]
        counts = [[*map(np.count_nonzero, part)] for part in (below, beside)]
        return np.array(counts, float).sum(axis=0)

    def _of_blocks(self, lattices: Flags) -> tuple[Floats, Floats]:
        """Return the variance and the skewness of the blocks' cover.

        A block with walls weighs less, by so much that a random scatter gives the same.
        """
        room = self._room[self._room > 0].astype(float)
        if len(room) < 2:
            return np.full(len(lattices), np.nan), np.full(len(lattices), np.nan)
        sums = _block_sums(lattices).reshape(len(lattices), -1)[:, self._room > 0]
        whole = np.prod(np.minimum(_BLOCK, self.habitable.shape))
        gaps = sums / room - sums.sum(axis=1, keepdims=True) / room.sum()
        squares, weights = gaps * gaps, room / whole
        second, third = squares @ weights / len(room), (squares * gaps) @ weights**2 / len(room)
        second = np.where(second > _ROUNDING**2, second, 0)
        return second * len(room) / (len(room) - 1), ratio(third, second**1.5)

    @cached_property
    def _room(self) -> Integers:
        return _block_sums(self.habitable[None]).ravel()

    def _sdr(self, lattices: Flags, cover: float, kind: type[np.floating]) -> Floats:
        waves = fft.rfft2(lattices - kind(cover) * self.habitable).reshape(len(lattices), -1)
        low, high = (
            np.square(np.abs(waves[:, places])) @ weights
            for places, weights in _rings(self.habitable.shape)
        )
        return ratio(np.where(low > 0, low, np.nan), np.where(high > _ROUNDING * low, high, 0))


def _block_sums(lattices: Flags) -> Integers:
    sums = lattices.view(np.uint8)
    for axis in 1, 2:
        sums, side = np.moveaxis(sums, axis, 0), min(_BLOCK, sums.shape[axis])
        end = len(sums) // side * side
        sums = np.moveaxis(
            functools.reduce(np.add, (sums[k:end:side] for k in range(side))), 0, axis
        )
    return np.asarray(sums)


@functools.lru_cache(maxsize=2)
def _rings(shape: tuple[int, int]) -> list[tuple[Integers, Floats]]:
    """Return the places of the long and the short waves in a real transform, and their weights.

    Frequencies are counted along the shorter side, so a ring has one wavelength on any rectangle.
    """
    side = min((length for length in shape if length > 1), default=1)
    highest, rings = 1 + side // 2, list[tuple[Integers, Floats]]()
    reaches = ((highest + 1) * length // side * (length > 1) for length in shape)
    down, across = (np.arange(-reach, reach + 1) for reach in reaches)
    ring = np.hypot(down[:, None] * (side / shape[0]), across * (side / shape[1]))
    ring = np.floor(ring + 0.5, out=ring).astype(np.int32)
    radii, sizes = np.arange(1, highest + 1), np.bincount(ring.ravel(), minlength=highest + 1)
    shares = radii / highest
    for chosen in radii[shares <= _LOW + _ROUNDING], radii[shares >= _HIGH - _ROUNDING]:
        first, last = chosen.min(initial=highest + 1), chosen.max(initial=0)
        inside = np.nonzero((ring >= first) & (ring <= last))
        rows, columns = down[inside[0]], across[inside[1]] % shape[1]
        signs = np.where(columns > shape[1] // 2, -1, 1)  # a real transform keeps only one half
        places = signs * rows % shape[0] * (shape[1] // 2 + 1) + signs * columns % shape[1]
        weights = np.bincount(places, 1 / (sizes[ring[inside]] * len(chosen))).astype(float)
        rings.append((np.flatnonzero(weights), weights[weights > 0]))
    return rings


def _scatter(count: int, sites: int, occupied: int, random: np.random.Generator) -> Flags:
    """Draw so many random choices of `occupied` among the sites, which must be at least 1.

    Independent sites give about the right number, and random ones are then turned until it is
    exact. No site is favoured, so every choice is as likely as in a shuffle, which is far slower.
    """
    if sites < _RANKED:
        keys = random.random((count, sites))
        return np.asarray(keys <= np.partition(keys, occupied - 1)[:, occupied - 1, None])
    noise = random.bit_generator.random_raw(-(-count * sites // 8)).view(np.uint8)
    chosen = noise[: count * sites].reshape(count, sites) < np.uint8(
        min(_BYTE - 1, round(_BYTE * occupied / sites))
    )
    for one in chosen:
        have = np.count_nonzero(one)
        while excess := have - occupied:
            share = (have if excess > 0 else sites - have) / sites
            tried = random.integers(0, sites, int(abs(excess) / share * _SPARE_SHARE) + _SPARE)
            tried = tried[one[tried] == (excess > 0)][: abs(excess)]
            one[tried] = excess < 0
            have -= int(np.sign(excess)) * len(np.unique(tried))
    return chosen
