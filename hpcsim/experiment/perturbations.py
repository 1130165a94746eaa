"""`[[press]]` and `[[pulse]]`."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hpcsim.engines.interface import Model, Parameter, Removal
from hpcsim.errors import InputError, choose_name, shown
from hpcsim.experiment import limits, parsing
from hpcsim.experiment.field_spec import FieldSpec
from hpcsim.experiment.parameters import Settings, read_setting
from hpcsim.formulas.language import Formula


class Press(NamedTuple):
    """Like a pulse, it acts just after the record at step `at`."""

    at: int
    changes: Settings
    over: int = 0  # the steps that a ramp takes


class Pulse(NamedTuple):
    at: int
    remove: float
    species: list[str] | None  # None for all organisms
    leave: str | None  # None where a site holds several individuals
    where: Formula | None = None
    every: int | None = None
    until: int | None = None
    add: Mapping[str, int | Formula] | None = None  # a count, or a probability for each site

    def times(self, steps: int) -> range:
        """Return the steps at which it strikes, in a run of this length."""
        last = self.at if self.every is None else steps if self.until is None else self.until
        return range(self.at, min(steps, last + 1), self.every or 1)

    def stated(self) -> dict[str, object]:
        """Return it as the results file has it."""
        found = self._asdict() | {"where": self.where and _stated(self.where)}
        found["add"] = self.add and {name: _stated(one) for name, one in self.add.items()}
        return {key: item for key, item in found.items() if item is not None}

    def removal(self, model: Model) -> Removal:
        """Return what it removes, as a region takes that."""
        struck = self.species or [name for name in model.species if name != model.empty]
        probabilities = np.array([self.remove * (name in struck) for name in model.species])
        return Removal(probabilities, model.species.index(self.leave) if self.leave else 0)


class Addition(NamedTuple):
    """A number of individuals that a pulse brings, and for which there may be no room."""

    pulse: int  # its place in the list, from 0
    species: str
    individuals: int


def in_order_of_time(pulses: list[Pulse]) -> list[int]:
    """Sort their places by when they first act. An extension can only add to this order's end."""
    return sorted(range(len(pulses)), key=lambda k: pulses[k].at)


def read_presses(presses: object, kinds: Mapping[str, Parameter], steps: int) -> list[Press]:
    """Read and check the presses."""
    checked, seen = [], set()
    for number, press in enumerate(parsing.listed(presses), 1):
        name = f"press.{number}"
        given = parsing.table(press, name, parsing.press_keys(kinds))
        at, changes = _time(given.pop("at", None), name, steps), {}
        over = 0 if "over" in kinds else given.pop("over", 0)
        over = parsing.whole(over, f"{name}.over", 0, limits.MOST_STEPS)
        if not given:
            raise InputError(f"{name} changes nothing: give a parameter's new value")
        for key, value in given.items():
            if kinds[key].fixed:
                raise InputError(f"{name}.{key} = {shown(value)}: {key} is fixed throughout a run")
            if (at, key) in seen:
                raise InputError(f"two presses change {key} at step {at}")
            seen.add((at, key))
            changes[key] = read_setting(value, f"{name}.{key}", key, kinds)
        checked.append(Press(at, changes, over))
    return checked


def read_pulses(pulses: object, model: Model, steps: int, field_spec: FieldSpec) -> list[Pulse]:
    """Read the pulses.

    A pulse's random maps follow its turn in time, so that a later pulse cannot change them.
    """
    tables = parsing.listed(pulses)

    def read(k: int, turn: int) -> Pulse:
        names = f"pulse.{k + 1}", f"pulse.{turn + 1}"
        return _read_pulse(tables[k], *names, model, steps, field_spec)

    found = [read(k, k) for k in range(len(tables))]
    for turn, k in enumerate(in_order_of_time(found)):
        if turn != k:
            found[k] = read(k, turn)
    if (count := sum(len(pulse.times(steps)) - 1 for pulse in found)) > limits.MOST_PULSES:
        raise InputError(f"the pulses repeat {count:,} times; the limit is {limits.MOST_PULSES:,}")
    return found


