"""The command under a real mpiexec."""

import os
import shutil
import signal
import sys

import pytest

import hpcsim
from helpers import (
    HPCSIM,
    assert_same_data,
    background,
    command,
    descendants,
    execute,
    launcher,
    settings,
    wait_for,
)

pytestmark = pytest.mark.slow

ENDLESS = [
    "itoh-press",
    *settings(size=600, steps=10**7, press="[]", replicas=2, record__every=1000),
]


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("sise=3", "unknown key 'sise'"),
        ("initial.wolf=0.1", "unknown species 'wolf'"),
        ("m=-1", "negative"),
        ("m", "KEY=VALUE"),
    ],
)
def test_bad_input_is_one_message_and_exit_2(tmp_path, setting, cause):
    code, _, err = command("run", "itoh-press", "--set", setting, ranks=3, cwd=tmp_path)
    assert (code, err.count("hpcsim: error"), cause in err, "Traceback" in err) == (
        2,
        1,
        True,
        False,
    )
    assert not list(tmp_path.iterdir())


def test_same_data_over_tcp_without_shared_memory(tmp_path):
    """As between nodes, but on the loopback interface."""
    tcp = {
        "MPIR_CVAR_NOLOCAL": "1",
        "MPIR_CVAR_CH4_NETMOD": "ofi",
        "FI_PROVIDER": "tcp",
        "FI_TCP_IFACE": "lo",
    }
    tcp |= {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "tcp,self", "OMPI_MCA_btl_tcp_if_include": "lo"}
    words = [
        "run",
        "rock-paper-scissors",
        *settings(size="[67, 101]", steps=20, neighbourhood="moore", record="{ snapshots = [20] }"),
    ]
    words += settings(
        update='{ scheme = "tiled", tile = 12 }',
        pulse="[{ at = 5, remove = 0.3 }]",
        press="[{ at = 9, move = 1 }]",
    )
    assert command(*words, "-o", "alone.h5", cwd=tmp_path).code == 0
    done = command(*words, "-o", "tcp.h5", "--ranks-per-replica", 4, ranks=4, cwd=tmp_path, env=tcp)
    assert done.code == 0, done.err
    assert_same_data(tmp_path / "alone.h5", tmp_path / "tcp.h5")


@pytest.fixture
def job(tmp_path):
    """Two ranks that are at work."""
    path = tmp_path / "x.h5"
    with background("run", *ENDLESS, "-o", path, "--checkpoint-every", 0.5, ranks=2) as process:
        try:
            wait_for(lambda: len(list(tmp_path.glob("*.checkpoints/*.json"))) == 2)
            yield process, path
        finally:
            process.terminate()


@pytest.mark.parametrize("whom", ["the launcher", "one rank"])
def test_usr1_stops_all_ranks(job, whom):
    process, path = job
    os.kill(process.pid if whom == "the launcher" else descendants(process.pid)[-1], signal.SIGUSR1)
    assert process.wait(60) == 75
    assert hpcsim.status(path).state == "stopped"


def test_a_dead_rank_ends_the_job_and_the_file_is_not_complete(job):
    process, path = job
    os.kill(descendants(process.pid)[-1], signal.SIGKILL)
    assert process.wait(60) not in (0, 75)
    wait_for(lambda: hpcsim.status(path).state == "killed", 20)


FAILING = """
import hpcsim
from hpcsim.running.worker import Worker
from mpi4py import MPI
if MPI.COMM_WORLD.rank == 1:
    Worker.run = lambda *_: {}["the cause"]
hpcsim.run({"model": "prey-predator", "size": 600, "steps": 100, "seed": 1}, ranks_per_replica=2)
"""


def test_an_exception_on_one_rank_ends_the_job_with_its_message(tmp_path):
    code, _, err = execute(*launcher(2), sys.executable, "-c", FAILING, cwd=tmp_path)
    assert (code != 0, "rank 1" in err, "the cause" in err) == (True, True, True)
    assert hpcsim.status(tmp_path / "experiment.h5").state != "finished"


@pytest.mark.parametrize("variable", ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"])
def test_a_process_that_a_foreign_launcher_left_alone_refuses(tmp_path, variable):
    code, _, err = command("run", "itoh-press", cwd=tmp_path, env={variable: "2"})
    assert (code, "another MPI" in err) == (2, True)
    assert not list(tmp_path.iterdir())


def test_a_batch_script_is_no_launcher(tmp_path):
    assert (
        command(
            "run", "itoh-press", "--set=replicas=1", cwd=tmp_path, env={"SLURM_NTASKS": "8"}
        ).code
        == 0
    )


@pytest.mark.parametrize("ranks", [1, 2])
def test_doctor_tries_a_parallel_write(tmp_path, ranks):
    code, out, _ = command("doctor", ranks=ranks, cwd=tmp_path)
    assert (code, out.count("All is well."), "worked on 2 ranks" in out) == (0, 1, True)
    assert not list(tmp_path.iterdir())


def test_doctor_notices_a_launcher_that_starts_lone_processes(tmp_path):
    fake = tmp_path / "mpiexec"
    fake.write_text(f'#!{shutil.which("sh")}\nshift 2\n"$@"\n')
    fake.chmod(0o755)
    code, out, _ = execute(
        *HPCSIM, "doctor", cwd=tmp_path, env={"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    )
    assert (code, f"{fake}" in out.partition("Problem:")[2]) == (1, True)
