"""Stationary densities and clumping ratios, over the sweep if there is one."""

from matplotlib.figure import Figure

from hpcsim_analysis.figures.curves import over_sweep
from hpcsim_analysis.finding import FindingBuilder

QUANTITIES = {"density": "stationary density", "clumping": "clumping ratio R"}


def draw(builder: FindingBuilder[None]) -> Figure:
    return over_sweep(builder, builder.verb.name, QUANTITIES)
