"""What `spatial` and `occupancy` measure on snapshots, against exact answers."""

import io
import math

import numpy as np
import pytest
from PIL import Image

import hpcsim_analysis as analysis
from experiments import network
from helpers import case
from hpcsim_analysis.figures.raster import as_png
from hpcsim_analysis.figures.style import styled
from hpcsim_analysis.statistics import lengths

LENGTH = 1 / math.acosh(1.5)  # of the noisy voter model on a line, in seasons-length
STILL = network("a -> empty @ 0", species="empty a", steps=0, initial={"a": 0.3}, replicas=1)
STILL |= {"record": {"snapshots": [0]}}


def first(finding):
    return finding.table.iloc[0]


def assert_near(row, column, truth):
    assert abs(row[column] - truth) < 4 * row[f"{column}_stderr"]


def assert_no_correlation(finding):
    curves = finding.tables["correlation"].query("distance > 0")
    assert (curves["correlation"].abs() < 2.5 * curves["correlation_ci95"]).all()
    assert finding.table[["length", "peak_distance"]].isna().all(axis=None)


def recording(snapshots, replicas=10, **keys):
    return {"snapshots": snapshots, "snapshot_replicas": replicas, **keys}


def culled(steps):
    """The mean density so many steps after a cull, in cull-snapshots."""
    before = 0.5 * (1 - math.exp(-2)) / (1 - 0.2 * math.exp(-2))
    return 0.5 + (0.2 * before - 0.5) * np.exp(-0.1 * np.array(steps))


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"record": recording({"from": 5, "every": 10}, every=2)},
        {"record": recording({"every": 2}, 1)},
        {"record": recording({"every": 2}, 1), "replicas": 1},
    ],
    ids=["ensemble", "between records", "one of many", "lone"],
)
def test_seasons_do_not_lengthen_the_correlation(run, keys):
    found = first(analysis.spatial(run(case("seasons-length"), **keys)))
    assert_near(found, "length", LENGTH)
    assert found["length_stderr"] < 0.15
    assert "not exponential" not in found["caveats"]


def test_independent_sites_have_no_pattern_under_seasons(run):
    path = run(case("seasons"), size=32)
    assert_no_correlation(analysis.spatial(path))
    found = first(analysis.occupancy(path))
    assert_near(found, "occupancy", 0.5)
    assert (found["phase"], found["caveats"]) == ("0, 10 ... 90 of 100", "")


@pytest.mark.parametrize("replicas", [1, 10])
def test_a_drift_is_no_pattern(run, replicas):
    keys = {"reactions": ["a -> empty @ 0.03"], "initial": {"a": 1}, "size": 32, "steps": 60}
    path = run(STILL, **keys, replicas=replicas, record=recording({"every": 1}, replicas))
    assert_no_correlation(analysis.spatial(path, start=5))


def test_a_well_mixed_cycle_has_no_pattern(run):
    path = run(case("mixed-prey"), size=24, steps=600, record=recording({"every": 15}))
    assert_no_correlation(analysis.spatial(path))


def test_a_small_lattice_keeps_its_slowest_wave(run):
    """On a ring of 8, a shuffle of each snapshot would put C(4) well below 0."""
    voters = case("seasons-length") | {"size": [1, 8], "steps": 4000, "parameters": {"p": 0.5}}
    for replicas in 1, 10:
        path = run(voters, replicas=replicas, record=recording({"every": 4 * replicas}, replicas))
        last = analysis.spatial(path).tables["correlation"].iloc[4]
        assert_near(last, "correlation", 0.25 / math.cosh(4 / LENGTH))
        assert last["correlation_stderr"] < 0.01


def test_a_tail_that_is_lost_in_noise_shortens_the_fit(run):
    voters = case("seasons-length") | {"size": [1, 400], "steps": 40, "parameters": {"p": 0.5}}
    found = first(analysis.spatial(run(voters, replicas=30, record=recording([30, 40], 30))))
    assert "fitted to r = " in found["caveats"]
    assert_near(found, "length", LENGTH)


