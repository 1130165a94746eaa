"""A stretch of the densities, their phase portrait and their spectra."""

import numpy as np
from matplotlib.figure import Figure

from hpcsim_analysis.arrays import Floats
from hpcsim_analysis.figures import style
from hpcsim_analysis.figures.curves import over_sweep
from hpcsim_analysis.finding import FindingBuilder
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.statistics.averages import lasting, moments
from hpcsim_analysis.verbs.oscillation import Shown

_MOST_PANELS = 4
_PERIODS_SHOWN = 10


def draw(builder: FindingBuilder[Shown]) -> Figure:
    """Draw each point's cycle or, for many points, period and damping time over the sweep."""
    results, transient = builder.results, builder.details[builder.results.points[0]].transient
    if len(results.points) > _MOST_PANELS:
        return over_sweep(
            builder,
            "oscillation",
            {"period": "period (steps)", "damping_time": "damping time (steps)"},
        )
    figure, stacks = style.point_panels(results, 2 if transient else 3)
    colours = style.colours(results)
    for point, stack in stacks:
        (window, leader, _), table = builder.details[point], builder.frame("oscillation", point)
        chosen = lasting(point, window)
        if not transient:
            chosen &= np.cumsum(chosen) == 1
            shown = _PERIODS_SHOWN * table["period"].max() / point.every
            window = window[: int(shown)] if shown > 0 else window[:1000]
        curves = moments(point, window, chosen).mean
        for name in point.organisms:
            stack[0].plot(
                window, curves[:, point.species.index(name)], color=colours[name], linewidth=1
            )
        stack[0].set(
            xlabel="time (Monte Carlo steps)",
            ylabel="mean density" if transient else "density, one replica",
        )
        _portrait(stack[1], point, curves, leader)
        if not transient:
            _spectra(builder, stack[2], point)
    period_key = {} if transient else {"1 / period": style.line_key(linestyle=":", linewidth=0.9)}
    style.legend(figure, style.species_keys(results) | period_key)
    return figure


def _portrait(axes: style.Axes, point: Point, curves: Floats, leader: str) -> None:
    others = [name for name in point.organisms if name != leader]
    if not others:
        style.say(axes, "a phase portrait needs two species")
        return
    x, y = (curves[:, point.species.index(name)] for name in (leader, others[0]))
    axes.plot(x, y, color="#303030", linewidth=0.6)
    axes.locator_params(axis="x", nbins=5)
    axes.set(xlabel=style.text(f"{leader} density"), ylabel=style.text(f"{others[0]} density"))


def _spectra(builder: FindingBuilder[Shown], axes: style.Axes, point: Point) -> None:
    spectrum, colours = builder.frame("spectrum", point), style.colours(builder.results)
    if not len(spectrum) or not spectrum["power"].any():
        style.say(axes, "no spectrum")
        return
    for name, period in builder.frame("oscillation", point)[["species", "period"]].values:
        own = spectrum[(spectrum["species"] == name) & (spectrum["power"] > 0)]
        # Averaged in bands of 3%, or the noise of the many high frequencies would be all one sees.
        smooth = (
            own[["frequency", "power"]].groupby((np.log(own["frequency"]) / 0.03).round()).mean()
        )
        axes.loglog(smooth["frequency"], smooth["power"], color=colours[name], linewidth=1)
        if period > 0:
            axes.axvline(1 / period, color=colours[name], linestyle=":", linewidth=0.9)
    axes.set(xlabel="frequency (cycles a step)", ylabel="power")
