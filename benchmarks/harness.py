"""What the benchmarks share: timing a run of ours, and building and timing the C baselines.

Run as a script, this is the process that is timed.
"""

import functools
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py

import hpcsim

HERE = Path(__file__).parent
BUILD = HERE.parent / "build"
Experiment = Mapping[str, Any]


@functools.cache
def baseline(name: str) -> Path:
    BUILD.mkdir(exist_ok=True)
    source, program = HERE / "baselines" / f"{name}.c", BUILD / name
    compiler = os.environ.get("CC", "cc")
    subprocess.run([compiler, "-O3", "-march=native", "-o", program, source, "-lm"], check=True)
    return program


def baseline_figure(name: str, arguments: str, figure: str) -> float:
    """A figure that the C program reports of itself, such as ns_per_site_step."""
    done = subprocess.run(
        [baseline(name), *arguments.split()], capture_output=True, text=True, check=True
    )
    return float(re.findall(rf"{figure}=([\d.]+)", done.stdout + done.stderr)[-1])


def wall_time(*command: Any) -> float:
    began = time.perf_counter()
    subprocess.run([str(word) for word in command], capture_output=True, check=True)
    return time.perf_counter() - began


def cost(*command: Any) -> tuple[float, float]:
    """Seconds and MiB of `python -m` with these words."""
    began, words = time.perf_counter(), [sys.executable, "-m", *map(str, command)]
    child = subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, child.returncode, usage = os.wait4(child.pid, 0)
    if child.returncode:
        raise SystemExit(f"{' '.join(words)} failed")
    return time.perf_counter() - began, usage.ru_maxrss / 1024


def scratch() -> "tempfile.TemporaryDirectory[str]":
    """On the project's disk, since /tmp may be memory."""
    BUILD.mkdir(exist_ok=True)
    return tempfile.TemporaryDirectory(dir=BUILD)


def launch(experiment: Experiment, path: Path, ranks: int = 1, **options: Any) -> dict[str, Any]:
    """Run in new processes. Returns the log entry, and `wall`: the seconds of `hpcsim.run`.

    That covers validation, the start, recording and writing, but not imports or compiling.
    """
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    request = json.dumps([{"seed": 1, **experiment}, str(path), options])
    done = subprocess.run(
        [*launcher, sys.executable, __file__, request], stdout=subprocess.PIPE, check=True
    )
    with h5py.File(path) as file:
        return {**json.loads(file["provenance/runs"][0]), "wall": json.loads(done.stdout)}


def timed(experiment: Experiment, ranks: int = 1, **options: Any) -> dict[str, Any]:
    with scratch() as folder:
        return launch(experiment, Path(folder) / "x.h5", ranks, **options)


def in_turn(rounds: int, *measures: Callable[[], Any]) -> list[list[Any]]:
    """Each measure's results. They alternate, so that a busy spell hits all alike."""
    return [
        list(own) for own in zip(*([m() for m in measures] for _ in range(rounds)), strict=True)
    ]


def fastest(logs: Iterable[dict[str, Any]]) -> dict[str, Any]:
    return min(logs, key=lambda log: log["wall"])


def table(title: str, *heads: str) -> None:
    print(f"\n{title}\n")
    row(heads)
    row(["---"] * len(heads))


def row(cells: Sequence[Any]) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def _be_timed(experiment: Experiment, path: str, options: dict[str, Any]) -> None:
    from hpcsim.parallel.launch import join_world

    world, side = join_world(), experiment["size"]
    warm_up = {
        "steps": 1,
        "replicas": max(world.size, min(2, experiment.get("replicas", 1))),
        "press": [],
        "pulse": [],
        "record": {},
        "sweep": {},
    }
    warm_up["size"] = min(side if isinstance(side, int) else max(side), 1024)
    if options.pop("warm", True):
        hpcsim.run({**experiment, **warm_up}, path, overwrite=True, quiet=True, **options)
    began = time.perf_counter()
    hpcsim.run(experiment, path, overwrite=True, quiet=True, **options)
    seconds = world.combine(time.perf_counter() - began, max)
    if world.leads:
        print(json.dumps(seconds))


if __name__ == "__main__":
    _be_timed(*json.loads(sys.argv[1]))
