"""A checkpoint's manifest: how far the replica had come, and which pieces hold its lattice."""

import bisect
import json
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from hpcsim.errors import InputError
from hpcsim.lattice.state import Position
from hpcsim.lattice.subdomain import Rect
from hpcsim.storage.durable import patiently, read_part
from hpcsim.storage.format import CHECKPOINT_VERSION
from hpcsim.storage.pieces import ORDER, Band, DamagedCheckpoint, bands_of

_EARLIER_NAMES = {"window": "substep", "windows": "substeps"}  # in formats 1 and 2


class Pieces(NamedTuple):
    """A file for each block of a grid, row by row."""

    name: str
    rows: list[int]  # the blocks' edges
    columns: list[int]

    def file(self, number: int) -> str:
        """Return the name of a piece's file."""
        return f"{self.name}.{number}.piece"

    def overlapping(self, rect: Rect) -> Iterator[int]:
        """Yield the numbers of the pieces that hold a part of this rectangle."""
        rows, columns = (
            range(bisect.bisect_right(edges, first) - 1, bisect.bisect_left(edges, end))
            for edges, first, end in ((self.rows, *rect[:2]), (self.columns, *rect[2:]))
        )
        return (row * (len(self.columns) - 1) + column for row in rows for column in columns)


class Manifest(NamedTuple):
    experiment: int  # a checksum of it
    position: Position
    contents: Pieces | list[Band]  # format 1 lists every band here

    def files(self, first: int = 0, step: int = 1) -> list[str]:
        """Return all of its pieces, or every so many."""
        if isinstance(pieces := self.contents, Pieces):
            count = (len(pieces.rows) - 1) * (len(pieces.columns) - 1)
            return [pieces.file(number) for number in range(first, count, step)]
        return sorted({band["file"] for band in pieces})[first::step]

    def bands(self, folder: Path, rect: Rect) -> list[Band]:
        """Return those that hold a part of this rectangle of the lattice, or the order."""
        if isinstance(pieces := self.contents, Pieces):
            paths = (folder / pieces.file(number) for number in pieces.overlapping(rect))
            pieces = [band for path in paths for band in bands_of(path)]
        return [
            band for band in pieces if (own := Rect(*band["rect"])).overlap(rect) or own == ORDER
        ]


def write_manifest(path: Path, manifest: Manifest, durable: bool = True) -> None:
    """Write a manifest with its format's version and a checksum."""
    body: dict[str, object] = {
        "experiment": manifest.experiment,
        "position": manifest.position._asdict(),
    }
    if isinstance(pieces := manifest.contents, Pieces):
        body["pieces"] = pieces._asdict()
    else:
        body["bands"] = pieces
    with path.open("w") as file:
        file.write(
            json.dumps({"format_version": CHECKPOINT_VERSION, "crc32": _checksum(body), **body})
        )
        file.flush()
        if durable:
            os.fsync(file.fileno())


def begins_as_manifest(path: Path) -> bool:
    """Say whether it is a manifest, or as much of one as a kill or a power cut has left."""
    prefix = b'{"format_version": '
    return prefix.startswith(read_part(path, 0, len(prefix)).rstrip(b"\0"))


def read_manifest(path: Path) -> Manifest:
    """Read a manifest of any format up to today's, and check it."""
    try:
        body = dict(json.loads(patiently(path.read_bytes)))
        version, checksum = int(body.pop("format_version")), body.pop("crc32")
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        raise DamagedCheckpoint(f"{path.name} is missing, truncated or damaged") from None
    if version > CHECKPOINT_VERSION:
        raise InputError(f"{path} has format version {version}: it needs a newer hpcsim")
    if checksum != _checksum(body):
        raise DamagedCheckpoint(f"{path.name} is damaged")
    at = {_EARLIER_NAMES.get(name, name): value for name, value in body["position"].items()}
    position = Position(**{name: at[name] for name in Position._fields if name in at})
    contents = Pieces(**body["pieces"]) if "pieces" in body else body["bands"]
    return Manifest(body["experiment"], position, contents)


def _checksum(body: dict[str, object]) -> int:
    return zlib.crc32(json.dumps(body, sort_keys=True).encode())
