"""Rates that are formulas, on one core beside baselines/vegetation.c, and their memory."""

import argparse
import os
import statistics
import tomllib
from functools import partial
from typing import Any

from harness import baseline_figure, in_turn, row, table, timed
from speed import HEADS, compare

import hpcsim

# Each preset, and the baseline's name for it.
MODELS = {"arid-vegetation": "arid", "forest-gaps": "gaps", "mussel-beds": "mussels"}


def experiment(preset: str, time: str, size: int, steps: int, replicas: int) -> dict[str, Any]:
    found = tomllib.loads(hpcsim.show_preset(preset))
    found.setdefault("initial", {"plant": 0.6, "degraded": 0.2})
    if preset == "mussel-beds" and time == "discrete":
        found["parameters"]["d"] = 0.4  # or the bed dies out
    lattice = {"size": size, "steps": steps, "replicas": replicas}
    return found | {"time": time, "sweep": {}, "record": {}} | lattice


def nanoseconds(one: dict[str, Any]) -> float:
    return float(1e9 * timed(one)["wall"] / (one["size"] ** 2 * one["steps"] * one["replicas"]))


def against_c(rounds: int) -> None:
    table(f"Nanoseconds per site and step at 128², medians of {rounds} rounds", *HEADS)
    for preset, name in MODELS.items():
        for time in "continuous", "discrete":
            one = experiment(preset, time, 128, 400, 64)
            words = f"model={name} L=128 N=4 sync={int(time == 'discrete')}"
            words += f" d={one['parameters']['d']}"
            c = partial(baseline_figure, "vegetation", words, "ns_per_site_step")
            compare(f"{preset}, {time}", *in_turn(rounds, c, partial(nanoseconds, one)))


def large(rounds: int) -> None:
    heads = "ns at 128²", "ns at 4096²", "ratio", "bytes a site, from 1024² to 4096²"
    table("arid-vegetation on a large lattice", "", *heads)
    for time in "continuous", "discrete":
        one = partial(experiment, "arid-vegetation", time)
        measures = (partial(nanoseconds, one(*case)) for case in [(128, 400, 64), (4096, 50, 1)])
        small, big = in_turn(rounds, *measures)
        ratios = [b / s for s, b in zip(small, big, strict=True)]
        less, more = (timed(one(size, 5, 1))["peak_memory"] for size in (1024, 4096))
        medians = (f"{statistics.median(values):.3g}" for values in (small, big, ratios))
        row([time, *medians, f"{(more - less) / (4096**2 - 1024**2):.1f}"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    options = parser.parse_args()
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})  # C and ours get the same core
    against_c(options.rounds)
    large(options.rounds)
