"""The place of each front over time, and its speed over the sweep."""

from matplotlib.figure import Figure

from hpcsim_analysis.figures import style
from hpcsim_analysis.figures.curves import over_sweep
from hpcsim_analysis.finding import FindingBuilder

_MOST_PANELS = 4


def draw(builder: FindingBuilder[dict[str, range]]) -> Figure:
    """Draw the fronts' places over time or, for many points, their speeds over the sweep."""
    results, colours = builder.results, style.colours(builder.results)
    if len(builder.details) > _MOST_PANELS:
        return over_sweep(builder, "front", {"speed": "speed (sites a step)"})
    figure, stacks = style.point_panels(results, 1, {*results.points} - {*builder.details})
    for point, (axes,) in stacks:
        for name, own in builder.frame("positions", point).groupby("species"):
            style.band(axes, own["time"], own["position"], own["position_stderr"], colours[name])
            used = own[own["time"].isin(builder.details[point][name])]
            axes.plot(used["time"], used["position"], "o", color=colours[name])
        axes.set(xlabel="time (Monte Carlo steps)", ylabel="the front's place (sites)")
        style.mark_perturbations(axes, point)
    shown = {name for names in builder.details.values() for name in names}
    keys = {name: key for name, key in style.species_keys(results).items() if name in shown}
    if any(window for own in builder.details.values() for window in own.values()):
        keys["taken for the speed"] = style.line_key(marker="o", linestyle="")
    style.legend(figure, keys)
    return figure
