"""The autocorrelation time of a series, from the power of its slowest cosines.

With an autocorrelation time τ in a window T, the power of cosine k is in proportion to
1 / (k² + corner²), where the corner is T / (π·τ). That spectrum is fitted by Whittle's likelihood.
"""

import functools
from typing import NamedTuple

import numpy as np

from hpcsim_analysis.arrays import Floats

FITTED_COSINES = 32  # faster ones may belong to other things than the slowest mode

_CORNERS = np.concatenate([[1e-3], np.geomspace(0.24, 300, 32), [1e6]])  # the first, a random walk


class AutocorrelationTime(NamedTuple):
    """The likelihood of each corner, and so of each time, for each of some series."""

    fits: Floats  # by series and corner, below the best
    shapes: Floats  # by corner and cosine: its power, over that at k = 0

    @classmethod
    def of(cls, power: Floats, dof: float, cosines: int = FITTED_COSINES) -> "AutocorrelationTime":
        """Fit the power by series and cosine, from the first on. Each has `dof` degrees."""
        shapes, weights, logs = _model(power.shape[-1] + 1, min(cosines, power.shape[-1]))
        levels = power[..., : len(weights)] @ weights
        fits = -dof / 2 * (len(weights) * np.log(levels + 1e-300) + logs)
        return cls(fits - fits.max(axis=-1, keepdims=True), shapes)

    def longest(self, errors: float) -> float:
        """Return the longest time of any series within so many errors, in window lengths."""
        return float(1 / (np.pi * _CORNERS[(self.fits >= -(errors**2) / 2).argmax(axis=-1).min()]))

    def shape(self, errors: float) -> Floats:
        """Return by series and cosine the spectrum of that time, short of a random walk."""
        return np.asarray(self.shapes[(self.fits >= -(errors**2) / 2).argmax(axis=-1).clip(1)])


@functools.lru_cache(maxsize=1024)
def _model(length: int, cosines: int) -> tuple[Floats, Floats, Floats]:
    """Return by corner the shape, the weights that give its level, and its summed logarithms."""
    k = np.arange(1, cosines + 1)
    squares = (2 * length / np.pi * np.sin(np.pi * k / (2 * length))) ** 2  # k², but for sampling
    shapes = _CORNERS[:, None] ** 2 / (squares + _CORNERS[:, None] ** 2)
    return shapes, 1 / shapes.T / cosines, np.log(shapes).sum(axis=1)
