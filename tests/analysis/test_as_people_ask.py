"""Paths, selections and names as people give them, and runs that are long or wide."""

import csv
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from matplotlib import font_manager
from scipy.integrate import solve_ivp

import hpcsim_analysis as analysis
from experiments import oddly_named
from hpcsim_analysis import formatting
from hpcsim_analysis.figures import fonts

SMALL = {"model": "prey-predator", "size": 12, "steps": 20, "record": {"snapshots": [0, 20]}}


def test_a_tilde_is_the_home_folder(run, analyze, tmp_path, monkeypatch):
    name = run(SMALL).name
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir("/")
    assert analysis.open_results(f"~/{name}").sizes["time"] == 21
    analysis.series(f"~/{name}").plot("~/a.png")
    assert analyze("animate", f"~/{name}", "--output=~/b.gif").code == 0
    assert {"a.png", "b.gif"} < {path.name for path in tmp_path.iterdir()}


@pytest.mark.parametrize(
    ("verb", "flag", "name"),
    [
        ("report", "-o", "run0.html"),
        ("animate", "-o", "run0.gif"),
        ("series", "--plot", "run0-series.png"),
    ],
)
def test_a_folder_gets_a_file_inside_it(run, analyze, tmp_path, verb, flag, name):
    code, _, err = analyze(verb, run(SMALL), flag, "figures/")
    assert (code, err.splitlines()[-1]) == (0, f"hpcsim-analyze: wrote figures/{name}")
    assert (tmp_path / "figures" / name).is_file()


@pytest.mark.parametrize(
    "wanted",
    [np.array([0.2, 0.4], "f4"), pd.Series([0.2, 0.4]), {0.2, 0.4}, np.linspace(0.1, 0.4, 4)[1::2]],
)
def test_where_takes_any_collection(run, wanted):
    path = run(SMALL, sweep={"m": [0.2, 0.3, 0.4], "size": [5, 6, 7]})
    table = analysis.steady(path, where={"m": wanted, "size": np.int64(6)}).table
    assert table[["m", "size"]].drop_duplicates().values.tolist() == [[0.2, 6], [0.4, 6]]


@pytest.fixture
def chinese(run):
    fonts._family_with.cache_clear()
    yield run(oddly_named("草", "兔", "狐"))
    fonts._family_with.cache_clear()


def legend(finding):
    return finding.figure().legends[0].texts[0]


def test_chinese_names_are_drawn_with_a_font_that_has_them(chinese, analyze):
    if not fonts._family_with("草"):
        pytest.skip("no Chinese font is installed")
    text = legend(analysis.series(chinese))
    font = font_manager.get_font(font_manager.findfont(text.get_fontfamily()[-1]))
    assert (text.get_text(), bool(font.get_char_index(ord("草")))) == ("草", True)
    for ending in "png", "svg", "pdf":  # a missing letter would warn, which is an error here
        assert analyze("series", chinese, "--plot", f"x.{ending}").err.count("\n") == 1


def test_without_such_a_font_one_note_says_so(chinese, analyze, monkeypatch):
    monkeypatch.setattr(fonts, "_installed", list)
    assert legend(analysis.series(chinese)).get_text() == "[8349]"
    assert "[8349] is 草" in analyze("series", chinese, "--plot", "x.png").err


def test_text_and_csv_do_not_depend_on_how_they_are_cut_up(run, analyze, monkeypatch):
    path = run(SMALL, steps=120, replicas=2, stop="any-extinct", sweep={"m": [0.25, 3]})
    whole = [analyze("series", path, *more).out for more in ([], ["--csv"])]
    monkeypatch.setattr(formatting, "_CHUNK", 7)
    assert [analyze("series", path, *more).out for more in ([], ["--csv"])] == whole
    plain = analysis.series(path).table.to_csv(index=False, lineterminator="\n")
    assert list(csv.reader(whole[1].splitlines())) == list(csv.reader(plain.splitlines()))


def test_a_long_series_is_drawn_with_few_points_that_keep_its_extremes(synthetic):
    densities = np.full((1, 1, 300_001, 2), 0.25)
    densities[0, 0, 123_457, 0] = 0.5
    path = synthetic(densities)
    tracemalloc.start()
    line = analysis.series(path).figure().axes[0].lines[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (len(line.get_xdata()) < 10_000, max(line.get_ydata())) == (True, 0.5)
    assert peak < 400 * 300_000


def test_many_presses_get_few_notes_and_the_right_theory(run):
    rates = [0.3 + 0.4 * (k % 7) / 7 for k in range(60)]
    presses = [{"at": 4 * k, "m": m} for k, m in enumerate(rates)]
    path = run(SMALL, steps=240, press=presses, pulse=[{"at": 102, "remove": 0.5}])
    assert len(analysis.response(path).notes) < 20

    state = np.array([0.33, 0.33])
    for start in range(0, 240, 2):
        flow = lambda _, x, m: [2 * x[0] * (1 - sum(x) - x[1]), x[1] * (2 * x[0] - m)]  # noqa: E731
        state = state / 2 if start == 102 else state
        state = solve_ivp(flow, (0, 2), state, args=[rates[start // 4]], rtol=1e-10, atol=1e-12).y[
            :, -1
        ]
    found = analysis.theory(path)
    np.testing.assert_allclose(found.table["mean_field"][-2:], state, 1e-6)
    stable = found.tables["fixed-points"].query("theory == 'mean_field' and stability == 'stable'")
    np.testing.assert_allclose(stable.query("species == 'prey'")["density"], np.divide(rates, 2))


def test_notes_that_differ_only_in_numbers_are_summed_up(run):
    notes = analysis.steady(run(SMALL, sweep={"steps": list(range(30, 130, 2))})).notes
    windows = [note for note in notes if "the steady window" in note]
    assert (len(windows), windows[-1].endswith("42 more notes like this")) == (8, True)
