"""A user's kernel as it is now: a fingerprint of all that its machine code depends on, and a copy.

The fingerprint names the code in the cache. It covers the bytecode, and the values of whatever that
refers to, but no comment, line number or other part of the file. So only a real change recompiles.

numba compiles a function once in a process, with the constants and callees that it had then. In a
notebook those change, so what is compiled is a copy, made anew whenever the fingerprint is new.
"""

import dis
import enum
import hashlib
from collections.abc import Callable
from types import CellType, CodeType, FunctionType, ModuleType
from weakref import WeakKeyDictionary

import numba
import numpy as np
from numba.core.dispatcher import Dispatcher

from hpcsim.kernels.aliases import Kernel
from hpcsim.kernels.references import codes, enclosed, is_standard, package_of, references
from hpcsim.kernels.sources import source_digest

# Each kernel, and what made it one.
DECORATORS: WeakKeyDictionary[Kernel, Callable[[Kernel], Kernel]] = WeakKeyDictionary()

_LIBRARIES = "hpcsim", "numpy", "numba"  # imported already, so no user's file can take their place
_copies: dict[str, Kernel] = {}


def is_users(value: object) -> bool:
    """Say whether a value is a user's own, and of no library that kernels may use."""
    return package_of(value) not in _LIBRARIES and not is_standard(_unwrapped(value))


def is_users_kernel(value: object) -> bool:
    """Say whether it is a user's kernel, made one by us or by numba's own decorator."""
    if isinstance(value, Dispatcher):
        DECORATORS.setdefault(value.py_func, numba.jit(locals=value.locals, **value.targetoptions))
    function = _unwrapped(value)
    return isinstance(function, FunctionType) and function in DECORATORS and is_users(function)


def _unwrapped(value: object) -> object:
    return value.py_func if isinstance(value, Dispatcher) else value


def fingerprint(value: object, callers: tuple[object, ...] = ()) -> str | None:
    """Return a digest, or None if it depends on what cannot be seen, such as numba's `overload`."""
    parts: list[object]
    if is_users_kernel(value) and isinstance(function := _unwrapped(value), FunctionType):
        if function in callers:
            return None
        used = [function.__defaults__, *(one.value for one in references(function))]
        parts = [fingerprint(one, (*callers, function)) for one in used]
        parts += map(_instructions, codes(function.__code__))
        if isinstance(value, Dispatcher):
            parts += [value.targetoptions, value.locals]
    elif isinstance(value, tuple):
        parts = [getattr(value, "_fields", ()), *(fingerprint(one, callers) for one in value)]
    elif isinstance(value, np.ndarray | np.generic):
        parts = [value.dtype.descr, value.shape, value.tobytes()]
    elif value is None or isinstance(value, int | float | complex | str | bytes):
        parts = [repr(value)]
    elif isinstance(value, enum.EnumMeta):
        parts = [repr(value.__members__)]
    elif isinstance(value, type) and issubclass(value, tuple):
        parts = [getattr(value, "_fields", ()), repr(getattr(value, "_field_defaults", {}))]
    elif not is_users(value) and hasattr(value, "__name__"):
        module = str(getattr(value, "__module__", ""))
        parts = [package_of(value), module, value.__name__]
        parts += [source_digest(module)] if module.startswith("hpcsim.") else []
    else:
        return None
    return (
        None if None in parts else hashlib.blake2b(repr(parts).encode(), digest_size=8).hexdigest()
    )


def frozen(kernel: object) -> Kernel:
    """Return a copy that calls copies. The kernel must have a fingerprint."""
    function = _unwrapped(kernel)
    assert isinstance(function, FunctionType)
    name = f"{function.__name__}_{fingerprint(kernel)}"
    if name not in _copies:
        outer = enclosed(function)
        # Cached code names its module, which must be one that every process can import.
        scope = function.__globals__ | outer | {"__name__": __name__}
        for names, value, _ in references(function):
            if is_users_kernel(value):
                scope[names[0]] = _with_frozen(scope[names[0]], names[1:])
        cells = tuple(CellType(scope[one]) for one in outer)
        copy = FunctionType(function.__code__, scope, None, function.__defaults__, cells)
        copy.__qualname__ = name  # machine code is linked by name
        _copies[name] = DECORATORS[function](copy)
    return _copies[name]


def _with_frozen(value: object, path: tuple[str, ...]) -> object:
    """Return a kernel's copy, or a copy of the module in which it lies at this path."""
    if isinstance(value, ModuleType):
        module = ModuleType(value.__name__)
        vars(module).update(vars(value))
        setattr(module, path[0], _with_frozen(getattr(value, path[0]), path[1:]))
        return module
    return value if value in _copies.values() else frozen(value)


def _instructions(code: CodeType) -> object:
    """Return what the code does. A docstring is a constant that no instruction loads."""
    steps = [
        (step.opname, "code" if isinstance(step.argval, CodeType) else step.argrepr or step.arg)
        for step in dis.get_instructions(code)
    ]
    return code.co_argcount, code.co_varnames, code.co_exceptiontable, steps
