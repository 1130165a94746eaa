"""Machine code on disk, in place of numba's own cache, which trusts whatever it finds.

An entry is one file, named after all that its code depends on: the sources, the types of the
arguments, the processor and the compilers. So no process ever has reason to change an entry, and
there is no index for two to disagree about. A file is checked before it is used, and whatever is
wrong with it, or with the folder, only means that the kernel is compiled. An entry is code that
gets executed, so neither it nor its folder may be one that another user could have written.
"""

import contextlib
import errno
import functools
import hashlib
import io
import os
import pickle
import secrets
import stat
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm
import numba
import numpy as np
from numba import types
from numba.core.base import BaseContext
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import NumbaPickler

from hpcsim.errors import InputError, note
from hpcsim.lock import Held, Lock, wait_or_break

troubles: list[str] = []  # each is told once


class KernelCache(NullCache):
    """Of one function. numba asks it before compiling, and hands it the result afterwards."""

    def __init__(self, folder: Path, name: str, identity: str) -> None:
        """`identity` changes whenever the function or anything that it calls does."""
        self._folder, self._name, self._identity = folder, name, identity
        self._lock: Lock | None = None

    def load_overload(
        self, signature: Sequence[types.Type], context: BaseContext
    ) -> CompileResult | None:
        """Load a kernel. After a miss, this process alone compiles, and any others wait for it."""
        path = self._path(signature, context)
        while True:
            with contextlib.suppress(Exception):
                return _load(path, signature, context)
            try:
                self._lock = _lock_or_wait(path.with_suffix(".claim"))
            except OSError as error:
                _tell(f"cannot write to {self._folder}: {error.strerror}, so every run compiles")
                return None
            if self._lock:
                break
        try:
            return _load(path, signature, context)  # it may have arrived just before the lock
        except FileNotFoundError:
            return None
        except Exception as error:
            cause = error.strerror if isinstance(error, OSError) else "it is damaged"
            _tell(f"cannot use an entry in {self._folder}: {cause}, so it is compiled again")
            return None

    def save_overload(self, signature: Sequence[types.Type], result: CompileResult) -> None:
        """Store a compiled kernel, if another process could load it."""
        if result.library.has_dynamic_globals:  # addresses, which hold only in this process
            return
        path = self._path(signature, result.target_context)
        entry = _outside_symbols(result), result._reduce()
        _Pickler(stream := io.BytesIO(), _classes(signature)).dump(entry)
        draft = path.with_suffix(f".{secrets.token_hex(6)}")
        try:
            draft.touch(0o600, exist_ok=False)
            draft.write_bytes(_checksum(path, stream.getvalue()) + stream.getvalue())
            draft.replace(path)
        except OSError as error:
            _tell(f"cannot write to {self._folder}: {error.strerror}, so every run compiles")
            with contextlib.suppress(OSError):
                draft.unlink()

    def release(self) -> None:
        """Release the lock once the compilation is over, however it ended."""
        if self._lock:
            self._lock.release()
            self._lock = None

    def _path(self, signature: Sequence[types.Type], context: BaseContext) -> Path:
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        settings = sorted(item for item in os.environ.items() if _changes_code(item[0]))
        arguments = [(repr(one), getattr(one, "fields", None)) for one in _parts(signature)]
        facts = self._identity, arguments, context.codegen().magic_tuple(), versions, settings
        key = hashlib.blake2b(repr(facts).encode(), digest_size=16).hexdigest()
        return self._folder / f"{self._name[:40]}-{key}.nbc"


def _lock_or_wait(path: Path) -> Lock | None:
    """Take the lock, or return None once another's has ended."""
    try:
        return Lock(path, in_own_folder=True)
    except Held:
        wait_or_break(path)
    except InputError:  # it is no plain file
        path.unlink(missing_ok=True)
    return None


def _changes_code(variable: str) -> bool:
    return variable.startswith("NUMBA_") and not variable.endswith(("CACHE_DIR", "NUM_THREADS"))


def _load(path: Path, signature: Sequence[types.Type], context: BaseContext) -> CompileResult:
    with path.open("rb") as file:
        if not _is_private(os.fstat(file.fileno())):
            raise PermissionError(errno.EACCES, "another user could have written it")
        data = file.read()
    if data[:16] != _checksum(path, data[16:]):
        raise ValueError("the checksum is wrong")
    symbols, payload = _Unpickler(io.BytesIO(data[16:]), _classes(signature)).load()
    if not all(map(llvm.address_of_symbol, symbols)):
        context.refresh()  # imports all of numba and much of scipy, a third of a short run's time
    return CompileResult._rebuild(context, *payload)


def _is_private(found: os.stat_result) -> bool:
    return found.st_uid == os.getuid() and not found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _outside_symbols(result: CompileResult) -> list[str]:
    """Return what the machine code expects the process to have."""
    module = result.library._final_module
    wanted = (one for one in (*module.functions, *module.global_variables) if one.is_declaration)
    return [one.name for one in wanted if not one.name.startswith("llvm.")]


def _checksum(path: Path, payload: bytes) -> bytes:
    """Return a checksum that covers the name too, so that an entry under another's is refused."""
    return hashlib.blake2b(path.name.encode() + payload, digest_size=16).digest()


def _parts(signature: Sequence[types.Type]) -> Iterator[types.Type]:
    for one in signature:
        yield one
        if isinstance(one, types.BaseTuple):
            yield from _parts(one.types)
        yield from _parts([*getattr(one, "field_types", {}).values()])  # of a struct


def _classes(signature: Sequence[types.Type]) -> list[type]:
    """Return the named tuples among the arguments.

    An entry refers to them by their place here. A user's class is a new one, in a module of
    another name, after each edit to its file.
    """
    named = (one for one in _parts(signature) if isinstance(one, types.BaseNamedTuple))
    return [one.instance_class for one in named]


class _Pickler(NumbaPickler):
    def __init__(self, stream: io.BytesIO, classes: list[type]) -> None:
        super().__init__(stream)
        self._classes = classes

    def persistent_id(self, value: object) -> int | None:
        known = isinstance(value, type) and value in self._classes
        return next(k for k, one in enumerate(self._classes) if one is value) if known else None


class _Unpickler(pickle.Unpickler):
    def __init__(self, stream: io.BytesIO, classes: list[type]) -> None:
        super().__init__(stream)
        self._classes = classes

    def persistent_load(self, place: int) -> type:
        return self._classes[place]


def _tell(trouble: str) -> None:
    if trouble not in troubles:
        troubles.append(trouble)
        note(f"the kernel cache: {trouble}")


@functools.cache
def cache_root() -> Path | None:
    """Return the first folder that can hold compiled kernels, or None: then every run compiles."""
    for folder in _candidates():
        with contextlib.suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            target = folder.resolve()  # once, since a link could be turned elsewhere later
            if _is_private(target.stat()):
                tempfile.TemporaryFile(dir=target).close()
                return target
            _tell(f"another user can write to {folder}, so it is not used")
    _tell("no folder can be written, so every run compiles. Set NUMBA_CACHE_DIR to one")
    return None


def _candidates() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "hpcsim"
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "hpcsim"
    yield Path(os.environ.get("TMPDIR") or "/tmp") / f"hpcsim-{os.getuid()}"
