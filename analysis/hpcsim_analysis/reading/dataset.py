"""Results as a lazy xarray Dataset, with NaN wherever there are no data."""

import json
from collections.abc import Iterator

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from hpcsim_analysis.arrays import Floats, Integers
from hpcsim_analysis.formatting import exact_array
from hpcsim_analysis.reading.file import TRAIT_SCALE, ResultsFile
from hpcsim_analysis.reading.point import SITES, Point, Source
from hpcsim_analysis.reading.results import Files, Selection, load

_NOT_IN_FORMAT_1 = "seen", "count_sums", "extra_counts"


def open_results(files: Files, *, where: Selection = None) -> xr.Dataset:
    """Open one results file, or several that belong together. Only what is used is read.

    Replicas that are not whole, and times after a replica has stopped, are NaN. Each swept key is
    a coordinate along `point`. `density` is per habitable site.
    """
    results = load(files, where)
    points, species = results.points, results.species
    coordinates: dict[str, NDArray[np.generic]] = {
        "time": np.unique(np.concatenate([file.times for file in results.files])),
        "snapshot_time": np.unique(np.concatenate([f.snapshot_times for f in results.files])),
        "species": np.array(species),
        "pair": np.array([f"{a}+{b}" for i, b in enumerate(species) for a in species[: i + 1]]),
    }
    with results.files[0].open() as file:
        named = {"zone", "map"} & set().union(*results.files[0].variables.values())
        coordinates |= {name: file[name].asstr()[...] for name in named}
    sizes = {name: len(values) for name, values in coordinates.items()} | {"point": len(points)}
    for name in ("replica", "snapshot_replica", "map_replica"):
        sizes[name] = max(sum(_extent(p, source)[name] for source in p.sources) for p in points)
    for name in ("row", "column", "bin", "extra"):
        sizes[name] = max(_extent(point, point.sources[0])[name] for point in points)

    stored = {name: dims for file in results.files for name, dims in file.variables.items()}
    variables = {
        name: xr.Variable(
            dims, indexing.LazilyIndexedArray(_Lazy(points, name, dims, sizes, coordinates))
        )
        for name, dims in (stored | {"density": stored["counts"]}).items()
    }
    for file in results.files:
        variables = dict(_map_files(file, sizes)) | variables
    used = {dimension for dims in stored.values() for dimension in dims}
    shown: dict[str, object] = {
        name: values for name, values in coordinates.items() if name in used
    }
    shown["sites"] = ("point", [point.domain.sites for point in points])
    for label, path in results.swept.items():
        name = path if label in variables or label in sizes or label in shown else label
        shown[name] = ("point", exact_array([point.swept[label] for point in points]))
    if "extra" in used:
        steps = np.full((len(points), sizes["extra"]), np.nan)
        for row, point in zip(steps, points, strict=True):
            own = point.extra_steps[point.extra_steps < point.steps]
            row[: len(own)] = own
        shown["extra_steps"] = (("point", "extra"), steps)
    attributes = {
        "model": points[0].setup.model,
        "points": json.dumps([p.setup.stored for p in points]),
    }
    return xr.Dataset(variables, shown, attributes)


def _map_files(file: ResultsFile, sizes: dict[str, int]) -> Iterator[tuple[str, xr.Variable]]:
    with file.open() as opened:
        for name, stored in opened.get("map_files", {}).items():
            usual = stored.shape == (sizes["row"], sizes["column"])
            dims = [side if usual else f"{name}_{side}" for side in ("row", "column")]
            lazy = indexing.LazilyIndexedArray(_LazyMap(file, stored.name, stored.shape))
            yield f"map_file_{name}", xr.Variable(dims, lazy, dict(stored.attrs))


class _LazyMap(BackendArray):
    def __init__(self, file: ResultsFile, name: str, shape: tuple[int, int]) -> None:
        self._file, self._name, self.shape, self.dtype = file, name, shape, np.dtype(np.float64)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> object:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, self._read
        )

    def _read(self, key: tuple[int | slice, ...]) -> Floats:
        with self._file.open() as file:
            return np.asarray(file[self._name][key], self.dtype)


