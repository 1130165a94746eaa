"""From whatever a user's model made go wrong, to the file, the line and the cause."""

import ast
import contextlib
import difflib
import inspect
import os
import re
import sys
import traceback
from collections.abc import Collection, Iterator
from types import FrameType, FunctionType

from numba.core.errors import NumbaError

from hpcsim import modelling
from hpcsim.authoring.checks import doubts_about
from hpcsim.authoring.reading import (
    Line,
    first_line,
    own_classes,
    own_functions,
    own_kernels,
    pointing_at,
    syntax_of,
)
from hpcsim.engines.interface import Model
from hpcsim.errors import InputError, ModelError, RunError, shown, suggestion
from hpcsim.kernels.freezing import DECORATORS, is_users
from hpcsim.kernels.references import UNDEFINED, references

_Mistake = tuple[Line | None, str]
_MOST_LINES = 4


@contextlib.contextmanager
def explaining_mistakes(kind: type[Model]) -> Iterator[None]:
    """Turn what a user's model raises, or makes numba or hpcsim raise, into a `ModelError`."""
    try:
        yield
    except (ModelError, RunError, OSError, MemoryError):
        raise
    except Exception as error:
        if not own_classes(kind) or (message := _explain(error, kind)) is None:
            raise
        raise ModelError("\n".join([message, *doubts_about(kind)])) from None


def explain_exception(error: BaseException, files: Collection[str]) -> str:
    """Explain an error that Python raised, at its last line in these files."""
    cause = f"{type(error).__name__}: {error}"
    if isinstance(error, SyntaxError) and error.filename and error.lineno:
        return pointing_at(Line(error.filename, error.lineno), error.msg)
    frames = [one for one in traceback.walk_tb(error.__traceback__) if _file(one[0]) in files]
    if not frames:
        return cause
    frame, number = frames[-1]
    if type(error) is NameError and error.name:
        cause = _undefined(error.name, [*frame.f_globals, *frame.f_locals])
    elif found := re.match(r"cannot import name '(\w+)' from 'hpcsim.modelling'", str(error)):
        cause = f"hpcsim.modelling has no '{found[1]}'.{_nearest(found[1], modelling.__all__)}"
    elif isinstance(error, ImportError):
        cause = str(error).partition(" (/")[0]
        cause += ". Models import from hpcsim.modelling" * ("hpcsim" in cause)
    return pointing_at(Line(_file(frame), number), cause)


def _file(frame: FrameType) -> str:
    return frame.f_code.co_filename


def _explain(error: Exception, kind: type[Model]) -> str | None:
    kernels = own_kernels(kind)
    files = {function.__code__.co_filename for function in own_functions(kind)}
    if isinstance(error, InputError):  # None unless it is about one of the class's reactions
        for node, line in (found for one in own_classes(kind) for found in syntax_of(one)):
            if isinstance(node, ast.Constant) and f"reaction {shown(node.value)}:" in str(error):
                return pointing_at(line, str(error))
        return None
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    if isinstance(error, NumbaError) or any("/numba/" in _file(frame) for frame in frames):
        mistakes = [found for function in kernels for found in _find_mistakes(function, kind)]
        return pointing_at(*(mistakes[0] if mistakes else _from_numba(error, kind, files)))
    if any(_file(frame) in files for frame in frames):
        return explain_exception(error, files)
    return _raised_in_kernel(error, kernels) or pointing_at(
        first_line(kind), f"{kind.__name__} cannot be run: {type(error).__name__}: {error}"
    )


def _find_mistakes(function: FunctionType, kind: type[Model]) -> Iterator[_Mistake]:
    """Yield the usual reasons why a kernel does not compile, which numba does not put plainly."""
    file, code = function.__code__.co_filename, function.__code__
    if function not in DECORATORS:
        yield first_line(function), f"{function.__name__} needs @kernel on the line above it"
    known = {".".join(one.names): one.value for one in references(function)}
    for names, value, number in references(function):
        if value is UNDEFINED and len(names) > 1:
            yield Line(file, number), f"{'.'.join(names[:-1])} has no '{names[-1]}'"
        elif value is UNDEFINED:
            yield (
                Line(file, number),
                _undefined(names[0], [*function.__globals__, *code.co_varnames]),
            )
        elif isinstance(value, list | dict | set):
            cause = f"a kernel cannot use the {type(value).__name__} {names[-1]}"
            yield Line(file, number), f"{cause}. Make it a tuple or a numpy array"
    syntax = list(syntax_of(function))
    unused = [node.value for node, _ in syntax if isinstance(node, ast.Expr)]
    for node, line in syntax:
        match node:
            case ast.Subscript(value=ast.Name(id="grid")):
                yield line, "use state_at(grid, site) to read a site, and put(grid, site, species)"
            case ast.Attribute(value=ast.Name(id="rules"), attr=name) if kind.rules is Model.rules:
                if name not in kind.parameters:
                    yield (
                        line,
                        f"there is no parameter '{name}'. {suggestion(name, kind.parameters)}",
                    )
            case ast.Call(func=called, args=given) if callable(
                one := known.get(ast.unparse(called))
            ):
                if isinstance(one := getattr(one, "py_func", one), FunctionType):
                    yield from _wrong_call(one, given, node.keywords, line)
                    if is_users(one) and node not in unused and not _returns(one):
                        cause = f"{one.__name__} has no return, but its value is used in {line}"
                        yield first_line(one), cause
            case (
                ast.List(ctx=ast.Load()) | ast.ListComp() | ast.Dict() | ast.Set() | ast.JoinedStr()
            ):
                yield line, "a kernel cannot make a list, dict, set or text. Use a tuple, in ( )"


