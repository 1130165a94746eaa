"""Experiments that are long, or have many presses or points, each beside an ordinary one."""

import json
from pathlib import Path

from harness import cost, row, scratch, table

import hpcsim

ORDINARY = {"model": "prey-predator", "size": 8, "steps": 50, "replicas": 2, "seed": 1}
# Immigrants keep so small a lattice alive.
LASTING = {
    "model": "reactions",
    "species": ["empty", "a", "b"],
    "reactions": [
        *("empty -> a @ 0.02", "a -> b @ 0.01", "b -> empty @ 0.5"),
        *("a + empty -> a + a @ 1", "b + a -> b + b @ 2"),
    ],
}
PRESSES = [{"at": 10 * k + 10, "m": 0.4 + k / 5000} for k in range(1000)]


def sweep(side: int) -> dict[str, object]:
    values = {"from": 0.1, "to": 0.9, "count": side}
    return {"sweep": {"m": values, "r": values}}


CASES = {
    "10⁶ steps on 10²": (
        LASTING | {"size": 10, "steps": 10**6, "replicas": 1},
        "series theory report",
    ),
    "1,000 presses": ({"size": 30, "steps": 10_010, "press": PRESSES}, "response theory"),
    "100 points of 8²": (sweep(10), "plan steady report"),
    "10,000 points of 8²": (sweep(100), "plan steady"),
}


def command(verb: str, experiment: dict[str, object], path: Path) -> list[object]:
    if verb == "plan":
        ranges = json.dumps(experiment.get("sweep", {})).replace(":", "=")
        keys = f"sweep={ranges}", "size=8", "steps=50", "replicas=2", "press=[]", "record={}"
        return ["hpcsim", "plan", "itoh-press", *(f"--set={key}" for key in keys)]
    return ["hpcsim_analysis", verb, path, *["-o", path.parent] * (verb == "report")]


if __name__ == "__main__":
    table("Awkward experiments", "experiment", "command", "seconds", "times the ordinary", "MiB")
    with scratch() as folder:
        ordinary = ORDINARY | {"press": PRESSES[:1]}
        plain = hpcsim.run(ordinary, Path(folder, "plain.h5"), quiet=True).path
        for name, (keys, verbs) in CASES.items():
            path = hpcsim.run(ORDINARY | keys, folder, overwrite=True, quiet=True).path
            for verb in verbs.split():
                seconds, memory = cost(*command(verb, keys, path))
                ratio = seconds / cost(*command(verb, ordinary, plain))[0]
                row([name, f"`{verb}`", f"{seconds:.1f}", f"{ratio:.1f}", f"{memory:.0f}"])
