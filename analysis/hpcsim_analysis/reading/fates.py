"""What became of each species in each replica.

Format 1 took the first count of 0 for an extinction. Points with replicas of that format are judged
again from their records: a species is extinct once it has been there, is gone, and cannot come
back.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcsim_analysis.arrays import Flags, Integers
from hpcsim_analysis.reading.file import STOPPED_EXTINCT
from hpcsim_analysis.reading.point import Point, as_array
from hpcsim_analysis.reading.zone_losses import zone_losses


class Fates(NamedTuple):
    """What became of the species, by whole replica and species."""

    times: Integers  # of the first extinction, or -1
    seen: Flags  # it has been there
    at_end: Flags  # it is there at the last step
    returns: Flags  # by species: a count of 0 need not be its end
    known: Flags  # by species: the records tell which replicas lost it
    timed: Flags  # by species: and when
    by_record: Flags  # by species: a time is the first kept step after the loss, and not its own

    def has(self, replicas: Integers, steps: Integers, present: Flags) -> Flags:
        """Return by replica, step and species whether it is there, or between two appearances."""
        times = self.times[replicas, None]
        between = (self.seen[replicas] & self.returns)[:, None]
        return present | (between & ((times < 0) | (steps[..., None] < times)))


def read_fates(point: Point) -> Fates:
    """Read what became of each species in a point, or in its zone."""
    if point.zone is not None:
        return _of_zone(point)
    if len(point.sources) == 1:
        return _of_one_file(point)
    parts = [_of_one_file(Point(point.setup, [source])) for source in point.sources]
    times, seen, at_end, returns, known, timed, by_record = zip(*parts, strict=True)
    return Fates(
        times=np.concatenate(times),
        seen=np.concatenate(seen),
        at_end=np.concatenate(at_end),
        returns=np.any(returns, axis=0),
        known=np.all(known, axis=0),
        timed=np.all(timed, axis=0),
        by_record=np.any(by_record, axis=0),
    )


def _of_zone(point: Point) -> Fates:
    """Return the fates within a zone.

    A species that leaves the zone only by dying out everywhere has those times, to the step.
    """
    extinct = read_fates(replace(point, zone=None)).times
    times, seen, at_end, follows = zone_losses(point, extinct)
    kept = np.union1d(as_array(point.window()), point.extra_steps)
    noted = np.minimum(kept[kept.searchsorted(extinct)], point.last_steps[:, None])
    together = follows & ((times < 0) | ((extinct >= 0) & (times == noted))).all(axis=0)
    sure = np.ones(len(point.species), bool)
    times = np.where(together & (times >= 0), extinct, times)
    return Fates(times, seen, at_end, sure, sure, sure, ~together & (point.every > 1))


def _of_one_file(point: Point) -> Fates:
    times, count = point.of_replicas("extinction_time"), len(point.species)
    reactions = point.setup.reactions
    made = {k for one in reactions or [] for k in one.after if k not in one.before}
    returns = np.array([reactions is None or k in made for k in range(count)])
    if not point.keeps_between or point.background != point.setup.background_as_run:
        return _judge_again(point, times, returns)
    seen, at_end = (point.of_replicas(name) > 0 for name in ("seen", "last_counts"))
    sure = np.ones(count, bool)
    return Fates(times, seen, at_end, returns, sure, sure, ~sure)


def _judge_again(point: Point, stored: Integers, returns: Flags) -> Fates:
    organisms = np.isin(point.species, point.organisms)
    is_code = point.setup.reactions is None
    seen, at_record, unaided = np.zeros((3, *stored.shape), bool)
    doomed_at, lifeless_at = np.full((2, *stored.shape), -1)
    window, pulsed = point.window(), [at for one in point.setup.pulses for at in one.times]
    for replicas, records, counts, valid in point.blocks(("counts",), window, per_site=False):
        steps, present = as_array(window[records]), counts > 0
        known_so_far = np.logical_or.accumulate(present, axis=1) | seen[replicas, None]
        known_so_far |= (stored[replicas, None] > 0) & (stored[replicas, None] <= steps[:, None])
        gone = known_so_far & ~present & valid[:, :, None]
        lifeless = gone & ~present[:, :, organisms].any(axis=2, keepdims=True)
        doomed = gone if is_code else gone & ~_can_be_made(point, steps, counts)
        for first, now in (doomed_at, doomed), (lifeless_at, lifeless):
            found = np.where(now.any(axis=1), steps[now.argmax(axis=1)], -1)
            first[replicas] = np.where(first[replicas] < 0, found, first[replicas])
        before = np.concatenate([at_record[replicas, None], present[:, :-1]], axis=1)
        aided = np.isin(steps, [0, *((at // point.every + 1) * point.every for at in pulsed)])
        unaided[replicas] |= (present & ~before)[:, ~aided].any(axis=1)
        seen[replicas] = known_so_far[:, -1]
        reached = np.flatnonzero(valid[:, 0])
        at_record[replicas[reached]] = present[reached, valid[reached].sum(axis=1) - 1]

    if is_code:  # as in the simulator: what has been seen to come back ends only with all life
        returns = unaided.any(axis=0)
        doomed_at = np.where(returns, lifeless_at, doomed_at)
    # What was stored is right for a species that was there from the start and cannot come back.
    watched = np.array([name != point.setup.background_as_run for name in point.species])
    stands = ~returns & (stored != 0) & watched & organisms
    times = np.where(stands, stored, np.where(organisms, doomed_at, -1))
    last_record = point.last_steps // point.every * point.every
    complete = (last_record == point.last_steps)[:, None]
    never_gone = (stored < 0) & watched
    arrivals = [name for one in point.setup.pulses for name in (one.leave or "", *one.add)]
    brought = np.isin(point.species, arrivals)
    missed = ~seen & brought & (point.every > 1)  # it may have come and gone between two records
    sure = stands | complete | never_gone | (times >= 0) | ~seen
    known = (sure & ~missed).all(axis=0) | ~organisms
    timed = known & ((point.every == 1) | (stands | (times < 0)).all(axis=0))
    stopped = point.of_replicas("ending") == STOPPED_EXTINCT
    if (stopped & ~(times == point.last_steps[:, None]).any(axis=1)).any():
        known[:] = timed[:] = False  # replicas were stopped for what was no extinction
    at_end = at_record & (times <= last_record[:, None])
    return Fates(times, seen, at_end, returns, known, timed, np.zeros_like(timed))


def _can_be_made(point: Point, steps: Integers, counts: np.ndarray) -> Flags:
    """Return by replica, step and species whether it can arise from what is there.

    The rates are those of that step.
    """
    stages, reactions = point.setup.stages, point.setup.reactions or []
    stage_of = np.searchsorted([stage.at for stage in stages], steps).clip(1) - 1
    # A rate that is a formula is taken to run.
    rated = [[isinstance(rate, tuple) or rate > 0 for rate in stage.rates] for stage in stages]
    running = np.array(rated).T[:, stage_of]
    supply, before = counts.clip(max=2), None  # two are enough for any reaction
    while before is None or (supply != before).any():
        before = supply.copy()
        for reaction, runs in zip(reactions, running, strict=True):
            needs, gives = reaction.before, reaction.after
            able = runs & np.all([supply[..., k] >= needs.count(k) for k in needs], axis=0)
            for k in (k for k in gives if gives.count(k) > needs.count(k)):
                supply[..., k][able] = 2
    return supply > 0
