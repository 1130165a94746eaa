"""What every verb returns."""

import importlib
import os
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hpcsim_analysis.formatting import readable
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.reading.results import Results

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Finding:
    """A verb's tables by name, the first being its main one, and its notes on what it chose."""

    tables: dict[str, pd.DataFrame]
    notes: list[str]
    _draft: "Draft"

    @property
    def table(self) -> pd.DataFrame:
        return next(iter(self.tables.values()))

    def figure(self) -> "Figure":
        """A new matplotlib figure of this finding."""
        from hpcsim_analysis.figures.style import styled

        module = importlib.import_module(f"hpcsim_analysis.figures.{self._draft.verb}")
        with styled():
            return module.draw(self._draft)

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Save the figure as PNG, SVG or PDF, as the name's ending says."""
        from hpcsim_analysis.figures.style import save

        save(self.figure(), path)

    def __repr__(self) -> str:
        return readable(self.table)


@dataclass
class Draft:
    """A verb's rows and notes as they are gathered, point by point. Figures are drawn from it."""

    verb: str
    results: Results
    rows: dict[str, dict[Point, list[dict[str, Any]]]] = field(default_factory=dict)
    extras: dict[Any, Any] = field(default_factory=dict)  # for the figure alone

    def __post_init__(self) -> None:
        self._caveats = self.results.caveats()
        self._notes: dict[str, list[Point | None]] = defaultdict(list)

    def add(self, table: str, point: Point, **columns: Any) -> None:
        """Add rows. A column is one value for all of them, or an array with one for each."""
        self.rows.setdefault(table, {}).setdefault(point, []).append(columns)

    def add_by_time(self, table: str, point: Point, times: range, **columns: Any) -> None:
        """Add a row for each time and species, from arrays with those two axes."""
        shape = len(times), len(point.species)
        flat = {name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()}
        names = np.tile(np.array(point.species, object), len(times))
        self.add(
            table,
            point,
            time=np.arange(times.start, times.stop, times.step).repeat(shape[1]),
            species=names,
            **flat,
        )

    def note(self, text: str, point: Point | None = None) -> None:
        self._notes[text].append(point)

    def frame(self, table: str, point: Point | None = None) -> pd.DataFrame:
        """One point's rows, or all rows after a column for each swept key."""
        rows = self.rows.get(table, {})
        if point is not None:
            return _join([({}, part) for part in rows.get(point, [])])
        parts = [(point, part) for point, some in rows.items() for part in some]
        taken = {name for _, part in parts for name in part}
        names = {key: f"sweep.{key}" if key in taken else key for key in self.results.swept}
        return _join([({names[k]: v for k, v in p.swept.items()}, part) for p, part in parts])

    def finish(self, *order: str) -> Finding:
        notes = list(self._caveats)
        for text, noted in self._notes.items():
            points = [point for point in dict.fromkeys(noted) if point is not None]
            if 0 < len(points) < len(self.results.points):
                labels = "; ".join(point.label for point in points[:3])
                more = f" and {len(points) - 3} more points" if len(points) > 3 else ""
                text += f" (at {labels}{more})"
            notes.append(text)
        return Finding({name: self.frame(name) for name in order if name in self.rows}, notes, self)


def _join(parts: list[tuple[Mapping[str, Any], Mapping[str, Any]]]) -> pd.DataFrame:
    lengths = [max((len(v) for v in own.values() if np.ndim(v)), default=1) for _, own in parts]
    merged = [{**swept, **own} for swept, own in parts]
    columns = {}
    for name in dict.fromkeys(name for part in merged for name in part):
        pieces = []
        for part, length in zip(merged, lengths, strict=True):
            piece = np.asarray(part.get(name, np.nan))
            pieces.append(
                np.broadcast_to(piece.astype(object) if piece.dtype.kind in "Ub" else piece, length)
            )
        columns[name] = pieces[0].copy() if len(pieces) == 1 else np.concatenate(pieces)
    return pd.DataFrame(columns, copy=False)
