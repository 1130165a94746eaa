"""A piece of a checkpoint: one rank's sites, in bands that any layout can read.

After the bands comes their list as JSON, and then its length and checksum.
"""

import itertools
import json
import os
import struct
import zlib
from pathlib import Path
from typing import TypedDict

import numpy as np
from numpy.typing import NDArray

from hpcsim.lattice.state import State
from hpcsim.lattice.subdomain import Rect
from hpcsim.storage.durable import read_part

_FOOTER = struct.Struct("<QI")

ORDER = Rect(0, 0, 0, 0)  # stands for a band that holds the order, and no sites


class DamagedCheckpoint(Exception):
    """A file is missing, short or not what it should be. One that cannot be read is no damage."""


class Band(TypedDict):
    """A rectangle of the lattice, and where its packed contents are."""

    rect: list[int]
    file: str
    offset: int
    bytes: int
    crc32: int


def write_piece(path: Path, state: State, durable: bool) -> tuple[int, int]:
    """Write a rank's part of a state, and return the number of writes, and of bytes."""
    bands = []
    with path.open("wb", buffering=2**20) as file:
        order = [(ORDER, state.order.astype("<u4").view(np.uint8))] * bool(len(state.order))
        for rect, data in itertools.chain(state.bands, order):
            where, crc = list(rect), zlib.crc32(data.data)
            bands.append(
                Band(rect=where, file=path.name, offset=file.tell(), bytes=len(data), crc32=crc)
            )
            file.write(data.data)
        listing = json.dumps(bands).encode()
        file.write(listing + _FOOTER.pack(len(listing), zlib.crc32(path.name.encode() + listing)))
        file.flush()
        if durable:
            os.fsync(file.fileno())
        return len(bands) + (file.tell() > 2**20), file.tell()


def bands_of(path: Path) -> list[Band]:
    """Read the list of a piece's bands, and check it."""
    length, crc = _FOOTER.unpack(_read(path, -_FOOTER.size, _FOOTER.size))
    listing = _read(path, -_FOOTER.size - length, length) if length < 2**30 else b""
    if zlib.crc32(path.name.encode() + listing) != crc:
        raise DamagedCheckpoint(f"{path.name} is truncated or damaged")
    bands: list[Band] = json.loads(listing)
    return bands


def read_band(folder: Path, band: Band) -> NDArray[np.uint8]:
    """Read a band's packed contents, and check them."""
    data = _read(folder / band["file"], band["offset"], band["bytes"])
    if zlib.crc32(data) != band["crc32"]:
        raise DamagedCheckpoint(f"{band['file']} is damaged")
    return np.frombuffer(data, np.uint8).copy()


def _read(path: Path, offset: int, length: int) -> bytes:
    try:
        data = read_part(path, offset, length)
    except FileNotFoundError:
        raise DamagedCheckpoint(f"{path.name} is missing") from None
    if len(data) < length:
        raise DamagedCheckpoint(f"{path.name} is truncated or damaged")
    return data
