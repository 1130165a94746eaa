"""Rates that follow the neighbours, the densities and the time, against exact solutions."""

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.integrate import solve_ivp

from experiments import network
from helpers import data, mutate
from hpcsim.engines.reactions import layout, synchronous, tabulating, uniformization
from hpcsim.kernels.jit import kernel
from references.master_equation import VaryingMasterEquation
from references.networks import NAMES, as_experiment, as_function, deviations

REPLICAS, STEPS = 8000, 4
TOLERANCE = 4.5  # standard errors; about 30 numbers are compared for each network

LINEAR = [
    "{c} + 2*near({x})",
    "(1 - near({x}))*({c} + density({y})**2)",
    "{c}*near({x})*(1 + sin(3*t)) + near({y})/2",
]
NONLINEAR = [
    "3*near({x})**2 + {c}*density({y})",
    "{c} + (near({x}) > 0.3)*(1 + cos(2*t))",
    "exp(-2*near({x}))*density({y})*3",
    "2*near({x})*near({y}) + {c}*t/4",
    "3*density({x}) - near({y}) - 0.2*t",
    "sqrt(near({x}) + density({y})) / (1 + t)",
    "{c}/(0.05 + density({x})**2) * (t > 1.5)",
]
WITHOUT_NEAR = ["{c} + 2*density({x})*density({y})", "1 + sin(4*t)", "{c}"]


def random_network(seed, singles, pairs):
    random = np.random.default_rng(seed)

    def formula(forms):
        x, y = random.choice(NAMES, 2)
        return random.choice(forms).format(x=x, y=y, c=round(random.uniform(0.1, 0.6), 2))

    reactions = [((k,), ((k + 1) % 3,), formula(singles)) for k in range(3)]
    reactions.append(((1,), (0,), formula(singles)))
    for _ in range(3 if pairs else 0):
        reactions.append((*map(tuple, random.integers(3, size=(2, 2))), formula(pairs)))
    return reactions


def worst_deviations(run, reactions, shape, neighbourhood, time="continuous", method="attempts"):
    """Of the means, and of the variances, in standard errors."""
    path = run(
        as_experiment(reactions),
        size=list(shape),
        neighbourhood=neighbourhood,
        time=time,
        update={"method": method},
        steps=STEPS,
        replicas=REPLICAS,
    )
    exact = VaryingMasterEquation(shape, 3, neighbourhood)
    follow = exact.follow if time == "continuous" else exact.follow_discretely
    functions = [(*sides, as_function(formula)) for *sides, formula in reactions]
    states = follow(functions, exact.start([0.3, 0.5, 0.2]), STEPS)
    mean, variance, fourth = np.moveaxis([exact.moments(state) for state in states], 1, 0)
    return deviations(data(path)["counts"][0], mean, variance, fourth)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "singles", "pairs", "shape", "neighbourhood"),
    [
        (1, NONLINEAR, [], (2, 3), "von-neumann"),
        (2, NONLINEAR, NONLINEAR, (3, 2), "von-neumann"),
        (3, NONLINEAR, [], (3, 2), "moore"),
        (4, NONLINEAR, NONLINEAR, (2, 3), "moore"),
        (5, NONLINEAR, NONLINEAR, (2, 3), "well-mixed"),
        (6, LINEAR, WITHOUT_NEAR, (2, 3), "von-neumann"),
        (7, LINEAR, [], (3, 2), "moore"),
        (8, WITHOUT_NEAR, [], (2, 3), "von-neumann"),
        (9, NONLINEAR, [], (3, 3), "von-neumann"),
    ],
)
@pytest.mark.parametrize("method", ["attempts", "lists", "auto"])
def test_random_networks_match_the_master_equation(
    run, seed, singles, pairs, shape, neighbourhood, method
):
    reactions = random_network(seed, singles, pairs)
    assert max(worst_deviations(run, reactions, shape, neighbourhood, method=method)) < TOLERANCE


@pytest.mark.parametrize("neighbourhood", ["von-neumann", "moore", "well-mixed"])
def test_discrete_time_matches_the_exact_chain(run, neighbourhood):
    reactions = [
        (*sides, f"tanh({formula})/2") for *sides, formula in random_network(10, NONLINEAR, [])
    ]
    assert max(worst_deviations(run, reactions, (2, 3), neighbourhood, "discrete")) < TOLERANCE


@kernel
def one_word_for_all(counter):
    return counter >> np.uint64(64 - 1) << np.uint64(64 - 1)


def test_sites_that_share_their_random_numbers_are_noticed(run, monkeypatch):
    mutate(monkeypatch, synchronous.step_all, scramble=one_word_for_all)
    reactions = [
        (*sides, f"tanh({formula})/2") for *sides, formula in random_network(10, NONLINEAR, [])
    ]
    assert max(worst_deviations(run, reactions, (2, 3), "von-neumann", "discrete")) > TOLERANCE


@kernel
def hold_counts(space, context, species, change):
    context.changes[species] += change


def test_holding_the_density_for_a_step_is_noticed(run, monkeypatch):
    mutate(monkeypatch, uniformization.uniformize, _note_change=hold_counts)
    reactions = random_network(1, NONLINEAR, [])
    assert max(worst_deviations(run, reactions, (2, 3), "von-neumann")) > TOLERANCE


