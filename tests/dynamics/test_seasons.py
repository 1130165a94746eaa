"""Parameters that follow the time, and extinction under rates that are formulas."""

import numpy as np
import pytest

import hpcsim
from experiments import network
from helpers import assert_same_data, data


def test_ramps_and_seasons_have_their_exact_survival(run):
    """A ramp out of seasons, cut short by another, which ends before the run does."""
    path = run(
        network("A -> empty @ k", species="empty A", initial={"A": 1}),
        parameters={"k": "a*(1 + sin(t))", "a": 0.05},
        press=[{"at": 3, "over": 8, "k": 0.5}, {"at": 7, "over": 2, "k": 0}],
        size=300,
        steps=11,
    )
    t = np.linspace(0, 11, 11_001)
    start = 0.05 * (1 + np.sin(3))
    k = np.where(
        t < 3, 0.05 * (1 + np.sin(t)), np.interp(t, [3, 7, 9], [start, (start + 0.5) / 2, 0])
    )
    alive = np.exp(-np.append(0, np.cumsum(k[1:] + k[:-1]) / 2000))[::1000]
    counts = data(path)["counts"][0, 0, :, 1]
    assert (np.abs(counts / 300**2 - alive) <= 4 * np.sqrt(alive * (1 - alive)) / 300).all()
    assert counts[9] == counts[11]


@pytest.mark.parametrize(
    ("model", "name", "formula", "value"),
    [
        ("chase-escape", "prey_birth", "t/16", lambda t: t / 16),
        ("grassland", "health", "2 + 0.7*t", lambda t: round(2 + 0.7 * t)),
        ("evolving-lv", "mu", "1 - t/16", lambda t: 1 - t / 16),
    ],
)
def test_rules_that_are_code_take_the_middle_of_each_step(run, model, name, formula, value):
    common = {"model": model, "size": 30, "steps": 12, "replicas": 2}
    presses = [{"at": at, name: value(at + 0.5)} for at in range(1, 12)]
    stepwise = run(common, parameters={name: value(0.5)}, press=presses)
    assert_same_data(run(common, parameters={name: formula}), stepwise)


def test_a_run_is_as_its_control_until_the_ramp_begins(run):
    ramp = {"at": 10, "over": 5, "m": 0.9}
    point, control = data(
        run(model="prey-predator", size=20, steps=20, press=[ramp], control=True)
    )["counts"]
    assert (point[0, :11] == control[0, :11]).all()
    assert (point[0, -1] != control[0, -1]).any()


@pytest.mark.parametrize("update", [{}, {"scheme": "tiled", "tile": 8}])
def test_more_steps_change_none_before_them(run, update):
    """The rates' bounds over the whole run differ, and so might have steered the draws."""
    growing = network(
        "A -> empty @ 0.1*t*near(A)",
        "empty -> A @ 3 - 0.1*t*density(A)*near(empty)",
        species="empty A",
        size=32,
        update=update,
    )
    short, long = (data(run(growing, steps=steps))["counts"][0, 0] for steps in (20, 300))
    np.testing.assert_array_equal(short, long[:21])


def test_further_parameters_can_be_set_pressed_and_swept(run):
    common = {"model": "prey-predator", "size": 20, "steps": 10, "paired": True}
    plain = run(common, parameters={"m": 0.25}, press=[{"at": 4, "m": 0.75}])
    further = run(
        common, parameters={"m": "a/4", "a": 2}, press=[{"at": 4, "a": 3}], sweep={"a": [1]}
    )
    np.testing.assert_array_equal(data(plain)["counts"], data(further)["counts"])
    assert hpcsim.plan(common, overrides={"m": "0.5 + a*sin(t)", "a": 0.1}).points == 1


@pytest.mark.parametrize(
    ("birth", "earliest"),
    [
        ("density(A) + near(A)", 0),
        ("1 - near(empty) - near(B)", 0),
        ("1 - density(empty) - density(B)", 0),
        ("max(0, density(A) - 0.1)", 0),
        ("1e-9*(t < 30)", 30),
        ("1e-9*max(0, sin(t))", None),  # in a later season
        ("1e-9*near(B)", None),  # B is always there
    ],
)
@pytest.mark.parametrize("time", ["continuous", "discrete"])
@pytest.mark.slow
def test_a_species_is_extinct_when_no_formula_can_bring_it_back(run, birth, earliest, time):
    found = data(
        run(
            network(
                f"empty -> A @ ({birth})/10", "A -> empty @ 0.9", species="empty A B", time=time
            ),
            initial={"A": {"count": 10}, "B": {"count": 3}},
            size=6,
            steps=50,
            replicas=20,
        )
    )
    gone = (found["counts"][0, :, :, 1] == 0).argmax(axis=1)
    expected = -1 if earliest is None else np.maximum(gone, earliest)
    assert gone.all()
    assert (found["extinction_time"][0, :, 1] == expected).all()


def test_the_arid_model_has_two_stable_states(tmp_path):
    path = hpcsim.run(
        "arid-vegetation", tmp_path / "x.h5", overrides={"replicas": 4}, quiet=True
    ).path
    found = data(path)
    green, desert = found["counts"][:, :, 200:, 1].mean(axis=2) / 128**2
    assert abs(green.mean() - 0.6094) < 0.005
    assert not desert.any()
    assert (found["extinction_time"][1, :, 1] > 0).all()
