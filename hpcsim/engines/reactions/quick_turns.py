"""The inner loops of `table_turns.py`, for a few species with neighbours.

They take the turns that lie well inside the tile, and return with any other. They leave the pairs
for later, and only note which neighbours each kind of change had.

A turn's time goes to one chain of loads (the list, the partner, the event) and to branches that no
processor can foresee. So the loop for one list has no branch on the outcome: a turn that does
nothing writes back what it found. The other loop has one, for whether anything happens.
"""

import math
from typing import NamedTuple

from numpy import int32, uint8, uint64

from hpcsim.engines.reactions.ledger import BLOCK_BITS, tally_zones
from hpcsim.engines.reactions.lists import Scene, Turn, mark_at, position, way_in
from hpcsim.engines.reactions.quick_tables import OUTCOMES, QUICK_SPECIES, STATES
from hpcsim.engines.reactions.table import Table
from hpcsim.engines.sites.tile import Sites
from hpcsim.kernels.aliases import Array, Record
from hpcsim.kernels.jit import kernel, signed, subroutine
from hpcsim.kernels.lanes import (
    bits,
    convert,
    either,
    full_product,
    in_order,
    load,
    repeat,
    store,
    view,
)
from hpcsim.kernels.random import Stream, exponential, next_word, uniform, unit
from hpcsim.kernels.stack import register, stand_alone

_ONE, _SPECIES = uint64(1), uint64(QUICK_SPECIES)
_FINEST = 256  # units in a rate, at least


class _Core(NamedTuple):
    """Where in the frame a site and its partner are in no other frame, and no bond wraps."""

    top: uint64
    rows: uint64
    left: uint64
    columns: uint64
    origin: uint64  # the frame's first site


@kernel
def _core(sites: Sites, scene: Scene) -> _Core:
    line = sites.ledger.lists.line
    top, left = 0 if line else sites.margin[0] + 2, sites.margin[1] + 2
    rows, columns = 1 if line else max(0, scene.rows - 2 * top), max(0, scene.columns - 2 * left)
    origin = scene.top * sites.stride + scene.left
    return _Core(uint64(top), uint64(rows), uint64(left), uint64(columns), uint64(origin))


@kernel
def _locate(sites: Sites, core: _Core, entry: uint64) -> tuple[uint64, bool]:
    """Its site, and whether that is in the core."""
    shift = uint64(sites.ledger.shift)
    row, column = entry >> shift, entry & (_ONE << shift) - _ONE
    inside = (row - core.top < core.rows) & (column - core.left < core.columns)
    return row * uint64(sites.stride) + (core.origin + column), bool(inside)


@kernel
def _event(table: Table, first: uint64, second: uint64, draw: float) -> uint64:
    """Where it is among the table's."""
    events, level = table.events, in_order(draw)
    at = (first * uint64(STATES) + second) * uint64(OUTCOMES)
    at += uint64(level >= events[at].end) + uint64(level >= events[at + _ONE].end)
    while level >= events[at].end:
        at += _ONE
    return at


@subroutine
def of_one_list(
    sites: Sites, table: Table, scene: Scene, span: float, left: int
) -> tuple[float, int, Turn]:
    """Returns the time and the turns that are left, and any turn that is drawn but not taken.

    There are no marks. The listed species anchors every event, or another would have turns too.
    The other species' counts are left to `tally_moves`.
    """
    stand_alone()
    lists, counts = sites.ledger.lists, sites.ledger.counts[uint64(scene.tile)]
    stream, core, listed = register(sites.stream[0]), _core(sites, scene), uint64(lists.listed[0])
    members, rate, count = lists.members[listed], lists.rates[listed], uint64(counts[listed])
    work, places, nowhere = lists.workspace[0], lists.places, uint64(len(lists.places) - 1)
    turn, span = Turn(_ONE, -1, 0.0, False), span * rate
    while left:
        # What is left of the word that chooses the site chooses the outcome. Each event's chance
        # is still exact to 2⁻⁵³ of the whole.
        word, (index, luck) = next_word(stream), full_product(next_word(stream), count)
        span -= exponential(word) / signed(count)
        if not span > 0:
            span = 0.0
            break
        entry, way, left = uint64(members[index]), uint64(way_in(sites, word)), left - 1
        site, inside = _locate(sites, core, entry)
        if not inside:
            turn = Turn(entry, signed(way), unit(luck) * rate, False)
            break
        step, other = work.site_steps[way], entry + work.entry_steps[way]
        b, last = uint64(sites.cells[site + step]), uint64(members[count - _ONE])
        event = table.events[_event(table, listed, b, unit(luck) * rate)]
        if event.also:
            new = uint64(event.also - 1)
            if b == listed:
                count -= _ONE
                _move_to(sites, members, uint64(places[other]), uint64(members[count]))
                index = uint64(places[entry])
            count -= uint64(new != listed)
            _move_to(sites, members, index, either(new == listed, other, uint64(members[count])))
            _change(sites, scene, site + step, b, new, _kind(b, new))
            _change(sites, scene, site, event.old, event.new, event.kind)
            continue
        own, gain = uint64(signed(event.own)), uint64(signed(event.gain))
        # The last fills the place of one that leaves, and one that joins goes after the last.
        moved = either(own != 0, last, either(gain != 0, other, nowhere))
        _move_to(sites, members, either(own != 0, index, count), moved)
        count += gain
        _change(sites, scene, site + (step & ~own), event.old, event.new, event.kind)
    sites.stream[0], counts[listed] = stream[0], count
    return span / rate, left, turn


