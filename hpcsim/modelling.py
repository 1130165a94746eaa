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
from hpcsim.engines.herds.land import (
    Land,
    bare_sites,
    breed,
    count_at,
    cover_around,
    draw_lots,
    herd,
    kill,
    meetings,
    one_a_site,
    regroup,
    set_cover,
    site_chance,
    wander,
)
from hpcsim.engines.herds.model import HerdModel
from hpcsim.engines.individuals.landscapes import fractal, site_values
from hpcsim.engines.interface import Ground, Parameter, Values
from hpcsim.engines.reactions.model import ReactionModel
from hpcsim.engines.sites.grid import Grid, put, shifted, state_at
from hpcsim.engines.sites.model import SiteModel
from hpcsim.engines.sites.ways import best_way, towards
from hpcsim.kernels.jit import kernel
from hpcsim.kernels.lanes import either
from hpcsim.kernels.random import Stream, below, chance, gaussian, uniform

__all__ = ['Crowd', 'CrowdModel', 'Grid', 'Ground', 'HerdModel', 'Land', 'NOBODY', 'Parameter', 'ReactionModel', 'SiteModel', 'Stream', 'Values', 'bare_sites', 'become', 'below', 'best_way', 'breed', 'chance', 'count_at', 'cover_around', 'die', 'draw_lots', 'either', 'first_on_site', 'fractal', 'gaussian', 'give_birth', 'herd', 'hop', 'kernel', 'kill', 'landscape_at', 'meetings', 'next_on_site', 'one_a_site', 'put', 'regroup', 'set_cover', 'shifted', 'site_chance', 'site_values', 'species_of', 'state_at', 'towards', 'trait_of', 'uniform', 'wander']
