"""Times to extinction of birth-death chains, from their master equations."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import integrate, linalg, optimize, stats

from calibration.criteria import Verdict
from calibration.draws import REPLICAS, Draw, Family, Truth, log_uniform

ROW: dict[str, Any] = {"verb": "extinction", "rows": "species == 'A'"}


@dataclass
class Chain:
    """The chances of 1, 2, ... individuals. Its rules are constant or periodic from `since` on."""

    start: np.ndarray
    rules: Callable[[float], np.ndarray]  # the generator, or in discrete time the transitions
    discrete: bool = False
    since: int = 0
    period: int = 1

    def _within(self, step: int, length: float = 1) -> np.ndarray:
        """The transitions from this step on. One more column has the time that is lived."""
        size = len(self.start)
        if self.discrete:
            return np.c_[self.rules(step), np.ones(size)]

        def generator(time: float) -> np.ndarray:
            return np.pad(np.c_[self.rules(time), np.ones(size)], ((0, 1), (0, 0)))

        if self.period == 1:
            return linalg.expm(generator(step + 0.5) * length)[:size]
        found = integrate.solve_ivp(
            lambda t, y: (y.reshape(size, -1) @ generator(t)).ravel(),
            (step, step + length),
            np.eye(size, size + 1).ravel(),
            rtol=1e-7,
            atol=1e-10,
        )
        return found.y[:, -1].reshape(size, -1)

    @cached_property
    def _steps(self) -> list[np.ndarray]:
        early = [self._within(0)] * self.since
        return early + [self._within(self.since + k) for k in range(self.period)]

    def _step(self, k: int) -> np.ndarray:
        return self._steps[k if k < self.since else self.since + (k - self.since) % self.period]

    def time_series(self, steps: int) -> tuple[np.ndarray, float]:
        """The chances at each step, and the mean time that is lived up to the last."""
        states, lived = [self.start], 0.0
        for k in range(steps):
            *state, more = states[-1] @ self._step(k)
            states.append(np.array(state))
            lived += more
        return np.array(states), lived

    @cached_property
    def mean(self) -> float:
        states, lived = self.time_series(self.since)
        cycle, times = np.eye(len(self.start)), np.zeros(len(self.start))
        for step in self._steps[self.since :]:
            cycle, times = cycle @ step[:, :-1], times + cycle @ step[:, -1]
        return lived + states[-1] @ np.linalg.solve(np.eye(len(cycle)) - cycle, times)

    def median(self, states: np.ndarray) -> float:
        """It is taken to be the last step if it lies beyond."""
        step = int(np.sum(states.sum(axis=1) > 0.5)) - 1
        if self.discrete:
            return step + 1
        if step == len(states) - 1:
            return step

        def excess(length: float) -> float:
            return (states[step] @ self._within(step, length))[:-1].sum() - 0.5

        return step + optimize.brentq(excess, 1e-9, 1, xtol=1e-5)


def _generator(sites: int, birth: float, death: float) -> np.ndarray:
    count = np.arange(1, sites + 1)
    up, down = birth * count * (sites - count) / (sites - 1), death * count
    return np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)


def _transitions(sites: int, birth: float, death: float) -> np.ndarray:
    rows = []
    for count in range(1, sites + 1):
        kept = stats.binom.pmf(np.arange(count + 1), count, 1 - death)
        born = stats.binom.pmf(np.arange(sites - count + 1), sites - count, birth * count / sites)
        rows.append(np.convolve(kept, born)[1:])
    return np.array(rows)


def _model(
    random: np.random.Generator, kind: str, growth: float, death: float
) -> tuple[dict[str, Any], Chain]:
    """A well-mixed population of a few sites, with births `growth` times as fast as deaths."""
    side, birth = int(random.integers(2, 5)), round(growth * death, 6)
    count = int(random.choice([1, 2, side, side**2]))
    start, sites = np.eye(side**2)[count - 1], side**2
    experiment: dict[str, Any] = {
        "model": "reactions",
        "species": ["empty", "A"],
        "reactions": ["A + empty -> A + A @ birth", "A -> empty @ death"],
        "parameters": {"birth": birth, "death": death},
        "size": side,
        "neighbourhood": "well-mixed",
        "initial": {"A": {"count": count}},
    }
    if kind == "discrete":
        experiment["reactions"][0] = "empty -> A @ birth*density(A)"
        del experiment["neighbourhood"]
        matrix = _transitions(sites, birth, death)
        return experiment | {"time": "discrete"}, Chain(start, lambda _: matrix, discrete=True)
    if kind == "patchy":  # one individual stays on a good or a bad site, and only dies
        share, safer = round(random.uniform(0.2, 0.8), 2), log_uniform(random, 0.05, 0.5)
        del experiment["neighbourhood"]
        experiment |= {
            "reactions": [f"A -> empty @ death*({safer} + (1 - {safer})*bad)"],
            "parameters": {"death": death / side**2},
            "maps": {"bad": f"random() < {share}"},
            "initial": {"A": {"count": 1}},
        }
        rates = np.diag([1, safer]) * death / side**2
        return experiment, Chain(np.array([share, 1 - share]), lambda _: -rates)
    usual = _generator(sites, birth, death)
    if kind == "seasons":
        period, swing = int(random.integers(3, 13)), round(random.uniform(0.3, 0.9), 2)
        experiment["parameters"]["death"] = f"{death}*(1 + {swing}*sin(2*pi*t/{period}))"
        extra = _generator(sites, 0, death * swing)
        return experiment, Chain(
            start, lambda t: usual + extra * math.sin(2 * math.pi * t / period), period=period
        )
    if kind == "press":
        at, before = math.ceil(log_uniform(random, 2, 20) / death), round(death / 2, 6)
        experiment["parameters"]["death"] = before
        earlier = _generator(sites, birth, before)
        experiment["press"] = [{"at": at, "death": death}]
        return experiment, Chain(start, lambda t: earlier if t < at else usual, since=at)
    return experiment, Chain(start, lambda _: usual)


def _draw(experiment: dict[str, Any], chain: Chain, steps: int, every: int) -> Draw:
    states, lived = chain.time_series(steps)
    alive = states.sum(axis=1)
    left, settled = alive[-1], chain.since + (steps - chain.since) // 4
    cycles = alive[steps : settled - 1 : -chain.period][::-1] if settled else alive[:1]
    hazards = -np.diff(np.log(cycles.clip(1e-300)))
    constant = len(hazards) > 3 and np.ptp(hazards) < 0.1 * hazards[-1]
    constant = constant and "maps" not in experiment
    plenty = REPLICAS * (1 - left) >= 5
    checks: list[Truth | Verdict] = [
        Truth(**ROW, column="mean_time", value=lived, resolved=plenty),
        Truth(**ROW, column="median_time", value=chain.median(states), resolved=left < 0.15),
        Truth(
            **ROW,
            column="time_if_extinct",
            value=(lived - steps * left) / (1 - left),
            resolved=plenty,
        ),
        Truth(
            **ROW,
            column="expected_time",
            value=chain.mean,
            resolved=left < 0.001 or (constant and REPLICAS * (alive[settled] - left) >= 8),
        ),
    ]
    if 0.1 < left < 0.9:
        checks.append(Truth(**ROW, column="probability", value=1 - left))
    if left > 0.5:
        del checks[1]
    return Draw(experiment | {"steps": steps, "record": {"every": every}}, checks)


def _lifetimes(random: np.random.Generator) -> Draw:
    kind = str(random.choice(["constant", "constant", "discrete", "seasons", "press"]))
    death = log_uniform(random, 0.02, 0.6 if kind == "discrete" else 5)
    experiment, chain = _model(random, kind, round(random.uniform(0, 1.3), 2), death)
    steps = chain.since + math.ceil(15 * chain.mean) + 5
    return _draw(experiment | {"stop": "any-extinct"}, chain, steps, steps)


def _outlived(random: np.random.Generator) -> Draw:
    while True:
        kinds = ["constant", "constant", "discrete", "seasons", "press", "patchy"]
        kind = str(random.choice(kinds))
        death = log_uniform(random, 0.05, 0.3 if kind == "discrete" else 2)
        experiment, chain = _model(random, kind, round(random.uniform(1, 3), 2), death)
        steps = math.ceil(log_uniform(random, 0.15, 3) * chain.mean)
        if 20 + 2 * chain.since <= steps <= 3000:
            return _draw(experiment, chain, steps, int(random.choice([1, 1, 5])))


def _zones(random: np.random.Generator) -> Draw:
    """Those in the zone only die, and the last of n goes after a sum of exponential waits."""
    count, death = int(random.integers(1, 13)), log_uniform(random, 0.01, 1)
    mean = float(np.sum(1 / np.arange(1, count + 1))) / death
    every = math.ceil(mean * log_uniform(random, 0.05, 1))
    experiment = {
        "model": "reactions",
        "species": ["empty", "A"],
        "reactions": [f"A -> empty @ {death}"],
        "size": [1, 24],
        "edges": "closed",
        "steps": math.ceil(20 / death),
        "initial": {"A": 1},
        "maps": {"plot": f"column < {count}"},
        "record": {"zones": ["plot"], "every": every},
    }
    row: dict[str, Any] = ROW | {"options": {"zone": "plot"}}
    if random.random() < 0.25:
        experiment["reactions"] = [f"A -> empty @ {death}", f"empty -> A @ {death / 20}"]
        return Draw(experiment, [Verdict(**row, says="extinct > 0", true=False)])
    median = -math.log(1 - 0.5 ** (1 / count)) / death
    truths = {"mean_time": mean, "median_time": median}
    return Draw(experiment, [Truth(**row, column=k, value=v) for k, v in truths.items()])


_RESOLVED = (
    "A mean is resolved if 5 extinctions are expected, and the median if under 15% outlive the run."
)

FAMILIES = [
    Family(
        "lifetimes",
        "Birth-death chains on 4 to 16 sites die out within the run, with death rates from 0.02 to "
        f"5 a step, under seasons or a press, or in discrete time. {_RESOLVED}",
        _lifetimes,
    ),
    Family(
        "outlived",
        "Such chains with more births are run for 0.15 to 3 times their mean time, and so is "
        "one individual whose death rate is set by a random map. "
        f"{_RESOLVED} `expected_time` is resolved if the hazard changes by under 10% over the last "
        "three quarters of the time, and 8 extinctions are expected then, but not on a random map.",
        _outlived,
    ),
    Family(
        "zones",
        "The individuals of a zone die, and records are up to a mean time apart. In a quarter of "
        "the draws the species arises by itself, and is never lost. All numbers are resolved.",
        _zones,
    ),
]
