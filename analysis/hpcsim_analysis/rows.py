"""The pieces from which a table is put together, and the caveats on some of their rows."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from hpcsim_analysis.formatting import Cell

Array = NDArray[np.generic]
Column = Cell | np.generic | Sequence[Cell] | Array

GAP = np.array(np.nan)


class Rows:
    """Columns that broadcast to one shape, with a row for each of its elements.

    They stay unexpanded until a table is asked for, since a long series has millions of rows.
    """

    def __init__(self, columns: Mapping[str, Column]) -> None:
        arrays = {name: np.asarray(column) for name, column in columns.items()}
        self.columns = {
            n: a.astype(object) if a.dtype.kind in "Ub" else a for n, a in arrays.items()
        }
        self.shape = np.broadcast_shapes(*{array.shape for array in arrays.values()})

    def expanded(self, name: str) -> Array:
        """Return a column broadcast to the shape of the rows."""
        return np.broadcast_to(self.columns[name], self.shape)

    def __len__(self) -> int:
        return math.prod(self.shape)


def join(parts: Sequence[Rows], pieces: Sequence[Array]) -> Array:
    """Join a whole column from its piece for each part."""
    kind = np.result_type(*{piece.dtype for piece in pieces} or {np.dtype(object)})
    column, start = np.empty(sum(map(len, parts)), kind), 0
    for rows, piece in zip(parts, pieces, strict=True):
        end = start + len(rows)
        column[start:end].reshape(rows.shape)[...], start = piece, end
    return column


class RowCaveats:
    """One point's caveats. Each is on the rows that have certain values in certain columns."""

    def __init__(self, on_all: Iterable[str]) -> None:
        self._labelled: dict[tuple[str, tuple[str, ...]], dict[tuple[Cell, ...], None]] = {}
        for label in on_all:
            self.add(label, {})

    def add(self, label: str, values: Mapping[str, Cell]) -> None:
        """Put a label on the rows that have these values."""
        self._labelled.setdefault((label, tuple(values)), {})[tuple(values.values())] = None

    def values_of(self, column: str) -> Iterator[tuple[str, Cell | None]]:
        """Yield each caveat's label, and the value that it asks for in this column, if any."""
        for (label, names), wanted in self._labelled.items():
            for values in wanted:
                yield label, dict(zip(names, values, strict=True)).get(column)

    def on(self, rows: Rows) -> Array:
        """Return the column `caveats` of these rows."""
        hits: dict[str, bool | NDArray[np.bool_]] = {}
        for (label, names), wanted in self._labelled.items():
            if not names:
                hits[label] = True
            elif all(name in rows.columns for name in names):
                each = np.broadcast(*(rows.columns[name] for name in names))
                found = np.array([values in wanted for values in each], bool).reshape(each.shape)
                hits[label] = hits.get(label, False) | found
        labels = np.broadcast(*(np.where(on, label, "") for label, on in hits.items()), "")
        texts = ["; ".join(filter(None, some)) for some in labels]
        return np.array(texts, object).reshape(labels.shape)
