"""What is kept between sparse records is what a record at every step would have."""

import numpy as np
import pytest

import hpcsim
from experiments import AWKWARD, network
from helpers import assert_same_data, data
from hpcsim.running import simulation

FREEZING = network(
    "A -> empty @ 1",
    "empty -> A @ k",
    species="empty A",
    size=4,
    steps=131,
    replicas=4,
    seed=1,
    parameters={"k": 0},
    initial={"A": 1},
    press=[{"at": 41, "k": 1}, {"at": 47, "k": 0}],
)


@pytest.mark.parametrize("experiment", [FREEZING, *AWKWARD.values()], ids=["freezing", *AWKWARD])
def test_sums_extra_steps_and_the_last_step(run, experiment):
    full = data(run(experiment, record={}))["counts"][-1]
    found = data(run(experiment, record={"every": 7}))
    steps, records = found["extra_steps"][-1], found["time"]
    for at in (one["at"] for one in experiment.get("press", []) + experiment.get("pulse", [])):
        assert {at, at + 1, at + 2} <= {*steps, *records}
    np.testing.assert_array_equal(found["extra_counts"][-1], full[:, steps])
    np.testing.assert_array_equal(found["last_counts"][-1], full[:, -1])
    sums = np.diff(full.cumsum(axis=1)[:, records], axis=1, prepend=0)
    np.testing.assert_array_equal(found["count_sums"][-1], sums)


def test_they_do_not_depend_on_the_length_of_the_run(run):
    short, long = (data(run(FREEZING, steps=n, record={"every": 9})) for n in (70, 400))
    kept = short["extra_steps"].shape[1]
    np.testing.assert_array_equal(short["extra_counts"], long["extra_counts"][:, :, :kept])


@pytest.mark.slow
def test_they_survive_interruptions(run, tmp_path, monkeypatch):
    experiment = FREEZING | {"record": {"every": 9}, "replicas": 2, "control": True}
    unbroken = run(experiment)
    monkeypatch.setattr(simulation, "_SECONDS_A_CALL", 0)
    path, stops = tmp_path / "broken.h5", 0
    while hpcsim.run(experiment, path, resume=True, max_time=0, quiet=True).state != "finished":
        stops += 1
    assert stops > 20
    assert_same_data(path, unbroken)


def test_the_run_says_what_it_keeps_of_an_unrecorded_last_step():
    text = hpcsim.plan(FREEZING | {"record": {"every": 30}}).text
    assert "the last record is at step 120. Of the last step, 131" in text
