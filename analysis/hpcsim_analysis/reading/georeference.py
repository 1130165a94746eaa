"""Where on the earth a point's lattice lies."""

import contextlib
import json
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hpcsim_analysis.arrays import Floats
from hpcsim_analysis.reading.point import Point

_GEOCENTRIC = "EPSG:4978"  # metres from the earth's centre, whatever a projection distorts


class Georeference(NamedTuple):
    """A lattice's projection and grid."""

    crs: str  # as well-known text, or empty
    transform: tuple[float, ...]  # x = a·column + b·row + c and y = d·column + e·row + f
    shape: tuple[int, ...]

    @property
    def is_rotated(self) -> bool:
        """Return whether the rows and columns do not lie along the projection's axes."""
        return bool(self.transform[1] or self.transform[3])

    def place(self, row: ArrayLike, column: ArrayLike) -> tuple[Floats, Floats]:
        """Return x and y. Whole rows and columns are the cells' corners."""
        a, b, c, d, e, f = self.transform
        row, column = np.asarray(row, float), np.asarray(column, float)
        if not self.is_rotated:  # so that a column of rows and a row of columns stay small
            return a * column + c, e * row + f
        return a * column + b * row + c, d * column + e * row + f

    def unit(self) -> str:
        """Return the coordinates' unit in the projection's words, or "" if it is not known."""
        with contextlib.suppress(ImportError, ValueError):
            from rasterio.crs import CRS

            return str(CRS.from_wkt(self.crs).units_factor[0])
        return ""

    def cell_on_the_ground(self) -> tuple[float, float] | None:
        """Return the middle cell's height and width in metres, if the projection tells them."""
        x, y = self.place(*(np.array(self.shape)[:, None] / 2 + [[0, 1, 0], [0, 0, 1]]))
        try:
            from rasterio import Env, warp

            with Env():
                corners = np.array(warp.transform(self.crs, _GEOCENTRIC, x, y, [0] * 3)).T
        except Exception:  # GDAL's errors have no public base class
            return None
        if not np.isfinite(corners).all():
            return None
        return math.dist(corners[0], corners[1]), math.dist(corners[0], corners[2])


def georeference_of(point: Point) -> Georeference | None:
    """Return the point's georeference.

    Format 2 has only the map files', of which the first counts.
    """
    if (domain := point.domain).transform:
        return Georeference(domain.crs, domain.transform, domain.shape)
    settings = dict(point.setup.settings)
    if not (stated := json.dumps([settings.get("maps"), settings.get("initial")])).count("sha256"):
        return None
    with point.sources[0].file.open() as file:
        placed = [
            (stated.index(one.attrs["sha256"]), one.attrs.get("crs", ""), [*one.attrs["transform"]])
            for one in file.get("map_files", {}).values()
            if "transform" in getattr(one, "attrs", ()) and one.attrs.get("sha256", "?") in stated
        ]
    if not placed:
        return None
    _, crs, transform = min(placed)
    return Georeference(crs, tuple(map(float, transform)), domain.shape)
