"""Where a lattice lies on the ground: a map's grid, cropped, with north up and square cells."""

import functools
import math
import re
from typing import Literal, NamedTuple

import numpy as np

from hpcsim.errors import InputError
from hpcsim.formulas.machine import Floats
from hpcsim.lattice.domain import Shape
from hpcsim.lattice.subdomain import Rect
from hpcsim.maps.rasters import gdal
from hpcsim.maps.readers import Georeferencing

MOST_CELLS = 2**32

Box = tuple[float, float, float, float]  # west, south, east, north
Cell = float | Literal[False] | None  # metres, or False for a map's own cells whatever they are

_UNEVEN = 1.05  # the ratio of a cell's sides up to which it counts as square
_SLACK = 1e-3  # of a cell, within which two places are the same


class Grid(NamedTuple):
    shape: Shape
    place: Georeferencing

    @property
    def matrix(self) -> Floats:
        """Return the matrix that takes (column, row, 1) to (x, y, 1)."""
        return np.array([*self.place.transform, 0, 0, 1], float).reshape(3, 3)

    @property
    def whole(self) -> Rect:
        return Rect(0, self.shape[0], 0, self.shape[1])

    @property
    def is_rotated(self) -> bool:
        return bool(self.place.transform[1] or self.place.transform[3])

    @property
    def in_degrees(self) -> bool:
        """Say whether its coordinates are longitude and latitude."""
        from rasterio.crs import CRS

        return bool(self.place.crs and CRS.from_wkt(self.place.crs).is_geographic)

    @property
    def projection(self) -> str:
        """Return the name of its coordinate system."""
        named = re.search(r'"(.*?)"', self.place.crs)
        return named[1] if named else "no projection"

    def corners(self, rect: Rect) -> Floats:
        """Return a row of x and a row of y."""
        columns, rows = np.meshgrid(rect[2:], rect[:2])
        a, b, c, d, e, f = self.place.transform
        return np.array([a * columns + b * rows + c, d * columns + e * rows + f]).reshape(2, 4)

    def box(self, rect: Rect) -> Box:
        """Return the lowest x and y of a rectangle's corners, and then the highest."""
        x, y = self.corners(rect).tolist()
        return min(x), min(y), max(x), max(y)

    def cells_in(self, box: Box) -> Rect:
        """Find the rows and columns that a box touches, which may lie beyond the grid's."""
        a, b, c, d, e, f = self.place.transform
        x, y = np.meshgrid(np.subtract(box[::2], c), np.subtract(box[1::2], f))
        rows, columns = (a * y - d * x) / (a * e - b * d), (e * x - b * y) / (a * e - b * d)
        return Rect(
            *(math.floor(rows.min() + _SLACK), math.ceil(rows.max() - _SLACK)),
            *(math.floor(columns.min() + _SLACK), math.ceil(columns.max() - _SLACK)),
        )

    def moved(self, rect: Rect) -> "Grid":
        """Return the grid of just these cells."""
        (a, b, _, d, e, _), (x, y) = self.place.transform, self.corners(rect)[:, 0].tolist()
        return Grid(rect.shape, self.place._replace(transform=(a, b, x, d, e, y)))

    def eastward(self, by: float) -> "Grid":
        """Return the grid moved so far to the east."""
        a, b, c, *rest = self.place.transform
        return self._replace(place=self.place._replace(transform=(a, b, c + by, *rest)))

    def divided(self, parts: int) -> "Grid":
        """Return the grid with so many parts along each side of a cell."""
        a, b, c, d, e, f = self.place.transform
        place = self.place._replace(transform=(a / parts, b / parts, c, d / parts, e / parts, f))
        return Grid((self.shape[0] * parts, self.shape[1] * parts), place)

    def shares_coordinates(self, other: "Grid") -> bool:
        """Say whether both have one projection. A grid with none is taken to have the other's."""
        if self.place.crs == other.place.crs or not (self.place.crs and other.place.crs):
            return True
        with gdal("a georeferenced map"):
            from rasterio.crs import CRS

            return bool(CRS.from_wkt(self.place.crs) == CRS.from_wkt(other.place.crs))

    def is_like(self, other: "Grid") -> bool:
        """Say whether two grids have the same cells in the same places."""
        apart = np.abs(self.corners(self.whole) - other.corners(other.whole)).max()
        near = apart <= _SLACK * np.hypot(*self.matrix[:2, :2]).min()
        return bool(self.shape == other.shape and near and self.shares_coordinates(other))

    def ground(self) -> tuple[float, float, float]:
        """Measure the middle cell: its width and height in metres, and the cosine between them.

        Where a projection's own lengths are within 5% of those on the ground, they count.
        """
        steps = self.matrix[:2, :2].T
        if self.place.crs:
            steps = _in_metres(self.place.crs, self.corners(self.whole).mean(axis=1), steps)
        width, height = (math.hypot(*step) for step in steps)
        return width, height, float((steps[0] * steps[1]).sum()) / (width * height)

    def describe_cells(self) -> str:
        """Word the size of a cell on the ground."""
        width, height = (
            f"{side:.4g}" if side < 1e4 else f"{side:.0f}" for side in self.ground()[:2]
        )
        return f"{width if width == height else f'{width} x {height}'}{' m' * bool(self.place.crs)}"

    def describe_extent(self) -> str:
        """Word the grid's bounds and its projection."""
        box = ", ".join(f"{edge:.8g}" for edge in self.box(self.whole))
        return f"[{box}] in {self.projection}"

    def is_square(self) -> bool:
        """Say whether the cells are near enough to squares on the ground."""
        width, height, cosine = self.ground()
        return max(width / height, height / width, 1 + abs(cosine)) <= _UNEVEN


