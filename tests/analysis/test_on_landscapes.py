"""The verbs on habitats, zones and repeated pulses, where the answers are known."""

import numpy as np
import pytest

import hpcsim_analysis as analysis
from calibration.landscapes import FLIPS, LEVEL, culled_cycle
from experiments import LANDSCAPES, network
from helpers import data

STILL = network("A -> empty @ 0", species="empty A", size=[20, 30], steps=40, replicas=3)


def row(finding, table=None, query="species == 'A'"):
    return (finding.tables[table] if table else finding.table).query(query).iloc[0]


def assert_near(found, column, truth):
    assert 0 < found[f"{column}_stderr"] < 0.03 * max(abs(truth), 0.3)
    assert abs(found[column] - truth) < 4 * found[f"{column}_stderr"]


@pytest.mark.parametrize(
    "keys",
    [
        {"habitat": "random() > 0.6"},
        {"habitat": "row < 1 or (column < 20 and row > 9)", "edges": "closed"},
        {"habitat": "top(fractal(0.8), 0.3)", "neighbourhood": "moore"},
        {"size": [1, 300], "edges": "closed", "habitat": "random() > 0.3"},
        {"size": [2, 200], "edges": "closed"},
        {"model": "evolving-lv", "habitat": "random() > 0.5", "initial": {"prey": 0.7}},
        {"model": "grassland", "habitat": "random() > 0.5", "initial": {"prey": 0.4}},
    ],
)
@pytest.mark.slow
def test_a_random_scatter_has_no_clumping_on_any_habitat(run, keys):
    base = {} if "model" in keys else STILL | {"initial": {"A": 0.4}}
    record = {"snapshots": [0], "snapshot_replicas": 40}
    path = run(base | {"size": 30} | keys, steps=0, replicas=400, record=record)
    name, density = next(iter((base | keys)["initial"].items()))
    found = row(analysis.steady(path), query=f"species == '{name}'")
    assert_near(found, "clumping", 1)
    assert_near(found, "density", density)
    curve = analysis.spatial(path).tables["correlation"].query("species == other == @name")[1:]
    assert (curve["correlation"].abs() < 4.5 * curve["correlation_stderr"]).all()


def test_densities_are_of_that_replica_at_that_time(run):
    path = run(
        LANDSCAPES["prey-predator on a map"], steps=23, record={"zones": ["reserve"], "every": 2}
    )
    found = {name: one[0] for name, one in data(path).items()}
    for zone, counts, sites in (
        (None, "counts", "habitable_sites"),
        ("reserve", "zone_counts", "zone_sites"),
    ):
        heads, room = (
            np.concatenate([found[name], found[f"last_{name}"][:, None]], 1).reshape(3, 13, -1)
            for name in (counts, sites)
        )
        table = analysis.series(path, zone=zone).table
        np.testing.assert_allclose(table["mean"], (heads / room).mean(axis=0).ravel(), rtol=1e-12)
        np.testing.assert_allclose(table["count"], heads.mean(axis=0).ravel(), rtol=1e-12)
        np.testing.assert_allclose(table["sites"][::3], room.mean(axis=0).ravel(), rtol=1e-12)
    dataset = analysis.open_results(path)
    expected = found["counts"] / found["habitable_sites"][..., None]
    np.testing.assert_allclose(dataset["density"][0], expected)
    assert dataset["zone_counts"].sel(zone="reserve").shape == (1, 3, 12, 3)
    np.testing.assert_array_equal(dataset["map_values"][0], found["map_values"])


def test_a_shrinking_habitat_does_not_hide_the_loss(run):
    keys = {
        "habitat": "column < edge",
        "parameters": {"edge": 21},
        "press": [{"at": 20, "edge": 7}],
    }
    found = row(analysis.response(run(STILL, initial={"A": "row < 7"}, **keys)))
    assert (found["long_term"], found["long_effect"], found["settled"]) == (0, "unclear", "yes")
    assert (found["count_before"], found["count_long_term"]) == pytest.approx((147, -98))
    assert "habitat changed" in found["caveats"]


