"""A(t) above V(t)."""

from matplotlib.figure import Figure

from hpcsim_analysis.figures import style
from hpcsim_analysis.finding import Draft


def draw(draft: Draft[str | None]) -> Figure:
    results = draft.results
    with_variance = any(point.whole > 1 for point in results.points)
    figure, stacks = style.point_panels(results, 1 + with_variance)
    colours = style.colours(results)
    for point, stack in stacks:
        table = draft.frame("series", point)
        for name in point.organisms:
            own = table[table["species"] == name]
            style.band(stack[0], own["time"], own["mean"], own["stderr"], colours[name])
            if with_variance:
                stack[1].plot(own["time"], own["variance"], color=colours[name])
        for axes, label in zip(stack, ("mean density A(t)", "variance V(t)"), strict=False):
            log = draft.details[point] or ""
            if "y" in log and axes.dataLim.y1 > 0:
                axes.set_yscale("log", nonpositive="mask")
            else:
                axes.set_ylim(0, None)
            if "x" in log and axes.dataLim.x1 > 0:
                axes.set_xscale("log", nonpositive="mask")
            axes.set_ylabel(label)
            axes.margins(x=0)
            style.mark_perturbations(axes, point)
        stack[-1].set_xlabel("time (Monte Carlo steps)")
    style.legend(figure, style.species_keys(results) | style.perturbation_key(results.points))
    return figure