def _returns(function: FunctionType) -> bool:
    nodes = [node for node, _ in syntax_of(function)]
    return not nodes or any(isinstance(node, ast.Return) and node.value for node in nodes)


def _wrong_call(
    callee: FunctionType, given: list[ast.expr], keywords: list[ast.keyword], line: Line
) -> Iterator[_Mistake]:
    signature = inspect.signature(callee)
    names, words = list(signature.parameters), [ast.unparse(one) for one in given]
    form = f"{callee.__name__}({', '.join(names)})"
    try:
        if not any(isinstance(one, ast.Starred) for one in given):
            signature.bind(*given, **{one.arg or "": one for one in keywords})
    except TypeError as error:
        yield line, f"{error}. It is called as {form}"
    for text in (one for one in given if isinstance(getattr(one, "value", None), str)):
        yield line, f"{form} works with numbers, not with text such as {ast.unparse(text)}"
    for word, name in zip(words, names, strict=False):
        if word != name and word in names and word in ("stream", "grid", "crowd", "land", "rules"):
            yield line, f"{word} is in the wrong place. It is called as {form}"


def _undefined(name: str, defined: list[str]) -> str:
    if name in modelling.__all__:
        return f"'{name}' is not imported. Add: from hpcsim.modelling import {name}"
    if name in sys.stdlib_module_names or name == "np":
        return f"'{name}' is not imported. Add: import {'numpy as np' if name == 'np' else name}"
    return f"'{name}' is not defined.{_nearest(name, [*defined, *modelling.__all__])}"


def _nearest(name: str, names: Collection[str]) -> str:
    spelt = {one.lower(): one for one in reversed(list(names))}
    near = difflib.get_close_matches(name.lower(), spelt, 1)
    return f" Did you mean '{spelt[near[0]]}'?" if near else ""


def _from_numba(error: Exception, kind: type[Model], files: Collection[str]) -> _Mistake:
    """Find the mistake behind an error of numba's.

    numba wraps the first error in one for each caller, so the first user's line is the place.
    """
    text = re.sub(r"\x1b\[[\d;]*m", "", str(error))
    places = re.findall(r'File "([^"]+)", line (\d+)', text) + re.findall(
        r" at (\S+) \((\d+)\)", text
    )
    lines = (
        Line(file, int(number))
        for shown_as, number in places
        for file in files
        if os.path.abspath(shown_as) == os.path.abspath(file)
    )
    rules = getattr(kind, "turn", None) or getattr(kind, "step", kind)
    line = next(lines, None) or first_line(getattr(rules, "py_func", rules))
    if "NRT" in text:
        return line, "a kernel cannot make arrays or lists. Make them in the model's `rules`"
    # The innermost error follows the last announcement of one.
    inner = re.split(r"Failed in nopython mode pipeline.*|raised a specific error:", text)[-1]
    first, *rest = [one.strip() for one in inner.splitlines() if one.strip()] or [""]
    if call := next((one for one in rest[:2] if one.startswith(">>>")), None):
        first = f"it cannot do {call.removeprefix('>>> ')}"
    return line, f"numba cannot compile this: {re.sub(r'[(][^()]{60,}[)]', '(...)', first)[:300]}"


def _raised_in_kernel(error: Exception, kernels: list[FunctionType]) -> str | None:
    """Point at the lines that can have raised an error, since compiled code leaves no traceback."""
    name = str(error).partition(" ")[0]  # our checks begin with the name of the kernel
    lines = [
        line
        for function in kernels
        for node, line in syntax_of(function)
        if (
            isinstance(node, ast.Call) and ast.unparse(node.func).rpartition(".")[2] == name
            if name in modelling.__all__
            else isinstance(node, ast.Raise | ast.Assert) and str(error) in ast.unparse(node)
        )
    ]
    cause = str(error) or type(error).__name__
    cause += ". Raise `reach` if that is meant" * cause.endswith("reach")
    if len(lines := sorted(set(lines))) < 2:
        return pointing_at(lines[0], cause) if lines else None
    quoted = [f"\n    {line}: {line.text}" for line in lines[:_MOST_LINES]]
    return f"{cause}, in one of these:{''.join(quoted)}" + "\n    ..." * (len(lines) > _MOST_LINES)
