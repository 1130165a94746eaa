"""`[[press]]` and `[[pulse]]`, and the stages into which they divide a run."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hpcsim.engines.interface import Model, Parameter, Pulse, Values
from hpcsim.errors import InputError, choose_name, shown
from hpcsim.experiment import fields


class Stage(NamedTuple):
    """Just after the record at step `at`, the pulses strike and `values` take effect."""

    at: int
    values: Values
    pulses: tuple[Pulse, ...]


def read_presses(presses: Any, kinds: Mapping[str, Parameter], steps: int) -> list[dict[str, Any]]:
    checked, seen = [], set()
    for number, press in enumerate(fields.listed(presses), 1):
        name = f"press.{number}"
        given = fields.table(press, name, ["at", *kinds])
        at = _time(given, name, steps)
        changes = {key: value for key, value in given.items() if key != "at"}
        if not changes:
            raise InputError(f"{name} changes nothing: give a parameter's new value")
        for key, value in changes.items():
            if kinds[key].fixed:
                raise InputError(f"{name}.{key} = {shown(value)}: {key} is fixed throughout a run")
            if (at, key) in seen:
                raise InputError(f"two presses change {key} at step {at}")
            seen.add((at, key))
            changes[key] = fields.parameter(value, f"{name}.{key}", kinds[key])
        checked.append({"at": at, **changes})
    return checked


def read_pulses(pulses: Any, model: Model, steps: int) -> list[dict[str, Any]]:
    checked = []
    for number, pulse in enumerate(fields.listed(pulses), 1):
        name = f"pulse.{number}"
        given = fields.table(pulse, name, fields.SUBKEYS["pulse"])
        if "remove" not in given:
            raise InputError(f"{name} needs remove, the probability that an individual is removed")
        one: dict[str, Any] = {"at": _time(given, name, steps)}
        one["remove"] = fields.number(given["remove"], f"{name}.remove", 0, 1)
        if "species" in given:
            unknown = f"{name}.species: unknown species"
            names = [
                choose_name(word, model.species, unknown)
                for word in fields.listed(given["species"])
            ]
            if not names:
                raise InputError(f"{name}.species is empty; leave it out to strike all species")
            one["species"] = [species for species in model.species if species in names]
        if model.one_a_site:
            one["leave"] = _left_behind(given, name, model)
            if one.get("species") == [one["leave"]]:
                raise InputError(f"{name} would turn {one['leave']} into itself; set another leave")
        elif "leave" in given:
            raise InputError(f"{name}.leave is only for models with one species a site")
        checked.append(one)
    return checked


def build_stages(
    values: Values, presses: list[dict[str, Any]], pulses: list[dict[str, Any]], model: Model
) -> list[Stage]:
    """The first stage is at step 0. The model checks each stage's values."""
    model.rate(values)
    stages = []
    for at in sorted({0, *(one["at"] for one in presses + pulses)}):
        for press in (press for press in presses if press["at"] == at):
            values = {name: press.get(name, value) for name, value in values.items()}
        try:
            model.rate(values)
        except InputError as error:
            raise InputError(f"after the press at step {at}, {error}") from None
        strikes = tuple(_pulse(pulse, model) for pulse in pulses if pulse["at"] == at)
        stages.append(Stage(at, values, strikes))
    return stages


def _time(given: Mapping[str, Any], name: str, steps: int) -> int:
    if "at" not in given:
        raise InputError(f"{name} needs at, the step after which it acts")
    at = fields.whole(given["at"], f"{name}.at")
    if at >= steps:
        raise InputError(
            f"{name}.at = {at} would act after the last step (steps = {steps}), and change nothing"
        )
    return at


def _left_behind(given: Mapping[str, Any], name: str, model: Model) -> str:
    if "leave" in given:
        return choose_name(given["leave"], model.species, f"{name}.leave: unknown species")
    if model.empty:
        return model.empty
    if not model.background_guessed:
        raise InputError(
            f"this model has no background, so {name} must name what it leaves on a site, "
            f'such as leave = "{model.species[0]}"'
        )
    return model.fillers[0]


def _pulse(pulse: Mapping[str, Any], model: Model) -> Pulse:
    struck = pulse.get("species", [name for name in model.species if name != model.empty])
    probabilities = np.array([pulse["remove"] * (name in struck) for name in model.species])
    return Pulse(probabilities, model.species.index(pulse["leave"]) if model.one_a_site else 0)