def _read_pulse(
    table: object, name: str, owner: str, model: Model, steps: int, field_spec: FieldSpec
) -> Pulse:
    given = parsing.table(table, name, parsing.PULSE_KEYS)
    if "remove" not in given and ("add" not in given or "species" in given or "leave" in given):
        raise InputError(
            f"{name} needs remove, the probability that an individual is removed, or else only add"
        )
    at = _time(given.get("at"), name, steps)
    remove = parsing.number(given.get("remove", 0), f"{name}.remove", 0, 1)
    species = leave = where = every = until = add = None
    if "species" in given:
        unknown = f"{name}.species: unknown species"
        names = [
            choose_name(one, model.species, unknown) for one in parsing.listed(given["species"])
        ]
        if not names:
            raise InputError(f"{name}.species is empty; leave it out to strike all species")
        species = [one for one in model.species if one in names]
    if model.one_a_site and "remove" in given:
        leave = _left_behind(given.get("leave"), name, model)
        if species == [leave]:
            raise InputError(f"{name} would turn {leave} into itself; set another leave")
    elif "leave" in given:
        raise InputError(f"{name}.leave is only for models with one species a site")
    if "where" in given:
        where = _probability(given["where"], f"{name}.where", f"{owner}.where", field_spec)
    if "every" in given:
        every = parsing.whole(given["every"], f"{name}.every", 1, limits.MOST_STEPS)
    if "until" in given:
        if not every:
            raise InputError(f"{name}.until needs every, the steps between its repeats")
        until = parsing.whole(given["until"], f"{name}.until", 0, limits.MOST_STEPS)
        if until < at:
            raise InputError(f"{name}.until = {until} is before its first time, at = {at}")
    if "add" in given:
        add = _read_additions(given["add"], f"{name}.add", f"{owner}.add", model, field_spec)
    return Pulse(at, remove, species, leave, where, every, until, add)


def _read_additions(
    table: object, key: str, owner: str, model: Model, field_spec: FieldSpec
) -> dict[str, int | Formula]:
    given, found = parsing.table(table, key, model.species, "species"), dict[str, int | Formula]()
    if model.one_a_site and not model.empty:
        raise InputError(
            f"{key} fills background sites, and this model has no background. To turn one species "
            "into another, use remove with leave"
        )
    if not given or model.empty in given:
        raise InputError(f"{key} must name some organism, as in {{ predator = {{ count = 20 }} }}")
    most = limits.HIGHEST_DENSITY * field_spec.shape[0] * field_spec.shape[1]
    for name in filter(given.__contains__, model.species):
        if isinstance(amount := given[name], dict):
            count = parsing.table(amount, f"{key}.{name}", ["count"]).get("count", amount)
            found[name] = parsing.whole(count, f"{key}.{name}.count", 0, most)
        elif isinstance(amount, int | float) and amount > 1:
            raise InputError(
                f"{key}.{name} = {shown(amount)} is a probability, and can be at most 1. For a "
                f"number of individuals write {name} = {{ count = {shown(amount)} }}."
            )
        else:
            found[name] = _probability(amount, f"{key}.{name}", f"{owner}.{name}", field_spec)
    return found


def _probability(given: object, key: str, owner: str, field_spec: FieldSpec) -> Formula:
    parsing.refuse_several(given, key)
    formula = field_spec.read(given, key, owner)
    if isinstance(formula.term, float):
        parsing.number(formula.term, key, 0, 1)
    return formula


def _stated(amount: int | Formula) -> object:
    if isinstance(amount, int):
        return {"count": amount}
    return amount.term if isinstance(amount.term, float) else amount.text


def _time(given: object, name: str, steps: int) -> int:
    if given is None:
        raise InputError(f"{name} needs at, the step after which it acts")
    at = parsing.whole(given, f"{name}.at")
    if at >= steps:
        raise InputError(
            f"{name}.at = {at} would act after the last step (steps = {steps}), and change nothing"
        )
    return at


def _left_behind(given: object, name: str, model: Model) -> str:
    if given is not None:
        return choose_name(given, model.species, f"{name}.leave: unknown species")
    if model.empty:
        return model.empty
    if not model.background_guessed:
        raise InputError(
            f"this model has no background, so {name} must name what it leaves on a site, "
            f'such as leave = "{model.species[0]}"'
        )
    return model.fillers[0]
