"""The background, controls, and the keys that name them."""

import numpy as np
import pytest

import hpcsim
from experiments import AWKWARD, network
from helpers import assert_same_data, case, data

SMALL = {"size": 20, "steps": 5, "seed": 1}
SIRS = network("I + S -> I + I @ 2", "I -> R @ 1", "R -> S @ 0.1", species="S I R", **SMALL)
SIRS["initial"] = {"I": 0.3}
CYCLE = ["rock + scissors -> rock + rock @ 1", "scissors + paper -> scissors + scissors @ 1"]
GAME = network(*CYCLE, species="rock paper scissors", initial={"paper": 0.3}, **SMALL)


def test_empty_is_the_background_wherever_it_stands(run):
    plants = data(run(case("empty-second"), replicas=200))["counts"][0, :, :, 0].mean(axis=0) / 400
    assert plants == pytest.approx([0.2, 0.101], abs=0.004)
    assert "background" not in hpcsim.plan(case("empty-second")).text


@pytest.mark.parametrize(
    ("initial", "plants"), [({"plant": 0.2}, 0.2), ({"empty": 0.3}, 0.7), ({}, 1)]
)
def test_the_first_species_fills_a_start_unless_it_is_named(run, initial, plants):
    found = data(run(case("empty-second"), size=300, initial=initial))
    assert found["counts"][0, 0, 0, 0] / 300**2 == pytest.approx(plants, abs=0.006)


@pytest.mark.parametrize(
    ("experiment", "said"),
    [
        (SIRS, "S is guessed to be the background"),
        (GAME | {"reactions": [*CYCLE, "paper -> rock @ 1e-9"]}, "rock is guessed"),
        (GAME, "there is no background"),
    ],
)
def test_a_guess_is_said_until_the_key_settles_it(experiment, said, run, capsys):
    assert said in hpcsim.plan(experiment).text
    run(experiment)
    assert said in capsys.readouterr().err
    for background in False, experiment["species"][1]:
        assert "background" not in hpcsim.plan(experiment | {"background": background}).text


def test_the_key_decides_pulses_and_extinctions(run):
    cull = SIRS | {"reactions": [], "pulse": [{"at": 0, "remove": 1}]}
    found = data(run(cull, background="R"))
    assert found["counts"][0, 0, 1].tolist() == [0, 0, 400]
    assert found["extinction_time"][0, 0].tolist() == [1, 1, -1]
    with pytest.raises(hpcsim.InputError, match="must name what it leaves"):
        run(cull, background=False)


@pytest.mark.parametrize("nothing", ["0", "∅"])
def test_a_nought_is_the_background(run, nothing):
    def contact(word, **keys):
        reactions = f"host + {word} -> 2 host @ 2", f"host -> {word} @ 1"
        return network(*reactions, species="host bare", initial={"host": 0.5}, **SMALL, **keys)

    assert_same_data(*(run(contact(word, background="bare")) for word in (nothing, "bare")))
    with pytest.raises(hpcsim.InputError, match="mean the background, and there is none"):
        run(contact(nothing))


def test_users_names_shadow_the_new_words(run):
    reactions = "0 -> 1 @ control", "1 -> 0 @ background"
    own = network(*reactions, species="1 0", parameters={"control": 1, "background": 0}, **SMALL)
    own |= {"initial": {"0": 1}, "sweep": {"control": [0, 50]}, "control": True}
    assert data(run(own))["counts"][:, 0, -1, 1].tolist() == [400, 0, 400, 0]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"background": "X"}, "unknown species 'X'"),
        ({"background": True}, "must name a species"),
        ({"control": "maybe"}, "must be true or false"),
        ({"parameters": {"control": True}}, "is a top-level key"),
        ({"sweep": {"control": [True, False]}}, "cannot be swept"),
        ({"update": {"method": "guess"}}, "update.method cannot be"),
    ],
)
def test_bad_values_are_refused(keys, cause):
    with pytest.raises(hpcsim.InputError, match=cause):
        hpcsim.plan(SIRS | keys)


@pytest.mark.parametrize("model", AWKWARD)
def test_a_control_is_the_point_without_its_perturbations(run, model):
    both, alone = (data(run(AWKWARD[model], control=wanted)) for wanted in (True, False))
    untouched = data(run(AWKWARD[model], press=[], pulse=[]))
    np.testing.assert_array_equal(both["pairs"][both["control"] == 0], alone["pairs"])
    np.testing.assert_array_equal(both["pairs"][both["control"] == 1], untouched["pairs"])


def test_a_part_of_a_sweep_has_its_own_controls(run, tmp_path):
    experiment = AWKWARD["prey-predator"] | {"control": True, "sweep": {"press.1.m": [1, 2, 3]}}
    part = hpcsim.run(experiment, tmp_path / "part.h5", part=(2, 2), quiet=True).path
    np.testing.assert_array_equal(data(part)["counts"], data(run(experiment))["counts"][[1, 4]])


def test_whole_numbers_stay_exact_in_the_file(run):
    seeds = [1, 2**53 + 1, 2**64 - 1]
    assert data(run(SIRS, sweep={"seed": seeds}))["sweep_seed"].tolist() == seeds
    span = {"from": 2**60 + 1, "to": 2**60 + 5, "count": 3}
    assert (data(run(SIRS, sweep={"seed": span}))["sweep_seed"] - 2**60).tolist() == [1, 3, 5]
