"""`plan --plot`: the maps and the start of the first replica. No run imports this."""

import io
import math
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap, Normalize
from matplotlib.figure import Figure

from hpcsim.authoring.mistakes import explaining_mistakes
from hpcsim.errors import InputError
from hpcsim.experiment.load import Experiment
from hpcsim.kernels.aliases import Array
from hpcsim.kernels.jit import compiled
from hpcsim.kernels.random import folded
from hpcsim.lattice import timeline
from hpcsim.lattice.domain import Shape
from hpcsim.lattice.driver import event_key
from hpcsim.maps.grids import Grid
from hpcsim.parallel.group import Group
from hpcsim.running.arguments import read_path
from hpcsim.running.simulation import Simulation
from hpcsim.storage.durable import write_whole

MOST_SITES = 2**26  # one process works it all out

_CREATOR = "hpcsim, the simulator of lattice ecosystems"  # as in the figures of the analysis
_LONGEST_SIDE = 1024  # sites drawn
_MOST_PANELS, _MOST_LATER = 20, 3
_WALL = "#8C8C8C"  # which no shade of a map is like


class _Panel(NamedTuple):
    title: str
    values: Array  # NaN on a wall
    names: tuple[str, ...] = ()  # of its values, unless they are amounts


def draw_preview(experiment: Experiment, path: str | os.PathLike[str]) -> None:
    """Draw the first point's start and maps into a figure."""
    point, path = experiment.points[0], Path(read_path(path, "the figure"))
    if (ending := path.suffix.lower()) not in (".png", ".svg", ".pdf"):
        raise InputError(f"cannot save {path}: a figure's name must end in .png, .svg or .pdf")
    if os.path.exists(path):
        experiment.refuse_as_output(path)
        if not path.is_file():
            raise InputError(f"cannot write {path}: it is a folder or a device")
        if not os.access(path, os.W_OK):
            raise InputError(f"cannot write {path}: Permission denied")
    if point.domain.sites > MOST_SITES:
        raise InputError(
            f"--plot draws at most {MOST_SITES:,} sites, and there are {point.domain.sites:,}"
        )
    with explaining_mistakes(type(point.model)):
        panels = [*_panels(experiment)]
    shown = panels[:_MOST_PANELS]
    columns = min(len(shown), 2 if len(shown) == 4 else 3 if len(shown) < 10 else 4)
    rows, tall = math.ceil(len(shown) / columns), np.clip(np.divide(*point.domain.shape), 0.3, 2)
    figure = Figure((max(5, 3.9 * columns), (2.8 * tall + 0.6) * rows + 0.3), layout="constrained")
    siting = point.field_spec.siting
    grid = siting.grid if siting and not siting.grid.is_rotated else None
    for k, panel in enumerate(shown, 1):
        _draw(figure, figure.add_subplot(rows, columns, k), panel, point.domain.shape, grid)
    notes = ["The first replica" + " of the first point" * (len(experiment.points) > 1) + "."]
    notes += [f"Cells of {grid.describe_cells()}, in {grid.projection}."] if grid else []
    notes += ["Walls are grey."] * point.domain.walled
    notes += ["Without a seed, random maps will differ."] * experiment.seed_drawn
    notes += [f"{len(shown)} of {len(panels)} panels."] * (len(shown) < len(panels))
    figure.supxlabel(" ".join(notes), size=8, color="#707070", wrap=True, parse_math=False)
    data = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # of letters that the font lacks
        figure.savefig(data, format=ending[1:], dpi=150, metadata={"Creator": _CREATOR})
    try:
        write_whole(path, data.getvalue())
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _panels(experiment: Experiment) -> Iterator[_Panel]:
    point, (rows, columns) = experiment.points[0], experiment.points[0].domain.shape
    simulation = Simulation(point, experiment.positions[0].key, Group(), (1, 1))
    replica = folded(experiment.positions[0].key, 0)
    simulation.events.start(0, np.uint64(compiled(event_key)(replica, -1, timeline.START, 0)))
    fields = simulation.events.fields
    model = point.model
    stride = -(-max(rows, columns) // _LONGEST_SIDE)

    def seen(plane: Array, walled: bool = True) -> Array:
        part = np.s_[:rows:stride, :columns:stride]
        walls = fields.walls[part] if fields and walled else False
        return np.where(walls, np.nan, plane[part].astype(float))

    start = simulation.region.snapshot()
    if model.one_a_site:
        yield _Panel("start", seen(start), tuple(model.species))
    else:
        yield from (
            _Panel(f"{name} at the start", seen(one))
            for name, one in zip(model.species, start, strict=True)
        )
    if model.has_landscape:
        yield _Panel("landscape", seen(simulation.region.landscape))
    if not fields:
        return
    for name in point.field_spec.names:
        title = f"{'zone' if name in point.record.zones else 'map'} {name}"
        yield _Panel(title, seen(fields.map_values(name), walled=False))
    for number, pulse in enumerate(point.pulses, 1):
        if pulse.where:
            where = fields.formula_values(
                pulse.where, point.stages[point.stage_after(pulse.at)], pulse.at
            )
            yield _Panel(f"where pulse {number} acts", seen(where))
    if point.domain.walled:
        last = None
        steps = [0, *(stage.at for stage in point.stages), point.steps - 1]
        for step in [None, *sorted(set(steps))[-_MOST_LATER - 1 :]]:
            if step is not None:
                fields.update(point.stages[point.stage_after(step)], max(0, step))
            land = seen(np.zeros(fields.walls.shape, bool))
            if last is None or not np.array_equal(land, last, equal_nan=True):
                when = "at the start" if step is None else f"after step {step}"
                yield _Panel(
                    f"habitat {when}: {np.isfinite(land).mean():.0%}", land, ("habitable",)
                )
            last = land


def _draw(figure: Figure, axes: Axes, panel: _Panel, shape: Shape, grid: Grid | None) -> None:
    (rows, columns), count = shape, len(panel.names)
    colours, norm = colormaps["YlGnBu"].resampled(256), Normalize()
    if not count and not np.ptp(known := panel.values[np.isfinite(panel.values)].tolist() or [0]):
        norm = Normalize(min(0, known[0]), max(1, known[0]))
    if count:
        others = colormaps["tab10" if count <= 11 else "turbo"].resampled(max(10, count - 1))
        colours = ListedColormap(np.vstack([np.ones(4), others(np.arange(count - 1))]))
        norm = BoundaryNorm(np.arange(count + 1) - 0.5, count)
    sites = -0.5, rows - 0.5, columns - 0.5, -0.5
    left, bottom, right, top = grid.box(grid.whole) if grid else sites
    image = axes.imshow(
        panel.values,
        cmap=colours.with_extremes(bad=_WALL),
        norm=norm,
        interpolation="nearest",
        extent=(left, right, bottom, top),
        aspect=float(np.clip(rows / columns, 0.1, 10) * (right - left) / abs(top - bottom)),
    )
    axes.locator_params(nbins=3 if grid else 5, integer=not grid, min_n_ticks=1)
    axes.ticklabel_format(style="plain", useOffset=False)
    axes.tick_params(labelsize=7, length=2)
    axes.set_title(panel.title, size=9, parse_math=False)
    if count != 1:
        bar = figure.colorbar(image, shrink=0.8)
        bar.ax.tick_params(labelsize=8)
        if 0 < count <= 20:
            bar.set_ticks(
                range(count), labels=[name[:20] for name in panel.names], parse_math=False
            )
