"""Experiment files as people write and save them."""

import codecs
import re

import numpy as np
import pytest

import hpcsim
from hpcsim.experiment.kept import Kept
from hpcsim.experiment.load import load_experiment
from hpcsim.experiment.notes import notes_on
from hpcsim.experiment.resolved import settings_of
from hpcsim.experiment.source import read_source

CLEAN = """# Versuch für Räuber
model = "reactions"
species = ["empty", "Beute", "Räuber"]
reactions = ["Beute + empty -> Beute + Beute @ 2*r", "Räuber -> empty @ m"]
size = 100
steps = 10000
paired = true
stop = "any-extinct"

[parameters]
r = 1.0
m = 0.5

[initial]
Beute = { count = 1000 }

[[press]]
at = 100
m = 0.02

[sweep]
r = [0.5, 1.0]
"""
BASE = 'model = "prey-predator"\nsize = 10\nsteps = 50\n'
OWN = 'model = "reactions"\nsize = 10\nsteps = 50\nspecies = ["empty", "host"]\n'


@pytest.fixture
def load(tmp_path):
    def load(text, **overrides):
        path = tmp_path / "experiment.toml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_experiment(read_source(path), overrides, kept=Kept(seed=1))

    return load


def changed(*pairs):
    text = CLEAN
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return text


SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16, big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Windows code page": CLEAN.encode("cp1252"),
    "CRLF": changed("\n", "\r\n"),
    "CR": changed("\n", "\r"),
    "decomposed accents": changed("ä", "a\u0308"),
    "exponents": changed("10000", "1e4", "count = 1000", "count = 1e3", "at = 100", "at = 100.0"),
    "whole numbers for rates": changed("1.0", "1"),
    "quoted numbers": changed("size = 100", 'size = "100"', "0.02", '"0.02"'),
    "keys in capitals": changed(
        "model",
        "Model",
        "[parameters]",
        "[PARAMETERS]",
        "at =",
        "At =",
        "m = 0.02",
        "M = 0.02",
        "r = [",
        "R = [",
    ),
    "names in capitals": changed(
        '"reactions"',
        '"Reactions"',
        "any-extinct",
        "Any_Extinct",
        "Beute = {",
        "BEUTE = {",
        "-> empty",
        "-> Empty",
        "true",
        "True",
    ),
    "typographic quotes and spaces": changed(
        '"reactions"', "“reactions”", "size = ", "size\u00a0= "
    ),
    "one [press]": changed("[[press]]", "[press]"),
    "2 Beute and an arrow": changed("-> Beute + Beute", "→ 2 Beute"),
    "size as a pair": changed("size = 100", "size = [100, 100]"),
    "a range by steps": changed("[0.5, 1.0]", "{ from = 0.5, to = 1, step = 0.5 }"),
    "American spelling": changed("size = 100", 'size = 100\nneighborhood = "von-neumann"'),
    "a long arrow": changed("-> empty", "--> empty"),
    "a double arrow": changed("-> empty", "=> empty"),
    "a range": changed("[0.5, 1.0]", "{ from = 0.5, to = 1, count = 2 }"),
}


@pytest.mark.parametrize("variant", SAME)
def test_gives_the_same_experiment_and_streams_as_the_clean_file(load, variant):
    clean, other = load(CLEAN), load(SAME[variant])
    assert other.to_json() == clean.to_json()
    assert other.positions == clean.positions


