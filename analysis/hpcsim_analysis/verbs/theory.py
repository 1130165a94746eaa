"""`theory`: mean-field and pair approximations, derived from what the results file holds."""

import math
from collections.abc import Mapping
from typing import NamedTuple, cast

import numpy as np

from hpcsim_analysis.arrays import Floats
from hpcsim_analysis.caveats import Caveat
from hpcsim_analysis.errors import NotApplicable
from hpcsim_analysis.finding import Finding, FindingBuilder
from hpcsim_analysis.formatting import Cell
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.reading.results import Files, Selection, load
from hpcsim_analysis.statistics.averages import window_samples
from hpcsim_analysis.theories.base import NEGLIGIBLE, NEUTRAL, SAME_STATE, FixedPoint, Theory
from hpcsim_analysis.theories.efficiency import BINS, TRAITS, InheritedEfficiency
from hpcsim_analysis.theories.following import Interval, Start, follow
from hpcsim_analysis.theories.mean_field import MeanField
from hpcsim_analysis.theories.pair import PairApproximation
from hpcsim_analysis.verb import EVERY, WINDOW, Section, Verb
from hpcsim_analysis.windows import thinned_window

NO_EDGES = Caveat("theory has no edges", "it holds far from the closed edges, if anywhere")
UNEVEN_START = Caveat(
    "uneven start", "the theories spread the start evenly, and so know nothing of fronts"
)


class Curves(NamedTuple):
    """The theories' densities at one point, for the figure."""

    window: range
    densities: dict[str, Floats]  # by theory, and then by time and species


def theory(
    files: Files,
    *,
    start: float = 0,
    end: float | None = None,
    every: int = 1,
    where: Selection = None,
) -> Finding:
    """Solve the theories through presses and pulses, and find their fixed points."""
    builder = FindingBuilder[Curves](VERB, load(files, where))
    points = builder.results.points
    windows = {point: thinned_window(builder, point, start, end, every) for point in points}
    theories = {point: _theories(builder, point) for point in points}
    starts = {
        own: Start(own.start(*_start(point)), windows[point])
        for point in points
        for own in theories[point].values()
    }
    solutions = dict(follow(starts))
    for point, window in windows.items():
        curves = {}
        for name, own in theories[point].items():
            curves[name], intervals = solutions.pop(own)
            if np.isnan(curves[name]).any():
                explanation = f"the {name} solution runs away or cannot be followed to the end"
                if any(isinstance(rate, tuple) for s in point.setup.stages for rate in s.rates):
                    explanation += ". It may have stuck at a density at which a rate jumps"
                builder.flag(point, Caveat("theory breaks off", explanation))
            _add_fixed_points(builder, name, own, intervals)
        mixed = point.domain.well_mixed and point.setup.reactions is not None
        pair = curves.get("pair", curves["mean_field"] if mixed else math.nan)
        builder.add_by_time("theory", point, window, mean_field=curves["mean_field"], pair=pair)
        builder.details[point] = Curves(window, curves)
    return builder.finish()


def _theories(builder: FindingBuilder[Curves], point: Point) -> dict[str, Theory]:
    _check_place(builder, point)
    if point.setup.theory == "inherited-efficiency":
        builder.note(
            f"the mean field resolves the trait in {BINS} bins, and has no pair approximation"
        )
        return {"mean_field": InheritedEfficiency(point)}
    if point.setup.reactions is None:
        raise NotApplicable(
            f"{point.setup.model} has no theory: its rules are not a list of reactions"
        )
    if point.setup.discrete:
        builder.note("time is discrete, so an eigenvalue is the logarithm of a multiplier", point)
    if point.domain.well_mixed:
        builder.note("in a well-mixed run the pair approximation is the mean field", point)
        return {"mean_field": MeanField(point)}
    return {"mean_field": MeanField(point), "pair": PairApproximation(point)}


