"""A verb's maps as the bands of one GeoTIFF."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcsim_analysis.errors import AnalysisError
from hpcsim_analysis.outputs import CREATOR, TIFF_ENDINGS, write_whole
from hpcsim_analysis.reading.georeference import Georeference, georeference_of
from hpcsim_analysis.reading.point import Point

# The file is put together in memory, compressed, from one band at a time.
_MOST_BANDS, _MOST_CELLS = 4096, 2**31


class Band(NamedTuple):
    """One map. Its values are floats that span the whole lattice, with NaN for no data."""

    point: Point
    species: str
    values: Callable[[], np.ndarray]
    tags: Mapping[str, object]
    time: int | None = None


def write_geotiff(path: Path, bands: Sequence[Band], tags: Mapping[str, object]) -> None:
    """Write the bands whole or not at all. Tags that they all share are the file's too."""
    if path.suffix.lower() not in TIFF_ENDINGS:
        raise AnalysisError(f"cannot save {path}: a map's name must end in .tif")
    try:
        import rasterio
    except ImportError:
        raise AnalysisError("a GeoTIFF needs rasterio: pip install rasterio") from None

    place, first = _common_grid(path, bands), bands[0].values()
    if len(bands) > _MOST_BANDS or len(bands) * first.size > _MOST_CELLS:
        raise AnalysisError(
            f"cannot save {path}: {len(bands):,} bands of {first.size:,} cells are too many for "
            "one map. Choose fewer with --where, --from and --to"
        )
    (rows, columns), located = first.shape, {}
    if place:
        scale = place.shape[1] / columns, place.shape[0] / rows, 1  # which keeps the corners
        transform = rasterio.Affine(*np.multiply(place.transform, 2 * scale))
        located = {"crs": place.crs or None, "transform": transform}
    shared = {k: v for k, v in bands[0].tags.items() if all(b.tags.get(k) == v for b in bands)}
    with warnings.catch_warnings(), rasterio.MemoryFile() as memory:
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with memory.open(
            driver="GTiff",
            height=rows,
            width=columns,
            count=len(bands),
            dtype=first.dtype,
            nodata=np.nan,
            interleave="band",
            compress="deflate",
            bigtiff="if_safer",
            **located,
        ) as raster:
            raster.update_tags(TIFFTAG_SOFTWARE=CREATOR, **tags, **shared)
            for number, (band, name) in enumerate(zip(bands, _names(bands), strict=True), 1):
                raster.set_band_description(number, name)
                raster.update_tags(number, species=band.species, **band.tags)
                raster.write(band.values(), number)
        write_whole(path, memory.getbuffer())
    for ending in ".ovr", ".aux.xml":  # a GIS would show the earlier map's pyramids and statistics
        Path(f"{path}{ending}").unlink(missing_ok=True)


def _common_grid(path: Path, bands: Sequence[Band]) -> Georeference | None:
    points = {band.point for band in bands}
    grids = {(tuple(point.domain.shape), georeference_of(point)) for point in points}
    if len(grids) > 1:
        raise AnalysisError(
            f"cannot save {path}: the sweep's points lie on different grids, and a map has one. "
            "Choose points with --where"
        )
    return grids.pop()[1]


def _names(bands: Sequence[Band]) -> list[str]:
    """Name each band by its species, and by the point and the time if the bands differ in those."""
    points, times = len({one.point for one in bands}), len({one.time for one in bands})
    return [
        ", ".join(
            [one.species, *[one.point.label] * (points > 1), *[f"t = {one.time}"] * (times > 1)]
        )
        for one in bands
    ]
