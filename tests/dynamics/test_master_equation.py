"""Means and variances over time against the exact solution, through a press and a pulse."""

import numpy as np
import pytest

from helpers import data, mutate
from hpcsim.engines.reactions import event_lists, uniformization
from hpcsim.kernels.jit import kernel
from references.master_equation import MasterEquation

REPLICAS = 20_000
TOLERANCE = 4.5  # standard errors; about 40 numbers are compared for each network


def prey_predator(k):
    return [((1, 0), (1, 1), 2), ((2, 1), (2, 2), 2), ((2,), (0,), k)]


def cyclic(k):
    return [*(((i, (i - 1) % 3), (i, i), 2) for i in range(3)), ((1,), (0,), k)]


def both_sites_change(k):
    return [
        ((1, 0), (0, 1), 1.5),
        ((1, 1), (2, 0), k),
        ((1, 1), (0, 0), 0.23),
        ((1, 2), (0, 1), 0.41),
        ((2, 1), (1, 2), 0.67),
        ((2, 0), (1, 1), 0.9),
        ((0,), (1,), 0.11),
        ((2,), (1,), 0.05),
        ((2,), (0,), 0.31),
    ]


def own(network):
    def written(before, after, rate):
        sides = (" + ".join(["empty", "A", "B"][i] for i in side) for side in (before, after))
        return f"{' -> '.join(sides)} @ {rate}"

    reactions = [written(*reaction) for reaction in network("k")]
    return {"model": "reactions", "species": ["empty", "A", "B"], "reactions": reactions}


# The network, its experiment, the pressed parameter, the species, the lattice and its neighbours.
CASES = {
    "prey-predator": (
        prey_predator,
        {"model": "prey-predator"},
        "m",
        "empty prey predator",
        (3, 3),
        "von-neumann",
    ),
    "well-mixed": (
        prey_predator,
        {"model": "prey-predator"},
        "m",
        "empty prey predator",
        (2, 3),
        "well-mixed",
    ),
    "cyclic": (cyclic, {"model": "cyclic"}, "d", "X1 X2 X3", (2, 4), "moore"),
    "both-sites": (
        both_sites_change,
        own(both_sites_change),
        "k",
        "empty A B",
        (3, 2),
        "von-neumann",
    ),
    "both-sites-moore": (
        both_sites_change,
        own(both_sites_change),
        "k",
        "empty A B",
        (3, 3),
        "moore",
    ),
}


def worst_deviations(run, case, pressed_to=0.1, method="attempts"):
    """Of the means, and of the variances, in standard errors."""
    network, experiment, parameter, names, shape, neighbourhood = CASES[case]
    nothing, first, second = names.split()
    path = run(
        experiment,
        size=list(shape),
        neighbourhood=neighbourhood,
        steps=6,
        replicas=REPLICAS,
        update={"method": method},
        parameters={parameter: 0.7},
        initial={first: 0.5, second: 0.2},
        press=[{"at": 2, parameter: pressed_to}],
        pulse=[{"at": 4, "remove": 0.4, "species": [second], "leave": nothing}],
    )
    exact = MasterEquation(shape, 3, neighbourhood)
    generators = [exact.generator(network(rate)) for rate in (0.7, 0.1)]
    states = [exact.start([0.3, 0.5, 0.2])]
    for step in range(6):
        state = exact.pulse(states[-1], 2, 0.4) if step == 4 else states[-1]
        states.append(exact.step(generators[step >= 2], state))
    mean, variance, fourth = np.moveaxis([exact.moments(state) for state in states], 1, 0)
    counts = data(path)["counts"][0]
    of_means = (counts.mean(axis=0) - mean) / np.sqrt(variance / REPLICAS)
    of_variances = (counts.var(axis=0) - variance) / np.sqrt((fourth - variance**2) / REPLICAS)
    return np.abs(of_means).max(), np.abs(of_variances).max()


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("method", ["attempts", "lists", "auto"])
def test_matches_the_master_equation(run, case, method):
    assert max(worst_deviations(run, case, method=method)) < TOLERANCE


def test_a_wrong_rate_is_noticed(run):
    assert worst_deviations(run, "prey-predator", pressed_to=0.12)[0] > TOLERANCE


@kernel
def fixed_count(stream, mean):
    return int(mean + 0.5)


def test_a_fixed_number_of_attempts_is_noticed(run, monkeypatch):
    mutate(monkeypatch, uniformization.uniformize, poisson=fixed_count)
    assert worst_deviations(run, "both-sites")[1] > TOLERANCE


@kernel
def fixed_wait(word):
    return 1.0


def test_fixed_times_between_trials_are_noticed(run, monkeypatch):
    mutate(monkeypatch, event_lists.take_trials, exponential=fixed_wait)
    assert worst_deviations(run, "both-sites", method="lists")[1] > TOLERANCE


@pytest.mark.parametrize("size", [[255, 257], 300])
def test_a_rate_far_below_the_others_is_exact(run, size):
    """Its whole probability lies within one step of the coarse draw."""
    path = run(
        model="reactions",
        species=["empty", "A", "B"],
        reactions=["A -> empty @ 2e-5", "B + B -> B + A @ 2"],
        initial={"A": 1},
        size=size,
        steps=3000,
        record={"every": 3000},
    )
    start, end = data(path)["counts"][0, 0, :, 1]
    expected = start * -np.expm1(-2e-5 * 3000)
    assert abs(start - end - expected) < 4 * np.sqrt(expected)


def test_every_site_is_equally_likely_on_an_awkward_side(run):
    """With 16 bits and no rejection, a third of these columns would be half as fast again."""
    path = run(
        model="reactions",
        species=["empty", "A"],
        reactions=["A -> empty @ 1"],
        initial={"A": 1},
        size=[2, 28_000],
        steps=1,
        replicas=40,
        record={"snapshots": [1], "snapshot_replicas": 40},
    )
    alive = data(path)["snapshots"][0, :, 0].sum(axis=(0, 1))
    p = np.exp(-1)
    assert alive.mean() == pytest.approx(80 * p, abs=4 * np.sqrt(80 * p * (1 - p) / 28_000))
    assert alive.var() == pytest.approx(80 * p * (1 - p), rel=4 * np.sqrt(2 / 28_000))
