"""The phase diagram. A cell is divided among its outcomes in proportion to their shares."""

from typing import Any

from matplotlib.collections import PatchCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from hpcsim_analysis.figures import style
from hpcsim_analysis.figures.curves import Scale, families
from hpcsim_analysis.finding import Draft

_MOST_PANELS = 4
_OTHER = "other outcomes"


def draw(draft: Draft) -> Figure:
    axes = [*draft.extras["axes"], None, None]
    across, up = (Scale(draft, key, even=True) for key in axes[:2])
    groups, colours = families(draft, draft.extras["axes"][2:]), _outcome_colours(draft)
    labels = style.some(list(groups), _MOST_PANELS)
    figure, grid = style.panels(1, len(labels), (4.6, 3.8))
    for panel, label in zip(grid[0], labels, strict=True):
        cells = []
        for point in groups[label]:
            x, y = across.place(point) - 0.5, up.place(point) - 0.5 * bool(up.key)
            table = draft.frame("phases", point)
            for outcome, share in zip(table["survivors"], table["share"], strict=True):
                cells.append(
                    Rectangle((x, y), 1, share, facecolor=colours.get(outcome, colours.get(_OTHER)))
                )
                y += share
        panel.add_collection(PatchCollection(cells, match_original=True))
        panel.set(xlim=(-0.5, len(across.values) - 0.5), title=style.text(label))
        across.mark(panel.xaxis)
        if up.key:
            up.mark(panel.yaxis)
            panel.set_ylim(-0.5, len(up.values) - 0.5)
            panel.hlines(
                [k + 0.5 for k in range(len(up.values) - 1)],
                *panel.get_xlim(),
                "white",
                linewidth=0.6,
            )
        else:
            panel.set(ylim=(0, 1), ylabel="share of replicas")
        panel.vlines(
            [k + 0.5 for k in range(len(across.values) - 1)],
            *panel.get_ylim(),
            "white",
            linewidth=0.6,
        )
    style.say_if_some(
        figure, sum(len(groups[label]) for label in labels), len(draft.results.points)
    )
    style.legend(figure, {outcome: Patch(color=colour) for outcome, colour in colours.items()})
    return figure


def _outcome_colours(draft: Draft) -> dict[str, Any]:
    """A lone survivor keeps its own colour where it can. The commonest outcomes come first."""
    common = draft.frame("phases").groupby("survivors")["share"].sum().sort_values(ascending=False)
    outcomes = list(common.index[: len(style.PALETTE)])
    own = style.colours(draft.results) | {"none": "#c8c8c8"}
    fixed = {outcome: own[outcome] for outcome in outcomes if isinstance(own.get(outcome), str)}
    unused = [colour for colour in style.PALETTE if colour not in map(str, own.values())]
    free = iter(dict.fromkeys(c for c in unused + style.PALETTE if c not in fixed.values()))
    colours = {outcome: fixed.get(outcome) or next(free) for outcome in outcomes}
    return colours | ({_OTHER: style.GREY} if len(common) > len(outcomes) else {})
