"""Counts, neighbour pairs, trait sums and trait histograms of a binned population."""

from typing import Any

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from hpcsim.engines.crowds.tile import Population
from hpcsim.engines.individuals.planes import clear, count_pairs
from hpcsim.engines.interface import TRAIT_SCALE
from hpcsim.kernels.jit import kernel, routine, signed


@routine
def measure_population(state: Population, complete: bool, record: NDArray[np.int64]) -> None:
    clear(record)
    species, (top, bottom, left, right) = len(state.planes.counts), state.owned_bins
    traits = record[species + species * (species + 1) // 2 :]
    for i in range(top, bottom):
        for j in range(left, right):
            one = state.bins.bins[i, j]
            members = state.bins.members[one.start : one.start + one.count]
            if complete and state.trait_bins:
                _add_traits(members, traits[:species], traits[species:], state.trait_bins)
            else:
                for member in members:
                    record[member.species] += 1
    if complete:
        for kind in range(species * state.trait_bins):
            record[kind // state.trait_bins] += traits[species + kind]
        fill_planes(state)
        count_pairs(state.planes, record[species:])


@kernel
def _add_traits(members: NDArray[Any], sums: Any, histograms: Any, bins: int) -> None:
    for member in members:
        units = signed(member.trait * np.float64(TRAIT_SCALE) + 0.5)
        sums[member.species] += units
        place = max(0, min(bins - 1, units * bins // TRAIT_SCALE))
        histograms[uint64(member.species * bins + place)] += 1


@routine
def fill_planes(state: Population) -> None:
    bins, planes = state.bins, state.planes
    for plane in planes.counts:
        clear(plane)
    for i in range(bins.bins.shape[0]):
        for j in range(bins.bins.shape[1]):
            one = bins.bins[i, j]
            corner = (bins.row_edges[i] + 1) * planes.stride + bins.column_edges[j] + 1
            for member in bins.members[one.start : one.start + one.count]:
                site = corner + member.row * planes.stride + member.column
                planes.counts[member.species, uint64(site)] += 1
