"""Prints digests of the counts and pairs that the installed hpcsim gives for some experiments.

v1/digests.json is what release 7702281 printed.
"""

import hashlib
import json
import sys
import tempfile
from pathlib import Path

import h5py

import hpcsim

sys.path.insert(0, str(Path(__file__).parents[1]))
from experiments import AWKWARD

RELEASED = {name: one for name, one in AWKWARD.items() if name not in ("formulas", "discrete")}
EXPERIMENTS = {
    **{f"{name}, tiled": experiment for name, experiment in RELEASED.items()},
    **{f"{name}, sequential": one | {"update": {}} for name, one in RELEASED.items()},
    "well-mixed": AWKWARD["prey-predator"] | {"update": {}, "neighbourhood": "well-mixed"},
    "a range of whole numbers": AWKWARD["prey-predator"]
    | {"sweep": {"r": {"from": 1, "to": 3, "count": 3}, "update.tile": [8, 12]}},
}


_MORE = "last_step", "ending", "extinction_time", "snapshots", "trait_sums", "trait_histograms"


def digest(path, everything=False):
    with h5py.File(path) as file:
        names = [name for name in ("counts", "pairs", *_MORE * everything) if name in file]
        arrays = (file[name][...].astype("<i8").tobytes() for name in names)
        return hashlib.sha256(b"".join(arrays)).hexdigest()[:16]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        runs = {
            name: digest(hpcsim.run(one, f"{folder}/x.h5", overwrite=True, quiet=True).path)
            for name, one in EXPERIMENTS.items()
        }
    print(json.dumps(runs, indent=1))
