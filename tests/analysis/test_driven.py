"""Seasons and ramps in the analysis, and the theory of rates that are formulas."""

import itertools

import numpy as np
import pytest
from scipy import integrate

import hpcsim_analysis as analysis
from experiments import network

pytestmark = pytest.mark.slow

FLIPS = network(
    "empty -> A @ up",
    "A -> empty @ 0.2",
    species="empty A",
    parameters={"up": 0.2},
    initial={"A": 0.5},
    size=32,
    replicas=12,
)


def of(finding, species="A", table=None):
    return (finding.tables[table] if table else finding.table).query("species == @species")


@pytest.mark.parametrize("amplitude", [1e-5, 0.15])
def test_seasons_are_neither_settled_nor_a_cycle(run, amplitude):
    path = run(FLIPS, steps=600, parameters={"up": f"0.2 + {amplitude}*sin(2*pi*t/20)"})
    assert of(analysis.steady(path))[["settled", "caveats"]].values.tolist() == [["no", "driven"]]
    for transient in False, True:
        row = of(analysis.oscillation(path, transient=transient)).iloc[0]
        assert (row["oscillates"], row["caveats"], np.isnan(row["period"])) == (
            "unclear",
            "driven",
            True,
        )
    assert "fixed-points" not in analysis.theory(path).tables


@pytest.mark.parametrize("up", ["0.2 + 0*sin(t)", "0.1 + 0.1*(t > 5)"])
def test_a_formula_that_no_longer_changes_drives_nothing(run, up):
    assert (
        of(analysis.steady(run(FLIPS, steps=400, parameters={"up": up})))["settled"].item() == "yes"
    )


def test_after_a_ramp_the_windows_count_from_its_end(run):
    path = run(
        FLIPS, size=128, replicas=30, steps=400, press=[{"at": 100, "over": 200, "up": 0.05}]
    )
    steady, response = of(analysis.steady(path)).iloc[0], of(analysis.response(path)).iloc[0]
    assert abs(steady["density"] - 0.2) < 4 * steady["density_stderr"]
    assert abs(response["long_term"] + 0.3) < 4 * response["long_term_stderr"]
    assert of(analysis.steady(path, start=200, end=300))["settled"].item() == "no"


def test_a_loop_has_its_exact_gap_and_is_in_the_report(run, tmp_path):
    down, up = {"at": 10, "over": 30, "up": 0.05}, {"at": 50, "over": 60, "up": 0.35}
    path = run(FLIPS, size=100, steps=120, press=[down, up])
    t = np.linspace(0, 120, 12_001)
    path_of_up = lambda t: np.interp(t, [10, 40, 50, 110], [0.2, 0.05, 0.05, 0.35])  # noqa: E731
    x = integrate.odeint(lambda x, t: path_of_up(t) * (1 - x) - 0.2 * x, 0.5, t, hmax=0.5)[:, 0]
    finding = analysis.report(path, tmp_path / "x.html")["hysteresis"]
    row = of(finding).iloc[0]
    assert (row["low"], row["high"]) == pytest.approx((0.05, 0.2))
    gap = x[(t >= 10) & (t <= 40)].mean() - x[(t >= 50) & (t <= 80)].mean()
    assert abs(row["gap"] - gap) < 4 * row["gap_stderr"] + 2e-4  # the trapezoidal rule's error
    assert list(dict.fromkeys(finding.tables["loop"]["direction"])) == ["falling", "held", "rising"]
    assert ">Hysteresis</h2>" in (tmp_path / "x.html").read_text()
    assert analysis.series(path).figure().axes[-1].get_ylabel() == "up"
    theory = of(analysis.theory(path))
    np.testing.assert_allclose(theory[["mean_field", "pair"]].T, [x[::100]] * 2, atol=1e-5)


def test_one_ramp_is_no_loop(run):
    with pytest.raises(analysis.NotApplicable, match="rises and falls"):
        analysis.hysteresis(run(FLIPS, steps=20, press=[{"at": 1, "over": 10, "up": 0}]))