def _check_place(builder: FindingBuilder[Curves], point: Point) -> None:
    """Refuse or flag a point whose sites differ.

    The theories take every site to be like any other.
    """
    setup, pulses = point.setup, [one for one in point.setup.pulses if not one.is_idle]
    amounts = [amount for one in pulses for amount in one.add.values()]
    obstacles = {
        "a habitat with walls": point.domain.walled,
        "a landscape that is a map": "landscape" in setup.settings,
        "rates that follow a map": any(stage.covariates for stage in setup.stages),
        "a pulse with a place": any(
            isinstance(one, str) for one in [*amounts, *(p.where for p in pulses)]
        ),
        "a pulse that adds a count": any(isinstance(one, dict) for one in amounts),
        "a pulse that adds individuals": bool(amounts) and not setup.one_a_site,
    }
    if obstacle := next((name for name in obstacles if obstacles[name]), None):
        raise NotApplicable(f"there is no theory for {obstacle}")
    if point.domain.closed[1] or (point.domain.closed[0] and point.domain.shape[0] > 1):
        builder.flag(point, NO_EDGES)
    start = cast(Mapping[str, object], setup.settings["initial"])
    if any(isinstance(start[name], str) for name in start if name in point.species):
        builder.flag(point, UNEVEN_START)


def _start(point: Point) -> tuple[Floats, Floats | None]:
    """Return a random start's densities, or the densities and pairs of a lattice that was given."""
    if point.setup.start is not None:
        return np.array(point.setup.start), None
    count, means = len(point.species), window_samples(point, ("counts", "pairs"), range(1)).mean
    pairs, (a, b) = np.zeros((count, count)), np.transpose(point.pairs)
    pairs[a, b] = pairs[b, a] = point.pair_probabilities(means[count:])
    return means[:count], pairs


def _add_fixed_points(
    builder: FindingBuilder[Curves], name: str, own: Theory, intervals: list[Interval]
) -> None:
    """Add the fixed points of each interval that has new rules or new conserved totals."""
    point, rules, totals = own.point, None, np.zeros(0)
    starts = [*(stage.at for stage in point.setup.stages), point.steps]
    for at, stage, first, last in intervals:
        if point.forcing.acts(at, starts[starts.index(stage.at) + 1]):
            builder.note("there are no fixed points while the rules follow the time", point)
            rules = None
            continue
        before, totals = totals, own.conserved(stage, first)
        if stage[1:] == rules and not (np.abs(totals - before) > SAME_STATE).any():
            continue
        if stage[1:] == rules:
            builder.note("a pulse changes a conserved total, and so the fixed points", point)
        rules = stage[1:]
        scale = own.fastest_rate(stage)
        for number, fixed in enumerate(own.fixed_points(stage, first, last), 1):
            _add_fixed_point(builder, own, fixed, scale, theory=name, since=at, fixed_point=number)


def _add_fixed_point(
    builder: FindingBuilder[Curves], own: Theory, fixed: FixedPoint, scale: float, **which: Cell
) -> None:
    point, values = own.point, fixed.eigenvalues if len(fixed.eigenvalues) else np.zeros(1, complex)
    rounding = NEUTRAL * np.abs(values[np.isfinite(values)]).max(initial=NEGLIGIBLE * scale)
    real, imaginary = (
        np.where(np.abs(part) < rounding, 0, part) for part in (values.real, values.imag)
    )
    stability = "unstable" if real[0] > 0 else "stable" if real[0] < 0 else "neutral"
    builder.add(
        "fixed-points",
        point,
        **which,
        species=point.species,
        density=own.densities(fixed.state),
        stability=stability if fixed.isolated else f"{stability}, one of a continuum",
        leading_real=real[0],
        leading_imaginary=imaginary[0],
    )
    builder.add("eigenvalues", point, **which, real=real, imaginary=imaginary)
    if isinstance(own, InheritedEfficiency):
        since, bins = which["since"], fixed.state.reshape(2, BINS)
        shares = bins / bins.sum(axis=1, keepdims=True)
        builder.add("traits", point, since=since, species=point.species, mean=shares @ TRAITS)
        for name, share in zip(point.species, shares, strict=True):
            builder.add("distribution", point, since=since, species=name, trait=TRAITS, share=share)


VERB = Verb(
    theory,
    "mean-field and pair approximations, and their fixed points",
    place=110,
    options=(*WINDOW, EVERY),
    tables={
        "theory": "time species mean_field pair",
        "fixed-points": "theory since fixed_point species density stability leading_real "
        "leading_imaginary",
        "eigenvalues": "theory since fixed_point real imaginary",
        "traits": "since species mean",
        "distribution": "since species trait share",
    },
    figure="hpcsim_analysis.figures.theory:draw",
    section=Section("Theory", "fixed-points"),
    also_printed=("fixed-points", "traits"),
)
