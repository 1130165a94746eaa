"""A map as a table of text, however a spreadsheet, R or pandas saved it."""

import csv
import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hpcsim.decoding import decode
from hpcsim.errors import InputError, shown
from hpcsim.lattice.subdomain import Rect
from hpcsim.maps.labels import Labels, as_number, find_margins
from hpcsim.maps.readers import Reader, Window

# Blank lines, Excel's `sep=;` and comments. A spreadsheet's error, such as #¡VALOR!, is a cell.
_NO_ROW = re.compile(r' *\n?\Z|"?sep=|#(?![^\sa-z,;#]+[ \t,;]|#+[\t,;])')
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}[.,]\d{3}")


class Table(Reader):
    """It is parsed whole once, to find the map in it. After that only a window's rows are."""

    def __init__(self, path: Path, labels: Labels | None = None) -> None:
        self._path, self.name = path, str(path)
        text, self._encoding = decode(path.read_bytes(), self.name)
        last = next((line for line in text.split("\n")[::-1] if not _NO_ROW.match(line)), "")
        spaced = "," not in last or re.search(r"\d +[^\s,]", last)
        self._delimiter = next((sign for sign in ";\t|" if sign in last), " " if spaced else ",")
        rows = [*self._rows()]
        filled = [max((k for k, cell in enumerate(row, 1) if cell), default=0) for row in rows]
        end = max((k for k, cells in enumerate(filled, 1) if cells), default=0)
        self._top, self._left = find_margins(rows[:end], labels, self.name)
        body, width = rows[self._top : end], max(filled[self._top :], default=0)
        if (
            body and self._top and filled[self._top - 1] == len(body[0])
        ):  # labels keep empty columns
            width = max(width, len(body[0]))
        for line, row in enumerate(body, self._top + 1):
            if len(row) < width:
                raise InputError(
                    f"{path} is damaged: line {line} has {len(row)} cells, and another has {width}"
                )
        self.shape = len(body), max(0, width - self._left)
        remarks = {
            f"its first {f'{self._top} rows are' if self._top > 1 else 'row is'} left out as a "
            "title or as labels": self._top,
            "its first column is left out as labels": self._left,
            "its empty rows at the end and empty columns at the right are left out. If they are "
            "part of the map, write NA in them": end < len(rows)
            or any(len(row) > width for row in body),
        }
        self.remarks = [remark for remark, holds in remarks.items() if holds]
        self._check_thousands({cell for row in body for cell in row[self._left :]})

    def read(self, rect: Rect) -> Window:
        values, first = np.full(rect.shape, math.nan), self._top + rect.top
        for k, row in enumerate(self._rows(first, first + len(values))):
            cells = row[self._left + rect.left : self._left + rect.right]
            numbers = [*map(as_number, cells)]
            if None in numbers:
                word = shown(cells[numbers.index(None)])
                raise InputError(f"line {first + k + 1} of {self.name} has {word}, not a number")
            values[k] = numbers
        return values, np.isnan(values)

    def _rows(self, first: int = 0, end: int | None = None) -> Iterator[list[str]]:
        try:
            with self._path.open(encoding=self._encoding) as file:
                lines = (line.strip(" \n\ufeff\x1a") for line in file)
                own = itertools.islice(itertools.filterfalse(_NO_ROW.match, lines), first, end)
                for row in csv.reader(own, delimiter=self._delimiter, skipinitialspace=True):
                    yield [*map(str.strip, row)]
        except (OSError, csv.Error, UnicodeError) as error:
            raise InputError(f"{self.name} is damaged, or cannot be read: {error}") from None

    def _check_thousands(self, cells: set[str]) -> None:
        """Refuse a comma or a point that may stand between thousands."""
        signed = {cell for cell in cells if {*cell} & {*".,"} and re.fullmatch(r"\W*\d.*", cell)}
        doubt = ""
        if all(sign in "".join(signed) for sign in ".,"):
            doubt = max(signed, key=lambda cell: ("," in cell, "." in cell, cell))
        elif signed and all(map(_THOUSANDS.fullmatch, signed)):
            cell, whole = max(signed), any(cell.lstrip("-").isdigit() for cell in cells)
            # A format that pads 1.2 to 1.200 would pad 950 too.
            padded = whole and self._delimiter != "," and any(one[-1] == "0" for one in signed)
            if padded or self._delimiter + cell[-4] in (",,", ";."):
                doubt = cell
            elif whole and self._delimiter in "\t ":
                self.remarks.append(f"{shown(cell)} is read as a decimal, and not as thousands")
        if doubt:
            raise InputError(
                f"{self.name} has {shown(doubt)}, where the comma or the point may be for "
                "thousands. Save it with nothing between thousands"
            )
