"""Walls, edges, lines, maps and local pulses, against exact solutions and plain references."""

import random

import numpy as np
import pytest

import hpcsim
from experiments import LANDSCAPES, network
from helpers import data, z_scores
from outside_model.forest_fire import ForestFire
from references import plain_models
from references.master_equation import VaryingMasterEquation
from references.networks import as_experiment, as_function, deviations
from references.plain_models import EIGHT, FOUR, pair_counts

pytestmark = pytest.mark.slow

REPLICAS, STEPS = 6000, 5
TOLERANCE = 4.5  # standard errors; about 36 numbers are compared for each network

# What stands in the rate of births, for each way in which the engine takes a map.
BIRTHS = {
    "no map": "1.7",
    "linear": "3*q",
    "a mask": "0.3 + 3*(q > 0.5)",
    "with neighbours": "4*q*near(empty) + density(B)",
    "nonlinear": "4*(q + near(A))**2 / (1 + t*p)",
    "negative in places": "6*q - 2.5",
}


def worst_deviations(run, births, shape, neighbourhood, closed, how="attempts", **mistake):
    """One site is a wall. A cull comes at steps 1 and 3, and a sowing at step 2."""
    time = "discrete" if how == "discrete" else "continuous"
    q, p = np.random.default_rng(3).random((2, *shape))
    wall, habitat = (0, 1), np.ones(shape)
    habitat[wall] = 0
    reactions = [((1, 0), (1, 1), births), ((2, 1), (2, 2), "2"), ((2,), (0,), "0.4")]
    reactions += [((1,), (2,), "0.2"), ((2, 0), (0, 2), "1")]
    if time == "discrete":
        reactions = [((0,), (1,), f"tanh(({births})*near(A))"), ((1,), (2,), "0.1 + near(B)/2")]
        reactions += [((2,), (0,), "0.4")]
    path = run(
        as_experiment(reactions),
        neighbourhood=neighbourhood,
        edges=["closed" if one else "periodic" for one in closed],
        time=time,
        update={"method": "lists" if how == "lists" else "attempts"},
        steps=STEPS,
        replicas=REPLICAS,
        habitat="land",
        maps={"q": q, "p": p, "land": habitat},
        pulse=[
            {"at": 1, "every": 2, "remove": 0.8, "species": ["A"], "where": "p"},
            {"at": 2, "add": {"B": 0.7}, "where": "1 - q"},
        ],
    )
    exact = VaryingMasterEquation(shape, 3, neighbourhood, [wall], mistake.get("true", closed))
    follow = exact.follow if time == "continuous" else exact.follow_discretely
    functions = [(*sides, as_function(formula, q=q, p=p)) for *sides, formula in reactions]
    states = [exact.start([0.3, 0.5, 0.2])]
    for step in range(STEPS):
        state = exact.pulse(states[-1], 1, 0.8 * p) if step in (1, 3) else states[-1]
        state = exact.pulse(state, 0, 0.7 * (1 - q), leave=2) if step == 2 else state
        states.append(follow(functions, state, 1, step)[-1])
    moments = np.moveaxis([exact.moments(state) for state in states], 1, 0)
    return deviations(data(path)["counts"][0], *moments)


@pytest.mark.parametrize(
    ("births", "shape", "neighbourhood", "closed", "time"),
    [
        ("no map", (2, 3), "von-neumann", (True, True), "continuous"),
        ("no map", (1, 6), "moore", (False, False), "continuous"),
        ("linear", (2, 3), "von-neumann", (True, False), "continuous"),
        ("linear", (2, 3), "well-mixed", (True, True), "continuous"),
        ("a mask", (3, 2), "moore", (True, True), "continuous"),
        ("negative in places", (2, 3), "von-neumann", (False, True), "continuous"),
        ("with neighbours", (2, 3), "moore", (False, True), "continuous"),
        ("with neighbours", (1, 6), "von-neumann", (False, True), "continuous"),
        ("nonlinear", (2, 3), "von-neumann", (True, False), "continuous"),
        ("nonlinear", (2, 3), "well-mixed", (False, True), "continuous"),
        ("linear", (2, 3), "moore", (True, False), "discrete"),
        ("nonlinear", (1, 6), "von-neumann", (False, False), "discrete"),
        ("a mask", (2, 3), "well-mixed", (True, True), "discrete"),
    ],
)
def test_matches_the_master_equation(run, births, shape, neighbourhood, closed, time):
    for how in ["discrete"] if time == "discrete" else ["attempts", "lists"]:
        found = worst_deviations(run, BIRTHS[births], shape, neighbourhood, closed, how)
        assert max(found) < TOLERANCE, how


