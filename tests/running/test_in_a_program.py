"""`hpcsim.run` as one call among others in a user's program."""

import signal
import subprocess
import sys

import h5py
import pytest

import hpcsim
from helpers import ENVIRONMENT, execute, launcher, wait_for
from hpcsim.running import simulation

pytestmark = pytest.mark.slow

SMALL = {"model": "prey-predator", "size": 8, "steps": 5, "seed": 1, "replicas": 3}
ENDLESS = SMALL | {"size": 200, "steps": 10**7, "record": {"every": 10**5}}

LOOP = f"""
import hpcsim
for name in "first.h5", "second.h5":
    hpcsim.run({ENDLESS}, name, checkpoint_every=0.2)
"""
POOL = f"""
import multiprocessing, os, time, hpcsim
if __name__ == "__main__":
    with multiprocessing.Pool(1) as pool:
        pool.apply_async(hpcsim.run, [{ENDLESS}, "first.h5"], {{"checkpoint_every": 0.2}})
        while not os.path.exists("first.h5.checkpoints/0-0.json"):
            time.sleep(0.05)
"""
EACH_ITS_OWN = f"""
import hpcsim
from mpi4py import MPI
rank = MPI.COMM_WORLD.rank
own = {SMALL} | {{"replicas": 1 + rank}}
for experiment, output in (own, "shared.h5"), ({SMALL}, f"{{rank}}.h5"):
    try:
        hpcsim.run(experiment, output)
    except hpcsim.InputError as error:
        print("refused", "comm=MPI.COMM_SELF" in str(error), flush=True)
hpcsim.run(own, f"{{rank}}.h5", comm=MPI.COMM_SELF)
"""


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_checkpoints_the_run_and_then_ends_the_loop(sent, tmp_path):
    def as_on_a_terminal():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    options = {"cwd": tmp_path, "env": ENVIRONMENT, "preexec_fn": as_on_a_terminal}
    with subprocess.Popen([sys.executable, "-c", LOOP], **options) as program:
        try:
            wait_for((tmp_path / "first.h5.checkpoints/0-0.json").exists)
            program.send_signal(sent)
            assert program.wait(60) == -sent
        finally:
            program.kill()
    assert hpcsim.status(tmp_path / "first.h5").state == "stopped"
    assert not (tmp_path / "second.h5").exists()


def test_leaving_a_pool_stops_its_runs(tmp_path):
    assert execute(sys.executable, "-c", POOL, cwd=tmp_path).code == 0
    found = hpcsim.status(tmp_path / "first.h5")
    assert (found.state, len(found.checkpointed)) == ("stopped", 1)


def test_ranks_that_each_bring_their_own_run_are_told_how(tmp_path):
    done = execute(*launcher(2), sys.executable, "-c", EACH_ITS_OWN, cwd=tmp_path)
    assert (done.code, done.out.count("True")) == (0, 4), done.err
    assert [hpcsim.status(tmp_path / f"{rank}.h5").done for rank in (0, 1)] == [1, 2]
    assert not (tmp_path / "shared.h5").exists()


@pytest.mark.parametrize("options", [{}, {"mode": "r+"}, {"locking": False}])
def test_a_file_that_the_program_still_has_open(options, tmp_path, monkeypatch):
    monkeypatch.setattr(simulation, "_SECONDS_A_CALL", 0)  # or all is done before the first pause
    path = hpcsim.run(SMALL, tmp_path / "out.h5", max_time=0).path
    with h5py.File(path, **options):
        assert hpcsim.status(path).state == "stopped"
        with pytest.raises(hpcsim.InputError, match="close it first"):
            hpcsim.run(SMALL, path, resume=True)
        assert hpcsim.run(SMALL, path, overwrite=True).state == "finished"
    with h5py.File(path, **options):
        assert hpcsim.run(SMALL, path, resume=True).state == "finished"
