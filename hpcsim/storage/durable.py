"""Making writes outlast the loss of a node, not just of a process."""

import contextlib
import os
from pathlib import Path


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def replace_durably(draft: Path, path: Path) -> None:
    sync(draft)
    os.replace(draft, path)
    with contextlib.suppress(OSError):  # not every file system can sync a folder
        sync(path.parent)
