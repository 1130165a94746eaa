"""What to run next to pin a threshold down, and the command that adds it to the file."""

import json
import math
import os
import re
import shlex
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from hpcsim_analysis.arrays import Floats
from hpcsim_analysis.reading.families import value_of
from hpcsim_analysis.reading.file import ResultsFile
from hpcsim_analysis.reading.results import Results
from hpcsim_analysis.statistics.averages import moments
from hpcsim_analysis.statistics.thresholds import Loss, Obstacle
from hpcsim_analysis.statistics.time_series import TimeSeries

_MOST_NEW = 6
_STRIDES = np.array([1, 2, 4])  # past a sweep's end, in halves of its width
_TAIL = 0.01  # a share that is lost or kept, and says little of where half are
_FOR_A_SEED = 1000  # replicas
_RECORDS = 500  # in a run whose records were too sparse
_MORE, _FAR_MORE = 4, 10  # factors for the steps, the replicas or a side

Changes = dict[str, object]


def next_command(results: Results, key: str, losses: Sequence[Loss]) -> str:
    """Return the command that cures what hides a threshold, or else adds values of the key.

    Where those would tell nothing new, more replicas or more steps.
    """
    cures = next(filter(None, (_cures(results, loss) for loss in losses)), [])
    changes = {path: value for cure in cures for path, value in cure.changes.items()}
    if all(cure.with_values for cure in cures):
        changes |= _more_values(results, key, losses)
    new_file = next((cure.new_file for cure in cures if cure.new_file), "")
    changes = changes or _more_of_the_same(results, losses)
    return _words(results.files[0], changes, len(results.files), new_file)


class _Cure(NamedTuple):
    changes: Changes
    new_file: str = ""  # what its name ends in, if --extend cannot make these changes
    with_values: bool = False  # whether a coarse sweep may be to blame as well


def _is_coarse(loss: Loss) -> bool:
    """Return whether the persistence is little more than bracketed."""
    partly = (loss.shares > _TAIL) & (loss.shares < 1 - _TAIL)
    return bool(np.isfinite(loss.persistence.value) and partly.sum() <= 1 and not loss.fit)


def _cures(results: Results, loss: Loss) -> list[_Cure]:
    """Return the cures of a loss's obstacles, but for those that change what the user sweeps."""
    # While the persistence is only bracketed, values come before a larger or a longer run.
    later = ("small lattice", "short run") if _is_coarse(loss) else ()
    cures = filter(None, (_cure(one, loss) for one in loss.obstacles if one not in later))
    own = f"initial.{loss.nearest.point.species[loss.nearest.species]}"
    paths = results.swept.values()
    swept = {"initial" if f"{path}.".startswith(f"{own}.") else path for path in paths}
    return [cure for cure in cures if next(iter(cure.changes)) not in swept]


