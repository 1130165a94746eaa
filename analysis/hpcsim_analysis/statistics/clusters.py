"""Cluster sizes from many snapshots. Species count among the organisms."""

from functools import partial

import numpy as np

from hpcsim_analysis.arrays import Floats, Integers
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.reading.snapshots import Snapshot
from hpcsim_analysis.statistics import lattice
from hpcsim_analysis.statistics.samples import Estimate, ratio
from hpcsim_analysis.statistics.sampling import Sampling, snapshot_samples

_SITES, _SQUARES, _SPANS, _LARGEST, _SECOND, _OCTAVES = range(6)  # the places of a species' sums


class Clusters:
    """Measures the clusters in a point's snapshots."""

    def __init__(self, point: Point, sampling: Sampling) -> None:
        self._samples = snapshot_samples(sampling, partial(_sums, point))
        self._replicas = sampling.replicas

    def mean_size(self, species: int) -> Estimate:
        """Estimate the mean size of the cluster that an occupied site is in."""
        return self._samples[species].estimate(lambda x: ratio(x[..., _SQUARES], x[..., _SITES]))

    def has_a_giant(self, species: int) -> bool:
        """Return whether a cluster spans the lattice in some snapshot, or dwarfs all others."""
        own = self._samples.mean[species]
        return bool(
            own[_SPANS] > 0 or lattice.is_giant(own[_LARGEST], own[_SECOND], self._replicas)
        )

    def by_octave(self, species: int) -> tuple[Integers, Estimate]:
        """Return the smallest size of each octave, and the number of clusters in it."""
        number = self._samples[species, _OCTAVES:].estimate()
        octaves = np.arange(len(np.trim_zeros(number.value, "b")))
        return 2**octaves, number.at(octaves)


def _sums(point: Point, snapshot: Snapshot) -> Floats:
    rows, domain, habitable = [], point.domain, snapshot.habitable()
    for plane in snapshot.planes(point.organisms):
        labels = lattice.label_clusters(plane > 0, domain.diagonals, domain.closed)
        sizes, spans = labels.sizes.astype(float), labels.spans(habitable)
        octaves = np.bincount(np.frexp(sizes)[1] - 1, minlength=domain.sites.bit_length())
        rows.append([sizes.sum(), sizes @ sizes, spans, *labels.two_largest(), *octaves])
        del labels  # which is as large as the lattice
    return np.array(rows)