@functools.lru_cache(maxsize=256)  # every point of a sweep asks again
def lattice_grid(own: Grid, name: str, crop: Box | None, cell: Cell) -> Grid:
    """Make the lattice's grid from that of the map `name`."""
    grid = _north_up(own, keep_rotation=not (crop or cell) and (cell is False or own.is_square()))
    if crop:
        if not (part := grid.cells_in(crop).overlap(grid.whole)):
            raise InputError(
                f"crop = [{', '.join(f'{edge:.8g}' for edge in crop)}] lies outside {name}, which "
                f"covers {own.describe_extent()}. The order is west, south, east, north"
            )
        grid = grid.moved(part)
    if cell is False:
        return grid
    width, height, _ = grid.ground()
    if cell is None and max(width / height, height / width) <= _UNEVEN:
        return grid
    side = cell or math.sqrt(width * height)
    # Every cell's middle lies within the map.
    rows, columns = (
        math.ceil(count * length / side - 0.5 - 1e-9)
        for count, length in zip(grid.shape, (height, width), strict=True)
    )
    if not (rows and 2 <= rows * columns <= MOST_CELLS):
        raise InputError(
            f"cell = {side:g} would make {rows:,} x {columns:,} sites of {name}, whose cells are "
            f"{grid.describe_cells()}. A lattice from a map has from 2 to {MOST_CELLS:,} sites, "
            "and cell is in metres"
        )
    a, _, c, _, e, f = grid.place.transform
    # Rounded, so that the last bit of a sine on another machine does not move the lattice.
    a, e = float(f"{a * side / width:.12g}"), float(f"{e * side / height:.12g}")
    return Grid((rows, columns), grid.place._replace(transform=(a, 0.0, c, 0.0, e, f)))


def _north_up(grid: Grid, keep_rotation: bool) -> Grid:
    (a, b, c, d, e, f), shape = grid.place.transform, grid.shape
    if grid.is_rotated and keep_rotation:
        mirrored = (a, -b, c + b * shape[0], d, -e, f + e * shape[0])
        return Grid(shape, grid.place._replace(transform=mirrored)) if a * e > b * d else grid
    west, south, east, north = grid.box(grid.whole)
    if grid.is_rotated:
        a = e = math.sqrt(abs(a * e - b * d))
        shape = math.ceil((north - south) / e - _SLACK), math.ceil((east - west) / a - _SLACK)
    return Grid(shape, grid.place._replace(transform=(abs(a), 0.0, west, 0.0, -abs(e), north)))


def _in_metres(crs: str, middle: Floats, steps: Floats) -> Floats:
    """Turn two steps in a map's coordinates into vectors on the ground."""
    with gdal("the map", "cannot be placed on the Earth; cell = false keeps its own cells"):
        from rasterio import warp
        from rasterio.crs import CRS

        system = CRS.from_wkt(crs)
        nominal = np.asarray(steps * system.units_factor[1])
        if not (system.is_geographic or system.is_projected):
            return nominal
        x, y = np.concatenate([middle + steps / 200, middle - steps / 200]).T
        ends = np.array(warp.transform(system, "EPSG:4326", x, y))
        ends = np.array(warp.transform("EPSG:4326", "EPSG:4978", *ends, np.zeros(4))).T
    real = 100 * (ends[:2] - ends[2:])
    stretch = np.linalg.svd(np.linalg.solve(nominal, real), compute_uv=False)
    true_to_scale = system.is_projected and np.abs(np.log(stretch)).max() <= math.log(_UNEVEN)
    return nominal if true_to_scale else real
