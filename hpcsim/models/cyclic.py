"""A cycle of n species, each eating the one before it (Sakata and Tainaka)."""

from hpcsim.modelling import Parameter, ReactionModel, Values


class Cyclic(ReactionModel):
    parameters = {
        "n": Parameter(3, low=3, high=64, whole=True, fixed=True),
        "d": Parameter(0.0),
        "rate": Parameter(2.0),  # a chosen pair reacts in either order
    }
    neighbourhoods = ("moore", "von-neumann", "well-mixed")

    def __init__(self, values: Values, neighbourhood: str) -> None:
        x = self.species = self.fillers = [f"X{i + 1}" for i in range(values["n"])]
        eating = [f"{x[i]} + {x[i - 1]} -> {x[i]} + {x[i]} @ rate" for i in range(len(x))]
        self.reactions = [*eating, "X2 -> X1 @ d"]
        super().__init__(values, neighbourhood)
