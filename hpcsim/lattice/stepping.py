"""The compiled loop over steps, windows, colours and tiles, for every model.

The loop keeps its position in a clock, and returns whenever it needs something that only Python
can do. Called again, it carries on. One rank alone thus runs many steps in one call, and a group
of ranks runs the very same loop with exchanges in between.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim.kernels.jit import Kernel, bind, compiled, kernel, unbound
from hpcsim.kernels.random import fold, scale
from hpcsim.lattice.extinction import Recovery, note_extinctions
from hpcsim.lattice.patch import Patch

# Why the loop returned.
PAUSED = 0  # it reached `until`, or its budget of windows is spent
NEEDS_ROOM = 1  # the region must grow before this tile can run
NEEDS_EXCHANGE = 2  # the tiles of `clock.colour` have run
NEEDS_SUM = 3  # `tally.now` must be summed over the ranks
QUIET = 4  # no count has changed for `patience` steps, and `tally.now` is complete
EXTINCT = 5
OVER_LIMIT = 6

CLOCK = np.dtype(
    [
        (name, np.int64)
        for name in (
            *("step", "window", "turn", "tile", "colour", "measured"),
            *("until", "budget", "rows", "extras", "quiet", "patience"),
        )
    ]
)

TILE = np.dtype(
    [(name, np.int64) for name in ("row", "column", "top", "bottom", "left", "right", "number")]
)

_ORDERS = np.array(list(itertools.permutations(range(4))), np.int64)


class Course(NamedTuple):
    """What stays the same throughout a point."""

    tiles: NDArray[Any]  # this rank's, sorted by colour
    first_tile: NDArray[np.int64]  # of each colour, and one past the last
    shared: bool
    every: int
    extra_steps: NDArray[np.int64]  # at which the counts are kept too; the last is never reached
    stops: bool  # whether an extinction ends a replica
    limit: int  # of the total count


class Tally(NamedTuple):
    """What has been measured. `now` starts with the count of each species.

    A record is `now`, and then `count_sums`, which start again from 0 after it.
    """

    now: NDArray[np.int64]
    counts_before: NDArray[np.int64]
    extinction: NDArray[np.int64]
    count_sums: NDArray[np.int64]
    records: NDArray[np.int64]
    extra_counts: NDArray[np.int64]


def colour_tiles(patch: Patch, synchronous: bool) -> tuple[NDArray[Any], NDArray[np.int64]]:
    """The patch's tiles sorted by colour, and where each colour starts."""
    if synchronous or patch.tiling.whole:
        return np.array([(0, 0, *patch.owned, 0)], TILE), np.array([0, 1])
    row, column = np.indices((len(patch.tiles(0)), len(patch.tiles(1)))).reshape(2, -1)
    rows, columns = np.array(patch.edges(0)), np.array(patch.edges(1))
    down, across = row + patch.tiles(0).start, column + patch.tiles(1).start
    tiles = np.empty(len(row), TILE)
    tiles["row"], tiles["top"], tiles["bottom"] = row, rows[row], rows[row + 1]
    tiles["column"], tiles["left"], tiles["right"] = column, columns[column], columns[column + 1]
    tiles["number"] = down * patch.tiling.counts[1] + across
    colour = 2 * (down % 2) + across % 2
    order = np.argsort(colour, kind="stable")
    return tiles[order], np.searchsorted(colour[order], np.arange(5))


def compile_loop(advance: Kernel, measure: Kernel) -> Kernel:
    """The loop for a region's two kernels; see `Region` for what they take."""
    return compiled(bind(_run, advance=advance, measure=measure))


advance: Kernel = unbound
measure: Kernel = unbound


def _run(
    state: Any,
    rules: Any,
    windows: int,
    recovery: Recovery,
    key: np.uint64,
    course: Course,
    tally: Tally,
    clocks: Any,
) -> int:
    clock, colours = clocks[0], len(course.first_tile) - 1
    while True:
        while clock.window < windows:
            if clock.budget == 0 or clock.step >= clock.until:
                return PAUSED
            window_key = fold(fold(key, clock.step), clock.window)
            while clock.turn < colours:
                clock.colour = _ORDERS[scale(window_key, 24), clock.turn] % colours
                first, end = course.first_tile[clock.colour], course.first_tile[clock.colour + 1]
                while first + clock.tile < end:
                    tile = course.tiles[first + clock.tile]
                    upcoming = course.tiles[min(first + clock.tile + 1, end - 1)]
                    tile_key = fold(window_key, tile.number)
                    if not advance(state, rules, tile, upcoming, 1 / windows, tile_key):
                        return NEEDS_ROOM
                    clock.tile += 1
                clock.tile = 0
                clock.turn += 1
                if course.shared:
                    return NEEDS_EXCHANGE
            clock.turn = 0
            clock.budget -= 1
            clock.window += 1

        recorded = (clock.step + 1) % course.every == 0
        suspect = clock.quiet >= clock.patience
        if not clock.measured:
            measure(state, recorded or suspect, tally.now)
            clock.measured = 1
            if course.shared:
                return NEEDS_SUM
        clock.step += 1
        clock.window = clock.measured = 0
        total = _note_counts(course, tally, clock)
        if recorded:
            _record(tally, clock)
        if note_extinctions(recovery, tally.now, tally.extinction, clock.step) and course.stops:
            return EXTINCT
        if total > course.limit:
            return OVER_LIMIT
        if suspect and clock.quiet:
            return QUIET


@kernel
def _note_counts(course: Course, tally: Tally, clock: Any) -> int:
    """Returns the total count."""
    total, changed = 0, False
    extra = course.extra_steps[clock.extras] == clock.step
    for species in range(len(tally.extinction)):
        count = tally.now[species]
        total += count
        changed |= count != tally.counts_before[species]
        tally.counts_before[species] = count
        tally.count_sums[species] += count
        if extra:
            tally.extra_counts[clock.extras, species] = count
    clock.extras += extra
    clock.quiet = 0 if changed else clock.quiet + 1
    return total


@kernel
def _record(tally: Tally, clock: Any) -> None:
    width = len(tally.now)
    for i in range(width):
        tally.records[clock.rows, i] = tally.now[i]
    for species in range(len(tally.count_sums)):
        tally.records[clock.rows, width + species] = tally.count_sums[species]
        tally.count_sums[species] = 0
    clock.rows += 1
