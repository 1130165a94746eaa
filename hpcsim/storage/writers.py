"""The three ways for ranks to write their own slices of the results file."""

import itertools
import math
import os
import re
import shutil
from abc import ABC, abstractmethod
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import h5py
import numpy as np

from hpcsim.errors import InputError, RunError, choose_name
from hpcsim.kernels.aliases import Array
from hpcsim.parallel.group import Group
from hpcsim.parallel.launch import load_mpi
from hpcsim.storage.format import Dataset

if TYPE_CHECKING:
    from mpi4py import MPI

WRITERS = ("h5py", "mpi-io", "mpio")

_LARGEST_WRITE = 2**24  # bounds the copy that a write may need


class Extent(NamedTuple):
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[np.generic]


def choose_writer(wanted: str, ranks: int) -> str:
    name = choose_name(wanted, ("auto", *WRITERS), "unknown writer")
    parallel = h5py.get_config().mpi
    if name == "auto":
        return "h5py" if ranks == 1 else "mpio" if parallel else "mpi-io"
    if name == "h5py" and ranks > 1:
        raise InputError("the h5py writer is for a single process; use mpi-io or mpio")
    if name == "mpio" and not parallel:
        raise InputError("the mpio writer needs an h5py built with MPI; use mpi-io")
    return name


class Writer(ABC):
    """Opening and closing are collective. Writing and syncing are not."""

    def __init__(self, path: Path, extents: dict[Dataset, Extent]) -> None:
        self.path, self._extents = path, extents
        self._descriptor = os.open(path, os.O_RDWR)

    def write(self, name: Dataset, corner: tuple[int, ...], block: Array) -> None:
        """Put a block into a dataset. It may lack leading axes of length one."""
        block = block.reshape((1,) * (len(corner) - block.ndim) + block.shape)
        if block.nbytes > _LARGEST_WRITE:
            axis = next(axis for axis, length in enumerate(block.shape) if length > 1)
            first, second = np.array_split(block, 2, axis)
            self.write(name, corner, first)
            moved = (at + first.shape[axis] * (a == axis) for a, at in enumerate(corner))
            self.write(name, tuple(moved), second)
            return
        try:
            self._write(name, corner, np.ascontiguousarray(block, self._extents[name].dtype))
        except (OSError, RuntimeError) as error:
            raise RunError(explain_failure(self.path, error)) from None

    def sync(self) -> None:
        """Both MPI's and HDF5's own syncs are collective, so the file system is asked directly."""
        try:
            os.fsync(self._descriptor)
        except OSError as error:
            raise RunError(explain_failure(self.path, error)) from None

    def close(self) -> None:
        os.close(self._descriptor)

    @abstractmethod
    def _write(self, name: Dataset, corner: tuple[int, ...], block: Array) -> None: ...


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
        self._datasets = {name: self._file[name].id for name in extents}

    def _write(self, name: Dataset, corner: tuple[int, ...], block: Array) -> None:
        space = self._datasets[name].get_space()
        space.select_hyperslab(corner, block.shape)
        self._datasets[name].write(h5py.h5s.create_simple(block.shape), space, block)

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

    def _write(self, name: Dataset, corner: tuple[int, ...], block: Array) -> None:
        """In contiguous runs: a strided write may rewrite the gaps, which are other ranks'."""
        offset, shape, dtype = self._extents[name]
        partial = [axis for axis, length in enumerate(shape) if block.shape[axis] != length]
        outer = block.shape[: max(partial, default=0)]
        strides = [math.prod(shape[axis + 1 :]) * dtype.itemsize for axis in range(len(shape))]
        offset += sum(at * stride for at, stride in zip(corner, strides, strict=True))
        runs = block.reshape(math.prod(outer), -1).view(np.uint8)
        for index, run in zip(itertools.product(*map(range, outer)), runs, strict=True):
            at = offset + sum(i * stride for i, stride in zip(index, strides, strict=False))
            self._file.Write_at(at, run, self._status)
            if self._status.Get_count() != len(run):  # Open MPI reports no error
                raise OSError("only part of the data was written")

    def close(self) -> None:
        self._file.Close()
        super().close()


def open_writer(name: str, path: Path, extents: dict[Dataset, Extent], world: Group) -> Writer:
    try:
        if name == "mpi-io":
            return _MpiIoWriter(path, extents)
        return _Hdf5Writer(path, extents, world.comm if name == "mpio" else None)
    except (OSError, RuntimeError) as error:
        raise RunError(explain_failure(path, error)) from None


def explain_failure(path: Path, error: BaseException) -> str:
    """The cause in a few words, out of what the system, HDF5 or MPI said."""
    number = getattr(error, "errno", None)
    if quoted := re.search(r"errno = (\d+)", str(error)):
        number = int(quoted[1])
    cause = os.strerror(number) if number else " ".join(str(error).split())
    if not number and os.path.isdir(path.parent) and shutil.disk_usage(path.parent).free < 2**20:
        cause = "No space left on device"
    return f"cannot write {path}: {cause}"
