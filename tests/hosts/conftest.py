"""Three hosts in network namespaces, with a Slurm across them. It takes root to make them.

Set MPI to pmi2 (MPICH) or pmix (Open MPI), as suits the environment that runs the tests.
"""

import os
import tempfile

import pytest

from helpers import ROOT, execute

HOSTS = ROOT / "tests/hosts/hosts.sh"


@pytest.fixture(scope="session")
def on_hosts():
    """Runs a command on the first host."""
    with tempfile.TemporaryDirectory(prefix="hosts-") as folder:
        env = {"HOSTS_DIR": folder}
        started = execute("bash", "-c", f'"{HOSTS}" up >"{folder}/up.log" 2>&1', env=env)
        try:
            assert started.code == 0, execute("cat", f"{folder}/up.log").out
            yield lambda *words, cwd=None: execute(HOSTS, "on", "node1", *words, cwd=cwd, env=env)
        finally:
            execute(HOSTS, "down", env=env)


@pytest.fixture
def srun(on_hosts, tmp_path):
    mpi = f"--mpi={os.environ.get('MPI', 'pmi2')}"
    return lambda *words: on_hosts("srun", "-N3", "--time=3", mpi, *words, cwd=tmp_path)
