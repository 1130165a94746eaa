"""Across three hosts, a run finishes with the data of one process."""

import json

import h5py
import pytest

from helpers import HPCSIM, assert_same_data, command, settings

WRITERS = ["mpi-io", "mpio"] if h5py.get_config().mpi else ["mpi-io"]
SPLIT = {"size": "[64, 6000]", "replicas": 1, "steps": 120, "record.snapshots": "[0, 110]"}


@pytest.mark.parametrize(
    ("keys", "layout", "launcher"),
    [
        ({}, "3 ranks, 1 a replica", "srun"),
        ({"replicas": 100}, "3 ranks, 1 a replica", "mpirun"),
        (SPLIT, "3 ranks, 3 a replica", "srun"),
        (SPLIT, "3 ranks, 3 a replica", "mpirun"),
    ],
    ids=["the demo", "an ensemble by mpirun", "a split lattice", "a split lattice by mpirun"],
)
def test_a_run_has_the_data_of_one_process(cluster, tmp_path, keys, layout, launcher):
    run = ["run", "itoh-press", *settings(**keys), "-o"]
    assert command(*run, "alone.h5", cwd=tmp_path).code == 0
    for writer in WRITERS:
        done = getattr(cluster, launcher)(*HPCSIM, *run, f"{writer}.h5", "--writer", writer)
        assert (done.code, layout in done.err) == (0, True), done.err
        with h5py.File(tmp_path / f"{writer}.h5") as file:
            assert json.loads(file["provenance/runs"][0])["nodes"] == 3
        assert_same_data(tmp_path / f"{writer}.h5", tmp_path / "alone.h5")


def test_doctor_makes_a_real_run(cluster, tmp_path):
    done = cluster.srun(*HPCSIM, "doctor")
    assert (done.code, "3 ranks gave the data of one process" in done.out) == (0, True), done.err
    assert not list(tmp_path.iterdir())


def test_a_hosts_own_disk_is_refused(cluster):
    done = cluster.srun(*HPCSIM, "run", "itoh-press", "-o", f"{cluster.hosts}/local/x.h5")
    assert (done.code != 0, "rank 1 on node2 does not see" in done.err) == (True, True)
    assert cluster.run("ls", f"{cluster.hosts}/local/x.h5").code


@pytest.mark.parametrize("mpi", ["none", "pmi2"])
def test_one_process_typed_at_sruns_shell_runs_alone(cluster, tmp_path, mpi):
    run = "hpcsim run itoh-press --set replicas=2 --writer mpi-io 2>log; exit"
    shell = f"(sleep 2; echo '{run}') | script -qec 'srun -n4 --mpi={mpi} --pty bash --norc' typed"
    assert cluster.run("bash", "-c", shell).code == 0
    assert "; 1 rank" in (tmp_path / "log").read_text()
