"""The whole experiment: a source with its overrides applied, and a point for each combination."""

import hashlib
import os
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from hpcsim.authoring.files import ModelFile, constants_of, source_of
from hpcsim.authoring.mistakes import explaining_mistakes
from hpcsim.errors import InputError, ModelError, match_name, shown
from hpcsim.experiment import limits, parsing, sweep
from hpcsim.experiment.definition import Definition
from hpcsim.experiment.kept import Kept
from hpcsim.experiment.parsing import Document
from hpcsim.experiment.paths import KeyPath, assign, look_up, resolve
from hpcsim.experiment.point import Point, read_point
from hpcsim.experiment.recording import default_snapshot_replicas, states_snapshot_replicas
from hpcsim.experiment.resolved import derived_of, dumps, settings_of
from hpcsim.experiment.source import Source, plain_table
from hpcsim.experiment.text import as_toml

# Swept values of these keys leave the random streams alone: they say what is kept of a replica.
BOOKKEEPING = ("record", "replicas", "steps", "stop", "limit", "seed")


class SweepPosition(NamedTuple):
    """Where a point lies in the sweep."""

    number: int
    values: dict[str, object]  # by label
    key: int  # of its random streams
    control: bool = False  # whether it is the unperturbed twin of the point with these values


@dataclass(frozen=True)
class Experiment:
    # This comes first: on another rank, unpickling it defines the class that the points name.
    model_file: ModelFile | None
    model_source: dict[str, str]  # a user's code, by the name of its file or function
    model_constants: dict[str, str]
    source: Source
    swept: dict[str, KeyPath]  # by label
    axes: list[list[str]]
    points: list[Point]
    positions: list[SweepPosition]
    seed_drawn: bool
    arguments: list[str] | None  # of a command that gives it from its source, if there is one
    snapshot_replicas_chosen: bool = False  # for its maps, and not by the user

    @property
    def species(self) -> list[str]:
        return _all_species(self.points)

    @property
    def inputs(self) -> list[Path]:
        """Return the files that it was read from: its own, its model's, its maps and its starts."""
        paths = [self.source.path, *(self.model_file.paths if self.model_file else [])]
        for point in self.points:
            paths += [file.path for file in point.field_spec.files.values()]
            paths += [point.start.lattice.path] if point.start.lattice else []
        return [path.absolute() for path in dict.fromkeys(paths) if path]

    def refuse_as_output(self, path: Path) -> None:
        """Raise if this file, which exists, is one of the inputs under any name."""
        if any(one.exists() and path.samefile(one) for one in self.inputs):
            raise InputError(f"{path} is an input of this run; choose another output")

    def to_json(self) -> str:
        """Return the resolved experiment, as the results file holds it."""
        points = [
            {"number": position.number, "swept": position.values, "control": position.control}
            | {"settings": settings_of(point)}
            | derived_of(point)
            for point, position in zip(self.points, self.positions, strict=True)
        ]
        paths = {label: ".".join(path) for label, path in self.swept.items()}
        code = {"model_source": self.model_source, "model_constants": self.model_constants}
        code = {key: item for key, item in code.items() if item}
        return dumps({"swept": paths, "axes": self.axes, "points": points} | code)


