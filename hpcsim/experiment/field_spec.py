"""`[maps]`, `habitat`, `landscape` and `edges`: the place in which an experiment happens."""

import graphlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import cast, get_args

from hpcsim.errors import InputError, match_name, shown
from hpcsim.experiment import limits, parsing
from hpcsim.experiment.map_keys import Siting, read_file, read_siting
from hpcsim.experiment.parameters import NAME, Resolved
from hpcsim.experiment.parsing import Document
from hpcsim.formulas.language import Formula, Vocabulary, parse
from hpcsim.formulas.terms import (
    TIME,
    Leaf,
    Term,
    Undefined,
    join,
    parameters_in,
    substitute,
    with_parameters,
    with_shape,
)
from hpcsim.lattice.domain import Edge, Shape
from hpcsim.maps.files import MapFile, expect_shape

START = "initial"  # the name under which a start's file stands among the maps' files

MAP_ENDINGS = (
    ".csv", ".tsv", ".txt", ".png", ".asc", ".tif", ".tiff", ".vrt", ".gz", ".nc", ".img", ".grd",
)  # fmt: skip


@dataclass(frozen=True)
class FieldSpec:
    shape: Shape
    parameters: tuple[str, ...]
    names: tuple[str, ...] = ()  # of the maps, as they were listed
    files: Mapping[str, MapFile] = field(default_factory=dict)
    formulas: Mapping[str, Formula] = field(default_factory=dict)  # each after those that it uses
    habitat: Formula | None = None
    landscape: Formula | None = None
    keys: Mapping[str, dict[str, object]] = field(default_factory=dict)  # of each file's table
    siting: Siting | None = None  # if it is georeferenced

    @property
    def walled(self) -> bool:
        """Say whether some site within the edges may be a wall."""
        return bool(self.habitat) or any(file.missing for file in self.files.values())

    def read(self, given: object, key: str, owner: str = "") -> Formula:
        """Read a formula of the maps, or a number. Its random numbers follow its owner or key."""
        return _formula(given, key, (*self.parameters, *self.names), owner)

    def meanings(self, parameters: Resolved) -> Resolved:
        """Return what maps and parameters mean to a map, for which they change at whole steps."""
        stepwise = {TIME: join("floor", TIME)}
        found: Resolved = {
            name: substitute(term, stepwise) if isinstance(term, tuple) else term
            for name, term in parameters.items()
        }
        found |= {name: Leaf("file", name) for name in self.files if name in self.names}
        for name, formula in self.formulas.items():
            found[name] = self.term(formula, found, f"maps.{name}")
        return found

    def term(self, formula: Formula, meanings: Resolved, key: str) -> Term:
        """Put the parameters, the maps and the lattice's shape into a formula."""
        try:
            return with_shape(with_parameters(formula.term, meanings), self.shape)
        except Undefined as error:
            raise InputError(f"{key} = {shown(formula.text)} {error}") from None

    def stated(self) -> dict[str, object]:
        """Return the maps as the results file states them."""
        return {
            name: self.formulas[name].text if name in self.formulas else self._stated_file(name)
            for name in self.names
        }

    def _stated_file(self, name: str) -> dict[str, object]:
        file = self.files[name]
        named = {"file": file.path.name} if file.path else {}
        return {**named, **self.keys[name], "sha256": file.digest}

    def why_empty(self) -> str:
        """Word the refusal of a habitat without a site."""
        files = [f"{name} is {file.describe()}" for name, file in self.files.items()]
        cause = "no site has data in every map"
        if self.habitat:
            cause = f"{shown(self.habitat.text)} is 0 at every site{' with data' * bool(files)}"
        return ". ".join([f"the habitat is empty: {cause}", *files[:3]])

    def describe(self) -> list[tuple[str, str]]:
        """Say where the lattice lies, and what is done to each map."""
        lines = [("Map", f"{name}: {file.describe()}") for name, file in self.files.items()]
        lines += [("Map", f"{name}: {one.text}") for name, one in self.formulas.items()]
        if not self.siting:
            return lines
        grid, source, _ = self.siting
        cells = "{} x {} cells of {}".format(*grid.shape, grid.describe_cells())
        return [("Grid", f"{cells} from {source}, over {grid.describe_extent()}"), *lines]


