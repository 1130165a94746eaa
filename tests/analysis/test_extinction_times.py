"""Times to extinction and losses from zones, where the answers are known."""

import math

import numpy as np
import pytest

import hpcsim_analysis as analysis
from experiments import network
from helpers import case
from hpcsim_analysis.statistics.hazard import hazard_trend

ONE = {"A": {"count": 1}}


def dying(rate, **keys):
    return network(f"A -> empty @ {rate}", species="empty A", size=4, initial=ONE) | keys


def first(path, **options):
    return analysis.extinction(path, **options).table.iloc[0]


def assert_near(found, column, truth, largest_error):
    assert 0 < found[f"{column}_stderr"] < largest_error
    assert abs(found[column] - truth) < 3 * found[f"{column}_stderr"]


def test_times_are_not_rounded_up_to_steps(run):
    assert_near(first(run(case("nine-sites"), replicas=4000)), "mean_time", 5.051, 0.06)
    found = first(run(case("short-lives"), size=30, steps=30))
    assert_near(found, "mean_time", 2 * math.log(2), 0.045)
    assert_near(found, "median_time", 2 * math.log(1.5), 0.04)
    assert found["time_if_extinct"] == found["expected_time"] == found["mean_time"]


@pytest.mark.parametrize(("rate", "largest_error"), [(2, 0.05), (40, 0.3)])
def test_what_the_rounding_hides_is_in_the_error(run, rate, largest_error):
    found = first(run(dying(rate), steps=10, replicas=2000))
    assert_near(found, "mean_time", 1 / rate, largest_error)
    assert_near(found, "median_time", math.log(2) / rate, largest_error)
    assert "rounded times" in found["caveats"]


def test_discrete_times_are_exact(run):
    found = first(run(dying(0.4), time="discrete", steps=40, replicas=2000))
    assert_near(found, "mean_time", 2.5, 0.05)
    assert found["median_time"] == 2


def test_a_pulse_kills_at_its_own_step(run):
    wiped = first(run(dying(1e-6), pulse=[{"at": 7, "remove": 1}], steps=10, replicas=8))
    assert wiped[["mean_time", "median_time", "mean_time_stderr"]].tolist() == [7, 7, 0]
    culls = [{"at": 2, "every": 2, "remove": 0.5}]
    assert_near(first(run(dying(0), pulse=culls, steps=50, replicas=4000)), "mean_time", 4, 0.05)


def test_bounds_are_drawn_as_bounds_beside_the_expected_time(run):
    path = run(
        dying("rate"), parameters={"rate": 1}, sweep={"rate": [0.1, 1e-3]}, steps=200, replicas=400
    )
    finding = analysis.extinction(path)
    found = finding.table.iloc[2]
    assert (found["mean_time"] < 200, found["caveats"]) == (True, "lower bound")
    assert 500 < found["expected_time_low"] < 1000 < found["expected_time_high"] < 2500
    marks = {line.get_marker(): line.get_ydata() for line in finding.figure().axes[3].lines}
    assert (list(marks["^"]), list(marks["s"])) == ([found["mean_time"]], [found["expected_time"]])


def test_a_few_extinctions_give_the_time_of_a_long_lived_population(run):
    found = first(run(case("long-lives"), sweep={}, size=12, replicas=100))
    assert (
        found["mean_time"] < 5000 < found["expected_time_low"] < 1e5 < found["expected_time_high"]
    )


@pytest.mark.parametrize(
    ("keys", "truth"),
    [
        ({"parameters": {"d": 0}, "press": [{"at": 30, "d": 0.01}]}, 130),
        ({"parameters": {"d": "0.01*(1 + cos(2*pi*t/20))"}}, 100.05),
        ({"parameters": {"d": 0}, "pulse": [{"at": 10, "every": 10, "remove": 0.1}]}, 100),
    ],
)
def test_the_hazard_is_taken_after_a_press_and_over_whole_periods(run, keys, truth):
    assert_near(first(run(dying("d") | keys, steps=85, replicas=1500)), "expected_time", truth, 5)


@pytest.mark.parametrize(
    "keys",
    [
        {"initial": {"A": 1}, "size": 10, "parameters": {"d": 0.04}},
        {"parameters": {"d": "0.0001*t"}},
    ],
)
def test_a_hazard_that_rises_gives_no_expected_time(run, keys):
    found = first(run(dying("d") | keys, steps=100, replicas=60))
    assert np.isnan(found["expected_time"])
    assert "hazard changes" in found["caveats"]


