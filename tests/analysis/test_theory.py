import math

import numpy as np
import pytest
from scipy.linalg import expm

import hpcsim_analysis as analysis
from helpers import case

CONTACT = {
    "model": "reactions",
    "species": ["empty", "host"],
    "reactions": ["host + empty -> host + host @ birth", "host -> empty @ 1"],
    "parameters": {"birth": 2.0},
    "initial": {"host": 1.0},
    "size": 4,
}


def coexistence(finding, theory="mean_field"):
    """The densities and eigenvalues of the fixed point with every species."""
    points = finding.tables["fixed-points"].query("theory == @theory")
    ((number, rows),) = (item for item in points.groupby("fixed_point") if item[1]["density"].all())
    values = finding.tables["eigenvalues"].query(f"theory == @theory and fixed_point == {number}")
    return rows["density"].to_numpy(), (values["real"] + 1j * values["imaginary"]).to_numpy()


@pytest.mark.parametrize("m", [0.02, 0.5, 1.8])
def test_itoh_fixed_point_and_the_corrected_eigenvalues(run, m):
    densities, values = coexistence(
        analysis.theory(run(model="prey-predator", size=4, steps=1, parameters={"m": m}))
    )
    np.testing.assert_allclose(densities[1:], [m / 2, (2 - m) / 4], rtol=1e-9)
    np.testing.assert_allclose(np.poly(values), [1, m, m * (2 - m)], rtol=1e-8)


def test_rates_that_are_far_apart_are_followed_exactly(run):
    reactions = ["A -> B @ 1e5", "B -> A @ 3e5", "B -> empty @ 0.4"]
    keys = {"species": ["empty", "A", "B"], "size": 2, "steps": 20, "initial": {"A": 1}}
    table = analysis.theory(run(model="reactions", reactions=reactions, **keys)).table
    generator = np.array([[0, 0, 0], [0, -1e5, 1e5], [0.4, 3e5, -3e5 - 0.4]])
    exact = np.array([expm(generator * time)[1] for time in range(21)]).ravel()
    np.testing.assert_allclose(table["mean_field"], exact, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("n", [3, 5, 7])
def test_sakata_fixed_point(run, n):
    path = run(model="cyclic", size=4, steps=1, parameters={"n": n, "d": 0.1, "rate": 1})
    high, low = (1 + (n - 1) / 2 * 0.1) / n, (1 - (n + 1) / 2 * 0.1) / n
    # The paper's equations (9) and (10).
    expected = [high if i == 1 or i % 2 == 0 else low for i in range(1, n + 1)]
    expected[0] = 1 - sum(expected[1:])
    np.testing.assert_allclose(coexistence(analysis.theory(path))[0], expected, rtol=1e-9)


@pytest.mark.parametrize(("neighbourhood", "z"), [("von-neumann", 4), ("moore", 8)])
def test_contact_process_has_its_closed_forms(run, neighbourhood, z):
    finding = analysis.theory(run(CONTACT, steps=80, neighbourhood=neighbourhood))
    host = finding.table.query("species == 'host'")
    stationary = (2 * (z - 1) - z) / (2 * (z - 1) - 1)
    np.testing.assert_allclose(host["mean_field"], 1 / (2 - np.exp(-host["time"])), rtol=1e-7)
    assert host["pair"].iloc[-1] == pytest.approx(stationary, rel=1e-7)
    assert coexistence(finding, "pair")[0][1] == pytest.approx(stationary, rel=1e-9)


def test_pair_approximation_is_exact_where_the_hierarchy_closes(run):
    """Independent sites stay independent under swaps, through a pulse and a press."""
    reactions = ["host + empty -> empty + host @ 3", "host -> empty @ birth"]
    keys = {
        "pulse": [{"at": 1, "remove": 0.25}],
        "press": [{"at": 2, "birth": 0.1}],
        "initial": {"host": 0.8},
    }
    host = analysis.theory(run(CONTACT, steps=3, reactions=reactions, **keys)).table.query(
        "species == 'host'"
    )
    expected = 0.8 * np.exp([0, -2, -4, -4.1]) * [1, 1, 0.75, 0.75]
    np.testing.assert_allclose(host[["mean_field", "pair"]].T, [expected] * 2, rtol=1e-7)


def test_a_given_lattice_starts_the_pair_approximation_with_its_own_pairs(run, tmp_path):
    np.save(tmp_path / "board.npy", np.indices((4, 4)).sum(axis=0) % 2)
    path = run(
        CONTACT,
        steps=2,
        reactions=["host + host -> empty + empty @ birth"],
        initial=tmp_path / "board.npy",
    )
    last = analysis.theory(path).table.iloc[-1]
    assert (last["pair"], last["mean_field"]) == pytest.approx((0.5, 0.5 / (1 + 2 * 2 * 0.5 * 2)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"model": "prey-predator", "press": [{"at": 8, "m": 0.9}]},
        {
            "model": "evolving-lv",
            "press": [{"at": 8, "mu": 0.4}],
            # Sites are alike. Prey would linger on the safer ones, which no mean field knows.
            "parameters": {"w_P": 0.2, "w_S": 0, "zeta": 0.3},
            "size": 100,
        },
    ],
)
def test_a_large_well_mixed_run_follows_the_mean_field(run, keys):
    common = {"size": 300, "steps": 20, "replicas": 30, "neighbourhood": "well-mixed"}
    path = run(common | keys, pulse=[{"at": 14, "remove": 0.3, "species": "prey"}])
    simulated, predicted = analysis.series(path).table, analysis.theory(path).table
    assert (abs(simulated["mean"] - predicted["mean_field"]) < 4 * simulated["stderr"]).all()
    assert simulated["stderr"].max() < 0.01


