"""`threshold` on models whose thresholds are known. Its errors are in the calibration."""

import shlex
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import linalg, optimize

import hpcsim
import hpcsim.cli
import hpcsim_analysis as analysis
from hpcsim_analysis.reading.results import load
from hpcsim_analysis.statistics.persistence import median_dose

pytestmark = pytest.mark.slow

CASES = Path(__file__).parents[1] / "cases"
CONTACT = {
    "model": "reactions",
    "species": ["empty", "A"],
    "reactions": ["A + empty -> A + A @ birth", "A -> empty @ death"],
    "parameters": {"birth": 1, "death": 1},
    "initial": {"A": 1},
    "size": 128,
    "steps": 300,
    "replicas": 12,
}
AROUND = {"birth": [1.58, 1.62, 1.66, 1.7]}
SEED = {"initial": {"A": {"count": 1}}, "replicas": 2000, "stop": "any-extinct"}
# The published values of the contact process, and its mean field.
PLANE = {"threshold": 1.64877, "decay_exponent": 0.4505, "time_exponent": 1.295}
KNOWN = {
    "decay": ({"sweep": AROUND}, PLANE, "below"),
    "the death rate, after a press": (
        {
            "steps": 320,
            "parameters": {"birth": 1, "death": 0.02},
            "press": [{"at": 20}],
            "sweep": {"press.1.death": [0.58, 0.6, 0.62, 0.64]},
        },
        PLANE | {"threshold": 1 / 1.64877},
        "above",
    ),
    "one seed": (
        SEED | {"steps": 150, "sweep": AROUND},
        {"threshold": 1.64877, "survival_exponent": 0.4505, "growth_exponent": 0.2295},
        "below",
    ),
    "a line": (
        {"size": [1, 16_000], "steps": 1000, "sweep": {"birth": [3.05, 3.2, 3.35, 3.5]}},
        {"threshold": 3.29785, "decay_exponent": 0.15946, "time_exponent": 1.7338},
        "below",
    ),
    "well-mixed": (
        {"neighbourhood": "well-mixed", "size": 256, "sweep": {"birth": [0.93, 0.97, 1.01, 1.05]}},
        {"threshold": 1, "decay_exponent": 1, "time_exponent": 1},
        "below",
    ),
}
EXPONENTS = ["decay_exponent", "survival_exponent", "growth_exponent", "time_exponent"]


@pytest.mark.parametrize("name", KNOWN)
def test_known_thresholds_and_exponents(run, name):
    keys, truths, lost = KNOWN[name]
    row = analysis.threshold(run(CONTACT, **keys)).table.iloc[0]
    assert (row["transition"], row["lost"]) == ("continuous", lost)
    for column, truth in truths.items():
        assert abs(row[column] - truth) < 3 * row[f"{column}_stderr"], column
    values = next(iter(keys["sweep"].values()))
    assert row["threshold_stderr"] < (values[1] - values[0]) / 4


@pytest.mark.parametrize(
    ("births", "says", "side"),
    [
        ([1.7, 1.75, 1.8], "lasts at every value", -1),
        ([1.4, 1.5, 1.6], "dies out at every value", 1),
    ],
)
def test_a_sweep_on_one_side_has_none_and_is_sent_the_right_way(run, births, says, side):
    finding = analysis.threshold(run(CONTACT, sweep={"birth": births}))
    assert finding.table[["threshold", *EXPONENTS]].isna().all(axis=None)
    assert f"no threshold: A {says}" in " ".join(finding.notes)
    values = finding.notes[-1].partition("[")[2].partition("]")[0].split(",")
    assert {
        side * (float(value) - births[0]) > 0 for value in values if float(value) not in births
    } == {True}


def test_the_arid_models_collapse_is_a_jump(tmp_path):
    keys = {"sweep": {"g": [0.2, 0.24, 0.28, 0.32]}, "initial": {"plant": 0.6}, "record": {}}
    path = hpcsim.run(
        "arid-vegetation", tmp_path, overrides=keys | {"replicas": 4}, quiet=True
    ).path
    row = analysis.threshold(path, species="plant").table.iloc[0]
    assert (row["transition"], row["lost"]) == ("jump", "above")
    assert row[EXPONENTS].isna().all()


