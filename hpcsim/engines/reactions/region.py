"""A subdomain of sites under reactions."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hpcsim.engines.interface import Action, Bytes, Model, Start
from hpcsim.engines.reactions import choice, incremental
from hpcsim.engines.reactions.attempts import new_attempts
from hpcsim.engines.reactions.lists import new_lists
from hpcsim.engines.reactions.sparse_start import SparseStart, sow
from hpcsim.engines.reactions.tabulating import Tabulated
from hpcsim.engines.reactions.workspace import Workspace, new_band
from hpcsim.engines.site_classes import SiteClasses
from hpcsim.engines.sites.measurement import cost_of_measuring
from hpcsim.engines.sites.region import SiteRegion
from hpcsim.engines.sites.tile import wrapped
from hpcsim.kernels.aliases import Array
from hpcsim.kernels.calls import entry_point
from hpcsim.kernels.jit import compiled
from hpcsim.kernels.structs import Struct
from hpcsim.lattice.stepping import Context, colour_tiles
from hpcsim.lattice.subdomain import Rect, Subdomain
from hpcsim.lattice.tiling import Scheme

_SPARSE = 1 / 64  # the share of the sites that a sparse start sets, at most
_MOST_SOWN = 2**20


class ReactionRegion(SiteRegion):
    """`inert` says of each species whether no reaction needs it."""

    def __init__(self, model: Model, subdomain: Subdomain, inert: list[bool]) -> None:
        domain, discrete = subdomain.domain, model.synchronous
        ghosts = (0, 0) if discrete else (subdomain.ghosts(0), subdomain.ghosts(1))
        super().__init__(model, subdomain, ghosts)
        self.advance, self.measure, sites = choice.advance, choice.measure, self.sites
        order = colour_tiles(subdomain, Scheme.TILED if any(ghosts) else Scheme.SEQUENTIAL)[0]
        known = self._known = incremental.new_incremental(sites, subdomain, order)
        listed = model.method != "attempts" and not discrete
        footprint = subdomain.footprint if listed else (0, 0)
        self._space = Workspace(
            sites=sites,
            known=known,
            attempts=new_attempts(),
            lists=new_lists(known, footprint, inert + [True] * domain.has_walls),
            band=new_band(sites, domain.shape[1], discrete),
            method=choice.METHODS.index(model.method),
            tiled=any(ghosts),
            well_mixed=domain.well_mixed,
            measuring_cost=cost_of_measuring(sites.states),
            habitable=domain.sites,
            labels=np.zeros((1, 0), np.uint32),
            covariates=np.zeros((0, 1, 1), np.float32),
        )
        self.activity = None if discrete else known.activity
        self._keeps_counts = not discrete and subdomain.grid == (1, 1)

    @property
    def struct(self) -> Struct:
        return self._space

    def adopt(self, rules: Tabulated) -> Struct:
        return rules.table

    def provide(self, rules: Tabulated, context: Context) -> None:
        space, table = self._space, rules.table
        kernel = rules.kernels[space.wanted]
        table.kernels[space.wanted] = entry_point(kernel, space, table, context, 0.0, 0.0)

    def order(self) -> NDArray[np.uint32]:
        """Return the positions in all lists, one list after the other."""
        known, lists = self._known, self._space.lists
        kept = not (self.sites.rewritten or known.tiles[0]["stale"])
        members = lists.members.reshape(-1, lists.room)
        own = (members[a, : known.counts[0, a]] for a in np.flatnonzero(known.ready * kept))
        return np.concatenate([np.zeros(0, np.uint32), *own])

    def set_order(self, order: NDArray[np.uint32]) -> None:
        if not len(order):
            return
        known, lists, sites = self._known, self._space.lists, self.sites
        compiled(self.measure)(self._space, False, sites.totals[: sites.species].copy())
        states = self.cells[order >> known.shift, order & (1 << known.shift) - 1]
        for a in np.unique(states):
            members = order[states == a]
            lists.members.reshape(-1, lists.room)[a, : len(members)] = members
            lists.places[members], known.ready[a] = range(len(members)), 1

    def set_walls(self, walls: NDArray[np.bool_], sites: int) -> None:
        rows = range(0, len(walls), step := max(1, 2**20 // walls.shape[1]))
        if any(
            ((self.cells[k : k + step] == self._wall) != walls[k : k + step]).any() for k in rows
        ):
            super().set_walls(walls, sites)
            self.disturb()
        self._space.habitable = sites

    def set_zones(self, zones: Sequence[NDArray[np.bool_]]) -> None:
        order = self.order()
        super().set_zones(zones)
        self._known.totals = np.zeros(2 * len(self.sites.totals), np.int64)
        self.disturb()
        self.set_order(order)

    def set_covariates(self, top: int, classes: SiteClasses, planes: Sequence[Array]) -> None:
        space, labels = self._space, classes.labels(planes)
        if not space.labels.size:
            space.labels = np.zeros((len(self._known.tiles), len(self.sites.buffer)), np.uint32)
        if not classes.blends:
            if len(space.covariates) != len(planes):
                space.covariates = np.empty((len(planes), *self.subdomain.shape), np.float32)
            space.covariates[:, top : top + len(labels)] = planes
        if space.tiled:
            compiled(_share_labels)(space, top, labels)
        else:
            self._as_rows(space.labels[0])[top : top + len(labels)] = labels

    def unpack(self, rect: Rect, data: Bytes) -> None:
        if not self.sites.rewritten and (part := rect.overlap(self.subdomain.with_halo)):
            new = data.reshape(rect.shape)[part.moved(-rect.top, -rect.left).slices]
            old = np.ascontiguousarray(self.cells[part.slices])
            compiled(incremental.release_for)(self._known, part.top, part.left, old, new.copy())
        super().unpack(rect, data)

    def starter(self, start: Start) -> Action | None:
        """Return the start as an action. On a habitat, counts need one density and one tile."""
        densities, counts, domain = start.densities, start.counts.clip(0), self.subdomain.domain
        counted_among_walls = domain.has_walls and counts.any()
        ground = start.fillers[0] if counted_among_walls else int(densities.argmax())
        sown = counts.sum() + domain.sites * (densities.sum() - densities[ground])
        sparse = sown <= min(_MOST_SOWN, _SPARSE * domain.sites) and not counts[ground]
        if start.lattice is not None or not (sparse or counted_among_walls):
            return super().starter(start)
        cells = self.sites.cells[: len(self.sites.cells) * domain.has_walls]
        return self._sower(
            np.where(cells == self._wall, cells, np.uint8(ground)), ground, densities, counts, sown
        )

    def restorer(self) -> Action:
        return self._sower(self.sites.cells.copy(), 0, np.zeros(0), np.zeros(0, np.int64), 0)

    def _sower(
        self, cells: Array, ground: int, densities: Array, counts: Array, sown: float
    ) -> Action:
        start = SparseStart(
            known=self._known,
            ground=ground,
            cells=cells,
            densities=densities,
            counts=counts,
            keeps=self._keeps_counts,
            tile_counts=np.zeros_like(self._known.counts),
            totals=np.zeros_like(self.sites.totals),
        )
        return Action(sow, start, 1000 + len(self.sites.cells) // 1000 + int(50 * sown))


def _share_labels(space: Workspace, top: int, labels: Array) -> None:
    """Copy some rows of the subdomain, from `top` on, into every buffer that has a part of them."""
    (above, beside), (rows, columns) = space.sites.ghosts, space.sites.shape
    for index, one in enumerate(space.known.tiles):
        first, width = one.left - beside, one.right - one.left + 2 * beside
        for i in range(one.bottom - one.top + 2 * above):
            row = wrapped(one.top - above + i, rows) - top
            for j in range(width if 0 <= row < len(labels) else 0):
                space.labels[index, i * width + j] = labels[row, wrapped(first + j, columns)]
