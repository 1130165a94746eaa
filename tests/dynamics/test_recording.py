"""Starts, pulses, records and endings, for every engine."""

import itertools

import numpy as np
import pytest
from scipy import stats

from experiments import AWKWARD
from helpers import assert_same_data, data
from hpcsim.running import output, simulation
from references.plain_models import EIGHT, FOUR, pair_counts

DEATH = {
    "model": "reactions",
    "species": ["empty", "A"],
    "reactions": ["A -> empty @ k"],
    "parameters": {"k": 0.5},
}


@pytest.mark.parametrize("model", AWKWARD)
@pytest.mark.parametrize("size", [[2, 2], [5, 33], [67, 101], [3, 3300]])
def test_counts_and_pairs_are_those_of_the_snapshots(run, model, size):
    keys = {
        "size": size,
        "steps": 2,
        "pulse": [],
        "press": [],
        "sweep": {},
        "record": {"snapshots": [0, 1, 2]},
    }
    experiment = AWKWARD[model] | keys
    experiment["initial"] = dict.fromkeys(
        experiment.get("initial", ["prey"] * (model != "cyclic")), 0.3
    )
    found = data(run(experiment))
    steps = EIGHT if model in ("reactions", "formulas", "discrete", "cyclic", "grassland") else FOUR
    for t, picture in enumerate(found["snapshots"][0, 0]):
        planes = picture if picture.ndim == 3 else np.array([picture == k for k in range(3)])
        assert found["counts"][0, 0, t].tolist() == planes.sum(axis=(1, 2)).tolist()
        assert found["pairs"][0, 0, t].tolist() == pair_counts(planes, steps)


@pytest.mark.parametrize("n", [8, 10, 11, 40])
@pytest.mark.parametrize("neighbourhood", ["moore", "von-neumann"])
def test_pairs_of_many_species(run, n, neighbourhood):
    keys = {"parameters": {"n": n}, "neighbourhood": neighbourhood, "record": {"snapshots": [1]}}
    found = data(run(model="cyclic", size=[37, 50], steps=1, **keys))
    planes = [found["snapshots"][0, 0, 0] == k for k in range(n)]
    assert found["pairs"][0, 0, 1].tolist() == pair_counts(
        planes, EIGHT if neighbourhood == "moore" else FOUR
    )


def test_pairs_of_a_crowded_lattice(run):
    found = data(
        run(
            model="evolving-lv",
            size=6,
            steps=0,
            initial={"prey": 900, "predator": 2},
            record={"snapshots": 0},
        )
    )
    assert found["pairs"][0, 0, 0].tolist() == pair_counts(found["snapshots"][0, 0, 0], FOUR)


@pytest.mark.parametrize("model", ["prey-predator", "grassland", "evolving-lv"])
def test_a_random_scatter_has_its_densities_and_a_clumping_of_one(run, model):
    found = data(
        run(model=model, size=1000, steps=0, initial={"prey": 0.4, "predator": {"count": 250_000}})
    )
    names, bonds = found["species"].tolist(), 4e6 if model == "grassland" else 2e6
    prey, predator = names.index(b"prey"), names.index(b"predator")
    assert found["counts"][0, 0, 0, predator] == 250_000
    assert found["counts"][0, 0, 0, prey] == pytest.approx(400_000, abs=2600)
    for k in prey, predator:
        density = found["counts"][0, 0, 0, k] / 1e6
        assert found["pairs"][0, 0, 0, k * (k + 3) // 2] / bonds / density**2 == pytest.approx(
            1, abs=0.012
        )


def test_exact_counts_fall_in_every_arrangement_equally_often(run):
    initial = {"prey": {"count": 2}, "predator": {"count": 1}}
    record = {"snapshots": 0, "snapshot_replicas": 6000}
    found = data(
        run(
            model="prey-predator",
            size=[2, 3],
            steps=0,
            replicas=6000,
            initial=initial,
            record=record,
        )
    )
    _, times = np.unique(found["snapshots"].reshape(6000, 6), axis=0, return_counts=True)
    assert len(times) == 60
    assert stats.chisquare(times).pvalue > 1e-3


