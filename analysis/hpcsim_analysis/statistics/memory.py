"""How long a series remembers, from the power of its slowest cosines.

With an exponential memory τ in a window T, the power of cosine k is in proportion to
1 / (k² + corner²), where the corner is T / (π·τ). A random walk has a corner of 0.
"""

import functools
from typing import NamedTuple

import numpy as np

from hpcsim_analysis.arrays import Floats

_CORNERS = np.append(np.geomspace(0.24, 300, 32), 1e6)
_MOST_COSINES = 32  # faster ones may belong to other things than the slowest memory


class Memory(NamedTuple):
    corner: Floats  # for each column
    shape: Floats  # by cosine and column: its power, over that at k = 0


def fitting_memory(
    power: Floats, dof: float, doubt: float, skip: int = 0, longest: bool = True
) -> Memory:
    """The longest or shortest that fits the power by cosine, from the first on, and further axes.

    Each power has `dof` degrees of freedom. The memory's log-likelihood (Whittle's) is at most
    `doubt` below the best. The first `skip` cosines are left out of the fit.
    """
    shapes, weights, logs = _model(len(power) + 1, skip)
    fitted = power[skip:_MOST_COSINES]
    levels = np.moveaxis(fitted, 0, -1) @ weights
    fits = -dof / 2 * (len(fitted) * np.log(levels + 1e-300) + logs)
    good = fits >= fits.max(axis=-1, keepdims=True) - doubt
    chosen = good.argmax(axis=-1) if longest else -1 - good[..., ::-1].argmax(axis=-1)
    return Memory(_CORNERS[chosen], np.moveaxis(shapes[chosen], -1, 0))


@functools.lru_cache(maxsize=1024)
def _model(length: int, skip: int) -> tuple[Floats, Floats, Floats]:
    """By corner: the shape, the weights that give its level, and the sum of its logarithms."""
    k = np.arange(1, min(length - 1, _MOST_COSINES) + 1)
    squares = (2 * length / np.pi * np.sin(np.pi * k / (2 * length))) ** 2  # k², but for sampling
    shapes = _CORNERS[:, None] ** 2 / (squares + _CORNERS[:, None] ** 2)
    fitted = shapes[:, skip:]
    return shapes, 1 / fitted.T / len(fitted.T), np.log(fitted).sum(axis=1)
