"""Assigning replicas to groups of ranks ahead of time, balanced by cost.

Asking a rank for the next task would stall between nodes while that rank is inside a kernel.
"""

import heapq
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from hpcsim.parallel.layout import Decomposition


class Batch(NamedTuple):
    """Replicas of one point that cost the same, in seconds on one rank."""

    point: int
    replicas: list[range]
    seconds: float
    begun: bool = False  # these go first, or checkpoints would pile up over many short runs

    @property
    def count_left(self) -> int:
        return sum(map(len, self.replicas))


class Phase(NamedTuple):
    """The work that is done in groups of one size. Ranks beyond the last group sit it out."""

    ranks: int
    shares: list[list[Batch]]  # of each group


def schedule(
    work: Sequence[Batch], decompositions: Sequence[Decomposition], ranks: int
) -> tuple[list[Phase], float]:
    """The phases in order, and the estimated time of the busiest rank.

    Every group gets an equal part of every point, since estimates are rough and replicas of one
    point are alike. What is left over goes to the least loaded, dearest first.
    """
    phases, loads = [], [0.0] * ranks
    for size in sorted({decompositions[one.point].ranks for one in work}, reverse=True):
        groups = ranks // size
        phase = Phase(size, [[] for _ in range(groups)])
        heap = sorted((max(loads[g * size : (g + 1) * size]), g) for g in range(groups))
        mine = [one for one in work if decompositions[one.point].ranks == size]
        for one in sorted(mine, key=lambda one: -one.seconds):
            seconds = one.seconds * decompositions[one.point].slowdown
            each, extra = divmod(one.count_left, groups)
            quotas = Counter(dict.fromkeys(range(groups if each else 0), each))
            if each:
                heap = [(load + each * seconds, group) for load, group in heap]
            for _ in range(extra):
                load, group = heap[0]
                heapq.heapreplace(heap, (load + seconds, group))
                quotas[group] += 1
            for group, replicas in zip(quotas, _cut(one.replicas, quotas.values()), strict=True):
                phase.shares[group].append(one._replace(replicas=replicas))
        for load, group in heap:
            loads[group * size : (group + 1) * size] = [load] * size
            phase.shares[group].sort(key=lambda one: (not one.begun, one.point))
        phases.append(phase)
    return phases, max(loads)


def _cut(runs: list[range], quotas: Iterable[int]) -> Iterator[list[range]]:
    left = runs[::-1]
    for quota in quotas:
        part: list[range] = []
        while quota:
            run = left.pop()
            part.append(run[:quota])
            if len(run) > quota:
                left.append(run[quota:])
            quota -= len(part[-1])
        yield part
