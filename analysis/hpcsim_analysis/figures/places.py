"""What every picture of the lattice has: its proportions, coordinates, walls and zones."""

import math
from collections.abc import Iterable, Mapping

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from hpcsim_analysis.arrays import Flags, Floats
from hpcsim_analysis.figures import coordinates, style
from hpcsim_analysis.figures.style import Dashes
from hpcsim_analysis.reading.georeference import georeference_of
from hpcsim_analysis.reading.point import Point

WALL = 0.22  # grey

_LONGEST_SIDE = 1024  # sites drawn; of a larger lattice, every so many
_FLATTEST, _TALLEST = 0.22, 2
_OUTLINES: list[tuple[str, Dashes]] = [
    ("#E6007E", "-"),
    ("black", "--"),
    ("#6A00F4", "-"),
    ("#7A4B00", "-."),
]


def stride_of(point: Point) -> int:
    """Return the distance between the rows and columns that are drawn."""
    return math.ceil(max(point.domain.shape) / _LONGEST_SIDE)


def tallness(points: Iterable[Point]) -> float:
    """Return the tallest lattice's height over its width, within what a panel can have."""
    ratios = (
        point.domain.shape[0]
        / point.domain.shape[1]
        * coordinates.cell_aspect(georeference_of(point))
        for point in points
    )
    return min(_TALLEST, max(_FLATTEST, *ratios))


def margin(points: Iterable[Point]) -> float:
    """Return the inches that a panel needs for its coordinates, in each direction."""
    return 0.6 * any(map(georeference_of, points))


def show(axes: Axes, image: Floats, point: Point, stride: int) -> None:
    """Show an RGB image.

    A very thin lattice is stretched, so that it can be seen, and gets a scale.
    """
    (rows, columns), sharp = image.shape[:2], max(image.shape) <= 512
    aspect = float(np.clip(rows / columns, 0.1, 10) * columns / rows)
    drawn = axes.imshow(image, interpolation="nearest" if sharp else "antialiased", aspect=aspect)
    axes.spines[:].set(visible=True, linewidth=0.5)
    if place := georeference_of(point):
        coordinates.locate(axes, drawn, place, aspect)
    elif columns > 10 * rows:
        axes.xaxis.set_major_formatter(lambda column, _: f"{column * stride:.0f}")
        axes.set(xlabel="column", yticks=[])
    else:
        axes.set(xticks=[], yticks=[])


def outline(axes: Axes, zones: Mapping[str, Flags], habitable: Flags) -> None:
    """Draw the zones' borders on the picture that was shown last."""
    limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
    left, right, bottom, top = axes.images[-1].get_extent()
    for zone, (colour, dashes) in zip(zones.values(), _OUTLINES, strict=False):
        if zone.any():
            down, across = (np.arange(-0.5, side + 1) / side for side in zone.shape)
            x, y = left + across * (right - left), top + down * (bottom - top)
            filled = np.pad(_without_holes(zone, habitable), 1)
            axes.contour(x, y, filled, [0.5], colors="white", linewidths=2, zorder=2)
            axes.contour(
                x, y, filled, [0.5], colors=colour, linestyles=dashes, linewidths=1.2, zorder=3
            )
    axes.set(**limits)


def _without_holes(zone: Flags, habitable: Flags) -> Flags:
    """Fill a zone's holes that have no habitat.

    A cell with no data is in no zone, but a ring round each would only hide the picture.
    """
    from scipy import ndimage  # which is slow to import

    gaps, _ = ndimage.label(~zone)
    return zone | ~np.isin(gaps, gaps[habitable])


def keys(points: list[Point], walled: bool, wall: str = str(WALL)) -> dict[str, Artist]:
    """Return the legend's keys for the walls and the zones."""
    found: dict[str, Artist] = {}
    if walled:
        found["wall"] = Patch(facecolor=wall)
    for name, (colour, dashes) in zip(points[0].setup.record.zones, _OUTLINES, strict=False):
        found[f"zone {name}"] = style.line_key(colour, linestyle=dashes)
    return found
