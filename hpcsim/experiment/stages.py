"""The stages into which presses, and the ends of their ramps, divide a run."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hpcsim.engines.interface import Model, Parameter, Values
from hpcsim.engines.reactions.kinetics import Kinetics
from hpcsim.engines.reactions.model import ReactionModel
from hpcsim.errors import InputError
from hpcsim.experiment.parameters import Resolved, Setting, Settings, check_range, resolve, value_of
from hpcsim.experiment.perturbations import Press
from hpcsim.formulas.language import Formula
from hpcsim.formulas.terms import TIME, Term, join
from hpcsim.lattice.domain import Domain


class Stage(NamedTuple):
    """What holds from just after step `at` until the next stage."""

    at: int
    values: Values  # of the model's parameters, as it begins
    formulas: Mapping[str, Term] = {}  # of those that follow the time
    kinetics: Kinetics | None = None  # of reactions, unless a table of constant rates will do


@dataclass(frozen=True)
class Schedule:
    """All but the presses that a point's stages follow from."""

    settings: Settings
    kinds: Mapping[str, Parameter]  # further parameters too
    own: Sequence[str]  # those that the model gets
    model: Model
    domain: Domain
    steps: int

    def stages(self, presses: Sequence[Press]) -> list[Stage]:
        """The first is at step 0. Each is checked."""
        stages, changes = [], list(self._changes(presses))
        for (at, cause, settings), (end, _, _) in itertools.pairwise(
            [*changes, (self.steps, "", {})]
        ):
            try:
                stages.append(self._stage(resolve(settings, self.kinds), range(at, end)))
            except InputError as error:
                raise InputError(f"{cause}{error}") from None
        return stages[1:] if stages[1:] and stages[1].at == 0 else stages

    def values_in(self, stage: Stage, step: int) -> Values:
        """Rules that are code take them at the middle of the step."""
        time = step + (self._shift or 0)
        now = {name: value_of(one, time, self.kinds[name]) for name, one in stage.formulas.items()}
        return {**stage.values, **now}

    @property
    def _shift(self) -> float | None:
        """How far into a step the parameters are taken, unless it is throughout."""
        if isinstance(self.model, ReactionModel):
            return 0 if self.model.synchronous else None
        return 0.5

    def _changes(self, presses: Sequence[Press]) -> Iterator[tuple[int, str, Settings]]:
        """Each stage's step, its name in a message, and its settings."""
        settings, starting = dict(self.settings), defaultdict(list)
        targets: dict[str, tuple[int, Setting]] = {}  # of the last press, and when it is reached
        for press in presses:
            starting[press.at].append(press)
        yield 0, "", dict(settings)
        ends = {press.at + press.over for press in presses}
        for at in sorted(step for step in {*starting, *ends} if step < self.steps):
            ended = {name: target for name, (end, target) in targets.items() if end == at}
            settings |= ended
            ramps = any(press.over for press in starting[at])
            before = resolve(settings, self.kinds) if ramps else {}
            for press in starting[at]:
                for name, target in press.changes.items():
                    targets[name] = at + press.over, target
                    settings[name] = (
                        _ramp(name, before[name], target, press) if press.over else target
                    )
            if starting[at] or ended:
                cause = f"the press at step {at}" if starting[at] else f"a ramp's end at step {at}"
                yield at, f"after {cause}, ", dict(settings)

    def _stage(self, resolved: Resolved, steps: range) -> Stage:
        model, own = self.model, {name: resolved[name] for name in self.own}
        formulas = {name: term for name, term in own.items() if isinstance(term, tuple)}
        for name, term in formulas.items():
            kind = self.kinds[name]
            # A rate that follows the time counts as 0 where it is negative.
            low = -math.inf if kind.low == 0 and isinstance(model, ReactionModel) else kind.low
            check_range(name, term, (low, kind.high), steps, self._shift)
        values = self.values_in(Stage(steps.start, own, formulas), steps.start)
        if isinstance(model, ReactionModel):
            rates = [reaction.rate_at(own) for reaction in model.network]
            if model.synchronous or not all(isinstance(rate, float) for rate in rates):
                span = steps.start, steps.stop
                kinetics = Kinetics(
                    model.network, rates, model.species, self.domain, model.synchronous, span
                )
                kinetics.check()
                return Stage(steps.start, values, formulas, kinetics)
        model.rate(values)
        return Stage(steps.start, values, formulas)


def _ramp(name: str, old: Term | None, target: Setting, press: Press) -> Setting:
    """In a straight line from the value that it has when the press comes."""
    first, last = value_of(old, press.at), target.term if isinstance(target, Formula) else target
    if last is None or not all(
        isinstance(end, tuple) or (end is not None and math.isfinite(end)) for end in (first, last)
    ):
        raise InputError(f"the ramp of {name} at step {press.at} needs a finite number at each end")
    if first == last:
        return target
    share = join("min", 1.0, join("/", join("-", TIME, float(press.at)), float(press.over)))
    last = last if isinstance(last, tuple) else float(last)
    term = join("+", join("*", float(first), join("-", 1.0, share)), join("*", last, share))
    return Formula(f"the ramp at step {press.at}", term)
