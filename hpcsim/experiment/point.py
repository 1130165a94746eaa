"""One point of an experiment: every setting, checked and with its default filled in."""

import bisect
import functools
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, cast, get_args

from hpcsim.engines.interface import Model, Start, Values
from hpcsim.errors import InputError
from hpcsim.experiment import limits, parsing
from hpcsim.experiment.definition import Definition, missing
from hpcsim.experiment.field_spec import FieldSpec, map_names, read_edges, read_field_spec
from hpcsim.experiment.parsing import Document
from hpcsim.experiment.perturbations import (
    Addition,
    Press,
    Pulse,
    in_order_of_time,
    read_presses,
    read_pulses,
)
from hpcsim.experiment.recording import Recording, extra_steps, read_record
from hpcsim.experiment.stages import Schedule, Stage
from hpcsim.experiment.starts import Stated, read_start, shape_of_start, start_file
from hpcsim.experiment.update import Update, choose_scheme, read_update
from hpcsim.formulas.places import is_random
from hpcsim.formulas.terms import follows_time
from hpcsim.lattice.domain import Domain
from hpcsim.lattice.tiling import LARGEST_SEQUENTIAL, Scheme, Tiling
from hpcsim.maps.value_ranges import is_empty, value_range

Stop = Literal["never", "any-extinct"]