def test_a_cluster_that_meets_itself_is_noticed_and_does_not_mislead(run):
    row = analysis.threshold(run(CONTACT, **SEED, size=24, sweep=AROUND)).table.iloc[0]
    assert "cluster met itself" in row["caveats"]
    assert not abs(row["threshold"] - 1.64877) > 3 * row["threshold_stderr"]


def test_closed_edges_are_in_the_error(run):
    row = analysis.threshold(run(CONTACT, edges="closed", replicas=64, sweep=AROUND)).table.iloc[0]
    assert "closed edges" in row["caveats"]
    assert abs(row["threshold"] - 1.64877) < 2 * row["threshold_stderr"]


@pytest.mark.parametrize(
    ("keys", "says"),
    [
        ({"initial": {"A": 0.01}, "sweep": {"birth": [1.56, 1.6, 1.62, 1.64]}}, "thin start"),
        ({"reactions": [*CONTACT["reactions"], "empty -> A @ 1e-4"], "sweep": AROUND}, "outside"),
    ],
)
def test_what_only_looks_like_a_threshold_is_a_gap(run, keys, says):
    finding = analysis.threshold(run(CONTACT, **keys, size=200, steps=200))
    assert finding.table["threshold"].isna().all()
    assert says in " ".join(finding.notes)


def test_sparse_records_still_show_the_two_sides(run):
    keys = {"steps": 1000, "record": {"every": 100}, "sweep": {"birth": [1.5, 1.6, 1.7, 1.8]}}
    assert analysis.threshold(run(CONTACT, **keys)).table.loc[0, ["low", "high"]].tolist() == [
        1.6,
        1.7,
    ]


def test_a_rate_is_followed_past_1(run):
    note = analysis.threshold(run(CONTACT, size=32, sweep={"birth": [0.4, 0.8]})).notes[-1]
    assert "1.6]" in note


def test_each_size_has_a_row(run):
    table = analysis.threshold(run(CONTACT, sweep=AROUND | {"size": [64, 128]})).table
    assert table["size"].tolist() == [64, 128]
    assert "birth" not in table
    assert (abs(table["threshold"] - 1.64877) < 3 * table["threshold_stderr"]).all()


@pytest.mark.parametrize(
    "sweep",
    [
        "sweep.birth=[1.3, 1.6, 1.9]",
        "sweep={ together = { birth = [1.3, 1.6, 1.9], steps = [50, 100, 100] }, size = [24, 32] }",
    ],
)
def test_the_printed_command_extends_the_file(analyze, tmp_path, sweep):
    (tmp_path / "my run.toml").write_text(hpcsim.show_preset("contact-process"))
    changes = [sweep, "size=32", "steps=100", "initial={ host = 0.9 }"]
    assert not hpcsim.cli.main(
        ["run", "my run.toml", "--quiet", *(f"--set={one}" for one in changes)]
    )
    before = hpcsim.status("my run.h5").done
    printed = analyze("threshold", "my run.h5").err.partition("run: ")[2].splitlines()[0]
    words = shlex.split(printed)
    assert (words[0], words[-1]) == ("hpcsim", "--extend")
    assert not hpcsim.cli.main(words[1:])
    assert hpcsim.status("my run.h5").done > before


def go_on(*changes, preset="contact-threshold"):
    """Runs a preset, and then the command that `threshold` prints. Returns both findings."""
    words = ["run", preset, "-o", "first.h5", *(f"--set={one}" for one in changes)]
    assert not hpcsim.cli.main([*words, "--quiet"])
    first = analysis.threshold("first.h5")
    words = shlex.split(first.notes[-1].partition("run: ")[2])[1:]
    assert not hpcsim.cli.main([*words, "--quiet"])
    return first, analysis.threshold(words[words.index("-o") + 1])


def is_near(row, truth):
    return abs(row["threshold"] - truth) < 3 * row["threshold_stderr"]


SIR = {
    "species": ["S", "A", "R"],
    "background": "S",
    "reactions": ["A + S -> A + A @ 1 - c", "A -> R @ c"],
    "parameters": {"c": 0.2},
}
BIRTHS, ONE_SEED = "sweep.birth=[1.55, 1.6, 1.65, 1.7, 1.75]", "initial.host={ count = 1 }"


