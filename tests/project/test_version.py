"""Whatever states the release's version states the package's."""

import re

import hpcsim
from helpers import ROOT


def test_the_citation_file_has_the_packages_version():
    text = (ROOT / "CITATION.cff").read_text("utf-8")
    assert re.findall(r"^version: (.*)", text, re.MULTILINE) == [hpcsim.__version__]


def test_the_changelog_begins_with_the_packages_version():
    text = (ROOT / "CHANGELOG.md").read_text("utf-8")
    assert re.findall(r"^## (\S*)", text, re.MULTILINE)[0] == hpcsim.__version__
