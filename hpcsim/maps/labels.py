"""Telling a table's titles and labels from its numbers."""

import itertools
import math
import re
from collections.abc import Sequence
from typing import Literal

import numpy as np

from hpcsim.errors import InputError, shown

Labels = Literal["none", "top", "left", "both"]  # where a table has them

_NO_NAME = re.compile(r"(#|Err:).*|-?[\d\s.,']+")  # an error, or a number with thousands
_WORDS = {
    **dict.fromkeys(["", "na", "n/a", "#n/a", "#nv", "null"], math.nan),
    **dict.fromkeys(["true", "wahr", "vrai", "verdadero", "vero", "waar"], 1.0),
    **dict.fromkeys(["false", "falsch", "faux", "falso", "onwaar"], 0.0),
}


def as_number(cell: str) -> float | None:
    """Read a cell. It is NaN for no data, and None if it is text."""
    if (word := cell.lower()) in _WORDS:
        return _WORDS[word]
    try:
        return float(
            word.replace(",", ".").replace("−", "-").replace(" %", "%").replace("%", "e-2")
        )
    except ValueError:
        return None


def find_margins(rows: list[list[str]], labels: Labels | None, name: str) -> tuple[int, int]:
    """Count the rows above the map and the columns to its left, or refuse to guess."""
    top, header = 0, None
    for k, row in enumerate(rows[:-1]):
        if _are_names(row):
            top, header = k + 1, row if any(row[1:]) else None
        elif any(row):
            break
        elif top and not header:  # an empty row under a title
            top = k + 1
    if labels:
        return top + (labels in ("top", "both") and not header), int(labels in ("left", "both"))

    def doubt(what: str, cells: Sequence[str]) -> InputError:
        likely = "top" if what == "row" else "both" if header else "left"
        return InputError(
            f"{name}: its first {what}, {shown(' '.join(cells[:4]))}, could be labels or data. Say "
            f'where it has labels, as in {{ file = ..., labels = "{likely}" }}: "none", "top", '
            '"left" or "both"'
        )

    if not header and (len(rows) - top < 2 or _is_gradient(rows[top:])):
        return top, 0
    if not header and rows[top][0] and not any(rows[top][1:]) and all(rows[top + 1][:3]):
        raise doubt("row", rows[top][:1])  # such as a year, as a title
    first, body = header or rows[top], rows[top + (not header) :]
    side = [row[0] for row in body]
    short = len(first) == len(body[0]) - 1  # R's write.table has no corner
    corner = not short and (not first[0] or _are_names(first[:1]))
    across = _are_labels(first[corner:], 2 if corner or short else 3)
    down = _are_labels(side, 2 if header or across else 3)
    if header:
        left = not header[0] or _are_names(side) or (short and down)
        _refuse_a_list([row[left:] for row in body], name)
        if not left and (down or (short and len({*filter(str.isdigit, side)}) == len(side))):
            raise doubt("column", side)
        return top, int(left)
    if across and down and (corner or short):
        return top + 1, 1
    _refuse_a_list(rows[top:], name)
    if across or first == ["0", "1"] or (corner and first[0]):
        raise doubt("row", first)
    if _are_labels([first[0], *side], 3):
        raise doubt("column", [first[0], *side])
    return top, 0


def _are_names(cells: Sequence[str]) -> bool:
    """Say whether they are text. A spreadsheet's errors, or one mark throughout, are no names."""
    given = [cell for cell in cells if cell]
    text = all(as_number(cell) is None and not _NO_NAME.fullmatch(cell) for cell in given)
    return text and len({*given}) >= min(2, len(given)) > 0


def _are_labels(cells: Sequence[str], fewest: int) -> bool:
    """Say whether they are names, or count, or are evenly spaced as coordinates are."""
    steps = np.diff(np.array([*map(as_number, cells)], float))
    even = len(steps) > 1 and steps[0] and np.allclose(steps, steps[0], 0.02, 0)
    return len(cells) >= fewest and bool(
        even or _count(cells) or (all(cells) and _are_names(cells))
    )


def _count(cells: Sequence[str]) -> bool:
    return any([*cells] == [*map(str, range(k, k + len(cells)))] for k in (0, 1))


def _is_gradient(rows: list[list[str]]) -> bool:
    """Say whether the first row and column go on as the next do, and repeat none that counts."""
    columns = [*zip(*rows[:4], strict=False)][:4]
    corner = np.array([[*map(as_number, column)] for column in columns], float, ndmin=2)
    straight = all(np.allclose(np.diff(corner, 2, axis), 0) for axis in (0, 1))
    repeated = any(len(one) > 1 and _count(one[0]) and one[0] == one[1] for one in (rows, columns))
    return straight and min(corner.shape) > 1 and corner.size > 4 and not repeated


def _refuse_a_list(rows: list[list[str]], name: str) -> None:
    """Refuse a list of cells, in which two adjacent columns name each place of a grid once."""
    columns = [*zip(*rows, strict=False)] if len(rows) > len(rows[0]) > 2 else []
    for x, y in itertools.pairwise(columns[:4]):
        across, down = len({*x}), len({*y})
        dense = min(across, down) > 1 and across * down <= len(rows) ** 1.5
        ordered = any(len([*itertools.groupby(one)]) == len({*one}) for one in (x, y))
        if dense and (ordered or len(columns) < 5) and len({*zip(x, y, strict=True)}) == len(x):
            raise InputError(
                f"{name} could be a list of cells with their x and y, but a map has a row of "
                "numbers for each row of cells. Save it so, or as a raster. If it is such a map, "
                'say where it has labels, as in { file = ..., labels = "none" }'
            )
