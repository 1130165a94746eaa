"""What a resumed run and `status` need to know from a results file."""

import contextlib
import itertools
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NotRequired, TypedDict, cast

import h5py
import numpy as np

from hpcsim.errors import PASSING, InputError, RunError, shown
from hpcsim.experiment.kept import Kept
from hpcsim.experiment.parsing import Document, whole
from hpcsim.storage.durable import PatientFile, read_part
from hpcsim.storage.format import (
    EARLIER_RELEASES,
    FORMAT,
    MAP_FILES,
    RELEASE,
    RUNS,
    VERSION,
    Dataset,
    Release,
    RunEntry,
)
from hpcsim.storage.writers import Extent

_CHUNK = 2**20
# The first two releases both called themselves 0.1.0, and are told apart by their formats.
_UNNAMED = {1: "0.1.0+7702281", 2: "0.1.0+0c5d679"}


class StoredPoint(TypedDict):
    """As far as resuming needs it."""

    number: int
    settings: Document
    swept: dict[str, object]
    control: bool
    species: list[str]
    empty: str | None
    scheme: str
    model: dict[str, object]


class StoredExperiment(TypedDict):
    swept: dict[str, str]
    points: list[StoredPoint]
    model_source: NotRequired[dict[str, str]]
    model_constants: NotRequired[dict[str, str]]


@contextlib.contextmanager
def open_results(path: Path) -> Iterator[h5py.File]:
    """Open it through a Python file, so that no lock or handle of HDF5's own can be in the way."""
    with contextlib.ExitStack() as opened:
        try:
            file = opened.enter_context(h5py.File(opened.enter_context(PatientFile(path)), "r"))
        except OSError as error:
            damaged = "it is truncated" if "truncated" in str(error) else "it is not an HDF5 file"
            cause = os.strerror(error.errno) if error.errno else damaged
            kind = RunError if error.errno in PASSING else InputError
            raise kind(f"cannot read {path} as a results file: {cause}") from None
        if file.attrs.get("format") != FORMAT:
            raise InputError(f"{path} is not an hpcsim results file")
        if (version := file.attrs["format_version"]) > VERSION:
            raise InputError(f"{path} has format version {version}: it needs a newer hpcsim")
        yield file


def is_results(path: Path) -> bool:
    """Say whether it begins as a results file does, however damaged the rest may be."""
    start = read_part(path, 0, 2**16)
    return start.startswith(b"\x89HDF") and FORMAT.encode() in start


def is_open_here(path: Path) -> bool:
    """Say whether this process has the file open.

    HDF5 cannot write to a file that the same process has opened with other settings.
    """
    for handle in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE):
        with contextlib.suppress(OSError, RuntimeError, ValueError, NotImplementedError):
            if os.path.samestat(os.fstat(handle.get_vfd_handle()), path.stat()):
                return True
    return False


def releases(file: h5py.File) -> list[Release]:
    """List the releases that have worked on the file, in order."""
    number = int(file.attrs["format_version"])
    last = Release(version=file.attrs.get(RELEASE, _UNNAMED.get(number, "0.1.0")), format=number)
    return [*json.loads(file.attrs.get(EARLIER_RELEASES, "[]")), last]


def kept_settings(file: h5py.File) -> Kept:
    """Find the settings that were drawn or chosen for this file, or are not today's defaults."""
    points = stored_experiment(file)["points"]
    first, settings = points[0], [point["settings"] for point in points]
    records = [cast(dict[str, int], one["record"]) for one in settings]
    methods = {cast(dict[str, str], one["update"])["method"] for one in settings}
    passed_over = any(n.casefold() == "empty" and n != first["empty"] for n in first["species"])
    # Format 1 knew `empty` as the background only in the first place of the list.
    of_format_1 = releases(file)[0]["format"] == 1
    overlooked = of_format_1 and "reactions" in first["model"] and passed_over
    return Kept(
        seed=whole(first["settings"]["seed"], "seed"),
        snapshot_replicas=max(
            (one["snapshot_replicas"] for one in records if one["snapshots"]), default=None
        ),
        method=methods.pop() if len(methods) == 1 and "auto" not in methods else None,
        edges="periodic" if MAP_FILES in file and settings[0]["edges"] == "periodic" else None,
        background=(first["empty"] or False) if overlooked else None,
        leave=first["species"][0] if overlooked and not first["empty"] else None,
    )


