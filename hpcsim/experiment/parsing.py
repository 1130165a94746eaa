"""Reading single values and tables, with messages that name the key and the value."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Literal, TypeVar, get_args

from hpcsim.engines.interface import Parameter
from hpcsim.errors import InputError, choose_name, match_name, shown, suggestion
from hpcsim.experiment.advice import comma_advice

# What a user wrote is an `object` until it has been checked. Its keys are spelt out as types, so
# that mypy finds a misspelt one.
TopKey = Literal[
    "model", "size", "steps", "replicas", "seed", "neighbourhood", "stop", "limit", "paired",
    "species", "reactions", "parameters", "initial", "press", "pulse", "sweep", "record",
    "update", "control", "background", "time", "edges", "habitat", "landscape", "maps",
    "grid", "crop", "cell",
]  # fmt: skip
RecordKey = Literal["every", "snapshots", "snapshot_replicas", "bins", "zones"]
UpdateKey = Literal["scheme", "tile", "window", "method"]
PulseKey = Literal["at", "remove", "species", "leave", "where", "every", "until", "add"]

Document = dict[TopKey, object]  # an experiment file, with its top-level keys spelt properly
Key = TypeVar("Key", bound=str)

TOP_LEVEL: tuple[TopKey, ...] = get_args(TopKey)
RECORD_KEYS: tuple[RecordKey, ...] = get_args(RecordKey)
UPDATE_KEYS: tuple[UpdateKey, ...] = get_args(UpdateKey)
PULSE_KEYS: tuple[PulseKey, ...] = get_args(PulseKey)
SUBKEYS = {"record": RECORD_KEYS, "update": UPDATE_KEYS, "pulse": PULSE_KEYS}
OF_THE_GRID: tuple[TopKey, ...] = "grid", "crop", "cell"
# A parameter may have one of these names too, and then a bare word means the parameter.
SHADOWED: tuple[TopKey, ...] = (
    "control",
    "background",
    "time",
    "edges",
    "habitat",
    "landscape",
    "maps",
    *OF_THE_GRID,
)


def press_keys(parameters: Iterable[str]) -> list[str]:
    """Return the keys of a press. A parameter that is called `over` has first claim to the word."""
    names = list(parameters)
    return ["at", *names, *["over"] * (not match_name("over", names))]


def number(value: object, key: str, low: float = 0, high: float = math.inf) -> float:
    """Read a number within limits."""
    refuse_several(value, key)
    if isinstance(value, str):
        _refuse_commas(value, key, whole=False)
        try:
            value = float(value)
        except ValueError:
            raise InputError(f"{key} = {shown(value)} is not a number") from None
    if isinstance(value, bool) or not isinstance(value, int | float) or value != value:
        raise InputError(f"{key} = {shown(value)} is not a number")
    if not low <= value <= high or (isinstance(value, int) and abs(value) > 10**30):
        if value < 0 <= low:
            raise InputError(f"{key} = {shown(value)} is negative; the least is {low:,.12g}")
        bound = f"at least {low:,.12g}" if value < low else f"at most {high:,.12g}"
        raise InputError(f"{key} = {shown(value)} is beyond its limit: it must be {bound}")
    return float(value) + 0.0


def whole(value: object, key: str, low: float = 0, high: float = math.inf) -> int:
    """Read a whole number, which may be written as `1e4` or `100.0`."""
    if isinstance(value, str) and re.fullmatch(r"[0-9]{1,30}", value):
        value = int(value)
    elif isinstance(value, str):
        _refuse_commas(value, key, whole=True)
    checked = number(value, key, low, high)
    if not checked.is_integer():
        raise InputError(f"{key} = {shown(value)} must be a whole number")
    return value if isinstance(value, int) else int(checked)


def parameter(value: object, key: str, kind: Parameter) -> float | None:
    """Read a parameter's value, within what its `kind` allows."""
    if kind.default is None and (value is None or str(value).lower() == "none"):
        return None
    checked = (whole if kind.whole else number)(value, key, kind.low, kind.high)
    if kind.choices and checked not in kind.choices:
        raise InputError(
            f"{key} = {shown(value)} must be one of {', '.join(map(str, kind.choices))}"
        )
    return checked


def flag(value: object, key: str) -> bool:
    """Read true or false."""
    if str(value).lower() not in ("true", "false"):
        raise InputError(f"{key} = {shown(value)} must be true or false")
    return str(value).lower() == "true"


def choice(value: object, key: str, choices: Iterable[Key]) -> Key:
    """Read one of several words."""
    refuse_several(value, key.rpartition(" ")[2])
    return choose_name(value, choices, f"{key} cannot be")


def refuse_several(value: object, key: str) -> None:
    """Refuse a list or a range where one value belongs. It is nearly always meant as a sweep."""
    if (isinstance(value, list) and value) or (isinstance(value, dict) and "from" in value):
        raise InputError(
            f"{key} = {shown(value)} must be one value. To try several, move it under [sweep], "
            f"or use --set sweep.{key}=..."
        )


def listed(value: object) -> list[object]:
    """Return a list, or a single value as a list of one."""
    return list(value) if isinstance(value, list) else [value]


def table(value: object, where: str, keys: Iterable[Key], noun: str = "key") -> dict[Key, object]:
    """Return a table with its keys spelt properly. `where` is its header, or "" at the top."""
    if not isinstance(value, Mapping):
        raise InputError(f"{where} must be a table, not {shown(value)}")
    keys, spelt = list(keys), dict[Key, object]()
    for word, item in value.items():
        key = match_name(str(word), keys)
        if key is None:
            refuse_slipped(str(word), item, where)
            place = f" in {where}" if where else ""
            raise InputError(
                f"unknown {noun} {shown(word)}{place} (set to {shown(item)}). "
                + (_home_of(str(word), where) or suggestion(str(word), keys))
            )
        if item is None and noun != "parameter" and not where.startswith("press"):
            continue  # Python's way to leave a key out. For a parameter, None can be a value.
        if key in spelt:
            raise InputError(f"{key} is given twice{' in ' + where if where else ''}")
        spelt[key] = item
    return spelt


def refuse_slipped(word: str, value: object, where: str) -> None:
    """Refuse a key that has slipped into a table, as in TOML any key after a header does."""
    if where and (key := match_name(word, TOP_LEVEL)):
        raise InputError(
            f"{key} = {shown(value)} stands under {where}, but is a top-level key. "
            "Move it above the first [table]."
        )


def _refuse_commas(text: str, key: str, whole: bool) -> None:
    if re.fullmatch(r"\s*-?[\d.]+(,\s*[\d.]+)+\s*", text):
        advice = comma_advice(text.strip(), whole)
        advice = advice or f"To try several values, write sweep.{key}=[{text.strip()}]."
        raise InputError(f"{key} = {shown(text)} is not a number. {advice}")


def _home_of(word: str, where: str) -> str | None:
    homes = [name for name in ("record", "update") if match_name(word, SUBKEYS[name])]
    return f"It belongs under [{homes[0]}]." if homes else None
