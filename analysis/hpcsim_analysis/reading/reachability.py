"""Which species the reactions can bring into a zone, from what is in it and round it."""

import math
from collections.abc import Collection
from typing import cast

import numpy as np

from hpcsim_analysis.arrays import Flags, Integers
from hpcsim_analysis.reading.formulas import Leaf, Tree, evaluate, leaves
from hpcsim_analysis.reading.setup import Reaction

_INSIDE, _OUTSIDE = 0, 1


def can_run(rate: Tree, zeros: Collection[Leaf] = ()) -> bool:
    """Return False if the rate is 0 whatever the time, the place and all species but `zeros`."""
    return not _folded(rate, zeros) <= 0


def _folded(tree: Tree, zeros: Collection[Leaf]) -> float:
    """Return the formula's value, or NaN if it depends on what is not known."""
    if not isinstance(tree, tuple):
        return tree
    if tree in leaves(tree):
        return 0 if tree in zeros else math.nan
    values = [_folded(cast(Tree, operand), zeros) for operand in tree[1:]]
    if (tree[0] in ("*", "and") and 0 in values) or (tree[0] == "/" and values[0] == 0):
        return 0
    return math.nan if any(map(math.isnan, values)) else float(evaluate((tree[0], *values), {}))


def _absent(supply: Integers) -> list[int]:
    return [k for k, some in enumerate(supply.T) if not some.any()]


def reachable(
    reactions: list[Reaction], rates: list[Tree], counts: Integers, enclosed: bool
) -> Flags:
    """Return which species are in the zone or can come there.

    `counts` are those inside, and outside.
    """
    supply, before = counts.clip(max=2), None  # two are enough for any reaction
    while before is None or (supply != before).any():
        before = supply.copy()
        for first in _INSIDE, _OUTSIDE:
            sides = [first] if enclosed else [_INSIDE, _OUTSIDE]
            zeros: set[Leaf] = {("near", k) for k in _absent(supply[sides])}
            zeros |= {("density", k) for k in _absent(supply)}
            for reaction, rate in zip(reactions, rates, strict=True):
                for second in sides if can_run(rate, zeros) else []:
                    needs = list(zip((first, second), reaction.before, strict=False))
                    gives = list(zip((first, second), reaction.after, strict=False))
                    if all(supply[one] >= needs.count(one) for one in needs):
                        for one in (one for one in gives if gives.count(one) > needs.count(one)):
                            supply[one] = 2
    return np.asarray(supply[_INSIDE] > 0)
