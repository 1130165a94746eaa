"""Patterns in snapshots, with and without seasons or culls.

The true occupancy and length are those of a whole cycle, and are asked of rows that name no phase.
The true C(r) and cluster size are those of the snapshots' phases, and are asked of all rows.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from calibration.criteria import Verdict
from calibration.draws import REPLICAS, Draw, Family, Truth, log_uniform

CLEAR = 6  # errors, by which a resolved effect differs from none
FADED = 12  # relaxation times before the window
FAINT = 0.04  # as in the definition of a length
# The mean size of a site's cluster on the square lattice, as a series in the density.
CLUSTER_SERIES = 1, 4, 12, 24, 52, 108, 224, 412, 844, 1528, 3152

LIKE = "species == 'A' and other == 'A'"
NAMED = "caveats.str.contains('phase')"


@dataclass(frozen=True)
class Sites:
    """They are redrawn at `rate`, as A with a chance that may follow seasons, and may be culled."""

    rate: float
    level: float
    swing: float = 0.0
    cull: float = 0.0
    period: int = 1

    @classmethod
    def draw(cls, random: np.random.Generator, highest: float) -> "Sites":
        rate, level = log_uniform(random, 0.25, 1), log_uniform(random, highest / 3, highest)
        period, size = int(random.choice([6, 8, 12, 20])), log_uniform(random, 0.03, 0.6)
        forcing = [{}, {"swing": round(size * level, 4)}, {"cull": size}][random.integers(3)]
        return cls(rate, level, **forcing, period=period if forcing else 1)

    @property
    def cycles(self) -> int:
        """Of the window, and of the time before it."""
        return math.ceil(FADED / self.rate / self.period)

    def chance(self, time: float) -> float:
        return self.level + self.swing * math.sin(2 * math.pi * time / self.period)

    def experiment(self, snapshots: list[int], copying: float = 0, **keys: Any) -> dict[str, Any]:
        reactions = ["empty -> A @ rate*p", "A -> empty @ rate*(1 - p)"]
        reactions += ["A + empty -> A + A @ k", "empty + A -> empty + empty @ k"] * bool(copying)
        seasons = f"{self.level} + {self.swing}*sin(2*pi*t/{self.period})"
        parameters = {"rate": self.rate, "p": seasons if self.swing else self.level}
        return {
            "model": "reactions",
            "species": ["empty", "A"],
            "reactions": reactions,
            "parameters": parameters | ({"k": copying} if copying else {}),
            "initial": {"A": self.level},
            "steps": 2 * self.cycles * self.period,
            "pulse": [{"at": 0, "every": self.period, "remove": self.cull}] * bool(self.cull),
            "record": {"snapshots": snapshots, "snapshot_replicas": REPLICAS},
            **keys,
        }

    def snapshots(self, random: np.random.Generator) -> list[int]:
        """In the last cycle: at one or more even phases, and half of the time at another too."""
        end = 2 * self.cycles * self.period
        if self.period == 1:
            return list(range(end, end // 2, -int(random.integers(1, 4))))[:4][::-1]
        count = random.choice([n for n in range(1, 7) if self.period % n == 0] + [self.period // 2])
        times = {*range(end, end - self.period, -self.period // int(count))}
        return sorted(times | {end - int(random.integers(self.period)) * int(random.integers(2))})

    def densities(self, discrete: bool = False) -> np.ndarray:
        """At each step of the last cycle."""
        kept, wave = math.exp(-self.rate), 2 * math.pi / self.period
        follows = self.swing * self.rate / (self.rate + 1j * wave)
        time_series = [self.level]
        for step in range(2 * self.cycles * self.period):
            now = time_series[-1] * (1 - self.cull * (step % self.period == 0))
            if discrete:
                time_series.append(now + self.rate * (self.chance(step) - now))
            else:
                before, after = (
                    self.level + (follows * np.exp(1j * wave * np.r_[step, step + 1])).imag
                )
                time_series.append(after + (now - before) * kept)
        return np.array(time_series[-self.period :])

    def covariances(self, copying: float, shape: tuple[int, ...]) -> np.ndarray:
        """By step of the last cycle and displacement, if sites also copy their neighbours.

        Copying spreads the covariance as heat, and redrawing damps it. The classical Runge-Kutta
        method follows that, with the density in the place of displacement 0.
        """
        origin, parts = (0,) * len(shape), math.ceil(4 * (copying + self.rate))
        index = np.arange(math.prod(shape)).reshape(shape)
        near = np.array(
            [np.roll(index, direction, k) for k in range(len(shape)) for direction in (1, -1)]
        )

        def with_variance(state: np.ndarray) -> np.ndarray:
            field = state.copy()
            field[origin] *= 1 - state[origin]
            return field

        def slope(time: float, state: np.ndarray) -> np.ndarray:
            field = with_variance(state)
            change = 2 * copying * (field.take(near).mean(axis=0) - field) - 2 * self.rate * field
            change[origin] = self.rate * (self.chance(time) - state[origin])
            return change

        state, time_series, h = np.where(index == 0, self.level, 0.0), [], 1 / parts
        for step in range((self.cycles + 1) * self.period):
            if step % self.period == 0:
                state = state * (1 - self.cull) ** np.where(index == 0, 1, 2)
            for time in step + h * np.arange(parts):
                first = slope(time, state)
                second = slope(time + h / 2, state + h / 2 * first)
                third = slope(time + h / 2, state + h / 2 * second)
                fourth = slope(time + h, state + h * third)
                state = state + h / 6 * (first + 2 * second + 2 * third + fourth)
            time_series.append(with_variance(state))
        return np.array(time_series[-self.period :])

    def seen(self, time_series: np.ndarray, snapshots: list[int]) -> float:
        """The mean of straight lines between the snapshots' phases, round the cycle."""
        phases, steps = np.unique((np.array(snapshots) - 1) % self.period), np.arange(self.period)
        return float(np.interp(steps, phases, time_series[phases], period=self.period).mean())

    def miss(self, time_series: np.ndarray, snapshots: list[int]) -> float:
        return abs(self.seen(time_series, snapshots) - float(time_series.mean()))

    def stand_for(self, snapshots: list[int], *all_series: tuple[np.ndarray, float]) -> bool:
        """Whether they miss none of these series by a tenth of its error in one snapshot each."""
        several = self.period == 1 or len(snapshots) > 1
        return several and all(self.miss(one, snapshots) < error / 10 for one, error in all_series)


