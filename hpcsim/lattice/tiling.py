"""How a lattice is cut into tiles, and a step into substeps. Neither depends on the ranks."""

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import Literal

from hpcsim.lattice.domain import Domain, Shape

# Positions in a tile are drawn from 16 random bits.
LARGEST_TILE = 32_768

# `auto` keeps the exact sequential scheme up to this many sites.
LARGEST_SEQUENTIAL = 512 * 512

# The most attempts between two chances to pause a sequential run.
_ATTEMPTS_A_SUBSTEP = 2**24


Method = Literal["auto", "attempts", "lists"]


class Scheme(StrEnum):
    """The order in which sites are updated."""

    SEQUENTIAL = "sequential"  # one event after another, anywhere: the exact chain
    TILED = "tiled"  # the same within each tile, for a substep at a time
    SYNCHRONOUS = "synchronous"  # all sites at once, so tiles only say what ranks can share


@dataclass(frozen=True)
class Tiling:
    """A lattice in `counts` tiles down and across."""

    domain: Domain
    counts: Shape = (1, 1)

    @classmethod
    def cut(cls, domain: Domain, tile: int, reach: int) -> "Tiling":
        """Cut a lattice into tiles of about `tile` sites a side.

        Colours alternate round a torus only if the count is even. Tiles are at least twice the
        reach wide, so two of one colour never touch the same site. A side too short for two tiles
        stays whole.
        """
        rows, columns = (
            max(1, 2 * min(max(1, round(side / (2 * tile))), side // (4 * reach)))
            for side in domain.torus
        )
        return cls(domain, (rows, columns))

    def edges(self, axis: int) -> list[int]:
        """Return the edges of the tiles along an axis."""
        side, count = self.domain.torus[axis], self.counts[axis]
        return [i * side // count for i in range(count + 1)]

    @property
    def one_tile(self) -> bool:
        return self.counts == (1, 1)

    def substeps(self, rate: float, length: float | None, feedback: float = 0) -> int:
        """Count the substeps of a step, for a model that makes `rate` attempts per site and step.

        The tiling error grows as (rate · length)² / side, so the default length holds that
        constant. A single tile has no such error: its substeps are only places to pause.
        `feedback` is the part of the rate that follows a held density, whose error no side lowers.
        """
        if self.one_tile:
            return max(1, math.ceil(rate * self.domain.sites / _ATTEMPTS_A_SUBSTEP))
        if length is None:
            cut = zip(self.domain.torus, self.counts, strict=True)
            side = min(whole // count for whole, count in cut if count > 1)
            return max(1, math.ceil(rate / min(1, math.sqrt(side) / 16)), math.ceil(4 * feedback))
        return math.ceil(1 / length - 1e-9)


def default_tile(shape: Shape, largest: int) -> int:
    """Return a side as large as the cache allows, but small enough for several ranks to share."""
    return max(32, min(largest, max(shape) // 8))
