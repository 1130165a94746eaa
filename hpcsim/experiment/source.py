"""Where an experiment comes from: a file, a preset, or a mapping in Python."""

import itertools
import os
from collections.abc import Iterable, Mapping
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from hpcsim.decoding import LONGEST_FILE, decode
from hpcsim.errors import InputError, match_name, shown, suggestion
from hpcsim.experiment import limits
from hpcsim.experiment.text import parse_toml

_PRESETS = Path(__file__).parents[1] / "presets"

ExperimentSource = str | os.PathLike[str] | Mapping[str, object]


class Source(NamedTuple):
    name: str
    document: dict[str, object]
    text: str = ""
    path: Path | None = None


def list_presets() -> dict[str, str]:
    """Return each preset's name, and a line on what it shows."""
    return {n: show_preset(n).partition("\n")[0].removeprefix("# ") for n in _preset_names()}


def _preset_names() -> list[str]:
    return sorted(path.stem for path in _PRESETS.glob("*.toml"))


def show_preset(name: str) -> str:
    """Return a preset's TOML."""
    names = _preset_names()
    found = match_name(name, names)
    if found is None:
        raise InputError(f"unknown preset {shown(name)}. {suggestion(name, names)}")
    return (_PRESETS / f"{found}.toml").read_text("utf-8")


def read_source(source: ExperimentSource) -> Source:
    """Read an experiment from a dict, a text, a file or a preset."""
    if isinstance(source, Mapping):
        return Source("experiment", plain_table(source))
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"the experiment must be a file's or a preset's name, or a dict, not {shown(source)}"
        )
    name = os.path.expanduser(source)
    if "\n" in name and "=" in name:  # the text of a file, as `show_preset` gives it
        return Source("experiment", parse_toml(name), name)
    if not os.path.exists(name) or os.path.isdir(name):
        presets = _preset_names()
        if preset := match_name(name, presets):
            text = show_preset(preset)
            return Source(preset, parse_toml(text), text)
        if not os.path.isdir(name):
            hint = "" if "." in name or "/" in name else f" {suggestion(name, presets)}"
            raise InputError(f"there is no file or preset '{name}'.{hint}")
    try:
        with open(name, "rb") as file:
            data = file.read(LONGEST_FILE + 1)
        if data.startswith(b"\x89HDF"):
            raise InputError("this is a results file, not an experiment")
        if len(data) > LONGEST_FILE:
            raise InputError(f"larger than the limit of {LONGEST_FILE // 2**20} MiB")
        text = decode(data).text
        return Source(Path(name).stem, parse_toml(text), text, Path(name))
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def plain_table(table: Mapping[str, object]) -> dict[str, object]:
    """Turn Python's own kinds of values into what TOML would give. Starts and maps stay arrays."""
    found: dict[str, object] = {}
    for key, item in table.items():
        if match_name(str(key), ["maps"]) and isinstance(item, Mapping):
            maps = plain_table({f"maps.{name}": one for name, one in item.items()})
            found[str(key)] = {name.removeprefix("maps."): one for name, one in maps.items()}
        else:
            found[str(key)] = item if _is_lattice(key, item) else _plain(item)
    return found


def _is_lattice(key: object, value: object) -> bool:
    named = match_name(str(key), ["initial"]) or str(key).startswith("maps.")
    return bool(named) and getattr(value, "ndim", 0) > 1


def _plain(value: object) -> object:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "__array__") and not isinstance(value, type):  # numpy, pandas or xarray
        return value.__array__().tolist()
    if isinstance(value, Fraction | Decimal):
        return float(value)
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        items = [_plain(item) for item in itertools.islice(value, limits.LONGEST_LIST + 1)]
        if len(items) > limits.LONGEST_LIST:
            raise InputError(f"a list is over the limit of {limits.LONGEST_LIST:,} values")
        return sorted(items, key=repr) if isinstance(value, set | frozenset) else items
    return value
