"""A curve over one swept key, or a map of each species' density over two."""

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from hpcsim_analysis.figures import steady, style
from hpcsim_analysis.figures.curves import families
from hpcsim_analysis.figures.scales import Scale
from hpcsim_analysis.figures.style import Line
from hpcsim_analysis.finding import FindingBuilder

_MOST_ROWS = 6
_UNSETTLED: Line = {"marker": "o", "linestyle": "", "markerfacecolor": "white", "markersize": 3}


def draw(builder: FindingBuilder[None]) -> Figure:
    """Draw the steady values over the sweep."""
    results, axes = builder.results, builder.axes
    if len(axes) == 1:
        return steady.draw(builder)
    across, up = (Scale(results, key) for key in axes[:2])
    groups, colours = families(results, results.points, axes[2:]), style.colours(builder.results)
    labels = style.some(list(groups), _MOST_ROWS)
    maps = np.full((len(labels), len(colours), len(up.values), len(across.values)), np.nan)
    unsettled: dict[str, list[tuple[float, float]]] = {label: [] for label in labels}
    for layers, label in zip(maps, labels, strict=True):
        for point in groups[label]:
            columns = builder.rows["sweep"][point][0].columns
            own = columns["density"][np.isin(point.species, point.organisms)]
            layers[: len(own), up.index(point), across.index(point)] = own
            if columns["settled"] != "yes":
                unsettled[label].append((across.place(point), up.place(point)))
    figure, grid = style.panels(len(labels), len(colours), (3.6, 2.8))
    for k, (name, colour) in enumerate(colours.items()):
        shading = style.shading(colour).with_extremes(bad="#d0d0d0")
        norm = Normalize()
        norm.autoscale(np.ma.masked_invalid(maps[:, k]))
        for row, layers, label in zip(grid, maps, labels, strict=True):
            image = row[k].pcolormesh(
                across.edges(), up.edges(), layers[k], cmap=shading, norm=norm
            )
            row[k].plot(*np.reshape(unsettled[label], (-1, 2)).T, color="black", **_UNSETTLED)
            row[k].set_title(style.text(f"{name}, {label}" if label else name))
            across.label_axis(row[k].xaxis)
            up.label_axis(row[k].yaxis)
            figure.colorbar(image, label="stationary density")
    style.say_if_some(
        figure, sum(len(groups[label]) for label in labels), len(builder.results.points)
    )
    if any(unsettled.values()):
        style.legend(figure, {"not shown to be settled": style.line_key(**_UNSETTLED)})
    return figure
