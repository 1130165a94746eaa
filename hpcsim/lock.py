"""One process at a time, on any file system: for a results file, or for compiling a kernel.

The operating system drops the lock when its holder dies. Some cluster file systems have no locks,
or only within a node, so the holder also keeps rewriting the lock file. Where locks cannot be
trusted, a file that keeps changing is held, and one that stands still is stale.

On an SMB share, a locked file can be read only through the descriptor that holds the lock. So no
process ever has the file open twice.
"""

import contextlib
import errno
import fcntl
import os
import re
import secrets
import socket
import stat
import threading
import time
from pathlib import Path

from hpcsim.errors import in_the_way, patiently

BEAT_SECONDS = 1.0
_MISSED_BEATS = 5
_LOOKS_A_BEAT = 4
_LONGEST_WAIT_SECONDS = 600.0
_SIGNATURE = re.compile(r"\S* \d+ ([0-9a-f]{16} )?\d+\n")  # host, process, token and beats


class Held(Exception):
    """Another process has the lock. The argument is its signature, if that can be read."""

    @property
    def holder(self) -> str:
        """Name its host and process."""
        return " ".join(str(self).split()[:2]) or "another process"


class Lock:
    def __init__(self, path: Path, in_own_folder: bool = False) -> None:
        """Take the lock or raise `Held`. Outside our own folders, the file may be a user's."""
        self._path = path
        # Other ranks look for it, to know that they share the folder.
        self.token = secrets.token_hex(8)
        with contextlib.suppress(FileNotFoundError):
            if not stat.S_ISREG(patiently(path.lstat).st_mode):
                raise in_the_way(path)
        while True:
            self._descriptor, signature, made = _take(path, fcntl.LOCK_EX)
            if _is_at(self._descriptor, path):
                break
            os.close(self._descriptor)  # its holder finished and removed it meanwhile
        if signature and not (in_own_folder or _SIGNATURE.match(signature)):
            os.close(self._descriptor)
            raise in_the_way(path)
        # An empty file may be a user's or a killed run's. It is used, and left as it was found.
        self._borrowed = not (made or signature or in_own_folder)
        self._released = threading.Event()
        try:
            os.ftruncate(self._descriptor, patiently(lambda: self._sign(0)))
        except OSError:
            self._remove()
            raise
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._heart.start()

    def release(self) -> None:
        """Stop the heartbeat, and give the lock up."""
        self._released.set()
        self._heart.join()
        self._remove()

    def _remove(self) -> None:
        with contextlib.suppress(OSError):  # a lock that is left behind is in nobody's way
            signed = _read(self._descriptor).split()[2:3] in ([], [self.token])
            if signed and self._borrowed:
                os.ftruncate(self._descriptor, 0)
            elif signed and _is_at(self._descriptor, self._path):  # or another has taken over
                self._path.unlink()
        with contextlib.suppress(OSError):
            os.close(self._descriptor)

    def _sign(self, beats: int) -> int:
        """Write the signature, and return its length."""
        signature = f"{socket.gethostname()} {os.getpid()} {self.token} {beats}\n"
        length = os.pwrite(self._descriptor, signature.encode(), 0)
        os.fsync(self._descriptor)
        return length

    def _beat(self) -> None:
        beats = 0
        while not self._released.wait(BEAT_SECONDS):
            beats += 1
            with contextlib.suppress(OSError):  # if it lasts, the run itself will meet it
                self._sign(beats)


def is_locked(path: Path) -> bool:
    """Say whether a living process holds the lock."""
    try:
        if stat.S_ISREG(patiently(path.stat).st_mode):
            os.close(_take(path, fcntl.LOCK_SH)[0])
    except Held:
        return True
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        pass
    return False


def wait_or_break(path: Path) -> None:
    """Wait until the lock is released, or break it if its holder stands still or takes too long.

    A holder that is only suspended loses it too, so this is for work that does no harm if done
    twice. Only this process's own clock is trusted, since those of hosts may differ.
    """
    began = changed = time.monotonic()
    last = b""
    while (now := time.monotonic()) - changed < _MISSED_BEATS * BEAT_SECONDS:
        if now - began > _LONGEST_WAIT_SECONDS:
            break
        time.sleep(min(BEAT_SECONDS / 2, 0.02 + (now - began) / 20))
        try:
            if (signature := path.read_bytes()) != last:
                last, changed = signature, time.monotonic()
        except FileNotFoundError:
            return
        except PermissionError:  # an SMB share says so while the holder lives
            changed = time.monotonic()
    path.unlink(missing_ok=True)


def _take(path: Path, mode: int) -> tuple[int, str, bool]:
    """Return a descriptor that holds the lock, what the file says and whether it is new.

    Each look at the heartbeat opens the file anew, since only then does NFS show a change.
    """
    first, looks = None, 0
    while True:
        with contextlib.ExitStack() as closing:
            descriptor, made = patiently(lambda: _open(path, mode))
            closing.callback(os.close, descriptor)
            locks_work = _flock(descriptor, mode)
            signature = _read(descriptor)
            from_here = locks_work and signature.split()[:1] == [socket.gethostname()]
            if _SIGNATURE.match(signature) and not from_here:
                if signature != (first := first or signature):
                    raise Held(signature)
                beats = _MISSED_BEATS
            else:  # whoever has just made the file gets a moment to sign it
                beats = int(mode == fcntl.LOCK_EX and not (signature or made))
            if looks >= beats * _LOOKS_A_BEAT:
                closing.pop_all()
                return descriptor, signature, made
        time.sleep(BEAT_SECONDS / _LOOKS_A_BEAT)
        looks += 1


def _open(path: Path, mode: int) -> tuple[int, bool]:
    """Return a descriptor, and whether this call made the file, as only one of many can."""
    if mode == fcntl.LOCK_SH:
        return os.open(path, os.O_RDONLY), False
    while True:
        with contextlib.suppress(FileExistsError):
            return os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666), True
        with contextlib.suppress(FileNotFoundError):
            return os.open(path, os.O_RDWR | os.O_NOFOLLOW), False
        time.sleep(0.02)  # it has just been removed, or NFS still remembers that it was missing


def _flock(descriptor: int, mode: int) -> bool:
    """Take the lock or raise `Held`. Return False if the file system has no locks."""
    for _ in range(11):  # `status` may hold it for a moment
        try:
            fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
            return True
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.EACCES):
                return False
        time.sleep(0.02)
    with contextlib.suppress(PermissionError):
        raise Held(_read(descriptor))
    raise Held("")


def _read(descriptor: int) -> str:
    """Read the signature, without the zeros that a power cut may leave in its place."""
    data = patiently(lambda: os.pread(descriptor, 1024, 0))
    return data.rstrip(b"\0").decode(errors="replace")


def _is_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), patiently(path.stat))
    except FileNotFoundError:
        return False
