"""Fronts on a line, whose edge is a random walk, and species that only diffuse."""

import math
from typing import Any

import numpy as np

from calibration.criteria import Verdict
from calibration.draws import REPLICAS, Draw, Family, Truth, log_uniform

LINE = {"model": "reactions", "species": ["empty", "A"], "edges": "closed"}


def _record(random: np.random.Generator, steps: int, replicas: int) -> tuple[int, dict[str, Any]]:
    """The steps, as a whole number of intervals between snapshots, and what is recorded."""
    count = int(random.integers(8, 41))
    every = math.ceil(steps / count)
    record = {"every": every, "snapshots": {"every": every}, "snapshot_replicas": replicas}
    return count * every, record


def _walking(random: np.random.Generator) -> Draw:
    """The edge steps forward at half the rate `gain`, and back at half of `loss`."""
    fast = log_uniform(random, 0.1, 5)
    slow = round(fast * random.choice([0, random.uniform(0, 1)]), 4)
    gain, loss = (slow, fast) if random.random() < 0.4 else (fast, slow)
    steps, record = _record(
        random, math.ceil(log_uniform(random, 60, 400) / fast), random.choice([1, REPLICAS]).item()
    )
    rate, speed = str(gain), (gain - loss) / 2
    period, lone = 0.0, record["snapshot_replicas"] == 1
    if random.random() < 0.5:
        in_step = record["every"] * int(random.integers(1, 3))
        period = in_step if random.random() < 0.3 else log_uniform(random, steps / 50, 1.5 * steps)
        rate = f"{gain}*(1 + 0.8*sin(2*pi*t/{period}))"
    spread = 4 * math.sqrt((gain + loss) / 2 * steps)
    behind, ahead = (math.ceil(max(0, direction * speed * steps) + spread) for direction in (-1, 1))
    experiment = LINE | {
        "reactions": [f"A + empty -> A + A @ {rate}", f"empty + A -> empty + empty @ {loss}"],
        "size": [1, behind + ahead + (behind + ahead) // 5],
        "steps": steps,
        "initial": {"A": f"column < {behind}"},
        "record": record,
    }
    row: dict[str, Any] = {"verb": "front"}
    return Draw(
        experiment,
        [
            Truth(**row, column="speed", value=speed, resolved=period < steps / (4 if lone else 1)),
            Truth(**row, column="acceleration", value=0, resolved=False),
            *(
                Verdict(**row, says=f"caveats.str.contains('{words}')", true=False)
                for words in ("speed changes", "front stopped", "no steady speed")
            ),
        ],
    )


def _diffusing(random: np.random.Generator) -> Draw:
    """Hops alone, or with births and deaths that are too rare to make a wave within the run."""
    hop = log_uniform(random, 0.2, 4)
    steps, record = _record(random, math.ceil(log_uniform(random, 100, 400) / hop), REPLICAS)
    turnover = f"{random.choice([0, 0.05]) / steps:.3g}"
    reactions = [f"A + empty -> empty + A @ {hop}", f"A + empty -> A + A @ {turnover}"]
    experiment = LINE | {
        "reactions": [*reactions, f"A -> empty @ {turnover}"],
        "size": [int(random.choice([1, 6])), 140],
        "steps": steps,
        "initial": {"A": "column < 25"},
        "record": record,
    }
    return Draw(experiment, [Verdict(verb="front", says="speed.isna()", true=True)])


def _draw(random: np.random.Generator) -> Draw:
    return (_diffusing if random.random() < 0.25 else _walking)(random)


FAMILIES = [
    Family(
        "fronts",
        "The edge of a biased voter model on a line advances or retreats, also under seasons of "
        "any length, and one replica or all take snapshots. A speed is resolved if the run holds a "
        "period, or four for one replica. In a quarter of the draws the species only diffuses, and "
        "has no speed.",
        _draw,
    )
]
