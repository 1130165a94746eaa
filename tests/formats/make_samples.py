"""Writes the sample files of a new format version: `python tests/formats/make_samples.py v2`.

Samples of released versions are never written again.
"""

import json
import sys
from pathlib import Path

import numpy as np

import hpcsim
import hpcsim_analysis
from hpcsim.running import simulation

_COMMON = {
    "size": [12, 14],
    "steps": 8,
    "replicas": 2,
    "seed": 1,
    "pulse": [{"at": 2, "remove": 0.2}],
    "record": {"snapshots": [0, 8], "bins": 4},
}
_TILED = {"update": {"scheme": "tiled", "tile": 6, "window": 0.5}}
EXPERIMENTS = {
    "sites": _COMMON | _TILED | {"model": "prey-predator", "sweep": {"m": [0.3, 0.5]}},
    "herds": _COMMON | {"model": "grassland", "parameters": {"H": 0.5}},
    "crowds": _COMMON | _TILED | {"model": "evolving-lv", "parameters": {"w_P": 0.1}},
    "lists": _COMMON
    | {"model": "prey-predator", "initial": {"prey": 0.1}, "update": {"method": "lists"}},
    "maps": _COMMON
    | {
        "model": "prey-predator",
        "edges": "closed",
        "habitat": "random() >= lost",
        "parameters": {"lost": 0.1},
        "maps": {"wet": np.indices((12, 14))[1].tolist(), "west": "wet < 5"},
        "press": [{"at": 3, "lost": 0.3}],
        "pulse": [{"at": 2, "every": 3, "remove": 0.2, "where": "west"}],
        "record": {"snapshots": [0, 8], "zones": ["west"], "every": 2},
    },
    # From step 5 on nothing happens, so the last snapshot shows which lattice it went on from.
    "frozen": _COMMON
    | {
        "model": "reactions",
        "species": ["plant", "empty"],
        "reactions": ["plant + empty -> plant + plant @ r", "plant -> empty @ r"],
        "parameters": {"r": 0.3},
        "initial": {"plant": 0.5, "empty": 0.5},
        "press": [{"at": 5, "r": 0}],
        "record": {"snapshots": [5, 8], "snapshot_replicas": 2, "every": 3},
    },
}

if __name__ == "__main__":
    folder = Path(__file__).parent / sys.argv[1]
    folder.mkdir()
    simulation._SECONDS_A_CALL = 0
    for name, experiment in EXPERIMENTS.items():
        # One replica is whole, and the next has a checkpoint.
        status = None
        while status is None or status.checkpointed.get((0, 1), 0) < 5:
            status = hpcsim.run(
                experiment, folder / f"{name}.h5", resume=True, max_time=0, quiet=True
            )
        means = hpcsim_analysis.series(status.path).table["mean"].tolist()
        known = {"experiment": experiment, "means": means}
        (folder / f"{name}.json").write_text(json.dumps(known))
