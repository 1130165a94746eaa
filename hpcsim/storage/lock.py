"""One run at a time for each results file.

The operating system drops the lock when its holder dies. Some cluster file systems have no locks,
or only within a node, so the holder also keeps rewriting the lock file. Where locks cannot be
trusted, a file that keeps changing is held, and one that stands still is stale.
"""

import contextlib
import errno
import fcntl
import os
import secrets
import socket
import threading
import time
from pathlib import Path

from hpcsim.errors import InputError
from hpcsim.storage.durable import patiently
from hpcsim.storage.format import beside

BEAT_SECONDS = 1.0
_MISSED_BEATS = 5


class Lock:
    def __init__(self, results: Path) -> None:
        self._path = beside(results, "lock")
        # Other ranks look for it, to know that they share the folder.
        self.token = secrets.token_hex(8)
        while True:
            self._descriptor = patiently(lambda: os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666))
            if _is_held(self._path, self._descriptor, fcntl.LOCK_EX):
                holder = " ".join(_read(self._path).split()[:2]) or "another process"
                os.close(self._descriptor)
                raise InputError(f"{results} is being written by another run ({holder})")
            if _is_at(self._descriptor, self._path):
                break
            os.close(self._descriptor)  # its holder finished and removed it meanwhile
        self._released = threading.Event()
        try:
            os.ftruncate(self._descriptor, 0)
            patiently(lambda: self._sign(0))
        except OSError:
            self._remove()
            raise
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._heart.start()

    def release(self) -> None:
        self._released.set()
        self._heart.join()
        self._remove()

    def _remove(self) -> None:
        with contextlib.suppress(OSError):  # a lock that is left behind is in nobody's way
            if _read(self._path).split()[2:3] in ([], [self.token]):  # or another has taken over
                self._path.unlink()
        with contextlib.suppress(OSError):
            os.close(self._descriptor)

    def _sign(self, beats: int) -> None:
        signature = f"{socket.gethostname()} {os.getpid()} {self.token} {beats}\n"
        os.pwrite(self._descriptor, signature.encode(), 0)
        os.fsync(self._descriptor)

    def _beat(self) -> None:
        beats = 0
        while not self._released.wait(BEAT_SECONDS):
            beats += 1
            with contextlib.suppress(OSError):  # if it lasts, the run itself will meet it
                self._sign(beats)


def is_locked(results: Path) -> bool:
    path = beside(results, "lock")
    try:
        descriptor = patiently(lambda: os.open(path, os.O_RDONLY))
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return False
    try:
        return _is_held(path, descriptor, fcntl.LOCK_SH)
    finally:
        os.close(descriptor)


def _is_held(path: Path, descriptor: int, mode: int) -> bool:
    """Takes the lock if it is free."""
    locks_work = True
    for attempts_left in range(10, -1, -1):  # `status` may hold it for a moment
        try:
            fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
            break
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.EACCES):
                locks_work = False
                break
            if not attempts_left:
                return True
            time.sleep(0.02)
    signature = _read(path)
    if not signature or (locks_work and signature.split()[:1] == [socket.gethostname()]):
        return False
    for _ in range(4 * _MISSED_BEATS):
        time.sleep(BEAT_SECONDS / 4)
        if (now := _read(path)) != signature:
            return bool(now)
    return False


def _read(path: Path) -> str:
    try:
        return patiently(lambda: path.read_text(errors="replace"))
    except FileNotFoundError:
        return ""


def _is_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), patiently(path.stat))
    except FileNotFoundError:
        return False
