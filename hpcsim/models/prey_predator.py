"""Prey and predators that do not move (Itoh, Gotoh, Nakagiri, Sakata and Tainaka)."""

from hpcsim.modelling import Parameter, ReactionModel


class PreyPredator(ReactionModel):
    species = ("empty", "prey", "predator")
    parameters = {"r": Parameter(1.0), "m": Parameter(0.5)}
    initial = {"prey": 0.33, "predator": 0.33}

    # The paper lets a chosen pair react in either order, hence the factors of 2.
    reactions = (
        "prey + empty -> prey + prey @ 2*r",
        "predator + prey -> predator + predator @ 2",
        "predator -> empty @ m",
    )