def map_names(document: Mapping[str, object] | Document) -> list[str]:
    """Return the names in `[maps]`, checked."""
    maps = cast(Mapping[str, object], document).get("maps", {})
    if not isinstance(maps, Mapping):
        raise InputError(f"[maps] must be a table, not {shown(maps)}")
    if len(maps) > limits.MOST_MAPS:
        raise InputError(f"there are {len(maps)} maps, and the limit is {limits.MOST_MAPS}")
    for name, given in maps.items():
        if not NAME.fullmatch(name) or name == START:
            raise InputError(f"{shown(name)} cannot name a map: use letters, digits and _")
        is_box = isinstance(given, list) and not any(isinstance(one, list) for one in given)
        own = "habitat", "landscape", *parsing.OF_THE_GRID * (not is_box)
        if not isinstance(given, Mapping) and name.lower() not in own:
            parsing.refuse_slipped(name, given, "[maps]")
    return list(maps)


def read_field_spec(
    document: Document, parameters: Iterable[str], start: MapFile | None, folder: Path
) -> FieldSpec:
    """Read the lattice's size, its maps, its habitat and its landscape."""
    parameters, names = tuple(parameters), tuple(map_names(document))
    maps = cast(Mapping[str, object], document.get("maps", {}))
    files, keys, formulas = {START: start} if start else {}, {}, {}
    for name, given in maps.items():
        key = f"maps.{name}"
        if name in parameters:
            raise InputError(f"{name} is both a map and a parameter")
        if isinstance(given, str | int | float):
            formulas[name] = _formula(given, key, (*parameters, *names))
        else:
            files[name], keys[name] = read_file(given, key, folder)
    if siting := read_siting(document, {name: files[name] for name in keys} | files):
        files = {name: file.on(siting.grid) for name, file in files.items()}
    shape = _shape(document, list(files.values()))
    for file in files.values():
        file.scan()
    needs = {name: parameters_in(formula.term) for name, formula in formulas.items()}
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = " uses ".join(error.args[1][::-1][:9])
        raise InputError(f"a map depends on itself: {circle}") from None
    habitat, landscape = (
        _formula(document[key], key, (*parameters, *names)) if key in document else None
        for key in cast(list[parsing.TopKey], ["habitat", "landscape"])
    )
    formulas = {name: formulas[name] for name in order if name in formulas}
    return FieldSpec(shape, parameters, names, files, formulas, habitat, landscape, keys, siting)


def read_edges(given: object) -> tuple[Edge, Edge]:
    """Read `edges`: for top and bottom, and then for left and right."""
    words = parsing.listed(given)
    if len(words) != (2 if isinstance(given, list) else 1):
        raise InputError(
            f"edges = {shown(given)} must be one word, or two: for top and bottom, and for the "
            "sides"
        )
    edges = [parsing.choice(word, "edges", get_args(Edge)) for word in words]
    return edges[0], edges[-1]


def _formula(given: object, key: str, words: tuple[str, ...], owner: str = "") -> Formula:
    if isinstance(given, bool):
        return Formula(str(int(given)), float(given))
    if isinstance(given, int | float):
        return Formula(f"{given}", parsing.number(given, key, -1e30, 1e30))
    if not isinstance(given, str) or (
        given.strip().lower().endswith((".npy", *MAP_ENDINGS)) and not match_name(given, words)
    ):
        name = key.partition(".")[2] if key.startswith("maps.") else "NAME"
        file = given if isinstance(given, str) else "forest.tif"
        raise InputError(
            f"{key} = {shown(given)} must be a formula in quotes, or a map's name. For a file, "
            f"write {name} = {{ file = {shown(file)} }} under [maps]"
        )
    try:
        return parse(given, Vocabulary("formula", words, owner=owner or key))
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def _shape(document: Document, files: list[MapFile]) -> Shape:
    if "size" in document:
        size = document["size"]
        sides = parsing.listed(size)
        if len(sides) != (2 if isinstance(size, list) else 1):
            raise InputError(
                f"size = {shown(size)} must be one number, or [rows, columns]. To try several, "
                "move it under [sweep], or use --set sweep.size=..."
            )
        why = "size asks for"
    else:
        sides, why = list(files[0].shape), f"{files[0].name} has"
    if len(sides) == 2 and sides[1] == 1 != sides[0]:
        raise InputError(f"a line is one row: {why} {sides[0]} x 1, so turn it to [1, {sides[0]}]")
    least = [1, 2] if len(sides) == 2 else [2]
    checked = [
        parsing.whole(side, "size", low, limits.LONGEST_SIDE)
        for side, low in zip(sides, least, strict=True)
    ]
    for file in files:
        expect_shape(file, (checked[0], checked[-1]), why)
    return checked[0], checked[-1]
