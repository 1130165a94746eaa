"""A set of ranks that act together. A single process is a group too, and needs no MPI."""

import os
import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, NoReturn, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from hpcsim.errors import InputError
from hpcsim.kernels.aliases import Array

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")


class Group:
    def __init__(self, comm: "MPI.Intracomm | None" = None) -> None:
        self._comm, self.uses_mpi = comm, comm is not None
        self.rank: int = comm.Get_rank() if comm else 0
        self.size: int = comm.Get_size() if comm else 1

    @property
    def comm(self) -> "MPI.Intracomm":
        assert self._comm is not None
        return self._comm

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def split(self, colour: int) -> "Group":
        return (
            Group(cast("MPI.Intracomm", self.comm.Split(colour, self.rank)))
            if self.size > 1
            else Group()
        )

    def free(self) -> None:
        if self.uses_mpi:
            self.comm.Free()

    def barrier(self) -> None:
        """Waits asleep: it may be for long, and the core may be shared."""
        if self.size > 1:
            request = self.comm.Ibarrier()
            while not request.Test():
                time.sleep(0.001)

    def gather_all(self, value: T) -> list[T]:
        self.barrier()
        return self.comm.allgather(value) if self.size > 1 else [value]

    def from_leader(self, task: Callable[[], T]) -> T:
        """Run a task on the first rank alone. All get its result, or all raise its InputError."""
        if self.size == 1:
            return task()
        outcome = _attempt(task) if self.leads else None
        self.barrier()
        result, error = self.comm.bcast(outcome)
        if error:
            raise InputError(error)
        return result

    def everywhere(self, task: Callable[[], T]) -> T:
        """Run a task on every rank. If one raises an InputError, all do."""
        result, error = _attempt(task)
        for message in filter(None, self.gather_all(error)):
            raise InputError(message)
        return result

    def add_up(self, numbers: NDArray[np.int64]) -> None:
        """Replace each rank's numbers by their sums."""
        if self.size > 1:
            mine = numbers.copy()
            wait_until(self.comm.Iallreduce(mine, numbers).Test)

    def any(self, *flags: bool) -> list[bool]:
        """Whether each flag is set on some rank."""
        votes = np.array(flags, np.int64)
        self.add_up(votes)
        return [bool(vote) for vote in votes]

    def extremes(self, array: Array) -> tuple[float, float]:
        lows, highs = zip(*self.gather_all((float(array.min()), float(array.max()))), strict=True)
        return min(lows), max(highs)

    def abort(self, message: str, code: int = 1) -> NoReturn:
        """End every rank. An exception on one would leave the others waiting for ever."""
        print(message, file=sys.stderr, flush=True)
        time.sleep(0.2)  # a launcher may drop what it has not yet forwarded
        self.comm.Abort(code)
        raise SystemExit(code)


def wait_until(ready: Callable[[], object]) -> None:
    """Spin, but give way: MPI's own waiting starves ranks that share a core."""
    while not ready():
        os.sched_yield()


def _attempt(task: Callable[[], T]) -> tuple[T, str | None]:
    try:
        return task(), None
    except InputError as error:
        return cast(T, None), str(error)
