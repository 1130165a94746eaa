"""Figures, animations and reports never cost the user a file."""

import os
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from PIL import Image

import hpcsim
from helpers import confined

VALLEY = """
model = "prey-predator"
steps = 6
seed = 1
habitat = "valley > 0"
initial = "start.png"
maps.valley = { file = "valley.png" }
record.snapshots = [0, 3]
"""
# Each command, and the file to which it gives a name by itself.
UNNAMED = [
    (["report"], "valley.html"),
    (["animate"], "valley.gif"),
    (["series", "--plot", "."], "valley-series.png"),
]


@pytest.fixture
def valley(tmp_path):
    Image.fromarray(np.full((8, 8), 255, np.uint8)).save(tmp_path / "valley.png")
    Image.fromarray(np.arange(64, dtype=np.uint8).reshape(8, 8) % 3).save(tmp_path / "start.png")
    (tmp_path / "valley.toml").write_text(VALLEY)
    return hpcsim.run(tmp_path / "valley.toml", tmp_path, quiet=True).path


@pytest.mark.parametrize("name", ["valley.png", "start.png", "link.png"])
@pytest.mark.parametrize("history", ["as run", "moved", "no list of inputs"])
def test_a_figure_does_not_replace_a_map(analyze, valley, tmp_path, name, history):
    folder = tmp_path
    if history == "moved":
        (folder := tmp_path / "moved").mkdir()
        for path in tmp_path.glob("*.*"):
            shutil.move(path, folder)
    if history == "no list of inputs":  # as in formats 1 and 2
        with h5py.File(valley, "r+") as file:
            file["provenance"].attrs.pop("inputs", None)
    (folder / "link.png").symlink_to("valley.png")
    before = (folder / name).read_bytes()
    outcome = analyze("series", folder / "valley.h5", "--plot", folder / name)
    assert (outcome.code, "is an input of this run" in outcome.err) == (2, True)
    assert (folder / name).read_bytes() == before


def test_a_figure_does_not_replace_the_results(analyze, valley):
    before = valley.rename("results.png").read_bytes()
    assert analyze("series", "results.png", "--plot", "results.png").code == 2
    assert Path("results.png").read_bytes() == before


def test_a_figure_in_another_folder_may_have_the_name_of_a_map(analyze, valley):
    os.mkdir("figures")
    assert [analyze("series", valley, "--plot", "figures/valley.png").code for _ in "12"] == [0, 0]


@pytest.mark.parametrize(("words", "name"), UNNAMED)
def test_a_file_is_replaced_only_if_it_is_ours_or_was_named(analyze, valley, words, name):
    verb, *options = words
    Path(name).write_text("my own")
    outcome = analyze(verb, valley, *options)
    assert (outcome.code, f"{name} exists" in outcome.err) == (2, True)
    assert Path(name).read_text() == "my own"

    Path(name).chmod(0o640)
    assert analyze(verb, valley, "--plot" if options else "-o", name).code == 0
    assert analyze(verb, valley, *options).code == 0
    assert Path(name).stat().st_size > 1000
    assert Path(name).stat().st_mode & 0o777 == 0o640


def test_an_animation_has_all_its_frames(analyze, valley):
    assert analyze("animate", valley).code == 0
    with Image.open("valley.gif") as image:
        assert image.n_frames == 2


def test_a_link_is_written_through(analyze, valley):
    Path("link.svg").symlink_to("figure.svg")
    assert analyze("series", valley, "--plot", "link.svg").code == 0
    assert Path("link.svg").is_symlink()
    assert "<svg" in Path("figure.svg").read_text()


@pytest.mark.parametrize("words", ["report -o x.html", "animate -o x.gif", "series --plot x.pdf"])
@pytest.mark.slow
def test_a_full_disk_leaves_the_earlier_file_whole(valley, tmp_path, words):
    verb, option, name = words.split()
    script = f"""
        mkdir small; mount -t tmpfs -o size=4k none small; cd small; echo earlier > {name}
        "$@" || echo "exit $?"; ls -A; head -c 20 {name} | tr -cd 'a-z'
    """
    command = sys.executable, "-m", "hpcsim_analysis", verb, valley, option, name
    outcome = confined(script, *command, cwd=tmp_path)
    assert outcome.out.split() == ["exit", "2", name, "earlier"]
    assert outcome.err == f"hpcsim-analyze: cannot write {name}: No space left on device\n"
