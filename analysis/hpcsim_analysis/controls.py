"""Finding the point that does all that another does, but for a perturbation."""

import json
from functools import cached_property

from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.reading.results import Results
from hpcsim_analysis.reading.setup import CONTROL


class Controls:
    """Finds the control of each point and perturbation."""

    def __init__(self, results: Results) -> None:
        self._results = results

    def of(self, point: Point, at: int) -> Point | None:
        """Return its control or, in a paired sweep, the point where this perturbation is idle."""
        if self._results.has_controls:
            return self._twins.get(_place(point))
        return self._by_signature.get(_signature(point, at)) if point.setup.paired else None

    def stands_in(self, point: Point, at: int) -> bool:
        """Return whether this point of a paired sweep is itself that perturbation's control."""
        paired = point.setup.paired and not self._results.has_controls
        return bool(paired and _signature(point, at) == _signature(point))

    @cached_property
    def _twins(self) -> dict[str, Point]:
        return {_place(point): point for point in self._results.unselected if point.is_control}

    @cached_property
    def _by_signature(self) -> dict[str, Point]:
        return {_signature(point): point for point in self._results.unselected}


def _place(point: Point) -> str:
    return json.dumps([value for key, value in point.swept.items() if key != CONTROL])


def _signature(point: Point, without: int | None = None) -> str:
    """Return what a point does, leaving out idle perturbations and those at one time."""
    setup = point.setup
    # Files with other seeds only add replicas.
    free = ("replicas", "press", "pulse", *["seed"] * ("seed" not in point.swept))
    values, presses, reached = dict(setup.parameters), [], dict.fromkeys(setup.parameters, 0)
    for at, changes, over in sorted(setup.presses, key=lambda press: press.at):
        real = {key: new for key, new in changes.items() if new != values[key] or at < reached[key]}
        if real and at != without:
            values |= real
            reached |= dict.fromkeys(real, at + over)
            presses.append([at, real, over])
    pulses = [pulse for pulse in setup.pulses if not pulse.is_idle and pulse.at != without]
    others = {key: item for key, item in setup.settings.items() if key not in free}
    return json.dumps([others, presses, pulses], sort_keys=True)
