"""Clusters' daily faults: a call that fails once, or on one rank, and a disk that is not shared."""

import json
import sys

import h5py
import pytest

import hpcsim
from helpers import (
    HPCSIM,
    OWN_MOUNTS,
    aborted,
    assert_same_data,
    command,
    confined,
    execute,
    failing,
    launcher,
    one_each,
    settings,
)

RUN = ["run", "itoh-press", "-o", "x.h5", *settings(size=600, replicas=1, steps=120)]
RUN += ["--set=record.snapshots=[0,110]"]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    assert command(*RUN, cwd=folder).code == 0
    return folder / "x.h5"


@pytest.fixture
def stopped(tmp_path):
    """With a mark that a replica which started again would write over."""
    assert command(*RUN, "--max-time=0", cwd=tmp_path).code == 75
    with h5py.File(tmp_path / "x.h5", "r+") as file:
        file["pairs"][0, 0, 0, 0] += 1
    return tmp_path / "x.h5"


def assert_it_went_on(stopped, whole):
    with h5py.File(stopped, "r+") as file:
        file["pairs"][0, 0, 0, 0] -= 1
    assert_same_data(stopped, whole)


@pytest.mark.parametrize(
    ("name", "call", "error"),
    [
        ("x.h5.checkpoints/*.json", "openat", "EIO"),
        ("x.h5.checkpoints/*.piece", "read", "ESTALE"),
        ("x.h5.checkpoints", "getdents64", "EIO"),
        ("x.h5", "%%stat", "ESTALE"),
        ("x.h5", "read", "EIO"),
    ],
)
def test_one_failed_read_costs_nothing(stopped, whole, name, call, error):
    (path,) = stopped.parent.glob(name)
    done = execute(*failing(call, error, 1, path), *HPCSIM, *RUN, "--resume", cwd=stopped.parent)
    assert done.code == 0, done.err
    assert_it_went_on(stopped, whole)


@pytest.mark.parametrize("when", range(1, 7))
def test_no_failed_stat_is_taken_for_an_answer(tmp_path, when):
    path = hpcsim.run("itoh-press", tmp_path, overrides={"replicas": 1}, quiet=True).path
    words = "run", "itoh-press", "-o", path, "--set=replicas=2", "--extend"
    done = execute(*failing("%%stat", "ESTALE", when, path), *HPCSIM, *words)
    assert done.code == 0, done.err


@pytest.mark.parametrize(("name", "rank"), [("*.json", 0), ("*.json", 1), ("*.piece", 1)])
def test_a_lasting_failure_ends_the_job_and_keeps_the_checkpoint(stopped, whole, name, rank):
    (path,) = stopped.parent.glob(f"x.h5.checkpoints/{name}")
    ranks = [[*HPCSIM, *RUN, "--resume"]] * 2
    ranks[rank] = [*failing("openat", "EIO", "1+", path), *ranks[rank]]
    code, _, err = execute(*one_each(*ranks), cwd=stopped.parent)
    assert (aborted(code), "Input/output error" in err, "Traceback" in err) == (True, True, False)
    assert command(*RUN, "--resume", cwd=stopped.parent).code == 0
    assert_it_went_on(stopped, whole)


@pytest.mark.parametrize("when", [1, 2])
def test_a_failed_fsync_on_one_rank_ends_the_job_and_loses_nothing(stopped, whole, when):
    words = [*HPCSIM, *RUN, "--resume", "--checkpoint-every=0"]
    broken = [*failing("fsync", "EIO", when), *words]
    code, _, err = execute(*one_each(words, broken), cwd=stopped.parent)
    assert (aborted(code), "Input/output error" in err, "Traceback" in err) == (True, True, False)
    assert command(*RUN, "--resume", cwd=stopped.parent).code == 0
    assert_it_went_on(stopped, whole)


@pytest.mark.parametrize("bound", ["shared", "shared/x.h5"])
def test_a_rank_that_sees_an_older_file_of_that_name_writes_nothing(tmp_path, whole, bound):
    confined("true")
    for folder in "shared", "local/shared":
        (tmp_path / folder).mkdir(parents=True)
    older = tmp_path / "local/shared/x.h5"
    older.write_bytes(whole.read_bytes())
    assert command(*RUN, "--max-time=0", cwd=tmp_path / "shared").code == 75
    before = (tmp_path / "shared/x.h5").read_bytes()
    words = [*HPCSIM, *RUN, "-o", tmp_path / "shared/x.h5", "--resume"]
    elsewhere = [*OWN_MOUNTS, "sh", "-ec", f'mount --bind local/{bound} {bound}; exec "$@"', "sh"]
    code, _, err = execute(*one_each(words, [*elsewhere, *words]), cwd=tmp_path)
    assert (code, err.count("rank 1 on"), "shared file system" in err) == (2, 1, True), err
    assert older.read_bytes() == whole.read_bytes()
    assert (tmp_path / "shared/x.h5").read_bytes() == before


BIG = [*HPCSIM, "run", "itoh-press", "-o", "disk/x.h5", "--set=press=[]", "--set=record={}"]
BIG += settings(size=2048, replicas=1, steps=40)
SMALL_DISK = "mkdir disk; mount -t tmpfs -o size=6m none disk;"