def load_experiment(
    source: Source,
    overrides: Mapping[str, object] | None = None,
    part: tuple[int, int] | None = None,
    kept: Kept | None = None,
) -> Experiment:
    """Validate every point. `kept` is from the file that is continued, if there is one."""
    folder = source.path.parent if source.path else Path()
    document, definition, axes = _apply(source.document, plain_table(overrides or {}), folder)
    kept = kept or Kept()
    supplied = kept.left_open(document, axes)
    swept = {one.label: one.path for axis in axes for one in axis}
    unseeded = "seed" not in document and ("seed",) not in swept.values()
    if unseeded:
        if part:
            raise InputError("--part needs a seed in the experiment, so that all parts share it")
        document["seed"] = secrets.randbelow(10**15) if kept.seed is None else kept.seed
    _check_replicas(document, axes)

    points, positions, seen = [], [], set()
    for number, combination in enumerate(sweep.combinations(axes)):
        one = document
        try:
            for key, value in combination:
                one = _assign(one, key.path, value, definition)
            for path, value in supplied.items():
                one = assign(one, path, value)
            with explaining_mistakes(definition.kind):
                points.append(replace(read_point(one, definition, folder), in_a_sweep=bool(axes)))
        except ModelError:
            raise
        except InputError as error:
            where = ", ".join(f"{key.label} = {shown(value)}" for key, value in combination)
            raise InputError(f"{error} (at the sweep's {where})" if where else error) from None
        settings = settings_of(points[-1])
        values = {
            key.label: _as_understood(settings, key.path, value) for key, value in combination
        }
        if (identity := dumps(values)) in seen:
            raise InputError(f"the sweep has the point {identity} twice (or a decimal comma?)")
        seen.add(identity)
        positions.append(SweepPosition(number, values, _stream_key(points[-1], settings, swept)))
    _check_species(points)
    if all(point.never_has_habitat for point in points):
        raise InputError(points[0].field_spec.why_empty())
    sweeps_it = {("record",), ("record", "snapshot_replicas")} & {*swept.values()}
    stated = sweeps_it or states_snapshot_replicas(document.get("record", {}))
    if count := None if stated else kept.snapshot_replicas or _snapshot_replicas_for_maps(points):
        points = [replace(p, record=p.record._replace(snapshot_replicas=count)) for p in points]
    total, share = len(points), _share(part, len(points))
    points, positions = points[share], positions[share]
    if points[0].control:
        points += [point.unperturbed() for point in points]
        positions += [one._replace(number=total + one.number, control=True) for one in positions]
    labels = [[one.label for one in axis] for axis in axes]
    code = definition.file.texts if definition.file else source_of(definition.kind)
    given = plain_table(overrides or {}) | {".".join(path): supplied[path] for path in supplied}
    drawn = unseeded and kept.seed is None
    return Experiment(
        definition.file,
        code,
        constants_of(definition.kind),
        source,
        swept,
        labels,
        points,
        positions,
        drawn,
        _as_arguments(given, part),
        snapshot_replicas_chosen=bool(count) and kept.snapshot_replicas is None,
    )


def _snapshot_replicas_for_maps(points: list[Point]) -> int | None:
    """Return how many replicas' snapshots a map of risk gets, or None if all places are alike."""
    size = sum(point.snapshot_bytes for point in points) * (1 + points[0].control)
    if size and any(point.is_mapped or point.start.lattice is not None for point in points):
        return default_snapshot_replicas(size)
    return None


def _as_arguments(overrides: dict[str, object], part: tuple[int, int] | None) -> list[str] | None:
    try:
        words = [
            word for key in overrides for word in ("--set", f"{key}={as_toml(overrides[key])}")
        ]
    except TypeError:  # an array or a class
        return None
    return [*words, "--part", "{}/{}".format(*part)] if part else words


