"""Clusters' daily faults: a call that fails once, or on one rank, and a disk that is not shared."""

import itertools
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
from hpcsim.storage.sharing import lock_results

pytestmark = pytest.mark.slow

# Its first pause comes before the press and the second snapshot.
RUN = ["run", "itoh-press", "-o", "x.h5", *settings(size=1000, replicas=1, steps=120)]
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
    quick = "import hpcsim.running.doctor as d; d.check_run = d._try_launcher = str"
    code = f"{small}; {quick}; print(d.doctor())"
    _, out, err = confined(script, sys.executable, "-c", code, cwd=tmp_path)
    assert ("Problem: the kernel cache" in out, "No space left" in err) == (True, True), err


def test_small_replicas_are_written_together(run):
    keys = {"size": 6, "steps": 50, "replicas": 3000, "stop": "any-extinct"}
    with h5py.File(run(model="cyclic", sweep={"n": [3, 4]}, **keys)) as file:
        counts = json.loads(file["provenance/runs"][0])["most_of_a_rank"]
    # Each commit writes eight datasets, of at most two points.
    assert counts["writes"] <= 16 * counts["fsyncs"] + 1 < 1500


# On an SMB share, a file under flock can be read only through the descriptor that holds the lock.
ON_SMB = """
import builtins, errno, fcntl, io, os, sys, hpcsim.cli
holders, flock, pread, plain_open = set(), fcntl.flock, os.pread, io.open
def check(descriptor):
    name = os.readlink(f"/proc/self/fd/{descriptor}")
    if name.endswith(".lock") and descriptor not in holders:
        with plain_open(name) as probe:
            try:
                flock(probe, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                raise PermissionError(errno.EACCES, "Permission denied") from None
def opening(*given, **more):
    file = plain_open(*given, **more)
    check(file.fileno())
    return file
fcntl.flock = lambda descriptor, mode: flock(descriptor, mode) or holders.add(descriptor)
os.pread = lambda descriptor, *more: check(descriptor) or pread(descriptor, *more)
io.open = builtins.open = opening
sys.exit(hpcsim.cli.main())
"""
QUICK = ["run", "itoh-press", "-o", "x.h5", "--set=replicas=2"]


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_run_works_where_locks_are_mandatory(tmp_path, ranks):
    done = execute(*launcher(ranks), sys.executable, "-c", ON_SMB, *QUICK, cwd=tmp_path)
    assert done.code == 0, done.err
    assert [path.name for path in tmp_path.iterdir()] == ["x.h5"]


def test_a_second_run_is_refused_where_locks_are_mandatory(tmp_path):
    held = lock_results(tmp_path / "x.h5")
    done = execute(sys.executable, "-c", ON_SMB, *QUICK, cwd=tmp_path)
    held.release()
    assert (done.code, "is being written by another run" in done.err) == (2, True), done.err


WATCHING_MPI_IO = """
import sys, hpcsim.cli
from mpi4py import MPI
from hpcsim.storage import writers
class File(MPI.File):
    def Sync(self):
        print("sync")
        super().Sync()
write = writers._MpiIoWriter._write
writers._MpiIoWriter._write = lambda self, name, *more: print(name) or write(self, name, *more)
MPI.File = File
sys.exit(hpcsim.cli.main())
"""


def test_mpi_io_is_synced_before_a_replica_is_marked_done(tmp_path):
    done = execute(sys.executable, "-c", WATCHING_MPI_IO, *QUICK, "--writer=mpi-io", cwd=tmp_path)
    assert done.code == 0, done.err
    assert {one for one, then in itertools.pairwise(done.out.split()) if then == "done"} == {"sync"}


# An MPI whose counts end at 64 KiB, where those of MPI-3 end at 2 GiB.
SHORT_COUNTS = """
import pickle, numpy, hpcsim
from mpi4py import MPI
from mpi4py.util import pkl5
pkl5._bigmpi.blocksize = 2**15
class Limited(MPI.Intracomm):
    def bcast(self, value, root=0):
        assert len(pickle.dumps(value)) < 2**16, "the count overflows"
        return super().bcast(value, root)
experiment = {"model": "prey-predator", "steps": 1, "replicas": 2, "seed": 1}
experiment["habitat"] = "wet > 0.2"
experiment["maps"] = {"wet": numpy.random.default_rng(1).random((128, 128))}
hpcsim.run(experiment, f"{MPI.COMM_WORLD.size}.h5", comm=Limited(MPI.COMM_WORLD))
"""


def test_an_array_map_may_be_larger_than_mpi_can_count(tmp_path):
    for ranks in 1, 2:
        done = execute(*launcher(ranks), sys.executable, "-c", SHORT_COUNTS, cwd=tmp_path)
        assert done.code == 0, done.err
    assert_same_data(tmp_path / "1.h5", tmp_path / "2.h5")
