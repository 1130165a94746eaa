"""Swept keys and points, named for a reader who has not seen the experiment file."""

import re

from hpcsim_analysis.formatting import FEWEST_DIGITS, digits_to_tell_apart, shown
from hpcsim_analysis.reading.point import CONTROL, Point
from hpcsim_analysis.reading.results import Results

# Patterns of a key's full path. Presses and pulses are numbered only if there are several.
_NAMES = {
    r"parameters\.(.*)": r"\1",
    r"(press|pulse)(\.\d+)\.at": r"time of the \1\2",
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
    """The key's name, after what it means if that is known."""
    name, path = key_name(results, key), results.swept[key]
    meanings = _MEANINGS.get(results.points[0].settings["model"], {})
    known = " = " not in name and path.startswith(("parameters.", "press."))
    return f"{meanings.get(path.rpartition('.')[2], '') if known else ''} {name}".strip()


def key_name(results: Results, key: str) -> str:
    """With the keys that move with it and have the same values, as in "w_P = w_S"."""
    tied = next((keys for keys in results.tied if key in keys), [key])
    equal = [k for k in tied if all(p.swept[k] == p.swept[key] for p in results.points)]
    return " = ".join(_name(results, one) for one in equal)


def value_name(results: Results, key: str, value: object) -> str:
    digits = digits_to_tell_apart(results.values(key), FEWEST_DIGITS)
    return shown(value, digits).replace("inf", "∞") if isinstance(value, float) else str(value)


def point_name(results: Results, point: Point, keys: list[str] | None = None) -> str:
    """By these keys, or by all that are swept."""
    parts = {
        f"{key_name(results, key)} = {value_name(results, key, point.swept[key])}": None
        for key in (point.swept if keys is None else keys)
        if not (key == CONTROL and results.has_controls)
    }
    twin = point.is_control and (keys is None or CONTROL in keys)
    return ", ".join([*parts, *["control"] * twin])


def _name(results: Results, key: str) -> str:
    path = results.swept[key]
    for pattern, template in _NAMES.items():
        if found := re.fullmatch(pattern, path):
            name = found.expand(template)
            break
    else:
        return key
    for kind in ("press", "pulse"):
        several = any(len(point.settings[kind]) > 1 for point in results.points)
        name = re.sub(rf"the {kind}\.(\d+)$", rf"{kind} \1" if several else f"the {kind}", name)
    name = re.sub(r"(?<=[a-z]{2})_(?=[a-z]{2})", " ", name)  # but w_P keeps its subscript
    return " ".join(_GREEK.get(word, word) for word in name.split())
