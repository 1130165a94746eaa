"""A set of ranks that act together. A single process is a group too, and needs no MPI.

Nothing here gathers from all ranks, so no rank's memory grows with their number. And only the
standard library is imported, so that a rank which cannot load the rest can still end the job.
"""

import contextlib
import os
import pickle
import socket
import sys
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NoReturn, TypeVar, cast

from hpcsim.errors import InputError, explain

if TYPE_CHECKING:
    from mpi4py import MPI

    from hpcsim.kernels.aliases import Array

T = TypeVar("T")

_TURN = 7  # a tag that no other message within a group has


class Group:
    def __init__(self, comm: "MPI.Intracomm | None" = None) -> None:
        self._comm, self.uses_mpi = comm, comm is not None
        self.rank: int = comm.Get_rank() if comm else 0
        self.size: int = comm.Get_size() if comm else 1

    @property
    def comm(self) -> "MPI.Intracomm":
        """Return the communicator, which only a group that uses MPI has."""
        assert self._comm is not None
        return self._comm

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def split(self, colour: int) -> "Group":
        """Return the group of the ranks that give the same colour. It is collective."""
        if self.size == 1:
            return Group()
        return Group(cast("MPI.Intracomm", self.comm.Split(colour, self.rank)))

    def place_on_host(self) -> tuple[int, int]:
        """Find, collectively, this rank's number among those on its host, and how many they are."""
        host = self.split(zlib.crc32(socket.gethostname().encode()) >> 1)
        host.free()
        return host.rank, host.size

    def free(self) -> None:
        """Free the communicator, if there is one."""
        if self.uses_mpi:
            self.comm.Free()

    def barrier(self) -> None:
        """Wait for all ranks asleep, since it may be for long, and the core may be shared."""
        if self.size > 1:
            sleep_until(self.comm.Ibarrier().Test)

    def combine(self, value: T, both: Callable[[T, T], T]) -> T:
        """Put all ranks' values together, two at a time and in the ranks' order."""
        self.barrier()
        return cast(T, self.comm.allreduce(value, both)) if self.size > 1 else value

    def first(self, value: T | None) -> T | None:
        """Return the value of the first rank that has one."""
        return self.combine(value, lambda one, other: other if one is None else one)

    def scatter(self, values: Sequence[T]) -> T:
        """Hand out the leader's values, one to each rank."""
        return cast(T, self.comm.scatter(values)) if self.size > 1 else values[0]

    def from_leader(self, task: Callable[[], T]) -> T:
        """Run a task on the first rank alone. All get its result, or all raise its InputError."""
        if self.size == 1:
            return task()
        from mpi4py.util import pkl5  # an array map can be larger than MPI-3 can count

        own = _attempt(task, InputError) if self.leads else None
        self.barrier()
        sent = pkl5.Intracomm(self.comm).bcast(pickle.PickleBuffer(pickle.dumps(own, protocol=5)))
        # Unpickling may run a user's model, which can fail on some hosts only.
        result, error = self.everywhere(lambda: own or pickle.loads(sent))
        if error:
            raise InputError(error)
        return result

    def everywhere(self, task: Callable[[], T], kind: type[Exception] = InputError) -> T:
        """Run a task on every rank. If one raises this kind of error, all do."""
        if self.size == 1:
            return task()
        result, error = _attempt(task, kind)
        if message := self.first(error):
            raise kind(message)
        return result

    @contextlib.contextmanager
    def in_turn(self, at_once: int) -> Iterator[None]:
        """Let at most so many ranks inside at any time. It is collective."""
        if self.rank >= at_once:
            sleep_until(self.comm.Irecv(bytearray(), self.rank - at_once, _TURN).Test)
        yield
        if self.rank + at_once < self.size:
            sleep_until(self.comm.Isend(b"", self.rank + at_once, _TURN).Test)

    def add_up(self, numbers: "Array") -> None:
        """Replace each rank's numbers by their sums."""
        if self.size > 1:
            mine = numbers.copy()
            wait_until(self.comm.Iallreduce(mine, numbers).Test)

    def any(self, *flags: bool) -> list[bool]:
        """Say whether each flag is set on some rank."""
        import numpy as np

        votes = np.array(flags, np.int64)
        self.add_up(votes)
        return [bool(vote) for vote in votes]

    def extremes(self, array: "Array") -> tuple[float, float]:
        """Return the lowest and the highest value of all ranks' arrays. It is collective."""
        own = float(array.min()), float(array.max())
        return self.combine(own, lambda a, b: (min(a[0], b[0]), max(a[1], b[1])))

    @contextlib.contextmanager
    def failing_together(self) -> Iterator[None]:
        """End all ranks on an exception in one, which would leave the others waiting for ever.

        An InputError passes: all ranks raise that together.
        """
        try:
            yield
        except (InputError, SystemExit):
            raise
        except BaseException as error:
            if self.size > 1:
                self.abort(f"hpcsim: error on rank {self.rank}: {explain(error)}")
            raise

    def abort(self, message: str, code: int = 1) -> NoReturn:
        """Print a message, and end all ranks."""
        with contextlib.suppress(OSError):  # the log may lie on the disk that is full
            print(message, file=sys.stderr, flush=True)
        time.sleep(0.2)  # a launcher may drop what it has not yet forwarded
        self.comm.Abort(code)
        raise SystemExit(code)


def wait_until(ready: Callable[[], object]) -> None:
    """Spin, but give way: MPI's own waiting starves ranks that share a core."""
    while not ready():
        os.sched_yield()


def sleep_until(ready: Callable[[], object]) -> None:
    """Wait for a condition without holding the core."""
    while not ready():
        time.sleep(0.001)


def _attempt(task: Callable[[], T], kind: type[Exception]) -> tuple[T, str | None]:
    try:
        return task(), None
    except kind as error:
        return cast(T, None), str(error)
