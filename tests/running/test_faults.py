"""Full disks, missing permissions and runs that cannot fit."""

import os
import resource
import sys

import pytest

import hpcsim
from helpers import HPCSIM, ROOT, aborted, command, confined, launcher, settings

pytestmark = pytest.mark.slow

# The disk has room when the run starts, and is filled once the file is laid out.
FILLING = """
mkdir disk; mount -t tmpfs -o size=40m none disk
(while [ ! -e disk/x.h5 ]; do sleep 0.02; done; cat /dev/zero >disk/ballast 2>/dev/null) &
"$@" && code=0 || code=$?
cp disk/x.h5 .; exit $code
"""


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    "options", [[], ["--set=size=2000", "--set=replicas=1", "--checkpoint-every=0"]]
)
def test_a_disk_that_fills_up_is_named_and_the_file_is_not_complete(tmp_path, ranks, options):
    words = [*launcher(ranks), *HPCSIM, "run", "itoh-press", "-o", "disk/x.h5", *options]
    code, _, err = confined(FILLING, *words, cwd=tmp_path)
    assert aborted(code) if ranks > 1 else code == 1
    assert ("No space left on device" in err, "Traceback" in err) == (True, False), err
    assert hpcsim.status(tmp_path / "x.h5").state != "finished"


def test_results_that_cannot_fit_on_the_disk_are_refused_with_the_estimate(tmp_path):
    script = 'mkdir disk; mount -t tmpfs -o size=2m none disk; "$@" || { echo $?; ls disk; }'
    _, out, err = confined(script, *HPCSIM, "run", "itoh-press", "-o", "disk/x.h5", cwd=tmp_path)
    assert (out, "10.5 MiB of disk" in err) == ("2\n", True)


@pytest.mark.parametrize("ranks", [1, 2])
def test_an_unwritable_folder_is_named(tmp_path, ranks):
    script = 'mkdir disk; mount -t tmpfs -o ro none disk; "$@"'
    code, _, err = confined(
        script, *launcher(ranks), *HPCSIM, "run", "itoh-press", "-o", "disk/x.h5", cwd=tmp_path
    )
    assert (code, err.count("Read-only file system")) == (2, 1)


def test_a_read_only_install_and_home_simply_work(tmp_path):
    script = f"""
    for folder in "{ROOT}" "{sys.prefix}"; do
        mount --bind "$folder" "$folder"; mount -o remount,ro,bind "$folder"
    done
    mkdir home; mount -t tmpfs -o ro none home
    unset XDG_CACHE_HOME NUMBA_CACHE_DIR; HOME=$PWD/home TMPDIR=$PWD/home "$@"
    """
    done = confined(script, *HPCSIM, "run", "itoh-press", *settings(replicas=2), cwd=tmp_path)
    assert done.code == 0, done.err


@pytest.mark.parametrize("output", ["no/such/folder.h5", "/dev/null"])
def test_an_impossible_output_is_refused(tmp_path, output):
    with pytest.raises(hpcsim.InputError, match="folder"):
        hpcsim.run("itoh-press", tmp_path / output)


def test_a_lattice_that_cannot_fit_in_memory_is_refused_with_the_estimate(tmp_path):
    with pytest.raises(hpcsim.InputError, match=r"needs about 1\.\d+ TiB of memory"):
        hpcsim.run("itoh-press", tmp_path / "x.h5", overrides={"size": 10**6})
    assert not list(tmp_path.iterdir())


def test_a_limit_on_the_process_counts_as_its_memory(tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30,) * 2)

    code, _, err = command("run", "itoh-press", "--set=size=70000", cwd=tmp_path, preexec_fn=limit)
    assert (code, "4 GiB is available" in err) == (2, True)


def test_a_truncated_results_file_is_named(run):
    path = run(model="prey-predator", size=9, steps=900)
    os.truncate(path, path.stat().st_size - 100)
    with pytest.raises(hpcsim.InputError, match="truncated"):
        hpcsim.status(path)
