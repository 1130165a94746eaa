"""A figure as the bytes of a PNG, for a report, which has many."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from PIL import Image

from hpcsim_analysis.arrays import Floats
from hpcsim_analysis.figures.style import styled


def as_png(figure: Figure, dpi: int) -> bytes:
    """Render a figure as a PNG.

    This is faster than savefig, which draws a figure twice. The figure keeps this layout for good.
    """
    with styled():
        figure.set_dpi(dpi)
        canvas = FigureCanvasAgg(figure)
        if engine := figure.get_layout_engine():
            for axes in figure.axes:
                _measure_less(axes)
            engine.execute(figure)
            figure.set_layout_engine("none")
        canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    image.save(png := io.BytesIO(), "png", compress_level=2)
    return png.getvalue()


def _measure_less(axes: Axes) -> None:
    """Cache a panel's margins.

    The layout measures each panel twice. Its margins stay the same as long as its ticks do.
    """
    for spine in axes.spines.values():
        spine.set_in_layout(False)  # it would find all ticks again, and lies within their labels
    if axes.get_aspect() != "auto" or axes.get_axes_locator() is not None or axes.get_legend():
        return
    measure, margins = axes.get_tightbbox, dict[tuple[bytes, ...], Floats]()

    def measured(renderer: RendererBase, for_layout_only: bool = False) -> Bbox | None:
        ticks = tuple(np.array(one).tobytes() for one in (axes.get_xticks(), axes.get_yticks()))
        if ticks not in margins:
            if (box := measure(renderer, for_layout_only=for_layout_only)) is None:
                return None
            margins[ticks] = box.get_points() - axes.bbox.get_points()
        return Bbox(axes.bbox.get_points() + margins[ticks])

    vars(axes)["get_tightbbox"] = measured
