"""Values with error bars over a sweep: one key along the axis, and a curve for each of the rest."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hpcsim_analysis.figures import style
from hpcsim_analysis.finding import Draft
from hpcsim_analysis.reading.point import Point

_MOST_CURVES = 11


class Scale:
    """Where a swept key's values lie: at their numbers, or evenly if some are not finite."""

    def __init__(self, draft: Draft, key: str | None, even: bool = False) -> None:
        self.key = key
        values = list(dict.fromkeys(self.of(point) for point in draft.results.points))
        numbers = all(isinstance(value, int | float) for value in values)
        self.values = sorted(values) if numbers else values
        self.numeric = numbers and all(map(math.isfinite, values)) and not even

    def of(self, point: Point) -> Any:
        return point.swept[self.key] if self.key else ""

    def place(self, point: Point) -> float:
        return float(self.of(point) if self.numeric else self.values.index(self.of(point)))

    def mark(self, axis: Any) -> None:
        axis.set_label_text(style.text(self.key or ""))
        if not self.numeric:
            ticks = range(0, len(self.values), math.ceil(len(self.values) / 8))
            axis.set_ticks(ticks, [style.text(shown(self.values[k])) for k in ticks])
            return
        if all(isinstance(value, int) for value in self.values):
            axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        if len(self.values) > 2 and self.values[0] > 0:
            factors = np.divide(self.values[1:], self.values[:-1])
            if factors.min() > 1.2 and self.values[-1] > 20 * self.values[0]:
                axis.axes.set_xscale("log")


def shown(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def families(draft: Draft, keys: list[str]) -> dict[str, list[Point]]:
    """The points, grouped by their values of these keys."""
    groups: dict[str, list[Point]] = {}
    for point in draft.results.points:
        groups.setdefault(", ".join(f"{k} = {shown(point.swept[k])}" for k in keys), []).append(
            point
        )
    return groups


def longest_first(draft: Draft) -> list[str]:
    results = draft.results
    return sorted(
        results.axes, key=lambda key: -len({point.swept[key] for point in results.points})
    )


def over_sweep(
    draft: Draft, table: str, quantities: dict[str, str], keep: Callable[[Any], Any] | None = None
) -> Figure:
    """A row of panels for each quantity: a column's name, and its label."""
    results, axes = draft.results, draft.extras.get("axes") or longest_first(draft)
    colours, scale = (
        style.colours(results) | {"any": "black"},
        Scale(draft, axes[0] if axes else None),
    )
    frames = {point: draft.frame(table, point) for point in draft.rows[table]}
    frames = {point: keep(frame) if keep else frame for point, frame in frames.items()}
    names = [
        name
        for name in colours
        if any((frame["species"] == name).any() for frame in frames.values())
    ]
    groups = families(draft, axes[1:])
    labels = style.some(list(groups), _MOST_CURVES)
    apart = len(groups) > 1  # then colour tells the curves apart, and each species has a column
    figure, grid = style.panels(
        len(quantities), len(names) if apart else 1, (3.2, 2.3) if apart else (5, 2.3), sharex=True
    )
    shades = dict(zip(labels, style.shades(len(labels)), strict=True))
    for row, (column, label) in zip(grid, quantities.items(), strict=True):
        for k, name in enumerate(names):
            panel = row[k if apart else 0]
            for family in labels:
                points = sorted(
                    (point for point in groups[family] if point in frames), key=scale.place
                )
                rows = [frames[p][frames[p]["species"] == name] for p in points]
                x = [
                    scale.place(p) if axes else k
                    for p, own in zip(points, rows, strict=True)
                    if len(own)
                ]
                y, error = (
                    [own[c].iloc[0] for own in rows if len(own)]
                    for c in (column, f"{column}_stderr")
                )
                panel.errorbar(
                    x,
                    y,
                    error,
                    marker="o",
                    capsize=2,
                    color=shades[family] if apart else colours[name],
                )
            grid[0, k if apart else 0].set_title(style.text(name) if apart else "")
        row[0].set_ylabel(label)
        for panel in row:
            _finish(panel, column)
    for panel in grid[-1]:
        if axes:
            scale.mark(panel.xaxis)
        else:
            panel.set_xticks(range(len(names)), map(style.text, names))
            panel.set_xlim(-0.5, len(names) - 0.5)
    keys = shades if apart else {name: colours[name] for name in names} if axes else {}
    style.legend(
        figure, {label: style.line_key(colour, marker="o") for label, colour in keys.items()}
    )
    return figure


def _finish(panel: Axes, column: str) -> None:
    values = np.concatenate([np.asarray(bars[0].get_ydata(), float) for bars in panel.containers])
    if not np.isfinite(values).any():
        panel.text(0.5, 0.5, "no value", transform=panel.transAxes, ha="center", color=style.GREY)
        panel.set_yticks([])
    elif column == "clumping":
        style.log_if_wide(panel, values)
    elif column.endswith(("_term", "_control", "peak")):
        panel.axhline(float(column.endswith("peak")), color=style.GREY, linewidth=0.6, zorder=0)
