"""Constants of the stored formats, and the names of the files beside a results file."""

from pathlib import Path

FORMAT = "hpcsim-results"
VERSION = 2
CHECKPOINT_VERSION = 2

# Values of `ending`.
RAN_ALL_STEPS, STOPPED_EXTINCT, HIT_LIMIT = range(3)

# Metadata cannot grow during a run, so the log of runs has fixed slots. The last is reused.
RUNS = "provenance/runs"
RUN_SLOTS = 32
RUN_BYTES = 1024


def beside(results: Path, suffix: str) -> Path:
    return results.with_name(f"{results.name}.{suffix}")