def length_of(curve: np.ndarray) -> float:
    """By the manual's definition, from C at the distances 1 to 6."""
    weights = np.minimum(1, curve / curve[0] / FAINT)
    return float(-1 / np.polyfit(np.arange(len(curve)), np.log(curve), 1, w=weights)[0])


def _occupancy(
    sites: Sites, snapshots: list[int], time_series: np.ndarray, error: float
) -> list[Any]:
    fair = sites.stand_for(snapshots, (time_series, error))
    checks: list[Truth | Verdict] = [
        Truth(
            verb="occupancy",
            rows=f"not {NAMED}",
            column="occupancy",
            value=time_series.mean(),
            resolved=fair,
        )
    ]
    if fair or sites.miss(time_series, snapshots) > CLEAR * error:
        checks.append(Verdict(verb="occupancy", says=NAMED, true=not fair))
    return checks


def _moran(value: float, time: int) -> Truth:
    options = {"start": time, "shuffles": 0}
    return Truth(verb="warnings", options=options, column="moran", value=value)


def voters(random: np.random.Generator) -> Draw:
    sites, copying = Sites.draw(random, 0.6), log_uniform(random, 0.3, 3)
    shape = (int(random.integers(600, 2000)),) if random.integers(2) else (32, 32)
    snapshots, count = sites.snapshots(random), math.prod(shape)
    densities, fields = sites.densities(), sites.covariances(copying, shape)
    along = fields.reshape(sites.period, -1)[:, :7]
    curve, variances = along.mean(axis=0), fields.reshape(sites.period, -1).mean(axis=1)
    error = math.sqrt(variances.mean() / REPLICAS)
    noise = math.sqrt(np.square(fields.mean(axis=0)).sum() / (len(shape) * count * REPLICAS))
    all_series = (densities, error), (densities**2, error * sites.level), (along[:, 1], noise)
    fair = sites.stand_for(snapshots, *all_series)
    clear = min(curve[2], max(curve[3], FAINT * curve[1]), curve[1] - curve[3]) > CLEAR * noise
    whole, distance = f"{LIKE} and not {NAMED}", int(random.integers(1, 7))
    return Draw(
        sites.experiment(snapshots, copying, size=[1, *shape][-2:]),
        [
            Truth(
                verb="spatial",
                rows=whole,
                column="length",
                value=length_of(curve[1:]),
                resolved=fair and clear,
            ),
            Truth(
                verb="spatial",
                table="correlation",
                rows=f"{LIKE} and distance == {distance}",
                column="correlation",
                value=sites.seen(along[:, distance], snapshots),
            ),
            Truth(
                verb="spatial",
                rows=LIKE,
                column="clumping",
                value=1 + curve[1] / np.square(densities).mean(),
            ),
            *_occupancy(sites, snapshots, densities, error),
            _moran((along[-1, 1] - variances[-1]) / (along[-1, 0] - variances[-1]), snapshots[-1]),
        ],
    )


