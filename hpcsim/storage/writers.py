"""The three ways for ranks to write their own slices of the results file."""

import itertools
import math
import operator
import os
import re
import shutil
from abc import ABC, abstractmethod
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple

import h5py
import numpy as np

from hpcsim.errors import InputError, RunError, choose_name, patiently
from hpcsim.kernels.aliases import Array
from hpcsim.parallel.group import Group
from hpcsim.parallel.launch import load_mpi
from hpcsim.storage.format import Dataset

if TYPE_CHECKING:
    from mpi4py import MPI

WRITERS = ("h5py", "mpi-io", "mpio")

_WRITE_BYTES = 2**22


class Extent(NamedTuple):
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[np.generic]


def choose_writer(wanted: str, ranks: int) -> str:
    """Return the writer's name, with `auto` resolved for so many ranks."""
    name = choose_name(wanted, ("auto", *WRITERS), "unknown writer")
    parallel = h5py.get_config().mpi
    if name == "auto":
        return "h5py" if ranks == 1 else "mpio" if parallel else "mpi-io"
    if name == "h5py" and ranks > 1:
        raise InputError("the h5py writer is for a single process; use mpi-io or mpio")
    if name == "mpio" and not parallel:
        raise InputError("the mpio writer needs an h5py built with MPI; use mpi-io")
    return name


def agree_on_writer(wanted: str, world: Group) -> str:
    """Choose a writer collectively. Hosts may differ in their h5py, and `mpio` needs it on all."""
    own = world.everywhere(lambda: choose_writer(wanted, world.size))
    return world.combine(own, lambda one, other: one if one == other else "mpi-io")


