"""Files on a shared file system, where any call can fail once, and a node can be lost."""

import contextlib
import io
import os
import secrets
import shutil
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from hpcsim.errors import PASSING, patiently

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer


class PatientFile(io.FileIO):
    """A read that fails is tried again."""

    def __init__(self, path: Path, mode: str = "r") -> None:
        patiently(partial(super().__init__, path, mode))

    def readinto(self, buffer: "WriteableBuffer") -> int:
        return patiently(partial(super().readinto, buffer))


def exists(path: Path) -> bool:
    """Say whether a file exists.

    Python's own takes some failures for a no, and a file would then be replaced.
    """
    try:
        return bool(patiently(path.stat))
    except (FileNotFoundError, NotADirectoryError):
        return False


def read_part(path: Path, offset: int, length: int) -> bytes:
    """Read some bytes, or fewer if the file is short. A negative offset counts from the end."""

    def read() -> bytes:
        with path.open("rb") as file:
            file.seek(max(0, offset + (os.fstat(file.fileno()).st_size if offset < 0 else 0)))
            return file.read(length)

    return patiently(read)


def remove(path: Path) -> None:
    """Remove what is only in the way, and will be tried again by the next run."""
    with contextlib.suppress(OSError):
        patiently(path.unlink)


def sync(path: Path) -> None:
    """Have a file or a folder written to the disk."""
    descriptor = patiently(lambda: os.open(path, os.O_RDONLY))
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_whole(path: Path, data: bytes) -> None:
    """Write a draft and rename it, so that a failure leaves the file before it as it was."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".hpcsim-{secrets.token_hex(6)}")
    with draft.open("xb") as file:
        try:
            with contextlib.suppress(OSError):  # it may be new, or its file system have no modes
                shutil.copymode(target, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
            draft.replace(target)
        finally:
            remove(draft)


def replace_durably(draft: Path, path: Path) -> None:
    """Rename a draft that has been synced, through the descriptor that wrote it."""
    os.replace(draft, path)
    try:
        sync(path.parent)
    except OSError as error:
        if error.errno in PASSING:  # others mean that this file system cannot sync a folder
            raise
