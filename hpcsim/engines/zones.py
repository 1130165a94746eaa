"""Counting heads within zones. A zone is a bit in a plane of bytes, and 0 off the owned sites."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from hpcsim.kernels.aliases import Array
from hpcsim.kernels.jit import signed, subroutine

Planes = NDArray[np.uint8]


def no_zones() -> Planes:
    """Return the planes of a lattice that has no zones."""
    return np.zeros((0, 0), np.uint8)


def pack_zones(
    zones: Sequence[NDArray[np.bool_]], length: int, owned: Callable[[Array], Array]
) -> Planes:
    """Pack the zones as bits. `owned` gives the view of a flat plane's owned sites."""
    planes = np.zeros((-(-len(zones) // 8), length), np.uint8)
    for k, zone in enumerate(zones):
        owned(planes[k // 8])[...] |= zone * np.uint8(1 << k % 8)
    return planes


@subroutine
def count_heads(heads: Array, planes: Planes, found: NDArray[np.int64]) -> None:
    """Set `found`, by zone and species, from a plane of head counts for each species."""
    for k in range(len(found)):
        zone, counts, hits = k // len(heads), heads[k % len(heads)], 0
        plane, shift = planes[zone // 8], zone % 8
        for at in range(len(counts)):
            hits += signed(counts[at]) * (signed(plane[at]) >> shift & 1)
        found[k] = hits
