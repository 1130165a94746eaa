"""The model that an experiment names or defines, and its parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from hpcsim.authoring.checks import check_model
from hpcsim.authoring.files import ModelFile, names_a_file, read_model_file
from hpcsim.engines.interface import Model, Parameter, Values
from hpcsim.engines.reactions.network import ARROW
from hpcsim.errors import InputError, match_name, shown
from hpcsim.experiment import limits, parsing
from hpcsim.experiment.background import impose_background, read_background
from hpcsim.experiment.field_spec import map_names
from hpcsim.experiment.parameters import (
    ANY_NUMBER,
    NAME,
    Settings,
    further_parameters,
    read_setting,
    resolve,
    value_of,
    words_of_formulas,
)
from hpcsim.experiment.parsing import Document, Key, TopKey
from hpcsim.models.own_reactions import OwnReactions
from hpcsim.models.registry import find_model

_WITH_FORMULAS: tuple[TopKey, ...] = (
    "press",
    "pulse",
    "sweep",
    "maps",
    "initial",
    "habitat",
    "landscape",
)
_TIMES = ("continuous", "discrete")


@dataclass(frozen=True)
class Definition:
    name: str
    kind: type[Model]
    parameters: Mapping[str, Parameter]
    file: ModelFile | None = None

    @classmethod
    def read(cls, document: Mapping[str, object], folder: Path) -> "Definition":
        """Read the model from a document that may be unchecked.

        Its file is looked for in `folder`.
        """
        top = {match_name(str(word), parsing.TOP_LEVEL): item for word, item in document.items()}
        if "model" not in top:
            raise missing("model", document)
        file = None
        if isinstance(word := top["model"], str) and names_a_file(word):
            file, name, kind = read_model_file(word, folder)
        else:
            name, kind = find_model(word)
        if kind is not OwnReactions:
            check_model(kind)
            return cls(name, kind, kind.parameters, file)
        given = top.get("parameters") or {}
        if not isinstance(given, Mapping):
            raise InputError(f"[parameters] must be a table, not {shown(given)}")
        for word, value in given.items():
            if (
                isinstance(value, bool)
                or (_is_a_word(value) and not match_name(str(word), parsing.OF_THE_GRID))
                or not match_name(str(word), parsing.SHADOWED)
            ):
                parsing.refuse_slipped(str(word), value, "[parameters]")
            if not NAME.fullmatch(str(word)) or word == "at":
                raise InputError(
                    f"{shown(word)} cannot name a parameter: use letters, digits and _, not 'at'"
                )
        return cls(name, kind, dict.fromkeys(sorted(given), ANY_NUMBER))

    def with_further(
        self, document: Mapping[str, object], overrides: Mapping[str, object]
    ) -> "Definition":
        """Add the parameters that are not the model's, but are given and used in a formula."""
        if self.kind is OwnReactions:
            return self
        top = {match_name(str(word), parsing.TOP_LEVEL): item for word, item in document.items()}
        given = top.get("parameters")
        names = [*map(str, given)] if isinstance(given, Mapping) else []
        names += [
            key.removeprefix("parameters.")
            for key in overrides
            if not match_name(key, parsing.TOP_LEVEL)
            or (key in parsing.OF_THE_GRID and key not in map_names(document))
        ]
        used = set(words_of_formulas([given, overrides, *map(top.get, _WITH_FORMULAS)]))
        further = further_parameters(names, used, self.parameters)
        return replace(self, parameters={**self.parameters, **further})

    @property
    def own(self) -> list[str]:
        """Return the parameters that the model gets."""
        return list(self.parameters if self.kind is OwnReactions else self.kind.parameters)

    def settings(self, table: object, maps: list[str]) -> Settings:
        """Read `[parameters]`, and fill in the defaults."""
        kinds = self.parameters
        given = parsing.table(table, "[parameters]", kinds, "parameter")
        for name, one in given.items():
            for word in (
                word for word in words_of_formulas(one) if word in maps and word not in kinds
            ):
                raise InputError(
                    f"{name} = {shown(one)} has the map {word}, but a parameter is the same at "
                    'every site. Use the map in a rate of model = "reactions", or as landscape'
                )
        return {
            name: read_setting(given.get(name, kind.default), name, name, kinds)
            for name, kind in kinds.items()
        }

    def first_values(self, settings: Settings) -> Values:
        """Return the values of the model's own parameters in the first step."""
        resolved = resolve(settings, self.parameters)
        return {name: value_of(resolved[name], 0.5, self.parameters[name]) for name in self.own}

    def build(self, document: Document, values: Values) -> Model:
        """Make the model with these values, and with the document's time and background."""
        # To formulas, a map is one more parameter.
        maps = map_names(document) if self.kind.takes_formulas else []
        model = self._construct(document, {**dict.fromkeys(maps), **values})
        if "time" in document:
            model.choose_time(
                parsing.choice(document["time"], "time", _TIMES) == "discrete", self.name
            )
        if "background" in document:
            impose_background(model, document["background"], self.name)
        return model

    def _construct(self, document: Document, values: Values) -> Model:
        allowed = self.kind.neighbourhoods
        wanted = document.get("neighbourhood", allowed[0])
        neighbourhood = parsing.choice(wanted, f"for {self.name}, neighbourhood", allowed)
        if self.kind is OwnReactions:
            species, named = _species(document), document.get("background")
            background = None if named is None else read_background(named, species)
            return OwnReactions(values, neighbourhood, species, _reactions(document), background)
        for key in ("species", "reactions"):
            if key in document:
                raise InputError(
                    f'{self.name} has its own {key}; to list yours, use model = "reactions"'
                )
        return self.kind(values, neighbourhood)


