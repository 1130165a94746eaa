"""Swept keys and points, named for a reader who has not seen the experiment file."""

import functools
import re

from hpcsim_analysis.formatting import FEWEST_DIGITS, digits_to_tell_apart, shown
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.reading.results import Results
from hpcsim_analysis.reading.setup import CONTROL

# Patterns of a key's full path. Presses and pulses are numbered only if there are several.
_NAMES = {
    r"parameters\.(.*)": r"\1",
    r"(press|pulse)(\.\d+)\.at": r"time of the \1\2",
    r"press(\.\d+)\.over": r"length of the press\1",
    r"press(\.\d+)\.(.*)": r"\2 after the press\1",
    r"pulse(\.\d+)\.remove": r"share removed by the pulse\1",
    r"initial\.(.*)\.count": r"\1 at the start",
    r"initial\.(.*)": r"\1 density at the start",
    r"initial": "start",
    r"size": "lattice size",
    r"record\.every": "steps between records",
    r"update\.(.*)": r"\1",
}

# What the built-in models' one-letter parameters are, for an axis.
_MEANINGS = {
    "prey-predator": {"m": "predators' death rate", "r": "prey's birth rate"},
    "cyclic": {"d": "X2's death rate", "n": "number of species"},
    "grassland": {"H": "landscape's Hurst exponent"},
    "evolving-lv": {
        "zeta": "weight of the sites",
        "w_P": "individual variability",
        "w_S": "spatial variability",
        "sigma": "prey's chance of birth",
        "mu": "predators' chance of death",
    },
}
_NEIGHBOURHOODS = {"von-neumann": "4 neighbours", "moore": "8 neighbours"}
_GREEK = {
    "alpha": "α",
    "beta": "β",
    "gamma": "γ",
    "delta": "δ",
    "zeta": "ζ",
    "mu": "μ",
    "sigma": "σ",
}


def axis_name(results: Results, key: str) -> str:
    """Return the key's name, after what it means. Equal keys get what their meanings share."""
    known = _MEANINGS.get(results.points[0].setup.model, {})
    paths = (results.swept[one] for one in _equal_keys(results, key))
    first, *others = (known.get(path.rpartition(".")[2], "").split() for path in paths)
    shared = [word for word in first if all(word in other for other in others)]
    return " ".join([*shared, key_name(results, key)])


@functools.lru_cache(maxsize=16)
def key_name(results: Results, key: str) -> str:
    """Name a key, with those that move with it and have the same values, as in "w_P = w_S"."""
    return " = ".join(_name(results, one) for one in _equal_keys(results, key))


def _equal_keys(results: Results, key: str) -> list[str]:
    tied = next((keys for keys in results.tied if key in keys), [key])
    return [k for k in tied if all(p.swept[k] == p.swept[key] for p in results.points)]


def value_name(results: Results, key: str, value: object) -> str:
    """Format a swept value with enough digits to tell it from the key's others."""
    digits = _digits(results, key)
    return shown(value, digits).replace("inf", "∞") if isinstance(value, float) else str(value)


@functools.lru_cache(maxsize=16)
def _digits(results: Results, key: str) -> int:
    return digits_to_tell_apart(results.values(key), FEWEST_DIGITS)


def time_name(results: Results) -> str:
    """Return the label of a time axis."""
    return "time" if results.points[0].setup.observed else "time (Monte Carlo steps)"


def point_name(results: Results, point: Point, keys: list[str] | None = None) -> str:
    """Name a point by these keys, or by all that are swept."""
    parts = {
        _setting(results, key, point.swept[key]): None
        for key in (point.swept if keys is None else keys)
        if not (key == CONTROL and results.has_controls) and not _only_follows(results, key)
    }
    twin = point.is_control and (keys is None or CONTROL in keys)
    return ", ".join([*parts, *["control"] * twin])


def _only_follows(results: Results, key: str) -> bool:
    """Return whether the key is a run's length that is swept with another, and so names nothing."""
    return key == "steps" and any(key in keys[1:] for keys in results.tied)


def _setting(results: Results, key: str, value: object) -> str:
    if results.swept[key] == "neighbourhood":
        return _NEIGHBOURHOODS.get(str(value), str(value))
    return f"{key_name(results, key)} = {value_name(results, key, value)}"


def _name(results: Results, key: str) -> str:
    path = results.swept[key]
    if path.endswith(".over") and "over" in results.points[0].setup.parameters:
        return key
    for pattern, template in _NAMES.items():
        if found := re.fullmatch(pattern, path):
            name = found.expand(template)
            break
    else:
        return key
    setups = [point.setup for point in results.points]
    for kind, several in [
        ("press", any(len(setup.presses) > 1 for setup in setups)),
        ("pulse", any(len(setup.pulses) > 1 for setup in setups)),
    ]:
        name = re.sub(rf"the {kind}\.(\d+)$", rf"{kind} \1" if several else f"the {kind}", name)
    name = re.sub(r"(?<=[a-z]{2})_(?=[a-z]{2})", " ", name)  # but w_P keeps its subscript
    return " ".join(_GREEK.get(word, word) for word in name.split())
