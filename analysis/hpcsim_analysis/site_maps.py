"""What `occupancy` and `arrival` share: a value for each species and site, over replicas."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from hpcsim_analysis.arrays import Flags
from hpcsim_analysis.errors import choose
from hpcsim_analysis.finding import Detail, FindingBuilder
from hpcsim_analysis.geotiff import Band
from hpcsim_analysis.reading.georeference import georeference_of
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.reading.results import Results
from hpcsim_analysis.rows import Rows

_LONGEST_SIDE = 2048  # of a larger lattice, every so many sites are taken
_LABELS = "species", "row", "column", "x", "y"


def site_stride(point: Point) -> int:
    """Return the distance between the rows and columns that a map takes."""
    return math.ceil(max(point.domain.shape) / _LONGEST_SIDE)


def taken_shape(point: Point) -> tuple[int, ...]:
    """Return the shape of a map that takes every so many sites."""
    return tuple(math.ceil(side / site_stride(point)) for side in point.domain.shape)


def has_places(results: Results) -> bool:
    """Return whether maps, walls or closed edges make sites differ at some point."""
    setups = (point.setup for point in results.points)
    return any(
        "maps" in one.settings or one.domain.walled or any(one.domain.closed) for one in setups
    )


def add_sites(
    builder: FindingBuilder[Detail], point: Point, replicas: int, /, **columns: np.ndarray
) -> None:
    """Add the table `sites`, from arrays by organism, row and column that rest on `replicas`."""
    stride = site_stride(point)
    row, column = np.ix_(*(np.arange(0, side, stride) for side in point.domain.shape))
    if place := georeference_of(point):
        columns["x"], columns["y"] = place.place(row + 0.5, column + 0.5)
    species = np.array(point.organisms)[:, None, None]
    builder.add("sites", point, species=species, row=row, column=column, **columns)
    if stride > 1:
        builder.note(f"1 site in {stride} is taken each way", point)
    if replicas < point.whole:
        builder.note(
            f"the map rests on {replicas:,} of {point.whole:,} replicas, since the others have no "
            "snapshots. record.snapshot_replicas sets how many take them",
            point,
        )


def site_bands(
    builder: FindingBuilder[Detail], point: Point, column: str, land: Flags, **tags: object
) -> Iterator[Band]:
    """Yield a column of the table `sites` as a band for each organism."""
    (rows,) = builder.rows["sites"][point]
    column = choose(column, [name for name in rows.columns if name not in _LABELS], "map")
    tags |= {"quantity": column, "stride": site_stride(point)}
    for k, name in enumerate(point.organisms):
        yield Band(point, name, partial(_on_land, rows, column, k, land), tags)


def _on_land(rows: Rows, column: str, organism: int, land: Flags) -> np.ndarray:
    return np.where(land, rows.expanded(column)[organism], np.nan)
