"""A patch of sites under reactions, which takes up the kernel that each stage's rates need."""

import numpy as np

from hpcsim.engines.interface import Model
from hpcsim.engines.reactions import attempts, rejection, synchronous
from hpcsim.engines.reactions.cases import Rates
from hpcsim.engines.reactions.table import Table
from hpcsim.engines.sites import tile
from hpcsim.engines.sites.region import SiteRegion
from hpcsim.kernels.jit import bind
from hpcsim.lattice.patch import Patch

# Prefetching more rows of the next tile at once stalls; fewer, and the pieces' set-up shows.
_ROWS_A_PIECE = 24


class ReactionRegion(SiteRegion):
    def __init__(self, model: Model, patch: Patch, most_cuts: int) -> None:
        entries, self._discrete = (most_cuts + 2) * len(model.species) ** 2, model.synchronous
        scratch = attempts.new_scratch(int(np.prod(patch.footprint)), entries)
        margin = (0, 0) if self._discrete else (patch.ring(0), patch.ring(1))
        pieces = 1 if patch.tiling.one_tile else 1 + patch.footprint[0] // _ROWS_A_PIECE
        run_frame = attempts.reaction_kernel(patch.domain.neighbourhood)
        super().__init__(model, patch, run_frame, scratch, margin, pieces)
        self._for_tables = self.advance, self.state
        self._rates: Rates | None = None

    def adopt(self, rules: Table | Rates) -> None:
        if isinstance(rules, Table):
            (self.advance, self.state), self._rates = self._for_tables, None
        elif rules is not self._rates:
            self._rates = rules
            if self._discrete:
                self.advance = synchronous.advance
                self.state = self.state._replace(scratch=synchronous.new_scratch(rules, self.patch))
            else:
                self.advance = bind(tile.advance_tile, run_frame=rejection.react)
                self.state = self.state._replace(scratch=rejection.new_scratch(rules, self.patch))
