"""Running one tile: its bins are gathered into a crowd, which takes turns and is put back."""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint32, uint64
from numpy.typing import NDArray

from hpcsim.engines.crowds.bins import Bins, empty_for, shortfall
from hpcsim.engines.crowds.crowd import (
    CELL,
    FREE,
    IN_RING_COLUMN,
    IN_RING_ROW,
    TRAIT,
    WORDS,
    Crowd,
    link,
    position,
    species_of,
)
from hpcsim.engines.individuals.planes import Planes, clear
from hpcsim.kernels.jit import Kernel, kernel, routine, signed, unbound
from hpcsim.kernels.random import Stream

SPAN = 5  # bins along a side of a tile with its ring

_DOWN = np.array([0, 0, 1, -1, 1, 1, -1, -1])
_ACROSS = np.array([1, -1, 0, 0, 1, -1, 1, -1])


class Axis(NamedTuple):
    """The rows, or the columns, of the tile being run, ring included."""

    ring: int
    halo: int
    bin_at: NDArray[np.int64]  # the patch's bin for each of the tile's
    starts: NDArray[np.int64]  # the line where each of those starts
    part_of: NDArray[np.uint8]  # which of them each line lies in


class Population(NamedTuple):
    bins: Bins
    crowd: Crowd
    rows: Axis
    columns: Axis
    planes: Planes
    owned_bins: tuple[int, int, int, int]
    trait_bins: int
    counts: NDArray[np.int64]  # of the tile's bins
    needed: NDArray[np.int64]  # unused memory that the last tile lacked
    picks: NDArray[np.int64]
    stream: Stream


run_crowd: Kernel = unbound


def advance_tile(
    state: Population, rules: Any, tile: Any, upcoming: Any, duration: float, key: uint64
) -> bool:
    state.stream[0] = key
    down, across = _lay_out(state, tile)
    return (
        _gather(state, down, across)
        and run_crowd(state.crowd, rules, duration, state.stream, state.picks)
        and _put_back(state, down, across)
    )


@routine
def _lay_out(state: Population, tile: Any) -> tuple[int, int]:
    """Fill the tables of both axes, and return the number of bins along each."""
    crowd, bins = state.crowd, state.bins
    down = _find_bins(state.rows, bins.row_edges, tile.row, crowd.row_at, bins.column_edges[-1])
    across = _find_bins(state.columns, bins.column_edges, tile.column, crowd.column_at, 1)
    _fill_steps(crowd.row_steps, _DOWN, state.rows, down, crowd.row_shift, IN_RING_ROW)
    shift = crowd.species_bits
    _fill_steps(crowd.column_steps, _ACROSS, state.columns, across, shift, IN_RING_COLUMN)
    return down, across


@routine
def _find_bins(axis: Axis, edges: Any, tile: int, line_at: Any, stride: int) -> int:
    parts, line = (SPAN if axis.ring else 1), 0
    for part in range(parts):
        found = (3 * tile + axis.halo - axis.ring + part) % (len(edges) - 1)
        axis.bin_at[part], axis.starts[part] = found, line
        for in_patch in range(edges[found], edges[found + 1]):
            axis.part_of[line], line_at[line] = part, in_patch * stride
            line += 1
    axis.starts[parts] = line
    return parts


@routine
def _fill_steps(steps: Any, moves: Any, axis: Axis, parts: int, shift: int, mark: int) -> None:
    lines = axis.starts[parts]
    for line in range(lines):
        for way in range(8):
            steps[8 * line + way] = moves[way] << shift
    for way in range(8):
        if moves[way]:
            edge = axis.ring if moves[way] < 0 else lines - 1 - axis.ring
            steps[8 * edge + way] += mark if axis.ring else -(moves[way] * lines << shift)


@routine
def _gather(state: Population, down: int, across: int) -> bool:
    crowd, bins, rows, columns = state.crowd, state.bins, state.rows, state.columns
    clear(crowd.memory[crowd.heads :])
    totals = crowd.totals
    totals.slots = totals.free = totals.overflow = 0
    for i in range(down):
        for j in range(across):
            one = bins.bins[rows.bin_at[i], columns.bin_at[j]]
            who = WORDS * totals.slots
            totals.slots += one.count
            if WORDS * (totals.slots + 1) > crowd.heads:
                totals.overflow = 1
                return False
            corner = (rows.starts[i] << crowd.row_shift) + (columns.starts[j] << crowd.species_bits)
            corner += IN_RING_ROW * _in_ring(rows, i) + IN_RING_COLUMN * _in_ring(columns, j)
            for member in bins.members[one.start : one.start + one.count]:
                who += WORDS
                place = (member.row << crowd.row_shift) + (member.column << crowd.species_bits)
                crowd.traits[uint64(who + TRAIT)] = member.trait
                link(crowd, who, uint32(corner + place + member.species))
    return True


@kernel
def _in_ring(axis: Axis, part: int) -> int:
    return axis.ring * (part == 0 or part == SPAN - 1)


@routine
def _put_back(state: Population, down: int, across: int) -> bool:
    crowd, bins, rows, columns = state.crowd, state.bins, state.rows, state.columns
    counts, end = state.counts, WORDS * (crowd.totals.slots + 1)
    clear(counts)
    if down * across == 1:
        counts[0] = crowd.totals.slots  # an upper bound will do
    else:
        for who in range(WORDS, end, WORDS):
            if crowd.memory[uint64(who + CELL)] != FREE:
                row, column = position(crowd, crowd.memory[uint64(who + CELL)])
                counts[uint64(SPAN * rows.part_of[row] + columns.part_of[column])] += 1

    state.needed[0] = 0
    for i in range(down):
        for j in range(across):
            one = bins.bins[rows.bin_at[i], columns.bin_at[j]]
            state.needed[0] += shortfall(one, counts[SPAN * i + j])
    if bins.used[0] + state.needed[0] > len(bins.members):
        return False
    for i in range(down):
        for j in range(across):
            one = bins.bins[rows.bin_at[i], columns.bin_at[j]]
            empty_for(bins, one, counts[SPAN * i + j])
            counts[SPAN * i + j] = one.start

    for who in range(WORDS, end, WORDS):
        if crowd.memory[uint64(who + CELL)] != FREE:
            row, column = position(crowd, crowd.memory[uint64(who + CELL)])
            i, j = rows.part_of[row], columns.part_of[column]
            member = bins.members[uint64(counts[uint64(SPAN * i + j)])]
            counts[uint64(SPAN * i + j)] += 1
            member.row = signed(row) - rows.starts[i]
            member.column = signed(column) - columns.starts[j]
            member.species, member.trait = species_of(crowd, who), crowd.traits[uint64(who + TRAIT)]
    for i in range(down):
        for j in range(across):
            one = bins.bins[rows.bin_at[i], columns.bin_at[j]]
            one.count = counts[SPAN * i + j] - one.start
    return True
