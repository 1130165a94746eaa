"""Turns from lists, where the rates are a table.

The events are those of `attempts.py`: each is on a bond, and belongs to the same tile as there.
So tiles that use different methods fit together. A bond's anchor is its rarer end.
"""

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from hpcsim.engines.reactions import lists as turns
from hpcsim.engines.reactions import quick_turns
from hpcsim.engines.reactions.lists import TURN, Scene, Turn, way_in
from hpcsim.engines.reactions.table import Table
from hpcsim.engines.sites.tile import Sites
from hpcsim.kernels.jit import kernel, signed, subroutine
from hpcsim.kernels.random import exponential, next_word
from hpcsim.kernels.stack import stand_alone
from hpcsim.lattice.stepping import Context

_ATTEMPT = 1.05  # nanoseconds, as in `lists.py`
_SLOW, _PER_LIST = 2.3, 0.04  # a turn of the general loop, in quick turns, and more for each list


@kernel
def attempt_rate(sites: Sites, table: Table) -> float:
    return table.rate


@kernel
def cost_of_attempts(sites: Sites, table: Table) -> float:
    """For a site and step."""
    return _ATTEMPT * table.rate * (1.4 if table.marked else 4 if len(table.first) else 1)


@kernel
def dearness(sites: Sites, table: Table) -> float:
    """What a turn of the plan costs, beside one of `quick_turns.py`."""
    listed = sites.ledger.lists.listed[sites.species]
    return 1.0 if _is_quick(sites, table) else _SLOW + _PER_LIST * listed


@kernel
def _is_quick(sites: Sites, table: Table) -> bool:
    return len(table.events) > 0 and not sites.ledger.lists.well_mixed


@kernel
def plan(
    sites: Sites, table: Table, scene: Scene, context: Context, left: float, most: float
) -> float:
    """Set the rate of each species' turns. Returns the time for which they hold.

    That is 0 if it is plain that they would cost more than `most` in a step.
    """
    lists = sites.ledger.lists
    counts = sites.ledger.counts[scene.tile]
    a, b = table.by_pair.fastest
    if min(counts[a], counts[b]) * table.by_pair.rates[a, b] * TURN > most:
        return 0.0
    turns.rank(lists, counts)
    for a in range(sites.species):
        rate = 0.0
        for b in range(sites.species):
            rate = max(rate, table.by_pair.rates[a, b] * (lists.ranks[b] >= lists.ranks[a]))
        lists.rates[a] = rate
    return left


@kernel
def may_sleep(sites: Sites, table: Table, counts: NDArray[np.int64]) -> bool:
    """If nothing can happen under the plan."""
    return True


@subroutine
def take_turns(sites: Sites, table: Table, scene: Scene, context: Context, span: float) -> float:
    """For so long, or until a new plan is due. Returns the time that has not been used."""
    lists, stream = sites.ledger.lists, sites.stream
    stream[0], most = context.key, turns.most_turns(lists, scene)
    if _is_quick(sites, table):
        length, area_rate = lists.listed[sites.species], lists.rates[sites.species]
        alone = length == 1 and not (area_rate or table.marked)
        if alone or quick_turns.prepare_any(sites, scene):
            return _take_quickly(sites, table, scene, span, most, alone)
    for _ in range(most):
        rate, word = turns.total_rate(sites, scene), next_word(stream)
        span -= exponential(word) / rate
        sites.ledger.spent[0] += _SLOW * TURN
        if not span > 0:
            return 0.0
        entry, draw, anywhere = turns.draw_turn(sites, scene, stream, rate)
        _turn_anywhere(sites, table, scene, Turn(entry, way_in(sites, word), draw, anywhere))
    return span


@kernel
def _take_quickly(
    sites: Sites, table: Table, scene: Scene, span: float, most: int, one_list: bool
) -> float:
    left = most
    while left and span:
        if one_list:
            span, left, turn = quick_turns.of_one_list(sites, table, scene, span, left)
        else:
            span, left, turn = quick_turns.of_any(sites, table, scene, span, left)
        if turn.way >= 0:
            _turn_anywhere(sites, table, scene, turn)
    quick_turns.tally_moves(sites, scene, not one_list)
    sites.ledger.spent[0] += (most - left) * TURN
    return span


@subroutine
def _turn_anywhere(sites: Sites, table: Table, scene: Scene, turn: Turn) -> None:
    stand_alone()
    (row, column), stream = turns.position(sites, turn.entry), sites.stream
    other_row, other_column = turns.beside(sites, scene, row, column, turn.way, stream)
    owner = (other_row, other_column) if turn.way & 1 else (row, column)
    site = uint64(turns.site_at(sites, scene, row, column))
    lists = sites.ledger.lists
    listed = lists.ready[sites.cells[site]]
    if turns.is_within(sites, scene, owner[0], owner[1], 0) and not (turn.anywhere and listed):
        partner = uint64(turns.site_at(sites, scene, other_row, other_column))
        if lists.ranks[sites.cells[partner]] < lists.ranks[sites.cells[site]]:
            return  # the partner anchors this bond
        a, b = uint64(sites.cells[site]), uint64(sites.cells[partner])
        if table.marked:
            entries = turn.entry, uint64(other_row << sites.ledger.shift | other_column)
            a, b = quick_turns.as_marked(sites, scene, (a, b), entries, stream)
        ends, k = table.by_pair.ends[a, b], 0
        while turn.draw >= ends[k]:
            k += 1
        after = signed(table.by_pair.outcomes[a, b, k])
        if after >> 8 != sites.cells[partner]:
            turns.change(sites, scene, other_row, other_column, after >> 8)
        if after & 255 != sites.cells[site]:
            turns.change(sites, scene, row, column, after & 255)
