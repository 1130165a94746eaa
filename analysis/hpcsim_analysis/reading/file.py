"""One results file, which may still be being written."""

import json
import os
import shlex
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypedDict

import h5py
import numpy as np
from numpy.typing import NDArray

from hpcsim_analysis.arrays import Integers
from hpcsim_analysis.errors import AnalysisError
from hpcsim_analysis.reading.setup import Experiment, read_experiment

NEWEST_VERSION = 3
STOPPED_EXTINCT, HIT_LIMIT = 1, 2  # values of `ending`
TRAIT_SCALE = 2**24
_SLAB_BYTES = 2**22


class Run(TypedDict, total=False):
    """An entry in the log of runs. One that was killed has no end."""

    started: str
    ended: str
    host: str
    ranks: int
    writer: str
    seconds: float
    versions: dict[str, str | None]


@dataclass(eq=False)
class ResultsFile:
    """Holds what a file said on opening, and reads its datasets on demand."""

    path: Path
    version: int
    stamp: tuple[int, ...]  # of the file on disk, when it last had the data that `done` promises
    experiment: Experiment
    times: NDArray[np.int64]
    snapshot_times: NDArray[np.int64]
    done: NDArray[np.bool_]  # as it was on opening, so that every verb sees the same replicas
    formats: NDArray[np.uint8]  # in which each replica was begun, and whose datasets it has
    variables: dict[str, tuple[str, ...]]  # the dimensions of each
    maps: int  # that are formulas
    experiment_text: str  # as it was written
    source: str  # the experiment's file or preset
    arguments: list[str] | None  # the --set and --part that it was run with, if the file says
    runs: list[Run]
    slab_points: dict[str, int]  # of each dataset, how many points are read at once; 0 if large
    _slabs: dict[str, dict[int, Integers]] = field(default_factory=dict)  # by their first point

    def read(self, name: str, point: int, *index: slice | Integers) -> Integers:
        """Read part of a point's whole numbers, which the caller must not change.

        A call to HDF5 costs as much as a megabyte of data, so small points are read many at once.
        """
        if not (count := self.slab_points[name]):
            with self.open() as file:
                return np.asarray(file[name][(point, *index)])
        slabs, first = self._slabs.setdefault(name, {}), point - point % count
        if first not in slabs:
            if len(slabs) > 2:  # a point and its control may lie in two
                del slabs[next(iter(slabs))]
            with self.open() as file:
                slabs[first] = file[name][first : first + count]
        return np.asarray(slabs[first][point - first][index])

    def open(self) -> h5py.File:
        """Open the file, or refuse it if another has replaced it since it was first read."""
        file = _open(self.path)
        if (stamp := _stamp(file)) != self.stamp:
            if not self._has_same_data(file):
                file.close()
                raise AnalysisError(
                    f"{self.path} has been replaced since it was opened: open it again"
                )
            self.stamp = stamp
        return file

    def _has_same_data(self, file: h5py.File) -> bool:
        """Return whether the file still has the data that it had on opening.

        Data depend on the experiment alone, so a run that has only gone on changes none.
        """
        return bool(
            file.attrs.get("format_version") == self.version
            and _experiment(file) == self.experiment
            and file["done"][...][self.done].all()
        )


def read_file(name: str | os.PathLike[str], files: int = 1) -> ResultsFile:
    """Read a results file's description. `files` is how many are read together."""
    path = Path(os.path.expanduser(name)).absolute()
    with _open(path) as file:
        if file.attrs.get("format") != "hpcsim-results":
            raise AnalysisError(f"{name} is not an hpcsim results file{_if_an_image(path)}")
        if (version := file.attrs["format_version"]) > NEWEST_VERSION:
            raise AnalysisError(f"{name} has format version {version}: it needs a newer hpcsim")
        try:
            return _describe(path, file, _SLAB_BYTES // files)
        except (KeyError, OSError, ValueError, RuntimeError) as error:
            raise AnalysisError(f"{name} is damaged: {error}") from None


def _describe(path: Path, file: h5py.File, slab_bytes: int) -> ResultsFile:
    names = [*file, *(f"shortfalls/{name}" for name in file.get("shortfalls", ()))]
    datasets = {name: item for name in names if _is_by_point(item := file.get(name))}
    variables = {
        name: tuple(axis[0].name.removeprefix("/") for axis in dataset.dims)
        for name, dataset in datasets.items()
        if dataset.ndim > 1 and name != "extra_steps" and "/" not in name
    }
    runs = [slot for slot in file["provenance/runs"][...] if slot.endswith(b"}")]
    return ResultsFile(
        path=path,
        version=int(file.attrs["format_version"]),
        stamp=_stamp(file),
        experiment=_experiment(file),
        times=file["time"][...],
        snapshot_times=file["snapshot_time"][...] if "snapshots" in variables else np.zeros(0, int),
        done=file["done"][...] != 0,
        formats=_begun_in(file),
        variables=variables,
        maps=len(file["map"]) if "map_values" in variables else 0,
        experiment_text=file["provenance"].attrs["experiment_text"],
        source=file["provenance"].attrs["source"],
        arguments=json.loads(file["provenance"].attrs.get("arguments", "null")),
        slab_points={
            name: slab_bytes * len(one) // max(1, one.nbytes) for name, one in datasets.items()
        },
        runs=[json.loads(run) for run in runs],
    )


def _formats(file: h5py.File) -> list[int]:
    """List the file's own format, and then those that it had before each migration."""
    earlier = json.loads(file.attrs.get("earlier_releases", "[]"))
    return [int(file.attrs["format_version"]), *(release["format"] for release in earlier)]


def _experiment(file: h5py.File) -> Experiment:
    return read_experiment(json.loads(file.attrs["experiment"]), 1 in _formats(file))


def _begun_in(file: h5py.File) -> NDArray[np.uint8]:
    formats = np.array(_formats(file), np.uint8)
    if "provenance/begun_by" in file:
        return np.asarray(formats[file["provenance/begun_by"][...]])
    return np.broadcast_to(formats[0], file["done"].shape)


def _is_by_point(item: object) -> bool:
    """Return whether it is one of the run's datasets, and not something that a user has added."""
    if not (isinstance(item, h5py.Dataset) and item.ndim and all(map(len, item.dims))):
        return False
    return bool(item.dims[0][0].name == "/point")


def _stamp(file: h5py.File) -> tuple[int, ...]:
    found = os.stat(file.filename)
    return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


def _open(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "flag values" in str(error):  # this process has it open already, with locking
            return h5py.File(path, "r")
        damaged = "it is truncated" if "truncated" in str(error) else "it is not an HDF5 file"
        cause = os.strerror(error.errno) if error.errno else damaged + _if_an_image(path)
        raise AnalysisError(f"cannot read {path} as a results file: {cause}") from None


def _if_an_image(path: Path) -> str:
    if path.suffix.lower() in (".h5", ".hdf5", ".toml"):
        return ""
    return (
        f". If it is a classified image, `hpcsim observe {shlex.quote(str(path))} -o observed.h5 "
        "--species empty,plant` makes a results file of it"
    )
