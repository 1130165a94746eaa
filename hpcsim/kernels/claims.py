"""Letting one of many processes compile a kernel, on any file system.

A claim is a file that its holder keeps rewriting. Locks would not do: some cluster file systems
have none, and a process that is stopped would keep one for ever. A claim that is broken by mistake
costs only a second compilation.
"""

import contextlib
import threading
import time
from pathlib import Path

_BEAT_SECONDS = 0.5
_STALE_SECONDS = 6.0
_LONGEST_WAIT_SECONDS = 600.0


class Claim:
    def __init__(self, path: Path) -> None:
        self._path, self._released = path, threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._heart.start()

    @classmethod
    def take_or_wait(cls, path: Path) -> "Claim | None":
        """None once another's claim has ended."""
        try:
            path.touch(exist_ok=False)
        except FileExistsError:
            _outlast(path)
            return None
        return cls(path)

    def release(self) -> None:
        self._released.set()
        self._heart.join()
        with contextlib.suppress(OSError):
            self._path.unlink()

    def _beat(self) -> None:
        while not self._released.wait(_BEAT_SECONDS):
            with contextlib.suppress(OSError), self._path.open("r+") as file:
                file.write(str(time.time()))


def _outlast(path: Path) -> None:
    """Only this process's own clock is trusted, since those of hosts may differ."""
    began = changed = time.monotonic()
    last = b""
    while (now := time.monotonic()) - changed < _STALE_SECONDS:
        time.sleep(min(_BEAT_SECONDS, 0.02 + (now - began) / 20))
        try:
            beat = path.read_bytes()
        except FileNotFoundError:
            if not path.is_symlink():
                return
            break
        if beat != last and now - began < _LONGEST_WAIT_SECONDS:
            last, changed = beat, time.monotonic()
    path.unlink(missing_ok=True)
