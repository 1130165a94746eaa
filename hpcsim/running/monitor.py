"""What a rank attends to between kernel calls: work, progress, stopping and checkpoints."""

import contextlib
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Literal

from hpcsim.parallel.group import Group
from hpcsim.parallel.relay import Relay
from hpcsim.parallel.schedule import Batch
from hpcsim.parallel.supply import Supply
from hpcsim.running.arguments import RunOptions
from hpcsim.running.progress import Progress
from hpcsim.running.signals import StopRequest

_POLL_SECONDS = 0.02
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, however many there are

# What the log of a run adds up: the seconds of each activity, and these counts.
Activity = Literal["start", "simulation", "halo", "output", "checkpoint", "waiting"]
Traffic = Literal["messages", "message_bytes", "checkpoints", "writes", "written_bytes", "fsyncs"]


class Monitor:
    def __init__(
        self, rank: int, relay: Relay, request: StopRequest, progress: Progress, options: RunOptions
    ) -> None:
        self._relay, self._request, self._progress = relay, request, progress
        self._deadline = request.began + options.most_seconds
        self._every = options.checkpoint_seconds
        # Replicas start together, so each group's first checkpoint is early by a time of its own.
        self._head_start = 1 - (rank * _GOLDEN) % 1 / 2
        self._polled = self._due = self._work_done = 0.0
        self._supply: Supply | None = None
        self.totals: dict[Activity | Traffic, float] = defaultdict(float)

    def batches(self, group: Group, phase: int, first: list[Batch] | None) -> Iterator[Batch]:
        """Yield, collectively, all that the group gets of a phase, unless the run is stopped."""
        supply = Supply(self._relay, phase, first)
        self._supply = supply if group.leads else None
        while True:
            with self.timing("waiting"):
                batches = group.from_leader(lambda: supply.next(self._attend))
            if not batches:
                self._supply = None
                return
            yield from batches

    def worked(self, seconds: float) -> None:
        """Note that the group has done so much more, as estimated for one rank."""
        if self._supply:
            self._work_done += seconds
            self._supply.advance(seconds)

    def saved(self, first: bool = False) -> None:
        """Note that nothing would be lost if the run died now."""
        self._due = time.monotonic() + self._every * (self._head_start if first else 1)

    def poll(self, group: Group) -> tuple[bool, bool]:
        """Say whether to stop, and whether a checkpoint is due. The group agrees on both."""
        self._attend()
        stop, due = self._relay.stopping, group.leads and time.monotonic() >= self._due
        if group.size > 1:
            stop, due = group.any(stop, due)
        return stop, due

    def wait_for_all(self) -> None:
        """Wait until every rank has finished, and keep showing the progress."""
        self._relay.poll(self._work_done, False)
        self._relay.finish()
        with self.timing("waiting"):
            while not self._relay.all_finished(self._must_stop()):
                self._progress.update(self._relay.work_done)
                time.sleep(0.002)
        self._progress.clear()
        self.totals["messages"] += self._relay.messages
        self.totals["message_bytes"] += self._relay.bytes

    @contextlib.contextmanager
    def timing(self, activity: Activity) -> Iterator[None]:
        """Add the time spent inside to an activity's total."""
        began = time.perf_counter()
        yield
        self.totals[activity] += time.perf_counter() - began

    def _attend(self) -> None:
        if (now := time.monotonic()) - self._polled > _POLL_SECONDS:
            self._polled = now
            self._relay.poll(self._work_done, self._must_stop())
            self._progress.update(self._relay.work_done)

    def _must_stop(self) -> bool:
        return self._request.asked or time.monotonic() >= self._deadline