def test_an_edge_that_is_left_open_is_noticed(run):
    found = worst_deviations(run, "3*q", (2, 3), "von-neumann", (True, False), true=(True, True))
    assert found[0] > TOLERANCE


@pytest.mark.parametrize("rate", ["q", "q*(near(A) < 2)", "(q*(density(A) < 2))**2"])
@pytest.mark.parametrize("update", [{}, {"scheme": "tiled", "tile": 16}])
def test_each_site_decays_at_its_own_rate(run, rate, update):
    q = np.random.default_rng(1).random((70, 90))
    decay = network(f"A -> empty @ {rate}", species="empty A", initial={"A": 1}, steps=2)
    record = {"snapshots": [2], "snapshot_replicas": 60}
    path = run(decay, maps={"q": q}, replicas=60, update=update, record=record)
    alive = data(path)["snapshots"][0, :, 0].sum(axis=0)
    chance = np.exp(-2 * q ** (1 + ("**" in rate)))
    scores = ((alive - 60 * chance) / np.sqrt(60 * chance * (1 - chance)))[chance < 0.9]
    assert abs(scores.mean()) < 4 / np.sqrt(scores.size)
    assert scores.var() == pytest.approx(1, abs=4 * np.sqrt(2 / scores.size))


def small_habitat(shape):
    """With closed edges, and as the references take those: with lines of wall round a torus."""
    land = np.random.default_rng(4).random(shape) > 0.2
    margins = (0, 2 * (shape[0] > 1)), (0, 2)
    walls = {*map(tuple, np.argwhere(~np.pad(land, margins)))}
    return (
        land,
        walls,
        lambda planes, **fill: np.pad(planes, [(0, 0)] * (planes.ndim - 2) + [*margins], **fill),
    )


def assert_like(found, histories, steps):
    line = np.shape(histories)[-2] == 1
    pairs = [[pair_counts(one, FOUR[:2] if line else steps) for one in own] for own in histories]
    assert np.abs(z_scores(found["counts"][0, :, 1:], np.sum(histories, axis=(3, 4)))).max() < 4
    assert np.abs(z_scores(found["pairs"][0, :, 1:], pairs)).max() < 4


SHAPES = pytest.mark.parametrize("shape", [(4, 5), (1, 12)])
CLOSED = {"edges": "closed", "habitat": "land", "steps": 3, "replicas": 3000}


@SHAPES
def test_chase_escape_matches_its_reference(run, shape):
    land, _, padded = small_habitat(shape)
    start = np.random.default_rng(2).choice(3, shape, p=[0.5, 0.15, 0.35])
    values = {"predator_birth": 0.4, "predator_starvation": 0.3, "predator_death": 0.1}
    values |= {"prey_birth": 0.6, "prey_death": 0.15, "sight": 2}
    path = run(CLOSED, model="chase-escape", parameters=values, initial=start, maps={"land": land})
    walled = padded(np.where(land, start, 9), constant_values=9)
    plain = [plain_models.chase_escape(walled, values, 3, random.Random(k)) for k in range(1000)]
    assert_like(data(path), plain, FOUR)


@SHAPES
@pytest.mark.parametrize("flat", [True, False])
def test_grassland_matches_its_reference(run, shape, flat):
    land, walls, padded = small_habitat(shape)
    generator = np.random.default_rng(2)
    start = generator.poisson([[[0.7]], [[1.5]], [[1]]], (3, *shape))
    height = generator.random(shape)
    start[2] = start[2] > 0
    values = {"growth": 0.15, "predator_birth": 0.3, "prey_birth": 0.6, "health": 2}
    keys = {"maps": {"land": land, "height": height}} | ({} if flat else {"landscape": "height"})
    path = run(CLOSED, model="grassland", parameters=values, initial=start, **keys)
    start, height = padded(start * land), padded(height ** (not flat))
    plain = [
        plain_models.grassland(start, height, values, 3, random.Random(k), walls)
        for k in range(1000)
    ]
    assert_like(data(path), plain, EIGHT)


