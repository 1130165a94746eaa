"""The compiled loop over steps, substeps, colours and tiles, for every model.

Written plainly, it would be:

    for each step:
        for each substep:
            for each of the four colours, in a random order:
                for each tile of that colour:
                    advance the tile
                exchange halos with other ranks
        measure, and sum over the ranks
        record, and note extinctions

But compiled code can neither send a message nor allocate memory. So the loop keeps its counters in
a clock, and returns whenever it needs something that only Python can do. Called again, it carries
on from the clock. One rank alone thus runs many steps in one call, and a group of ranks runs the
very same loop with exchanges in between.
"""

import ctypes
import itertools
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from hpcsim.kernels.aliases import Array, Kernel, Record, Rules, State
from hpcsim.kernels.jit import bind, compiled, kernel, unbound
from hpcsim.kernels.lanes import bits, load, lowest_one
from hpcsim.kernels.pinning import pinnable, pinned
from hpcsim.kernels.random import fold, scale
from hpcsim.lattice.extinction import Recovery, is_outdated, note_extinctions
from hpcsim.lattice.subdomain import Subdomain
from hpcsim.lattice.tiling import Scheme, Tiling

# Why the loop returned.
PAUSED = 0  # it reached `until`, or its budget is spent
NEEDS_ROOM = 1  # the region must grow before this tile can run
NEEDS_EXCHANGE = 2  # the tiles of `clock.colour` have run
NEEDS_SUM = 3  # `measured.now` must be summed over the ranks
QUIET = 4  # no count has changed for `patience` steps, and `measured.now` is complete
EXTINCT = 5
OVER_LIMIT = 6
NEEDS_RECIPES = 7  # `recovery` is not for the counts in `measured.now`

# The independent parts of a replica's randomness.
LANDSCAPE, START, DYNAMICS, PULSES, MAPS = range(5)

_IDLE_STEP = 30  # nanoseconds


class Clock:
    """The loop's counters."""

    # Where the loop is. Each counts what is finished, and goes back to 0 when the one above moves.
    step: int
    substep: int
    colours_done: int
    tiles_done: int
    colour: int  # the one that is running, or has just run
    is_measured: int  # 1 while the step's census waits for its sum over the ranks

    # The caller sets these. The first two say when to pause.
    until: int  # a step
    budget: int  # of nanoseconds, by estimates and never by a real clock
    price: int  # of a substep, besides what the region says that it has spent
    counting: int  # 1 if the rules follow the counts, which are then kept up within a step

    # How much of the buffers is filled.
    records: int
    extra_records: int

    # For noticing a lattice that can no longer change.
    stirred: int  # 1 if a tile has run since the last census with pairs
    dormant: int  # 1 while none has run in this step. If that lasts, none ever will.
    quiet: int  # steps in a row that changed no count
    patience: int  # how many of those it takes to ask


class _ClockMemory(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int64) for name in Clock.__annotations__]


def new_clock() -> tuple[Clock, Record]:
    """Two views of one clock: for Python, to which numpy's records are slow, and for the loop."""
    memory = _ClockMemory()
    return cast(Clock, memory), np.asarray(memory)[()]


def reset(clock: Clock) -> None:
    for name in Clock.__annotations__:
        setattr(clock, name, 0)
    clock.patience = clock.stirred = 1


# Its place among the rank's tiles, its edges in the subdomain, and its number on the whole lattice.
TILE = np.dtype(
    [(name, np.int64) for name in ("row", "column", "top", "bottom", "left", "right", "number")]
)

_ORDERS = np.array(list(itertools.permutations(range(4))), np.int64)


class Context(NamedTuple):
    """All that a kernel knows of the step: which tile to advance, for how long, and how."""

    tile: Record
    upcoming: Record  # the tile that runs next, which may be prefetched
    duration: float  # in steps
    key: np.uint64  # of this tile's random numbers in this substep
    time: float  # at which the substep begins
    # For rules that follow the counts of the whole lattice.
    counts: NDArray[np.int64]
    changes: NDArray[np.int64]  # to which the kernel adds its own


class Activity(NamedTuple):
    """What a region may tell the loop."""

    asleep: NDArray[np.uint8]  # for each tile in the loop's order, 1 while it need not run
    spent: NDArray[np.float64]  # nanoseconds, since the loop last looked


@pinnable
class LoopConstants(NamedTuple):
    """What stays the same throughout a point."""

    tiles: Array  # this rank's, sorted by colour
    first_tile: NDArray[np.int64]  # of each colour, and one past the last
    has_tiles: tuple[bool, ...]  # each colour, on any rank; none has if the scheme is not tiled
    shared: bool  # whether other ranks hold parts of the lattice
    every: int
    extra_steps: NDArray[np.int64]  # at which the counts are kept too; the last is never reached
    stops: bool  # whether an extinction ends a replica
    limit: int  # of the total count
    asleep: NDArray[np.uint8]  # as in `Activity`
    spent: NDArray[np.float64]