class Writer(ABC):
    """Opening and closing are collective. Writing and syncing are not.

    A parallel file system takes about as long for a few bytes as for a megabyte. So data wait here
    for as long as more follow them directly, and are then written in one piece.
    """

    def __init__(self, path: Path, extents: dict[Dataset, Extent]) -> None:
        self.path, self._extents = path, extents
        self._descriptor = patiently(lambda: os.open(path, os.O_RDWR))
        self._strides = {
            name: [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
            for name, (_, shape, _) in extents.items()
        }
        self._waiting: dict[Dataset, tuple[int, bytearray]] = {}  # from this element on
        self._unsynced = False
        self.traffic = Counter[Literal["writes", "written_bytes", "fsyncs"]]()

    def write(self, name: Dataset, corner: tuple[int, ...], block: Array) -> None:
        """Put a block into a dataset. It may lack leading axes of length one."""
        (_, shape, dtype), strides = self._extents[name], self._strides[name]
        block = block.reshape((1,) * (len(corner) - block.ndim) + block.shape)
        # In contiguous runs: a strided write may rewrite the gaps, which are other ranks'.
        outer = len(shape) - 1
        while outer and block.shape[outer] == shape[outer]:
            outer -= 1
        first = sum(map(operator.mul, corner, strides))
        for index in itertools.product(*map(range, block.shape[:outer])):
            start, run = first + sum(map(operator.mul, index, strides)), block[index]
            self._append(name, start, run, dtype)

    def flush(self) -> None:
        """Write all that has been held back."""
        for name in list(self._waiting):
            self._flush(name)

    def sync(self) -> None:
        """Have all that has been written reach the disk."""
        self.flush()
        if self._unsynced:
            try:
                self._sync()
            except (OSError, RuntimeError) as error:
                raise RunError(explain_failure(self.path, error)) from None
            self._unsynced = False
            self.traffic["fsyncs"] += 1

    def close(self) -> None:
        """Close the file, and drop what has not been flushed."""
        os.close(self._descriptor)

    def _sync(self) -> None:
        """Ask the file system directly to sync, since HDF5's own sync is collective."""
        os.fsync(self._descriptor)

    def _append(self, name: Dataset, start: int, run: Array, dtype: np.dtype[np.generic]) -> None:
        if run.size * dtype.itemsize > _WRITE_BYTES:  # in parts, which bounds the copy
            parts = np.array_split(run, 2) if len(run) > 1 else run
            for part in parts:
                self._append(name, start, part, dtype)
                start += part.size
            return
        first, data = self._waiting.get(name, (start, b""))
        if first + len(data) // dtype.itemsize != start:
            self._flush(name)
        waiting = self._waiting.setdefault(name, (start, bytearray()))[1]
        waiting += run.astype(dtype, copy=False).tobytes()
        if len(waiting) >= _WRITE_BYTES:
            self._flush(name)

    def _flush(self, name: Dataset) -> None:
        start, data = self._waiting.pop(name)
        self._unsynced = True
        self.traffic["written_bytes"] += len(data)
        try:
            self._write(name, start, np.frombuffer(data, self._extents[name].dtype))
        except (OSError, RuntimeError) as error:
            raise RunError(explain_failure(self.path, error)) from None

    @abstractmethod
    def _write(self, name: Dataset, start: int, values: Array) -> None:
        """Write from that element on, counted through the whole dataset."""


class _Hdf5Writer(Writer):
    def __init__(
        self, path: Path, extents: dict[Dataset, Extent], comm: "MPI.Intracomm | None"
    ) -> None:
        super().__init__(path, extents)
        access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
        access.set_file_locking(False, True)  # readers are welcome; writers take another lock
        access.set_sieve_buf_size(0)  # nothing may wait in a buffer when a replica is marked done
        if comm:
            access.set_fapl_mpio(comm, load_mpi().INFO_NULL)
        self._file = h5py.File(h5py.h5f.open(os.fsencode(path), h5py.h5f.ACC_RDWR, access))
        try:
            self._datasets = {name: self._file[name].id for name in extents}
        except KeyError:  # they were there a moment ago, so this is how h5py tells a failed read
            raise OSError("HDF5 could not read its description of the file") from None

    def _write(self, name: Dataset, start: int, values: Array) -> None:
        """Write the largest boxes that fit, since HDF5 takes boxes."""
        shape, strides = self._extents[name].shape, self._strides[name]
        while len(values):
            corner = [start // stride % side for side, stride in zip(shape, strides, strict=True)]
            axis = next(a for a, n in enumerate(strides) if start % n == 0 and n <= len(values))
            count = min(shape[axis] - corner[axis], len(values) // strides[axis])
            box, size = (*[1] * axis, count, *shape[axis + 1 :]), count * strides[axis]
            space = self._datasets[name].get_space()
            space.select_hyperslab(tuple(corner), box)
            self._datasets[name].write(h5py.h5s.create_simple(box), space, values[:size])
            start, values = start + size, values[size:]
            self.traffic["writes"] += 1

    def close(self) -> None:
        self._file.close()
        super().close()


class _MpiIoWriter(Writer):
    def __init__(self, path: Path, extents: dict[Dataset, Extent]) -> None:
        super().__init__(path, extents)
        mpi = load_mpi()
        # ROMIO reads what stands before a colon as the name of a file system.
        name = f"/dev/fd/{self._descriptor}" if ":" in str(path) else str(path)
        self._file = mpi.File.Open(mpi.COMM_SELF, name, mpi.MODE_WRONLY)
        self._status = mpi.Status()

    def _write(self, name: Dataset, start: int, values: Array) -> None:
        offset = self._extents[name].offset + start * values.itemsize
        self._file.Write_at(offset, values.view(np.uint8), self._status)
        self.traffic["writes"] += 1
        if self._status.Get_count() != values.nbytes:  # Open MPI reports no error
            raise OSError("only part of the data was written")

    def _sync(self) -> None:
        """Sync through MPI, which may hold data back.

        On COMM_SELF, that waits for no other rank.
        """
        self._file.Sync()
        super()._sync()  # not every MPI reports a failure

    def close(self) -> None:
        self._file.Close()
        super().close()


def open_writer(name: str, path: Path, extents: dict[Dataset, Extent], world: Group) -> Writer:
    """Open the results file with the writer of this name."""
    try:
        if name == "mpi-io":
            return _MpiIoWriter(path, extents)
        if name == "mpio":  # collective, so one rank cannot try again
            return _Hdf5Writer(path, extents, world.comm)
        return patiently(lambda: _Hdf5Writer(path, extents, None))
    except (OSError, RuntimeError) as error:
        raise RunError(explain_failure(path, error)) from None


def explain_failure(path: Path, error: BaseException) -> str:
    """Return the cause in a few words, out of what the system, HDF5 or MPI said."""
    number = getattr(error, "errno", None)
    if quoted := re.search(r"errno = (\d+)", str(error)):
        number = int(quoted[1])
    cause = os.strerror(number) if number else " ".join(str(error).split())
    if not number and os.path.isdir(path.parent) and shutil.disk_usage(path.parent).free < 2**20:
        cause = "No space left on device"
    return f"cannot write {path}: {cause}"
