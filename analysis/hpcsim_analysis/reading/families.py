"""The points of a sweep that differ only in one key, which is a number."""

import math
from typing import cast

from hpcsim_analysis.errors import AnalysisError, choose
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.reading.results import Results

_OF_THE_RUN = "seed", "size", "steps", "replicas", "record", "update", "limit"


def choose_key(results: Results, word: str | None) -> str | None:
    """Return the key asked for, by default the one with most values that changes the rules."""
    keys = [key for tied in results.tied for key in tied]
    if word is not None:
        key = choose(word, keys, "axis of the sweep")
        if not _is_a_number(results, key):
            raise AnalysisError(f"--key {key} must be a key whose swept values are numbers")
        if results.swept[key].partition(".")[0] in _OF_THE_RUN:
            raise AnalysisError(f"--key {key} is no rate, and no part of the start")
        return key
    able = [
        key
        for key in keys
        if _is_a_number(results, key)
        and results.swept[key].partition(".")[0] not in (*_OF_THE_RUN, "initial")
    ]
    return max(able, key=lambda key: len(results.values(key)), default=None)


def moving_with(results: Results, key: str) -> list[str]:
    """Return the keys of this key's axis, itself among them."""
    return next(keys for keys in results.tied if key in keys)


def value_of(point: Point, key: str) -> float:
    """Return a point's value of a numeric swept key."""
    return cast(float, point.swept[key])


def why_no_controls(results: Results, key: str) -> str | None:
    """Return the reason, if there are controls and they form no family along this key."""
    paths = (results.swept[one].partition(".")[0] for one in moving_with(results, key))
    if any(point.is_control for point in results.points) and {*paths} <= {"press", "pulse"}:
        return f"controls have no presses or pulses, so they do not change along {key}"
    return None


def families_along(results: Results, key: str) -> list[list[Point]]:
    """Return the families, each in the order of the key and without infinite values.

    Controls are families of their own.
    """
    idle = why_no_controls(results, key)
    others = [other for other in results.swept if other not in moving_with(results, key)]
    families: dict[tuple[object, ...], list[Point]] = {}
    for point in sorted(results.points, key=lambda point: value_of(point, key)):
        if point.whole and not (idle and point.is_control) and math.isfinite(value_of(point, key)):
            families.setdefault(tuple(point.swept[other] for other in others), []).append(point)
    return sorted(families.values(), key=lambda family: family[0].setup.number)


def _is_a_number(results: Results, key: str) -> bool:
    return all(type(value) in (int, float) for value in results.values(key))
