"""The base of synchronous models."""

import math

from hpcsim.engines.herds.blocks import is_whole
from hpcsim.engines.herds.region import HerdRegion
from hpcsim.engines.interface import Model, Region, Values
from hpcsim.kernels.aliases import Kernel
from hpcsim.lattice.subdomain import Subdomain


class HerdModel(Model):
    """Animals with health, any number a site, over a cover that is the last species.

    `step(land, rules, key)` is a kernel that makes one step of the lattice. What it leaves on
    a site may depend only on what was within `reach`. `first_trait` is the health at the start.
    """

    one_a_site = False
    synchronous = True
    neighbourhoods = ("moore",)
    landscape_limits = (0, 1e30)
    reach = 3  # cover depends on animals that were two sites away, and their direction on the third
    step: Kernel

    @property
    def cover(self) -> str:
        return self.species[-1]

    def region(self, subdomain: Subdomain, bins: int) -> Region:
        return HerdRegion(self, subdomain, type(self).step)

    def memory(self, subdomain: Subdomain, density: float) -> float:
        sites = math.prod(side + 3 for side in subdomain.shape)
        per_site = 10 + 3 * len(self.species) + 36 * self.has_landscape + 60 * density
        if is_whole(
            subdomain.shape, self.checked
        ):  # the buffer is the subdomain, and animals are sorted
            per_site += 10 + 5 * len(self.species) + 16 * density
        return sites * per_site if sites < 2**31 else math.inf

    def cost(self, values: Values, density: float) -> float:
        return 4e-9
