"""The state of unfinished replicas, and kept last lattices, in a folder beside the results file.

Each rank writes its own sites into a piece. A manifest then names the pieces, and replacing it is
the one step that makes a checkpoint count. Only rank 0 ever lists the folder, before and after the
work, and that is when it removes whatever a failure left behind.
"""

import contextlib
import errno
import os
import re
import secrets
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from hpcsim.errors import RunError, in_the_way
from hpcsim.lattice.state import Position, State
from hpcsim.lattice.subdomain import Rect, Subdomain
from hpcsim.parallel.group import Group
from hpcsim.storage.durable import exists, patiently, remove, replace_durably, sync
from hpcsim.storage.format import beside
from hpcsim.storage.manifests import (
    Manifest,
    Pieces,
    begins_as_manifest,
    read_manifest,
    write_manifest,
)
from hpcsim.storage.pieces import ORDER, Band, DamagedCheckpoint, read_band, write_piece
from hpcsim.storage.writers import explain_failure

Task = tuple[int, int]  # point and replica

_WRITING_AT_ONCE = 64  # ranks of one lattice
# A manifest that waits for its results file to be extended ends in .next.
_TASK = r"(0|[1-9][0-9]*)-(0|[1-9][0-9]*)"
_MANIFEST = re.compile(rf"{_TASK}\.(json|next)")
_OURS = re.compile(rf"{_TASK}\.(json|next|draft|[0-9a-f]{{12}}(\.[0-9]+)?\.piece)")


class DiskFull(RunError):
    """A checkpoint could not be written. The one before it is still whole."""


def check_folder(results: Path) -> None:
    """Refuse a user's file that has a checkpoint's name, and would be replaced or removed as one.

    A piece's name is like no other. A manifest is known by its pieces, or else by how it begins.
    """
    if not exists(folder := beside(results, "checkpoints")):
        return
    try:
        names = [*filter(_OURS.fullmatch, patiently(lambda: os.listdir(folder)))]
    except NotADirectoryError:
        raise in_the_way(folder) from None
    with_pieces = {name.partition(".")[0] for name in names if name.endswith(".piece")}
    for path in (folder / name for name in names if name.partition(".")[0] not in with_pieces):
        if not (path.is_file() and begins_as_manifest(path)):
            raise in_the_way(path)


