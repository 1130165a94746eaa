"""Finding a user's own code in a model, and pointing at a line of it."""

import ast
import inspect
import linecache
import os
import textwrap
from collections.abc import Iterator
from types import FunctionType
from typing import NamedTuple

from hpcsim.engines.interface import Model
from hpcsim.kernels.freezing import DECORATORS, is_users
from hpcsim.kernels.references import references


class Line(NamedTuple):
    file: str
    number: int

    def __str__(self) -> str:
        near = os.path.relpath(self.file) if os.path.isabs(self.file) else self.file
        return f"{min(near, self.file, key=len)}, line {self.number}"

    @property
    def text(self) -> str:
        return linecache.getline(self.file, self.number).strip()[:200]


def pointing_at(line: Line | None, cause: str) -> str:
    """Word a cause with the place and the text of its line, if there is one."""
    if line is None:
        return cause
    return f"{line}: {cause}" + f"\n    {line.text}" * bool(line.text)


def own_classes(kind: type) -> list[type]:
    """Return the user's classes that make up a model. A built-in model has none."""
    return [one for one in kind.__mro__ if is_users(one)]


def own_functions(kind: type[Model]) -> list[FunctionType]:
    """Return the model's methods and rules, and all the user's functions that those refer to."""
    attributes = [value for one in own_classes(kind) for value in vars(one).values()]
    return _reachable(attributes)


def own_kernels(kind: type[Model]) -> list[FunctionType]:
    """Return those of its functions that are compiled, or that would have to be."""
    marked = [function for function in own_functions(kind) if function in DECORATORS]
    return _reachable([getattr(kind, name, None) for name in ("turn", "step")] + marked)


def syntax_of(code: FunctionType | type) -> Iterator[tuple[ast.AST, Line]]:
    """Yield each statement and expression, if the source is to be had."""
    try:
        (lines, first), file = inspect.getsourcelines(code), inspect.getfile(code)
        tree = ast.parse(textwrap.dedent("".join(lines)))
    except (OSError, TypeError, SyntaxError):
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.expr | ast.stmt):
            yield node, Line(file, first + node.lineno - 1)


def first_line(code: FunctionType | type) -> Line | None:
    """Return the first line of a class or function, if its source is to be had."""
    return next((line for _, line in syntax_of(code)), None)


def line_of_attribute(kind: type, name: str) -> Line | None:
    """Find the line where the class sets an attribute, or else where the class begins."""
    for one in own_classes(kind):
        for node, line in syntax_of(one):
            assigned = isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
            if getattr(node, "id" if assigned else "name", None) == name:
                return line
    return first_line(kind)


def _reachable(values: list[object]) -> list[FunctionType]:
    found: list[FunctionType] = []
    for value in values:  # which grows on the way
        # A static method, or a function that numba's own decorator has wrapped.
        function = getattr(value, "__func__", None) or getattr(value, "py_func", value)
        if isinstance(function, FunctionType) and is_users(function) and function not in found:
            found.append(function)
            values += [reference.value for reference in references(function)]
    return found
