"""The state of unfinished replicas, in a folder beside the results file.

Each rank writes its own sites into a piece. A manifest then names the pieces, and replacing it is
the one step that makes a checkpoint count. Pieces are bands of the lattice, so any layout can
read them.
"""

import contextlib
import json
import os
import secrets
import shutil
import zlib
from pathlib import Path
from typing import NamedTuple, NotRequired, TypedDict, cast

import numpy as np

from hpcsim.engines.interface import Region
from hpcsim.errors import InputError, RunError
from hpcsim.lattice.patch import Patch, Rect
from hpcsim.parallel.group import Group
from hpcsim.storage.durable import replace_durably
from hpcsim.storage.format import CHECKPOINT_VERSION, beside
from hpcsim.storage.writers import explain_failure

Task = tuple[int, int]  # point and replica


class Position(NamedTuple):
    """How far a replica has come: whole steps, and then `substep` of the next step's `substeps`."""

    step: int
    substep: int
    substeps: int
    extinction: list[int]
    count_sums: list[int] | None = None  # since the last record; format 1 has none


class _Band(TypedDict):
    """A rectangle of the lattice, and where its packed contents are."""

    rect: list[int]
    file: str
    offset: int
    bytes: int
    crc32: int


class _StoredPosition(TypedDict):
    step: int
    window: int
    windows: int
    extinction: list[int]
    count_sums: NotRequired[list[int] | None]


class _Manifest(TypedDict):
    experiment: int  # a checksum of it
    position: _StoredPosition
    bands: list[_Band]


class DamagedCheckpoint(Exception):
    pass


class Checkpoints:
    def __init__(self, results: Path, experiment: str) -> None:
        """`experiment` is the resolved experiment as the results file holds it."""
        self.folder = beside(results, "checkpoints")
        self._fingerprint = zlib.crc32(experiment.encode())

    def tasks(self) -> list[Task]:
        names = (path.stem.split("-") for path in self.folder.glob("*-*.json"))
        numbers = (name for name in names if len(name) == 2 and all(map(str.isdigit, name)))
        return sorted((int(point), int(replica)) for point, replica in numbers)

    def position(self, task: Task) -> Position:
        stored = self._manifest(task)["position"]
        time = stored["step"], stored["window"], stored["windows"]
        return Position(*time, stored["extinction"], stored.get("count_sums"))

    def save(
        self, task: Task, position: Position, group: Group, patch: Patch, region: Region
    ) -> None:
        """Collective. The results must be on disk up to this position already."""
        try:
            self.folder.mkdir(exist_ok=True)
            mine = self._write_piece(task, patch, region)
            bands = [band for some in group.gather_all(mine) for band in some]
            if group.leads:
                body: _Manifest = {
                    "experiment": self._fingerprint,
                    "position": {
                        "step": position.step,
                        "window": position.substep,
                        "windows": position.substeps,
                        "extinction": position.extinction,
                        "count_sums": position.count_sums,
                    },
                    "bands": bands,
                }
                manifest = {"format_version": CHECKPOINT_VERSION, "crc32": _checksum(body), **body}
                draft = self._manifest_path(task).with_suffix(".draft")
                draft.write_text(json.dumps(manifest))
                replace_durably(draft, self._manifest_path(task))
                self._drop_pieces(task, keep={band["file"] for band in bands})
        except OSError as error:
            raise RunError(explain_failure(self.folder, error)) from None
        group.barrier()

    def load(self, task: Task, patch: Patch, region: Region) -> None:
        """Fill this rank's own sites."""
        top, left = patch.origin
        for band in self._manifest(task)["bands"]:
            rect = Rect(*band["rect"]).moved(-top, -left)
            if not rect.overlap(patch.owned):
                continue
            try:
                with (self.folder / band["file"]).open("rb") as file:
                    file.seek(band["offset"])
                    data = np.fromfile(file, np.uint8, band["bytes"])
            except OSError as error:
                raise DamagedCheckpoint(f"{band['file']}: {error.strerror}") from None
            if len(data) != band["bytes"] or zlib.crc32(data.data) != band["crc32"]:
                raise DamagedCheckpoint(f"{band['file']} is truncated or damaged")
            region.unpack(rect, data)

    def drop(self, task: Task) -> None:
        self._manifest_path(task).unlink(missing_ok=True)
        self._drop_pieces(task, keep=set())

    def drop_all(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            shutil.rmtree(self.folder)

    def _write_piece(self, task: Task, patch: Patch, region: Region) -> list[_Band]:
        name, bands = f"{task[0]}-{task[1]}.{secrets.token_hex(6)}.piece", []
        with (self.folder / name).open("wb") as file:
            for rect in patch.bands(2**20):
                data = region.pack(rect)
                where, crc = list(rect.moved(*patch.origin)), zlib.crc32(data.data)
                bands.append(
                    _Band(rect=where, file=name, offset=file.tell(), bytes=len(data), crc32=crc)
                )
                file.write(data.data)
            file.flush()
            os.fsync(file.fileno())
        return bands

    def _manifest_path(self, task: Task) -> Path:
        return self.folder / f"{task[0]}-{task[1]}.json"

    def _manifest(self, task: Task) -> _Manifest:
        path = self._manifest_path(task)
        try:
            stored = dict(json.loads(path.read_bytes()))
            version, checksum = int(stored.pop("format_version")), stored.pop("crc32")
        except (OSError, ValueError, KeyError, TypeError):
            raise DamagedCheckpoint(f"{path.name} is truncated or damaged") from None
        body = cast(_Manifest, stored)
        if version > CHECKPOINT_VERSION:
            raise InputError(f"{path} has format version {version}: it needs a newer hpcsim")
        if checksum != _checksum(body):
            raise DamagedCheckpoint(f"{path.name} is damaged")
        if body["experiment"] != self._fingerprint:
            raise DamagedCheckpoint(f"{path.name} belongs to another experiment")
        return body

    def _drop_pieces(self, task: Task, keep: set[str]) -> None:
        for path in self.folder.glob(f"{task[0]}-{task[1]}.*.piece"):
            if path.name not in keep:
                path.unlink(missing_ok=True)


def _checksum(body: _Manifest) -> int:
    return zlib.crc32(json.dumps(body, sort_keys=True).encode())
