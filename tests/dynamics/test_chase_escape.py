import random
from collections import Counter

import numpy as np
import pytest
from scipy import stats

from helpers import data, z_scores
from hpcsim.engines.sites import grid, turns
from hpcsim.kernels.jit import compiled
from hpcsim.kernels.random import new_stream
from hpcsim.lattice.domain import Domain
from hpcsim.lattice.stepping import TILE
from hpcsim.lattice.subdomain import Subdomain
from hpcsim.lattice.tiling import Tiling
from hpcsim.models.chase_escape import ChaseEscape, turn
from references.plain_models import FOUR, chase_escape, chase_outcomes, pair_counts

CERTAIN = dict.fromkeys(ChaseEscape.parameters, 0) | {"sight": 2}
MIXED = dict(zip(ChaseEscape.parameters, (0.4, 0.3, 0.1, 0.6, 0.15, 2), strict=True))
CENTRE, RIGHT, LEFT, DOWN, UP = (2, 2), (2, 3), (2, 1), (3, 2), (1, 2)


def turn_often(cells, lists, tile, rules, stream, results):
    for k in range(len(results)):
        result = results[k]  # numba knows this row to be contiguous, unlike one from a `for`
        for i in range(25):
            result[i] = lists.sites.buffer[i] = cells[i]
        turns._list_occupied(lists, tile, 5)
        spare = turns.register(8)
        turn(
            grid.Grid(
                result, 5, lists.flags, lists.slots, lists.free, spare, lists.geometry, None, spare
            ),
            12,
            rules,
            stream,
        )


def outcomes(lattice, values, tries=300, seed=7):
    """How often one turn of the animal in the centre makes each set of changes."""
    results = np.zeros((tries, 128), np.uint8)
    model, tile = ChaseEscape(values, "von-neumann"), np.array([(0, 0, 0, 0, 1, 0, 1, 0)], TILE)[0]
    lists = model.region(Subdomain(Tiling(Domain((8, 8)), (2, 2)), 2), 0).struct
    compiled(turn_often)(
        lattice.ravel(), lists, tile, model.rules(values), new_stream(seed), results
    )
    found = Counter()
    for result, count in zip(*np.unique(results[:, :25], axis=0, return_counts=True), strict=True):
        changed = np.flatnonzero(result != lattice.ravel())
        found[tuple((divmod(i, 5), result[i]) for i in changed)] = count
    return found


def drawn(picture):
    """Rows of `.` for empty, `W` for a predator and `r` for prey."""
    return np.array([[".Wr".index(mark) for mark in row] for row in picture.split()], np.uint8)


def changes(*each):
    return {tuple(sorted(one.items())) for one in each}


def moves(species, *targets):
    return changes(*({CENTRE: 0, to: species} for to in targets))


GONE, STAYS = changes({CENTRE: 0}), changes({})
RULES = {
    "predator eats a random adjacent prey": (
        "..... ..r.. ..Wr. ..... .....",
        {},
        moves(1, UP, RIGHT),
    ),
    "fed predator leaves young": (
        "..... ..... ..Wr. ..... .....",
        {"predator_birth": 1},
        changes({RIGHT: 1}),
    ),
    "fed predator does not starve": (
        "..... ..... ..Wr. ..... .....",
        {"predator_starvation": 1},
        moves(1, RIGHT),
    ),
    "predator goes toward most prey": (
        "..r.. ...r. ..W.. ..... .....",
        {"predator_birth": 1},
        moves(1, UP),
    ),
    "predator breaks ties at random": ("..... ...r. ..W.. ..... .....", {}, moves(1, UP, RIGHT)),
    "blind predator walks anywhere": (
        "..r.. ..... ..W.. ..... .....",
        {"sight": 0},
        moves(1, UP, DOWN, LEFT, RIGHT),
    ),
    "blind predator still eats": ("..... ..... .rW.. ..... .....", {"sight": 0}, moves(1, LEFT)),
    "unfed predator starves": ("..... ..... ..W.. ..... .....", {"predator_starvation": 1}, GONE),
    "blocked predator stays": ("..... ..W.. .WWW. ..W.. .....", {}, STAYS),
    "blocked predator starves": ("..... ..W.. .WWW. ..W.. .....", {"predator_starvation": 1}, GONE),
    "predator dies before it eats": ("..... ..... ..Wr. ..... .....", {"predator_death": 1}, GONE),
    "prey flees": ("..... .W.W. ..r.. ..... .....", {}, moves(2, DOWN)),
    "prey takes an equal risk": ("..... ..r.. WWrr. ..... ..W..", {}, moves(2, DOWN)),
    "prey does not take a greater one": ("..... ..r.. .rrr. ..... ..W..", {"prey_birth": 1}, STAYS),
    "blind prey does": ("..... ..r.. .rrr. ..... ..W..", {"sight": 0}, moves(2, DOWN)),
    "prey leaves young after moving": (
        "..... ..r.. .rrr. ..... .....",
        {"prey_birth": 1},
        changes({DOWN: 2}),
    ),
    "prey dies": ("..... ..... ..r.. ..... .....", {"prey_death": 1, "prey_birth": 1}, GONE),
}


