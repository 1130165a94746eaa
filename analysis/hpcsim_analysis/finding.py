"""What every verb returns, and the builder in which it is gathered."""

import os
import pkgutil
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hpcsim_analysis.arrays import Flags
from hpcsim_analysis.caveats import Caveat, of_point, of_results
from hpcsim_analysis.formatting import CAVEATS, INTERVAL, Cell, exact_array, readable
from hpcsim_analysis.reading.point import Point, Window, as_array
from hpcsim_analysis.reading.results import Results
from hpcsim_analysis.statistics.samples import Estimate
from hpcsim_analysis.verb import Verb

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# One value for all the rows that are added together, or one for each.
Column = Cell | np.generic | Sequence[Cell] | NDArray[np.generic]
Detail = TypeVar("Detail")


@dataclass(frozen=True, repr=False)
class Finding:
    """A verb's tables by name, the first being its main one, and its notes.

    The notes say what was chosen, and explain each word in the tables' column `caveats`.
    """

    tables: dict[str, pd.DataFrame]
    notes: list[str]
    _builder: "FindingBuilder[object]"

    @property
    def table(self) -> pd.DataFrame:
        return next(iter(self.tables.values()))

    def figure(self) -> "Figure":
        """A new matplotlib figure of this finding, with its caveats at the foot."""
        from hpcsim_analysis.figures.style import footnote, styled

        with styled():
            figure: Figure = pkgutil.resolve_name(self._builder.verb.figure)(self._builder)
            if caveats := self._builder.caveats_in_brief():
                footnote(figure, f"Caveats: {'; '.join(caveats)}.")
        return figure

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Save the figure as PNG, SVG or PDF, as the name's ending says."""
        from hpcsim_analysis.figures.style import save

        save(self.figure(), path)

    def __repr__(self) -> str:
        return as_text(self, next(iter(self.tables)))


def as_text(finding: Finding, table: str) -> str:
    return readable(finding.tables[table], swept_columns(finding, table))


def swept_columns(finding: Finding, table: str) -> list[str]:
    return list(finding.tables[table])[: len(finding._builder.results.swept)]


class _Flag(NamedTuple):
    label: str
    rows: Mapping[str, Cell]  # it is on the rows that have these values


