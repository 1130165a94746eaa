import random

import numpy as np
import pytest
from scipy import stats

from helpers import assert_same_data, data, z_scores
from hpcsim.engines.herds import blocks
from hpcsim.engines.individuals.landscapes import fractal
from hpcsim.engines.interface import Ground
from hpcsim.models.grassland import Grassland
from references.plain_models import EIGHT, grassland, midpoint_landscape, pair_counts

PREDATOR, PREY, GRASS = range(3)
STILL = {"growth": 0, "predator_birth": 0, "prey_birth": 0, "H": 1}


class Given(Grassland):
    """Grassland on a landscape of the test's choosing."""

    habitat = None

    def landscape(self, ground, values):
        return self.habitat


@pytest.fixture
def play(run, tmp_path):
    def play(start, habitat, steps=1, replicas=200, **values):
        Given.habitat = habitat
        np.save(tmp_path / "start.npy", start)
        path = run(
            model=Given,
            size=habitat.shape,
            steps=steps,
            replicas=replicas,
            parameters=STILL | values,
            initial=tmp_path / "start.npy",
            record={"snapshots": {"every": 1}, "snapshot_replicas": replicas},
        )
        return data(path)["snapshots"][0].astype(int)

    return play


def funnel(predators=0, prey=0, grass=0):
    """Animals beside the one good site, (2, 2), and the grass on it."""
    start, habitat = np.zeros((3, 5, 5), int), np.zeros((5, 5))
    start[PREDATOR, 1, 1], start[PREY, 3, 2], start[GRASS, 2, 2] = predators, prey, grass
    habitat[2, 2] = 1
    return start, habitat


@pytest.mark.slow
def test_animals_move_in_proportion_to_the_habitat(play):
    start, habitat = np.zeros((3, 4, 5), int), np.random.default_rng(1).random((4, 5))
    start[PREY, 0, 0], habitat[1, 1] = 20_000, 1e-4
    moved = play(start, habitat, replicas=50)[:, 1, PREY].sum(axis=0)
    around = tuple(np.transpose(EIGHT))
    assert moved[around].sum() == 1_000_000
    expected = 1_000_000 * habitat[around] / habitat[around].sum()
    assert stats.chisquare(moved[around], expected).pvalue > 1e-3


def test_an_unfed_animal_dies_when_its_health_falls_below_zero(play):
    alive = play(*funnel(predators=3), steps=6, health=4)[:, :, PREDATOR].sum(axis=(2, 3))
    assert (alive == [3, 3, 3, 3, 3, 0, 0]).all()


@pytest.mark.parametrize(("predators", "prey"), [(2, 5), (5, 2), (3, 3), (300, 1000)])
def test_each_predator_eats_one_prey_and_only_the_fed_breed(play, predators, prey):
    after = play(*funnel(predators, prey), replicas=3, predator_birth=1)[:, 1, :2, 2, 2]
    meals = min(predators, prey)
    assert (after == [predators + meals, prey - meals]).all()


@pytest.mark.parametrize("each", [14, 15, 16, 32, 200])
def test_heads_are_counted_right_when_they_outgrow_a_byte(play, each):
    start, habitat = funnel()
    start[:GRASS, 1:4, 1:4] = each
    start[:, 2, 2] = 0
    after = play(start, habitat, replicas=2, predator_birth=1)[:, 1, :2, 2, 2]
    assert (after == [16 * each, 0]).all()


def test_feeding_restores_health_and_young_start_with_it(play):
    alive = play(*funnel(5, 2), steps=5, health=2, predator_birth=1)[:, :, PREDATOR].sum(
        axis=(2, 3)
    )
    assert (alive == [5, 7, 7, 4, 0, 0]).all()


def test_one_surviving_prey_eats_the_grass_and_breeds(play):
    assert (play(*funnel(1, 4, 1), prey_birth=1)[:, 1, :, 2, 2] == [1, 4, 0]).all()
    assert (play(*funnel(4, 4, 1), prey_birth=1)[:, 1, :, 2, 2] == [4, 0, 1]).all()


def test_grass_spreads_from_what_is_left_after_grazing(play):
    assert not play(*funnel(0, 1, 1), growth=1)[:, 1, GRASS].any()
    grass = play(*funnel(0, 0, 1), growth=1)[:, 1, GRASS]
    assert grass[:, 1:4, 1:4].all()
    assert (grass.sum(axis=(1, 2)) == 9).all()


@pytest.mark.parametrize("growth", [0.2, 0.001])
def test_each_grassy_neighbour_has_one_try(play, growth):
    start = np.zeros((3, 60, 70), int)
    start[GRASS] = np.random.default_rng(1).random((60, 70)) < np.linspace(0, 1, 70)
    around = sum(np.roll(start[GRASS], step, (0, 1)) for step in EIGHT)
    grass = play(start, np.ones((60, 70)), growth=growth, replicas=400)[:, 1, GRASS]
    for k in range(9):
        grown = grass[:, (around == k) & (start[GRASS] == 0)]
        assert stats.binomtest(grown.sum(), grown.size, 1 - (1 - growth) ** k).pvalue > 1e-4


