"""Lotka-Volterra with inherited and site efficiencies (Dobramysl and Täuber, PRL, 2013)."""

import math

import numpy as np
from numpy.typing import NDArray

from hpcsim.modelling import (
    NOBODY,
    Crowd,
    CrowdModel,
    Ground,
    Parameter,
    Rules,
    Stream,
    Values,
    become,
    chance,
    die,
    first_on_site,
    gaussian,
    give_birth,
    hop,
    kernel,
    landscape_at,
    next_on_site,
    site_values,
    species_of,
    trait_of,
    uniform,
)

PREDATOR, PREY = range(2)


@kernel
def turn(crowd: Crowd, me: int, rules: Rules, stream: Stream) -> None:
    """Let an individual hop, and then breed or hunt. The young inherit a noisy efficiency."""
    mine = trait_of(crowd, me)
    if species_of(crowd, me) == PREY:
        hop(crowd, me, stream)
        born = chance(stream, rules.sigma)
        give_birth(crowd, me, PREY, efficiency(stream, mine, rules.w_P), when=born)
        return

    # A predator tries each prey on the site. Each catch becomes a predator, the hunter's child.
    hop(crowd, me, stream)
    from_site = rules.zeta * landscape_at(crowd, me) if rules.zeta else 0.0
    prey = first_on_site(crowd, me, PREY)
    while prey != NOBODY:
        another = next_on_site(crowd, prey)
        caught = chance(stream, from_site + (1 - rules.zeta) * (mine + trait_of(crowd, prey)) / 2)
        become(crowd, prey, PREDATOR, efficiency(stream, mine, rules.w_P), when=caught)
        prey = another
    die(crowd, me, when=chance(stream, rules.mu))


@kernel
def efficiency(stream: Stream, centre: float, width: float) -> float:
    """Draw a Gaussian until it lies in 0..1. An infinite width gives a uniform number."""
    if width == 0:
        return centre
    while width < 0.4:
        x = centre + width * gaussian(stream)
        if 0 <= x <= 1:
            return x
    while True:  # the same distribution, with fewer redraws for a wide Gaussian
        x = uniform(stream)
        exponent, u = ((x - centre) / width) ** 2 / 2, uniform(stream)
        if u < 1 - exponent or u < math.exp(-exponent):
            return x


class EvolvingLV(CrowdModel):
    species = ("predator", "prey")
    parameters = {
        "sigma": Parameter(0.5, high=1),
        "mu": Parameter(0.5, high=1),
        "w_P": Parameter(0.0, high=math.inf),
        "w_S": Parameter(0.0, high=math.inf, fixed=True),
        "zeta": Parameter(0.0, high=1),
    }
    initial = {"predator": 1.0, "prey": 1.0}
    neighbourhoods = ("von-neumann", "well-mixed")
    trait = "efficiency"
    first_trait = 0.5
    has_landscape = True
    landscape_limits = (0, 1)
    findable = ("prey",)
    turn = turn

    def landscape(self, ground: Ground, values: Values) -> NDArray[np.float64]:
        return site_values(ground, efficiency, 0.5, values["w_S"])

    def description(self) -> dict[str, str]:
        return {"theory": "inherited-efficiency"}
