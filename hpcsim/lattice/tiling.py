"""How a lattice is cut into tiles, and a step into windows. Neither depends on the ranks."""

import math
from dataclasses import dataclass

Shape = tuple[int, int]

# Positions in a tile are drawn from 16 random bits.
LARGEST_TILE = 32_768

# `auto` keeps the exact sequential scheme up to this many sites.
LARGEST_SEQUENTIAL = 512 * 512

# The most attempts between two chances to pause a sequential run.
_ATTEMPTS_A_WINDOW = 2**24


@dataclass(frozen=True)
class Tiling:
    """A periodic lattice in `counts` tiles down and across. One tile is the sequential scheme."""

    shape: Shape
    counts: Shape = (1, 1)

    @classmethod
    def cut(cls, shape: Shape, tile: int, reach: int) -> "Tiling":
        """Tiles of about `tile` sites a side.

        Colours alternate round a torus only if the count is even. Tiles are at least twice the
        reach wide, so two of one colour never touch the same site. A side too short for two tiles
        stays whole.
        """
        rows, columns = (
            max(1, 2 * min(max(1, round(side / (2 * tile))), side // (4 * reach))) for side in shape
        )
        return cls(shape, (rows, columns))

    def edges(self, axis: int) -> list[int]:
        side, count = self.shape[axis], self.counts[axis]
        return [i * side // count for i in range(count + 1)]

    @property
    def whole(self) -> bool:
        return self.counts == (1, 1)

    @property
    def sites(self) -> int:
        return self.shape[0] * self.shape[1]

    def windows(self, rate: float, window: float | None) -> int:
        """Windows in a step, for a model that makes `rate` attempts per site and step.

        The tiling error grows as (rate · window)² / side, so the default holds that constant.
        A whole lattice has no such error: its windows are only places to pause.
        """
        if self.whole:
            return max(1, math.ceil(rate * self.sites / _ATTEMPTS_A_WINDOW))
        if window is None:
            cut = zip(self.shape, self.counts, strict=True)
            side = min(length // count for length, count in cut if count > 1)
            return max(1, math.ceil(rate / min(1, math.sqrt(side) / 16)))
        return math.ceil(1 / window - 1e-9)


def default_tile(shape: Shape, largest: int) -> int:
    """As large as the cache allows, but small enough to give several ranks a share."""
    return max(32, min(largest, max(shape) // 8))
