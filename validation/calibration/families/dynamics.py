"""Steady states, responses and cycles, of independent sites and of logistic growth."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from calibration.criteria import Verdict
from calibration.draws import REPLICAS, Draw, Family, Truth, log_uniform
from calibration.exact import parabola_top

NAMES = "empty", "A", "B", "C", "D", "E", "F", "G", "H", "I"
SIDE = 40
A = "species == 'A'"


@dataclass(frozen=True)
class Chain:
    """Each site goes from state a to b at a rate, or in discrete time with a chance."""

    rates: np.ndarray
    discrete: bool = False

    @cached_property
    def step(self) -> np.ndarray:
        generator = self.rates - np.diag(self.rates.sum(axis=1))
        return np.eye(len(generator)) + generator if self.discrete else linalg.expm(generator)

    @cached_property
    def stationary(self) -> np.ndarray:
        state = linalg.null_space(self.step.T - np.eye(len(self.step)), 1e-10)[:, 0]
        return state / state.sum()

    @cached_property
    def _slowest(self) -> tuple[complex, np.ndarray]:
        values, vectors = linalg.eig(self.step)
        k = np.argsort(-np.abs(values))[1]
        return values[k], np.outer(vectors[:, k], linalg.inv(vectors)[k])

    @property
    def time(self) -> float:
        return -1 / math.log(abs(self._slowest[0]))

    @property
    def period(self) -> float:
        return 2 * math.pi / abs(np.angle(self._slowest[0]))

    def slowest_part(self, state: np.ndarray) -> np.ndarray:
        return np.abs(state @ self._slowest[1])

    def time_series(self, start: np.ndarray, steps: int) -> np.ndarray:
        states = [start]
        for _ in range(steps):
            states.append(states[-1] @ self.step)
        return np.array(states)

    def named(self) -> dict[str, float]:
        return {f"k{a}{b}": float(self.rates[a, b]) for a, b in np.argwhere(self.rates)}

    def experiment(self, start: np.ndarray, **keys: object) -> dict:
        links = np.argwhere(self.rates)
        return {
            "model": "reactions",
            "time": "discrete" if self.discrete else "continuous",
            "species": list(NAMES[: len(start)]),
            "reactions": [f"{NAMES[a]} -> {NAMES[b]} @ k{a}{b}" for a, b in links],
            "parameters": self.named(),
            "initial": dict(zip(NAMES[1:], (start[1:] - 1e-12).clip(0).tolist(), strict=False)),
            "size": SIDE,
            **keys,
        }


def _random_chain(random: np.random.Generator, time: float, discrete: bool) -> Chain:
    """A ring of two to four states with some more links, whose rates differ by up to 30 times."""
    count = random.integers(2, 5)
    links = np.roll(np.eye(count), 1, axis=1) + (random.random((count, count)) < 0.4) > 0
    rates = links * (1 - np.eye(count)) * 30 ** random.random((count, count))
    rates /= rates.sum(axis=1).max()
    if (chain := Chain(rates)).stationary.min() < 0.03:
        return _random_chain(random, time, discrete)
    return Chain(rates * min(chain.time / time, 0.6 if discrete else 4), discrete)


def _error(density: float, sites: float = SIDE**2) -> float:
    """Of the mean over the replicas, at one time."""
    return math.sqrt(density * (1 - density) / sites / REPLICAS)


def chains(random: np.random.Generator) -> Draw:
    old = _random_chain(random, log_uniform(random, 0.5, 30), random.random() < 0.3)
    level, new, keys = old.stationary, old, {}
    at = math.ceil(max(12, old.time * log_uniform(random, 10, 30)))
    start = level if random.random() < 0.5 else np.eye(len(level))[0]
    then = struck = old.time_series(start, at)[-1]
    if random.random() < 0.6:
        factors = np.where(random.random(old.rates.shape) < 0.5, 1, random.uniform(0.3, 1.6))
        factors[0, 1] = random.choice([0.3, 0.5, 1.6])
        new = replace(old, rates=old.rates * factors)
        keys["press"] = [{"at": at, **new.named()}]
    else:
        keys["pulse"] = [{"at": at, "remove": (removed := round(random.uniform(0.2, 0.9), 2))}]
        struck = then * (1 - removed) + np.eye(len(level))[0] * removed
    steps = math.ceil(max(24, new.time * log_uniform(random, 10, 60)))
    every = int(random.choice([1, 1, 2, 5]).clip(max=max(1, min(old.time, new.time) // 2)))
    sites = SIDE**2
    if random.random() < 0.3:
        keys["habitat"], sites = "top(fractal(0.5), 0.5)", sites / 2
    time_series, last = new.time_series(struck, steps)[:, 1], new.stationary[1]
    error = _error(max(level[1], last, key=lambda x: x * (1 - x)), sites)
    shows = new.slowest_part(struck - new.stationary)[1] * math.exp(-1 / new.time) > 20 * error
    response = {"verb": "response", "rows": A}
    steady = {"verb": "steady", "rows": A}
    peak = (time_series * (1 - time_series))[1:].max() / (level[1] * (1 - level[1]))
    moves = np.abs([last - level[1], time_series[1] - then[1]]).max() > 20 * error
    return Draw(
        old.experiment(start, steps=at + steps, record={"every": every}, **keys),
        [
            Truth(**steady, column="density", value=last),
            Truth(**steady, column="clumping", value=1),
            Truth(**response, column="before", value=level[1]),
            Truth(**response, column="short_term", value=time_series[1] - then[1], resolved=moves),
            Truth(**response, column="long_term", value=last - level[1], resolved=moves),
            Truth(**response, column="relaxation_time", value=new.time, resolved=shows),
            Truth(**response, column="variance_peak", value=peak, resolved=moves),
        ],
    )


def two_soils(random: np.random.Generator) -> Draw:
    """The counts do not tell the two kinds of site apart, so they are no Markov process."""
    time, faster = log_uniform(random, 4, 30), log_uniform(random, 3, 20)
    slow_share, level = round(random.uniform(0.2, 0.8), 2), round(random.uniform(0.2, 0.8), 2)
    fixed, at = random.random() < 0.5, 10
    soil = f"column < {round(SIDE * slow_share)}" if fixed else f"random() < {slow_share}"
    removed, steps = round(random.uniform(0.3, 1), 2), round(time * log_uniform(random, 10, 30))
    experiment = {
        "model": "reactions",
        "species": ["empty", "A"],
        "reactions": [f"empty -> A @ {level}*pace", f"A -> empty @ {1 - level:.2f}*pace"],
        "maps": {"slow": soil, "pace": f"(slow + {faster}*(1 - slow))/{time}"},
        "size": SIDE,
        "steps": at + steps,
        "initial": {"A": level},
        "pulse": [{"at": at, "remove": removed}],
    }
    # What is left of the slow part when the fast one has sunk into the noise.
    slow, fast = np.array([slow_share, 1 - slow_share]) * level * removed / _error(level)
    shows = slow * max(1, fast) ** (-1 / faster) > 20
    return Draw(
        experiment,
        [
            Truth(verb="response", rows=A, column="relaxation_time", value=time, resolved=shows),
            Truth(verb="steady", rows=A, column="density", value=level),
        ],
    )


def logistic(random: np.random.Generator) -> Draw:
    """On so many sites, the mean field misses the rate by under 1%, and the level by 1/N."""
    death, side = log_uniform(random, 0.05, 0.6), 80
    first, last = (round(death * log_uniform(random, *one), 4) for one in [(1.5, 3), (1.2, 4)])
    time, at = 1 / (last - death), 10
    levels = 1 - death / np.array([first, last])
    experiment = {
        "model": "reactions",
        "species": ["empty", "A"],
        "reactions": ["A + empty -> A + A @ birth", f"A -> empty @ {death}"],
        "neighbourhood": "well-mixed",
        "size": side,
        "steps": at + max(24, round(time * log_uniform(random, 12, 30))),
        "parameters": {"birth": first},
        "initial": {"A": float(levels[0])},
        "press": [{"at": at, "birth": last}],
    }
    shows = abs(levels[1] - levels[0]) > 20 * math.sqrt((1 - levels[1]) / side**2 / REPLICAS)
    return Draw(
        experiment,
        [
            Truth(verb="response", rows=A, column="relaxation_time", value=time, resolved=shows),
            Truth(verb="steady", rows=A, column="clumping", value=1),
        ],
    )


def power_laws(random: np.random.Generator) -> Draw:
    """Pairs annihilate, or one of the two dies, and the density falls as 1/t."""
    rate, left = log_uniform(random, 0.02, 1), random.choice(["A", "empty"])
    experiment = {
        "model": "reactions",
        "species": ["empty", "A"],
        "reactions": [f"A + A -> {left} + empty @ k"],
        "neighbourhood": "well-mixed",
        "size": 64,
        "steps": 10 + round(log_uniform(random, 10, 50) / rate),
        "parameters": {"k": 0},
        "initial": {"A": 1},
        "press": [{"at": 10, "k": rate}],
    }
    return Draw(experiment, [Verdict(verb="response", says="relaxation_time.notna()", true=False)])


def rings(random: np.random.Generator) -> Draw:
    count, discrete = int(random.integers(6, 11)), random.random() < 0.4
    rates = log_uniform(random, 0.1, 0.75 if discrete else 1.5) * random.uniform(0.75, 1.3, count)
    chain = Chain(np.roll(np.diag(rates), 1, axis=1), discrete)
    level, every = chain.stationary, int(random.choice([1, 1, 2]))
    steps = round(2 * max(chain.time, chain.period / 2) * log_uniform(random, 30, 120))
    turns = 2 * math.pi * chain.time / chain.period  # radians in a damping time
    shows = turns >= 1.5 and chain.period >= 4 * every
    row = {"verb": "oscillation", "options": {"reference": "A"}, "rows": "species == 'C'"}
    later = chain.time_series(np.eye(count)[1] - level, math.ceil(chain.period / 2) + 1)[:, 3]
    checks = [
        Truth(**row, column="period", value=chain.period, resolved=shows),
        Truth(**row, column="damping_time", value=chain.time, resolved=shows),
        Verdict(**row, says="oscillates == 'no'", true=False),
    ]
    if chain.period >= 8 * every:
        lag = every * parabola_top(np.append(later[::every], -1))
        checks.append(Truth(**row, column="lag", value=lag, resolved=shows))
    return Draw(chain.experiment(level, size=12, steps=steps, record={"every": every}), checks)


def no_cycles(random: np.random.Generator) -> Draw:
    """With detailed balance, every mode is a plain exponential."""
    count = int(random.integers(2, 5))
    flows, level = 30 ** random.random((count, count)), random.dirichlet([4] * count)
    rates = (flows + flows.T) * level * (1 - np.eye(count))
    rates /= rates.sum(axis=1).max()
    chain = Chain(rates * min(1, Chain(rates).time / log_uniform(random, 1, 10)))
    steps = round(2 * chain.time * log_uniform(random, 150, 400))
    return Draw(
        chain.experiment(level, size=12, steps=steps),
        [
            Verdict(verb="oscillation", rows=A, says="oscillates == 'no'", true=True),
            Verdict(verb="oscillation", says="oscillates == 'yes'", true=False),
            Verdict(verb="steady", says="settled == 'yes'", true=True),
            Verdict(verb="steady", says="settled == 'no'", true=False),
        ],
    )


def seasons(random: np.random.Generator) -> Draw:
    """Arrivals follow the seasons, or a cull repeats, and a press then adds deaths."""
    period, time = log_uniform(random, 8, 120), log_uniform(random, 1, 10)
    culled, swing = random.random() < 0.3, round(random.uniform(0.1, 0.45), 2)
    period = round(period) if culled or random.random() < 0.6 else period
    at = round(max(12 * time, period * random.uniform(2.1, 6)))
    steps, extra = at + round(at * random.uniform(1, 2)), round(random.uniform(0.1, 0.5) / time, 4)
    arrivals = "0.5" if culled else f"0.5 + {swing}*sin(2*pi*t/{period})"
    experiment = {
        "model": "reactions",
        "species": ["empty", "A"],
        "reactions": [f"empty -> A @ p/{time}", f"A -> empty @ (1 - p)/{time} + extra"],
        "parameters": {"p": arrivals, "extra": 0},
        "initial": {"A": 0.5},
        "size": SIDE,
        "steps": steps,
        "press": [{"at": at, "extra": extra}],
        "record": {"every": int(random.choice([1, 1, 2, 3]).clip(max=max(1, period // 10)))},
    }
    if culled:
        experiment["pulse"] = [{"at": 1, "every": period, "remove": 2 * swing}]
    else:
        experiment["control"] = True

    def mean(rate: float) -> float:
        """Over a cycle's steps. Seasons leave it as it is, since the total rate is constant."""
        level, left = 0.5 / time / rate, np.exp(-rate * np.arange(1, round(period) + 1))
        top = level * (1 - left[-1]) / (1 - (1 - 2 * swing) * left[-1])
        return level + culled * ((1 - 2 * swing) * top - level) * left.mean()

    own = A if culled else f"{A} and control == 'no'"
    effect, response = mean(1 / time + extra) - mean(1 / time), f"{own} and at == {at}"
    checks = [
        Truth(verb="steady", rows=own, column="density", value=mean(1 / time + extra)),
        Truth(verb="steady", rows=own, column="clumping", value=1),
        Truth(verb="response", rows=response, column="long_term", value=effect),
    ]
    if not culled:
        checks.append(Truth(verb="response", rows=response, column="long_vs_control", value=effect))
    return Draw(experiment, checks)


