"""Lotka-Volterra in which each site has its own chance of birth or of death.

This is Dobramysl and Täuber's comparison for `evolving-lv` (PRL, 2013). Nothing is inherited.
"""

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
    give_birth,
    hop,
    kernel,
    landscape_at,
    next_on_site,
    site_values,
    species_of,
)
from hpcsim.models.evolving_lv import PREDATOR, PREY, efficiency


@kernel
def turn(crowd: Crowd, me: int, rules: Rules, stream: Stream) -> None:
    """Let an individual hop, and then breed or hunt at the rates of its new site."""
    hop(crowd, me, stream)
    here = landscape_at(crowd, me)
    if species_of(crowd, me) == PREY:
        born = chance(stream, rules.sigma + rules.zeta_sigma * (here - rules.sigma))
        give_birth(crowd, me, PREY, 0.0, when=born)
        return

    prey = first_on_site(crowd, me, PREY)
    while prey != NOBODY:
        another = next_on_site(crowd, prey)
        become(crowd, prey, PREDATOR, 0.0, when=chance(stream, rules.predation))
        prey = another
    die(crowd, me, when=chance(stream, rules.mu + rules.zeta_mu * (here - rules.mu)))


class DisorderedLV(CrowdModel):
    species = ("predator", "prey")
    parameters = {
        "sigma": Parameter(0.5, high=1),
        "mu": Parameter(0.5, high=1),
        "predation": Parameter(0.5, high=1),
        "w_S": Parameter(0.0, high=math.inf, fixed=True),
        "zeta_sigma": Parameter(0.0, high=1),
        "zeta_mu": Parameter(0.0, high=1),
    }
    initial = {"predator": 1.0, "prey": 1.0}
    has_landscape = True
    landscape_limits = (0, 1)
    findable = ("prey",)
    turn = turn

    def landscape(self, ground: Ground, values: Values) -> NDArray[np.float64]:
        return site_values(ground, efficiency, 0.5, values["w_S"])
