"""The peak of V(t) over its stationary value, without the bias of taking a maximum of noise.

Each half of the replicas says when the peak is, and the other half measures it there. Where V(t)
is flat this gives 1 on average, whereas the plain maximum gives more the longer one looks.
"""

from typing import NamedTuple

import numpy as np

from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.statistics.averages import lasting, moments
from hpcsim_analysis.statistics.samples import Floats, Samples, ratio

FEWEST_REPLICAS = 8


class Peak(NamedTuple):
    """For each species."""

    ratio: Floats
    stderr: Floats
    time: Floats


def variance_peak(point: Point, before: range, after: range) -> Peak:
    used, count = lasting(point, after), len(point.species)
    if used.sum() < FEWEST_REPLICAS:
        return Peak(*np.full((3, count), np.nan))
    half_of = np.cumsum(used) % 2
    halves = [moments(point, after, used & (half_of == half)) for half in (0, 1)]
    measured_at = np.array([half.variance.argmax(axis=0) for half in halves[::-1]])
    sizes = np.array([half.replicas[0] for half in halves])

    # Each replica's squared deviation at the peak and before: their means are the two variances.
    peak, steady = np.zeros((2, point.whole, count))
    for replicas, records, values, _ in point.blocks(("counts",), after):
        for half, species in np.ndindex(2, count):
            record, own = measured_at[half, species], half_of[replicas] == half
            if records.start <= record < records.stop:
                gaps = (
                    values[own, record - records.start, species]
                    - halves[half].mean[record, species]
                )
                peak[replicas[own], species] = gaps**2 * sizes[half] / (sizes[half] - 1)
    mean = moments(point, before, used).mean
    for replicas, records, values, _ in point.blocks(("counts",), before):
        steady[replicas] += np.square(values - mean[records]).sum(axis=1) / len(before)
    steady *= sizes.sum() / (sizes.sum() - 1)

    samples = Samples.of(np.stack([peak, steady], axis=-1)[used])
    value, error = samples.jackknife(lambda means: ratio(means[..., 0], means[..., 1]))
    pooled = halves[0].squares + halves[1].squares
    time = np.where(
        np.isfinite(value) & pooled.any(axis=0), np.array(after)[pooled.argmax(axis=0)], np.nan
    )
    return Peak(value, error, time)