def test_without_habitat_there_are_heads_and_no_density(run):
    keys = {"habitat": "column < edge", "parameters": {"edge": 9}, "press": [{"at": 9, "edge": 0}]}
    found = row(analysis.steady(run(STILL, initial={"A": 1}, **keys)))
    assert (np.isnan(found["density"]), found["count"], "no habitat" in found["caveats"]) == (
        True,
        0,
        True,
    )


def test_a_habitat_that_follows_a_ramp_is_driven(run):
    keys = {"habitat": "random() >= lost", "parameters": {"lost": 0}}
    ramps = [{"at": 0, "over": 20, "lost": 0.5}, {"at": 20, "over": 20, "lost": 0}]
    path = run(FLIPS, steps=40, replicas=3, press=ramps, **keys)
    assert "driven" in row(analysis.steady(path))["caveats"]
    assert row(analysis.hysteresis(path))["parameter"] == "lost"


@pytest.mark.parametrize("every", [1, 4, 10])
def test_repeated_pulses_are_one_row_whatever_is_recorded(run, every):
    cull = {"at": 100, "every": 10, "until": 500, "remove": 0.6}
    path = run(FLIPS, size=60, steps=700, replicas=20, pulse=[cull], record={"every": every})
    finding, cycle = analysis.response(path), culled_cycle(0.6, 10)
    first, last = (one for _, one in finding.table.query("species == 'A'").iterrows())
    assert (first["repeats"], first["at"], last["perturbation"], last["at"]) == (
        41,
        100,
        "last pulse",
        500,
    )
    assert_near(first, "long_term", cycle.mean() - LEVEL)
    assert_near(last, "short_term", cycle[0] - cycle[-1])
    assert_near(last, "long_term", LEVEL - cycle.mean())
    assert np.isnan(first["relaxation_time"])
    time_series = finding.tables["cycle"].query("species == 'A'")
    gaps = time_series["density"] - cycle[time_series["since_pulse"] - 1]
    assert len(time_series) > 3
    assert (gaps.abs() < 4.5 * time_series["density_stderr"]).all()
    within = row(analysis.steady(path, end=500))
    assert_near(within, "density", cycle.mean())
    assert (within["settled"], row(analysis.oscillation(path, end=500))["oscillates"]) == (
        "no",
        "unclear",
    )


@pytest.mark.parametrize("at", [200, 203])
def test_a_press_among_repeated_pulses_is_not_credited_with_their_cycle(run, at):
    keys = {"reactions": ["empty -> A @ k", "A -> empty @ 0.14"], "parameters": {"k": 0.06}}
    keys |= {"pulse": [{"at": 50, "every": 10, "remove": 0.6}], "press": [{"at": at, "k": 0.03}]}
    found = row(
        analysis.response(run(FLIPS, size=60, steps=400, replicas=20, **keys)),
        query=f"at == {at} and species == 'A'",
    )
    cycle = culled_cycle(0.6, 10)
    then = 0.4 * cycle[-1] if at == 200 else cycle[2]
    after = [k / (k + 0.14) + (then - k / (k + 0.14)) * np.exp(-k - 0.14) for k in (0.06, 0.03)]
    assert_near(found, "short_term", after[1] - after[0])
    assert (found["opposite"], found["long_effect"]) == ("no", "fall")


def test_series_of_pulses_that_are_out_of_step_share_their_long_term(run):
    pulses = [{"at": at, "every": 10, "remove": 0.6} for at in (100, 105)]
    table = analysis.response(run(FLIPS, size=60, steps=400, replicas=20, pulse=pulses)).table
    for _, found in table.query("species == 'A'").iterrows():
        assert found["repeats"] == 30
        assert_near(found, "long_term", culled_cycle(0.6, 5).mean() - LEVEL)