@pytest.mark.parametrize(
    ("keys", "seeds", "size", "truth"),
    [
        ({"sweep": AROUND}, 100, 104, 1.64877),
        ({"sweep": AROUND}, 20, 64, 1.64877),
        ({"sweep": AROUND, "replicas": 400}, 3, 32, 1.64877),
        (SIR | {"sweep": {"c": [0.15, 0.17, 0.19, 0.21]}}, 20, 128, 0.1765005),
    ],
)
def test_seeds_whose_clusters_merge_do_not_mislead(run, keys, seeds, size, truth):
    start = {"initial": {"A": {"count": seeds}}, "size": size, "replicas": 100}
    finding = analysis.threshold(run(CONTACT | SEED | start, **keys))
    row = finding.table.iloc[0]
    assert "clusters merge" in row["caveats"]
    assert np.isnan(row["threshold"]) or is_near(row, truth)
    assert "-larger.h5" in finding.notes[-1]


def test_several_seeds_with_room_give_the_threshold(run):
    keys = {"initial": {"A": {"count": 10}}, "size": 256, "steps": 150, "replicas": 300}
    row = analysis.threshold(run(CONTACT | SEED, **keys, sweep=AROUND)).table.iloc[0]
    assert (row["transition"], row["caveats"]) == ("continuous", "")
    assert is_near(row, 1.64877)


def test_seeds_in_a_chosen_place_have_a_caveat(run):
    keys = {"initial": {"A": "0.1*(column < 4)"}, "size": 64, "steps": 30, "replicas": 50}
    table = analysis.threshold(run(CONTACT | SEED, **keys, sweep=AROUND)).table
    assert "placed seeds" in table["caveats"][0]


@pytest.mark.parametrize("start", [{}, SEED], ids=["full", "seed"])
@pytest.mark.parametrize("death", [1e-4, 2e-3, 0.01])
def test_a_run_that_is_too_short_says_so_and_gets_more_steps(run, start, death):
    keys = {"parameters": {"birth": 1, "death": death}}
    keys |= {"sweep": {"birth": [death * ratio for ratio in (1.4, 1.6, 1.8, 2)]}}
    finding = analysis.threshold(run(CONTACT | start, **keys))
    assert finding.table["threshold"].isna().all()
    assert "too short to tell" in " ".join(finding.notes)
    assert "steps=3000 --extend" in finding.notes[-1]


WEAK_JUMP = {
    "reactions": ["A + empty -> A + A @ birth + 1.5*density(A)", "A -> empty @ 1"],
    "neighbourhood": "well-mixed",
    "sweep": {"birth": [0.85, 0.9, 0.93, 0.97, 1.02]},
}
EPIDEMIC = SIR | SEED | {"sweep": {"c": [0.14, 0.16, 0.18, 0.2, 0.22]}}


@pytest.mark.parametrize(
    "keys",
    [WEAK_JUMP | {"steps": 40}, EPIDEMIC | {"steps": 60}, {"steps": 5, "sweep": AROUND}],
    ids=["a jump", "an epidemic", "five steps"],
)
def test_a_start_does_not_pass_for_a_power_law(run, keys):
    finding = analysis.threshold(run(CONTACT, **keys), species="A")
    assert finding.table[EXPONENTS].isna().all(axis=None)
    assert "short run" in finding.table["caveats"][0]
    assert f"steps={10 * keys['steps']} --extend" in finding.notes[-1]


@pytest.mark.parametrize("seed", range(1, 4))
def test_a_sweep_with_no_value_near_the_threshold_gives_no_exponents(run, seed):
    keys = {"size": 100, "steps": 200, "replicas": 8, "sweep": {"birth": [1, 2, 3, 4]}}
    row = analysis.threshold(run(CONTACT, **keys, seed=seed)).table.iloc[0]
    assert (row["transition"], row["low"], row["high"]) == ("unclear", 1, 2)
    assert np.isnan(row["threshold"])
    assert 1 < row["persistence"] < 2


