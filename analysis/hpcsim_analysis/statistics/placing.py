"""Whether a start or a pulse has put a species in some regions and not in others."""

from dataclasses import replace

import numpy as np

from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.reading.setup import Pulse
from hpcsim_analysis.statistics.clumping import clumping_over_time

_PATCHY = 1.1  # the clumping ratio of a scatter that leaves about a tenth of the lattice out


def is_scattered(point: Point, name: str) -> bool:
    """Whether no array or formula has chosen the species' places."""
    return not _starts_placed(point, name) and not any(
        _places(pulse, name) for pulse in point.setup.pulses
    )


def is_terrain(point: Point, name: str) -> bool:
    """Whether no reaction changes it."""
    reactions, k = point.setup.reactions, point.species.index(name)
    return bool(reactions and all(one.before.count(k) == one.after.count(k) for one in reactions))


def is_patchy(point: Point, name: str, since: int) -> bool:
    """Whether its places were chosen so that it is clumped, and it still is after this step.

    A pulse that goes on repeating is one of the rules, and does not count.
    """
    if point.domain.well_mixed or is_scattered(point, name) or is_terrain(point, name):
        return False
    whole, k = replace(point, zone=None), point.species.index(name)

    def clumped(step: int) -> float:
        """At the record that is there or just before. With no pairs to go by, it is 1."""
        record = whole.window(min(step, point.steps) // point.every * point.every)[:1]
        found = clumping_over_time(whole, record, [point.pairs.index((k, k))]).value
        return float(np.nan_to_num(found, nan=1).item())

    ongoing = point.forcing.repeats(since, point.steps)
    pulses = [one for one in point.setup.pulses if _places(one, name) and one not in ongoing]
    gains = [clumped(one.last + point.every) / max(1, clumped(one.at)) for one in pulses]
    gains += [clumped(0)] * _starts_placed(point, name)
    return max(gains, default=1) > _PATCHY and clumped(since and since + point.every) > _PATCHY


def _starts_placed(point: Point, name: str) -> bool:
    start = point.setup.settings.get("initial")
    return not isinstance(start, dict) or isinstance(start.get(name), str)


def _places(pulse: Pulse, name: str) -> bool:
    return isinstance(pulse.where, str) or isinstance(pulse.add.get(name), str)
