"""The decay length of a correlation function, and the noise that it must stand out from."""

import numpy as np

from hpcsim_analysis.arrays import Floats
from hpcsim_analysis.statistics.samples import ratio

FAINT = 0.04  # of the first value that is fitted


def decay_rate(values: Floats) -> Floats:
    """Fit the decay rate of values at consecutive distances, by weighted least squares in logs.

    Values below FAINT of the first have the weights of a constant noise, which go as their squares.
    That depends on the shape of the curve alone, and so not on the amount of data.
    """
    return -_slope(np.log(np.where(values > 0, values, 1)), _weights(values))


def _weights(values: Floats) -> Floats:
    shares = np.minimum.accumulate(ratio(values, values[..., :1].clip(0)), axis=-1)
    return np.asarray((shares / FAINT).clip(0, 1) ** 2)


def _slope(values: Floats, weights: Floats) -> Floats:
    distances = np.arange(values.shape[-1])
    centred = distances - (weights @ distances / weights.sum(axis=-1))[..., None]
    return ratio((weights * centred * values).sum(axis=-1), (weights * centred**2).sum(axis=-1))


def bartlett(first: Floats, second: Floats, line: bool) -> Floats:
    """Return by distance d the covariance of two species' C(r) and C(r + d), times the pairs.

    This is Bartlett's formula, from each species' own C. That is taken as the same in all
    directions, and as 0 from where it is first not positive.
    """
    distances = np.arange(len(first))
    offsets = np.arange(1 - len(first), len(first))
    radii = np.hypot(offsets, np.zeros((1, 1)) if line else offsets[:, None])
    waves = [
        np.fft.rfft(np.interp(radii, distances, kept, right=0), 2 * len(offsets))
        for own in (first, second)
        for kept in [np.where(np.logical_and.accumulate(own > 0), own, 0)]
    ]
    return np.fft.irfft((waves[0].conj() * waves[1]).sum(axis=0))[: len(first)]
