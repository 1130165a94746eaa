"""The `hpcsim` command in one process."""

import json
import os
import pty
import subprocess
import sys

import h5py
import pytest
import xarray as xr

import hpcsim
from helpers import ENVIRONMENT, HPCSIM, assert_same_data, command, execute, settings
from hpcsim.running import progress

SMALL = ["itoh-press", *settings(size=8, replicas=3)]


def test_run_names_the_file_and_never_replaces_it_unasked(tmp_path):
    assert command("run", *SMALL, cwd=tmp_path).code == 0
    path = tmp_path / "itoh-press.h5"
    before = path.read_bytes()
    again = command("run", *SMALL, cwd=tmp_path)
    assert (again.code, "--overwrite" in again.err) == (2, True)
    assert command("run", *SMALL, "--overwrite", "--set", "m=-1", cwd=tmp_path).code == 2
    assert path.read_bytes() == before
    assert command("run", *SMALL, "--overwrite", "--set", "replicas=5", cwd=tmp_path).code == 0
    assert "finished, 5 of 5" in command("status", path).out
    assert list(tmp_path.iterdir()) == [path]


def test_the_experiment_file_cannot_be_the_output(tmp_path):
    (tmp_path / "x.toml").write_text(hpcsim.show_preset("itoh-press"))
    with pytest.raises(hpcsim.InputError, match="is an input"):
        hpcsim.run(tmp_path / "x.toml", tmp_path / "x.toml", overwrite=True)


def test_list_show_and_version():
    names = [line.split()[0] for line in command("list").out.splitlines()]
    assert names == list(hpcsim.list_presets())
    assert command("show", names[0]).out == hpcsim.show_preset(names[0])
    assert command("--version").out == f"hpcsim {hpcsim.__version__}\n"
    assert "Did you mean 'itoh-press'" in command("show", "ito-press").err


@pytest.mark.parametrize(
    "words", [[], ["run"], ["run", "x", "--set", "m"], ["run", "none.toml"], ["status", "none.h5"]]
)
def test_wrong_usage_is_one_line_and_exit_2(words, tmp_path):
    code, out, err = command(*words, cwd=tmp_path)
    assert (code, out, err.count("\n")) == (2, "", 1)


def test_a_drawn_seed_is_printed_and_repeats_the_run(tmp_path, capsys):
    experiment = {"model": "prey-predator", "size": 9, "steps": 5}
    first = hpcsim.run(experiment, tmp_path / "a.h5").path
    seed = int(capsys.readouterr().err.split("seed = ")[1].split()[0])
    assert_same_data(first, hpcsim.run(experiment | {"seed": seed}, tmp_path / "b.h5").path)


@pytest.mark.slow
def test_plan_needs_no_mpi_and_foretells_the_file(tmp_path):
    no_mpi = {"MPI4PY_LIBMPI": "/no/such/libmpi.so"}
    plan = command(
        "plan", "itoh-press", "--ranks", 1024, *settings(size=65536, replicas=2), env=no_mpi
    )
    assert "1024 ranks, 512 a replica" in plan.out
    overrides = {"size": 8, "replicas": 300}
    path = hpcsim.run("itoh-press", tmp_path / "x.h5", overrides=overrides, quiet=True).path
    assert hpcsim.plan("itoh-press", overrides=overrides).file_size == pytest.approx(
        path.stat().st_size, rel=0.05
    )


@pytest.mark.parametrize(
    ("size", "replicas", "memory", "each"),
    [
        (100, 1, "8G", 1),
        (4096, 8, "8G", 1),
        (4096, 2, "8G", 4),
        (4096, 1, "8G", 8),
        (32768, 8, "600M", 4),
    ],
)
@pytest.mark.slow
def test_layout_follows_the_work_and_the_memory(size, replicas, memory, each):
    plan = hpcsim.plan(
        "itoh-press", 8, overrides={"size": size, "replicas": replicas}, memory=memory
    )
    assert plan.ranks_per_replica == each


