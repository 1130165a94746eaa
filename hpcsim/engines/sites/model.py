"""The base of models in which a site takes turns by rules written as code."""

from typing import Any

from numpy import uint64
from numpy.typing import NDArray

from hpcsim.engines.interface import Model, Region, Values
from hpcsim.engines.sites.grid import Grid, state_at
from hpcsim.engines.sites.region import SiteRegion, site_memory
from hpcsim.kernels.jit import Kernel, bind, signed, unbound
from hpcsim.kernels.random import Stream, next_word, poisson
from hpcsim.lattice.patch import Patch


class SiteModel(Model):
    """One state a site. The first species is the empty site; every other takes turns at rate 1.

    `turn(grid, row, column, rules, stream)` is a kernel. It may read and change any site at most
    `reach` rows and columns away.
    """

    one_a_site = True
    turn: Kernel

    def __init__(self, values: Values, neighbourhood: str) -> None:
        super().__init__(values, neighbourhood)
        self.empty = self.species[0]
        self.fillers = (self.empty,)

    def settled(
        self, values: Values, counts: NDArray[Any], pairs: NDArray[Any], sites: int
    ) -> bool:
        return bool(counts[0] == sites)

    def region(self, patch: Patch, bins: int) -> Region:
        return SiteRegion(self, patch, bind(_take_turns, turn=type(self).turn), 0)

    def memory(self, patch: Patch, density: float) -> float:
        return site_memory(patch)

    def cost(self, values: Values, density: float) -> float:
        return 6e-9


turn: Kernel = unbound


def _take_turns(grid: Grid, rules: Any, duration: float, stream: Stream, work: Any) -> None:
    for _ in range(poisson(stream, duration * grid.rows * grid.columns)):
        word = next_word(stream)
        row = signed((word >> uint64(32)) * uint64(grid.rows) >> uint64(32))
        column = signed((word & uint64(0xFFFFFFFF)) * uint64(grid.columns) >> uint64(32))
        if state_at(grid, row, column):
            turn(grid, row, column, rules, stream)
