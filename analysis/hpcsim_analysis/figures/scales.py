"""A swept key as an axis."""

import math

import numpy as np
from matplotlib.axis import XAxis, YAxis
from matplotlib.ticker import MaxNLocator, NullFormatter

from hpcsim_analysis.arrays import Floats
from hpcsim_analysis.figures import style
from hpcsim_analysis.figures.names import axis_name, value_name
from hpcsim_analysis.formatting import Cell
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.reading.results import Results

_BEYOND = 0.25  # how far infinity stands past the last number, as a share of the axis


class Scale:
    """Places a swept key's values along an axis.

    Numbers lie at their true spacing, with infinity set apart. Other values lie evenly.
    """

    def __init__(self, results: Results, key: str | None) -> None:
        self.key, self._results = key, results
        values: list[Cell] = results.values(key) if key else [""]
        numbers = all(isinstance(value, int | float) for value in values)
        self.values = sorted(values) if numbers else values
        self._indices = {value: k for k, value in enumerate(self.values)}
        finite = [float(value) for value in self.values if numbers and value != math.inf]
        # Seeds are only names, and large whole numbers would run together.
        self.numeric = len(finite) > 1 and key != "seed" and max(finite) < 2**53
        self.log = False
        self.places: Floats = np.arange(len(values), dtype=float)
        if self.numeric:
            self.places = np.array(self.values, float)
            factors = np.divide(finite[1:], finite[:-1]) if finite[0] > 0 else [0]
            self.log = len(finite) > 2 and min(factors) > 1.2 and finite[-1] >= 16 * finite[0]
            first, last = self._to_even(self.places[[0, len(finite) - 1]])
            self.places[len(finite) :] = self._from_even(last + _BEYOND * (last - first))

    def index(self, point: Point) -> int:
        """Return the number of a point's value along the axis."""
        return self._indices[point.swept[self.key]] if self.key else 0

    def place(self, point: Point) -> float:
        """Return a point's coordinate along the axis."""
        return float(self.places[self.index(point)])

    def joined(self, point: Point) -> bool:
        """Return whether a line may run to this point from the one before."""
        return self.numeric and self.values[self.index(point)] != math.inf

    def edges(self) -> Floats:
        """Return the edges of cells round the values."""
        even = self._to_even(self.places)
        gaps = np.diff(even) if len(even) > 1 else np.ones(1)
        inner = (even[1:] + even[:-1]) / 2
        return self._from_even(np.array([even[0] - gaps[0] / 2, *inner, even[-1] + gaps[-1] / 2]))

    def label_axis(self, axis: XAxis | YAxis) -> None:
        """Give an axis the key's name, scale and ticks."""
        results, key = self._results, self.key
        axis.set_label_text(style.text(axis_name(results, key) if key else ""))
        if self.log:
            axis.axes.set(**{f"{axis.axis_name}scale": "log"})
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())
        if not self.numeric or self.values[-1] == math.inf or (self.log and len(self.values) < 6):
            ticks = self._spaced_out()
            names = [value_name(results, key, self.values[k]) if key else "" for k in ticks]
            axis.set_ticks(self.places[ticks], list(map(style.text, names)))
        elif all(isinstance(value, int) for value in self.values) and not self.log:
            axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))

    def _spaced_out(self) -> list[int]:
        """Return the values whose labels have room, counted from the last."""
        even = self._to_even(self.places)
        kept = [len(even) - 1]
        for k in range(len(even) - 2, -1, -1):
            if even[kept[-1]] - even[k] >= np.ptp(even) / 8.5:
                kept.append(k)
        return sorted({0, *(k for k in kept if even[k] - even[0] >= np.ptp(even) / 8.5)})

    def _to_even(self, places: Floats) -> Floats:
        return np.log(places) if self.log else places

    def _from_even(self, even: Floats) -> Floats:
        return np.exp(even) if self.log else even
