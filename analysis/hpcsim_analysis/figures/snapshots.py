"""Pictures of the lattice, as panels or as the frames of a GIF."""

import math
import os
from pathlib import Path

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from PIL import Image

from hpcsim_analysis.arrays import Floats
from hpcsim_analysis.errors import AnalysisError
from hpcsim_analysis.figures import places, style
from hpcsim_analysis.finding import FindingBuilder
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.reading.results import Results
from hpcsim_analysis.reading.snapshots import Snapshot

_MOST_PANELS = 12
_LOW_GROUND, _HIGH_GROUND = 0.45, 1.0
_COVER_OPACITY = 0.22


def draw(builder: FindingBuilder[list[Snapshot]]) -> Figure:
    """Draw a selection of the snapshots as panels."""
    found = builder.details
    points = style.some(list(found), _MOST_PANELS)
    each = min(
        max(map(len, found.values())),
        _MOST_PANELS if len(points) == 1 else max(1, min(4, 24 // len(points))),
    )
    shown = [(point, snapshot) for point in points for snapshot in style.some(found[point], each)]
    columns = (
        each if len(points) > 1 < each else min(len(shown), 3 if len(shown) in (5, 6, 9) else 4)
    )
    side = 4.4 if len(shown) == 1 else 2.5
    tall = places.tallness(points)
    if tall < 0.5 and (len(points) == 1 or each == 1):
        columns, side = min(2, len(shown)), 4.4
    margin = places.margin(points)
    size = side + margin, side * tall + 0.3 + margin
    figure, grid = style.panels(math.ceil(len(shown) / columns), columns, size)
    panels = [axes for row in grid for axes in row]
    for axes in panels[len(shown) :]:
        axes.remove()
    for axes, (point, snapshot) in zip(panels, shown, strict=False):
        _show(axes, builder.results, point, snapshot)
    style.say_if_some(figure, len(points), len(found))
    style.legend(figure, _keys(builder.results, shown))
    return figure


def write_gif(
    results: Results,
    point: Point,
    snapshots: list[Snapshot],
    path: str | os.PathLike[str],
    fps: float,
) -> None:
    """Write the snapshots as the frames of a GIF."""
    if Path(path).suffix.lower() != ".gif":
        raise AnalysisError(f"cannot save {path}: an animation's name must end in .gif")
    with style.styled(results):
        figure, grid = style.panels(
            1, 1, (5, 5 * places.tallness([point]) + places.margin([point]))
        )
        style.legend(figure, _keys(results, [(point, snapshots[0]), (point, snapshots[-1])]))
        canvas, axes = FigureCanvasAgg(figure), grid[0][0]
        _show(axes, results, point, snapshots[-1])
        canvas.draw()
        figure.set_layout_engine("none")  # so that frames do not shift

        def frame(snapshot: Snapshot) -> Image.Image:
            for drawn in [*axes.images, *axes.collections, *axes.artists]:
                drawn.remove()
            _show(axes, results, point, snapshot)
            canvas.draw()
            return Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB")

        try:
            rest = map(frame, snapshots[1:])
            frame(snapshots[0]).save(
                path, save_all=True, append_images=rest, duration=1000 / fps, loop=0
            )
        except OSError as error:
            raise AnalysisError(f"cannot write {path}: {error.strerror}") from None


def render(results: Results, point: Point, snapshot: Snapshot) -> Floats:
    """Return RGB for each site but the walls.

    Where species share a site, the most numerous is on top.
    """
    colours, lattice = style.colours(results), snapshot.lattice(places.stride_of(point))
    palette = np.array([to_rgb(colours.get(name, "white")) for name in point.species])
    if lattice.ndim == 2:
        return palette.take(lattice, axis=0, mode="clip")
    image = np.ones((*lattice.shape[1:], 3))
    if (ground := _ground(point, snapshot)) is not None:
        image *= np.interp(ground[:, :, None], (0, 1), (_LOW_GROUND, _HIGH_GROUND))
    if point.setup.has_cover:
        image += _COVER_OPACITY * lattice[-1, :, :, None] * (palette[-1] - image)
        lattice = lattice[:-1]
        opacity = np.where(lattice.any(axis=0), 1.0, 0.0)
    else:
        crowd = lattice.sum(axis=0)
        opacity = np.where(crowd > 0, np.minimum(1, 0.25 + crowd / (4 * max(1, crowd.mean()))), 0)
    return np.asarray(image + opacity[:, :, None] * (palette[lattice.argmax(axis=0)] - image))


def _ground(point: Point, snapshot: Snapshot) -> Floats | None:
    """Return the landscape from 0 to 1, or None if there is none or it is flat."""
    ground = snapshot.landscape(places.stride_of(point))
    return None if ground is None or not np.ptp(ground) else ground / max(1, ground.max())


def _title(results: Results, point: Point, snapshot: Snapshot) -> str:
    stride = places.stride_of(point)
    sampled = f", 1 site in {stride} each way" if stride > 1 else ""
    return f"{style.title(results, point)}\nt = {snapshot.time}{sampled}".strip()


def _show(axes: Axes, results: Results, point: Point, snapshot: Snapshot) -> None:
    image, stride = render(results, point, snapshot), places.stride_of(point)
    habitable = snapshot.habitable(stride)
    image[~habitable] = places.WALL
    places.show(axes, image, point, stride)
    places.outline(axes, snapshot.zones(stride), habitable)
    axes.set_title(_title(results, point, snapshot))


def _keys(results: Results, shown: list[tuple[Point, Snapshot]]) -> dict[str, Artist]:
    point, faces = shown[0][0], style.colours(results)
    if point.background:
        faces[point.background] = "white"
    if point.setup.has_cover:
        faces[point.species[-1]] = 1 + _COVER_OPACITY * (
            np.array(to_rgb(faces[point.species[-1]])) - 1
        )
    if any(_ground(*one) is not None for one in shown):
        may_change = "landscape" in point.setup.settings and point.setup.stages[1:]
        name = "landscape" + " at the start" * bool(may_change or point.forcing.parameters)
        faces |= {f"low {name}": str(_LOW_GROUND), f"high {name}": str(_HIGH_GROUND)}
    swatches: dict[str, Artist] = {
        name: Patch(facecolor=face, edgecolor=style.GREY, linewidth=0.5)
        for name, face in faces.items()
    }
    walled = not all(one.habitable(places.stride_of(own)).all() for own, one in shown)
    return places.keys([point for point, _ in shown], walled) | swatches
