"""Ranks that work off a queue, in made-up time."""

import heapq

from hpcsim.parallel.schedule import Demand, Queue


def work_off(work, ranks, seconds_of, speeds=None):
    """Returns when the last rank ends, the replicas in the order taken, and the requests made.

    `seconds_of(point, replica)` is the true time, which the queue does not know.
    """
    queue, free = Queue(work, ranks), [(0.0, rank, 1.0) for rank in range(ranks)]
    end, taken, requests = 0.0, [], 0
    while free:
        now, rank, speed = heapq.heappop(free)
        end, requests = max(end, now), requests + 1
        if batches := queue.take(Demand(speed)):
            tasks = [(batch.point, replica) for batch in batches for replica in batch.replicas]
            took = sum(seconds_of(*task) for task in tasks) / (speeds[rank] if speeds else 1)
            estimate = sum(batch.seconds * len(batch.replicas) for batch in batches)
            heapq.heappush(free, (now + took, rank, estimate / took))
            taken += tasks
    return end, taken, requests
