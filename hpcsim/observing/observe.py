"""`hpcsim observe`: images are counted and stored as the snapshots of a run are."""

import os
import re
import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hpcsim.engines.interface import record_layout
from hpcsim.engines.sites.region import SiteRegion
from hpcsim.errors import InputError, choose_name, match_name, note, shown
from hpcsim.experiment import limits, parsing
from hpcsim.experiment.load import Experiment, load_experiment
from hpcsim.experiment.point import Point
from hpcsim.experiment.source import plain_table, read_source
from hpcsim.kernels.jit import compiled
from hpcsim.lattice.endings import RAN_ALL_STEPS
from hpcsim.lattice.subdomain import Subdomain
from hpcsim.observing.legend import Legend
from hpcsim.parallel.group import Group
from hpcsim.parallel.rows import RowExchange
from hpcsim.running.arguments import PathLike, output_path, read_path, read_request
from hpcsim.running.output import Ends, Series
from hpcsim.running.preparation import refuse_to_replace
from hpcsim.running.provenance import RunLog
from hpcsim.running.recorder import Recorder
from hpcsim.running.status import Status, read_status
from hpcsim.storage import reading
from hpcsim.storage.create import create_results
from hpcsim.storage.durable import exists
from hpcsim.storage.format import RUNS
from hpcsim.storage.schema import Schema
from hpcsim.storage.sharing import lock_results
from hpcsim.storage.writers import explain_failure, open_writer

MODEL = "observed"  # by which the analysis knows such a file


class _ImageSchema(Schema):
    """There is a record only where there is an image."""

    @cached_property
    def times(self) -> NDArray[np.int64]:
        return np.array(self.snapshot_times, np.int64)


