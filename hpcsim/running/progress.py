"""Progress and the time left: a bar on a terminal, and ever sparser lines anywhere else.

A launcher gives each rank a pipe, so a run under mpiexec or srun prints lines, as a log needs.
"""

import sys
import threading
import time
from typing import TYPE_CHECKING

from hpcsim.units import format_duration

if TYPE_CHECKING:
    from tqdm import tqdm

_FIRST_LINE_SECONDS = 5.0
_LONGEST_GAP_SECONDS = 600.0


class Progress:
    def __init__(self, total: float, done: float, shown: bool) -> None:
        self._total, self._before, self._shown = total, done, shown
        self._began, self._due = time.monotonic(), _FIRST_LINE_SECONDS
        self._first: tuple[float, float] | None = None
        self._bar: tqdm | None = None

    def update(self, done: float) -> None:
        """Show that this run has done so much work so far."""
        # The pace is taken from the first work on, which leaves compiling out.
        if not (self._shown and done):
            return
        reached = min(self._total, self._before + done)
        if self._bar is not None:
            self._bar.update(reached - self._bar.n)
        elif sys.stderr.isatty():
            self._bar = _open_bar(self._total, reached)
        else:
            self._log(reached)

    def clear(self) -> None:
        """Take the bar off the terminal."""
        if self._bar is not None:
            self._bar.close()

    def _log(self, reached: float) -> None:
        elapsed = time.monotonic() - self._began
        since, then = self._first = self._first or (elapsed, reached)
        if elapsed < max(self._due, since + 0.5) or reached <= then:
            return
        left = (self._total - reached) * (elapsed - since) / (reached - then)
        text = f"{int(100 * reached / self._total)}% after {format_duration(elapsed)}"
        print(f"{text}, about {format_duration(left)} left", file=sys.stderr, flush=True)
        self._due = elapsed + min(elapsed / 2 + _FIRST_LINE_SECONDS, _LONGEST_GAP_SECONDS)


def _open_bar(total: float, reached: float) -> "tqdm":
    """Import tqdm only now, so that no other rank has to."""
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # no thread

    Bar.set_lock(threading.RLock())  # tqdm's own lock may start a process, which MPI may not allow
    return Bar(
        total=total,
        initial=reached,
        bar_format="[{bar:30}] {percentage:3.0f}% after {elapsed}, about {remaining} left",
        ascii="-#",
        ncols=79,  # some terminals give their size as 0
        nrows=24,
        delay=1,
        mininterval=0.2,
        miniters=0,
        smoothing=0,
        leave=False,
    )
