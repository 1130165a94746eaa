"""A group leader's side of the queue: asking for more work just before it is needed."""

import time
from collections.abc import Callable

from hpcsim.parallel.relay import Relay
from hpcsim.parallel.schedule import Batch, Demand

_NAP_SECONDS = 0.001
_LONGEST_LEAD_SECONDS = 60.0


class Supply:
    """For one phase. Work is counted in estimated seconds on one rank."""

    def __init__(self, relay: Relay, phase: int, first: list[Batch] | None) -> None:
        self._relay, self._phase, self._first = relay, phase, first
        self._demand, self._asked = Demand(), False
        self._taken = self._done = 0.0
        self._since = time.monotonic(), 0.0  # when the work in hand came, and what was done by then

    def advance(self, work: float) -> None:
        """Note that so much more has been done."""
        self._done += work
        speed, lead = self._demand
        if not self._asked and self._taken - self._done < speed * lead:
            self._ask()

    def next(self, idle: Callable[[], object]) -> list[Batch]:
        """Return the next batches, or none at the phase's end. `idle` is called while it waits."""
        batches, self._first = self._first, None
        if batches is None:
            batches = self._await(idle)
        self._taken = self._done + sum(one.seconds * len(one.replicas) for one in batches)
        self._since = time.monotonic(), self._done
        return batches

    def _ask(self) -> None:
        then, done = self._since
        if self._done > done:
            speed = (self._done - done) / max(time.monotonic() - then, 1e-6)
            self._demand = self._demand._replace(speed=speed)
        self._relay.ask(self._phase, self._demand)
        self._asked = True

    def _await(self, idle: Callable[[], object]) -> list[Batch]:
        if not self._asked:
            self._ask()
        naps = 0  # counted, not timed, so that a time in which this rank stood still is no wait
        while (batches := self._relay.answer()) is None:
            idle()
            time.sleep(_NAP_SECONDS)
            naps += 1
        # If rank 0 was slow to answer, ask earlier and for more from now on.
        lead = max(Demand().lead, 0.95 * self._demand.lead, 1.5 * naps * _NAP_SECONDS)
        self._demand = self._demand._replace(lead=min(lead, _LONGEST_LEAD_SECONDS))
        self._asked = False
        return batches
