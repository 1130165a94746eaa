"""`phases`: which species are left at the end, over the sweep."""

import numpy as np

from hpcsim_analysis.caveats import Caveat
from hpcsim_analysis.finding import Finding, FindingBuilder
from hpcsim_analysis.reading.results import Files, Selection, load
from hpcsim_analysis.statistics.samples import share_of
from hpcsim_analysis.verb import AXES, ZONE, Section, Verb

COMES_BACK = Caveat(
    "can come back", "a species that is absent at the end but can come back counts as a survivor"
)
LAST_RECORD = Caveat(
    "old format",
    "this file has no counts of the last step, so a species that comes and goes is judged at the "
    "last record",
)


def phases(
    files: Files,
    *,
    x: str | None = None,
    y: str | None = None,
    zone: str | None = None,
    where: Selection = None,
) -> Finding:
    """Estimate the phase diagram: the share of replicas that end with each set of survivors."""
    builder = FindingBuilder[None](VERB, load(files, where, zone))
    builder.axes = builder.results.ordered_axes(x, y)
    for point in builder.results.points:
        fates, own = point.fates, [point.species.index(name) for name in point.organisms]
        replicas = np.arange(point.whole)
        alive = fates.has(replicas, point.last_steps[:, None], fates.at_end[:, None])[:, 0, own]
        outcomes, counts = np.unique(alive, axis=0, return_counts=True)
        names = [" + ".join(np.array(point.organisms)[one]) or "none" for one in outcomes]
        builder.add(
            "phases",
            point,
            survivors=np.array(names, object),
            replicas=point.whole,
            outcomes=counts,
            share=share_of(counts, point.whole),
        )
        if (alive != fates.at_end[:, own]).any():
            builder.flag(point, COMES_BACK)
        if point.zone is not None:
            builder.note(
                "survivors are those in the zone at the last step, or that can return to it"
            )
        if not fates.known[own].all():
            builder.flag(point, LAST_RECORD)
        if (point.last_steps < point.steps).any():
            builder.note(
                "a replica that stopped early counts with the survivors that it had then", point
            )
    return builder.finish()


VERB = Verb(
    phases,
    "which species survive, over the sweep",
    place=70,
    options=(*AXES, ZONE),
    tables={"phases": "survivors replicas outcomes share± caveats"},
    figure="hpcsim_analysis.figures.phases:draw",
    # One outcome needs no diagram.
    section=Section("Outcomes", "phases", lambda _, found: found.table["survivors"].nunique() > 1),
)
