"""From an experiment file's bytes to a TOML document, however the file was saved."""

import codecs
import re
import tomllib
import unicodedata

from hpcsim.errors import InputError, shown

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]

# What word processors put in place of plain characters.
_TYPOGRAPHY = str.maketrans(
    "\u201c\u201d\u201e\u2018\u2019\u2212\u2013\u00a0\u202f", '"""\'\'--  ', "\u200b\ufeff\x1a"
)
_CAPITALISED = re.compile(r"(?i)(?<=[=\[,])(\s*)(true|false|inf|nan)\b")
_COMMAS_IN_LIST = re.compile(r"^[^#\n]*\[\s*(\d+,\d+(?:[,;] +\d+(?:,\d+)?)+)\s*\]", re.MULTILINE)

_HINTS = [
    (
        r"=\s*-?\d+(,\d{3})+\s*(#|$)",
        "Write a point for a decimal comma, and no comma in thousands.",
    ),
    (r"=\s*-?\d+,\d", "That is a decimal comma: write a point."),
    (r"[=\[,]\s*-?\.\d", "Write a digit before the point, as in 0.5."),
    (r"=\s*-?\d+\.\s*(#|$)", "Write a digit after the point, as in 1.0."),
    (r"=\s*[\d.]+\s*%", "Write a fraction, as in 0.2, not a percentage."),
    (r"=\s*\d+\s*[x\u00d7]\s*\d+", "Write a size as [rows, columns]."),
    (r"=\s*\"[^\"]*\\", "In double quotes a backslash is special: use / or single quotes."),
    (r"=\s*[^\W\d]", "Put text in double quotes."),
    (r"^[^=]*:", "Write key = value."),
    (r"^\s*\[(press|pulse)\]", "For more than one, write [[press]] or [[pulse]] each time."),
]


def decode(data: bytes) -> str:
    """UTF-8, 16 or 32 with or without a mark, or else the Western Windows code page."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) // 4:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = data.decode(encoding, "replace") if encoding else _mostly_utf8(data)
    if "\0" in text:
        raise InputError("this is not a text file; an experiment is written in TOML")
    return unicodedata.normalize("NFC", text).replace("\r\n", "\n").replace("\r", "\n")


def _mostly_utf8(data: bytes) -> str:
    """Byte by byte, so that one stray character does not garble the names in the rest."""
    strays = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
    return data.decode("utf-8-sig", "surrogateescape").translate(strays)


def parse_toml(text: str) -> dict[str, object]:
    if found := _COMMAS_IN_LIST.search(text):
        line = text.count("\n", 0, found.end()) + 1
        raise InputError(
            f"line {line}: [{found[1][:60]}] seems to have a decimal comma. Write a point in each "
            "number, and a comma and a space between numbers."
        )
    try:
        return _loads(text)
    except ValueError:
        tidied = _CAPITALISED.sub(lambda m: m[0].lower(), text.translate(_TYPOGRAPHY))
    try:
        return _loads(tidied)
    except ValueError as error:
        raise InputError(_explain(error, tidied)) from None


def parse_value(text: str) -> object:
    """The value of a `--set`: as in TOML, but text needs no quotes."""
    try:
        document = _loads(f"value = {text}")
    except ValueError:
        return text.strip()
    return document["value"] if len(document) == 1 else text


def _loads(text: str) -> dict[str, object]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("brackets are nested too deeply") from None


def _explain(error: ValueError, text: str) -> str:
    found = re.fullmatch(r"(.*) \(at (?:line (\d+), column \d+|end of document)\)", str(error))
    if not found:
        return f"not valid TOML: {error}"
    lines = text.split("\n")
    number = int(found[2]) if found[2] else len(text.rstrip().split("\n"))
    line = lines[number - 1].strip()
    hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), f"{found[1]}.")
    if "overwrite" in found[1]:
        hint = "This key is given twice."
    return f"line {number}: cannot read {shown(line)}. {hint}"
