"""Pictures of the lattice, as panels or as the frames of a GIF."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from PIL import Image

from hpcsim_analysis.errors import AnalysisError
from hpcsim_analysis.figures import style
from hpcsim_analysis.finding import Draft
from hpcsim_analysis.reading.point import Picture, Point
from hpcsim_analysis.reading.results import Results
from hpcsim_analysis.statistics.samples import Floats

_LONGEST_SIDE = 1024  # sites drawn; of a larger lattice, every so many
_MOST_PANELS = 12
_LOW_GROUND, _HIGH_GROUND = 0.35, 1.0
_COVER_OPACITY = 0.22


def draw(draft: Draft[list[Picture]]) -> Figure:
    found = draft.details
    points = style.some(list(found), _MOST_PANELS)
    each = min(
        max(map(len, found.values())),
        _MOST_PANELS if len(points) == 1 else max(1, min(4, 24 // len(points))),
    )
    shown = [(point, picture) for point in points for picture in style.some(found[point], each)]
    columns = (
        each if len(points) > 1 < each else min(len(shown), 3 if len(shown) in (5, 6, 9) else 4)
    )
    side = 4.4 if len(shown) == 1 else 2.5
    tall = min(2, max(0.3, max(point.shape[0] / point.shape[1] for point in points)))
    figure, grid = style.panels(math.ceil(len(shown) / columns), columns, (side, side * tall + 0.3))
    for axes in grid.flat[len(shown) :]:
        axes.remove()
    for axes, (point, picture) in zip(grid.flat, shown, strict=False):
        _show(axes, draft.results, point, picture)
    style.say_if_some(figure, len(points), len(found))
    style.legend(figure, _keys(draft.results, shown))
    return figure


def write_gif(
    results: Results,
    point: Point,
    pictures: list[Picture],
    path: str | os.PathLike[str],
    fps: float,
) -> None:
    if Path(path).suffix.lower() != ".gif":
        raise AnalysisError(f"cannot save {path}: an animation's name must end in .gif")
    with style.styled():
        figure, grid = style.panels(
            1, 1, (5, 5 * min(2, max(0.3, point.shape[0] / point.shape[1])))
        )
        style.legend(figure, _keys(results, [(point, pictures[0])]))
        canvas, axes = FigureCanvasAgg(figure), grid[0, 0]
        _show(axes, results, point, pictures[-1])
        canvas.draw()
        figure.set_layout_engine("none")  # so that frames do not shift

        def frame(picture: Picture) -> Image.Image:
            axes.images[0].set_data(render(results, point, picture))
            axes.set_title(_title(results, point, picture))
            canvas.draw()
            return Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB")

        try:
            rest = map(frame, pictures[1:])
            frame(pictures[0]).save(
                path, save_all=True, append_images=rest, duration=1000 / fps, loop=0
            )
        except OSError as error:
            raise AnalysisError(f"cannot write {path}: {error.strerror}") from None


def render(results: Results, point: Point, picture: Picture) -> Floats:
    """RGB for each site. Where species share a site, the most numerous is on top."""
    stride, colours = _stride(point), style.colours(results)
    lattice = point.snapshot(picture, stride)
    palette = np.array([to_rgb(colours.get(name, "white")) for name in point.species])
    if lattice.ndim == 2:
        return np.asarray(palette[lattice])
    image = np.ones((*lattice.shape[1:], 3))
    if (ground := _ground(point, picture)) is not None:
        image *= np.interp(ground[:, :, None], (0, 1), (_LOW_GROUND, _HIGH_GROUND))
    if _has_cover(point):
        image += _COVER_OPACITY * lattice[-1, :, :, None] * (palette[-1] - image)
        lattice = lattice[:-1]
        opacity: Any = 1.0 * lattice.any(axis=0)
    else:
        crowd = lattice.sum(axis=0)
        opacity = np.where(crowd > 0, np.minimum(1, 0.25 + crowd / (4 * max(1, crowd.mean()))), 0)
    return np.asarray(image + opacity[:, :, None] * (palette[lattice.argmax(axis=0)] - image))


def _stride(point: Point) -> int:
    return math.ceil(max(point.shape) / _LONGEST_SIDE)


def _has_cover(point: Point) -> bool:
    return bool(point.stored["scheme"] == "synchronous")


def _ground(point: Point, picture: Picture) -> Any:
    ground = point.landscape(picture, _stride(point))
    return None if ground is None or not np.ptp(ground) else ground


def _title(results: Results, point: Point, picture: Picture) -> str:
    sampled = f", 1 site in {_stride(point)} each way" if _stride(point) > 1 else ""
    return f"{style.title(results, point)}\nt = {picture.time}{sampled}".strip()


def _show(axes: Axes, results: Results, point: Point, picture: Picture) -> None:
    image = render(results, point, picture)
    axes.imshow(image, interpolation="nearest" if max(image.shape) <= 512 else "antialiased")
    axes.set(xticks=[], yticks=[], title=_title(results, point, picture))
    axes.spines[:].set(visible=True, linewidth=0.5)


def _keys(results: Results, shown: list[tuple[Point, Picture]]) -> dict[str, Any]:
    point, faces = shown[0][0], style.colours(results)
    if point.background:
        faces[point.background] = "white"
    if _has_cover(point):
        faces[point.species[-1]] = 1 + _COVER_OPACITY * (
            np.array(to_rgb(faces[point.species[-1]])) - 1
        )
    if any(_ground(*one) is not None for one in shown):
        faces |= {"landscape 0": str(_LOW_GROUND), "landscape 1": str(_HIGH_GROUND)}
    return {
        name: Patch(facecolor=face, edgecolor=style.GREY, linewidth=0.5)
        for name, face in faces.items()
    }
