"""What the results file says of each point, as typed records. docs/results-file.md has the keys.

This is the one place that reads that JSON, and that fills in what an older format lacks.
"""

import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise
from typing import Literal, NamedTuple, NotRequired, TypedDict, cast

import numpy as np

from hpcsim_analysis.formatting import Cell
from hpcsim_analysis.reading.formulas import TIME, Tree, evaluate, leaves, read_tree, species_in

CONTROL = "control"  # the column that tells a control from its point
_RANDOM = re.compile(r"\b(random|fractal|top)\s*\(")

Values = Mapping[str, float | str | None]  # of parameters; a text is "inf", or a formula
Scheme = Literal["sequential", "tiled", "synchronous"]


class Domain(NamedTuple):
    """The lattice: its shape, neighbourhood, edges and place on the earth."""

    shape: tuple[int, int]
    well_mixed: bool
    neighbours: int  # with which a site's pairs are counted
    sites: int  # walls among them
    bonds: int
    closed: tuple[bool, bool]  # top and bottom, and the sides
    walled: bool  # whether sites within the edges may be walls
    crs: str
    transform: tuple[float, ...]  # empty if the point states no georeference

    @property
    def diagonals(self) -> bool:
        """Return whether diagonal sites are neighbours."""
        return self.neighbours == 8


class Press(NamedTuple):
    """A lasting change of parameters, at once or along a ramp."""

    at: int
    changes: Values
    over: int  # the steps that a ramp takes


class Pulse(NamedTuple):
    """A removal or addition of individuals, which may repeat."""

    at: int
    remove: float
    species: list[str] | None  # None for all organisms
    leave: str | None
    where: float | str  # a text is a formula
    add: Mapping[str, object]  # by species a probability, a formula, or a table with a count
    every: int  # 0 if it comes only once
    last: int  # the step of its last repeat

    @property
    def times(self) -> range:
        """Return the steps at which it strikes."""
        return range(self.at, self.last + 1, self.every or 1)

    @property
    def is_idle(self) -> bool:
        """Return whether it neither removes nor adds anything."""
        adds = any(amount not in (0, {"count": 0}) for amount in self.add.values())
        return not (self.where and (self.remove or adds))


class Stage(NamedTuple):
    """What holds from just after step `at` until the next press, or a ramp's end."""

    at: int
    parameters: Values  # as it begins
    formulas: Mapping[str, Tree]  # of those that follow the time
    rates: list[Tree]  # of the reactions
    covariates: list[
        list[float]
    ]  # the extremes of each part of the rates that depends on the place
    of_maps: list[Tree]  # the parameters that make a map change within the stage
    notes: list[tuple[str, str]]  # what the run said of these rules: its kind, and its words


class Addition(NamedTuple):
    """A count that a pulse is to place."""

    pulse: int  # from 1
    species: str
    wanted: int


class Reaction(NamedTuple):
    """One reaction, without its rate."""

    text: str
    before: list[int]  # the species on its one or two sites
    after: list[int]


class Recording(NamedTuple):
    """What a run records, and when."""

    every: int
    snapshots: list[int]
    snapshot_replicas: int
    bins: int
    zones: list[str]


