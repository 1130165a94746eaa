"""What every verb returns, and the builder in which it is gathered."""

import io
import os
import pkgutil
import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Generic, TypeVar, cast

import numpy as np
import pandas as pd

from hpcsim_analysis.caveats import Caveat, of_point, of_results, of_the_run
from hpcsim_analysis.errors import AnalysisError
from hpcsim_analysis.formatting import CAVEATS, INTERVAL, Cell, exact_array, write_text
from hpcsim_analysis.geotiff import write_geotiff
from hpcsim_analysis.images import expect_applicable, for_images
from hpcsim_analysis.outputs import checked_output
from hpcsim_analysis.reading.point import Point, Window, as_array
from hpcsim_analysis.reading.results import Results
from hpcsim_analysis.rows import GAP, Column, RowCaveats, Rows, join
from hpcsim_analysis.statistics.samples import Estimate
from hpcsim_analysis.verb import Verb

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ALIKE = 8

Detail = TypeVar("Detail")


@dataclass(frozen=True, repr=False, eq=False)
class Finding:
    """A verb's tables by name, the first being its main one, and its notes.

    The notes say what was chosen, and explain each word in the tables' column `caveats`.
    """

    notes: list[str]
    _builder: "FindingBuilder[object]"

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables by name."""
        return {name: self._builder.frame(name) for name in table_names(self)}

    @property
    def table(self) -> pd.DataFrame:
        """Return the main table."""
        return next(iter(self.tables.values()))

    def figure(self) -> "Figure":
        """Draw a new matplotlib figure of this finding, with its caveats at the foot."""
        from hpcsim_analysis.figures.fonts import missing_letters
        from hpcsim_analysis.figures.style import footnote, styled

        builder = self._builder
        with styled(builder.results):
            figure: Figure = pkgutil.resolve_name(builder.verb.figure)(builder)
            if builder.results.zone is not None:
                footnote(figure, f"Within the zone {builder.results.zone}.")
            if caveats := builder.caveats_in_brief():
                footnote(figure, f"Caveats: {'; '.join(caveats)}.")
        if (note := missing_letters(builder.results)) and note not in self.notes:
            self.notes.append(note)
        return figure

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Save the figure as PNG, SVG or PDF, as the name's ending says."""
        from hpcsim_analysis.figures.style import save

        results = self._builder.results
        file = checked_output(path, f"{results.name}-{self._builder.verb.name}.png", results)
        save(self.figure(), file)

    def save_map(self, path: str | os.PathLike[str], column: str | None = None) -> None:
        """Save the maps of `occupancy`, `snapshots` or `arrival` as a GeoTIFF, a band a species.

        `column` is another column of the table `sites` than the verb's own, such as "arrived".
        """
        builder = self._builder
        verb, results = builder.verb, builder.results
        if not verb.bands:
            raise AnalysisError(f"{verb.name} has no map; occupancy, snapshots and arrival do")
        if not (bands := list(pkgutil.resolve_name(verb.bands)(builder, column))):
            raise AnalysisError("there is no species to map, besides the background")
        file = checked_output(path, f"{results.name}-{verb.name}.tif", results)
        caveats = "; ".join(builder.caveats_in_brief())
        write_geotiff(file, bands, {"verb": verb.name} | ({"caveats": caveats} if caveats else {}))
        for ending in ".aux.xml", ".ovr":
            note = f"a GIS may take {file}{ending} for part of the new map: delete it if it is old"
            if os.path.exists(f"{file}{ending}") and note not in self.notes:
                self.notes.append(note)

    def __repr__(self) -> str:
        write_text(*table_of(self, table_names(self)[0]), text := io.StringIO())
        return text.getvalue().rstrip("\n")


def table_names(finding: Finding) -> list[str]:
    """Return the names of a finding's tables, without making them."""
    return [name for name in finding._builder.verb.tables if name in finding._builder.rows]


def table_of(finding: Finding, name: str) -> tuple[pd.DataFrame, list[str]]:
    """Return one table, without making the others, and those of its columns that are swept keys."""
    table = finding.tables[name] if "tables" in vars(finding) else finding._builder.frame(name)
    return table, list(table)[: len(finding._builder.swept_in(name))]


