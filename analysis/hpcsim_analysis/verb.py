"""How a verb declares itself. Each file in `verbs` has a function of its name, and a `VERB`."""

import importlib
import math
import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypedDict, Unpack

from hpcsim_analysis import verbs

if TYPE_CHECKING:
    from hpcsim_analysis.finding import Finding
    from hpcsim_analysis.reading.results import Results


class _Details(TypedDict, total=False):
    dest: str
    type: Callable[[str], object]
    metavar: str
    nargs: int
    action: str


class Option:
    """A flag of the command, with what argparse needs. Its `dest` is the function's argument."""

    def __init__(self, flag: str, help: str, **details: Unpack[_Details]) -> None:
        self.flag, self.help, self.details = flag, help, details


@dataclass(frozen=True)
class Section:
    """A verb's part of the report."""

    heading: str
    table: str | None = None
    wanted: "Callable[[Results, Finding], bool]" = lambda *_: True
    worth_trying: "Callable[[Results], bool]" = lambda _: True  # for a verb that takes long


@dataclass(frozen=True)
class Verb:
    """A verb's function, and what the command, the tables and the report need to know of it."""

    function: "Callable[..., Finding | dict[str, Finding]]"
    summary: str
    place: int  # in the help and the report
    options: tuple[Option, ...] = ()
    # Each table's columns, the main table first. `x±` stands for x, x_stderr and x_ci95.
    tables: Mapping[str, str] = field(default_factory=dict)
    figure: str = ""  # "module:function"; only named, since matplotlib is slow to import
    bands: str = ""  # "module:function", which gives the bands of its GeoTIFF
    section: Section | None = None
    also_printed: tuple[str, ...] = ()  # tables that the command shows without being asked
    writes: str | None = None  # the ending of the file that it writes in place of a table

    @property
    def name(self) -> str:
        """Return the name of the verb, which is that of its function."""
        return self.function.__name__


def verb_names() -> list[str]:
    """Return the names of all verbs, without importing them."""
    return [module.name for module in pkgutil.iter_modules(verbs.__path__)]


def find_verb(name: str) -> Verb:
    """Import the verb of this name."""
    verb: Verb = importlib.import_module(f"hpcsim_analysis.verbs.{name}").VERB
    return verb


def all_verbs() -> list[Verb]:
    """Import all verbs, and return them in the order of the help and the report."""
    return sorted(map(find_verb, verb_names()), key=lambda verb: verb.place)


def time(text: str) -> float:
    """Parse an option's time, which must be finite."""
    if not math.isfinite(float(text)):
        raise ValueError
    return float(text)


# Options that several verbs share.
WINDOW = (
    Option("--from", "the window's first step", dest="start", type=time, metavar="T"),
    Option("--to", "the window's last step", dest="end", type=time, metavar="T"),
)
EVERY = Option("--every", "a row only every so many steps", type=int, metavar="STEPS")
AXES = (
    Option("--x", "the swept key along the horizontal axis", metavar="KEY"),
    Option("--y", "the swept key along the vertical axis", metavar="KEY"),
)
ZONE = Option("--zone", "count only within this one of record.zones", metavar="NAME")
KEY = Option("--key", "the swept key along which a species is lost", metavar="KEY")
SPECIES = Option("--species", "only this one", metavar="NAME")
REPLICA = Option("--replica", "counted from 0 (default: 0)", type=int, metavar="N")
