"""A digest of all of our source that a module's kernels can depend on."""

import functools
import hashlib
import re
import time
from pathlib import Path

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^(?:from|import) (hpcsim[\w.]*)(?: import (\([^)]*\)|.*))?", re.MULTILINE)
_LOADED = time.time()


@functools.cache
def source_digest(module: str) -> str | None:
    """Return a digest of the module and all that it imports from hpcsim, at any depth.

    None if a file cannot be read, or has changed since this process may have imported it.
    """
    modules, digests = [module], []
    for name in modules:  # which grows on the way
        try:
            digest, imported = _read(name)
        except OSError:
            return None
        digests.append(digest)
        modules += [one for one in imported if one not in modules]
    return hashlib.blake2b(b"".join(digests), digest_size=8).hexdigest()


@functools.cache
def _read(module: str) -> tuple[bytes, list[str]]:
    path = _path(module)
    text = path.read_bytes()
    if _LOADED < path.stat().st_ctime <= time.time():
        raise OSError(f"{path} has changed")
    imported = []
    for source, names in _IMPORT.findall(text):
        # From a package it is modules that are imported. No package has code of its own.
        package = source.decode()
        words = re.findall(r"\w+", names.decode()) if not _path(package).exists() else None
        found = [package] if words is None else [f"{package}.{word}" for word in words]
        imported += [name for name in found if words is None or _path(name).exists()]
    return hashlib.blake2b(text).digest(), list(dict.fromkeys(imported))


def _path(module: str) -> Path:
    return _ROOT / f"{module.replace('.', '/')}.py"