class FindingBuilder(Generic[Detail]):
    """A verb's rows, notes and caveats as they are gathered, point by point.

    The verb's figure is drawn from it, and from the `details` that the verb leaves for that.
    """

    def __init__(self, verb: Verb, results: Results) -> None:
        self.verb, self.results = verb, results
        self.rows: dict[str, dict[Point, list[dict[str, Column]]]] = {}
        self.details: dict[Point, Detail] = {}
        self.axes = results.ordered_axes()
        self._general = of_results(results)
        self._notes: dict[str, list[Point | None]] = defaultdict(list)
        self._flags: dict[Point, list[_Flag]] = defaultdict(list)
        for point in results.points:
            self._flags[point] += [_Flag(label, {}) for label in of_point(point)]

    def add(self, table: str, point: Point, **columns: Column | Estimate) -> None:
        """Add rows. A column is one value for all of them, an array, or an `Estimate`."""
        part: dict[str, Column] = {}
        for name, column in columns.items():
            if isinstance(column, Estimate):
                part[f"{name}_stderr"], part[name + INTERVAL] = column.stderr, column.margin()
            part[name] = column.value if isinstance(column, Estimate) else column
        self.rows.setdefault(table, {}).setdefault(point, []).append(part)

    def add_by_time(self, table: str, point: Point, times: Window, **columns: Column) -> None:
        """Add a row for each time and species, from arrays with those two axes."""
        shape = len(times), len(point.species)
        flat = {name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()}
        names = np.tile(np.array(point.species, object), len(times))
        self.add(table, point, time=as_array(times).repeat(shape[1]), species=names, **flat)

    def note(self, text: str, point: Point | None = None) -> None:
        """Say what was chosen."""
        self._notes[text].append(point)

    def flag(self, point: Point, caveat: Caveat, **rows: Cell) -> None:
        """Put a caveat on a point's rows, or on those that have these values."""
        self.note(f"{caveat.label}: {caveat.explanation}", point)
        self._flags[point].append(_Flag(caveat.label, rows))

    def frame(self, table: str, point: Point | None = None) -> pd.DataFrame:
        """One point's rows, or all rows after a column for each swept key."""
        rows = self.rows.get(table, {})
        chosen = list(rows) if point is None else [point]
        parts = [(one, part) for one in chosen for part in rows.get(one, [])]
        lengths = [
            max((np.size(v) for v in part.values() if np.ndim(v)), default=1) for _, part in parts
        ]
        given = {name for _, part in parts for name in part}
        columns = {}
        for key in self.results.swept if point is None else []:
            values = exact_array([one.swept[key] for one, _ in parts]).repeat(lengths)
            columns[f"sweep.{key}" if key in {*given, CAVEATS} else key] = values
        for name in _declared(self.verb.tables[table]):
            if name in given:
                columns[name] = _column([part.get(name, np.nan) for _, part in parts], lengths)
        caveats = [self._caveats_of(*pair, n) for pair, n in zip(parts, lengths, strict=True)]
        if CAVEATS in self.verb.tables[table] or any(np.any(one != "") for one in caveats):
            columns[CAVEATS] = _column(caveats, lengths)
        return pd.DataFrame(columns, copy=False)

    def caveats_in_brief(self) -> list[str]:
        """Each caveat's label, and whom it concerns if not all."""
        shown = {point for rows in self.rows.values() for point in rows}
        where: dict[str, list[tuple[Point, Cell | None]]] = defaultdict(list)
        for point, flags in self._flags.items():
            for label, rows in flags:
                if point in shown and rows.get("species", "") != point.background:
                    where[label].append((point, rows.get("species")))
        brief = []
        for label, found in where.items():
            points, species = (list(dict.fromkeys(part)) for part in zip(*found, strict=True))
            limits = [str(one) for one in species] * (None not in species and len(species) <= 3)
            if len(points) < len(shown):
                limits.append(f"{len(points)} of {len(shown)} points")
            brief.append(label + (f" ({', '.join(limits)})" if limits else ""))
        return brief

    def finish(self) -> Finding:
        notes = list(self._general)
        for text, noted in self._notes.items():
            points = [point for point in dict.fromkeys(noted) if point is not None]
            if 0 < len(points) < len(self.results.points):
                labels = "; ".join(point.label for point in points[:3])
                more = f" and {len(points) - 3} more points" if len(points) > 3 else ""
                text += f" (at {labels}{more})"
            notes.append(text)
        tables = {name: self.frame(name) for name in self.verb.tables if name in self.rows}
        return Finding(tables, notes, cast("FindingBuilder[object]", self))

    def _caveats_of(self, point: Point, part: Mapping[str, Column], length: int) -> Column:
        """One text for all rows of the part, or an array of them."""
        marked: dict[str, Flags | np.bool_] = {}
        for label, rows in self._flags[point]:
            hits = [np.asarray(part.get(name)) == value for name, value in rows.items()]
            marked[label] = marked.get(label, np.False_) | np.all(
                np.broadcast_arrays(True, *hits), axis=0
            )
        if not any(map(np.ndim, marked.values())):
            return "; ".join(label for label, on in marked.items() if on)
        texts = np.full(length, "", object)
        for label, on in marked.items():
            on = np.broadcast_to(on, length)
            texts[on] += np.where(texts[on] == "", label, f"; {label}").astype(object)
        return texts


def _declared(columns: str) -> list[str]:
    """Intervals come after all the other columns."""
    words = columns.split()
    names = [word.rstrip("±") for word in words]
    main = [
        name + ending
        for name, word in zip(names, words, strict=True)
        for ending in (["", "_stderr"] if word != name else [""])
    ]
    return main + [name + INTERVAL for name in names]


def _column(pieces: list[Column], lengths: list[int]) -> NDArray[np.generic]:
    arrays = (np.asarray(piece) for piece in pieces)
    full = [
        np.broadcast_to(array.astype(object) if array.dtype.kind in "Ub" else array, length)
        for array, length in zip(arrays, lengths, strict=True)
    ]
    return np.concatenate(full) if full else np.zeros(0, object)