def stored_experiment(file: h5py.File) -> StoredExperiment:
    """Read the resolved experiment, and fill in the keys that an older format lacks."""
    experiment: StoredExperiment = json.loads(file.attrs["experiment"])
    for point in experiment["points"]:
        discrete = point["scheme"] == "synchronous"
        point["settings"].setdefault("edges", "periodic")
        point["settings"].setdefault("time", "discrete" if discrete else "continuous")
    for point in experiment["points"] if file.attrs["format_version"] == 1 else []:
        point["control"] = point["settings"]["control"] = False
        point["settings"]["background"] = point["empty"] or False
        for update in point["settings"]["update"], point["swept"].get("update"):
            if isinstance(update, dict):
                update["method"] = "attempts"
    return experiment


def extents(file: h5py.File, names: list[Dataset]) -> dict[Dataset, Extent]:
    """Return the offset, shape and type of each of these datasets."""
    return {n: Extent(file[n].id.get_offset(), file[n].shape, file[n].dtype) for n in names}


def logged_runs(file: h5py.File) -> list[RunEntry]:
    """Return the log's entry for each run. One that cannot be read is empty."""
    runs: list[RunEntry] = []
    for slot in filter(None, file[RUNS][...]):
        try:
            runs.append(json.loads(slot))
        except ValueError:  # read while it was being written
            runs.append({})
    return runs


def unfinished(file: h5py.File) -> list[list[range]]:
    """Return the runs of replicas that are not done, for each point."""
    left: list[list[range]] = []
    done = file["done"]
    for point, replicas in enumerate(file["replicas"][...].tolist()):
        left.append([])
        for first in range(0, replicas, _CHUNK):
            missing = done[point, first : min(replicas, first + _CHUNK)] == 0
            edges = np.flatnonzero(np.diff(missing, prepend=False, append=False)) + first
            left[-1] += [range(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]
    return left


def source_changes(stored: StoredExperiment, wanted: StoredExperiment) -> list[str]:
    """Say in words what has changed in a user's model since the file was begun."""
    advice = "Undo that (the report shows the stored source), or start again with --overwrite"
    for name, text in stored.get("model_source", {}).items():
        if (now := wanted.get("model_source", {}).get(name, text)) != text:
            lines = itertools.zip_longest(text.split("\n"), now.split("\n"))
            line = next(k for k, (was, new) in enumerate(lines, 1) if was != new)
            return [f"the model's source has changed in {name}, first at line {line}. {advice}"]
    for name, digest in stored.get("model_constants", {}).items():
        if wanted.get("model_constants", {}).get(name, digest) != digest:
            return [f"the value of the model's {name} has changed. {advice}"]
    return []


def differences(stored: StoredExperiment, wanted: StoredExperiment) -> list[str]:
    """Say in words how two resolved experiments differ in what the user can set."""
    if changes := source_changes(stored, wanted):
        return changes
    old, new = (
        [point["swept"] for point in one["points"] if not point["control"]]
        for one in (stored, wanted)
    )
    if old != new:
        for key in {**stored["swept"], **wanted["swept"]}:
            was, now = (_swept_values(points, key) for points in (old, new))
            if was != now:
                return [f"the sweep over {key} was {was}, and is now {now}"]
        return ["the sweep has other points, or has them in another order"]
    for before, after in zip(stored["points"], wanted["points"], strict=False):
        if found := list(compare(before["settings"], after["settings"], "")):
            return found
    return []


def _swept_values(points: list[dict[str, object]], key: str) -> str:
    values = {repr(point[key]): point[key] for point in points if key in point}
    return shown(list(values.values())) if values else "absent"


def compare(old: object, new: object, path: str) -> Iterator[str]:
    """Yield in words each difference between two settings."""
    lists = [one for one in (old, new) if isinstance(one, list) and one]
    if len(lists) == 2 and all(isinstance(one[0], dict) for one in lists):
        old, new = ({str(i): item for i, item in enumerate(one, 1)} for one in lists)
    if isinstance(old, dict) and isinstance(new, dict):
        for key in {**old, **new}:
            yield from compare(old.get(key), new.get(key), f"{path}.{key}" if path else key)
    elif old != new and path.endswith(".sha256") and old and new:
        yield f"the values of {path.removesuffix('.sha256')} have changed"
    elif old != new:
        was, now = ("not set" if one is None else shown(one) for one in (old, new))
        yield f"{path} was {was}, and is now {now}"