def test_theory_follows_repeated_pulses_and_sowing_and_refuses_places(run):
    pulses = [{"at": 3, "every": 7, "remove": 0.6}, {"at": 20, "add": {"A": 0.5}, "where": 0.8}]
    path = run(FLIPS, size=100, steps=30, replicas=20, pulse=pulses)
    theory, series = analysis.theory(path).table, analysis.series(path).table
    assert ((theory["pair"] - series["mean"]).abs() < 4.5 * series["stderr"]).all()
    with pytest.raises(analysis.NotApplicable, match="a pulse with a place"):
        analysis.theory(run(FLIPS, steps=5, pulse=[{"at": 1, "remove": 1, "where": "row < 3"}]))


def test_each_zone_has_its_own_outline_which_rings_no_cell_without_data(run):
    holed = np.where(np.arange(144).reshape(12, 12) == 26, np.nan, 1)
    maps = {"q": holed, "west": "column < 6", "east": "column >= 6"}
    record = {"zones": ["west", "east"], "snapshots": [0]}
    path = run(model="prey-predator", steps=0, maps=maps, record=record)
    for verb in analysis.occupancy, analysis.snapshots:
        outlines = [one.get_paths()[0] for one in verb(path).figure().axes[0].collections[1::2]]
        assert [tuple(one.get_extents().intervalx) for one in outlines] == [
            (-0.5, 5.5),
            (5.5, 11.5),
        ]
        assert [len(one.to_polygons()) for one in outlines] == [1, 1]


def test_a_species_is_lost_from_a_zone_once_it_stays_away(run):
    pulses = [{"at": at, "remove": 1, "where": "west"} for at in (5, 20)]
    pulses.append({"at": 10, "add": {"A": 1}})
    keys = {
        "maps": {"west": "column < 9", "east": "1 - west"},
        "record": {"zones": ["west", "east"]},
    }
    path = run(STILL, initial={"A": 1}, pulse=pulses, **keys)
    west, east = (row(analysis.extinction(path, zone=zone)) for zone in ("west", "east"))
    assert (west["extinct"], west["mean_time"], east["extinct"]) == (3, 20, 0)
    assert analysis.phases(path, zone="west").table["survivors"].tolist() == ["none"]
    with pytest.raises(analysis.AnalysisError, match="unknown zone"):
        analysis.series(path, zone="north")


def test_occupancy_is_each_sites_own_level(run):
    q = np.random.default_rng(1).random((12, 15))
    q[3, 4] = np.nan
    flips = network("empty -> A @ q", "A -> empty @ 1", species="empty A", steps=200, replicas=10)
    record = {"snapshots": {"every": 5}, "snapshot_replicas": 10}
    sites = analysis.occupancy(run(flips, maps={"q": q}, record=record)).tables["sites"]
    found, level = sites["occupancy"].to_numpy().reshape(q.shape), q / (1 + q)
    assert (np.isnan(found) == np.isnan(q)).all()
    scores = ((found - level) / np.sqrt(level * (1 - level) / sites["snapshots"].max()))[q > 0.1]
    assert np.square(scores).mean() == pytest.approx(1, abs=4 * np.sqrt(2 / len(scores)))


@pytest.mark.parametrize(
    ("size", "start", "direction"),
    [
        ([1, 200], "column < 2", "right"),
        ([1, 200], "column > 190", "left"),
        ([200, 2], "row > 190", "up"),
    ],
)
def test_a_front_moves_at_its_known_speed_until_it_nears_the_edge(run, size, start, direction):
    spreading = network("A + empty -> A + A @ 2", species="empty A", steps=500, replicas=40)
    record = {"snapshots": {"every": 10}, "snapshot_replicas": 40}
    keys = {"edges": "closed", "habitat": "column < 1 or rows < 2", "initial": {"A": start}}
    found = row(analysis.front(run(spreading, size=size, record=record, **keys)))
    assert found["towards"] == direction
    assert_near(found, "speed", 0.5 if direction == "up" else 1)
