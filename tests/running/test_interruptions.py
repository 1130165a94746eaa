"""Stopping, being killed, resuming, and the lock."""

import errno
import fcntl
import json
import shutil
import signal

import pytest

import hpcsim
import hpcsim_analysis
from experiments import AWKWARD, EVERY_KIND, sequential
from helpers import assert_same_data, background, command, settings, wait_for
from hpcsim import lock
from hpcsim.running import simulation
from hpcsim.storage.sharing import lock_results

pytestmark = pytest.mark.slow

ENDLESS = [
    "itoh-press",
    *settings(size=64, steps=10**9, press="[]", replicas=1, record__every=10**6),
]


@pytest.fixture
def stopped(tmp_path, monkeypatch):
    """Runs an experiment for so many pauses, which come after the start and every window."""
    monkeypatch.setattr(simulation, "_SECONDS_A_CALL", 0)

    def stopped(experiment, pauses):
        for _ in range(pauses):
            status = hpcsim.run(experiment, tmp_path / "x.h5", resume=True, max_time=0, quiet=True)
        assert status.state == "stopped"
        return status.path

    return stopped


SEQUENTIAL = AWKWARD["prey-predator"] | {"update": {}}


@pytest.mark.parametrize("model", EVERY_KIND)
def test_a_run_stopped_at_every_step_has_the_same_data(stopped, run, model):
    experiment = sequential(EVERY_KIND[model]) | {"replicas": 2}
    path = stopped(experiment, 29)
    assert hpcsim.status(path).checkpointed == {(0, 1): 3}
    assert hpcsim.run(experiment, path, resume=True, quiet=True).state == "finished"
    assert_same_data(path, run(experiment))
    assert not list(path.parent.glob("x.h5.*"))


def test_the_analysis_of_an_unfinished_file_uses_what_is_whole(stopped, run):
    finding = hpcsim_analysis.series(stopped(SEQUENTIAL, 60))
    assert "using the 2 of 3 replicas that are whole" in finding.notes[0]
    table = finding.table
    assert set(table.pop("caveats")) == {"unfinished run"}
    assert table.equals(hpcsim_analysis.series(run(SEQUENTIAL, replicas=2)).table)


def test_a_different_experiment_is_refused_with_what_differs(stopped):
    path = stopped(SEQUENTIAL, 4)
    with pytest.raises(hpcsim.InputError, match=r"press\.1\.m was 0\.2, and is now 0\.3"):
        hpcsim.run(SEQUENTIAL, path, resume=True, overrides={"press.1.m": 0.3})
    with pytest.raises(hpcsim.InputError, match="the sweep over m"):
        hpcsim.run(SEQUENTIAL | {"sweep": {"m": [0.5, 0.6]}}, path, resume=True)
    assert hpcsim.status(path).checkpointed == {(0, 0): 3}


def test_resuming_takes_a_drawn_seed_from_the_file(stopped):
    unseeded = {key: value for key, value in SEQUENTIAL.items() if key != "seed"}
    assert hpcsim.status(stopped(unseeded, 6)).checkpointed == {(0, 0): 5}


def truncate(path):
    path.write_bytes(path.read_bytes()[:100])


def flip(path):
    path.write_bytes(
        path.read_bytes().replace(b'"step": 12', b'"step": 11').replace(b"\1\1", b"\1\2", 1)
    )


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("*.piece", truncate),
        ("*.piece", flip),
        ("*.piece", lambda path: path.unlink()),
        ("*.json", truncate),
        ("*.json", flip),
    ],
)
def test_a_damaged_checkpoint_is_named_and_its_replica_starts_again(
    stopped, run, capsys, name, damage
):
    path = stopped(SEQUENTIAL, 13)
    (victim,) = path.parent.glob(f"x.h5.checkpoints/{name}")
    damage(victim)
    hpcsim.run(SEQUENTIAL, path, resume=True, quiet=True)
    assert victim.name in capsys.readouterr().err
    assert_same_data(path, run(SEQUENTIAL))


def test_a_checkpoint_newer_than_a_restored_results_file_is_not_trusted(stopped, run, tmp_path):
    shutil.copy(stopped(SEQUENTIAL, 3), tmp_path / "backup.h5")
    path = shutil.copy(tmp_path / "backup.h5", stopped(SEQUENTIAL, 9))
    hpcsim.run(SEQUENTIAL, path, resume=True, quiet=True)
    assert_same_data(path, run(SEQUENTIAL))


def test_a_checkpoint_of_a_newer_format_is_left_alone(stopped):
    path = stopped(SEQUENTIAL, 3)
    (manifest,) = path.parent.glob("x.h5.checkpoints/*.json")
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 99}))
    with pytest.raises(hpcsim.InputError, match="newer hpcsim"):
        hpcsim.run(SEQUENTIAL, path, resume=True)
    assert manifest.exists()


def test_overwriting_forgets_the_old_checkpoints(stopped, run):
    other = SEQUENTIAL | {"seed": 6}
    assert_same_data(
        hpcsim.run(other, stopped(SEQUENTIAL, 5), overwrite=True, quiet=True).path, run(other)
    )


def has_checkpoint(path):
    return lambda: list(path.parent.glob("*.checkpoints/*.json"))


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_a_long_replica_with_a_checkpoint(tmp_path, number):
    path = tmp_path / "x.h5"
    with background("run", *ENDLESS, "-o", path) as process:
        assert "1 rank" in process.stderr.readline()
        process.send_signal(number)
        assert process.wait(100) == 75
    assert hpcsim.status(path).state == "stopped"
    assert has_checkpoint(path)()


def test_max_time_exits_with_75(tmp_path):
    code, _, err = command("run", *ENDLESS, "--max-time", "1s", cwd=tmp_path)
    assert (code, "--resume" in err) == (75, True)


def test_a_running_file_is_locked_and_a_killed_one_is_not(tmp_path):
    path, words = tmp_path / "x.h5", ["run", *ENDLESS, "-o", tmp_path / "x.h5"]
    with background(*words, "--checkpoint-every", 0.1) as process:
        try:
            wait_for(has_checkpoint(path))
            assert hpcsim.status(path).state == "running"
            for flag in "--resume", "--overwrite":
                code, _, err = command(*words, flag)
                assert (code, "another run" in err, str(process.pid) in err) == (2, True, True)
        finally:
            process.kill()
    killed = hpcsim.status(path)
    assert killed.state == "killed"
    assert command(*words, "--resume", "--max-time", 0).code == 75
    assert hpcsim.status(path).checkpointed[0, 0] >= killed.checkpointed[0, 0] > 0


def test_without_file_locks_the_heartbeat_tells_held_from_stale(tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", no_locks)
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.2)
    (tmp_path / "x.h5.lock").write_text("other-node 1 7\n")
    held = lock_results(tmp_path / "x.h5")
    with pytest.raises(hpcsim.InputError, match="another run"):
        lock_results(tmp_path / "x.h5")
    held.release()
