"""Every preset runs at a reduced size, and the commands in its comment draw it."""

import re
import shlex
import tomllib

import pytest

import hpcsim

pytestmark = pytest.mark.slow


def reduced(document):
    """At most 48 sites a side, 2 replicas, a twentieth of the steps, and 2 values a swept key."""
    shorter = lambda step: step // 20  # noqa: E731
    document["replicas"] = 2
    if isinstance(document.get("size"), int):
        document["size"] = min(48, document["size"])
    sweep = document.get("sweep", {})
    for table in sweep, sweep.get("together", {}):
        for key, values in table.items():
            if key != "together":
                table[key] = values[:2] if isinstance(values, list) else values | {"count": 2}
                if isinstance(values, dict):
                    table[key].pop("step", None)
            if key in ("steps", "press.1.at", "pulse.1.at"):
                table[key] = list(map(shorter, values))
    for table in [document, *document.get("press", []), *document.get("pulse", [])]:
        table |= {key: shorter(table[key]) for key in ("steps", "at", "over") if key in table}
    if "snapshots" in document.get("record", {}):
        document["record"]["snapshots"] = [0, document["steps"]]
    return document


@pytest.mark.parametrize("name", hpcsim.list_presets())
def test_preset(name, analyze, tmp_path):
    text = hpcsim.show_preset(name)
    assert hpcsim.plan(name).replicas >= 1
    assert re.search(r"^# Takes about \d+ (s|min) on one core", text, re.MULTILINE)
    assert hpcsim.run(reduced(tomllib.loads(text)), f"{name}.h5", quiet=True).state == "finished"
    line = re.search(r"^# Draw: +hpcsim-analyze (.*)", text, re.MULTILINE)[1]
    words = shlex.split(re.sub(r"--(from|to|where) \S+", "", line))
    code, _, err = analyze(*words)
    assert code == 0, err
    assert (tmp_path / words[-1]).exists()
