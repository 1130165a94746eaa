"""What an experiment is allowed to say, but may not have meant."""

from collections.abc import Iterator

from hpcsim.authoring.checks import doubts_about
from hpcsim.experiment.background import background_note
from hpcsim.experiment.load import Experiment
from hpcsim.experiment.text import thousands_note
from hpcsim.models.own_reactions import OwnReactions


def notes_on(experiment: Experiment) -> Iterator[str]:
    points = experiment.points
    first, model = points[0], points[0].model
    if experiment.seed_drawn:
        yield f"seed = {first.seed} was drawn, and is stored with the results"
    yield from filter(None, [thousands_note(experiment.source.text)])
    yield from doubts_about(type(model))
    absent = [name for name in model.initial if name not in first.initial]
    if absent and first.start.lattice is None:
        yield f"[initial] does not name {' or '.join(absent)}, so there is none at the start"
    if isinstance(model, OwnReactions):
        used = {name for reaction in model.network for name in reaction.rate.names}
        if unused := [name for name in first.values if name not in used]:
            yield f"no reaction uses the parameter {' or '.join(unused)}"
    if guessed := background_note(model):
        yield guessed
        if model.empty is None and first.pulses:
            yield f"a pulse without leave turns what it strikes into {model.species[0]}"
    if len(model.fillers) == 1 and not (absent or any(point.initial for point in points)):
        yield f"there is no [initial], so every site starts as {model.fillers[0]}"
    if uneven := next((point for point in points if point.steps % point.record.every), None):
        steps, every = uneven.steps, uneven.record.every
        kept = f". Of the last step, {steps}, only the counts are kept" * (experiment.version > 1)
        last = steps - steps % every
        yield f"with record.every = {every}, the last record is at step {last}{kept}"
    if first.control and not any(point.presses or point.pulses for point in points):
        yield "there is no press or pulse, so each control repeats its point"
    if (first.update.tile or first.update.window) and all(p.tiling.one_tile for p in points):
        yield 'update.tile and update.window apply only with update.scheme = "tiled"'
