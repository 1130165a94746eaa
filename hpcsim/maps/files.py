"""A map's file, which is read a window at a time. Its kind is told by its contents."""

import functools
import hashlib
import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcsim.errors import InputError, shown
from hpcsim.kernels.aliases import Array
from hpcsim.lattice.domain import Shape
from hpcsim.lattice.subdomain import Rect
from hpcsim.maps.ascii_grids import HEADER, AsciiGrid, unpacked
from hpcsim.maps.decimals import as_printed
from hpcsim.maps.grids import MOST_CELLS, Grid
from hpcsim.maps.labels import Labels
from hpcsim.maps.rasters import Raster
from hpcsim.maps.readers import InMemory, Npy, Png, Reader, Window, bands_of, check_png
from hpcsim.maps.recoding import Coding, Recoded
from hpcsim.maps.sidecars import places_png, refers_elsewhere, sidecars_of
from hpcsim.maps.tables import Table
from hpcsim.maps.warping import Resampling, Warped

_PRESETS = Path(__file__).parents[1] / "presets"
_TIFF = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"

Stamps = tuple[tuple[Path, int, int], ...]  # each file, when it was changed, and its size


class Options(NamedTuple):
    """The keys of a map beside `file` and `band`."""

    variable: str | None = None
    coding: Coding = Coding()
    resample: Resampling = "nearest"
    labels: Labels | None = None


class MapFile:
    """It holds no cells, unless it was given as an array, so it can be sent to other ranks."""

    def __init__(
        self, source: Reader, stamps: Stamps, options: Options, key: str, grid: Grid | None = None
    ) -> None:
        """With a `grid`, it gives its values on that. Without one, it gives them on its own."""
        self._source, self._stamps, self.options, self._key = source, stamps, options, key
        self.path, self.name = stamps[0][0] if stamps else None, source.name
        self.is_npy = isinstance(source, Npy)
        if not source.shape[0] * source.shape[1]:
            raise InputError(f"{self.name} is empty: it has no numbers")
        self._recoded = Recoded(source, options.coding, key)
        self._warped, self.remarks, self.no_data = None, source.remarks, self._recoded.no_data
        self.shape, self.georeferencing = grid or (source.shape, source.georeferencing)
        if grid and source.georeferencing:
            own = Grid(source.shape, source.georeferencing)
            if not own.is_like(grid):
                self._warped = Warped(self._recoded, own, grid, options.resample)
            if bool(own.place.crs) != bool(grid.place.crs):
                lacking = "the lattice" if own.place.crs else "it"
                remark = f"{lacking} has no projection, so the two are taken to have the same"
                self.remarks = [*self.remarks, remark]

    def on(self, grid: Grid) -> "MapFile":
        """Return it on a lattice's grid. A file with no georeference must have that shape."""
        return _on(self, grid)

    def describe(self) -> str:
        """Say what is done to it, once it has been scanned."""
        done = self._recoded.describe()
        if self._warped:
            done.append(self._warped.describe())
        elif self.georeferencing and not self._source.georeferencing:
            done.append("matched cell by cell, since it has no georeference")
        name = self.path.name if self.path else "an array"
        walls = f", and no data in {self.missing:,} cell{'s' * (self.missing > 1)}"
        return (
            f"{name}, {', '.join(done) or 'as it is'}; values from {self.low:.6g} to "
            f"{self.high:.6g}{walls * bool(self.missing)}"
        )

    def read(self, rect: Rect) -> Window:
        """Return the values, which are 0 where there are no data, and where that is."""
        if _stamps(*(stamp[0] for stamp in self._stamps)) != self._stamps:
            raise InputError(f"{self.name} has changed during the run")
        values, missing = (self._warped or self._recoded).read(rect)
        return np.where(missing, values.dtype.type(0), values), missing

    def numbers(self, values: Array) -> Array:
        """Return what values that were read stand for: in single precision, their decimals."""
        return as_printed(values) if self.single else values

    def bands(self) -> list[Rect]:
        """Cut the map into bands of rows that can be read one at a time."""
        return bands_of(Rect(0, self.shape[0], 0, self.shape[1]))

    def scan(self) -> None:
        """Read it all once. The digest is of the values, and so the same in any kind of file."""
        if "digest" in vars(self):
            return
        if self.shape[0] * self.shape[1] > MOST_CELLS:
            raise InputError(
                f"{self.name} says that it has {self.shape[0]:,} x {self.shape[1]:,} cells. A map "
                f"has at most {MOST_CELLS:,}"
            )
        whole = Rect(0, self.shape[0], 0, self.shape[1])
        self._recoded.check_within(self._warped.footprint if self._warped else whole)
        digest, low, high, self.missing, self.narrow = hashlib.sha256(), np.inf, -np.inf, 0, True
        for band in self.bands():
            stored, missing = self.read(band)
            self.single, values = stored.dtype == np.float32, stored.astype("<f8") + 0.0
            if np.isinf(values).any():
                row, column = np.argwhere(np.isinf(values))[0]
                raise InputError(
                    f"{self.name} is infinite at row {band.top + row}, column {column}"
                )
            low = min(low, values.min(where=~missing, initial=np.inf))
            high = max(high, values.max(where=~missing, initial=-np.inf))
            self.missing += int(missing.sum())
            if self.narrow:  # whether single precision holds its numbers exactly
                with np.errstate(over="ignore"):
                    self.narrow = bool((values.astype(np.float32) == self.numbers(stored)).all())
            digest.update(np.ascontiguousarray(np.where(missing, np.nan, values)).data)
        if low > high:
            raise InputError(f"{self.name} has no data in any cell of the lattice")
        self.low, self.high = map(float, self.numbers(np.array([low, high], stored.dtype)))
        self.digest = digest.hexdigest()


