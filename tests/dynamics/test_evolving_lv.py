import math
import random

import numpy as np
import pytest
from scipy import stats

import hpcsim
import hpcsim_analysis
from helpers import data, z_scores
from hpcsim.engines.crowds import crowd, tile
from hpcsim.engines.individuals.region import INDIVIDUAL
from hpcsim.kernels.jit import bind, compiled, subroutine
from hpcsim.lattice.domain import Domain
from hpcsim.lattice.stepping import colour_tiles, new_context
from hpcsim.lattice.subdomain import Subdomain
from hpcsim.lattice.tiling import Scheme, Tiling
from hpcsim.models.evolving_lv import EvolvingLV, turn
from references.plain_models import FOUR, evolving_lv, pair_counts

PREDATOR, PREY = range(2)
QUIET = {"sigma": 0, "mu": 0, "w_P": 0, "w_S": 0, "zeta": 0}


@subroutine
def first_takes_a_turn(own, slots, rules, duration, stream, picks):
    own.spare[0] = own.direction[0] = 0  # it hops to the right
    crowd.release(own, crowd.FIRST_SLOT + crowd.WORDS * slots, True)
    turn(own, crowd.FIRST_SLOT, rules, stream)
    return slots + 1


def after_a_turn(individuals, ground=0.5, tries=1, **values):
    """Individuals are (species, column, trait) in one row. The first takes a turn, each try."""
    model, subdomain = (
        EvolvingLV(QUIET | values, "von-neumann"),
        Subdomain(Tiling(Domain((3, 4))), 1),
    )
    region = model.region(subdomain, 10)
    advance = compiled(bind(tile.advance_tile, run_crowd=first_takes_a_turn))
    region.set_landscape(np.full((3, 4), ground))
    start = np.zeros(len(individuals), INDIVIDUAL)
    context = new_context(colour_tiles(subdomain, Scheme.TILED)[0], 2)
    results = []
    start["species"], start["column"], start["trait"] = np.transpose(individuals)
    for key in np.random.default_rng(1).integers(2**63, size=tries, dtype=np.uint64):
        region.replace(subdomain.with_halo, start)
        context.key = key
        assert advance(region.struct, region.adopt(model.rules(QUIET | values)), context)
        results.append(region.take(subdomain.with_halo)[["species", "column", "trait"]].tolist())
    return results


def test_prey_hops_and_then_gives_birth_there():
    assert after_a_turn([(PREY, 3, 0.25)]) == [[(PREY, 0, 0.25)]]
    assert after_a_turn([(PREY, 1, 0.25)], sigma=1) == [[(PREY, 2, 0.25)] * 2]


def test_predator_tries_every_prey_where_it_lands_and_dies_afterwards():
    scene = [(PREDATOR, 0, 0.75), (PREY, 0, 0.5), *[(PREY, 1, 0.125)] * 3]
    assert after_a_turn(scene, ground=1, zeta=1, mu=1) == [
        [(PREY, 0, 0.5), *[(PREDATOR, 1, 0.75)] * 3]
    ]
    assert after_a_turn(scene, ground=0, zeta=1) == [[(PREDATOR, 1, 0.75), *scene[1:]]]


def test_catch_probability_mixes_the_site_and_both_individuals():
    scene = [(PREDATOR, 0, 0.75), *[(PREY, 1, 0.125)] * 100]
    results = after_a_turn(scene, ground=0.9, zeta=0.3, tries=300)
    caught = sum(one[0] == PREDATOR for result in results for one in result) - 300
    assert stats.binomtest(caught, 30_000, 0.3 * 0.9 + 0.7 * (0.75 + 0.125) / 2).pvalue > 1e-3


@pytest.mark.parametrize("width", [0.1, 0.39, 0.41, 0.9, math.inf])
def test_a_child_is_a_truncated_gaussian_round_its_parent_the_hunter(width):
    scene = [(PREDATOR, 0, 0.875), *[(PREY, 1, 0.125)] * 200]
    results = after_a_turn(scene, ground=1, zeta=1, mu=1, w_P=width, tries=100)
    bounds = (0 - 0.875) / width, (1 - 0.875) / width
    expected = stats.uniform() if math.isinf(width) else stats.truncnorm(*bounds, 0.875, width)
    assert (
        stats.kstest([one[2] for result in results for one in result], expected.cdf).pvalue > 1e-3
    )


