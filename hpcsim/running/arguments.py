"""The arguments of a run, however Python or the command line gives them."""

import hashlib
import math
import os
import re
import stat
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import numpy as np

from hpcsim.errors import InputError, patiently, shown
from hpcsim.experiment import parsing
from hpcsim.experiment.source import ExperimentSource, plain_table
from hpcsim.parallel.group import Group
from hpcsim.units import parse_duration

CHECKPOINT_SECONDS = 300

Part = tuple[int, int]
PathLike = str | os.PathLike[str]
Duration = float | str | timedelta


@dataclass(frozen=True)
class Request:
    """What is to be run; see `hpcsim.run`."""

    experiment: ExperimentSource
    output: PathLike | None = None
    overrides: Mapping[str, object] | None = None
    overwrite: bool = False
    resume: bool = False
    part: Part | None = None
    ranks_per_replica: int | None = None
    extend: bool = False


@dataclass(frozen=True)
class RunOptions:
    """How a run is carried out. None of it changes the data."""

    checkpoint_every: Duration | None = None
    max_time: Duration | None = None
    writer: str = "auto"
    quiet: bool = False
    keep_state: bool = False

    @property
    def checkpoint_seconds(self) -> float:
        """Return the seconds between two checkpoints."""
        every = CHECKPOINT_SECONDS if self.checkpoint_every is None else self.checkpoint_every
        return parse_duration(every, "--checkpoint-every")

    @property
    def most_seconds(self) -> float:
        return parse_duration(math.inf if self.max_time is None else self.max_time, "--max-time")


def read_request(
    experiment: ExperimentSource,
    output: object = None,
    overrides: object = None,
    overwrite: object = False,
    resume: object = False,
    part: object = None,
    ranks_per_replica: object = None,
    extend: object = False,
) -> Request:
    """Check the arguments that say what to run."""
    if not (overrides is None or isinstance(overrides, Mapping)):
        raise InputError(f'overrides must be a dict, such as {{"m": 0.3}}, not {shown(overrides)}')
    return Request(
        plain_table(experiment) if isinstance(experiment, Mapping) else experiment,
        None if output is None else read_path(output, "the output"),
        plain_table(overrides or {}),
        bool(overwrite),
        bool(resume),
        None if part is None else _read_part(part),
        None if ranks_per_replica is None else read_whole(ranks_per_replica, "--ranks-per-replica"),
        bool(extend),
    )


def read_whole(value: object, name: str) -> int:
    """Read an argument that must be a whole number."""
    return parsing.whole(value.item() if isinstance(value, np.generic) else value, name, -np.inf)


def read_path(value: object, what: str) -> str:
    """Read an argument that must be the name of a file."""
    if not isinstance(value, str | os.PathLike) or "\0" in os.fspath(value):
        raise InputError(f"{what} must be the name of a file, not {shown(value)}")
    return os.path.expanduser(value)


def names_a_folder(request: Request) -> bool:
    """Say whether the output's name is left to hpcsim."""
    given = os.fspath(os.curdir if request.output is None else request.output)
    return _kind(given) == stat.S_IFDIR or os.path.basename(given) in ("", os.curdir)


def output_path(request: Request, name: str) -> Path:
    """Return the path of the results file.

    An output that is a folder, or ends in /, gets the file under the experiment's `name`.
    """
    suffix = "-{}-of-{}".format(*request.part) if request.part else ""
    given = os.fspath(os.curdir if request.output is None else request.output)
    is_folder = names_a_folder(request)
    path = Path(os.path.realpath(os.path.join(given, f"{name}{suffix}.h5") if is_folder else given))
    if _kind(path) not in (None, stat.S_IFREG):
        raise InputError(f"the output '{given or path}' is a folder or a device; name a file")
    folder = next(filter(_kind, path.parents)) if is_folder else path.parent
    if _kind(folder) != stat.S_IFDIR:
        raise InputError(f"cannot write {given}: there is no folder {folder}")
    if len(os.fsencode(path.name)) > 240:
        raise InputError("the output's file name is too long")
    return path


def _kind(path: str | Path) -> int | None:
    """Return a path's kind. Unlike `os.path`, this does not take one failed call for an answer."""
    try:
        return stat.S_IFMT(patiently(lambda: os.stat(path)).st_mode)
    except OSError:
        return None


def check_agreement(world: Group, request: Request, options: RunOptions) -> None:
    """Check collectively that the ranks' requests agree, since only that of rank 0 is run."""
    if world.size == 1:
        return
    named = isinstance(request.experiment, str | os.PathLike) and os.path.isfile(request.experiment)
    mine = {name: _digest(value) for name, value in (vars(request) | vars(options)).items()}
    mine["output"] = _digest(os.path.abspath(request.output or os.curdir))
    if named:
        mine["experiment"] = _digest(os.path.abspath(str(request.experiment)))
    del mine["quiet"]
    first = world.from_leader(lambda: mine)

    def compare() -> None:
        differing = [name for name in mine if mine[name] != first[name]]
        if differing and request.experiment is not None:  # None leaves it to rank 0
            raise InputError(
                f"rank {world.rank} was given another {' and '.join(differing)} than rank 0, but "
                "the ranks share one run. For a run of its own on each rank, call hpcsim.run with "
                "comm=MPI.COMM_SELF"
            )

    world.everywhere(compare)


def _read_part(part: object) -> Part:
    words = part.split("/") if isinstance(part, str) else part
    numbers = list(words) if isinstance(words, Iterable) else []
    if len(numbers) != 2 or not all(re.fullmatch(r" *[0-9]{1,9} *", str(n)) for n in numbers):
        raise InputError(f"--part {shown(part)} is not K/N, such as 3/10")
    return int(numbers[0]), int(numbers[1])


def _digest(value: object) -> str:
    if isinstance(value, Mapping):
        value = sorted((key, _digest(item)) for key, item in value.items())
    elif isinstance(value, list):
        value = [_digest(item) for item in value]
    elif hasattr(value, "__array__"):
        value = hashlib.sha256(np.asarray(value).tobytes()).digest()
    return hashlib.sha256(repr(value).encode(errors="replace")).hexdigest()