REFUSED = [
    (BASE + "replica = 3", "'replica'", "3", "Did you mean 'replicas'"),
    (BASE.replace("model", "modle"), "'modle'", "Did you mean 'model'"),
    (BASE.replace("prey-predator", "pray-predator"), "Did you mean 'prey-predator'"),
    (BASE.replace("steps = 50\n", ""), "steps is missing"),
    (BASE + "[parameters]\nm = 0.3\nreplicas = 9", "replicas = 9", "[parameters]", "top-level"),
    ('model = "cyclic"\nsize = 9\n[parameters]\nd = 0\nsteps = 9', "steps = 9", "top-level"),
    (OWN + "reactions = []\n[parameters]\nk = 1\nseed = 4", "seed = 4", "top-level"),
    (BASE + "[[press]]\nat = 3\nm = 1\nseed = 4", "seed = 4", "top-level"),
    (BASE + "[sweep]\nm = [1]\nseed = 4", "seed = 4", "top-level"),
    (BASE + "m = 0.3", "m = 0.3", "under [parameters]"),
    (BASE + "every = 3", "under [record]"),
    (BASE + "[parameters]\nm = 0,3", "line 5", "m = 0,3", "decimal comma"),
    (BASE + '[parameters]\nm = "0,3"', "m = '0,3'", "decimal comma"),
    (BASE + "[sweep]\nm = [0,3, 1,5]", "decimal comma"),
    (BASE + "[sweep]\nm = [0,3,0,5]", "twice", "decimal comma"),
    (BASE + "replicas = 1,000", "thousands"),
    (BASE + "[parameters]\nm = .5", "digit before the point"),
    (BASE + "stop = any-extinct", "double quotes"),
    (BASE + "size = 3", "line 4", "twice"),
    (BASE + "Size = 3", "size is given twice"),
    (BASE + "[parameters]\nm = nan", "m = nan", "not a number"),
    (BASE + "[parameters]\nm = inf", "m = inf", "limit"),
    (BASE + "[parameters]\nm = true", "m = true", "not a number"),
    (BASE + "[parameters]\nm = -0.1", "m = -0.1", "negative"),
    (BASE + "[parameters]\nmu = 1", "'mu'", "Did you mean 'm'"),
    (BASE + "replicas = 2.5", "replicas = 2.5", "whole"),
    (BASE + "[initial]\nprey = 0.7\npredator = 0.6", "1.3", "more than 1", "prey = 0.7"),
    (BASE + "[initial]\nprey = 0.7\npredator = { count = 31 }", "more than 1"),
    (BASE + "[initial]\nprey = 80", "count = 80"),
    (BASE + "[initial]\npray = 0.1", "unknown species 'pray'", "Did you mean 'prey'"),
    (BASE + "[initial]\nempty = 0.1\nprey = 0.1", "add up to 0.2"),
    (BASE + "[[press]]\nat = 60\nm = 1", "press.1.at = 60", "after the last step", "50"),
    (BASE + "[[press]]\nat = 6", "changes nothing"),
    (BASE + "[[press]]\nat = 6\nm = 1\n[[press]]\nat = 6\nm = 2", "two presses"),
    (BASE + "[[pulse]]\nat = 6\nremove = 20", "pulse.1.remove = 20", "at most 1"),
    (BASE + '[[pulse]]\nat = 6\nremove = 1\nspecies = ["wolf"]', "unknown species 'wolf'"),
    (BASE + "[record]\nsnapshots = [70]", "70", "after the last step"),
    (BASE + 'neighbourhood = "more"', "Did you mean 'moore'"),
    (BASE + 'neighbourhood = "well-mixed"\n[update]\nscheme = "tiled"', "cannot be tiled"),
    (BASE + '[sweep]\n"press.1.m" = [1]', "press.1 needs at"),
    (BASE + '[sweep]\n"press.3.m" = [1]', "there is no press.3"),
    (BASE + "[sweep]\nm = [0.1, -1]", "negative", "m = -1"),
    (BASE + "[sweep.together]\nm = [1, 2]\nr = [1]", "m has 2, r has 1"),
    (BASE.replace("prey-predator", "cyclic") + "[[pulse]]\nat = 1\nremove = 1", 'leave = "X1"'),
    (BASE.replace("prey-predator", "cyclic") + "[[press]]\nat = 1\nn = 4", "fixed"),
    (BASE.replace("prey-predator", "chase-escape") + "[parameters]\nsight = 1", "0, 2"),
    (OWN + 'reactions = ["hots -> empty @ 1"]', "unknown species 'hots'", "Did you mean 'host'"),
    (OWN.replace("host", "a -> b") + "reactions = []", "cannot name a species", "no arrow"),
    (OWN.replace("host", "any") + "reactions = []", "'any' cannot name a species"),
    (
        OWN.replace('"host"', '"a", "a+a"') + 'reactions = ["a+a -> empty @ 1"]',
        "can be read in two ways",
    ),
    (OWN + 'reactions = ["host -> empty"]', "@ rate"),
    (OWN + 'reactions = ["host -> host + host @ 1"]', "name an empty site"),
    (OWN + 'reactions = ["host -> empty @ -1"]', "host -> empty", "negative"),
    (OWN + 'reactions = ["host -> empty @ 0,5"]', "decimal comma"),
    (OWN + 'reactions = ["host -> empty @ 1/k"]\n[parameters]\nk = 0', "divides by zero"),
    (
        OWN + 'reactions = ["host -> empty @ 1-k"]\n[parameters]\nk = 0\n[[press]]\nat = 7\nk = 2',
        "step 7",
        "negative",
    ),
    # The stated limits.
    (BASE.replace("10", "1_000_001"), "size = 1000001", "1,000,000"),
    (BASE.replace("10", "40000") + '[update]\nscheme = "sequential"', "32,768"),
    (BASE.replace("50", "1e9"), "record.every"),
    (
        BASE
        + "[sweep]\nm = { from = 0, to = 1, count = 1000 }\nr = { from = 0, to = 1, count = 1000 }",
        "100,000",
    ),
    (
        OWN.replace('"host"', ", ".join(f'"s{k}"' for k in range(100))) + "reactions = []",
        "101 species",
    ),
    (OWN + 'reactions = ["host -> empty @ 2e6"]', "limit"),
    (OWN + f'reactions = ["host -> empty @ {"-" * 60}1"]', "nested deeper"),
    ("a = " + "[" * 5000, "nested too deeply"),
]