@pytest.mark.parametrize("seed", [1, 3, 7])
def test_a_curve_that_is_level_is_not_taken_for_the_critical_one(run, seed):
    keys = {"model": "prey-predator", "neighbourhood": "well-mixed", "size": 128, "steps": 300}
    path = run(keys, replicas=8, seed=seed, sweep={"m": [1.8, 1.9, 1.97, 2.05, 2.15]})
    row = analysis.threshold(path, species="predator").table.iloc[0]
    assert not abs(row["decay_exponent"] - 1) > 3 * row["decay_exponent_stderr"]


def test_an_epidemics_early_surge_does_not_bias_its_exponents(run):
    """A fit from the first step on is 0.35 too high."""
    paths = (run(CONTACT | EPIDEMIC, size=256, steps=200, seed=seed) for seed in (1, 2))
    found = [analysis.threshold(path, species="A").table["growth_exponent"][0] for path in paths]
    assert abs(np.nanmean(found) - 0.586) < 0.2


def test_the_lattices_size_is_no_key(run):
    path = run(CONTACT, steps=10, sweep=AROUND | {"size": [8, 16]})
    with pytest.raises(analysis.AnalysisError, match="is no rate"):
        analysis.threshold(path, key="size")


@pytest.mark.parametrize(
    ("changes", "says", "cure"),
    [
        (["record.every=100", "steps=600"], "sparse records", "record.every=1"),
        (["initial.host=0.02"], "thin start", '"host" = 1'),
        ([ONE_SEED, "size=12", "steps=100", "replicas=1000"], "met itself", "[48, 48]"),
    ],
)
def test_the_printed_command_cures_the_cause(tmp_path, monkeypatch, changes, says, cure):
    monkeypatch.chdir(tmp_path)
    first, second = go_on("size=128", "steps=300", "replicas=8", BIRTHS, *changes)
    assert says in first.table["caveats"][0]
    assert cure in first.notes[-1]
    assert second.table["transition"][0] == "continuous"
    assert is_near(second.table.iloc[0], 1.64877)


def test_an_epidemic_from_many_cases_is_sent_to_a_seed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    changes = ["size=128", "replicas=4", "steps=150", "record.every=1", "initial.infected=0.3"]
    first, second = go_on(*changes, "sweep.c=[0.14, 0.17, 0.2, 0.23]", preset="epidemic-threshold")
    assert "needs a start from one seed" in " ".join(first.notes)
    assert is_near(second.table.iloc[0], 0.1765005)


def test_an_epidemic_whose_immunity_wanes_needs_no_seed(run):
    keys = {"reactions": [*SIR["reactions"], "R -> S @ 1"], "size": 32, "steps": 100}
    finding = analysis.threshold(run(CONTACT | SIR, **keys, sweep={"c": [0.7, 0.8]}))
    assert "A dies out at every value" in " ".join(finding.notes)


def test_controls_are_a_family_and_the_notes_agree_with_the_table(run):
    keys = {"control": True, "pulse": [{"at": 5, "remove": 0.3}], "size": 96, "replicas": 8}
    path = run(CONTACT, **keys, sweep={"birth": [1.5, 1.6, 1.7, 1.8]})
    finding = analysis.threshold(path)
    rows, notes = finding.table.set_index("control"), " ".join(finding.notes)
    assert is_near(rows.loc["yes"], 1.64877)
    alone = analysis.threshold(path, where={"control": "yes"}).table
    assert alone["threshold"].tolist() == [rows.loc["yes", "threshold"]]
    assert rows.loc["no", "transition"] == "unclear"
    assert np.isnan(rows.loc["no", "threshold"])
    assert "their middle" not in notes
    assert "starts on" not in notes
    assert "at step 5" in notes
    assert "unclear: lost between" in finding.figure().axes[0].get_title()


def test_controls_do_not_change_along_a_press(run):
    keys = {"control": True, "press": [{"at": 5}], "size": 32, "steps": 50}
    path = run(CONTACT, **keys, sweep={"press.1.birth": [1, 2]})
    finding = analysis.threshold(path)
    assert finding.table["control"].tolist() == ["no"]
    assert "controls have no presses" in " ".join(finding.notes)
    with pytest.raises(analysis.AnalysisError, match="controls have no presses"):
        analysis.threshold(path, where={"control": "yes"})


