"""Keeping the overlap of neighbouring subdomains the same on both sides.

Rows are exchanged first and columns then, each over the subdomain's full length, which carries the
corners along without diagonal messages.
"""

import functools
from typing import NamedTuple

import numpy as np

from hpcsim.engines.interface import Region
from hpcsim.lattice.subdomain import Rect, Subdomain
from hpcsim.parallel.group import Group, wait_until
from hpcsim.parallel.launch import load_mpi


class _Strip(NamedTuple):
    rect: Rect
    neighbour: int
    side: int  # 0 toward lower coordinates, 1 toward higher


class _Swap(NamedTuple):
    outgoing: list[_Strip]
    incoming: list[_Strip]


class Halo:
    def __init__(self, group: Group, subdomain: Subdomain, region: Region) -> None:
        self._group, self._subdomain, self._region = group, subdomain, region
        self._status = load_mpi().Status() if group.size > 1 else None
        axes = [axis for axis in (0, 1) if subdomain.halo(axis)]
        self._renewal = [self._plan_renewal(axis) for axis in axes]
        self._colours = [
            [self._plan_colour(axis, parities[axis]) for axis in axes]
            for parities in ((0, 0), (0, 1), (1, 0), (1, 1))
        ]
        self.messages = self.bytes = 0

    def renew(self) -> None:
        """Copy each rank's own sites into its neighbours' halos."""
        for swap in self._renewal:
            self._exchange(swap)

    def after_colour(self, colour: int) -> None:
        """Trade with the neighbouring ranks what the tiles of a colour may have changed."""
        for swap in self._colours[colour]:
            self._exchange(swap)

    def _plan_renewal(self, axis: int) -> _Swap:
        reach = self._subdomain.reach
        return _Swap(
            [self._strip(axis, side, reach, 2 * reach) for side in (0, 1)],
            [self._strip(axis, side, 0, reach) for side in (0, 1)],
        )

    def _plan_colour(self, axis: int, parity: int) -> _Swap:
        """Plan the exchange after a colour.

        At each border the tiles of one side have run, and may have changed the whole overlap.
        """
        swap, tiles = _Swap([], []), self._subdomain.tiles(axis)
        for side, tile in enumerate((tiles[0], tiles[-1])):
            strips = swap.outgoing if tile % 2 == parity else swap.incoming
            strips.append(self._strip(axis, side, 0, 2 * self._subdomain.reach))
        return swap

    def _strip(self, axis: int, side: int, near: int, far: int) -> _Strip:
        """Return the lines from `near` to `far`, counted inward from one side of the subdomain."""
        subdomain, length = self._subdomain, self._subdomain.shape[axis]
        bounds = list(subdomain.with_halo)
        bounds[2 * axis : 2 * axis + 2] = (length - far, length - near) if side else (near, far)
        place = list(subdomain.place)
        place[axis] = (place[axis] + 2 * side - 1) % subdomain.grid[axis]
        return _Strip(Rect(*bounds), place[0] * subdomain.grid[1] + place[1], side)

    def _exchange(self, swap: _Swap) -> None:
        comm, status = self._group.comm, self._status
        assert status is not None
        parcels = [(self._region.pack(strip.rect), strip) for strip in swap.outgoing]
        requests = [comm.Isend(data, strip.neighbour, strip.side) for data, strip in parcels]
        for rect, neighbour, side in swap.incoming:
            wait_until(functools.partial(comm.Iprobe, neighbour, 1 - side, status))
            data = np.empty(status.Get_count(), np.uint8)
            wait_until(comm.Irecv(data, neighbour, 1 - side).Test)
            self._region.unpack(rect, data)
        for request in requests:
            wait_until(request.Test)
        self.messages += len(parcels)
        self.bytes += sum(len(data) for data, _ in parcels)
