"""A sweep's `{ from, to, count }` and `{ from, to, step }`."""

import math
from collections.abc import Mapping
from typing import Literal, get_args

import numpy as np

from hpcsim.errors import InputError, match_name
from hpcsim.experiment import limits, parsing

_Key = Literal["from", "to", "count", "step", "log"]
_KEYS: tuple[_Key, ...] = get_args(_Key)
_OTHER_LANGUAGES = ("start", "stop", "end", "min", "max", "num", "by", "step")


def is_range(table: Mapping[str, object]) -> bool:
    """Say whether a table is a range or meant as one, and not the next part of a dotted key."""
    return any(
        match_name(str(key), ("from", "to"))
        or (match_name(str(key), _OTHER_LANGUAGES) and isinstance(value, int | float))
        for key, value in table.items()
    )


def read_range(table: Mapping[str, object], label: str, whole: bool) -> list[float]:
    """Read a range with both its ends. If the key takes `whole` numbers, a log range is rounded."""
    table = {"step" if key in ("every", "by") else key: item for key, item in table.items()}
    given = parsing.table(table, f"the range of {label}", _KEYS)
    if "from" not in given or "to" not in given or ("count" in given) == ("step" in given):
        raise InputError(f"the range of {label} needs from, to, and either count or step")
    log = parsing.flag(given.get("log", False), f"{label}: log")
    first, last = (_end(given[key], f"{label}: {key}", log) for key in _KEYS[:2])
    if "count" in given:
        count = parsing.whole(given["count"], f"{label}: count", 1, limits.MOST_POINTS)
    elif log:
        raise InputError(f"the range of {label} is logarithmic, so give count in place of step")
    else:
        last, count = _last_step(first, last, _end(given["step"], f"{label}: step", False), label)
    if not log and isinstance(first, int) and isinstance(last, int):
        stride, rest = divmod(last - first, max(1, count - 1))
        if not rest:  # whole numbers stay exact, however large
            return [first + k * stride for k in range(count)]
    spaced = (np.geomspace if log else np.linspace)(float(first), float(last), count)
    # Rounded, so that 0.06 in a range is the very point that 0.06 in a list is.
    noise = 0 if log else 1e-14 * max(abs(first), abs(last))
    values = [float(f"{value:.12g}") if abs(value) > noise else 0.0 for value in spaced]
    if whole and log:
        return list(dict.fromkeys(map(round, values)))
    if whole and (odd := [value for value in values if not value.is_integer()]):
        raise InputError(
            f"{label} takes whole numbers, and its range has {odd[0]:g}. Give a whole step in "
            "place of count, or list the values"
        )
    return values


def _end(value: object, key: str, log: bool) -> float:
    checked = parsing.number(value, key, -1e30, 1e30)
    if log and checked < 1e-30:
        raise InputError(f"{key} = {checked:g} must be above 0 in a logarithmic range")
    return value if isinstance(value, int) else checked


def _last_step(first: float, last: float, step: float, label: str) -> tuple[float, int]:
    """Return the last value that whole steps reach, up or down, and the number of values."""
    span, step = abs(last - first), abs(step)
    if not step or span / step >= limits.MOST_POINTS:
        raise InputError(
            f"{label}: step = {step:g} makes more than the limit of {limits.MOST_POINTS:,} points"
        )
    steps = math.floor(span / step + 1e-9)
    return first + steps * (step if last >= first else -step), steps + 1
