"""The space in which a replica lives: its sites, its edges, and who is whose neighbour."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from hpcsim.lattice.stencil import STENCILS, Stencil

Shape = tuple[int, int]  # rows and columns
Edge = Literal["periodic", "closed"]


@dataclass(frozen=True)
class Domain:
    """Kernels know only a torus with walls. A closed edge is a strip of wall across it."""

    shape: Shape
    neighbourhood: str = "von-neumann"
    edges: tuple[Edge, Edge] = ("periodic", "periodic")  # top and bottom, then left and right
    walled: bool = False  # whether sites within the edges may be walls too
    thickness: int = 1  # of a strip, so that no rule reaches across it

    @property
    def sites(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def line(self) -> bool:
        return self.shape[0] == 1

    @cached_property
    def torus(self) -> Shape:
        """Return the shape with its strips, which lie below and to the right.

        A line has one below.
        """
        closed = self.edges[0] == "closed" or self.line, self.edges[1] == "closed"
        rows, columns = (self.shape[a] + self.thickness * closed[a] for a in (0, 1))
        return rows, columns

    @property
    def has_walls(self) -> bool:
        return self.walled or self.torus != self.shape

    @property
    def well_mixed(self) -> bool:
        """Say whether a site meets any other. Its pairs are still counted with the four nearest."""
        return self.neighbourhood == "well-mixed"

    @cached_property
    def stencil(self) -> Stencil:
        """Return the offsets of a site's neighbours. On a line, only those along it count."""
        whole = STENCILS[self.neighbourhood]
        return Stencil(tuple(one for one in whole.forward if not one[0])) if self.line else whole

    @property
    def neighbours(self) -> int:
        """Count a site's neighbours, walls included."""
        return len(self.stencil.offsets)

    @property
    def repeats_neighbours(self) -> bool:
        """Say whether the torus is so narrow that one site is a neighbour several times over."""
        rows, columns = self.torus
        sites = {(down % rows, across % columns) for down, across in self.stencil.offsets}
        return len(sites) < self.neighbours

    @property
    def dilution(self) -> float:
        """Return how many partners the torus offers a site for each that the lattice does."""
        return (self.torus[0] * self.torus[1] - 1) / (self.sites - 1) if self.well_mixed else 1

    @property
    def bonds(self) -> int:
        """Count the pairs of neighbours.

        Two sites that touch round the edge as well count twice.
        """
        (rows, columns), torus = self.shape, self.torus
        return sum(
            max(0, rows - down * (torus[0] > rows))
            * max(0, columns - abs(across) * (torus[1] > columns))
            for down, across in self.stencil.forward
        )

    def wrap(self, axis: int, lines: NDArray[np.int64]) -> NDArray[np.int64]:
        """Return the torus's rows (or columns) that these stand for."""
        return lines % self.torus[axis]
