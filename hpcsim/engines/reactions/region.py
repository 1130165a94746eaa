"""A subdomain of sites under reactions, which takes up the kernel that each stage's rates need."""

import base64
import json
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hpcsim.engines.interface import Bytes, Model, Start
from hpcsim.engines.reactions import (
    attempts,
    formula_turns,
    ledger,
    methods,
    rejection,
    synchronous,
    table_turns,
)
from hpcsim.engines.reactions.cases import Rates
from hpcsim.engines.reactions.lists import new_lists
from hpcsim.engines.reactions.opening import MOST_SET, SPARSE, Opening, open_replica
from hpcsim.engines.reactions.table import Table
from hpcsim.engines.sites import census, tile
from hpcsim.engines.sites.region import SiteRegion
from hpcsim.kernels.aliases import Array, State
from hpcsim.kernels.jit import compiled
from hpcsim.kernels.pinning import pinned
from hpcsim.lattice.domain import Shape
from hpcsim.lattice.stepping import Activity, colour_tiles
from hpcsim.lattice.subdomain import Rect, Subdomain
from hpcsim.lattice.tiling import Scheme

# Prefetching more rows of the next tile at once stalls; fewer, and the pieces' set-up shows.
_ROWS_A_PIECE = 24


class ReactionRegion(SiteRegion):
    def __init__(
        self, model: Model, subdomain: Subdomain, most_cuts: int, inert: list[bool]
    ) -> None:
        states, self._discrete = len(model.species) + subdomain.domain.has_walls, model.synchronous
        entries = (most_cuts + 2) * states**2
        scratch = attempts.new_scratch(math.prod(subdomain.footprint), entries)
        margin = (0, 0) if self._discrete else (subdomain.ghosts(0), subdomain.ghosts(1))
        pieces = 1 if subdomain.tiling.one_tile else 1 + subdomain.footprint[0] // _ROWS_A_PIECE
        run_frame = attempts.reaction_kernel(_geometry(subdomain))
        super().__init__(model, subdomain, run_frame, scratch, margin, pieces)
        self._for_tables, self._method = (run_frame, scratch), model.method
        self._rules: Table | Rates | None = None
        self._sites, self._features = subdomain.domain.sites, np.zeros((0, 1, 1), np.float32)
        self._opening: tuple[Start, Opening] | None = None

        wanted = model.method != "attempts" and not self._discrete
        inert = inert + [True] * subdomain.domain.has_walls
        lists = new_lists(subdomain, inert, methods.METHODS.index(model.method), wanted)
        order = colour_tiles(subdomain, Scheme.TILED if any(margin) else Scheme.SEQUENTIAL)[0]
        book = ledger.new_ledger(self.state, subdomain, order, lists)
        self.state = self.state._replace(ledger=book)
        self._plain = self.state._replace(scratch=None)  # of one type for all rules
        if not self._discrete:
            self.activity, self.measure = Activity(book.asleep, book.spent), ledger.measure

    def disturb(self) -> None:
        compiled(_forget)(self._plain)

    @property
    def order(self) -> str:
        book = self.state.ledger
        ready = np.flatnonzero(book.lists.ready * (not book.tiles[0]["stale"])).tolist()
        lists = {a: book.lists.members[a, : book.counts[0, a]].astype("<u4") for a in ready}
        return json.dumps({a: base64.b64encode(own.data).decode() for a, own in lists.items()})

    @order.setter
    def order(self, kept: str) -> None:
        book = self.state.ledger
        if lists := json.loads(kept or "{}"):
            compiled(_survey)(self._plain, np.zeros_like(self.state.tally))
        for species, text in lists.items():
            members = np.frombuffer(base64.b64decode(text), "<u4")
            book.lists.members[int(species), : len(members)] = members
            book.lists.places[members], book.lists.ready[int(species)] = range(len(members)), 1

    def set_walls(self, walls: NDArray[np.bool_], sites: int) -> None:
        rows = range(0, len(walls), step := max(1, 2**20 // walls.shape[1]))
        if any(
            ((self.cells[k : k + step] == self._wall) != walls[k : k + step]).any() for k in rows
        ):
            super().set_walls(walls, sites)
            self._opening = None
            self.disturb()
        if sites != self._sites:
            self._sites, self._rules = sites, None

    def set_zones(self, zones: Sequence[NDArray[np.bool_]]) -> None:
        order, self._opening = self.order, None
        super().set_zones(zones)
        book = self.state.ledger._replace(tally=np.zeros(2 * len(self.state.tally), np.int64))
        self.state = self.state._replace(ledger=book)
        book = book._replace(lists=self._plain.ledger.lists)
        self._plain = self.state._replace(scratch=None, ledger=book)
        self.disturb()
        self.order = order

    def set_marks(self, top: int, marks: NDArray[np.uint32], features: Array) -> None:
        state, self._rules = self.state, None
        if not state.marks.size:
            shape = len(state.ledger.tiles), len(state.tile_cells) or len(state.cells)
            self.state = state._replace(marks=np.zeros(shape, np.uint32))
        if len(features) != len(self._features):
            self._features = np.empty((len(features), *self.subdomain.shape), np.float32)
        if len(features):
            self._features[:, top : top + len(marks)] = features
        if any(state.margin):
            compiled(_share_marks)(
                state.ledger.tiles,
                state.margin,
                self.subdomain.shape[0],
                top,
                marks,
                self.state.marks,
            )
        else:
            self._as_rows(self.state.marks[0])[top : top + len(marks)] = marks

    def clear(self) -> None:
        super().clear()
        self.disturb()

    def unpack(self, rect: Rect, data: Bytes) -> None:
        if not self._discrete and (part := rect.overlap(self.subdomain.with_halo)):
            new = data.reshape(rect.shape)[part.moved(-rect.top, -rect.left).slices]
            old = np.ascontiguousarray(self.cells[part.slices])
            compiled(_release_for)(self._plain, part.top, part.left, old, new.copy())
        super().unpack(rect, data)

    def start(self, start: Start, key: np.uint64) -> None:
        if start.lattice is None or self.has_kept(start):
            compiled(_open)(self._plain, self.opening(start), key)
        else:
            super().start(start, key)
            self.disturb()

    def opening(self, start: Start) -> Opening:
        """On a habitat, a start with counts must have only one density, and one tile."""
        if self._opening is None or self._opening[0] is not start:
            self._opening = start, self._new_opening(start)
        return self._opening[1]

    def keep_start(self, start: Start) -> None:
        """It has just been laid, and is the same in every replica."""
        none, where = np.zeros(self._wall, np.int64), (self._owned, self._where)
        opening = Opening(
            np.zeros(self._wall), none, *where, 0, self.state.cells.copy(), *_NO_LEDGER
        )
        self._opening = start, self._on_bare(opening)

    def has_kept(self, start: Start) -> bool:
        return self._opening is not None and self._opening[0] is start

    def _new_opening(self, start: Start) -> Opening:
        densities, counts, sites = (
            start.densities,
            start.counts.clip(0),
            self.subdomain.domain.sites,
        )
        ground, walled = int(densities.argmax()), self.subdomain.domain.has_walls
        ground = start.fillers[0] if walled and counts.any() else ground
        scattered = sites * (densities.sum() - densities[ground])
        sparse = counts.sum() + scattered <= min(MOST_SET, SPARSE * sites) and not counts[ground]
        sparse &= not (scattered and self._method == "attempts")  # which must draw as it always has
        sparse |= walled and counts.any()
        bare = np.zeros(0, np.uint8)
        if walled:
            bare = np.where(self.state.cells == self._wall, self.state.cells, np.uint8(ground))
        where = self._owned, self._where
        opening = Opening(densities, counts, *where, ground if sparse else -1, bare, *_NO_LEDGER)
        return self._on_bare(opening) if sparse else opening

    def _on_bare(self, opening: Opening) -> Opening:
        """With the bare lattice's ledger, where that can be used."""
        if self._discrete or self.subdomain.grid != (1, 1):
            return opening
        self.state.cells[...] = opening.cells if len(opening.cells) else opening.ground
        self.disturb()
        tally = np.zeros(len(self.state.tally), np.int64)
        compiled(_survey)(self._plain, tally)
        return opening._replace(frame_counts=self.state.ledger.counts.copy(), tally=tally)

    def adopt(self, rules: Table | Rates) -> None:
        if rules is self._rules:
            return
        subdomain, self._rules, book, anchors = self.subdomain, rules, self.state.ledger, None
        scratch: State
        if isinstance(rules, Rates) and self._discrete:
            scratch = synchronous.new_scratch(rules, subdomain, self._sites, self._features)
            self.advance = synchronous.advance
        elif isinstance(rules, Rates):
            scratch = rejection.new_scratch(rules, subdomain, self._sites, self._features)
            anchors = formula_turns.new_anchors(
                rules, subdomain.domain.ways, self._sites, self._features
            )
            self.advance = methods.bind_advance(rejection.react, formula_turns)
        else:
            run_frame, scratch = self._for_tables
            if rules.marked:
                scratch = attempts.new_scratch(math.prod(subdomain.footprint), len(rules.outcomes))
                run_frame = attempts.reaction_kernel(_geometry(subdomain), marked=True)
            self.advance = methods.bind_advance(run_frame, table_turns)
        book.asleep[...] = book.tiles["rate"] = 0
        book = book._replace(lists=book.lists._replace(bounds=anchors))
        self.state = self.state._replace(scratch=scratch, ledger=book)


_NO_LEDGER = np.zeros((0, 0), np.int64), np.zeros(0, np.int64)


def _forget(sites: tile.Sites) -> None:
    ledger.forget(pinned(sites))


def _open(sites: tile.Sites, opening: Opening, key: np.uint64) -> None:
    open_replica(pinned(sites), pinned(opening), key)


def _release_for(sites: tile.Sites, top: int, left: int, old: Array, new: Array) -> None:
    ledger.release_for(pinned(sites), top, left, old, new)


def _survey(given: tile.Sites, tally: NDArray[np.int64]) -> None:
    sites = pinned(given)
    census.count_block(sites, sites.owned, True, tally)
    for index, one in enumerate(sites.ledger.tiles):
        tile.copy_in(sites, one)
        ledger.take_stock(sites, index, tile.frame_of(sites, one, index))


def _share_marks(
    tiles: Array, margin: Shape, rows: int, top: int, marks: Array, frames: Array
) -> None:
    """Some rows of the subdomain, from `top` on, into every frame that has a part of them."""
    for index, one in enumerate(tiles):
        first, width = one.left - margin[1], one.right - one.left + 2 * margin[1]
        for i in range(one.bottom - one.top + 2 * margin[0]):
            row = ledger.wrapped(one.top - margin[0] + i, rows) - top
            for j in range(width if 0 <= row < len(marks) else 0):
                frames[index, i * width + j] = marks[row, ledger.wrapped(first + j, marks.shape[1])]


def _geometry(subdomain: Subdomain) -> str:
    """A line has no diagonals."""
    domain = subdomain.domain
    return "von-neumann" if domain.line and not domain.well_mixed else domain.neighbourhood