class FindingBuilder(Generic[Detail]):
    """Gathers a verb's rows, notes and caveats, point by point.

    The verb's figure is drawn from it, and from the `details` that the verb leaves for that.
    `handled` are the labels of the files' own caveats that do not concern this verb.
    """

    def __init__(self, verb: Verb, results: Results, handled: Collection[str] = ()) -> None:
        expect_applicable(verb.name, results)
        self.verb, self.results = verb, results
        self.rows: dict[str, dict[Point, list[Rows]]] = {}
        self.details: dict[Point, Detail] = {}
        self.axes = results.ordered_axes()
        # By table, the swept keys along which its rows sum up, and which get no column there.
        self.pooled: dict[str, list[str]] = defaultdict(list)
        self._general = [one for one in of_results(results) if one.partition(":")[0] not in handled]
        self._notes: dict[str, list[Point | None]] = defaultdict(list)
        self._caveats = {
            point: RowCaveats(label for label in of_point(point) if label not in handled)
            for point in results.points
        }
        for point in results.points:
            for caveat in of_the_run(point):
                self.flag(point, caveat)

    def add(self, table: str, point: Point, **columns: Column | Estimate) -> None:
        """Add rows. The columns are broadcast against each other, as numpy does."""
        plain: dict[str, Column] = {}
        for name, column in columns.items():
            if isinstance(column, Estimate):
                plain[f"{name}_stderr"], plain[name + INTERVAL] = column.stderr, column.margin()
            plain[name] = column.value if isinstance(column, Estimate) else column
        self.rows.setdefault(table, {}).setdefault(point, []).append(Rows(plain))

    def add_by_time(self, table: str, point: Point, times: Window, **columns: Column) -> None:
        """Add a row for each time and species, from arrays with those two axes."""
        self.add(table, point, time=as_array(times)[:, None], species=point.species, **columns)

    def keep_if_empty(self, table: str, why: str) -> None:
        """Keep a table that has got no rows, with its columns and a note of the cause."""
        if table not in self.rows:
            self.rows[table] = {}
            self.note(f"the table {table} is empty: {why}")

    def note(self, text: str, point: Point | None = None) -> None:
        """Say what was chosen."""
        self._notes[text].append(point)

    def flag(self, point: Point, caveat: Caveat, **rows: Cell) -> None:
        """Put a caveat on a point's rows, or on those that have these values."""
        caveat = for_images(caveat) if point.setup.observed else caveat
        self.note(f"{caveat.label}: {caveat.explanation}", point)
        self.attach_label(point, caveat.label, **rows)

    def attach_label(self, point: Point, label: str, **rows: Cell) -> None:
        """Do as `flag` does, for a caveat that has its note already."""
        self._caveats[point].add(label, rows)

    def swept_in(self, table: str) -> list[str]:
        """Return the swept keys that get a column in this table."""
        return [key for key in self.results.swept if key not in self.pooled[table]]

    def frame(self, table: str, point: Point | None = None) -> pd.DataFrame:
        """Return one point's rows, or all rows after a column for each swept key."""
        by_point = self.rows.get(table, {})
        chosen = list(by_point) if point is None else [point]
        points = [one for one in chosen for _ in by_point.get(one, [])]
        parts = [rows for one in chosen for rows in by_point.get(one, [])]
        given, columns = {name for rows in parts for name in rows.columns}, {}
        if table in self.rows and not by_point:
            given = _promised(self.verb.tables[table])
        for key in self.swept_in(table) if point is None else []:
            values = exact_array([one.swept[key] for one in points]).repeat(list(map(len, parts)))
            columns[f"sweep.{key}" if key in {*given, CAVEATS} else key] = values
        for name in _declared(self.verb.tables[table]):
            if name in given:
                columns[name] = join(parts, [rows.columns.get(name, GAP) for rows in parts])
        if self.results.zone is not None:
            columns["zone"] = join(parts, [np.array(self.results.zone, object)] * len(parts))
        caveats = [self._caveats[one].on(rows) for one, rows in zip(points, parts, strict=True)]
        if CAVEATS in self.verb.tables[table] or any((one != "").any() for one in caveats):
            columns[CAVEATS] = join(parts, caveats)
        return pd.DataFrame(columns, copy=False)

    def caveats_in_brief(self) -> list[str]:
        """Return each caveat's label, and whom it concerns if not all."""
        shown = {point for rows in self.rows.values() for point in rows}
        where: dict[str, list[tuple[Point, Cell | None]]] = defaultdict(list)
        for point, caveats in self._caveats.items():
            for label, name in caveats.values_of("species") if point in shown else []:
                if name is None or name != point.background:
                    where[label].append((point, name))
        brief = []
        for label, found in where.items():
            points, species = (list(dict.fromkeys(part)) for part in zip(*found, strict=True))
            limits = [str(one) for one in species] * (None not in species and len(species) <= 3)
            if len(points) < len(shown):
                limits.append(f"{len(points)} of {len(shown)} points")
            brief.append(label + (f" ({', '.join(limits)})" if limits else ""))
        return brief

    def finish(self) -> Finding:
        """Return the finding. Of many notes that differ only in numbers, it keeps the first."""
        alike: dict[str, list[str]] = defaultdict(list)  # but for their numbers
        for text in self._notes:
            alike[re.sub(r"\d+", "", text)].append(text)
        notes = list(self._general)
        for texts in alike.values():
            notes += map(self._with_points, texts[:_MOST_ALIKE])
            if len(texts) > _MOST_ALIKE:
                notes[-1] += f". There are {len(texts) - _MOST_ALIKE:,} more notes like this"
        return Finding(notes, cast("FindingBuilder[object]", self))

    def _with_points(self, text: str) -> str:
        points = [point for point in dict.fromkeys(self._notes[text]) if point is not None]
        if not 0 < len(points) < len(self.results.points):
            return text
        more = f" and {len(points) - 3} more points" if len(points) > 3 else ""
        return f"{text} (at {'; '.join(point.label for point in points[:3])}{more})"


def _promised(columns: str) -> set[str]:
    """Return the columns that any row of the table would have."""
    endings = {True: ["", "_stderr", INTERVAL], False: [""]}
    words = (word for word in columns.split() if word != CAVEATS)
    return {word.rstrip("±") + ending for word in words for ending in endings["±" in word]}


def _declared(columns: str) -> list[str]:
    """Return a table's columns in order. Intervals come after all the others."""
    words = columns.split()
    names = [word.rstrip("±") for word in words]
    main = [
        name + ending
        for name, word in zip(names, words, strict=True)
        for ending in (["", "_stderr"] if word != name else [""])
    ]
    return main + [name + INTERVAL for name in names]
