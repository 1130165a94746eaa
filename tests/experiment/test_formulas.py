"""The language of formulas: what it means, what it refuses, and its bounds."""

import contextlib
import math
import random

import numpy as np
import pytest

import hpcsim
from experiments import network
from hpcsim.experiment.kept import Kept
from hpcsim.experiment.load import load_experiment
from hpcsim.experiment.source import read_source
from hpcsim.formulas import machine
from hpcsim.formulas.language import Vocabulary, parse
from hpcsim.formulas.terms import TIME, Undefined, join, stored, substitute, with_parameters
from hpcsim_analysis.reading import formulas as analysis


def rate(formula, reaction="A -> empty", species="empty A B", **keys):
    return network(f"{reaction} @ {formula}", species=species, size=10, steps=100) | keys


def load(experiment):
    return load_experiment(read_source(experiment), kept=Kept(seed=1))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2 < 4", 1),
        ("1 < 2 < 2", 0),
        ("not 1 == 2 and 3 or 0", 1),
        ("2*(3 >= 3) + (1 != 1)", 2),
        ("max(0,1-3) + min(5, 2, 3)", 2),
        ("-2^2 + abs(-1)", -3),
        ("exp(log(3)) * sqrt(4) * cos(0) + tanh(0) + sin(PI/2)", 7),
        ("2 × 3 ≥ 6", 1),
    ],
)
def test_values(text, value):
    assert with_parameters(parse(text, Vocabulary("formula", ())).term, {}) == pytest.approx(value)


def test_the_users_words_come_first():
    names = {"t": 2, "pi": 3, "exp": 5, "over": 7, "time": 11, "not": 13, "near": 17}
    experiment = rate("t*pi*exp*over*time*not*near", parameters=names, press=[{"at": 5, "over": 1}])
    point = load(experiment).points[0]
    rates = [stage.dynamics.given for stage in point.stages]
    assert rates == [[510510], [510510 / 7]]


def test_a_parameter_T_hides_the_time_only_in_plain_arithmetic():
    experiment = rate("2*t", parameters={"T": 3})
    assert load(experiment).points[0].stages[0].dynamics.is_constant
    assert "t is the parameter T" in str(hpcsim.plan(experiment))
    assert load(rate("1 + sin(t/T)", parameters={"T": 3})).points[0].stages[0].dynamics.timed


@pytest.mark.parametrize("name", ["E. coli", "a(b)", "2+2", "兔", "t", "and", "x, y", "<b>"])
def test_any_species_can_be_looked_for(name):
    experiment = rate(f"near({name})*density( {name} ) + near(0)", "0 -> A")
    point = load(experiment | {"species": ["empty", "A", name]}).points[0]
    assert stored(point.stages[0].dynamics.given[0]) == [
        "+", ["*", ["near", 2], ["density", 2]], ["near", 0],
    ]  # fmt: skip


MANY = "empty A " + " ".join(f"s{k}" for k in range(11))
DOUBLING = {"a0": "t"} | {f"a{k + 1}": f"a{k}*a{k}" for k in range(40)}


