"""One point of an experiment: every setting, checked and with its default filled in."""

import bisect
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, get_args

from hpcsim.engines.interface import Model, Start, Values
from hpcsim.engines.reactions.cases import rates_of
from hpcsim.engines.reactions.kinetics import FOREVER
from hpcsim.engines.reactions.model import ReactionModel
from hpcsim.errors import InputError, shown
from hpcsim.experiment import fields, limits
from hpcsim.experiment.definition import Definition, missing
from hpcsim.experiment.fields import Document
from hpcsim.experiment.perturbations import Press, Pulse, read_presses, read_pulses
from hpcsim.experiment.recording import Recording, extra_steps, read_record
from hpcsim.experiment.stages import Schedule, Stage
from hpcsim.experiment.starts import Stated, read_start
from hpcsim.experiment.update import Update, choose_scheme, read_update
from hpcsim.kernels.aliases import Rules
from hpcsim.lattice.domain import Domain, Shape
from hpcsim.lattice.tiling import LARGEST_SEQUENTIAL, Scheme, Tiling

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
        try:
            return replace(self, presses=[], pulses=[], stages=self.schedule.stages([]))
        except InputError as error:
            raise InputError(f"in the control, which has no presses, {error}") from None

    def stage_after(self, step: int) -> int:
        """Which stage takes the lattice on from this step."""
        return bisect.bisect_right(self.stages, step, key=lambda stage: stage.at) - 1

    def spell(self, stage: Stage, step: int) -> range:
        """The steps round this one that have its `rules` and `substeps`, if the stage lasts."""
        if stage.kinetics and stage.kinetics.timed and self.scheme is Scheme.TILED:
            return stage.kinetics.epoch(step)
        if stage.formulas and not isinstance(self.model, ReactionModel):
            return range(step, step + 1)
        return range(stage.at, FOREVER)

    def rules(self, stage: Stage, step: int) -> Rules:
        """As the model's kernel takes them."""
        if stage.kinetics:
            return rates_of(stage.kinetics)
        return self.model.rules(self.schedule.values_in(stage, step))

    def substeps(self, stage: Stage, step: int | None = None) -> int:
        """In a step of this stage, by default its first."""
        if self.scheme is Scheme.SYNCHRONOUS:
            return 1
        tiled = self.scheme is Scheme.TILED
        spell = self.spell(stage, stage.at if step is None else step)
        if not stage.kinetics:
            rate = self.model.rate(self.schedule.values_in(stage, spell.start))
        elif tiled:
            kinetics = stage.kinetics
            return self.tiling.substeps(
                kinetics.rate(spell) * (1 + kinetics.nonlinear),
                self.update.window,
                kinetics.feedback(spell),
            )
        else:  # they are only places to pause
            rate = stage.kinetics.rough_rate(range(stage.at, stage.at + 1))
        # Rules that look further feel a tile's border further in, and need shorter substeps.
        return self.tiling.substeps(rate * (self.model.reach if tiled else 1), self.update.window)

    def cost(self, stage: Stage) -> float:
        """Rough seconds per site and step."""
        if stage.kinetics:
            tiled = self.scheme is Scheme.TILED and stage.kinetics.against_tiles
            return stage.kinetics.cost + (2e-10 * self.substeps(stage) if tiled else 0)
        return self.model.cost(stage.values, self.density)

    def seconds(self) -> float:
        """A rough time for one replica on one core."""
        ends = [stage.at for stage in self.stages[1:]] + [self.steps]
        return 1e-4 + sum(
            (end - stage.at) * (self.domain.sites * self.cost(stage) + self.overhead(stage))
            for stage, end in zip(self.stages, ends, strict=True)
        )

    def overhead(self, stage: Stage) -> float:
        """Rough seconds a step, on any lattice."""
        if stage.kinetics:
            return 2e-6
        return 4e-5 if len(self.spell(stage, stage.at)) == 1 else 4e-7


def read_point(document: Document, definition: Definition, folder: Path) -> Point:
    """`document` has a seed."""
    settings = definition.settings(document.get("parameters", {}))
    values = definition.first_values(settings)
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
    schedule = Schedule(settings, definition.parameters, definition.own, model, domain, steps)
    stages = schedule.stages(presses)
    if definition.version == 1 and any(stage.formulas or stage.kinetics for stage in stages):
        raise InputError("a file of format 1 cannot take ramps or formulas: start a new one")
    # Only the first stage counts, since an extension may add others but cannot change the scheme.
    kinetics = stages[0].kinetics if domain.sites > LARGEST_SEQUENTIAL else None
    scheme, tiling = choose_scheme(update, domain, model, not (kinetics and kinetics.against_tiles))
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
        stages=stages,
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
