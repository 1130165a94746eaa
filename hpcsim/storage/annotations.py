"""Carrying what a user has put into a results file over to the file that extends it."""

import contextlib
import json
import posixpath
from collections.abc import Iterator
from typing import get_args

import h5py
import numpy as np

from hpcsim.errors import InputError
from hpcsim.storage.format import BEGUN_BY, MAP_FILES, RUNS, Dataset, sweep_dataset

# These tie datasets to their axes by address or by number, so they hold in one file only.
_OF_AXES = "DIMENSION_LIST", "REFERENCE_LIST", "_Netcdf4Dimid", "_Netcdf4Coordinates"


def copy_annotations(old: h5py.File, new: h5py.File, same_points: bool) -> None:
    """Copy the user's datasets, groups, links and attributes, at any depth.

    `new` has just been laid out. Whatever cannot come along is refused, so that nothing is lost.
    """
    ours = _our_names(old, new)
    twins = {old[name]: new[twin] for name, twin in ours.items() if twin in new}
    for name in ours:
        if isinstance(old[name], h5py.Group):
            _copy_members(old[name], new.require_group(name), ours, twins)
    for source, target in twins.items():
        with _refusing(source.name):
            _copy_attributes(source, target, twins)
            if isinstance(source, h5py.Dataset) and source.name not in ours:
                if _has_references(source.id.get_type()):
                    target[...] = _redirected(source[...], old, twins)
                _attach_axes(source, target, twins, same_points)


def _our_names(old: h5py.File, new: h5py.File) -> dict[str, str]:
    """Find the path of each thing that hpcsim has laid out, and its path in the new file."""
    experiment = json.loads(old.attrs["experiment"])
    names = [RUNS, BEGUN_BY, "sites", "replicas", *map(sweep_dataset, experiment["swept"])]
    names += ["control"] * experiment["points"][-1].get("control", False)
    for name in get_args(Dataset):
        attributes = getattr(old.get(name), "attrs", ())
        if "long_name" in attributes and "DIMENSION_LIST" in attributes:
            names += [name, *(axis[0].name for axis in old[name].dims)]
    names += ["extra_steps"] * ("extra_counts" in names)
    ours = {old[name].name: old[name].name for name in names if name in old}
    # A sweep's map files are numbered in the order of its points, which may have changed.
    before, now = _map_files(old), _map_files(new)
    ours |= {before[key]: now[key] for key in before if key in now}
    return {group: group for group in ["/", *map(posixpath.dirname, ours)]} | ours


def _map_files(file: h5py.File) -> dict[tuple[str, str], str]:
    """List their paths, by the name of the map and the digest of its values."""
    group = file.get(MAP_FILES)
    return {
        (name.partition(".")[0], one.attrs["sha256"]): f"/{MAP_FILES}/{name}"
        for name, one in (group.items() if isinstance(group, h5py.Group) else ())
        if "sha256" in getattr(one, "attrs", ())
    }


def _copy_members(
    source: h5py.Group,
    target: h5py.Group,
    ours: dict[str, str],
    twins: dict[h5py.HLObject, h5py.HLObject],
) -> None:
    """Copy all but the attributes. Links stay links, and are never followed."""
    for name in source:
        if (path := posixpath.join(source.name, name)) in ours:
            continue
        with _refusing(path):
            if target.get(name, getlink=True) is not None:
                raise ValueError("the extended file needs that name")
            if not isinstance(link := source.get(name, getlink=True), h5py.HardLink):
                target[name] = link
            elif (member := source[name]) in twins:
                target[name] = twins[member]
            elif isinstance(member, h5py.Group):
                twins[member] = target.create_group(name)
                _copy_members(member, twins[member], ours, twins)
            else:
                source.copy(name, target, without_attrs=True)
                twins[member] = target[name]


def _copy_attributes(
    source: h5py.HLObject, target: h5py.HLObject, twins: dict[h5py.HLObject, h5py.HLObject]
) -> None:
    """Copy attributes. Ours stay as just written, but for the labels, which a user may edit."""
    for name in source.attrs:
        if name not in _OF_AXES and (name not in target.attrs or name == "long_name"):
            value, stored = source.attrs[name], source.attrs.get_id(name)
            if _has_references(stored.get_type()):
                value = _redirected(value, source.file, twins)
            if name in ("CLASS", "NAME") and getattr(source, "is_scale", False):
                target.make_scale(source.attrs.get("NAME", b"").decode())
            else:
                target.attrs.create(name, value, dtype=stored.dtype)


def _has_references(kind: h5py.h5t.TypeID) -> bool:
    return bool(kind.detect_class(h5py.h5t.REFERENCE))


def _redirected(
    references: object, old: h5py.File, twins: dict[h5py.HLObject, h5py.HLObject]
) -> object:
    found = np.array(references, h5py.ref_dtype)
    for index, one in np.ndenumerate(found):
        if type(one) is not h5py.Reference or (one and old[one] not in twins):
            raise ValueError("it has a reference that would no longer hold")
        found[index] = twins[old[one]].ref if one else one
    return found


def _attach_axes(
    source: h5py.Dataset,
    target: h5py.Dataset,
    twins: dict[h5py.HLObject, h5py.HLObject],
    same_points: bool,
) -> None:
    """Attach only the axes that still mean what they did."""
    for number, axis in enumerate(source.dims if "DIMENSION_LIST" in source.attrs else ()):
        for scale in axis.values():
            twin, moved = twins.get(scale), scale.name == "/point" and not same_points
            if twin is not None and not moved and scale.shape == twin.shape:
                if not twin.is_scale:  # its attributes are still to come
                    _copy_attributes(scale, twin, twins)
                target.dims[number].attach_scale(twin)


@contextlib.contextmanager
def _refusing(path: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        if getattr(error, "errno", None):  # the disk's fault
            raise
        raise InputError(
            f"cannot extend the results file and keep what was added to it at {path}: {error}. "
            "Rename that, or move it to another file"
        ) from None
