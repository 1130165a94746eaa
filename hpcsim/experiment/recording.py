"""`[record]`: the steps at which a replica's data are kept."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Literal, NamedTuple, get_args

from hpcsim.errors import InputError, choose_name, shown
from hpcsim.experiment import limits, parsing

# After a perturbation, extra counts lie this many times closer than the time that has passed.
_CLOSENESS = 8

# Where places differ, so many replicas take snapshots by default, if all of the run's fit in so
# many bytes. A share of 200 replicas has a standard error of at most 0.035.
MOST_PICTURED, SNAPSHOT_BYTES = 200, 10**9

_SpanKey = Literal["from", "to", "every", "step"]
_SPAN: tuple[_SpanKey, ...] = get_args(_SpanKey)


class Recording(NamedTuple):
    every: int
    snapshots: list[int]
    snapshot_replicas: int
    bins: int
    zones: Sequence[str] = ()


def read_record(table: object, steps: int, maps: Sequence[str]) -> Recording:
    """Read `[record]`."""
    given = parsing.table(table, "[record]", parsing.RECORD_KEYS)
    every = parsing.whole(given.get("every", 1), "record.every", 1, limits.MOST_STEPS)
    if steps // every > limits.MOST_RECORDS:
        raise InputError(
            f"steps = {steps:,} with record.every = {every} makes more than the limit of "
            f"{limits.MOST_RECORDS:,} records a replica: raise record.every"
        )
    replicas = given.get("snapshot_replicas", 1)
    named = parsing.listed(given.get("zones", []))
    zones = [choose_name(zone, maps, "record.zones: [maps] has no") for zone in named]
    if len(zones) > limits.MOST_ZONES:
        raise InputError(f"there are {len(zones)} zones, and the limit is {limits.MOST_ZONES}")
    return Recording(
        zones=list(dict.fromkeys(zones)),
        every=every,
        snapshots=_snapshot_times(given.get("snapshots", []), steps),
        snapshot_replicas=parsing.whole(replicas, "record.snapshot_replicas", 1, 1e18),
        bins=parsing.whole(given.get("bins", 20), "record.bins", 1, limits.MOST_BINS),
    )


def states_snapshot_replicas(table: object) -> bool:
    """Say whether `[record]` gives `snapshot_replicas`."""
    return "snapshot_replicas" in parsing.table(table, "[record]", parsing.RECORD_KEYS)


def default_snapshot_replicas(bytes_each: int) -> int:
    """Return how many take snapshots where places differ, from one replica's bytes in all."""
    return max(1, min(MOST_PICTURED, SNAPSHOT_BYTES // bytes_each))


def _snapshot_times(given: object, steps: int) -> list[int]:
    def time(value: object) -> int:
        step = parsing.whole(value, "record.snapshots")
        if step > steps:
            raise InputError(f"record.snapshots has {step}, after the last step (steps = {steps})")
        return step

    times: Sequence[int]
    if isinstance(given, Mapping):
        span = parsing.table(given, "record.snapshots", _SPAN)
        every = parsing.whole(
            span.get("every", span.get("step", 1)), "record.snapshots: every", 1, limits.MOST_STEPS
        )
        times = range(time(span.get("from", 0)), time(span.get("to", steps)) + 1, every)
        if not times:
            raise InputError(f"record.snapshots = {shown(given)} ends before it starts")
    else:
        times = sorted({time(value) for value in parsing.listed(given)})
    if len(times) > limits.MOST_SNAPSHOTS:
        raise InputError(
            f"{len(times):,} snapshots are over the limit of {limits.MOST_SNAPSHOTS:,}"
        )
    return list(times)


def extra_steps(perturbed_at: Sequence[int], every: int, steps: int) -> list[int]:
    """Return the steps between records whose counts are kept, so that no response is hidden.

    They are each perturbation's own step and those after it, ever sparser until the records are
    as close. `steps` only cuts the list short.
    """
    kept = []
    for at, following in pairwise([*sorted(set(perturbed_at)), steps + 1]):
        step = at
        while step < following and (gap := max(1, (step - at) // _CLOSENESS)) < every:
            kept.append(step)
            step += gap
    return [step for step in kept if step % every]
