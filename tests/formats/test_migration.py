"""Another release's unfinished file is finished by this one, and keeps all that it had stored.

Nothing here depends on which random numbers today's kernels draw.
"""

import errno
import json
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import hpcsim
import hpcsim_analysis as analysis
from helpers import data
from hpcsim.storage import create

HERE = Path(__file__).parent
SAMPLES = [f"{path.parent.name}/{path.stem}" for path in sorted(HERE.glob("v*/*.h5"))]
RELEASES = {"v1": "0.1.0+7702281", "v2": "0.1.0+0c5d679"}
SMALL = {"model": "prey-predator", "size": [12, 14], "steps": 8, "replicas": 2, "seed": 1}
_KEYS = "model", "species", "reactions", "size", "steps", "replicas", "initial", "stop"


@pytest.fixture
def copy(tmp_path):
    """Copies a sample, and returns its path and its experiment."""

    def copy(name):
        source = HERE / f"{name}.h5"
        path = shutil.copytree(source.parent, tmp_path / source.parent.name) / source.name
        if source.with_suffix(".json").exists():
            return path, json.loads(source.with_suffix(".json").read_text())["experiment"]
        with h5py.File(path) as file:
            settings = json.loads(file.attrs["experiment"])["points"][0]["settings"]
        every = {"record": {"every": settings["record"]["every"]}}
        return path, {key: settings[key] for key in _KEYS} | every

    return copy


def resume(experiment, path, **options):
    return hpcsim.run(experiment, path, resume=True, quiet=True, **options)


def extend(experiment, path):
    return hpcsim.run(experiment, path, extend=True, quiet=True)


def begun_by(path):
    with h5py.File(path) as file:
        return file["provenance/begun_by"][...].tolist()


def stored(path, point=0):
    """All that is whole of the samples' two begun replicas: the first, and some of the second."""
    found = {}
    with h5py.File(path) as file:
        reached = file["last_step"][point, 1]
        steps = {name: file[name][...] for name in ("time", "snapshot_time")}
        steps["extra"] = file["extra_steps"][point] if "extra_steps" in file else None
        for name, item in file.items():
            axes = [axis[0].name[1:] for axis in getattr(item, "dims", ()) if len(axis)]
            if axes[1:] and axes[1].endswith("replica"):
                found[name, 0] = item[point, 0]
                if item.shape[1] > 1 and axes[2:] and axes[2] in steps:
                    found[name, 1] = item[point, 1][steps[axes[2]] <= reached]
    return found


def assert_kept(before, path, point=0):
    now = data(path)
    for (name, replica), values in before.items():
        box = tuple(map(slice, values.shape))
        assert_array_equal(now[name][point, replica][box], values, err_msg=name, strict=True)


def marked(path):
    """What is stored, with a first record that no replica which started again would write."""
    with h5py.File(path, "r+") as file:
        file["pairs"][0, :, 0, 0] += 1000
    return stored(path)


@pytest.mark.parametrize("name", SAMPLES)
def test_an_unfinished_file_is_finished_with_every_record_kept(copy, run, capsys, name):
    path, experiment = copy(name)
    before, release = marked(path), RELEASES[name[:2]]
    assert hpcsim.status(path).releases == [release]
    status = resume(experiment, path)
    assert (status.state, status.releases) == ("finished", [release, hpcsim.__version__])
    assert f"Written by hpcsim {release}, and then {hpcsim.__version__}" in str(status)
    notes = capsys.readouterr().err
    assert (
        f"is migrated from hpcsim {release}" in notes,
        "repeat" in notes or " again" in notes,
    ) == (True, False)
    assert_kept(before, path)
    assert not [*path.parent.glob(f"{path.name}.*")]
    assert begun_by(path) == [[1, 1], *[[0, 0]] * ("sweep" in experiment)]
    with h5py.File(path) as file, h5py.File(run(experiment)) as fresh:
        assert (file.attrs["format_version"], [*file]) == (3, [*fresh])
    series = analysis.series(path).table
    assert (series["replicas"] == 2).all()
    assert series["mean"].notna().all()
    for verb in analysis.steady, analysis.extinction, analysis.response, analysis.snapshots:
        assert len(verb(path).table)
    analysis.open_results(path).load()


