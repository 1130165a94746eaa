"""What to write instead, where an experiment's text is no TOML or its numbers are ambiguous."""

import re

from hpcsim.errors import InputError, shown

WHOLE_KEYS = r"(?i:size|steps|replicas|seed|at|count|every|bins|tile|snapshot_replicas)"

_THOUSANDS = re.compile(r"\d,0\d\d\b")  # no list has a number that starts with 0
_NO_COMMAS = "Write thousands with no comma, as in 1000, and decimals with a point."
_HINTS = [
    (_THOUSANDS.pattern, _NO_COMMAS),
    (
        r"=\s*(c|seq|range|list|linspace|np\.\w+)\(",
        "Write a list in square brackets, or a range as { from = 0, to = 1, step = 0.1 }.",
    ),
    (
        r"^(from \S+ )?import ",
        'This is Python. Name it in a .toml file, as model = "rules.py:MyModel".',
    ),
    (r"=\s*-?[\d.]+,\s*[\d.]", "Put a list in square brackets, and write numbers with a point."),
    (r"=\s*[\d.]+\s*(:|\.\.|to\s)", "Write a range as { from = 0, to = 1, step = 0.1 }."),
    (r"=\s*\d+\s*(\^|\*\*)", "Write the number out, or as in 1e6."),
    (r"=\s*\d+( \d{3})+", "Write a number without spaces."),
    (r"=\s*[\d.]+\s*/\s*[\d.]", "Write a fraction as a decimal, as in 0.25."),
    (r"[=\[,]\s*-?\.\d", "Write a digit before the point, as in 0.5."),
    (r"=\s*-?\d+\.\s*(#|$)", "Write a digit after the point, as in 1.0."),
    (r"=\s*[\d.]+\s*%", "Write a fraction, as in 0.2, not a percentage."),
    (r"=\s*\d+\s*[x\u00d7]\s*\d+", "Write a size as [rows, columns]."),
    (r"=\s*\"[^\"]*\\", "In double quotes a backslash is special: use / or single quotes."),
    (r"[=\[]\s*[^\W\d][^=\]]*(,|$)|=\s*\[?\s*[^\W\d]", "Put text in double quotes."),
    (r"^[^=]*:", "Write key = value."),
    (r"^\s*\[(press|pulse)\]", "For more than one, write [[press]] or [[pulse]] each time."),
]
_COMMAS_IN_LIST = re.compile(r"^[^#\n]*\[\s*(\d+,\d+(?:[,;] +\d+(?:,\d+)?)+)\s*\]", re.MULTILINE)


def refuse_commas_in_file(text: str) -> None:
    """Refuse decimal commas in a list, since TOML would read [0,5, 1,5] as four numbers."""
    if found := _COMMAS_IN_LIST.search(text):
        line = text.count("\n", 0, found.end()) + 1
        raise InputError(
            f"line {line}: [{found[1][:60]}] has a comma within a number. Write a point for a "
            "decimal comma, nothing between thousands, and a comma and a space between numbers."
        )


def refuse_commas_in_value(text: str) -> None:
    """Refuse a list or a table whose numbers seem to have commas between the thousands."""
    if text.lstrip().startswith(("[", "{")) and _THOUSANDS.search(text):
        raise InputError(f"cannot read {shown(text)}. {_NO_COMMAS}")


def thousands_note(text: str) -> str | None:
    """Return a note if the text may be meant as thousands, since some write those as 1.000."""
    odd = re.search(rf"(?:^\s*|\.)({WHOLE_KEYS} *= *(\d+)\.000)\b", text, re.MULTILINE)
    return odd and f"{odd[1]} is read as {odd[2]}. If thousands were meant, write {odd[2]}000"


def comma_advice(number: str, whole: bool) -> str | None:
    """Say what to write for a number with commas in it, or None if it looks like a list."""
    thousands = re.fullmatch(r"-?[1-9]\d{0,2}(,\d{3})+", number)
    decimal = re.fullmatch(r"-?\d+,\d+", number) and not whole and not number.endswith(",000")
    plain, pointed = number.replace(",", ""), number.replace(",", ".")
    if thousands:
        return f"Write {plain}, with no comma for thousands" + (
            f", or {pointed} if that is a decimal comma." if decimal else "."
        )
    return f"That is a decimal comma: write {pointed}." if decimal else None


def explain_syntax(error: ValueError, text: str) -> str:
    """Turn an error of the TOML parser into the line at fault and a hint."""
    found = re.fullmatch(r"(.*) \(at (?:line (\d+), column \d+|end of document)\)", str(error))
    if not found:
        return f"not valid TOML: {error}"
    lines = text.split("\n")
    number = int(found[2]) if found[2] else len(text.rstrip().split("\n"))
    line = lines[number - 1].strip()
    hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), f"{found[1]}.")
    if written := re.search(rf"({WHOLE_KEYS})?\s*=\s*(-?\d+(,\d+)+)\s*(#|}}|$)", line):
        hint = comma_advice(written[2], whole=bool(written[1])) or hint
    if "overwrite" in found[1]:
        hint = "This key is given twice."
    return f"line {number}: cannot read {shown(line)}. {hint}"
