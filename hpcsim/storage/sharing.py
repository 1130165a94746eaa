"""Making sure, before any rank writes, that all of them share the file, and no other run does."""

import contextlib
import errno
import fcntl
import os
import secrets
import socket
import tempfile
import time
from pathlib import Path

from hpcsim.errors import InputError, patiently
from hpcsim.lock import Held, Lock
from hpcsim.parallel.group import Group
from hpcsim.storage.durable import read_part
from hpcsim.storage.format import RUN_BYTES, beside

_PAUSES = 0.1, 0.2, 0.4, 0.8, 1.5, 2.0, 0.0  # another host may see a new file late


def lock_results(results: Path) -> Lock:
    """Take the lock of a results file, or refuse if another run has it."""
    try:
        return Lock(beside(results, "lock"))
    except Held as held:
        raise InputError(f"{results} is being written by another run ({held.holder})") from None


def expect_token(
    world: Group, path: Path, token: str, offset: int = 0, locked: bool = False
) -> None:
    """Check collectively that all ranks see the token that rank 0 has just put into this file."""

    def look() -> None:
        for pause in _PAUSES:
            try:
                if token.encode() in read_part(path, offset, RUN_BYTES):
                    return
            except (FileNotFoundError, NotADirectoryError):
                pass
            except PermissionError:
                if locked:  # an SMB share lets nobody else read it, so this is rank 0's file
                    return
                raise
            time.sleep(pause)
            with contextlib.suppress(OSError):  # this makes NFS forget that a file was missing
                os.utime(path.parent)
        raise InputError(
            f"rank {world.rank} on {socket.gethostname()} does not see the same {path.parent} as "
            "rank 0. Write the results to a shared file system, not to a node's own disk"
        )

    if world.size > 1:
        world.everywhere(look)


def expect_same_file(world: Group, path: Path, offset: int) -> None:
    """Check collectively that all ranks see one file.

    The token goes into the slot of the log that this run is about to fill.
    """

    def put(text: bytes) -> bytes:
        before = read_part(path, offset, RUN_BYTES)
        with patiently(lambda: path.open("r+b", buffering=0)) as file:
            os.pwrite(file.fileno(), text.ljust(RUN_BYTES, b"\0"), offset)
            os.fsync(file.fileno())
        return before

    if world.size > 1:
        token = f"token-{secrets.token_hex(8)}"
        before = put(token.encode()) if world.leads else b""
        try:
            expect_token(world, path, world.first(token) or "", offset)
        except InputError:
            if world.leads:
                put(before)
            raise


def check_locks(folder: Path) -> None:
    """Check that files can be locked. On NFS, MPI-IO does so, and aborts the job if it cannot."""
    forced = os.environ.get("ROMIO_FSTYPE_FORCE", "")
    if not (forced or _file_system(folder)).lower().startswith("nfs"):
        return
    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
                raise InputError(
                    f"{folder} is on NFS without locks ({error.strerror}), where MPI-IO cannot "
                    "write. Use another file system, or single processes with a --part each"
                ) from None


def _file_system(folder: Path) -> str:
    try:
        mounts = [line.split()[1:3] for line in Path("/proc/mounts").read_text().splitlines()]
    except OSError:
        return ""
    above = [(len(at), k, kind) for k, (at, kind) in enumerate(mounts) if folder.is_relative_to(at)]
    return max(above, default=(0, 0, ""))[2]
