"""The dotted keys that `--set` and `[sweep]` take."""

import re
from collections.abc import Iterable, Mapping
from typing import cast

from hpcsim.engines.interface import Parameter
from hpcsim.errors import InputError, choose_name, match_name, shown
from hpcsim.experiment import parsing
from hpcsim.experiment.advice import WHOLE_KEYS
from hpcsim.experiment.map_keys import FILE_KEYS
from hpcsim.experiment.parsing import Key

KeyPath = tuple[str, ...]

_LISTS = ("press", "pulse", "reactions")


def resolve(key: str, parameters: Iterable[str]) -> KeyPath:
    """Return a key's full path, spelt properly. Species under `initial` are checked later."""
    parameters = list(parameters)
    first, *rest = (part.strip() for part in key.split("."))
    hidden = [key for key in parsing.SHADOWED if match_name(key, parameters)]
    keys = [key for key in parsing.TOP_LEVEL if key not in hidden]
    head = choose_name(first, [*parameters, *keys], "unknown key")
    path = ["parameters", head] if head in parameters else [head]
    if head in _LISTS and rest:
        index = rest.pop(0)
        if not (index.isascii() and index.isdigit() and 0 < len(index) < 6 and int(index)):
            raise InputError(f"in {shown(key)}, number the {head} from 1, as in {head}.1")
        path.append(str(int(index)))
    if head == "sweep" and rest:
        return head, ".".join(rest)
    if head == "initial" and rest:  # a species' name may hold dots, as in E. coli
        species = key.partition(".")[2]
        if len(rest) > 1 and match_name(rest[-1], ["count"]):
            return head, species.rpartition(".")[0].strip(), "count"
        return head, species.strip()
    if head == "maps" and rest:
        word = [choose_name(one, FILE_KEYS, "a map has no key") for one in rest[1:2]]
        return head, rest[0], *word, *[".".join(rest[2:])] * (word == ["classes"] and len(rest) > 2)
    if head == "pulse" and len(rest) > 1 and match_name(rest[0], ["add"]):
        counted = len(rest) > 2 and bool(match_name(rest[-1], ["count"]))
        return (*path, "add", ".".join(rest[1 : len(rest) - counted]), *["count"] * counted)
    inner = {"parameters": parameters, "press": parsing.press_keys(parameters), **parsing.SUBKEYS}
    if rest and head in inner:
        path.append(choose_name(rest.pop(0), inner[head], f"{head} has no key"))
    if rest:
        raise InputError(f"unknown key {shown(key)}: {'.'.join(path)} has no parts")
    return tuple(path)


def takes_whole_numbers(path: KeyPath, parameters: Mapping[str, Parameter]) -> bool:
    """Say whether the key at this path takes only whole numbers."""
    if path[0] in ("parameters", "press") and path[-1] in parameters:
        return parameters[path[-1]].whole
    if (path[0], path[-1]) in (("press", "over"), ("pulse", "until")):
        return True
    return bool(re.fullmatch(WHOLE_KEYS, path[-1])) and path != ("initial", path[-1])


def look_up(node: object, path: KeyPath) -> object:
    """Return the value at a path that is known to be valid."""
    for key in path:
        if isinstance(node, dict):
            node = node.get(match_name(key, node))
        else:
            node = parsing.listed(node)[int(key) - 1]
    return node


def assign(document: Mapping[Key, object], path: KeyPath, value: object) -> dict[Key, object]:
    """Return a copy of the document with the value at that path. Untouched parts are shared."""
    return cast(dict[Key, object], _assign(document, path, value, ()))


def _assign(node: object, path: KeyPath, value: object, above: KeyPath) -> object:
    if not path:
        return value
    key, here = path[0], (*above, path[0])
    if len(above) == 1 and above[0] in _LISTS:
        items, index = [] if node is None else parsing.listed(node), int(key) - 1
        if index > len(items):
            raise InputError(f"there is no {'.'.join(here)}: the experiment has {len(items)}")
        items[index : index + 1] = [_assign([*items, None][index], path[1:], value, here)]
        return items
    table = dict(node) if isinstance(node, dict) else {}
    if above[:1] != ("press",):  # a press's keys are spelt already, and may differ in case alone
        key = match_name(key, map(str, table)) or key
    table[key] = _assign(table.get(key), path[1:], value, here)
    return table
