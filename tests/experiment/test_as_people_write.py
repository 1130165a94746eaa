"""What people try first is accepted, or the message says what to write, and that then works."""

import os
import re
import time
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import hpcsim
import hpcsim.cli
import hpcsim_analysis
from experiments import network
from helpers import assert_same_data, command, data
from hpcsim.experiment import load
from hpcsim.experiment.source import read_source
from hpcsim.experiment.text import parse_toml, parse_value

CACHE = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
SMALL = {"model": "prey-predator", "size": 8, "steps": 5, "seed": 1}


def swept(key, value, **keys):
    experiment = load.load_experiment(read_source(SMALL | keys), {f"sweep.{key}": value})
    return [next(iter(position.values.values())) for position in experiment.positions]


def refusal(experiment=SMALL, **overrides):
    with pytest.raises(hpcsim.InputError) as error:
        hpcsim.plan(experiment, overrides=overrides)
    return str(error.value)


@pytest.mark.parametrize(
    ("key", "text", "values"),
    [
        ("m", "{from=0.1,to=0.3,step=0.1}", [0.1, 0.2, 0.3]),
        ("m", "{ from = 0, to = .7, step = .1 }", [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]),
        ("m", "{from=0,to=1,step=0.3}", [0, 0.3, 0.6, 0.9]),
        ("m", "{from=1,to=0,step=-0.5}", [1, 0.5, 0]),
        ("seed", f"{{from={2**60},to={2**60 + 3},step=2}}", [2**60, 2**60 + 2]),
        ("size", "{from=10,to=100,count=4,log=true}", [10, 22, 46, 100]),
        ("size", "{from=2,to=4,count=9,log=True}", [2, 3, 4]),
        ("m", "[.1,.2]", [0.1, 0.2]),
        ("m", "[1., 2e-1, .3e1]", [1, 0.2, 3]),
        ("neighbourhood", "[moore,well-mixed]", ["moore", "well-mixed"]),
        (
            "neighborhood",
            "[moore, 'well-mixed', von neumann]",
            ["moore", "well-mixed", "von-neumann"],
        ),
    ],
)
def test_sweeps(key, text, values):
    assert swept(key, parse_value(text)) == values


def test_names_in_any_alphabet_need_no_quotes():
    text = '[parameters]\nβ = 0.5  # β = rate\n[initial]\n兔 = { count = 3 }\nx = "β = 1"\n'
    assert parse_toml(text + "[sweep]\npress.1.β = [1]") == {
        "parameters": {"β": 0.5},
        "initial": {"兔": {"count": 3}, "x": "β = 1"},
        "sweep": {"press": {"1": {"β": [1]}}},
    }


@pytest.mark.parametrize(
    ("wrong", "advised"),
    [
        ("A -> 2A", ["A + empty -> A + A"]),
        ("A + B -> A", ["A + B -> A + empty"]),
        ("A ->", ["A -> empty"]),
        ("-> A", ["empty -> A"]),
        ("A <-> B", ["A -> B", "B -> A"]),
        ("A + A ⇌ B + B", ["A + A -> B + B", "B + B -> A + A"]),
    ],
)
def test_the_advice_on_a_reaction_works(wrong, advised):
    message = refusal(SMALL | network(f"{wrong} @ 1", species="empty A B"))
    assert re.findall(r"'([^'@]*?)(?: @ \.\.\.)?'(?= and|$)", message.partition(": ")[2]) == advised
    assert hpcsim.plan(SMALL | network(*(f"{one} @ 1" for one in advised), species="empty A B"))


def test_a_species_may_end_like_an_arrow():
    keys = network("A--> B< @ 1", "B<-> A- @ 1", species="empty A- B<")
    model = load.load_experiment(read_source(SMALL | keys)).points[0].model
    assert [(one.before, one.after) for one in model.network] == [((1,), (2,)), ((2,), (1,))]


@pytest.mark.parametrize(
    ("key", "text", "advice"),
    [
        ("steps", "1,000", "Write 1000, with no comma for thousands."),
        ("steps", "2,500", "Write 2500, with no comma for thousands."),
        ("m", "0,125", "decimal comma: write 0.125."),
        ("m", "1,250", "Write 1250, with no comma for thousands, or 1.250 if"),
        ("m", "[0.1,0.2]", "--set sweep.m="),
        ("m", "0.1,0.2", "sweep.m=[0.1,0.2]"),
        ("m", "{from=0,to=1,count=3}", "--set sweep.m="),
        ("size", "[8,16,32]", "--set sweep.size="),
        ("neighbourhood", "[moore,well-mixed]", "--set sweep.neighbourhood="),
        ("sweep.size", "{from=10,to=20,count=4}", "whole step"),
        ("sweep.m", "{start=0,stop=1,num=4}", "Choices: from, to, count, step, log"),
        ("sweep.m", "{from=0,to=1,step=0}", "limit of 100,000"),
    ],
)
def test_the_advice_on_a_value(key, text, advice):
    assert advice in refusal(**{key: parse_value(text)})


def test_thousands_in_a_file():
    head = 'model = "prey-predator"\nsize = 8\n'
    assert refusal(head + "steps = 2,500").endswith("Write 2500, with no comma for thousands.")
    assert "If thousands were meant, write 10000" in str(hpcsim.plan(head + "steps = 10.000"))


def test_a_rate_just_over_the_limit_is_shown_to_be_so():
    message = refusal(SMALL | network("A -> empty @ 1000001", species="empty A"))
    assert "is 1,000,001, and the limit is 1,000,000" in message


