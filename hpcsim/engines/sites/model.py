"""The base of models in which a site takes turns by rules written as code."""

import math

from hpcsim.engines.interface import Counts, Model, Region, Values
from hpcsim.engines.sites import turns
from hpcsim.engines.sites.region import SiteRegion, buffer_sites, site_memory
from hpcsim.kernels.aliases import Kernel
from hpcsim.kernels.jit import bind
from hpcsim.kernels.structs import Struct
from hpcsim.lattice.subdomain import Subdomain


class SiteModel(Model):
    """One state a site. The first species is the empty site; every other takes turns at rate 1.

    `turn(grid, site, rules, stream)` is a kernel. It may read and change any site at most
    `reach` rows and columns away.
    """

    one_a_site = True
    turn: Kernel

    def __init__(self, values: Values, neighbourhood: str) -> None:
        super().__init__(values, neighbourhood)
        self.empty = self.species[0]
        self.fillers, self.wall_thickness = (self.empty,), self.reach

    def settled(self, values: Values, counts: Counts, pairs: Counts, sites: int) -> bool:
        return bool(counts[0] == sites)

    def region(self, subdomain: Subdomain, bins: int) -> Region:
        return _TurnRegion(self, subdomain)

    def memory(self, subdomain: Subdomain, density: float) -> float:
        buffer = buffer_sites(subdomain, (self.reach, self.reach))
        return site_memory(subdomain) + 14 * buffer if buffer < 2**30 else math.inf


class _TurnRegion(SiteRegion):
    def __init__(self, model: SiteModel, subdomain: Subdomain) -> None:
        super().__init__(model, subdomain, (model.reach, model.reach))
        self.advance, self.measure = bind(turns.advance, turn=type(model).turn), turns.measure
        self._list = turns.new_site_list(self.sites, model.checked)

    @property
    def struct(self) -> Struct:
        return self._list
