"""ASCII grids. GDAL reads the header, but not the cells: it takes any word in them for 0."""

import bisect
import contextlib
import functools
import gzip
import math
import re
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast

import numpy as np

from hpcsim.errors import InputError, shown
from hpcsim.formulas.machine import Floats
from hpcsim.lattice.subdomain import Rect
from hpcsim.maps.rasters import GZIP, Raster
from hpcsim.maps.readers import Reader, Window, is_no_data
from hpcsim.maps.sidecars import sidecars_of

HEADER = re.compile(
    rb"(?:\xef\xbb\xbf)?((?:\s*(?:ncols|nrows|[xy]llc\w+|cellsize|d[xy]|nodata\w*)[ \t]+\S+)+)",
    re.IGNORECASE,
)
_DECLARED = re.compile(rb"\s*nodata\w*[ \t]+(\S+)", re.IGNORECASE)
_NOTHING = re.compile(rb"na|null|[-+]?nan(\(\w*\))?|[-+]?1\.#(ind|qnan|snan)0*", re.IGNORECASE)
_DEFAULT = b"-9999"  # the format's own, where the header has no NODATA_value
_PIECE = 2**18  # bytes


@contextlib.contextmanager
def unpacked(path: Path) -> Iterator[IO[bytes]]:
    """Open a file, through gzip if it is packed."""
    try:
        with path.open("rb") as file:
            yield cast(IO[bytes], gzip.open(file)) if file.peek(2)[:2] == GZIP else file  # noqa: SIM115
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path} is damaged: {error}") from None
    except OSError as error:
        raise InputError(f"cannot read the map {path}: {error.strerror}") from None


class AsciiGrid(Reader):
    def __init__(self, path: Path, band: int | None, header: re.Match[bytes]) -> None:
        self._path, self.name, self._start = path, str(path), header.end()
        declared = _DECLARED.search(header[1])
        self._word = (declared[1] if declared else _DEFAULT).replace(b",", b".")
        self._no_data, self._mask = list[float | None](), None
        with contextlib.suppress(ValueError):
            self._no_data.append(float(self._word))
        with tempfile.TemporaryDirectory() as folder:  # GDAL refuses cells that begin with NA
            alone = Path(folder, "grid.asc")
            alone.write_bytes(_DECLARED.sub(b"", header[1]).lstrip() + b"\n0\n" + b" " * 40)
            for beside in sidecars_of(path):
                if (ending := beside.name.lower().removeprefix(path.name.lower())) == ".msk":
                    self._mask = Raster(beside, 1)
                elif ending == ".aux.xml":
                    shutil.copyfile(beside, f"{alone}.aux.xml")
                elif ending.endswith(".prj"):
                    shutil.copyfile(beside, alone.with_suffix(".prj"))
            raster = Raster(alone, band, name=self.name)
        self.shape, self.georeferencing = raster.shape, raster.georeferencing
        self.scaling = raster.scaling
        self._no_data.append(raster.no_data)
        self.no_data = raster.no_data

    def read(self, rect: Rect) -> Window:
        offsets, counts = self._index
        first, last = rect.top * self.shape[1], rect.bottom * self.shape[1]
        begin, end = bisect.bisect_right(counts, first) - 1, bisect.bisect_left(counts, last)
        with unpacked(self._path) as file:
            file.seek(offsets[begin])
            pieces = [
                self._numbers(file.read(size))
                for size in np.diff(offsets[begin : end + 1]).tolist()
            ]
        values = np.concatenate(pieces)[first - counts[begin] : last - counts[begin]]
        values = values.reshape(-1, self.shape[1])[:, rect.left : rect.right]
        missing = np.any([is_no_data(values, one) for one in self._no_data], axis=0)
        return values, missing | (self._mask.read(rect)[0] == 0) if self._mask else missing

    @functools.cached_property
    def _index(self) -> tuple[list[int], list[int]]:
        """Return places between words, in bytes, and how many cells come before each."""
        offsets, counts, rest = [self._start], [0], b""
        with unpacked(self._path) as file:
            file.seek(self._start)
            while text := rest + (more := file.read(_PIECE)):
                cut = max(map(text.rfind, b" \t\r\n")) + 1 if more else len(text)
                text, rest = (text[:cut], text[cut:]) if cut else (text, b"")
                offsets.append(offsets[-1] + len(text))
                counts.append(counts[-1] + len(_words(text)))
        if counts[-1] != math.prod(self.shape):
            raise InputError(
                "{} is damaged: it has {:,} numbers for its {:,} x {:,} cells".format(
                    self.name, counts[-1], *self.shape
                )
            )
        return offsets, counts

    def _numbers(self, text: bytes) -> Floats:
        words = _words(text)
        try:
            return np.fromiter(map(float, words), float, len(words))
        except ValueError:
            meanings = {word: self._number(word) for word in dict.fromkeys(words)}
            return np.array([meanings[word] for word in words])

    def _number(self, word: bytes) -> float:
        try:
            return float(word)
        except ValueError:
            if word == self._word or _NOTHING.fullmatch(word):
                return math.nan
            text = shown(word.decode(errors="replace"))
            raise InputError(f"{self.name} is damaged: {text} is not a number") from None


def _words(text: bytes) -> list[bytes]:
    return text.translate(bytes.maketrans(b",\x1a", b". ")).split()
