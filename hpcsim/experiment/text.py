"""TOML as people type it, in an experiment file or after `--set`."""

import json
import re
import tomllib

from hpcsim.errors import InputError
from hpcsim.experiment.advice import explain_syntax, refuse_commas_in_file, refuse_commas_in_value

# What word processors put in place of plain characters.
_TYPOGRAPHY = str.maketrans(
    "\u201c\u201d\u201e\u2018\u2019\u2212\u2013\u00a0\u202f", '"""\'\'--  ', "\u200b\ufeff\x1a"
)
_CAPITALISED = re.compile(r"(?i)(?<=[=\[,])(\s*)(true|false|inf|nan)\b")

# Quoted text and comments, which the tidying of bare words must pass over.
_QUOTED = r'''"""(?s:.*?)"""|'{3}(?s:.*?)'{3}|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*'''
_BARE_KEY = re.compile(rf"{_QUOTED}|(?<![\w-])([\w-]+)(?=[ \t]*[=.])")
_BARE_VALUE = re.compile(rf"{_QUOTED}|(?<=[\[,=])\s*([^\[\]{{}},=\"'\s][^\[\]{{}},=]*)(?=[\]}},])")


def parse_toml(text: str) -> dict[str, object]:
    """Parse TOML, forgiving slips such as capitals in `True` and typographic quotes."""
    refuse_commas_in_file(text)
    try:
        return _loads(text)
    except ValueError:
        tidied = _CAPITALISED.sub(lambda m: m[0].lower(), text.translate(_TYPOGRAPHY))
        tidied = _BARE_KEY.sub(
            lambda m: f'"{m[1]}"' if m[1] and not m[1].isascii() else m[0], tidied
        )
    try:
        return _loads(tidied)
    except ValueError as error:
        raise InputError(explain_syntax(error, tidied)) from None


def parse_value(text: str) -> object:
    """Read the value of a `--set`: as in TOML, but text needs no quotes, and .5 is a number."""
    refuse_commas_in_value(text)
    for attempt in text, _BARE_VALUE.sub(_as_toml, text):
        try:
            document = _loads(f"value = {attempt}")
        except ValueError:
            continue
        return document["value"] if len(document) == 1 else text
    return text.strip()


def _as_toml(bare: re.Match[str]) -> str:
    if bare[1] is None:
        return bare[0]
    word = bare[1].strip()
    if re.fullmatch(r"[-+]?(\.\d+|\d+\.)([eE][-+]?\d+)?", word):
        return repr(float(word))
    try:
        _loads(f"value = {word}")
    except ValueError:
        return json.dumps(word, ensure_ascii=False)
    return word


def _loads(text: str) -> dict[str, object]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("brackets are nested too deeply") from None


def as_toml(value: object) -> str:
    """Write a value on one line, as `--set` takes it."""
    if isinstance(value, list):
        return f"[{', '.join(map(as_toml, value))}]"
    if isinstance(value, dict):
        items = (f"{json.dumps(key)} = {as_toml(item)}" for key, item in value.items())
        return f"{{{', '.join(items)}}}"
    return str(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