@pinnable
class Measurements(NamedTuple):
    """What has been measured. `now` starts with the count of each species.

    It ends with the counts in the zones. A record is `now`, `room`, and then `count_sums`, which
    start again from 0 after it. An extra record has only the counts, those in the zones, and
    `room`.
    """

    now: NDArray[np.int64]
    counts_before: NDArray[np.int64]
    extinction: NDArray[np.int64]
    count_sums: NDArray[np.int64]
    records: NDArray[np.int64]
    extra_counts: NDArray[np.int64]
    room: NDArray[np.int64]  # if recorded: the habitable sites and bonds, and each zone's sites

    # While the clock is `counting`.
    held: NDArray[np.int64]  # the counts that the running colour is told
    changes: NDArray[np.int64]  # that it has made to them
    trend: NDArray[np.int64]  # those that the last colour made


def colour_tiles(subdomain: Subdomain, scheme: Scheme) -> tuple[Array, NDArray[np.int64]]:
    """The subdomain's tiles sorted by colour, and where each colour starts."""
    if scheme is not Scheme.TILED:
        return np.array([(0, 0, *subdomain.owned, 0)], TILE), np.array([0, 1])
    row, column = np.indices((len(subdomain.tiles(0)), len(subdomain.tiles(1)))).reshape(2, -1)
    rows, columns = np.array(subdomain.edges(0)), np.array(subdomain.edges(1))
    down, across = row + subdomain.tiles(0).start, column + subdomain.tiles(1).start
    tiles = np.empty(len(row), TILE)
    tiles["row"], tiles["top"], tiles["bottom"] = row, rows[row], rows[row + 1]
    tiles["column"], tiles["left"], tiles["right"] = column, columns[column], columns[column + 1]
    tiles["number"] = down * subdomain.tiling.counts[1] + across
    colour = 2 * (down % 2) + across % 2
    order = np.argsort(colour, kind="stable")
    return tiles[order], np.searchsorted(colour[order], np.arange(5))


def colours_with_tiles(tiling: Tiling, scheme: Scheme) -> tuple[bool, ...]:
    down, across = (count > 1 and scheme is Scheme.TILED for count in tiling.counts)
    return down or across, across, down, down and across


def bind_loop(advance: Kernel, measure: Kernel) -> Kernel:
    """The loop for a region's two kernels; see `Region` for what they take."""
    return bind(_run, advance=advance, measure=measure)


def compile_loop(advance: Kernel, measure: Kernel) -> Kernel:
    return compiled(bind(_enter, loop=bind_loop(advance, measure)))


advance: Kernel = unbound
measure: Kernel = unbound
loop: Kernel = unbound


def _enter(
    state: State,
    rules: Rules,
    substeps: int,
    recovery: Recovery,
    key: np.uint64,
    constants: LoopConstants,
    measured: Measurements,
    clock: Clock,
) -> int:
    rest = pinned(recovery), key, pinned(constants), pinned(measured), clock
    return loop(pinned(state), pinned(rules), substeps, *rest)


def _run(
    state: State,
    rules: Rules,
    substeps: int,
    recovery: Recovery,
    key: np.uint64,
    constants: LoopConstants,
    measured: Measurements,
    clock: Clock,
) -> int:
    """Before each `return`, the clock says what comes next, so nothing is done twice or skipped."""
    tiles, first_tile, asleep = constants.tiles, constants.first_tile, constants.asleep
    colours, frozen = len(first_tile) - 1, False
    while True:
        if frozen and clock.budget > 0 and clock.step < clock.until:
            clock.substep, clock.budget = substeps, clock.budget - _IDLE_STEP
        while clock.substep < substeps:
            # Both change only between substeps, so a pause never falls within one.
            if clock.budget <= 0 or clock.step >= clock.until:
                return PAUSED
            clock.dormant |= clock.substep + clock.colours_done + clock.tiles_done == 0
            substep_key = fold(fold(key, clock.step), clock.substep)
            while clock.colours_done < colours:
                # Every rank draws the same order of colours from the key.
                clock.colour = _ORDERS[scale(substep_key, 24), clock.colours_done] & colours - 1
                first, end = first_tile[clock.colour], first_tile[clock.colour + 1]
                if clock.counting:
                    _hold_counts(measured, fold(substep_key, -1 - clock.colours_done))
                while True:
                    clock.tiles_done = _next_awake(asleep, first + clock.tiles_done, end) - first
                    if first + clock.tiles_done == end:
                        break
                    tile, clock.stirred, clock.dormant = tiles[first + clock.tiles_done], 1, 0
                    upcoming = tiles[min(first + clock.tiles_done + 1, end - 1)]
                    context = Context(
                        tile, upcoming, 1 / substeps, fold(substep_key, tile.number),
                        clock.step + clock.substep / substeps, measured.held, measured.changes,
                    )  # fmt: skip
                    if not advance(state, rules, context):
                        return NEEDS_ROOM  # the tile is as it was, and will run again
                    clock.tiles_done += 1
                clock.tiles_done = 0
                clock.colours_done += 1
                if constants.shared:
                    return NEEDS_EXCHANGE
                if clock.counting:
                    note_changes(measured, constants.has_tiles[clock.colour])
            clock.colours_done = 0
            clock.budget -= clock.price + int(constants.spent[0]) * (not constants.shared)
            constants.spent[0] = 0
            clock.substep += 1

        # Counts are taken at every step. Pairs and traits cost more, and are taken when needed.
        recorded = constants.every == 1 or (clock.step + 1) % constants.every == 0
        maybe_frozen = clock.quiet >= clock.patience
        if not clock.is_measured:
            if clock.stirred or constants.shared:
                measure(state, recorded or maybe_frozen, measured.now)
                clock.stirred = not (recorded or maybe_frozen)
            clock.is_measured = 1
            if constants.shared:
                return NEEDS_SUM
        if is_outdated(recovery, measured.now, measured.extinction, clock.step + 1):
            return NEEDS_RECIPES
        clock.step += 1
        frozen = clock.dormant > 0 and not constants.shared
        clock.substep = clock.is_measured = 0
        total = _note_counts(constants, measured, clock)
        if recorded:
            _record(measured, clock)
        lost = note_extinctions(recovery, measured.now, measured.extinction, clock.step)
        if lost and constants.stops:
            return EXTINCT
        if total > constants.limit:
            return OVER_LIMIT
        if maybe_frozen and clock.quiet:
            return QUIET
        if frozen and clock.quiet and not len(recovery.assumed):
            _leap(constants, measured, clock, recorded and clock.quiet >= constants.every)


