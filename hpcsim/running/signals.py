"""Turning USR1, TERM and Ctrl-C into a request to stop. This imports nothing slow."""

import signal
import threading
import time
from collections.abc import Callable
from types import FrameType


class StopRequest:
    """While entered, signals only set `asked`. A second Ctrl-C ends the process at once."""

    def __init__(self) -> None:
        self.began = time.monotonic()
        self.asked = False
        self._interrupted = False
        self._before: dict[int, Callable[[int, FrameType | None], object] | int | None] = {}

    def __enter__(self) -> "StopRequest":
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
                self._before.setdefault(number, signal.signal(number, self._note))
        return self

    def __exit__(self, *_: object) -> None:
        while self._before:
            number, handler = self._before.popitem()
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _note(self, number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT:
            if self._interrupted:
                raise KeyboardInterrupt
            self._interrupted = True
        self.asked = True
