"""What a results file needs so that this release can go on with another's work.

A release writes only its own format, with its own random numbers. So before it adds to another
release's file, it copies the data into a new one, as `extending` does for a file that grows. The
new file says which release began each replica, since that decides which datasets hold for it.
"""

import contextlib
import filecmp
import itertools
import json
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from hpcsim.experiment.point import Point
from hpcsim.storage import reading
from hpcsim.storage.durable import exists, remove, replace_durably, sync
from hpcsim.storage.format import BEGUN_BY, EARLIER_RELEASES, VERSION, Release, beside, draft_of
from hpcsim.version import __version__

_BLOCK = 2**21  # numbers read at a time


def needs_migration(file: h5py.File) -> bool:
    """Say whether another release laid the file out."""
    return reading.releases(file)[-1] != Release(version=__version__, format=VERSION)


def earlier_releases(file: h5py.File) -> list[Release]:
    """List those that the file which replaces this one must name."""
    return reading.releases(file)[: None if needs_migration(file) else -1]


def begun_by(file: h5py.File, point: int, with_data: NDArray[np.bool_]) -> NDArray[np.uint8]:
    """Number the earlier release that began each replica of a point from 1, or give 0 for none."""
    numbers = np.zeros(len(with_data), np.uint8)
    if BEGUN_BY in file:
        numbers[:] = file[BEGUN_BY][point, : len(numbers)]
    if needs_migration(file):
        numbers[numbers == 0] = len(earlier_releases(file))
    return numbers * with_data


def name_releases(old: h5py.File, new: h5py.File) -> None:
    """Lay out the record of who wrote what, if any release came before this one."""
    if releases := earlier_releases(old):
        new.attrs[EARLIER_RELEASES] = json.dumps(releases)
        new.create_dataset(BEGUN_BY, new["done"].shape, "u1")


def derive_from_records(file: h5py.File, index: int, point: Point) -> None:
    """Fill in what format 1 lacked of a point's finished replicas, as far as the records tell."""
    species = len(point.model.species)
    times, counts = file["time"][...], file["counts"]
    batch = max(1, _BLOCK // (len(times) * species))
    for first in range(0, point.replicas, batch):
        own = index, slice(first, min(first + batch, point.replicas))
        if not (done := file["done"][own] != 0).any():
            continue
        last_steps = file["last_step"][own]
        # A time of extinction above 0 shows that it was there, if only between two records.
        seen = file["extinction_time"][own][:, :species] > 0
        last_counts = np.full(seen.shape, -1)
        for start in range(0, len(times), rows := _BLOCK // species):
            steps = times[start : start + rows]
            block = counts[(*own, slice(start, start + rows), slice(species))]
            recorded = (steps % point.record.every == 0) & (steps <= last_steps[:, None])
            seen |= ((block > 0) & recorded[..., None]).any(axis=1)
            replicas, ends = (recorded & (steps == last_steps[:, None])).nonzero()
            last_counts[replicas] = block[replicas, ends]
        file["seen"][(*own, slice(species))] = seen * done[:, None]
        file["last_counts"][(*own, slice(species))] = last_counts * done[:, None]


def keep_beside(path: Path) -> Path:
    """Give a file that is about to be replaced a second name, which no other file has."""
    for number in itertools.count(1):
        kept = beside(path, f"earlier{number if number > 1 else ''}")
        if not (exists(kept) or kept.is_symlink()):
            break
        if kept.is_file() and filecmp.cmp(path, kept):  # a run was killed after keeping it
            return kept
    with contextlib.suppress(OSError):
        os.link(path, kept)
        return kept
    try:  # this file system has no hard links
        sync(Path(shutil.copy2(path, draft := draft_of(kept))))
        replace_durably(draft, kept)
    finally:
        remove(draft_of(kept))
    return kept
