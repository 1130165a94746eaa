"""What a function refers to outside itself, read from its bytecode."""

import builtins
import dis
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import NamedTuple

UNDEFINED = object()

_STANDARD_LIBRARY = Path(os.__file__).parent


class Reference(NamedTuple):
    names: tuple[str, ...]  # such as ("math", "exp"); all but the last are modules
    value: object  # or UNDEFINED
    line: int


def references(function: FunctionType) -> list[Reference]:
    """List its references to globals, built-ins and variables of an enclosing function."""
    scope = vars(builtins) | function.__globals__ | enclosed(function)
    found: list[Reference] = []
    for code in codes(function.__code__):
        chained = False  # whether the last instruction loaded `found[-1]`
        for step in dis.get_instructions(code):
            name, line = step.argval, (step.positions and step.positions.lineno) or 0
            outer = step.opname == "LOAD_DEREF" and name in function.__code__.co_freevars
            attribute = chained and step.opname in ("LOAD_ATTR", "LOAD_METHOD")
            if outer or step.opname == "LOAD_GLOBAL":
                found.append(Reference((name,), scope.get(name, UNDEFINED), line))
                chained = True
            elif attribute and isinstance((last := found[-1]).value, ModuleType):
                value = getattr(last.value, name, UNDEFINED)
                found[-1] = Reference((*last.names, name), value, line)
            elif step.opname != "EXTENDED_ARG":
                chained = False
    return found


def enclosed(function: FunctionType) -> dict[str, object]:
    """Return the variables that a function takes from an enclosing one, by name."""
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return {name: cell.cell_contents for name, cell in cells}


def codes(code: CodeType) -> Iterator[CodeType]:
    """Yield this code, and that of the functions that are defined within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from codes(constant)


def package_of(value: object) -> str:
    """Return the top-level package that defines a function, a class or an object's type."""
    owner = getattr(value, "__self__", None)  # `random.random` is a method of a hidden object
    module = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    return str(module or type(value if owner is None else owner).__module__).partition(".")[0]


def is_standard(value: object) -> bool:
    """Say whether the standard library defines it, and not a user's file with such a name."""
    if (package := package_of(value)) not in sys.stdlib_module_names:
        return False
    module = value if isinstance(value, ModuleType) else sys.modules.get(package)
    scope = (
        value.__globals__ if isinstance(value, FunctionType) else getattr(module, "__dict__", {})
    )
    if not scope.get("__file__"):
        return package in sys.builtin_module_names
    folder = Path(scope["__file__"]).parent
    within = folder == _STANDARD_LIBRARY or folder.is_relative_to(_STANDARD_LIBRARY / package)
    return within or folder.name == "lib-dynload"
