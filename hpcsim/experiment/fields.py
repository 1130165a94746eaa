"""Reading single values and tables, with messages that name the key and the value."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

from hpcsim.engines.interface import Parameter
from hpcsim.errors import InputError, choose_name, match_name, shown, suggestion

TOP_LEVEL = (
    *("model", "size", "steps", "replicas", "seed", "neighbourhood", "stop", "limit", "paired"),
    *("species", "reactions", "parameters", "initial", "press", "pulse", "sweep", "record"),
    *("update", "control", "background"),
)
# A parameter may have one of these names too, and then a bare word means the parameter.
SHADOWED = ("control", "background")
SUBKEYS = {
    "record": ("every", "snapshots", "snapshot_replicas", "bins"),
    "update": ("scheme", "tile", "window", "method"),
    "pulse": ("at", "remove", "species", "leave"),
}


def number(value: Any, key: str, low: float = 0, high: float = math.inf) -> float:
    if isinstance(value, str):
        if re.fullmatch(r"\s*-?\d+,\d+\s*", value):
            raise InputError(f"{key} = {shown(value)} has a decimal comma: write a point")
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


def whole(value: Any, key: str, low: float = 0, high: float = math.inf) -> int:
    """`1e4` and `100.0` are whole numbers too."""
    if isinstance(value, str) and re.fullmatch(r"[0-9]{1,30}", value):
        value = int(value)
    checked = number(value, key, low, high)
    if not checked.is_integer():
        raise InputError(f"{key} = {shown(value)} must be a whole number")
    return value if isinstance(value, int) else int(checked)


def parameter(value: Any, key: str, kind: Parameter) -> float | None:
    if kind.default is None and (value is None or str(value).lower() == "none"):
        return None
    checked = (whole if kind.whole else number)(value, key, kind.low, kind.high)
    if kind.choices and checked not in kind.choices:
        raise InputError(
            f"{key} = {shown(value)} must be one of {', '.join(map(str, kind.choices))}"
        )
    return checked


def flag(value: Any, key: str) -> bool:
    if str(value).lower() not in ("true", "false"):
        raise InputError(f"{key} = {shown(value)} must be true or false")
    return str(value).lower() == "true"


def choice(value: Any, key: str, choices: Iterable[str]) -> str:
    return choose_name(value, choices, f"{key} cannot be")


def listed(value: Any) -> list[Any]:
    """A list, or a single value as a list of one."""
    return list(value) if isinstance(value, list) else [value]


def table(value: Any, where: str, keys: Iterable[str], noun: str = "key") -> dict[str, Any]:
    """A table with its keys spelt properly. `where` is its header, or "" for the top level."""
    if not isinstance(value, Mapping):
        raise InputError(f"{where} must be a table, not {shown(value)}")
    keys, spelt = list(keys), {}
    for word, item in value.items():
        key = match_name(str(word), keys)
        if key is None:
            refuse_slipped(str(word), item, where)
            place = f" in {where}" if where else ""
            raise InputError(
                f"unknown {noun} {shown(word)}{place} (set to {shown(item)}). "
                + (_home_of(str(word), where) or suggestion(str(word), keys))
            )
        if key in spelt:
            raise InputError(f"{key} is given twice{' in ' + where if where else ''}")
        spelt[key] = item
    return spelt


def refuse_slipped(word: str, value: Any, where: str) -> None:
    """In TOML, a key after a header belongs to that table, which is easily overlooked."""
    if where and (key := match_name(word, TOP_LEVEL)):
        raise InputError(
            f"{key} = {shown(value)} stands under {where}, but is a top-level key. "
            "Move it above the first [table]."
        )


def _home_of(word: str, where: str) -> str | None:
    homes = [name for name in ("record", "update") if match_name(word, SUBKEYS[name])]
    return f"It belongs under [{homes[0]}]." if homes else None