def test_a_stop_is_a_caveat_only_if_it_cuts_the_curves(run):
    finding = analysis.threshold(run(CONTACT | SEED, steps=120, sweep=AROUND))
    assert "replicas stopped" not in " ".join([*finding.notes, *finding.table["caveats"]])
    fitted = finding.table.loc[0, ["fit_from", "fit_to"]]
    assert set(fitted) <= set(finding.tables["curves"]["time"])
    keys = {"species": ["empty", "A", "B"], "initial": {"A": 0.9, "B": 0.1}, "size": 32}
    keys |= {"reactions": [*CONTACT["reactions"], "B -> empty @ 0.2"], "stop": "any-extinct"}
    finding = analysis.threshold(run(CONTACT, **keys, sweep=AROUND), species="A")
    assert "replicas stopped" in finding.table["caveats"][0]
    assert 'stop="never"' in finding.notes[-1]


def test_the_plunge_of_a_jump_is_not_drawn_as_left_out(run):
    keys = {"reactions": ["empty -> A @ birth*density(A)**2", "A -> empty @ 1"], "steps": 100}
    finding = analysis.threshold(run(CONTACT, **keys, replicas=4, sweep={"birth": [3.9, 4.3]}))
    assert finding.table["transition"][0] == "jump"
    lines = finding.figure().axes[0].lines
    assert min(np.nanmin(one.get_ydata()) for one in lines if one.get_linestyle() == "-") < 0.01


@pytest.mark.parametrize(
    ("keys", "start"),
    [
        (
            SIR
            | {"species": ["empty", "S", "A", "R"], "background": "empty"}
            | {"initial": {"S": 0.7, "A": 0.3}, "sweep": {"c": [0.1, 0.2]}},
            '{"S" = 0.999755, "A" = {"count" = 1}}',
        ),
        (
            {"species": ["empty", "A", "rock"], "initial": {"A": 0.03, "rock": 0.1}}
            | {"sweep": {"birth": [1.7, 1.9, 2.1]}},
            '{"rock" = 0.1, "A" = 0.9}',
        ),
    ],
)
def test_a_new_start_keeps_what_the_species_lives_among(run, keys, start):
    keys = CONTACT | keys | {"size": 64, "steps": 100}
    assert start in analysis.threshold(run(keys), species="A").notes[-1]
    assert run(keys, initial=tomllib.loads(f"initial = {start}")["initial"], steps=1).exists()


DISC = "(row - 64)**2 + (column - 64)**2 < 40**2"


@pytest.mark.parametrize(
    "change",
    [f'initial.host="{DISC}"', 'pulse=[{ at = 1, remove = 1, where = "column < 40" }]'],
    ids=["start", "pulse"],
)
def test_a_patchy_start_is_a_gap_and_is_sent_to_a_full_one(tmp_path, monkeypatch, change):
    monkeypatch.chdir(tmp_path)
    first, second = go_on("size=128", "steps=300", "replicas=8", BIRTHS, change)
    assert first.table[["threshold", *EXPONENTS]].isna().all(axis=None)
    assert "patchy start" in first.table["caveats"][0]
    assert second.table["transition"][0] == "continuous"
    assert is_near(second.table.iloc[0], 1.64877)


def test_patchy_prey_are_spread_out_too(run):
    keys = {"model": "prey-predator", "size": 64, "steps": 100, "sweep": {"m": [0.5, 1.5]}}
    path = run(keys, replicas=4, initial={"prey": "0.6*(column < 32)", "predator": 0.3})
    finding = analysis.threshold(path, species="predator")
    assert "patchy start" in finding.table["caveats"][0]
    start = tomllib.loads(shlex.split(finding.notes[-1], comments=True)[-1])["initial"]
    assert start == pytest.approx({"prey": 0.15, "predator": 0.5}, abs=0.02)


@pytest.mark.parametrize("start", ["0.7 + 0.29*sin(2*pi*column/128)", "random() < 0.7"])
def test_a_formula_that_starts_it_everywhere_will_do(run, start):
    row = analysis.threshold(run(CONTACT, initial={"A": start}, sweep=AROUND)).table.iloc[0]
    assert row["transition"] == "continuous"
    assert is_near(row, 1.64877)