class Checkpoints:
    def __init__(self, results: Path, experiment: str) -> None:
        """`experiment` is the resolved experiment as the results file holds it."""
        self.folder = beside(results, "checkpoints")
        self._fingerprint = zlib.crc32(experiment.encode())
        self._held: dict[Task, Manifest] = {}  # of the replica that this rank is working on
        self.traffic = Counter[Literal["writes", "written_bytes", "fsyncs"]]()

    def holds(self, task: Task) -> bool:
        """Say whether a replica has a checkpoint."""
        return task in self._held

    def save(
        self,
        task: Task,
        state: State,
        group: Group,
        subdomain: Subdomain,
        durable: bool = True,
    ) -> None:
        """Store a state, collectively. The results must be on disk up to its position already."""
        name = group.first(f"{task[0]}-{task[1]}.{secrets.token_hex(6)}") or ""
        pieces = Pieces(name, subdomain.block_edges(0), subdomain.block_edges(1))
        manifest = Manifest(self._fingerprint, state.position, pieces)
        piece = pieces.file(group.rank)
        path, failure = self._path(task), None
        with group.in_turn(_WRITING_AT_ONCE):
            try:
                self.folder.mkdir(exist_ok=True)
                writes, size = write_piece(self.folder / piece, state, durable)
                self.traffic.update(writes=writes, written_bytes=size, fsyncs=durable)
                if group.leads:
                    write_manifest(path.with_suffix(".draft"), manifest, durable)
                    self.traffic.update(writes=1, fsyncs=2 * durable)
            except OSError as error:
                failure = error
        if cause := group.first(failure):
            remove(self.folder / piece)
            remove(path.with_suffix(".draft"))
            group.barrier()
            full = cause.errno in (errno.ENOSPC, errno.EDQUOT)
            raise (DiskFull if full else RunError)(explain_failure(self.folder, cause))
        if group.leads:
            try:
                (replace_durably if durable else os.replace)(path.with_suffix(".draft"), path)
            except OSError as error:
                raise RunError(explain_failure(self.folder, error)) from None
        self._remove_pieces(task, group)
        if not state.position.kept:
            self._held[task] = manifest

    def load(self, task: Task, subdomain: Subdomain) -> State:
        """Return the state of this rank's own sites. Its bands are read as they are asked for."""
        with self._reading():
            manifest = self._held[task] = self._read(self._path(task))
            bands = manifest.bands(self.folder, subdomain.owned.moved(*subdomain.origin))
        order = [
            data for _, data in self._bands(one for one in bands if Rect(*one["rect"]) == ORDER)
        ]
        sites = self._bands(one for one in bands if Rect(*one["rect"]) != ORDER)
        return State(
            manifest.position, sites, np.frombuffer(b"".join(one.data for one in order), "<u4")
        )

    def _bands(self, bands: Iterator[Band]) -> Iterator[tuple[Rect, NDArray[np.uint8]]]:
        with self._reading():
            yield from ((Rect(*band["rect"]), read_band(self.folder, band)) for band in bands)

    def drop(self, task: Task, group: Group) -> None:
        """Remove a replica's checkpoint. It is collective."""
        if group.leads:
            remove(self._path(task))
        self._remove_pieces(task, group)

    def sweep(
        self, wanted: Callable[[Task, Position], bool]
    ) -> tuple[dict[Task, Position], dict[Task, str]]:
        """Keep the wanted checkpoints, and remove all else of ours. Nothing may be writing.

        Returns the position of each that is kept, and the fault of each that was damaged.
        """
        found, faults = dict[Task, tuple[str, Manifest]](), dict[Task, str]()
        with self._reading():
            names = patiently(lambda: os.listdir(self.folder)) if exists(self.folder) else []
            for match in filter(None, map(_MANIFEST.fullmatch, sorted(names))):
                task = int(match[1]), int(match[2])
                try:
                    found[task] = match[0], self._read(self.folder / match[0])
                except DamagedCheckpoint as error:
                    faults |= {task: str(error)} if match[3] == "json" else {}
        if any(name.endswith(".next") for name, _ in found.values()):
            faults = {}  # those were of the file before it was extended
        kept = {task: one for task, one in found.items() if wanted(task, one[1].position)}
        needed = {file for name, manifest in kept.values() for file in (name, *manifest.files())}
        for name in filter(_OURS.fullmatch, set(names) - needed):
            remove(self.folder / name)
        for task, (name, _) in kept.items():
            if name.endswith(".next"):
                os.replace(self.folder / name, self._path(task))
        with contextlib.suppress(OSError):
            self.folder.rmdir()
        return {task: manifest.position for task, (_, manifest) in kept.items()}, faults

    def hand_over(self, experiment: str, moves: Mapping[Task, Task]) -> None:
        """Prepare these for a results file that is about to replace this one.

        Each gets a second manifest. Whichever file is there after a kill, `sweep` finds its own.
        """
        fingerprint = zlib.crc32(experiment.encode())
        for old, new in moves.items():
            manifest = self._read(self._path(old))._replace(experiment=fingerprint)
            path = self._path(new).with_suffix(".next")
            write_manifest(path, manifest, durable=len(moves) <= 1000 or not manifest.position.kept)
        if moves:
            with contextlib.suppress(OSError):
                sync(self.folder)

    def _path(self, task: Task) -> Path:
        return self.folder / f"{task[0]}-{task[1]}.json"

    def _read(self, path: Path) -> Manifest:
        if (manifest := read_manifest(path)).experiment != self._fingerprint:
            raise DamagedCheckpoint(f"{path.name} belongs to another experiment")
        return manifest

    def _remove_pieces(self, task: Task, group: Group) -> None:
        """Remove the pieces of the manifest that the leader has just replaced or removed."""
        group.barrier()
        if old := self._held.pop(task, None):
            for name in old.files(group.rank, group.size):
                remove(self.folder / name)

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(
                f"cannot read {error.filename or self.folder}: {error.strerror}. The checkpoints "
                "are kept: resume once the file system works"
            ) from None
