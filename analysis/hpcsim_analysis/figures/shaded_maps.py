"""Panels of values by site, each with its colour bar: a row for each point."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from matplotlib.artist import Artist
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, Normalize, to_rgb
from matplotlib.figure import Figure

from hpcsim_analysis.arrays import Flags, Floats
from hpcsim_analysis.figures import places, style
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.reading.results import Results
from hpcsim_analysis.site_maps import site_stride

_MOST_ROWS, _MOST_COLUMNS = 6, 4
_WALL = "#999999"  # which no shade of a species is like


class Ground(Protocol):
    """What a verb has found of a point, besides the values."""

    @property
    def land(self) -> Flags:
        """Return the sites that are ever habitable."""

    @property
    def zones(self) -> dict[str, Flags]:
        """Return the sites of each zone."""

    @property
    def replicas(self) -> int:
        """Return the number of replicas on which the map rests."""


class Layer(NamedTuple):
    """A column of panels, which share a scale."""

    species: str
    label: str
    colours: Colormap
    values: Callable[[Point], Floats]  # by organism, row and column
    when: Callable[[Point], str]
    highest: float | None = None


def draw(
    results: Results,
    found: Mapping[Point, Ground],
    layers: Sequence[Layer],
    keys: Mapping[str, Artist] | None = None,
) -> Figure:
    """Draw a map for each point and layer."""
    points, shown = style.some(list(found), _MOST_ROWS), layers[:_MOST_COLUMNS]
    side, margin = 4.4 if len(points) * len(shown) == 1 else 3, places.margin(points)
    size = side + 0.7 + margin, side * places.tallness(points) + 0.3 + margin
    if len(shown) == 1:
        figure, grid = style.stacks(len(points), 1, size=size)
    else:
        figure, grid = style.panels(len(points), len(shown), size)
    for column, layer in enumerate(shown):
        k = results.organisms.index(layer.species)
        own = {point: layer.values(point)[k] for point in points if k < len(point.organisms)}
        highest = max((np.nan_to_num(values).max() for values in own.values()), default=0)
        scale = ScalarMappable(Normalize(0, layer.highest or highest or 1), layer.colours)
        for point, row in zip(points, grid, strict=True):
            axes, ground = row[column], found[point]
            if point not in own:
                axes.remove()
                continue
            image = scale.to_rgba(own[point])[..., :3]
            image[~ground.land] = to_rgb(_WALL)
            places.show(axes, image, point, site_stride(point))
            places.outline(axes, ground.zones, ground.land)
            replicas = f"{ground.replicas:,} replica{'s' * (ground.replicas > 1)}"
            title = f"{style.text(layer.species)}, {layer.when(point)}\n{replicas}"
            axes.set_title(f"{title}\n{style.title(results, point)}".strip())
            figure.colorbar(scale, ax=axes, label=layer.label, shrink=0.8)
    style.say_if_some(figure, len(points), len(found))
    if len(shown) < len(layers):
        species = len({layer.species for layer in shown})
        style.footnote(figure, f"The first {species} species; --table sites has all.")
    walled = not all(found[point].land.all() for point in points)
    style.legend(figure, {**places.keys(points, walled, _WALL), **(keys or {})})
    return figure
