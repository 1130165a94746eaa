"""One point of an experiment: every setting, checked and with its default filled in."""

import bisect
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, get_args

from hpcsim.engines.interface import Model, Start, Values
from hpcsim.errors import InputError, shown
from hpcsim.experiment import fields, limits
from hpcsim.experiment.definition import Definition, missing
from hpcsim.experiment.fields import Document
from hpcsim.experiment.perturbations import (
    Press,
    Pulse,
    Stage,
    build_stages,
    read_presses,
    read_pulses,
)
from hpcsim.experiment.recording import Recording, extra_steps, read_record
from hpcsim.experiment.starts import Stated, read_start
from hpcsim.experiment.update import Update, choose_scheme, read_update
from hpcsim.lattice.domain import Domain, Shape
from hpcsim.lattice.tiling import Scheme, Tiling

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
    values: Values  # of the parameters, before any press
    initial: Stated
    presses: list[Press]
    pulses: list[Pulse]
    record: Recording
    update: Update

    # What follows from them.
    model: Model
    start: Start
    density: float  # of individuals at the start
    stages: list[Stage]
    scheme: Scheme
    tiling: Tiling
    extra_steps: list[int]  # between records, at which the counts are kept too

    @property
    def stops(self) -> bool:
        return self.stop != "never"

    @property
    def snapshot_replicas(self) -> int:
        return min(self.replicas, self.record.snapshot_replicas) if self.record.snapshots else 0

    @property
    def bins(self) -> int:
        return self.record.bins if self.model.trait else 0

    @property
    def most_individuals(self) -> int | None:
        """By default 1,000 a site, lowered on large lattices so that a runaway fits in memory."""
        if not self.model.unbounded:
            return None
        sites = self.domain.sites
        default = max(min(1000, 4e6 / sites), 20, 10 * self.density)
        return round((default if self.limit is None else self.limit) * sites)

    def unperturbed(self) -> "Point":
        """This point's control. It keeps counts at the same steps."""
        return replace(self, presses=[], pulses=[], stages=[Stage(0, self.values)])

    def stage_after(self, step: int) -> int:
        """Which stage takes the lattice on from this step."""
        return bisect.bisect_right(self.stages, step, key=lambda stage: stage.at) - 1

    def substeps(self, stage: Stage) -> int:
        if self.scheme is Scheme.SYNCHRONOUS:
            return 1
        # Rules that look further feel a tile's border further in, and need shorter substeps.
        reach = self.model.reach if self.scheme is Scheme.TILED else 1
        return self.tiling.substeps(self.model.rate(stage.values) * reach, self.update.window)

    def seconds(self) -> float:
        """A rough time for one replica on one core."""
        ends = [stage.at for stage in self.stages[1:]] + [self.steps]
        return 1e-4 + sum(
            (end - stage.at)
            * (self.domain.sites * self.model.cost(stage.values, self.density) + 4e-7)
            for stage, end in zip(self.stages, ends, strict=True)
        )


def read_point(document: Document, definition: Definition, folder: Path) -> Point:
    """`document` has a seed."""
    values = definition.values(document.get("parameters", {}))
    if "size" not in document or "steps" not in document:
        raise missing("steps" if "size" in document else "size", document)
    shape = _shape(document["size"])
    steps = fields.whole(document["steps"], "steps", 0, limits.MOST_STEPS)
    replicas = fields.whole(document.get("replicas", 1), "replicas", 1, limits.MOST_REPLICAS)
    model = definition.build(document, values)
    domain = Domain(shape, model.neighbourhood)
    start, initial = read_start(document.get("initial", model.initial), model, domain, folder)
    presses = read_presses(document.get("press", []), definition.parameters, steps)
    pulses = read_pulses(document.get("pulse", []), model, steps)
    record = read_record(document.get("record", {}), steps)
    update = read_update(document.get("update", {}))
    perturbed_at = [press.at for press in presses] + [pulse.at for pulse in pulses]
    if definition.version == 1:  # it has only the one method, and keeps nothing between records
        update, perturbed_at = update._replace(method="attempts"), []
    density = float(start.densities.sum() + start.counts.clip(0).sum() / domain.sites)
    limit = None
    if document.get("limit") is not None:
        if not model.unbounded:
            raise InputError(f"{definition.name} needs no limit: its population is bounded")
        limit = fields.number(document["limit"], "limit", density, 1e6)
    scheme, tiling = choose_scheme(update, domain, model)
    return Point(
        model_name=definition.name,
        domain=domain,
        steps=steps,
        replicas=replicas,
        seed=fields.whole(document["seed"], "seed", 0, limits.LARGEST_SEED),
        stop=fields.choice(document.get("stop", "never"), "stop", get_args(Stop)),
        limit=limit,
        paired=fields.flag(document.get("paired", False), "paired"),
        control=fields.flag(document.get("control", False), "control"),
        values=values,
        initial=initial,
        presses=presses,
        pulses=pulses,
        record=record,
        update=update,
        model=model,
        start=start,
        density=density,
        stages=build_stages(values, presses, model),
        scheme=scheme,
        tiling=tiling,
        extra_steps=extra_steps(perturbed_at, record.every, steps),
    )


def _shape(size: object) -> Shape:
    sides = fields.listed(size)
    if len(sides) != (2 if isinstance(size, list) else 1):
        raise InputError(
            f"size = {shown(size)} must be one number, or [rows, columns]. To try several, move "
            "it under [sweep], or use --set sweep.size=..."
        )
    checked = [fields.whole(side, "size", 2, limits.LONGEST_SIDE) for side in sides]
    return checked[0], checked[-1]
