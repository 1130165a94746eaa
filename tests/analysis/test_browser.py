"""The report, opened in a real Chromium."""

import json
import os
import re
import shutil
from html import unescape

import pytest

import hpcsim_analysis as analysis
from experiments import ODD_NAMES, oddly_named
from helpers import execute

pytestmark = pytest.mark.slow

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "chrome"))), None)
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    *(["--no-sandbox"] if os.geteuid() == 0 else []),  # as root it does not start without
]

# Appended to the page: once that has loaded, it puts what the browser made of it in its place.
PROBE = """<script>onload = () => {
  const all = selector => [...document.querySelectorAll(selector)];
  document.body.textContent = JSON.stringify({
    cells: all("td").map(cell => cell.innerText),
    bold: all("b").length,
    images: all("img").map(image => image.naturalWidth),
    fetched: performance.getEntriesByType("resource").map(entry => entry.name),
    brokenLinks: all("a").filter(link => !document.querySelector(link.hash)).length,
    overflow: document.documentElement.scrollWidth - innerWidth,
  });
}</script>"""


@pytest.mark.skipif(not BROWSER, reason="needs chromium on the PATH")
def test_the_report_shows_its_figures_and_keeps_names_as_text(run, tmp_path):
    page = tmp_path / "report.html"
    analysis.report(run(oddly_named(*ODD_NAMES)), page)
    page.write_text(page.read_text("utf-8") + PROBE, "utf-8")
    profile = f"--user-data-dir={tmp_path / 'profile'}"
    done = execute(BROWSER, *FLAGS, profile, "--dump-dom", page.as_uri())
    assert done.code == 0, done.err
    seen = json.loads(unescape(re.search("<body>(.*)</body>", done.out, re.DOTALL)[1]))
    assert set(ODD_NAMES) <= set(seen["cells"])
    assert len(seen["images"]) >= 8
    assert min(seen["images"]) > 500
    assert (seen["bold"], seen["fetched"], seen["brokenLinks"]) == (0, [], 0)
    assert seen["overflow"] <= 0
