"""The `hpcsim-analyze` command. A verb's options are its function's arguments."""

import argparse
import io
import math
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import hpcsim_analysis
from hpcsim_analysis.errors import AnalysisError, choose

_WINDOW = ("--from", "--to")
_VERBS = {
    "series": ("mean A(t) and variance V(t) of each density", *_WINDOW, "--every"),
    "steady": ("stationary densities and clumping ratios", *_WINDOW),
    "response": (
        "short-term and long-term changes, variance peak, relaxation",
        *_WINDOW,
        "--short",
    ),
    "extinction": ("extinction probabilities, times and survival curves",),
    "traits": ("means and distributions of the inherited trait", *_WINDOW),
    "theory": ("mean-field and pair approximations, and their fixed points", *_WINDOW, "--every"),
    "spatial": ("clumping between species, correlation lengths, clusters", *_WINDOW, "--fit"),
    "oscillation": ("period, damping and lag", *_WINDOW, "--reference", "--transient"),
    "sweep": ("a curve over one swept key, or a map over two", *_WINDOW, "--x", "--y"),
    "phases": ("which species survive, over the sweep", "--x", "--y"),
    "snapshots": ("pictures of the lattice", *_WINDOW, "--replica"),
    "animate": ("the snapshots as a GIF", *_WINDOW, "--replica", "--fps"),
    "report": ("all findings on one HTML page",),
}
_OUTPUTS = {"animate": ".gif", "report": ".html"}
_ALSO_PRINTED = ("fixed-points", "traits")


def time(text: str) -> float:
    if not math.isfinite(float(text)):
        raise ValueError
    return float(text)


_OPTIONS: dict[str, dict[str, Any]] = {
    "--from": {"dest": "start", "type": time, "metavar": "T", "help": "the window's first step"},
    "--to": {"dest": "end", "type": time, "metavar": "T", "help": "the window's last step"},
    "--every": {"type": int, "metavar": "STEPS", "help": "a row only every so many steps"},
    "--short": {"type": int, "metavar": "STEPS", "help": "the short term (default: one record)"},
    "--fit": {"type": int, "nargs": 2, "metavar": "R", "help": "distances to fit (default: 1 6)"},
    "--reference": {"metavar": "SPECIES", "help": "what lags are behind (default: prey)"},
    "--transient": {"action": "store_true", "help": "fit the ensemble's mean as it settles"},
    "--x": {"metavar": "KEY", "help": "the swept key along the horizontal axis"},
    "--y": {"metavar": "KEY", "help": "the swept key along the vertical axis"},
    "--replica": {"type": int, "metavar": "N", "help": "counted from 0 (default: 0)"},
    "--fps": {"type": float, "help": "frames a second (default: 10)"},
}


def main(arguments: Sequence[str] | None = None) -> int:
    options = vars(_parser().parse_args(arguments))
    if isinstance(sys.stdout, io.TextIOWrapper):  # a batch job's locale may lack a name's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _analyse(**options)
        sys.stdout.flush()
    except AnalysisError as error:
        print(f"hpcsim-analyze: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (OSError, MemoryError, KeyboardInterrupt) as error:
        print(f"hpcsim-analyze: {str(error) or type(error).__name__}", file=sys.stderr)
        return 1
    return 0


def _analyse(
    verb: str,
    files: list[str],
    csv: bool = False,
    plot: str | None = None,
    table: str | None = None,
    **options: Any,
) -> None:
    from hpcsim_analysis.formatting import readable, write_csv

    where: dict[str, list[str]] = {}
    for key, value in options.pop("where", []):
        where.setdefault(key, []).append(value)
    if verb in _OUTPUTS:
        options.setdefault("output", Path(files[0]).stem + _OUTPUTS[verb])
    finding = getattr(hpcsim_analysis, verb)(files, where=where, **options)
    notes = [] if verb == "report" else finding.notes
    if verb not in _OUTPUTS:
        names = list(finding.tables)
        shown = [choose(table, names, "table")] if table else names[:1]
        if not (table or csv):
            shown += [name for name in names[1:] if name in _ALSO_PRINTED]
            if more := [name for name in names if name not in shown]:
                notes = [*notes, f"more with --table: {', '.join(more)}"]
        if plot:
            finding.plot(plot)
        if csv:
            write_csv(finding.tables[shown[0]], sys.stdout)
        else:
            print("\n\n".join(readable(finding.tables[name]) for name in shown))
        sys.stdout.flush()
    written = plot or options.get("output")
    for note in [*notes, *([f"wrote {written}"] if written else [])]:
        print(f"hpcsim-analyze: {note}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="hpcsim-analyze",
        description="Statistics and figures from hpcsim's results.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "--version", action="version", version=f"hpcsim-analyze {version('hpcsim')}"
    )
    verbs = parser.add_subparsers(dest="verb", required=True, metavar="VERB")
    for verb, (summary, *flags) in _VERBS.items():
        add = verbs.add_parser(
            verb,
            help=summary,
            description=summary,
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        ).add_argument
        add(
            "files",
            nargs="+",
            metavar="FILE",
            help="a results file, or several that belong together",
        )
        if verb in _OUTPUTS:
            add("-o", "--output", help=f"the file to write (default: FILE{_OUTPUTS[verb]})")
        else:
            add("--csv", action="store_true", help="print only CSV, at full precision")
            add("--plot", metavar="IMAGE", help="save the figure as .png, .svg or .pdf")
            add("--table", metavar="NAME", help="print another of the verb's tables")
        add(
            "--where",
            metavar="KEY=VALUE",
            type=_selection,
            action="append",
            help="only these points of the sweep",
        )
        for flag in flags:
            add(flag, **_OPTIONS[flag])
    return parser


def _selection(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"'{text}' is not KEY=VALUE")
    return key.strip(), value.strip()
