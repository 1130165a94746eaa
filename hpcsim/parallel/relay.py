"""Messages between rank 0 and the others, which no rank waits for while it has work.

A rank sends rank 0 reports of its progress, which may ask for work or for a stop, and a last one.
Rank 0 answers each request for work once. It also sends every rank exactly one other message: when
a stop is asked for, or else when all have finished. So no message is left over.
"""

import pickle
import time
from typing import TYPE_CHECKING, NamedTuple, cast

from hpcsim.parallel.group import Group
from hpcsim.parallel.launch import load_mpi
from hpcsim.parallel.schedule import Batch, Demand, Queue

if TYPE_CHECKING:
    from mpi4py import MPI

_REPORT, _STOP, _WORK = 1, 2, 3


class _Report(NamedTuple):
    work_done: float  # since the last report
    stop: bool
    last: bool
    request: tuple[int, Demand] | None  # for work of this phase


class Relay:
    def __init__(self, world: Group, queues: list[Queue]) -> None:
        """Only rank 0 has the queues."""
        self._world, self._queues = world, queues
        self._busy = world.size - 1
        self._sent: list[tuple[MPI.Request, bytes]] = []
        self._gap = max(0.25, world.size / 200)
        self._reported_at = self._reported = self._own = self._others = 0.0
        self._told = self._asked = False
        self._answer: list[Batch] = []
        self.stopping = False
        self.messages = self.bytes = 0

    @property
    def work_done(self) -> float:
        """Return the work done, which on rank 0 is that of all ranks."""
        return self._own + self._others

    def poll(self, work_done: float, stop: bool) -> None:
        """Report this rank's progress if that is due, and take in the others' messages."""
        urgent, self.stopping = stop and not self.stopping, self.stopping or stop
        self._own = work_done
        if self._world.leads:
            self._listen()
            return
        if urgent or time.monotonic() - self._reported_at > self._gap:
            self._report()
        self.stopping |= self._hear()

    def first_work(self, group_size: int) -> list[Batch]:
        """Hand out the first work collectively, so that none waits while rank 0 sets itself up."""
        leaders = range(0, self._world.size - group_size + 1, group_size)
        ranks = range(self._world.size if self._world.leads else 0)
        return self._world.scatter([self._take(0, Demand()) if k in leaders else [] for k in ranks])

    def ask(self, phase: int, demand: Demand) -> None:
        """Ask for more work. `answer` gives it once it has come."""
        if self._world.leads:
            self._answer = self._take(phase, demand)
        else:
            self._report(request=(phase, demand))
            self._asked = True

    def answer(self) -> list[Batch] | None:
        """Return the answer to the last request, or None if it has not come yet."""
        if self._asked and (message := self._receive(0, _WORK)):
            self._answer, self._asked = cast(list[Batch], message[1]), False
        return None if self._asked else self._answer

    def finish(self) -> None:
        """Tell rank 0 that this rank has finished."""
        if not self._world.leads:
            self._report(last=True)

    def all_finished(self, stop: bool) -> bool:
        """Call after `finish`, until it is true."""
        if self._world.leads:
            self.stopping |= stop
            self._listen()
        else:
            self._hear()
            self.answer()
        self._forget_delivered()
        waiting = self._sent or self._asked or (self._world.leads and self._busy)
        return self._told and not waiting

    def _take(self, phase: int, demand: Demand) -> list[Batch]:
        return [] if self.stopping else self._queues[phase].take(demand)

    def _report(self, last: bool = False, request: tuple[int, Demand] | None = None) -> None:
        self._send(_Report(self._own - self._reported, self.stopping, last, request), 0, _REPORT)
        self._reported, self._reported_at = self._own, time.monotonic()

    def _listen(self) -> None:
        while self._busy and (message := self._receive(load_mpi().ANY_SOURCE, _REPORT)):
            sender, report = message[0], cast(_Report, message[1])
            self._others += report.work_done
            self.stopping |= report.stop
            self._busy -= report.last
            if report.request:
                self._send(self._take(*report.request), sender, _WORK)
        if not self._told and (self.stopping or not self._busy):
            self._told = True
            for rank in range(1, self._world.size):
                self._send(None, rank, _STOP)

    def _hear(self) -> bool:
        self._told = self._told or bool(self._receive(0, _STOP))
        return self._told

    def _receive(self, source: int, tag: int) -> tuple[int, object] | None:
        """Return the sender and the content, if there is such a message."""
        comm, status = self._world.comm, load_mpi().Status()
        # A probe may only fetch a message from the network, for the next one to find.
        if not (comm.Iprobe(source, tag, status) or comm.Iprobe(source, tag, status)):
            return None
        # Between hosts, MPICH over UCX never returns from a receive that names no source.
        comm.Recv(data := bytearray(status.Get_count()), status.Get_source(), tag)
        return status.Get_source(), pickle.loads(data)

    def _send(self, content: object, rank: int, tag: int) -> None:
        self._forget_delivered()
        data = pickle.dumps(content)
        self._sent.append((self._world.comm.Isend(data, rank, tag), data))
        self.messages, self.bytes = self.messages + 1, self.bytes + len(data)

    def _forget_delivered(self) -> None:
        while self._sent and self._sent[0][0].Test():
            self._sent.pop(0)
