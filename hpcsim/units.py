"""Sizes and durations, as people read and write them."""

import math
import re
from datetime import timedelta

from hpcsim.errors import InputError, shown

_SECONDS = {"d": 86400, "h": 3600, "m": 60, "s": 1}
_PART = r"(\d+\.?\d*|\.\d+)\s*(d|h|m|s)(?:ays?|ours?|rs?|in(?:ute)?s?|ec(?:ond)?s?)?\s*"
_BYTES = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"]


def format_bytes(count: float) -> str:
    """Word a number of bytes with its unit."""
    power = min(len(_BYTES) - 1, int(math.log2(max(count, 1) * 1.024) // 10))
    return f"{count / 1024**power:.3g} {_BYTES[power]}"


def parse_bytes(text: str, what: str) -> float:
    """Read a size such as 500M or 4G."""
    found = re.fullmatch(r"(\d+\.?\d*)\s*([KMGT])(i?B)?", text.strip(), re.IGNORECASE)
    if not found:
        raise InputError(f"{what} {shown(text)} is not a size such as 500M or 4G")
    return float(found[1]) * 1024.0 ** ("KMGT".index(found[2].upper()) + 1)


def format_duration(seconds: float) -> str:
    """Word a number of seconds in the unit that suits it."""
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.{int(seconds < 10 * length)}f} {unit}"
    return f"{seconds:.{int(seconds < 10)}f} s"


def parse_duration(duration: str | float | timedelta, what: str) -> float:
    """Read seconds from a number of them, from `1h30m`, or as Slurm writes a time with colons."""
    if isinstance(duration, timedelta):
        duration = duration.total_seconds()
    text = str(duration).strip().lower()
    if found := re.fullmatch(r"(?:(?:(\d+)-)?(\d+):)?(\d+):(\d+)", text):
        return sum(
            float(part or 0) * s for part, s in zip(found.groups(), _SECONDS.values(), strict=True)
        )
    if re.fullmatch(f"(?:{_PART})+", text):
        return sum(float(amount) * _SECONDS[unit] for amount, unit in re.findall(_PART, text))
    try:
        if float(text) >= 0:
            return float(text)
    except ValueError:
        pass
    raise InputError(f"{what} {shown(duration)} is not a duration such as 90, 45m, 2h or 1:30:00")
