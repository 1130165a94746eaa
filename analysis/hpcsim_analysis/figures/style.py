"""What all figures share: colours, panels, legends and saving."""

import contextlib
import io
import logging
import math
import textwrap
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Literal, TypedDict, TypeVar, Unpack

import matplotlib
import matplotlib.style
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, LinearSegmentedColormap, to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter
from numpy.typing import ArrayLike

from hpcsim_analysis.arrays import Integers
from hpcsim_analysis.errors import AnalysisError
from hpcsim_analysis.figures import fonts
from hpcsim_analysis.figures.names import point_name
from hpcsim_analysis.outputs import CREATOR, write_whole
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.reading.results import Results

T = TypeVar("T")
Colour = str | tuple[float, float, float] | tuple[float, float, float, float]
Dashes = Literal["-", "--", "-.", ":", ""]
Stack = list[Axes]  # a column of panels, or a row


class Line(TypedDict, total=False):
    """How a line is drawn, in matplotlib's words."""

    linestyle: Dashes
    linewidth: float
    alpha: float
    marker: str
    markersize: float
    markerfacecolor: str


# Okabe and Ito's palette, which colour-blind readers can tell apart.
PALETTE = ["#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#F0E442", "#000000"]
GREY = "#707070"
_BY_NAME = {"prey": PALETTE[0], "predator": PALETTE[1], "grass": PALETTE[2]}

MOST_POINTS = 12  # that get panels of their own
_MOST_MARKS = 10
_MOST_DRAWN = 1500  # stretches of a line, which is more than a panel has pixels

_STYLE = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.useoffset": False,
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    "legend.frameon": False,
    "savefig.dpi": 200,
    "pdf.fonttype": 42,
    "svg.hashsalt": "hpcsim",
}


@contextlib.contextmanager
def styled(results: Results | None = None) -> Iterator[None]:
    """Apply the package's style, with fonts for the names in these results."""
    # It would complain of every text in a font that has only one weight.
    log = logging.getLogger("matplotlib.font_manager")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        with matplotlib.style.context(_STYLE | {"font.family": fonts.families(results)}):
            yield
    finally:
        log.setLevel(level)


def text(label: str) -> str:
    """Escape users' words, so that they are never read as mathematics."""
    return fonts.drawable(label).replace("$", r"\$")


def colours(results: Results) -> dict[str, Colour]:
    """Return each organism's colour.

    It is the same for a species in every figure, and for prey, predators and grass in every model.
    """
    names = results.organisms
    if len(names) > len(PALETTE):
        return dict(zip(names, _viridis(len(names), 1), strict=True))
    free = iter(c for c in PALETTE if c not in [_BY_NAME.get(name) for name in names])
    return {name: _BY_NAME.get(name) or next(free) for name in names}


def shading(colour: Colour) -> Colormap:
    """Return a colour map from white, through a species' colour, to a darker one."""
    darker = tuple(np.multiply(to_rgb(colour), 0.6))
    steps: list[tuple[float, Colour]] = [(0, "white"), (0.7, colour), (1, darker)]
    return LinearSegmentedColormap.from_list("shading", steps)


def shades(count: int) -> list[Colour]:
    """Return colours for curves that differ in a swept value."""
    return _viridis(count, 0.88 if count > 3 else 0.68)


def _viridis(count: int, last: float) -> list[Colour]:
    return [matplotlib.colormaps["viridis"](float(at)) for at in np.linspace(0, last, count)]


def some(items: Sequence[T], most: int) -> list[T]:
    """Pick at most so many items, evenly spread, with the first and the last."""
    return [items[k] for k in np.unique(np.linspace(0, len(items) - 1, most).round().astype(int))]


def panels(
    rows: int,
    columns: int,
    size: tuple[float, float] = (3.4, 2.3),
    sharex: bool = False,
    sharey: bool = False,
) -> tuple[Figure, list[Stack]]:
    """Make a figure, and return it with its panels row by row."""
    figure = Figure((max(4.6, size[0] * columns + 0.3), size[1] * rows + 0.5), layout="constrained")
    return figure, figure.subplots(
        rows, columns, squeeze=False, sharex=sharex, sharey=sharey
    ).tolist()


