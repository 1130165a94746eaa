"""The rates at which the sites of each species take trials, and which species get lists.

Species are ranked by their counts in the tile's buffer, rarest first. Every row of the table is
*anchored* at its rarest reactant: its site, its partner, or a neighbour that it looks for. Each
species takes trials at a rate that covers all that it anchors. A *listed* species draws its sites
from its list. The others share the trials of the *area*, which fall on any site of the buffer.
"""

import math

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from hpcsim.engines.reactions.lists import Lists, longest_list
from hpcsim.engines.reactions.table import TransitionTable
from hpcsim.kernels.jit import kernel, signed, subroutine
from hpcsim.kernels.stack import compact

ITSELF, NEAR, PARTNER = range(3)  # the roles that an anchor can have for a row's site
ROLES = 4  # a row's `anchor` is the species times this, plus the role

_NEVER = 1e200  # a share that takes any level past the end of its row
_MIXING = 0.65  # what trials of several kinds cost more, since no processor foresees their order
_MAKING = 11.0  # rough nanoseconds for each member of a list that is made


@subroutine
def anchor_rows(
    lists: Lists, table: TransitionTable, counts: NDArray[np.int64], for_ever: bool
) -> bool:
    """Set each species' rate, from the present bounds or from those for any time and counts.

    Say whether any site takes trials. A row's `share` is how much of its rate falls to one anchor.
    """
    compact()
    states, neighbours, any_trials = lists.states, table.neighbours, False
    for a, own in enumerate(states):
        own.rank = (counts[a] << 8) + a + (own.inert << 60)
        own.roles[ITSELF] = own.roles[NEAR] = own.roles[PARTNER] = 0
    for number, row in enumerate(table.rows):
        species, role, share = signed(row.own), ITSELF, 1.0
        for a in range(table.near.shape[1]):
            if table.near[number, a] and states[a].rank < states[species].rank:
                species, role, share = a, NEAR, table.near[number, a] / neighbours
        if table.pairs and states[row.partner].rank < states[species].rank:
            species, role, share = signed(row.partner), PARTNER, 1.0
        if table.on_bonds and row.own != row.partner:
            share = 0.5  # the rarer site takes the trials of both rows
        row.anchor, row.share = species * ROLES + role, share
        if table.on_bonds and role == PARTNER:
            row.share = _NEVER
        else:
            rate = (row.ever if for_ever else row.high) / share
            states[species].roles[role] = max(states[species].roles[role], rate)
    for a, own in enumerate(states):
        own.rate = own.roles[ITSELF] + own.roles[NEAR] + own.roles[PARTNER]
        any_trials |= own.rate > 0 and counts[a] > 0
    return any_trials


@kernel
def choose_listed(
    lists: Lists, counts: NDArray[np.int64], area: int, trial_cost: float, makings: float
) -> float:
    """List the species that make the cost of a step least, and return that cost.

    `makings` is how often in a step the lists have to be made.
    """
    states, least, room = lists.states, math.inf, longest_list(area, len(counts)) // 2
    for candidate in range(-1, len(counts)):
        level = states[candidate].rate if candidate >= 0 else 0.0
        cost = most = area * level * trial_cost
        for a, own in enumerate(states):
            if own.rate > level:
                each = own.rate * trial_cost + makings * _MAKING
                cost += counts[a] * each if counts[a] <= room else math.inf
                most = max(most, counts[a] * each)
        cost += _MIXING * min(cost, 2 * (cost - most))
        if cost < least:
            least, lists.area_rate = cost, level
    work, length = lists.work, 0
    for a, own in enumerate(states):
        work.species[length], work.rates[length] = a, own.rate
        length += own.rate > lists.area_rate
    work.species[length], work.rates[length], lists.length = -1, lists.area_rate, length
    work.ends[length] = work.ends[length + 1] = math.inf
    return least


@kernel
def share_out(lists: Lists, counts: NDArray[np.int64], area: int) -> float:
    """Give each list its share of the trials, and return the rate of all."""
    work, rate, k = lists.work, 0.0, uint64(0)
    while work.species[k] >= 0:
        rate = work.ends[k] = rate + counts[uint64(work.species[k])] * work.rates[k]
        k += uint64(1)
    return rate + area * lists.area_rate