def test_work_is_balanced_by_cost():
    experiment = {
        "model": "prey-predator",
        "steps": 1000,
        "replicas": 3,
        "sweep": {"size": [50, 100, 150, 200, 250]},
    }
    assert hpcsim.plan(experiment, 4).seconds < 1.05 * hpcsim.plan(experiment).seconds / 4


def test_a_single_process_needs_no_mpi_library_and_imports_no_plotting(tmp_path):
    script = (
        "import sys, hpcsim; hpcsim.run({'model': 'prey-predator', 'size': 4, 'steps': 1});"
        "unwanted = 'mpi4py', 'matplotlib', 'pandas', 'hpcsim_analysis';"
        "print([name for name in unwanted if name in sys.modules])"
    )
    assert (
        execute(sys.executable, "-c", script, cwd=tmp_path, env={"MPI4PY_LIBMPI": "/no/such"}).out
        == "[]\n"
    )


def test_xarray_opens_the_file_and_it_describes_itself(run):
    path = run(
        model="prey-predator",
        size=[4, 6],
        steps=4,
        replicas=2,
        sweep={"m": [0.1, 0.2]},
        record={"every": 2, "snapshots": [4]},
    )
    with xr.open_dataset(path, engine="h5netcdf") as file:
        assert file["counts"].dims == ("point", "replica", "time", "species")
        pictured = (file["snapshots"] == 1).sum(["row", "column"]).values.ravel()
        assert file["counts"].sel(species="prey", time=4)[:, 0].values.tolist() == pictured.tolist()
        assert file["sweep_m"].values.tolist() == [0.1, 0.2]
        assert file.attrs["format_version"] == 3
        point = json.loads(file.attrs["experiment"])["points"][1]
    assert point["model"]["reactions"][2]["text"] == "predator -> empty @ m"
    assert point["stages"][0]["rates"] == [2, 2, 0.2]
    with h5py.File(path) as file:
        assert json.loads(file["provenance/runs"][0])["writer"] == "h5py"


def test_a_log_gets_few_lines_with_the_time_left(monkeypatch, capsys):
    now = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    meter = progress.Progress(total=7200, done=3600, shown=True)
    for now[0] in range(1, 3600):
        meter.update(now[0])
    lines = capsys.readouterr().err.splitlines()
    assert lines[0] == "50% after 5.0 s, about 60 min left"
    assert len(lines) < 20


def test_a_terminal_gets_a_bar(tmp_path):
    ours, theirs = pty.openpty()
    words = [*HPCSIM, "run", "itoh-press", "--set=replicas=100000", "--set=record.every=100"]
    with subprocess.Popen(words, stderr=theirs, cwd=tmp_path, env=ENVIRONMENT) as process:
        os.close(theirs)
        seen = b""
        while b"left" not in seen:
            seen += os.read(ours, 1000)
        process.terminate()
    os.close(ours)
    assert b"\r[---" in seen


def test_species_with_a_slash_or_a_dot_can_be_swept(run):
    sweep = {"initial.S/I": [0, 0.5], "initial.E. coli.count": [7]}
    keys = {"model": "reactions", "species": ["empty", "S/I", "E. coli"], "reactions": []}
    with xr.open_dataset(run(keys, size=8, steps=0, sweep=sweep), engine="h5netcdf") as file:
        assert file["sweep_initial.S%2FI"].values.tolist() == [0, 0.5]
        assert file["counts"].sel(species="E. coli").values.ravel().tolist() == [7, 7]


def test_names_are_printed_in_an_ascii_locale(tmp_path):
    env = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    assert "T\\xe4uber" in command("list", env=env).out
    experiment = {"model": "reactions", "species": ["empty", "Räuber"], "reactions": []}
    path = hpcsim.run(experiment | {"size": 4, "steps": 1}, tmp_path / "x.h5", quiet=True).path
    assert "R\\xe4uber" in execute("hpcsim-analyze", "series", path, env=env).out
