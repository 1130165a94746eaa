"""`report`: one self-contained page with the experiment, its findings and its provenance."""

import base64
import contextlib
import gc
import json
import os
from collections.abc import Collection, Iterator
from functools import partial
from html import escape
from typing import cast

import pandas as pd

from hpcsim_analysis.caveats import of_results
from hpcsim_analysis.errors import AnalysisError, NotApplicable
from hpcsim_analysis.finding import Finding, table_names, table_of
from hpcsim_analysis.formatting import CAVEATS, cells
from hpcsim_analysis.outputs import CREATOR, checked_output, write_whole
from hpcsim_analysis.reading.results import Files, Results, Selection, load
from hpcsim_analysis.verb import Verb, all_verbs, find_verb
from hpcsim_analysis.verbs.warnings import VERB as WARNINGS
from hpcsim_analysis.verbs.warnings import without_tests

_MOST_ROWS = 60
_MOST_ZONES = 4
_DPI, _SHOWN_DPI = 150, 110

_CSS = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; max-width: 78rem; margin: 2rem auto;
  padding: 0 1rem }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc }
img { max-width: 100% } .wide { overflow-x: auto } .note { color: #555 }
nav a { margin-right: .8rem }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .6rem; text-align: left; border-bottom: 1px solid #e4e4e4 }
td { white-space: nowrap } td.caveats { white-space: normal; min-width: 12rem; color: #8a4b00 }
 pre { background: #f5f5f5; padding: .8rem; overflow-x: auto }
"""


class _Deferred(Finding):
    """A finding that is worked out on first use, since the page needs only a cheap part of it."""

    def __init__(self, verb: Verb, results: Results) -> None:
        vars(self)["_find"] = partial(verb.function, results)

    def __getattr__(self, name: str) -> object:
        if name not in ("notes", "_builder"):
            raise AttributeError(name)
        vars(self).update(vars(vars(self)["_find"]()))
        return vars(self)[name]


def report(
    files: Files, output: str | os.PathLike[str], *, where: Selection = None
) -> dict[str, Finding]:
    """Write an HTML page with every finding that applies, and return those by verb."""
    results = load(files, where)
    output = checked_output(output, f"{results.name}.html", results)
    if output.suffix.lower() not in (".html", ".htm"):
        raise AnalysisError(f"cannot save {output}: a report's name must end in .html")
    paths, caveats = [file.path for file in results.files], of_results(results)
    findings, sections, absent = {}, {"Experiment": _experiment(results)}, []
    observed = results.points[0].setup.observed
    for verb in all_verbs():
        if verb.section is None or not verb.section.worth_trying(results):
            continue
        untested = verb is WARNINGS and not observed
        try:
            finding = without_tests(results) if untested else verb.function(results)
        except NotApplicable as reason:
            absent.append(f"{verb.name}: {reason}")
            continue
        assert isinstance(finding, Finding)
        findings[verb.name] = _Deferred(verb, results) if untested else finding
        if verb.section.wanted(results, finding):
            heading, table = verb.section.heading, verb.section.table
            table = verb.name if verb is WARNINGS and observed else table
            sections[heading] = _section(finding, verb.name, heading, table, caveats)
    for zone in results.points[0].setup.record.zones[:_MOST_ZONES]:
        heading = f"In the zone {escape(zone)}"
        sections[heading] = "".join(
            _section(finding, f"{name} --zone {zone}", heading, table, caveats)
            for name, finding, table in _of_zone(results, zone)
        )
    if absent:
        sections["Not applicable"] = _list(absent)
    sections["Provenance"] = _provenance(results)

    title = escape(f"{results.points[0].setup.model}: {', '.join(path.name for path in paths[:3])}")
    links = " ".join(f'<a href="#s{k}">{heading}</a>' for k, heading in enumerate(sections))
    body = "\n".join(
        f'<h2 id="s{k}">{name}</h2>\n{html}' for k, (name, html) in enumerate(sections.items())
    )
    page = (
        '<!doctype html>\n<html lang="en"><meta charset="utf-8">'
        f'<meta name="generator" content="{CREATOR}">'
        f'<meta name="viewport" content="width=device-width"><title>{title}</title>'
        f"<style>{_CSS}</style>\n<h1>{title}</h1><nav>{links}</nav>{_list(caveats)}\n{body}\n</html>\n"
    )
    write_whole(output, page.encode("utf-8", "replace"))
    return findings


def _of_zone(results: Results, zone: str) -> Iterator[tuple[str, Finding, str | None]]:
    inside = load(results, zone=zone)
    perturbed = any(point.perturbation_times for point in results.points)
    for verb in map(find_verb, ["series", "response" if perturbed else "steady"]):
        assert verb.section is not None
        yield verb.name, cast(Finding, verb.function(inside)), verb.section.table


def _section(
    finding: Finding, command: str, heading: str, table: str | None, told: list[str]
) -> str:
    parts = [f"<p class=note><code>hpcsim-analyze {escape(command)}</code></p>"]
    parts.append(_figure(finding, heading))
    if table and table in table_names(finding):
        parts.append(_table(*table_of(finding, table)))
    return "".join([*parts, _list([note for note in finding.notes if note not in told])])


def _experiment(results: Results) -> str:
    first = results.points[0]
    facts = {
        key: value for key, value in first.setup.settings.items() if value not in (None, [], {})
    }
    facts |= {"species": first.species, "scheme": first.setup.scheme}
    facts["replicas"] = f"{sum(point.whole for point in results.points):,} whole, in all"
    if first.setup.reactions is not None:
        facts["reactions"] = [reaction.text for reaction in first.setup.reactions]
    if first.setup.observed:
        facts = {key: facts[key] for key in ("maps", "species", "size", "edges", "neighbourhood")}
        facts |= {"replicas": first.whole, "times": first.setup.record.snapshots}
    for key in results.swept:
        facts[f"swept: {key}"] = list(dict.fromkeys(point.swept[key] for point in results.points))
    rows = "".join(
        f"<tr><th>{escape(key)}<td style='white-space: normal'>{escape(_words(value))}"
        for key, value in facts.items()
    )
    which = "<p class=note>As run, at the sweep's first point.</p>" if results.swept else ""
    file = results.files[0]
    texts = {"The file as written, before any --set": file.experiment_text}
    texts |= {f"The model: {name}": code for name, code in file.experiment.model_source.items()}
    written = "".join(
        f"<details><summary>{escape(title)}</summary><pre>{escape(text)}</pre></details>"
        for title, text in texts.items()
        if text
    )
    return f"{which}<table>{rows}</table>{written}"


def _words(value: object) -> str:
    if isinstance(value, dict):
        given = {key: item for key, item in value.items() if item not in (None, [])}
        return ", ".join(
            f"{key} = {{ {_words(item)} }}" if isinstance(item, dict) else f"{key} = {_words(item)}"
            for key, item in given.items()
        )
    if isinstance(value, list):
        items = [*value[:20], "..."] if len(value) > 21 else value
        return (
            "; " if any(isinstance(item, dict) or "@" in str(item) for item in value) else ", "
        ).join(map(_words, items))
    return value if isinstance(value, str) else json.dumps(value)


def _provenance(results: Results) -> str:
    columns = ("started", "ended", "host", "ranks", "writer", "seconds")
    rows = [
        {"file": file.path.name}
        | {name: run.get(name, "-") for name in columns}
        | {"versions": _words(run["versions"])}
        for file in results.files
        for run in file.runs
    ]
    return _table(pd.DataFrame(rows))


def _figure(finding: Finding, heading: str) -> str:
    with _collected_afterward():
        width, png = _picture(finding)
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return f'<img alt="{heading}" width="{width * _SHOWN_DPI:.0f}" src="{source}">'


def _picture(finding: Finding) -> tuple[float, bytes]:
    """Return the figure's width in inches, and its PNG."""
    from hpcsim_analysis.figures.raster import as_png

    figure = finding.figure()
    return figure.get_figwidth(), as_png(figure, _DPI)


@contextlib.contextmanager
def _collected_afterward() -> Iterator[None]:
    """Put off garbage collection until the block ends.

    A figure is a web of many objects, which the collector would search again and again. One search
    of the new objects at the end is faster, and frees the figure before the next.
    """
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.collect(0)
            gc.enable()


def _table(table: pd.DataFrame, swept: Collection[str] = ()) -> str:
    """Return a table as HTML.

    A value and its error share a cell. Caveats come first, where they cannot scroll away.
    """
    texts = cells(table.head(_MOST_ROWS), swept)
    for name in [name for name in texts if f"{name}_stderr" in texts]:
        both = zip(texts[name], texts.pop(f"{name}_stderr"), strict=True)
        texts[name] = [value if error == "-" else f"{value} ± {error}" for value, error in both]
    names = sorted(texts, key=lambda name: (name not in swept, name != CAVEATS))
    lines = ["".join(f"<th>{escape(name.replace('_', ' '))}" for name in names)]
    tags = ["<td class=caveats>" if name == CAVEATS else "<td>" for name in names]
    for row in zip(*(texts[name] for name in names), strict=True):
        lines.append("".join(tag + escape(text) for tag, text in zip(tags, row, strict=True)))
    more = [f"the first {_MOST_ROWS} of {len(table):,} rows; --csv gives all"] * (
        len(table) > _MOST_ROWS
    )
    rows = "".join(f"<tr>{line}" for line in lines)
    return f"<div class=wide><table>{rows}</table></div>{_list(more)}"


def _list(notes: list[str]) -> str:
    return (
        f"<ul class=note>{''.join(f'<li>{escape(note)}' for note in notes)}</ul>" if notes else ""
    )


VERB = Verb(report, "all findings on one HTML page", place=130, writes=".html")