@dataclass(frozen=True)
class Point:
    # The settings, in the order of an experiment file.
    model_name: str
    domain: Domain
    steps: int
    replicas: int
    seed: int
    stop: Stop
    limit: float | None  # of individuals a site
    paired: bool
    control: bool  # whether the experiment has controls
    schedule: Schedule  # with the parameters as they were given
    initial: Stated
    presses: list[Press]
    pulses: list[Pulse]
    record: Recording
    update: Update

    # What follows from them.
    values: Values  # of the parameters, as the model was built with them
    model: Model
    start: Start
    density: float  # of individuals at the start
    before: Stage  # any press
    stages: list[Stage]
    scheme: Scheme
    tiling: Tiling
    extra_steps: list[int]  # between records, at which the counts are kept too
    in_a_sweep: bool = False  # in which it may be the end of a habitat's loss

    @property
    def field_spec(self) -> FieldSpec:
        return self.schedule.field_spec

    @property
    def never_has_habitat(self) -> bool:
        """Say whether it is known before the run that there is never any habitat."""
        files, shape = tuple(self.field_spec.files.items()), self.domain.shape
        return all(is_empty(stage.maps.habitat, files, shape) for stage in self.stages)

    @property
    def is_mapped(self) -> bool:
        """Say whether anything differs from place to place, beyond the model's own landscape."""
        local = any(pulse.where or pulse.add for pulse in self.pulses) or self.start.formulas
        covariates = any(stage.dynamics.site_classes.covariates for stage in self.stages)
        named = self.field_spec.names or self.field_spec.landscape
        return bool(self.domain.has_walls or local or covariates or named)

    @property
    def start_needs_maps(self) -> bool:
        """Say whether the region cannot lay it by itself."""
        start = self.start
        if start.formulas or not self.domain.has_walls:
            return bool(start.formulas)
        return bool(start.lattice) or not self.model.starts_among_walls(start, self.tiling.one_tile)

    @functools.cached_property
    def has_fixed_maps(self) -> bool:
        """Say whether the maps that a region is given are the same in every replica and step."""
        stages, first = (self.before, *self.stages), self.before
        given = {(*stage.maps.terms, stage.dynamics.site_classes) for stage in stages}
        terms = *first.maps.terms, *first.dynamics.site_classes.covariates
        varying = any(is_random(term) or follows_time(term) for term in terms)
        own_landscape = self.model.has_landscape and not self.field_spec.landscape
        return len(given) == 1 and not (varying or own_landscape)

    @property
    def start_is_fixed(self) -> bool:
        """Say whether it is given site by site, the same in every replica."""
        start, maps, field_spec = self.start, self.before.maps, self.field_spec
        if is_random(maps.habitat) or start.lattice is not None:
            return not is_random(maps.habitat)
        if not start.formulas or start.counts.max() > 0 or any(start.stated) or start.fillers[1:]:
            return False
        for formula in start.formulas.values():
            term = field_spec.term(formula, maps.meanings, "initial")
            if is_random(term) or follows_time(term):
                return False
            low, high, two_valued = value_range(
                term, maps.habitat, tuple(field_spec.files.items()), field_spec.shape
            )
            if not (two_valued and {low, high} <= {0, 1}):
                return False
        return True

    @property
    def counts_room(self) -> bool:
        """Say whether the habitat's and the zones' sizes are recorded."""
        return self.domain.has_walls or bool(self.record.zones)

    @property
    def additions(self) -> list[Addition]:
        """Return the counts that its pulses add, in the order of time and then of the species."""
        return [
            Addition(number, species, amount)
            for number in in_order_of_time(self.pulses)
            for species, amount in (self.pulses[number].add or {}).items()
            if isinstance(amount, int)
        ]

    @property
    def stops(self) -> bool:
        return self.stop != "never"

    @property
    def snapshot_replicas(self) -> int:
        return min(self.replicas, self.record.snapshot_replicas) if self.record.snapshots else 0

    @property
    def snapshot_bytes(self) -> int:
        """Return what one replica's snapshots take, with their walls, zones and landscape."""
        model, times = self.model, len(self.record.snapshots)
        each = 1 if model.one_a_site else 4 * len(model.species)
        each += self.domain.walled + len(self.record.zones)
        return self.domain.sites * (times * each + 4 * model.has_landscape) if times else 0

    @property
    def bins(self) -> int:
        return self.record.bins if self.model.trait else 0

    @property
    def most_individuals(self) -> int | None:
        """Return the limit: by default 1,000 a site, or less so that a runaway fits in memory."""
        if not self.model.unbounded:
            return None
        sites = self.domain.sites
        default = max(min(1000, 4e6 / sites), 20, 10 * self.density)
        return round((default if self.limit is None else self.limit) * sites)

    def unperturbed(self) -> "Point":
        """Return this point's control, which keeps counts at the same steps."""
        try:
            return replace(self, presses=[], pulses=[], stages=self.schedule.stages([]))
        except InputError as error:
            raise InputError(f"in the control, which has no presses, {error}") from None

    def stage_after(self, step: int) -> int:
        """Return which stage takes the lattice on from this step."""
        return bisect.bisect_right(self.stages, step, key=lambda stage: stage.at) - 1

    def values_at(self, stage: Stage, step: int) -> Values:
        """Return what the rules are made from in this step. Formulas follow the time themselves."""
        formulas = {} if self.model.takes_formulas else stage.formulas
        return self.schedule.values_in(stage.values, formulas, step)

    def substeps(self, stage: Stage, step: int | None = None) -> int:
        """Count those in a step of this stage, by default its first."""
        if self.scheme is Scheme.SYNCHRONOUS:
            return 1
        steps = stage.dynamics.interval(stage.at if step is None else step, self.tiling)
        values = self.values_at(stage, steps.start)
        return stage.dynamics.substeps(values, steps, self.tiling, self.update.window)

    def cost(self, stage: Stage) -> float:
        """Return rough seconds per site and step."""
        unsuited = self.scheme is Scheme.TILED and stage.dynamics.against_tiles
        return stage.dynamics.cost(self.density) + (2e-10 * self.substeps(stage) if unsuited else 0)

    def seconds(self) -> float:
        """Return a rough time for one replica on one core."""
        ends = [stage.at for stage in self.stages[1:]] + [self.steps]
        return 1e-4 + sum(
            (end - stage.at) * (self.domain.sites * self.cost(stage) + self.overhead(stage))
            for stage, end in zip(self.stages, ends, strict=True)
        )

    def overhead(self, stage: Stage) -> float:
        """Return the rough seconds of a step, on any lattice."""
        return 5e-4 + 3e-8 * self.domain.sites if stage.maps.timed else stage.dynamics.overhead


