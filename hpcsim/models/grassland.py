"""Predators, prey and grass on a heterogeneous landscape (Lee and Chon)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim.modelling import (
    Animal,
    Ground,
    HerdModel,
    Land,
    Parameter,
    Values,
    breed,
    count_at,
    draw_lots,
    fractal,
    grazers,
    herd,
    kernel,
    kill,
    meetings,
    spread,
    strip,
    wander,
)

PREDATOR, PREY, GRASS = range(3)


class Rules(NamedTuple):
    predator_birth: float
    prey_birth: float
    health: int
    greening: NDArray[np.float64]  # the chance for a bare site with 0 to 8 grassy neighbours


@kernel
def step(land: Land, rules: Rules, key: np.uint64) -> None:
    """Move all animals, let them eat and breed, and let the grass spread."""
    # Every animal moves, favouring good habitat, and loses 1 health. Those below 0 die.
    for species in (PREDATOR, PREY):
        wander(land, species, key, toll=1)
    predators, prey = herd(land, PREDATOR), herd(land, PREY)

    # On each site, min(predators, prey) random prey are eaten, and as many predators are fed.
    for site in meetings(land, PREDATOR, PREY):
        meals = min(count_at(land, PREDATOR, site), count_at(land, PREY, site))
        for i in draw_lots(land, PREY, site, meals):
            kill(land, PREY, prey[i])
        for i in draw_lots(land, PREDATOR, site, meals):
            feed(land, PREDATOR, predators[i], rules.predator_birth, rules.health)

    # On each grassy site, one random surviving prey eats the grass.
    for i in grazers(land, PREY):
        strip(land, prey[i].site)
        feed(land, PREY, prey[i], rules.prey_birth, rules.health)

    # Each grassy neighbour has one try at a bare site.
    spread(land, key, rules.greening)


@kernel
def feed(land: Land, species: int, animal: Animal, birth: float, health: int) -> None:
    """Restore the health of an animal that has eaten, and perhaps let it breed."""
    animal.health = health
    breed(land, species, animal, birth, health)


class Grassland(HerdModel):
    species = ("predator", "prey", "grass")
    parameters = {
        "growth": Parameter(0.2, high=1),
        "predator_birth": Parameter(0.2, high=1),
        "prey_birth": Parameter(0.2, high=1),
        "health": Parameter(20, whole=True),
        "H": Parameter(None, high=1, fixed=True),  # left out: flat
    }
    initial = {"predator": 0.2, "prey": 0.2, "grass": 0.3}
    step = step

    def __init__(self, values: Values, neighbourhood: str) -> None:
        super().__init__(values, neighbourhood)
        self.has_landscape = values["H"] is not None
        self.first_trait = values["health"]

    def rules(self, values: Values) -> Rules:
        greening = 1 - (1 - values["growth"]) ** np.arange(9)
        return Rules(values["predator_birth"], values["prey_birth"], values["health"], greening)

    def landscape(self, ground: Ground, values: Values) -> NDArray[np.float32]:
        return fractal(ground, values["H"])

    def settled(
        self, values: Values, counts: NDArray[np.int64], pairs: NDArray[np.int64], sites: int
    ) -> bool:
        growing = values["growth"] > 0 and 0 < counts[GRASS] < sites
        return not (counts[PREDATOR] or counts[PREY] or growing)