@pytest.mark.parametrize(
    ("width", "means"), [(0.1, (0.7946, 0.1917)), (math.inf, (0.5, 1 / math.log(3) - 0.5))]
)
def test_dobramysl_trait_means(run, width, means):
    finding = analysis.theory(run(model="evolving-lv", size=4, steps=1, parameters={"w_P": width}))
    np.testing.assert_allclose(finding.tables["traits"]["mean"], means, atol=1e-4)


def test_without_variability_it_is_lotka_volterra(run):
    densities, values = coexistence(
        analysis.theory(run(model="evolving-lv", size=4, steps=1, parameters={"sigma": 0.2}))
    )
    np.testing.assert_allclose(densities, [0.4, 1])
    np.testing.assert_allclose(values, [0.1**0.5 * 1j, -(0.1**0.5) * 1j], atol=1e-9)


@pytest.mark.parametrize("n", [4, 6])
def test_the_pair_approximation_is_followed_long_after_species_have_died_out(run, n):
    keys = {"parameters": {"n": n}, "press": [{"at": 500, "d": 0.3}], "record": {"every": 10}}
    last = analysis.theory(run(model="cyclic", size=4, steps=16500, **keys)).table.tail(n)
    densities = last["pair"].to_numpy()
    assert densities.sum() == pytest.approx(1, abs=1e-8)
    assert densities[1::2].max() < 1e-12 < 0.01 < densities[::2].min()


def test_fixed_points_have_the_runs_own_totals_through_pulses(run):
    pulses = [{"at": 5, "remove": 0.5}, {"at": 8, "remove": 0.5, "species": "a", "leave": "b"}]
    path = run(case("conserved-total"), size=4, steps=20, replicas=1, pulse=pulses)
    found = analysis.theory(path).tables["fixed-points"].query("species == 'a'")
    assert found["theory"].tolist() == ["mean_field"] * 2 + ["pair"] * 2
    assert found["since"].tolist() == [0, 5] * 2
    np.testing.assert_allclose(found["density"], [0.8 / 3, 0.4 / 3] * 2, rtol=1e-8)
    np.testing.assert_allclose(found["leading_real"], -0.3)
    assert set(found["stability"]) == {"stable"}


@pytest.mark.parametrize("hops", [[], ["a + empty -> empty + a @ 1"]])
def test_an_epidemic_in_a_closed_population_ends_at_its_own_fixed_point(run, hops):
    reactions = ["b + a -> b + b @ 4", "b -> a @ 1", *hops]
    keys = {"initial": {"a": 0.7, "b": 0.1}, "size": 4, "steps": 400, "replicas": 1}
    finding = analysis.theory(run(case("conserved-total") | keys, reactions=reactions))
    np.testing.assert_allclose(coexistence(finding)[0], [0.2, 0.25, 0.55])
    np.testing.assert_allclose(coexistence(finding, "pair")[0], finding.table["pair"][-3:], 1e-6)
    assert finding.tables["fixed-points"].query("species == 'empty'")["density"].std() < 1e-9


def test_a_sweep_that_is_solved_at_once_has_each_points_own_course(run):
    keys = {"press": [{"at": 10, "r": 0.5}], "pulse": [{"at": 20, "remove": 0.5}], "steps": 40}
    path = run(keys, model="prey-predator", size=4, sweep={"m": [0, 0.3, 1.5, 300]})
    joint = analysis.theory(path).table
    for m, own in joint.groupby("m"):
        alone = analysis.theory(path, where={"m": m}).table
        columns = ["mean_field", "pair"]
        np.testing.assert_allclose(own[columns], alone[columns], rtol=1e-6, atol=1e-12)


def test_fixed_points_do_not_depend_on_the_unit_of_time(run):
    reactions = ["empty -> host @ 5*birth*density(host)**2", "host -> empty @ birth"]
    keys = {"reactions": reactions, "steps": 1, "initial": {"host": 0.5}}
    for unit in 1e3, 1, 1e-7, 1e-12:
        finding = analysis.theory(run(CONTACT | keys, parameters={"birth": unit}))
        table = finding.tables["fixed-points"].query("species == 'host'").sort_values("density")
        for theory, first in ("mean_field", 0), ("pair", 1):
            own = table[table["theory"] == theory]
            roots = [0, 0.5 - 0.05**0.5, 0.5 + 0.05**0.5]
            np.testing.assert_allclose(own["density"], roots[first:], atol=1e-8)
            assert list(own["stability"]) == ["stable", "unstable", "stable"][first:]
