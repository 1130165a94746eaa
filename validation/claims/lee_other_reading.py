"""Another reading of Lee and Chon's rules, which only the plain C program can run."""

import io
import os
import subprocess
from pathlib import Path

import pandas as pd

from measuring import ROOT

OPTIONS = "ranked=1 grass_neighbours=4"
REPLICAS = 32
_SITES = 100 * 100


def final_densities(hurst: float, pulse: float) -> pd.DataFrame:
    """By replica. Runs that differ only in the pulse are the same up to it."""
    kept = Path(f"lee-other-reading-H{hurst:g}-M{pulse:g}.csv")
    if not kept.exists():
        source, program = ROOT / "benchmarks" / "baselines" / "grassland.c", "./grassland"
        subprocess.run(
            [os.environ.get("CC", "cc"), "-O3", "-o", program, source, "-lm"], check=True
        )
        options = f"{OPTIONS} H={hurst} M={pulse} reps={REPLICAS}".split()
        done = subprocess.run([program, *options], capture_output=True, check=True)
        late = pd.read_csv(io.BytesIO(done.stdout)).query("t >= 2500").drop(columns="t")
        (late.groupby("rep").mean() / _SITES).to_csv(kept)
    return pd.read_csv(kept, index_col="rep")