@pytest.mark.parametrize("rule", RULES)
def test_rule(rule):
    picture, values, expected = RULES[rule]
    assert set(outcomes(drawn(picture), CERTAIN | values)) == expected


@pytest.mark.parametrize("sight", [0, 2])
def test_one_turn_has_the_references_distribution(sight):
    generator, values, chi2, freedom = np.random.default_rng(3), MIXED | {"sight": sight}, 0, 0
    for _ in range(300):
        lattice = generator.choice(3, (5, 5), p=generator.dirichlet([2, 1, 1])).astype(np.uint8)
        lattice[CENTRE] = generator.integers(1, 3)
        expected = chase_outcomes(lattice, CENTRE, values)
        found = outcomes(lattice, values, 500, seed=generator.integers(2**62))
        assert set(found) == set(expected)
        chi2 += sum((found[key] - 500 * p) ** 2 / (500 * p) for key, p in expected.items())
        freedom += len(expected) - 1
    assert stats.chi2.sf(chi2, freedom) > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(4, 6), (2, 3)])
def test_runs_match_the_plain_reference(run, tmp_path, shape):
    start = np.random.default_rng(2).choice(3, shape, p=[0.4, 0.2, 0.4])
    np.save(tmp_path / "start.npy", start)
    path = run(
        model="chase-escape",
        size=shape,
        steps=3,
        replicas=8000,
        parameters=MIXED,
        initial=tmp_path / "start.npy",
    )
    ours, generator = data(path), random.Random(1)
    plain = [chase_escape(start, MIXED, 3, generator) for _ in range(1500)]
    pairs = np.array([[pair_counts(planes, FOUR) for planes in history] for history in plain])
    counts, own = np.sum(plain, axis=(3, 4)), ours["counts"][0, :, 1:]
    assert np.abs(z_scores(ours["pairs"][0, :, 1:], pairs)).max() < 4
    assert np.abs(z_scores((own - own.mean(0)) ** 2, (counts - counts.mean(0)) ** 2)).max() < 4


def test_fast_growth_matches_the_plain_reference(run, tmp_path):
    """A large lattice outgrows its list of animals within a substep. A small one grows alike."""
    start = np.zeros((12, 12), np.uint8)
    start[::3, ::3] = 2
    np.save(tmp_path / "start.npy", np.tile(start, (10, 10)))
    values = CERTAIN | {"prey_birth": 1}
    path = run(
        model="chase-escape",
        size=120,
        steps=1,
        replicas=50,
        parameters=values,
        initial=tmp_path / "start.npy",
    )
    generator = random.Random(1)
    plain = np.sum([chase_escape(start, values, 1, generator) for _ in range(300)], axis=(3, 4))
    assert np.abs(z_scores(data(path)["counts"][0, :, 1:] / 100, plain)).max() < 4
