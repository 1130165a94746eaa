"""`hpcsim status`: how far a results file has come, and whether a run is at it."""

import os
from dataclasses import dataclass
from pathlib import Path

from hpcsim.lattice.endings import HIT_LIMIT
from hpcsim.lock import is_locked
from hpcsim.running.arguments import read_path
from hpcsim.storage import reading
from hpcsim.storage.format import RunEntry, beside


@dataclass(frozen=True)
class Status:
    """`state` is "finished", "running", "stopped" or "killed". The last two can be resumed."""

    path: Path
    state: str
    done: int  # replicas, over all points
    total: int
    limited: int  # of those done, how many stopped at the population limit
    checkpointed: dict[tuple[int, int], int]  # the step reached, by point and replica
    last_run: str
    releases: list[str]  # of hpcsim that have worked on the file, in order

    def __str__(self) -> str:
        state = "killed, or ended by an error" if self.state == "killed" else self.state
        lines = [f"{self.path}: {state}, {self.done:,} of {self.total:,} replicas done"]
        if self.checkpointed:
            ends = {min(self.checkpointed.values()), max(self.checkpointed.values())}
            steps = " to ".join(map(str, sorted(ends)))
            lines.append(f"{len(self.checkpointed):,} more checkpointed at step {steps}")
        if self.limited:
            lines.append(
                f"{self.limited:,} reached the population limit, and have no data after that"
            )
        lines.append(f"Written by hpcsim {', and then '.join(self.releases)}")
        if self.last_run:
            lines.append(self.last_run)
        if self.state in ("stopped", "killed"):
            lines.append("To continue, run the same command with --resume.")
        return "\n".join(lines)


def status(results: str | os.PathLike[str]) -> Status:
    """Report on a results file. This is safe while it is being written."""
    path = Path(os.path.realpath(read_path(results, "the results")))
    return read_status(path, is_locked(beside(path, "lock")))


def read_status(path: Path, running: bool) -> Status:
    """Read from a results file how far its run has come."""
    with reading.open_results(path) as file:
        left = reading.unfinished(file)
        total = int(file["replicas"][...].sum())
        limited = int((file["ending"][...][file["done"][...] != 0] == HIT_LIMIT).sum())
        releases = [release["version"] for release in reading.releases(file)]
        run = (reading.logged_runs(file) or [RunEntry()])[-1]
        checkpointed = {
            (point, replicas[k]): int(steps[k])
            for point, runs in enumerate(left)
            for replicas in runs
            for steps in [file["last_step"][point, replicas.start : replicas.stop]]
            for k in steps.nonzero()[0]
        }
    done = total - sum(len(replicas) for runs in left for replicas in runs)
    state = "running" if running else "stopped" if "ended" in run else "killed"
    last_run = ""
    if run:
        ranks = f"{run['ranks']} rank{'s' * (run['ranks'] > 1)}"
        last_run = (
            f"Last run: started {run['started']} on {run['host']}, {ranks}, writer {run['writer']}"
        )
    state = "finished" if done == total else state
    return Status(path, state, done, total, limited, checkpointed, last_run, releases)