def test_one_snapshot_of_a_plane_gives_the_whole_fit_or_none(run):
    record = {"snapshots": [60]}
    path = run(case("small"), steps=60, replicas=1, record=record, sweep={"size": [64, 400]})
    table = analysis.spatial(path).table.query("species == other == 'prey'")
    assert table["length"].notna().tolist() == [False, True]
    assert not table["caveats"].str.contains("fitted to").any()


def test_a_curve_that_bends_is_said_to(run):
    voters = case("seasons-length") | {"size": 96, "steps": 30, "parameters": {"p": 0.5}}
    voters["reactions"] = [one.replace("@ 1", "@ 4") for one in voters["reactions"]]
    found = first(analysis.spatial(run(voters, replicas=40, record=recording({"every": 3}, 40))))
    assert "not exponential" in found["caveats"]


def test_bartletts_formula_is_that_of_an_autoregression():
    lags = np.arange(60)
    found = lengths.bartlett(0.5**lags, 0.5**lags, line=True)[:5]
    assert found == pytest.approx(0.5 ** lags[:5] * (lags[:5] + 1.25 / 0.75))


def test_one_snapshot_of_a_dense_scatter_on_a_habitat_has_no_length(run):
    keys = {"size": 32, "habitat": "random() < 0.4", "initial": {"a": 0.95}}
    table = analysis.spatial(run(STILL, **keys, sweep={"seed": list(range(100))})).table
    assert table["length"].isna().all()


def test_snapshots_in_step_with_the_culls_name_their_phase(run):
    path = run(case("cull-snapshots"), size=32)
    finding = analysis.occupancy(path)
    assert_near(first(finding), "occupancy", culled(20))
    for found in first(finding), first(analysis.spatial(path)):
        assert found["phase"] == "0 of 20"
        assert "snapshots at phase 0 of 20" in found["caveats"]
    assert "phase 0 of 20" in finding.figure().axes[0].get_title()


@pytest.mark.parametrize(
    ("every", "record", "named"), [(1, 1, False), (7, 1, True), (5, 1, True), (5, 10, True)]
)
def test_the_counts_tell_whether_snapshots_stand_for_the_cycle(run, every, record, named):
    snapshots = recording({"from": 441, "every": every}, every=record)
    found = first(analysis.occupancy(run(case("cull-snapshots"), size=24, record=snapshots)))
    assert ("phase" in found["caveats"]) == named
    phases = np.unique(np.arange(440, 500, every) % 20)
    seen = np.interp(range(20), phases, culled(phases + 1), period=20)
    assert_near(found, "occupancy", seen.mean())


def test_uneven_phases_are_weighted(run):
    summer = list(range(211, 240, 2))
    path = run(case("seasons"), size=32, record=recording(sorted([*range(210, 301, 10), *summer])))
    finding = analysis.occupancy(path)
    assert first(finding)["occupancy"] == pytest.approx(0.5, abs=0.005)
    assert finding.tables["sites"]["occupancy"].mean() == pytest.approx(0.5, abs=0.005)


def test_a_miss_too_small_to_detect_is_not_in_the_mean_occupancy(run):
    pulse = [{"at": 100, "every": 20, "remove": 0.001}]
    path = run(case("cull-snapshots"), size=16, pulse=pulse, record=recording({"every": 10}))
    found, steady = first(analysis.occupancy(path)), analysis.steady(path).table.iloc[1]
    assert found["occupancy"] == pytest.approx(steady["density"])


def test_two_phases_give_a_sines_mean_but_not_its_pattern(run):
    path = run(case("seasons"), size=32, record=recording([225, 275]))
    assert "phase" not in first(analysis.occupancy(path))["caveats"]
    assert "snapshots at phases 25, 75 of 100" in first(analysis.spatial(path))["caveats"]