@kernel
def _move_to(sites: Sites, members: Array, place: uint64, entry: uint64) -> None:
    members[place], sites.ledger.lists.places[entry] = entry, place


@kernel
def prepare_any(sites: Sites, scene: Scene) -> bool:
    """Bring the plan into the form that `of_any` needs. False if its rates are too far apart.

    The loop chooses a list by whole numbers, which is sooner done. So each rate is rounded up to a
    multiple of one unit, and the excess goes to turns that do nothing.
    """
    lists, area = sites.ledger.lists, scene.rows * scene.columns
    work = lists.workspace[0]
    length, room, fastest = lists.listed[sites.species], lists.members.shape[1], 0.0
    for a in range(sites.species):
        fastest = max(fastest, lists.rates[a])
    work.unit, close = max(1e-300, fastest * area * 2.0**-60), True
    for k in range(length + 3):  # the loop looks at three, however few there are
        work.species[k] = lists.listed[k] if k < length else 0
        work.weights[k] = math.ceil(lists.rates[work.species[k]] / work.unit) if k < length else 0
        work.rates[k], work.ends[k] = work.weights[k] * work.unit, uint64(2**63)
        close &= k >= length or work.weights[k] > _FINEST
    work.area_weight = math.ceil(lists.rates[sites.species] * area / work.unit)
    work.area_rate = work.area_weight * work.unit / area
    for a in range(sites.species):
        listed, partners = lists.ready[a] > 0, 0
        work.listed[a] = -signed(listed)
        # No list ever reaches the last two places.
        work.to_leave[a] = a * room if listed else room - 1
        work.to_join[a] = a * room if listed else room - 2
        for b in range(sites.species):
            partners |= (lists.ranks[b] >= lists.ranks[a]) << b
        work.anchors[a], work.anchors[QUICK_SPECIES + a] = partners, 0 if listed else partners
    lists.members[0, room - 1] = len(lists.places) - 1
    return close and not 0 < work.area_weight <= _FINEST


@subroutine
def of_any(
    sites: Sites, table: Table, scene: Scene, span: float, left: int
) -> tuple[float, int, Turn]:
    """As `of_one_list`, for any lists, the area and marks. It keeps all counts."""
    stand_alone()
    lists, counts = sites.ledger.lists, sites.ledger.counts[uint64(scene.tile)]
    stream, core, turn = register(sites.stream[0]), _core(sites, scene), Turn(_ONE, -1, 0.0, False)
    work, length = lists.workspace[0], uint64(lists.listed[uint64(sites.species)])
    whole, span = _share_out(work, counts, length), span * work.unit
    while left:
        word, share = next_word(stream), full_product(next_word(stream), whole)[0]
        place, luck = next_word(stream), uniform(stream)
        span -= exponential(word) / signed(whole)
        if not span > 0:
            span = 0.0
            break
        k, left = uint64(share >= work.ends[0]) + uint64(share >= work.ends[1]), left - 1
        while share >= work.ends[k]:
            k += _ONE
        if k < length:
            a, draw, in_area = work.species[k], luck * work.rates[k], uint64(0)
            entry = uint64(lists.all_members[work.to_join[a] + full_product(place, counts[a])[0]])
        else:
            row, rest = full_product(place, scene.rows)
            draw, in_area = luck * work.area_rate, _SPECIES
            entry = row << uint64(sites.ledger.shift) | full_product(rest, scene.columns)[0]
        (site, inside), way = _locate(sites, core, entry), uint64(way_in(sites, word))
        if not inside:
            turn = Turn(entry, signed(way), draw, bool(k >= length))
            break
        step = work.site_steps[way]
        pair = uint64(sites.cells[site]), uint64(sites.cells[site + step])
        if table.marked:
            pair = as_marked(sites, scene, pair, (entry, entry + work.entry_steps[way]), stream)
        event = table.events[_event(table, pair[0], pair[1], draw)]
        if event.partner_bit & work.anchors[in_area + sites.cells[site]]:
            own, to_other = uint64(signed(event.own)), work.entry_steps[way]
            if event.also:
                old, new = uint64(sites.cells[site + step]), uint64(event.also - 1)
                _relist(sites, counts, entry + to_other, old, new)
                _change(sites, scene, site + step, old, new, _kind(old, new))
            _relist(sites, counts, entry + (to_other & ~own), event.old, event.new)
            _change(sites, scene, site + (step & ~own), event.old, event.new, event.kind)
            whole = _share_out(work, counts, length)
    sites.stream[0] = stream[0]
    return span / work.unit, left, turn


