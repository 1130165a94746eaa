"""Perturbation experiments on lattice ecosystems. Models are written with `hpcsim.modelling`."""

import importlib
from typing import TYPE_CHECKING

from hpcsim.errors import InputError, RunError
from hpcsim.experiment.source import list_presets, show_preset
from hpcsim.parallel.launch import join_world
from hpcsim.version import __version__

if TYPE_CHECKING:
    from hpcsim.observing.observe import observe
    from hpcsim.running.doctor import Diagnosis, doctor
    from hpcsim.running.plan import Plan, plan
    from hpcsim.running.run import run
    from hpcsim.running.status import Status, status

__all__ = [
    "Diagnosis",
    "InputError",
    "Plan",
    "RunError",
    "Status",
    "__version__",
    "doctor",
    "list_presets",
    "observe",
    "plan",
    "run",
    "show_preset",
    "status",
]

_MODULES = {
    "diagnosis": "running.doctor",
    "doctor": "running.doctor",
    "observe": "observing.observe",
    "plan": "running.plan",
    "run": "running.run",
    "status": "running.status",
}


def __getattr__(name: str) -> object:
    """Import a name when it is first needed, since numba and h5py take a second to load."""
    if name not in __all__:
        raise AttributeError(f"module 'hpcsim' has no attribute '{name}'")
    try:
        return getattr(importlib.import_module(f"hpcsim.{_MODULES[name.lower()]}"), name)
    except (ImportError, OSError):
        if name not in ("run", "doctor"):
            raise
        with join_world().failing_together():  # the other ranks are about to wait for this one
            raise
