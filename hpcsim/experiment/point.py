"""One point of an experiment: every setting, checked and with its default filled in."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hpcsim.engines.interface import Model, Start
from hpcsim.errors import InputError, shown
from hpcsim.experiment import fields, limits
from hpcsim.experiment.definition import Definition, missing
from hpcsim.experiment.perturbations import Stage, build_stages, read_presses, read_pulses
from hpcsim.experiment.recording import extra_steps, read_record
from hpcsim.experiment.starts import read_start
from hpcsim.lattice.tiling import LARGEST_SEQUENTIAL, LARGEST_TILE, Shape, Tiling, default_tile
from hpcsim.models.own_reactions import OwnReactions

METHODS = ("auto", "attempts")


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
    extra_steps: list[int]  # between records, at which the counts are kept too
    snapshots: list[int]
    snapshot_replicas: int
    bins: int
    density: float  # of individuals at the start
    limit: int | None  # of the number of individuals

    @property
    def perturbed(self) -> bool:
        return bool(self.settings["press"] or self.settings["pulse"])

    def unperturbed(self) -> "Point":
        """This point's control. It keeps counts at the same steps."""
        values = self.settings["parameters"]
        settings: dict[str, Any] = self.settings | {"press": [], "pulse": []}
        return replace(self, settings=settings, stages=build_stages(values, [], [], self.model))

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
    record = read_record(document.get("record", {}), steps)
    update = _update(document.get("update", {}))
    if definition.version == 1:  # it has only the one method
        update["method"] = "attempts"
    control = fields.flag(document.get("control", False), "control")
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
        "control": control,
        "background": model.empty or False,
        "parameters": values,
        "initial": initial,
        "press": presses,
        "pulse": pulses,
        "record": record,
        "update": update,
    }
    if isinstance(model, OwnReactions):
        settings |= {"species": model.species, "reactions": [r.text for r in model.network]}
    perturbed_at = [one["at"] for one in presses + pulses] if definition.version > 1 else []
    return Point(
        settings=settings,
        model=model,
        start=start,
        stages=build_stages(values, presses, pulses, model),
        tiling=_tiling(shape, update, model),
        steps=steps,
        replicas=replicas,
        every=record["every"],
        extra_steps=extra_steps(perturbed_at, record["every"], steps),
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


def _update(table: Any) -> dict[str, Any]:
    given = fields.table(table, "[update]", fields.SUBKEYS["update"])
    schemes = ["auto", "sequential", "tiled"]
    update = {"tile": None, "window": None} | given
    update["scheme"] = fields.choice(given.get("scheme", "auto"), "update.scheme", schemes)
    update["method"] = fields.choice(given.get("method", "auto"), "update.method", METHODS)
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