def _apply(
    written: dict[str, object], overrides: dict[str, object], folder: Path
) -> tuple[Document, Definition, list[sweep.Axis]]:
    for key in [key for key in overrides if match_name(key, ["model"])]:
        written = assign(written, ("model",), word := overrides.pop(key))
        if Path(str(word).partition(":")[0]).is_file():  # typed here, or else beside the experiment
            written = assign(written, ("model",), os.path.abspath(str(word)))
    definition = Definition.read(written, folder).with_further(written, overrides)
    parameters = definition.parameters
    for word, value in written.items():
        if (name := match_name(word, parameters)) and not match_name(word, parsing.SHADOWED):
            raise InputError(f"{name} = {shown(value)} is a parameter: put it under [parameters]")
    document = parsing.table(written, "", parsing.TOP_LEVEL)
    if "press" in document:
        presses = enumerate(parsing.listed(document["press"]), 1)
        document["press"] = [
            parsing.table(p, f"press.{i}", parsing.press_keys(parameters)) for i, p in presses
        ]
    axes = sweep.read_axes(document.pop("sweep", {}), parameters)
    for key, value in overrides.items():
        path = resolve(key, parameters)
        if path == ("initial",) and isinstance(value, str):
            value = os.path.abspath(os.path.expanduser(value))  # typed here, not beside the file
        if (
            path[0] == "maps"
            and path[-1] == "file"
            and isinstance(value, str)
            and os.path.isfile(value)
        ):
            value = os.path.abspath(value)
        if path == ("sweep",):
            axes = sweep.read_axes(value or {}, parameters)
        elif path[0] == "sweep":
            axes = sweep.override(axes, sweep.read_key(path[1], value, parameters))
        elif any(path == one.path for axis in axes for one in axis):
            axes = sweep.override(axes, sweep.Swept(key, path, [value]))
            if path[0] == "parameters":  # it holds even if a later `sweep` leaves the key out
                document = _assign(document, path, value, definition)
        else:
            document = _assign(document, path, value, definition)
    return parsing.table(document, "", parsing.TOP_LEVEL), definition, axes


def _assign(document: Document, path: KeyPath, value: object, definition: Definition) -> Document:
    if path[0] == "initial" and "initial" not in document:  # change one default, keep the others
        document = document | {"initial": dict(definition.kind.initial)}
    return assign(document, path, value)


def _as_understood(settings: Document, path: KeyPath, given: object) -> object:
    """Return a swept value, for its column."""
    value = look_up(settings, path)
    if value is None and path[::2] == ("press", "over"):
        return 0
    if value is None and (path == ("cell",) or path[::2] == ("maps", "nodata")):
        return False  # which leaves a map as it is, and so is not among the settings
    if path == ("size",) and isinstance(value, list) and value[0] == value[1]:
        return value[0]
    return given if path == ("initial",) and isinstance(given, str) else value


def _stream_key(point: Point, settings: Document, swept: dict[str, KeyPath]) -> int:
    paths = [] if point.paired else [p for p in swept.values() if p[0] not in BOOKKEEPING]
    # The method stays out of the key, so that a sweep over methods compares them on the same
    # starts and random maps.
    update = {key: item for key, item in point.update._asdict().items() if key != "method"}
    values = {
        ".".join(path).casefold(): look_up(settings | {"update": update}, path)
        for path in paths
        if path != ("update", "method")
    }
    text = dumps([point.seed, values], sort_keys=True)
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")


def _all_species(points: list[Point]) -> list[str]:
    return max((list(point.model.species) for point in points), key=len)


def _check_species(points: list[Point]) -> None:
    longest = _all_species(points)
    if any(list(point.model.species) != longest[: len(point.model.species)] for point in points):
        raise InputError("the points of a sweep may add species, but not rename or reorder them")


def _check_replicas(document: Document, axes: list[sweep.Axis]) -> None:
    """Check the replicas before the points are made, which takes a while if there are many."""
    swept = [one.values for axis in axes for one in axis if one.path == ("replicas",)]
    given = swept[0] if swept else [document.get("replicas", 1)]
    most = max(parsing.whole(value, "replicas", 1, limits.MOST_REPLICAS) for value in given)
    total = sweep.count_points(axes) * most
    total *= 2 if parsing.flag(document.get("control", False), "control") else 1
    if total > limits.MOST_REPLICAS:
        raise InputError(
            f"{total // most:,} points of up to {most:,} replicas need room for {total:,} "
            f"replicas, which is over the limit of {limits.MOST_REPLICAS:,}"
        )


def _share(part: tuple[int, int] | None, points: int) -> slice:
    index, parts = part or (1, 1)
    if not 1 <= index <= parts <= points:
        raise InputError(
            f"--part {index}/{parts} cannot be: parts count from 1, and the sweep has "
            f"{points} point{'s' * (points > 1)} to share"
        )
    return slice(index - 1, None, parts)
