"""All that a replica is, as one value."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim.lattice.subdomain import Rect


class Position(NamedTuple):
    """How far a replica has come: whole steps, and then `substep` of the next step's `substeps`."""

    step: int
    substep: int
    substeps: int
    extinction: list[int]  # each species' fate
    count_sums: list[int] | None = None  # since the last record
    kept: bool = False  # it was the last step, so no perturbation has followed it
    trend: list[int] | None = None  # of the counts, in a tiled run whose rates follow them
    shortfalls: list[list[int]] | None = None  # of the pulses that add
    branch: int = 0  # of the replica's random streams


class State(NamedTuple):
    """One rank's part of a replica. Its maps are no part of it, since they follow from its key.

    A simulation hands out its bands one at a time, so that a checkpoint takes little memory. Such a
    state can be read once, and only until the simulation goes on. A `copy` lasts.
    """

    position: Position
    bands: Iterable[tuple[Rect, NDArray[np.uint8]]]  # rectangles of the lattice, packed
    order: NDArray[np.uint32]  # as the region gives it

    def copy(self) -> "State":
        """Return the state with all its bands in memory."""
        return self._replace(bands=tuple(self.bands))

    def on_branch(self, branch: int) -> "State":
        """Return the state with the same past and maps, but with this future."""
        return self._replace(position=self.position._replace(branch=branch))
