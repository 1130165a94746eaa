"""What each rank sends, writes and syncs as the ranks grow, and what a slow rank costs."""

import contextlib
import heapq
import json
import os
import signal
import statistics
import subprocess
import sys
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
from harness import in_turn, row, scratch, table, timed

import hpcsim
import hpcsim_analysis
from hpcsim.parallel.schedule import Batch

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from references.queueing import work_off

RANKS, PROJECTED = (2, 4, 8, 16, 32), (1000, 10_000)
COUNTS = "messages", "message_bytes", "writes", "written_bytes", "fsyncs"
HEADS = ("ranks", *(name.replace("_", " ") for name in COUNTS))
ENSEMBLE = {"model": "prey-predator", "size": 100, "steps": 300, "seed": 1}


def ensemble() -> None:
    """Each rank has the same work throughout, on however few cores."""
    table("An ensemble with 20 replicas for each rank: the mean of the ranks", *HEADS)
    counts = [counted(ranks, timed(ENSEMBLE | {"replicas": 20 * ranks}, ranks)) for ranks in RANKS]
    project_ensemble(counts)


def project_ensemble(counts: list[list[float]]) -> None:
    """The queue's batches shrink geometrically, so their number grows as a logarithm."""
    slope, level = np.polyfit(np.log(RANKS), counts, 1)
    for ranks in PROJECTED:
        show(f"{ranks:,}, projected", np.maximum(level + slope * np.log(ranks), counts[-1]))


def lattice() -> None:
    table("A lattice of 512² for each rank, with 4 steps, a snapshot and a checkpoint", *HEADS)
    for ranks in RANKS:
        down = 2 ** (ranks.bit_length() // 2)
        keys = {"size": [512 * down, 512 * ranks // down], "steps": 4, "record": {"snapshots": [2]}}
        log = timed(ENSEMBLE | keys, ranks, ranks_per_replica=ranks, checkpoint_every=0)
        messages, *others = counted(ranks, log)
    for ranks in PROJECTED:  # for a snapshot, a rank sends to each other one in its row
        show(f"{ranks:,}, projected", [messages + ranks**0.5 - RANKS[-1] // down, *others])


def counted(ranks: int, log: dict) -> list[float]:
    show(ranks, counts := [log["mean_of_ranks"][name] for name in COUNTS])
    return counts


def show(ranks: object, counts: Iterable[float]) -> None:
    row([ranks, *(f"{count:,.0f}" for count in counts)])


def hindered(ranks: int, victim: int | None) -> float:
    """The seconds of an ensemble, with one rank stopped for 0.7 s of every second."""
    with scratch() as folder:
        run = "-m", "hpcsim", "run", "itoh-press", "--quiet", "--set=replicas=3000", "-o", folder
        note = f'echo $$ >{folder}/$PMI_RANK$OMPI_COMM_WORLD_RANK; exec "$@"'
        job = ["mpiexec", "-n", str(ranks), "sh", "-c", note, "sh", sys.executable, *run]
        results = Path(folder, "itoh-press.h5")
        with subprocess.Popen(job) as process:
            while victim is not None and process.poll() is None:
                time.sleep(0.3)
                with contextlib.suppress(ProcessLookupError):
                    if results.exists():
                        os.kill(pid := int(Path(folder, str(victim)).read_text()), signal.SIGSTOP)
                        time.sleep(0.7)
                        os.kill(pid, signal.SIGCONT)
        with h5py.File(results) as file:
            return float(json.loads(file["provenance/runs"][0])["seconds"])


def slow_rank(rounds: int = 3) -> None:
    cases = {"two healthy ranks": (2, None), "rank 0 slow": (2, 0), "rank 1 slow": (2, 1)}
    times = in_turn(rounds, *(lambda case=case: hindered(*case) for case in cases.values()))
    table("3,000 replicas of 100²", "", "seconds", "times that of two healthy ranks")
    for name, own in zip(cases, times, strict=True):
        row([name, f"{np.median(own):.1f}", f"{np.median(np.divide(own, times[0])):.2f}"])


def healthy(rounds: int = 7) -> None:
    """Two runs of half the size, side by side, show what the two cores can give."""

    def seconds(replicas: int, ranks: int = 1) -> float:
        return float(timed(ENSEMBLE | {"replicas": replicas}, ranks)["wall"])

    def side_by_side() -> float:
        with ThreadPoolExecutor(2) as pool:
            return statistics.harmonic_mean(list(pool.map(seconds, [600, 600])))

    one, *others = in_turn(rounds, lambda: seconds(1200), lambda: seconds(1200, 2), side_by_side)
    table("1,200 replicas of 100²", "", "speed-up over one rank", "range")
    for name, own in zip(["two ranks", "two separate runs"], others, strict=True):
        ratios = np.divide(one, own)
        row([name, f"{np.median(ratios):.2f}", f"{ratios.min():.2f} to {ratios.max():.2f}"])


def one_at_a_time(lengths: Iterable[float], ranks: int) -> float:
    ends = [0.0] * ranks
    for length in lengths:
        heapq.heapreplace(ends, ends[0] + length)
    return max(ends)


def uneven(ranks: int = 1000) -> None:
    """Real lengths of replicas, worked off in made-up time."""
    (folder := Path(__file__).parents[1] / "results" / "papers").mkdir(parents=True, exist_ok=True)
    path = hpcsim.run("dobramysl-extinction", folder, resume=True, quiet=True).path
    lengths = hpcsim_analysis.open_results(path)["last_step"].values * 1e-3
    work = [Batch(point, range(len(own)), lengths.max()) for point, own in enumerate(lengths)]
    ends = {
        "dealt ahead of time": lengths.reshape(len(lengths), ranks, -1).sum(axis=(0, 2)).max(),
        "one replica at a time, the points in turn": one_at_a_time(lengths.T.ravel(), ranks),
        "the queue": work_off(work, ranks, lambda *task: lengths[task])[0],
    }
    table(f"dobramysl-extinction on {ranks:,} simulated ranks", "", "efficiency")
    for name, end in ends.items():
        row([name, f"{lengths.sum() / ranks / end:.0%}"])


if __name__ == "__main__":
    os.environ.setdefault("MPIR_CVAR_POLLS_BEFORE_YIELD", "1")  # ranks outnumber the cores
    for part in sys.argv[1:] or ["ensemble", "lattice", "healthy", "slow_rank", "uneven"]:
        globals()[part]()
