"""A mistake in a user's model is told in a few lines, with its file, its line and its cause."""

import pytest

import hpcsim
from helpers import ROOT

pytestmark = pytest.mark.slow

SITES = (ROOT / "tests/outside_model/forest_fire.py").read_text()
CROWD, HERD = (
    (ROOT / f"hpcsim/models/{name}.py").read_text() for name in ("evolving_lv", "grassland")
)
REACTIONS = (ROOT / "hpcsim/models/prey_predator.py").read_text()
SEEDING = "chance(stream, rules.seeding)"
IGNITION = "put(grid, site, FIRE)"
METHOD = "    turn = turn\n\n    def rules(self, values):\n        {}\n"

# The model, what is replaced and by what, a text on the line that is named, and the cause.
MISTAKES = [
    (SITES, "rules.seeding", "rules.seding", "seding", "Did you mean 'seeding'?"),
    (SITES, " below,", "", "below(", "Add: from hpcsim.modelling import below"),
    (SITES, " kernel,", "", "@kernel", "Add: from hpcsim.modelling import kernel"),
    (SITES, " chance,", " chanse,", "import", "Did you mean 'chance'?"),
    (SITES, "hpcsim.modelling", "hpcsim.modeling", "import", "from hpcsim.modelling"),
    (SITES, "@kernel\n", "", "def turn", "turn needs @kernel"),
    (SITES, "site, BARE)", "site, BRAE)", "BRAE", "Did you mean 'BARE'?"),
    (SITES, "range(4):", "range(4)", "for way", "expected ':'"),
    (SITES, SEEDING, "chance(rules.seeding)", "chance(rules", "chance(stream, probability)"),
    (SITES, SEEDING, "chance(rules.seeding, stream)", "chance(rules", "wrong place"),
    (SITES, SEEDING, "math.exp(-1) < 1", "math.exp", "Add: import math"),
    (SITES, "rules.seeding", "'often'", "'often'", "works with numbers, not with text"),
    (SITES, "rules.seeding", "[0.1, 0.2, 0.3, 0.4][way]", "0.2, 0.3", "Use a tuple"),
    (SITES, SEEDING, "random.random() < 0.5", "random.random", "uniform(stream)"),
    (SITES, SEEDING, "np.random.rand() < 0.5", "np.random.rand", "uniform(stream)"),
    (SITES, "rules.seeding", "LUCK", "", "LUCK is different each time"),
    (SITES, IGNITION, "put(grid, site, 3)", "site, 3)", "0 = bare, 1 = tree, 2 = fire"),
    (SITES, IGNITION, "put(grid, site, 'fire')", "site, 'fire')", "2 = fire"),
    (SITES, IGNITION, "put(grid, site, FIRE + 1)", "FIRE + 1", "species that the model does not"),
    (SITES, IGNITION, "put(grid, site + 2, FIRE)", "site + 2", "beyond the model's reach"),
    (SITES, "below(stream, 4)", "below(stream, 8)", "stream, 8", "way that is not from 0 to 4"),
    (SITES, "    turn = turn\n", "", "class Forest", "turn = turn in it"),
    (SITES, "site, rules, stream)", "site, stream)", "turn = turn", "grid, site, rules, stream"),
    (SITES, "species =", "specis =", "class Forest", "Did you mean 'species'?"),
    (SITES, "Parameter(0.5, high=1)", "0.5", "parameters =", "Parameter(0.5)"),
    (SITES, '{"tree"', '{"tre"', "initial =", "Did you mean 'tree'?"),
    (SITES, "(SiteModel)", "", "", "class derived from SiteModel"),
    (SITES, "    turn = turn\n", METHOD.format("return values['x']"), "values['x']", "KeyError"),
    (
        SITES,
        "    turn = turn\n",
        METHOD.format("return super().rules({**values, 'seeding': random.random()})"),
        "class Forest",
        "two runs of ForestFire with one seed differ",
    ),
    (SITES, "site) == FIRE", "site) == 'fire'", "'fire'", "2 = fire"),
    (SITES, "state_at(grid, site) ==", "state_at ==", "state_at ==", "without being called"),
    (
        SITES,
        "state_at(grid, towards(grid, site, way))",
        "towards(grid, site, way)",
        "== TREE",
        "write state_at(grid, ",
    ),
    (SITES, "site, rules, stream)", "site, stream, rules)", "def turn", "in this order"),
    (SITES, "put(grid, site, BARE)", "put(grid, BARE, site)", "BARE, site", "BARE is no site"),
    (SITES, IGNITION, "grid[site] = FIRE", "grid[site]", "put(grid, site, species)"),
    (SITES, "parameters =", "parameter =", "parameter =", "Did you mean 'parameters'?"),
    (SITES, SEEDING, "RNG.random() < 0.5", "RNG.random", "uniform(stream)"),
    (SITES, "rules.seeding", "half(1)", "def half", "half has no return"),
    (CROWD, "    die(", "    die(crowd, me)\n    die(", "die(crowd", "died already"),
    (CROWD, "PREY, efficiency(stream, mine, rules.w_P)", "PREY, mine + 1", "mine + 1", "0 to 1"),
    (HERD, "PREY, site, meals)", "PREY, site, meals + 9)", "meals + 9", "more animals than"),
    (REACTIONS, "predator -> empty", "predater -> empty", "predater", "Did you mean 'predator'?"),
]


@pytest.mark.parametrize(("text", "old", "new", "place", "cause"), MISTAKES, ids=lambda x: x[-24:])
def test_plan_finds_it(text, old, new, place, cause, tmp_path, monkeypatch):
    assert text.count(old) == 1
    text = "import random; import numpy as np; LUCK = random.random()\n" + text.replace(old, new)
    text += "RNG = np.random.default_rng()\n" * ("RNG" in new)
    text += "@kernel\ndef half(x):\n    x / 2\n" * ("half" in new)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rules.py").write_text(text)
    with pytest.raises(hpcsim.InputError) as refusal:
        hpcsim.plan({"model": "rules.py", "size": 50, "steps": 10})
    message = str(refusal.value)
    lines = [k for k, line in enumerate(text.split("\n"), 1) if place and place in line]
    assert any(f"rules.py, line {k}:" in message for k in lines) or not place
    assert cause in message
    assert message.count("\n") < 6