@pytest.mark.parametrize(
    ("model", "still"),
    [
        ("chase-escape", dict.fromkeys(["prey_birth", "prey_death", "predator_death"], 0)),
        ("grassland", {"growth": 0, "prey_birth": 0}),
        ("evolving-lv", {"sigma": 0}),
    ],
)
def test_a_pulse_removes_each_individual_independently_after_the_record(run, model, still):
    pulses = [{"at": 1, "remove": 0.5}, {"at": 1, "remove": 0.4, "species": "prey"}]
    initial = {"prey": {"count": 3000 if model == "evolving-lv" else 90}}
    found = data(
        run(
            model=model,
            size=10,
            steps=2,
            replicas=500,
            parameters=still,
            initial=initial,
            pulse=pulses,
        )
    )
    prey = found["counts"][0, :, :, found["species"].tolist().index(b"prey")]
    start = initial["prey"]["count"]
    assert (prey[:, :2] == start).all()
    assert stats.binomtest(int(prey[:, 2].sum()), 500 * start, 0.3).pvalue > 1e-3
    assert prey[:, 2].var() == pytest.approx(start * 0.21, rel=0.25)


def test_a_pulse_strikes_grass_too(run):
    found = data(
        run(
            model="grassland",
            size=50,
            steps=1,
            parameters={"growth": 0},
            initial={"grass": 1},
            pulse=[{"at": 0, "remove": 0.2}],
        )
    )
    assert found["counts"][0, 0, :, 2] == pytest.approx([2500, 2000], abs=80)


@pytest.mark.parametrize("model", AWKWARD)
@pytest.mark.parametrize("update", [{}, {"scheme": "tiled", "tile": 12}])
def test_a_trajectory_does_not_depend_on_what_else_is_asked_for(run, model, update):
    experiment = AWKWARD[model] | {"update": update, "sweep": {"pulse.1.remove": [0.1, 0.3]}}
    full = data(run(experiment, record={"snapshots": {"every": 1}, "snapshot_replicas": 3}))
    lean = data(
        run(
            experiment,
            record={"every": 7},
            replicas=2,
            steps=21,
            sweep={"pulse.1.remove": [0.3, 0.9, 0]},
        )
    )
    np.testing.assert_array_equal(full["pairs"][1, :2, :22:7], lean["pairs"][0])


def test_replicas_and_points_are_independent_unless_paired(run):
    experiment = {
        "model": "prey-predator",
        "size": 12,
        "steps": 4,
        "replicas": 3000,
        "press": [{"at": 2}],
        "sweep": {"press.1.m": [0.5, 0.51]},
    }
    prey = data(run(experiment))["counts"][:, :, 2, 1]
    for one, other in (prey[0], prey[1]), (prey[0, 1:], prey[0, :-1]):
        assert abs(np.corrcoef(one, other)[0, 1]) < 4 / np.sqrt(3000)
    paired = data(run(experiment, paired=True))["counts"]
    np.testing.assert_array_equal(paired[0, :, :3], paired[1, :, :3])
    assert (paired[0, :, 4] != paired[1, :, 4]).any()


def test_a_press_at_0_is_the_same_as_the_parameter(run):
    experiment = {"model": "prey-predator", "size": 20, "steps": 9}
    assert_same_data(
        run(experiment, parameters={"m": 0.2}), run(experiment, press=[{"at": 0, "m": 0.2}])
    )


