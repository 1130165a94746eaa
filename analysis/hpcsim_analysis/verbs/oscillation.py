"""`oscillation`: period, damping and the lag between species."""

import functools
from typing import NamedTuple

import numpy as np

from hpcsim_analysis.caveats import Caveat
from hpcsim_analysis.errors import choose
from hpcsim_analysis.finding import Finding, FindingBuilder
from hpcsim_analysis.reading.influence import influence
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.reading.results import Files, Selection, load
from hpcsim_analysis.statistics import cycles
from hpcsim_analysis.statistics.aliasing import Resolution
from hpcsim_analysis.statistics.averages import curves, lasting
from hpcsim_analysis.statistics.modes import Mode
from hpcsim_analysis.statistics.relaxation import Failure, fit_relaxation
from hpcsim_analysis.statistics.samples import Estimate
from hpcsim_analysis.verb import WINDOW, ZONE, Option, Section, Verb
from hpcsim_analysis.windows import chosen_window, flag_lasting, judge_window, steady_window

RECORDS_FOR_A_LAG = 6  # in a period

TOO_SHORT = Caveat(
    "too few records",
    f"the window would need {cycles.FEWEST_RECORDS} records of a replica that lasts",
)
TOO_NOISY = Caveat(
    "too little data",
    "no cycle stands out from the noise, but a weak one could hide in it. Run longer, or "
    "more replicas",
)
TOO_SPARSE = Caveat(
    "records too sparse",
    "a fast cycle could pass for a slow one between these records, or for none. Lower "
    "record.every; if it is 1, slow all rates down",
)
NO_LAG = Caveat(TOO_SPARSE.label, f"a lag takes {RECORDS_FOR_A_LAG} records a period")
DRIVEN = Caveat(
    "driven",
    "the rules follow the time in the window, or a pulse repeats, so a cycle in it may be only "
    "that forcing. To see whether the system cycles by itself, run it with constant parameters",
)
NO_FIT = Caveat(
    "no fit", "the cycle is too weak, or too little damped in this window, to fit all its numbers"
)


class Shown(NamedTuple):
    """What the figure needs to know of a point."""

    window: range
    reference: str
    transient: bool


class _Cycle(NamedTuple):
    frequency: float  # in cycles a record, or 0 if there is none
    mode: Mode | None


def oscillation(
    files: Files,
    *,
    start: float | None = None,
    end: float | None = None,
    reference: str | None = None,
    transient: bool = False,
    zone: str | None = None,
    where: Selection = None,
) -> Finding:
    """Find the cycle in each species' stationary fluctuations, and its lag behind `reference`.

    With `transient`, a decaying sinusoid is fitted to the ensemble's mean instead, from the last
    perturbation on. The reference is the prey, or else the first species.
    """
    builder = FindingBuilder[Shown](VERB, load(files, where, zone))
    for point in builder.results.points:
        default = "prey" if "prey" in point.organisms else point.organisms[0]
        leader = choose(reference or default, point.organisms, "species")
        if transient:
            since = point.last_change(point.steps if end is None else end) + 1
            window = chosen_window(builder, point, since if start is None else start, end)
            flag_lasting(builder, point, window)
        else:
            window = steady_window(builder, point, start, end)
        builder.details[point] = Shown(window, leader, transient)
        if len(window) < cycles.FEWEST_RECORDS or not lasting(point, window).any():
            for name in point.organisms:
                _add(builder, point, name, TOO_SHORT)
        elif point.forcing.drives(window[0], window[-1]):
            _add_driven(builder, point, window, leader)
        elif transient:
            _add_transient(builder, point, window)
        else:
            _add_stationary(builder, point, window, leader)
    return builder.finish()


def _add_driven(builder: FindingBuilder[Shown], point: Point, window: range, leader: str) -> None:
    for name in point.organisms:
        _add(builder, point, name, DRIVEN)
    if not builder.details[point].transient:
        _add_spectra(
            builder, point, cycles.fluctuations(point, window, point.species.index(leader))
        )


def _add_transient(builder: FindingBuilder[Shown], point: Point, window: range) -> None:
    builder.note(
        f"the tail of the ensemble's mean is fitted, in t = {window[0]} to {window[-1]}", point
    )
    fits = fit_relaxation(curves(point, window), influence(point, window[0]))
    resolution = Resolution(point, window)
    for name in point.organisms:
        k = point.species.index(name)
        fit = fits[k]
        if isinstance(fit, Failure):
            _add(builder, point, name, Caveat("no fit", fit.value))
        elif not fit.turns:  # two plain decays can pass for a slow turn
            _add(builder, point, name, "no" if resolution.hides_nothing(k) else TOO_SPARSE)
        elif resolution.shows(k, 1 / float(fit.period.value)):
            _add(builder, point, name, "yes", fit.period, fit.time)
        else:
            _add(builder, point, name, TOO_SPARSE)


