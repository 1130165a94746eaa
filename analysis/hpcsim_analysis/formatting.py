"""Tables as text: aligned for reading, or as CSV at full precision."""

import math
import re
from collections.abc import Collection, Sequence
from typing import TextIO

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Cell = int | float | str

CAVEATS = "caveats"
INTERVAL = "_ci95"
FEWEST_DIGITS = 4  # with which a swept value is ever printed


def cell(value: object, column: str) -> str:
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "-"
    if column.endswith(("stderr", INTERVAL)):
        return f"{value:.0f}" if value >= 100 else f"{value:.2g}"
    return f"{value:.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:.5g}"


def shown(value: object, digits: int = 6) -> str:
    """A swept value. A whole number is exact."""
    if isinstance(value, float):
        return f"{value:.0f}" if value.is_integer() and abs(value) < 1e15 else f"{value:.{digits}g}"
    return str(value)


def digits_to_tell_apart(values: Collection[Cell], least: int) -> int:
    distinct = set(values)
    enough = (n for n in range(least, 17) if len({shown(v, n) for v in distinct}) == len(distinct))
    return next(enough, 17)


def exact_array(values: Sequence[Cell]) -> NDArray[np.generic]:
    """numpy by itself would round large whole numbers, and turn numbers among texts into text."""
    whole = [value for value in values if type(value) is int]
    if len(whole) == len(values):
        return np.array(whole, np.int64 if max(whole, default=0) < 2**63 else np.uint64)
    return np.array(
        values, float if all(type(value) in (int, float) for value in values) else object
    )


def cells(table: pd.DataFrame, swept: Collection[str]) -> dict[str, list[str]]:
    """Each column as text. Intervals are left to the CSV, and so are caveats if there are none."""
    columns = {}
    for name, column in table.items():
        values = column.tolist()
        if name in swept:
            digits = digits_to_tell_apart(values, 5)
            columns[name] = [shown(value, digits) for value in values]
        elif not name.endswith(INTERVAL) and (name != CAVEATS or any(values)):
            columns[name] = [cell(value, name) for value in values]
    return columns


def readable(table: pd.DataFrame, swept: Collection[str] = ()) -> str:
    """A gap is a dash."""
    columns = []
    for name, texts in cells(table, swept).items():
        width, numeric = max(map(len, [name, *texts])), table[name].dtype.kind in "fiu"
        columns.append([t.rjust(width) if numeric else t.ljust(width) for t in [name, *texts]])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def write_csv(table: pd.DataFrame, stream: TextIO) -> None:
    """A gap is an empty field. Text that a spreadsheet would run as a formula gets a quote."""
    texts = [name for name, values in table.items() if values.dtype.kind not in "fiu"]
    risky = {name: [v for v in table[name].unique() if _is_formula(v)] for name in texts}
    quoted = {name: {text: f"'{text}" for text in found} for name, found in risky.items() if found}
    (table.replace(quoted) if quoted else table).to_csv(stream, index=False, lineterminator="\n")


def _is_formula(value: object) -> bool:
    return isinstance(value, str) and bool(re.match(r"\s*[-=+@]|[\t\r]", value))
