"""Cost against the lattice's size, strong and weak scaling, and a projection to 1,000 ranks."""

import argparse
import math
import os
import statistics
from functools import partial
from typing import Any

from harness import fastest, in_turn, row, table, timed

# The network of the projection: 100 Gbit/s InfiniBand, shared by a node's ranks.
LATENCY = 2e-6
BYTES_A_SECOND = 12.5e9 / 128

Log = dict[str, Any]
SPLIT = "compute", "halo", "output", "start"


def lattice(size: Any, steps: int, model: str = "prey-predator", **more: Any) -> dict[str, Any]:
    return {"model": model, "size": size, "steps": steps, **more}


def best_runs(rounds: int, *runs: tuple[dict[str, Any], int]) -> list[Log]:
    return [fastest(logs) for logs in in_turn(rounds, *(partial(timed, *run) for run in runs))]


def split(log: Log) -> list[str]:
    seconds = dict(log["mean_of_ranks"])
    seconds["compute"] = seconds["simulation"] - seconds["halo"]
    return [f"{100 * seconds[name] / log['wall']:.1f}%" for name in SPLIT]


def mebibytes(log: Log) -> str:
    return f"{log['peak_memory'] / 2**20:.0f}"


def sizes(rounds: int) -> None:
    table(
        "Size, prey-predator", "lattice", "ranks", "ns per site-step and rank", "MiB a rank", *SPLIT
    )
    cases = [
        (256, 12_000, 1),
        (512, 3000, 1),
        (1024, 800, 1),
        (4096, 50, 1),
        (4096, 100, 2),
        (16_384, 20, 2),
    ]
    logs = best_runs(rounds, *((lattice(size, steps), ranks) for size, steps, ranks in cases))
    for (size, steps, ranks), log in zip(cases, logs, strict=True):
        row(
            [
                f"{size}²",
                ranks,
                f"{1e9 * log['wall'] * ranks / size**2 / steps:.2f}",
                mebibytes(log),
                *split(log),
            ]
        )


def areas(rounds: int) -> None:
    heads = "ns per site-step", "at 10 times the area", "at 100 times", "its ratio to the first"
    title = f"The papers' areas and larger ones, medians of {rounds} rounds"
    table(title, "model", *heads, "bytes for each site more")
    # It starts near its steady state, since the runs are short.
    chase = {"initial": {"predator": 0.0667, "prey": 0.165}}
    models = {
        "chase-escape": lattice(128, 100, "chase-escape", **chase),
        "grassland, flat": lattice(100, 300, "grassland"),
        "grassland, H = 0.5": lattice(100, 300, "grassland", parameters={"H": 0.5}),
        "evolving-lv": lattice(128, 20, "evolving-lv", parameters={"w_P": 0.1}),
    }
    for name, small in models.items():
        # The same steps and the same sites in all, in fewer replicas.
        cases = [
            small | {"size": round(small["size"] * math.sqrt(k)), "replicas": 100 // k}
            for k in (1, 10, 100)
        ]
        logs = in_turn(rounds, *(partial(timed, one) for one in cases))
        costs = [
            [1e9 * log["wall"] / (one["size"] ** 2 * one["steps"] * one["replicas"]) for log in own]
            for one, own in zip(cases, logs, strict=True)
        ]
        ratios = [large / first for first, _, large in zip(*costs, strict=True)]
        memory = logs[2][-1]["peak_memory"] - logs[0][-1]["peak_memory"]
        grown = memory / (cases[2]["size"] ** 2 - cases[0]["size"] ** 2)
        row([name, *(f"{statistics.median(own):.3g}" for own in (*costs, ratios)), f"{grown:.0f}"])


def scaling(rounds: int, ranks: int) -> Log:
    """Returns the log of the lattice on all ranks."""
    table(f"One rank against {ranks}", "work", "1 rank, s", f"{ranks} ranks, s", "speed-up", *SPLIT)
    ensemble, large = lattice(100, 300, replicas=600), lattice(4096, 80)
    cases = {
        "600 replicas of 100²": (ensemble, ensemble, 1),
        "4096² for each rank (weak)": (large, large | {"size": [4096 * ranks, 4096]}, ranks),
        "4096² (strong)": (large, large, 1),
    }
    for name, (alone, shared, more_work) in cases.items():
        one, many = best_runs(rounds, (alone, 1), (shared, ranks))
        gain = more_work * one["wall"] / many["wall"]
        row([name, f"{one['wall']:.2f}", f"{many['wall']:.2f}", f"{gain:.2f}", *split(many)])
    return many


def project(log: Log, ranks: int) -> None:
    """From the 4096² run of 80 steps, whose ranks share only rows."""
    totals = log["mean_of_ranks"]
    messages, length = totals["messages"] / 80, totals["message_bytes"] / totals["messages"]
    compute = (totals["simulation"] - totals["halo"]) / 80 / (4096**2 / ranks)
    print(f"\nMeasured: {messages:.0f} messages a rank and step, of {length:.0f} bytes each")
    # A quiet exchange shows the software's cost, without any waiting for the other rank.
    idle = lattice([64 * ranks, 64], 3000, update={"scheme": "tiled", "tile": 32})
    quiet = fastest(timed(idle, ranks, ranks_per_replica=ranks) for _ in range(3))["mean_of_ranks"]
    software = quiet["halo"] / quiet["messages"]
    waiting = max(0, totals["halo"] - software * totals["messages"]) / (
        totals["simulation"] - totals["halo"]
    )
    print(
        f"Measured: {1e6 * software:.0f} µs of software a message, "
        f"and waiting of {waiting:.1%} of compute"
    )

    title = "A projection, not a measurement: 1,000 ranks, "
    title += f"{1e6 * LATENCY:.0f} µs latency, {BYTES_A_SECOND / 1e6:.0f} MB/s a rank"
    table(title, "lattice", "a rank's block", "efficiency", "if ranks wait as here")
    for block in 256, 1024, 4096:
        # Both axes are shared, a message grows with the block's side, and each step has a sum.
        each = software + LATENCY + length * block / 4096 / BYTES_A_SECOND
        overhead, work = 2 * messages * each + 2 * math.log2(1000) * LATENCY, compute * block**2
        efficiencies = (f"{work / (work * (1 + share) + overhead):.0%}" for share in (0, waiting))
        row([f"{25 * block} × {40 * block}", f"{block}²", *efficiencies])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--ranks", type=int, default=min(4, max(2, os.cpu_count() or 2)))
    parser.add_argument("--only", choices=("sizes", "areas", "ranks"))
    options = parser.parse_args()
    if options.only in (None, "sizes"):
        sizes(options.rounds)
    if options.only in (None, "areas"):
        areas(options.rounds)
    if options.only in (None, "ranks"):
        project(scaling(options.rounds, options.ranks), options.ranks)
