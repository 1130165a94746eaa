"""Stationary densities and clumping ratios, over the sweep if there is one."""

from matplotlib.figure import Figure

from hpcsim_analysis.figures.curves import over_sweep
from hpcsim_analysis.finding import FindingBuilder


def draw(builder: FindingBuilder[None]) -> Figure:
    """Draw the steady values."""
    quantities = {"density": "stationary density"}
    if builder.results.has_room:
        quantities["count"] = "head count"
    if builder.results.zone is None:
        quantities["clumping"] = "clumping ratio R"
    return over_sweep(builder, builder.verb.name, quantities)
