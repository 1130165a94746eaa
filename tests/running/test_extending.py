"""A file that is extended has the data of a fresh run, and only what is new is computed."""

import itertools
import json
import os
import shutil

import h5py
import pytest

import hpcsim
from experiments import AWKWARD, EVERY_KIND, FOREST_FIRE
from helpers import assert_same_data, case, command, data
from hpcsim.lattice import timeline
from hpcsim.running import events, simulation
from hpcsim.storage.checkpoints import Checkpoints

pytestmark = pytest.mark.slow

SMALL = AWKWARD["prey-predator"] | {"size": 20, "update": {}, "sweep": {"r": [1.0, 2.0]}}
LARGER = SMALL | {"replicas": 4, "steps": 31, "sweep": {"r": [0.5, 1.0, 1.5, 2.0]}}


@pytest.fixture
def grow(tmp_path):
    def grow(experiment, **options):
        return hpcsim.run(experiment, tmp_path / "x.h5", extend=True, quiet=True, **options).path

    return grow


@pytest.fixture
def started(monkeypatch):
    """Counts the replicas that begin at step 0, but not the trial of the maps before a run."""
    carry_out, count = simulation.Simulation._carry_out, []

    def counting(self, event):
        if event.kind == timeline.START:
            count.append(event)
        carry_out(self, event)

    monkeypatch.setattr(simulation.Simulation, "_carry_out", counting)
    monkeypatch.setattr(events.Events, "_linked", lambda *_: (1, 0, 0))  # Python does all events
    return count


@pytest.mark.parametrize("model", EVERY_KIND)
def test_kept_states_go_on_from_their_last_step(grow, run, started, model):
    """The new pulse comes at the very step that was the last, between two records."""
    first = EVERY_KIND[model] | {"steps": 25, "replicas": 2}
    pulse = first["pulse"][0] | {"at": 25}
    record = first["record"] | {"snapshots": [0, 9, 24, 30]}
    later = first | {"steps": 33, "pulse": [*first["pulse"], pulse], "record": record}
    grow(first, keep_state=True)
    started.clear()
    path = grow(later, keep_state=True)
    assert not started
    assert_same_data(path, run(later))
    assert_same_data(grow(later | {"steps": 36}), run(later | {"steps": 36}))
    assert not list(path.parent.glob("x.h5.*"))


def test_a_kept_state_is_all_that_steers_event_lists(grow, run):
    """Other replicas have left other sites in the spare slots of the lists."""
    first = SMALL | {"replicas": 60}
    grow(first, keep_state=True)
    assert_same_data(grow(first | {"steps": 60}), run(first | {"steps": 60}))


@pytest.mark.parametrize(
    ("changes", "new"),
    [
        ({"replicas": 5}, 4),
        ({"sweep": {"r": [2.0, 0.5, 1.0]}}, 3),
        ({"control": True}, 6),
        ({"sweep": {"r": [1.0, 2.0], "seed": [4, 5]}}, 6),
        ({"sweep": {"r": [1.0, 2.0], "record.every": [3, 2]}}, 6),
        ({"sweep": {"r": [1.0, 2.0], "steps": [30, 24]}}, 6),
        ({"record": SMALL["record"] | {"snapshot_replicas": 3}}, 2),
        ({"record": SMALL["record"] | {"snapshots": [0, 5, 9, 24]}}, 4),
        ({"steps": 30}, 6),
    ],
)
def test_only_what_is_new_is_started(grow, run, started, changes, new):
    grow(SMALL)
    started.clear()
    path = grow(SMALL | changes)
    assert len(started) == new
    assert_same_data(path, run(SMALL | changes))


def test_more_species_and_a_larger_lattice(grow, run):
    first = AWKWARD["cyclic"] | {"update": {}, "sweep": {"n": [3], "size": [12]}}
    later = first | {"sweep": {"n": [5, 3], "size": [12, 17]}}
    grow(first)
    assert_same_data(grow(later), run(later))


@pytest.mark.parametrize("keep_state", [False, True])
def test_replicas_that_stopped_or_froze(grow, run, started, keep_state):
    for name, first in enumerate([SMALL | {"size": 6}, FOREST_FIRE | {"seed": 1, "size": 5}]):
        first |= {"replicas": 30, "stop": ["any-extinct", "never"][name], "record": {"every": 5}}
        path = grow(first, keep_state=keep_state)
        stopped = data(path)["ending"] != 0
        started.clear()
        grow(first | {"steps": 203})
        assert len(started) == (0 if keep_state else (~stopped).sum())
        assert name or 0 < stopped.mean() < 1
        assert_same_data(path, run(first | {"steps": 203}))
        path.unlink()


