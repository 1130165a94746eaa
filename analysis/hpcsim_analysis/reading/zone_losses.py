"""When a species is lost from a zone: it stays away until the end, and cannot come back."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcsim_analysis.arrays import Flags, Integers
from hpcsim_analysis.reading.enclosure import enclosed_sites
from hpcsim_analysis.reading.point import SITES, Point, as_array
from hpcsim_analysis.reading.reachability import reachable


class Losses(NamedTuple):
    """The losses from a zone, by whole replica and species."""

    times: Integers  # the first kept step at which it was lost, or -1
    seen: Flags
    at_end: Flags
    follows: Flags  # by species: while it lives anywhere, it is in the zone or can come there


class _ZoneCounts(NamedTuple):
    """A zone's sites by replica and step, and the counts in and outside it also by species."""

    replicas: Integers
    steps: Integers
    inside: Integers
    outside: Integers
    sites: Integers  # of the zone
    valid: Flags


def zone_losses(point: Point, extinct: Integers) -> Losses:
    """Find when each replica lost each species from the zone.

    `extinct` are the steps at which the species died out on the whole lattice, or -1.
    """
    shape, ends = extinct.shape, point.last_steps[:, None]
    last_seen, last_possible = np.full((2, *shape), -1)
    first_absent, judge = np.full(shape, point.steps + 1), _Judge(point)
    follows = np.ones(shape[1], bool)
    for counts in _zone_counts(point):
        own, steps, valid = counts.replicas, counts.steps[..., None], counts.valid[..., None]
        there = (counts.inside > 0) & valid
        possible = there | (judge.can_come(counts, extinct[own]) & valid)
        follows &= judge.can_enter(counts, extinct[own])
        for last, now in (last_seen, there), (last_possible, possible):
            last[own] = np.maximum(last[own], np.where(now, steps, -1).max(axis=1))
        absent = np.where(valid & ~there, steps, point.steps + 1)
        first_absent[own] = np.minimum(first_absent[own], absent.min(axis=1))
    if point.setup.reactions is None and not any(one.add for one in point.setup.pulses):
        # Code cannot be read: what has been seen to appear in the zone may do so while it lives.
        appears = (first_absent < last_seen).any(axis=0) & judge.encloses
        living = np.where(extinct < 0, ends, extinct - 1)
        last_possible = np.where(appears, np.maximum(last_possible, living), last_possible)
    kept = np.union1d(as_array(point.window()), point.extra_steps)
    gone = np.minimum(kept.take(kept.searchsorted(last_possible, "right"), mode="clip"), ends)
    lost = (last_seen >= 0) & (last_possible < ends) & np.isin(point.species, point.organisms)
    return Losses(np.where(lost, gone, -1), last_seen >= 0, last_seen == ends, follows)


def _zone_counts(point: Point) -> Iterator[_ZoneCounts]:
    """Yield the counts at each kept step, and at each replica's last."""
    heads, count = point.heads, len(point.species)
    everywhere = replace(heads, zone=None)
    # Both are read with the same number of columns, so that their blocks have the same shape.
    for window in point.window(), point.extra_steps:
        inner = heads.blocks(("counts", *[SITES] * count), window, per_site=False)
        outer = everywhere.blocks(("counts", "counts"), window, per_site=False)
        for (replicas, records, values, valid), whole in zip(inner, outer, strict=True):
            inside, sites = values[..., :count].astype(np.int64), values[..., -1].astype(np.int64)
            outside = whole.values[..., :count].astype(np.int64) - inside
            yield _ZoneCounts(
                replicas, as_array(window[records])[None], inside, outside, sites, valid
            )
    zone = point.setup.record.zones.index(point.zone or "")
    last, sites = (
        np.concatenate([one.read(name, slice(len(one.done)))[one.done] for one in point.sources])
        for name in ("last_zone_counts", "last_zone_sites")
    )
    last, sites = last[:, None, zone, :count], sites[:, None, zone]
    outside = point.of_replicas("last_counts")[:, None] - last
    ends = point.last_steps[:, None]
    yield _ZoneCounts(np.arange(point.whole), ends, last, outside, sites, ends >= 0)


class _Judge:
    """Says which species can come into the zone, under the rules that led up to each step."""

    def __init__(self, point: Point) -> None:
        self._point, self._stages = point, point.setup.stages
        self._enclosed = np.array([enclosed_sites(point, one) or -1 for one in self._stages])
        self.encloses = bool((self._enclosed > 0).any())
        self._reachable = functools.cache(self._of_state)

    def can_come(self, counts: _ZoneCounts, extinct: Integers) -> Flags:
        starts = [stage.at for stage in self._stages]
        stage = np.searchsorted(starts, counts.steps).clip(1) - 1 + 0 * counts.sites
        enclosed = counts.sites == self._enclosed[stage]
        died = (extinct[:, None] >= 0) & (extinct[:, None] <= counts.steps[..., None])
        possible = ~(died & (counts.outside == 0))
        moving = np.array([bool(one.of_maps) for one in self._stages])[stage]
        if self._point.setup.reactions is None:
            return possible & (((counts.sites > 0) | moving) & ~enclosed)[..., None]
        supply = np.concatenate([counts.inside, counts.outside], axis=2).clip(max=2)
        if (background := self._point.background) is not None:  # habitat that returns is empty
            supply[moving, self._point.species.index(background)] = 2
        states = np.concatenate([np.stack([stage, enclosed], axis=2), supply], axis=2)
        rows = np.ascontiguousarray(states.reshape(-1, states.shape[2]), np.int32)
        kinds, index = np.unique(rows.view(f"V{rows[0].nbytes}"), return_inverse=True)
        found = np.array([self._reachable(kind.tobytes()) for kind in kinds])
        return np.asarray(possible & found[index.reshape(stage.shape)])

    def can_enter(self, counts: _ZoneCounts, extinct: Integers) -> Flags:
        """Return by species whether, wherever it lives outside, it could enter a bare zone."""
        bare = np.zeros_like(counts.inside)
        if (background := self._point.background) is not None:
            bare[..., self._point.species.index(background)] = counts.sites
        comes = self.can_come(counts._replace(inside=bare), extinct)
        return np.asarray((comes | (counts.outside == 0)).all(axis=(0, 1)))

    def _of_state(self, state: bytes) -> Flags:
        stage, enclosed, *supply = np.frombuffer(state, np.int32).tolist()
        reactions, rates = self._point.setup.reactions or [], self._stages[stage].rates
        return reachable(reactions, rates, np.reshape(supply, (2, -1)), bool(enclosed))
