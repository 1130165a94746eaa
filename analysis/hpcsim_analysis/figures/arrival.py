"""For each species, maps of the median time of its arrival and of the share that arrived."""

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from hpcsim_analysis.figures import shaded_maps, style
from hpcsim_analysis.finding import FindingBuilder
from hpcsim_analysis.verbs.arrival import Arrivals


def draw(builder: FindingBuilder[Arrivals]) -> Figure:
    """Draw the maps of arrival."""
    found, layers = builder.details, []
    for name, colour in style.colours(builder.results).items():
        times = shaded_maps.Layer(
            name,
            "median time of arrival",
            matplotlib.colormaps["viridis"].with_extremes(bad="white"),
            lambda point: found[point].time,
            lambda point: f"snapshots up to {np.diff(found[point].times).max()} apart",
        )
        shares = shaded_maps.Layer(
            name,
            "share of replicas that arrived",
            style.shading(colour),
            lambda point: found[point].arrived,
            lambda point: f"by t = {found[point].times[-1]}",
            highest=1,
        )
        layers += [times, shares]
    gaps = any((np.isnan(one.time) & one.land).any() for one in found.values())
    key = Patch(facecolor="white", edgecolor=style.GREY, linewidth=0.5)
    keys = {"under half arrived": key} if gaps else {}
    return shaded_maps.draw(builder.results, found, layers, keys)