MIXED = {"neighbourhood": "well-mixed", "size": 256, "steps": 400, "replicas": 8}
CULL = {"at": 1, "every": 5, "remove": 0.3}


def seasons(period):
    parameters = {"b": 1, "birth": f"b*(1 + 0.8*sin(2*pi*t/{period}))", "death": 1}
    return {"parameters": parameters, "sweep": {"b": [0.96, 0.985, 1.01, 1.04]}}


@pytest.mark.parametrize(
    ("keys", "truth"),
    [
        (seasons(5), 1),
        ({"pulse": [CULL], "sweep": {"birth": [1.03, 1.055, 1.08, 1.105]}}, 1 - np.log(0.7) / 5),
    ],
    ids=["seasons", "a cull"],
)
def test_a_cycle_is_read_in_phase(run, keys, truth):
    """Well-mixed, a rare species must just keep its numbers over a period."""
    finding = analysis.threshold(run(CONTACT | MIXED, **keys))
    assert finding.table["transition"][0] == "continuous"
    assert is_near(finding.table.iloc[0], truth)
    assert len(set(finding.tables["curves"]["time"] % 5)) == 1


@pytest.mark.parametrize(
    ("birth", "keys", "period"),
    [
        ("1", {}, 1),
        ("1 + sin(2*pi*t)", {}, 1),
        ("1 + sin(2*3.14159*t/20)", {}, 20),
        ("1 + sin(2*pi*t/2.5)", {}, 5),
        ("1 + (cos(2*pi*t/12) > 0.9)", {"pulse": [CULL]}, 60),
        ("1 + sin(t)", {}, 0),
        ("1 + sin(2*pi*t/300)", {}, 0),
        ("1 + (t > 100)", {}, 0),
        ("1 + t/1000", {}, 0),
    ],
)
def test_the_period_of_the_rules(run, birth, keys, period):
    keys = keys | {"parameters": {"birth": birth, "death": 1}, "size": 4, "steps": 400}
    point = load(run(CONTACT, **keys, replicas=1)).points[0]
    assert point.forcing.period(1, 400) == period


def test_seasons_with_no_period_give_no_fates(run):
    finding = analysis.threshold(run(CONTACT | MIXED, **seasons(17.77), size=32))
    assert set(finding.tables["curves"]["fate"]) == {"unclear"}
    assert finding.table["threshold"].isna().all()
    assert "no period of whole steps" in " ".join(finding.notes)


def test_a_run_of_one_step_is_short(run):
    assert "steps=10 --extend" in analysis.threshold(run(CONTACT, steps=1, sweep=AROUND)).notes[-1]


def test_a_count_that_still_grows_is_not_said_to_die(run):
    """A small well-mixed epidemic ends while its survival still bends from the start."""
    keys = {"neighbourhood": "well-mixed", "size": 64, "steps": 100, "replicas": 8000}
    path = run(CONTACT | SIR | SEED, **keys, sweep={"c": [0.46, 0.48, 0.493, 0.52, 0.54]})
    row = analysis.threshold(path, species="A").table.iloc[0]
    assert row["low"] < 0.5 < row["high"]


def test_a_run_with_no_record_after_its_pulse_has_no_threshold(run):
    keys = {"size": 32, "steps": 37, "record": {"every": 50}, "pulse": [{"at": 2, "remove": 0.3}]}
    table = analysis.threshold(run(CONTACT, **keys, sweep={"birth": [0.8, 3]})).table
    assert table["threshold"].isna().all()


def case(name, **overrides):
    """Runs one of the files in tests/cases, in the working folder."""
    words = ["run", str(CASES / f"{name}.toml"), "-o", f"{name}.h5", "--quiet"]
    assert not hpcsim.cli.main([*words, *(f"--set={key}={new}" for key, new in overrides.items())])
    return f"{name}.h5"


def follow(finding):
    """Runs the command that it prints, and returns that command's file."""
    words = shlex.split(finding.notes[-1].partition("run: ")[2])[1:]
    assert not hpcsim.cli.main([*words, "--quiet"])
    return words[words.index("-o") + 1]


