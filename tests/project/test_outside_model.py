"""A separate package adds a model through an entry point."""

import sys

import pytest

import hpcsim_analysis
from helpers import ROOT, assert_same_data, command, data, execute

pytestmark = pytest.mark.slow

EXPERIMENT = """
model = "forest-fire"
size = 64
steps = 40
replicas = 4
seed = 1
control = true
update = { scheme = "tiled" }
parameters = { lightning = 0 }
press = [{ at = 20, lightning = 1 }]
pulse = [{ at = 5, remove = 0.5 }]
"""


def test_an_installed_package_gets_ensembles_ranks_perturbations_and_analysis(tmp_path):
    site = tmp_path / "site"
    options = ["--no-build-isolation", "--no-deps", "--no-index", "--target", site]
    installed = execute(
        sys.executable, "-m", "pip", "install", *options, ROOT / "tests/outside_model"
    )
    assert installed.code == 0, installed.err
    (tmp_path / "fire.toml").write_text(EXPERIMENT)

    def run(name, *words, ranks=1):
        done = command(
            "run",
            "fire.toml",
            "-o",
            name,
            *words,
            ranks=ranks,
            cwd=tmp_path,
            env={"PYTHONPATH": str(site)},
        )
        assert done.code == 0, done.err
        return tmp_path / name

    alone = run("alone.h5")
    assert_same_data(alone, run("shared.h5", "--ranks-per-replica", 2, ranks=2))
    response = hpcsim_analysis.response(alone).table.query("species == 'tree'")
    assert (response["short_vs_control"] < -0.1).all()

    # An edit to a kernel must not be hidden by the cache.
    source = site / "forest_fire.py"
    source.write_text(source.read_text().replace("put(grid, site, FIRE)", "pass"))
    assert not data(run("edited.h5"))["counts"][..., 2].any()
