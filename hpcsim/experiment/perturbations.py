"""`[[press]]` and `[[pulse]]`."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hpcsim.engines.interface import Model, Parameter, Removal
from hpcsim.errors import InputError, choose_name, shown
from hpcsim.experiment import fields, limits
from hpcsim.experiment.parameters import Settings, read_setting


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

    def removal(self, model: Model) -> Removal:
        struck = self.species or [name for name in model.species if name != model.empty]
        probabilities = np.array([self.remove * (name in struck) for name in model.species])
        return Removal(probabilities, model.species.index(self.leave) if self.leave else 0)


def read_presses(presses: object, kinds: Mapping[str, Parameter], steps: int) -> list[Press]:
    checked, seen = [], set()
    for number, press in enumerate(fields.listed(presses), 1):
        name = f"press.{number}"
        given = fields.table(press, name, fields.press_keys(kinds))
        at, changes = _time(given.pop("at", None), name, steps), {}
        over = 0 if "over" in kinds else given.pop("over", 0)
        over = fields.whole(over, f"{name}.over", 0, limits.MOST_STEPS)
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


def read_pulses(pulses: object, model: Model, steps: int) -> list[Pulse]:
    numbered = enumerate(fields.listed(pulses), 1)
    return [_read_pulse(pulse, f"pulse.{number}", model, steps) for number, pulse in numbered]


def _read_pulse(table: object, name: str, model: Model, steps: int) -> Pulse:
    given = fields.table(table, name, fields.PULSE_KEYS)
    if "remove" not in given:
        raise InputError(f"{name} needs remove, the probability that an individual is removed")
    at = _time(given.get("at"), name, steps)
    remove = fields.number(given["remove"], f"{name}.remove", 0, 1)
    species = leave = None
    if "species" in given:
        unknown = f"{name}.species: unknown species"
        names = [
            choose_name(one, model.species, unknown) for one in fields.listed(given["species"])
        ]
        if not names:
            raise InputError(f"{name}.species is empty; leave it out to strike all species")
        species = [one for one in model.species if one in names]
    if model.one_a_site:
        leave = _left_behind(given.get("leave"), name, model)
        if species == [leave]:
            raise InputError(f"{name} would turn {leave} into itself; set another leave")
    elif "leave" in given:
        raise InputError(f"{name}.leave is only for models with one species a site")
    return Pulse(at, remove, species, leave)


def _time(given: object, name: str, steps: int) -> int:
    if given is None:
        raise InputError(f"{name} needs at, the step after which it acts")
    at = fields.whole(given, f"{name}.at")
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
