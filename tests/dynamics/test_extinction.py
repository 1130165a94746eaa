"""A species is extinct once it has been there, is gone, and nothing can bring it back."""

import sys

import numpy as np
import pytest

from experiments import FOREST_FIRE, network
from helpers import ROOT, case, data

EGGS = network(
    "adult + empty -> adult + egg @ 0.4",
    "egg -> adult @ hatch",
    "egg -> empty @ 0.3",
    "adult -> empty @ 1",
    species="empty adult egg",
    parameters={"hatch": 0.2},
    initial={"adult": 0.5},
    size=5,
    steps=80,
    replicas=100,
)


def first(condition):
    """The first step at which it holds in each replica, or -1."""
    return np.where(condition.any(axis=1), condition.argmax(axis=1), -1)


def test_adults_are_extinct_only_once_their_eggs_are_gone_too(run):
    found = data(run(EGGS))
    adults, eggs = found["counts"][0, :, :, 1], found["counts"][0, :, :, 2]
    assert (first(adults == 0) < first(adults + eggs == 0)).any()
    np.testing.assert_array_equal(found["extinction_time"][0, :, 1], first(adults + eggs == 0))
    stopped = data(run(EGGS, stop="any-extinct", record={"every": 50}))
    np.testing.assert_array_equal(stopped["last_step"][0], first(adults + eggs == 0))


def test_only_the_rates_of_the_moment_count(run):
    found = data(run(EGGS, parameters={"hatch": 0}, press=[{"at": 8, "hatch": 5}]))
    adults = found["counts"][0, :, :, 1]
    early = first(adults[:, :9] == 0)
    assert adults[early >= 0, 9:].any()
    np.testing.assert_array_equal(found["extinction_time"][0, early >= 0, 1], early[early >= 0])


def test_fire_is_not_extinct_until_the_lightning_ends(run):
    keys = {"replicas": 20, "press": [{"at": 60, "lightning": 0}]}
    found = data(run(FOREST_FIRE | keys))
    out = found["counts"][0, :, :, 2] == 0
    assert (out[:, 30:60].any(axis=1) & ~out[:, :30].all(axis=1)).any()
    out[:, :61] = False
    np.testing.assert_array_equal(found["extinction_time"][0, :, 2], first(out))


def test_a_pair_reaction_needs_two(run):
    lone = network("A + A -> A + B @ 1e-9", "B -> empty @ 5", species="empty A B", size=3, steps=9)
    times = [
        data(run(lone, initial={"A": {"count": n}, "B": {"count": 1}}))["extinction_time"][0, 0, 2]
        for n in (1, 2)
    ]
    assert 0 < times[0] < 4
    assert times[1] == -1


@pytest.mark.parametrize("stop", ["never", "any-extinct"])
def test_a_species_that_is_brought_in_later_is_not_extinct_before(run, stop):
    found = data(run(case("reintroduction"), stop=stop))
    assert (found["extinction_time"] == -1).all()
    assert found["counts"][0, :, 200:, 2].mean() / 64**2 == pytest.approx(0.167, abs=0.004)


def test_what_a_pulse_brings_has_been_there_though_no_count_shows_it(run):
    fleeting = network("B -> empty @ 900", species="empty A B", size=9, steps=6, initial={"A": 1})
    keys = {"pulse": [{"at": 3, "leave": "B"}], "sweep": {"pulse.1.remove": [0.5, 0]}}
    found = data(run(fleeting | keys))
    assert not found["counts"][..., 2].any()
    assert found["extinction_time"][:, 0, 2].tolist() == [4, -1]
    assert found["seen"][:, 0, 2].tolist() == [1, 0]


def test_rules_that_are_code_are_seen_to_bring_a_species_back(run, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tests/outside_model")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    from forest_fire import ForestFire

    keys = {"parameters": {"seeding": 0.02, "lightning": 0.01}, "initial": {"tree": 0.2}}
    found = data(run(keys, model=ForestFire, size=12, steps=400, replicas=30))
    trees, fire = found["counts"][0, :, :, 1], found["counts"][0, :, :, 2]
    assert ((fire[:, :-1] > 0) & (fire[:, 1:] == 0) & (trees[:, 1:] > 0)).any()
    np.testing.assert_array_equal(found["extinction_time"][0, :, 2], first(trees + fire == 0))
