"""`sweep`: the steady values as a curve or a map."""

from hpcsim_analysis.errors import NotApplicable
from hpcsim_analysis.finding import Finding, FindingBuilder
from hpcsim_analysis.reading.results import Files, Selection, load
from hpcsim_analysis.verb import AXES, WINDOW, ZONE, Section, Verb
from hpcsim_analysis.verbs.steady import COLUMNS, add_steady_values


def sweep(
    files: Files,
    *,
    x: str | None = None,
    y: str | None = None,
    start: float | None = None,
    end: float | None = None,
    zone: str | None = None,
    where: Selection = None,
) -> Finding:
    """Return the steady values, to be drawn as a curve over one swept key or a map over two."""
    builder = FindingBuilder[None](VERB, load(files, where, zone))
    if not builder.results.axes:
        raise NotApplicable("there is only one point; the experiment would need a [sweep]")
    builder.axes = builder.results.ordered_axes(x, y)
    return add_steady_values(builder, start, end)


VERB = Verb(
    sweep,
    "a curve over one swept key, or a map over two",
    place=50,
    options=(*WINDOW, ZONE, *AXES),
    tables={"sweep": COLUMNS},
    figure="hpcsim_analysis.figures.sweep:draw",
    # Over one key it would repeat `steady`.
    section=Section("Over the sweep", wanted=lambda results, _: len(results.axes) > 1),
)
