"""Stationary densities and clumping ratios, over the sweep if there is one."""

from matplotlib.figure import Figure

from hpcsim_analysis.figures.curves import over_sweep
from hpcsim_analysis.finding import Draft

QUANTITIES = {"density": "stationary density", "clumping": "clumping ratio R"}


def draw(draft: Draft[None]) -> Figure:
    return over_sweep(draft, draft.verb.name, QUANTITIES)
