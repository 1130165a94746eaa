"""The whole experiment: a source with its overrides applied, and a point for each combination."""

import hashlib
import json
import math
import os
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from hpcsim.engines.reactions.model import ReactionModel
from hpcsim.errors import InputError, match_name, shown
from hpcsim.experiment import fields, limits, sweep
from hpcsim.experiment.background import background_note
from hpcsim.experiment.definition import Definition
from hpcsim.experiment.paths import KeyPath, assign, resolve
from hpcsim.experiment.point import Point, read_point
from hpcsim.experiment.source import Source, plain
from hpcsim.models.own_reactions import OwnReactions
from hpcsim.storage.format import VERSION

# Swept values of these keys leave the random streams alone: they say what is kept of a replica.
_BOOKKEEPING = ("record", "replicas", "steps", "stop", "limit", "seed")


class Place(NamedTuple):
    """Where a point lies in the sweep."""

    number: int
    values: dict[str, Any]  # by label
    key: int  # of its random streams
    control: bool = False  # whether it is the unperturbed twin of the point with these values


@dataclass(frozen=True)
class Experiment:
    source: Source
    swept: dict[str, KeyPath]  # by label
    axes: list[list[str]]
    points: list[Point]
    places: list[Place]
    seed_drawn: bool
    version: int  # of the results format

    @property
    def species(self) -> list[str]:
        return _all_species(self.points)

    def notes(self) -> list[str]:
        """What is allowed, but may not be what was meant."""
        first = self.points[0]
        model, notes = first.model, []
        if self.seed_drawn:
            notes.append(
                f"seed = {first.settings['seed']} was drawn, and is stored with the results"
            )
        absent = [name for name in model.initial if name not in first.settings["initial"]]
        if absent and first.start.lattice is None:
            notes.append(
                f"[initial] does not name {' or '.join(absent)}, so there is none at the start"
            )
        if isinstance(model, OwnReactions):
            used = {name for reaction in model.network for name in reaction.rate.names}
            if unused := [name for name in first.stages[0].values if name not in used]:
                notes.append(f"no reaction uses the parameter {' or '.join(unused)}")
        if guessed := background_note(model):
            notes.append(guessed)
            if model.empty is None and first.settings["pulse"]:
                notes.append(f"a pulse without leave turns what it strikes into {model.species[0]}")
        if uneven := next((point for point in self.points if point.steps % point.every), None):
            notes.append(
                f"with record.every = {uneven.every}, the last record is at step "
                f"{uneven.steps // uneven.every * uneven.every}"
                + (
                    f". Of the last step, {uneven.steps}, only the counts are kept"
                    * (self.version > 1)
                )
            )
        if first.settings["control"] and not any(point.perturbed for point in self.points):
            notes.append("there is no press or pulse, so each control repeats its point")
        update = first.settings["update"]
        if (update["tile"] or update["window"]) and all(p.tiling.whole for p in self.points):
            notes.append('update.tile and update.window apply only with update.scheme = "tiled"')
        return notes

    def to_json(self) -> str:
        """The resolved experiment, as the results file holds it."""
        points = [
            {"number": place.number, "swept": place.values, "control": place.control}
            | {"settings": point.settings}
            | _derived(point)
            for point, place in zip(self.points, self.places, strict=True)
        ]
        paths = {label: ".".join(path) for label, path in self.swept.items()}
        return _dumps({"swept": paths, "axes": self.axes, "points": points})


def load_experiment(
    source: Source,
    overrides: Mapping[str, Any] | None = None,
    part: tuple[int, int] | None = None,
    seed: int | None = None,
    version: int = VERSION,
) -> Experiment:
    """`seed` stands in for a missing one; without it, one is drawn.

    `version` is the format of the file that is resumed, which is finished as it was begun.
    """
    document, definition, axes = _apply(source.document, plain(overrides or {}))
    definition = replace(definition, version=version)
    swept = {one.label: one.path for axis in axes for one in axis}
    unseeded = "seed" not in document and ("seed",) not in swept.values()
    if unseeded:
        if part:
            raise InputError("--part needs a seed in the experiment, so that all parts share it")
        document["seed"] = secrets.randbelow(10**15) if seed is None else seed
    folder = source.path.parent if source.path else Path()

    points, places, seen = [], [], set()
    for number, combination in enumerate(sweep.combinations(axes)):
        one = document
        try:
            for key, value in combination:
                one = _assign(one, key.path, value, definition)
            points.append(read_point(one, definition, folder))
        except InputError as error:
            where = ", ".join(f"{key.label} = {shown(value)}" for key, value in combination)
            raise InputError(f"{error} (at the sweep's {where})" if where else error) from None
        settings = points[-1].settings
        values = {key.label: _settled(settings, key.path, value) for key, value in combination}
        if (identity := _dumps(values)) in seen:
            raise InputError(f"the sweep has the point {identity} twice (or a decimal comma?)")
        seen.add(identity)
        places.append(Place(number, values, _stream_key(settings, swept)))
    _check_together(points)
    total, share = len(points), _share(part, len(points))
    points, places = points[share], places[share]
    if points[0].settings["control"]:
        points += [point.unperturbed() for point in points]
        places += [one._replace(number=total + one.number, control=True) for one in places]
    labels = [[one.label for one in axis] for axis in axes]
    return Experiment(source, swept, labels, points, places, unseeded and seed is None, version)


