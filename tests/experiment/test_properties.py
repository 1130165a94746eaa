"""The parsers accept whatever is valid, and meet everything else with an InputError."""

import contextlib
import math
import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpcsim
from experiments import AWKWARD
from hpcsim.decoding import decode
from hpcsim.engines.reactions.network import parse_reaction
from hpcsim.experiment import parsing
from hpcsim.experiment.text import parse_toml, parse_value
from hpcsim.formulas.language import Vocabulary, parse
from hpcsim.formulas.terms import with_parameters
from hpcsim.units import parse_duration

WORDS = st.sampled_from(
    [
        *parsing.TOP_LEVEL,
        *(key for keys in parsing.SUBKEYS.values() for key in keys),
        *[
            "from",
            "to",
            "count",
            "together",
            "m",
            "n",
            "H",
            "birth",
            "prey",
            "A",
            "1",
            "2",
            "0",
            "",
        ],
        *["tiled", "well-mixed", "cyclic", "reactions", "inf", "A -> B @ birth"],
    ]
)
KEYS = st.lists(WORDS, min_size=1, max_size=3).map(".".join)
LEAVES = (
    WORDS
    | st.text(max_size=8)
    | st.booleans()
    | st.floats()
    | st.integers()
    | st.integers(-2, 30)
    | st.dates()
)
VALUES = st.recursive(
    LEAVES,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=6,
)
PIECES = [
    "k",
    "lambda",
    "1",
    "0",
    "9",
    "1e308",
    ".",
    " ",
    "+",
    "-",
    "*",
    "**",
    "^",
    "/",
    "(",
    ")",
    "_0",
    "j",
    "²",
    ",",
    "'",
    "é",
]
TEXT = st.lists(st.sampled_from(PIECES), max_size=14).map("".join)


@settings(max_examples=600)
@given(
    st.sampled_from(list(AWKWARD)),
    st.dictionaries(KEYS, VALUES, min_size=1, max_size=2),
    st.sampled_from(["file", "set", "sweep"]),
)
def test_any_document_is_planned_or_refused(model, changes, how):
    sweep = {"sweep": {key: [value] for key, value in changes.items()}}
    document = AWKWARD[model] | {"file": changes, "sweep": sweep, "set": {}}[how]
    with contextlib.suppress(hpcsim.InputError):
        assert hpcsim.plan(document, overrides=changes if how == "set" else None).seconds > 0


VALID = {
    "size": st.integers(50, 300) | st.lists(st.integers(50, 99), min_size=2, max_size=2),
    "steps": st.integers(24, 10**5),
    "replicas": st.integers(1, 1000),
    "seed": st.integers(0, 2**64 - 1),
    "stop": st.sampled_from(["never", "any-extinct"]),
    "record.every": st.integers(1, 50),
    "pulse.1.remove": st.floats(0, 1),
    "pulse.1.at": st.integers(0, 23),
    "update.tile": st.integers(2, 200),
}


@settings(max_examples=150)
@given(st.sampled_from(list(AWKWARD)), st.fixed_dictionaries({}, optional=VALID), st.booleans())
def test_any_valid_change_is_planned(model, changes, swept):
    document = AWKWARD[model] | {"initial": {}}
    given = {f"sweep.{key}": [value] for key, value in changes.items()} if swept else changes
    plan = hpcsim.plan(document, overrides=given)
    assert plan.replicas == plan.points * changes.get("replicas", 3)
    assert f"{changes.get('steps', 24):,} steps" in str(plan)


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.text(st.characters(categories=["L", "N", "P", "S"]), max_size=20),
)
def test_any_encoding_line_ending_and_comment_gives_the_same_document(encoding, ending, comment):
    clean = hpcsim.show_preset("itoh-press")
    saved = f"{clean}# {comment}\n".replace("\n", ending).encode(encoding)
    assert parse_toml(decode(saved).text) == tomllib.loads(clean)


@settings(max_examples=300)
@given(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]), st.text("β−→∅兔狼ÄÉé°“ =-,01ab\n"))
def test_text_in_any_alphabet_is_decoded_exactly(encoding, text):
    assert decode(f"{text}\n".encode(encoding)).text == f"{text}\n"


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf16_with_no_mark_is_refused(encoding):
    with pytest.raises(hpcsim.InputError, match="no byte-order mark"):
        decode(hpcsim.show_preset("itoh-press").encode(encoding))


@settings(max_examples=300)
@given(
    st.binary(max_size=20) | st.text("[]{}=,.\"'\n\\ 01eax#", max_size=20).map(str.encode),
    st.integers(0, 400),
)
def test_any_bytes_in_a_file_are_read_or_refused(junk, at):
    clean = hpcsim.show_preset("itoh-press").encode()
    with contextlib.suppress(hpcsim.InputError):
        assert isinstance(parse_toml(decode(clean[:at] + junk + clean[at:]).text), dict)
    assert parse_value(junk.decode("latin-1")) is not None


@settings(max_examples=1000)
@given(TEXT | st.text(max_size=20))
def test_any_rate_is_a_number_or_refused(text):
    with contextlib.suppress(hpcsim.InputError):
        reaction = parse_reaction(f"A -> B @ {text}", ["A", "B"], ["k", "lambda"])
        rate = reaction.rate_at({"k": 2.0, "lambda": -0.5}, (4, 6))
        assert isinstance(rate, tuple) or 0 <= rate <= 1e6


def value(text, parameters):
    return with_parameters(parse(text, Vocabulary("rate", tuple(parameters))).term, parameters)


def _joined(parts):
    (left, x), sign, (right, y) = parts
    return f"({left}) {sign} ({right})", {
        "+": x + y,
        "-": x - y,
        "*": x * y,
        "/": x / y if y else math.nan,
    }[sign]


TERMS = st.recursive(
    st.just(("lambda", 0.3)) | st.floats(0.01, 100).map(lambda x: (repr(x), x)),
    lambda inner: st.tuples(inner, st.sampled_from("+-*/"), inner).map(_joined),
    max_leaves=8,
)


@given(TERMS.filter(lambda term: not math.isnan(term[1])))
def test_arithmetic_is_evaluated_rightly(term):
    assert value(term[0], {"lambda": 0.3}) == term[1]
    if 0 <= term[1] <= 1e6:
        reaction = parse_reaction(f"A -> B @ {term[0]}", ["A", "B"], ["lambda"])
        assert reaction.rate_at({"lambda": 0.3}, (4, 6)) == term[1]


def test_powers_bind_tighter_than_products():
    assert value("3 * 2^3 - 2**2", {}) == 20


@pytest.mark.parametrize(
    "text",
    [
        "open('x')",
        "9**9**9",
        "__import__('os')",
        "k.real",
        "k(1)",
        "1j",
        "(-1)**0.5",
        "1" * 400,
        "(" * 400 + "1" + ")" * 400,
    ],
)
def test_code_and_explosions_are_refused(text):
    with pytest.raises(hpcsim.InputError):
        value(text, {"k": 1.0, "open": 1.0})


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("90", 90),
        ("1.5m", 90),
        ("1h30m", 5400),
        ("2 hours", 7200),
        ("1:30", 90),
        ("1:30:00", 5400),
        ("1-12:00:00", 129_600),
    ],
)
def test_durations(text, seconds):
    assert parse_duration(text, "--max-time") == seconds


@pytest.mark.parametrize("text", ["", "-5", "nan", "soon", "1,5h", "1-12:00"])
def test_unclear_durations_are_refused(text):
    with pytest.raises(hpcsim.InputError, match="--max-time"):
        parse_duration(text, "--max-time")
