"""Advancing a tile by attempts or by lists, whichever its counts make cheaper.

Both give the exact chain, and either may stop and hand the rest of the time to the other, since the
chain has no memory. The choice sees only the frame's counts and the rates. A tile in which nothing
can happen falls asleep, until one of its frame's sites is changed.
"""

import math
from types import ModuleType
from typing import get_args

from hpcsim.engines.reactions import lists as turns
from hpcsim.engines.reactions.ledger import fill, release_around, take_stock
from hpcsim.engines.sites import census
from hpcsim.engines.sites import tile as tiles
from hpcsim.engines.sites.tile import Sites
from hpcsim.kernels.aliases import Kernel, Rules
from hpcsim.kernels.jit import bind, unbound
from hpcsim.kernels.random import fold
from hpcsim.lattice.stepping import Context
from hpcsim.lattice.tiling import Method

METHODS: tuple[Method, ...] = get_args(Method)
_AUTO, _ATTEMPTS, _LISTS = range(3)

# Nanoseconds, as in `lists.py`: what attempts cost beyond their own time.
_COPY = 0.08  # of a tile's site, there and back
_VISIT = 120.0
_GLANCE = 10.0  # at a tile that has no turn

_LONGEST_RUN = 8  # attempts a site, after which `auto` looks again


def bind_advance(run_frame: Kernel, turns_of: ModuleType) -> Kernel:
    """`turns_of` is `table_turns` or `formula_turns`."""
    names = "plan", "may_sleep", "take_turns", "attempt_rate", "cost_of_attempts", "dearness"
    attempt = bind(tiles.run_copy, run_frame=run_frame)
    return bind(_advance, attempt=attempt, **{name: getattr(turns_of, name) for name in names})


attempt: Kernel = unbound
plan: Kernel = unbound
may_sleep: Kernel = unbound
take_turns: Kernel = unbound
attempt_rate: Kernel = unbound
cost_of_attempts: Kernel = unbound
dearness: Kernel = unbound


def _advance(sites: Sites, rules: Rules, context: Context) -> bool:
    ledger, lists, tiled = sites.ledger, sites.ledger.lists, sites.margin != (0, 0)
    index = tiles.index_of(sites, context.tile)
    tile, counts = ledger.tiles[index], ledger.counts[index]
    left, key = context.duration, context.key
    if tile.rate and turns.waits_out(key, tile.rate * left):
        ledger.spent[0] += _GLANCE
        return True
    tile.rate = 0
    if tiled:
        upcoming = tiles.index_of(sites, context.upcoming)
        turns.prefetch_tile(sites, upcoming, 2 * upcoming - index)
    while left > 0:
        copied = tile.stale > 0
        if copied:
            tiles.copy_in(sites, tile)
            take_stock(sites, index, tiles.frame_of(sites, tile, index))
        scene, time = turns.scene_of(sites, index), context.time + (context.duration - left)
        area, seen = scene.rows * scene.columns, context.counts if tiled else counts
        extras = area * census.cost(sites) + (area * _COPY * tiled + _VISIT) / context.duration
        rest = Context(context.tile, context.upcoming, left, key, time, seen, context.changes)

        most = (
            math.inf if lists.method == _LISTS else area * cost_of_attempts(sites, rules) + extras
        )
        span = plan(sites, rules, scene, rest, left, most)
        if span and turns.is_frozen(lists, counts):
            if may_sleep(sites, rules, counts):
                ledger.asleep[tile.slot] = 1
                break
            if lists.method != _ATTEMPTS:
                left -= span
                continue
        cost = area * cost_of_attempts(sites, rules) + extras
        by_lists = span > 0 and lists.method != _ATTEMPTS
        if by_lists:
            own = turns.choose_listed(lists, counts, area, tiled / context.duration)
            by_lists = own * dearness(sites, rules) < cost or lists.method == _LISTS
        if by_lists and tiled and span == context.duration:
            rate = turns.total_rate(sites, scene)
            if turns.waits_out(key, rate * span):
                tile.rate = rate * (lists.bounds is None)  # those of formulas follow much else
                break
        if by_lists:
            turns.make_ready(sites, scene, copied)
            left -= span - take_turns(sites, rules, scene, rest, span)
        else:
            span, rate = left, attempt_rate(sites, rules)
            if lists.method == _AUTO and rate * left > 2 * _LONGEST_RUN:
                span = _LONGEST_RUN / rate
            if not copied:
                tiles.copy_in(sites, tile)
            release_around(sites, tile)
            fill(lists.ready, 0)
            attempt(
                sites,
                rules,
                Context(context.tile, context.upcoming, span, key, time, seen, context.changes),
            )
            ledger.spent[0] += (area * cost_of_attempts(sites, rules) + extras) * span
            left -= span
        key = fold(key, 0)
    if tiled:
        turns.put_away(sites, index)
    ledger.spent[0] += _VISIT
    return True