@pytest.mark.parametrize("case", REFUSED, ids=lambda case: case[1])
def test_is_refused_in_one_line_that_names_the_cause(load, case):
    with pytest.raises(hpcsim.InputError) as refusal:
        load(case[0])
    assert [words for words in case[1:] if words not in str(refusal.value)] == []
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.zeros((10, 12), int), "has shape (10, 12), but size needs (10, 10)"),
        (np.full((10, 10), 3), "holds 3; species are 0 = empty"),
        (np.full((10, 10), 0.5), "holds 0.5"),
        (np.full((10, 10), -1), "holds -1"),
        (np.full((10, 10), None), "not a whole .npy file of numbers"),
    ],
)
def test_a_wrong_start_lattice_is_refused(load, tmp_path, array, cause):
    np.save(tmp_path / "start.npy", array)
    with pytest.raises(hpcsim.InputError, match=re.escape(cause)):
        load(BASE + 'initial = "start.npy"')


def test_a_start_lattice_may_be_saved_in_any_type_and_order(load, tmp_path):
    lattice, seen = np.arange(100).reshape(10, 10) % 3, set()
    for k, array in enumerate([lattice, np.asfortranarray(lattice, ">f4"), lattice.astype("u1")]):
        np.save(tmp_path / f"{k}.npy", array)
        seen.add(load(BASE + f'initial = "{k}.npy"').to_json())
    assert len(seen) == 1


def values(experiment):
    return [tuple(place.values.values()) for place in experiment.positions]


def test_a_sweep_has_every_combination_and_tied_keys_move_in_step(load):
    text = BASE + "[[press]]\nat = 1\n[sweep]\npress.1.m = { from = 0.02, to = 0.1, count = 3 }\n"
    experiment = load(text + "[sweep.together]\nsize = [4, [5, 6]]\nR = [1, 2]")
    assert list(experiment.swept) == ["press.1.m", "size", "r"]
    assert values(experiment) == [
        (m, *tied) for m in (0.02, 0.06, 0.1) for tied in ((4, 1), ([5, 6], 2))
    ]
    assert experiment.points[3].stages[1].values == {"r": 2, "m": 0.06}


def test_setting_a_swept_key_picks_that_point_with_its_own_streams(load):
    text = BASE + "[sweep]\nm = { from = 0.1, to = 1, count = 3, log = true }\nr = [1, 2]"
    picked = load(text, m=1)
    assert values(picked) == [(1, 1), (1, 2)]
    assert [place.key for place in picked.positions] == [
        place.key for place in load(text).positions[4:]
    ]


def test_set_reaches_into_tables_and_can_add_a_perturbation(load):
    changes = {"pulse.1.at": 3, "pulse.1.remove": 0.5, "initial.prey.count": 7, "record.every": 5}
    settings = settings_of(load(BASE, **changes).points[0])
    assert settings["pulse"] == [{"at": 3, "remove": 0.5, "leave": "empty"}]
    assert settings["initial"] == {"prey": {"count": 7}, "predator": 0.33}
    assert settings["record"]["every"] == 5


def test_own_parameters_may_differ_in_case_alone(load):
    text = (
        OWN
        + 'reactions = ["host -> empty @ k / K"]\n[parameters]\nk = 1\nK = 4\n'
        + "[[press]]\nat = 1\nk = 2"
    )
    point = load(text, K=8, **{"press.1.K": 1}).points[0]
    assert [stage.dynamics.given for stage in point.stages] == [[0.125], [2]]


def test_what_is_allowed_but_suspicious_gets_a_note(load):
    assert "does not name predator" in next(notes_on(load(BASE + "[initial]\nprey = 0.2")))
    assert "no reaction uses the parameter k" in next(
        notes_on(load(OWN + "reactions = []\n[parameters]\nk = 1"))
    )