@pytest.mark.parametrize("folder", RELEASES)
def test_it_goes_on_from_the_checkpointed_lattice(copy, folder):
    path, experiment = copy(f"{folder}/frozen")
    lattice = data(path)["snapshots"][0, 1, 0]
    assert 0 < lattice.mean() < 1
    assert_array_equal(data(resume(experiment, path).path)["snapshots"][0, 1, 1], lattice)


@pytest.mark.parametrize("ahead", [0, 1])
def test_records_ahead_of_a_checkpoint_are_kept_beside_it(copy, ahead):
    path, experiment = copy("v2/crowds")
    with h5py.File(path, "r+") as file:
        begun = (file["done"][...] == 0) & (file["last_step"][...] > 0)
        file["last_step"][...] += ahead * begun
    before = path.read_bytes()
    resume(experiment, path)
    assert [one.read_bytes() for one in path.parent.glob("*.earlier")] == [before] * ahead


def test_it_goes_on_in_the_same_random_habitat(copy):
    path, experiment = copy("v2/maps")
    found = data(resume(experiment, path).path)
    for name in "habitable_sites", "habitable_bonds", "zone_sites":
        assert (found[name][0, 1, 2:] == found[name][0, 1, 2]).all()


@pytest.mark.parametrize("name", ["v1/sites", "v1/herds", "v1/crowds", "v2/maps"])
def test_it_is_migrated_and_extended_at_once(copy, name):
    path, experiment = copy(name)
    before, later = marked(path), experiment | {"replicas": 3, "control": True}
    later |= {"sweep": {"m": [0.2, 0.3, 0.5]}} if "sweep" in experiment else {}
    place = int("sweep" in experiment)
    for replicas in 3, 4:
        assert extend(later | {"replicas": replicas}, path).state == "finished"
        assert_kept(before, path, place)
        assert begun_by(path)[place] == [1, 1, 0, 0][:replicas]
        assert np.sum(begun_by(path)) == 2
        assert hpcsim.status(path).releases == [RELEASES[name[:2]], hpcsim.__version__]


@pytest.mark.parametrize("go_on", [resume, extend])
def test_a_finished_file_is_left_as_it_is(copy, capsys, go_on):
    path, experiment = copy("v1/extinctions/sparse")
    assert go_on(experiment, path).releases == [RELEASES["v1"]]
    assert path.read_bytes() == (HERE / "v1/extinctions/sparse.h5").read_bytes()
    assert "migrated" not in capsys.readouterr().err


def test_what_format_1_lacked_is_derived_or_a_gap(copy):
    path, experiment = copy("v1/extinctions/sparse")
    old = data(path)
    extend(experiment | {"replicas": 20}, path)
    now, opened = data(path), analysis.open_results(path).isel(point=0)
    assert_array_equal(now["last_counts"][0, :16], old["counts"][0, :, -1])
    assert (now["seen"][0, :16] >= old["counts"][0].any(axis=1)).all()
    assert opened["last_counts"].notnull().all()
    for name in "seen", "count_sums":
        assert opened[name][:16].isnull().all()
        assert opened[name][16:].notnull().all()


def test_a_last_step_between_records_is_a_gap(copy):
    path, experiment = copy("v1/frozen")
    opened = analysis.open_results(resume(experiment, path).path).isel(point=0)
    assert opened["last_counts"].notnull().all("species").values.tolist() == [False, True]
    assert analysis.series(path).table["time"].max() == 6


@pytest.mark.parametrize("name", ["passing", "sparse", "stopped"])
def test_the_analysis_of_format_1_is_the_same_after_a_migration(copy, name):
    path, experiment = copy(f"v1/extinctions/{name}")
    verbs = analysis.series, analysis.steady, analysis.extinction
    before = [verb(path).table for verb in verbs]
    extend(experiment | {"sweep": {"seed": [1, 2]}}, path)
    for verb, table in zip(verbs, before, strict=True):
        now = verb(path, where={"seed": 1}).table
        assert now[table.columns].equals(table), verb


def test_a_run_keeps_the_background_that_format_1_gave_it(copy):
    path, experiment = copy("v1/frozen")
    for replicas in 2, 3:
        extend(experiment | {"replicas": replicas}, path)
        with h5py.File(path) as file:
            assert json.loads(file.attrs["experiment"])["points"][0]["empty"] is None
        finding = analysis.extinction(path)
        assert finding.table["species"].tolist() == ["plant", "any"]
        assert "pulse refills" in " ".join(finding.notes)


