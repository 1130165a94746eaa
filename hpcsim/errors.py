"""The errors that users see, help in wording them, and those that may pass by themselves."""

import difflib
import errno
import functools
import sys
import time
import traceback
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

Name = TypeVar("Name", bound=str)
T = TypeVar("T")

# These say nothing about the file, only that the file system did not answer.
PASSING = (errno.EIO, errno.ESTALE, errno.EAGAIN, errno.ETIMEDOUT)
_PAUSES = 0.1, 0.4, 1.5


class InputError(ValueError):
    """What was asked for cannot be run. Nothing has been changed. The command exits with 2."""


class ModelError(InputError):
    """A mistake in a user's model. Unlike other bad input, it may show on one rank, mid-run."""


class RunError(RuntimeError):
    """The run failed on the way. What was marked done is whole. The command exits with 1."""


def patiently(call: Callable[[], T]) -> T:
    """Repeat a call whose failure may pass. Never an fsync: the data that it missed may be gone."""
    for pause in _PAUSES:
        try:
            return call()
        except OSError as error:
            if error.errno not in (*PASSING, None):  # HDF5 may give no number
                raise
        time.sleep(pause)
    return call()


def in_the_way(path: Path) -> InputError:
    """Make the error for a file of the user's that has a name which the run needs."""
    return InputError(
        f"{path} is in the way of this run, and hpcsim did not write it. Move it, or choose "
        "another output"
    )


def explain(error: BaseException) -> str:
    """Return its cause in a line, or the traceback if it is a fault of ours."""
    if isinstance(error, MemoryError):
        return f"out of memory. {error}".strip()
    if isinstance(error, RunError | OSError | ImportError | KeyboardInterrupt):
        return str(error) or "interrupted"
    if (mpi := sys.modules.get("mpi4py.MPI")) and isinstance(error, mpi.Exception):
        said = " ".join(str(error).split())
        return f"MPI failed, perhaps because another rank was killed or cut off. It says: {said}"
    return "".join(traceback.format_exception(error))


def note(text: str) -> None:
    """Print a note for the user on standard error."""
    print(f"hpcsim: note: {text}", file=sys.stderr, flush=True)


def match_name(word: str, names: Iterable[Name]) -> Name | None:
    """Return the name that `word` spells, in any case, with `-` for `_`, or the American way."""
    names = list(names)
    if word in names:
        return word
    wanted = _plain(word)
    alike = [name for name in names if _plain(name) == wanted]
    return alike[0] if len(alike) == 1 else None


def choose_name(word: object, names: Iterable[Name], what: str) -> Name:
    """Return the name that `word` spells, or raise an error that offers the nearest."""
    names = list(names)
    found = match_name(word, names) if isinstance(word, str) else None
    if found is None:
        raise InputError(f"{what} {shown(word)}. {suggestion(str(word), names)}")
    return found


def suggestion(word: str, names: Iterable[str]) -> str:
    """Offer the name that is nearest to a word, and list the choices."""
    names = list(names)
    if not names:
        return "There are none to choose from."
    spelt = {_plain(name): name for name in names}
    nearest = difflib.get_close_matches(_plain(word[:100]), spelt, 1, 0.5)
    guess = f"Did you mean '{spelt[nearest[0]]}'? " if nearest else ""
    return f"{guess}Choices: {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}."


def shown(value: object) -> str:
    """Format a user's value for a message: on one line, and short."""
    if isinstance(value, int) and abs(value) > 10**30:
        return "a huge number"
    text = str(value).lower() if isinstance(value, bool) else " ".join(repr(value).splitlines())
    return text if len(text) <= 80 else text[:77] + "..."


@functools.lru_cache(maxsize=4096)
def _plain(name: str) -> str:
    plain = name.strip().casefold().replace("_", "-").replace(" ", "-")
    return plain.replace("neighbor", "neighbour")
