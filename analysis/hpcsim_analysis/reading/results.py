"""Several files as one experiment: the parts of a sweep, or more replicas under other seeds."""

import contextlib
import gc
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpcsim_analysis.errors import AnalysisError, NotApplicable, choose
from hpcsim_analysis.formatting import FEWEST_DIGITS, Cell, shown
from hpcsim_analysis.reading.file import ResultsFile, read_file
from hpcsim_analysis.reading.point import Point, Source
from hpcsim_analysis.reading.setup import CONTROL, own_label

Files = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
Selection = Mapping[str, object] | None


@dataclass(frozen=True, eq=False)
class Results:
    """The files of one experiment, and the points that were selected from them."""

    files: list[ResultsFile]
    points: list[Point]
    unselected: list[Point]  # all of them, whatever `where` chose

    @property
    def name(self) -> str:
        """Return the first file's name without its ending."""
        return self.files[0].path.stem

    @cached_property
    def swept(self) -> dict[str, str]:
        """Return each swept key's label, and its full path."""
        paths = self.files[0].experiment.swept
        if not self.has_controls:
            return dict(paths)
        return {own_label(label): path for label, path in paths.items()} | {CONTROL: CONTROL}

    @cached_property
    def has_room(self) -> bool:
        """Return whether head counts say more than densities do."""
        return any(point.has_room for point in self.unselected)

    @property
    def zone(self) -> str | None:
        """Return the zone to which the counts are limited, if any."""
        return self.points[0].zone

    @property
    def has_controls(self) -> bool:
        """Return whether each point was run with a control."""
        return self.points[0].setup.has_controls

    @property
    def axes(self) -> list[str]:
        """Return one label for each axis of the sweep along which these points differ."""
        return [keys[0] for keys in self.tied]

    @cached_property
    def tied(self) -> list[list[str]]:
        """Return for each of those axes the keys that change along it."""
        label = own_label if self.has_controls else str
        varying = [key for key in self.swept if len(self.values(key)) > 1]
        axes = (map(label, axis) for axis in self.files[0].experiment.axes)
        return [keys for axis in axes if (keys := [key for key in axis if key in varying])]

    def values(self, key: str) -> list[Cell]:
        """Return the distinct values of a swept key among these points."""
        return self._values[key]

    @cached_property
    def _values(self) -> dict[str, list[Cell]]:
        return {key: list(dict.fromkeys(p.swept[key] for p in self.points)) for key in self.swept}

    def ordered_axes(self, x: str | None = None, y: str | None = None) -> list[str]:
        """Return the axes, with those asked for first, and then the longest."""
        axes = sorted(self.axes, key=lambda key: -len(self.values(key)))
        for place, word in enumerate((x, y)):
            if word is not None:
                axes.insert(place, axes.pop(axes.index(choose(word, axes, "axis of the sweep"))))
        return axes

    @cached_property
    def species(self) -> list[str]:
        """Return the species of the point that has the most."""
        return max((point.species for point in self.points), key=len)

    @cached_property
    def organisms(self) -> list[str]:
        """Return the species other than the background, of the point that has the most."""
        return max((point.organisms for point in self.points), key=len)


def load(files: Files | Results, where: Selection = None, zone: str | None = None) -> Results:
    """Open files as one experiment, select points by `where`, and limit the counts to a zone."""
    if isinstance(files, Results):  # the report's verbs share what has been read and judged
        return files if zone is None else _in_zone(files, zone)
    names = [files] if isinstance(files, str | os.PathLike) else list(files)
    if not names:
        raise AnalysisError("no results file was given")
    points: dict[str, Point] = {}
    with _long_lived():
        opened = [read_file(name, len(names)) for name in names]
        for file in opened:
            _check_belonging(opened[0], file)
            for position, setup in enumerate(file.experiment.setups):
                _add_source(points.setdefault(setup.place, Point(setup)), Source(file, position))
    ordered = sorted(points.values(), key=lambda point: point.setup.number)
    return load(Results(opened, _select(ordered, where or {}), ordered), zone=zone)


@contextlib.contextmanager
def _long_lived() -> Iterator[None]:
    """Keep the garbage collector from going through a long sweep's millions of objects."""
    collects = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.unfreeze()  # which leaves them in the oldest generation
        if collects:
            gc.enable()


def _in_zone(results: Results, word: str) -> Results:
    if not (zones := results.points[0].setup.record.zones):
        raise NotApplicable('the run has no zones; it would need record.zones, such as ["reserve"]')
    zone = choose(word, zones, "zone")
    points = {point: replace(point, zone=zone) for point in results.unselected}
    return Results(results.files, [points[point] for point in results.points], [*points.values()])


