"""A subdomain with one state a site: its start, pulses and packing."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hpcsim.engines.interface import (
    Action,
    Bytes,
    Model,
    Region,
    Removal,
    Start,
    record_layout,
    weights_in,
)
from hpcsim.engines.sites import measurement
from hpcsim.engines.sites.scattering import Scatter, Strike, scatter, strike
from hpcsim.engines.sites.tile import Sites
from hpcsim.engines.zones import no_zones, pack_zones
from hpcsim.kernels.aliases import Array
from hpcsim.kernels.calls import entry_point
from hpcsim.kernels.lanes import aligned_zeros
from hpcsim.kernels.random import new_stream
from hpcsim.kernels.structs import Struct
from hpcsim.lattice.domain import Shape
from hpcsim.lattice.subdomain import Rect, Subdomain

_SPARE_BYTES = 128  # for lanes that overshoot the last row


class SiteRegion(Region):
    """What reactions and rules that are code have in common."""

    def __init__(self, model: Model, subdomain: Subdomain, ghosts: Shape) -> None:
        self.subdomain, self._wall, domain = subdomain, len(model.species), subdomain.domain
        self._empty = model.species.index(model.empty) if model.empty else 0
        stride, states = row_stride(subdomain), self._wall + domain.has_walls
        cells = aligned_zeros(subdomain.shape[0] * stride + _SPARE_BYTES, np.uint8)
        room = buffer_sites(subdomain, ghosts) + _SPARE_BYTES
        self.cells = self._as_rows(cells)
        self.sites = Sites(
            cells=cells,
            stride=stride,
            shape=subdomain.shape,
            owned=(*subdomain.owned,),
            where=subdomain.placement(subdomain.owned),
            species=self._wall,
            states=states,
            offsets=np.array(domain.stencil.offsets),
            reaches=domain.stencil.reaches,
            buffer=aligned_zeros(room, np.uint8) if any(ghosts) else cells,
            ghosts=ghosts,
            wraps=(not subdomain.ghosts(0), not subdomain.ghosts(1)),
            stream=new_stream(),
            zones=no_zones(),
            zone_count=0,
            codes=aligned_zeros(measurement.CODES, np.uint8),
            totals=np.zeros(record_layout(states, 0).width, np.int64),
        )
        arguments = self.sites, self.sites.owned, True, self.sites.totals
        self.sites.count_block = entry_point(measurement.count_block, *arguments)
        self.measure = measurement.measure_sites

    @property
    def struct(self) -> Struct:
        return self.sites

    def disturb(self) -> None:
        self.sites.rewritten = True

    def set_walls(self, walls: NDArray[np.bool_], sites: int) -> None:
        self.cells[self.cells == self._wall] = self._empty
        self.cells[walls] = self._wall

    def set_zones(self, zones: Sequence[NDArray[np.bool_]]) -> None:
        sites, owned = self.sites, self.subdomain.owned.slices
        sites.zones = pack_zones(zones, len(sites.cells), lambda plane: self._as_rows(plane)[owned])
        width = record_layout(sites.states, 0).width + len(zones) * sites.species
        sites.zone_count, sites.totals = len(zones), np.zeros(width, np.int64)

    def _as_rows(self, plane: Array) -> Array:
        (rows, columns), stride = self.subdomain.shape, row_stride(self.subdomain)
        return plane[: rows * stride].reshape(rows, stride)[:, :columns]

    def clear(self) -> None:
        self.cells[...] = 0
        self.disturb()

    def start(self, start: Start, key: np.uint64) -> None:
        if starter := self.starter(start):
            starter(key)
        elif start.lattice is not None:
            for band in self.subdomain.bands():
                self.cells[band.slices] = start.lattice.read(band.moved(*self.subdomain.origin))
            self.disturb()

    def starter(self, start: Start) -> Action | None:
        if start.lattice is not None:
            return None
        operand = Scatter(sites=self.sites, densities=start.densities, counts=start.counts.clip(0))
        return Action(scatter, operand, 2 * self.cells.size)

    def pulse(self, removal: Removal, key: np.uint64) -> None:
        self.pulser(removal)(key)

    def pulser(self, removal: Removal) -> Action:
        operand = Strike(
            sites=self.sites,
            probabilities=np.append(removal.probabilities, 0),  # the last is the wall's
            weights=weights_in(removal, self.subdomain.owned),
            leave=removal.leave,
        )
        return Action(strike, operand, 2 * self.cells.size)

    def pack(self, rect: Rect) -> Bytes:
        return self.cells[rect.slices].flatten()

    def unpack(self, rect: Rect, data: Bytes) -> None:
        if part := rect.overlap(self.subdomain.with_halo):
            inside = part.moved(-rect.top, -rect.left)
            self.cells[part.slices] = data.reshape(rect.shape)[inside.slices]

    def snapshot(self) -> Array:
        return self.cells


def row_stride(subdomain: Subdomain) -> int:
    """Pad a row to an odd number of cache lines, so that a tile's rows do not evict each other."""
    columns = subdomain.shape[1]
    return columns if subdomain.tiling.one_tile or columns < 256 else (-(-columns // 64) | 1) * 64


def site_memory(subdomain: Subdomain) -> float:
    """Return the bytes of the sites themselves."""
    return subdomain.shape[0] * row_stride(subdomain)


def buffer_sites(subdomain: Subdomain, ghosts: Shape) -> int:
    """Count the sites of the largest tile with so many ghosts."""
    rows, columns = (subdomain.footprint[a] + 2 * (ghosts[a] - subdomain.ghosts(a)) for a in (0, 1))
    return rows * columns
