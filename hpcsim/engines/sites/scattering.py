"""A random start and a pulse. A site's random number is keyed by its place on the whole lattice."""

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from hpcsim.engines.sites.tile import Sites
from hpcsim.kernels.random import fold, nth_word, shuffled_place, unit
from hpcsim.kernels.structs import Struct


class Scatter(Struct):
    """A start in which every habitable site is drawn."""

    sites: Sites
    densities: NDArray[np.float64]  # on the sites that the counts leave
    counts: NDArray[np.int64]  # there are none among walls


def scatter(start: Scatter, key: uint64) -> None:
    """Give the counted species the first places of a random order, and the others the rest."""
    sites, densities, counts = start.sites, start.densities, start.counts
    (top, left, rows, columns), owned = sites.where, sites.owned
    counted, last, total = 0, 0, 0.0
    for species in range(len(counts)):
        counted += counts[species]
        total += densities[species]
        last = species if densities[species] > 0 else last
    order_key, site_key = fold(key, 0), fold(key, 1)
    for i in range(owned[1] - owned[0]):
        cells = sites.cells[(owned[0] + i) * sites.stride + owned[2] :]
        for j in range(owned[3] - owned[2]):
            place = shuffled_place(order_key, top + i, left + j, rows, columns) if counted else 0
            chosen = 0
            if place < counted:
                while place >= counts[chosen]:
                    place -= counts[chosen]
                    chosen += 1
            else:
                u = total * unit(nth_word(site_key, (top + i) * columns + left + j))
                for species in range(last):
                    u -= densities[species]
                    chosen += u >= 0
            cells[j] = sites.species if cells[j] == sites.species else chosen
    sites.rewritten = True


class Strike(Struct):
    """A pulse that removes."""

    sites: Sites
    probabilities: NDArray[np.float64]  # by state
    weights: NDArray[np.float32]  # of the owned sites, or empty
    leave: int


def strike(pulse: Strike, key: uint64) -> None:
    """Clear each owned site with its probability."""
    sites, weights, changed = pulse.sites, pulse.weights, False
    (top, left, _, columns), owned = sites.where, sites.owned
    for i in range(owned[1] - owned[0]):
        cells = sites.cells[(owned[0] + i) * sites.stride + owned[2] :]
        for j in range(owned[3] - owned[2]):
            u, old = unit(nth_word(key, (top + i) * columns + left + j)), cells[j]
            chance = pulse.probabilities[old] * (weights[i, j] if weights.size else 1)
            cells[j] = pulse.leave if u < chance else old
            changed |= cells[j] != old
    sites.rewritten |= changed
