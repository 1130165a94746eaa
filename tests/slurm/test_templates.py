"""The job templates on a real one-node Slurm. Set MPI to pmi2 (MPICH) or pmix (Open MPI)."""

import os
import tempfile

import pytest

import hpcsim
import hpcsim_analysis
from helpers import ROOT, assert_same_data, command, execute, wait_for

SANDBOX = ROOT / "tests/slurm/sandbox.sh"
EXPERIMENT = """
model = "prey-predator"
size = 40
steps = 60
replicas = 6
seed = 1
[[press]]
at = 30
[sweep]
"press.1.m" = [0.3, 0.4, 0.6]
"""


@pytest.fixture(scope="module")
def slurm():
    with tempfile.TemporaryDirectory() as folder:
        env = {"SLURM_TEST_DIR": folder, "MPI": os.environ.get("MPI", "pmi2")}
        started = execute("bash", "-c", f'"{SANDBOX}" up >"{folder}/up.log" 2>&1', env=env)
        try:
            assert started.code == 0, execute("cat", f"{folder}/up.log").out
            yield lambda *words, cwd=None, **more: execute(
                SANDBOX, "run", *words, cwd=cwd, env=env | more
            )
        finally:
            execute(SANDBOX, "down", env=env)


@pytest.fixture
def submit(slurm, tmp_path):
    (tmp_path / "my experiment.toml").write_text(EXPERIMENT)

    def submit(template, *options, arguments=(), **variables):
        words = ["sbatch", "--parsable", *options, ROOT / "jobs" / template, *arguments]
        done = slurm(*words, cwd=tmp_path, EXPERIMENT="my experiment.toml", **variables)
        assert done.code == 0, done.err
        return done.out.strip()

    return submit


@pytest.fixture
def finish(slurm, tmp_path):
    def finish(job, seconds=200):
        wait_for(lambda: not slurm("squeue", "-h", "-j", job).out, seconds)
        states = slurm("squeue", "-h", "-j", job, "-t", "all", "-o", "%T").out.split()
        logs = "\n".join(log.read_text() for log in tmp_path.glob("slurm-*.out"))
        assert set(states) == {"COMPLETED"}, logs
        return logs

    return finish


def alone(folder, *words):
    assert (
        command("run", "my experiment.toml", "-o", "alone.h5", *words, cwd=folder, timeout=600).code
        == 0
    )
    return folder / "alone.h5"


def test_ensemble_and_dependent_analysis(submit, finish, tmp_path):
    job = submit("ensemble.sbatch", "-n3")
    logs = finish(
        submit("analysis.sbatch", f"--dependency=afterok:{job}", arguments=["ensemble.h5"])
    )
    assert "3 ranks" in logs
    assert_same_data(tmp_path / "ensemble.h5", alone(tmp_path))
    assert "Response to the perturbations" in (tmp_path / "report.html").read_text()


def test_large_lattice(submit, finish, tmp_path):
    assert "4 ranks, 4 a replica" in finish(submit("large-lattice.sbatch", "-n4", SIZE="600"))
    assert_same_data(
        tmp_path / "large-lattice.h5", alone(tmp_path, "--set=size=600", "--set=replicas=1")
    )


def test_sweep_as_an_array(submit, finish, tmp_path):
    job = submit("sweep-array.sbatch", "--array=1-2", "-n2", PARTS="2")
    finish(submit("analysis.sbatch", f"--dependency=afterok:{job}", arguments=["sweep"]))
    parts, whole = (
        hpcsim_analysis.steady(files).table
        for files in (tmp_path.glob("sweep/*.h5"), alone(tmp_path))
    )
    assert parts.equals(whole)


@pytest.mark.timeout(1800)
def test_requeue_after_the_time_limit(submit, finish, tmp_path):
    long = 'model = "prey-predator"\nsize = 2048\nsteps = 12000\nseed = 1\n'
    (tmp_path / "my experiment.toml").write_text(long)
    logs = finish(submit("requeue.sbatch", "-n2", "--time=2", "--signal=USR1@60"), 1200)
    assert "stopped, 0 of 1 replicas done" in logs
    assert hpcsim.status(tmp_path / "long-run.h5").state == "finished"
    assert_same_data(tmp_path / "long-run.h5", alone(tmp_path))
