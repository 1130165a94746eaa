"""Turning USR1, TERM and Ctrl-C into a request to stop. This imports nothing slow."""

import signal
import threading
import time
from collections.abc import Callable
from types import FrameType


class StopRequest:
    """While entered, signals are only noted. A second Ctrl-C ends the process at once."""

    def __init__(self) -> None:
        self.began = time.monotonic()
        self.signals: set[int] = set()
        self._before: dict[int, Callable[[int, FrameType | None], object] | int | None] = {}

    @property
    def asked(self) -> bool:
        return bool(self.signals)

    def __enter__(self) -> "StopRequest":
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
                self._before.setdefault(number, signal.signal(number, self._note))
        return self

    def __exit__(self, *_: object) -> None:
        while self._before:
            number, handler = self._before.popitem()
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def pass_on(self) -> None:
        """Let the program meet what was sent, after leaving, as it would have without a run.

        USR1 is only a warning, so it goes on only to a handler of the program's own.
        """
        for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
            handled = callable(signal.getsignal(number))
            if number in self.signals and (handled or number != signal.SIGUSR1):
                signal.raise_signal(number)

    def _note(self, number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and number in self.signals:
            self.signals.remove(number)  # this is its usual effect
            raise KeyboardInterrupt
        self.signals.add(number)
