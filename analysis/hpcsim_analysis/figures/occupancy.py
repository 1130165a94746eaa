"""For each species, a map of how often it is on each site."""

from matplotlib.figure import Figure

from hpcsim_analysis.figures import shaded_maps, style
from hpcsim_analysis.finding import FindingBuilder
from hpcsim_analysis.verbs.occupancy import Shares


def draw(builder: FindingBuilder[Shares]) -> Figure:
    """Draw the maps of occupancy."""
    found = builder.details
    layers = [
        shaded_maps.Layer(
            name,
            "occupancy",
            style.shading(colour),
            lambda point: found[point].occupied,
            lambda point: f"at {found[point].when}",
        )
        for name, colour in style.colours(builder.results).items()
    ]
    return shaded_maps.draw(builder.results, found, layers)
