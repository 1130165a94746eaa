"""The results file keeps what the run has to say about the dynamics."""

import json
import shutil

import h5py
import numpy as np
import pytest

import hpcsim
from helpers import ROOT, command
from hpcsim.experiment.text import as_toml
from hpcsim.running import simulation

# Nothing happens but the pulses, which find 52 free sites at first.
STILL = {
    "model": "reactions",
    "species": ["empty", "a", "b"],
    "reactions": ["a -> empty @ 0"],
    "size": 10,
    "steps": 12,
    "replicas": 2,
    "seed": 1,
    "initial": {"a": {"count": 48}},
}
CROWDED = {
    "model": "prey-predator",
    "size": 32,
    "steps": 12,
    "replicas": 3,
    "seed": 1,
    "update": {"scheme": "tiled", "tile": 8},
    "pulse": [{"at": 2, "every": 2, "add": {"prey": {"count": 900}}}],
}


def stored(path):
    with h5py.File(path) as file:
        tallies = {name: one[...].tolist() for name, one in file["shortfalls"].items()}
        return json.loads(file.attrs["experiment"])["points"], tallies


def test_a_pulse_that_finds_too_little_room_is_on_record(run):
    points, tallies = stored(run(STILL, pulse=[{"at": 3, "add": {"b": {"count": 500}}}]))
    assert points[0]["additions"] == [{"pulse": 1, "species": "b", "count": 500}]
    assert tallies == {"placed": [[[52]] * 2], "unplaced": [[[448]] * 2], "first_step": [[[3]] * 2]}


def test_the_record_tells_points_pulses_and_repeats_apart(run):
    pulses = [
        {"at": 4, "every": 3, "add": {"b": {"count": 20}}},
        {"at": 1, "add": {"a": {"count": 2}, "b": 0}},
    ]
    points, tallies = stored(run(STILL, pulse=pulses, sweep={"size": [10, 20]}, control=True))
    assert [(one["pulse"], one["species"]) for one in points[1]["additions"]] == [
        (2, "a"),
        (1, "b"),
    ]
    assert points[2]["additions"] == []
    first = {name: [point[0] for point in values] for name, values in tallies.items()}
    assert first["placed"] == [[2, 50], [2, 60], [0, 0], [0, 0]]
    assert first["unplaced"] == [[0, 10], [0, 0], [0, 0], [0, 0]]
    assert first["first_step"][0][1] == 10


@pytest.mark.slow
def test_the_record_is_the_same_after_interruptions(run, tmp_path, monkeypatch):
    whole, state, stops = stored(run(CROWDED)), "", 0
    monkeypatch.setattr(simulation, "_SECONDS_A_CALL", 0)
    while state != "finished":
        state = hpcsim.run(CROWDED, tmp_path / "x.h5", resume=True, max_time=0, quiet=True).state
        stops += 1
    assert (stops > 30, np.min(whole[1]["unplaced"]) > 0) == (True, True)
    assert stored(tmp_path / "x.h5") == whole


@pytest.mark.parametrize("keep_state", [False, True])
@pytest.mark.parametrize("steps", [12, 16])
def test_the_record_is_the_same_after_an_extension(run, tmp_path, keep_state, steps):
    first = CROWDED | {"sweep": {"m": [0.5]}}
    late = [{"at": 12, "add": {"predator": {"count": 999}}}] * (steps > 12)
    later = first | {"steps": steps, "pulse": late + first["pulse"], "sweep": {"m": [0.4, 0.5]}}
    hpcsim.run(first, tmp_path / "x.h5", keep_state=keep_state, quiet=True)
    hpcsim.run(later, tmp_path / "x.h5", extend=True, quiet=True)
    assert stored(tmp_path / "x.h5") == stored(run(later))


@pytest.mark.slow
@pytest.mark.parametrize("ranks_per_replica", [1, 2])
def test_the_record_is_the_same_on_two_ranks(run, tmp_path, ranks_per_replica):
    (tmp_path / "x.toml").write_text("".join(f"{k} = {as_toml(v)}\n" for k, v in CROWDED.items()))
    done = command("run", "x.toml", "--ranks-per-replica", ranks_per_replica, ranks=2, cwd=tmp_path)
    assert done.code == 0, done.err
    assert stored(tmp_path / "x.h5") == stored(run(CROWDED))


def test_a_file_of_format_2_gains_the_tally_when_it_is_extended(tmp_path):
    folder = shutil.copytree(ROOT / "tests/formats/v2", tmp_path / "v2")
    first = json.loads((folder / "maps.json").read_text())["experiment"]
    pulses = [*first["pulse"], {"at": 9, "add": {"prey": {"count": 900}}}]
    with h5py.File(path := folder / "maps.h5") as file:
        before = file["counts"][0, 1, :3]
    assert hpcsim.run(first | {"steps": 12, "pulse": pulses}, path, extend=True).done == 2
    with h5py.File(path) as file:
        assert (file.attrs["format_version"], file["shortfalls/unplaced"][...].all()) == (3, True)
        np.testing.assert_array_equal(file["counts"][0, 1, :3], before)


def notes(path):
    with h5py.File(path) as file:
        points = json.loads(file.attrs["experiment"])["points"]
    return [[stage.get("notes", []) for stage in point["stages"]] for point in points]


def test_a_rate_that_can_be_negative_is_noted_in_each_point_and_stage_where_it_can(run):
    path = run(
        STILL,
        reactions=["a -> empty @ 0.1", "a + empty -> a + b @ c - density(a)"],
        parameters={"c": 2},
        press=[{"at": 5}],
        sweep={"press.1.c": [1.5, 0.5, 0.25]},
    )
    found = notes(path)
    assert [list(map(len, stages)) for stages in found] == [[0, 0], [0, 1], [0, 1]]
    (note,) = found[2][1]
    assert "can be negative, and then counts as 0" in note.pop("text")
    assert note == {"kind": "negative-rate", "reaction": 2, "species": ["empty", "b"]}


def test_a_rate_that_tiles_follow_poorly_is_noted_where_they_are_used(run):
    reactions, sweep = ["a -> b @ density(a) > 0.3"], {"update.scheme": ["sequential", "tiled"]}
    found = notes(run(STILL, size=64, steps=1, reactions=reactions, sweep=sweep))
    assert [[note["kind"] for note in stages[0]] for stages in found] == [[], ["held-density"]]
