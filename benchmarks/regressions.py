"""Our speed beside that of an earlier commit, on the other benchmarks' cases and larger lattices.

The commit is unpacked from git into build/, and runs in today's environment.
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import formulas
import landscapes
import numpy as np
import sparse
from harness import BUILD, HERE, Experiment, in_turn, scratch, table
from speed import CASES, HEADS, case, compare

EXPERIMENTS = {name: one.experiment for name, one in CASES.items()} | {
    "prey-predator, 512²": case("prey-predator", 512, 2000, 1),
    "prey-predator, 1024²": case("prey-predator", 1024, 500, 1),
    "20,000 replicas of 10²": case("prey-predator", 10, 100, 20_000),
    "chase-escape, 1280²": case("chase-escape", 1280, 60, 1),
    "grassland, 316²": case("grassland", 316, 1500, 1),
    "grassland, 1000²": case("grassland", 1000, 300, 1),
    "evolving-lv, 1280²": case("evolving-lv", 1280, 10, 1, w_P=0.1),
    "600 points of 8²": case("prey-predator", 8, 50, 2)
    | {"sweep": {"m": {"from": 0.1, "to": 0.9, "count": 600}}},
}
EXPERIMENTS |= {name: experiment for name, (experiment, _) in sparse.CASES.items()}
for preset, time in itertools.product(formulas.MODELS, ["continuous", "discrete"]):
    EXPERIMENTS[f"{preset}, {time}"] = formulas.experiment(preset, time, 128, 400, 64)
for name, plain in landscapes.PLAIN.items():
    EXPERIMENTS[f"{name}, with a habitat"] = plain | landscapes.HABITAT
    if mapped := landscapes.with_a_map(plain):
        EXPERIMENTS[f"{name}, with a map"] = plain | mapped


def unpack(commit: str, folder: Path) -> None:
    archive = subprocess.check_output(["git", "archive", commit], cwd=HERE.parent)
    folder.mkdir(parents=True, exist_ok=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)


def seconds(tree: Path, experiment: Experiment) -> float:
    """Of `hpcsim.run`, as the tree's own harness times it."""
    with scratch() as folder:
        request = json.dumps([{"seed": 1, **experiment}, f"{folder}/x.h5", {}])
        printed = subprocess.check_output(
            [sys.executable, tree / "benchmarks" / "harness.py", request],
            env=os.environ | {"PYTHONPATH": str(tree)},
        )
    return float(np.max(json.loads(printed)))  # some harnesses print a time for each rank


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--only", default="", help="the cases whose name contains this")
    options = parser.parse_args()
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    earlier = BUILD / "commits" / options.commit
    unpack(options.commit, earlier)
    table(f"Seconds, medians of {options.rounds} rounds", "", options.commit, *HEADS[2:])
    for name, experiment in EXPERIMENTS.items():
        if options.only in name:
            measures = (partial(seconds, tree, experiment) for tree in (earlier, HERE.parent))
            compare(name, *in_turn(options.rounds, *measures))
