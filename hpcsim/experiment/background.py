"""The background: the state of a site that holds no organism."""

from collections.abc import Sequence
from typing import Literal

from hpcsim.engines.interface import Model
from hpcsim.errors import InputError, choose_name, match_name, shown


def read_background(given: object, species: Sequence[str]) -> str | Literal[False]:
    """Read the value of the key `background`."""
    if not match_name(str(given), species) and str(given).lower() == "false":
        return False
    if given is True:
        raise InputError("background = true must name a species in quotes, or be false for none")
    return choose_name(given, species, "background: unknown species")


def impose_background(model: Model, given: object, model_name: str) -> None:
    """Apply the key `background` to a model that has made its own choice."""
    name = read_background(given, model.species) or None
    try:
        model.choose_background(name, model_name)
    except InputError as error:
        raise InputError(f"background = {shown(given)} cannot be: {error}") from None


def background_note(model: Model) -> str | None:
    """Say what was guessed, if anything."""
    if not model.background_guessed:
        return None
    if model.empty is None:
        return (
            "no species is called empty, so there is no background and all count as organisms. "
            f'Set background = false to confirm that, or background = "{model.species[0]}"'
        )
    return (
        f"{model.empty} is guessed to be the background, since it is the first species and "
        "reactions make it from others. It is left out of figures and default pulses, and never "
        f'counts as extinct. Set background = "{model.empty}" to confirm that, or '
        "background = false"
    )
