"""Finding the highest value that a formula can take, by branch and bound.

Boxes of times and counts are halved until interval arithmetic shows that they hold nothing higher
than what has been found. If too many are left, only the most promising are followed.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim.formulas.machine import Floats, T, assemble, bound_boxes
from hpcsim.formulas.terms import Term

_MOST_BOXES = 256
_MOST_HALVINGS = 250
_NARROWEST = 1e-14  # of a box, relative to its place, or to 1


class Space(NamedTuple):
    """All that can occur: boxes, each with a row of the machine's variables in `lows` and `highs`.

    The counts are whole numbers, and their sum lies between a box's `least` and `most`.
    """

    lows: Floats
    highs: Floats
    least: Floats
    most: Floats
    counts: list[int]  # their columns
    whole_time: bool = False

    def take(self, boxes: NDArray[np.int64] | NDArray[np.bool_]) -> "Space":
        lows, highs, least, most = self.lows, self.highs, self.least, self.most
        return Space(lows[boxes], highs[boxes], least[boxes], most[boxes], *self[4:])


class Peak(NamedTuple):
    value: float  # it may be NaN, which counts as the highest of all
    variables: Floats


def span_of_time(first: float, last: float, whole: bool) -> Space:
    """Return a space in which only the time varies."""
    lows, highs, none = np.full((1, 1), float(first)), np.full((1, 1), float(last)), np.zeros(1)
    return Space(lows, highs, none, none, [], whole)


def exceeding(term: Term, space: Space, level: float) -> Peak | None:
    """Find a place at which the term is over this level, or is not a number."""
    peak = _search(term, space, level, math.inf)
    return None if peak.value <= level else peak


def highest(term: Term, space: Space) -> float:
    """Return a term's highest value to within a fifth, and at least 0."""
    return max(_search(term, space, 0, 1.2).value, 0)


def _search(term: Term, space: Space, level: float, gain: float) -> Peak:
    """Search for a value over the level, and then only for one that is `gain` times as high."""
    program, best = assemble(term), Peak(-math.inf, np.zeros(0))
    scale = np.maximum((space.highs - space.lows).max(axis=0, initial=0), 1e-300)
    for _ in range(_MOST_HALVINGS):
        if not len((space := _tightened(space)).lows):
            break
        samples = _samples(space)
        values = bound_boxes(program, samples, samples)
        if not values[k := values.argmax()] <= best.value:
            best = Peak(float(values[k]), samples[k])
        if not best.value <= level and not math.isfinite(level := gain * best.value):
            break
        tops = bound_boxes(program, space.lows, space.highs)
        widths = space.highs - space.lows
        widths[widths < _NARROWEST * np.maximum(1, np.abs(space.highs))] = 0
        if (poles := (tops == math.inf) & ~widths.any(axis=1)).any():
            return Peak(math.inf, space.lows[poles][0])
        left = np.flatnonzero(~(tops <= level) & widths.any(axis=1))
        promise = values.reshape(-1, len(tops)).max(axis=0)[left], tops[left]
        left = left[np.lexsort(promise)[-_MOST_BOXES:]]
        space = _halved(space.take(left), (widths[left] / scale).argmax(axis=1))
    return best


def _tightened(space: Space) -> Space:
    """Cut off the counts whose sum is out of range, as far as boxes can."""
    lows, highs = space.lows[:, space.counts], space.highs[:, space.counts]
    room, excess = space.most - lows.sum(axis=1), highs.sum(axis=1) - space.least
    space.highs[:, space.counts] = np.minimum(highs, lows + room[:, None])
    space.lows[:, space.counts] = np.maximum(lows, highs - excess[:, None])
    return space.take(np.flatnonzero((space.lows <= space.highs).all(axis=1)))


def _samples(space: Space) -> Floats:
    """Return three places in each box: at or near its lowest corner, its middle and its highest."""
    samples = []
    for share in 0, 0.5, 1:
        places = space.lows + share * (space.highs - space.lows)
        whole = space.counts + [T] * space.whole_time
        places[:, whole] = np.floor(places[:, whole])
        for column in space.counts[:: -1 if share else 1]:
            total = places[:, space.counts].sum(axis=1)
            moved = places[:, column] + total.clip(space.least, space.most) - total
            places[:, column] = moved.clip(space.lows[:, column], space.highs[:, column])
        samples.append(places)
    return np.concatenate(samples)


def _halved(space: Space, columns: NDArray[np.int64]) -> Space:
    boxes = np.arange(len(columns))
    middle = (space.lows[boxes, columns] + space.highs[boxes, columns]) / 2
    whole = np.isin(columns, space.counts + [T] * space.whole_time)
    middle = np.where(whole, np.floor(middle), middle)
    halves = space.take(np.concatenate([boxes, boxes]))
    halves.highs[boxes, columns], halves.lows[boxes + len(boxes), columns] = middle, middle + whole
    return halves
