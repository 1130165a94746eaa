"""`[initial]`: densities, exact counts, or a whole lattice."""

import functools
import hashlib
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import cast

import numpy as np
from numpy.typing import NDArray

from hpcsim.engines.interface import Counts, Model, Start
from hpcsim.errors import InputError, match_name, shown
from hpcsim.experiment import limits, parsing
from hpcsim.experiment.field_spec import MAP_ENDINGS, START, FieldSpec
from hpcsim.experiment.map_keys import read_file
from hpcsim.experiment.parameters import is_formula
from hpcsim.kernels.aliases import Array
from hpcsim.lattice.domain import Domain
from hpcsim.lattice.subdomain import Rect
from hpcsim.maps.files import MapFile
from hpcsim.maps.readers import map_npy

# Densities such as 0.33, 0.33, 0.33 are taken to mean a full lattice.
_ROUNDING = 0.015
_BAND = 2**22

# A start as the results file states it: by species a density or a count, or a file's digest.
Stated = dict[str, float | dict[str, int] | str]


class Lattice:
    """A start that is given site by site."""

    def __init__(self, source: Path | Array) -> None:
        """A file is mapped afresh for each read, so that no rank ever holds all of it."""
        self._source = source
        self.path = source if isinstance(source, Path) else None
        self.name = str(self.path or "the array given as initial")
        array = self._array()
        if array.dtype.kind not in "biuf" or array.ndim not in (2, 3) or not array.size:
            raise InputError(
                f"{self.name} holds {array.dtype} of shape {array.shape}, not a lattice"
            )
        self.shape: tuple[int, ...] = array.shape
        self.largest, self.totals = np.zeros((2, math.prod(self.shape[:-2])))
        self.digest = self._scan()

    def read(self, rect: Rect) -> Array:
        return np.array(self._array()[(..., *rect.slices)])

    def _array(self) -> Array:
        return map_npy(self._source) if isinstance(self._source, Path) else self._source

    def _scan(self) -> str:
        digest = hashlib.sha256()
        rows = max(1, _BAND // (self.shape[-1] * len(self.totals)))
        for top in range(0, self.shape[-2], rows):
            band = self.read(Rect(top, top + rows, 0, self.shape[-1])).reshape(len(self.totals), -1)
            wrong = (band < 0) | ~(band < 2**24)
            if band.dtype.kind == "f":
                wrong |= band != np.floor(band)
            if wrong.any():
                hint = ". For walls, write initial = { file = ... }" * bool(
                    np.isnan(band[wrong][0])
                )
                raise InputError(
                    f"{self.name} holds {band[wrong][0]}, not a species or a count{hint}"
                )
            self.largest = np.maximum(self.largest, band.max(axis=1))
            self.totals += band.sum(axis=1, dtype=np.float64)
            digest.update(np.ascontiguousarray(band.T, "<u4").data)
        return digest.hexdigest()


class _FromMap:
    """A start that is a map's kind of file. Where that has no data there is a wall."""

    def __init__(self, file: MapFile, one_a_site: bool) -> None:
        self._file, self.path, self.name, self.shape = file, file.path, file.name, file.shape
        self.largest, self.digest = np.array([file.high]), file.digest
        if not one_a_site:
            raise InputError(
                f"{file.name} has one value a site, and this model has any number of each species. "
                'Name it under [maps], and write densities such as prey = "0.5*NAME" under '
                "[initial]"
            )
        for band in file.bands():
            values = file.read(band)[0].astype(float)
            if (wrong := (values < 0) | (values != np.floor(values))).any():
                raise InputError(f"{file.name} holds {values[wrong][0]:g}, not a species")

    def read(self, rect: Rect) -> Array:
        return self._file.read(rect)[0]


def start_file(initial: object, species: Sequence[str], folder: Path) -> MapFile | None:
    """Return the start's file, if it has one that is not an array of numpy's."""
    if (
        isinstance(initial, dict)
        and match_name("file", initial)
        and not match_name("file", species)
    ):
        return read_file(initial, "initial", folder)[0]
    if isinstance(initial, str) and initial.lower().endswith(MAP_ENDINGS):
        file = read_file(initial, "initial", folder)[0]
        return None if file.is_npy else file
    return None


def shape_of_start(initial: object, folder: Path) -> tuple[int, ...] | None:
    """Return the start's shape, if it is an array or a file of one."""
    if isinstance(initial, str):
        return _lattice_file(initial, folder).shape[-2:]
    return np.shape(cast(Array, initial))[-2:] if getattr(initial, "ndim", 0) > 1 else None


def read_start(
    initial: object, model: Model, domain: Domain, field_spec: FieldSpec, folder: Path
) -> tuple[Start, Stated]:
    """Return the start, and how the results file states it."""
    count = len(model.species)
    densities, counts = np.zeros(count), np.full(count, -1)
    rows = isinstance(initial, list) and initial and isinstance(initial[0], list)
    file, formulas = field_spec.files.get(START), {}
    if file or rows or isinstance(initial, str) or hasattr(initial, "__array__"):
        lattice = _lattice(file or initial, model, domain, folder)
        if isinstance(lattice, Lattice) and not model.one_a_site:
            densities = lattice.totals / domain.sites
        return Start(densities, counts, lattice), {"sha256": lattice.digest}

    given = parsing.table(initial, "[initial]", model.species, "species")
    stated: Stated = {}
    most = limits.HIGHEST_DENSITY if model.unbounded else 1
    for i, name in enumerate(model.species):
        if isinstance(given.get(name), dict):
            exact = parsing.table(given[name], f"initial.{name}", ["count"]).get(
                "count", given[name]
            )
            key = f"initial.{name}.count"
            if parsing.whole(exact, key) > domain.sites and not model.unbounded:
                raise InputError(
                    f"{key} = {shown(exact)} must be at most {domain.sites}, since a random start "
                    "of this model puts no two of a species on one site"
                )
            counts[i] = parsing.whole(exact, key, 0, most * domain.sites)
            stated[name] = {"count": int(counts[i])}
        elif isinstance(text := given.get(name), str) and is_formula(text):
            formulas[i] = field_spec.read(text, f"initial.{name}")
            stated[name] = formulas[i].text
        elif name in given:
            stated[name] = densities[i] = _density(given[name], name, most)
    own = densities.tolist()
    fillers = (
        _fill(densities, counts, stated, model, domain.sites, bool(formulas))
        if model.one_a_site
        else []
    )
    return Start(densities, counts, None, own, formulas, fillers), stated


def _density(value: object, name: str, most: float) -> float:
    density = parsing.number(value, f"initial.{name}")
    if density > most:
        raise InputError(
            f"initial.{name} = {shown(value)} is a density, and can be at most {most}. "
            f"For a number of individuals write {name} = {{ count = {density:g} }}."
        )
    return density


def _fill(
    densities: NDArray[np.float64],
    counts: Counts,
    stated: Stated,
    model: Model,
    sites: int,
    mapped: bool,
) -> list[int]:
    """Share out what the start leaves, and return the species that get it."""
    counted = int(counts[counts > 0].sum())
    left = 1 - math.fsum(densities) - counted / sites
    parts = ", ".join(f"{name} = {value}" for name, value in stated.items())
    if left < -1e-9 or counted > sites:
        raise InputError(
            f"the densities in [initial] add up to {1 - left:.12g}, more than 1: {parts}"
        )
    fillers = [name for name in model.fillers if name not in stated]
    if not fillers and model.empty and model.empty not in stated:
        fillers = [model.empty]
    if not fillers and left < _ROUNDING:
        fillers = [name for name in model.fillers if densities[model.species.index(name)] > 0]
    if not fillers and left > 1e-9 and not mapped:
        raise InputError(
            f"the densities in [initial] add up to {1 - left:.6g}, and no species is left to fill "
            f"the rest: {parts}. Leave out {model.empty or model.fillers[0]}, or make them add "
            "up to 1."
        )
    for name in fillers:
        densities[model.species.index(name)] += max(0, left) / len(fillers)
    return [model.species.index(name) for name in fillers]


def _lattice(given: object, model: Model, domain: Domain, folder: Path) -> Lattice | _FromMap:
    lattice: Lattice | _FromMap
    if isinstance(given, MapFile):
        lattice, name = _FromMap(given, model.one_a_site), given.name
    elif isinstance(given, str):
        lattice, name = _lattice_file(given, folder), f"initial = {shown(given)}"
    else:
        try:
            lattice, name = Lattice(np.asarray(given)), "the array given as initial"
        except InputError:
            raise
        except ValueError:
            raise InputError("the rows given as initial are not all of one length") from None
    wanted = domain.shape if model.one_a_site else (len(model.species), *domain.shape)
    if lattice.shape != wanted:
        what = "a species index" if model.one_a_site else "a plane of counts for each species"
        raise InputError(f"{name} has shape {lattice.shape}, but size needs {wanted}: {what}")
    if model.one_a_site and lattice.largest[0] >= len(model.species):
        key = ", ".join(f"{i} = {species}" for i, species in enumerate(model.species))
        raise InputError(f"{name} holds {lattice.largest[0]:g}; species are {key}")
    if model.cover and lattice.largest[-1] > 1:
        raise InputError(f"{name} has more than one {model.cover} on a site")
    return lattice


def _lattice_file(name: str, folder: Path) -> Lattice:
    if "\0" in name:
        raise InputError(f"initial = {shown(name)} is not a file name")
    path = (folder / os.path.expanduser(name)).absolute()
    try:
        stamp = path.stat()
    except OSError as error:
        raise InputError(f"cannot read the start lattice {path}: {error.strerror}") from None
    return _scanned(path, stamp.st_mtime_ns, stamp.st_size)


@functools.lru_cache(maxsize=16)
def _scanned(path: Path, modified: int, size: int) -> Lattice:
    """Scan a file only once, since every point of a sweep asks for the same one."""
    return Lattice(path)
