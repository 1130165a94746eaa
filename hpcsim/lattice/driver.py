"""The compiled loop that follows the timeline, for every engine and for one replica or many.

Written plainly, it would be:

    for each replica:
        for each event of the timeline:
            for each step up to it:
                for each substep:
                    for each of the four colours, in a random order:
                        for each tile of that colour:
                            advance the tile
                        exchange halos with other ranks
                measure, and sum over the ranks
                record, and note extinctions
            carry the event out

But compiled code can neither send a message nor allocate memory. So the loop keeps its counters in
a clock, and returns whenever it needs something that only Python can do. Called again, it carries
on from the clock. Before each `return` the clock says what comes next, so nothing is done twice.

The engines' kernels are called by their addresses, so this is compiled once for all models.
"""

import itertools

import numpy as np
from numpy.typing import NDArray

from hpcsim.kernels.aliases import Array, Record
from hpcsim.kernels.calls import call
from hpcsim.kernels.copying import fill
from hpcsim.kernels.jit import kernel, subroutine
from hpcsim.kernels.lanes import bits, load, lowest_one
from hpcsim.kernels.random import fold, scale
from hpcsim.kernels.stack import compact
from hpcsim.kernels.structs import Struct, Variable, struct_at
from hpcsim.lattice import extinction, timeline
from hpcsim.lattice.endings import HIT_LIMIT, RAN_ALL_STEPS, STOPPED_EXTINCT
from hpcsim.lattice.extinction import AWAITED, PRESENT, Fates
from hpcsim.lattice.records import Records, note_end, note_head_count, note_steps
from hpcsim.lattice.stepping import ASLEEP, CHANGED, Context
from hpcsim.lattice.timeline import Interval

# Why the loop returned.
GOES_ON = 0  # it did not
PAUSED = 1  # it has reached `until` or the last replica's end, or lacks budget or room for records
NEEDS_EVENT = 2  # the one before `clock.event` has no kernel. Its key is in the context.
NEEDS_INTERVAL = 3  # the stage's is not for this step
NEEDS_PROVISION = 4  # the region lacks something for this tile
NEEDS_EXCHANGE = 5  # the tiles of `clock.colour` have run
NEEDS_SUM = 6  # `records.now` must be summed over the ranks
NEEDS_REACHABILITY = 7  # the interval's is not for the counts in `records.now`
QUIET = 8  # no count has changed for a while, so the lattice may be frozen

RECOUNT, PULSED = 1, 2  # what the clock knows of a change from outside

# Rough nanoseconds.
_IDLE_STEP = 30
FIRST_PATIENCE = 200_000  # of quiet steps. It takes about a quarter of that to ask Python.

_ORDERS = np.array(list(itertools.permutations(range(4))), np.int64)


class Clock(Struct):
    """The loop's counters."""

    # Where the loop is. Each counts what is finished, and goes back to 0 when the one above moves.
    replica: Variable[int] = 0
    event: Variable[int] = 0
    step: Variable[int] = -1
    substep: Variable[int] = 0
    colours_done: Variable[int] = 0
    tiles_done: Variable[int] = 0

    key: Variable[np.uint64] = np.uint64(0)  # of the replica's random streams
    branch: Variable[int] = 0  # of those, as a `Position` has it
    stage: Variable[int] = 0
    substeps: Variable[int] = 0  # of the step that is under way
    colour: Variable[int] = 0  # the one that is running, or has just run
    ending: Variable[int] = RAN_ALL_STEPS
    disturbed: Variable[int] = 0  # RECOUNT or PULSED, until the lattice has been counted anew
    is_measured: Variable[bool] = False  # while a measurement waits for Python

    # The caller sets these, to say when to pause.
    end_replica: Variable[int] = 0
    until: Variable[int] = 0  # a step
    budget: Variable[int] = 0  # nanoseconds, by estimate, so that all ranks pause together
    reserve: Variable[int] = 0  # the budget without which no further replica is begun

    # For passing over a lattice that can no longer change.
    stirred: Variable[bool] = True  # whether it may have changed since its pairs were counted
    dormant: Variable[bool] = False  # whether no tile has run in this step
    frozen: Variable[bool] = False
    quiet: Variable[int] = 0  # nanoseconds of steps in a row that changed no count
    patience: Variable[int] = 0  # how many of those it takes to ask


class Driver(Struct):
    """All that the driver needs for the replicas of one point on one rank."""

    key: np.uint64
    timeline: Array
    intervals: NDArray[np.int64]  # the address of each stage's latest
    interval: Variable[Interval]  # the running one
    steps: int
    stops: bool  # whether an extinction ends a replica
    limit: int  # of the total count

    tiles: Array  # this rank's, sorted by colour
    first_tile: NDArray[np.int64]  # of each colour, and one past the last
    has_tiles: NDArray[np.bool_]  # each colour, on any rank
    activity: NDArray[np.uint8]  # of each tile, with 64 spare bytes
    shared: bool  # whether other ranks hold parts of the lattice
    trend: NDArray[np.int64]  # the changes that the last colour made to the counts

    clock: Clock
    context: Context
    records: Records
    fates: Fates

    state: Variable[int] = 0  # the address of the region's
    measure: Variable[int] = 0  # the entry point of its kernel


