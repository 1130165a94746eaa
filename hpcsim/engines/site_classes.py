"""How a site's maps enter a table of rates: as one of a few classes.

A *covariate* is a part of the rates that depends on the place alone. Where every rate is linear in
a single one, it is a blend of its values at that covariate's two extremes. So each attempt takes
the site for one extreme or the other, at random, and the rates come out exact. Otherwise a
covariate's range is cut into levels, and each level has bounds.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim.formulas.machine import Floats
from hpcsim.formulas.places import Range
from hpcsim.formulas.terms import Term

_SURE = 2**31  # the label of a site that is always taken for the high extreme
_MOST_CLASSES = 16

Limits = tuple[tuple[float, float], ...]  # of each covariate, in one class


class SiteClasses(NamedTuple):
    """The covariates, and how they are cut into classes."""

    covariates: tuple[Term, ...] = ()
    ranges: tuple[Range, ...] = ()
    levels: tuple[int, ...] = ()  # of each
    blends: bool = False

    @classmethod
    def blended(cls, covariate: Term, values: Range) -> "SiteClasses":
        """Take one covariate at its extremes."""
        return cls((covariate,), (values,), (2,), True)

    @classmethod
    def levelled(cls, covariates: Sequence[Term], ranges: Sequence[Range]) -> "SiteClasses":
        """Share the classes out among the covariates."""
        levels = [1] * len(ranges)
        for k in [*range(len(ranges))] * 4:
            if math.prod(levels) < _MOST_CLASSES and (levels[k] == 1 or not ranges[k].two_valued):
                levels[k] *= 2
        return cls(tuple(covariates), tuple(ranges), tuple(levels))

    def limits(self) -> list[Limits]:
        """Return the covariates' limits in each class."""
        return [*itertools.product(*map(self._levels, self.ranges, self.levels))]

    def _levels(self, values: Range, levels: int) -> list[tuple[float, float]]:
        if levels == 2 and (self.blends or values.two_valued):
            return [(values.low, values.low), (values.high, values.high)]
        return list(itertools.pairwise(np.linspace(values.low, values.high, levels + 1).tolist()))

    def labels(self, planes: Sequence[Floats]) -> NDArray[np.uint32]:
        """Return each site's class, or its chance of the high extreme, from its covariates."""
        labels = np.zeros(planes[0].shape)
        for plane, (low, high, _), levels in zip(planes, self.ranges, self.levels, strict=True):
            share = np.nan_to_num((plane - low) / ((high - low) or 1)).clip(0, 1)
            if self.blends:
                return np.asarray(np.rint(share * _SURE), np.uint32)
            labels = labels * levels + np.floor(share * levels).clip(max=levels - 1)
        return labels.astype(np.uint32)