@dataclass(frozen=True)
class Setup:
    """All that the file says of how one point was run."""

    number: int  # in the whole sweep
    swept: dict[str, Cell]  # by label
    as_swept: Mapping[str, object]  # the same, as an experiment would give them
    place: str  # the same for this point in every file
    is_control: bool
    has_controls: bool

    model: str
    domain: Domain
    steps: int
    replicas: int
    seed: int
    stops: bool  # at the first extinction
    paired: bool
    parameters: Values  # before any press
    presses: list[Press]
    pulses: list[Pulse]
    additions: list[Addition]
    record: Recording

    species: list[str]
    background: str | None
    background_as_run: str | None  # format 1 knew `empty` only in the first place
    background_guessed: bool
    one_a_site: bool
    has_cover: bool  # the last species is one, such as grass
    trait: str | None
    has_landscape: bool
    start: list[float] | None  # the densities, unless it was given site by site
    scheme: Scheme
    stages: list[Stage]
    reactions: list[Reaction] | None  # None for rules that are code
    theory: str | None  # the name of one that is not derived from reactions

    # Only for showing and for comparing as a whole.
    settings: Mapping[str, object]  # shaped like an experiment file
    stored: Mapping[str, object]

    @property
    def discrete(self) -> bool:
        """Return whether time passes in synchronous steps."""
        return self.scheme == "synchronous"

    @property
    def observed(self) -> bool:
        """Return whether it is of images.

        It then has records only at the times of its snapshots.
        """
        return self.model == "observed" and self.reactions == []

    @cached_property
    def couples_all_sites(self) -> bool:
        """Return whether a site feels the whole lattice, and not only its neighbours.

        So it may in images, whose densities differ for reasons that are no pattern in space.
        """
        if self.observed:
            return self.replicas > 1
        rates = (rate for stage in self.stages for rate in stage.rates)
        return self.domain.well_mixed or any(species_in(rate, "density") for rate in rates)

    @cached_property
    def has_own_landscape(self) -> bool:
        """Return whether something random is fixed within a replica, and differs in the next.

        That is a random map that the rules or zones use, or a total that the start has drawn
        and no reaction changes.
        """
        return self._uses_random_maps() or self._keeps_a_random_total()

    def _uses_random_maps(self) -> bool:
        if self.has_landscape and "landscape" not in self.settings:  # the model draws its own
            flat = not self.parameters.get("w_S") or not any(
                stage.parameters.get("zeta") for stage in self.stages
            )
            if not (self.theory == "inherited-efficiency" and flat):
                return True
        maps = cast(Mapping[str, object], self.settings.get("maps", {}))
        uses = [self.settings.get("habitat"), self.settings.get("landscape"), *self.record.zones]
        uses += [one.text for one in self.reactions or []]
        uses += [use for one in self.pulses if one.every for use in (one.where, *one.add.values())]
        named: set[str] = set()
        for text in (use for use in uses if isinstance(use, str)):  # the list grows on the way
            if _RANDOM.search(text):
                return True
            new = {*re.findall(r"\w+", text)} & {*maps} - named
            named |= new
            uses += [maps[name] for name in new]
        return False

    def _keeps_a_random_total(self) -> bool:
        if not self.reactions or any(pulse.every for pulse in self.pulses):
            return False
        start = self.settings.get("initial")
        amounts = start.items() if isinstance(start, dict) else []
        drawn = {name for name, x in amounts if x not in (0, 1) and not isinstance(x, dict)}
        drawn |= {name for one in self.pulses for name in (*one.add, *(one.species or []))}
        rated = zip(self.reactions, self.stages[-1].rates, strict=False)
        moves = tuple((*one.before, *one.after) for one, rate in rated if rate != 0)
        # Chance moves sites between the first species and each that is drawn. Can reactions too?
        chance = tuple((0, k) for k, name in enumerate(self.species) if name in drawn)
        return _rank(moves, len(self.species)) < _rank(moves + chance, len(self.species))


