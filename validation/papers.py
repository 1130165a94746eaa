"""Run every preset, draw its figures, and write docs/papers.md from what they show."""

import collections
import re
import shlex
from pathlib import Path
from types import ModuleType

from PIL import Image

import hpcsim
from claims import dobramysl, itoh, lee, sakata, scepanovic
from claims.verdicts import RULES, Claim
from measuring import ROOT, analyse, markdown, simulate, start

PAPERS = [itoh, sakata, lee, scepanovic, dobramysl]
PAGE = ROOT / "docs" / "papers.md"
PICTURES = PAGE.with_suffix("")

INTRODUCTION = """\
# The five papers: what holds

`make papers` runs every preset, draws the figures and writes this page. It can be stopped and
started again, and its files stay in `results/papers`. A single preset runs as `hpcsim run NAME`,
and each command below follows `hpcsim-analyze`.

{tally}
Brackets give the standard error in the last digits. The verdicts are computed, by these rules:

{rules}"""


def draw(preset: str) -> list[str]:
    """Run the commands in the preset's comment. Returns the page's text for each figure."""
    text, shown = hpcsim.show_preset(preset), []
    for command in re.findall(r"^#(?: Draw:)? +hpcsim-analyze (.*)", text, re.MULTILINE):
        *words, name = shlex.split(command)
        figure = Path(f"{preset}-{name}")
        analyse(shlex.join([*words, figure.name]))
        if figure.suffix == ".png":
            kept, width = _keep_small(figure)
            image = f'<img src="{PICTURES.name}/{kept.name}" width="{width}" alt="{figure.stem}">'
            shown.append(f"`{command}`\n\n{image}\n")
    return [f"**{preset}**: {text.splitlines()[0].removeprefix('# ')}\n", *shown]


def _keep_small(figure: Path) -> tuple[Path, int]:
    """A copy for the page, and the width at which to show it."""
    with Image.open(figure) as full:
        width = min(900, round(full.width * 0.45))
        small = full.convert("RGB")
    small.thumbnail((round(1.3 * width), 4000), Image.Resampling.LANCZOS)
    kept = PICTURES / figure.name
    small.quantize(96, Image.Quantize.FASTOCTREE).save(kept, optimize=True)
    if kept.stat().st_size > 130_000:  # lattices are mostly noise, which PNG cannot compress
        kept.unlink()
        small.save(kept := kept.with_suffix(".jpg"), quality=60)
    return kept, width


def section(paper: ModuleType, claims: list[Claim], figures: list[str]) -> str:
    rows = [
        (
            claim.text,
            claim.measured,
            claim.verdict if claim.holds else f"**{claim.verdict}**",
            "<br>".join(f"`{table.command}`" for table in claim.evidence),
        )
        for claim in claims
    ]
    table = markdown(("Claim", "Measured", "Verdict", "Command"), rows)
    return "\n".join([f"## {paper.TITLE}\n", paper.SOURCE, table, *figures])


def tally(judged: dict[ModuleType, list[Claim]]) -> str:
    verdicts = "reproduced", "not reproduced", "not decidable from the text"
    rows = []
    for paper, claims in judged.items():
        counts = collections.Counter(claim.verdict for claim in claims)
        model = f"[{paper.MODEL}](models/{paper.MODEL}.md)"
        rows.append([paper.TITLE.partition(":")[0], model, *(counts[v] for v in verdicts)])
    return markdown(["Paper", "Model", *map(str.capitalize, verdicts)], rows)


if __name__ == "__main__":
    options = start(__doc__, "papers")
    PICTURES.mkdir(parents=True, exist_ok=True)
    figures: dict[str, list[str]] = collections.defaultdict(list)
    names = {paper: paper.__name__.rpartition(".")[2] for paper in PAPERS}
    for preset in (name for name in hpcsim.list_presets() if options.only in name):
        simulate(preset, options.ranks)
        author = preset.partition("-")[0]
        figures[author if author in names.values() else "own"] += draw(preset)
    judged = {paper: list(paper.claims()) for paper in PAPERS if options.only in names[paper]}
    parts = [section(paper, claims, figures[names[paper]]) for paper, claims in judged.items()]
    if options.only:
        print(*parts, sep="\n")
    else:
        introduction = INTRODUCTION.format(tally=tally(judged), rules=RULES)
        own = ["## Models of your own to start from\n", *figures["own"]]
        PAGE.write_text("\n".join([introduction, *parts, *own]), "utf-8")
        print(f"{tally(judged)}\nThe page is {PAGE}")
