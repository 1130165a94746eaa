"""The small, real run with which `hpcsim doctor` tries a set of ranks."""

import os
import shutil
import sys
import tempfile
import threading
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from hpcsim.errors import InputError
from hpcsim.parallel.group import Group
from hpcsim.running.arguments import Request, RunOptions
from hpcsim.running.run import run_on
from hpcsim.running.signals import StopRequest

_LONGEST_SECONDS = 600  # it takes a few, but every rank may first have to compile the kernels
_TILE = 8


def check_run(world: Group) -> str:
    """Check collectively that an ensemble and a shared lattice give the data of one process."""
    experiment = {
        "model": "prey-predator",
        "size": [_TILE * 2 * world.size, _TILE * 2],
        "steps": 10,
        "seed": 1,
        "update": {"scheme": "tiled", "tile": _TILE},
    }
    checks = {
        "an ensemble": (experiment | {"size": 2 * _TILE, "replicas": 2 * world.size}, 1),
        "a shared lattice": (experiment, world.size),
    }

    def run(group: Group, name: str, ranks_per_replica: int) -> Path:
        path = folder / f"{name} on {group.size}.h5"
        request = Request(
            checks[name][0], path, overwrite=True, ranks_per_replica=ranks_per_replica
        )
        run_on(group, StopRequest(), request, RunOptions(quiet=True))
        return path

    def compare(name: str, path: Path) -> None:
        with h5py.File(path) as ours, h5py.File(run(Group(), name, 1)) as alone:
            if not np.array_equal(ours["counts"], alone["counts"]):
                raise InputError(f"{name} on {world.size} ranks has other data than on one")

    folder = world.from_leader(lambda: Path(tempfile.mkdtemp("", "hpcsim-doctor-", ".")).absolute())
    watchdog = threading.Timer(_LONGEST_SECONDS, _give_up, [world, folder])
    watchdog.start()
    try:
        for name, (_, ranks_per_replica) in checks.items():
            path = run(world, name, ranks_per_replica)
            if world.size > 1:
                world.from_leader(partial(compare, name, path))
    finally:
        watchdog.cancel()
        if world.leads:
            shutil.rmtree(folder, ignore_errors=True)
    return f"{world.size} ranks gave the data of one process" if world.size > 1 else "finished"


def _give_up(world: Group, folder: Path) -> None:
    """End the process, whose main thread may be stuck inside MPI, beyond any exception's reach."""
    if world.leads:
        print(
            f"Problem: a small run did not finish in {_LONGEST_SECONDS} s. The ranks may not "
            "reach each other: check MPI's network settings.",
            file=sys.stderr,
            flush=True,
        )
        shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)
