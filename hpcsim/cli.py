"""The `hpcsim` command."""

import argparse
import contextlib
import gc
import io
import os
import re
import signal
import sys
from collections.abc import Iterator, Sequence
from typing import NoReturn

import hpcsim
from hpcsim.errors import InputError, RunError, explain, note, shown
from hpcsim.experiment.advice import thousands_note
from hpcsim.experiment.text import parse_value
from hpcsim.parallel.group import Group
from hpcsim.parallel.launch import join_world
from hpcsim.running.signals import StopRequest

DONE, FAILED, BAD_INPUT, STOPPED = 0, 1, 2, 75


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Raise an `InputError` in place of exiting."""
        if re.match(r"unrecognized arguments: .*(=|\]|\})", message):
            message += (
                ". Put a --set in quotes if it has spaces or braces, and repeat --set for each"
            )
        raise InputError(f"{message}. See `{self.prog} --help`.")


class _Arguments:
    """What the parser fills in. Each command has some of them."""

    command: str
    experiment: str
    output: str | None
    set: list[tuple[str, object, str | None]] | None = None
    part: str | None
    ranks_per_replica: int | None
    overwrite: bool
    resume: bool
    extend: bool
    keep_state: bool
    checkpoint_every: str | None
    max_time: str | None
    writer: str
    quiet: bool
    ranks: int
    memory: str | None
    plot: str | None
    file: str
    name: str
    images: list[str]
    species: str
    times: str | None
    classes: str | None
    edges: str
    neighbourhood: str
    band: int | None
    variable: str | None
    nodata: float | bool | None
    fill: float | None
    labels: str | None
    crop: list[float] | None
    cell: float | bool | None


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a batch job's locale may lack a name's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    stop, world = StopRequest(), Group()
    if arguments[:1] == ["run"]:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # no rank needs a pool of threads
        stop.__enter__()  # before the slow imports, so that an early USR1 does not kill the run
    try:
        if arguments[:1] in (["run"], ["doctor"]):
            named = any(
                re.fullmatch("(--writer=)?mpi(o|[-_]io)", word.lower()) for word in arguments
            )
            world = join_world(need_mpi=named)
        with world.failing_together():
            given = world.everywhere(lambda: _parser().parse_args(arguments, _Arguments()))
            code = _dispatch(given, world, stop)
        sys.stdout.flush()
    except InputError as error:
        code = BAD_INPUT
        if world.leads:
            print(f"hpcsim: error: {error}", file=sys.stderr, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        code = DONE
    except (RunError, OSError, ImportError, MemoryError, KeyboardInterrupt) as error:
        print(f"hpcsim: error: {explain(error)}", file=sys.stderr, flush=True)
        return FAILED
    # Python restores the default while it shuts down, and a late warning would then kill it.
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    world.barrier()  # a launcher may kill the rest as soon as one rank exits with an error
    return code


def _dispatch(given: _Arguments, world: Group, stop: StopRequest) -> int:
    overrides = {key: value for key, value, _ in given.set or ()}
    for *_, doubt in given.set or ():
        if doubt and world.leads:
            note(doubt)
    match given.command:
        case "run":
            with _without_collecting():
                from hpcsim.running.arguments import RunOptions, read_request
                from hpcsim.running.run import run_on

            request = world.everywhere(
                lambda: read_request(
                    given.experiment,
                    given.output,
                    overrides,
                    given.overwrite,
                    given.resume,
                    given.part,
                    given.ranks_per_replica,
                    given.extend,
                )
            )
            options = RunOptions(
                given.checkpoint_every, given.max_time, given.writer, given.quiet, given.keep_state
            )
            return DONE if run_on(world, stop, request, options).state == "finished" else STOPPED
        case "doctor":
            from hpcsim.running.doctor import diagnose

            diagnosis = diagnose(world)
            if world.leads:
                print(diagnosis)
            return FAILED if diagnosis.problems else DONE
        case "plan":
            found = hpcsim.plan(
                given.experiment,
                given.ranks,
                overrides=overrides,
                part=given.part,
                ranks_per_replica=given.ranks_per_replica,
                memory=given.memory,
                output=given.output,
                keep_state=given.keep_state,
                plot=given.plot,
            )
            print(found)
        case "observe":
            written = hpcsim.observe(
                given.images,
                given.output,
                species=given.species,
                times=given.times,
                classes=given.classes,
                edges=given.edges,
                neighbourhood=given.neighbourhood,
                band=given.band,
                variable=given.variable,
                nodata=given.nodata,
                fill=given.fill,
                labels=given.labels,
                crop=given.crop,
                cell=given.cell,
                overwrite=given.overwrite,
            )
            count = len(given.images)
            print(f"{written.path}: {count} image{'s' * (count > 1)}", file=sys.stderr)
        case "status":
            print(hpcsim.status(given.file))
        case "show":
            print(hpcsim.show_preset(given.name), end="")
        case "list":
            presets = hpcsim.list_presets()
            for name, summary in presets.items():
                print(name.ljust(max(map(len, presets)) + 1), summary)
    return DONE


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Keep the garbage collector off what is imported. That lasts, so searching it wastes time."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="hpcsim",
        allow_abbrev=False,
        description="Perturbation experiments on lattice ecosystems.",
        epilog="Exit codes: 0 done, 1 failed, 2 bad input, 75 stopped and resumable.",
    )
    parser.add_argument("--version", action="version", version=f"hpcsim {hpcsim.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    run = command("run", "run an experiment, alone or under mpiexec or srun").add_argument
    plan = command(
        "plan", "check an experiment, and estimate its layout, memory, file size and time"
    ).add_argument
    for add in run, plan:
        add("experiment", help="a TOML file, or the name of a preset")
        add(
            "-o",
            "--output",
            metavar="FILE",
            help="the results file, or its folder (default: EXPERIMENT.h5)",
        )
        add(
            "--set",
            metavar="KEY=VALUE",
            type=_setting,
            action="append",
            help="change a setting, such as size=200, m=0.3 or press.1.at=50",
        )
        add(
            "--part",
            metavar="K/N",
            help="only every Nth point of the sweep, from the Kth on",
        )
        add("--ranks-per-replica", metavar="K", type=int, help="ranks that share one lattice")
    run("--overwrite", action="store_true", help="replace an existing results file")
    run(
        "--resume",
        action="store_true",
        help="continue the results file, or start it if it is missing",
    )
    run(
        "--extend",
        action="store_true",
        help="as --resume, but the experiment may have more replicas, points or steps",
    )
    for add in run, plan:
        add(
            "--keep-state",
            action="store_true",
            help="keep each replica's last lattice, so that more steps can go on from there",
        )
    run("--checkpoint-every", metavar="SECONDS", help="for long replicas (default: 300)")
    run(
        "--max-time",
        metavar="DURATION",
        help="checkpoint and exit with 75 after 90s, 45m, 1:30:00...",
    )
    run("--writer", default="auto", help="auto, h5py, mpi-io or mpio")
    run("--quiet", action="store_true", help="print only notes and errors")
    plan("--ranks", metavar="N", type=int, default=1, help="ranks of the run (default: 1)")
    plan("--memory", metavar="SIZE", help="memory of a rank, such as 2G (default: this machine's)")
    plan("--plot", metavar="IMAGE", help="draw the maps and the start, as .png, .svg or .pdf")
    observe = command("observe", "turn classified images into a results file").add_argument
    observe("images", nargs="+", metavar="IMAGE", help="any kind of map file")
    observe("-o", "--output", metavar="FILE", help="the results file (default: observed.h5)")
    observe("--species", required=True, metavar="A,B", help="what the values 0, 1, ... stand for")
    observe("--times", metavar="T,T", help="one for each image; without them, they are replicas")
    observe("--classes", metavar="VALUE=NAME,...", help="such as 41=plant,11=wall,other=empty")
    observe("--edges", default="closed", help="closed (the default) or periodic")
    observe("--neighbourhood", default="von-neumann", help="von-neumann (the default) or moore")
    observe("--band", metavar="N", type=int, help="of images that have several")
    observe("--variable", metavar="NAME", help="of NetCDF files that have several")
    observe("--nodata", metavar="VALUE", type=parse_value, help="one that the files do not declare")
    observe("--fill", metavar="VALUE", type=float, help="what cells with no data count as")
    observe("--labels", metavar="WHERE", help="of a table: none, top, left or both")
    observe("--crop", metavar=("W", "S", "E", "N"), nargs=4, type=float, help="the part to take")
    observe("--cell", metavar="METRES", type=parse_value, help="a site's side, or false")
    observe("--overwrite", action="store_true", help="replace an existing results file")
    command("status", "report on a running, stopped, killed or finished run").add_argument("file")
    command("list", "list the presets")
    command("show", "print a preset's TOML").add_argument("name")
    command("doctor", "check the MPI library, the launcher and parallel writing, with a small run")
    return parser


def _setting(text: str) -> tuple[str, object, str | None]:
    """Return the key, its value, and a note on how that was read."""
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{shown(text)} is not KEY=VALUE")
    try:
        return key.strip(), parse_value(value), thousands_note(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error).rstrip(".")) from None