def stacks(
    count: int,
    rows: int,
    sharex: bool = False,
    sharey: bool = False,
    size: tuple[float, float] | None = None,
) -> tuple[Figure, list[Stack]]:
    """Make a figure with so many columns of `rows` panels, wrapped if there are many."""
    columns = count if count <= 4 else 3 if count in (5, 6, 9) else 4
    columns = 2 if count == 4 and rows <= 2 else columns
    bands = math.ceil(count / columns)
    figure, grid = panels(
        rows * bands, columns, size or ((5.6, 2.3) if count == 1 else (3.2, 2.1)), sharex, sharey
    )
    found = [
        [row[k % columns] for row in grid[k // columns * rows :][:rows]]
        for k in range(bands * columns)
    ]
    for axes in (axes for stack in found[count:] for axes in stack):
        axes.remove()
    return figure, found[:count]


def point_panels(
    results: Results, rows: int, without: Iterable[Point] = ()
) -> tuple[Figure, list[tuple[Point, Stack]]]:
    """Make a figure with a column of `rows` panels for each point."""
    others = set(without)
    points = some([p for p in results.points if p.whole and p not in others], MOST_POINTS)
    figure, own = stacks(len(points), rows)
    for point, stack in zip(points, own, strict=True):
        stack[0].set_title(title(results, point))
    say_if_some(figure, len(points), len(results.points) - len(others))
    return figure, list(zip(points, own, strict=True))


def say_if_some(figure: Figure, shown: int, total: int) -> None:
    """Add a footnote if only some of the points are shown."""
    if shown < total:
        footnote(figure, f"{shown} of {total} points; choose others with --where.")


def footnote(figure: Figure, words: str) -> None:
    """Write under the panels, and under any footnote that is there already."""
    lines = textwrap.wrap(text(words), int(16 * figure.get_figwidth()))
    figure.set_figheight(figure.get_figheight() + 0.14 * len(lines))
    figure.supxlabel("\n".join([*figure.get_supxlabel().splitlines(), *lines]), size=8, color=GREY)


def title(results: Results, point: Point) -> str:
    """Return the point's label, broken so that it fits over a panel."""
    lines = [""]
    for part in point_name(results, point).split(", "):
        if lines[-1] and len(lines[-1] + part) > 40:
            lines.append("")
        lines[-1] += f", {part}" if lines[-1] else part
    return text("\n".join(lines))


def band(
    axes: Axes, x: ArrayLike, y: ArrayLike, error: ArrayLike, colour: Colour, **line: Unpack[Line]
) -> None:
    """Draw a line, with one standard error shaded on each side."""
    x, y, error = (np.asarray(values, float) for values in (x, y, error))
    low, high = y - error, y + error
    if len(starts := _stretches(len(x))) < len(x):
        low, high = np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)
    line.setdefault("marker", "o" if len(x) == 1 else "")
    curve(axes, x, y, colour, **line)
    axes.fill_between(x[starts], low, high, color=colour, alpha=0.25, linewidth=0)


def curve(axes: Axes, x: ArrayLike, y: ArrayLike, colour: Colour, **line: Unpack[Line]) -> None:
    """Draw a line.

    Of a long one only the extremes of each stretch are drawn, which looks the same.
    """
    x, y = np.asarray(x, float), np.asarray(y, float)
    if len(starts := _stretches(len(x))) < len(x):
        extremes = np.c_[np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)]
        falling = y[starts] > y[np.append(starts[1:], len(y)) - 1]
        extremes[falling] = extremes[falling, ::-1]
        x, y = x[np.c_[starts, np.append(starts[1:], len(x)) - 1].ravel()], extremes.ravel()
    axes.plot(x, y, color=colour, **line)


