"""The base of models in which a site takes turns by rules written as code."""

import math

from hpcsim.engines.interface import Counts, Model, Region, Values
from hpcsim.engines.sites.region import SiteRegion, frame_sites, site_memory
from hpcsim.engines.sites.turns import new_site_list, take_turns
from hpcsim.kernels.aliases import Kernel
from hpcsim.kernels.jit import bind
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
        self.fillers = (self.empty,)

    def settled(self, values: Values, counts: Counts, pairs: Counts, sites: int) -> bool:
        return bool(counts[0] == sites)

    def region(self, subdomain: Subdomain, bins: int) -> Region:
        margin = self.reach, self.reach
        run_frame = bind(take_turns, turn=type(self).turn)
        lists = new_site_list(frame_sites(subdomain, margin), len(self.species), self.checked)
        return SiteRegion(self, subdomain, run_frame, lists, margin, pieces=1)

    def memory(self, subdomain: Subdomain, density: float) -> float:
        frame = frame_sites(subdomain, (self.reach, self.reach))
        return site_memory(subdomain) + 14 * frame if frame < 2**30 else math.inf

    def cost(self, values: Values, density: float) -> float:
        return 8e-9
