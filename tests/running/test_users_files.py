"""A run and a plan replace or remove only what hpcsim wrote, or what the user named."""

import os
from pathlib import Path

import h5py
import numpy as np
import pytest
from PIL import Image

import hpcsim
from helpers import HPCSIM, assert_same_data, confined

SMALL = {"model": "prey-predator", "size": 8, "steps": 5, "seed": 1}


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def contents():
    return {str(path): path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", ["valley.png", "start.png", "other.png", "link.png"])
def test_a_plans_figure_does_not_replace_a_map(name):
    for value, one in enumerate(["start.png", "valley.png", "other.png"]):
        Image.fromarray(np.full((8, 8), value, np.uint8)).save(one)
    os.symlink("valley.png", "link.png")
    maps = {"maps": {"valley": {"file": "valley.png"}}, "initial": "start.png"}
    sweep = {"sweep": {"maps.valley.file": ["valley.png", "other.png"]}}
    before = contents()
    with pytest.raises(hpcsim.InputError, match="is an input of this run"):
        hpcsim.plan(SMALL | maps | sweep, plot=name)
    assert contents() == before


@pytest.mark.slow
@pytest.mark.parametrize("name", ["x.png", "x.pdf"])
def test_a_plans_figure_on_a_full_disk_leaves_the_earlier_one(name):
    script = f"""
        mkdir small; mount -t tmpfs -o size=4k none small; cd small; echo earlier > {name}
        "$@" || echo "exit $?"; ls -A; head -c 20 {name} | tr -cd 'a-z'
    """
    outcome = confined(script, *HPCSIM, "plan", "itoh-press", "--set=replicas=1", "--plot", name)
    assert outcome.out.split() == ["exit", "2", name, "earlier"]
    assert outcome.err == f"hpcsim: error: cannot write {name}: No space left on device\n"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("thesis.draft", "Chapter 1"),
        ("thesis.lock", ""),
        ("thesis.checkpoints/notes.txt", "Chapter 1"),
        ("thesis.checkpoints/2024-01.json", "{}"),
        ("thesis.checkpoints/1-2.face.piece", "Chapter 1"),
    ],
)
def test_files_beside_the_results_are_left_as_they_were(name, text):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(text)
    hpcsim.run(SMALL, "thesis", max_time=0, quiet=True)
    assert hpcsim.run(SMALL | {"replicas": 2}, "thesis", extend=True, quiet=True).done == 2
    assert (contents().keys(), Path(name).read_text()) == ({"thesis", name}, text)


@pytest.mark.parametrize(
    "name",
    [
        "thesis.lock",
        "thesis.lock/notes.txt",
        "thesis.checkpoints",
        "thesis.checkpoints/2024-11.json",
        "thesis.checkpoints/0-0.draft",
    ],
)
def test_a_file_whose_name_the_run_needs_is_refused(name):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text("Chapter 1")
    with pytest.raises(hpcsim.InputError, match="is in the way of this run"):
        hpcsim.run(SMALL, "thesis", overwrite=True)
    assert contents() == {name: b"Chapter 1"}


def test_a_link_with_the_locks_name_is_not_written_through():
    Path("chapter").touch()
    os.symlink("chapter", "thesis.lock")
    with pytest.raises(hpcsim.InputError, match="is in the way of this run"):
        hpcsim.run(SMALL, "thesis")
    assert Path("thesis.lock").is_symlink()


def test_what_a_killed_run_has_left_is_cleared_away():
    os.mkdir("x.h5.checkpoints")
    Path("x.h5.checkpoints/0-0.draft").write_text('{"format_v')
    Path("x.h5.checkpoints/0-1.0123456789ab.0.piece").touch()
    Path("x.h5.hpcsim-draft").write_text("half of a file")
    hpcsim.run(SMALL, "x.h5", quiet=True)
    assert os.listdir() == ["x.h5"]


def test_overwrite_replaces_another_kind_of_file_only_if_that_is_named():
    with h5py.File("experiment.h5", "w") as file:
        file["survey"] = [1, 2, 3]
    before = contents()
    with pytest.raises(hpcsim.InputError, match="is not a results file"):
        hpcsim.run(SMALL, overwrite=True)
    assert contents() == before
    hpcsim.run(SMALL, "experiment.h5", overwrite=True, quiet=True)
    os.truncate("experiment.h5", 5000)
    assert hpcsim.run(SMALL, overwrite=True, quiet=True).state == "finished"