def test_prey_that_have_outlived_their_predators_have_no_expected_time(run):
    """They do so in about 8 replicas of 1,000."""
    path = run(model="prey-predator", size=6, steps=150, replicas=1000, parameters={"m": 0.3})
    prey = first(path)
    assert (950 < prey["extinct"] < 1000, np.isnan(prey["expected_time"])) == (True, True)


def test_the_test_of_the_hazard_has_its_level_and_finds_a_trend():
    random = np.random.default_rng(1)

    def rejected(times):
        return np.mean([hazard_trend(one.clip(max=8), one <= 8) < 0.05 for one in times])

    assert rejected(random.geometric(0.2, (2000, 40))) == pytest.approx(0.05, abs=0.015)
    assert rejected(random.geometric(0.3, (200, 40, 4)).max(axis=2)) > 0.8


def test_a_species_that_arises_by_itself_is_never_lost_from_a_zone(run):
    path = run(case("zone-loss"), steps=30)
    found = first(path, zone="plot")
    assert found["probability"] == 0
    assert_near(found, "absent", 0.9**9, 0.08)
    assert analysis.phases(path, zone="plot").table["survivors"].tolist() == ["a"]


CLEARED = {
    "species": ["empty", "A"],
    "model": "reactions",
    "size": [6, 12],
    "edges": "closed",
    "steps": 12,
    "replicas": 4,
    "initial": {"A": 1},
    "maps": {"west": "column < 5"},
    "record": {"zones": ["west"], "every": 4},
    "pulse": [{"at": 10, "remove": 1, "where": "west"}],
}


@pytest.mark.parametrize("birth", ["A + empty -> A + A @ 1e-6", "empty -> A @ 1e-6*near(A)"])
@pytest.mark.parametrize(
    ("keys", "lost"),
    [
        ({}, False),
        ({"habitat": "column != 5"}, True),
        ({"habitat": "column != 5", "edges": "periodic"}, False),
        ({"habitat": "column != 5 or row == 0"}, False),
        ({"habitat": "column != k", "parameters": {"k": 8}, "press": [{"at": 3, "k": 5}]}, True),
    ],
)
def test_only_walls_keep_a_species_that_lives_on_out_of_a_zone(run, birth, keys, lost):
    path = run(CLEARED | keys, reactions=[birth])
    found = first(path, zone="west")
    assert (found["absent"], found["probability"]) == (1, lost)
    assert found["mean_time"] == 10 if lost else np.isnan(found["mean_time"])
    survivors = analysis.phases(path, zone="west").table["survivors"].item()
    assert survivors == ("none" if lost else "A")


def test_an_open_zone_loses_a_species_when_the_lattice_does(run):
    reactions = ["A + empty -> A + A @ 0.2", "A -> empty @ 0.5"]
    path = run(CLEARED, reactions=reactions, pulse=[], steps=80, replicas=20)
    columns = ["extinct", "mean_time", "median_time"]
    assert first(path, zone="west")[columns].tolist() == first(path)[columns].tolist()
    assert first(path)["extinct"] == 20


def test_a_zones_times_between_sparse_records(run):
    keys = {"maps": {"west": "column + row < 1"}, "pulse": [], "steps": 60, "replicas": 1000}
    found = first(run(CLEARED | keys, reactions=["A -> empty @ 0.25"]), zone="west")
    assert_near(found, "mean_time", 4, 0.16)
    assert_near(found, "median_time", 4 * math.log(2), 0.25)


def test_replicas_with_hazards_of_their_own_have_no_expected_time(run):
    """The mean is 545.5, and a constant hazard would give about half of that."""
    keys = {"maps": {"q": "random() < 0.5"}, "steps": 200, "replicas": 100}
    found = first(run(dying("0.001 + 0.01*q"), **keys))
    assert np.isnan(found["expected_time"])
    assert "hazards differ" in found["caveats"]
    assert_near(first(run(dying("0.1 + q"), **keys)), "expected_time", 5 + 0.5 / 1.1, 1.5)


@pytest.mark.parametrize(
    "keys",
    [
        {"maps": {"q": "random() < 0.5"}, "record": {"zones": ["q"]}},
        {"pulse": [{"at": 1, "remove": 0.01, "species": ["A"]}]},
    ],
    ids=["a random zone", "a pulse"],
)
def test_chance_that_leaves_the_hazard_alone_leaves_the_expected_time(run, keys):
    assert_near(first(run(dying(0.01), steps=100, replicas=200, **keys)), "expected_time", 100, 15)
