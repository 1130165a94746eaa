"""One results file, which may still be being written."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from hpcsim_analysis.errors import AnalysisError

NEWEST_VERSION = 2
HIT_LIMIT = 2  # a value of `ending`
TRAIT_SCALE = 2**24


@dataclass(frozen=True, eq=False)
class ResultsFile:
    path: Path
    experiment: dict[str, Any]
    times: NDArray[np.int64]
    snapshot_times: NDArray[np.int64]
    done: NDArray[np.bool_]  # as it was on opening, so that every verb sees the same replicas
    variables: dict[str, tuple[str, ...]]  # the dimensions of each
    provenance: dict[str, Any]

    def open(self) -> h5py.File:
        return _open(self.path)


def read_file(name: str | os.PathLike[str]) -> ResultsFile:
    path = Path(name).absolute()
    with _open(path) as file:
        if file.attrs.get("format") != "hpcsim-results":
            raise AnalysisError(f"{name} is not an hpcsim results file")
        if (version := file.attrs["format_version"]) > NEWEST_VERSION:
            raise AnalysisError(f"{name} has format version {version}: it needs a newer hpcsim")
        try:
            return _describe(path, file)
        except (KeyError, OSError, ValueError, RuntimeError) as error:
            raise AnalysisError(f"{name} is damaged: {error}") from None


def _describe(path: Path, file: h5py.File) -> ResultsFile:
    datasets = {name: item for name, item in file.items() if isinstance(item, h5py.Dataset)}
    runs = [slot for slot in file["provenance/runs"][...] if slot.endswith(b"}")]
    return ResultsFile(
        path=path,
        experiment=json.loads(file.attrs["experiment"]),
        times=file["time"][...],
        snapshot_times=file["snapshot_time"][...] if "snapshots" in file else np.zeros(0, int),
        done=file["done"][...] != 0,
        variables={
            name: tuple(axis[0].name.removeprefix("/") for axis in dataset.dims)
            for name, dataset in datasets.items()
            if dataset.ndim > 1
        },
        provenance={**file["provenance"].attrs, "runs": [json.loads(run) for run in runs]},
    )


def _open(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "flag values" in str(error):  # this process has it open already, with locking
            return h5py.File(path, "r")
        damaged = "it is truncated" if "truncated" in str(error) else "it is not an HDF5 file"
        cause = os.strerror(error.errno) if error.errno else damaged
        raise AnalysisError(f"cannot read {path} as a results file: {cause}") from None
