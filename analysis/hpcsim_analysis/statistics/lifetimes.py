"""The distribution of times that are known only to an interval, such as a step.

Between the ends of the intervals, the cumulative hazard is interpolated by a monotone cubic
(Fritsch and Butland, 1984). That is exact for a constant hazard, however high it is.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcsim_analysis.arrays import Flags, Floats, Integers

_NODES = np.linspace(0, 1, 65)  # within an interval, for integrals over it


class _Cells(NamedTuple):
    """The intervals in which some died, in order. An exact time is one of width 0."""

    start: Floats
    width: Floats
    deaths: Integers
    shares: Floats  # by cell and node: of its deaths, those up to there


@dataclass(frozen=True)
class Lifetimes:
    """Times of death, each known only to an interval or exactly.

    Each death lies after the edge before the one that `noted` numbers, and up to that one. `edges`
    are the steps at which the species was looked for, or None for every step.
    """

    noted: Integers
    exact: Floats  # the time of each death, or NaN where only its interval is known
    replicas: int
    breaks: Integers  # steps at which the hazard may jump
    end: int
    edges: Integers | None = None
    merged: int | None = None  # intervals are joined in pairs, from the first or the second

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """Return the earliest and the latest time of each death."""
        first, last = self.noted - 1, self.noted
        if self.merged is not None:
            first = first - (first + self.merged) % 2
            last = first + 2
        low, high = (
            one.clip(0, self.end) if self.edges is None else self.edges.take(one, mode="clip")
            for one in (first, last)
        )
        known = np.isfinite(self.exact)
        return np.where(known, self.exact, low), np.where(known, self.exact, high)

    @cached_property
    def coarser(self) -> list["Lifetimes"]:
        """Return the lifetimes as they would be known from every other edge."""
        if np.isfinite(self.exact).all():
            return []
        return [replace(self, merged=phase) for phase in (0, 1)]

    @cached_property
    def _grouped(self) -> tuple[_Cells, Integers]:
        low, high = self.bounds
        # Complex numbers sort by their real part first, so an exact time leads its interval.
        keys, index, deaths = np.unique(low + 1j * high, return_inverse=True, return_counts=True)
        start, stop = keys.real, keys.imag
        left = self.replicas - np.cumsum(deaths)
        with np.errstate(all="ignore"):
            rise = np.log1p(deaths / left)
            hazard = np.where(left * (stop - start) > 0, rise / (stop - start), np.nan)
            touching = stop[:-1] == start[1:]
            before, after = np.zeros((2, len(keys)))
            before[1:], after[:-1] = np.where(touching, [hazard[:-1], hazard[1:]], 0)
            before[np.isin(start, self.breaks) | (start == 0)] = np.nan
            after[np.isin(stop, self.breaks) | (stop == self.end)] = np.nan
            # The slopes at a cell's ends, over its mean slope. With one neighbour it is a parabola.
            first, last = (2 * other / (other + hazard) for other in (before, after))
            first = np.where(np.isnan(first), np.nan_to_num(2 - last, nan=1), first)[:, None]
            last = np.where(np.isnan(last[:, None]), 2 - first, last[:, None])
            u = _NODES
            cubic = u * u * (3 - 2 * u) + u * (1 - u) * (first * (1 - u) - last * u)
            shares = np.expm1(-rise[:, None] * cubic) / np.expm1(-rise[:, None])
        # An interval that none outlives has no hazard to go by, and its deaths are spread evenly.
        shares[np.isnan(hazard)] = _NODES
        return _Cells(start, stop - start, deaths, shares), index

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        """Return the mean and the variance of each death's time, given its interval."""
        cells, index = self._grouped
        chances, places = np.diff(cells.shares), (_NODES[1:] + _NODES[:-1]) / 2
        mean = chances @ places
        variance = chances @ places**2 - mean**2
        return (cells.start + cells.width * mean)[index], (cells.width**2 * variance)[index]

    def quantile(self, share: float, side: str = "left") -> float:
        """Return when this share of the replicas has died, or infinity.

        `side` decides on a plateau.
        """
        cells, wanted = self._grouped[0], share * self.replicas
        dead = np.cumsum(cells.deaths)
        k = int(np.sum(dead < wanted if side == "left" else dead <= wanted))
        if k == len(dead):
            return np.inf
        within = 1 - (dead[k] - wanted) / cells.deaths[k]
        return float(cells.start[k] + cells.width[k] * np.interp(within, cells.shares[k], _NODES))

    def of_replicas(self, died: Flags) -> Floats:
        """Return the mean time of each replica, which is the end for those that outlive it."""
        times = np.full(self.replicas, float(self.end))
        times[died] = self.moments[0]
        return times
