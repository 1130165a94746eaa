"""Constants of the stored formats, and the names of the files beside a results file."""

from pathlib import Path
from typing import Final, Literal, TypedDict

FORMAT = "hpcsim-results"
VERSION = 3
CHECKPOINT_VERSION = 3

# The attribute that names the release which writes the file. A file that was migrated also lists
# the releases before that one, and says which of them began each replica.
RELEASE: Final = "hpcsim_version"
EARLIER_RELEASES: Final = "earlier_releases"
BEGUN_BY: Final = "provenance/begun_by"

WALL = 255  # in a snapshot of one species a site
MAP_FILES: Final = "map_files"  # the group that keeps them

# Metadata cannot grow during a run, so the log of runs has fixed slots. The last is reused.
RUNS: Final = "provenance/runs"
RUN_SLOTS = 32
RUN_BYTES = 1024

# What ranks write to, and the axes of those.
Dataset = Literal[
    "done", "last_step", "ending", "extinction_time", "last_counts", "seen", "counts", "pairs",
    "count_sums", "extra_counts", "trait_sums", "trait_histograms", "snapshots", "landscape",
    "habitable_sites", "habitable_bonds", "zone_sites", "zone_counts",
    "extra_habitable_sites", "extra_habitable_bonds", "extra_zone_sites", "extra_zone_counts",
    "last_habitable_sites", "last_habitable_bonds", "last_zone_sites", "last_zone_counts",
    "snapshot_walls", "snapshot_zones", "map_values", "provenance/runs",
    "shortfalls/placed", "shortfalls/unplaced", "shortfalls/first_step",
]  # fmt: skip
Dimension = Literal[
    "point", "replica", "time", "extra", "species", "pair", "bin", "snapshot_replica",
    "snapshot_time", "row", "column", "zone", "map", "map_replica", "addition",
]  # fmt: skip

SHORTFALLS: dict[Dataset, str] = {
    "shortfalls/placed": "individuals that the pulse placed, over all its repeats",
    "shortfalls/unplaced": "individuals for which it had no room",
    "shortfalls/first_step": "the first step at which it had too little room, if it ever had",
}


class Release(TypedDict):
    """A release that has worked on a results file, and the format that it wrote."""

    version: str
    format: int


class RunEntry(TypedDict, total=False):
    """One slot of the log. A run that was killed lacks the last five."""

    started: str
    host: str
    nodes: int
    ranks: int
    ranks_per_replica: list[int]
    writer: str
    slurm_job: str | None
    versions: dict[str, str | None]
    ended: str
    seconds: float
    mean_of_ranks: dict[str, float]
    most_of_a_rank: dict[str, float]
    peak_memory: int


def sweep_dataset(label: str) -> str:
    """Name the dataset of a swept key's values, without a slash, which would start a group."""
    return "sweep_" + label.replace("%", "%25").replace("/", "%2F")


def draft_of(results: Path) -> Path:
    """Name the file in which results are laid out, as no user would name one of their own."""
    return beside(results, "hpcsim-draft")


def beside(results: Path, suffix: str) -> Path:
    """Return the path of a file that goes with a results file."""
    return results.with_name(f"{results.name}.{suffix}")
