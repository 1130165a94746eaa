"""What the file tells of when each extinction happened: an interval, or an instant."""

import math

import numpy as np

from hpcsim_analysis.arrays import Flags, Integers
from hpcsim_analysis.reading.point import Point, as_array
from hpcsim_analysis.reading.setup import Stage
from hpcsim_analysis.statistics.lifetimes import Lifetimes
from hpcsim_analysis.statistics.survival import Timing


def timing_of(point: Point, species: list[int], times: Integers) -> Timing:
    """Return what is known of the times of extinction.

    `times` are the steps at which the first of these species was noted as extinct, or -1.
    """
    steps, edges = times[times >= 0], None
    noted, before = steps, steps - 1
    if point.fates.by_record[species].any():
        edges = np.union1d(as_array(point.window()), point.extra_steps)
        noted = edges.searchsorted(steps)
        before = edges[(noted - 1).clip(0)]
    breaks = np.array([*point.every_perturbation, *(one.at for one in point.setup.stages)])

    def lifetimes(exact: np.ndarray) -> Lifetimes:
        return Lifetimes(noted, exact, len(times), breaks, point.steps, edges)

    if point.setup.discrete:
        lives = lifetimes(np.where(steps - before == 1, steps, np.nan))
        return Timing(lives, lives)
    maybe, surely = np.zeros((2, len(steps)), bool)
    for at in np.unique(before[_strikes(point, before)]).tolist():
        own = np.flatnonzero(before == at)
        maybe[own] = True
        others = _most_unaided(point, species, at, int(np.sum((times < 0) | (times > at + 1))))
        surely[own[round(min(len(own), others)) :]] = True
    latest = lifetimes(np.where(surely, before, np.nan))
    doubt = (maybe != surely).any()
    return Timing(lifetimes(np.where(maybe, before, np.nan)) if doubt else latest, latest)


def _strikes(point: Point, steps: Integers) -> Flags:
    """Return whether a pulse or a loss of habitat may kill just after each of these steps."""
    found, stages = np.zeros(len(steps), bool), point.setup.stages
    for pulse in point.setup.pulses:
        if pulse.remove and pulse.where:
            found |= np.isin(steps, pulse.times)
    if point.habitat_changes:
        starts = np.array([stage.at for stage in stages])
        moving = np.array([bool(stage.of_maps) for stage in stages])
        found |= np.isin(steps, starts) | moving[starts.searchsorted(steps, "right") - 1]
    return found


def _most_unaided(point: Point, species: list[int], at: int, survivors: int) -> float:
    """Return how many extinctions the reactions could be expected to cause just after a strike.

    That is, within one step. A population is no likelier to die out than one of its members is to
    die.
    """
    organisms = [point.species.index(name) for name in point.organisms]
    causes = [[k] if _is_self_made(point, k) else organisms for k in species]
    struck = {
        point.species.index(name)
        for pulse in point.setup.pulses
        if at in pulse.times and pulse.remove == pulse.where == 1 and not pulse.add
        for name in pulse.species or point.organisms
    }
    if any(struck.issuperset(some) for some in causes):
        return 0
    lasts = math.exp(-_death_rate(point, point.stage_after(at), set().union(*causes)))
    return (survivors + 1) * (1 / lasts - 1) if lasts else math.inf


def _is_self_made(point: Point, species: int) -> bool:
    """Return whether it can arise only from itself, and so is extinct once its last member dies."""
    reactions = point.setup.reactions
    return reactions is not None and not any(
        species in one.after and species not in one.before for one in reactions
    )


def _death_rate(point: Point, stage: Stage, species: set[int]) -> float:
    """Return an upper bound of one individual's death rate.

    It is infinite for formulas, and rules that are code.
    """
    if point.setup.reactions is None:
        return math.inf
    return sum(
        (math.inf if isinstance(rate, tuple) else rate) * one.before.count(k)
        for one, rate in zip(point.setup.reactions, stage.rates, strict=True)
        for k in species
        if one.after.count(k) < one.before.count(k)
        or (
            point.zone is not None
            and one.before == one.after[::-1] != one.after
            and k in one.before
        )
    )
