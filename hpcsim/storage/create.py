"""Laying out a new results file. After this no metadata changes, so no kill can damage it."""

import contextlib
import io
import json
import os
import stat
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np

from hpcsim.kernels.aliases import Array
from hpcsim.storage.durable import PatientFile, remove, replace_durably
from hpcsim.storage.format import (
    FORMAT,
    MAP_FILES,
    RELEASE,
    RUN_BYTES,
    RUN_SLOTS,
    RUNS,
    VERSION,
    Dimension,
    draft_of,
    sweep_dataset,
)
from hpcsim.storage.schema import Schema
from hpcsim.version import __version__

# How netCDF, and so xarray, marks a dimension that has no coordinate values.
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."


def create_results(
    path: Path,
    schema: Schema,
    fill: Callable[[h5py.File], None] = lambda _: None,
    like: os.stat_result | None = None,
) -> None:
    """Create the file, which appears whole or not at all, and only then replaces an older one.

    It gets the group and the permissions of `like`, where the file system allows.
    """
    draft = draft_of(path)
    try:
        # Through a Python file, a full disk is a plain OSError and leaves HDF5 able to close.
        with io.BufferedRandom(PatientFile(draft, "w+")) as raw:
            if like:
                with contextlib.suppress(OSError):
                    os.fchown(raw.fileno(), -1, like.st_gid)
                with contextlib.suppress(OSError):
                    os.fchmod(raw.fileno(), stat.S_IMODE(like.st_mode))
            with h5py.File(raw, "w") as file:
                _describe(file, schema)
                _lay_out(file, schema)
                _keep_map_files(file, schema)
                fill(file)
            raw.flush()
            os.fsync(raw.fileno())
        replace_durably(draft, path)
    finally:
        remove(draft)


def _describe(file: h5py.File, schema: Schema) -> None:
    experiment = schema.experiment
    file.attrs.update(format=FORMAT, format_version=VERSION, experiment=experiment.to_json())
    file.attrs[RELEASE] = __version__
    source = experiment.source
    provenance = file.create_group("provenance")
    provenance.attrs["source"] = _encodable(os.fspath(source.path or source.name))
    provenance.attrs["experiment_text"] = _encodable(source.text)
    provenance.attrs["arguments"] = json.dumps(experiment.arguments)
    provenance.attrs["inputs"] = json.dumps([*map(os.fspath, experiment.inputs)])
    reserve(file, RUNS, (RUN_SLOTS,), f"S{RUN_BYTES}")


def _lay_out(file: h5py.File, schema: Schema) -> None:
    experiment, species = schema.experiment, schema.experiment.species
    coordinates = {
        "time": schema.times,
        "snapshot_time": np.array(schema.snapshot_times, np.int64),
        "species": _texts(species),
        "zone": _texts(schema.zones),
        "map": _texts(schema.maps),
        "pair": _texts([f"{a}+{b}" for i, b in enumerate(species) for a in species[: i + 1]]),
    }

    def attach(dataset: h5py.Dataset, dimensions: tuple[Dimension, ...]) -> None:
        for axis, name in enumerate(dimensions):
            if name not in file and name in coordinates:
                file.create_dataset(name, data=coordinates[name]).make_scale(name)
            elif name not in file:
                size = schema.sizes[name]
                file.create_dataset(name, (size,), "u1").make_scale(f"{_BARE_DIMENSION}{size:10}")
            dataset.dims[axis].attach_scale(file[name])

    of_points = {
        "sites": np.array([point.domain.sites for point in experiment.points], np.int64),
        "replicas": np.array([point.replicas for point in experiment.points], np.int64),
    }
    for label in experiment.swept:
        of_points[sweep_dataset(label)] = _column(
            [place.values[label] for place in experiment.positions]
        )
    if experiment.points[0].control:
        of_points["control"] = np.array([place.control for place in experiment.positions], np.uint8)
    for title, values in of_points.items():
        attach(file.create_dataset(title, data=values), ("point",))
    if "extra_counts" in schema.variables:
        steps = np.full((len(experiment.points), schema.sizes["extra"]), -1, np.int64)
        for row, point in zip(steps, experiment.points, strict=True):
            row[: len(point.extra_steps)] = point.extra_steps
        attach(file.create_dataset("extra_steps", data=steps), ("point", "extra"))
    for name, (dimensions, dtype, meaning) in schema.variables.items():
        dataset = reserve(file, name, schema.shape(name), dtype)
        dataset.attrs["long_name"] = meaning
        attach(dataset, dimensions)


def _keep_map_files(file: h5py.File, schema: Schema) -> None:
    for name, source in schema.map_files.items():
        dtype = "<f4" if source.narrow else "<f8"
        dataset = reserve(file, f"{MAP_FILES}/{name}", source.shape, dtype)
        dataset.attrs["sha256"] = source.digest
        if source.georeferencing:
            dataset.attrs["crs"] = _encodable(source.georeferencing.crs)
            dataset.attrs["transform"] = source.georeferencing.transform
        for band in source.bands():
            values, missing = source.read(band)
            dataset[band.slices] = np.where(missing, np.nan, source.numbers(values).astype(dtype))


def reserve(file: h5py.File, name: str, shape: tuple[int, ...], dtype: str) -> h5py.Dataset:
    """Make a dataset that is contiguous, placed now and not filled: a hole at a known offset."""
    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    return file.create_dataset(name, shape, dtype, dcpl=settings, fill_time="never")


def _column(values: list[object]) -> Array:
    whole = [value for value in values if isinstance(value, int) and 0 <= value < 2**64]
    if len(whole) == len(values):
        return np.array(whole, np.int64 if max(whole) < 2**63 else np.uint64)
    if all(isinstance(value, int | float) for value in values):
        return np.array(values)
    return _texts([value if isinstance(value, str) else json.dumps(value) for value in values])


def _texts(texts: list[str]) -> Array:
    return np.array(texts, h5py.string_dtype())


def _encodable(text: str) -> str:
    return text.encode("utf-8", "replace").decode()