@pytest.mark.slow
@pytest.mark.parametrize(
    ("time", "method"), [("continuous", "attempts"), ("continuous", "lists"), ("discrete", "auto")]
)
def test_a_network_too_rich_for_a_table_of_neighbours(run, monkeypatch, time, method):
    monkeypatch.setattr(layout, "_MOST_ROWS", 0)
    monkeypatch.setattr(tabulating, "lay_out", layout.lay_out.__wrapped__)
    pairs = NONLINEAR if time == "continuous" else []
    reactions = [
        (*sides, f"tanh({rate})/2") for *sides, rate in random_network(11, NONLINEAR, pairs)
    ]
    assert max(worst_deviations(run, reactions, (2, 3), "moore", time, method)) < TOLERANCE


@pytest.mark.slow
@pytest.mark.parametrize(
    ("birth", "death"),
    [
        ("4*density(A)**2 + 0.1*(1 + sin(3*t))", "0.3"),  # the count runs through many bands
        ("0.02", "0.03/density(A)"),  # bounds over a band are far too wide
        ("200*(density(A) < 0.3)*(t > 1.25)", "0.5"),  # steps, in the count and in time
    ],
)
def test_counts_on_a_larger_lattice_follow_their_own_master_equation(run, birth, death):
    sites, replicas = 20 * 21, 3000
    path = run(
        network(f"empty -> A @ {birth}", f"A -> empty @ {death}", species="empty A"),
        initial={"A": 0.15},
        size=[20, 21],
        steps=STEPS,
        replicas=replicas,
    )
    n = np.arange(sites + 1)

    def generator(t, _=None):
        density = [None, np.maximum(n, 1e-9) / sites]
        up = (sites - n) * as_function(birth)(None, density, None, t)
        down = n * as_function(death)(None, density, None, t)
        return sparse.diags_array([up[:-1], -up - down, down[1:]], offsets=[-1, 0, 1], format="csc")

    start, times = stats.binom.pmf(n, sites, 0.15), np.arange(STEPS + 1)
    states = solve_ivp(
        lambda t, p: generator(t) @ p,
        (0, STEPS),
        start,
        "BDF",
        times,
        jac=generator,
        rtol=1e-6,
        atol=1e-10,
    ).y.T
    mean = states @ n
    variance, fourth = ((states * (n - mean[:, None]) ** k).sum(axis=1) for k in (2, 4))
    assert max(deviations(data(path)["counts"][0, :, :, 1], mean, variance, fourth)) < TOLERANCE


@pytest.mark.slow
def test_more_species_under_density_than_the_inner_loop_tallies(run):
    """Each decays at a rate that follows its own density, and all by the same law."""
    names = [f"s{k}" for k in range(6)]
    path = run(
        network(
            *(f"{s} -> empty @ 9*density({s})" for s in names), species=f"empty {' '.join(names)}"
        ),
        initial={name: {"count": 600} for name in names},
        size=60,
        steps=2,
        replicas=400,
    )
    left = data(path)["counts"][0, :, -1, 1:]
    n = np.arange(601)
    deaths = sparse.diags_array([-9 * n**2 / 3600, 9 * n[1:] ** 2 / 3600], offsets=[0, 1])
    expected = sparse.linalg.expm_multiply(2 * deaths.tocsc(), 1.0 * (n == 600)) @ n
    assert (np.abs(left.mean(axis=0) - expected) < 4 * left.std(axis=0) / 20).all()


LIFE = network(
    "dead -> alive @ near(alive) == 3/8",
    "alive -> dead @ near(alive) < 2/8 or near(alive) > 3/8",
    species="dead alive",
    neighbourhood="moore",
    time="discrete",
)


@pytest.mark.parametrize("shape", [(37, 131), (3, 3), (2, 64), (300, 270)])
def test_life_runs_exactly(run, shape):
    lattice = np.random.default_rng(1).integers(2, size=shape)
    path = run(
        LIFE, size=list(shape), initial=lattice, steps=30, record={"snapshots": {"every": 1}}
    )
    for found in data(path)["snapshots"][0, 0]:
        np.testing.assert_array_equal(found, lattice)
        block = sum(np.roll(lattice, (a, b), (0, 1)) for a in (-1, 0, 1) for b in (-1, 0, 1))
        lattice = 1 * ((block == 3) | ((block == 4) & (lattice == 1)))


def test_a_small_probability_in_discrete_time_is_exact(run):
    path = run(
        network("A -> empty @ 2e-5", species="empty A", time="discrete"),
        initial={"A": 1},
        size=300,
        steps=3000,
        record={"every": 3000},
    )
    start, end = data(path)["counts"][0, 0, :, 1]
    expected = start * (1 - (1 - 2e-5) ** 3000)
    assert abs(start - end - expected) < 4 * np.sqrt(expected)


@pytest.mark.slow
@pytest.mark.parametrize("size", [[300, 280], [3, 30_000]])
def test_a_tiled_run_follows_a_fast_change_of_density(run, size):
    """Logistic growth at rate 1, on four colours of tiles and on two."""
    path = run(
        network("empty -> A @ density(A)", species="empty A", update={"scheme": "tiled"}),
        initial={"A": 0.02},
        size=size,
        steps=4,
        replicas=20,
    )
    found = data(path)["counts"][0, :, :, 1] / np.prod(size)
    exact = 1 / (1 + (1 / found[:, 0] - 1) * np.exp(-4))
    assert (found[:, -1] / exact).mean() == pytest.approx(1, abs=0.03)
