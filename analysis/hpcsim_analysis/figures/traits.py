"""Each species' distribution of the trait."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcsim_analysis.figures import style
from hpcsim_analysis.finding import FindingBuilder
from hpcsim_analysis.reading.point import Point


def draw(builder: FindingBuilder[None]) -> Figure:
    """Draw each point's distributions of the trait, with their means."""
    figure, stacks = style.point_panels(builder.results, 1)
    colours = style.colours(builder.results)
    for point, (axes,) in stacks:
        table = builder.frame("distribution", point)
        for name, mean in builder.frame("traits", point)[["species", "mean"]].values:
            own = table[table["species"] == name]
            share, error = own["share"] * len(own), own["share_stderr"] * len(own)
            style.band(axes, own["trait"], share, error, colours[name], marker="o", markersize=2.5)
            axes.axvline(mean, color=colours[name], linestyle=":", linewidth=0.9)
        label_axes(axes, point)
    mean_key = {"mean": style.line_key(linestyle=":", linewidth=0.9)}
    style.legend(figure, style.species_keys(builder.results) | mean_key)
    return figure


def label_axes(axes: Axes, point: Point) -> None:
    """Label and limit the axes of a trait's distribution."""
    axes.set(
        xlabel=style.text(point.trait or ""),
        ylabel="probability density",
        xlim=(0, 1),
        ylim=(0, None),
    )
