"""Progress and the time left: a bar on a terminal, and ever sparser lines in a log."""

import os
import sys
import time

from hpcsim.units import format_duration

_FIRST_LINE_SECONDS = 5.0
_LONGEST_GAP_SECONDS = 600.0
_BAR = 30


class Progress:
    def __init__(self, total: float, done: float, shown: bool) -> None:
        self._total, self._before, self._shown = total, done, shown
        self._terminal = sys.stderr.isatty() or _launcher_has_terminal()
        self._began = time.monotonic()
        self._due = 1.0 if self._terminal else _FIRST_LINE_SECONDS
        self._first: tuple[float, float] | None = None
        self._drawn = False

    def update(self, done: float) -> None:
        """`done` is the work of this run so far."""
        elapsed = time.monotonic() - self._began
        if not (self._shown and done):
            return
        # The pace is taken from the first work on, which leaves compiling out.
        since, then = self._first = self._first or (elapsed, done)
        if elapsed < max(self._due, since + 0.5) or done <= then:
            return
        fraction = min(1.0, (self._before + done) / self._total)
        left = (1 - fraction) * self._total * (elapsed - since) / (done - then)
        text = f"{int(100 * fraction):3}% after {format_duration(elapsed)}"
        text += f", about {format_duration(left)} left"
        if self._terminal:
            bar = ("#" * int(fraction * _BAR)).ljust(_BAR, "-")
            print(f"\r[{bar}] {text}\x1b[K", end="", file=sys.stderr, flush=True)
            self._due, self._drawn = elapsed + 0.2, True
        else:
            print(text.strip(), file=sys.stderr, flush=True)
            self._due = elapsed + min(elapsed / 2 + _FIRST_LINE_SECONDS, _LONGEST_GAP_SECONDS)

    def clear(self) -> None:
        if self._drawn:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
            self._drawn = False


def _launcher_has_terminal() -> bool:
    """Under mpiexec a rank writes to a pipe, so look where the launcher above it writes."""
    try:
        pid = os.getppid()
        for _ in range(2):
            if os.path.basename(os.readlink(f"/proc/{pid}/exe")).startswith(
                ("mpiexec", "orterun", "prte")
            ):
                return os.readlink(f"/proc/{pid}/fd/2").startswith(("/dev/pts/", "/dev/tty"))
            with open(f"/proc/{pid}/stat") as stat:
                pid = int(stat.read().rpartition(")")[2].split()[1])
    except (OSError, ValueError):
        pass
    return False