def test_an_unfinished_file_keeps_its_checkpoints(grow, run, started, monkeypatch):
    monkeypatch.setattr(simulation, "_SECONDS_A_CALL", 0)
    for _ in range(32):  # a replica pauses after its start, and after every step
        path = grow(SMALL, max_time=0)
    assert hpcsim.status(path).checkpointed == {(0, 1): 6}
    started.clear()
    grow(LARGER)
    assert len(started) == 4 * 4 - 1
    assert_same_data(path, run(LARGER))


class Killed(BaseException):
    pass


def test_a_kill_at_any_step_of_an_extension_loses_nothing(
    grow, run, started, monkeypatch, tmp_path
):
    """Each change to the folder in turn is the one that never happens, nor does any after it."""
    fresh, before = run(LARGER), tmp_path / "before"
    shutil.copytree(grow(SMALL, keep_state=True).parent, before)
    for survived in itertools.count():
        for old in tmp_path.glob("x.h5.*"):
            shutil.rmtree(old) if old.is_dir() else old.unlink()
        shutil.copytree(before, tmp_path, dirs_exist_ok=True)
        calls = itertools.count()

        def mortal(call, calls=calls, survived=survived):
            def change(*arguments, **more):
                if "lock" not in str(arguments[0]) and next(calls) >= survived:
                    raise Killed
                return call(*arguments, **more)

            return change

        with monkeypatch.context() as patch:
            for name in "replace", "unlink":
                patch.setattr(os, name, mortal(getattr(os, name)))
            try:
                grow(LARGER, max_time=0, keep_state=True)
                break
            except Killed:
                pass
        started.clear()
        assert_same_data(grow(LARGER), fresh)
        assert len(started) <= 4 * 4 - 6
    assert survived > 8


@pytest.mark.parametrize("checkpoint_every", [0, 300])
def test_a_kill_before_the_last_lattice_is_kept_leaves_the_one_before(
    grow, run, started, monkeypatch, capsys, checkpoint_every
):
    monkeypatch.setattr(simulation, "_SECONDS_A_CALL", 0)
    path, save = grow(SMALL, keep_state=True), Checkpoints.save

    def mortal(self, task, state, *more):
        if state.position.kept:
            raise Killed
        save(self, task, state, *more)

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "save", mortal)
        with pytest.raises(Killed):
            grow(SMALL | {"steps": 30}, keep_state=True, checkpoint_every=checkpoint_every)
    grow(SMALL | {"steps": 30}, keep_state=True)
    started.clear()
    hpcsim.run(SMALL | {"steps": 40}, path, extend=True)
    assert (started, "start again" in capsys.readouterr().err) == ([], False)
    assert_same_data(path, run(SMALL | {"steps": 40}))


def test_a_restart_for_a_snapshot_is_said_once(grow, capsys):
    path = grow(SMALL, keep_state=True)
    record = SMALL["record"] | {"snapshots": [0, 5, 9, 24]}
    hpcsim.run(SMALL | {"record": record}, path, extend=True)
    (note,) = [line for line in capsys.readouterr().err.splitlines() if "again" in line]
    assert "4 of the finished replicas must start again from step 0, to take a new snap" in note


def test_permissions_and_the_users_additions_are_kept(grow):
    with h5py.File(path := grow(SMALL), "r+") as file:
        file.attrs["site"], file["fits/rate"] = "meadow", [0.25]
    path.chmod(0o640)
    with h5py.File(grow(LARGER)) as file:
        assert (file.attrs["site"], file["fits/rate"][0]) == ("meadow", 0.25)
    assert path.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize("part", ["1/2", "2/2"])
def test_a_sweep_in_parts_grows_at_the_end_of_its_first_key(grow, tmp_path, part):
    def sweep(*values):
        return SMALL | {"control": True, "sweep": {"r": list(values), "seed": [5]}}

    grow(sweep(1, 2, 3), part=part)
    with pytest.raises(hpcsim.InputError, match="this --part no longer has the point"):
        grow(sweep(1, 1.5, 2, 3), part=part)
    fresh = hpcsim.run(sweep(1, 2, 3, 4), tmp_path / "fresh.h5", part=part, quiet=True).path
    assert_same_data(path := grow(sweep(1, 2, 3, 4), part=part), fresh)
    with h5py.File(path) as ours, h5py.File(fresh) as theirs:
        assert ours.attrs["experiment"] == theirs.attrs["experiment"]


