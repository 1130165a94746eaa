"""The model that an experiment names or defines, and its parameters."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from hpcsim.authoring.checks import check_model
from hpcsim.authoring.files import ModelFile, names_a_file, read_model_file
from hpcsim.engines.interface import Model, Parameter, Values
from hpcsim.engines.reactions.model import ReactionModel
from hpcsim.engines.reactions.network import ARROW
from hpcsim.errors import InputError, match_name, shown
from hpcsim.experiment import fields, limits
from hpcsim.experiment.background import impose_background, read_background
from hpcsim.experiment.fields import Document, Key, TopKey
from hpcsim.models.own_reactions import OwnReactions
from hpcsim.models.registry import find_model
from hpcsim.storage.format import VERSION

_NAME = re.compile(r"[^\W\d]\w{0,63}")
_ANY_NUMBER = Parameter(0.0, low=-1e30, high=1e30)  # what must not be negative is a rate


@dataclass(frozen=True)
class Definition:
    name: str
    kind: type[Model]
    parameters: Mapping[str, Parameter]
    file: ModelFile | None = None
    version: int = VERSION  # of the results format, whose meaning of the keys applies

    @classmethod
    def read(cls, document: Mapping[str, object], folder: Path) -> "Definition":
        """`document` need not have been checked yet. A model's file is looked for in `folder`."""
        top = {match_name(str(word), fields.TOP_LEVEL): item for word, item in document.items()}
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
            if isinstance(value, bool | str) or not match_name(str(word), fields.SHADOWED):
                fields.refuse_slipped(str(word), value, "[parameters]")
            if not _NAME.fullmatch(str(word)) or word == "at":
                raise InputError(
                    f"{shown(word)} cannot name a parameter: use letters, digits and _, not 'at'"
                )
        return cls(name, kind, dict.fromkeys(sorted(given), _ANY_NUMBER))

    def values(self, table: object) -> Values:
        given = fields.table(table, "[parameters]", self.parameters, "parameter")
        return {
            name: fields.parameter(given.get(name, kind.default), name, kind)
            for name, kind in self.parameters.items()
        }

    def build(self, document: Document, values: Values) -> Model:
        model = self._construct(document, values)
        if "background" in document:
            impose_background(model, document["background"], self.name)
        elif self.version == 1 and isinstance(model, ReactionModel):
            model.empty = model.guess_background(model.network)  # `empty` counted only if first
        return model

    def _construct(self, document: Document, values: Values) -> Model:
        allowed = self.kind.neighbourhoods
        wanted = document.get("neighbourhood", allowed[0])
        neighbourhood = fields.choice(wanted, f"for {self.name}, neighbourhood", allowed)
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


def missing(key: TopKey, document: Mapping[Key, object]) -> InputError:
    """The error for a required key, which has often just slipped under a table."""
    for header, tables in document.items():
        for table in fields.listed(tables):
            if isinstance(table, Mapping) and (word := match_name(key, map(str, table))):
                fields.refuse_slipped(word, table.get(word), f"[{header}]")
    if key == "model":
        fields.table(document, "", fields.TOP_LEVEL)
    return InputError(f"{key} is missing; an experiment needs model, size and steps")


def _texts(document: Document, key: TopKey, least: int, most: int) -> list[str]:
    if key not in document:
        for table in (document.get("initial"), document.get("record"), document.get("update")):
            if isinstance(table, Mapping) and key in table:
                fields.refuse_slipped(key, table[key], "a table")
        raise InputError(f'model = "reactions" needs a list of {key}')
    given = fields.listed(document[key])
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
