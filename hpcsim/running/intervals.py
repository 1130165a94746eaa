"""Giving the driver each stage's rules, as it comes to them."""

import functools
from typing import NamedTuple

import numpy as np

from hpcsim.engines.interface import Region
from hpcsim.experiment.point import Point
from hpcsim.kernels.aliases import Rules
from hpcsim.kernels.structs import Struct, address_of
from hpcsim.lattice.extinction import Reachability, reachability_of
from hpcsim.lattice.stepping import Context
from hpcsim.lattice.timeline import Interval

_KEPT = 2**14  # of each kind, for the replicas that follow
_SUBSTEP = 100  # nanoseconds, if no tile runs


class _Rules(NamedTuple):
    given: Rules
    adopted: Struct


class Intervals:
    """The latest interval of each stage. Until a stage has one, it has an empty one."""

    def __init__(self, point: Point, region: Region, context: Context, ranks: int) -> None:
        self._point, self._region, self._context, self._ranks = point, region, context, ranks
        self.empty = Interval(reachability=reachability_of([], (), range(0)))
        self.addresses = np.full(len(point.stages), address_of(self.empty))
        self._latest: dict[int, tuple[Interval, _Rules]] = {}
        self._rules = functools.lru_cache(_KEPT)(self._new_rules)
        self._timing = functools.lru_cache(_KEPT)(self._new_timing)
        self._reachability = functools.lru_cache(_KEPT)(self._new_reachability)

    def prepare(self, index: int, step: int) -> None:
        """Make a stage's interval the one that has this step."""
        stage = self._point.stages[index]
        steps = stage.dynamics.interval(step, self._point.tiling)
        values, substeps, price = self._timing(index, steps)
        interval = self._latest[index][0] if index in self._latest else self.empty.replaced()
        rules = self._rules(index, values)
        self._latest[index], self.addresses[index] = (interval, rules), address_of(interval)
        interval.first, interval.end = (
            (step, step + 1) if stage.maps.timed else (steps.start, steps.stop)
        )
        interval.advance = self._region.advance_at(rules.adopted, self._context)
        interval.rules, interval.counting = address_of(rules.adopted), stage.dynamics.follows_counts
        interval.substeps, interval.price = substeps, price

    def link_anew(self) -> None:
        """Find the kernels again, since the region's struct may have another type."""
        for interval, rules in self._latest.values():
            interval.advance = self._region.advance_at(rules.adopted, self._context)

    def provide(self, index: int) -> None:
        """Have the region supply what it lacks under a stage's rules."""
        self._region.provide(self._latest[index][1].given, self._context)

    def find_reachability(self, index: int, supply: tuple[int, ...], step: int) -> None:
        """Give a stage's interval the reactions that can happen from this step on."""
        first = step if self._point.stages[index].dynamics.timed else 0
        self._latest[index][0].reachability = self._reachability(index, supply, first)

    def _new_rules(self, index: int, values: tuple[tuple[str, float], ...]) -> _Rules:
        given = self._point.stages[index].dynamics.rules(dict(values))
        return _Rules(given, self._region.adopt(given))

    def _new_timing(
        self, index: int, steps: range
    ) -> tuple[tuple[tuple[str, float], ...], int, int]:
        """Return the parameters' values in an interval, its substeps, and the price of one."""
        point, stage = self._point, self._point.stages[index]
        substeps, seconds = point.substeps(stage, steps.start), point.overhead(stage)
        if self._region.activity is None or self._ranks > 1:
            seconds += point.domain.sites / self._ranks * point.cost(stage)
            tiles = point.tiling.counts[0] * point.tiling.counts[1]
            seconds += substeps * (3e-4 if self._ranks > 1 else 3e-7 * tiles)
        price = min(_SUBSTEP + int(1e9 * seconds / substeps), 2**50)
        return tuple(point.values_at(stage, steps.start).items()), substeps, price

    def _new_reachability(self, index: int, supply: tuple[int, ...], step: int) -> Reachability:
        return reachability_of(*self._point.stages[index].dynamics.reactions(supply, step))