FAMILIES = [
    Family(
        "chains",
        "Sites go through two to four states, at rates that differ by up to 30 times. The slowest "
        "mode takes 0.5 to 30 steps, time is continuous or discrete, and some have a patchy "
        "habitat, sparse records or a start far from the level. A press or a pulse follows. A "
        "number is resolved if the change, or for the relaxation time its slowest mode, is 20 "
        "errors of the mean at one step.",
        chains,
    ),
    Family(
        "two soils",
        "A pulse strikes sites of which some recover 3 to 20 times as fast as the others. The "
        "time is resolved if the slow sites' part of the loss is still 20 errors when the rest is "
        "one.",
        two_soils,
    ),
    Family(
        "logistic",
        "A press changes the birth rate of a well-mixed population. The time is resolved if the "
        "change is 20 errors.",
        logistic,
    ),
    Family("power laws", "Pairs meet and die, so there is no relaxation time.", power_laws),
    Family(
        "rings",
        "Sites go round six to ten states, in continuous or discrete time. A cycle is resolved if "
        "it turns 1.5 radians in a damping time, and has four records a period.",
        rings,
    ),
    Family("no cycles", "Stationary sites whose modes are plain exponentials.", no_cycles),
    Family(
        "seasons",
        "A press comes among seasons or culls. Periods are from 8 to 120 steps, and some are no "
        "whole number.",
        seasons,
    ),
]
