"""`steady`: stationary densities and clumping ratios."""

from hpcsim_analysis.caveats import Caveat
from hpcsim_analysis.finding import Finding, FindingBuilder
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.reading.results import Files, Selection, load
from hpcsim_analysis.rows import Column
from hpcsim_analysis.statistics.averages import lasting, mean_room
from hpcsim_analysis.statistics.clumping import Clumping, clumping
from hpcsim_analysis.statistics.samples import Estimate
from hpcsim_analysis.statistics.stationarity import mean_density
from hpcsim_analysis.verb import WINDOW, ZONE, Section, Verb
from hpcsim_analysis.windows import RECORDS_ONLY, flag_errors, judge_window, steady_window

COLUMNS = (
    "species replicas density± clumping± settled present density_if_present± count± sites caveats"
)

LOST_IN_SOME = Caveat(
    "lost in some",
    "some replicas have lost a species. They count in its density, but its clumping and "
    "density_if_present are from those that have it throughout the window",
)
ABSENT = Caveat("absent", "no replica has the species throughout the window, so it has no clumping")
TOO_RARE = Caveat("too rare", "under 10 pairs were seen or expected, too few for a clumping ratio")


def steady(
    files: Files,
    *,
    start: float | None = None,
    end: float | None = None,
    zone: str | None = None,
    where: Selection = None,
) -> Finding:
    """Average the densities and clumping ratios over a window of time and over the replicas."""
    return add_steady_values(FindingBuilder(VERB, load(files, where, zone)), start, end)


def add_steady_values(
    builder: FindingBuilder[None], start: float | None, end: float | None
) -> Finding:
    """Add each point's steady values to the verb's main table, and return the finding."""
    for point in builder.results.points:
        window = steady_window(builder, point, start, end)
        settled, replicas = judge_window(builder, point, window), int(lasting(point, window).sum())
        driven = bool(replicas) and point.every > 1 and point.forcing.drives(window[0], window[-1])
        aliased = driven and point.forcing.outruns(window)
        gap, summed = Estimate.gap(len(point.species)), point.sums if driven else None
        # The sums at a window's first record lie before it, unless it is of whole cycles.
        span = window[not point.forcing.spans_whole_cycles(window) :] if summed else window
        density = mean_density(summed or point, span)
        heads = gap
        if builder.results.has_room:
            heads = mean_density((summed or point).heads, span).scaled(point.domain.sites)
        if driven and not summed:
            builder.flag(point, RECORDS_ONLY)
            density, heads = (gap, gap) if aliased else (density, heads)
        columns: dict[str, Column | Estimate] = {"clumping": gap}
        if point.zone is None:
            like = clumping(point, window, [k for k, (a, b) in enumerate(point.pairs) if a == b])
            columns = {
                "clumping": like.ratio.only(not aliased),
                "present": like.replicas,
                "density_if_present": like.density.only(not aliased),
            }
            flag_errors(builder, point, replicas, density, like.ratio)
            for k, name in enumerate(point.species):
                flag_clumping(builder, point, replicas, like, k, species=name)
        else:
            builder.note("pairs are not counted by zone, so there is no clumping ratio")
            flag_errors(builder, point, replicas, density)
        if builder.results.has_room:
            columns |= {"count": heads, "sites": mean_room(point, window)}
        builder.add(
            builder.verb.name,
            point,
            species=point.species,
            replicas=replicas,
            density=density,
            settled=settled,
            **columns,
        )
    return builder.finish()


def flag_clumping(
    builder: FindingBuilder[None],
    point: Point,
    replicas: int,
    found: Clumping,
    index: int,
    **rows: str,
) -> None:
    """Flag a clumping ratio that is a gap, or that rests on only some of the replicas."""
    having, value = found.replicas[index], found.ratio.value[index]
    if having < replicas:
        builder.flag(point, LOST_IN_SOME if having else ABSENT, **rows)
    if having and value != value:
        builder.flag(point, TOO_RARE, **rows)
    if 0 < having < replicas:
        flag_errors(builder, point, int(having), found.ratio.at(index), **rows)


VERB = Verb(
    steady,
    "stationary densities and clumping ratios",
    place=40,
    options=(*WINDOW, ZONE),
    tables={"steady": COLUMNS},
    figure="hpcsim_analysis.figures.steady:draw",
    section=Section("Steady state", "steady"),
)