def test_a_missing_point_is_not_blamed_on_its_control(grow):
    grow(SMALL | {"control": True})
    with pytest.raises(hpcsim.InputError, match="the sweep no longer has the point"):
        grow(SMALL | {"control": True, "sweep": {"r": [1.0]}})
    with pytest.raises(hpcsim.InputError, match="control was true"):
        grow(SMALL)


def test_a_checkpoint_within_the_first_step_keeps_the_first_record(grow, run, monkeypatch):
    monkeypatch.setattr(simulation, "_SECONDS_A_CALL", 0)
    tiled = SMALL | {"update": {"scheme": "tiled", "tile": 6, "window": 0.1}}
    path = grow(tiled, max_time=0)
    (manifest,) = path.with_suffix(".h5.checkpoints").glob("*.json")
    assert json.loads(manifest.read_text())["position"]["step"] == 0
    monkeypatch.undo()
    assert_same_data(grow(tiled | {"replicas": 4}), run(tiled | {"replicas": 4}))


def test_the_files_own_method_is_kept(grow):
    grow(SMALL | {"update": {"method": "attempts"}})
    with h5py.File(grow(LARGER)) as file:
        points = json.loads(file.attrs["experiment"])["points"]
    assert {point["settings"]["update"]["method"] for point in points} == {"attempts"}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"replicas": 2}, "replicas was 3, and is now only 2"),
        ({"sweep": {"r": [1.0, 3.0]}}, "no longer has the point {'r': 2.0}"),
        ({"sweep": {"r": [1.0, 2.0], "m": [0.5]}}, "parameters.m was not swept"),
        ({"seed": 6}, "seed was 5, and is now 6"),
        ({"press": [{"at": 14, "m": 0.3}]}, "press.1.m was 0.2, and is now 0.3"),
        ({"steps": 30, "press": [*SMALL["press"], {"at": 23, "m": 1}]}, "only from step 24 on"),
        ({"record": SMALL["record"] | {"every": 4}}, "record.every was 2"),
        ({"record": SMALL["record"] | {"snapshots": [0]}}, "no longer has [9, 24]"),
    ],
)
def test_anything_else_is_refused_and_changes_nothing(grow, changes, cause):
    path = grow(SMALL)
    before = path.read_bytes()
    with pytest.raises(hpcsim.InputError, match="cannot extend") as refusal:
        grow(SMALL | changes)
    assert (cause in str(refusal.value), path.read_bytes() == before) == (True, True)
    with pytest.raises(hpcsim.InputError, match="cannot resume") as refusal:
        hpcsim.run(SMALL | changes, path, resume=True)
    assert "--extend" not in str(refusal.value)


def test_a_refused_resumption_names_extend_which_works_on_other_ranks(tmp_path):
    def run(*words, ranks=1):
        small = "itoh-press", "--set=size=48", "--set=update={scheme=tiled}", "--set=replicas=3"
        return command("run", *small, *words, cwd=tmp_path, ranks=ranks)

    assert run("--keep-state", "--ranks-per-replica=2", ranks=2).code == 0
    code, _, err = run("--resume", "--set=steps=320")
    assert (code, "--extend" in err) == (2, True)
    code, _, err = run("--extend", "--set=steps=320", ranks=3)
    assert (code, "start again" in err) == (0, False)
    assert run("--set=steps=320", "-o", "fresh.h5").code == 0
    assert_same_data(tmp_path / "itoh-press.h5", tmp_path / "fresh.h5")


@pytest.mark.parametrize(
    "early",
    [
        {},
        {"remove": 0, "where": 1, "add": {"z": "random() < 0.5"}},
        {"where": "top(fractal(0.5), 0.3)", "every": 4},
    ],
)
def test_a_later_pulse_above_an_earlier_one_leaves_its_random_maps_alone(grow, run, early):
    later = case("extend-pulse-order")
    later["pulse"][1] |= early
    grow(later | {"steps": 10, "pulse": later["pulse"][1:]}, keep_state=True)
    assert_same_data(grow(later), run(later))
