"""What reads a kind of map file, and the readers of arrays and pictures."""

import contextlib
import functools
import struct
import tokenize
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim.errors import InputError
from hpcsim.kernels.aliases import Array
from hpcsim.lattice.domain import Shape
from hpcsim.lattice.subdomain import Rect

if TYPE_CHECKING:
    from PIL.ImageFile import ImageFile

Window = tuple[Array, NDArray[np.bool_]]  # the values, and where there are no data

BAND = 2**20  # cells read at a time
MOST_PIXELS = 4096 * 4096  # a PNG can only be read whole


class Georeferencing(NamedTuple):
    crs: str  # as well-known text, or empty
    transform: tuple[float, ...]  # x = a·column + b·row + c and y = d·column + e·row + f


class Reader(ABC):
    name: str
    shape: Shape
    georeferencing: Georeferencing | None = None
    scaling: tuple[float, float] = (1, 0)  # the scale and the offset of what is stored
    no_data: float | None = None  # the value that it declares as such
    remarks: list[str] = []  # on how it is read, for notes

    @abstractmethod
    def read(self, rect: Rect) -> Window: ...

    def check(self) -> None:  # noqa: B027
        """Refuse damage that `read` would pass over."""


def bands_of(rect: Rect) -> list[Rect]:
    """Cut a rectangle into whole rows, about `BAND` cells at a time."""
    step = max(1, BAND // max(1, rect.shape[1]))
    tops = range(rect.top, rect.bottom, step)
    return [rect._replace(top=top, bottom=min(rect.bottom, top + step)) for top in tops]


def is_no_data(values: Array, declared: float | None) -> NDArray[np.bool_]:
    """Find a no-data value, which may have been written with fewer digits than the cells."""
    if declared is None:
        return np.zeros(values.shape, bool)
    with np.errstate(over="ignore", invalid="ignore"):
        if 1e19 < abs(declared) < np.inf:
            return np.asarray(np.abs(values / np.float64(declared) - 1) < 0.01)
        if declared % 1 or values.dtype == np.float32:
            return np.asarray(values.astype(np.float32) == np.float32(declared))
    return np.asarray(values == declared)


def map_npy(path: Path) -> Array:
    """Map a .npy file into memory. Its header must account for all of it."""
    errors = ValueError, EOFError, SyntaxError, OverflowError, TypeError, tokenize.TokenError
    try:
        with warnings.catch_warnings(action="ignore"):
            array = np.lib.format.open_memmap(path, mode="r")
        if array.offset + array.nbytes == path.stat().st_size:
            return array
    except errors:
        pass
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    raise InputError(f"{path} is not a whole .npy file of numbers")


def choose_band(name: str, bands: int, band: int | None) -> int:
    """Return the number of the band to read, counted from 1."""
    if band is None and bands > 1:
        raise InputError(f"{name} has {bands} bands. Name one, as in {{ file = ..., band = 1 }}")
    if band is not None and band > bands:
        raise InputError(f"{name} has {bands} band{'s' * (bands > 1)}, and no band {band}")
    return band or 1


class InMemory(Reader):
    def __init__(self, array: Array, name: str) -> None:
        self._array, self.name, self.shape = array, name, array.shape

    def read(self, rect: Rect) -> Window:
        return self._array[rect.slices], np.zeros(rect.shape, bool)


class Npy(Reader):
    """It is mapped afresh for each read, so that no rank ever holds all of it."""

    def __init__(self, path: Path, band: int | None) -> None:
        self._path, self.name = path, str(path)
        shape = map_npy(path).shape
        if len(shape) not in (2, 3):
            raise InputError(f"{path} has shape {shape}, and a map needs rows and columns")
        self._band = choose_band(self.name, shape[0] if len(shape) == 3 else 1, band)
        self.shape = shape[-2:]

    def read(self, rect: Rect) -> Window:
        array = map_npy(self._path)
        plane = array[self._band - 1] if array.ndim == 3 else array
        return np.array(plane[rect.slices]), np.zeros(rect.shape, bool)


class Png(Reader):
    """Greys, or a palette's indices. What is wholly transparent has no data."""

    def __init__(self, path: Path, band: int | None) -> None:
        self._path, self._band, self.name = path, band, str(path)
        with path.open("rb") as file:
            header = file.read(26).ljust(26, b"\0")
        columns, rows, self._depth, self._kind = struct.unpack(">IIBB", header[16:])
        self.shape, self._stamp = (rows, columns), path.stat().st_mtime_ns
        if header[12:16] != b"IHDR" or not rows * columns:
            raise InputError(f"{path} is damaged")
        if rows * columns > MOST_PIXELS:
            raise InputError(
                f"{path} says that it has {rows:,} x {columns:,} cells. A PNG has at most "
                f"{MOST_PIXELS:,}, since it can only be read whole: save it as a GeoTIFF"
            )
        if self._depth == 16 and self._kind:
            raise InputError(f"{path} has 16 bits in several channels: save it as a GeoTIFF")

    def read(self, rect: Rect) -> Window:
        # Pillow stretches greys of 2 and 4 bits over a whole byte.
        stretch = 255 // (2**self._depth - 1) if self._depth in (2, 4) and not self._kind else 1
        values, missing = _decoded(self._path, self._band, stretch, self._stamp)
        return values[rect.slices], missing[rect.slices]

    def check(self) -> None:
        check_png(self._path)


def check_png(path: Path) -> None:
    """Compare the checksums, which decoding does not."""
    with _picture(path) as image:
        image.verify()


@contextlib.contextmanager
def _picture(path: Path) -> Iterator["ImageFile"]:
    from PIL.PngImagePlugin import PngImageFile

    try:
        with warnings.catch_warnings(action="ignore"), PngImageFile(path) as image:
            yield image
    except (OSError, SyntaxError, ValueError, IndexError) as error:
        raise InputError(f"{path} is damaged: {error}") from None


@functools.lru_cache(maxsize=1)
def _decoded(path: Path, band: int | None, stretch: int, stamp: int) -> Window:
    with _picture(path) as image:
        values, missing = np.asarray(image), np.zeros(image.size[::-1], bool)
        values = values // stretch if stretch > 1 else values
        if image.has_transparency_data and values.ndim == 2 and image.mode != "P":
            missing = values == values.dtype.type(image.info["transparency"])
        elif image.has_transparency_data:
            missing = np.asarray(image.convert("RGBA"))[..., 3] == 0
    if values.ndim == 2:
        choose_band(str(path), 1, band)
        return values, missing
    colours = values[..., : 3 if values.shape[2] > 2 else 1]
    grey = band is None and (colours == colours[..., :1]).all()
    return values[..., choose_band(str(path), 1 if grey else values.shape[2], band) - 1], missing
