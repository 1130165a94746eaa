"""A model's rules during one stage, as the experiment and the runner see them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from hpcsim.engines.site_classes import SiteClasses
from hpcsim.formulas.places import Range
from hpcsim.formulas.terms import Term
from hpcsim.kernels.aliases import Number, Rules
from hpcsim.lattice.domain import Domain
from hpcsim.lattice.extinction import FOREVER, Stoichiometry
from hpcsim.lattice.tiling import Tiling

Values = Mapping[str, Number]
Counts = NDArray[np.int64]


class Conditions(NamedTuple):
    """What an experiment sets for a stage."""

    domain: Domain
    steps: range
    values: Values  # of the model's parameters, as the stage begins
    varies: bool  # whether any of them follows the time
    meanings: Mapping[str, Term | None]  # of each parameter and map, as formulas


RangeFinder = Callable[[Term], Range]  # of a formula of the place, over the habitat


class Remark(NamedTuple):
    """A rate that can be below 0, and then counts as 0."""

    reaction: int  # counted from 0
    text: str
    species: list[str]  # that the reaction changes


class _Model(Protocol):
    reach: int

    def rules(self, values: Values) -> Rules: ...
    def rate(self, values: Values) -> float: ...
    def cost(self, values: Values, density: float) -> float: ...
    def settled(self, values: Values, counts: Counts, pairs: Counts, sites: int) -> bool: ...


class Dynamics:
    """Rules that are code: they cannot be read, and take their parameters anew at each step."""

    learns = True  # whether only a run can show which species come back
    timed = False  # whether they follow the time within an interval
    follows_counts = False  # whether the rules need the counts of the whole lattice
    cost_follows_events = False  # and not the area, so that only a timing run can tell it

    def __init__(self, model: _Model, conditions: Conditions) -> None:
        self.model, self.conditions = model, conditions

    @property
    def site_classes(self) -> SiteClasses:
        """Return what the rules see of the maps."""
        return SiteClasses()

    @property
    def against_tiles(self) -> str | None:
        """Say why tiles would be inaccurate or slow, if they would."""
        return None

    def interval(self, step: int, tiling: Tiling) -> range:
        """Return the steps round this one that have its rules and substeps, if the stage lasts."""
        first = self.conditions.steps.start
        return range(step, step + 1) if self.conditions.varies else range(first, FOREVER)

    def rules(self, values: Values) -> Rules:
        """Return what the kernels get in an interval that has these values."""
        return self.model.rules(values)

    def substeps(self, values: Values, steps: range, tiling: Tiling, window: float | None) -> int:
        """Return how many substeps each step of an interval has."""
        # Rules that look further feel a tile's border further in, and need shorter substeps.
        reach = 1 if tiling.one_tile else self.model.reach
        return tiling.substeps(self.model.rate(values) * reach, window)

    def cost(self, density: float) -> float:
        """Return rough seconds per site and step."""
        return self.model.cost(self.conditions.values, density)

    @property
    def overhead(self) -> float:
        """Return rough seconds a step, on any lattice."""
        return 4e-5 if self.conditions.varies else 4e-7

    def reactions(
        self, supply: Sequence[int], step: int
    ) -> tuple[list[Stoichiometry], Sequence[int], range]:
        """Return the reactions that can yet happen, and the supply and steps for which that holds.

        A supply is 0, 1 or 2 of each species. An empty one stands for any.
        """
        return [], (), range(FOREVER)

    def settled(self, counts: Counts, pairs: Counts, sites: int, step: int) -> bool:
        """Say whether a lattice with these counts and pairs can no longer change."""
        now = self.conditions
        return not now.varies and self.model.settled(now.values, counts, pairs, sites)

    def negative_rates(self, but: Sequence[int] = ()) -> Iterator[Remark]:
        """Yield each rate that can be below 0, other than those of these reactions."""
        return iter(())

    def stored(self) -> dict[str, object]:
        """Return what the results file holds of the stage, beyond its parameters."""
        return {}
