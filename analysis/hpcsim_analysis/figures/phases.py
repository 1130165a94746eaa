"""The phase diagram. A cell is divided among its outcomes in proportion to their shares."""

import numpy as np
from matplotlib.collections import PatchCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from hpcsim_analysis.figures import style
from hpcsim_analysis.figures.curves import families
from hpcsim_analysis.figures.scales import Scale
from hpcsim_analysis.figures.style import Colour
from hpcsim_analysis.finding import FindingBuilder

_MOST_PANELS = 4
_OTHER = "other outcomes"


def draw(builder: FindingBuilder[None]) -> Figure:
    """Draw the phase diagram."""
    results = builder.results
    across, up = (Scale(results, key) for key in [*builder.axes, None, None][:2])
    groups, colours = families(results, results.points, builder.axes[2:]), _outcome_colours(builder)
    labels = style.some(list(groups), _MOST_PANELS)
    figure, grid = style.panels(1, len(labels), (4.6, 3.8))
    xs, ys = across.edges(), up.edges() if up.key else np.array([0.0, 1.0])
    for panel, label in zip(grid[0], labels, strict=True):
        cells = []
        for point in groups[label]:
            (left, right), (y, top) = xs[across.index(point) :][:2], ys[up.index(point) :][:2]
            table, height = builder.rows["phases"][point][0].columns, top - y
            for outcome, share in zip(table["survivors"], table["share"], strict=True):
                colour = colours.get(outcome, colours.get(_OTHER))
                cells.append(Rectangle((left, y), right - left, share * height, facecolor=colour))
                y += share * height
        panel.add_collection(PatchCollection(cells, match_original=True))
        across.label_axis(panel.xaxis)
        if up.key:
            up.label_axis(panel.yaxis)
        else:
            panel.set_ylabel("share of replicas")
        panel.set(xlim=xs[[0, -1]], ylim=ys[[0, -1]], title=style.text(label))
        panel.hlines(ys[1:-1], xs[0], xs[-1], "white", linewidth=0.6)
        panel.vlines(xs[1:-1], ys[0], ys[-1], "white", linewidth=0.6)
    style.say_if_some(
        figure, sum(len(groups[label]) for label in labels), len(builder.results.points)
    )
    style.legend(figure, {outcome: Patch(color=colour) for outcome, colour in colours.items()})
    return figure


def _outcome_colours(builder: FindingBuilder[None]) -> dict[str, Colour]:
    """Colour the outcomes.

    A lone survivor keeps its own colour where it can. The commonest outcomes come first.
    """
    common = (
        builder.frame("phases").groupby("survivors")["share"].sum().sort_values(ascending=False)
    )
    outcomes = list(common.index[: len(style.PALETTE)])
    own = style.colours(builder.results) | {"none": "#c8c8c8"}
    fixed = {outcome: own[outcome] for outcome in outcomes if isinstance(own.get(outcome), str)}
    unused = [colour for colour in style.PALETTE if colour not in map(str, own.values())]
    free = iter(dict.fromkeys(c for c in unused + style.PALETTE if c not in fixed.values()))
    colours = {outcome: fixed.get(outcome) or next(free) for outcome in outcomes}
    return colours | ({_OTHER: style.GREY} if len(common) > len(outcomes) else {})
