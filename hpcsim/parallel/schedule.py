"""The work that is left, and the queue from which rank 0 hands it out.

A group of ranks asks for more shortly before it runs out, since rank 0 computes too and reads its
messages only between two kernel calls. Batches shrink toward the end, so that a slow group is never
left with much (guided self-scheduling: Polychronopoulos and Kuck, 1987).
"""

import heapq
import math
import zlib
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from hpcsim.lattice.domain import Shape

_SHARES = 4  # a batch is at most this part of a group's share of what is left
_SECONDS_A_BATCH = 1.0
_REQUESTS_A_SECOND = 200  # from all groups together


class Decomposition(NamedTuple):
    grid: Shape
    memory: float  # of a rank
    slowdown: float  # time of one replica, over its time on one rank

    @property
    def ranks(self) -> int:
        return self.grid[0] * self.grid[1]


class Batch(NamedTuple):
    """Replicas of one point. Each is estimated to take so many seconds on one rank."""

    point: int
    replicas: range
    seconds: float
    begun: bool = False  # it has a checkpoint


class Phase(NamedTuple):
    """The work that is done in groups of one size. Ranks beyond the last group sit it out."""

    ranks: int
    replicas: int


class Demand(NamedTuple):
    """What a group says of itself when it asks."""

    speed: float = 1.0  # estimated seconds of work that it does in a real one
    lead: float = 0.15  # real seconds that an answer may take


def phases_of(work: Sequence[Batch], decompositions: Sequence[Decomposition]) -> list[Phase]:
    """Group the work into phases, with the largest groups first."""
    counts = Counter[int]()
    for batch in work:
        counts[decompositions[batch.point].ranks] += len(batch.replicas)
    return [Phase(*item) for item in sorted(counts.items(), reverse=True)]


class Queue:
    """Of one phase."""

    def __init__(self, work: Sequence[Batch], groups: int) -> None:
        # Begun replicas go first, or checkpoints would pile up over many short runs. Then come the
        # costliest. Like points are shuffled, since neighbours in a sweep are often costly
        # together.
        def order(batch: Batch) -> tuple[float, ...]:
            shuffled = zlib.crc32(b"%d" % batch.point) if groups > 1 else batch.point
            return not batch.begun, -batch.seconds * (groups > 1), shuffled, batch.replicas.start

        self._work, self._groups = sorted(work, key=order, reverse=True), groups  # next is last
        self._seconds = sum(batch.seconds * len(batch.replicas) for batch in work)

    def take(self, demand: Demand) -> list[Batch]:
        """Return the next batches, or none once all has been handed out."""
        if self._groups == 1:
            taken, self._work = self._work[::-1], []
            return taken
        share, least = self._seconds / self._groups, demand.speed * demand.lead
        period = max(_SECONDS_A_BATCH, self._groups / _REQUESTS_A_SECOND, 2 * demand.lead)
        budget = min(demand.speed * period, max(share / _SHARES, min(least, share)))
        taken, rests = [], []
        while self._work and (not taken or budget >= self._work[-1].seconds):
            batch = self._work.pop()
            # A point may be far costlier than the last, so no group gets much of any one.
            most = max(len(batch.replicas) / (2 * self._groups), demand.lead / batch.seconds)
            count = max(1, int(min(math.ceil(most), budget / batch.seconds, len(batch.replicas))))
            taken.append(batch._replace(replicas=batch.replicas[:count]))
            if count < len(batch.replicas):
                rests.append(batch._replace(replicas=batch.replicas[count:]))
            budget -= count * batch.seconds
            self._seconds -= count * batch.seconds
        self._work += reversed(rests)
        return taken


def queues_of(work: Sequence[Batch], splits: Sequence[Decomposition], ranks: int) -> list[Queue]:
    """Return a queue for each phase."""
    return [
        Queue([one for one in work if splits[one.point].ranks == size], ranks // size)
        for size, _ in phases_of(work, splits)
    ]


def duration(work: Sequence[Batch], decompositions: Sequence[Decomposition], ranks: int) -> float:
    """Return the time of the busiest rank, if the estimates are right."""
    loads = [0.0] * ranks
    for size, _ in phases_of(work, decompositions):
        groups, even = ranks // size, 0.0
        heap = sorted((max(loads[g * size : (g + 1) * size]), g) for g in range(groups))
        mine = [one for one in work if decompositions[one.point].ranks == size]
        for one in sorted(mine, key=lambda one: -one.seconds):
            seconds = one.seconds * decompositions[one.point].slowdown
            each, extra = divmod(len(one.replicas), groups)
            even += each * seconds
            for _ in range(extra):
                heapq.heapreplace(heap, (heap[0][0] + seconds, heap[0][1]))
        for load, group in heap:
            loads[group * size : (group + 1) * size] = [load + even] * size
    return max(loads)