@SHAPES
def test_evolving_lv_matches_its_reference(run, shape):
    land, walls, padded = small_habitat(shape)
    generator = np.random.default_rng(2)
    start, ground = generator.poisson(0.8, (2, *shape)), generator.random(shape)
    values = {"sigma": 0.6, "mu": 0.4, "w_P": 0.3, "zeta": 0.8}
    keys = {"maps": {"land": land, "ground": ground}, "landscape": "ground"}
    path = run(CLOSED, model="evolving-lv", parameters=values, initial=start, **keys)
    start, place = padded(start * land), {"walls": walls, "ground": padded(ground)}
    plain = [
        plain_models.evolving_lv(start, values, 3, random.Random(k), **place)[0]
        for k in range(1500)
    ]
    assert_like(data(path), plain, FOUR)


@pytest.mark.parametrize("model", [*LANDSCAPES, "a user's"])
def test_records_agree_with_the_snapshots_and_walls_stay_bare(run, model):
    experiment = LANDSCAPES.get(model) or LANDSCAPES["cyclic on a map"] | {
        "model": ForestFire,
        "sweep": {},
        "pulse": [{"at": 3, "add": {"fire": 0.1}}],
    }
    record = {"snapshots": [*range(25)], "zones": ["reserve"], "snapshot_replicas": 3}
    found = {name: one[0] for name, one in data(run(experiment, record=record)).items()}
    walls, count = found["snapshot_walls"] > 0, 3 - ("evolving" in model)
    planes = found["snapshots"]
    if planes.ndim == 4:
        assert ((planes == 255) == walls).all()
        planes = np.stack([planes == k for k in range(count)], axis=2)
    assert not (planes * walls[:, :, None]).any()
    np.testing.assert_array_equal(found["counts"][..., :count], planes.sum(axis=(3, 4)))
    np.testing.assert_array_equal(found["habitable_sites"], (~walls).sum(axis=(2, 3)))
    rows, columns = np.indices(walls.shape[2:])
    reserve = ((rows - 30) ** 2 + (columns - 50) ** 2 < 400) & ~walls
    np.testing.assert_array_equal(found["zone_sites"][..., 0], reserve.sum(axis=(2, 3)))
    inside = (planes * reserve[:, :, None]).sum(axis=(3, 4))
    np.testing.assert_array_equal(found["zone_counts"][:, :, 0, :count], inside)

    margins = [(0, 0), *((0, edge == "closed") for edge in np.resize(experiment["edges"], 2))]
    steps = (
        EIGHT if experiment.get("neighbourhood") or model.startswith(("grass", "cyclic")) else FOUR
    )
    for step in 0, 12, 24:
        pairs = pair_counts(np.pad(planes[1, step], np.array(margins, int)), steps)
        assert found["pairs"][1, step, : len(pairs)].tolist() == pairs
        bonds = pair_counts(np.pad([~walls[1, step]], np.array(margins, int)), steps)
        assert [found["habitable_bonds"][1, step]] == bonds

    # Habitat goes with `lost`, keeps its random numbers, and differs between replicas.
    lost = np.interp(range(25), [5, 6, 11, 15], [0, 0.2, 0.2, 0.4])
    np.testing.assert_allclose(
        1 - walls.mean(axis=(0, 2, 3))[:18], 0.9 * (1 - lost[:18]), atol=0.015
    )
    assert (walls[:, 1:18] >= walls[:, :17]).all()
    assert (walls[0, 0] != walls[1, 0]).any()


STILL = network("A -> empty @ 0", "B -> empty @ 0", species="empty A B", size=[20, 30], steps=12)


