"""The `hpcsim-analyze` command. A verb's options are its function's arguments."""

import argparse
import gc
import io
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from hpcsim_analysis.errors import AnalysisError, choose
from hpcsim_analysis.outputs import output_file
from hpcsim_analysis.verb import Verb, all_verbs, find_verb, verb_names


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    named = arguments[:1] and arguments[0] in verb_names()  # then the others need not be imported
    options = vars(
        _parser([find_verb(arguments[0])] if named else all_verbs()).parse_args(arguments)
    )
    if isinstance(sys.stdout, io.TextIOWrapper):  # a batch job's locale may lack a name's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    gc.set_threshold(20_000)  # or it searches the many objects of a long sweep again and again
    try:
        _analyse(find_verb(options.pop("verb")), **options)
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
    verb: Verb,
    files: list[str],
    csv: bool = False,
    plot: str | None = None,
    map_file: str | None = None,
    map_column: str | None = None,
    table: str | None = None,
    output: str | None = None,
    where: Sequence[tuple[str, str]] = (),
    **options: object,
) -> None:
    from hpcsim_analysis.finding import Finding, table_names, table_of
    from hpcsim_analysis.formatting import write_csv, write_text

    selection: dict[str, list[str]] = {}
    for key, value in where:
        selection.setdefault(key, []).append(value)
    if map_column and map_file is None:
        raise AnalysisError("--map-column chooses what --map writes: give --map FILE.tif too")
    stem, written, more = Path(files[0]).stem, [], []
    if verb.writes:
        options["output"] = output = output or os.curdir
        written.append(output_file(output, stem + verb.writes))
    finding = verb.function(files, where=selection, **options)
    if not verb.writes:
        assert isinstance(finding, Finding)
        names = table_names(finding)
        shown = [choose(table, names, "table")] if table else names[:1]
        if not (table or csv):
            shown += [name for name in names[1:] if name in verb.also_printed]
            more = [name for name in names if name not in shown]
        if map_file is not None:
            finding.save_map(map_file, map_column)
            written.append(output_file(map_file, f"{stem}-{verb.name}.tif"))
        if plot:
            finding.plot(plot)
            written.append(output_file(plot, f"{stem}-{verb.name}.png"))
        for number, name in enumerate(shown):
            if csv:
                write_csv(table_of(finding, name)[0], sys.stdout)
            else:
                print(end="\n" * bool(number))
                write_text(*table_of(finding, name), sys.stdout)
        sys.stdout.flush()
    notes = list(finding.notes) if isinstance(finding, Finding) else []
    notes += [f"more with --table: {', '.join(more)}"] * bool(more)
    for note in [*notes, *(f"wrote {path}" for path in written)]:
        print(f"hpcsim-analyze: {note}", file=sys.stderr)


def _parser(verbs: list[Verb]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="hpcsim-analyze",
        description="Statistics and figures from hpcsim's results.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "--version", action="version", version=f"hpcsim-analyze {version('hpcsim')}"
    )
    commands = parser.add_subparsers(dest="verb", required=True, metavar="VERB")
    for verb in verbs:
        add = commands.add_parser(
            verb.name,
            help=verb.summary,
            description=verb.summary,
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        ).add_argument
        add(
            "files",
            nargs="+",
            metavar="FILE",
            help="a results file, or several that belong together",
        )
        if verb.writes:
            add(
                "-o",
                "--output",
                help=f"the file to write, or its folder (default: FILE{verb.writes})",
            )
        else:
            add("--csv", action="store_true", help="print only CSV, at full precision")
            add("--plot", metavar="IMAGE", help="save the figure as .png, .svg or .pdf")
            add("--table", metavar="NAME", help="print another of the verb's tables")
        if verb.bands:
            add("--map", dest="map_file", metavar="FILE.tif", help="save the maps as a GeoTIFF")
        if verb.bands and "sites" in verb.tables:
            add("--map-column", metavar="NAME", help="map this column of the table sites")
        add(
            "--where",
            metavar="KEY=VALUE",
            type=_selection,
            action="append",
            help="only these points of the sweep",
        )
        for option in verb.options:
            add(option.flag, help=option.help, **option.details)
    return parser


def _selection(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"'{text}' is not KEY=VALUE")
    return key.strip(), value.strip()
