"""Every verb on every model, awkward files, several files, and what is printed and drawn."""

import csv
import io
import shutil
import sys

import h5py
import numpy as np
import pytest
from PIL import Image

import hpcsim
import hpcsim_analysis as analysis
from experiments import AWKWARD, LANDSCAPES, ODD_NAMES, oddly_named
from helpers import data, execute
from hpcsim_analysis.verb import ZONE, all_verbs

TABLE_VERBS = [verb.name for verb in all_verbs() if not verb.writes]
PLAIN = {"model": "prey-predator", "size": 12, "steps": 60, "replicas": 9, "seed": 1}
ODD = {
    "one replica, one step": PLAIN
    | {"replicas": 1, "steps": 1, "pulse": [{"at": 0, "remove": 0.5}]},
    "no steps": PLAIN | {"steps": 0, "record": {"snapshots": [0]}},
    "all dead": PLAIN
    | {"press": [{"at": 20, "m": 1}], "initial": {"predator": 0}, "record": {"snapshots": [60]}},
    "all stop early": PLAIN
    | {
        "press": [{"at": 9, "m": 9}],
        "stop": "any-extinct",
        "record": {"snapshots": [0, 60], "every": 4},
    },
    "no record between perturbations": PLAIN
    | {
        "replicas": 1,
        "press": [{"at": 40, "m": 0.4}, {"at": 41, "m": 0.5}],
        "record": {"every": 1000},
        "control": True,
    },
    "runaway": {
        "model": "evolving-lv",
        "size": 3,
        "steps": 70,
        "replicas": 9,
        "seed": 1,
        "press": [{"at": 2, "mu": 1}],
        "initial": {"prey": 1},
    },
    "all habitat lost": PLAIN
    | {
        "habitat": "random() >= lost",
        "parameters": {"lost": 0},
        "maps": {"corner": "row + column < 1"},
        "press": [{"at": 20, "lost": 1}],
        "record": {"snapshots": [0, 60], "zones": ["corner"], "every": 7},
    },
    "a line with culls": PLAIN
    | {
        "size": [1, 40],
        "edges": "closed",
        "replicas": 1,
        "control": True,
        "initial": {"prey": "column < 3"},
        "pulse": [{"at": 5, "every": 4, "until": 30, "remove": 0.1}],
        "record": {"snapshots": [0, 10, 60], "every": 3},
    },
    "two swept keys": PLAIN
    | {
        "steps": 30,
        "pulse": [{"at": 9}],
        "paired": True,
        "sweep": {"m": [0.2, 0.4, 0.6, 1, 2], "pulse.1.remove": [0, 0.3, 1]},
    },
}


def verbs_with_nothing_to_do(experiment):
    has = {
        "response": "press" in experiment or "pulse" in experiment,
        "sweep": "sweep" in experiment,
        "snapshots": "snapshots" in experiment.get("record", {}),
        "animate": "snapshots" in experiment.get("record", {}),
        "occupancy": "snapshots" in experiment.get("record", {}),
        "arrival": experiment.get("record", {}).get("snapshots", [0]) not in ([0], [60]),
        "threshold": "sweep" in experiment,
        "warnings": "snapshots" in experiment.get("record", {}) or experiment["replicas"] > 2,
        "front": experiment.get("size") == [1, 40],
        "traits": experiment["model"] == "evolving-lv",
        "hysteresis": len(experiment.get("press", [])) > 3
        or any(isinstance(one, str) for one in experiment.get("parameters", {}).values()),
        "theory": experiment["model"] not in ("grassland", "chase-escape")
        and "habitat" not in experiment,
    }
    return {verb for verb in has if not has[verb]}


@pytest.mark.slow
@pytest.mark.parametrize("case", [*AWKWARD, *LANDSCAPES, *ODD])
def test_every_verb_works_without_options_or_says_what_is_missing(run, analyze, case):
    experiment = (AWKWARD | LANDSCAPES | ODD)[case]
    path, idle = run(experiment), verbs_with_nothing_to_do(experiment)
    for verb in [*TABLE_VERBS, "animate"]:
        code, out, err = analyze(verb, path)
        if verb in idle:
            assert (code, err.count("\n"), out) == (2, 1, ""), verb
        else:
            assert (code, "nan" in out) == (0, False), (verb, err)
            assert out.count("\n") > 1 or verb == "animate"
    assert analyze("report", path, "-o", "page.html").code == 0
    for zone in experiment.get("record", {}).get("zones", []):
        for verb in {verb.name for verb in all_verbs() if ZONE in verb.options} - idle:
            code, out, err = analyze(verb, path, "--zone", zone)
            assert (code, "nan" in out, zone in out) == (0, False, True), (verb, err)


