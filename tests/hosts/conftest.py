"""Three hosts in network namespaces, with a Slurm across them. It takes root to make them.

Set MPI to pmi2 (MPICH) or pmix (Open MPI), as suits the environment that runs the tests.
"""

import contextlib
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pytest

from helpers import ROOT, command, execute, wait_for
from hpcsim.kernels.cache import cache_root

HOSTS = ROOT / "tests/hosts/hosts.sh"
MPI = os.environ.get("MPI", "pmi2")


@dataclass
class Cluster:
    """Commands run on the first host, in the test's folder."""

    hosts: str
    folder: Path

    def script(self, *words, **variables):
        env = {"HOSTS_DIR": self.hosts, "MPI": MPI, **variables}
        return execute(HOSTS, *words, cwd=self.folder, env=env)

    def run(self, *words, **variables):
        return self.script("on", "node1", *words, **variables)

    def srun(self, *words):
        return self.run("srun", "-N3", "--time=4", f"--mpi={MPI}", *words)

    def mpirun(self, *words):
        return self.run("salloc", "-N3", "--time=4", "mpirun", "-n", 3, *words)

    def submit(self, template, *options, arguments=(), **variables):
        words = ["sbatch", "--parsable", *options, ROOT / "jobs" / template, *arguments]
        done = self.run(*words, EXPERIMENT="my experiment.toml", **variables)
        assert done.code == 0, done.err
        return done.out.strip()

    def job(self, number, field):
        return self.run("squeue", "-h", "-j", number, "-t", "all", "-o", field).out.split()

    def finish(self, number, seconds=200):
        """Returns all jobs' logs."""
        wait_for(lambda: not self.run("squeue", "-hj", number).out, seconds)
        logs = "\n".join(log.read_text() for log in self.folder.glob("slurm-*.out"))
        controller = Path(self.hosts, "slurmctld.log").read_text()[-1500:]
        assert set(self.job(number, "%T")) == {"COMPLETED"}, logs + controller
        return logs

    def alone(self, *words):
        """The experiment's results from one process."""
        done = command("run", "my experiment.toml", "-o", "alone.h5", *words, cwd=self.folder)
        assert done.code == 0, done.err
        return self.folder / "alone.h5"


@contextlib.contextmanager
def three_hosts():
    with tempfile.TemporaryDirectory(prefix="hosts-") as folder:
        env = {"HOSTS_DIR": folder}
        started = execute("bash", "-c", f'"{HOSTS}" up >"{folder}/up.log" 2>&1', env=env)
        try:
            assert started.code == 0, execute("cat", f"{folder}/up.log").out
            for host in "node1", "node3":  # the second has to compile for itself
                execute(HOSTS, "on", host, "cp", "-r", cache_root(), f"{folder}/local", env=env)
            yield folder
        finally:
            execute(HOSTS, "down", env=env)


@pytest.fixture(scope="session")
def lasting_hosts():
    with three_hosts() as folder:
        yield folder


@pytest.fixture
def cluster(lasting_hosts, tmp_path):
    return Cluster(lasting_hosts, tmp_path)


@pytest.fixture
def own_cluster(tmp_path):
    """For a test that breaks it."""
    with three_hosts() as folder:
        yield Cluster(folder, tmp_path)