def _is_a_word(value: object) -> bool:
    """Say whether it is a word, as a top-level key's value would be, and no number or formula."""
    return isinstance(value, str) and bool(NAME.fullmatch(value)) and value != "t"


def missing(key: TopKey, document: Mapping[Key, object]) -> InputError:
    """Return the error for a required key, which has often just slipped under a table."""
    for header, tables in document.items():
        for table in parsing.listed(tables):
            if isinstance(table, Mapping) and (word := match_name(key, map(str, table))):
                parsing.refuse_slipped(word, table.get(word), f"[{header}]")
    if key == "model":
        parsing.table(document, "", parsing.TOP_LEVEL)
    return InputError(f"{key} is missing; an experiment needs model, size and steps")


def _texts(document: Document, key: TopKey, least: int, most: int) -> list[str]:
    if key not in document:
        for table in (document.get("initial"), document.get("record"), document.get("update")):
            if isinstance(table, Mapping) and key in table:
                parsing.refuse_slipped(key, table[key], "a table")
        raise InputError(f'model = "reactions" needs a list of {key}')
    given = parsing.listed(document[key])
    texts = [text for text in given if isinstance(text, str)]
    if len(texts) < len(given):
        raise InputError(f"{key} = {shown(document[key])} must be a list of texts in quotes")
    if not least <= len(texts) <= most:
        raise InputError(f"there are {len(texts)} {key}; the limits are {least} and {most}")
    return [text.strip() for text in texts]


def _species(document: Document) -> list[str]:
    names = _texts(document, "species", 2, limits.MOST_SPECIES)
    for i, name in enumerate(names):
        writable = name.isprintable() and "@" not in name and not ARROW.search(name)
        if not (writable and 0 < len(name) <= limits.LONGEST_NAME) or name == "any":
            raise InputError(
                f"{shown(name)} cannot name a species: use up to {limits.LONGEST_NAME} printable "
                "characters, with no arrow and no @, and not 'any'"
            )
        if name in names[:i]:
            raise InputError(f"the species '{name}' is listed twice")
    return names


def _reactions(document: Document) -> list[str]:
    return _texts(document, "reactions", 0, limits.MOST_REACTIONS)