COLUMNS = {
    "series": "time,species,replicas,mean,variance,stderr",
    "steady": "species,replicas,density,density_stderr,clumping,clumping_stderr",
    "extinction": "species,replicas,extinct,mean_time,mean_time_stderr",
    "traits": "species,mean,mean_stderr",
    "theory": "time,species,mean_field,pair",
}


def test_csv_has_the_promised_columns_at_full_precision(run, analyze):
    path = run(model="evolving-lv", size=7, steps=6, replicas=3, sweep={"w_P": [0, float("inf")]})
    for verb, columns in COLUMNS.items():
        assert analyze(verb, path, "--csv").out.startswith(f"w_P,{columns}")
    rows = list(csv.DictReader(io.StringIO(analyze("series", path, "--csv").out)))
    assert [float(row["mean"]) for row in rows] == analysis.series(path).table["mean"].tolist()
    assert rows[-1]["w_P"] == "inf"
    assert "t = 3 to 6" in analyze("steady", path, "--csv").err


def test_gaps_are_empty_and_never_zero(run, analyze):
    path = run(ODD["all dead"], replicas=1)
    assert analyze("series", path, "--csv").out.splitlines()[-1] == "60,predator,1,0.0,,"
    last = list(csv.DictReader(analyze("steady", path, "--csv").out.splitlines()))[-1]
    assert (last["density"], last["clumping"], last["clumping_stderr"]) == ("0.0", "", "")


def test_a_swept_key_never_shadows_a_column(run):
    table = analysis.steady(run(PLAIN, sweep={"replicas": [2, 3]})).table
    assert list(table)[:3] == ["sweep.replicas", "species", "replicas"]


def test_users_text_stays_text(tmp_path, analyze):
    names = ["=1+1.npy", "<b>$x^$.npy"]
    for k, name in enumerate(names):
        np.save(tmp_path / name, np.full((4, 4), k))
    text = "# </pre><script>alert(1)</script>\n"
    text += f'model = "prey-predator"\nsize = 4\nsteps = 3\n[sweep]\ninitial = {names}'
    (tmp_path / "x.toml").write_text(text)
    path = hpcsim.run(tmp_path / "x.toml", quiet=True).path
    assert analyze("steady", path, "--csv").out.splitlines()[1].startswith("'=1+1.npy,")
    assert analyze("report", path).code == 0
    page = (tmp_path / "x.html").read_text()
    assert ("<script" in page, "<b>" in page, "&lt;script&gt;" in page) == (False, False, True)
    assert 'src="http' not in page


def test_a_species_name_changes_no_number_and_stays_text(run, analyze):
    odd, plain = run(oddly_named(*ODD_NAMES)), run(oddly_named("a", "b", "c"))
    np.testing.assert_array_equal(data(odd)["counts"], data(plain)["counts"])
    rows = list(csv.DictReader(analyze("steady", odd, "--csv").out.splitlines()))
    assert [row["species"] for row in rows] == ["empty", "<b>", "'=1+1", "2 E. coli $^$"]


def test_steady_says_when_only_some_replicas_have_lost_a_species(run):
    def says(m):
        path = run(model="prey-predator", size=30, steps=100, replicas=20, parameters={"m": m})
        return any("lost a species" in note for note in analysis.steady(path).notes)

    assert [says(0.5), says(0.9), says(3)] == [False, True, False]


@pytest.mark.parametrize(
    ("ending", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")]
)
def test_figures_save_in_three_formats(run, analyze, tmp_path, ending, start):
    assert analyze("series", run(PLAIN), "--plot", f"x.{ending}").code == 0
    assert (tmp_path / f"x.{ending}").read_bytes().startswith(start)


def test_species_keep_their_colours_across_models_and_figures(run):
    seen = set()
    for model in "prey-predator", "chase-escape":
        path = run(PLAIN, model=model)
        for verb in analysis.series, analysis.extinction:
            legend = verb(path).figure().legends[0]
            keys = zip(legend.texts, legend.legend_handles, strict=True)
            seen |= {line.get_color() for text, line in keys if text.get_text() == "prey"}
    assert len(seen) == 1


def test_animation_has_a_frame_for_each_snapshot(run, tmp_path):
    analysis.animate(run(AWKWARD["grassland"]), tmp_path / "x.gif")
    with Image.open(tmp_path / "x.gif") as gif:
        assert gif.n_frames == 3


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["steady", "--from", "61"], "nothing was recorded"),
        (["series", "--plot", "x.jpg"], ".png, .svg or .pdf"),
        (["series", "--plot", "no/x.png"], "No such file"),
        (["series", "--where", "m=1"], "unknown swept key"),
        (["extinction", "--table", "survivl"], "Did you mean 'survival'"),
        (["oscillation", "--reference", "wolf"], "unknown species"),
        (["series", "missing.h5"], "No such file"),
        (["series", __file__], "not an HDF5 file"),
    ],
)
def test_bad_requests_get_one_line_and_exit_2(run, analyze, words, cause):
    code, out, err = analyze(words[0], run(PLAIN), *words[1:])
    assert (code, out, err.count("\n"), cause in err) == (2, "", 1, True)


