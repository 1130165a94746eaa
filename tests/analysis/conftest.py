import h5py
import numpy as np
import pytest

from hpcsim.experiment.load import load_experiment
from hpcsim.experiment.source import read_source
from hpcsim.storage.create import create_results
from hpcsim.storage.schema import Schema

SIDE = 20_000  # so many sites that rounding a density to a count does not matter


@pytest.fixture
def synthetic(tmp_path):
    """A results file with made-up data. Each point is one trial, with replicas of its own.

    `densities` has the axes trial, replica, time, and prey and predator.
    """

    def synthetic(densities=None, shape=None, datasets=None, **keys):
        trials, replicas, records = shape or densities.shape[:3]
        experiment = {"model": "prey-predator", "size": SIDE, "steps": records - 1, "seed": 1}
        experiment |= {"replicas": replicas, "sweep": {"r": list(range(trials))}} | keys
        path = tmp_path / "synthetic.h5"
        create_results(path, Schema(load_experiment(read_source(experiment))))
        with h5py.File(path, "r+") as file:
            file["done"][...], file["last_step"][...] = 1, experiment["steps"]
            file["seen"][...] = 1
            if densities is not None:
                file["counts"][..., 1:] = np.round(densities * SIDE**2)
            for name, values in (datasets or {}).items():
                file[name][...] = values
        return path

    return synthetic
