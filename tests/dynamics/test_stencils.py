"""A neighbourhood that is added as data alone works under all three algorithms."""

import functools

import numpy as np
import pytest

from experiments import network
from helpers import data, z_scores
from hpcsim.engines.reactions.model import ReactionModel
from hpcsim.lattice.stencil import STENCILS, Stencil
from references import master_equation
from references.networks import as_function, deviations
from references.plain_models import pair_counts

REPLICAS, STEPS = 20_000, 3
TOLERANCE = 4.5  # standard errors

ADDED = {
    "hexagonal": Stencil(((0, 1), (1, 0), (1, -1))),
    "far": Stencil(((0, 1), (1, 2), (2, -1))),
}
# The references get the same offsets, written out without the simulator's help.
OFFSETS = {
    "hexagonal": [(0, 1), (0, -1), (1, 0), (-1, 0), (1, -1), (-1, 1)],
    "far": [(0, 1), (0, -1), (1, 2), (-1, -2), (2, -1), (-2, 1)],
}

# Constant rates run on bonds. The others have all the neighbours in the code of a row.
NETWORKS = {
    "constant": (((1, 0), (1, 1), "1.5"), ((1, 1), (0, 0), "4"), ((0,), (1,), "0.05")),
    "nonlinear": (
        ((0,), (1,), "0.05 + 3*near(A)**3"),
        ((1,), (0,), "2*(near(A) < 0.3)"),
        ((1, 1), (1, 0), "near(empty)"),
    ),
    "discrete": (((0,), (1,), "0.05 + 0.9*near(A)**3"), ((1,), (0,), "0.9*(near(A) < 0.3)")),
}
ALGORITHMS = [
    *((rules, method) for rules in ("constant", "nonlinear") for method in ("attempts", "lists")),
    ("discrete", "auto"),
]


@pytest.fixture(autouse=True)
def _added_neighbourhoods(monkeypatch):
    for name, stencil in ADDED.items():
        monkeypatch.setitem(STENCILS, name, stencil)
        monkeypatch.setitem(master_equation.STEPS, name, OFFSETS[name])
    # The class has copied the table's names when it was imported.
    monkeypatch.setattr(ReactionModel, "neighbourhoods", tuple(STENCILS))


def experiment(rules, neighbourhood, density):
    written = [
        f"{' -> '.join(' + '.join(['empty', 'A'][k] for k in side) for side in sides)} @ {rate}"
        for *sides, rate in NETWORKS[rules]
    ]
    time = "discrete" if rules == "discrete" else "continuous"
    keys = {"neighbourhood": neighbourhood, "time": time, "initial": {"A": density}}
    return network(*written, species="empty A", **keys)


@functools.cache
def exact_moments(rules, neighbourhood, shape, edges):
    closed = (edges == "closed",) * 2
    exact = master_equation.VaryingMasterEquation(shape, 2, neighbourhood, closed=closed)
    follow = exact.follow_discretely if rules == "discrete" else exact.follow
    functions = [(*sides, as_function(rate)) for *sides, rate in NETWORKS[rules]]
    states = follow(functions, exact.start([0.5, 0.5]), STEPS)
    return np.moveaxis([exact.moments(state) for state in states], 1, 0)


@pytest.mark.parametrize(("rules", "method"), ALGORITHMS)
@pytest.mark.parametrize(
    ("neighbourhood", "shape", "edges", "wrong"),
    [
        ("hexagonal", (3, 3), "periodic", "von-neumann"),
        ("hexagonal", (3, 3), "closed", "moore"),
        ("far", (2, 5), "periodic", "von-neumann"),
        ("far", (3, 3), "closed", "hexagonal"),
    ],
)
def test_it_matches_its_own_master_equation_and_no_other(
    run, neighbourhood, shape, edges, wrong, rules, method
):
    keys = {"size": list(shape), "edges": edges, "steps": STEPS, "replicas": REPLICAS}
    path = run(experiment(rules, neighbourhood, 0.5), **keys, update={"method": method})
    counts = data(path)["counts"][0]
    assert max(deviations(counts, *exact_moments(rules, neighbourhood, shape, edges))) < TOLERANCE
    assert max(deviations(counts, *exact_moments(rules, wrong, shape, edges))) > TOLERANCE


