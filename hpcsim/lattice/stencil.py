"""Who is whose neighbour, as data. Reactions, and the counts of pairs, work for any stencil."""

from dataclasses import dataclass
from functools import cached_property

Offset = tuple[int, int]  # rows down and columns across

MOST_OFFSETS = 8  # so that one vector holds them all


@dataclass(frozen=True)
class Stencil:
    """A symmetric neighbourhood, given by one offset of each opposite two, none of them upward."""

    forward: tuple[Offset, ...]

    def __post_init__(self) -> None:
        if not 0 < len(self.offsets) <= MOST_OFFSETS or min(self.forward) <= (0, 0):
            raise ValueError(f"a stencil has up to {MOST_OFFSETS // 2} offsets, all after the site")

    @cached_property
    def offsets(self) -> tuple[Offset, ...]:
        """Return each direction's offset. An even one is forward, and the next its opposite."""
        return tuple((sign * r, sign * c) for r, c in self.forward for sign in (1, -1))

    @cached_property
    def reaches(self) -> tuple[int, int]:
        """Return how many rows, and how many columns, a neighbour can be away."""
        return max(down for down, _ in self.offsets), max(across for _, across in self.offsets)

    @property
    def reach(self) -> int:
        """Return how far a neighbour can be along either axis."""
        return max(self.reaches)


_NEAREST = (0, 1), (1, 0)

STENCILS = {
    "von-neumann": Stencil(_NEAREST),
    "moore": Stencil((*_NEAREST, (1, 1), (1, -1))),
    "well-mixed": Stencil(_NEAREST),  # for counting pairs; a partner is any other site
}