@kernel
def as_marked(
    sites: Sites,
    scene: Scene,
    pair: tuple[uint64, uint64],
    entries: tuple[uint64, uint64],
    stream: Stream,
) -> tuple[uint64, uint64]:
    """Two species as a marked table's states. One coin serves both, as in `attempts.py`."""
    coin = next_word(stream) >> uint64(33)
    first = coin < mark_at(sites, scene, *position(sites, entries[0]))
    second = coin < mark_at(sites, scene, *position(sites, entries[1]))
    return pair[0] + pair[0] + uint64(first), pair[1] + pair[1] + uint64(second)


@kernel
def _share_out(work: Record, counts: Array, length: uint64) -> uint64:
    """Note where each list's share of the turns ends. Returns the weight of all turns."""
    first = uint64(counts[work.species[0]]) * work.weights[0]
    whole = first + uint64(counts[work.species[1]]) * work.weights[1]
    work.ends[0], work.ends[1], k = first, whole, uint64(2)
    while k < length:
        whole += uint64(counts[work.species[k]]) * work.weights[k]
        work.ends[k], k = whole, k + _ONE
    return whole + work.area_weight


@kernel
def _relist(sites: Sites, counts: Array, entry: uint64, old: uint64, new: uint64) -> None:
    work, members = sites.ledger.lists.workspace[0], sites.ledger.lists.all_members
    places, fewer, more = sites.ledger.lists.places, uint64(counts[old] - 1), uint64(counts[new])
    start, place = work.to_leave[old], places[entry] & work.listed[old]
    last, end = members[start + (fewer & work.listed[old])], more & work.listed[new]
    counts[old], counts[new] = fewer, more + _ONE
    members[start + place], places[last] = last, place
    members[work.to_join[new] + end], places[entry] = entry, end


@kernel
def _kind(old: uint64, new: uint64) -> uint64:
    return (old * _SPECIES + new) * _SPECIES


@kernel
def _change(
    sites: Sites, scene: Scene, site: uint64, old: uint64, new: uint64, kind: uint64
) -> None:
    work, cells, kind = sites.ledger.lists.workspace[0], sites.cells, uint64(kind)
    below, above = site + work.site_steps[2], site + work.site_steps[3]
    around = work.ones[cells[site - _ONE]] + work.ones[cells[site + _ONE]]
    around += work.ones[cells[above]] + work.ones[cells[below]]
    if sites.neighbours + sites.zone_count > 4:
        for way in range(4, sites.neighbours):
            around += work.ones[cells[site + work.site_steps[uint64(way)]]]
        tally_zones(sites, signed(site), signed(old), signed(new), signed(scene.first))
    cells[site], sites.ledger.touched[site >> uint64(BLOCK_BITS)] = new, 1
    by_species = convert(view(repeat(around, 1), uint8), int32)
    store(work.moves, kind, load(work.moves, kind, 8) + by_species)


@kernel
def tally_moves(sites: Sites, scene: Scene, counted: bool) -> None:
    """What the loops have noted goes into the tile's tally, and unless `counted` its counts."""
    moves = sites.ledger.lists.workspace[0].moves
    for old in range(sites.species):
        for new in range(sites.species):
            kind = _kind(uint64(old), uint64(new))
            if old != new and bits(load(moves, kind, 8) != 0):
                _tally_kind(sites, scene, uint64(old), uint64(new), counted)


@kernel
def _tally_kind(sites: Sites, scene: Scene, old: uint64, new: uint64, counted: bool) -> None:
    ledger, species = sites.ledger, uint64(sites.species)
    moves = ledger.lists.workspace[0].moves
    tally, first, kind, ends = ledger.tally, scene.first, _kind(old, new), 0
    for there in range(species):
        count, moves[kind + there] = moves[kind + there], 0
        tally[first + ledger.pair_at[old * species + there]] -= count
        tally[first + ledger.pair_at[new * species + there]] += count
        ends += count
    changes, counts = ends >> 2 + sites.diagonals, ledger.counts[uint64(scene.tile)]
    tally[first + old] -= changes
    tally[first + new] += changes
    counts[old] -= changes * (not (counted or ledger.lists.ready[old]))
    counts[new] += changes * (not (counted or ledger.lists.ready[new]))
