"""Advancing a tile of reactions: the one place that chooses among the three algorithms.

Uniformization and event lists both give the exact chain, and either may stop and hand the rest of
the time to the other, since the chain has no memory. The choice sees only the tile's counts and the
rates. A tile in which nothing can happen falls asleep, until a site of its buffer is changed.
"""

import math
from typing import get_args

import numpy as np
from numpy.typing import NDArray

from hpcsim.engines.reactions import anchors, incremental, lists
from hpcsim.engines.reactions.table import EVENT_LISTS, SYNCHRONOUS, UNIFORMIZATION, TransitionTable
from hpcsim.engines.reactions.workspace import Workspace
from hpcsim.engines.sites.tile import copy_in, copy_out
from hpcsim.kernels.calls import call
from hpcsim.kernels.copying import copy, fill
from hpcsim.kernels.jit import kernel
from hpcsim.kernels.random import STRIDE, exponential, fold, scramble
from hpcsim.kernels.stack import compact
from hpcsim.lattice.stepping import ASLEEP, CHANGED, UNCHANGED, Context
from hpcsim.lattice.tiling import Method

METHODS: tuple[Method, ...] = get_args(Method)
_AUTO, _ATTEMPTS, _LISTS = range(3)

_NOTHING = -1  # in place of an algorithm, for a time in which no event happens

# Rough nanoseconds. They are constants, or the data would depend on the machine.
_COPY = 0.08  # of a tile's site, there and back
_VISIT = 120.0
_GLANCE = 10.0  # at a tile that has no trial

_RARE = 12  # a species on more than one site in so many cannot make lists pay
_LONGEST_RUN = 8  # attempts a site, after which `auto` looks again


def measure(space: Workspace, complete: bool, record: NDArray[np.int64]) -> None:
    """Measure the owned sites."""
    compact()
    incremental.measure_known(space.known, complete, record)


def advance(space: Workspace, table: TransitionTable, context: Context) -> bool:
    """Run a tile through its substep. Return False if an algorithm has yet to be compiled."""
    compact()
    known, index = space.known, context.tile.index
    incremental.refresh(known)
    tile, activity = known.tiles[index], known.activity[known.tiles[index].slot :]
    if not space.left:
        if activity[0] == UNCHANGED and _waits_out(context.key, tile.rate * context.duration):
            context.spent += _GLANCE
            return True
        space.left, space.key, activity[0] = context.duration, context.key, CHANGED
        if space.tiled:
            lists.prefetch_tile(known, context.upcoming.index, 2 * context.upcoming.index - index)
    while space.left > 0:
        copied = tile.stale and not table.synchronous
        time = context.time + (context.duration - space.left)
        if copied:
            incremental.take_stock(known, index)
        algorithm, span = choose(space, table, context, time)
        if algorithm == _NOTHING:
            space.left -= span
            continue
        if not table.kernels[algorithm]:
            space.wanted = algorithm
            return False
        if algorithm == UNIFORMIZATION:
            if not copied:
                copy_in(space.sites, tile)
            block = context.tile.top, context.tile.bottom, context.tile.left, context.tile.right
            incremental.release_around(known, block)
            fill(known.ready, 0)
        unused = call(np.float64, table.kernels[algorithm], (space, table, context, time, span))
        if algorithm == UNIFORMIZATION:
            copy_out(space.sites, tile)
            context.spent += _cost_of_attempts(space, table, context) * span
        space.left, space.key = space.left - (span - unused), fold(space.key, 0)
    if space.tiled:
        lists.put_away(known, space.lists, index)
    space.left, context.spent = 0.0, context.spent + _VISIT
    return True


@kernel
def choose(
    space: Workspace, table: TransitionTable, context: Context, time: float
) -> tuple[int, float]:
    """Return the algorithm that is the cheapest for the running tile, and how long it is to run."""
    known, own, left = space.known, space.lists, space.left
    if table.synchronous:
        return SYNCHRONOUS, left
    tile, counts = known.tiles[context.tile.index], known.counts[context.tile.index]
    if table.varies and not space.tiled:
        copy(counts[: len(context.counts)], context.counts, 0)
    area = rarest = _area(space, context)
    for a, count in enumerate(counts):
        rarest = rarest if own.states[a].inert else min(rarest, count)
    if rarest * _RARE > area and space.method != _LISTS:
        return UNIFORMIZATION, left if table.varies else _until_next_look(space, table)

    span = _tighten(space, table, context, time, rarest, area) if table.varies else left
    if not anchors.anchor_rows(own, table, counts, False):
        # Held counts and the time may yet move on. Nothing else can, where nothing happens.
        at_rest = not (table.timed or (table.varies and space.tiled))
        if at_rest or not anchors.anchor_rows(own, table, counts, True):
            known.activity[tile.slot] = ASLEEP
            return _NOTHING, left
        return _NOTHING, span
    cost = anchors.choose_listed(
        own, counts, area, table.trial_cost, space.tiled / context.duration
    )
    dearer = cost >= _cost_of_attempts(space, table, context)
    if space.method == _ATTEMPTS or (dearer and space.method == _AUTO):
        return UNIFORMIZATION, _until_next_look(space, table)
    if space.tiled and span == context.duration:
        tile.rate = anchors.share_out(own, counts, area)
        if _waits_out(space.key, tile.rate * span):
            known.activity[tile.slot] = CHANGED if table.varies else UNCHANGED
            return _NOTHING, left
    return EVENT_LISTS, span


@kernel
def _area(space: Workspace, context: Context) -> int:
    tile, (above, beside) = context.tile, space.sites.ghosts
    return int((tile.bottom - tile.top + 2 * above) * (tile.right - tile.left + 2 * beside))


@kernel
def _cost_of_attempts(space: Workspace, table: TransitionTable, context: Context) -> float:
    """Return that of a step, with all that has to be copied and counted again afterwards."""
    area = _area(space, context)
    visits = (area * _COPY * space.tiled + _VISIT) / context.duration
    return area * (table.attempt_cost * table.highest + space.measuring_cost) + visits


@kernel
def _until_next_look(space: Workspace, table: TransitionTable) -> float:
    long = space.method == _AUTO and table.highest * space.left > 2 * _LONGEST_RUN
    return _LONGEST_RUN / table.highest if long else space.left


@kernel
def _tighten(
    space: Workspace, table: TransitionTable, context: Context, time: float, rarest: int, area: int
) -> float:
    """Lists need bounds that are close for the smallest count, and return how long those hold."""
    counts, least = context.counts, 2**62
    for species in table.counted:
        least = min(least, counts[species])
    tolerance = 0 if space.tiled or not least else 2 << int(math.log2(1 + min(2**40, least) // 16))
    given = table, counts, (time, space.left), (tolerance, 0), (rarest + 1, area, space.habitable)
    return float(call(np.float64, table.formulas.tighten, given))


@kernel
def _waits_out(key: np.uint64, expected: float) -> bool:
    """Say so only if the first wait that event lists would draw outlasts so many trials."""
    return exponential(scramble(key + STRIDE)) >= 1.01 * expected
