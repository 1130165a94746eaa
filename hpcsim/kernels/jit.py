"""The one place that sets numba's options, and joins kernels together."""

import functools
import hashlib
import secrets
import time
import types
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable

from hpcsim.kernels.aliases import Kernel
from hpcsim.kernels.cache import KernelCache, cache_root
from hpcsim.kernels.freezing import DECORATORS, fingerprint, frozen, is_users, is_users_kernel
from hpcsim.kernels.linking import Inner, Outermost, compiling
from hpcsim.kernels.sources import source_digest

_Function = TypeVar("_Function", bound=Kernel)

# In a kernel, `int` keeps a type unsigned, and unsigned with signed makes a float.
signed = cast(Callable[[Any], int], np.int64)

_bound: dict[Kernel, str | None] = {}  # what `bind` has made, and its identity
_compilations: list[float] = []  # the seconds of each

# Without the runtime (`_nrt`), passing arrays costs no atomic reference counts. The price is that
# a kernel cannot allocate. There is no fastmath: results must not depend on the instruction set.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: _Function) -> _Function:
    """Let compiled code call this function. It works on what it is given, and makes no arrays."""
    register_jitable(forceinline=True, pipeline_class=Inner, **_OPTIONS)(function)
    DECORATORS[function] = kernel
    return function


def subroutine(function: _Function) -> _Function:
    """A kernel that is large or seldom called, and so is not copied into its callers."""
    # Unless `forceinline` is given, it takes its caller's.
    register_jitable(forceinline=False, pipeline_class=Inner, **_OPTIONS)(function)
    DECORATORS[function] = subroutine
    return function


def inlined(function: _Function) -> _Function:
    """A kernel that returns part of an array. Without the runtime, numba must paste it in."""
    return cast(_Function, numba.njit(inline="always", **_OPTIONS)(function))


@functools.cache
def compiled(function: Kernel) -> Kernel:
    """The function as machine code that Python can call, cached on disk."""
    function, identity = _identified(function)
    dispatcher = numba.njit(pipeline_class=Outermost, **_OPTIONS)(function)
    cache, plain_compile = None, dispatcher.compile
    if identity is not None and (folder := cache_root()) is not None:
        cache = dispatcher._cache = KernelCache(folder, function.__name__, identity)

    def compile_and_release(signature: Any) -> Any:
        began = time.perf_counter()
        try:
            with global_compiler_lock, compiling():
                return plain_compile(signature)
        finally:
            _compilations.append(time.perf_counter() - began)
            if cache:
                cache.release()

    dispatcher.compile = compile_and_release
    return dispatcher


def seconds_compiling() -> float:
    """Return the time that this process has spent on compiling kernels, or loading them."""
    return sum(_compilations)


def unbound(*arguments: Any) -> Any:
    """What a template's global stands for until `bind` replaces it."""
    raise TypeError("a template was called without being bound")


def bind(template: Kernel, **meanings: Kernel | int) -> Kernel:
    """Return a subroutine like `template`, in which the named globals mean kernels or constants.

    They do so in the kernels of its module that it calls too. A branch on such a constant is not
    even compiled. Passing kernels as arguments, or closing over them, would keep them out of the
    disk cache.
    """
    return _bind(template, tuple((name, *_identified(meanings[name])) for name in sorted(meanings)))


def _identified(meaning: Any) -> tuple[Any, str | None]:
    """Return what to compile, and a text that changes whenever its machine code would, if any."""
    if isinstance(meaning, int):
        return meaning, repr(meaning)
    if meaning in _bound:
        return meaning, _bound[meaning]
    if not is_users(meaning):
        digest = source_digest(meaning.__module__)
        return meaning, digest and f"{meaning.__module__} {meaning.__qualname__} {digest}"
    if is_users_kernel(meaning) and (found := fingerprint(meaning)):
        return frozen(meaning), found
    return meaning, None


@functools.cache
def _bind(template: Kernel, meanings: tuple[tuple[str, Any, str | None], ...]) -> Kernel:
    scope = template.__globals__ | {name: meaning for name, meaning, _ in meanings}
    parts = [_identified(template)[1], *(text and f"{name} {text}" for name, _, text in meanings)]
    digest = hashlib.blake2b(repr(parts).encode(), digest_size=8).hexdigest()
    suffix = secrets.token_hex(8) if None in parts else digest

    def copy_of(function: Kernel) -> Kernel:
        copy = types.FunctionType(function.__code__, scope)
        copy.__qualname__ = f"{function.__qualname__}_{suffix}"  # machine code is linked by name
        return DECORATORS.get(function, subroutine)(copy)

    changed = {name for name, _, _ in meanings}
    siblings = {
        name: one
        for name, one in scope.items()
        if isinstance(one, types.FunctionType) and one.__globals__ is template.__globals__
    }
    while affected := [
        name
        for name, one in siblings.items()
        if one in DECORATORS and name not in changed and changed & {*one.__code__.co_names}
    ]:
        scope.update({name: copy_of(siblings[name]) for name in affected})
        changed.update(affected)
    _bound[bound := copy_of(template)] = None if None in parts else digest
    return bound