def _add_source(point: Point, source: Source) -> None:
    for other in point.sources:
        if other.setup.seed == source.setup.seed:
            raise AnalysisError(
                f"{source.file.path} repeats replicas of {other.file.path}"
                f"{' at ' + point.label if point.label else ''}: both have seed "
                f"{source.setup.seed}. For more replicas, run with another seed."
            )
    point.sources.append(source)


def _check_belonging(first: ResultsFile, other: ResultsFile) -> None:
    if other is not first and any(file.experiment.setups[0].observed for file in (first, other)):
        raise AnalysisError(
            f"{first.path} and {other.path} cannot be joined: a file of images stands alone. For "
            "replicas, give all the images to one `hpcsim observe`"
        )
    code, other_code = (
        file.experiment.model_source | file.experiment.model_constants for file in (first, other)
    )
    if changed := [name for name in code if other_code.get(name, code[name]) != code[name]]:
        raise AnalysisError(
            f"{first.path} and {other.path} do not belong together: the model's source differs "
            f"in {changed[0]}"
        )
    ours, theirs = _common_settings(first), _common_settings(other)
    differing = [key for key in {**ours, **theirs} if ours.get(key) != theirs.get(key)]
    if differing:
        key = differing[0]
        raise AnalysisError(
            f"{first.path} and {other.path} do not belong together: {key} is "
            f"{ours.get(key, 'not set')} in one and {theirs.get(key, 'not set')} in the other"
        )


def _common_settings(file: ResultsFile) -> dict[str, object]:
    """Return by dotted path all that the file's points share, but for seed, replicas and method."""
    first = file.experiment.setups[0]
    settings = {  # earlier formats lack the first four
        "control": False,
        "background": first.background_as_run or False,
        "edges": "periodic",
        "time": "discrete" if first.scheme == "synchronous" else "continuous",
        **first.settings,
    }
    free = ["seed", "replicas", "record.snapshot_replicas", "update.method"]
    free += file.experiment.swept.values()
    if files := [key.removesuffix(".band").removesuffix(".file") for key in free if "maps." in key]:
        free += [*files, "size"]
    common: dict[str, object] = {
        "model": first.model,
        "the sweep": " and ".join(sorted(file.experiment.swept)) or "absent",
    }
    for path, value in _flatten(settings, ""):
        if not any(f"{path}.".casefold().startswith(f"{key}.".casefold()) for key in free):
            common[path] = value
    return common


def _flatten(node: object, path: str) -> Iterable[tuple[str, object]]:
    if path in ("press", "pulse", "reactions") and isinstance(node, list):
        node = {str(number): item for number, item in enumerate(node, 1)}
    if not isinstance(node, dict):
        return [(path, node)]
    return [leaf for key in node for leaf in _flatten(node[key], f"{path}.{key}".lstrip("."))]


def _select(points: list[Point], where: Mapping[str, object]) -> list[Point]:
    for word, wanted in where.items():
        key = choose(word, points[0].swept, "swept key")
        values = list(dict.fromkeys(point.swept[key] for point in points))
        options = _several(wanted)
        chosen = {value for option in options for value in _meant(option, values, key)}
        if not chosen:
            listed = ", ".join(map(shown, values))
            raise AnalysisError(f"no point has {key} = {wanted}. Its values: {listed[:300]}.")
        points = [point for point in points if point.swept[key] in chosen]
    return points


def _several(wanted: object) -> list[object]:
    """Return one value, or any kind of collection of them, as a list of Python's own types."""
    if hasattr(wanted, "__array__"):  # numpy, pandas or xarray
        values = np.ravel(wanted.__array__())
        # As text, a float32 is the number that was typed.
        return list((values.astype(str) if values.dtype.kind == "f" else values).tolist())
    if isinstance(wanted, Iterable) and not isinstance(wanted, str):
        return [one for item in wanted for one in _several(item)]
    return [wanted]


def _meant(wanted: object, values: list[Cell], key: str) -> Sequence[Cell]:
    """Return the value asked for: exactly that, or the one that a table or figure prints so."""
    text = (
        {True: "yes", False: "no"}[wanted]
        if key == CONTROL and isinstance(wanted, bool)
        else wanted
    )
    text = str(text).strip()
    if named := [value for value in values if str(value).casefold() == text.casefold()]:
        return named
    try:
        number = int(text) if text.isdigit() else float(text)
    except ValueError:
        return []
    if equal := [value for value in values if value == number]:
        return equal
    floats = [value for value in values if isinstance(value, float)]
    for digits in range(15, FEWEST_DIGITS - 1, -1):
        # A computed value such as 3 * 0.1 is off in its last digits.
        rounded = float(f"{number:.12g}") if digits <= 12 else number
        alike = [value for value in floats if float(f"{value:.{digits}g}") == rounded]
        if len(alike) > 1:
            raise AnalysisError(
                f"{key} = {text} could be {alike[0]} or {alike[1]}: give more digits"
            )
        if alike:
            return alike
    return []