def _apply(
    document: dict[str, Any], overrides: dict[str, Any]
) -> tuple[dict[str, Any], Definition, list[sweep.Axis]]:
    for key in [key for key in overrides if match_name(key, ["model"])]:
        document = assign(document, ("model",), overrides.pop(key))
    definition = Definition.read(document)
    parameters = list(definition.parameters)
    for word, value in document.items():
        if (name := match_name(word, parameters)) and not match_name(word, fields.SHADOWED):
            raise InputError(f"{name} = {shown(value)} is a parameter: put it under [parameters]")
    document = fields.table(document, "", fields.TOP_LEVEL)
    if "press" in document:
        presses = enumerate(fields.listed(document["press"]), 1)
        document["press"] = [fields.table(p, f"press.{i}", ["at", *parameters]) for i, p in presses]
    axes = sweep.read_axes(document.pop("sweep", {}), parameters)
    for key, value in overrides.items():
        path = resolve(key, parameters)
        if path == ("initial",) and isinstance(value, str):
            value = os.path.abspath(os.path.expanduser(value))  # typed here, not beside the file
        if path == ("sweep",):
            axes = sweep.read_axes(value, parameters)
        elif path[0] == "sweep":
            axes = sweep.override(axes, sweep.read_key(path[1], value, parameters))
        elif any(path == one.path for axis in axes for one in axis):
            axes = sweep.override(axes, sweep.Swept(key, path, [value]))
        else:
            document = _assign(document, path, value, definition)
    return document, definition, axes


def _assign(document: dict[str, Any], path: KeyPath, value: Any, definition: Definition) -> Any:
    if path[0] == "initial" and "initial" not in document:  # change one default, keep the others
        document = document | {"initial": dict(definition.kind.initial)}
    return assign(document, path, value)


def _lookup(node: Any, path: KeyPath) -> Any:
    for key in path:
        node = node[int(key) - 1] if isinstance(node, list) else node[match_name(key, node)]
    return node


def _settled(settings: dict[str, Any], path: KeyPath, given: Any) -> Any:
    """A swept value as it was understood, for its column."""
    value = _lookup(settings, path)
    if path == ("size",) and value[0] == value[1]:
        return value[0]
    return given if path == ("initial",) and isinstance(given, str) else value


def _stream_key(settings: dict[str, Any], swept: dict[str, KeyPath]) -> int:
    paths = [] if settings["paired"] else [p for p in swept.values() if p[0] not in _BOOKKEEPING]
    # The method stays out of the key, so that naming it leaves a seed's counts as they are.
    update = {key: item for key, item in settings["update"].items() if key != "method"}
    values = {
        ".".join(path).casefold(): _lookup(settings | {"update": update}, path)
        for path in paths
        if path != ("update", "method")
    }
    text = _dumps([settings["seed"], values], sort_keys=True)
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")


def _all_species(points: list[Point]) -> list[str]:
    return max((list(point.model.species) for point in points), key=len)


def _check_together(points: list[Point]) -> None:
    longest = _all_species(points)
    if any(list(point.model.species) != longest[: len(point.model.species)] for point in points):
        raise InputError("the points of a sweep may add species, but not rename or reorder them")
    total = len(points) * max(point.replicas for point in points)
    total *= 2 if points[0].settings["control"] else 1
    if total > limits.MOST_REPLICAS:
        raise InputError(
            f"{total:,} replicas in all are over the limit of {limits.MOST_REPLICAS:,}"
        )


def _share(part: tuple[int, int] | None, points: int) -> slice:
    index, parts = part or (1, 1)
    if not 1 <= index <= parts <= points:
        raise InputError(
            f"--part {index}/{parts} cannot be: parts count from 1, and the sweep has "
            f"{points} point{'s' * (points > 1)} to share"
        )
    return slice(index - 1, None, parts)


def _derived(point: Point) -> dict[str, Any]:
    model = point.model
    tiled = not (point.tiling.whole or model.synchronous)
    stages = [
        {"at": stage.at, "parameters": stage.values}
        | ({"rates": model.rates(stage.values)} if isinstance(model, ReactionModel) else {})
        | ({"windows": point.windows(stage)} if tiled else {})
        for stage in point.stages
    ]
    start = point.start.densities + point.start.counts.clip(0) / point.tiling.sites
    return {
        "species": list(model.species),
        "empty": model.empty,
        "background_guessed": model.background_guessed,
        "one_a_site": model.one_a_site,
        "trait": model.trait,
        "has_landscape": model.has_landscape,
        "start": None if point.start.lattice is not None else start.tolist(),
        "scheme": "synchronous" if model.synchronous else "tiled" if tiled else "sequential",
        "tiles": list(point.tiling.counts) if tiled else None,
        "most_individuals": point.limit,
        "stages": stages,
        "model": model.description(),
    }


def _dumps(value: Any, sort_keys: bool = False) -> str:
    return json.dumps(_finite(value), sort_keys=sort_keys, ensure_ascii=False)


def _finite(value: Any) -> Any:
    """JSON has no infinity, so it is written as the text "inf"."""
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return str(value) if isinstance(value, float) and math.isinf(value) else value
