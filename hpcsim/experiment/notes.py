"""What an experiment is allowed to say, but may not have meant."""

import itertools
from collections.abc import Iterator

from hpcsim.authoring.checks import doubts_about
from hpcsim.errors import match_name, shown
from hpcsim.experiment import parsing
from hpcsim.experiment.advice import thousands_note
from hpcsim.experiment.background import background_note
from hpcsim.experiment.load import Experiment
from hpcsim.experiment.point import Point
from hpcsim.formulas.language import Formula, words_in
from hpcsim.formulas.terms import follows_time, parameters_in
from hpcsim.lattice.tiling import LARGEST_SEQUENTIAL, Scheme

_MANY_SUBSTEPS = 200


def notes_on(experiment: Experiment) -> Iterator[str]:
    """Yield what a user should know about an experiment that is valid."""
    points = experiment.points
    first, model = points[0], points[0].model
    if experiment.seed_drawn:
        yield f"seed = {first.seed} was drawn, and is stored with the results"
    yield from filter(None, [thousands_note(experiment.source.text)])
    yield from doubts_about(type(model))
    absent = [name for name in model.initial if name not in first.initial]
    if absent and first.start.lattice is None:
        yield f"[initial] does not name {' or '.join(absent)}, so there is none at the start"
    yield from _on_formulas(experiment)
    yield from _on_maps(first)
    if guessed := background_note(model):
        yield guessed
        if model.empty is None and first.pulses:
            yield f"a pulse without leave turns what it strikes into {model.species[0]}"
    if len(model.fillers) == 1 and not (absent or any(point.initial for point in points)):
        yield f"there is no [initial], so every site starts as {model.fillers[0]}"
    if uneven := next((point for point in points if point.steps % point.record.every), None):
        steps, every = uneven.steps, uneven.record.every
        kept = f". Of the last step, {steps}, only the counts are kept"
        last = steps - steps % every
        yield f"with record.every = {every}, the last record is at step {last}{kept}"
    bounded = [point for point in points if 0 < point.snapshot_replicas < point.replicas]
    if bounded and experiment.snapshot_replicas_chosen:
        yield (
            f"to save room, only {bounded[0].snapshot_replicas:,} of {bounded[0].replicas:,} "
            "replicas take snapshots, and maps of occupancy and arrival rest on those. "
            "record.snapshot_replicas sets another number"
        )
    if first.control and not any(point.presses or point.pulses for point in points):
        yield "there is no press or pulse, so each control repeats its point"
    if (first.update.tile or first.update.window) and all(p.tiling.one_tile for p in points):
        yield 'update.tile and update.window apply only with update.scheme = "tiled"'


def _on_formulas(experiment: Experiment) -> Iterator[str]:
    first, model = experiment.points[0], experiment.points[0].model
    if not model.takes_formulas:
        return
    field_spec = first.field_spec
    rates = [*model.rate_formulas()]
    settings = [first.schedule.settings, *(press.changes for press in first.presses)]
    formulas = [one for some in settings for one in some.values() if isinstance(one, Formula)]
    formulas += [*field_spec.formulas.values(), *first.start.formulas.values()]
    amounts = [one for pulse in first.pulses for one in (pulse.where, *(pulse.add or {}).values())]
    formulas += [one for one in (field_spec.habitat, *amounts) if isinstance(one, Formula)]
    used = {name for formula in rates + formulas for name in parameters_in(formula.term)}
    if unused := [name for name in first.values if name not in {*used, *model.parameters}]:
        yield f"no reaction uses the parameter {' or '.join(unused)}"
    for rate in rates:
        name = match_name("t", parameters_in(rate.term))
        if name == "T" and "t" in words_in(rate.text) and not follows_time(rate.term):
            yield f"in {shown(rate.text)}, t is the parameter T. To use the time there, rename T"
    yield from itertools.islice(_on_tiles(experiment), 1)
    told = list[int]()
    for stage in (stage for point in experiment.points for stage in point.stages):
        for remark in stage.dynamics.negative_rates(told):
            told.append(remark.reaction)
            yield remark.text


def _on_tiles(experiment: Experiment) -> Iterator[str]:
    for point in experiment.points:
        tiled, large = point.scheme is Scheme.TILED, point.domain.sites > LARGEST_SEQUENTIAL
        by_choice = point.scheme is Scheme.SEQUENTIAL and point.update.scheme == "auto"
        spared = by_choice and large and not point.domain.well_mixed
        for stage in point.stages if tiled else point.stages[:spared]:
            if why := stage.dynamics.against_tiles:
                yield (
                    f"{why}. A tiled run holds densities, and may then be far off or very slow: "
                    'compare it with update.scheme = "sequential"'
                    if tiled
                    else f"{why}, which tiles follow poorly. So the lattice is updated "
                    "sequentially, on one rank. A smoother rate would allow more"
                )
        by_default = tiled and point.update.scheme == "auto" and point.update.method != "attempts"
        if by_default and (substeps := point.substeps(point.stages[0])) >= _MANY_SUBSTEPS:
            yield (
                f"the fastest rate makes the tiles take {substeps:,} turns a step. If that "
                'reaction is rare, update.scheme = "sequential" may be faster, on one rank'
            )


def _on_maps(point: Point) -> Iterator[str]:
    field_spec = point.field_spec
    for name, file in field_spec.files.items():
        yield from (f"{file.name}: {remark}" for remark in file.remarks)
        if file.missing:
            cells = "cells, which are walls" if file.missing > 1 else "cell, which is a wall"
            advice = f". If no data means 0 there, add fill = 0 to {name}" * bool(file.path)
            yield f"{file.name} has no data in {file.missing:,} {cells}{advice}"
    if siting := field_spec.siting:
        if not siting.grid.is_square():
            slant = ", and slanted" * (abs(siting.grid.ground()[2]) > 0.05)
            cells = f"{siting.grid.describe_cells()} on the ground{slant}"
            yield f"the lattice's cells are {cells}, but count as square"
        for key in (key for key in parsing.OF_THE_GRID if key in field_spec.formulas):
            yield f"{key} stands under [maps], and so names a map. The key belongs above any table"
    if point.before.maps.habitat == 0:
        yield "the habitat is 0 everywhere at the start"
    if field_spec.files and not siting and "periodic" in point.domain.edges[point.domain.line :]:
        yield 'opposite edges of the map are joined. To close them, write edges = "closed"'
    if not point.field_spec.landscape:
        return
    if point.model_name == "evolving-lv" and point.values["zeta"] == 0:
        yield "with zeta = 0 the landscape has no effect"
    if point.model_name == "evolving-lv" and point.values["w_S"]:
        yield "the landscape takes the place of the one that w_S would make"
    if point.model_name == "grassland" and point.values["H"] is not None:
        yield "the landscape takes the place of the one that H would make"
