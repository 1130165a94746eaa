"""The one place that sets numba's options and chooses its cache folder."""

import functools
import hashlib
import os
import sys
import tempfile
import types
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

from hpcsim.kernels.aliases import Kernel
from hpcsim.kernels.freezing import DECORATORS, fingerprint, frozen, is_users_kernel

_Function = TypeVar("_Function", bound=Kernel)

# In a kernel, `int` keeps a type unsigned, and unsigned with signed makes a float.
signed = cast(Callable[[Any], int], np.int64)

_FOLDERS_WITH_KERNELS = ("kernels", "lattice", "engines", "models")

# Without the runtime (`_nrt`), passing arrays costs no atomic reference counts. The price is that
# a kernel cannot allocate. There is no fastmath: results must not depend on the instruction set.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: _Function) -> _Function:
    """Let compiled code call this function. It works on what it is given, and makes no arrays."""
    register_jitable(forceinline=True, **_OPTIONS)(function)
    DECORATORS[function] = kernel
    return function


def subroutine(function: _Function) -> _Function:
    """A kernel that is large or seldom called, and so is not copied into its callers."""
    register_jitable(**_OPTIONS)(function)
    DECORATORS[function] = subroutine
    return function


def inlined(function: _Function) -> _Function:
    """A kernel that returns part of an array. Without the runtime, numba must paste it in."""
    return cast(_Function, numba.njit(inline="always", **_OPTIONS)(function))


@functools.cache
def compiled(function: Kernel) -> Kernel:
    """The function as machine code that Python can call, cached on disk."""
    root = cache_root()
    if root is None or not os.path.exists(function.__code__.co_filename):
        return numba.njit(**_OPTIONS)(function)
    config: Any = numba.config
    before, config.CACHE_DIR = config.CACHE_DIR, str(root / _source_digest(function.__module__))
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    finally:
        config.CACHE_DIR = before


def unbound(*arguments: Any) -> Any:
    """What a template's global stands for until `bind` replaces it."""
    raise TypeError("a template was called without being bound")


def bind(template: Kernel, **callees: Kernel) -> Kernel:
    """A subroutine like `template`, in which the named globals stand for the given kernels.

    Passing kernels as arguments, or closing over them, would defeat numba's disk cache.
    """
    return _bind(template, tuple((name, *_identified(callees[name])) for name in sorted(callees)))


def _identified(function: Kernel) -> tuple[Kernel, str]:
    """What to compile, and a text that changes whenever its machine code would."""
    if is_users_kernel(function) and (found := fingerprint(function)):
        return frozen(cast(types.FunctionType, function)), found
    module = function.__module__
    return function, f"{module} {function.__qualname__} {_source_digest(module)}"


@functools.cache
def _bind(template: Kernel, callees: tuple[tuple[str, Kernel, str], ...]) -> Kernel:
    scope = template.__globals__ | {name: function for name, function, _ in callees}
    copy = types.FunctionType(template.__code__, scope)
    # Machine code is cached and linked by name, so each copy needs a name of its own.
    copy.__qualname__ = (
        f"{template.__qualname__}_{_digest(text.encode() for _, _, text in callees)}"
    )
    return subroutine(copy)


@functools.cache
def _source_digest(module: str) -> str:
    """Digest of every source that a kernel of this module could call.

    numba checks only a function's own file, and would keep a caller whose callee has changed.
    """
    package = module.partition(".")[0]
    if package != module:
        return _source_digest(package)
    if package == "hpcsim":
        salt = os.environ.get("NUMBA_BOUNDSCHECK", "")
        folders = [Path(__file__).parents[1] / name for name in _FOLDERS_WITH_KERNELS]
    else:
        salt = _source_digest("hpcsim")
        folders = [Path(path) for path in getattr(sys.modules[package], "__path__", [])]
    files = [path for folder in folders for path in sorted(folder.rglob("*.py"))]
    files = files or [Path(getattr(sys.modules[package], "__file__", None) or "")]
    if not files[0].is_file():  # typed into a notebook: never to be found in the cache
        return os.urandom(8).hex()
    return _digest([salt.encode(), *(path.read_bytes() for path in files)])


def _digest(parts: Iterable[bytes]) -> str:
    return hashlib.blake2b(b"\0".join(parts), digest_size=8).hexdigest()


@functools.cache
def cache_root() -> Path | None:
    """The first folder that can hold compiled kernels, or None: then every run compiles."""
    for folder in _cache_candidates():
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        # The cache holds code that gets executed, so somebody else's folder will not do.
        if folder.stat().st_uid == os.getuid():
            return folder
    return None


def _cache_candidates() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "hpcsim"
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "hpcsim"
    yield Path(os.environ.get("TMPDIR") or "/tmp") / f"hpcsim-{os.getuid()}"
