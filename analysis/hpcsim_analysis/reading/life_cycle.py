"""What a point's reactions say of how a species is born."""

import numpy as np

from hpcsim_analysis.reading.formulas import Leaf, Tree, evaluate, leaves, species_in
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.reading.setup import Reaction


def is_mean_field(point: Point) -> bool:
    """Return whether space plays no part: it is well-mixed, or no reaction looks at a neighbour."""
    local = (len(one.before) > 1 or species_in(rate, "near") for one, rate in _running(point))
    return point.domain.well_mixed or bool(point.setup.reactions and not any(local))


def immigrates(point: Point, species: int) -> bool:
    """Return whether it arises on a lattice that holds only the background."""

    def bare(leaf: Leaf) -> np.ndarray | float:
        if leaf[0] in ("near", "density"):
            return float(point.species[int(leaf[-1])] == point.background)
        return (
            point.forcing.times(point.stage_after(point.steps).at, point.steps)
            if len(leaf) == 1
            else 1.0
        )

    return any(
        (evaluate(rate, {leaf: bare(leaf) for leaf in leaves(rate)}) > 0).any()
        for one, rate in _running(point)
        if species in one.after and {point.species[k] for k in one.before} == {point.background}
    )


def resources_spent(point: Point, species: int) -> list[int]:
    """Return what its births use up for good, if every birth needs some and it also dies."""
    reactions, pulsed = [one for one, _ in _running(point)], point.forcing.repeats(0, point.steps)
    kinds = range(len(point.species))
    gains = np.array([[r.after.count(k) - r.before.count(k) for k in kinds] for r in reactions])
    if not reactions or pulsed or not (gains[:, species] < 0).any():
        return []
    spent = (gains[gains[:, species] > 0] < 0) & ~(gains > 0).any(axis=0)
    return np.flatnonzero(spent.any(axis=0) & spent.any(axis=1).all()).tolist()


def other_life_stages(point: Point, species: int) -> list[int]:
    """Return the organisms from which it can come back when gone, such as its seeds or larvae."""
    found = [species]
    for stage in found:
        for one, rate in _running(point):
            needed = {*one.before, *species_in(rate, "near"), *species_in(rate, "density")}
            if stage in one.after and not needed & {stage, species}:
                found += [k for k in needed - {*found} if point.species[k] in point.organisms]
    return found[1:]


def _running(point: Point) -> list[tuple[Reaction, Tree]]:
    """Return the reactions of the run's last stage, with their rates."""
    reactions = point.setup.reactions or []
    rates = point.stage_after(point.steps - 1).rates or [1.0] * len(reactions)
    return [(one, rate) for one, rate in zip(reactions, rates, strict=False) if rate != 0]