@pytest.mark.parametrize("neighbourhood", ["von-neumann", "moore", "well-mixed"])
def test_a_rate_in_near_has_the_theory_of_its_pair_reaction(run, neighbourhood):
    common = {"species": "empty A B", "size": 4, "steps": 30, "initial": {"A": 0.3, "B": 0.2}}
    constant = [
        "A + empty -> A + A @ 2",
        "B + A -> empty + B @ 1.5",
        "B -> A @ 0.1",
        "A -> B @ 0.3",
    ]
    formulas = ["empty -> A @ 2*near(A)", "B + A -> empty + B @ 1.5 + 0*near(B)", *constant[2:]]
    one, other = (
        analysis.theory(run(network(*some, **common), neighbourhood=neighbourhood)).table
        for some in (constant, formulas)
    )
    np.testing.assert_allclose(
        one[["mean_field", "pair"]], other[["mean_field", "pair"]], atol=1e-7
    )


def plain_pair_theory(pairs, reactions, discrete):
    """Its derivative or next step, by listing the three other neighbours of each site of a pair."""
    density, change = pairs.sum(axis=1), np.zeros((3, 3))
    chance, fate = pairs / density[:, None], np.zeros((3, 3, 3))
    for a, b, *others in itertools.product(range(3), repeat=5):
        weight, around = np.prod(chance[a, others]), [b, *others]
        for before, after, function in reactions:
            if before[0] != a:
                continue
            rate = weight * function(np.bincount(around, minlength=3) / 4, density)
            if len(before) == 1:
                fate[a, b, after[0]] += rate
                continue
            fate[a, b, after[0]] += rate * others.count(before[1]) / 4
            if b == before[1]:
                change[before] -= pairs[a, b] * rate / 4
                change[after] += pairs[a, b] * rate / 4
                fate[b, :, after[1]] += 3 * chance[b, a] * rate / 4
    fate -= fate.sum(axis=2)[:, :, None] * np.eye(3)[:, None]
    if discrete:
        fate += np.eye(3)[:, None]
        return np.einsum("ab,abc,bad->cd", pairs, fate, fate)
    change += np.einsum("ab,abc->cb", pairs, fate)
    return change + change.T


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_nonlinear_rates_are_averaged_over_the_neighbours(run, time):
    written = {
        "empty -> A @ 0.9*near(A)**2 + 0.1*density(B)": (
            (0,),
            (1,),
            lambda n, d: 0.9 * n[1] ** 2 + 0.1 * d[2],
        ),
        "A -> B @ 0.5*(near(B) > 0) - 0.2*near(A)": (
            (1,),
            (2,),
            lambda n, d: max(0, 0.5 * (n[2] > 0) - 0.2 * n[1]),
        ),
        "B -> empty @ 0.6": ((2,), (0,), lambda n, d: 0.6),
    }
    if time == "continuous":
        written["A + B -> empty + A @ 1/near(B)"] = (1, 2), (0, 1), lambda n, d: n[2] and 1 / n[2]
    start, reactions = np.array([0.3, 0.6, 0.1]), list(written.values())
    path = run(
        network(*written, species="empty A B", time=time),
        size=4,
        steps=3,
        initial={"A": 0.6, "B": 0.1},
    )
    found = analysis.theory(path).table.query("time == 3")

    def follow(state, rule):
        if time == "continuous":
            flow = lambda y, _: rule(y.reshape(state.shape)).ravel()  # noqa: E731
            return integrate.odeint(flow, state.ravel(), [0, 3])[1].reshape(state.shape)
        return rule(rule(rule(state)))

    pair = lambda pairs: plain_pair_theory(pairs, reactions, time == "discrete")  # noqa: E731
    np.testing.assert_allclose(
        found["pair"], follow(np.outer(start, start), pair).sum(axis=1), atol=1e-6
    )
    mean_field = follow(start, lambda x: pair(np.outer(x, x) / x.sum()).sum(axis=1))
    np.testing.assert_allclose(found["mean_field"], mean_field, atol=1e-6)