@kernel
def _next_awake(asleep: NDArray[np.uint8], tile: int, end: int) -> int:
    """`asleep` has 64 spare bytes at its end, or is empty."""
    while len(asleep) and tile < end:
        awake = bits(load(asleep, tile, 64) == 0)
        if awake:
            return min(end, tile + lowest_one(awake))
        tile += 64
    return min(tile, end)


@kernel
def _hold_counts(measured: Measurements, key: np.uint64) -> None:
    """Those to be expected halfway through a colour, which makes the error of second order."""
    for species in range(len(measured.held)):
        count, half = measured.now[species], (measured.trend[species] + scale(key, 2)) // 2
        measured.held[species] = count + max(-count, min(count, half))


@kernel
def note_changes(measured: Measurements, sets_trend: bool) -> None:
    """After a colour, when they have been summed over the ranks."""
    for species in range(len(measured.changes)):
        measured.now[species] += measured.changes[species]
        if sets_trend:
            measured.trend[species] = measured.changes[species]
        measured.changes[species] = 0


@kernel
def _note_counts(constants: LoopConstants, measured: Measurements, clock: Clock) -> int:
    """Returns the total count."""
    total, changed = 0, False
    extra = constants.extra_steps[clock.extra_records] == clock.step
    for species in range(len(measured.extinction)):
        count = measured.now[species]
        total += count
        changed |= count != measured.counts_before[species]
        measured.counts_before[species] = count
        measured.count_sums[species] += count
        if extra:
            measured.extra_counts[clock.extra_records, species] = count
    if extra:
        row, room = measured.extra_counts[clock.extra_records], len(measured.room)
        for back in range(1, len(row) - len(measured.extinction) + 1):
            row[-back] = measured.room[-back] if back <= room else measured.now[room - back]
    clock.extra_records += extra
    clock.quiet = 0 if changed else clock.quiet + 1
    return total


@kernel
def _leap(constants: LoopConstants, measured: Measurements, clock: Clock, repeat: bool) -> None:
    """The lattice cannot change. Go to just before the next step that has news to record.

    `repeat` says that the last record is of this lattice alone, and has just been taken.
    """
    extra, every = constants.extra_steps[clock.extra_records], constants.every
    end = clock.until if extra < 0 else min(clock.until, extra - 1)
    room = max(0, end - clock.step)
    repeats = room // every * repeat
    for k in range(repeats):
        record, last = measured.records[clock.records + k], measured.records[clock.records - 1]
        for i in range(len(last)):
            record[i] = last[i]
    unrecorded = max(0, min(room - repeats * every - 1, every - 1 - clock.step % every))
    for species in range(len(measured.count_sums)):
        measured.count_sums[species] += unrecorded * measured.now[species]
    clock.records += repeats
    clock.step += repeats * every + unrecorded
    clock.quiet += repeats * every + unrecorded


@kernel
def _record(measured: Measurements, clock: Clock) -> None:
    width = len(measured.now)
    for i in range(width):
        measured.records[clock.records, i] = measured.now[i]
    for i in range(len(measured.room)):
        measured.records[clock.records, width + i] = measured.room[i]
    width += len(measured.room)
    for species in range(len(measured.count_sums)):
        measured.records[clock.records, width + species] = measured.count_sums[species]
        measured.count_sums[species] = 0
    clock.records += 1