def test_extinction_times_are_to_the_step_and_stop_ends_there(run):
    experiment = DEATH | {"size": 3, "steps": 40, "replicas": 3000, "initial": {"A": 1}}
    full = data(run(experiment))
    stopped = data(run(experiment, stop="any-extinct", record={"every": 10}))
    times = full["extinction_time"][0, :, 1]
    np.testing.assert_array_equal(times, (full["counts"][0, :, :, 1] > 0).sum(axis=1))
    np.testing.assert_array_equal(stopped["last_step"][0], times)
    assert (stopped["ending"] == 1).all()
    assert (full["extinction_time"][0, :, 0] == -1).all()
    exact = sum(1 - (1 - np.exp(-0.5 * t)) ** 9 for t in range(200))
    assert times.mean() == pytest.approx(exact, abs=4 * times.std() / np.sqrt(3000))


def test_a_species_that_has_yet_to_arise_is_not_extinct(run):
    found = data(
        run(
            model="reactions",
            species=["S", "I", "R", "V"],
            reactions=["I -> R @ 0.1"],
            initial={"I": 0.5},
            size=4,
            steps=300,
        )
    )
    assert found["extinction_time"][0, 0, [0, 2, 3]].tolist() == [-1, -1, -1]
    assert found["extinction_time"][0, 0, 1] > 0


SETTLING = {
    "jammed": DEATH | {"reactions": ["A + A -> empty + empty @ k"], "initial": {"A": 1}},
    "well-mixed": DEATH
    | {
        "reactions": ["A + A -> A + empty @ 40 * k"],
        "initial": {"A": 1},
        "neighbourhood": "well-mixed",
    },
    "chase-escape": {"model": "chase-escape", "initial": {"predator": 0.5}},
    "grassland": {"model": "grassland", "initial": {"predator": 0.5, "grass": 0.1}},
    "evolving-lv": {"model": "evolving-lv", "initial": {"predator": 1}},
}


@pytest.mark.parametrize("case", SETTLING)
def test_a_replica_that_cannot_change_is_not_simulated(run, case):
    """Simulating these steps would take days."""
    found = data(run(SETTLING[case], size=30, steps=10**11, record={"every": 10**10}))
    assert (found["pairs"][0, 0, 1] == found["pairs"][0, 0, 1:]).all()
    assert found["last_step"].item() == 10**11


def test_skipping_changes_nothing_and_a_press_revives(run, monkeypatch):
    experiment = DEATH | {
        "reactions": ["A -> empty @ 1", "empty -> A @ k"],
        "parameters": {"k": 0},
        "initial": {"A": 1},
        "press": [{"at": 50, "k": 1}],
        "record": {"every": 3, "snapshots": [40, 60]},
        "size": 5,
        "steps": 60,
        "replicas": 5,
    }
    skipping = run(experiment)
    assert data(skipping)["counts"][0, :, -1, 1].all()
    monkeypatch.setattr(simulation.Simulation, "_is_settled", lambda _: False)
    assert_same_data(skipping, run(experiment))


def test_small_buffers_and_short_calls_change_nothing(run, monkeypatch):
    experiments = [
        AWKWARD["evolving-lv"],
        SETTLING["jammed"] | {"size": 6, "steps": 90, "record": {"every": 4}},
    ]
    usual = [run(experiment) for experiment in experiments]
    monkeypatch.setattr(output, "_BYTES", 100)
    monkeypatch.setattr(simulation, "_SECONDS_A_CALL", 0)
    for path, experiment in zip(usual, experiments, strict=True):
        assert_same_data(path, run(experiment))


def test_points_of_different_sizes_species_and_records_share_a_file(run):
    sweep = {"size": [4, [6, 5]], "n": [3, 4], "record.every": [2, 3], "replicas": [1, 2]}
    found = data(run(model="cyclic", steps=6, sweep=sweep))
    assert found["time"].tolist() == [0, 2, 3, 4, 6]
    for totals, (size, _, every, replicas) in zip(
        found["counts"].sum(axis=3), itertools.product(*sweep.values()), strict=True
    ):
        expected = np.outer(np.arange(2) < replicas, found["time"] % every == 0)
        np.testing.assert_array_equal(totals, expected * (16 if size == 4 else 30))
