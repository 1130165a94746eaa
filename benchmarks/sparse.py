"""Where little happens: our speed on one core beside site_lists.c, and `auto` beside each method.

Ours has its default settings, records every step and writes its file.
"""

import argparse
import os
import time
from functools import partial
from typing import Any

from harness import baseline_figure, in_turn, row, scratch, table, timed
from speed import HEADS, compare

import hpcsim


def network(species: str, *reactions: str, **more: Any) -> dict[str, Any]:
    return {"model": "reactions", "species": species.split(), "reactions": reactions, **more}


def contact(birth: float = 1.64877, **more: Any) -> dict[str, Any]:
    return network("empty A", f"A + empty -> A + A @ {birth}", "A -> empty @ 1", **more)


SEED = {"A": {"count": 1}}
SIR = network("S I R", "I + S -> I + I @ 0.8234995", "I -> R @ 0.1765005", background=False)
SEIR = network(
    "S E I R", "S + I -> E + I @ 1.17", "E -> I @ 0.5", "I -> R @ 0.25", background=False
)
HOPPING = network("empty A", "A + empty -> empty + A @ 1")
FIRE = network(
    "empty T F", "empty -> T @ 0.1", "T -> F @ 0.0001", "F + T -> F + F @ 1000", "F -> empty @ 100"
)
FIRE_IN_C = "start=0.6,0.4,0 rules=0>1@0.1,1>2@0.0001,2+1>2+2@1000,2>0@100"
# The experiment, and the arguments of site_lists.c beside its size, steps and replicas.
CASES = {
    "contact process from one seed": (
        contact(size=256, steps=1000, replicas=4000, initial=SEED),
        "start=1,0 one=1",
    ),
    "SIR from one seed": (
        SIR | {"size": 512, "steps": 1000, "replicas": 400, "initial": {"I": {"count": 1}}},
        "start=1,0,0 one=1 rules=1+0>1+1@0.8234995,1>2@0.1765005",
    ),
    "SEIR from one seed": (
        SEIR | {"size": 512, "steps": 1000, "replicas": 1200, "initial": {"I": {"count": 1}}},
        "start=1,0,0,0 one=2 rules=2+0>2+1@1.17,1>2@0.5,2>3@0.25",
    ),
    "forest fire": (
        FIRE | {"size": 128, "steps": 100, "replicas": 40, "initial": {"T": 0.4}},
        FIRE_IN_C,
    ),
    "critical decay": (contact(size=512, steps=4000, initial={"A": 1}), ""),
    "contact process, 4096², one seed": (
        contact(size=4096, steps=1000, replicas=2000, initial=SEED),
        "start=1,0 one=1",
    ),
    "contact process, 4096², density 0.0001": (
        contact(size=4096, steps=1000, initial={"A": 1e-4}),
        "start=0.9999,0.0001",
    ),
    "walkers, 4096², density 0.0001": (
        HOPPING | {"size": 4096, "steps": 4000, "initial": {"A": 1e-4}},
        "start=0.9999,0.0001 rules=1+0>0+1@1",
    ),
    "contact process, 600², one seed": (
        contact(size=600, steps=1000, replicas=1000, initial=SEED),
        "start=1,0 one=1",
    ),
    "forest fire, 1024²": (FIRE | {"size": 1024, "steps": 40, "initial": {"T": 0.4}}, FIRE_IN_C),
    "prey-predator, m = 0.88": (
        {
            "model": "prey-predator",
            "size": 400,
            "steps": 1000,
            "parameters": {"m": 0.88},
            "initial": {"prey": 0.33, "predator": 0.33},
        },
        "start=0.34,0.33,0.33 rules=0+1>1+1@2,2+1>2+2@2,2>0@0.88",
    ),
    "dense contact process": (
        contact(3, size=256, steps=300, replicas=3, initial={"A": 1}),
        "rules=1+0>1+1@3,1>0@1",
    ),
}
DENSITIES = 0.001, 0.01, 0.02, 0.03, 0.04, 0.05, 0.1, 0.3, 0.9


def seconds(experiment: dict[str, Any]) -> float:
    return float(timed(experiment)["wall"])


def c_seconds(name: str) -> float:
    experiment, more = CASES[name]
    size, steps, replicas = experiment["size"], experiment["steps"], experiment.get("replicas", 1)
    by_lists = baseline_figure("site_lists", f"L={size} T={steps} N={replicas} {more}", "seconds")
    if experiment["model"] != "prey-predator":
        return by_lists
    arguments = f"L={size} T={steps // 10} N=1 m=0.88"  # its cost does not change with time
    plain = baseline_figure("prey_predator", arguments, "ns_per_site_step")
    return min(by_lists, 1e-9 * plain * size**2 * steps)


def methods(rounds: int) -> None:
    """Hopping keeps the density where it was put. Runs are short, so the best of each counts."""
    title = f"Nanoseconds per site and step by each method, the best of {rounds} rounds"
    table(title, "density", "attempts", "lists", "auto", "auto / better")

    def cost(density: float, method: str) -> float:
        steps = 100 * round(min(20, 1 / density))
        experiment = HOPPING | {"size": 256, "steps": steps, "seed": 1}
        experiment |= {"initial": {"A": density}, "update": {"method": method}}
        began = time.process_time()
        hpcsim.run(experiment, f"{folder}/x.h5", overwrite=True, quiet=True)
        return 1e9 * (time.process_time() - began) / 256**2 / steps

    with scratch() as folder:
        for density in DENSITIES:
            each = (partial(cost, density, method) for method in ("attempts", "lists", "auto"))
            best = [*map(min, in_turn(rounds, *each))]
            row([density, *(f"{one:.3g}" for one in best), f"{best[2] / min(best[:2]):.2f}"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--only", default="", help="the cases whose name contains this, or methods")
    options = parser.parse_args()
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    table(f"Seconds, medians of {options.rounds} rounds", *HEADS)
    for name, (experiment, _) in CASES.items():
        if options.only in name:
            measures = partial(c_seconds, name), partial(seconds, experiment)
            compare(name, *in_turn(options.rounds, *measures))
    if options.only in "methods":
        methods(2 * options.rounds)
