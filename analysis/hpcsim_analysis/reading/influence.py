"""What the reactions show of how the densities act on each other."""

from typing import NamedTuple

import numpy as np

from hpcsim_analysis.arrays import Flags
from hpcsim_analysis.reading.formulas import TIME, leaves, species_in
from hpcsim_analysis.reading.point import Point


class Influence(NamedTuple):
    """Which densities act on which, and how simple their dynamics are."""

    depends: Flags  # by two species, whether the second acts on the first, directly or not
    markov: bool  # whether the densities are the whole state, since no place matters
    linear: bool  # and whether each site changes by itself


def influence(point: Point, step: int) -> Influence:
    """Return the influence under the rules after this step.

    Where those are code, all may act on all.
    """
    count, reactions, stage = len(point.species), point.setup.reactions, point.stage_after(step)
    if reactions is None:
        return Influence(np.ones((count, count), bool), False, False)
    running = [(one, rate) for one, rate in zip(reactions, stage.rates, strict=True) if rate != 0]
    depends = np.zeros((count, count), bool)
    for reaction, rate in running:
        causes = [*reaction.before, *species_in(rate, "near"), *species_in(rate, "density")]
        for before, after in zip(reaction.before, reaction.after, strict=True):
            depends[np.ix_([before, after], causes)] |= before != after
    for k in range(count):  # Warshall's closure
        depends |= depends[:, [k]] & depends[k]

    seen = {leaf[0] for _, rate in running for leaf in leaves(rate) - {TIME}}
    local = "near" in seen or any(len(one.before) > 1 for one, _ in running)
    linear = not (local or seen)
    mixed = point.zone is None and "feature" not in seen and (point.domain.well_mixed or not local)
    return Influence(depends, linear or mixed, linear)
