"""The base of models that are a list of reactions."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import Literal

from hpcsim.engines.dynamics import Conditions, Dynamics, RangeFinder, Values
from hpcsim.engines.interface import Model, Region, Start
from hpcsim.engines.reactions.choice import METHODS
from hpcsim.engines.reactions.kinetics import Kinetics
from hpcsim.engines.reactions.network import NoBackground, Reaction, parse_reaction
from hpcsim.engines.reactions.region import ReactionRegion
from hpcsim.engines.sites.region import site_memory
from hpcsim.formulas.language import Formula
from hpcsim.formulas.terms import species_in
from hpcsim.lattice.stencil import STENCILS
from hpcsim.lattice.subdomain import Subdomain
from hpcsim.lattice.tiling import Method


class ReactionModel(Model):
    """One state a site, changed by `reactions` such as "host + empty -> host + host @ birth"."""

    one_a_site = takes_formulas = True
    neighbourhoods: Sequence[str] = tuple(STENCILS)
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
        self.wall_thickness = STENCILS[neighbourhood].reach
        self.reach = max(self.reach, self.wall_thickness)
        self.network = [
            parse_reaction(text, self.species, values, self.empty) for text in self.reactions
        ]

    def guess_background(self, network: Sequence[Reaction]) -> str | None:
        """Return the first species, if it is called empty or if reactions make it from others."""
        first = self.species[0]
        made = any(0 in r.after and 0 not in r.before for r in network)
        return first if len(self.fillers) == 1 and (made or first.casefold() == "empty") else None

    @property
    def checked(self) -> None:
        """Check nothing as they run, since reactions have been checked before."""

    @property
    def methods(self) -> Sequence[Method]:
        return super().methods if self.synchronous else METHODS

    def choose_time(self, discrete: bool, name: str) -> None:
        self.synchronous = discrete

    def choose_background(self, species: str | None, name: str) -> None:
        self.empty, self.background_guessed = species, False

    def starts_among_walls(self, start: Start, one_tile: bool) -> bool:
        on_one_ground = len(start.fillers) == 1 and not any(start.stated)
        return start.counts.max() <= 0 or (on_one_ground and one_tile)

    def stage_dynamics(self, conditions: Conditions, range_of: RangeFinder) -> Dynamics:
        return Kinetics(self, self.network, conditions, range_of)

    def rate_formulas(self) -> Sequence[Formula]:
        return [reaction.rate for reaction in self.network]

    def description(self) -> Mapping[str, object]:
        return {
            "reactions": [
                {"text": r.text, "before": list(r.before), "after": list(r.after)}
                for r in self.network
            ]
        }

    def region(self, subdomain: Subdomain, bins: int) -> Region:
        needed = {k for r in self.network for k in (*r.before, *species_in(r.rate.term, "near"))}
        return ReactionRegion(self, subdomain, [k not in needed for k in range(len(self.species))])

    def memory(self, subdomain: Subdomain, density: float) -> float:
        if self.method == "attempts" or self.synchronous:
            return site_memory(subdomain)
        return 1.1 * site_memory(subdomain) + 4 * math.prod(subdomain.footprint)  # with the lists