def test_habitat_that_comes_back_is_empty(run):
    presses = [{"at": 2, "edge": 10}, {"at": 4, "edge": 30}]
    keys = {"habitat": "column < edge", "parameters": {"edge": 30}, "press": presses}
    found = data(run(STILL, initial={"A": 1}, **keys))
    assert found["counts"][0, 0, [2, 3, 5]].tolist() == [[0, 600, 0], [0, 200, 0], [400, 200, 0]]
    assert found["habitable_sites"][0, 0, [2, 3, 5]].tolist() == [600, 200, 600]


def test_a_pulse_repeats_until_it_is_told_to_and_adds_as_far_as_there_is_room(run):
    release = {"at": 1, "every": 3, "until": 7, "add": {"B": {"count": 25}}, "where": "row < 2"}
    counts = data(run(STILL, pulse=[release]))["counts"][0, 0, :, 2]
    assert counts.tolist() == [0, 0, 25, 25, 25, 50, 50, 50, 60, 60, 60, 60, 60]
    counts = data(run(STILL, pulse=[release | {"where": 1}]))["counts"][0, 0, :, 2]
    assert counts[-1] == 75


@pytest.mark.parametrize("model", ["reactions", "evolving-lv"])
def test_a_count_is_placed_with_where_as_the_weight(run, model):
    """A wall down the middle keeps those that hop on their side."""
    still = STILL if model == "reactions" else {"model": model, "size": [20, 30], "steps": 1}
    name, values = ("B", {}) if model == "reactions" else ("prey", {"sigma": 0})
    path = run(
        still,
        parameters=values,
        initial={name: 0},
        replicas=400,
        habitat="column != 15",
        edges="closed",
        maps={"left": "column < 15"},
        pulse=[{"at": 0, "add": {name: {"count": 3}}, "where": "0.2 + 0.6*left"}],
        record={"zones": ["left"]},
    )
    found, chance = data(path), 0.8 * 15 / (0.8 * 15 + 0.2 * 14)
    assert (found["counts"][0, :, 1, -1] == 3).all()
    share = found["zone_counts"][0, :, 1, 0, -1].mean() / 3
    assert share == pytest.approx(chance, abs=4 * np.sqrt(chance * (1 - chance) / 1200))


def test_a_count_leaves_a_density_by_place_as_it_is(run):
    start = {"A": "0.9*(column < 10)", "B": {"count": 300}}
    counts = data(run(STILL, initial=start, replicas=100, steps=0))["counts"][0, :, 0]
    assert (counts[:, 2] == 300).all()
    assert counts[:, 1].mean() == pytest.approx(180, abs=4 * np.sqrt(18 / 100))


def test_a_count_that_does_not_fit_gets_a_note(run, capsys):
    run(STILL, pulse=[{"at": 1, "add": {"B": {"count": 70}}, "where": "row < 2"}], replicas=3)
    assert capsys.readouterr().err.count("room for only 60 of 70 B") == 1


def test_a_species_that_a_pulse_brings_can_then_die_out(run):
    keys = {"reactions": ["B -> empty @ 50"], "pulse": [{"at": 3, "add": {"B": {"count": 2}}}]}
    assert data(run(STILL, **keys))["extinction_time"][0, 0].tolist() == [-1, -1, 4]


def test_top_takes_an_exact_share_and_breaks_ties_at_random(run):
    maps = {"best": "top(column >= 20, 0.25)", "noise": "random()", "other": "random()"}
    found = data(run(STILL, maps=maps, habitat="best", replicas=5, record={"snapshots": [0]}))
    best, noise, other = found["map_values"][0, 0]
    assert (found["habitable_sites"] == 150).all()
    assert not best[:, :20].any()
    assert 0 < best[:10].sum() < 100
    assert abs(np.corrcoef(noise.ravel(), other.ravel())[0, 1]) < 4 / np.sqrt(600)


def test_a_background_is_needed_for_habitat_to_come_back(run):
    keys = {"habitat": "column < edge", "parameters": {"edge": 5}, "press": [{"at": 2, "edge": 9}]}
    with pytest.raises(hpcsim.InputError, match="comes back at step 2"):
        run(model="cyclic", size=10, steps=4, **keys)