def observe(
    images: object,
    output: PathLike | None = None,
    *,
    species: str | Iterable[str],
    times: str | Iterable[int] | None = None,
    classes: str | Mapping[object, str] | None = None,
    edges: str | Iterable[str] = "closed",
    neighbourhood: str = "von-neumann",
    band: int | None = None,
    variable: str | None = None,
    nodata: float | bool | None = None,
    fill: float | None = None,
    labels: str | None = None,
    crop: Iterable[float] | None = None,
    cell: float | bool | None = None,
    overwrite: bool = False,
) -> Status:
    """Turn classified images, as files or arrays, into a results file.

    They are replicas, or with `times` one lattice over time. The arguments are those of
    `hpcsim observe`.
    """
    began = time.perf_counter()
    keys = {"band": band, "variable": variable, "nodata": nodata, "fill": fill, "labels": labels}
    maps = _as_maps(images, keys)
    steps = _read_times(times, len(maps))
    names = _listed(species)
    document = {
        "model": "reactions",
        "species": names,
        "reactions": [],
        "background": match_name("empty", map(str, names)) or False,
        "maps": maps,
        "habitat": 1,  # any site may be a wall
        "steps": max(steps),
        "replicas": len(maps) if times is None else 1,
        "seed": 0,
        "edges": sides if len(sides := _listed(edges)) != 1 else sides[0],
        "neighbourhood": choose_name(
            neighbourhood, ("von-neumann", "moore"), "unknown neighbourhood"
        ),
        "update": {"scheme": "sequential"},
        "record": {"snapshots": steps, "snapshot_replicas": len(maps)},
    } | {key: one for key, one in {"crop": crop, "cell": cell}.items() if one is not None}
    try:
        experiment = load_experiment(read_source(document))
    except InputError as error:
        named = re.search(r"file = \.\.\., (\w+)", str(error))  # a key that a map would need
        hint = f". Here, that key is the option --{named[1]}" if named else ""
        raise InputError(f"{error}{hint}") from None
    point = replace(experiment.points[0], model_name=MODEL)
    experiment = replace(experiment, points=[point], arguments=None)
    request = read_request({}, output, overwrite=overwrite)
    path = output_path(request, MODEL)
    if exists(path):
        refuse_to_replace(path, experiment, request)

    legend, files = Legend(point.model.species, _read_classes(classes)), point.field_spec.files
    lattices = {
        (k if times is None else 0, step): legend.read(files[name])
        for k, (name, step) in enumerate(zip(maps, steps, strict=True))
    }
    for kind, line in point.field_spec.describe() if point.field_spec.siting else ():
        note(f"{kind}: {line}")
    for file in files.values():
        for remark in file.remarks:
            note(f"{file.name}: {remark}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = lock_results(path)
        try:
            _write(path, experiment, lattices, began)
        finally:
            lock.release()
    except OSError as error:
        raise InputError(explain_failure(path, error)) from None
    return read_status(path, running=False)


def _write(
    path: Path,
    experiment: Experiment,
    lattices: Mapping[tuple[int, int], NDArray[np.uint8]],
    began: float,
) -> None:
    """Write the results file. `lattices` are by replica and time."""
    schema, point, alone = _ImageSchema(experiment), experiment.points[0], Group()
    create_results(path, schema)
    with reading.open_results(path) as file:
        extents = reading.extents(file, [*schema.variables, RUNS])
    writer = open_writer("h5py", path, extents, alone)
    try:
        log, recorder = RunLog(alone, writer, 0, [1], "h5py"), Recorder(writer, schema, 1)
        subdomain, count = Subdomain(point.tiling, 1, (1, 1), (0, 0)), len(point.model.species)
        region = SiteRegion(point.model, subdomain, (0, 0))
        rows = RowExchange(alone, subdomain)
        seen = np.zeros((point.replicas, count), bool)
        for (replica, step), sites in sorted(lattices.items()):
            task, (record, room) = (0, replica), _measure(point, region, sites)
            counts = record[:, :count]
            seen[replica] |= counts[0] > 0
            row, none = np.hstack([record, room, counts]), np.zeros((1, 0, 0), np.int64)
            recorder.write_series(task, Series(step, np.array([1]), row, 0, none), last=False)
            recorder.write_snapshot("snapshots", task, step, rows, region.cells)
            recorder.write_snapshot("snapshot_walls", task, step, rows, region.cells == count)
            if step == point.steps:
                ending = np.array([step]), np.array([RAN_ALL_STEPS]), np.hstack([counts, room])
                recorder.finish(task, Ends(*ending, np.full((1, count), -1), seen[[replica]]))
        recorder.commit()
        log.close({}, time.perf_counter() - began)
        writer.sync()
    finally:
        writer.close()


def _measure(
    point: Point, region: SiteRegion, sites: NDArray[np.uint8]
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Lay an image on the region. Returns its record, and its habitable sites and bonds."""
    count = len(point.model.species)
    region.cells[...] = count
    region.cells[: sites.shape[0], : sites.shape[1]] = sites
    layout = record_layout(count, 0)
    record = np.zeros(layout.width, np.int64)
    compiled(region.measure)(region.struct, True, record)
    return record[None], np.array([[record[layout.counts].sum(), record[layout.pairs].sum()]])


def _as_maps(images: object, keys: Mapping[str, object]) -> dict[str, object]:
    one = isinstance(images, str | os.PathLike) or getattr(images, "ndim", 0) == 2
    given = [*images] if isinstance(images, Iterable) and not one else [images]
    if not 0 < len(given) <= limits.MOST_MAPS:
        raise InputError(f"observe takes 1 to {limits.MOST_MAPS} images, not {len(given)}")
    keys = {key: value for key, value in keys.items() if value is not None}
    return {
        f"image{k}": image
        if hasattr(image, "ndim")
        else {"file": read_path(image, "an image")} | keys
        for k, image in enumerate(given, 1)
    }


def _listed(given: object) -> list[object]:
    if isinstance(given, str):
        return [word.strip() for word in given.split(",")]
    return parsing.listed(plain_table({"list": given})["list"])


def _read_times(given: object, images: int) -> list[int]:
    if given is None:
        return [0] * images
    times = [parsing.whole(one, "--times", 0, limits.MOST_RECORDS) for one in _listed(given)]
    if not len({*times}) == len(times) == images:
        raise InputError(
            f"--times {shown(times)} must give each of the {images} images a time of its own"
        )
    return times


def _read_classes(given: object) -> Mapping[object, str] | None:
    if given is None or isinstance(given, Mapping):
        return given
    pairs = [str(word).partition("=") for word in _listed(given)]
    classes: dict[object, str] = {value.strip(): name for value, equals, name in pairs if equals}
    if len(classes) < len(pairs):
        raise InputError(
            f"--classes {shown(given)} must name each value once, as in 0=empty,255=plant"
        )
    return classes
