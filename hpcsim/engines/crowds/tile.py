"""Running one tile: its bins are gathered into a crowd, which takes turns and is put back."""

from typing import NamedTuple

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from hpcsim.engines.crowds.bins import Bins, empty_for, members_of, shortfall
from hpcsim.engines.crowds.crowd import (
    CELL,
    FIRST_SLOT,
    FREE,
    GHOST_COLUMN,
    GHOST_ROW,
    HEADS_OF,
    PLACE,
    SPECIES_BITS,
    SPECIES_MASK,
    TRAIT,
    WORDS,
    Crowd,
    cell_of,
    link,
    position,
)
from hpcsim.engines.individuals.planes import Planes
from hpcsim.kernels.aliases import Array, Kernel, Record
from hpcsim.kernels.copying import fill
from hpcsim.kernels.jit import kernel, signed, subroutine, unbound
from hpcsim.kernels.random import Stream
from hpcsim.kernels.structs import Box
from hpcsim.lattice.stepping import Context

SPAN = 5  # bins along a side of a tile with its ghost layer

_DOWN = np.array([0, 0, 1, -1, 1, 1, -1, -1])
_ACROSS = np.array([1, -1, 0, 0, 1, -1, 1, -1])


class Axis(NamedTuple):
    """The rows, or the columns, of the tile being run, ghost layer included."""

    ghosts: int
    halo: int
    bin_at: NDArray[np.int64]  # the subdomain's bin for each of the tile's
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
    histograms: NDArray[np.int64]
    sorted_out: Array  # members on their way back: of the tile's main bin, and the others
    counts: NDArray[np.int64]  # of the tile's bins
    lacking: NDArray[np.int64]  # what the last tile lacked: slots, or else unused members
    picks: NDArray[np.int64]
    stream: Stream


run_crowd: Kernel = unbound


def advance_tile(box: Box, boxed: Box, context: Context) -> bool:
    """Run a tile through its substep.

    The bins are not touched until all has gone well, so a tile that lacks room can run again.
    """
    state, rules = box.value, boxed.value
    state.stream[0] = context.key
    down, across = _lay_out(state, context.tile)
    slots = _gather(state, down, across)
    if slots >= 0:
        slots = run_crowd(state.crowd, slots, rules, context.duration, state.stream, state.picks)
    state.lacking[0] = max(0, -slots)
    return slots >= 0 and _put_back(state, down, across, slots)


@subroutine
def _lay_out(state: Population, tile: Record) -> tuple[int, int]:
    """Fill the tables of both axes, and return the number of bins along each."""
    crowd, bins = state.crowd, state.bins
    down = _find_bins(state.rows, bins.row_edges, tile.row, crowd.row_at, bins.column_edges[-1])
    across = _find_bins(state.columns, bins.column_edges, tile.column, crowd.column_at, 1)
    _fill_steps(crowd.row_steps, _DOWN, state.rows, down, crowd.row_shift, GHOST_ROW)
    _fill_steps(crowd.column_steps, _ACROSS, state.columns, across, SPECIES_BITS, GHOST_COLUMN)
    return down, across


@subroutine
def _find_bins(axis: Axis, edges: Array, tile: int, line_at: Array, stride: int) -> int:
    """Find a tile's five bins: ghosts, its own first line, middle and last line, and ghosts."""
    parts, line = (SPAN if axis.ghosts else 1), 0
    for part in range(parts):
        found = (3 * tile + axis.halo - axis.ghosts + part) % (len(edges) - 1)
        axis.bin_at[part], axis.starts[part] = found, line
        for in_subdomain in range(edges[found], edges[found + 1]):
            axis.part_of[line], line_at[line] = part, in_subdomain * stride
            line += 1
    axis.starts[parts] = line
    return parts


@subroutine
def _fill_steps(steps: Array, moves: Array, axis: Axis, parts: int, shift: int, flag: int) -> None:
    """Tabulate what a hop adds to a cell along this axis, for each line and direction.

    A cell has the row and the column in bit fields, so a hop is one addition for each axis:
    -1, 0 or 1, moved to the field by `shift`. Only the tile's first and last lines differ. A hop
    outward from them also adds `flag`, the bit that says that the individual is in the ghost layer
    and takes no more turns. If the tile spans the lattice, there is no ghost layer, and the hop
    goes back by all its lines instead. Negative steps wrap modulo 2³², as the cells do.
    """
    lines = axis.starts[parts]
    for line in range(lines):
        for direction in range(8):
            steps[8 * line + direction] = moves[direction] << shift
    for direction in range(8):
        if moves[direction]:
            edge = axis.ghosts if moves[direction] < 0 else lines - 1 - axis.ghosts
            steps[8 * edge + direction] += (
                flag if axis.ghosts else -(moves[direction] * lines << shift)
            )