def drive(driver: Driver) -> int:
    """Follow the timeline until Python is needed, and return what for."""
    compact()
    clock, need = driver.clock, GOES_ON
    while need == GOES_ON:
        event = driver.timeline[clock.event]
        if clock.ending and (event.step > clock.step or event.kind > timeline.END):
            clock.event = len(driver.timeline) - 1
            event = driver.timeline[clock.event]
        if clock.disturbed:
            need = _recount(driver)
        elif clock.step < event.step and not clock.ending:
            need = _take_step(driver, event.step)
        else:
            need = _carry_out(driver, event)
    return need


@subroutine
def _carry_out(driver: Driver, event: Record) -> int:
    compact()
    clock, records, kind = driver.clock, driver.records, event.kind
    if kind == timeline.BEGIN:
        return _begin(driver)
    if kind == timeline.END:
        note_end(records, clock.step, clock.ending, driver.fates.noted)
        clock.replica, clock.event, clock.ending = clock.replica + 1, 0, RAN_ALL_STEPS
        return GOES_ON
    clock.event += 1
    if clock.replica >= event.replicas:
        return GOES_ON
    clock.budget -= event.price
    if kind == timeline.COUNTS:
        note_head_count(records, event.number)
        return GOES_ON
    if kind == timeline.SNAPSHOT:
        return NEEDS_EVENT
    clock.frozen, clock.quiet = False, 0
    fill(driver.activity, CHANGED)
    if kind in (timeline.STAGE, timeline.NEW_RULES):
        clock.stage = event.number
        extinction.note_perturbation(driver.fates, clock.step, kind == timeline.NEW_RULES)
        return GOES_ON
    clock.disturbed = PULSED if kind == timeline.PULSE else RECOUNT * (kind == timeline.MAPS)
    driver.context.key = event_key(clock.key, clock.step, kind, event.number)
    if not event.kernel:
        return NEEDS_EVENT
    call(None, event.kernel, (event.operand, driver.context.key))
    return GOES_ON


@kernel
def event_key(replica: np.uint64, step: int, kind: int, number: int) -> np.uint64:
    """Return the key of an event's random numbers, from that of its replica."""
    return fold(fold(fold(fold(replica, timeline.EVENTS), step), kind), number)


@kernel
def _begin(driver: Driver) -> int:
    clock, records = driver.clock, driver.records
    fits = records.filled + driver.steps // records.every < len(records.rows)
    may_follow = fits and records.finished < len(records.endings) and clock.budget > clock.reserve
    if clock.replica >= clock.end_replica or (records.finished and not may_follow):
        return PAUSED
    clock.key, clock.event, clock.step, clock.stage = fold(driver.key, clock.replica), 1, -1, 0
    clock.stirred, clock.patience = True, FIRST_PATIENCE
    records.due = driver.fates.perturbed = clock.branch = 0
    fill(driver.fates.noted, AWAITED)
    fill(records.count_sums, 0)
    fill(driver.trend, 0)
    return GOES_ON


@kernel
def _recount(driver: Driver) -> int:
    """Take the counts anew after a change from outside, since rates may follow them."""
    clock = driver.clock
    if not clock.is_measured:
        call(None, driver.measure, (driver.state, False, driver.records.now))
        clock.is_measured = clock.stirred = True
        if driver.shared:
            return NEEDS_SUM
    if clock.disturbed == PULSED:
        extinction.note_arrivals(driver.fates, driver.records.now)
    clock.disturbed, clock.is_measured, clock.frozen = 0, False, False
    return GOES_ON


@kernel
def _take_step(driver: Driver, next_event: int) -> int:
    clock, records = driver.clock, driver.records
    between = clock.substep + clock.colours_done + clock.tiles_done == 0 and not clock.is_measured
    full = records.filled == len(records.rows)
    if between and clock.step >= 0 and (full or clock.budget <= 0 or clock.step >= clock.until):
        return PAUSED
    interval = driver.interval = struct_at(driver.intervals[clock.stage], driver.interval)
    if not interval.first <= max(0, clock.step) < interval.end:
        return NEEDS_INTERVAL
    if between:
        clock.substeps = 0 if clock.frozen or clock.step < 0 else interval.substeps
        clock.dormant = clock.step >= 0 and not driver.shared
    while clock.substep < clock.substeps:
        if clock.budget <= 0:  # it is spent only between substeps
            return PAUSED
        need = _take_substep(driver)
        if need != GOES_ON:
            return need
    return _close_step(driver, min(next_event, clock.until, interval.end))