def test_checkpoints_count_toward_the_disk(tmp_path):
    script = f'{SMALL_DISK} "$@" || {{ echo $?; ls disk; }}'
    _, out, err = confined(script, *BIG, "--checkpoint-every=0", cwd=tmp_path)
    assert (out, "their checkpoints 8.0" in err) == ("2\n", True), err
    plan = hpcsim.plan("itoh-press", overrides={"size": 4096, "replicas": 1})
    assert 2 * 4096**2 < plan.checkpoint_size < 2.01 * 4096**2
    assert "32 MiB of checkpoints" in str(plan)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_checkpoint_that_does_not_fit_leaves_nothing_in_the_way(tmp_path, ranks):
    script = f"""{SMALL_DISK}
    "$@" --max-time=0 || echo $?; used=$(du -s disk/x.h5.checkpoints)
    "$@" --resume --max-time=0 || echo $?; test "$used" = "$(du -s disk/x.h5.checkpoints)"
    "$@" --resume --checkpoint-every=0; ls disk
    """
    code, out, err = confined(script, *launcher(ranks), *BIG, cwd=tmp_path)
    assert (code, out.split(), "goes on without" in err) == (0, ["75", "1", "x.h5"], True), err


NO_NUMBA = [sys.executable, "-c", "import sys; sys.modules['numba'] = None; exec(sys.argv.pop(1))"]


@pytest.mark.parametrize(
    "code",
    [
        "import hpcsim.cli; sys.exit(hpcsim.cli.main(['run', 'itoh-press']))",
        "import hpcsim.cli; sys.exit(hpcsim.cli.main(['doctor']))",
        "import hpcsim; hpcsim.run('itoh-press')",
    ],
)
def test_a_rank_that_cannot_import_numba_ends_the_job_with_the_cause(tmp_path, code):
    sound = [sys.executable, "-c", f"import sys; {code}"]
    done = execute(*one_each(sound, [*NO_NUMBA, code]), cwd=tmp_path, timeout=100)
    assert (aborted(done.code), "error on rank 1" in done.err, "numba" in done.err) == (True,) * 3


def test_a_message_that_mpi_cannot_deliver_ends_the_job_without_a_traceback(tmp_path):
    """MPI also fails if a rank is killed while another reads from it, but that is hard to time."""
    code = (
        "from hpcsim.parallel.launch import join_world\n"
        "with (world := join_world()).failing_together():\n"
        "    world.comm.Send(b'x', 2) if world.rank else world.barrier()"
    )
    done = execute(*launcher(2), sys.executable, "-c", code, cwd=tmp_path, timeout=100)
    assert aborted(done.code)
    assert "error on rank 1: MPI failed" in done.err
    assert "invalid rank" in done.err.lower()
    assert "Traceback" not in done.err


def test_a_model_that_one_rank_cannot_load_is_refused_by_all(tmp_path):
    (tmp_path / "rules.py").write_text(
        "import only_here\nfrom hpcsim.models.prey_predator import PreyPredator\n"
        "class Own(PreyPredator): pass\n"
    )
    (tmp_path / "site").mkdir()
    (tmp_path / "site/only_here.py").touch()
    words = [*HPCSIM, "run", "itoh-press", "--set=model=rules.py"]
    having = ["sh", "-c", 'PYTHONPATH=site:$PYTHONPATH exec "$@"', "sh", *words]
    code, _, err = execute(*one_each(having, words), cwd=tmp_path, timeout=100)
    assert (code, err.count("No module named 'only_here'")) == (2, 1), err


def test_a_failed_fsync_in_doctor_ends_the_job(tmp_path):
    words = [*HPCSIM, "doctor"]
    done = execute(*one_each(words, [*failing("fsync", "EIO"), *words]), cwd=tmp_path, timeout=100)
    assert (aborted(done.code), "Input/output error" in done.err) == (True, True)


NO_LOCKS = """
import errno, fcntl, sys, hpcsim.cli
def lockf(*_):
    raise OSError(errno.ENOLCK, "No locks available")
fcntl.lockf = lockf
sys.exit(hpcsim.cli.main())
"""


@pytest.mark.parametrize(("words", "code"), [(["doctor"], 1), (RUN, 2)])
def test_nfs_without_locks_is_found_before_mpi_aborts(tmp_path, words, code):
    job = *launcher(2), sys.executable, "-c", NO_LOCKS, *words
    done = execute(*job, cwd=tmp_path, env={"ROMIO_FSTYPE_FORCE": "nfs:"})
    assert (done.code, "NFS without locks" in done.out + done.err) == (code, True)
    assert not list(tmp_path.iterdir())


def test_doctor_finds_a_full_cache(tmp_path):
    script = """
    mkdir cache; mount -t tmpfs -o size=4k none cache; NUMBA_CACHE_DIR=$PWD/cache "$@"
    """
    small = "from hpcsim.kernels import jit, random; jit.compiled(random.mix)(1)"
    quick = "import hpcsim.running.doctor as d; d.trial_run = d._try_launcher = str"
    code = f"{small}; {quick}; print(d.doctor())"
    _, out, err = confined(script, sys.executable, "-c", code, cwd=tmp_path)
    assert ("Problem: the kernel cache" in out, "No space left" in err) == (True, True), err


def test_small_replicas_are_written_together(run):
    keys = {"size": 6, "steps": 50, "replicas": 3000, "stop": "any-extinct"}
    with h5py.File(run(model="cyclic", sweep={"n": [3, 4]}, **keys)) as file:
        counts = json.loads(file["provenance/runs"][0])["most_of_a_rank"]
    # Each commit writes eight datasets, of at most two points.
    assert counts["writes"] <= 16 * counts["fsyncs"] + 1 < 1500
