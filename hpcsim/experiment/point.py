"""One point of an experiment: every setting, checked and with its default filled in."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcsim.engines.interface import Model, Start
from hpcsim.errors import InputError, shown
from hpcsim.experiment import fields, limits
from hpcsim.experiment.definition import Definition, missing
from hpcsim.experiment.perturbations import Stage, build_stages, read_presses, read_pulses
from hpcsim.experiment.starts import read_start
from hpcsim.lattice.tiling import LARGEST_SEQUENTIAL, LARGEST_TILE, Shape, Tiling, default_tile
from hpcsim.models.own_reactions import OwnReactions


@dataclass(frozen=True)
class Point:
    settings: dict[str, Any]  # shaped like the experiment file
    model: Model
    start: Start
    stages: list[Stage]
    tiling: Tiling
    steps: int
    replicas: int
    every: int
    snapshots: list[int]
    snapshot_replicas: int
    bins: int
    density: float  # of individuals at the start
    limit: int | None  # of the number of individuals

    def windows(self, stage: Stage) -> int:
        if self.model.synchronous:
            return 1
        # Rules that look further feel a tile's border further in, and need shorter windows.
        rate = self.model.rate(stage.values) * (1 if self.tiling.whole else self.model.reach)
        return self.tiling.windows(rate, self.settings["update"]["window"])

    def seconds(self) -> float:
        """A rough time for one replica on one core."""
        ends = [stage.at for stage in self.stages[1:]] + [self.steps]
        return 1e-4 + sum(
            (end - stage.at)
            * (self.tiling.sites * self.model.cost(stage.values, self.density) + 4e-7)
            for stage, end in zip(self.stages, ends, strict=True)
        )


def read_point(document: Mapping[str, Any], definition: Definition, folder: Path) -> Point:
    """`document` has its top-level keys spelt properly, and a seed."""
    values = definition.values(document.get("parameters", {}))
    for key in ("size", "steps"):
        if key not in document:
            raise missing(key, document)
    shape = _shape(document["size"])
    steps = fields.whole(document["steps"], "steps", 0, limits.MOST_STEPS)
    replicas = fields.whole(document.get("replicas", 1), "replicas", 1, limits.MOST_REPLICAS)
    model = definition.build(document, values)
    start, initial = read_start(document.get("initial", model.initial), model, shape, folder)
    presses = read_presses(document.get("press", []), definition.parameters, steps)
    pulses = read_pulses(document.get("pulse", []), model, steps)
    record = _record(document.get("record", {}), steps)
    update = _update(document.get("update", {}))
    density = float(start.densities.sum() + start.counts.clip(0).sum() / math.prod(shape))
    limit = document.get("limit")
    if limit is not None:
        if not model.unbounded:
            raise InputError(f"{definition.name} needs no limit: its population is bounded")
        limit = fields.number(limit, "limit", density, 1e6)
    settings = {
        "model": definition.name,
        "size": list(shape),
        "steps": steps,
        "replicas": replicas,
        "seed": fields.whole(document["seed"], "seed", 0, limits.LARGEST_SEED),
        "neighbourhood": model.neighbourhood,
        "stop": fields.choice(document.get("stop", "never"), "stop", ["never", "any-extinct"]),
        "limit": limit,
        "paired": fields.flag(document.get("paired", False), "paired"),
        "parameters": values,
        "initial": initial,
        "press": presses,
        "pulse": pulses,
        "record": record,
        "update": update,
    }
    if isinstance(model, OwnReactions):
        settings |= {"species": model.species, "reactions": [r.text for r in model.network]}
    return Point(
        settings=settings,
        model=model,
        start=start,
        stages=build_stages(values, presses, pulses, model),
        tiling=_tiling(shape, update, model),
        steps=steps,
        replicas=replicas,
        every=record["every"],
        snapshots=record["snapshots"],
        snapshot_replicas=min(replicas, record["snapshot_replicas"]) if record["snapshots"] else 0,
        bins=record["bins"] if model.trait else 0,
        density=density,
        limit=_limit(limit, density, math.prod(shape)) if model.unbounded else None,
    )


def _shape(size: Any) -> Shape:
    sides = fields.listed(size)
    if len(sides) != (2 if isinstance(size, list) else 1):
        raise InputError(f"size = {shown(size)} must be one number, or [rows, columns]")
    checked = [fields.whole(side, "size", 2, limits.LONGEST_SIDE) for side in sides]
    return checked[0], checked[-1]


def _limit(given: float | None, density: float, sites: int) -> int:
    """By default 1,000 a site, lowered on large lattices so that a runaway fits in memory."""
    if given is None:
        given = max(min(1000, 4e6 / sites), 20, 10 * density)
    return round(given * sites)


def _record(table: Any, steps: int) -> dict[str, Any]:
    given = fields.table(table, "[record]", fields.SUBKEYS["record"])
    every = fields.whole(given.get("every", 1), "record.every", 1, limits.MOST_STEPS)
    if steps // every > limits.MOST_RECORDS:
        raise InputError(
            f"steps = {steps:,} with record.every = {every} makes more than the limit of "
            f"{limits.MOST_RECORDS:,} records a replica: raise record.every"
        )
    replicas = given.get("snapshot_replicas", 1)
    return {
        "every": every,
        "snapshots": _snapshot_times(given.get("snapshots", []), steps),
        "snapshot_replicas": fields.whole(replicas, "record.snapshot_replicas", 1, 1e18),
        "bins": fields.whole(given.get("bins", 20), "record.bins", 1, limits.MOST_BINS),
    }


def _snapshot_times(given: Any, steps: int) -> list[int]:
    def time(value: Any) -> int:
        step = fields.whole(value, "record.snapshots")
        if step > steps:
            raise InputError(f"record.snapshots has {step}, after the last step (steps = {steps})")
        return step

    times: Any
    if isinstance(given, Mapping):
        span = fields.table(given, "record.snapshots", ["from", "to", "every"])
        every = fields.whole(span.get("every", 1), "record.snapshots: every", 1, limits.MOST_STEPS)
        times = range(time(span.get("from", 0)), time(span.get("to", steps)) + 1, every)
        if not times:
            raise InputError(f"record.snapshots = {shown(given)} ends before it starts")
    else:
        times = sorted({time(value) for value in fields.listed(given)})
    if len(times) > limits.MOST_SNAPSHOTS:
        raise InputError(
            f"{len(times):,} snapshots are over the limit of {limits.MOST_SNAPSHOTS:,}"
        )
    return list(times)


def _update(table: Any) -> dict[str, Any]:
    given = fields.table(table, "[update]", fields.SUBKEYS["update"])
    schemes = ["auto", "sequential", "tiled"]
    update = {"tile": None, "window": None} | given
    update["scheme"] = fields.choice(given.get("scheme", "auto"), "update.scheme", schemes)
    if "tile" in given:
        update["tile"] = fields.whole(given["tile"], "update.tile", 2, LARGEST_TILE // 4)
    if "window" in given:
        update["window"] = fields.number(
            given["window"], "update.window", limits.SHORTEST_WINDOW, 1
        )
    return update


def _tiling(shape: Shape, update: Mapping[str, Any], model: Model) -> Tiling:
    if model.synchronous:  # its tiles are only the units that ranks share
        return Tiling.cut(shape, max(6, min(64, max(shape) // 16)), model.reach)
    scheme, mixed = update["scheme"], model.neighbourhood == "well-mixed"
    if scheme == "tiled" and mixed:
        raise InputError('a well-mixed lattice cannot be tiled: use update.scheme = "sequential"')
    large = math.prod(shape) > LARGEST_SEQUENTIAL or max(shape) > LARGEST_TILE
    if scheme == "tiled" or (scheme == "auto" and large and not mixed):
        tiling = Tiling.cut(
            shape, update["tile"] or default_tile(shape, model.largest_tile), model.reach
        )
        if math.prod(tiling.counts) > limits.MOST_TILES:
            raise InputError(f"there are more than {limits.MOST_TILES:,} tiles: raise update.tile")
        return tiling
    if max(shape) > LARGEST_TILE:
        raise InputError(
            f"size = {list(shape)} is over the limit of {LARGEST_TILE:,} a side for a lattice "
            "that is sequential or well-mixed"
        )
    return Tiling(shape)
