"""Correlations and clusters of a snapshot, on the periodic lattice."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse

from hpcsim_analysis.statistics.samples import Floats

_BAND = 2**21


def axis_correlations(planes: Sequence[NDArray[Any]], reach: int) -> Floats:
    """C[a, b, r] = <n_a(x) n_b(x + r)> - <n_a><n_b>, averaged over the four ways along the axes."""
    count, sites = len(planes), planes[0].size
    products = np.zeros((count, count, reach + 1))
    for turned in planes, [plane.T for plane in planes]:
        lines, length = turned[0].shape
        cross = np.zeros((count, count, length // 2 + 1))
        step = max(1, _BAND // (length * count))
        for first in range(0, lines, step):
            waves = np.fft.rfft(np.array([plane[first : first + step] for plane in turned], float))
            cross += np.einsum("alk,blk->abk", waves.conj(), waves).real
        products += np.fft.irfft(cross, length)[:, :, : reach + 1] / (2 * sites)
    means = np.array([plane.mean() for plane in planes])
    return np.asarray(products - np.outer(means, means)[:, :, None])


def decay_length(correlation: Floats, distances: range) -> Floats:
    """From a straight line through ln C. NaN unless C is positive and falls."""
    values = correlation[..., distances.start : distances.stop]
    centred = np.array(distances) - np.mean(distances)
    slope = np.log(np.where(values > 0, values, np.nan)) @ centred / (centred @ centred)
    return -1 / np.where(slope < 0, slope, np.nan)


def peak_position(curve: Floats, near: int) -> Floats:
    """The top of the parabola through three points of a curve, or of several."""
    before, at, after = (curve[..., near + k] for k in (-1, 0, 1))
    bend = before - 2 * at + after
    return np.asarray(near + (before - after) / (2 * np.where(bend < 0, bend, math.nan)))


def cluster_sizes(occupied: NDArray[np.bool_], diagonals: bool) -> NDArray[np.int64]:
    """Sizes of the connected groups of sites, joined across the lattice's edges."""
    labels, count = ndimage.label(occupied, ndimage.generate_binary_structure(2, 1 + diagonals))
    facing = [
        (first, np.roll(last, shift))
        for first, last in ((labels[0], labels[-1]), (labels[:, 0], labels[:, -1]))
        for shift in ((-1, 0, 1) if diagonals else (0,))
    ]
    one, other = np.concatenate(facing, axis=1)
    touching = (one > 0) & (other > 0)
    links = (np.ones(touching.sum()), (one[touching] - 1, other[touching] - 1))
    joined = sparse.csgraph.connected_components(sparse.coo_array(links, (count, count)), False)[1]
    return np.bincount(joined, np.bincount(labels.ravel())[1:]).astype(np.int64)
