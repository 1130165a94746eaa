"""Tables as text: aligned for reading, or as CSV at full precision."""

import math
import re
from typing import Any, TextIO

import pandas as pd


def cell(value: Any, column: str) -> str:
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "-"
    if column.endswith("stderr"):
        return f"{value:.0f}" if value >= 100 else f"{value:.2g}"
    return f"{value:.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:.5g}"


def readable(table: pd.DataFrame) -> str:
    """A gap is a dash."""
    columns = []
    for name, values in table.items():
        cells = [name, *(cell(value, name) for value in values.tolist())]
        width, numeric = max(map(len, cells)), values.dtype.kind in "fiu"
        columns.append([text.rjust(width) if numeric else text.ljust(width) for text in cells])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def write_csv(table: pd.DataFrame, stream: TextIO) -> None:
    """A gap is an empty field. Text that a spreadsheet would run as a formula gets a quote."""
    texts = [name for name, values in table.items() if values.dtype.kind not in "fiu"]
    risky = {name: [v for v in table[name].unique() if _is_formula(v)] for name in texts}
    quoted = {name: {text: f"'{text}" for text in found} for name, found in risky.items() if found}
    (table.replace(quoted) if quoted else table).to_csv(stream, index=False, lineterminator="\n")


def _is_formula(value: Any) -> bool:
    return isinstance(value, str) and bool(re.match(r"\s*[-=+@]|[\t\r]", value))
