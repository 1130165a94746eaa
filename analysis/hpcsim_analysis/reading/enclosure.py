"""Tell whether walls cut a zone off from the rest of the habitat.

The file keeps the habitat and the zones as the formulas that the user wrote, so those are worked
out here. One with random numbers, or one that follows the time, leaves the zone open.
"""

import ast
import functools
import math
from collections.abc import Mapping
from typing import cast

import numpy as np

from hpcsim_analysis.arrays import Floats
from hpcsim_analysis.reading.formulas import evaluate
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.reading.setup import Stage

_OPERATORS = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**", ast.USub: "negative",
    ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!=",
    ast.And: "and", ast.Or: "or", ast.Not: "not",
}  # fmt: skip


def enclosed_sites(point: Point, stage: Stage) -> int | None:
    """Count the zone's habitable sites in this stage, if none has a neighbour outside it."""
    domain, settings = point.domain, point.setup.settings
    if domain.well_mixed or not domain.walled or stage.of_maps:
        return None
    try:
        maps = _Maps(point, stage)
        habitat = (maps.of(str(settings.get("habitat") or 1)) != 0) & maps.has_data
        inside = habitat & (maps.of(str(point.zone)) != 0)
    except (KeyError, SyntaxError, ValueError):
        return None
    outside = habitat & ~inside
    for axis, closed in enumerate(domain.closed):
        widths = [(1, 1) if k == axis else (0, 0) for k in (0, 1)]
        outside = np.pad(outside, widths) if closed else np.pad(outside, widths, "wrap")
    rows, columns = domain.shape
    touches = any(
        (inside & outside[down : down + rows, across : across + columns]).any()
        for down, across in np.ndindex(3, 3)
        if domain.diagonals or 1 in (down, across)
    )
    return None if touches else int(inside.sum())


class _Maps:
    """The values of formulas at each site. A word that cannot be worked out raises KeyError."""

    def __init__(self, point: Point, stage: Stage) -> None:
        (rows, columns), settings = point.domain.shape, point.setup.settings
        row, column = np.ogrid[:rows, :columns]
        maps = cast(Mapping[str, object], settings.get("maps") or {})
        self._words: dict[str, object] = {"row": row, "column": column, "pi": math.pi}
        self._words |= {"rows": rows, "columns": columns, **stage.parameters, **maps}
        self.has_data = np.ones((rows, columns), bool)
        with point.sources[0].file.open() as file:
            for name in (name for name in maps if isinstance(maps[name], Mapping)):
                if f"map_files/{name}.2" in file:  # the sweep has several
                    raise KeyError(name)
                self._words[name] = values = file[f"map_files/{name}"][...]
                self.has_data &= np.isfinite(values)

    def of(self, formula: str) -> Floats:
        return self._of(ast.parse(formula.strip(), mode="eval").body)

    def _of(self, node: ast.expr) -> Floats:
        match node:
            case ast.Constant(value=value):
                return np.asarray(value, float)
            case ast.Name(id=name):
                word = self._words[name]
                return self.of(word) if isinstance(word, str) else np.asarray(word, float)
            case ast.UnaryOp(op=op, operand=operand):
                return _apply(_OPERATORS[type(op)], self._of(operand))
            case ast.BinOp(left=left, op=op, right=right):
                return _apply(_OPERATORS[type(op)], self._of(left), self._of(right))
            case ast.BoolOp(op=op, values=operands):
                return _apply(_OPERATORS[type(op)], *map(self._of, operands))
            case ast.Compare(left=left, ops=ops, comparators=others):
                values = [*map(self._of, [left, *others])]
                each = (_apply(_OPERATORS[type(o)], *values[k : k + 2]) for k, o in enumerate(ops))
                return functools.reduce(np.multiply, each)
            case ast.Call(func=ast.Name(id=name), args=[_, *_] as operands):
                return _apply(name, *map(self._of, operands))
        raise KeyError(ast.unparse(node))


def _apply(operation: str, *operands: Floats) -> Floats:
    """Apply an operation of the rates' language. More than two operands are taken from the left."""
    if len(operands) > 2:
        return _apply(operation, _apply(operation, *operands[:-1]), operands[-1])
    known = {("feature", k): operand for k, operand in enumerate(operands)}
    return evaluate((operation, *known), known)  # type: ignore[arg-type]
