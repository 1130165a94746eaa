"""A raster on another grid, warped by GDAL.

GDAL's result depends a little on the window that it is asked for. So the lattice is cut into fixed
blocks, and a block is always warped whole and from the same cells, whichever rank wants it.
"""

import itertools
import math
from contextlib import AbstractContextManager
from typing import Literal

import numpy as np

from hpcsim.errors import InputError
from hpcsim.kernels.aliases import Array
from hpcsim.lattice.subdomain import Rect
from hpcsim.maps.grids import Grid
from hpcsim.maps.rasters import gdal
from hpcsim.maps.readers import Reader, Window
from hpcsim.maps.recoding import Recoded

Resampling = Literal["nearest", "average", "bilinear", "mode"]

_POOLED = "average", "mode"
_BLOCK = 256, 1024  # rows and columns, unless the file's cells are much the smaller
_TOLERANCE = 1e-3  # of a cell of the file, by which GDAL may misplace a site
_ANY_PLANE = "EPSG:3857"  # for two grids in the same coordinates


class Warped(Reader):
    def __init__(self, source: Recoded, own: Grid, grid: Grid, method: Resampling) -> None:
        self._source, self._own, self._grid = source, own, grid
        self.name, (self.shape, self.georeferencing) = source.name, grid
        self._projected = not own.shares_coordinates(grid)
        self._shifted = not self._projected and _has_same_cells(own, grid)
        self._method = "nearest" if self._shifted else method
        self._kept: dict[Rect, Window] = {}  # the blocks that the next rows will need
        with self._gdal():
            round_the_earth = own.in_degrees and round(np.ptp(own.box(own.whole)[::2])) >= 360
            found = _cells_under(grid, grid.whole, own)
            # Beyond the reach of the file's projection, ask the other way round.
            under, back = found or own.whole, None if found else _cells_under(own, own.whole, grid)
        if not under.overlap(own.whole) or (back and not back.overlap(grid.whole)):
            raise InputError(
                f"{self.name} does not overlap the lattice. It covers {own.describe_extent()}, "
                f"and the lattice {grid.describe_extent()}"
            )
        finer = math.sqrt(math.prod(under.shape) / math.prod(grid.shape))
        # GDAL takes a site for a box along the file's axes, which holds only if they are parallel.
        # Otherwise the site is cut into parts of under half a cell, and those are pooled.
        askew = self._projected or own.is_rotated or grid.is_rotated
        self._parts = math.ceil(2 * finer) + 1 if askew and self._method in _POOLED else 1
        self._block = [max(1, int(side / max(1, finer / 2, self._parts / 3))) for side in _BLOCK]
        self._margin = 0 if self._shifted else 2
        self._rim = _widened(own.whole, math.ceil(finer) + 2)
        if round_the_earth:
            self._rim = self._rim._replace(left=0, right=own.shape[1])
        self.footprint = _widened(under, self._margin).overlap(own.whole) or own.whole

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_kept": {}}

    def describe(self) -> str:
        """Word how the file was fitted to the lattice."""
        own, grid = self._own, self._grid
        if self._shifted:
            turned = (np.sign(own.matrix[:2, :2]) != np.sign(grid.matrix[:2, :2])).any()
            moved = own.shape != grid.shape or not turned
            fitted = "fitted by place from its {} x {} cells".format(*own.shape)
            return ", ".join(["turned north up"] * bool(turned) + [fitted] * moved)
        verb = f"warped from {own.projection}" if self._projected else "resampled"
        return f"{verb} ({self._method}, from cells of {own.describe_cells()})"

    def read(self, rect: Rect) -> Window:
        (high, wide), kept, self._kept = self._block, self._kept, {}
        values, missing = None, np.empty(rect.shape, bool)
        for top, left in itertools.product(
            range(rect.top // high * high, rect.bottom, high),
            range(rect.left // wide * wide, rect.right, wide),
        ):
            block = Rect(top, min(top + high, self.shape[0]), left, min(left + wide, self.shape[1]))
            window, part = kept.pop(block, None) or self._warp(block), block.overlap(rect)
            assert part
            if block.bottom > rect.bottom:
                self._kept[block] = window
            if values is None:
                values = np.empty(rect.shape, window[0].dtype)
            here, there = part.moved(-rect.top, -rect.left).slices, part.moved(-top, -left).slices
            values[here], missing[here] = window[0][there], window[1][there]
        assert values is not None
        return values, missing

    def _warp(self, block: Rect) -> Window:
        nothing = math.nan if self._source.fill is None else self._source.fill
        with self._gdal():
            under = _cells_under(self._grid, block, self._own) or self._own.whole
            piece = _widened(under, self._margin).overlap(self._rim)
            inside = piece.overlap(self._own.whole) if piece else None
            stored, missing = self._source.read(inside or Rect(0, 1, 0, 1))  # for its type
            values = np.full(block.shape, nothing)
            if piece and inside:
                cells = np.full(piece.shape, nothing)
                there = inside.moved(-piece.top, -piece.left).slices
                cells[there] = np.where(missing, math.nan, stored)
                values = self._resample(cells, self._own.moved(piece), self._grid.moved(block))
        empty = np.isnan(values)
        # A mean is kept in single precision, so that the mean of several 0.7 is 0.7.
        dtype = np.float32 if self._method in ("average", "bilinear") else stored.dtype
        with np.errstate(over="ignore"):
            values = np.where(empty, self._source.fill or 0, values).astype(dtype)
        return values, empty & (self._source.fill is None)

    def _resample(self, cells: Array, own: Grid, grid: Grid) -> Array:
        """Resample a file's cells onto the lattice.

        A file in degrees is laid down once for each turn at which it meets the lattice.
        """
        fine, method = grid.divided(self._parts), "nearest" if self._parts > 1 else self._method
        wanted = (-180, 180) if self._projected else grid.box(grid.whole)[::2]
        turns = _turns(own.box(own.whole)[::2], wanted) if own.in_degrees else [0]
        values, *others = (_by_gdal(cells, own.eastward(k), fine, method) for k in turns)
        for other in others:
            values = np.where(np.isnan(values), other, values)
        return _by_gdal(values, fine, grid, self._method) if self._parts > 1 else values

    def _gdal(self) -> AbstractContextManager[None]:
        return gdal(self.name, "cannot be put on the lattice")


def _cells_under(grid: Grid, rect: Rect, other: Grid) -> Rect | None:
    """Find another grid's rows and columns under these cells, if its projection reaches them."""
    from rasterio import warp

    bounds = grid.box(rect)
    if not other.shares_coordinates(grid):
        bounds = warp.transform_bounds(grid.place.crs, other.place.crs, *bounds)
    if not np.isfinite(bounds).all():
        return None
    west, south, east, north = bounds
    if other.in_degrees:  # its longitudes may run from 0 to 360
        east += 360 * (east < west)
        turns = _turns((west, east), other.box(other.whole)[::2])
        west, east = west + turns[0], east + turns[-1]
    return other.cells_in((west, south, east, north))


def _turns(longitudes: tuple[float, float], others: tuple[float, float]) -> list[int]:
    """Find the whole turns, in degrees, after which one span of longitudes overlaps another."""
    (west, east), (left, right) = longitudes, others
    return [k for k in (-360, 0, 360) if west + k < right and east + k > left] or [0]


def _by_gdal(cells: Array, own: Grid, grid: Grid, method: str) -> Array:
    import rasterio
    from rasterio.vrt import WarpedVRT

    def layout(one: Grid) -> dict[str, object]:
        return {
            "crs": _ANY_PLANE if own.shares_coordinates(grid) else one.place.crs,
            "transform": rasterio.Affine(*one.place.transform),
            "height": one.shape[0],
            "width": one.shape[1],
            "nodata": math.nan,
        }

    resampling = rasterio.enums.Resampling[method]
    # Without the scales, GDAL widens `bilinear` by a factor that differs between blocks.
    options = {"resampling": resampling, "tolerance": _TOLERANCE, "XSCALE": 1, "YSCALE": 1}
    with rasterio.MemoryFile() as memory:
        with memory.open("GTiff", count=1, dtype="float64", **layout(own)) as piece:
            piece.write(cells, 1)
        with memory.open() as piece, WarpedVRT(piece, **options, **layout(grid)) as warped:
            return np.asarray(warped.read(1))


def _widened(rect: Rect, by: int) -> Rect:
    return Rect(rect.top - by, rect.bottom + by, rect.left - by, rect.right + by)


def _has_same_cells(own: Grid, grid: Grid) -> bool:
    """Say whether the lattice's cells are the file's own, in whatever order."""
    change = np.linalg.solve(own.matrix, grid.matrix)[:2]
    whole = change.round()
    drift = np.abs(change - whole) @ [grid.shape[1], grid.shape[0], 1]
    return bool((np.abs(whole[:, :2]) == np.eye(2)).all() and drift.max() < 1e-3)