def test_too_many_replicas_are_refused_before_any_point_is_made(monkeypatch):
    monkeypatch.delattr(load, "read_point")
    sweep = {"m": {"from": 0, "to": 1, "count": 100_000}}
    assert "100,100,000 replicas" in refusal(SMALL | {"sweep": sweep, "replicas": 1001})


def test_99_species_each_die_at_their_own_rate(run):
    rates = np.random.default_rng(1).uniform(0.1, 1, 99)
    names = [f"s{k}" for k in range(99)]
    deaths = (f"{name} -> empty @ {rate}" for name, rate in zip(names, rates, strict=True))
    keys = network(*deaths, species=" ".join(["empty", *names]), size=300, steps=2)
    counts = data(run(keys, initial=dict.fromkeys(names, 0.01)))["counts"][0, 0, :, 1:]
    alive = np.exp(-2 * rates)
    z = (counts[2] - counts[0] * alive) / np.sqrt(counts[0] * alive * (1 - alive))
    assert np.abs(z).max() < 4
    assert abs(z.mean()) < 4 / 99**0.5


def test_pythons_own_kinds_of_values(run, tmp_path):
    plain = run(SMALL, replicas=2, sweep={"m": [0.25, 0.75]})
    keys = {"replicas": np.uint8(2), "limit": None, "record": {"every": None}, "press": None}
    for k, values in enumerate(
        [np.array([0.25, 0.5, 0.75]), pd.Series([0.25, 0.5, 0.75]), map(Decimal, [0.25, 0.5, 0.75])]
    ):
        experiment = SMALL | keys | {"sweep": {"m": values}}
        options = {"part": ["1/2", np.array([1, 2]), [1, 2]][k], "ranks_per_replica": np.int64(1)}
        assert_same_data(plain, hpcsim.run(experiment, tmp_path / f"{k}.h5", **options).path)
    assert hpcsim.plan(SMALL, np.int64(2), part="1/1").replicas == 1


def test_a_seed_of_none_is_drawn(tmp_path, capsys):
    hpcsim.run(SMALL | {"seed": None}, tmp_path / "a.h5", quiet=True)
    hpcsim.run(SMALL, tmp_path / "b.h5", overrides={"seed": None}, quiet=True)
    assert len(set(re.findall(r"seed = (\d+) was drawn", capsys.readouterr().err))) == 2


def test_a_start_may_be_an_array_such_as_a_snapshot(run, tmp_path):
    earlier = hpcsim_analysis.open_results(run(SMALL, record={"snapshots": [2]}))
    snapshot = earlier["snapshots"][0, 0, 0]
    np.save(tmp_path / "start.npy", snapshot.values)
    from_file = run(SMALL, initial=tmp_path / "start.npy")
    for start in snapshot, snapshot.values.astype(int), snapshot.values.tolist():
        assert_same_data(from_file, run(SMALL, initial=start))
    assert "has shape (3, 8)" in refusal(initial=snapshot.values[:3])
    assert "not all of one length" in refusal(initial=[[0, 1], [0]])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"experiment": None}, "a preset's name, or a dict"),
        ({"output": 3}, "name of a file"),
        ({"overrides": ["m=1"]}, "must be a dict"),
        ({"part": 1}, "is not K/N"),
        ({"ranks_per_replica": 1.5}, "whole number"),
        ({"overrides": {"sweep.m": iter(time.time, 0)}}, "over the limit"),
    ],
)
def test_a_wrong_argument_is_named(arguments, cause, tmp_path):
    with pytest.raises(hpcsim.InputError, match=cause):
        hpcsim.run(**{"experiment": SMALL, "output": tmp_path / "out.h5"} | arguments)


def test_an_output_that_is_a_folder_gets_the_file_and_a_tilde_is_home(tmp_path):
    (tmp_path / "tiny.toml").write_text('model = "prey-predator"\nsize = 8\nsteps = 5')
    options = {"cwd": "/", "env": {"HOME": str(tmp_path), "XDG_CACHE_HOME": CACHE}}
    assert command("plan", "~/tiny.toml", "-o", "~/new/", **options).code == 0
    assert not (tmp_path / "new").exists()
    assert command("run", "~/tiny.toml", "-o", "~/new/", **options).code == 0
    assert "finished" in command("status", "~/new/tiny.h5", **options).out
    assert "new/tiny.h5 exists" in command("run", "~/tiny.toml", "-o", "~/new", **options).err


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("m = c(0.1, 0.2)", "square brackets"),
        ("steps = [1,000]", "no comma"),
        ("steps = [1,000, 2,000]", "nothing between thousands"),
    ],
)
def test_a_sweep_from_another_language_gets_advice_that_works(line, advice):
    with pytest.raises(hpcsim.InputError, match=advice):
        hpcsim.plan(f'model = "prey-predator"\nsize = 8\n[sweep]\n{line}\n')


@pytest.mark.parametrize(
    ("setting", "code", "advice"),
    [("replicas=1.000", 0, "write 1000"), ("sweep.steps=[1,000]", 2, "no comma")],
)
def test_thousands_on_the_command_line_are_not_misread_in_silence(setting, code, advice, capsys):
    assert hpcsim.cli.main(["plan", "itoh-press", "--set", setting]) == code
    assert advice in capsys.readouterr().err


@pytest.mark.parametrize(
    ("written", "meant"), [("A + B -> B", "A + B -> empty + B"), ("A + empty -> A", "-> empty + A")]
)
def test_a_missing_site_is_put_where_it_moves_nothing_else(written, meant):
    keys = {"species": ["empty", "A", "B"], "reactions": [f"{written} @ 1"], "size": 4, "steps": 1}
    with pytest.raises(hpcsim.InputError, match=meant.replace("+", r"\+")):
        hpcsim.plan({"model": "reactions"} | keys)