@pytest.mark.parametrize(
    ("experiment", "words"),
    [
        (rate("near(B)/near(B)"), ["not a number at near(B) = 0", "0/0"]),
        (rate("1/near(B)"), ["no bound at near(B) = 0"]),
        (rate("1/density(B)"), ["no bound at density(B) = 0"]),
        (rate("1/(density(B) - 0.37)"), ["no bound at density(B) = 37/100"]),
        (rate("1/(1 - density(A))"), ["no bound at density(A) = 1"]),
        (rate("1/(t - 50.3)"), ["t = 50.3"]),
        (rate("1e-9/(t - 50.3)**2"), ["no bound", "t = 50.3"]),
        (rate("1/(100 - t)"), ["no bound at t = 100"]),
        (rate("log(near(A))"), ["no bound"]),
        (rate("sqrt(0.5 - near(A))"), ["not a number"]),
        (rate("(near(B)/near(B)) > 1"), ["not a number"]),
        (rate("exp(t)"), ["the limit is 1,000,000"]),
        (rate("1/near(B)", neighbourhood="well-mixed"), ["no bound"]),
        (rate("0.2 + near(Bee)"), ["species 'Bee' at character 12: 0.2 + near(»Bee«)", "'B'?"]),
        (rate("2*deth", parameters={"death": 1}), ["2*»deth«", "Did you mean 'death'"]),
        (rate("ln(2)"), ["»ln«(2)", "Write log"]),
        (rate("2*B"), ["»B«", "near(B)"]),
        (rate("near(A) = 1"), ["»=«", "Write =="]),
        (rate("2 near(A)"), ["lacks an operator", "2 »near(A)«"]),
        (rate("2*(1 + near(A)"), ["never closed", "2*»(«1"]),
        (rate("1 + near(A))"), ["never opened", "»)«"]),
        (rate("t//2"), ["t»//«2"]),
        (rate("1 +"), ["breaks off"]),
        (rate("min(1)"), ["two or more"]),
        (rate("exp(0,5)"), ["decimal comma"]),
        (rate("near(A + B)"), ["near(A) + near(B)"]),
        (rate("1 + " * 300 + "1"), ["longer than the limit"]),
        (rate("exp(" * 60 + "1" + ")" * 60), ["nested deeper"]),
        (rate("0<(" * 40 + "t" + ")<1" * 40), ["nested deeper"]),
        (rate("+".join(f"near(s{k})" for k in range(11)), species=MANY), ["the limit is 10"]),
        (rate("a40", parameters=DOUBLING), ["past the limit of 2,000"]),
        (rate("0.5 + near(B)", time="discrete"), ["those of A add up to 1.5 at near(B) = 1"]),
        (rate("t/50", time="discrete"), ["add up to 1.98 at t = 99"]),
        (rate("1", "A + B -> B + B", time="discrete"), ["has one site"]),
        (rate("k", parameters={"k": "near(A)"}), ["Only the rate of a reaction"]),
        (rate("k", parameters={"k": "2*j", "j": "k"}), ["depends on itself"]),
        (rate("k", parameters={"k": "1 - 2"}), ["negative"]),
        (rate("k", parameters={"k": 1}, press=[{"at": 1, "over": 5}]), ["changes nothing"]),
        (rate("k", parameters={"k": 1}, press=[{"at": 1, "over": -5, "k": 2}]), ["negative"]),
        (
            rate("1/k", parameters={"k": 1}, press=[{"at": 10, "over": 20, "k": -1}]),
            ["after the press at step 10", "t = 20"],
        ),
        ({"model": "chase-escape", "time": "discrete"}, ["has continuous time"]),
        ({"model": "chase-escape", "parameters": {"prey_birth": "t/50"}}, ["at most 1"]),
        ({"model": "chase-escape", "parameters": {"prey_birth": "sin(t)"}}, ["at least 0"]),
        ({"model": "chase-escape", "parameters": {"sight": "2*(t > 5)"}}, ["only some values"]),
        ({"model": "cyclic", "parameters": {"n": "3 + t"}}, ["fixed"]),
        ({"model": "cyclic", "parameters": {"d": "a*t", "a": 1, "b": 1}}, ["parameter 'b'"]),
        (
            {"model": "evolving-lv", "press": [{"at": 1, "over": 5, "w_P": math.inf}]},
            ["finite number at each end"],
        ),
    ],
    ids=lambda one: one[0] if isinstance(one, list) else "",
)
def test_is_refused_in_one_line(experiment, words):
    with pytest.raises(hpcsim.InputError) as refusal:
        load({"size": 10, "steps": 100} | experiment)
    assert [one for one in words if one not in str(refusal.value)] == []
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize(
    "experiment",
    [
        rate("1/near(B)", "A + B -> A + A"),
        rate("1/near(B)", "A + B -> A + A", neighbourhood="well-mixed"),
        rate("1/density(A)"),
        rate("1/(1 - density(A) - density(B))", "empty -> A"),
        rate("sqrt(1 - density(A) - density(B))"),
        rate("1/(near(empty) + near(A) + near(B))"),
        rate("1/(near(A) - 0.3)**2"),
        rate("exp(-1/near(B)) + exp(-1/t)"),
        rate("1/(100.5 - t)"),
        rate("1/(100 - t)", time="discrete"),
        rate("1/(1.1 + sin(t)*cos(t) + sin(2*t)/2)", steps=10**12, record={"every": 10**6}),
        network(
            *(f"empty -> {name} @ near({name})" for name in "AB"),
            species="empty A B",
            time="discrete",
            size=10,
            steps=1,
        ),
    ],
)
def test_only_what_can_occur_counts(experiment):
    assert "negative" not in str(hpcsim.plan(experiment))


def test_a_rate_that_can_be_negative_is_noted():
    assert "can be negative" in str(hpcsim.plan(rate("0.1 - near(B)*density(A)")))
    seasons = {"model": "prey-predator", "size": 8, "steps": 9, "parameters": {"m": "sin(t)"}}
    assert "can be negative" in str(hpcsim.plan(seasons))