@pytest.fixture
def _here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.usefixtures("_here")
def test_a_habitats_share_has_no_threshold_and_is_sent_to_its_persistence():
    first = analysis.threshold(case("habitat-share", size=32, steps=200))
    assert "patchy habitat" in first.table["caveats"][0]
    for table in first.table, (second := analysis.threshold(follow(first)).table):
        assert table[["threshold", "low", "high", *EXPONENTS]].isna().all(axis=None)
    assert 0.07 < second["persistence"][0] < 0.5927


@pytest.mark.parametrize(
    "keys",
    [
        {"habitat": "land", "maps": {"land": "random() < 0.7"}},
        {"species": ["empty", "A", "rock"], "initial": {"A": 0.7, "rock": 0.3}},
        {
            "reactions": ["A + empty -> A + A @ birth*soil", "A -> empty @ death"],
            "maps": {"soil": "0.3 + 0.7*(random() < 0.6)"},
        },
    ],
    ids=["walls", "terrain", "a rate that follows a map"],
)
def test_on_a_patchy_habitat_persistence_stands_in(run, keys):
    sweep = {"birth": [1.6, 2, 2.2, 2.4, 2.6, 2.8]}
    row = analysis.threshold(run(CONTACT, **keys, size=40, sweep=sweep), species="A").table.iloc[0]
    assert (row["transition"], row["caveats"]) == ("unclear", "patchy habitat")
    assert row[["threshold", *EXPONENTS]].isna().all()
    assert 1.8 < row["persistence"] < 2.7


@pytest.mark.usefixtures("_here")
def test_a_stage_that_is_still_filling_gives_no_wrong_threshold():
    first = analysis.threshold(case("dormant-stage", size=64, replicas=6), species="a")
    assert np.isnan(first.table["threshold"][0])
    assert "slow stage" in first.table["caveats"][0]
    row = analysis.threshold(follow(first), species="a").table.iloc[0]
    assert np.isnan(row["threshold"]) or is_near(row, 1)
    assert not row["low"] > 1
    assert not row["high"] < 1


def test_a_quick_stage_does_not_hide_the_threshold(run):
    keys = {
        "species": ["empty", "A", "B"],
        "steps": 150,
        "sweep": {"birth": [0.93, 0.97, 1.01, 1.05]},
    }
    keys["reactions"] = [*CONTACT["reactions"], "A -> B @ 0.5", "B -> A @ 2"]
    assert is_near(analysis.threshold(run(CONTACT | MIXED, **keys)).table.iloc[0], 1)


@pytest.mark.usefixtures("_here")
def test_a_weak_jump_does_not_pass_for_a_continuous_loss():
    row = analysis.threshold(case("weak-jump")).table.iloc[0]
    assert row["transition"] in ("jump", "unclear")
    assert row[EXPONENTS].isna().all()
    assert row["low"] < 80 / 81 < row["high"]


@pytest.mark.usefixtures("_here")
def test_a_python_model_has_a_persistence_and_is_sent_there():
    """At 1.035 and 1.04, it is a matter of chance whether so small a lattice keeps them."""
    finding = analysis.threshold(
        case("dilemma", **{"sweep.b": [1.01, 1.025, 1.05, 1.06]}), species="C"
    )
    assert 1.025 < finding.table["persistence"][0] < 1.05
    values = tomllib.loads(shlex.split(finding.notes[-1])[-2])["sweep"]["b"]
    new = set(values) - set(finding.tables["curves"]["b"])
    assert new
    assert all(1.025 < value < 1.05 for value in new)


def test_a_species_that_is_gone_at_once_has_a_table_and_a_figure(analyze):
    outcome = analyze("threshold", case("all-dead"), "--plot", "dead.png")
    assert not outcome.code
    assert "dies out at every value" in outcome.err
    assert Path("dead.png").stat().st_size


@pytest.mark.usefixtures("_here")
def test_the_biased_voter_jumps_at_1():
    row = analysis.threshold(case("biased-voter", replicas=40)).table.iloc[0]
    assert (row["transition"], row["low"], row["high"]) == ("jump", 0.98, 1.02)
    assert row["threshold"] == row["persistence"]
    assert abs(row["threshold"] - 1) < row["threshold_ci95"] < 0.05