@functools.lru_cache(maxsize=256)  # every point of a sweep asks again
def _on(file: MapFile, grid: Grid) -> MapFile:
    return MapFile(file._source, file._stamps, file.options, file._key, grid)


def open_map(
    given: object, band: int | None, folder: Path, key: str, options: Options | None = None
) -> MapFile:
    """Open a map from a file's name, or from an array. Only the header is read."""
    if not isinstance(given, str):
        array = InMemory(_as_array(given, key), f"the array given as {key}")
        return MapFile(array, (), Options(coding=Coding(nodata=False)), key)
    if re.match(r"\s*(\w{2,}://|/vsi)", given):
        raise InputError(
            f"{key} = {shown(given)} is an address. Download the map, and name its file"
        )
    if re.search("[\0-\x1f]", given):
        raise InputError(f"{key} = {given!r} is not a file name. Write / for each backslash")
    if given.startswith("preset:"):
        folder, given = _PRESETS, Path(given.removeprefix("preset:")).name
    path = (folder / os.path.expanduser(given)).absolute()
    return _opened(_stamps(path, *sidecars_of(path)), band, options or Options(), key)


@functools.lru_cache(maxsize=256)  # every point of a sweep asks again
def _opened(stamps: Stamps, band: int | None, options: Options, key: str) -> MapFile:
    if not (path := stamps[0][0]).is_file():
        raise InputError(f"{path} is not a file")
    reader = _reader(path, band, options)
    if options.variable is not None and not isinstance(reader, Raster):
        raise InputError(f"{path} has no variables, so leave {key}.variable out")
    if options.labels and not isinstance(reader, Table):
        raise InputError(f"{path} is no table of text, so leave {key}.labels out")
    return MapFile(reader, stamps, options, key)


def _reader(path: Path, band: int | None, options: Options) -> Reader:
    with unpacked(path) as file:
        start = file.read(2048)
    if header := HEADER.match(start):
        return AsciiGrid(path, band, header)
    if HEADER.match(start.replace(b"\0", b"").lstrip(b"\xff\xfe")):
        raise InputError(f"{path} is in UTF-16. Save it as plain ASCII text")
    if start.startswith(b"\x89PNG"):
        if not any(map(places_png, sidecars_of(path))):
            return Png(path, band)
        check_png(path)
    elif start.startswith(b"\x93NUMPY") or path.suffix.lower() == ".npy":
        return Npy(path, band)
    elif start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<"):
        raise refers_elsewhere(f"{path} is XML, which")
    elif start.startswith(b"PK\3\4"):
        raise InputError(f"{path} is a zip archive or a workbook. Name a raster or a .csv file")
    elif path.suffix.lower() in (".csv", ".tsv", ".txt") and not start.startswith(_TIFF):
        if band not in (None, 1):
            raise InputError(f"{path} has only one band")
        return Table(path, options.labels)
    elif path.suffix.lower() == ".png" and not start.startswith(_TIFF):
        check_png(path)
    return Raster(path, band, options.variable)


def expect_shape(file: MapFile, shape: Shape, why: str) -> None:
    """Refuse a map of another shape. `why` says what has this one."""
    if file.shape != shape:
        turned = ". Rows come first" * (file.shape == shape[::-1])
        raise InputError(
            "{} has {} rows and {} columns, but {} {} and {}{}".format(
                file.name, *file.shape, why, *shape, turned
            )
        )


def _as_array(given: object, key: str) -> Array:
    try:
        masked = isinstance(given, np.ma.MaskedArray)
        array = np.ma.filled(np.ma.asarray(given, float), np.nan) if masked else np.asarray(given)
    except ValueError:
        raise InputError(f"the rows given as {key} are not all of one length") from None
    if array.ndim != 2:
        raise InputError(f'{key} must be a formula in quotes, or {{ file = "name.tif" }}')
    return array


def _stamps(*paths: Path) -> Stamps:
    try:
        found = [path.stat() for path in paths]
    except OSError as error:
        raise InputError(f"cannot read the map {error.filename}: {error.strerror}") from None
    return tuple((p, one.st_mtime_ns, one.st_size) for p, one in zip(paths, found, strict=True))
