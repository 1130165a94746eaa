"""How much memory and disk there is for a run."""

import math
import os
import resource
from pathlib import Path

from hpcsim.experiment.layout import PROCESS_MEMORY
from hpcsim.parallel.group import Group


def node_memory() -> float:
    """Return the machine's memory, or less if a control group or Slurm says so."""
    bounds = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")), *_cgroup_limits()]
    megabytes = _number("SLURM_MEM_PER_NODE") or _number("SLURM_MEM_PER_CPU") * _number(
        "SLURM_CPUS_ON_NODE"
    )
    return min(*bounds, megabytes * 2**20 or math.inf)


def memory_a_rank(world: Group) -> float:
    """Find, collectively, the least memory that any rank can count on."""
    mine = node_memory() / world.place_on_host()[1]
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        mine = min(mine, address_space)
    # These processes are running already, so only the lattice can be too large.
    return max(world.combine(mine, min), 1.1 * PROCESS_MEMORY)


def _number(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdigit() else 0


def _cgroup_limits() -> list[float]:
    try:
        entries = [
            line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()
        ]
    except OSError:
        return []
    limits = []
    for _, controller, own in entries:
        if controller in ("", "memory"):
            name = "memory.limit_in_bytes" if controller else "memory.max"
            for group in (Path(own), *Path(own).parents):
                file = Path(f"/sys/fs/cgroup/{controller}{group}/{name}")
                if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdigit():
                    limits.append(float(text))
    return limits
