"""A subdomain with one state a site: its start, pulses and packing."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hpcsim.engines.interface import Bytes, Model, Region, Removal, Start, record_layout, weights_in
from hpcsim.engines.sites import census, tile
from hpcsim.engines.zones import no_zones, pack_zones
from hpcsim.kernels.aliases import Array, Kernel, State
from hpcsim.kernels.jit import bind, compiled, kernel
from hpcsim.kernels.lanes import aligned_zeros
from hpcsim.kernels.random import fold, new_stream, nth_word, shuffled_place, unit
from hpcsim.lattice.domain import Shape
from hpcsim.lattice.subdomain import Placement, Rect, Subdomain

_SPARE_BYTES = 64  # for lanes that overshoot the last row


class SiteRegion(Region):
    """`run_frame(frame, rules, context, stream, scratch)` is the exact dynamics on one tile."""

    def __init__(
        self,
        model: Model,
        subdomain: Subdomain,
        run_frame: Kernel,
        scratch: State,
        margin: Shape,
        pieces: int,
    ) -> None:
        self.subdomain, self._wall, walled = (
            subdomain,
            len(model.species),
            subdomain.domain.has_walls,
        )
        self._empty = model.species.index(model.empty) if model.empty else 0
        self.advance = bind(tile.advance_tile, run_tile=bind(tile.run_copy, run_frame=run_frame))
        self.measure = census.measure_sites
        rows, stride = subdomain.shape[0], row_stride(subdomain)
        cells = aligned_zeros(rows * stride + _SPARE_BYTES, np.uint8)
        self.cells = self._as_rows(cells)
        copy = frame_sites(subdomain, margin) + _SPARE_BYTES if any(margin) else 0
        self.state = tile.Sites(
            cells=cells,
            stride=stride,
            shape=subdomain.shape,
            owned=(*subdomain.owned,),
            margin=margin,
            wraps=(not subdomain.ghosts(0), not subdomain.ghosts(1)),
            species=self._wall + walled,
            neighbours=subdomain.domain.ways,
            diagonals=subdomain.domain.diagonals,
            tile_cells=aligned_zeros(copy, np.uint8),
            pieces=pieces,
            codes=aligned_zeros(census.CODES, np.uint8),
            stream=new_stream(),
            across=len(subdomain.tiles(1)) if any(margin) else 1,
            marks=np.zeros((1, 0), np.uint32),
            walled=int(walled),
            tally=np.zeros(record_layout(self._wall + walled, 0).width, np.int64),
            zones=no_zones(),
            zone_count=0,
            scratch=scratch,
            ledger=None,
        )
        self._owned = self.cells[subdomain.owned.slices]
        self._where = subdomain.placement(subdomain.owned)

    def set_walls(self, walls: NDArray[np.bool_], sites: int) -> None:
        self.cells[self.cells == self._wall] = self._empty
        self.cells[walls] = self._wall

    def set_zones(self, zones: Sequence[NDArray[np.bool_]]) -> None:
        owned, length = self.subdomain.owned.slices, len(self.state.cells)
        planes = pack_zones(zones, length, lambda plane: self._as_rows(plane)[owned])
        tally = np.zeros(record_layout(self.state.species, 0).width + len(zones) * self._wall, int)
        self.state = self.state._replace(zones=planes, zone_count=len(zones), tally=tally)

    def _as_rows(self, plane: Array) -> Array:
        (rows, columns), stride = self.subdomain.shape, row_stride(self.subdomain)
        return plane[: rows * stride].reshape(rows, stride)[:, :columns]

    def clear(self) -> None:
        self.cells[...] = 0

    def start(self, start: Start, key: np.uint64) -> None:
        if start.lattice is None:
            compiled(scatter)(self._owned, self._where, start.densities, start.counts, key)
            return
        for band in self.subdomain.bands():
            self.cells[band.slices] = start.lattice.read(band.moved(*self.subdomain.origin))

    def pulse(self, removal: Removal, key: np.uint64) -> None:
        chances = np.append(removal.probabilities, 0)  # the last is the wall's
        weights = weights_in(removal, self.subdomain.owned)
        if compiled(strike)(self._owned, self._where, chances, weights, removal.leave, key):
            self.disturb()

    def pack(self, rect: Rect) -> Bytes:
        return self.cells[rect.slices].flatten()

    def unpack(self, rect: Rect, data: Bytes) -> None:
        if part := rect.overlap(self.subdomain.with_halo):
            inside = part.moved(-rect.top, -rect.left)
            self.cells[part.slices] = data.reshape(rect.shape)[inside.slices]

    def snapshot(self) -> Array:
        return self.cells


def row_stride(subdomain: Subdomain) -> int:
    """An odd number of cache lines, so that the rows of a tile do not evict each other."""
    columns = subdomain.shape[1]
    return columns if subdomain.tiling.one_tile or columns < 256 else (-(-columns // 64) | 1) * 64


def site_memory(subdomain: Subdomain) -> float:
    return subdomain.shape[0] * row_stride(subdomain)


def frame_sites(subdomain: Subdomain, margin: Shape) -> int:
    rows, columns = (subdomain.footprint[a] + 2 * (margin[a] - subdomain.ghosts(a)) for a in (0, 1))
    return rows * columns


@kernel
def scatter(
    cells: Array, where: Placement, densities: Array, counts: Array, key: np.uint64
) -> None:
    """Counted species take the first places of a random order; the others share the rest."""
    top, left, rows, columns = where
    counted, last, total = 0, 0, 0.0
    for species in range(len(counts)):
        counted += max(0, counts[species])
        total += densities[species]
        last = species if densities[species] > 0 else last
    order_key, site_key = fold(key, 0), fold(key, 1)
    for i in range(cells.shape[0]):
        for j in range(cells.shape[1]):
            place = shuffled_place(order_key, top + i, left + j, rows, columns) if counted else 0
            chosen = 0
            if place < counted:
                while place >= counts[chosen]:
                    place -= max(0, counts[chosen])
                    chosen += 1
            else:
                u = total * unit(nth_word(site_key, (top + i) * columns + left + j))
                for species in range(last):
                    u -= densities[species]
                    chosen += u >= 0
            cells[i, j] = chosen


@kernel
def strike(
    cells: Array, where: Placement, probabilities: Array, weights: Array, leave: int, key: np.uint64
) -> bool:
    """Whether it has changed anything."""
    (top, left, _, columns), changed = where, False
    for i in range(cells.shape[0]):
        for j in range(cells.shape[1]):
            u, old = unit(nth_word(key, (top + i) * columns + left + j)), cells[i, j]
            cells[i, j] = (
                leave if u < probabilities[old] * (weights[i, j] if weights.size else 1) else old
            )
            changed |= cells[i, j] != old
    return changed
