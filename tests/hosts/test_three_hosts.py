"""Across three hosts, a run finishes with the data of one process."""

import json

import h5py
import pytest

from helpers import HPCSIM, assert_same_data, command, settings


@pytest.mark.parametrize(
    ("keys", "layout"),
    [({}, "3 ranks, 1 a replica"), ({"size": 600, "replicas": 1}, "3 ranks, 3 a replica")],
    ids=["the demo", "a split lattice"],
)
def test_a_run_has_the_data_of_one_process(srun, tmp_path, keys, layout):
    run = ["run", "itoh-press", *settings(**keys), "-o"]
    done = srun(*HPCSIM, *run, "hosts.h5")
    assert (done.code, layout in done.err) == (0, True), done.err
    with h5py.File(tmp_path / "hosts.h5") as file:
        assert json.loads(file["provenance/runs"][0])["nodes"] == 3
    assert command(*run, "alone.h5", cwd=tmp_path).code == 0
    assert_same_data(tmp_path / "hosts.h5", tmp_path / "alone.h5")


def test_doctor_makes_a_real_run(srun, tmp_path):
    done = srun(*HPCSIM, "doctor")
    assert (done.code, "3 ranks gave the data of one process" in done.out) == (0, True), done.err
    assert not list(tmp_path.iterdir())
