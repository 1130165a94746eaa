"""Random landscapes, of which a rank can make just its own part."""

import numpy as np
from numpy.typing import NDArray

from hpcsim.engines.interface import Ground
from hpcsim.kernels.aliases import Array, Kernel
from hpcsim.kernels.jit import bind, compiled, unbound
from hpcsim.kernels.random import Stream, fold, gaussian, new_stream

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]

_BAND = 2**19  # sites made at a time


def site_values(ground: Ground, draw: Kernel, *arguments: float) -> Floats:
    """Call the kernel `draw(stream, *arguments)` for each site, independently."""
    return _draws(ground.key, ground.rows, ground.columns, draw, arguments)


def fractal(ground: Ground, hurst: float) -> NDArray[np.float32]:
    """Return heights from 0 to 1, by periodic midpoint displacement with this Hurst exponent.

    The surface's sides are the next powers of two, and it is sampled evenly to fit the lattice.
    """
    rows, columns = (1 << (side - 1).bit_length() for side in ground.shape)
    surface = _Surface(ground.key, (rows, columns), hurst)
    down, across = (
        (lines[0] + np.arange(len(lines))) * size // side
        for lines, side, size in zip(
            (ground.rows, ground.columns), ground.shape, (rows, columns), strict=True
        )
    )
    heights = np.empty((len(down), len(across)), np.float32)
    band = max(1, _BAND // len(across))
    for first in range(0, len(down), band):
        part = down[first : first + band]
        block = surface.heights_at(
            1, range(part[0], part[-1] + 1), range(across[0], across[-1] + 1)
        )
        heights[first : first + band] = block[np.ix_(part - part[0], across - across[0])]
    lowest, highest = ground.extremes(heights)
    return (heights - np.float32(lowest)) / np.float32(highest - lowest)


class _Surface:
    """Each point's displacement is keyed by its position, so any part can be made alone."""

    def __init__(self, key: np.uint64, shape: tuple[int, int], hurst: float) -> None:
        self.key, self.shape, self.hurst = key, shape, hurst

    def heights_at(self, spacing: int, rows: range, columns: range) -> Floats:
        """Return the heights at these multiples of `spacing`."""
        if spacing >= max(self.shape):
            return np.zeros((len(rows), len(columns)))
        wider = [range(lines.start // 2 - 1, lines.stop // 2 + 2) for lines in (rows, columns)]
        coarse = self.heights_at(2 * spacing, *wider)
        down, across = (np.arange(2 * w.start, 2 * w.stop - 1) * spacing for w in wider)
        fine = np.zeros((len(down), len(across)))
        fine[::2, ::2] = coarse

        def noise(i: slice, j: slice, scale: float) -> Floats:
            place = down[i] % self.shape[0], across[j] % self.shape[1]
            return (scale * spacing) ** self.hurst * _draws(self.key, *place, gaussian, ())

        odd, even = slice(1, None, 2), slice(2, -1, 2)
        if spacing >= self.shape[0]:  # an oblong surface is a line at this scale
            fine[:, odd] = (coarse[0, :-1] + coarse[0, 1:]) / 2 + noise(slice(1), odd, 1)
            fine[:, ::2] = coarse[0]
        elif spacing >= self.shape[1]:
            fine[odd] = (coarse[:-1, :1] + coarse[1:, :1]) / 2 + noise(odd, slice(1), 1)
            fine[::2] = coarse[:, :1]
        else:
            corners = coarse[:-1, :-1] + coarse[:-1, 1:] + coarse[1:, :-1] + coarse[1:, 1:]
            centres = fine[odd, odd] = corners / 4 + noise(odd, odd, 2**0.5)
            around = coarse[1:-1, :-1] + coarse[1:-1, 1:] + centres[:-1] + centres[1:]
            fine[even, odd] = around / 4 + noise(even, odd, 1)
            around = coarse[:-1, 1:-1] + coarse[1:, 1:-1] + centres[:, :-1] + centres[:, 1:]
            fine[odd, even] = around / 4 + noise(odd, even, 1)
        top, left = rows.start - 2 * wider[0].start, columns.start - 2 * wider[1].start
        return fine[top : top + len(rows), left : left + len(columns)]


def _draws(
    key: np.uint64, rows: Indices, columns: Indices, draw: Kernel, arguments: tuple[float, ...]
) -> Floats:
    values = np.empty((len(rows), len(columns)))
    compiled(bind(_fill, draw=draw))(values, key, rows, columns, new_stream(), arguments)
    return values


draw: Kernel = unbound


def _fill(
    values: Floats,
    key: np.uint64,
    rows: Array,
    columns: Array,
    stream: Stream,
    arguments: tuple[float, ...],
) -> None:
    for i in range(len(rows)):
        for j in range(len(columns)):
            stream[0] = fold(fold(key, rows[i]), columns[j])
            values[i, j] = draw(stream, *arguments)
