"""A family of models that is solved exactly, with no code of hpcsim.

Each site changes from state a to b at a rate of its own, and may copy a random neighbour. Copying
changes no mean, so the densities obey linear equations, and so do the pairs at each distance.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg


@dataclass(frozen=True)
class NoisyVoter:
    species: tuple[str, ...]
    rates: dict[tuple[str, str], float]
    copying: float = 0.0
    size: int = 32

    def with_rates(self, **changed: float) -> "NoisyVoter":
        """A rate from a to b is named a_b."""
        return replace(
            self, rates=self.rates | {tuple(k.split("_")): v for k, v in changed.items()}
        )

    def experiment(self, start: Any = None, **keys: Any) -> dict[str, Any]:
        """By default from a random scatter at the stationary densities."""
        reactions = [f"{a} -> {b} @ {a}_{b}" for a, b in self.rates]
        if self.copying:
            pairs = [(a, b) for a in self.species for b in self.species if a != b]
            reactions += [f"{a} + {b} -> {b} + {b} @ {self.copying}" for a, b in pairs]
        densities = self.stationary if start is None else start
        return {
            "model": "reactions",
            "species": list(self.species),
            "background": "empty" if "empty" in self.species else False,
            "reactions": reactions,
            "size": self.size,
            "parameters": {f"{a}_{b}": rate for (a, b), rate in self.rates.items()},
            "initial": dict(zip(self.species[1:], map(float, densities[1:]), strict=True)),
            **keys,
        }

    @cached_property
    def generator(self) -> np.ndarray:
        flows = np.zeros((len(self.species),) * 2)
        for (a, b), rate in self.rates.items():
            flows[self.species.index(a), self.species.index(b)] = rate
        return flows - np.diag(flows.sum(axis=1))

    @cached_property
    def stationary(self) -> np.ndarray:
        state = linalg.null_space(self.generator.T)[:, 0]
        return state / state.sum()

    @cached_property
    def slowest(self) -> complex:
        """The eigenvalue of the last mode to decay."""
        return complex(sorted(linalg.eigvals(self.generator), key=lambda value: -value.real)[1])

    def time_series(self, start: Any, steps: int) -> np.ndarray:
        """The mean densities at each step from 0."""
        step, states = linalg.expm(self.generator), [np.array(start, float)]
        for _ in range(steps):
            states.append(states[-1] @ step)
        return np.array(states)

    @cached_property
    def covariance(self) -> np.ndarray:
        """In the steady state, by the two species and the two components of their distance.

        Traced backward, the two sites' states wander until they meet, and change on the way.
        """
        values, modes = linalg.eig(self.generator.T)
        inverse = linalg.inv(modes)
        together = (
            inverse @ (np.diag(self.stationary) - np.outer(*[self.stationary] * 2)) @ inverse.T
        )
        waves = np.cos(2 * np.pi * np.arange(self.size) / self.size)
        wandering = 2 * self.copying * (1 - (waves[:, None] + waves) / 2)
        green = np.fft.ifft2(
            1 / (wandering - np.add.outer(values, values)[:, :, None, None] + 1e-9)
        )
        apart = together[:, :, None, None] * green / green[:, :, :1, :1]
        return np.einsum("ai,ijxy,bj->abxy", modes, apart, modes).real

    def clumping(self, a: int, b: int) -> float:
        return 1 + self.covariance[a, b, 0, 1] / (self.stationary[a] * self.stationary[b])

    def correlation(self, a: int, b: int) -> np.ndarray:
        """Along an axis."""
        return self.covariance[a, b, 0]

    def covariance_in_time(self, steps: int) -> np.ndarray:
        """Of the densities: by lag, the earlier species and the later."""
        return np.array(
            [self.time_series(row, steps) for row in self.covariance.mean(axis=(2, 3))]
        ).swapaxes(0, 1)

    def error_of(self, weights: np.ndarray, species: int) -> float:
        """The standard deviation of a weighted sum of one stationary replica's densities."""
        lagged = self.covariance_in_time(len(weights) - 1)[:, species, species]
        return float(np.sqrt(weights @ linalg.toeplitz(lagged) @ weights))


def parabola_top(curve: np.ndarray) -> float:
    top = int(curve.argmax())
    bend, slope, _ = np.polyfit([-1, 0, 1], curve[top - 1 : top + 2], 2)
    return top - slope / (2 * bend)
