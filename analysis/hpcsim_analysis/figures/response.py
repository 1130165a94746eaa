"""The change of each density and of its variance: from the level before, or from the control."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcsim_analysis.arrays import Floats, Integers
from hpcsim_analysis.figures import forcing, style
from hpcsim_analysis.figures.curves import has_panels_by_point, over_sweep
from hpcsim_analysis.figures.names import point_name
from hpcsim_analysis.figures.style import Colour, Stack
from hpcsim_analysis.finding import FindingBuilder
from hpcsim_analysis.reading.point import Point, as_array
from hpcsim_analysis.statistics.averages import moments
from hpcsim_analysis.statistics.changes import differences_over_time
from hpcsim_analysis.statistics.samples import Estimate, ratio
from hpcsim_analysis.verbs.response import Spans

_MOST_CURVES = 8
_MOST_TIMES = 3000


class _Trajectory(NamedTuple):
    """The changes of the densities and of their variance, by step and species."""

    since: Integers  # the first perturbation
    change: Estimate
    variance: Floats  # over its level before, or over the control's


def draw(builder: FindingBuilder[list[Spans]]) -> Figure:
    """Draw the response.

    Points are overlaid in a panel for each species, unless there is one, or many species.
    """
    results = builder.results
    controlled = [point for point, spans in builder.details.items() if spans[0].control]
    points = [point for point in controlled or builder.details if point.whole]
    by_point = len(points) == 1 or has_panels_by_point(points)
    if len(points) > (style.MOST_POINTS if by_point else _MOST_CURVES):
        return _summary(builder, bool(controlled))
    colours = style.colours(results)
    tables = {point: builder.frame("response", point) for point in points}
    with_variance = (len(points) == 1 or not by_point) and all(
        rows["variance_peak"].notna().any() for rows in tables.values()
    )
    titles = (
        [style.title(results, p) for p in points] if by_point else list(map(style.text, colours))
    )
    driven = by_point and forcing.is_shown(points)
    with_heads = any(point.habitat_changes for point in points)
    figure, whole = style.stacks(len(titles), with_heads + 1 + with_variance + driven)
    of_heads = [[stack.pop(0)] for stack in whole] if with_heads else []
    stacks = [stack[: 1 + with_variance] for stack in whole]
    shades = dict(zip(points, style.shades(len(points)), strict=True))
    for number, (point, rows) in enumerate(tables.items()):
        trajectory = _trajectory(point, builder.details[point])
        heads = _trajectory(point.heads, builder.details[point]) if with_heads else None
        for k, name in enumerate(point.organisms):
            colour = colours[name] if by_point else shades[point]
            if heads:
                count = heads.change.scaled(point.domain.sites).at(
                    np.s_[:, point.species.index(name)]
                )
                style.band(
                    of_heads[number if by_point else k][0],
                    heads.since,
                    count.value,
                    count.stderr,
                    colour,
                )
            own = rows[rows["species"] == name]
            _add(
                stacks[number if by_point else k],
                trajectory,
                point.species.index(name),
                own,
                colour,
            )
    for stack in *stacks, *of_heads:
        _label(stack, [builder.details[point] for point in points], bool(controlled))
    for (axes,) in of_heads:
        axes.set(
            xlabel="", ylabel="head count − control's" if controlled else "change of head count"
        )
    for stack, title in zip(of_heads or stacks, titles, strict=True):
        stack[0].set_title(title)
    for point, stack in zip(points if driven else [], whole, strict=False):
        _add_forcing(stack[-2], stack[-1], point, builder.details[point][0].at)
    keys = style.species_keys(results)
    if not by_point:
        keys = {point_name(results, point): style.line_key(shades[point]) for point in points}
    peaks = with_variance and any(stack[1].containers for stack in stacks)
    peak_key = {"peak estimate": style.line_key(marker="o", linestyle="")} if peaks else {}
    style.legend(figure, keys | style.perturbation_key(points) | peak_key)
    return figure


def _summary(builder: FindingBuilder[list[Spans]], controlled: bool) -> Figure:
    if not controlled:
        labels = {"short_term": "short-term change", "long_term": "long-term change"}
        return over_sweep(builder, "response", labels)
    labels = {"short_vs_control": "short term − control", "long_vs_control": "long term − control"}
    return over_sweep(
        builder, "response", labels, lambda t: t.dropna(subset=list(labels), how="all")
    )


def _trajectory(point: Point, every: list[Spans]) -> _Trajectory:
    first, last = every[0], every[-1]
    records = point.window(
        first.before[-3:][0] if first.before else first.at, max([*last.after[-1:], last.at])
    )
    rows = np.unique(np.geomspace(1, max(1, len(records)), _MOST_TIMES).astype(int) - 1)
    extra = point.extra_steps[point.extra_steps < records.stop]
    steps = (
        as_array(records) if len(records) <= _MOST_TIMES else records.start + records.step * rows
    )
    steps = np.union1d(steps, extra)
    control = first.control and (first.control.heads if point.as_heads else first.control)
    if control:
        steps = steps[[control.has_counts_at(step) for step in steps]]
    found, before = moments(point, steps), moments(point, first.before or steps[:1])
    change = Estimate.of(found.mean - before.mean.mean(axis=0), found.stderr, np.nan)
    level = before.variance.mean(axis=0)
    if control:
        change = differences_over_time(point, control, steps)
        level = moments(control, steps).variance if first.baseline else level
    return _Trajectory(steps - first.at, change, ratio(found.variance, level))


def _add(
    stack: Stack, trajectory: _Trajectory, species: int, rows: pd.DataFrame, colour: Colour
) -> None:
    change = trajectory.change.at(np.s_[:, species])
    style.band(stack[0], trajectory.since, change.value, change.stderr, colour)
    if len(stack) > 1 and rows["variance_peak"].notna().any():
        stack[1].plot(trajectory.since, trajectory.variance[:, species], color=colour)
        for one in rows[rows["peak_time"].notna()].itertuples():
            peak = one.peak_time - rows["at"].min(), one.variance_peak, one.variance_peak_stderr
            stack[1].errorbar(*peak, marker="o", capsize=2, color=colour)


def _add_forcing(above: Axes, axes: Axes, point: Point, at: int) -> None:
    left, right = above.get_xlim()
    forcing.draw(axes, point, range(max(0, at + int(left)), at + int(right) + 1), at)
    if above.get_xscale() == "symlog":
        _log_time(axes)
    axes.set(xlim=(left, right), xlabel=above.get_xlabel())
    above.set_xlabel("")


def _log_time(axes: Axes) -> None:
    axes.set_xscale("symlog", linthresh=2, linscale=0.4)
    axes.xaxis.set_major_formatter("{x:g}")


def _label(stack: Stack, every: list[list[Spans]], controlled: bool) -> None:
    """Label a column of panels.

    The time since a lone perturbation is on a log scale, to show both terms.
    """
    of_control = any(spans[0].baseline for spans in every)
    labels = (
        "density − control's" if controlled else "change of density",
        "V(t) / control's V(t)" if of_control else "V(t) / V before",
    )
    times = ((at, spans) for spans in every for one in spans for at in (one.at, *one.repeats))
    later = sorted({at - spans[0].at for at, spans in times})
    axes: Axes
    for level, (axes, label) in enumerate(zip(stack, labels, strict=False)):
        axes.axhline(level, color=style.GREY, linewidth=0.6, zorder=0)
        if len(later) == 1:
            _log_time(axes)
        axes.set(ylabel=label, xlim=(-2 if len(later) == 1 else None, max(2, stack[0].dataLim.x1)))
        axes.xaxis.set_major_formatter("{x:g}")
        style.mark_times(axes, later)
    starts = {spans[0].at for spans in every}
    since = f"t = {starts.pop()}" if len(starts) == 1 else "the perturbation"
    stack[-1].set_xlabel(f"steps since {since}")
