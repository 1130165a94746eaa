"""Turns from lists, where the rates are formulas.

The events are those of `rejection.py`: each is an attempt of one of the tile's sites with a way to
a partner, and falls in a row of `cases.py`. The row's anchor is the rarest of its site's species,
its partner's, and those of the neighbours that it looks for. A turn takes the anchor for one of
these three, finds the site, and lets `decide` settle the attempt if that is so. Where several
neighbours could be the anchor, each has its share of the rate.

The rates of the turns follow from the high bounds, so they hold for a span of time, and while the
counts stay in their bands.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from hpcsim.engines.reactions import lists as turns
from hpcsim.engines.reactions.bounds import (
    SHORTEST_SPAN,
    Bounds,
    decide,
    new_bounds,
    renew,
    row_high,
)
from hpcsim.engines.reactions.cases import NEIGHBOUR, OWN, PARTNER, Integers, Rates
from hpcsim.engines.reactions.kinetics import FOREVER
from hpcsim.engines.reactions.ledger import step_of
from hpcsim.engines.reactions.lists import TURN, Scene
from hpcsim.engines.sites.tile import Sites
from hpcsim.formulas.machine import Floats
from hpcsim.kernels.jit import compiled, kernel, signed, subroutine
from hpcsim.kernels.pinning import pinnable, pinned
from hpcsim.kernels.random import Stream, below, exponential, next_word
from hpcsim.kernels.stack import stand_alone
from hpcsim.lattice.stepping import Context

_ITSELF, _NEAR, _PARTNER = range(3)  # what the anchor is to the site

# In units of the nanoseconds in `lists.py`, in which a turn here takes `_DEARER` times less.
_DEARER = 4.8
_ATTEMPT = 4.6 / _DEARER
_RENEWING = 1.8  # turns are so much dearer where their bounds follow the counts
_RARE = 12  # a species on more than one site in so many cannot make lists pay

_ANCHOR = np.dtype([("species", np.int64), ("role", np.int64), ("share", np.float64)])


@pinnable
class Anchors(NamedTuple):
    bounds: Bounds  # apart from those of the attempts, whose table follows theirs
    highs: Floats  # of each row's rate
    ever: Floats  # the same, at any time and with any counts
    rows: NDArray[np.void]
    roles: Floats  # the rates of the turns, by species and role
    counts: Integers  # of the counted species, as the rates see them
    neighbours: NDArray[np.uint8]
    features: NDArray[np.float32]
    highest: Floats  # one number: of `highs`


def new_anchors(rates: Rates, ways: int, sites: int, features: NDArray[np.float32]) -> Anchors:
    layout, species = rates.layout, rates.layout.keys.shape[1]
    counts, rows = np.zeros(len(layout.counted), np.int64), len(layout.rows)
    ever = np.zeros(rows)
    compiled(_bound_for_ever)(rates, new_bounds(rates, sites, table=False), counts, ever)
    return Anchors(
        bounds=new_bounds(rates, sites, table=False),
        highs=np.zeros(rows),
        ever=ever,
        rows=np.zeros(rows, _ANCHOR),
        roles=np.zeros((species, 3)),
        counts=counts,
        neighbours=np.zeros(ways, np.uint8),
        features=features,
        highest=np.zeros(1),
    )


def _bound_for_ever(given: Rates, own: Bounds, centres: Integers, highs: Floats) -> None:
    rates, bounds = pinned(given), pinned(own)
    renew(rates, bounds, 0.0, 1.0 * FOREVER, centres, FOREVER)
    for k in range(len(highs)):
        highs[k] = row_high(rates.layout, bounds, k)


@kernel
def attempt_rate(sites: Sites, rates: Rates) -> float:
    """After a plan."""
    return sites.ledger.lists.bounds.highest[0]


@kernel
def cost_of_attempts(sites: Sites, rates: Rates) -> float:
    """Where no plan was made, it is only for the budget, and is that of the last attempts."""
    rate = attempt_rate(sites, rates) or _DEARER * sites.scratch.quick.progress[0].rate
    return _ATTEMPT * rate / (_RENEWING if len(rates.layout.counted) else 1)


@kernel
def dearness(sites: Sites, rates: Rates) -> float:
    """As in `table_turns.py`. Here all turns are alike, so the other costs allow for it."""
    return 1.0


@subroutine
def plan(
    sites: Sites, rates: Rates, scene: Scene, context: Context, left: float, most: float
) -> float:
    """As in `table_turns.py`."""
    lists, counts = sites.ledger.lists, sites.ledger.counts[scene.tile]
    own = lists.bounds
    area = rarest = scene.rows * scene.columns
    for a in range(sites.species):
        rarest = rarest if lists.inert[a] else min(rarest, counts[a])
    if most < math.inf and rarest * _RARE > area:
        own.highest[0] = 0
        return 0.0
    span = _bound(sites, rates, scene, context, left)
    turns.rank(lists, counts)
    _anchor(sites, rates, own.highs)
    return span


@kernel
def _bound(sites: Sites, rates: Rates, scene: Scene, context: Context, span: float) -> float:
    """Bounds that are not far too wide. Returns their span."""
    own = sites.ledger.lists.bounds
    status, reach = own.bounds.status[0], FOREVER
    for k, species in enumerate(rates.layout.counted):
        own.counts[k] = context.counts[species]
        reach = min(reach, own.counts[k] // 8 + 2 * (own.counts[k] > 0))
    reach, changed = reach * (sites.margin == (0, 0)), False
    while True:
        changed |= renew(rates, own.bounds, context.time, context.time + span, own.counts, reach)
        if status.high <= 8 * status.low + 8:
            break
        if reach and len(own.counts):
            reach = 0
        elif rates.timed and span > SHORTEST_SPAN:
            span /= 2
        else:
            break
    own.highest[0] = 0
    for k in range(len(own.highs)):
        own.highs[k] = row_high(rates.layout, own.bounds, k) if changed else own.highs[k]
        own.highest[0] = max(own.highest[0], own.highs[k])
    return span


@kernel
def _anchor(sites: Sites, rates: Rates, highs: Floats) -> None:
    lists, own = sites.ledger.lists, sites.ledger.lists.bounds
    for a in range(sites.species):
        own.roles[a, _ITSELF] = own.roles[a, _NEAR] = own.roles[a, _PARTNER] = 0
    for k in range(len(highs)):
        idle, row = rates.layout.rows[k].idle, own.rows[k]
        row.species, row.role, row.share = idle & 255, _ITSELF, 1.0
        for a in range(sites.species * (rates.layout.neighbours > 0)):
            if rates.layout.near[k, a] and lists.ranks[a] < lists.ranks[row.species]:
                row.species, row.role = a, _NEAR
                row.share = rates.layout.near[k, a] / sites.neighbours
        if rates.layout.pairs and lists.ranks[idle >> 8] < lists.ranks[row.species]:
            row.species, row.role, row.share = idle >> 8, _PARTNER, 1.0
        own.roles[row.species, row.role] = max(
            own.roles[row.species, row.role], highs[k] / row.share
        )
    for a in range(sites.species):
        lists.rates[a] = own.roles[a, _ITSELF] + own.roles[a, _NEAR] + own.roles[a, _PARTNER]


@subroutine
def may_sleep(sites: Sites, rates: Rates, counts: NDArray[np.int64]) -> bool:
    """If nothing can happen under the plan, which this spoils: whether that is so for good."""
    if sites.margin == (0, 0) and not rates.timed:
        return True
    _anchor(sites, rates, sites.ledger.lists.bounds.ever)
    return turns.is_frozen(sites.ledger.lists, counts)


@subroutine
def take_turns(sites: Sites, rates: Rates, scene: Scene, context: Context, span: float) -> float:
    """As in `table_turns.py`."""
    stand_alone()
    own, counts, stream = sites.ledger.lists.bounds, sites.ledger.counts[scene.tile], sites.stream
    stream[0], end, counted = context.key, context.time + span, rates.layout.counted
    for species in counted:
        context.changes[species] -= counts[species]
    for _ in range(turns.most_turns(sites.ledger.lists, scene)):
        rate, word = turns.total_rate(sites, scene), next_word(stream)
        span -= exponential(word) / rate
        sites.ledger.spent[0] += _DEARER * TURN
        if not span > 0:
            span = 0.0
            break
        way, astray = turns.way_in(sites, word), False
        if _turn(sites, rates, scene, rate, way, end - span, stream) and sites.margin == (0, 0):
            for k, species in enumerate(counted):
                own.counts[k] = counts[species]
                astray |= not own.bounds.band[k, 0] <= counts[species] <= own.bounds.band[k, 1]
        if astray:
            break
    for species in counted:
        context.changes[species] += counts[species]
    return span


@kernel
def _turn(
    sites: Sites, rates: Rates, scene: Scene, rate: float, way: int, time: float, stream: Stream
) -> bool:
    """Whether it has changed anything."""
    lists, own, layout = sites.ledger.lists, sites.ledger.lists.bounds, rates.layout
    entry, draw, anywhere = turns.draw_turn(sites, scene, stream, rate)
    first = turns.position(sites, entry)
    anchor = sites.cells[uint64(turns.site_at(sites, scene, first[0], first[1]))]
    if (anywhere and lists.ready[anchor]) or draw >= lists.rates[anchor]:
        return False
    role, second = _ITSELF, turns.beside(sites, scene, first[0], first[1], way, stream)
    while role < _PARTNER and draw >= own.roles[anchor, role]:
        draw, role = draw - own.roles[anchor, role], role + 1
    if role != _ITSELF:
        first, second = second, first
    if role == _NEAR and layout.pairs:
        second = turns.beside(
            sites, scene, first[0], first[1], below(stream, sites.neighbours), stream
        )
    if not turns.is_within(sites, scene, first[0], first[1], 0):
        return False
    site = turns.site_at(sites, scene, first[0], first[1])
    partner = turns.site_at(sites, scene, second[0], second[1]) if layout.pairs else site
    code = _code(
        sites, rates, scene, (first, second if layout.pairs else first), (site, partner), stream
    )
    number = layout.row_of[code // layout.bins]
    row = own.rows[number]
    if row.species != anchor or row.role != role or draw * row.share >= own.highs[number]:
        return False
    for k in range(len(own.bounds.here)):
        own.bounds.here[k] = own.features[k, site // sites.stride, site % sites.stride]
    after = decide(rates, own.bounds, code, own.neighbours, own.counts, time, draw * row.share)
    if after == layout.rows[number].idle:
        return False
    if layout.pairs:
        turns.change(sites, scene, second[0], second[1], after >> 8)
    turns.change(sites, scene, first[0], first[1], after & 255)
    return True


@kernel
def _code(
    sites: Sites,
    rates: Rates,
    scene: Scene,
    places: tuple[tuple[int, int], tuple[int, int]],
    pair: tuple[int, int],
    stream: Stream,
) -> int:
    """See `cases.py`. It also notes the neighbours."""
    own, layout, (site, partner) = sites.ledger.lists.bounds, rates.layout, pair
    place, other = places
    code = signed(layout.weights[OWN + sites.cells[site]]) + signed(
        layout.weights[PARTNER + sites.cells[partner]]
    )
    for way in range(
        sites.neighbours * (len(layout.cases) > len(layout.reactions) or layout.neighbours > 0)
    ):
        down, across = step_of(way)
        there = sites.cells[uint64(turns.site_at(sites, scene, place[0] + down, place[1] + across))]
        own.neighbours[way] = there
        code += signed(layout.weights[NEIGHBOUR + there])
    if layout.class_steps[0] and rates.blends:
        coin = next_word(stream) >> uint64(33)
        code += layout.class_steps[0] * signed(coin < turns.mark_at(sites, scene, *place))
        code += layout.class_steps[1] * signed(coin < turns.mark_at(sites, scene, *other))
    elif layout.class_steps[0]:
        code += layout.class_steps[0] * signed(turns.mark_at(sites, scene, *place))
    return code
