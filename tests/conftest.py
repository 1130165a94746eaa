import contextlib
import io
import itertools
import os

import pytest
from hypothesis import settings

import hpcsim
import hpcsim_analysis.cli
from helpers import Outcome

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """With HPCSIM_NO_SKIPS, as in CI, a skipped test is a failed one."""
    report = yield
    if report.skipped and os.environ.get("HPCSIM_NO_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"{item.nodeid} was skipped: {report.longrepr}"
    return report


@pytest.fixture
def run(tmp_path):
    """Runs an experiment that is given by its keys, and returns the results file."""
    numbers = itertools.count()

    def run(base=None, /, **keys):
        path = tmp_path / f"run{next(numbers)}.h5"
        hpcsim.run({"seed": 1} | (base or {}) | keys, path, quiet=True)
        return path

    return run


def _in_process(main, *words):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = main([str(word) for word in words])
    return Outcome(code, out.getvalue(), err.getvalue())


@pytest.fixture
def analyze(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *words: _in_process(hpcsim_analysis.cli.main, *words)
