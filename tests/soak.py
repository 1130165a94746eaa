"""Kills runs with SIGKILL at random moments, resumes them on other ranks, and checks the data.

After every kill the file must open and each replica marked done must be whole. Every finished file
must hold the same data as an unbroken run.
"""

import argparse
import contextlib
import itertools
import json
import os
import random
import signal
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

import hpcsim
from experiments import AWKWARD
from helpers import assert_same_data, background, command, data, descendants

# Each takes a few seconds on one core.
STEPS = {
    "reactions": 300,
    "prey-predator": 900,
    "cyclic": 400,
    "chase-escape": 250,
    "grassland": 600,
    "evolving-lv": 40,
}
MOMENTS = ["start-up", "checkpoint", "any", "any"]


def toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + " }"
    return f"[{', '.join(map(toml, value))}]" if isinstance(value, list) else json.dumps(value)


def write_experiment(folder, model):
    steps = STEPS[model]
    experiment = AWKWARD[model] | {
        "size": [301, 410],
        "steps": steps,
        "replicas": 5,
        "update": {"scheme": "tiled"},
    }
    experiment["record"] = {"snapshots": [0, steps // 2, steps], "snapshot_replicas": 4}
    if model == "evolving-lv":
        experiment["initial"] = {"predator": 1, "prey": 1}
    path = folder / f"{model}.toml"
    path.write_text("".join(f"{key} = {toml(value)}\n" for key, value in experiment.items()))
    return path


def await_moment(process, moment, results, generator):
    if moment == "checkpoint":  # as soon as a new piece appears, before its manifest can
        folder = Path(f"{results}.checkpoints")
        before = set(folder.glob("*.piece"))
        while process.poll() is None and set(folder.glob("*.piece")) <= before:
            time.sleep(0.0005)
    else:
        while process.poll() is None and moment == "any" and not Path(f"{results}.lock").exists():
            time.sleep(0.01)
        time.sleep(generator.uniform(0, 1.5 if moment == "start-up" else 3.5))


def kill(process, generator):
    """The whole job, or just one of its processes."""
    family = descendants(process.pid)
    victims = [process.pid, *family] if not family or generator.random() < 0.7 else family[-1:]
    for pid in victims:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)


def check_what_is_done(results, reference):
    found, whole = data(results), data(reference)
    done = found["done"].astype(bool)
    for name, values in found.items():
        if values.ndim > 1:
            own = done[:, : values.shape[1]]
            np.testing.assert_array_equal(values[own], whole[name][own], err_msg=name)


def soak(kills, seed, folder):
    generator, tally = random.Random(seed), Counter()
    for model in itertools.cycle(STEPS):
        experiment, reference = write_experiment(folder, model), folder / f"{model}.h5"
        if not reference.exists():
            assert command("run", experiment, "-o", reference).code == 0
        results, quota = folder / f"broken-{tally['files']}.h5", max(1, min(5, kills // len(STEPS)))
        while True:
            ranks = generator.choice([1, 2, 3, 4])
            each = generator.choice([k for k in range(1, ranks + 1) if ranks % k == 0])
            options = [
                "--ranks-per-replica",
                each,
                "--checkpoint-every",
                generator.choice([0, 0.2]),
            ]
            with background(
                "run", experiment, "-o", results, "--resume", *options, ranks=ranks
            ) as process:
                moment = generator.choice(MOMENTS) if quota and tally["kills"] < kills else None
                if moment:
                    await_moment(process, moment, results, generator)
                    kill(process, generator)
                errors = process.communicate(timeout=300)[1]
            assert "unusable" not in errors, errors
            if process.returncode == 0:
                break
            assert moment, errors
            assert "hpcsim: error" not in errors or "rank" in errors, errors
            quota -= 1
            tally.update(["kills", moment])
            if results.exists():
                assert hpcsim.status(results).state != "running"
                check_what_is_done(results, reference)
        assert_same_data(reference, results)
        assert list(folder.glob(f"{results.name}.*")) == []
        tally["files"] += 1
        print(f"{model}: the same data after {tally['kills']} kills in all", flush=True)
        if tally["kills"] >= kills and tally["files"] >= len(STEPS):
            return tally
    return None


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        print(dict(soak(arguments.kills, arguments.seed, Path(scratch))))