@pytest.mark.slow
def test_runs_match_the_plain_reference(play):
    generator = np.random.default_rng(2)
    start = generator.poisson([[[0.7]], [[1.5]], [[1]]], (3, 4, 5))
    habitat = generator.random((4, 5))
    start[GRASS] = start[GRASS] > 0
    values = {"growth": 0.15, "predator_birth": 0.3, "prey_birth": 0.6, "health": 2}
    ours = play(start, habitat, steps=7, replicas=3000, **values)[:, 1:]
    plain = np.array([grassland(start, habitat, values, 7, random.Random(k)) for k in range(1500)])
    assert np.abs(z_scores(ours.sum(axis=(3, 4)), plain.sum(axis=(3, 4)))).max() < 4
    last = ([pair_counts(history[-1], EIGHT) for history in runs] for runs in (ours, plain))
    assert np.abs(z_scores(*last)).max() < 4


@pytest.mark.slow
@pytest.mark.parametrize(("model", "same"), [("grassland", True), ("prey-predator", False)])
def test_tiles_change_other_models_counts_but_not_grasslands(run, model, same):
    tiled, plain = (
        data(run(model=model, size=40, steps=9, update=update))["counts"]
        for update in ({"scheme": "tiled", "tile": 6, "window": 0.25}, {"scheme": "sequential"})
    )
    assert plain[0, 0, -1].all()
    assert np.array_equal(tiled, plain) == same


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"size": [31, 47]},
        {"size": [120, 140], "steps": 150},  # so large that, when whole, its animals are sorted
        {"size": [19, 20], "parameters": {"H": 0.5, "prey_birth": 0.9}},
        {"size": [1, 300], "edges": "closed"},
        {"size": [50, 5], "habitat": "random() > 0.1", "parameters": {"H": 0.5}},
    ],
)
def test_stepping_in_blocks_changes_nothing(run, monkeypatch, keys):
    pulse = {"at": 9, "remove": 0.3, "add": {"prey": {"count": 400}}, "where": "column < 2"}
    keys = {
        "model": "grassland",
        "steps": 30,
        "pulse": [pulse],
        "record": {"snapshots": [30]},
    } | keys
    whole, cuts, cut = run(keys), [], blocks.cut_into_blocks
    monkeypatch.setattr(blocks, "SIDE", 9)
    monkeypatch.setattr(blocks, "LARGEST_WHOLE", 0)
    monkeypatch.setattr(blocks, "cut_into_blocks", lambda *a: cuts.append(cut(*a)) or cuts[-1])
    assert_same_data(run(keys), whole)
    assert len(cuts[-1].blocks) > 2


def landscape(shape, hurst, key=1):
    ground = Ground(np.uint64(key), shape, *map(np.arange, shape), lambda a: (a.min(), a.max()))
    return fractal(ground, hurst)


@pytest.mark.parametrize("hurst", [0, 0.5, 1])
def test_landscape_is_as_rough_as_plain_midpoint_displacement(hurst):
    ours = np.array([landscape((25, 25), hurst, key) for key in range(300)])
    plain = np.array([midpoint_landscape(25, hurst, random.Random(k)) for k in range(300)])
    roughness = [
        np.transpose([np.square(x - np.roll(x, r, 1)).mean(axis=(1, 2)) for r in (1, 2, 5, 12)])
        for x in (ours, plain)
    ]
    assert np.abs(z_scores(*roughness)).max() < 4


@pytest.mark.parametrize("shape", [(100, 100), (13, 211), (301, 7), (2, 2)])
def test_landscape_spans_0_to_1(shape):
    surfaces = np.array([landscape(shape, 0.9, key) for key in range(30)])
    assert (surfaces.min(axis=(1, 2)) == 0).all()
    assert (surfaces.max(axis=(1, 2)) == 1).all()


@pytest.mark.parametrize("shape", [(100, 100), (33, 211), (301, 27)])
@pytest.mark.parametrize("axis", [1, 2])
def test_landscape_has_no_seam_where_half_of_it_would(shape, axis):
    def seam(surfaces):
        jumps = np.square(surfaces - np.roll(surfaces, 1, axis)).mean(axis=(0, 3 - axis))
        return jumps[0] / jumps[1:].mean()

    surfaces = np.array([landscape(shape, 0.9, key) for key in range(30)])
    assert seam(surfaces) < 4 < seam(np.array_split(surfaces, 2, axis)[0])


def test_each_replica_has_a_landscape_of_its_own_which_paired_points_share(run):
    path = run(
        model="grassland",
        size=20,
        steps=2,
        replicas=2,
        paired=True,
        parameters={"H": 0.5},
        sweep={"growth": [0.1, 0.3]},
        record={"snapshots": [0], "snapshot_replicas": 2},
    )
    found = data(path)["landscape"]
    np.testing.assert_array_equal(found[0], found[1])
    assert (found[0, 0] != found[0, 1]).mean() > 0.9
