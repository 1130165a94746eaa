"""Real runs on which a naive analysis prints wrong numbers with small errors."""

import re
import tomllib

import numpy as np
import pytest
from scipy import stats

import hpcsim
import hpcsim_analysis as analysis
from experiments import FOREST_FIRE, network
from helpers import ROOT, case

pytestmark = pytest.mark.slow

CULL = tomllib.loads(
    re.search(r"```toml\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.S)[1]
)
EFFECTS = ["short_term", "long_term", "variance_peak"]


def preset(name):
    return tomllib.loads(hpcsim.show_preset(name)) | {"record": {}}


def row(finding, species):
    return finding.table.query("species == @species").iloc[0]


def assert_near(found, column, truth, error=0.0):
    assert abs(found[column] - truth) < 3.5 * np.hypot(found[f"{column}_stderr"], error)


def test_predators_that_only_die_relax_in_one_over_their_death_rate(run):
    predator = row(analysis.response(run(preset("itoh-press"), replicas=300)), "predator")
    assert_near(predator, "relaxation_time", 50)
    assert predator["relaxation_time_stderr"] < 1
    assert_near(predator, "variance_peak", 2.5, 0.05)
    assert (predator["settled"], np.isnan(predator["long_term"])) == ("no", True)


def test_running_away_competes_with_dying_out(run):
    finding = analysis.extinction(run(case("competing-risks")))
    prey = row(finding, "prey")
    assert prey["probability"] == prey["extinct"] / 400
    assert_near(prey, "probability", 0.67, 0.024)
    assert np.isnan(prey["mean_time"])
    assert "competing outcome" in prey["caveats"]
    survival = finding.tables["survival"].query("species == 'prey'")["survival"]
    assert survival.iloc[-1] == pytest.approx(1 - prey["probability"])
    assert_near(row(finding, "predator"), "mean_time", 258, 10)


def test_a_time_that_a_stopped_run_cannot_tell_is_a_gap(run):
    free, stopped = (
        analysis.extinction(run(case("competing-risks"), replicas=100, stop=stop))
        for stop in ("never", "any-extinct")
    )
    predator = row(stopped, "predator")
    assert np.isnan(predator["mean_time"])
    assert "first to go" in predator["caveats"]
    assert predator["probability"] + row(stopped, "prey")["probability"] == pytest.approx(
        1, abs=0.03
    )
    assert row(stopped, "any")["mean_time"] == row(free, "any")["mean_time"]


def test_a_pulse_that_removes_nothing_has_no_effect_while_the_start_still_rings(run):
    path = run(case("idle-pulse"), replicas=20, steps=900, control=True)
    table = analysis.response(path).table
    assert (table["settled"] == "no").all()
    assert table[EFFECTS[:2]].isna().all(axis=None)
    assert (table[["opposite", "long_effect"]] == "unclear").all(axis=None)
    assert (table[["short_vs_control", "long_vs_control"]] == 0).all(axis=None)
    assert (table["variance_peak"] == 1).all()
    assert table["relaxation_time"].isna().all()

    alone = analysis.response(run(case("idle-pulse"), replicas=20, steps=900))
    assert alone.table[EFFECTS].isna().all(axis=None)
    assert (alone.table["opposite"] == "unclear").all()
    assert any("control = true" in note for note in alone.notes)


def test_a_transient_is_neither_a_long_term_effect_nor_a_baseline(run):
    table = analysis.response(run(preset("epidemic"), replicas=30)).table
    assert (table["settled"] == "no").all()
    assert table["long_term"].isna().all()
    assert (table["opposite"] == "unclear").all()


def test_in_a_paired_sweep_effects_are_taken_against_the_control(run):
    keys = {"size": 64, "steps": 700, "replicas": 24, "sweep": {"pulse.1.remove": [0, 0.4]}}
    finding = analysis.response(run(preset("lee-final") | keys, record={"every": 10}))
    control, culled = (own for _, own in finding.table.groupby("pulse.1.remove"))
    assert (control[["opposite", "long_effect"]] == "unclear").all(axis=None)
    assert control["caveats"].str.contains("the control").all()
    assert (culled["short_vs_control"] < -5 * culled["short_vs_control_stderr"]).all()
    drawn = finding.figure().axes[0]
    assert "control" in drawn.get_ylabel()


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_dying_host_is_not_settled(run, seed):
    """Six replicas may be too few to tell, but must not be taken for a steady state."""
    assert row(analysis.steady(run(case("dying-host"), seed=seed)), "host")["settled"] != "yes"
    host = row(analysis.steady(run(case("dying-host"), seed=seed, replicas=40)), "host")
    assert (host["settled"], "not settled" in host["caveats"]) == ("no", True)
    assert host["density"] > 0


def test_a_pattern_that_coarsens_is_not_settled_though_its_densities_are(run):
    voter = network("A + B -> A + A @ 1", "B + A -> B + B @ 1", species="A B", background=False)
    table = analysis.steady(run(voter, size=200, steps=40, replicas=5, initial={"B": 0.5})).table
    assert (table["settled"] == "no").all()


def test_clumping_is_that_of_the_replicas_that_have_the_species(run):
    keys = {"size": 16, "replicas": 300, "parameters": {"birth": 1.75}}
    path = run(case("dying-host") | keys, sweep={"steps": [400, 2000]})
    hosts = analysis.steady(path).table.query("species == 'host'")
    for _, host in hosts.iterrows():
        assert_near(host, "clumping", 2.25, 0.01)
        assert_near(host, "density_if_present", 0.191, 0.001)
        assert host["density"] < 0.9 * host["density_if_present"]
    alive = (analysis.open_results(path)["last_counts"].sel(species="host") > 0).sum("replica")
    assert hosts["present"].tolist() == alive.values.tolist()
    late = analysis.spatial(path).tables["clumping"].query("time > 1000")
    assert late["clumping"].median() == pytest.approx(2.28, abs=0.1)


def test_a_species_that_comes_and_goes_is_a_random_scatter_all_the_same(run):
    sparks = network("empty -> A @ 0.02", "A -> empty @ 1", species="empty A", initial={})
    spark = row(analysis.steady(run(sparks, size=5, steps=2000, replicas=30)), "A")
    assert spark["present"] == 30
    assert_near(spark, "clumping", 1)


def test_sparse_records_give_the_true_period_or_none(run):
    path = run(case("sparse-records"), steps=1200, sweep={"record.every": [1, 4, 10, 12, 15]})
    prey = analysis.oscillation(path).table.query("species == 'prey'").set_index("record.every")
    assert prey["oscillates"].tolist() == ["yes", "yes", "unclear", "unclear", "unclear"]
    for every in 1, 4:
        assert_near(prey.loc[every], "period", 15.35, 0.07)
    assert prey.loc[10:, "period"].isna().all()
    assert (prey.loc[10:, "caveats"].str.contains("records too sparse")).all()


def test_a_cycle_faster_than_a_step_is_not_taken_for_a_slow_one(run):
    ring = network(*(f"s{k} -> s{(k + 1) % 40} @ 36" for k in range(40)), species="", size=12)
    ring |= {"species": [f"s{k}" for k in range(40)], "background": False, "initial": {}}
    table = analysis.oscillation(run(ring, steps=300, replicas=10)).table
    assert set(table["oscillates"]) == {"unclear"}


def test_sparse_records_change_no_response(run):
    path = run(CULL, replicas=60, sweep={"record.every": [1, 5, 7]})
    table = analysis.response(path).table.query("species == 'healthy'")
    full = table.iloc[0]
    assert table["opposite"].tolist() == ["yes"] * 3
    assert table["short_term"].nunique() == 1
    for _, sparse in table.iterrows():
        for column in "long_term", "variance_peak", "relaxation_time":
            assert not abs(sparse[column] - full[column]) > 2 * sparse[f"{column}_stderr"]
    assert np.isfinite(table[["long_term", "variance_peak"]]).all(axis=None)
    unrecorded = analysis.response(path, short=101, where={"record.every": 5}).table
    assert unrecorded["short_term"].isna().all()


def test_too_little_data_do_not_deny_a_cycle(run):
    table = analysis.oscillation(run(case("quasi-cycles"))).table.query("m < 0.6")
    assert "no" not in set(table["oscillates"])
    assert set(table.query("replicas == 20")["oscillates"]) == {"yes"}


@pytest.mark.parametrize(
    "keys",
    [
        {"record": {"every": 1000}},
        {"record": {"every": 60}},
        {"steps": 201, "press": [{"at": at, "m": 0.4 + at % 2 / 10} for at in range(1, 201)]},
    ],
)
def test_one_record_is_no_steady_state(run, keys):
    path = run(case("small") | keys)
    for finding, column in (analysis.steady(path), "density"), (analysis.spatial(path), "clumping"):
        assert finding.table[column].isna().all()
        assert (finding.table[["settled", "caveats"]] == ["unclear", "one record"]).all(axis=None)


def test_the_last_step_is_kept(run):
    full, sparse = (analysis.series(run(case("small"), record={"every": n})).table for n in (1, 30))
    assert sparse["time"].unique().tolist() == [0, 30, 60, 90, 100]
    assert sparse["mean"].tolist()[-3:] == full["mean"].tolist()[-3:]


def test_what_comes_later_or_comes_back_is_not_extinct(run):
    for experiment, species in (case("reintroduction"), "predator"), (FOREST_FIRE, "fire"):
        path = run(experiment, replicas=8, stop="any-extinct")
        assert row(analysis.extinction(path), species)["probability"] == 0
        (survivors,) = analysis.phases(path).table["survivors"]
        assert survivors.endswith(species)


def test_the_variance_peaks_interval_covers_the_truth(run):
    """On 50² the peak is as on 100²: 2.43, from 24,000 replicas."""
    keys = {"size": 50, "steps": 130, "replicas": 40, "sweep": {"seed": list(range(60))}}
    peaks = analysis.response(run(preset("itoh-press") | keys)).table.query("species == 'predator'")
    covered = abs(peaks["variance_peak"] - 2.43) < 2 * peaks["variance_peak_stderr"]
    assert stats.binomtest(covered.sum(), 60, 0.95, "less").pvalue > 0.02
    assert peaks["variance_peak_stderr"].median() < 1.5 * 2.43 * (2 / 39) ** 0.5


def test_three_replicas_find_no_effect_of_an_idle_press(run):
    keys = {"steps": 200, "replicas": 3, "press": [{"at": 100, "m": 0.5}]}
    table = analysis.response(run(case("small") | keys, sweep={"seed": list(range(150))})).table
    assert table.query("long_effect != 'unclear'")["seed"].nunique() <= 5
    given = table.dropna(subset="long_term")
    np.testing.assert_allclose(given["long_term_ci95"], 4.3027 * given["long_term_stderr"], 1e-4)
    assert given["caveats"].str.contains("few replicas").all()


def test_lengths_do_not_depend_on_the_number_of_snapshots(run):
    def lengths(replicas):
        record = {"snapshots": [100], "snapshot_replicas": replicas}
        keys = {"size": 200, "replicas": replicas, "record": record}
        return analysis.spatial(run(case("small") | keys)).table.query("species == other")

    many = lengths(60)
    assert many["length"].notna().all()
    for few in map(lengths, (2, 10)):
        assert not (abs(few["length"] - many["length"]) > few["length_ci95"]).any()


def test_noise_has_no_peak_and_no_length(run):
    record = {"snapshots": {"from": 50, "every": 10}, "snapshot_replicas": 4}
    keys = {"neighbourhood": "well-mixed", "size": 64, "sweep": {"seed": list(range(12))}}
    table = analysis.spatial(run(case("small") | keys, record=record)).table
    assert table[["length", "peak_distance"]].isna().all(axis=None)


def test_correlations_do_not_depend_on_the_lattices_size(run):
    keys = {"steps": 160, "replicas": 30, "parameters": {"birth": 1.9}, "sweep": {"size": [16, 48]}}
    record = {"snapshots": {"from": 80, "every": 8}, "snapshot_replicas": 30}
    curves = analysis.spatial(run(case("dying-host") | keys, record=record)).tables["correlation"]
    small, large = (own.iloc[0] for _, own in curves.query("distance == 6").groupby("size"))
    assert_near(small, "correlation", large["correlation"], large["correlation_stderr"])


def test_a_controls_own_transient_is_not_the_relaxation_after_a_press(run):
    flips = network("empty -> A @ k", "A -> empty @ k", species="empty A", initial={}, size=32)
    keys = {"parameters": {"k": 0.005}, "press": [{"at": 20, "k": 0.05}], "control": True}
    found = row(analysis.response(run(flips | keys, steps=400, replicas=30)), "A")
    assert_near(found, "relaxation_time", 10)


def test_one_frozen_replica_has_no_error(run):
    sir = network("I + S -> I + I @ 2", "I -> R @ 0.4", species="S I R", background=False)
    table = analysis.steady(run(sir, size=16, steps=200, initial={"I": 0.05})).table
    assert table["density_stderr"].isna().all()
    assert table["caveats"].str.contains("no error").all()


def test_a_species_that_never_appears_has_not_outlived_the_run(run):
    reactions = "adult + empty -> adult + egg @ 0.7", "egg -> empty @ 1", "adult -> empty @ 1"
    keys = {"size": 4, "steps": 500, "replicas": 40, "initial": {"adult": {"count": 1}}}
    egg = row(
        analysis.extinction(run(network(*reactions, species="empty adult egg"), **keys)), "egg"
    )
    assert (0 < egg["probability"] < 1, np.isnan(egg["mean_time"])) == (True, True)
    assert egg["caveats"] == "never there"


def test_a_plateau_of_the_variance_has_no_peak_time(run):
    flips = network("empty -> A @ k", "A -> empty @ 0.1", species="empty A", initial={"A": 0.02})
    keys = {"parameters": {"k": 0.002}, "press": [{"at": 50, "k": 0.1}], "replicas": 40}
    found = row(analysis.response(run(flips | keys, size=24, steps=250)), "A")
    assert (found["variance_peak"] > 5, np.isnan(found["peak_time"])) == (True, True)


def test_a_control_says_when_it_includes_earlier_perturbations(run):
    keys = {"press": [{"at": 30, "m": 0.7}], "pulse": [{"at": 70, "remove": 0}], "control": True}
    caveats = analysis.response(run(case("small") | keys)).table.groupby("at")["caveats"].first()
    assert caveats.str.contains("includes earlier perturbations").tolist() == [False, True]
