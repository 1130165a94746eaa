"""Tables as text: aligned for reading, or as CSV at full precision."""

import csv
import math
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from typing import TextIO

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Cell = int | float | str

CAVEATS = "caveats"
INTERVAL = "_ci95"
FEWEST_DIGITS = 4  # with which a swept value is ever printed
_CHUNK = 2**16  # rows that are turned into text at a time


def cell(column: str, value: object) -> str:
    """Format a value of this column for reading."""
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "-"
    if column.endswith(("stderr", INTERVAL)):
        return f"{value:.0f}" if value >= 100 else f"{value:.2g}"
    return f"{value:.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:.5g}"


def shown(value: object, digits: int = 6) -> str:
    """Format a swept value. A whole number is exact."""
    if isinstance(value, float):
        return f"{value:.0f}" if value.is_integer() and abs(value) < 1e15 else f"{value:.{digits}g}"
    return str(value)


def digits_to_tell_apart(values: Collection[Cell], least: int) -> int:
    """Return the fewest digits, from `least` on, with which distinct values print differently."""
    distinct = set(values)
    enough = (n for n in range(least, 17) if len({shown(v, n) for v in distinct}) == len(distinct))
    return next(enough, 17)


def exact_array(values: Sequence[Cell]) -> NDArray[np.generic]:
    """Return the values as an array that keeps them exactly.

    numpy by itself would round large whole numbers, and turn numbers among texts into text.
    """
    whole = [value for value in values if type(value) is int]
    if len(whole) == len(values):
        return np.array(whole, np.int64 if max(whole, default=0) < 2**63 else np.uint64)
    return np.array(
        values, float if all(type(value) in (int, float) for value in values) else object
    )


def cells(table: pd.DataFrame, swept: Collection[str]) -> dict[str, list[str]]:
    """Return each column as text.

    Intervals are left to the CSV, and so are caveats if there are none.
    """
    return {name: _texts(table[name], show) for name, show in _formats(table, swept).items()}


def write_text(table: pd.DataFrame, swept: Collection[str], stream: TextIO) -> None:
    """Write a table aligned for reading. A gap is a dash."""
    formats = _formats(table, swept)
    widths, chunks = {name: len(name) for name in formats}, []
    for some in _chunks(table):  # no line can be written until all widths are known
        chunk = {}
        for name, show in formats.items():
            codes, values = pd.factorize(some[name], use_na_sentinel=False)
            texts = list(map(show, values.tolist()))
            widths[name] = max(widths[name], *map(len, texts))
            chunk[name] = codes.astype(np.uint16), "\0".join(texts)  # far smaller than a list
        chunks.append(chunk)
    pads = {name: str.rjust if table[name].dtype.kind in "fiu" else str.ljust for name in formats}
    print("  ".join(pads[name](name, widths[name]) for name in formats).rstrip(), file=stream)
    for chunk in chunks:
        columns = [
            np.array([pads[name](t, widths[name]) for t in joined.split("\0")], object)[codes]
            for name, (codes, joined) in chunk.items()
        ]
        print("\n".join(map(str.rstrip, map("  ".join, zip(*columns, strict=True)))), file=stream)


def write_csv(table: pd.DataFrame, stream: TextIO) -> None:
    """Write a table as CSV.

    A gap is an empty field. Text that a spreadsheet would run as a formula gets a quote.
    """
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(table)
    for some in _chunks(table):
        writer.writerows(zip(*(_texts(some[name], _field) for name in some), strict=True))


def _chunks(table: pd.DataFrame) -> Iterator[pd.DataFrame]:
    return (table.iloc[first : first + _CHUNK] for first in range(0, len(table), _CHUNK))


def _formats(table: pd.DataFrame, swept: Collection[str]) -> dict[str, Callable[[object], str]]:
    formats: dict[str, Callable[[object], str]] = {}
    for name, column in table.items():
        if name in swept:
            formats[name] = partial(shown, digits=digits_to_tell_apart(column.unique().tolist(), 5))
        elif not name.endswith(INTERVAL) and (name != CAVEATS or any(column.unique())):
            formats[name] = partial(cell, name)
    return formats


def _texts(column: pd.Series, show: Callable[[object], str]) -> list[str]:
    """Format a column, and each distinct value only once."""
    codes, values = pd.factorize(column, use_na_sentinel=False)
    return list(np.array(list(map(show, values.tolist())), object)[codes])


def _field(value: object) -> str:
    if isinstance(value, str):
        return f"'{value}" if re.match(r"\s*[-=+@]|[\t\r]", value) else value
    return "" if value != value else str(value)
