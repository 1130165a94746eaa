"""The `[sweep]` table: its axes, and the points that they span."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from hpcsim.engines.interface import Parameter
from hpcsim.errors import InputError, match_name, shown
from hpcsim.experiment import limits, parsing
from hpcsim.experiment.paths import KeyPath, resolve, takes_whole_numbers
from hpcsim.experiment.ranges import is_range, read_range

_NOT_SWEPT = ("model", "species", "paired", "sweep", "control", "background")


class Swept(NamedTuple):
    label: str  # the key as the user named it, which heads its column in the analysis
    path: KeyPath
    values: Sequence[object]


# The keys of one axis move in step.
Axis = list[Swept]


def read_axes(sweep: object, parameters: Mapping[str, Parameter]) -> list[Axis]:
    """Read `[sweep]` into axes, each of which has the keys that move together."""
    if not isinstance(sweep, Mapping):
        raise InputError(f"[sweep] must be a table, not {shown(sweep)}")
    axes: list[Axis] = []
    for word, value in sweep.items():
        if match_name(str(word), ["together"]):
            axes += [_tied(tied, parameters) for tied in parsing.listed(value)]
        else:
            axes += [[read_key(key, item, parameters)] for key, item in _flatten({word: value})]
    paths = [swept.path for axis in axes for swept in axis]
    for path in paths:
        if paths.count(path) > 1:
            raise InputError(f"{'.'.join(path)} is swept twice")
    return axes


def read_key(key: str, value: object, parameters: Mapping[str, Parameter]) -> Swept:
    """Read one swept key and its values."""
    try:
        path = resolve(key, parameters)
    except InputError as error:
        raise InputError(f"in [sweep]: {error}") from None
    label = ".".join(path) if "." in key else path[-1]
    if not isinstance(value, list | Mapping):
        if not (isinstance(value, str) and "," in value):
            parsing.refuse_slipped(key, value, "[sweep], which takes lists")
        raise InputError(
            f"[sweep] {label} = {shown(value)} must be a list in square brackets, such as "
            "[0.1, 0.2] or [100, 1000], or a range such as { from = 0, to = 1, step = 0.1 }"
        )
    if path[0] in _NOT_SWEPT:
        raise InputError(f"{label} cannot be swept: run one experiment for each")
    values = (
        value
        if isinstance(value, list)
        else read_range(value, label, takes_whole_numbers(path, parameters))
    )
    if not values:
        raise InputError(f"[sweep] {label} has no values")
    return Swept(label, path, values)


def override(axes: list[Axis], new: Swept) -> list[Axis]:
    """Put `new` in place of what was swept for its key. One value leaves a tie in place."""
    if not any(old.path == new.path for axis in axes for old in axis):
        return [*axes, [new]]
    changed = []
    for axis in axes:
        values = [*new.values] * (len(axis[0].values) if len(axis) > 1 == len(new.values) else 1)
        changed.append(
            [old._replace(values=values) if old.path == new.path else old for old in axis]
        )
        _check_lengths(changed[-1])
    return changed


def count_points(axes: list[Axis]) -> int:
    """Count a sweep's points, and refuse too many."""
    count = math.prod(len(axis[0].values) for axis in axes)
    if count > limits.MOST_POINTS:
        raise InputError(f"the sweep has {count:,} points, and the limit is {limits.MOST_POINTS:,}")
    return count


def combinations(axes: list[Axis]) -> Iterator[list[tuple[Swept, object]]]:
    """Yield each point's values. The last axis changes fastest."""
    for indices in itertools.product(*(range(len(axis[0].values)) for axis in axes)):
        yield [
            (swept, swept.values[i])
            for axis, i in zip(axes, indices, strict=True)
            for swept in axis
        ]


def _tied(table: object, parameters: Mapping[str, Parameter]) -> Axis:
    if not isinstance(table, Mapping) or not table:
        raise InputError("[sweep.together] must be a table of keys with equally many values")
    axis = [read_key(key, value, parameters) for key, value in _flatten(table)]
    _check_lengths(axis)
    return axis


def _check_lengths(axis: Axis) -> None:
    if len({len(swept.values) for swept in axis}) > 1:
        lengths = ", ".join(f"{swept.label} has {len(swept.values)}" for swept in axis)
        raise InputError(f"keys in [sweep.together] need equally many values, but {lengths}")


def _flatten(table: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    """Yield dotted keys with their values. TOML reads an unquoted `press.1.m` as nested tables."""
    for word, value in table.items():
        inner = value if isinstance(value, Mapping) and prefix.count(".") < 4 else {}
        if inner and not is_range(inner):
            yield from _flatten(inner, f"{prefix}{word}.")
        else:
            yield f"{prefix}{word}", value
