"""Counts, neighbour pairs, trait sums and trait histograms of a binned population."""

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from hpcsim.engines.crowds.bins import members_of
from hpcsim.engines.crowds.crowd import SPECIES_BITS, SPECIES_MASK
from hpcsim.engines.crowds.tile import Population
from hpcsim.engines.individuals.planes import count_owned, count_zones
from hpcsim.engines.interface import TRAIT_SCALE
from hpcsim.kernels.aliases import Array
from hpcsim.kernels.copying import fill
from hpcsim.kernels.jit import kernel, signed, subroutine
from hpcsim.kernels.structs import Box

# One addition counts an individual and sums its trait, in the two halves of a word. Neighbouring
# individuals use different copies of the histogram, so that no addition waits for the last.
COPIES = 4
_COUNT_BITS = 18
_RUN = 2**_COUNT_BITS - 1


def measure_population(box: Box, complete: bool, record: NDArray[np.int64]) -> None:
    """Measure the owned sites of a boxed `Population`."""
    state = box.value
    fill(record, 0)
    species, (top, bottom, left, right) = len(state.planes.counts), state.owned_bins
    sums, pending = record[species + species * (species + 1) // 2 :], 0
    for i in range(top, bottom):
        for j in range(left, right):
            members = members_of(state.bins, state.bins.bins[i, j])
            for first in range(0, len(members), _RUN):
                run = members[first : first + _RUN]
                if pending + len(run) > _RUN:
                    pending = _carry(state, record, sums)
                _count_traits(run, state.histograms, state.trait_bins)
                pending += len(run)
    _carry(state, record, sums)
    if complete or state.planes.zone_count:
        fill_planes(state)
        count_zones(state.planes, record)
    if complete:
        count_owned(state.planes, record[:0], record[species:])


@kernel
def _count_traits(members: Array, histograms: NDArray[np.int64], bins: int) -> None:
    for k in range(len(members)):
        units = min(
            uint64(TRAIT_SCALE), uint64(signed(members[k].trait * np.float64(TRAIT_SCALE) + 0.5))
        )
        place = signed(min(uint64(max(0, bins - 1)), uint64(signed(units) * bins >> 24)))
        kind = place << SPECIES_BITS | members[k].cell & SPECIES_MASK
        histograms[uint64(kind * COPIES + k % COPIES)] += signed(units) << _COUNT_BITS | 1


@subroutine
def _carry(state: Population, record: NDArray[np.int64], sums: NDArray[np.int64]) -> int:
    species, bins = len(state.planes.counts), state.trait_bins
    for kind in range(species):
        for place in range(max(1, bins)):
            first, both = (place << SPECIES_BITS | kind) * COPIES, 0
            for at in range(first, first + COPIES):
                both += state.histograms[at]
                state.histograms[at] = 0
            record[kind] += both & _RUN
            if bins:
                sums[kind] += both >> _COUNT_BITS
                sums[species + kind * bins + place] += both & _RUN
    return 0


@subroutine
def fill_planes(state: Population) -> None:
    """Count each species on each site, from the bins."""
    bins, planes, shift = state.bins, state.planes, state.crowd.row_shift
    for plane in planes.counts:
        fill(plane, 0)
    for i in range(bins.bins.shape[0]):
        for j in range(bins.bins.shape[1]):
            corner = (bins.row_edges[i] + 1) * planes.stride + bins.column_edges[j] + 1
            for member in members_of(bins, bins.bins[i, j]):
                cell = signed(member.cell)
                site = (cell >> shift) * planes.stride + ((cell & (1 << shift) - 1) >> SPECIES_BITS)
                planes.counts[uint64(cell & SPECIES_MASK), uint64(corner + site)] += 1
