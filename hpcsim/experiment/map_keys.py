"""The keys of a map's file, and `grid`, `crop` and `cell`, which put the files on one grid."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, cast, get_args

from hpcsim.errors import InputError, choose_name, match_name, shown
from hpcsim.experiment import parsing
from hpcsim.experiment.parsing import Document
from hpcsim.maps.files import MapFile, Options, expect_shape, open_map
from hpcsim.maps.grids import Box, Cell, Grid, lattice_grid
from hpcsim.maps.labels import Labels
from hpcsim.maps.recoding import Coding
from hpcsim.maps.warping import Resampling

FILE_KEYS = "file", "band", "variable", "nodata", "classes", "fill", "resample", "labels"

_LARGEST = 1e30


class Siting(NamedTuple):
    """Where the lattice lies, and the keys that put it there."""

    grid: Grid
    source: str  # the map whose grid it follows
    stated: dict[str, object]


def read_file(given: object, key: str, folder: Path) -> tuple[MapFile, dict[str, object]]:
    """Open `{ file = ... }` or an array. Also return its other keys, as the results state them."""
    if not isinstance(given, Mapping):
        return open_map(given, None, folder, key), {}
    table = parsing.table(given, key, FILE_KEYS)
    if not isinstance(name := table.pop("file", None), str):
        raise InputError(f'{key} needs the name of a file, as in {{ file = "forest.tif" }}')
    band = parsing.whole(table["band"], f"{key}.band", 1, 2**16) if "band" in table else None
    variable = str(table["variable"]) if "variable" in table else None
    method = parsing.choice(
        table.get("resample", "nearest"), f"{key}.resample", get_args(Resampling)
    )
    labels = None
    if "labels" in table:
        labels = table["labels"] = parsing.choice(
            table["labels"], f"{key}.labels", get_args(Labels)
        )
    coding = _read_coding(table, key)
    classes = {f"{one:.15g}": value for one, value in coding.classes or ()}
    classes |= {} if coding.other is None else {"other": coding.other}
    understood = {"band": band, "variable": variable, "resample": method, "classes": classes}
    stated = {word: (table | coding._asdict() | understood)[word] for word in table}
    file = open_map(name, band, folder, key, Options(variable, coding, method, labels))
    return file, {word: value for word, value in stated.items() if value is not False}


def _read_coding(table: Mapping[str, object], key: str) -> Coding:
    coding = Coding()
    if (nodata := table.get("nodata")) is not None:
        real = str(nodata).lower() == "false"
        coding = Coding(False if real else parsing.number(nodata, f"{key}.nodata", -float("inf")))
    if "fill" in table:
        coding = coding._replace(fill=_value(table["fill"], f"{key}.fill"))
    if (given := table.get("classes")) is None:
        return coding
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"{key}.classes must be a table, such as {{ 21 = 1, other = 0 }}")
    classes: dict[float, float] = {}
    for word, value in given.items():
        # TOML reads the key 0.5 as 5 within 0.
        parts = value.items() if isinstance(value, Mapping) else [("", value)]
        for name, one in ((f"{word}.{rest}".removesuffix("."), one) for rest, one in parts):
            meaning = _value(one, f"{key}.classes.{name}")
            if match_name(name, ["other"]):
                coding = coding._replace(other=meaning)
            elif (number := _value(name, f"in {key}.classes, the class")) in classes:
                raise InputError(f"{key}.classes lists {number:g} twice")
            else:
                classes[number] = meaning
    return coding._replace(classes=tuple(sorted(classes.items())))


def read_siting(document: Document, files: Mapping[str, MapFile]) -> Siting | None:
    """Find the lattice's grid, if some file is georeferenced."""
    placed = [name for name, file in files.items() if file.georeferencing]
    given = [key for key in parsing.OF_THE_GRID if key in document]
    crop = _read_crop(document["crop"]) if "crop" in document else None
    cell: Cell = None
    if "cell" in document:
        kept = str(document["cell"]).lower() == "false"
        cell = False if kept else parsing.number(document["cell"], "cell", 1e-9, 1e9)
    if not placed:
        for key in (key for key in given if key != "cell" or cell):
            raise InputError(f"{key} needs a map that is georeferenced, and there is none")
        return None
    source = choose_name(document.get("grid", placed[0]), placed, "no georeferenced map is called")
    file = files[source]
    assert file.georeferencing
    grid = lattice_grid(Grid(file.shape, file.georeferencing), file.name, crop, cell)
    for one in files.values():
        if not one.georeferencing:
            expect_shape(one, grid.shape, f"it has no georeference, and the grid of {source} has")
    understood = {"grid": source, "crop": crop and list(crop), "cell": cell}
    return Siting(grid, source, {key: understood[key] for key in given if understood[key]})


def _read_crop(given: object) -> Box:
    edges = [_value(edge, "crop") for edge in parsing.listed(given)]
    if len(edges) != 4 or edges[0] >= edges[2] or edges[1] >= edges[3]:
        raise InputError(
            f"crop = {shown(given)} must be [west, south, east, north] in the map's coordinates, "
            "with west below east and south below north"
        )
    return cast(Box, tuple(edges))


def _value(given: object, key: str) -> float:
    return parsing.number(
        int(given) if isinstance(given, bool) else given, key, -_LARGEST, _LARGEST
    )