def test_a_migrated_file_joins_one_that_is_not(copy, tmp_path):
    path, experiment = copy("v1/extinctions/passing")
    with h5py.File(other := shutil.copy(path, tmp_path / "other.h5"), "r+") as file:
        file.attrs["experiment"] = file.attrs["experiment"].replace('"seed": 1', '"seed": 2')
    extend(experiment | {"replicas": 17}, path)
    assert set(analysis.series([path, other]).table["replicas"]) == {33}


@pytest.mark.parametrize("links", [True, False])
def test_records_that_must_be_drawn_again_are_kept_beside_it(copy, capsys, monkeypatch, links):
    """More steps for replicas with no last lattice. Those that had stopped start again too."""

    def refuse(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    if not links:
        monkeypatch.setattr(os, "link", refuse)
    path, experiment = copy("v1/extinctions/stopped")
    with h5py.File(path, "r+") as file:
        file["ending"][0, 0], file["last_step"][0, 0] = 0, experiment["steps"]
    (own := Path(f"{path}.earlier")).write_text("Chapter 1")
    before, later = path.read_bytes(), experiment | {"steps": 25, "seed": 1}
    extend(later, path)
    assert (Path(f"{path}.earlier2").read_bytes(), own.read_text()) == (before, "Chapter 1")
    assert f"is kept as {path}.earlier2" in capsys.readouterr().err
    assert not np.any(begun_by(path))
    fresh = hpcsim.run(later | {"update": {"method": "attempts"}}, path.parent / "x.h5", quiet=True)
    for name, values in data(fresh.path).items():
        assert_array_equal(data(path)[name], values, err_msg=name)


def test_replicas_with_no_tally_do_not_dilute_a_shortfall(run):
    pulse = {"at": 0, "add": {"prey": {"count": 900}}}
    experiment = SMALL | {"initial": {"prey": {"count": 68}}, "pulse": [pulse]}
    with h5py.File(path := run(experiment), "r+") as file:
        del file["shortfalls"], file["addition"], file.attrs["hpcsim_version"]
        file.attrs["format_version"] = 2
    notes = analysis.series(extend(experiment | {"replicas": 3}, path).path).notes
    assert "room for only 100 of 900 prey" in " ".join(notes)


def test_derived_values_and_a_users_additions_are_no_obstacle(run):
    """As a later release of the same format would find this one's file."""
    with h5py.File(path := run(SMALL), "r+") as file:
        experiment = json.loads(file.attrs["experiment"])
        experiment["points"][0]["stages"][0] |= {"rates": [7, 7, 7], "windows": 99}
        file.attrs.update(experiment=json.dumps(experiment), hpcsim_version="0.2.9", site="Kent")
        file["survey/plots"] = [1, 2, 3]
        file["done"][0, 1] = file["last_step"][0, 1] = 0
    path.chmod(0o640)
    assert resume(SMALL, path).releases == ["0.2.9", hpcsim.__version__]
    assert (begun_by(path), path.stat().st_mode & 0o777) == ([[1, 0]], 0o640)
    with h5py.File(path) as file:
        assert (file.attrs["site"], file["survey/plots"][...].tolist()) == ("Kent", [1, 2, 3])


@pytest.mark.parametrize("name", ["v1/frozen", "v2/frozen"])
@pytest.mark.parametrize("moment", ["before the rename", "after the rename"])
def test_a_failure_during_the_migration_loses_nothing(copy, monkeypatch, name, moment):
    path, experiment = copy(name)
    before, rename = marked(path), create.replace_durably

    def fail(draft, target):
        if moment == "after the rename":
            rename(draft, target)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(create, "replace_durably", fail)
        with pytest.raises(KeyboardInterrupt):
            resume(experiment, path)
    assert resume(experiment, path).state == "finished"
    assert_kept(before, path)


def test_a_new_file_names_its_release(run):
    with h5py.File(path := run(SMALL)) as file:
        assert file.attrs["hpcsim_version"] == hpcsim.__version__
        assert ("earlier_releases" in file.attrs, "provenance/begun_by" in file) == (False, False)
    assert hpcsim.status(path).releases == [hpcsim.__version__]
