"""The kernel cache is never wrong: whatever is amiss with it only costs a compilation."""

import errno
import fcntl
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import hpcsim
from helpers import ENVIRONMENT, execute
from hpcsim import lock
from hpcsim.kernels import cache, jit
from hpcsim.kernels.random import mix, scramble
from hpcsim.kernels.sources import source_digest

MIXED = 6238072747940578789  # SplitMix64's output function at 1
# Prints the kernel's value for two types, and how often it had to be compiled.
SCRIPT = """
import numpy as np
from hpcsim.kernels import jit, random
mix = jit.compiled(random.mix)
print(mix(np.uint64(1)), mix(np.uint32(1)), sum(mix.stats.cache_misses.values()))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "cache_root", lambda: tmp_path)
    monkeypatch.setattr(cache, "troubles", [])
    return tmp_path


def compilations(kernel=mix):
    """As in a new process."""
    fresh = jit.compiled.__wrapped__(kernel)
    assert (fresh(jit.np.uint64(1)) == MIXED) == (kernel is mix)
    return sum(fresh.stats.cache_misses.values())


@pytest.mark.parametrize(
    "spoil",
    [
        lambda ours, _: b"",
        lambda ours, _: ours[:-9],
        lambda ours, _: ours[:99] + b"!" + ours[100:],
        lambda _, other: other,
    ],
    ids=["empty", "short", "one byte", "another kernel's"],
)
def test_a_damaged_entry_is_a_miss_with_a_note_and_is_mended(folder, spoil, capsys):
    assert [compilations(), compilations(), compilations(scramble)] == [1, 0, 1]
    ours, other = sorted(folder.iterdir())
    ours.write_bytes(spoil(ours.read_bytes(), other.read_bytes()))
    assert [compilations(), compilations()] == [1, 0]
    assert capsys.readouterr().err.count("it is damaged") == 1


@pytest.mark.parametrize(
    ("call", "number"),
    [
        ("open", errno.ESTALE),
        ("write_bytes", errno.ENOSPC),
        ("touch", errno.EROFS),
        ("replace", errno.EIO),
    ],
)
def test_a_failing_folder_is_a_miss_with_a_note(folder, monkeypatch, capsys, call, number):
    def fail(path, *given, plain=Path.open, **more):
        if call == "open" and given != ("rb",):  # only reading fails
            return plain(path, *given, **more)
        raise OSError(number, errno.errorcode[number])

    assert source_digest(mix.__module__)
    monkeypatch.setattr(Path, call, fail)
    assert [compilations(), compilations(scramble)] == [1, 1]
    assert capsys.readouterr().err.count(errno.errorcode[number]) == 1
    assert all(path.suffix == ".nbc" for path in folder.iterdir())


def test_the_claim_of_a_killed_process_is_broken(folder):
    compilations()
    (entry,) = folder.iterdir()
    entry.rename(entry.with_suffix(".claim"))
    assert [compilations(), compilations()] == [1, 0]
    assert [*folder.iterdir()] == [entry]


def test_the_claim_of_a_suspended_process_is_broken(folder, monkeypatch):
    compilations()
    (entry,) = folder.iterdir()
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.05)
    with entry.rename(entry.with_suffix(".claim")).open("w") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert [compilations(), compilations()] == [1, 0]
    assert [*folder.iterdir()] == [entry]


def test_a_link_with_a_claims_name_is_not_written_through(folder):
    compilations()
    (entry,) = folder.iterdir()
    entry.unlink()
    entry.with_suffix(".claim").symlink_to("elsewhere")
    assert [compilations(), compilations()] == [1, 0]
    assert [*folder.iterdir()] == [entry]


NO_LOCKS = """
import errno, fcntl
def refuse(*_):
    raise OSError(errno.ENOLCK, "No locks available")
fcntl.flock = refuse
"""


@pytest.mark.slow
@pytest.mark.parametrize("prelude", ["", NO_LOCKS], ids=["locks", "no locks"])
def test_many_processes_compile_once_for_each_kind_of_processor(tmp_path, prelude):
    kinds = [{}, {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}] * 3
    started = [
        subprocess.Popen(
            [sys.executable, "-c", prelude + SCRIPT],
            env=ENVIRONMENT | kind | {"NUMBA_CACHE_DIR": str(tmp_path)},
            stdout=subprocess.PIPE,
        )
        for kind in kinds
    ]
    printed = [list(map(int, one.communicate()[0].split())) for one in started]
    assert [values for *values, _ in printed] == [[MIXED, MIXED]] * 6
    assert sum(compiled for *_, compiled in printed) == len(list(tmp_path.rglob("*.nbc"))) == 4


def test_an_edit_to_a_callee_in_any_folder_is_seen(tmp_path):
    package = shutil.copytree(Path(hpcsim.__file__).parent, tmp_path / "hpcsim")
    (package / "fifth").mkdir()
    (package / "fifth/caller.py").write_text(
        "from hpcsim.fifth import callee\ndef outer():\n    return callee.inner()\n"
    )
    script = "from hpcsim.kernels import jit; from hpcsim.fifth.caller import outer"
    for value in "12":
        (package / "fifth/callee.py").write_text(
            f"from hpcsim.kernels.jit import kernel\n@kernel\ndef inner():\n    return {value}\n"
        )
        words = sys.executable, "-Bc", f"{script}; print(jit.compiled(outer)())"
        done = execute(*words, cwd=tmp_path, env={"NUMBA_CACHE_DIR": str(tmp_path / "cache")})
        assert done.out == f"{value}\n", done.err
    assert len(list(tmp_path.rglob("*.nbc"))) == 2


@pytest.mark.parametrize("how", ["owner", "mode"])
def test_an_entry_that_another_user_could_have_written_is_not_read(
    folder, monkeypatch, capsys, how
):
    assert compilations() == 1
    (entry,) = folder.iterdir()
    if how == "mode":
        entry.chmod(0o664)
    else:
        monkeypatch.setattr(os, "getuid", lambda: entry.stat().st_uid + 1)
    monkeypatch.setattr(cache._Unpickler, "load", lambda _: pytest.fail("it was unpickled"))
    assert compilations() == 1
    assert capsys.readouterr().err.count("another user could have written it") == 1


def test_entries_are_private_whatever_the_umask(folder):
    before = os.umask(0)
    try:
        assert [compilations(), compilations()] == [1, 0]
    finally:
        os.umask(before)


@pytest.mark.parametrize("mode", [0o755, 0o770, 0o1777])
@pytest.mark.parametrize("linked", [False, True])
def test_a_folder_that_others_can_write_is_passed_over(folder, monkeypatch, capsys, mode, linked):
    (shared := folder / ("target" if linked else "hpcsim")).mkdir()
    shared.chmod(mode)
    if linked:
        (folder / "hpcsim").symlink_to(shared)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(folder))
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder / "home"))
    private = mode == 0o755
    assert cache.cache_root.__wrapped__() == (shared if private else folder / "home/hpcsim")
    assert ("another user can write to" in capsys.readouterr().err) != private
