"""`model = "rules.py:MyModel"`: a model that needs no packaging."""

import json
import runpy
import shutil

import h5py
import pytest

import hpcsim
import hpcsim_analysis
from helpers import ROOT, aborted, assert_same_data, command, data
from hpcsim.kernels.cache import cache_root

pytestmark = pytest.mark.slow

FIRE = (ROOT / "tests/outside_model/forest_fire.py").read_text()
EXPERIMENT = """
model = "rules.py:ForestFire"
size = 64
steps = 30
replicas = 2
seed = 1
update = { scheme = "tiled" }
"""
SPLIT = {
    "rules.py": FIRE.replace("BARE, TREE, FIRE = range(3)", "from names import *\nimport names")
    .replace("below(stream, 4)", "names.any_way(stream)")
    .replace(" below,", ""),
    "names.py": "from hpcsim.modelling import below, kernel\nBARE, TREE, FIRE = range(3)\n"
    "@kernel\ndef any_way(stream):\n    return below(stream, 4)\n",
}


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "fire.toml").write_text(EXPERIMENT)
    (tmp_path / "rules.py").write_text(FIRE)
    return tmp_path


def run(folder, output, **options):
    return hpcsim.run(folder / "fire.toml", folder / output, quiet=True, **options).path


def test_a_file_a_class_and_two_files_on_two_ranks_give_the_same_data(folder):
    alone = run(folder, "alone.h5")
    assert data(alone)["counts"][..., 2].any()
    kind = runpy.run_path(str(folder / "rules.py"))["ForestFire"]
    assert_same_data(alone, run(folder, "class.h5", overrides={"model": kind}))
    for name, text in SPLIT.items():
        (folder / name).write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    words = "run", folder / "fire.toml", "-o", folder / "shared.h5", "--ranks-per-replica", 2
    done = command(*words, ranks=2, cwd="/")
    assert done.code == 0, done.err
    assert_same_data(alone, folder / "shared.h5")
    with h5py.File(folder / "shared.h5") as file:
        assert json.loads(file.attrs["experiment"])["model_source"] == SPLIT


@pytest.mark.parametrize("changed", SPLIT)
def test_a_changed_source_is_refused_on_resuming(folder, changed):
    for name, text in SPLIT.items():
        (folder / name).write_text(text)
    run(folder, "out.h5", max_time=0)
    (folder / changed).write_text(SPLIT[changed].replace("4)", "3)"))
    with pytest.raises(hpcsim.InputError, match=f"source has changed in {changed}, first at line"):
        run(folder, "out.h5", resume=True)
    (folder / changed).write_text(SPLIT[changed])
    assert_same_data(run(folder, "out.h5", resume=True), run(folder, "fresh.h5"))


def test_a_table_that_has_changed_in_its_own_file_is_refused_on_resuming(folder):
    table = folder / "table.txt"
    text = FIRE.replace("rules.seeding", "TABLE[1]")
    (folder / "rules.py").write_text(f"import numpy\nTABLE = numpy.loadtxt({str(table)!r})\n{text}")
    table.write_text("0.5 0.5")
    run(folder, "out.h5", max_time=0)
    table.write_text("0.5 0.4")
    with pytest.raises(hpcsim.InputError, match="the model's TABLE has changed"):
        run(folder, "out.h5", resume=True)


def test_an_empty_that_is_not_first_gets_a_note(folder):
    (folder / "rules.py").write_text(FIRE.replace('"fire")', '"empty")'))
    assert "Put empty first" in str(hpcsim.plan(folder / "fire.toml"))


def test_the_analysis_shows_the_source_and_never_runs_it(folder):
    trace = folder / "ran"
    (folder / "rules.py").write_text(f"{FIRE}\nopen({str(trace)!r}, 'w').close()  # <script>\n")
    path = run(folder, "out.h5")
    trace.unlink()
    hpcsim_analysis.report(path, folder / "out.html")
    assert "# &lt;script&gt;" in (folder / "out.html").read_text()
    assert not trace.exists()
    (folder / "rules.py").write_text(FIRE)
    other = run(folder, "other.h5", overrides={"seed": 2})
    with pytest.raises(hpcsim_analysis.AnalysisError, match="source"):
        hpcsim_analysis.series([path, other])


def test_only_an_edit_to_a_rule_compiles_anything(folder):
    """The rules are a named tuple, which is another class after every edit."""
    text = FIRE.replace("class ", 'Own = namedtuple("Own", "seeding lightning")\n\nclass ')
    text = f"from collections import namedtuple\n{text}\n    def rules(self, values):\n"
    text += "        return Own(**values)\n"
    shutil.copytree(
        cache_root(),
        cache := folder / "hpcsim",
        ignore=lambda _, names: [name for name in names if not name.endswith(".nbc")],
    )

    def compiled_after(old, new):
        (folder / "rules.py").write_text(text.replace(old, new))
        before = {path: path.stat().st_ino for path in cache.iterdir()}
        where = {"NUMBA_CACHE_DIR": str(folder)}
        done = command("run", folder / "fire.toml", "-o", folder, "--overwrite", env=where)
        assert (done.code, "note" in done.err) == (0, False), done.err
        return sum(before.get(path) != path.stat().st_ino for path in cache.iterdir())

    compiled_after("", "")
    assert compiled_after("@kernel", "# A comment.\n\n@kernel") == 0
    assert compiled_after("stream):\n", 'stream):\n    """A docstring."""\n') == 0
    assert compiled_after("Parameter(0.5", "Parameter(0.6") == 0
    assert compiled_after("site, FIRE)", "site, TREE)") == 1
    assert not data(folder / "fire.h5")["counts"][..., 2].any()


def test_a_constant_that_changes_within_a_program_takes_effect(folder):
    """As when one cell of a notebook is run again."""
    scope = {"__name__": "notebook", "LIGHTNING": 0.01}
    exec(FIRE.replace("rules.lightning", "LIGHTNING"), scope)
    burning = []
    for scope["LIGHTNING"] in 0.01, 0.0:
        path = run(folder, "out.h5", overrides={"model": scope["ForestFire"]}, overwrite=True)
        burning.append(bool(data(path)["counts"][..., 2].any()))
    assert burning == [True, False]


def test_a_mistake_that_shows_late_on_one_rank_ends_all_with_its_line(folder):
    (folder / "rules.py").write_text(FIRE.replace("site, FIRE)", "site, FIRE + 1)"))
    changes = "--set=lightning=1e-7", "--set=steps=100000", "--set=record.every=1000"
    done = command("run", "fire.toml", *changes, "--ranks-per-replica", 2, ranks=2, cwd=folder)
    assert (aborted(done.code, 2), "Traceback" in done.err) == (True, False)
    assert "rules.py, line 14: put(grid, site, FIRE + 1)" in done.err
    assert (folder / "fire.h5").exists()


def test_a_misspelt_attribute_gets_a_note_and_the_file_is_never_the_output(folder):
    (folder / "rules.py").write_text(FIRE.replace("initial", "intial"))
    note = "rules.py, line 24: hpcsim does not read 'intial'. Did you mean 'initial'?"
    assert note in str(hpcsim.plan(folder / "fire.toml"))
    with pytest.raises(hpcsim.InputError, match="is an input of this run"):
        run(folder, "rules.py", overwrite=True)
