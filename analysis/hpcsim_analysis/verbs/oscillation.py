"""`oscillation`: period, damping and the lag between species."""

import math

import numpy as np

from hpcsim_analysis.errors import choose
from hpcsim_analysis.finding import Draft, Finding
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.reading.results import Files, Selection, load
from hpcsim_analysis.statistics import cycles
from hpcsim_analysis.statistics.averages import curve_samples, lasting
from hpcsim_analysis.statistics.decay import Decay, errors_of, fit_relaxation
from hpcsim_analysis.statistics.samples import Samples
from hpcsim_analysis.verbs.windows import chosen_window, steady_window

_Fit = tuple[Decay, list[Decay]] | None


def oscillation(
    files: Files,
    *,
    start: float | None = None,
    end: float | None = None,
    reference: str | None = None,
    transient: bool = False,
    where: Selection = None,
) -> Finding:
    """The cycle in each species' stationary fluctuations, and its lag behind `reference`.

    With `transient`, a decaying sinusoid is fitted to the ensemble's mean instead, from the last
    perturbation on. The reference is the prey, or else the first species.
    """
    draft = Draft("oscillation", load(files, where))
    for point in draft.results.points:
        default = "prey" if "prey" in point.organisms else point.organisms[0]
        leader = choose(reference or default, point.organisms, "species")
        if transient:
            since = max(
                (t + 1 for t in point.perturbation_times if end is None or t < end), default=0
            )
            window = chosen_window(draft, point, since if start is None else start, end)
        else:
            window = steady_window(draft, point, start, end)
        draft.extras[point] = window, leader
        if len(window) < cycles.FEWEST_RECORDS or not lasting(point, window).any():
            draft.note(
                f"the window would need {cycles.FEWEST_RECORDS} records of a replica that lasts",
                point,
            )
            for name in point.organisms:
                _add(draft, point, name, None, oscillates="unclear")
        elif transient:
            _add_transient(draft, point, window)
        else:
            _add_stationary(draft, point, window, leader)
    draft.extras["transient"] = transient
    return draft.finish("oscillation", "spectrum", "autocorrelation")


def _add_transient(draft: Draft, point: Point, window: range) -> None:
    draft.note(f"the ensemble's mean is fitted over t = {window[0]} to {window[-1]}", point)
    curves, records = curve_samples(point, ("counts",), window), np.arange(len(window), dtype=float)
    for name in point.organisms:
        own = Samples(curves.sums[:, :, point.species.index(name)], curves.weights)
        fit = fit_relaxation(records, own)
        # It must swing back at least once before it has died away, and before the window ends.
        rings = fit and fit[0].frequency > fit[0].rate and fit[0].period < len(window)
        _add(draft, point, name, fit if rings else None)


def _add_stationary(draft: Draft, point: Point, window: range, leader: str) -> None:
    found = cycles.fluctuations(point, window, point.species.index(leader))
    draft.note(f"a positive lag is behind {leader}", point)
    leads = cycles.spectral_peak(found, point.species.index(leader)) is not None
    auto, auto_error = found.auto.jackknife()
    for name in point.organisms:
        k, every = point.species.index(name), point.every
        frequency = cycles.spectral_peak(found, k)
        fit = cycles.fit_cycle(found, k, frequency) if frequency else None
        lag = (
            cycles.lag_behind(found, k, fit[0].period) if fit and leads and name != leader else None
        )
        _add(draft, point, name, fit, lag)
        spectrum = {"frequency": found.frequencies / every, "power": found.power[:, k] * every}
        draft.add("spectrum", point, species=name, **spectrum)
        curve = {"covariance": auto[:, k], "covariance_stderr": auto_error[:, k]}
        draft.add("autocorrelation", point, species=name, lag=np.arange(len(auto)) * every, **curve)


def _add(
    draft: Draft,
    point: Point,
    name: str,
    fit: _Fit,
    lag: tuple[np.ndarray, np.ndarray] | None = None,
    oscillates: str = "no",
) -> None:
    """Times arrive in records."""
    numbers = dict.fromkeys(
        (f"{what}{end}" for what in ("period", "damping_time", "lag") for end in ("", "_stderr")),
        math.nan,
    )
    if fit:
        numbers["period"], numbers["damping_time"] = fit[0].period, fit[0].time
        numbers["damping_time_stderr"], numbers["period_stderr"] = errors_of(fit[1])
    elif oscillates == "no":
        draft.note(f"no oscillation of {name} stands out from the noise", point)
    if lag:
        numbers["lag"], numbers["lag_stderr"] = map(float, lag)
    steps = {what: value * point.every for what, value in numbers.items()}
    draft.add("oscillation", point, species=name, oscillates="yes" if fit else oscillates, **steps)
