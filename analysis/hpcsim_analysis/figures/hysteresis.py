"""Each density against the parameter: solid while that rises, and dashed while it falls."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcsim_analysis.arrays import Floats
from hpcsim_analysis.figures import style
from hpcsim_analysis.figures.style import Colour, Dashes
from hpcsim_analysis.finding import FindingBuilder
from hpcsim_analysis.verbs.hysteresis import Loop

_DASHES: dict[str, Dashes] = {"rising": "-", "held": ":", "falling": "--"}


def draw(builder: FindingBuilder[Loop]) -> Figure:
    """Draw each point's loop."""
    results, colours = builder.results, style.colours(builder.results)
    others = [point for point in results.points if point not in builder.details]
    figure, stacks = style.point_panels(results, 1, without=others)
    shown = set()
    for point, (axes,) in stacks:
        if point not in builder.rows.get("loop", {}):
            style.say(axes, "too few records")
            continue
        loop, rows = builder.details[point], builder.rows["loop"][point][0]
        directions = rows.columns["direction"][:, 0]
        ends = [*np.flatnonzero(directions[1:] != directions[:-1]), len(directions) - 1]
        for first, last in zip([0, *ends], ends, strict=False):
            part, direction = slice(first, last + 1), str(directions[last])
            shown.add(direction)
            for name in point.organisms:
                mean, stderr = (
                    rows.expanded(column)[part, point.species.index(name)].astype(float)
                    for column in ("mean", "stderr")
                )
                x, colour = loop.values[part], colours[name]
                style.band(axes, x, mean, stderr, colour, linestyle=_DASHES[direction])
                if direction != "held" and len(ends) <= 3:
                    _arrow(axes, x, mean, colour)
        axes.set(xlabel=style.text(loop.parameter), ylabel="mean density", ylim=(0, None))
    keys = {word: style.line_key(linestyle=_DASHES[word]) for word in _DASHES if word in shown}
    style.legend(figure, style.species_keys(results) | keys)
    return figure


def _arrow(axes: Axes, x: Floats, y: Floats, colour: Colour) -> None:
    """Draw an arrow along the line, a third of the way."""
    tail, head = len(x) // 3, len(x) // 3 + max(1, len(x) // 25)
    if head < len(x) and np.isfinite(y[[tail, head]]).all():
        look = {"arrowstyle": "-|>", "color": colour, "linewidth": 0, "mutation_scale": 14}
        axes.annotate("", (x[head], y[head]), (x[tail], y[tail]), arrowprops=look)