def test_site_efficiencies_are_a_truncated_gaussian(run):
    path = run(
        model="evolving-lv", size=100, steps=0, parameters={"w_S": 0.3}, record={"snapshots": 0}
    )
    expected = stats.truncnorm(-0.5 / 0.3, 0.5 / 0.3, 0.5, 0.3)
    assert stats.kstest(data(path)["landscape"].ravel(), expected.cdf).pvalue > 1e-3


def test_prey_alone_are_a_yule_process_in_continuous_time(run):
    """The slots run out many times on the way."""
    path = run(
        model="evolving-lv",
        size=10,
        steps=4,
        replicas=4000,
        parameters={"sigma": 1},
        initial={"prey": {"count": 3}},
    )
    prey = data(path)["counts"][0, :, 4, PREY]
    births = stats.nbinom(3, math.exp(-4))
    even = births.cdf(prey - 3) - np.random.default_rng(1).random(4000) * births.pmf(prey - 3)
    assert stats.kstest(even, "uniform").pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("neighbourhood", ["von-neumann", "well-mixed"])
def test_runs_match_the_plain_reference(run, tmp_path, neighbourhood):
    start = np.random.default_rng(2).poisson(0.8, (2, 3, 5))
    np.save(tmp_path / "start.npy", start)
    values = {"sigma": 0.6, "mu": 0.4, "w_P": 0.3, "w_S": 0.5, "zeta": 0.3}
    keys = {"parameters": values, "initial": tmp_path / "start.npy", "neighbourhood": neighbourhood}
    ours = data(run(model="evolving-lv", size=[3, 5], steps=4, replicas=6000, **keys))
    mixed = neighbourhood == "well-mixed"
    plain, sums = zip(
        *(evolving_lv(start, values, 4, random.Random(k), mixed) for k in range(2500)), strict=True
    )
    pairs = [[pair_counts(planes, FOUR) for planes in history] for history in plain]
    assert np.abs(z_scores(ours["counts"][0, :, 1:], np.sum(plain, axis=(3, 4)))).max() < 4
    assert np.abs(z_scores(ours["pairs"][0, :, 1:], pairs)).max() < 4
    assert np.abs(z_scores(ours["trait_sums"][0, :, -1] / 2**24, sums)).max() < 4


def test_trait_records_are_exact():
    model, subdomain = EvolvingLV(QUIET, "von-neumann"), Subdomain(Tiling(Domain((3, 4))), 1)
    region, generator = model.region(subdomain, 7), np.random.default_rng(1)
    everyone = np.zeros(600_000, INDIVIDUAL)
    everyone["species"], everyone["trait"] = (
        generator.integers(2, size=600_000),
        generator.random(600_000, np.float32),
    )
    everyone["trait"][:300_000], everyone["species"][:300_000] = 1, PREY
    region.replace(subdomain.with_halo, everyone)
    record = np.zeros(2 + 3 + 2 + 14, np.int64)
    compiled(region.measure)(region.struct, True, record)
    for k in (PREDATOR, PREY):
        traits = everyone["trait"][everyone["species"] == k].astype(float)
        assert record[[k, 5 + k]].tolist() == [len(traits), traits.sum() * 2**24]
        assert record[7 + 7 * k :][:7].tolist() == np.histogram(traits, 7, (0, 1))[0].tolist()


def test_a_runaway_stops_at_the_limit_and_is_never_averaged_as_zeros(tmp_path, capsys):
    experiment = {"model": "evolving-lv", "size": 3, "steps": 60, "replicas": 20, "seed": 1}
    status = hpcsim.run(experiment | {"initial": {"prey": {"count": 2}}}, tmp_path / "x.h5")
    assert status.limited == 20
    assert "20 reached the population limit" in capsys.readouterr().err
    found = data(status.path)
    at_the_end = found["counts"][0, np.arange(20), found["last_step"][0], PREY]
    assert (found["ending"] == 2).all()
    assert at_the_end.min() > 9000
    series = hpcsim_analysis.series(status.path)
    prey = series.table.query("species == 'prey' and time > 10")
    assert prey["mean"].min() > 20
    assert prey["replicas"].iloc[-1] < 20
    assert any("population limit" in note for note in series.notes)
