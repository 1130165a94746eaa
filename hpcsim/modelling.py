"""Everything that a model is written with. docs/writing-models.md describes it."""

from hpcsim.engines.crowds.crowd import (
    NOBODY,
    Crowd,
    become,
    die,
    first_on_site,
    give_birth,
    hop,
    landscape_at,
    next_on_site,
    species_of,
    trait_of,
)
from hpcsim.engines.crowds.model import CrowdModel
from hpcsim.engines.herds.cover import spread, strip
from hpcsim.engines.herds.land import (
    Animal,
    Land,
    breed,
    count_at,
    draw_lots,
    grazers,
    herd,
    kill,
    meetings,
    wander,
)
from hpcsim.engines.herds.model import HerdModel
from hpcsim.engines.individuals.landscapes import fractal, site_values
from hpcsim.engines.interface import Ground, Parameter, Values
from hpcsim.engines.reactions.model import ReactionModel
from hpcsim.engines.sites.directions import (
    DOWN,
    HERE,
    LEFT,
    RIGHT,
    UP,
    best_way,
    look,
    seen_around,
    seen_at,
    towards,
)
from hpcsim.engines.sites.grid import WALL, Grid, put, shifted, state_at
from hpcsim.engines.sites.model import SiteModel
from hpcsim.kernels.aliases import Rules
from hpcsim.kernels.jit import kernel
from hpcsim.kernels.random import Stream, below, chance, gaussian, uniform

__all__ = [
    "DOWN",
    "HERE",
    "LEFT",
    "NOBODY",
    "RIGHT",
    "UP",
    "WALL",
    "Animal",
    "Crowd",
    "CrowdModel",
    "Grid",
    "Ground",
    "HerdModel",
    "Land",
    "Parameter",
    "ReactionModel",
    "Rules",
    "SiteModel",
    "Stream",
    "Values",
    "become",
    "below",
    "best_way",
    "breed",
    "chance",
    "count_at",
    "die",
    "draw_lots",
    "first_on_site",
    "fractal",
    "gaussian",
    "give_birth",
    "grazers",
    "herd",
    "hop",
    "kernel",
    "kill",
    "landscape_at",
    "look",
    "meetings",
    "next_on_site",
    "put",
    "seen_around",
    "seen_at",
    "shifted",
    "site_values",
    "species_of",
    "spread",
    "state_at",
    "strip",
    "towards",
    "trait_of",
    "uniform",
    "wander",
]