@kernel
def _take_substep(driver: Driver) -> int:
    clock, context, interval = driver.clock, driver.context, driver.interval
    key = fold(fold(fold(clock.key, timeline.DYNAMICS), clock.step), clock.substep)
    context.duration = 1 / clock.substeps
    context.time = clock.step + clock.substep * context.duration
    colours = len(driver.first_tile) - 1
    while clock.colours_done < colours:
        # Every rank draws the same order of colours from the key.
        clock.colour = _ORDERS[scale(key, 24), clock.colours_done] & colours - 1
        first, end = driver.first_tile[clock.colour], driver.first_tile[clock.colour + 1]
        if interval.counting:
            _hold_counts(driver, fold(key, -1 - clock.colours_done))
        slot = _next_awake(driver.activity, first + clock.tiles_done, end)
        while slot < end:
            context.tile, context.upcoming = (
                driver.tiles[slot],
                driver.tiles[min(slot + 1, end - 1)],
            )
            context.key = fold(key, driver.tiles[slot].number)
            clock.stirred, clock.dormant = True, False
            if not call(np.bool_, interval.advance, (driver.state, interval.rules, context)):
                clock.tiles_done = slot - first
                return NEEDS_PROVISION
            slot = _next_awake(driver.activity, slot + 1, end)
        clock.colours_done, clock.tiles_done = clock.colours_done + 1, 0
        if driver.shared:
            return NEEDS_EXCHANGE
        if interval.counting:
            note_changes(driver)
    price = interval.price + int(context.spent) * (not driver.shared)
    clock.budget, clock.quiet, context.spent = clock.budget - price, clock.quiet + price, 0.0
    clock.substep, clock.colours_done = clock.substep + 1, 0
    return GOES_ON


@kernel
def _close_step(driver: Driver, horizon: int) -> int:
    """End a step with its counts. Pairs and traits cost more, and are taken only when needed."""
    clock, records, known = driver.clock, driver.records, driver.interval.reachability
    asks = clock.quiet > clock.patience
    if not clock.is_measured:
        clock.is_measured = True
        if clock.stirred or driver.shared:
            complete = clock.step + 1 == records.due or asks or clock.dormant or clock.frozen
            call(None, driver.measure, (driver.state, complete, records.now))
            clock.stirred = not complete
            if driver.shared:
                return NEEDS_SUM
    if extinction.is_outdated(known, driver.fates, records.now, clock.step + 1):
        return NEEDS_REACHABILITY
    clock.step, clock.substep, clock.is_measured = clock.step + 1, 0, False
    clock.frozen |= clock.dormant
    if note_steps(records, 1, clock.step):
        clock.quiet = 0
    lost, total = extinction.note_extinctions(known, driver.fates, records.now, clock.step), 0
    for species, count in enumerate(records.counts):
        total += count
        if not count and driver.fates.noted[species] == PRESENT:
            horizon = min(horizon, known.last)  # it may be lost for good after that
    if lost and driver.stops:
        clock.ending = STOPPED_EXTINCT
    elif total > driver.limit:
        clock.ending = HIT_LIMIT
    elif clock.frozen:
        _pass_over(driver, horizon)
    elif asks and clock.quiet:
        clock.quiet, clock.patience = 0, 2 * clock.patience  # some keep their counts, and move on
        return QUIET
    return GOES_ON


@kernel
def _pass_over(driver: Driver, horizon: int) -> None:
    """Record a frozen lattice up to this step, as far as there is room."""
    clock, records = driver.clock, driver.records
    while clock.step < horizon and records.filled < len(records.rows):
        steps = min(horizon, records.due) - clock.step
        clock.step, clock.budget = clock.step + steps, clock.budget - _IDLE_STEP
        note_steps(records, steps, clock.step)


@kernel
def _next_awake(activity: NDArray[np.uint8], slot: int, end: int) -> int:
    while slot < end:
        awake = bits(load(activity, slot, 64) != ASLEEP)
        if awake:
            return slot + lowest_one(awake)
        slot += 64
    return slot


@kernel
def _hold_counts(driver: Driver, key: np.uint64) -> None:
    """Hold those to be expected halfway through a colour, which makes the error of second order."""
    for species in range(len(driver.trend)):
        count, half = driver.records.now[species], (driver.trend[species] + scale(key, 2)) // 2
        driver.context.counts[species] = count + max(-count, min(count, half))


@kernel
def note_changes(driver: Driver) -> None:
    """Add a colour's changes to the counts, once they have been summed over the ranks."""
    changes = driver.context.changes
    for species in range(len(changes)):
        driver.records.now[species] += changes[species]
        if driver.has_tiles[driver.clock.colour]:
            driver.trend[species] = changes[species]
        changes[species] = 0
