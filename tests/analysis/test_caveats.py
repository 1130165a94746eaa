"""Caveats travel with their numbers, and what is printed is exact and can be selected."""

import csv
import inspect
import json
import shutil
import sys

import h5py
import numpy as np
import pytest

import hpcsim
import hpcsim_analysis as analysis
from experiments import FOREST_FIRE
from helpers import ROOT, case
from hpcsim_analysis import verbs
from hpcsim_analysis.finding import _promised
from hpcsim_analysis.verb import find_verb, verb_names

SMALL = case("small")


def test_a_caveat_is_in_the_table_the_csv_the_result_the_figure_and_the_report(
    run, analyze, tmp_path
):
    path = run(case("dying-host"))
    finding = analysis.steady(path)
    assert "not settled" in analyze("steady", path).out
    rows = list(csv.DictReader(analyze("steady", path, "--csv").out.splitlines()))
    assert all("not settled" in row["caveats"] for row in rows)
    assert any(note.startswith("not settled: ") and "Run longer" in note for note in finding.notes)
    assert "not settled" in finding.figure().get_supxlabel()
    analysis.report(path, tmp_path / "x.html")
    assert "<td class=caveats>not settled" in (tmp_path / "x.html").read_text()


def test_every_caveat_is_explained_by_a_note(run, tmp_path):
    path = run(FOREST_FIRE, replicas=3, press=[{"at": 90, "lightning": 1}], stop="any-extinct")
    with h5py.File(path, "r+") as file:
        file["done"][0, 2] = 0
    for finding in analysis.report(path, tmp_path / "x.html").values():
        for table in finding.tables.values():
            labels = {label for cell in table["caveats"].unique() for label in cell.split("; ")}
            assert "unfinished run" in labels
            assert labels <= {note.partition(": ")[0] for note in finding.notes}


def test_controls_are_told_apart_and_can_be_selected(run):
    path = run(SMALL, press=[{"at": 50}], sweep={"press.1.m": [0.3, 0.7]}, control=True)
    assert list(analysis.steady(path).table)[:3] == ["press.1.m", "control", "species"]
    twins = analysis.steady(path, where={"control": "yes"}).table
    assert set(twins["control"]) == {"yes"}
    chosen = analysis.response(path, where={"control": "no", "press.1.m": 0.7}).table
    assert chosen["long_vs_control"].notna().all()
    assert analysis.open_results(path)["control"].values.tolist() == ["no", "no", "yes", "yes"]


def test_a_dataset_never_mixes_two_runs(tmp_path):
    path = hpcsim.run(SMALL, tmp_path / "x.h5", quiet=True).path
    results, finding = analysis.open_results(path), analysis.theory(path)
    hpcsim.run(SMALL, path, overwrite=True, quiet=True)
    assert results["density"].sum("species").max() == pytest.approx(1)
    hpcsim.run(SMALL | {"size": 64}, path, overwrite=True, quiet=True)
    for read in results["pairs"].load, finding.figure:
        with pytest.raises(analysis.AnalysisError, match="has been replaced"):
            read()


@pytest.mark.parametrize(
    "seeds", [[20261222001, 20261222002], [3, 2**53 + 1, 2**53 + 2, 2**64 - 1]]
)
def test_whole_numbers_are_exact(run, analyze, seeds):
    path = run(SMALL, steps=4, sweep={"seed": seeds})
    assert analysis.open_results(path)["seed"].values.tolist() == seeds
    for seed in seeds:
        for form in [], ["--csv"]:
            lines = analyze("steady", path, "--where", f"seed={seed}", *form).out.splitlines()[1:]
            assert [line.replace(",", " ").split()[0] for line in lines] == [str(seed)] * 3


@pytest.mark.parametrize(
    "values", [{"from": 0.1, "to": 1, "count": 4, "log": True}, [0.5, 0.5000001, 0.5000002, 1e-7]]
)
def test_what_is_printed_can_be_selected(run, analyze, values):
    path = run(SMALL, steps=4, sweep={"m": values})
    printed = dict.fromkeys(
        line.split()[0] for line in analyze("steady", path).out.splitlines()[1:]
    )
    selected = [analysis.steady(path, where={"m": text}).table["m"].unique() for text in printed]
    assert np.concatenate(selected).tolist() == analysis.steady(path).table["m"].unique().tolist()
    assert analyze("steady", path, "--where", "m=0.2").code == 2


@pytest.mark.parametrize("name", ["passing", "sparse", "stopped"])
def test_files_of_format_1_are_judged_again_or_give_gaps(run, name):
    old = ROOT / f"tests/formats/v1/extinctions/{name}.h5"
    # All three have the replicas of this one, whose records of every step tell what became of them.
    with h5py.File(old.with_stem("passing")) as file:
        settings = json.loads(file.attrs["experiment"])["points"][0]["settings"]
        counts = file["counts"][0]
    keys = ("model", "species", "reactions", "size", "steps", "replicas", "parameters", "initial")
    seen, lifeless = counts.any(axis=1), ~counts[..., 1:].any(axis=2)
    ends = np.where(lifeless.any(axis=1), lifeless.argmax(axis=1), -1)
    with h5py.File(again := run({key: settings[key] for key in keys}), "r+") as file:
        file["counts"][0], file["last_counts"][0], file["seen"][0] = counts, counts[:, -1], seen
        file["extinction_time"][0] = np.where(seen & [False, True, True], ends[:, None], -1)
    was, now = (analysis.extinction(path).table.set_index("species") for path in (old, again))
    assert 0 < now.loc["adult", "probability"] < 1
    columns = ["probability", "mean_time", "time_if_extinct"]
    assert (was[columns].isna() | (was[columns] == now[columns])).all(axis=None)
    given = was.loc["adult", columns].notna().tolist()
    assert (
        given
        == {"passing": [True] * 3, "sparse": [True, False, False], "stopped": [False] * 3}[name]
    )


def test_the_columns_of_the_first_release_come_first(run, tmp_path):
    released = json.loads((ROOT / "tests/formats/v1/columns.json").read_text())
    findings = analysis.report(run(released["experiment"]), tmp_path / "x.html")
    for verb, tables in released["columns"].items():
        for name, columns in tables.items():
            assert list(findings[verb].tables[name])[: len(columns)] == columns


def test_adding_a_verb_is_adding_a_file(run, analyze, tmp_path, monkeypatch):
    source = (ROOT / "analysis/hpcsim_analysis/verbs/phases.py").read_text()
    source = source.replace("def phases(", "def outcomes(").replace("    phases,", "    outcomes,")
    folder = tmp_path / "more"
    folder.mkdir()
    (folder / "outcomes.py").write_text(source)
    monkeypatch.setattr(verbs, "__path__", [*verbs.__path__, str(folder)])
    path = run(SMALL)
    assert analyze("outcomes", path, "--plot", "x.png").out == analyze("phases", path).out
    assert "outcomes" in analysis.report(path, tmp_path / "x.html")
    del sys.modules["hpcsim_analysis.verbs.outcomes"]
    shutil.rmtree(folder)


def test_every_verb_is_public():
    assert set(verb_names()) <= set(analysis.__all__)


def test_the_calls_and_columns_of_the_second_release_are_all_there():
    for name, was in json.loads((ROOT / "tests/formats/v2/verbs.json").read_text()).items():
        verb = find_verb(name)
        assert {*was["arguments"]} <= {*inspect.signature(verb.function).parameters}
        assert {*was["options"]} <= {option.flag for option in verb.options}
        for table, columns in was["tables"].items():
            assert {*columns} <= _promised(verb.tables[table]), (name, table)