def test_both_states_of_an_allee_effect_and_the_threshold_between(run):
    """8x²(1 - x) = 1.5x has the roots 0, 1/4 and 3/4."""
    allee = network("empty -> A @ 8*density(A)**2", "A -> empty @ 1.5", species="empty A")
    found = of(analysis.theory(run(allee, size=4, steps=1)), table="fixed-points")
    for name, roots in ("mean_field", [0, 0.25, 0.75]), ("pair", [0.25, 0.75]):
        rows = found[found["theory"] == name].sort_values("density")
        np.testing.assert_allclose(rows["density"], roots, atol=1e-8)
        assert rows["stability"].tolist() == ["stable", "unstable", "stable"][-len(roots) :]


def test_a_map_that_overshoots_is_unstable(run):
    """x' = (1 - x)³ has the slope -3(1 - x)², below -1 at its fixed point."""
    flipping = network("empty -> A @ density(empty)**2", "A -> empty @ 1", species="empty A")
    found = of(
        analysis.theory(run(flipping, time="discrete", size=4, steps=1)), table="fixed-points"
    )
    row = found.query("theory == 'mean_field'").iloc[0]
    assert row["density"] == pytest.approx((1 - row["density"]) ** 3)
    assert row["leading_real"] == pytest.approx(np.log(3 * (1 - row["density"]) ** 2))
    assert row["stability"] == "unstable"


def test_the_theory_follows_a_species_that_arrives_late(run):
    late = network("empty -> A @ 0.5*(t > 20.5)*(t < 22)", species="empty A")
    found = of(analysis.theory(run(late, size=4, steps=400, record={"every": 100})))
    np.testing.assert_allclose(found[["mean_field", "pair"]][1:], 1 - np.exp(-0.75), atol=1e-6)


@pytest.mark.parametrize("every", [19, 20])
def test_records_that_miss_the_seasons_give_no_false_mean_or_loop(run, every):
    seasons = FLIPS | {"steps": 800, "parameters": {"up": "0.2 + 0.15*sin(2*pi*t/20)"}}
    path = run(seasons, record={"every": every})
    true = of(analysis.steady(run(seasons), start=401))["density"].item()
    row, loop = of(analysis.steady(path)).iloc[0], analysis.hysteresis(path)
    assert abs(row["density"] - true) < 0.003
    assert np.isnan(row["clumping"])
    assert "records miss the seasons" in row["caveats"]
    assert of(loop)["gap"].isna().all()
    assert loop.figure().axes


@pytest.mark.parametrize(
    ("more", "flagged"),
    [
        ({}, False),
        ({"parameters": {"up": 0.2, "down": "0.5 - up"}}, False),
        ({"pulse": [{"at": 30, "remove": 0.5}]}, True),
        ({"parameters": {"up": 0.2, "down": "0.2 + 0.1*(t > 20)"}}, True),
    ],
)
def test_a_loop_says_if_something_else_changes_in_it(run, more, flagged):
    ramps = [{"at": 0, "over": 20, "up": 0.4}, {"at": 20, "over": 20, "up": 0.2}]
    experiment = FLIPS | {"reactions": ["empty -> A @ up", "A -> empty @ down"], "press": ramps}
    path = run(experiment | {"parameters": {"up": 0.2, "down": 0.2}} | more, steps=40)
    assert of(analysis.hysteresis(path))["caveats"].item() == "other changes" * flagged


@pytest.mark.parametrize(
    ("birth", "death", "stability"),
    [
        ("sqrt(density(A))", "1", "unstable"),
        ("0.1*(density(A) > 0)", "1", "unstable"),
        ("2*density(A)", "0.1/density(A)**0.2", "stable"),
    ],
)
def test_an_infinite_slope_decides_the_stability(run, birth, death, stability):
    path = run(
        network(f"empty -> A @ {birth}", f"A -> empty @ {death}", species="empty A"),
        size=4,
        steps=1,
    )
    row = of(analysis.theory(path), table="fixed-points").query("density == 0").iloc[0]
    assert (row["stability"], abs(row["leading_real"])) == (stability, np.inf)
