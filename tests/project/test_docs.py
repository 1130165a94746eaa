"""The manual's examples run and print what it shows, and its links and names are whole."""

import importlib
import os
import re
import sys
import tomllib

import numpy as np
import pytest

import hpcsim
import hpcsim.cli
import hpcsim.modelling
import hpcsim_analysis.cli
from helpers import ROOT, execute
from hpcsim_analysis.verb import all_verbs

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def read(name):
    return (ROOT / name).read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(read(page))], ids=lambda page: page.name
)
def test_examples(page, tmp_path):
    """From an empty folder. A block whose first line names a file is saved as that.

    With HPCSIM_REFRESH_DOCS, an output that differs is written into the page instead.
    """
    printed = None
    for language, code in BLOCK.findall(read(page)):
        if named := re.match(r"# (\w+\.(?:toml|py))\n", code):
            (tmp_path / named[1]).write_text(code)
        elif language == "toml":
            assert hpcsim.plan(tomllib.loads(code)).replicas
        elif language == "text" and os.environ.get("HPCSIM_REFRESH_DOCS"):
            old, new = (f"```text\n{one}```" for one in (code, printed))
            page.write_text(read(page).replace(old, new, 1), "utf-8")
        elif language == "text":
            assert printed == code
        elif language != "bash":
            runner = {"sh": ["bash", "-ec"], "python": [sys.executable, "-c"]}[language]
            done = execute(*runner, code, cwd=tmp_path)
            assert done.code == 0, done.err
            printed = done.out


def test_the_example_model_is_the_one_that_is_installed_and_run():
    shown = [code.partition("\n")[2] for _, code in BLOCK.findall(read("docs/writing-models.md"))]
    tested = (f"tests/outside_model/{name}" for name in ("forest_fire.py", "pyproject.toml"))
    assert [shown[0], shown[-1]] == list(map(read, tested))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for link in re.findall(r'(?:\]\(|src=")(?!https?:)([^)"]+)', read(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(target), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings]
            assert anchor in slugs, link


@pytest.mark.parametrize(
    ("module", "page"),
    [(hpcsim, "commands"), (hpcsim.modelling, "writing-models"), (hpcsim_analysis, "analysis")],
)
def test_every_public_name_and_option_is_documented(module, page):
    text = read(f"docs/{page}.md") + read("docs/images.md") * (module is hpcsim)
    parser = read(module.cli.__file__) if "cli" in vars(module) else ""
    options = re.findall(r'"(--[a-z-]+)"', parser)
    if module is hpcsim_analysis:
        options += [option.flag for verb in all_verbs() for option in verb.options]
    wanted = {*module.__all__, *options} - {"--version"}
    assert [name for name in wanted if not re.search(rf"`{name}\b", text)] == []


def test_the_table_of_constants_has_the_codes_values():
    modules = {
        name.rpartition(".")[2]: importlib.import_module(name)
        for part in ("reading", "verbs", "statistics")
        for path in (ROOT / "analysis" / "hpcsim_analysis" / part).glob("[a-z]*.py")
        if (name := f"hpcsim_analysis.{part}.{path.stem}")
    }
    rows = re.findall(r"^\| (`.*?) \| (.*?) \|", read("docs/constants.md"), re.MULTILINE)
    assert len(rows) > 50
    for names, shown in rows:
        values, module = [], None
        for own, name in re.findall(r"`(?:(\w+)\.)?(\w+)`", names):
            module = modules[own] if own else module
            values += np.atleast_1d(getattr(module, name)).tolist()
        assert (names, shown) == (names, ", ".join(f"{value:.3g}" for value in values))
