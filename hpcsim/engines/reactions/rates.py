"""Searching the values that one rate can take. The points of a sweep share most of the answers."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcsim.engines.reactions.surroundings import space_of
from hpcsim.formulas import search
from hpcsim.formulas.places import Range
from hpcsim.formulas.search import Peak, Space
from hpcsim.formulas.terms import Term, follows_time, join
from hpcsim.lattice.domain import Domain
from hpcsim.lattice.extinction import FOREVER

_NOTHING = 1e-14  # what rounding may leave of a rate of 0


@dataclass(frozen=True)
class Rate:
    """A formula in whole numbers, for a reaction whose sites hold `before`."""

    term: Term
    before: tuple[int, ...]
    states: int
    domain: Domain
    discrete: bool
    ranges: tuple[Range, ...]  # of the covariates

    def space(self, steps: range, present: Sequence[bool] = ()) -> Space:
        """Return all that can occur in these steps, while only these species are present."""
        first, last = steps.start, max(steps.start, steps.stop - self.discrete)
        times = (first, last) if follows_time(self.term) else (0, 0)
        present = [*present, *[True] * (self.states - len(present))]
        return space_of(
            self.term, self.before, present, self.domain, times, self.discrete, self.ranges
        )

    def exceeding(self, function: str, level: float, steps: range) -> Peak | None:
        """Find a place where this function of the rate, or the rate itself, is over a level."""
        if isinstance(self.term, float):
            value = {"negative": -self.term, "abs": abs(self.term), "": self.term}[function]
            return None if value <= level else Peak(value, np.zeros(0))
        return _exceeding(self, function, level, steps.start, steps.stop)

    def usual(self, steps: range) -> float:
        """Return about its highest value while no species is very rare, nor nearly everywhere."""
        return self.term if isinstance(self.term, float) else _usual(self, steps.start, steps.stop)

    def highest(self, steps: range) -> float:
        """Return its highest value, to within a fifth."""
        if isinstance(self.term, float):
            return self.term
        return _highest(self, *((steps.start, steps.stop) if follows_time(self.term) else (0, 0)))

    def last_step(self, present: tuple[bool, ...]) -> int:
        """Return the last step after which it can still be above 0, or -1."""
        if isinstance(self.term, float):
            return FOREVER if self.term / 2 > 0 else -1
        return _last_step(self, present)


@functools.lru_cache(maxsize=4096)
def _exceeding(rate: Rate, function: str, level: float, first: int, end: int) -> Peak | None:
    term = join(function, rate.term) if function else rate.term
    return search.exceeding(term, rate.space(range(first, end)), level)


@functools.lru_cache(maxsize=4096)
def _usual(rate: Rate, first: int, end: int) -> float:
    space, few = rate.space(range(first, end)), rate.domain.sites // 100
    space.lows[:, space.counts] = np.maximum(space.lows[:, space.counts], few)
    space = space._replace(most=np.maximum(space.least, space.most - few))
    peak = search.exceeding(rate.term, space, -math.inf)
    return max(0, peak.value) if peak else 0


@functools.lru_cache(maxsize=2**16)
def _highest(rate: Rate, first: int, end: int) -> float:
    return search.highest(rate.term, rate.space(range(first, end)))


@functools.lru_cache(maxsize=2**16)
def _last_step(rate: Rate, present: tuple[bool, ...]) -> int:
    def is_positive(first: int) -> bool:
        space = rate.space(range(first, FOREVER + 2**30), present)
        return search.exceeding(rate.term, space, _NOTHING) is not None

    if is_positive(FOREVER):
        return FOREVER
    last, never = -1, FOREVER if follows_time(rate.term) and is_positive(0) else 0
    while never - last > 1:
        middle = min((last + never) // 2, 4 * last + 4)
        last, never = (middle, never) if is_positive(middle) else (last, middle)
    return last
