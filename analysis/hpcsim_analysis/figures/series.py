"""A(t), V(t), and what follows the time. A control is dashed, in the panels of its point."""

import itertools
from typing import Unpack

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcsim_analysis.arrays import Floats
from hpcsim_analysis.controls import Controls
from hpcsim_analysis.figures import forcing, style
from hpcsim_analysis.figures.names import time_name
from hpcsim_analysis.figures.style import Line
from hpcsim_analysis.finding import FindingBuilder
from hpcsim_analysis.reading.point import Point

_ERRORS = {"mean": "stderr", "count": "count_stderr"}
_CONTROL: Line = {"linestyle": "--", "linewidth": 0.9}


def draw(builder: FindingBuilder[str]) -> Figure:
    """Draw each point's means and variances over time."""
    results, twins = builder.results, _twins(builder)
    labels = {"mean": "mean density A(t)"}
    if any(point.habitat_changes for point in results.points):
        labels["count"] = "head count"
    if any(point.whole > 1 for point in results.points):
        labels["variance"] = "variance V(t)"
    rows, driven = len(labels), forcing.is_shown(results.points)
    figure, stacks = style.point_panels(results, rows + driven, without=twins.values())
    for point, whole in stacks:
        stack = whole[:rows]
        panels = dict(zip(labels, stack, strict=True))
        _add(builder, panels, point)
        if point in twins:
            _add(builder, panels, twins[point], **_CONTROL)
        for axes, label in zip(stack, labels.values(), strict=True):
            log = builder.details[point]
            if "y" in log and axes.dataLim.y1 > 0:
                _log_y(axes)
            else:
                axes.set_ylim(0, None)
            if "x" in log and axes.dataLim.x1 > 0:
                axes.set_xscale("log", nonpositive="mask")
            elif not driven:
                axes.locator_params(axis="x", nbins=6)
            axes.set_ylabel(label)
            axes.margins(x=0)
            style.mark_perturbations(axes, point)
        if driven:
            first, last = stack[0].get_xlim()
            forcing.draw(whole[-1], point, range(max(0, int(first)), int(last) + 1))
            if whole[-1].lines:
                whole[-1].set(xscale=stack[0].get_xscale(), xlim=(first, last))
                style.mark_perturbations(whole[-1], point)
        whole[-1].set_xlabel(time_name(results))
    keys = style.species_keys(results) | ({"control": style.line_key(**_CONTROL)} if twins else {})
    style.legend(figure, keys | style.perturbation_key(results.points))
    return figure


def _log_y(axes: Axes) -> None:
    """Make the y axis logarithmic.

    It is fitted to the lines, since a band may reach 0. An extinct species leaves by the bottom.
    """
    values = np.concatenate([np.asarray(line.get_ydata(), float) for line in axes.lines])
    axes.set_yscale("log")
    axes.set_ylim(values[values > 0].min() / 1.5, np.nanmax(values) * 1.5)


def _twins(builder: FindingBuilder[str]) -> dict[Point, Point]:
    """Return each point's control, if both were chosen."""
    if not builder.results.has_controls:
        return {}
    controls, chosen = Controls(builder.results), set(builder.results.points)
    pairs = ((p, controls.of(p, 0)) for p in chosen if p.whole and not p.is_control)
    return {point: twin for point, twin in pairs if twin in chosen and twin.whole}


def _add(
    builder: FindingBuilder[str], panels: dict[str, Axes], point: Point, **line: Unpack[Line]
) -> None:
    colours, parts = style.colours(builder.results), builder.rows["series"][point]
    time = np.concatenate([rows.columns["time"][:, 0] for rows in parts])

    def column(name: str, species: int) -> Floats:
        return np.concatenate([rows.expanded(name)[:, species] for rows in parts], dtype=float)

    for name, (quantity, axes) in itertools.product(point.organisms, panels.items()):
        k = point.species.index(name)
        if error := _ERRORS.get(quantity):
            style.band(axes, time, column(quantity, k), column(error, k), colours[name], **line)
        else:
            style.curve(axes, time, column(quantity, k), colours[name], **line)