def read_point(document: Document, definition: Definition, folder: Path) -> Point:
    """Validate a point, from a document that has a seed."""
    settings = definition.settings(document.get("parameters", {}), map_names(document))
    values = definition.first_values(settings)
    if "steps" not in document:
        raise missing("steps" if "size" in document or "maps" in document else "size", document)
    steps = parsing.whole(document["steps"], "steps", 0, limits.MOST_STEPS)
    replicas = parsing.whole(document.get("replicas", 1), "replicas", 1, limits.MOST_REPLICAS)
    model = definition.build(document, values)
    field_spec = _read_field_spec(document, definition, model, folder)
    edges = read_edges(document.get("edges", "closed" if field_spec.siting else "periodic"))
    domain = Domain(
        field_spec.shape, model.neighbourhood, edges, field_spec.walled, model.wall_thickness
    )
    given = document.get("initial", model.initial)
    start, initial = read_start(given, model, domain, field_spec, folder)
    presses = read_presses(document.get("press", []), definition.parameters, steps)
    pulses = read_pulses(document.get("pulse", []), model, steps, field_spec)
    record = read_record(document.get("record", {}), steps, field_spec.names)
    update = read_update(document.get("update", {}))
    perturbed_at = [press.at for press in presses] + [
        at for pulse in pulses for at in pulse.times(steps)
    ]
    if update.method not in model.methods:
        raise InputError(
            'update.method = "lists" is for reactions in continuous time. This model has only one '
            "method, so leave the key out"
        )
    model.method = update.method
    density = float(start.densities.sum() + start.counts.clip(0).sum() / domain.sites)
    density += 0.5 * len(start.formulas) * (not model.one_a_site)  # a guess, for the estimates
    limit = None
    if document.get("limit") is not None:
        if not model.unbounded:
            raise InputError(f"{definition.name} needs no limit: its population is bounded")
        limit = parsing.number(document["limit"], "limit", density, 1e6)
    kinds, own = definition.parameters, definition.own
    schedule = Schedule(settings, kinds, own, model, domain, steps, field_spec, record.zones)
    before, *_ = stages = schedule.stages(presses)
    stages = stages[1:] if stages[1:] and stages[1].at == 0 else stages
    # Only the first stage counts, since an extension may add others but cannot change the scheme.
    unsuited = domain.sites > LARGEST_SEQUENTIAL and stages[0].dynamics.against_tiles
    scheme, tiling = choose_scheme(update, domain, model, not unsuited)
    return Point(
        model_name=definition.name,
        domain=domain,
        steps=steps,
        replicas=replicas,
        seed=parsing.whole(document["seed"], "seed", 0, limits.LARGEST_SEED),
        stop=parsing.choice(document.get("stop", "never"), "stop", get_args(Stop)),
        limit=limit,
        paired=parsing.flag(document.get("paired", False), "paired"),
        control=parsing.flag(document.get("control", False), "control"),
        schedule=schedule,
        initial=initial,
        presses=presses,
        pulses=pulses,
        record=record,
        update=update,
        values=values,
        model=model,
        start=start,
        density=density,
        before=before,
        stages=stages,
        scheme=scheme,
        tiling=tiling,
        extra_steps=extra_steps(perturbed_at, record.every, steps),
    )


def _read_field_spec(
    document: Document, definition: Definition, model: Model, folder: Path
) -> FieldSpec:
    file = start_file(document.get("initial"), model.species, folder)
    maps = cast(dict[str, object], document.get("maps", {}))
    if (
        "size" not in document
        and not file
        and all(isinstance(one, str | int | float) for one in maps.values())
    ):
        if not (shape := shape_of_start(document.get("initial"), folder)):
            raise missing("size", document)
        document = document | {"size": list(shape)}
    field_spec = read_field_spec(document, definition.parameters, file, folder)
    if field_spec.landscape:
        if model.one_a_site:
            raise InputError(
                f"{definition.name} has no landscape. Use the map as habitat, or in a rate"
            )
        model.has_landscape = True
    return field_spec
