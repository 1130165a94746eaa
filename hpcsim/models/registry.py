"""Finds a model by name: built in, or offered by another package under `hpcsim.models`."""

from importlib.metadata import EntryPoint, entry_points

from hpcsim.engines.interface import Model
from hpcsim.errors import InputError, choose_name, match_name

GROUP = "hpcsim.models"

_BUILT_IN = {
    "prey-predator": "hpcsim.models.prey_predator:PreyPredator",
    "cyclic": "hpcsim.models.cyclic:Cyclic",
    "grassland": "hpcsim.models.grassland:Grassland",
    "chase-escape": "hpcsim.models.chase_escape:ChaseEscape",
    "evolving-lv": "hpcsim.models.evolving_lv:EvolvingLV",
    "disordered-lv": "hpcsim.models.disordered_lv:DisorderedLV",
    "reactions": "hpcsim.models.own_reactions:OwnReactions",
}


def find_model(word: object) -> tuple[str, type[Model]]:
    """Return the model's proper name and its class. From Python, `word` may be the class itself."""
    if isinstance(word, type) and issubclass(word, Model):
        return word.__name__, word
    offers = {name: EntryPoint(name, target, GROUP) for name, target in _BUILT_IN.items()}
    if not match_name(str(word), offers):  # looking through all installed packages takes time
        offers = {offer.name: offer for offer in entry_points(group=GROUP)} | offers
    try:
        name = choose_name(word, offers, "unknown model")
    except InputError as error:
        raise InputError(f'{error} For a class of your own, write "rules.py:MyModel".') from None
    try:
        model = offers[name].load()
    except Exception as error:
        raise InputError(
            f"cannot load the model '{name}' ({offers[name].value}): {error}"
        ) from None
    if not (isinstance(model, type) and issubclass(model, Model)):
        raise InputError(f"'{name}' ({offers[name].value}) is not a model of hpcsim.modelling")
    return name, model