def annotated(experiment=SMALL):
    return h5py.File(hpcsim.run(experiment, "x.h5", quiet=True).path, "r+")


def extended(experiment):
    return h5py.File(hpcsim.run(experiment, "x.h5", extend=True, quiet=True).path)


@pytest.mark.parametrize(
    "name", ["sweep_summary", "map", "zone", "control", "snapshots", "map_files/a", "provenance/a"]
)
def test_an_extension_keeps_a_dataset_of_any_name(name):
    with annotated() as file:
        file.create_dataset(name, data=[1.5, 2.5], compression="gzip").attrs["unit"] = "m"
    with extended(SMALL | {"steps": 9}) as file:
        assert (file[name][...].tolist(), file[name].attrs["unit"]) == ([1.5, 2.5], "m")


def test_an_extension_keeps_links_as_links():
    with annotated() as file:
        file["soft"], file["dangling"] = h5py.SoftLink("/counts"), h5py.SoftLink("/nothing")
        file["outside"] = h5py.ExternalLink("missing.h5", "/survey")
        file["hard"] = file["fits/hard"] = file["counts"]
        file["fits/circle"] = file["fits"]
        file["fits"].attrs["of"] = file["counts"].ref
        file["fits/sources"] = np.array([file["pairs"].ref, h5py.Reference()], h5py.ref_dtype)
    with extended(SMALL | {"steps": 9}) as file:
        links = [file.get(name, getlink=True) for name in ("soft", "dangling", "outside")]
        assert [link.path for link in links] == ["/counts", "/nothing", "/survey"]
        assert links[2].filename == "missing.h5"
        assert file["hard"] == file["fits/hard"] == file[file["fits"].attrs["of"]] == file["counts"]
        assert file["fits/circle"] == file["fits"]
        assert (file[file["fits/sources"][0]], bool(file["fits/sources"][1])) == (file["pairs"], 0)


def test_an_extension_keeps_attributes_on_what_hpcsim_wrote():
    names = "counts", "time", "point", "sweep_m", "provenance", "provenance/runs", "map_files/wet"
    first = SMALL | {"maps": {"wet": np.eye(8)}, "sweep": {"m": [0.3]}}
    with annotated(first) as file:
        for name in names:
            file[name].attrs["checked"] = np.float32(1.5)
        file["counts"].attrs["long_name"] = "voles"
    with extended(first | {"sweep": {"m": [0.2, 0.3]}}) as file:
        assert [file[name].attrs["checked"].dtype for name in names] == [np.float32] * len(names)
        assert file["counts"].attrs["long_name"] == "voles"
        assert file["point"].attrs["NAME"].split()[-1] == b"2"


def test_an_extension_keeps_the_axes_of_a_dataset_that_have_not_changed():
    with annotated() as file:
        file["fits/mean"], file["fits/year"] = np.ones((6, 3, 2)), [1990, 2000]
        file["fits/year"].make_scale("year")
        for axis, name in zip(
            file["fits/mean"].dims, ["time", "species", "fits/year"], strict=True
        ):
            axis.attach_scale(file[name])
    with extended(SMALL | {"steps": 9}) as file:
        axes = [[scale.name for scale in axis.values()] for axis in file["fits/mean"].dims]
        assert axes == [[], ["/species"], ["/fits/year"]]


def test_an_extension_takes_none_of_the_users_datasets_for_its_own(run):
    first = SMALL | {"steps": 6, "record": {"every": 4}, "pulse": [{"at": 1, "remove": 0.1}]}
    later = first | {"steps": 9, "pulse": [*first["pulse"], {"at": 6, "remove": 0.1}]}
    with annotated(first) as file:
        file["last_seen"], file["extra_seen"] = [1], [2]
    extended(later).close()
    with h5py.File("x.h5", "r+") as file:
        assert [file.pop(name)[0] for name in ("last_seen", "extra_seen")] == [1, 2]
    assert_same_data("x.h5", run(later))


@pytest.mark.parametrize("name", ["control", "region"])
def test_an_extension_that_would_lose_an_addition_is_refused(name):
    with annotated() as file:
        region = np.array([file["counts"].regionref[0]], h5py.regionref_dtype)
        file[name] = region if name == "region" else [1]
    before = contents()
    with pytest.raises(hpcsim.InputError, match=f"keep what was added to it at /{name}"):
        extended(SMALL | {"control": True})
    assert contents() == before
