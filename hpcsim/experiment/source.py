"""Where an experiment comes from: a file, a preset, or a mapping in Python."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from hpcsim.errors import InputError, match_name, shown, suggestion
from hpcsim.experiment import limits
from hpcsim.experiment.text import decode, parse_toml

_PRESETS = Path(__file__).parents[1] / "presets"

ExperimentSource = str | os.PathLike[str] | Mapping[str, object]


class Source(NamedTuple):
    name: str
    document: dict[str, object]
    text: str = ""
    path: Path | None = None


def list_presets() -> dict[str, str]:
    """Each preset's name, and a line on what it shows."""
    names = sorted(path.stem for path in _PRESETS.glob("*.toml"))
    return {name: show_preset(name).partition("\n")[0].removeprefix("# ") for name in names}


def show_preset(name: str) -> str:
    """A preset's TOML."""
    names = sorted(path.stem for path in _PRESETS.glob("*.toml"))
    found = match_name(name, names)
    if found is None:
        raise InputError(f"unknown preset {shown(name)}. {suggestion(name, names)}")
    return (_PRESETS / f"{found}.toml").read_text("utf-8")


def read_source(source: ExperimentSource) -> Source:
    if isinstance(source, Mapping):
        return Source("experiment", plain_table(source))
    name = os.fspath(source)
    if not os.path.exists(name) or os.path.isdir(name):
        presets = list_presets()
        if preset := match_name(name, presets):
            text = show_preset(preset)
            return Source(preset, parse_toml(text), text)
        if not os.path.isdir(name):
            hint = "" if "." in name or "/" in name else f" {suggestion(name, presets)}"
            raise InputError(f"there is no file or preset '{name}'.{hint}")
    try:
        with open(name, "rb") as file:
            data = file.read(limits.LONGEST_FILE + 1)
        if data.startswith(b"\x89HDF"):
            raise InputError("this is a results file, not an experiment")
        if len(data) > limits.LONGEST_FILE:
            raise InputError(f"larger than the limit of {limits.LONGEST_FILE // 2**20} MiB")
        text = decode(data)
        return Source(Path(name).stem, parse_toml(text), text, Path(name))
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def plain_table(table: Mapping[str, object]) -> dict[str, object]:
    return {str(key): plain(item) for key, item in table.items()}


def plain(value: object) -> object:
    """Python's tuples, paths and numpy values as what TOML would give."""
    if isinstance(value, Mapping):
        return plain_table(value)
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value
