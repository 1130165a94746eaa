"""The base of models whose individuals take turns, and the region that holds them."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hpcsim.engines.crowds import bins, crowd, measurement, tile, turns
from hpcsim.engines.individuals.region import INDIVIDUAL, PopulationRegion
from hpcsim.engines.interface import Counts, Model, Region, Values
from hpcsim.errors import InputError
from hpcsim.kernels.aliases import Array, Kernel, Rules
from hpcsim.kernels.jit import bind, compiled
from hpcsim.kernels.lanes import aligned_zeros
from hpcsim.kernels.random import new_stream
from hpcsim.lattice.stepping import Context
from hpcsim.lattice.subdomain import Rect, Subdomain


class CrowdModel(Model):
    """Any number of individuals a site, each with a trait from 0 to 1, taking turns at rate 1.

    `turn(crowd, who, rules, stream)` is a kernel. It may hop once, and act on its site.
    """

    one_a_site = False
    unbounded = True
    largest_tile = 64
    turn: Kernel
    findable: Sequence[str] = ()  # the species that `first_on_site` is asked for

    def __init__(self, values: Values, neighbourhood: str) -> None:
        super().__init__(values, neighbourhood)
        if len(self.species) > 2**crowd.SPECIES_BITS:
            raise InputError(f"a CrowdModel has at most {2**crowd.SPECIES_BITS} species")

    def settled(self, values: Values, counts: Counts, pairs: Counts, sites: int) -> bool:
        return not counts.any()

    def region(self, subdomain: Subdomain, bins: int) -> Region:
        return CrowdRegion(self, subdomain, bins)

    def memory(self, subdomain: Subdomain, density: float) -> float:
        cells = subdomain.footprint[0] << _row_shift(subdomain)
        if cells >= crowd.PLACE:
            return math.inf
        running = len(self.findable) * cells / 2 + 54 * density * math.prod(subdomain.footprint)
        per_site = 6 + 4 * len(self.species) + 3 * bins.MEMBER.itemsize * density
        return running + per_site * math.prod(subdomain.shape)

    def cost(self, values: Values, density: float) -> float:
        return 45e-9 * max(density, 2)


def _row_shift(subdomain: Subdomain) -> int:
    return crowd.SPECIES_BITS + (subdomain.footprint[1] - 1).bit_length()


class CrowdRegion(PopulationRegion):
    state: tile.Population

    def __init__(self, model: CrowdModel, subdomain: Subdomain, trait_bins: int) -> None:
        super().__init__(model, subdomain, np.uint32, poisson_start=True)
        self._findable = [model.species.index(name) for name in model.findable]
        self.advance = bind(
            tile.advance_tile, run_crowd=bind(turns.take_turns, turn=type(model).turn)
        )
        self.measure = measurement.measure_population
        self.landscape = np.zeros(subdomain.shape, np.float32)
        self._walls = np.zeros(subdomain.shape if subdomain.domain.has_walls else (0, 0), bool)
        store = bins.new_bins(subdomain, _row_shift(subdomain))
        self._edges = store.row_edges, store.column_edges
        self._bin_of = [np.repeat(np.arange(len(e) - 1), np.diff(e)) for e in self._edges]
        rows, columns = (self._axis(axis) for axis in (0, 1))
        self.state = tile.Population(
            bins=store,
            crowd=self._crowd(slots=256),
            rows=rows,
            columns=columns,
            planes=self.planes,
            owned_bins=self._span(subdomain.owned),
            trait_bins=trait_bins,
            counts=np.zeros(tile.SPAN**2, np.int64),
            histograms=np.zeros(
                measurement.COPIES * max(1, trait_bins) << crowd.SPECIES_BITS, np.int64
            ),
            sorted_out=np.zeros((2, 256), bins.MEMBER),
            lacking=np.zeros(2, np.int64),
            picks=np.zeros(turns.PICKS, np.int64),
            stream=new_stream(),
        )

    def set_landscape(self, landscape: Array) -> None:
        self.landscape[...] = landscape

    def set_walls(self, walls: NDArray[np.bool_], sites: int) -> None:
        self._walls[...] = walls
        super().set_walls(walls, sites)

    def clear(self) -> None:
        self.state.bins.bins["count"] = 0

    def take(self, rect: Rect) -> Array:
        span = self._span(rect)
        individuals = np.empty(self.state.bins.bins["count"][Rect(*span).slices].sum(), INDIVIDUAL)
        compiled(bins.copy_out)(self.state.bins, span, individuals)
        return individuals

    def replace(self, rect: Rect, individuals: Array) -> None:
        span = self._span(rect)
        lines = (bin_of[part] for bin_of, part in zip(self._bin_of, rect.slices, strict=True))
        arguments = (span, individuals, *lines)
        counts = np.zeros(Rect(*span).shape, np.int64)
        while needed := compiled(bins.copy_in)(self.state.bins, *arguments, counts):
            counts[...] = 0
            self._grow_bins(needed)

    def snapshot(self) -> Array:
        compiled(measurement.fill_planes)(self.state)
        return self.occupancy

    def provide(self, rules: Rules, context: Context) -> None:
        slots, members = self.state.lacking.tolist()
        if slots:
            slots += slots // 2 + 256
            sorted_out = np.zeros((2, slots), bins.MEMBER)
            self.state = self.state._replace(crowd=self._crowd(slots), sorted_out=sorted_out)
        else:
            self._grow_bins(members)

    def _grow_bins(self, needed: int) -> None:
        store = self.state.bins
        members = np.zeros(int(1.3 * store.bins["room"].sum()) + needed, bins.MEMBER)
        compiled(bins.repack)(store, members)
        self.state = self.state._replace(bins=store._replace(members=members))

    def _span(self, rect: Rect) -> bins.Span:
        rows, columns = self._bin_of
        first, last = (rect.top, rect.left), (rect.bottom - 1, rect.right - 1)
        return (
            int(rows[first[0]]),
            int(rows[last[0]]) + 1,
            int(columns[first[1]]),
            int(columns[last[1]]) + 1,
        )

    def _axis(self, axis: int) -> tile.Axis:
        bin_at, starts = np.zeros((2, tile.SPAN + 1), np.int64)
        part_of = np.zeros(self.subdomain.footprint[axis], np.uint8)
        return tile.Axis(
            self.subdomain.ghosts(axis), self.subdomain.halo(axis), bin_at, starts, part_of
        )

    def _crowd(self, slots: int) -> crowd.Crowd:
        rows, columns = self.subdomain.footprint
        heads = crowd.FIRST_SLOT + crowd.WORDS * slots
        sites = rows << _row_shift(self.subdomain) >> crowd.SPECIES_BITS
        words = heads + max(1, len(self._findable)) * sites
        if words >= 2**32:
            raise MemoryError("A tile holds more individuals than it can address.")
        memory = aligned_zeros(words, np.uint32)
        for k, species in enumerate(self._findable):
            memory[crowd.HEADS_OF + species] = heads + k * sites
        return crowd.Crowd(
            memory=memory,
            traits=memory.view(np.float32),
            free=np.zeros(slots, np.uint32),
            spare=np.zeros(1, np.int64),
            direction=np.zeros(1, np.int64),
            row_shift=_row_shift(self.subdomain),
            shape=self.subdomain.domain.shape,
            directions=0 if self.subdomain.domain.well_mixed else self.subdomain.domain.neighbours,
            row_steps=np.zeros(8 * rows, np.uint32),
            column_steps=np.zeros(8 * columns, np.uint32),
            landscape=self.landscape.reshape(-1),
            walls=self._walls.reshape(-1),
            row_at=np.zeros(rows, np.int64),
            column_at=np.zeros(columns, np.int64),
            checked=self.model.checked,
            species=len(self.model.species),
            has_trait=bool(self.model.trait),
        )
