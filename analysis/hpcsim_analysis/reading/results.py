"""Several files as one experiment: the parts of a sweep, or more replicas under other seeds."""

import json
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from hpcsim_analysis.errors import AnalysisError, NotApplicable, choose
from hpcsim_analysis.reading.file import HIT_LIMIT, ResultsFile, read_file
from hpcsim_analysis.reading.point import Point, Source

Files = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
Selection = Mapping[str, Any] | None


@dataclass(frozen=True)
class Results:
    files: list[ResultsFile]
    points: list[Point]

    @property
    def swept(self) -> dict[str, str]:
        """Each swept key's label, and its full path."""
        return dict(self.files[0].experiment["swept"])

    @property
    def axes(self) -> list[str]:
        """One label for each axis of the sweep along which these points differ."""
        varying = [key for key in self.swept if len({p.swept[key] for p in self.points}) > 1]
        tied = (
            [key for key in axis if key in varying] for axis in self.files[0].experiment["axes"]
        )
        return [keys[0] for keys in tied if keys]

    @property
    def species(self) -> list[str]:
        return max((point.species for point in self.points), key=len)

    @property
    def organisms(self) -> list[str]:
        return max((point.organisms for point in self.points), key=len)

    def caveats(self) -> list[str]:
        """What every verb should say about these files."""
        whole = sum(point.whole for point in self.points)
        planned = sum(len(source.done) for point in self.points for source in point.sources)
        if not whole:
            raise NotApplicable(f"none of the {planned:,} replicas is whole yet; resume the run")
        notes = []
        if whole < planned:
            notes.append(
                f"the run is unfinished: using the {whole:,} of {planned:,} replicas that are whole"
            )
        stopped = [p for p in self.points if p.whole and p.last_steps.min() < p.steps]
        endings = [point.of_replicas("ending") for point in stopped]
        limited = sum(int((ending == HIT_LIMIT).sum()) for ending in endings)
        extinct = sum(int((ending != 0).sum()) for ending in endings) - limited
        for count, why in (limited, "the population limit"), (extinct, "an extinction"):
            if count:
                notes.append(
                    f"{count:,} of {whole:,} replicas stopped at {why}, and have no data after that"
                )
        return notes


def load(files: Files, where: Selection = None) -> Results:
    names = [files] if isinstance(files, str | os.PathLike) else list(files)
    if not names:
        raise AnalysisError("no results file was given")
    opened = [read_file(name) for name in names]
    points: dict[str, Point] = {}
    for file in opened:
        _check_belonging(opened[0], file)
        for position, stored in enumerate(file.experiment["points"]):
            point = points.setdefault(json.dumps(stored["swept"], sort_keys=True), Point(stored))
            _add_source(point, Source(file, position))
    ordered = sorted(points.values(), key=lambda point: point.stored["number"])
    return Results(opened, _select(ordered, where or {}))


def _add_source(point: Point, source: Source) -> None:
    for other in point.sources:
        if other.settings["seed"] == source.settings["seed"]:
            raise AnalysisError(
                f"{source.file.path} repeats replicas of {other.file.path}"
                f"{' at ' + point.label if point.label else ''}: both have seed "
                f"{source.settings['seed']}. For more replicas, run with another seed."
            )
    point.sources.append(source)


def _check_belonging(first: ResultsFile, other: ResultsFile) -> None:
    ours, theirs = _common_settings(first), _common_settings(other)
    differing = [key for key in {**ours, **theirs} if ours.get(key) != theirs.get(key)]
    if differing:
        key = differing[0]
        raise AnalysisError(
            f"{first.path} and {other.path} do not belong together: {key} is "
            f"{ours.get(key, 'not set')} in one and {theirs.get(key, 'not set')} in the other"
        )


def _common_settings(file: ResultsFile) -> dict[str, Any]:
    """By dotted path, all that the file's points share, but for the seed and the replicas."""
    settings = file.experiment["points"][0]["settings"]
    free = ["seed", "replicas", *file.experiment["swept"].values()]
    common = {
        "model": settings["model"],
        "the sweep": " and ".join(sorted(file.experiment["swept"])) or "absent",
    }
    for path, value in _flatten(settings, ""):
        if not any(f"{path}.".casefold().startswith(f"{key}.".casefold()) for key in free):
            common[path] = value
    return common


def _flatten(node: Any, path: str) -> Iterable[tuple[str, Any]]:
    if path in ("press", "pulse", "reactions"):
        node = {str(number): item for number, item in enumerate(node, 1)}
    if not isinstance(node, dict):
        return [(path, node)]
    return [leaf for key in node for leaf in _flatten(node[key], f"{path}.{key}".lstrip("."))]


def _select(points: list[Point], where: Mapping[str, Any]) -> list[Point]:
    for word, wanted in where.items():
        key = choose(word, points[0].swept, "swept key")
        options = wanted if isinstance(wanted, list | tuple) else [wanted]
        chosen = [p for p in points if any(_same(p.swept[key], option) for option in options)]
        if not chosen:
            values = ", ".join(dict.fromkeys(str(point.swept[key]) for point in points))
            raise AnalysisError(f"no point has {key} = {wanted}. Its values: {values[:300]}.")
        points = chosen
    return points


def _same(value: Any, wanted: Any) -> bool:
    try:
        return math.isclose(float(value), float(wanted))
    except (TypeError, ValueError):
        return str(value).casefold() == str(wanted).casefold()
