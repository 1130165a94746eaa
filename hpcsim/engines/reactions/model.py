"""The base of models that are a list of reactions."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import Literal, cast

from hpcsim.engines.interface import Counts, Model, Region, Values, pair_index
from hpcsim.engines.reactions import table
from hpcsim.engines.reactions.network import NoBackground, Reaction, parse_reaction
from hpcsim.engines.reactions.region import ReactionRegion
from hpcsim.engines.sites.region import site_memory
from hpcsim.formulas.terms import species_in
from hpcsim.lattice.domain import Domain
from hpcsim.lattice.subdomain import Subdomain


class ReactionModel(Model):
    """One state a site, changed by `reactions` such as "host + empty -> host + host @ birth"."""

    one_a_site = True
    neighbourhoods: Sequence[str] = ("von-neumann", "moore", "well-mixed")
    reactions: Sequence[str] = ()

    def __init__(
        self, values: Values, neighbourhood: str, background: str | Literal[False] | None = None
    ) -> None:
        """Without a `background`, it is the species called empty, or else it is guessed."""
        super().__init__(values, neighbourhood)
        self.fillers = self.fillers or (self.species[0],)
        if background is None:
            background = next((s for s in self.species if s.casefold() == "empty"), self.empty)
        if background is None and len(self.fillers) == 1:
            # A reaction that speaks of the background cannot help to find it.
            plain = []
            for text in self.reactions:
                with contextlib.suppress(NoBackground):
                    plain.append(parse_reaction(text, self.species, values, None))
            background, self.background_guessed = self.guess_background(plain), True
        self.empty = background or None
        self._attempt_rates: dict[tuple[float, ...], float] = {}
        self.network = [
            parse_reaction(text, self.species, values, self.empty) for text in self.reactions
        ]

    def guess_background(self, network: Sequence[Reaction]) -> str | None:
        """The first species, if it is called empty or if reactions make it from others."""
        first = self.species[0]
        made = any(0 in r.after and 0 not in r.before for r in network)
        return first if len(self.fillers) == 1 and (made or first.casefold() == "empty") else None

    def rules(self, values: Values) -> table.Table:
        return table.build_table(self._changes(values), len(self.species))

    def table_on(self, domain: Domain, values: Values) -> table.Table:
        """On its torus, where a wall is one more species."""
        rated = zip(self.network, self.rates(values), strict=True)
        rates = [rate * domain.dilution ** (len(one.before) - 1) for one, rate in rated]
        states = len(self.species) + domain.has_walls
        return table.build_table(table.bond_rates(self.network, rates, states), states)

    def rate(self, values: Values) -> float:
        key = tuple(values.values())
        if key not in self._attempt_rates:
            self._attempt_rates[key] = table.attempt_rate(self._changes(values))
        return self._attempt_rates[key]

    def settled(self, values: Values, counts: Counts, pairs: Counts, sites: int) -> bool:
        reactive = [(a, b) for a, b in self._changes(values) if a <= b]
        rated = zip(self.network, self.rates(values), strict=True)
        if any(
            rate and counts[r.before[0]] and r.before != r.after
            for r, rate in rated
            if not r.before[1:]
        ):
            return False  # even among walls, where it is in no pair
        if self.neighbourhood == "well-mixed":
            return not any(counts[a] and counts[b] > (a == b) for a, b in reactive)
        return not any(pairs[pair_index(a, b)] for a, b in reactive)

    def can_arise(self, species: str) -> bool:
        index = self.species.index(species)
        return any(index in r.after and index not in r.before for r in self.network)

    def recipes(self, values: Values) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
        rated = zip(self.network, self.rates(values), strict=True)
        return [(r.before, r.after) for r, rate in rated if rate / 2 > 0]

    def description(self) -> Mapping[str, object]:
        return {
            "reactions": [
                {"text": r.text, "before": list(r.before), "after": list(r.after)}
                for r in self.network
            ]
        }

    def rates(self, values: Values) -> list[float]:
        """Where all are constant. Otherwise a stage has its `Kinetics`."""
        return [cast(float, reaction.rate_at(values)) for reaction in self.network]

    def region(self, subdomain: Subdomain, bins: int) -> Region:
        count = len(self.species) + subdomain.domain.has_walls
        # However the rates are pressed, there are no more cuts than outcomes.
        cuts = sum(2 * (count if len(r.before) == 1 else 1) for r in self.network)
        needed = {k for r in self.network for k in (*r.before, *species_in(r.rate.term, "near"))}
        return ReactionRegion(
            self, subdomain, cuts, [k not in needed for k in range(len(self.species))]
        )

    def memory(self, subdomain: Subdomain, density: float) -> float:
        if self.method == "attempts" or self.synchronous:
            return site_memory(subdomain)
        return 1.1 * site_memory(subdomain) + 4 * math.prod(
            subdomain.footprint
        )  # with what lists may touch

    def cost(self, values: Values, density: float) -> float:
        return 1.9e-9 * self.rate(values) + 3e-10

    def _changes(self, values: Values) -> table.Changes:
        return table.bond_rates(self.network, self.rates(values), len(self.species))
