"""The space in which a replica lives: its sites, its edges, and who is whose neighbour."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Shape = tuple[int, int]  # rows and columns
Edge = Literal["periodic"]


@dataclass(frozen=True)
class Domain:
    shape: Shape
    neighbourhood: str = "von-neumann"
    edges: tuple[Edge, Edge] = ("periodic", "periodic")  # top and bottom, then left and right

    @property
    def sites(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def well_mixed(self) -> bool:
        """Whether a site meets any other. Its pairs are still counted with the four nearest."""
        return self.neighbourhood == "well-mixed"

    @property
    def diagonals(self) -> bool:
        return self.neighbourhood == "moore"

    @property
    def neighbours(self) -> int:
        return 8 if self.diagonals else 4

    @property
    def bonds(self) -> int:
        """Pairs of neighbouring sites. Two sites that touch round the edge as well count twice."""
        return self.sites * self.neighbours // 2

    def wrap(self, axis: int, lines: NDArray[np.int64]) -> NDArray[np.int64]:
        """The rows (or columns) that these stand for, where they lie beyond an edge."""
        return lines % self.shape[axis]