@cache
def _rank(moves: tuple[tuple[int, ...], ...], count: int) -> int:
    """Return the rank of the changes in the counts.

    A move lists the species before it, and then those after.
    """
    changes = [np.bincount(one, np.repeat([-1, 1], len(one) // 2), count) for one in moves]
    return int(np.linalg.matrix_rank([np.zeros(count), *changes]))


@dataclass(frozen=True)
class Experiment:
    """The setups of a file's points, its sweep and its model's source."""

    setups: list[Setup]
    swept: dict[str, str]  # each key's label, and its full path
    axes: list[list[str]]  # the labels that move along each
    model_source: dict[str, str]  # a user's code, which is shown and never run
    model_constants: dict[str, str]  # a digest of each that the code uses


def read_experiment(stored: "StoredExperiment", from_format_1: bool) -> Experiment:
    """Turn the stored JSON into typed records."""
    for before, point in pairwise(stored["points"]):
        for ours, theirs in (point, before), (point["settings"], before["settings"]):
            _share(cast(dict[str, object], ours), theirs)
    setups = [_read_setup(point, from_format_1) for point in stored["points"]]
    code = stored.get("model_source", {}), stored.get("model_constants", {})
    return Experiment(setups, stored["swept"], stored["axes"], *code)


def _share(ours: dict[str, object], theirs: Mapping[str, object]) -> None:
    """Keep one copy of what two points have in common, which in a sweep is most of them."""
    for key in "model", "species", "domain", "start", "record", "update", "initial", "reactions":
        if key in ours and ours[key] == theirs.get(key):
            ours[key] = theirs[key]


def own_label(label: str) -> str:
    """Return a swept key's label beside controls, whose column has first claim to its name."""
    return f"sweep.{label}" if label == CONTROL else label


class _Pulse(TypedDict):
    at: int
    remove: float
    species: NotRequired[list[str]]
    leave: NotRequired[str]
    where: NotRequired[float | str]
    add: NotRequired[dict[str, object]]
    every: NotRequired[int]
    until: NotRequired[int]


class _Record(TypedDict):
    every: int
    snapshots: list[int]
    snapshot_replicas: int
    bins: int
    zones: NotRequired[list[str]]


class _Settings(TypedDict):
    model: str
    size: list[int]
    steps: int
    replicas: int
    seed: int
    neighbourhood: str
    stop: str
    paired: bool
    control: NotRequired[bool]
    background: NotRequired[str | bool]
    parameters: Values
    press: list[Values]
    pulse: list[_Pulse]
    record: _Record


class _Domain(TypedDict):
    neighbours: int
    sites: int
    bonds: int
    edges: NotRequired[list[str]]
    walled: NotRequired[bool]
    crs: NotRequired[str]
    transform: NotRequired[list[float]]


class _Maps(TypedDict):
    parameters: dict[str, object]
    timed: bool


class _Stage(TypedDict):
    at: int
    parameters: Values
    formulas: NotRequired[dict[str, object]]
    rates: NotRequired[list[object]]
    features: NotRequired[list[list[float]]]
    maps: NotRequired[_Maps]
    notes: NotRequired[list[dict[str, str]]]


class _Addition(TypedDict):
    pulse: int
    species: str
    count: int


class _Reaction(TypedDict):
    text: str
    before: list[int]
    after: list[int]


class _Model(TypedDict, total=False):
    reactions: list[_Reaction]
    theory: str


class _Point(TypedDict):
    number: int
    swept: dict[str, object]
    control: NotRequired[bool]
    settings: _Settings
    species: list[str]
    empty: str | None
    background_guessed: NotRequired[bool]
    one_a_site: bool
    cover: NotRequired[str | None]
    trait: str | None
    has_landscape: bool
    domain: NotRequired[_Domain]
    start: list[float] | None
    scheme: Scheme
    stages: list[_Stage]
    additions: NotRequired[list[_Addition]]
    model: _Model


class StoredExperiment(TypedDict):
    """The JSON in the file's attribute `experiment`."""

    swept: dict[str, str]
    axes: list[list[str]]
    points: list[_Point]
    model_source: NotRequired[dict[str, str]]
    model_constants: NotRequired[dict[str, str]]


def _read_setup(point: _Point, from_format_1: bool) -> Setup:
    settings, model = point["settings"], point["model"]
    reactions, record = model.get("reactions"), settings["record"]
    background = point["empty"]
    if from_format_1 and reactions is not None:
        background = next((s for s in point["species"] if s.casefold() == "empty"), background)
    is_control, has_controls = point.get("control", False), settings.get("control", False)
    swept = {label: _as_cell(value) for label, value in point["swept"].items()}
    if has_controls:
        swept = {own_label(label): value for label, value in swept.items()}
        swept[CONTROL] = "yes" if is_control else "no"
    return Setup(
        number=point["number"],
        swept=swept,
        as_swept=point["swept"],
        place=json.dumps([point["swept"], is_control], sort_keys=True),
        is_control=is_control,
        has_controls=has_controls,
        model=settings["model"],
        domain=_read_domain(point),
        steps=settings["steps"],
        replicas=settings["replicas"],
        seed=settings["seed"],
        stops=settings["stop"] != "never",
        paired=settings["paired"],
        parameters=settings["parameters"],
        presses=[_read_press(one, settings["parameters"]) for one in settings["press"]],
        pulses=[_read_pulse(one, settings["steps"]) for one in settings["pulse"]],
        additions=[
            Addition(one["pulse"], one["species"], one["count"])
            for one in point.get("additions", [])
        ],
        record=Recording(
            record["every"],
            record["snapshots"],
            record["snapshot_replicas"],
            record["bins"],
            record.get("zones", []),
        ),
        species=point["species"],
        background=background,
        background_as_run=point["empty"],
        background_guessed=point.get("background_guessed", reactions is not None)
        and (background or "empty").casefold() != "empty",
        one_a_site=point["one_a_site"],
        has_cover=bool(point.get("cover", point["scheme"] == "synchronous")),
        trait=point["trait"],
        has_landscape=point["has_landscape"],
        start=point["start"],
        scheme=point["scheme"],
        stages=[_read_stage(stage) for stage in point["stages"]],
        reactions=None
        if reactions is None
        else [Reaction(one["text"], one["before"], one["after"]) for one in reactions],
        theory=model.get("theory"),
        settings=settings,
        stored=point,
    )


def _read_press(press: Values, parameters: Values) -> Press:
    changes = {key: new for key, new in press.items() if key in parameters}
    over = 0 if "over" in parameters else press.get("over", 0)
    return Press(cast(int, press["at"]), changes, cast(int, over))


def _read_pulse(pulse: _Pulse, steps: int) -> Pulse:
    at, every = pulse["at"], pulse.get("every", 0)
    last = range(at, min(steps, pulse.get("until", steps) + 1), every)[-1] if every else at
    struck, place = (pulse.get("species"), pulse.get("leave")), pulse.get("where", 1.0)
    return Pulse(
        at, pulse["remove"], *struck, place, pulse.get("add", {}), every * (last > at), last
    )


def _read_stage(stage: _Stage) -> Stage:
    formulas = {name: read_tree(tree) for name, tree in stage.get("formulas", {}).items()}
    rates = [read_tree(tree) for tree in stage.get("rates", [])]
    maps = stage.get("maps", _Maps(parameters={}, timed=False))
    trees = {name: read_tree(tree) for name, tree in maps["parameters"].items()}
    timed = {name: tree for name, tree in trees.items() if maps["timed"] and leaves(tree)}
    first = {name: float(evaluate(tree, {TIME: stage["at"]})) for name, tree in trees.items()}
    return Stage(
        at=stage["at"],
        parameters={**first, **stage["parameters"]},
        formulas=timed | formulas,
        rates=rates,
        covariates=stage.get("features", []),
        of_maps=list(timed.values()),
        notes=[(note["kind"], note["text"]) for note in stage.get("notes", [])],
    )


def _read_domain(point: _Point) -> Domain:
    (rows, columns), kind = point["settings"]["size"], point["settings"]["neighbourhood"]
    # Format 1 does not say, and has only full periodic lattices.
    each, sites = 8 if kind == "moore" else 4, rows * columns
    stored = point.get("domain") or _Domain(neighbours=each, sites=sites, bonds=sites * each // 2)
    down, across = (edge == "closed" for edge in stored.get("edges", ["periodic"] * 2))
    return Domain(
        (rows, columns),
        kind == "well-mixed",
        stored["neighbours"],
        stored["sites"],
        stored["bonds"],
        (down or rows == 1, across),
        stored.get("walled", False),
        stored.get("crs", ""),
        tuple(stored.get("transform", ())),
    )


def _as_cell(value: object) -> Cell:
    """Return a swept value as one cell of a table."""
    if isinstance(value, list):
        sizes = len(value) == 2 and all(isinstance(side, int) for side in value)
        return ("x" if sizes else " ").join(str(_as_cell(item)) for item in value) or "none"
    if isinstance(value, dict):
        if list(value) == ["count"]:
            return int(value["count"])
        given = (pair for pair in value.items() if pair != ("method", "auto"))
        return " ".join(f"{key}={_as_cell(item)}" for key, item in given)
    if value is None or value == "inf":
        return math.inf if value else "none"
    return cast(Cell, value)
