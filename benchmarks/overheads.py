"""The cost of checkpoints, and the memory of many replicas and of analysing a 5 GB file."""

from pathlib import Path

from harness import cost, launch, row, scratch, table, timed

from hpcsim.running.arguments import CHECKPOINT_SECONDS


def checkpoints() -> None:
    """Several are written, timed, and set against the default interval."""
    table("Checkpoints, on one rank", "lattice", "seconds each", f"of {CHECKPOINT_SECONDS} s")
    cases = [
        ("prey-predator", 4096, 8),
        ("prey-predator", 16_384, 4),
        ("grassland", 2048, 12),
        ("evolving-lv", 2048, 4),
    ]
    for model, size, steps in cases:
        totals = timed({"model": model, "size": size, "steps": steps}, checkpoint_every=0)[
            "mean_of_ranks"
        ]
        each = totals["checkpoint"] / totals["checkpoints"]
        row([f"{model}, {size}²", f"{each:.2f}", f"{each / CHECKPOINT_SECONDS:.2%}"])


def replicas() -> None:
    heads = "run, s", "MiB", "`extinction`, s", "MiB"
    table("Many replicas of 10², for 20 steps", "replicas", *heads)
    for count in 100, 20_000, 1_000_000:
        with scratch() as folder:
            path = Path(folder) / "x.h5"
            log = launch(
                {"model": "prey-predator", "size": 10, "steps": 20, "replicas": count}, path
            )
            run = log["wall"], log["peak_memory"] / 2**20
            costs = run, cost("hpcsim_analysis", "extinction", path, "--csv")
            row([f"{count:,}", *(text for s, m in costs for text in (f"{s:.1f}", f"{m:.0f}"))])


def analysis() -> None:
    table("Analysis of a large file", "file", "verb", "seconds", "MiB")
    for count, steps in (140_000, 1000), (1400, 100_000):
        with scratch() as folder:
            path = Path(folder) / "x.h5"
            launch(
                {"model": "prey-predator", "size": 6, "steps": steps, "replicas": count}, path, 2
            )
            size = (
                f"{path.stat().st_blocks * 512 / 1e9:.1f} GB: {count:,} replicas of {steps:,} steps"
            )
            for verb in "series", "steady":
                seconds, memory = cost("hpcsim_analysis", verb, path, "--csv")
                row([size, verb, f"{seconds:.0f}", f"{memory:.0f}"])


if __name__ == "__main__":
    checkpoints()
    replicas()
    analysis()