@pytest.mark.parametrize("neighbourhood", ADDED)
@pytest.mark.parametrize("rules", ["constant", "nonlinear"])
def test_the_continuous_algorithms_agree_on_a_lattice_with_a_core(run, neighbourhood, rules):
    """On a lattice small enough to solve, every site is at an edge, where lists take other code."""
    keys = {"size": [20, 26], "steps": STEPS, "replicas": 800}
    tiled = {"scheme": "tiled", "tile": 8, "window": 0.02}
    updates = [
        {"method": "attempts"},
        {"method": "lists"},
        tiled | {"method": "attempts"},
        tiled | {"method": "lists"},
    ]
    first, *others = (
        data(run(experiment(rules, neighbourhood, 0.1), **keys, update=update, seed=seed))
        for seed, update in enumerate(updates)
    )
    for other in others:
        for name in "counts", "pairs":
            assert np.abs(z_scores(first[name][0], other[name][0])).max() < TOLERANCE


@pytest.mark.parametrize("neighbourhood", ADDED)
@pytest.mark.parametrize("edges", ["periodic", "closed"])
@pytest.mark.parametrize(("rules", "method"), ALGORITHMS)
def test_recorded_pairs_are_those_of_the_snapshots(run, neighbourhood, edges, rules, method):
    record = {"snapshots": {"every": 1}, "snapshot_replicas": 2}
    keys = {"size": [37, 70], "edges": edges, "steps": 5, "replicas": 2, "record": record}
    schemes = [{}] if rules == "discrete" else [{}, {"scheme": "tiled", "tile": 12}]
    for scheme in schemes:
        update = scheme | {"method": method}
        found = data(run(experiment(rules, neighbourhood, 0.1), **keys, update=update))
        planes = np.stack([found["snapshots"][0] == k for k in range(2)], axis=2)
        planes = np.pad(planes, [(0, 0)] * 3 + [(0, 2 * (edges == "closed"))] * 2)
        pairs = [[pair_counts(one, OFFSETS[neighbourhood]) for one in own] for own in planes]
        np.testing.assert_array_equal(found["counts"][0], planes.sum(axis=(3, 4)))
        np.testing.assert_array_equal(found["pairs"][0], pairs)


@pytest.mark.parametrize("neighbourhood", ADDED)
def test_a_synchronous_rule_without_chance_runs_exactly(run, neighbourhood):
    rules = "empty -> A @ near(A) == 2/6", "A -> empty @ near(A) < 2/6 or near(A) > 4/6"
    lattice = np.random.default_rng(1).integers(2, size=(37, 131))
    path = run(
        network(*rules, species="empty A", neighbourhood=neighbourhood, time="discrete"),
        size=list(lattice.shape),
        initial=lattice,
        steps=8,
        record={"snapshots": {"every": 1}},
    )
    for found in data(path)["snapshots"][0, 0]:
        np.testing.assert_array_equal(found, lattice)
        near = sum(np.roll(lattice, offset, (0, 1)) for offset in OFFSETS[neighbourhood])
        lattice = 1 * np.where(lattice, (near >= 2) & (near <= 4), near == 2)
    assert 0.1 < lattice.mean() < 0.9


@pytest.mark.parametrize(
    "forward", [(), ((0, 0),), ((-1, 0),), ((0, -1),), tuple((1, k) for k in range(5))]
)
def test_offsets_that_the_kernels_cannot_take_are_refused(forward):
    with pytest.raises(ValueError, match="a stencil has"):
        Stencil(forward)
