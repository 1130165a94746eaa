"""Cases with walls, zones, repeated pulses and fronts."""

from collections.abc import Iterator

import numpy as np

from calibration.criteria import Case, Number, Verdict

A = "species == 'A'"
BIRTH, DEATH = 0.06, 0.14
LEVEL = BIRTH / (BIRTH + DEATH)
FLIPS = {
    "model": "reactions",
    "species": ["empty", "A"],
    "reactions": [f"empty -> A @ {BIRTH}", f"A -> empty @ {DEATH}"],
    "size": 20,
    "edges": "closed",
    "initial": {"A": LEVEL},
}


def culled_cycle(remove: float, every: int) -> np.ndarray:
    """The mean density at each step from a pulse to the next, once the cycles are alike."""
    left = np.exp(-(BIRTH + DEATH) * np.arange(1, every + 1))
    top = LEVEL * (1 - left[-1]) / (1 - (1 - remove) * left[-1])
    return LEVEL + ((1 - remove) * top - LEVEL) * left


def cases() -> Iterator[Case]:
    steady, response = {"verb": "steady", "rows": A}, {"verb": "response", "rows": A}
    yield Case(
        "habitat",
        "Independent sites on a random habitat, of which a press takes a further third.",
        FLIPS
        | {
            "steps": 1200,
            "habitat": "top(fractal(0.3), share)",
            "parameters": {"share": 0.75},
            "press": [{"at": 600, "share": 0.5}],
            "record": {"snapshots": {"from": 900, "every": 10}, "snapshot_replicas": 30},
        },
        [
            Number(**steady, column="density", truth=LEVEL),
            Number(**steady, column="clumping", truth=1),
            Number(**steady, column="count", truth=200 * LEVEL),
            Number(**response, column="long_term", truth=1e-12),
            Number(**response, column="count_long_term", truth=-100 * LEVEL),
            Number(verb="occupancy", rows=A, column="occupancy", truth=LEVEL),
        ],
    )
    cycle, outside = culled_cycle(0.6, 10), {"options": {"zone": "outside"}}
    time_series, jumps = LEVEL, []
    for _ in range(100):
        after = LEVEL + (0.4 * time_series - LEVEL) * np.exp(-(BIRTH + DEATH) * np.array([1, 10]))
        jumps, time_series = [*jumps, after[0] - time_series], after[1]
    yield Case(
        "culls",
        "The same sites are culled every 10 steps, but for a quarter of them.",
        FLIPS
        | {
            "steps": 1400,
            "maps": {"outside": "column >= 5", "reserve": "column < 5"},
            "pulse": [{"at": 400, "every": 10, "remove": 0.6, "where": "outside"}],
            "record": {"zones": ["outside", "reserve"]},
        },
        [
            Number(**response, **outside, column="short_term", truth=np.mean(jumps)),
            Number(**response, **outside, column="long_term", truth=cycle.mean() - LEVEL),
            Number(**steady, column="density", truth=0.75 * cycle.mean() + 0.25 * LEVEL),
            Verdict(**response, says="settled == 'yes'", true=True),
            Verdict(**response, says="settled == 'no'", true=False),
            Verdict(
                **response, options={"zone": "reserve"}, says="long_effect != 'unclear'", true=False
            ),
        ],
    )
    yield Case(
        "front",
        "A species that never dies spreads along a line, at half its birth rate.",
        FLIPS
        | {
            "reactions": ["A + empty -> A + A @ 1"],
            "size": [1, 200],
            "steps": 240,
            "initial": {"A": "column < 2"},
            "record": {"snapshots": {"every": 40}, "snapshot_replicas": 30},
        },
        [
            Number(verb="front", column="speed", truth=0.5),
            Verdict(verb="front", says="caveats.str.contains('speed changes')", true=False),
        ],
    )