def _stretches(length: int) -> Integers:
    """Return where each stretch of a line starts. They are short on a logarithmic axis too."""
    if length <= 4 * _MOST_DRAWN:
        return np.arange(length)
    even, early = np.linspace(0, length - 1, _MOST_DRAWN), np.geomspace(1, length - 1, _MOST_DRAWN)
    return np.union1d(even.astype(int), early.astype(int))


def mark_perturbations(axes: Axes, point: Point) -> None:
    """Mark the time of each press and pulse."""
    mark_times(axes, point.every_perturbation)


def mark_times(axes: Axes, times: Sequence[int]) -> None:
    """Mark times with vertical lines.

    Many are only ticks along the top, or they would be all that one sees.
    """
    limits, bottom = axes.get_xlim(), 0 if len(times) <= _MOST_MARKS else 0.97
    place = axes.get_xaxis_transform()
    axes.vlines(times, bottom, 1, GREY, "-" if bottom else ":", lw=0.8, zorder=0, transform=place)
    axes.set_xlim(limits)


def say(axes: Axes, words: str) -> None:
    """Write words in place of a plot for which there are no data."""
    axes.text(0.5, 0.5, words, transform=axes.transAxes, ha="center", va="center", color=GREY)
    axes.set(xticks=[], yticks=[])


def log_if_wide(axes: Axes, values: ArrayLike, span: float = 8) -> None:
    """Make the y axis logarithmic if the positive values span more than this factor."""
    values = np.asarray(values, float)
    values = values[np.isfinite(values) & (values > 0)]
    if len(values) and values.max() > span * values.min():
        axes.set_yscale("log")
        if values.max() < 1e4 and values.min() > 0.1:
            axes.yaxis.set_major_locator(
                LogLocator(subs=(1, 2, 5) if np.ptp(np.log10(values)) < 2 else (1,))
            )
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter(NullFormatter())


def line_key(colour: Colour = "black", **line: Unpack[Line]) -> Line2D:
    """Return a line for a legend."""
    return Line2D([], [], color=colour, **line)


def species_keys(results: Results) -> dict[str, Artist]:
    """Return a legend's key for each organism."""
    return {name: line_key(colour) for name, colour in colours(results).items()}


def perturbation_key(points: Iterable[Point]) -> dict[str, Artist]:
    """Return the legend's key for the marks of presses and pulses, if there are any."""
    points = list(points)
    kinds = dict.fromkeys(k.split()[-1] for one in points for k in one.kinds_of_perturbation())
    key = line_key(GREY, linestyle=":", linewidth=0.8)
    if any(len(one.every_perturbation) > _MOST_MARKS for one in points):
        key = Line2D([], [], color=GREY, linestyle="", marker="|")
    return {", ".join(kinds): key} if kinds else {}


def _wide_letters(words: str) -> int:
    return sum(unicodedata.east_asian_width(letter) == "W" for letter in words)


def legend(figure: Figure, keys: Mapping[str, Artist]) -> None:
    """Put a legend above the panels, in as many columns as fit."""
    if keys:
        width = 0.55 + 0.07 * max(len(fonts.drawable(key)) + _wide_letters(key) for key in keys)
        columns = max(1, min(len(keys), int(figure.get_figwidth() / width)))
        rows = math.ceil(len(keys) / columns)
        figure.set_figheight(figure.get_figheight() + 0.2 * (rows - 1))
        labels = [text(label) for label in keys]
        figure.legend(
            list(keys.values()),
            labels,
            loc="outside upper center",
            ncols=math.ceil(len(keys) / rows),
            columnspacing=1.2,
        )


def save(figure: Figure, path: Path) -> None:
    """Save a figure as PNG, SVG or PDF, whole or not at all."""
    if (ending := path.suffix.lower()) not in (".png", ".svg", ".pdf"):
        raise AnalysisError(f"cannot save {path}: a figure's name must end in .png, .svg or .pdf")
    with styled():
        figure.savefig(data := io.BytesIO(), format=ending[1:], metadata={"Creator": CREATOR})
    write_whole(path, data.getvalue())
