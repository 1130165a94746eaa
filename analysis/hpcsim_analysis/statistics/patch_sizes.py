"""Three laws for the sizes of patches, fitted by discrete maximum likelihood from size 1.

All are of the form x^−a e^−bx, so the likelihood needs only the number of patches, and the means of
ln x and of x.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcsim_analysis.arrays import Floats
from hpcsim_analysis.statistics.lattice import Labels, is_giant
from hpcsim_analysis.statistics.samples import Estimate, Samples, ratio

LAWS = "power law", "truncated power law", "exponential"
FEWEST_SIZES = 3  # different ones, to fit two parameters

# Sizes up to _SUMMED are summed. Beyond, Gauss's rule takes each step of a half in ln x.
_SUMMED, _HALVES, _NODES = 400, 160, 6
_MOST_STEPS, _CONVERGED = 200, 1e-14  # of Newton's method, and its gain in the likelihood a patch

Free = tuple[bool, bool]  # whether a and b are fitted
_EXPONENT, _BOTH, _CUTOFF = (True, False), (True, True), (False, True)


class Patches(NamedTuple):
    """All that the fits need of a lattice."""

    totals: Floats  # the number of patches, and the sums of ln x and of x
    largest: int
    second: int
    sizes: set[int]  # some of the different ones, but for the largest patch's

    @classmethod
    def of(cls, labels: Labels) -> "Patches":
        """Summarise the patches of a labelled lattice."""
        sizes, (largest, second) = labels.sizes, labels.two_largest().tolist()
        totals = np.array([len(sizes), np.log(sizes).sum(), sizes.sum()], float)
        some = np.unique(sizes[sizes <= second])[:FEWEST_SIZES]
        return cls(totals, largest, second, set(some.tolist()))


class Law(NamedTuple):
    """One fitted law of patch sizes."""

    exponent: Estimate
    cutoff: Estimate  # the rate b
    bic: float


class Fits(NamedTuple):
    """The laws that were fitted to the patches of some lattices."""

    laws: list[Law]  # in the order of LAWS, or none if there are too few sizes
    giant: bool  # whether each lattice's largest patch is one, and was set apart

    @property
    def best(self) -> str:
        """Return the name of the law with the lowest BIC, or "" if none was fitted."""
        return LAWS[int(np.nanargmin([law.bic for law in self.laws]))] if self.laws else ""


def fit_patches(lattices: Sequence[Patches]) -> Fits:
    """Fit the laws to the lattices' patches: above the percolation threshold, to the finite ones.

    Those have a cutoff, or they would reach up to the giant. So the plain power law has no BIC.
    """
    totals = np.array([one.totals for one in lattices])
    largest, second = np.array([(one.largest, one.second) for one in lattices], float).T
    sizes = set[int]().union(*(one.sizes for one in lattices))
    if giant := is_giant(largest.mean(), second.mean(), len(lattices)):
        totals -= np.column_stack([np.ones(len(largest)), np.log(largest), largest])
    else:
        sizes.update(one.largest for one in lattices)
    if len(sizes) < FEWEST_SIZES:
        return Fits([], giant)
    power, *others = fit_laws(Samples.of(totals), len(lattices))
    return Fits([power._replace(bic=math.nan) if giant else power, *others], giant)


def fit_laws(samples: Samples, lattices: int) -> list[Law]:
    """Fit the laws to the mean totals of so many lattices, in the order of LAWS."""
    own, patches = samples.mean[1:] / samples.mean[0], samples.mean[0] * lattices
    moved = samples.mean + samples.shifts
    moves = ratio(moved[:, 1:], moved[:, :1]) - own
    # The search for the power law starts from the approximation of Clauset et al. (2009).
    power = _maximum(own, _EXPONENT, _Curve(1 + 1 / (own[0] + math.log(2)), 0))
    exponential = _Curve(0, math.log(own[1] / (own[1] - 1)))
    # A cutoff gains nothing if the tail is as heavy as that of the plain power law.
    truncated = power if power.means[1] <= own[1] else _maximum(own, _BOTH, exponential)
    laws = []
    for free, curve in (_EXPONENT, power), (_BOTH, truncated), (_CUTOFF, exponential):
        errors, dof, fitted = np.full(2, np.nan), np.nan, free if curve.b else _EXPONENT
        if len(moves):  # how the likelihood's maximum moves with the means
            errors, dof = samples.error(moves @ curve.inverse_information(fitted))
        both = Estimate.of([curve.a, curve.b], np.where(fitted, errors, np.nan), dof).only(free)
        bic = 2 * patches * curve.loss(own) + sum(free) * math.log(patches)
        laws.append(Law(both.at(0), both.at(1), bic))
    return laws


class _Curve:
    """x^−a e^−bx as a distribution."""

    def __init__(self, a: float, b: float) -> None:
        terms, weights = _sizes()
        powers = weights - (a, b) @ terms
        top = powers.max()
        self._chances = np.exp(powers - top)
        self._chances /= (total := self._chances.sum())
        self.a, self.b, self._log_total = a, b, top + math.log(total)
        self.means = terms @ self._chances  # of ln x and of x

    def loss(self, means: Floats) -> float:
        """Return minus the mean log-likelihood of patches with these means."""
        return float(self._log_total + self.a * means[0] + self.b * means[1])

    def inverse_information(self, free: Free) -> Floats:
        """Invert one patch's Fisher information, with zeros for a parameter that is not free."""
        gaps = _sizes()[0] - self.means[:, None]
        (of_a, mixed), (_, of_b) = (gaps * self._chances @ gaps.T).tolist()
        if all(free):
            return ratio([[of_b, -mixed], [-mixed, of_a]], of_a * of_b - mixed**2)
        return np.diag([free[0] / of_a, free[1] / of_b])


def _maximum(means: Floats, free: Free, curve: _Curve) -> _Curve:
    """Find the curve of the highest likelihood. That is concave, so Newton's method finds it."""
    for _ in range(_MOST_STEPS):
        slope, inverse = curve.means - means, curve.inverse_information(free)
        step = inverse @ slope
        if step[1] < -curve.b:  # b is halved instead, with the a that suits it
            step += inverse[1] / inverse[1, 1] * (-curve.b / 2 - step[1])
        while step @ slope > _CONVERGED:
            tried = _Curve(curve.a + step[0], curve.b + step[1])
            if tried.loss(means) < curve.loss(means):
                break
            step /= 2
        else:
            return curve
        curve = tried
    return curve


@functools.cache
def _sizes() -> tuple[Floats, Floats]:
    """Return ln x and x at the nodes of a sum over all sizes, and their weights' logarithms."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    logs = (math.log(_SUMMED + 0.5) + np.arange(_HALVES)[:, None] / 2 + (nodes + 1) / 4).ravel()
    weights = np.append(np.zeros(_SUMMED), np.log(np.tile(weights / 4, _HALVES)) + logs)
    logs = np.append(np.log(np.arange(1, _SUMMED + 1)), logs)
    return np.array([logs, np.exp(logs)]), weights