def test_parts_of_a_sweep_are_analysed_as_the_whole(run, tmp_path):
    experiment = PLAIN | {"sweep": {"m": [0.2, 0.4, 0.6], "size": [5, 9]}}
    parts = [
        hpcsim.run(experiment, tmp_path / f"{k}.h5", part=(k, 4), quiet=True).path
        for k in (3, 1, 4, 2)
    ]
    whole = run(experiment)
    assert analysis.steady(parts).table.equals(analysis.steady(whole).table)
    assert analysis.open_results(parts)["counts"].equals(analysis.open_results(whole)["counts"])


def test_other_seeds_add_replicas(run):
    paths = [run(PLAIN), run(PLAIN, seed=2, replicas=4)]
    last = analysis.series(paths).table.iloc[-2]
    prey = np.concatenate([data(path)["counts"][0, :, -1, 1] for path in paths]) / 144
    assert (last["replicas"], last["variance"]) == (13, pytest.approx(prey.var()))
    np.testing.assert_array_equal(
        analysis.open_results(paths)["density"].sel(species="prey", time=60)[0], prey
    )


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"replicas": 20}, "repeats replicas"),
        ({"seed": 2, "parameters": {"m": 0.4}}, "parameters.m is 0.5 in one and 0.4"),
        ({"seed": 2, "model": "cyclic"}, "model is"),
        ({"seed": 2, "sweep": {"m": [0.5]}}, "the sweep"),
    ],
)
def test_files_that_repeat_or_do_not_belong_are_refused(run, keys, cause):
    with pytest.raises(analysis.AnalysisError, match=cause):
        analysis.steady([run(PLAIN), run(PLAIN, **keys)])


def test_dataset_is_lazy_and_has_nan_where_there_are_no_data(run):
    path = run(ODD["all stop early"], sweep={"record.every": [4, 6]})
    with h5py.File(path, "r+") as file:
        file["done"][0, 2] = 0
    stored, results = data(path), analysis.open_results(path)
    recorded = stored["time"] % np.array([4, 6])[:, None, None] == 0
    valid = (
        recorded
        & (stored["time"] <= stored["last_step"][..., None])
        & (stored["done"][..., None] == 1)
    )
    expected = np.where(valid[..., None], stored["counts"], np.nan)
    np.testing.assert_array_equal(results["counts"], expected)
    np.testing.assert_array_equal(
        results["density"][1, [5, 0], ::-2, 2], expected[1, [5, 0], ::-2, 2] / 144
    )
    assert results["snapshots"].sel(snapshot_time=60).isnull().all()
    assert results["record.every"].values.tolist() == [4, 6]
    shutil.move(path, path.with_suffix(".gone"))
    with pytest.raises(analysis.AnalysisError):
        results["pairs"].load()


def test_phases_tell_the_survivors_also_between_records(run):
    path = run(
        PLAIN,
        size=30,
        steps=59,
        record={"every": 30},
        press=[{"at": 40}],
        sweep={"press.1.m": [0.5, 9]},
    )
    table = analysis.phases(path).table
    assert table[["survivors", "share"]].values.tolist() == [["prey + predator", 1], ["prey", 1]]


def test_the_analysis_imports_neither_the_simulator_nor_its_stack(run, tmp_path):
    script = (
        "import sys, hpcsim_analysis as a;"
        "a.open_results(sys.argv[1]); a.report(sys.argv[1], 'x.html');"
        "print([name for name in ('hpcsim', 'mpi4py', 'numba') if name in sys.modules])"
    )
    assert execute(sys.executable, "-c", script, run(PLAIN), cwd=tmp_path).out == "[]\n"
