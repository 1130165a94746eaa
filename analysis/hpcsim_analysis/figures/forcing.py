"""A panel with whatever follows the time: seasons and ramps."""

from collections.abc import Iterable

from matplotlib.axes import Axes

from hpcsim_analysis.figures import style
from hpcsim_analysis.figures.style import Dashes
from hpcsim_analysis.reading.point import Point

_DASHES: tuple[Dashes, ...] = "-", "--", ":", "-."


def is_shown(points: Iterable[Point]) -> bool:
    """Return whether the rules of any of these points follow the time."""
    return any(point.forcing.acts(0, point.steps) for point in points)


def draw(axes: Axes, point: Point, window: range, since: int = 0) -> None:
    """Draw the forcing over the window, with times counted from `since`."""
    first, last = (window[0], window[-1]) if len(window) > 1 else (0, max(1, point.steps))
    times = point.forcing.times(first, last)
    curves = dict(zip(_DASHES, point.forcing.curves(times).items(), strict=False))
    for dashes, (_, values) in curves.items():
        style.curve(axes, times - since, values, "black", linestyle=dashes, linewidth=1)
    names = [style.text(name[:40]) for name, _ in curves.values()]
    if not names:
        style.say(axes, "constant parameters")
    elif len(names) > 1 or len(names[0]) > 20:
        axes.legend(axes.lines, names, fontsize=8, frameon=True, edgecolor="none")
    axes.set_ylabel(names[0] if names and not axes.get_legend() else "parameter")
    axes.set_xlabel("time (Monte Carlo steps)")
    axes.margins(x=0)
