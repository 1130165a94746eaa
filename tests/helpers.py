import contextlib
import os
import shutil
import signal
import subprocess
import sys
import time
import tomllib
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
BIN = Path(sys.executable).parent
PATH = f"{BIN}{os.pathsep}{os.environ['PATH']}"
HPCSIM = [sys.executable, "-m", "hpcsim"]

OWN_MOUNTS = ["unshare", "--mount", *(["--map-root-user"] if os.geteuid() else [])]
# Taken before any test starts MPI, which would leave its traces in it.
ENVIRONMENT = os.environ | {
    "PATH": PATH,
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "MPIR_CVAR_POLLS_BEFORE_YIELD": "1",
}


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


def launcher(ranks):
    return [shutil.which("mpiexec", path=PATH), "-n", str(ranks)] if ranks > 1 else []


def execute(*words, cwd=None, env=None, timeout=200, **options):
    done = subprocess.run(
        [str(word) for word in words],
        cwd=cwd,
        env=ENVIRONMENT | (env or {}),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
        **options,
    )
    return Outcome(done.returncode, done.stdout, done.stderr)


def command(*words, ranks=1, **options):
    """`hpcsim` as a user starts it."""
    return execute(*launcher(ranks), *HPCSIM, *words, **options)


def confined(script, *words, **options):
    """Runs a shell script in a mount namespace of its own. `"$@"` is the given command."""
    if not shutil.which("unshare") or execute(*OWN_MOUNTS, "true").code:
        pytest.skip("mount namespaces are not available")
    return execute(*OWN_MOUNTS, "sh", "-ec", script, "sh", *words, **options)


def failing(call, error, when=1, *paths):
    """Put before a command, this makes its nth such system call fail: on these paths, or any."""
    if not shutil.which("strace"):
        pytest.skip("strace is not installed")
    only = [word for path in paths for word in ("-P", str(path))]
    inject = f"inject={call}:error={error}:when={when}"
    return ["strace", "-qq", "-o", os.devnull, *only, "-e", f"trace={call}", "-e", inject]


def one_each(*commands):
    """A job of one rank for each of these commands."""
    words = [word for one in commands for word in (":", "-n", "1", *one)]
    return [launcher(2)[0], *words[1:]]


def aborted(code, wanted=1):
    """MPICH's launcher now and then mixes in the signal with which it killed the other ranks."""
    return code in (wanted, signal.SIGKILL, wanted | signal.SIGKILL)


def background(*words, ranks=1, **options):
    return subprocess.Popen(
        [*launcher(ranks), *HPCSIM, *map(str, words)],
        env=ENVIRONMENT,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.02)


def case(name):
    """One of the experiments in tests/cases."""
    return tomllib.loads((ROOT / f"tests/cases/{name}.toml").read_text())


def data(path):
    """Every dataset outside /provenance."""
    with h5py.File(path, locking=False) as file:
        return {name: item[...] for name, item in file.items() if isinstance(item, h5py.Dataset)}


def assert_same_data(one, other):
    ours, theirs = data(one), data(other)
    assert ours.keys() == theirs.keys()
    assert ours["done"].any()
    for name in ours:
        np.testing.assert_array_equal(ours[name], theirs[name], err_msg=name)


def mutate(monkeypatch, algorithm, **callees):
    """Has an algorithm of reactions call these kernels in place of its own."""
    from hpcsim.engines.reactions import tabulating

    def bind(template, plain=tabulating.bind, **shape):
        return plain(template, **shape | (callees if template is algorithm else {}))

    monkeypatch.setattr(tabulating, "bind", bind)


def settings(**keys):
    """As `--set` arguments, with `__` for a dot."""
    return [f"--set={key.replace('__', '.')}={value}" for key, value in keys.items()]


def z_scores(ours, theirs):
    """Differences of means along the first axis, in standard errors."""
    variance = sum(np.var(x, axis=0, ddof=1) / len(x) for x in (ours, theirs))
    gap = np.mean(ours, axis=0) - np.mean(theirs, axis=0)
    return np.divide(
        gap, np.sqrt(variance), out=np.where(gap == 0, 0.0, np.inf), where=variance > 0
    )


def descendants(pid):
    """The processes below one that a test started, parents first."""
    children = []
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        with contextlib.suppress(OSError):
            children += map(int, listing.read_text().split())
    return children + [below for child in children for below in descendants(child)]
