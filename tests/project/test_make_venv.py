"""`make demo` takes a Python for which the dependencies exist, or says in one line what to do."""

import shutil

from helpers import ROOT, execute

# Answers as a Python of this version would, whose pip either works or finds no h5py.
PYTHON = """#!/bin/sh
case "$1 $2" in
"-c "*) echo {version} ;;
"-m venv") mkdir -p "$3/bin" && cp "$0" "$3/bin/python" ;;
"-m pip") {pip} ;;
esac
"""
NO_WHEEL = "seq 500; echo 'ERROR: No matching distribution found for h5py'; exit 1"


def make_venv(folder, pythons):
    for name, (version, pip) in pythons.items():
        (folder / name).write_text(PYTHON.format(version=version, pip=pip))
        (folder / name).chmod(0o755)
    for tool in ["mktemp", "rm", "grep", "cat", "tail", "cut", "mkdir", "cp", "seq"]:
        (folder / tool).symlink_to(shutil.which(tool))
    alone = {"PATH": str(folder), "PYENV_ROOT": str(folder), "PYTHON": ""}
    return execute("/bin/sh", ROOT / "make-venv.sh", "env", cwd=folder, env=alone)


def test_another_python_is_taken_if_the_first_is_too_new(tmp_path):
    done = make_venv(tmp_path, {"python3": ("3.15", NO_WHEEL), "python3.12": ("3.12", "true")})
    assert (done.code, done.err) == (0, "")
    assert "3.12" in (tmp_path / "env/bin/python").read_text()


def test_with_no_other_one_line_says_what_to_do(tmp_path):
    code, _, err = make_venv(tmp_path, {"python3": ("3.15", NO_WHEEL)})
    assert (code, err.count("\n"), "PYTHON=python3.14" in err, "h5py" in err) == (2, 1, True, True)
    assert not (tmp_path / "env").exists()