@subroutine
def _gather(state: Population, down: int, across: int) -> int:
    """Gather a tile's individuals, and return their number: negated, if there are too few slots."""
    crowd, bins, rows, columns = state.crowd, state.bins, state.rows, state.columns
    slots = 0
    for i in range(down):
        for j in range(across):
            slots += bins.bins[rows.bin_at[i], columns.bin_at[j]].count
    if slots >= len(crowd.free):
        return -slots
    fill(crowd.memory[FIRST_SLOT + WORDS * len(crowd.free) :], 0)
    who = FIRST_SLOT
    findable, found = state.sorted_out[0], 0
    for i in range(down):
        for j in range(across):
            corner = _corner(state, i, j)
            corner += GHOST_ROW * _is_ghost(rows, i) + GHOST_COLUMN * _is_ghost(columns, j)
            for member in members_of(bins, bins.bins[rows.bin_at[i], columns.bin_at[j]]):
                cell, trait = corner + member.cell, member.trait
                crowd.memory[uint64(who + CELL)], crowd.traits[uint64(who + TRAIT)] = cell, trait
                findable[uint64(found)].cell = who
                found += crowd.memory[uint64(HEADS_OF + (cell & SPECIES_MASK))] != 0
                who += WORDS
    # Those that can be looked for were noted without a branch, and now join their sites' chains.
    for k in range(found):
        who = signed(findable[k].cell)
        cell = cell_of(crowd, who)
        heads = crowd.memory[uint64(HEADS_OF + (cell & SPECIES_MASK))]
        link(crowd, who, heads + ((cell & PLACE) >> SPECIES_BITS))
    return slots


@kernel
def _is_ghost(axis: Axis, part: int) -> int:
    return axis.ghosts * (part == 0 or part == SPAN - 1)


@kernel
def _corner(state: Population, i: int, j: int) -> int:
    row, column = state.rows.starts[i], state.columns.starts[j]
    return signed(row << state.crowd.row_shift | column << SPECIES_BITS)


@subroutine
def _put_back(state: Population, down: int, across: int, slots: int) -> bool:
    """Count what each bin will get, and if there is room for all, refill them in slot order."""
    bins, rows, columns, counts = state.bins, state.rows, state.columns, state.counts
    i_main, j_main = down // 2, across // 2
    inner, outer = _sort_out(state, slots, i_main, j_main)
    fill(counts, 0)
    counts[SPAN * i_main + j_main] = inner
    for member in state.sorted_out[1][:outer]:
        row, column = position(state.crowd, signed(member.cell))
        counts[SPAN * rows.part_of[row] + columns.part_of[column]] += 1

    state.lacking[1] = 0
    for i in range(down):
        for j in range(across):
            one = bins.bins[rows.bin_at[i], columns.bin_at[j]]
            state.lacking[1] += shortfall(one, counts[SPAN * i + j])
    if bins.used[0] + state.lacking[1] > len(bins.members):
        return False
    for i in range(down):
        for j in range(across):
            empty_for(bins, bins.bins[rows.bin_at[i], columns.bin_at[j]], counts[SPAN * i + j])

    one = bins.bins[rows.bin_at[i_main], columns.bin_at[j_main]]
    one.count = inner
    home, staying = members_of(bins, one), state.sorted_out[0]
    for k in range(inner):
        home[k] = staying[k]
    for member in state.sorted_out[1][:outer]:
        row, column = position(state.crowd, signed(member.cell))
        i, j = rows.part_of[row], columns.part_of[column]
        one = bins.bins[rows.bin_at[i], columns.bin_at[j]]
        member.cell = (member.cell & PLACE) - _corner(state, i, j)
        bins.members[one.start + one.count] = member
        one.count += 1
    return True


@kernel
def _sort_out(state: Population, slots: int, i: int, j: int) -> tuple[int, int]:
    """Part the living into those of the main bin, which are nearly all, and the others."""
    crowd = state.crowd
    rows = state.rows.starts
    columns = state.columns.starts
    corner = _corner(state, i, j)
    top, left = uint64(rows[i]), uint64(columns[j])
    height, width = uint64(rows[i + 1] - rows[i]), uint64(columns[j + 1] - columns[j])
    inside, others, inner, outer = state.sorted_out[0], state.sorted_out[1], 0, 0
    for who in range(FIRST_SLOT, FIRST_SLOT + WORDS * slots, WORDS):
        cell, trait = cell_of(crowd, who), crowd.traits[uint64(who + TRAIT)]
        row, column = position(crowd, cell)
        stays = (row - top < height) & (column - left < width) & (cell != FREE)
        inside[uint64(inner)].cell, inside[uint64(inner)].trait = cell - corner, trait
        inner += signed(stays)
        if stays != (cell != FREE):
            others[uint64(outer)].cell, others[uint64(outer)].trait = cell, trait
            outer += 1
    return inner, outer
