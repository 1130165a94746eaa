"""Independent sites that lag behind ramps and seasons, whose mean follows a linear equation."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate

from calibration.draws import Draw, Family, Truth, log_uniform

LOW, HIGH = 0.1, 0.9


def _draw(random: np.random.Generator) -> Draw:
    leg, discrete = int(log_uniform(random, 12, 150)), random.random() < 0.2
    rate = min(log_uniform(random, 1, 30) / leg, 0.9 if discrete else math.inf)
    every, zone = math.ceil(leg / log_uniform(random, 2.5, 40)), random.random() < 0.3
    experiment: dict[str, Any] = {
        "model": "reactions",
        "species": ["empty", "A"],
        "reactions": [f"empty -> A @ {rate}*p", f"A -> empty @ {rate}*(1 - p)"],
        "size": int(log_uniform(random, 8, 48)),
        "initial": {"A": 0.5},
        "record": {"every": every, "zones": ["half"] * zone},
        "maps": {"half": "row < rows/2"},
        "time": "discrete" if discrete else "continuous",
    }
    path: Callable[[Any], Any]
    first = int(random.integers(0, leg))
    if random.random() < 0.5:
        back = int(leg * random.uniform(1, 2))
        corners, last = [first, first + leg, first + leg + back], first + leg + back
        ramps = [{"at": first, "over": leg, "p": HIGH}, {"at": first + leg, "over": back, "p": LOW}]
        experiment |= {"parameters": {"p": LOW}, "press": ramps}

        def path(t: Any) -> Any:
            return np.interp(t, corners, [LOW, HIGH, LOW])
    else:
        last = first + 2 * leg
        experiment["parameters"] = {"p": f"0.5 - 0.4*cos(pi*(t - {first})/{leg})"}

        def path(t: Any) -> Any:
            return 0.5 - 0.4 * np.cos(np.pi * (t - first) / leg)

    times = np.arange(last + 1.0) if discrete else np.linspace(0, last, 40 * last + 1)
    if discrete:
        time_series = [0.5]
        for time in times[:-1]:
            time_series.append(time_series[-1] + rate * (path(time) - time_series[-1]))
    else:
        flow = lambda x, t: rate * (path(t) - x)  # noqa: E731
        time_series = integrate.odeint(flow, 0.5, times, rtol=1e-9, atol=1e-11, hmax=0.5)[:, 0]
    loop = times >= first
    gap = -np.trapezoid(np.array(time_series)[loop], path(times[loop])) / (HIGH - LOW)
    options = {"start": first // every * every} | ({"zone": "half"} if zone else {})
    truth = Truth(
        verb="hysteresis",
        options=options,
        rows="species == 'A'",
        column="gap",
        value=gap,
        resolved=leg >= 5 * every,
    )
    return Draw(experiment | {"steps": last}, [truth])


FAMILIES = [
    Family(
        "loops",
        "Independent sites lag behind a ramp there and back or a season, also in discrete time and "
        "in a zone, with 2 to 40 records a leg. The gap is resolved from 5 records a leg.",
        _draw,
    )
]
