"""Progress to rank 0, and a request to stop from any rank to all, without anyone waiting.

Every rank sends rank 0 some reports and a last one. Rank 0 sends every rank exactly one message:
when a stop is asked for, or else when all have finished. So no message is left over.
"""

import time
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from hpcsim.parallel.group import Group
from hpcsim.parallel.launch import load_mpi

if TYPE_CHECKING:
    from mpi4py import MPI

_REPORT, _STOP = 1, 2


class Relay:
    def __init__(self, world: Group) -> None:
        self._world = world
        self._work = np.zeros(world.size)
        self._busy = world.size - 1
        self._sent: list[tuple[MPI.Request, NDArray[np.float64]]] = []
        self._gap = max(0.25, world.size / 200)
        self._reported = 0.0
        self._told = False
        self.stopping = False

    @property
    def work_done(self) -> float:
        """On rank 0, the sum of what the ranks last reported."""
        return float(self._work.sum())

    def poll(self, work_done: float, stop: bool) -> None:
        urgent, self.stopping = stop and not self.stopping, self.stopping or stop
        if self._world.leads:
            self._work[0] = work_done
            self._listen()
            return
        if urgent or time.monotonic() - self._reported > self._gap:
            self._report(work_done, last=False)
        self.stopping |= self._hear()

    def finish(self, work_done: float) -> None:
        if not self._world.leads:
            self._report(work_done, last=True)

    def all_finished(self, stop: bool) -> bool:
        """Call after `finish`, until it is true."""
        if self._world.leads:
            self.stopping |= stop
            self._listen()
        else:
            self._hear()
        self._forget_delivered()
        return self._told and not self._sent and not (self._world.leads and self._busy)

    def _report(self, work_done: float, last: bool) -> None:
        self._send([work_done, self.stopping, last], 0, _REPORT)
        self._reported = time.monotonic()

    def _listen(self) -> None:
        report = np.zeros(3)
        while self._busy and self._world.comm.Iprobe(
            tag=_REPORT, status=(status := load_mpi().Status())
        ):
            # Between hosts, MPICH over UCX never returns from a receive that names no source.
            sender = status.Get_source()
            self._world.comm.Recv(report, sender, _REPORT)
            work_done, stop, last = report
            self._work[sender] = work_done
            self.stopping |= bool(stop)
            self._busy -= int(last)
        if not self._told and (self.stopping or not self._busy):
            self._told = True
            for rank in range(1, self._world.size):
                self._send([], rank, _STOP)

    def _hear(self) -> bool:
        if not self._told and self._world.comm.Iprobe(0, _STOP):
            self._world.comm.Recv(np.zeros(0), 0, _STOP)
            self._told = True
        return self._told

    def _send(self, numbers: list[float], rank: int, tag: int) -> None:
        self._forget_delivered()
        message = np.array(numbers, float)
        self._sent.append((self._world.comm.Isend(message, rank, tag), message))

    def _forget_delivered(self) -> None:
        while self._sent and self._sent[0][0].Test():
            self._sent.pop(0)