def _cure(obstacle: Obstacle, loss: Loss) -> _Cure | None:
    series, point, since = loss.nearest, loss.nearest.point, loss.nearest.measurement.since
    length = point.steps - since
    match obstacle:
        case "spent sites":
            changes: Changes = {"initial": _seed_start(series), "stop": "any-extinct"}
            if "replicas" not in point.swept:
                changes["replicas"] = max(_FOR_A_SEED, point.setup.replicas)
            return _Cure(changes, "seed")
        case "patchy start":
            pulses: Changes = {"pulse": [], "control": False} if _only_placing(series) else {}
            return _Cure({"initial": _full_start(series, patchy=True)} | pulses, "full")
        case "other stop":
            return _Cure({"stop": "never"}, "unstopped")
        case "thin start" if since:  # no other start would help, but it is forgotten in time
            return _Cure({"steps": since + _MORE * length}, with_values=True)
        case "thin start":
            return _Cure({"initial": _full_start(series)}, "full")
        case "small lattice" if not point.setup.settings.get("maps"):
            larger = [side * (_MORE if side > 1 else 1) for side in point.domain.shape]
            return _Cure({"size": larger}, "larger")
        case "sparse records":
            every = max(1, min(point.every // _FAR_MORE, length // _RECORDS))
            every = (
                math.gcd(every, series.measurement.period)
                if series.measurement.period > 1
                else every
            )
            return _Cure(
                {"record.every": every}, "denser", with_values=loss.transition == "unclear"
            )
        case "short run" | "slow stage":
            return _Cure({"steps": since + _FAR_MORE * length})
    return None


def _only_placing(series: TimeSeries) -> bool:
    """Return whether there are pulses, without which a full start has the same threshold."""
    point, own = series.point, series.point.species[series.species]
    pulses, swept = point.setup.pulses, point.sources[0].file.experiment.swept.values()
    brought = {name for one in pulses for name in (one.leave, *one.add)} & {*point.organisms}
    needed = brought - {own} or any(one.every for one in pulses)
    return bool(pulses) and not (needed or any(path.startswith("pulse") for path in swept))


def _other_starts(series: TimeSeries) -> Changes:
    """Return what the table `initial` gives other species.

    The first needs none, as it fills the rest.
    """
    point, given = series.point, series.point.setup.settings.get("initial")
    others = set(point.species) - {point.species[series.species]}
    others -= {point.species[0]} & {point.background}
    table = given if isinstance(given, dict) else _first_densities(series)
    return {name: amount for name, amount in table.items() if name in others and amount}


def _first_densities(series: TimeSeries) -> Changes:
    point = replace(series.point, zone=None)
    densities = np.nan_to_num(moments(point, range(1)).mean[0]).tolist()
    return {name: _scaled(one, 1) for name, one in zip(point.species, densities, strict=True)}


def _scaled(amount: object, factor: float) -> object:
    """Scale a count, a density or a formula.

    A density is rounded down, so that the sum stays in 1.
    """
    if isinstance(amount, dict):
        return {"count": max(1, int(amount["count"] * factor))}
    if isinstance(amount, int | float):
        return math.floor(amount * factor * 1e6 + 1e-6) / 1e6
    return f"({amount})*{factor:.6g}"


def _seed_start(series: TimeSeries) -> Changes:
    """Return a start from one seed.

    The others share the sites that it gives up, or the seed would meet a thinner population.
    """
    name, given = series.point.species[series.species], series.point.setup.settings.get("initial")
    own = given.get(name) if isinstance(given, dict) else None
    factor = (
        (1 - 1 / series.measurement.sites) / (1 - own) if isinstance(own, float) and own < 1 else 1
    )
    others = {other: _scaled(amount, factor) for other, amount in _other_starts(series).items()}
    return others | {name: {"count": 1}}


def _full_start(series: TimeSeries, patchy: bool = False) -> Changes:
    """Return a start on all the sites, or on half beside others.

    What never changes is terrain, and stays.
    """
    point, others = series.point, _other_starts(series)
    fixed = dict(zip(point.species, series.measurement.fixed, strict=True))
    terrain = {name: amount for name, amount in others.items() if fixed[name]}
    amounts = _first_densities(series) if patchy else others
    room = 1 - sum(amount for amount in terrain.values() if isinstance(amount, int | float))
    living = {name: _scaled(amounts[name], 0.5) for name in others if name not in terrain}
    halve = living or not all(isinstance(amount, int | float) for amount in terrain.values())
    own = _scaled(room, 0.5 if halve else 1)
    return terrain | living | {point.species[series.species]: own}


def _more_values(results: Results, key: str, losses: Sequence[Loss]) -> Changes:
    file = results.files[0]
    parted = "--part" in (file.arguments or [])
    points = [one for one in results.unselected if not one.is_control]
    old = {value_of(one, key): one for one in points if math.isfinite(value_of(one, key))}
    share = _is_a_share(results, key)
    new = np.array([float(f"{one:.10g}") for loss in losses for one in _values_for(loss, share)])
    whole = all(isinstance(value, int) for value in old)
    new = np.setdiff1d(new.round() if whole else new, [*old])
    new = np.unique(
        new[np.linspace(0, len(new) - 1, _MOST_NEW * bool(len(new))).round().astype(int)]
    )
    if not len(new):
        return {}
    tied = next(labels for labels in file.experiment.axes if key in labels)
    columns = {
        k: _with_values(new, [*old], [one.setup.as_swept[k] for one in old.values()]) for k in tied
    }
    if len(tied) > 1:
        return {"sweep": _whole_sweep(results, columns)}
    return {f"sweep.{key}": columns[key] if parted else sorted(cast(list[float], columns[key]))}


def _more_of_the_same(results: Results, losses: Sequence[Loss]) -> Changes:
    """Ask for more steps as long as the lattice has room for them, and otherwise for replicas."""
    series = losses[0].nearest
    if series.usable == len(series.times) and "steps" not in results.swept:
        return {"steps": _MORE * series.point.steps}
    if "replicas" not in results.swept:
        return {"replicas": _MORE * series.point.setup.replicas}
    return {"sweep.replicas": [_MORE * int(one) for one in results.values("replicas")]}


def _is_a_share(results: Results, key: str) -> bool:
    """Return whether a key may not pass 1. Of a reaction's parameter, only its use can tell."""
    setup, path = results.points[0].setup, results.swept[key]
    name, texts = path.rpartition(".")[2], " ".join(one.text for one in setup.reactions or [])
    rate = setup.reactions is not None and not setup.discrete and name in setup.parameters
    return not rate or bool(re.search(rf"\b1\s*-\s*{re.escape(name)}\b", texts))


def _values_for(loss: Loss, share: bool) -> Floats:
    values, (low, high) = loss.values, loss.between
    if loss.transition == "none" and not _is_coarse(loss):
        return _beyond(loss, share)
    if loss.fit:
        step = _round_down(max(loss.fit.resolution, 2 * float(loss.threshold.stderr)))
        new = (round(float(loss.threshold.value) / step) + np.array([-1, 0, 1])) * step
        low, high = values[[0, -1]]
    else:
        half = loss.persistence.value
        if np.isnan(low) or (loss.transition == "unclear" and low < half < high):
            above = values.searchsorted(half).clip(1, len(values) - 1)
            low, high = values[above - 1], values[above]
        step = _round_down((high - low) / _MORE)
        new = np.arange(math.ceil(low / step), high / step) * step
    apart = np.abs(new[:, None] - values).min(axis=1) > step / _MORE
    return new[apart & (new > low) & (new < high)]


def _beyond(loss: Loss, share: bool) -> Floats:
    """Return values past the end at which the threshold would lie.

    Rates stay above 0, and shares below 1.
    """
    values, fates = loss.values, {series.fate for series in loss.all_series}
    if loss.bar == "patchy habitat":  # only the persistence can be found
        fates = {"lasts" if (loss.shares < 1 / 2).any() else "dies"}
    sides = [-1, 1] if fates == {"unclear"} else [loss.lasting * (-1 if "lasts" in fates else 1)]
    steps, shares, found = (
        _round_down(np.ptp(values) / 2) * _STRIDES,
        1 - _STRIDES / (_STRIDES[-1] + 1),
        [],
    )
    for side in sides:
        end = values[0 if side < 0 else -1]
        further = end + side * steps
        if values[0] >= 0 >= further.min():
            further = end * shares
        elif share and end < 1 < further.max():
            further = 1 - (1 - end) * shares
        found += [*further]
    return np.array(found)


def _round_down(step: float) -> float:
    """Round down to 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(step) + 1e-9)
    return max(factor * power for factor in (1, 2, 5) if factor * power <= step * (1 + 1e-8))


def _with_values(new: Floats, keys: list[float], old: list[object]) -> list[object]:
    """Extend a key's values.

    One that moves in step with the chosen key goes on along straight lines.
    """
    order = np.argsort(keys)
    x, y = np.array(keys, float)[order], np.array(old, object)[order]
    if not all(isinstance(value, int | float) for value in old):
        return [*old, *y[np.abs(new[:, None] - x).argmin(axis=1)]]
    at = x.searchsorted(new).clip(1, len(x) - 1)
    more = y[at - 1] + (y[at] - y[at - 1]) * (new - x[at - 1]) / (x[at] - x[at - 1])
    whole = all(isinstance(value, int) for value in old)
    return [*old, *(round(value) if whole else float(f"{value:.12g}") for value in more)]


def _whole_sweep(results: Results, columns: dict[str, list[object]]) -> dict[str, object]:
    """Return the sweep with these columns replaced.

    Keys that move in step can only be changed all at once.
    """
    axes, setups = [], [one.setup for one in results.unselected if not one.is_control]
    for labels in results.files[0].experiment.axes:
        rows = {str(row := [one.as_swept[k] for k in labels]): row for one in setups}
        given = dict(zip(labels, map(list, zip(*rows.values(), strict=True)), strict=True))
        axes.append({label: columns.get(label, values) for label, values in given.items()})
    return {"together": axes}


def _words(file: ResultsFile, changes: Changes, files: int, new_file: str) -> str:
    earlier = list(zip(*[iter(file.arguments or [])] * 2, strict=True))
    replaced = tuple(f"{key}{after}" for key in changes for after in "=.")
    kept = [pair for pair in earlier if not pair[1].startswith(replaced)]
    added = [("--set", f"{key}={_toml(value)}") for key, value in changes.items()]
    path = file.path.relative_to(Path.cwd()) if file.path.is_relative_to(Path.cwd()) else file.path
    path = path.with_stem(f"{path.stem}-{new_file}") if new_file else path
    written = file.experiment_text and file.source != "experiment"
    words = ["hpcsim", "run", file.source if written else "EXPERIMENT", "-o", os.fspath(path)]
    words += [word for pair in kept + added for word in pair] + ["--extend"] * (not new_file)
    command, parts = shlex.join(words), int(dict(earlier).get("--part", "1/1").partition("/")[2])
    remarks = [
        *["in Python, give these as overrides"] * (not written),
        *["with any --set that the run had"] * bool(written and file.arguments is None),
        *["and likewise for the other files"] * (files > 1),
        *[f"but first analyse all {parts} parts together"] * (files < parts),
    ]
    return f"{command}  # {'; '.join(remarks)}" if remarks else command


def _toml(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_toml(k)} = {_toml(item)}' for k, item in value.items())}}}"
    return json.dumps(value, ensure_ascii=False)
