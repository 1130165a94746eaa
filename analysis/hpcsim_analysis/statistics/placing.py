"""Tell whether the habitat, the start or a pulse makes some regions differ from others."""

from dataclasses import replace

import numpy as np

from hpcsim_analysis.reading.life_cycle import is_mean_field
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.reading.setup import Pulse
from hpcsim_analysis.statistics.clumping import clumping_over_time
from hpcsim_analysis.statistics.measurements import Measurement

_PATCHY = 1.1  # the clumping ratio of a scatter that leaves about a tenth of the lattice out


def is_scattered(point: Point, name: str) -> bool:
    """Return whether no array or formula has chosen the species' places."""
    return not _starts_placed(point, name) and not any(
        _places(pulse, name) for pulse in point.setup.pulses
    )


def has_disorder(measurement: Measurement, species: int) -> bool:
    """Return whether sites differ for good: by walls, a map in a rate, or what never changes."""
    point = measurement.point
    mapped = point.setup.has_landscape or any(
        low != high for low, high in point.stage_after(point.steps - 1).covariates
    )
    mixed_in = point.domain.walled or np.delete(measurement.fixed, species).any()
    return bool(mapped or (mixed_in and not is_mean_field(point)))


def has_patchy_start(measurement: Measurement) -> bool:
    """Return whether some organism starts in some regions only, to spread from there."""
    return any(
        _is_patchy(measurement.point, name, measurement.since)
        for name in measurement.point.organisms
    )


def _is_patchy(point: Point, name: str, since: int) -> bool:
    """Return whether its places were chosen so that it is clumped, and it still is after this step.

    A pulse that goes on repeating is one of the rules, and does not count.
    """
    if point.domain.well_mixed or is_scattered(point, name):
        return False
    whole, k = replace(point, zone=None), point.species.index(name)

    def clumped(step: int) -> float:
        """Return the ratio at the record there or just before, or 1 with no pairs to go by."""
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