def test_snapshots_under_a_ramp_name_their_times(run):
    keys = {"press": [{"at": 0, "over": 100, "b": 0.5}], "pulse": [], "steps": 100, "size": 16}
    path = run(case("cull-snapshots"), **keys, record=recording([90, 100]))
    assert "snapshots at t = 90, 100" in first(analysis.occupancy(path, start=0))["caveats"]


def test_a_lone_replica_with_one_snapshot_a_phase_has_the_error_of_its_counts(run):
    season = "0.09*sin(2*pi*t/36.5)"
    reactions = [f"empty -> a @ 0.1 + {season}", f"a -> empty @ 0.1 - {season}"]
    path = run(STILL, reactions=reactions, size=16, steps=800, record=recording({"every": 5}, 1))
    found, steady = first(analysis.occupancy(path)), analysis.steady(path).table.iloc[1]
    assert_near(found, "occupancy", 0.5)
    assert found["occupancy_stderr"] == pytest.approx(steady["density_stderr"])


def test_snapshots_miss_a_season_within_a_step(run):
    reactions = ["empty -> a @ 0.5 + 0.5*sin(2*pi*t)", "a -> empty @ 0.3"]
    path = run(STILL, reactions=reactions, size=16, steps=40, record=recording({"every": 1}, 1))
    for verb in analysis.occupancy, analysis.spatial:
        assert "whole steps only" in first(verb(path))["caveats"]


def test_a_lone_replicas_error_is_not_the_size_of_the_seasons(run):
    keys = {"size": 32, "steps": 1200, "replicas": 1, "record": recording({"every": 10}, 1)}
    found = first(analysis.occupancy(run(case("seasons"), **keys)))
    assert_near(found, "occupancy", 0.5)
    assert 0.5 < found["occupancy_stderr"] / math.sqrt(0.17 / 32**2 / 60) < 2


@pytest.mark.parametrize("replicas", [1, 5])
def test_one_landscapes_snapshots_give_no_error(run, replicas):
    record = {"snapshots": {"every": 2}, "snapshot_replicas": 1}
    keys = {"steps": 200, "replicas": replicas, "record": record}
    path = run(case("one-landscape"), **keys)
    for verb, column in (analysis.occupancy, "occupancy"), (analysis.spatial, "cluster_size"):
        found = first(verb(path))
        assert found[column] > 0
        assert np.isnan(found[f"{column}_stderr"])
        assert "no error" in found["caveats"]
        assert ("one replica's snapshots" in found["caveats"]) == (replicas > 1)


@pytest.mark.parametrize(("density", "giant"), [(0.3, False), (0.7, True)])
def test_a_giant_cluster_is_named(run, density, giant):
    found = first(analysis.spatial(run(STILL, size=64, initial={"a": density})))
    assert ("giant cluster" in found["caveats"]) == giant


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"record": {}}, "no snapshots"),
        ({"initial": {"a": 0}}, "not in the snapshots"),
        ({"size": 2, "initial": {"a": {"count": 1}}}, "no length"),
    ],
)
def test_a_gap_has_its_reason(run, keys, reason):
    found = first(analysis.spatial(run(STILL | {"size": 8} | keys)))
    assert np.isnan(found["length"])
    assert reason in found["caveats"]


def test_a_distance_without_pairs_has_its_reason(run):
    curve = analysis.spatial(
        run(STILL, size=16, habitat="row < 3 and column < 3", initial={"a": 1})
    )
    curve = curve.tables["correlation"]
    assert curve["correlation"].isna().tolist() == [False] * 3 + [True] * 6
    assert (curve["caveats"].str.contains("no pairs") == curve["correlation"].isna()).all()


def test_a_reports_picture_is_the_one_that_matplotlib_saves(run):
    finding = analysis.occupancy(run(STILL, size=8))
    with styled():
        finding.figure().savefig(saved := io.BytesIO(), format="png", dpi=100)
    ours = Image.open(io.BytesIO(as_png(finding.figure(), 100)))
    differences = np.array(ours) != np.array(Image.open(saved).convert("RGB"))
    assert differences.mean() < 0.01