def _extent(point: Point, source: Source) -> dict[str, int]:
    record, replicas = point.setup.record, len(source.done)
    return {
        "replica": replicas,
        "snapshot_replica": min(replicas, source.setup.record.snapshot_replicas),
        "species": len(point.species),
        "pair": len(point.pairs),
        "bin": record.bins,
        "zone": len(record.zones),
        "map": source.file.maps,
        "map_replica": 1,
        "extra": int((point.extra_steps < point.steps).sum()),
        "row": point.domain.shape[0],
        "column": point.domain.shape[1],
    }


class _Lazy(BackendArray):
    def __init__(
        self,
        points: list[Point],
        name: str,
        dims: tuple[str, ...],
        sizes: dict[str, int],
        coordinates: dict[str, NDArray[np.generic]],
    ) -> None:
        self._points, self._name, self._dims, self._coordinates = points, name, dims, coordinates
        self.shape = tuple(sizes[dimension] for dimension in dims)
        self.dtype = np.dtype(np.float32 if "row" in dims else np.float64)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> object:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER, self._read
        )

    def _read(self, key: tuple[int | slice | Integers, ...]) -> Floats:
        wanted = [
            np.atleast_1d(np.arange(n)[part]) for n, part in zip(self.shape, key, strict=True)
        ]
        values = np.full([len(indices) for indices in wanted], np.nan, self.dtype)
        for out, number in zip(values, wanted[0], strict=True):
            point, first = self._points[number], 0
            if self._name == "landscape" and not point.setup.has_landscape:
                continue
            if self._name == "count_sums" and point.every == 1:
                continue
            for source in point.sources:
                self._fill(out, point, source, [wanted[1] - first, *wanted[2:]])
                first += _extent(point, source)[self._dims[1]]
        if self._name == "extinction_time":
            values[values < 0] = np.nan
        return values[tuple(0 if np.isscalar(part) else slice(None) for part in key)]

    def _fill(self, out: Floats, point: Point, source: Source, wanted: list[Integers]) -> None:
        """Copy one file's part of a point into `out`.

        `wanted` has the indices along each axis after `point`; replicas are this file's.
        """
        extent, places, stored, times = _extent(point, source), [], [], None
        for dimension, indices in zip(self._dims[1:], wanted, strict=True):
            if dimension.endswith("time"):
                times = self._coordinates[dimension][indices]
                pictured = dimension == "snapshot_time"
                own = point.setup.record.snapshots if pictured else point.window()
                there = np.isin(times, own)
                axis = source.file.snapshot_times if pictured else source.file.times
                indices, times = axis.searchsorted(times), times[there]
            else:
                there = (indices >= 0) & (indices < extent[dimension])
                times = point.extra_steps[indices[there]] if dimension == "extra" else times
            places.append(np.flatnonzero(there))
            stored.append(indices[there])
        name = "counts" if self._name == "density" else self._name
        if not all(map(len, stored)) or name not in source.file.variables:
            return
        box = [slice(indices.min(), indices.max() + 1) for indices in stored]
        picks = [indices - indices.min() for indices in stored]
        with source.file.open() as file:
            data = file[name][(source.position, *box)][np.ix_(*picks)].astype(self.dtype)
            last = file["last_step"][source.position, box[0]][picks[0]]
            if self._name == "density" and point.domain.walled:
                sites = file[SITES][(source.position, *box[:2])][np.ix_(*picks[:2])]
                data /= np.where(sites > 0, sites, np.nan)[..., None]
            else:
                data /= {"density": point.domain.sites, "trait_sums": TRAIT_SCALE}.get(
                    self._name, 1
                )
        if name != "done":
            data[~source.done[stored[0]]] = np.nan
        if name in _NOT_IN_FORMAT_1:
            data[source.formats[stored[0]] == 1] = np.nan
        if name == "last_counts":
            data[data < 0] = np.nan
        if times is not None:
            data[times > last[:, None]] = np.nan
        out[np.ix_(*places)] = data
