"""Whether an experiment only adds to a stored one, and which of its points each stored one is."""

import json
from collections import defaultdict
from typing import cast

from hpcsim.errors import InputError, shown
from hpcsim.experiment.load import BOOKKEEPING
from hpcsim.experiment.parsing import Document
from hpcsim.storage.reading import StoredExperiment, StoredPoint, compare, source_changes

_Table = dict[str, object]
# What may grow. All other settings must be the same.
_FREE = ("steps", "replicas", "control", "press", "pulse", "record")


def match_points(stored: StoredExperiment, wanted: StoredExperiment, in_parts: bool) -> list[int]:
    """Return each stored point's place among the wanted ones. The error says what is in the way."""
    for change in source_changes(stored, wanted):
        raise InputError(change)
    before, now = _keying_paths(stored), _keying_paths(wanted)
    if changed := sorted({*before} ^ {*now}):
        raise InputError(
            f"{changed[0]} {'was' if changed[0] in before else 'was not'} swept, and a point's "
            "random numbers depend on which keys are. Give new values only to keys that were swept"
        )
    alike: dict[str, list[int]] = defaultdict(list)
    for index, point in enumerate(wanted["points"]):
        alike[_identity(point, now)].append(index)
    places = [0] * len(stored["points"])
    # Of points that differ only in length or replicas, the largest has the least choice.
    for index, old in sorted(enumerate(stored["points"]), key=lambda item: _size(item[1]))[::-1]:
        candidates = alike[_identity(old, before)]
        candidates.sort(
            key=lambda k: (wanted["points"][k]["swept"] != old["swept"], _size(wanted["points"][k]))
        )
        obstacles = [
            _obstacle(old["settings"], wanted["points"][k]["settings"]) for k in candidates
        ]
        if None not in obstacles:
            raise InputError(obstacles[0] if obstacles else _why_missing(old, wanted, in_parts))
        places[index] = candidates.pop(obstacles.index(None))
    return places


def _keying_paths(experiment: StoredExperiment) -> dict[str, str]:
    """Return the swept keys that enter the random streams: each one's path, and its label."""
    if experiment["points"][0]["settings"]["paired"]:
        return {}
    paths = {path: label for label, path in experiment["swept"].items()}
    free = (*BOOKKEEPING, "update.method")
    return {
        p: label for p, label in paths.items() if not any(f"{p}.".startswith(f"{k}.") for k in free)
    }


def _identity(point: StoredPoint, paths: dict[str, str]) -> str:
    fixed = {key: item for key, item in point["settings"].items() if key not in _FREE}
    keys = {path: point["swept"][label] for path, label in paths.items()}
    record = cast(_Table, point["settings"]["record"])
    return json.dumps(
        [fixed, keys, record["every"], record.get("zones"), point["control"]], sort_keys=True
    )


def _size(point: StoredPoint) -> tuple[int, int]:
    return cast(int, point["settings"]["steps"]), cast(int, point["settings"]["replicas"])


def _obstacle(old: Document, new: Document) -> str | None:
    steps = cast(int, old["steps"])
    for key in ("steps", "replicas"):
        if cast(int, new[key]) < cast(int, old[key]):
            return f"{key} was {old[key]}, and is now only {new[key]}"
    for kind in ("press", "pulse"):
        early = [one for one in cast(list[_Table], new[kind]) if cast(int, one["at"]) < steps]
        for change in compare(old[kind], early, kind):
            return f"{change}. A new press or pulse can come only from step {steps} on"
    was, now = (cast(_Table, one["record"]) for one in (old, new))
    if was["bins"] != now["bins"]:
        return f"record.bins was {was['bins']}, and is now {now['bins']}"
    if lost := {*cast(list[int], was["snapshots"])} - {*cast(list[int], now["snapshots"])}:
        return f"record.snapshots no longer has {shown(sorted(lost))}"
    pictured = min(cast(int, was["snapshot_replicas"]), cast(int, old["replicas"]))
    if was["snapshots"] and cast(int, now["snapshot_replicas"]) < pictured:
        return f"record.snapshot_replicas was {pictured}, and is now less"
    return None


def _why_missing(old: StoredPoint, wanted: StoredExperiment, in_parts: bool) -> str:
    if old["control"] and not any(new["control"] for new in wanted["points"]):
        return "control was true, and is now false"
    for new in wanted["points"]:
        same = all(new["swept"].get(key, value) == value for key, value in old["swept"].items())
        if same and new["control"] == old["control"]:
            was, now = (
                {key: item for key, item in one["settings"].items() if key not in _FREE[:-1]}
                for one in (old, new)
            )
            for change in compare(was, now, ""):
                if not change.startswith("record.snapshot"):
                    return change
    if in_parts:
        return (
            f"this --part no longer has the point {shown(old['swept'])}. Each point must stay in "
            "its part: add values only at the end of the first swept key"
        )
    return f"the sweep no longer has the point {shown(old['swept'])}"
