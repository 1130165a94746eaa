"""Caveats, and those that the files themselves put on every verb's numbers."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpcsim_analysis.errors import NotApplicable
from hpcsim_analysis.reading.file import HIT_LIMIT, STOPPED_EXTINCT
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.reading.results import Results


class Caveat(NamedTuple):
    """A limit on what a number shows.

    The label stands beside the number and under the figure. A note gives the explanation.
    """

    label: str
    explanation: str  # the reason, and what to do about it


_UNFINISHED, _GUESSED, _OLD_PULSE = "unfinished run", "guessed background", "pulse refills"
_NO_HABITAT = "no habitat"
STOPPED = "replicas stopped"
_ENDINGS = {
    HIT_LIMIT: ("replicas ran away", "the population limit"),
    STOPPED_EXTINCT: (STOPPED, "an extinction"),
}


def of_point(point: Point) -> list[str]:
    """Return the labels of the caveats that the files put on a point.

    `of_results` explains them.
    """
    holds = {
        _UNFINISHED: not all(source.done.all() for source in point.sources),
        _GUESSED: point.setup.background_guessed,
        _OLD_PULSE: point.background != point.setup.background_as_run and bool(point.setup.pulses),
        _NO_HABITAT: point.is_ever_without_habitat,
    }
    holds |= {label: bool(_ended(point, ending)) for ending, (label, _) in _ENDINGS.items()}
    return [label for label in holds if holds[label]]


def of_the_run(point: Point) -> Iterator[Caveat]:
    """Yield what the run said of this point's dynamics, which then differ from those asked for."""
    for kind, text in dict.fromkeys(note for stage in point.setup.stages for note in stage.notes):
        yield Caveat(kind.replace("-", " "), text)
    # Replicas that were begun before format 3 have no tally.
    tallied = [(one, one.done & (one.formats > 2)) for one in point.sources]
    tallied = [(one, own) for one, own in tallied if "shortfalls/placed" in one.file.slab_points]
    replicas = sum(int(own.sum()) for _, own in tallied)
    for k, (pulse, species, _) in enumerate(point.setup.additions):
        placed, left = (
            sum(one.read(name, slice(len(own)))[own, k].sum() for one, own in tallied)
            for name in ("shortfalls/placed", "shortfalls/unplaced")
        )
        if left:
            yield Caveat(
                "pulse fell short",
                f"pulse {pulse} found room for only {placed / replicas:,.4g} of "
                f"{(placed + left) / replicas:,.4g} {species} in the mean replica",
            )


def of_results(results: Results) -> list[str]:
    """Return the notes that explain the files' own caveats. Refuse a run with no whole replica."""
    points = results.points
    whole = sum(point.whole for point in points)
    planned = sum(len(source.done) for point in points for source in point.sources)
    if not whole:
        raise NotApplicable(f"none of the {planned:,} replicas is whole yet; resume the run")
    notes, labels = [], of_point(points[0])
    if whole < planned:
        notes.append(f"{_UNFINISHED}: using the {whole:,} of {planned:,} replicas that are whole")
    for ending, (label, why) in _ENDINGS.items():
        if count := sum(_ended(point, ending) for point in points):
            notes.append(
                f"{label}: {count:,} of {whole:,} replicas stopped at {why}, and have no data "
                "after that"
            )
    if results.zone is not None:
        notes.append(f"densities and counts are those within the zone {results.zone}")
    if any(point.is_ever_without_habitat for point in points):
        notes.append(
            f"{_NO_HABITAT}: some replicas have no habitable site at some times. They have head "
            "counts then, but no densities"
        )
    if _GUESSED in labels:
        notes.append(
            f"{_GUESSED}: {points[0].background} is taken for the background, so it is left out of "
            "figures and extinctions. The experiment's key background settles that"
        )
    if _OLD_PULSE in labels:
        notes.append(
            f"{_OLD_PULSE}: this run did not know {points[0].background} as the background, so "
            "its pulses may have filled sites in place of clearing them. Run it again"
        )
    return notes


def _ended(point: Point, ending: int) -> int:
    early = point.last_steps < point.steps
    return int(np.sum(point.of_replicas("ending")[early] == ending)) if early.any() else 0