def test_no_text_gives_a_traceback():
    pieces = [
        *"+-*/^(),<>=!.@ \n\0'\"\\#[]{}:;%&|~_é²½０",
        *("**", "<=", "==", " and ", " or ", "not ", "near(", "density(", "A", "B)", "empty)"),
        *("exp(", "min(", "log(", "sqrt(", "t", "pi", "k", "0", "1", "2.5", "1e308"),
        *("1e", "0x", "1j", "lambda", " if ", "...", "(" * 90, "9" * 320, "1_0", "07", "_0", "()"),
    ]  # fmt: skip
    source, accepted = random.Random(1), 0
    words = Vocabulary("rate", ("k",), (("empty", 0), ("A", 1), ("B", 2)))
    for _ in range(60_000):
        text = "".join(source.choices(pieces, k=source.randint(0, 7)))
        with contextlib.suppress(hpcsim.InputError):
            with_parameters(parse(text, words).term, {"k": 2})
            accepted += 1
    assert accepted > 500


def random_term(source, depth):
    if not depth or source.random() < 0.2:
        return source.choice([TIME, TIME, TIME, 0.0, 0.5, 1.0, 2.0, 3.0, -1.0, -2.0])
    name = source.choice([*machine.ONE_OPERAND, *machine.TWO_OPERANDS])
    count = 1 if name in machine.ONE_OPERAND else 2
    return join(name, *(random_term(source, depth - 1) for _ in range(count)))


def test_bounds_hold_and_three_evaluators_agree():
    """Python's for constants, the kernels', and the analysis's."""
    source, compared = random.Random(2), 0
    for _ in range(3000):
        term, first = random_term(source, 4), source.choice([0.0, source.uniform(-4, 4)])
        times = np.linspace(first, first + source.choice([0.01, 1, 7]), 25)[:, None]
        values = machine.bound_boxes(machine.assemble(term), times, times)
        high, low = (
            sign
            * machine.bound_boxes(machine.assemble(join("*", sign, term)), times[:1], times[-1:])[0]
            for sign in (1.0, -1.0)
        )
        finite = values[np.isfinite(values)]
        slack = 1e-9 * (1 + np.abs(finite))
        assert not ((finite > high + slack) | (finite < low - slack)).any(), stored(term)
        with contextlib.suppress(Undefined):
            plain = substitute(term, {TIME: float(times[7, 0])})
            tree = analysis.read_tree(stored(term))
            theirs = float(analysis.evaluate(tree, {analysis.TIME: times[7, 0]}))
            assert [values[7], theirs] == pytest.approx([plain] * 2, rel=1e-6, abs=1e-9), tree
            compared += 1
    assert compared > 1500


@pytest.mark.slow
def test_random_rates_are_refused_or_run(run):
    source, ran = random.Random(3), 0

    def text(depth):
        if not depth or source.random() < 0.25:
            return source.choice(
                ["t", "near(A)", "near(B)", "density(A)", "density(B)", "1", "0.3"]
            )
        form = source.choice(
            [
                "({} + {})",
                "({} - {})",
                "{}*{}",
                "({}/{})",
                "({} > {})",
                "sqrt({})",
                "sin({})",
                "log({})",
            ]
        )
        return form.format(text(depth - 1), text(depth - 1))

    for _ in range(80):
        experiment = rate(text(3), source.choice(["A -> B", "A + B -> B + empty"]), steps=3)
        try:
            hpcsim.plan(experiment)
        except hpcsim.InputError:
            continue
        ran += bool(run(experiment, initial={"A": 0.4, "B": 0.3}))
    assert ran > 25


@pytest.mark.parametrize(
    ("formula", "suits"),
    [
        ("density(B) < 0.3", False),
        ("near(B)/max(density(B), 1e-6)", False),
        ("density(B)/(0.01 + density(B))", True),
        ("1000*density(B)*(near(B) > 0)", True),
    ],
)
@pytest.mark.slow
def test_a_rate_that_does_not_suit_tiles_keeps_a_lattice_sequential(formula, suits):
    plans = (hpcsim.plan(rate(formula, size=600, update={"scheme": s})) for s in ("auto", "tiled"))
    by_itself, forced = map(str, plans)
    assert ("tiled," in by_itself, "updated sequentially" in by_itself) == (suits, not suits)
    assert ("may then be far off" in forced) == (not suits)
