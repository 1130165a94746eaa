"""A picture of a georeferenced lattice gets its coordinates and a scale bar."""

import math

from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar  # type: ignore[import-untyped]

from hpcsim_analysis.figures import style
from hpcsim_analysis.reading.georeference import Georeference

_LONGEST_BAR = 0.3  # of the picture's width


def cell_aspect(place: Georeference | None) -> float:
    """Return a cell's height over its width, on the ground."""
    height, width = _cell(place)[0] if place else (1, 1)
    return height / width


def locate(axes: Axes, image: AxesImage, place: Georeference, stretch: float) -> None:
    """Give the axes the map's own coordinates, north up. A rotated grid gets only the bar."""
    rows, columns = place.shape
    if place.is_rotated:
        image.set_extent((0, columns, rows, 0))
        axes.set(xticks=[], yticks=[])
        across = down = 1.0
    else:
        x, y = place.place([0, rows], [0, columns])
        image.set_extent((x[0], x[1], y[1], y[0]))
        axes.set(xlim=sorted(x), ylim=sorted(y))
        across, down = abs(place.transform[0]), abs(place.transform[4])
        _label(axes, place.unit())
    (height, width), in_metres = _cell(place)
    axes.set_aspect(stretch * (height / down) / (width / across))
    length = _round_below(_LONGEST_BAR * columns * width)
    words = f"{length / 1000:g} km" if length >= 1000 else f"{length:g} m"
    bar = AnchoredSizeBar(
        axes.transData,
        length / width * across,
        words if in_metres else f"{length:g} map units",
        "lower right",
        pad=0.3,
        borderpad=0.4,
        sep=3,
        fontproperties={"size": 7},
    )
    bar.patch.set(alpha=0.8, linewidth=0)
    axes.add_artist(bar)


def _cell(place: Georeference) -> tuple[tuple[float, float], bool]:
    """Return a cell's height and width, and whether those are metres."""
    a, b, _, d, e, _ = place.transform
    metres = place.cell_on_the_ground()
    return metres or (math.hypot(b, e), math.hypot(a, d)), metres is not None


def _label(axes: Axes, unit: str) -> None:
    short = {"metre": "m", "meter": "m", "unknown": ""}.get(unit.lower(), unit)
    names = [style.text(f"{name} ({short})") if short else name for name in "xy"]
    if unit.lower().startswith("degree"):
        names = ["longitude (°)", "latitude (°)"]
    for axis, name in zip((axes.xaxis, axes.yaxis), names, strict=True):
        plain = ScalarFormatter(useOffset=False)
        plain.set_scientific(False)
        axis.set(major_locator=MaxNLocator(3, steps=[1, 2, 5, 10]), major_formatter=plain)
        axis.set_label_text(name, size=8)
    axes.tick_params(labelsize=7)


def _round_below(length: float) -> float:
    """Round down to 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(length))
    return power * max((step for step in (2, 5) if step * power <= length), default=1)
