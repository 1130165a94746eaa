"""The tiled scheme's geometry and clock. validation/tiling_error.py measures its bias."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpcsim
from helpers import data, z_scores
from hpcsim.engines.dynamics import Conditions
from hpcsim.engines.interface import Start
from hpcsim.kernels.jit import compiled
from hpcsim.lattice.domain import Domain
from hpcsim.lattice.stepping import colour_tiles, new_context
from hpcsim.lattice.subdomain import Subdomain
from hpcsim.lattice.tiling import Scheme, Tiling
from hpcsim.models.prey_predator import PreyPredator

SIDES = st.integers(2, 70)


@given(st.tuples(SIDES, SIDES), st.integers(2, 40), st.integers(1, 3))
def test_tiles_cover_the_lattice_and_those_of_one_colour_never_touch(shape, tile, reach):
    subdomain = Subdomain(Tiling.cut(Domain(shape), tile, reach), reach)
    tiles, starts = colour_tiles(subdomain, Scheme.TILED)
    covered = np.zeros(shape, int)
    for first, end in itertools.pairwise(starts):
        touched = np.zeros(shape, int)
        for one in tiles[first:end]:
            covered[one["top"] : one["bottom"], one["left"] : one["right"]] += 1
            rows = np.arange(one["top"] - reach, one["bottom"] + reach) % shape[0]
            columns = np.arange(one["left"] - reach, one["right"] + reach) % shape[1]
            touched[np.ix_(np.unique(rows), np.unique(columns))] += 1
        assert touched.max() <= 1
    assert (covered == 1).all()


@pytest.mark.parametrize(
    ("keys", "scheme"),
    [
        ({"size": 512}, "sequential"),
        ({"size": 513}, "tiled"),
        ({"size": [2, 40_000]}, "tiled"),
        ({"size": 1000, "neighbourhood": "well-mixed"}, "sequential"),
    ],
)
@pytest.mark.parametrize("ranks", [1, 8])
def test_auto_looks_at_the_size_alone(keys, scheme, ranks):
    assert scheme in str(hpcsim.plan({"model": "prey-predator", "steps": 1, **keys}, ranks))


def test_default_window_shrinks_with_the_rates_and_the_tiles():
    large, small = (Tiling.cut(Domain((4096, 4096)), tile, 1) for tile in (128, 8))
    assert [large.substeps(rate, None) for rate in (0, 1.25, 125)] == [1, 2, 177]
    assert small.substeps(1.25, None) == 8
    assert large.substeps(125, 0.25) == 4


def test_default_window_is_halved_for_animals_that_see_two_sites_far():
    keys = {"size": 512, "steps": 1, "update": {"scheme": "tiled", "tile": 64}}
    assert "window 1/2" in str(hpcsim.plan(keys | {"model": "evolving-lv"}))
    assert "window 1/4" in str(hpcsim.plan(keys | {"model": "chase-escape"}))


TILED = {"scheme": "tiled", "tile": 8}
MODELS = {
    "prey-predator": {"press": [{"at": 3, "m": 0.02}]},
    "cyclic": {"press": [{"at": 3, "d": 0.5}]},
    "chase-escape": {"initial": {"predator": 0.1, "prey": 0.3}},
    "evolving-lv": {"parameters": {"w_P": 0.2, "w_S": 0.5, "zeta": 0.5}},
}


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_tiled_means_and_variances_agree_with_sequential(run, model):
    experiment = {"model": model, "size": [17, 31], "steps": 8, "replicas": 2000, **MODELS[model]}
    tiled, plain = (data(run(experiment, update=u, seed=k)) for k, u in enumerate((TILED, {})))
    assert np.abs(z_scores(tiled["pairs"][0], plain["pairs"][0])).max() < 4
    squares = (np.square(one["counts"][0] - one["counts"][0].mean(0)) for one in (tiled, plain))
    assert np.abs(z_scores(*squares)).max() < 4


def test_sites_beyond_2_to_the_32_have_randomness_of_their_own():
    """Two patches whose site numbers differ by exactly 2³²."""
    model = PreyPredator({"r": 1, "m": 0.5}, "von-neumann")
    tiling = Tiling.cut(Domain((2**17, 2**17)), 128, 1)
    pictures = []
    for place in (600, 5), (856, 5):
        region = model.region(Subdomain(tiling, 1, (1024, 1024), place), 0)
        for counts in [-1, -1, -1], [-1, 2**33, -1]:
            densities = np.array([0.5, 0.5 * (counts[1] < 0), 0])
            region.start(Start(densities, np.array(counts)), np.uint64(1))
            pictures.append(region.snapshot()[1:-1, 1:-1].copy())
            assert pictures[-1].mean() == pytest.approx(0.5, abs=0.02)
    for one, other in itertools.combinations(pictures, 2):
        assert (one == other).mean() == pytest.approx(0.5, abs=0.02)


def test_counts_and_tiles_are_right_beyond_2_to_the_31_sites():
    """Untouched zeros take no memory."""
    model = PreyPredator({"r": 1, "m": 0.5}, "von-neumann")
    subdomain = Subdomain(Tiling.cut(Domain((47_000, 47_000)), 128, 1), 1)
    region, record = model.region(subdomain, 0), np.zeros(9, np.int64)
    region.cells[-1, -1] = region.cells[0, -1] = 1
    compiled(region.measure)(region.struct, True, record)
    assert record.tolist() == [47_000**2 - 2, 2, 0, 2 * 47_000**2 - 7, 6, 1, 0, 0, 0]
    values = {"r": 1, "m": 0.5}
    conditions = Conditions(subdomain.domain, range(1), values, False, values)
    rules = model.stage_dynamics(conditions, None).rules(values)
    context = new_context(colour_tiles(subdomain, Scheme.TILED)[0][-1:], 3)
    context.duration = 9.0
    while not compiled(region.advance)(region.struct, region.adopt(rules), context):
        region.provide(rules, context)
    grown = (
        region.cells[-40:, -40:].sum() + region.cells[0, -40:].sum() + region.cells[-40:, 0].sum()
    )
    region.disturb()
    compiled(region.measure)(region.struct, False, record)
    assert record[1] == grown > 10
