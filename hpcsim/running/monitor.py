"""What a rank attends to between kernel calls: progress, stopping, and when to checkpoint."""

import contextlib
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Literal

from hpcsim.parallel.group import Group
from hpcsim.parallel.relay import Relay
from hpcsim.running.progress import Progress
from hpcsim.running.signals import StopRequest

_POLL_SECONDS = 0.02

# What the log of a run adds up: the seconds of each activity, and these counts.
Activity = Literal["start", "simulation", "halo", "output", "checkpoint"]
Traffic = Literal["messages", "message_bytes", "checkpoints"]


class Monitor:
    def __init__(
        self,
        world: Group,
        request: StopRequest,
        progress: Progress,
        max_time: float,
        checkpoint_every: float,
    ) -> None:
        self._relay, self._request, self._progress = Relay(world), request, progress
        self._deadline = request.began + max_time
        self._checkpoint_every = checkpoint_every
        self._polled = self._saved = 0.0
        self.work_done = 0.0
        self.totals: dict[Activity | Traffic, float] = defaultdict(float)

    def saved(self) -> None:
        """Nothing would be lost if the run died now."""
        self._saved = time.monotonic()

    def poll(self, group: Group) -> tuple[bool, bool]:
        """Whether to stop, and whether a checkpoint is due. The group agrees on both."""
        now = time.monotonic()
        if now - self._polled > _POLL_SECONDS:
            self._polled = now
            self._relay.poll(self.work_done, self._must_stop())
            self._progress.update(self._relay.work_done)
        stop, due = self._relay.stopping, now - self._saved >= self._checkpoint_every
        if group.size > 1:
            stop, due = group.any(stop, due)
        return stop, due

    def wait_for_all(self) -> None:
        self._relay.poll(self.work_done, False)
        self._relay.finish(self.work_done)
        while not self._relay.all_finished(self._must_stop()):
            self._progress.update(self._relay.work_done)
            time.sleep(0.002)
        self._progress.clear()

    @contextlib.contextmanager
    def timing(self, activity: Activity) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.totals[activity] += time.perf_counter() - began

    def _must_stop(self) -> bool:
        return self._request.asked or time.monotonic() >= self._deadline
