"""A curve over one swept key, or a map of each species' density over two."""

from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, Normalize, to_rgb
from matplotlib.figure import Figure

from hpcsim_analysis.figures import steady, style
from hpcsim_analysis.figures.curves import Scale, families
from hpcsim_analysis.finding import Draft

_MOST_ROWS = 6


def draw(draft: Draft) -> Figure:
    axes = draft.extras["axes"]
    if len(axes) == 1:
        return steady.draw(draft)
    across, up = (Scale(draft, key, even=True) for key in axes[:2])
    groups, colours = families(draft, axes[2:]), style.colours(draft.results)
    labels = style.some(list(groups), _MOST_ROWS)
    maps = np.full((len(labels), len(colours), len(up.values), len(across.values)), np.nan)
    for layers, label in zip(maps, labels, strict=True):
        for point in groups[label]:
            density = draft.frame("sweep", point).set_index("species")["density"]
            layers[:, int(up.place(point)), int(across.place(point))] = density.reindex(
                list(colours)
            )
    figure, grid = style.panels(len(labels), len(colours), (3.6, 2.8))
    for k, (name, colour) in enumerate(colours.items()):
        steps: Any = [(0, "white"), (0.7, colour), (1, np.multiply(to_rgb(colour), 0.5))]
        shading = LinearSegmentedColormap.from_list(name, steps).with_extremes(bad="#d0d0d0")
        norm = Normalize()
        norm.autoscale(np.ma.masked_invalid(maps[:, k]))
        for row, layers, label in zip(grid, maps, labels, strict=True):
            image = row[k].imshow(
                layers[k], shading, norm, origin="lower", aspect="auto", interpolation="none"
            )
            row[k].set_title(style.text(f"{name}, {label}" if label else name))
            across.mark(row[k].xaxis)
            up.mark(row[k].yaxis)
            figure.colorbar(image, label="stationary density")
    style.say_if_some(
        figure, sum(len(groups[label]) for label in labels), len(draft.results.points)
    )
    return figure
