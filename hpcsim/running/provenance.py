"""The log of the runs that wrote a results file: when, where, with what, and how long."""

import json
import operator
import os
import platform
import resource
import socket
import sys
from collections import Counter
from datetime import UTC, datetime
from typing import get_args

import h5py
import numba
import numpy as np

from hpcsim.parallel.group import Group
from hpcsim.parallel.launch import library_name, load_mpi
from hpcsim.running.monitor import Activity, Traffic
from hpcsim.storage.format import RUN_BYTES, RUNS, RunEntry
from hpcsim.storage.writers import Writer
from hpcsim.version import __version__


class RunLog:
    """Its methods are collective, and rank 0 writes. An entry without an end was killed."""

    def __init__(
        self, world: Group, writer: Writer, slot: int, group_sizes: list[int], writer_name: str
    ) -> None:
        self._world, self._writer, self._slot = world, writer, slot
        self._entry: RunEntry = {
            "started": _now(),
            "host": socket.gethostname()[:64],
            "nodes": world.combine(int(world.place_on_host()[0] == 0), operator.add),
            "ranks": world.size,
            "ranks_per_replica": group_sizes,
            "writer": writer_name,
            "slurm_job": os.environ.get("SLURM_JOB_ID", "")[:20] or None,
            "versions": {
                "hpcsim": __version__,
                "python": platform.python_version(),
                "numpy": np.__version__,
                "numba": numba.__version__,
                "h5py": h5py.__version__,
                "mpi": library_name(load_mpi()) if world.uses_mpi else None,
            },
        }
        self._write()

    def close(self, totals: dict[Activity | Traffic, float], seconds: float) -> None:
        """Close the entry with the means of all ranks' `totals`, and the largest counts."""
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        counts = {name: totals.get(name, 0) for name in get_args(Traffic)}
        sums = self._world.combine(Counter(totals), operator.add)
        most = self._world.combine(Counter(counts), operator.or_)
        self._entry |= {
            "ended": _now(),
            "seconds": round(seconds, 4),
            "mean_of_ranks": {
                name: float(f"{sums[name] / self._world.size:.5g}")
                for name in (*get_args(Activity), *counts)
            },
            "most_of_a_rank": {name: round(most[name]) for name in counts},
            "peak_memory": self._world.combine(peak, max)
            * (1 if sys.platform == "darwin" else 1024),
        }
        self._write()

    def _write(self) -> None:
        if self._world.leads:
            entry = np.array(
                [json.dumps(self._entry, separators=(",", ":")).encode()], f"S{RUN_BYTES}"
            )
            self._writer.write(RUNS, (self._slot,), entry)
            self._writer.flush()


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