def _add_stationary(
    builder: FindingBuilder[Shown], point: Point, window: range, leader: str
) -> None:
    settled = judge_window(builder, point, window)
    found = cycles.fluctuations(point, window, point.species.index(leader))
    resolution = Resolution(point, window)
    builder.note(f"a positive lag is behind {leader}", point)
    by_name = _cycles(point, window, found)
    for name, (frequency, mode) in by_name.items():
        k = point.species.index(name)
        if not (resolution.shows(k, frequency) if frequency else resolution.hides_nothing(k)):
            _add(builder, point, name, TOO_SPARSE)
        elif frequency:
            period, damping = (mode.period, mode.time) if mode else [Estimate.gap()] * 2
            lag, follows = Estimate.gap(), by_name[leader].frequency and name != leader
            if follows and frequency * RECORDS_FOR_A_LAG <= 1:
                lag = cycles.lag_behind(found, k, 1 / frequency)
                if np.isnan(lag.value):
                    builder.flag(point, NO_FIT, species=name)
            elif follows:
                builder.flag(point, NO_LAG, species=name)
            if np.isnan(period.value + damping.value):
                builder.flag(point, NO_FIT, species=name)
            _add(builder, point, name, "yes", period, damping, lag)
        elif settled != "no" and cycles.rules_out_a_cycle(found, k):
            builder.note(
                f"no oscillation of {name}: its autocorrelation does not swing back", point
            )
            _add(builder, point, name, "no")
        else:
            _add(builder, point, name, TOO_NOISY)
    _add_spectra(builder, point, found)


def _cycles(point: Point, window: range, found: cycles.Fluctuations) -> dict[str, _Cycle]:
    """Find each species' cycle.

    A clear peak in a spectrum is a cycle, and so is a hint at which a resolved mode turns.
    """
    depends, _, linear = influence(point, window[0])
    series, by_name = functools.cache(lambda: curves(point, window)), {}
    for name in point.organisms:
        k, by_name[name] = point.species.index(name), _Cycle(0, None)
        if peak := cycles.spectral_peak(found, k):
            frequency, clear = peak
            mode = cycles.fit_cycle(series()[..., depends[k]], frequency, linear, clear)
            if mode and (clear or (mode.turns and mode.time.value > 0)):
                by_name[name] = _Cycle(float(mode.frequency.value) / (2 * np.pi), mode)
            elif clear:
                by_name[name] = _Cycle(frequency, None)
    return by_name


def _add_spectra(builder: FindingBuilder[Shown], point: Point, found: cycles.Fluctuations) -> None:
    auto, every = found.auto.estimate(), point.every
    for name in point.organisms:
        k = point.species.index(name)
        spectrum = {"frequency": found.frequencies / every, "power": found.power[:, k] * every}
        builder.add("spectrum", point, species=name, **spectrum)
        lags = np.arange(len(auto.value)) * every
        builder.add(
            "autocorrelation", point, species=name, lag=lags, covariance=auto.at(np.s_[:, k])
        )


def _add(
    builder: FindingBuilder[Shown], point: Point, name: str, verdict: str | Caveat, *times: Estimate
) -> None:
    """Add a species' row.

    A caveat makes it `unclear`. The times are the period, damping and lag, in records.
    """
    if isinstance(verdict, Caveat):
        builder.flag(point, verdict, species=name)
    period, damping, lag = (one.scaled(point.every) for one in [*times, *[Estimate.gap()] * 3][:3])
    builder.add(
        "oscillation",
        point,
        species=name,
        oscillates="unclear" if isinstance(verdict, Caveat) else verdict,
        period=period,
        damping_time=damping,
        lag=lag,
    )


VERB = Verb(
    oscillation,
    "period, damping and lag",
    place=100,
    options=(
        *WINDOW,
        ZONE,
        Option("--reference", "what lags are behind (default: prey)", metavar="SPECIES"),
        Option("--transient", "fit the ensemble's mean as it settles", action="store_true"),
    ),
    tables={
        "oscillation": "species oscillates period± damping_time± lag± caveats",
        "spectrum": "species frequency power",
        "autocorrelation": "species lag covariance±",
    },
    figure="hpcsim_analysis.figures.oscillation:draw",
    section=Section("Oscillation", "oscillation"),
)
