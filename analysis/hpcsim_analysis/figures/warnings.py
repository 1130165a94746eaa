"""A panel for each indicator, along the time or a swept key, with the collapse marked."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from hpcsim_analysis.figures import style
from hpcsim_analysis.figures.names import axis_name, point_name, time_name
from hpcsim_analysis.statistics import indicators
from hpcsim_analysis.statistics.samples import Estimate
from hpcsim_analysis.verbs.warnings import Builder

_MOST_LINES = 8
_LABELS = {
    "density": "mean density",
    "moran": "Moran's I",
    "variance": "variance of 4 × 4 blocks",
    "skewness": "skewness of 4 × 4 blocks",
    "sdr": "spectral density ratio",
    "largest_patch": "largest patch (sites)",
    "percolates": "share that percolates",
    "ensemble_variance": "variance over replicas",
    "autocorrelation": "lag-1 autocorrelation",
}


def draw(builder: Builder) -> Figure:
    """Draw a panel for each indicator that has a value."""
    results, family = builder.results, builder.swept_in("trends")
    lines = [
        (point_name(results, point, family) if len(builder.details) > 1 else "", name, series)
        for point, by_species in builder.details.items()
        for name, series in by_species.items()
    ]
    lines = [line for line in lines if line[2].collapse is not None] or lines
    total, lines = len(lines), style.some(lines, _MOST_LINES) if lines else []
    shown = [
        column
        for column in _LABELS
        if any(np.isfinite(one.mean) for *_, series in lines for one in series.values[column])
    ] or ["density"]
    figure, grid = style.panels(-(-len(shown) // 3), min(3, len(shown)), (3.0, 2.0), sharex=True)
    panels = dict(zip(shown, spare := [axes for row in grid for axes in row], strict=False))
    for axes in spare[len(shown) :]:
        axes.remove()
    keys: dict[str, Artist] = {}
    apart = len({name for _, name, _ in lines}) < len(lines)
    for (label, name, series), shade in zip(lines, style.shades(len(lines)), strict=True):
        colour = shade if apart else style.colours(results)[name]
        keys[", ".join(filter(None, [name, label]))] = style.line_key(colour)
        before = series.collapse or len(series.places)
        for column, axes in panels.items():
            # The last few sites of a species have extreme indicators, which would hide the rest.
            value, error, _ = Estimate.stack([one.estimate() for one in series.values[column]])
            part = np.flatnonzero(np.isfinite(value[: None if column == "density" else before]))
            places = series.places[part]
            marker = "o" if builder.axes or len(places) == 1 else ""  # a swept value is a run
            style.band(axes, places, value[part], error[part], colour, marker=marker)
            if column in indicators.NAMES and np.isfinite(series.null).any():
                null = series.null[part, indicators.NAMES.index(column)]
                axes.plot(places, null, "--", color=colour, linewidth=0.8)
                keys["shuffled"] = style.line_key(linestyle="--", linewidth=0.8)
            if series.collapse:
                axes.axvline(series.places[before - 1], color=colour, linestyle=":", linewidth=0.8)
                keys["last before the collapse"] = style.line_key(linestyle=":", linewidth=0.8)
    along = axis_name(results, builder.axes[0]) if builder.axes else time_name(results)
    for number, (column, axes) in enumerate(panels.items()):
        axes.set_ylabel(_LABELS[column])
        if number >= len(panels) - 3:
            axes.set_xlabel(style.text(along))
            axes.tick_params(labelbottom=True)
    if len(lines) < total:
        style.footnote(figure, f"{len(lines)} of {total} curves; choose with --where or --species.")
    style.legend(figure, keys)
    return figure