def scatters(random: np.random.Generator) -> Draw:
    line, discrete = random.integers(2, size=2).tolist()
    sites, share = Sites.draw(random, 0.6 if line else 0.18), round(random.uniform(0.4, 0.9), 2)
    snapshots, densities = sites.snapshots(random), sites.densities(discrete)
    count, filled = 1024 * share, densities * share
    sizes = (1 + filled) / (1 - filled) if line else np.polyval(CLUSTER_SERIES[::-1], filled)
    weighted = (sites.seen(one, snapshots) for one in (sizes * filled, filled))
    error = math.sqrt((densities * (1 - densities)).mean() / (count * REPLICAS))
    keys = {"size": [1, 1024] if line else 32, "habitat": f"random() < {share}"}
    spatial = {"verb": "spatial", "rows": LIKE}
    return Draw(
        sites.experiment(snapshots, **keys, time="discrete" if discrete else "continuous"),
        [
            Truth(**spatial, column="cluster_size", value=next(weighted) / next(weighted)),
            *_no_pattern(random, count, snapshots[-1]),
            *_occupancy(sites, snapshots, densities, error),
        ],
    )


def _no_pattern(random: np.random.Generator, sites: float, time: int) -> list[Any]:
    rows = f"{LIKE} and distance == {random.integers(1, 7)}"
    options = {"start": time, "shuffles": 0, "species": "A"}
    return [
        Truth(verb="spatial", rows=LIKE, column="clumping", value=1),
        Truth(verb="spatial", table="correlation", rows=rows, column="correlation", value=0),
        Truth(verb="warnings", options=options, column="moran", value=-1 / (sites - 1)),
        Verdict(verb="spatial", says="length.notna() or peak_distance.notna()", true=False),
    ]


def mixed_cycles(random: np.random.Generator) -> Draw:
    death, birth = log_uniform(random, 0.1, 0.25), log_uniform(random, 0.2, 0.6)
    predators = birth * (1 - death) / (1 + birth)
    snapshots = [60, 80, 100]
    experiment = {
        "model": "reactions",
        "species": ["empty", "A", "B"],
        "reactions": ["A + empty -> A + A @ birth", "B + A -> B + B @ 1", "B -> empty @ death"],
        "parameters": {"birth": birth, "death": death},
        "neighbourhood": "well-mixed",
        "size": 32,
        "steps": snapshots[-1],
        "initial": {"A": round(death * random.uniform(0.6, 1.5), 3), "B": round(predators, 3)},
        "record": {"snapshots": snapshots, "snapshot_replicas": REPLICAS},
    }
    return Draw(experiment, _no_pattern(random, 32**2, snapshots[-1]))


_FORCING = (
    "A third have seasons and a third culls, with snapshots at one or more phases. Occupancy and "
    "length are resolved only if straight lines between those phases miss the cycle's mean by "
    f"under a tenth of an error. A miss of {CLEAR} errors must be named."
)
FAMILIES = [
    Family(
        "voter patterns",
        f"Sites on a line or a plane flip and copy their neighbours. {_FORCING} A length also "
        f"needs C(2), C(1) − C(3), and C(3) or 4% of C(1) to be {CLEAR} of Bartlett's errors.",
        voters,
    ),
    Family(
        "scatters",
        "Independent sites on a random habitat, on a line or a plane, in continuous or discrete "
        f"time. {_FORCING}",
        scatters,
    ),
    Family(
        "mixed cycles",
        "Well-mixed predators and prey swing in number, and have no pattern. All is resolved.",
        mixed_cycles,
    ),
]
