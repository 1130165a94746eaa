"""Integrals of a curve that is known at some steps, and perhaps by its means between them.

In each interval the curve is the cubic through the four nearest values. Where its mean over the
interval's steps is known too, a parabola that vanishes at both ends is added to match that.
"""

from typing import NamedTuple

import numpy as np

from hpcsim_analysis.arrays import Flags, Floats, Integers

_STENCIL = 4  # values, which make a cubic


class Rule(NamedTuple):
    """A quadrature rule: the integral sums these weights times the values, and times the means."""

    of_values: Floats  # by knot
    of_means: Floats  # by the knot at which the interval ends


def rule(knots: Integers, averaged: Flags, times: Floats, weights: Floats) -> Rule:
    """Return the rule for the sum of the curve at `times`, with these weights.

    `averaged` says for each knot whether the mean over the steps since the one before is known.
    """
    interval = knots.searchsorted(times).clip(1, len(knots) - 1)
    bumps = (times - knots[interval - 1]) * (knots[interval] - times)
    lengths = np.diff(knots, prepend=knots[0]).astype(float)
    usable = averaged & (lengths > 1)
    mean_bump = np.where(usable, (lengths**2 - 1) / 6, np.inf)
    of_means = np.bincount(interval, weights * bumps, len(knots)) / mean_bump
    of_values = _interpolating(knots, interval, times, weights)
    # Gauss's two nodes for a sum over whole steps give the cubic's own mean exactly.
    own = np.flatnonzero(usable)
    middle, reach = knots[own] - (lengths[own] - 1) / 2, np.sqrt((lengths[own] ** 2 - 1) / 12)
    for nodes in middle - reach, middle + reach:
        of_values -= _interpolating(knots, own, nodes, of_means[own] / 2)
    return Rule(of_values, of_means)


def coarser_rule(
    knots: Integers, averaged: Flags, times: Floats, weights: Floats, phase: int
) -> Rule:
    """Return the rule from every other knot, the first and the last, as weights of all knots."""
    kept = np.union1d(np.arange(phase, len(knots), 2), [0, len(knots) - 1])
    joined = kept.searchsorted(np.arange(len(knots)))
    coarse = rule(knots[kept], np.bincount(joined, ~averaged) == 0, times, weights)
    of_values, lengths = np.zeros(len(knots)), np.diff(knots, prepend=knots[0])
    of_values[kept] = coarse.of_values
    shares = lengths / np.bincount(joined, lengths).clip(1)[joined]
    return Rule(of_values, coarse.of_means[joined] * shares)


def _interpolating(knots: Integers, interval: Integers, times: Floats, weights: Floats) -> Floats:
    """Return the knots' weights in a weighted sum of Lagrange's polynomials at these times."""
    size, found = min(_STENCIL, len(knots)), np.zeros(len(knots))
    first = (interval - size // 2).clip(0, len(knots) - size)
    for k in range(size):
        basis = weights.copy()
        for other in {*range(size)} - {k}:
            basis *= (times - knots[first + other]) / (knots[first + k] - knots[first + other])
        found += np.bincount(first + k, basis, len(knots))
    return found