@pytest.mark.parametrize(("start", "paired"), [(1, False), (25, True)])
def test_persistence_is_that_of_the_master_equation(run, start, paired):
    counts, steps = np.arange(26.0), 30

    def lost(birth):
        flows = np.diag((birth * counts * (25 - counts) / 24)[:-1], 1) + np.diag(counts[1:], -1)
        return linalg.expm(steps * (flows - np.diag(flows.sum(axis=1))))[start, 0]

    keys = {"neighbourhood": "well-mixed", "size": 5, "initial": {"A": {"count": start}}}
    sweep = {"birth": [1.2, 1.5, 1.8, 2.1, 2.4, 2.7]}
    path = run(CONTACT, **keys, steps=steps, replicas=1600, paired=paired, sweep=sweep)
    row = analysis.threshold(path).table.iloc[0]
    truth = optimize.brentq(lambda birth: lost(birth) - 0.5, 1, 3)
    assert abs(row["persistence"] - truth) < 3 * row["persistence_stderr"] < 0.3


def test_complete_separation_gives_only_the_bracket():
    found = median_dose(np.array([1.0, 2, 4, 5]), np.tile([0.0, 0, 1, 1], (30, 1)), -1)
    assert (found.value, found.margin()) == pytest.approx((3, 0.95))


def test_the_error_of_a_paired_sweep_is_from_whole_replicas():
    """Each replica is lost below a value of its own, so more points bring no more replicas."""
    random, values = np.random.default_rng(1), np.linspace(-2, 2, 41)
    found = [
        median_dose(values, 1.0 * (values < random.normal(size=(40, 1))), 1) for _ in range(60)
    ]
    scatter = np.sqrt(np.mean([one.value**2 for one in found]))
    assert np.mean([one.stderr for one in found]) == pytest.approx(scatter, rel=0.25)


def test_the_table_of_windows_holds_the_chosen_fit(run):
    finding = analysis.threshold(run(CONTACT, size=64, replicas=24, sweep=AROUND))
    windows, shared = finding.tables["windows"], ["threshold", "decay_exponent", "fit_from"]
    chosen = windows.query("chosen == 'yes'")
    assert chosen[shared].to_numpy().tolist() == finding.table[shared].to_numpy().tolist()
    assert len(windows) > 2
    assert windows["fit_from"].is_monotonic_increasing


@pytest.mark.parametrize("replicas", [200, 3000, 100_000])
def test_a_coarse_sweep_has_the_doubt_of_its_interpolation_in_the_persistence(replicas):
    """400 individuals die at the rate d for 50 steps."""
    rates = np.array([0.04, 0.08, 0.16, 0.4])
    shares = (1 - np.exp(-50 * rates)) ** 400
    found = median_dose(rates, (np.arange(replicas)[:, None] + 0.5 < replicas * shares) * 1.0, -1)
    assert abs(found.value + np.log(1 - 0.5 ** (1 / 400)) / 50) < 3 * found.stderr < 0.04


@pytest.mark.parametrize("seed", [2, 4711])
def test_a_slow_decline_that_still_steepens_does_not_last(run, seed):
    voter = ["A + empty -> A + A @ birth", "empty + A -> empty + empty @ 1"]
    keys = {"size": [1, 3000], "initial": {"A": 0.5}, "replicas": 20, "seed": seed}
    path = run(CONTACT, reactions=voter, sweep={"birth": [0.85, 0.93, 0.98, 1.03, 1.1]}, **keys)
    found = analysis.threshold(path).table.iloc[0]
    assert found["low"] < 1 < found["high"]


def test_a_point_that_is_barely_begun_leaves_the_fit(run):
    whole = run(CONTACT, sweep=AROUND)
    path = run(CONTACT, sweep={"birth": [*AROUND["birth"], 1.65]})
    with h5py.File(path, "r+") as file:
        file["done"][4, 1:] = 0
    assert (
        analysis.threshold(path)
        .table["threshold"]
        .equals(analysis.threshold(whole).table["threshold"])
    )
