"""`model = "reactions"`: the species and reactions that an experiment file lists."""

from collections.abc import Mapping, Sequence
from typing import Literal

from hpcsim.modelling import ReactionModel, Values


class OwnReactions(ReactionModel):
    def __init__(
        self,
        values: Values,
        neighbourhood: str,
        species: Sequence[str],
        reactions: Sequence[str],
        background: str | Literal[False] | None,
    ) -> None:
        self.species, self.reactions = species, reactions
        super().__init__(values, neighbourhood, background)

    def stated(self) -> Mapping[str, object]:
        return {"species": self.species, "reactions": [one.text for one in self.network]}
