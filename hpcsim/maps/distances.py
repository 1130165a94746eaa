"""The exact Euclidean distance to the nearest target site, on a lattice that ranks share.

It is found down the columns and then along the rows (Felzenszwalb and Huttenlocher, 2012). Squares
of distances are whole numbers, so no layout changes the result.
"""

import numpy as np

from hpcsim.formulas.machine import Floats
from hpcsim.kernels.aliases import Array
from hpcsim.kernels.jit import compiled
from hpcsim.lattice.subdomain import Rect, Subdomain
from hpcsim.maps.choosing import Mask
from hpcsim.maps.readers import bands_of
from hpcsim.parallel.group import Group

_FAR = 2**28  # rows, which stands for none in the column


def distances(targets: Mask, subdomain: Subdomain, group: Group) -> Floats:
    """Return each site's distance to a target, in cells, and round periodic edges too.

    It is infinite if there is no target. The call is collective.
    """
    domain, owned = subdomain.domain, subdomain.owned.moved(*subdomain.origin)
    gaps = _down_the_columns(targets[subdomain.owned.slices], owned, subdomain, group)
    rows, columns = subdomain.coordinates(0), subdomain.coordinates(1).clip(0, domain.shape[1] - 1)
    beyond = domain.shape[1] // 2 + 1 if domain.edges[1] == "periodic" else 0
    found, stack = np.zeros(subdomain.shape), np.empty((3, domain.shape[1] + 2 * beyond), np.int64)
    for band in bands_of(Rect(0, domain.shape[0], 0, domain.shape[1])):
        whole = np.zeros(band.shape, np.int32)
        if part := band.overlap(owned):
            whole[part.moved(-band.top, 0).slices] = gaps[
                part.moved(-owned.top, -owned.left).slices
            ]
        group.add_up(whole)
        mine = np.flatnonzero((rows >= band.top) & (rows < band.bottom))
        lines = np.empty((len(mine), band.shape[1]))
        compiled(_along_the_rows)(whole[rows[mine] - band.top], beyond, stack, lines)
        found[mine] = lines[:, columns]
    return found


def _down_the_columns(targets: Mask, owned: Rect, subdomain: Subdomain, group: Group) -> Array:
    """Return how many rows away from each owned site its column's nearest target is."""
    domain, own = subdomain.domain, subdomain.place[0]
    rows = np.arange(owned.top, owned.bottom, dtype=np.int32)[:, None]
    above = np.maximum.accumulate(np.where(targets, rows, -_FAR))
    below = np.minimum.accumulate(np.where(targets, rows, 2 * _FAR)[::-1])[::-1]
    ends = np.zeros((2, subdomain.grid[0], domain.torus[1]), np.int32)
    ends[:, own, owned.left : owned.right] = above[-1], below[0]
    group.add_up(ends)
    lasts, firsts = ends[..., owned.left : owned.right]
    before, after = [*lasts[:own], above[0]], [*firsts[own + 1 :], below[-1]]
    if domain.edges[0] == "periodic":
        before.append(lasts.max(axis=0) - domain.shape[0])
        after.append(firsts.min(axis=0) + domain.shape[0])
    np.subtract(rows, np.maximum(above, np.max(before, axis=0), out=above), out=above)
    np.subtract(np.minimum(below, np.min(after, axis=0), out=below), rows, out=below)
    return np.minimum(above, below, out=above)


def _along_the_rows(gaps: Array, beyond: int, stack: Array, found: Floats) -> None:
    """Take the lower envelope of a parabola at each column, and so many beyond each edge."""
    width = gaps.shape[1]
    places, heights, starts = stack[0], stack[1], stack[2]  # each is the lowest from its start on
    for row in range(len(gaps)):
        count = 0
        for x in range(-beyond, width + beyond):
            gap = np.int64(gaps[row, x % width])
            if gap >= _FAR:
                continue
            start = 0
            while count:
                rise = x * x + gap * gap - places[count - 1] ** 2 - heights[count - 1]
                start = rise // (2 * (x - places[count - 1])) + 1
                if start > starts[count - 1]:
                    break
                count, start = count - 1, 0
            places[count], heights[count], starts[count] = x, gap * gap, start
            count += 1
        k = 0
        for x in range(width):
            while k + 1 < count and starts[k + 1] <= x:
                k += 1
            found[row, x] = np.sqrt((x - places[k]) ** 2 + heights[k]) if count else np.inf
