"""Ensemble statistics and figures from hpcsim's results files. Every verb is a function."""

import importlib
from typing import TYPE_CHECKING

from hpcsim_analysis.errors import AnalysisError, NotApplicable
from hpcsim_analysis.verb import find_verb, verb_names

if TYPE_CHECKING:
    from hpcsim_analysis.finding import Finding
    from hpcsim_analysis.reading.dataset import open_results
    from hpcsim_analysis.verbs.animate import animate
    from hpcsim_analysis.verbs.arrival import arrival
    from hpcsim_analysis.verbs.extinction import extinction
    from hpcsim_analysis.verbs.front import front
    from hpcsim_analysis.verbs.hysteresis import hysteresis
    from hpcsim_analysis.verbs.occupancy import occupancy
    from hpcsim_analysis.verbs.oscillation import oscillation
    from hpcsim_analysis.verbs.phases import phases
    from hpcsim_analysis.verbs.report import report
    from hpcsim_analysis.verbs.response import response
    from hpcsim_analysis.verbs.series import series
    from hpcsim_analysis.verbs.snapshots import snapshots
    from hpcsim_analysis.verbs.spatial import spatial
    from hpcsim_analysis.verbs.steady import steady
    from hpcsim_analysis.verbs.sweep import sweep
    from hpcsim_analysis.verbs.theory import theory
    from hpcsim_analysis.verbs.threshold import threshold
    from hpcsim_analysis.verbs.traits import traits
    from hpcsim_analysis.verbs.warnings import warnings

__all__ = [
    "AnalysisError",
    "Finding",
    "NotApplicable",
    "animate",
    "arrival",
    "extinction",
    "front",
    "hysteresis",
    "occupancy",
    "open_results",
    "oscillation",
    "phases",
    "report",
    "response",
    "series",
    "snapshots",
    "spatial",
    "steady",
    "sweep",
    "theory",
    "threshold",
    "traits",
    "warnings",
]

_ELSEWHERE = {"Finding": "finding", "open_results": "reading.dataset"}


def __getattr__(name: str) -> object:
    """Import a public name when it is first used.

    scipy, xarray and matplotlib are slow to import, so each verb loads only what it needs.
    """
    if name in _ELSEWHERE:
        return getattr(importlib.import_module(f"hpcsim_analysis.{_ELSEWHERE[name]}"), name)
    if name not in verb_names():
        raise AttributeError(f"module 'hpcsim_analysis' has no attribute '{name}'")
    return find_verb(name).function


def __dir__() -> list[str]:
    return __all__
