"""The stages into which presses, and the ends of their ramps, divide a run."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

from hpcsim.engines.dynamics import Conditions, Dynamics, Values
from hpcsim.engines.interface import Model, Parameter
from hpcsim.errors import InputError
from hpcsim.experiment.field_spec import FieldSpec
from hpcsim.experiment.parameters import Resolved, Setting, Settings, check_range, resolve, value_of
from hpcsim.experiment.perturbations import Press
from hpcsim.formulas.language import Formula
from hpcsim.formulas.terms import TIME, Term, follows_time, join
from hpcsim.lattice.domain import Domain
from hpcsim.maps.value_ranges import value_range


class Maps(NamedTuple):
    """A stage's, with its parameters put in."""

    meanings: Resolved = {}  # of each map and parameter
    habitat: Term = 1.0
    landscape: Term | None = None
    zones: Sequence[Term] = ()
    timed: bool = False  # whether they have to be drawn anew at each step

    @property
    def terms(self) -> tuple[Term, ...]:
        """Return the habitat, the landscape and the zones."""
        return self.habitat, self.landscape or 0.0, *self.zones


class Stage(NamedTuple):
    """What holds from just after step `at` until the next stage."""

    at: int
    values: Values  # of the model's parameters, as it begins
    dynamics: Dynamics
    formulas: Mapping[str, Term] = {}  # of those that follow the time
    maps: Maps = Maps()


@dataclass(frozen=True)
class Schedule:
    """All but the presses that a point's stages follow from."""

    settings: Settings
    kinds: Mapping[str, Parameter]  # further parameters too
    own: Sequence[str]  # those that the model gets
    model: Model
    domain: Domain
    steps: int
    field_spec: FieldSpec
    zones: Sequence[str]

    def stages(self, presses: Sequence[Press]) -> list[Stage]:
        """Return the stages, checked.

        The first is as it is before any press, even one at step 0.
        """
        stages, changes = [], list(self._changes(presses))
        for (at, cause, settings), (end, _, _) in itertools.pairwise(
            [*changes, (self.steps, "", {})]
        ):
            try:
                stages.append(self._stage(resolve(settings, self.kinds), range(at, end)))
            except InputError as error:
                raise InputError(f"{cause}{error}") from None
        return stages

    def values_in(self, values: Values, formulas: Mapping[str, Term], step: int) -> Values:
        """Return the values with those of the formulas in this step."""
        time = step + (self._shift or 0)
        now = {name: value_of(one, time, self.kinds[name]) for name, one in formulas.items()}
        return {**values, **now}

    @property
    def _shift(self) -> float | None:
        """Say how far into a step the parameters are taken, unless it is throughout."""
        if self.model.takes_formulas:
            return 0 if self.model.synchronous else None
        return 0.5

    def _changes(self, presses: Sequence[Press]) -> Iterator[tuple[int, str, Settings]]:
        """Yield each stage's step, its name in a message, and its settings."""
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
            low = -math.inf if kind.low == 0 and model.takes_formulas else kind.low
            check_range(name, term, (low, kind.high), steps, self._shift)
        values, maps = self.values_in(own, formulas, steps.start), self._maps(resolved)
        conditions = Conditions(
            self.domain, steps, values, bool(formulas), {**maps.meanings, **own}
        )
        files, shape = tuple(self.field_spec.files.items()), self.field_spec.shape
        dynamics = model.stage_dynamics(
            conditions, lambda term: value_range(term, maps.habitat, files, shape)
        )
        timed = maps.timed or any(map(follows_time, dynamics.site_classes.covariates))
        return Stage(steps.start, values, dynamics, formulas, maps._replace(timed=timed))

    def _maps(self, resolved: Resolved) -> Maps:
        field_spec = self.field_spec
        meanings = field_spec.meanings(resolved)
        habitat, landscape = (
            formula and field_spec.term(formula, meanings, key)
            for key, formula in (
                ("habitat", field_spec.habitat),
                ("landscape", field_spec.landscape),
            )
        )
        zones = [cast(Term, meanings[name]) for name in self.zones]
        timed = any(follows_time(term or 0.0) for term in (habitat, landscape, *zones))
        return Maps(meanings, 1.0 if habitat is None else habitat, landscape, zones, timed)


def _ramp(name: str, old: Term | None, target: Setting, press: Press) -> Setting:
    """Return a straight line to the target, from the value that it has when the press comes."""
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
