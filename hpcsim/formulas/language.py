"""From the text of a formula to its tree. It is parsed, and never executed.

Python's parser knows the precedence of the operators. It is given a copy in which each word is
only a number, so that a parameter may be called `lambda` and a species `E. coli`.
"""

import ast
import functools
import math
import re
import warnings
from collections.abc import Mapping
from typing import NamedTuple

from hpcsim.errors import InputError, match_name, shown, suggestion
from hpcsim.formulas.terms import TIME, Leaf, Operation, Term, join

LONGEST = 1000
DEEPEST = 50

_CONSTANTS: dict[str, Term] = {"t": TIME, "pi": math.pi}
_PLACES: dict[str, Term] = {
    "row": Leaf("row"), "column": Leaf("column"), "rows": Leaf("rows"), "columns": Leaf("columns"),
}  # fmt: skip
_OF_MAPS = {
    "random": (0, "no number"),
    "fractal": (1, "one number"),
    "top": (2, "a map and a share"),
    "distance": (1, "one map"),
}
_FUNCTIONS = ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "min", "max")
_KEYWORDS = ("and", "or", "not")
_OPERATORS = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "**",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.USub: "negative",
    ast.Not: "not",
    ast.And: "and",
    ast.Or: "or",
}

_WORD = re.compile(r"(?<![\w.])[^\W\d]\w*")
_TOKEN = re.compile(rf"(?P<word>{_WORD.pattern})(?P<call> ?\()?|[<>=!]=|.")
_TYPOGRAPHY = str.maketrans("\N{MINUS SIGN}×·÷", "-**/")
_SPELT = {"^": "**", "≤": "<=", "≥": ">=", "≠": "!="}
_INSTEAD = {"=": "==", "&": "and", "|": "or", "!": "not", "[": "(", "{": "(", "ln": "log"}
_MEANT = {
    "time": "The time is t",
    "e": "Write exp(x) for e**x",
    "²": "Write **2",
    "³": "Write **3",
    "if": "For 'a if x > 1 else b', write a*(x > 1) + b*(x <= 1)",
}
_COMMA = "Write a point for a decimal comma, and nothing between thousands"


class Formula(NamedTuple):
    text: str
    term: Term


class Vocabulary(NamedTuple):
    """What a formula may speak of."""

    noun: str  # what messages call it
    parameters: tuple[str, ...]
    species: tuple[tuple[str, int], ...] = ()  # words for `near` and `density`, if those apply
    owner: str = ""  # of a formula that is a map, and which keys its random numbers


@functools.lru_cache(maxsize=4096)  # every point of a sweep asks again
def parse(text: str, vocabulary: Vocabulary) -> Formula:
    """Read a formula that may use this vocabulary."""
    text = " ".join(text.split())
    if len(text) > LONGEST:
        raise InputError(f"the {vocabulary.noun} is longer than the limit of {LONGEST} characters")
    reader = _Reader(text, vocabulary)
    return Formula(reader.text, reader.read())


def words_in(text: str) -> list[str]:
    """List the words of a formula's text."""
    return _WORD.findall(text)


class _Reader:
    def __init__(self, text: str, vocabulary: Vocabulary) -> None:
        self.text, self._mentions = text.translate(_TYPOGRAPHY), 0
        self._noun, self._parameters, _, self._owner = vocabulary
        self._constants = _CONSTANTS | (_PLACES if self._owner or vocabulary.species else {})
        self._species = {
            " ".join(word.split()).translate(_TYPOGRAPHY): k for word, k in vocabulary.species
        }
        # In plain arithmetic on parameters, their letter case is forgiven even where that makes
        # one of the language's own words: there `t` is the parameter T.
        self._arithmetic = (
            bool(self._species)
            and not re.search(r"[^\w .+\-*/^()]|\w ?\(", self.text)
            and all(match_name(word, self._parameters) for word in words_in(self.text))
        )
        self._copy = ""
        self._places: list[tuple[int, int]] = []  # in the text, of each character of the copy
        self._meanings: list[Term | str] = []  # of the numbered words; a str is a function

    def read(self) -> Term:
        """Parse the text into a term."""
        self._number_words()
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(self._copy, mode="eval").body
        except SyntaxError as error:
            raise self._explain(error) from None
        except (RecursionError, MemoryError):
            raise self._too_deep() from None
        return self._term(tree, 0)

    def _number_words(self) -> None:
        at = 0
        while token := _TOKEN.match(self.text, at):
            word, end = token["word"], token.end("word") if token["word"] else token.end()
            if not word:
                piece = self._sign(token[0], at)
            elif (piece := word.lower()) in _KEYWORDS and not match_name(word, self._parameters):
                pass
            else:
                meaning: Term | str
                if not token["call"]:
                    meaning = self._value(word, at)
                elif piece in ("near", "density"):
                    meaning, end = self._share(piece, at, token.end())
                else:
                    meaning = self._function(word, at)
                piece = f"_{len(self._meanings)}"
                self._meanings.append(meaning)
            self._copy += piece
            self._places += [(at, end)] * len(piece)
            at = end

    def _sign(self, sign: str, at: int) -> str:
        if sign in _SPELT or len(sign) == 2 or re.fullmatch(r"[\w .,+\-*/()<>]", sign, re.ASCII):
            return _SPELT.get(sign, sign)
        advice = f"Write {_INSTEAD[sign]}" if sign in _INSTEAD else "Put * between factors"
        if sign not in _INSTEAD and not sign.isalpha():
            advice = "The operators are + - * / ** < <= > >= == != and or not"
        raise self._mistake(f"has the sign {shown(sign)}", at, at + 1, advice)

    def _value(self, word: str, at: int) -> Term:
        name, end = match_name(word, self._parameters), at + len(word)
        if name and (name == word or self._arithmetic or word not in self._constants):
            return Leaf("parameter", name)
        if word in self._species or (
            word not in self._constants and match_name(word, self._species)
        ):
            advice = f"Write near({word}) or density({word})"
            raise self._mistake(f"has the species {shown(word)} by itself", at, end, advice)
        if word == "t" and self._owner:
            advice = "A map follows the time through a parameter that does"
            raise self._mistake("has t", at, end, advice)
        if word in _PLACES and word not in self._constants:
            raise self._mistake(f"has {word}", at, end, "A parameter is the same at every site")
        if word in self._constants or word.lower() in ("pi", "π"):
            return self._constants.get(word, math.pi)
        if word in (*_FUNCTIONS, "near", "density"):
            raise self._mistake(f"has {word} without brackets", at, end, f"Write {word}(...)")
        advice = suggestion(word, dict.fromkeys([*self._parameters, *self._constants]))
        advice = _MEANT.get(word.lower(), advice)
        raise self._mistake(f"has the unknown parameter {shown(word)}", at, end, advice)

    def _function(self, word: str, at: int) -> str:
        if word.lower() in _FUNCTIONS or (word.lower() in _OF_MAPS and self._owner):
            return word.lower()
        if word.lower() in _OF_MAPS:
            advice = "It makes a map: name that under [maps], and use the name in a rate"
            raise self._mistake(f"has {word}", at, at + len(word), advice)
        if word in _INSTEAD:
            advice = f"Write {_INSTEAD[word]}"
        elif word in self._constants or match_name(word, self._parameters):
            advice = f"To multiply, write {word}*("
        else:
            advice = suggestion(word, [*_FUNCTIONS, *("near", "density") * bool(self._species)])
        raise self._mistake(f"has the unknown function {shown(word)}", at, at + len(word), advice)

    def _share(self, function: str, at: int, start: int) -> tuple[Leaf, int]:
        """Read `near` or `density`, and say where it ends.

        A species' name may hold brackets itself.
        """
        if not self._species:
            advice = "Only the rate of a reaction can depend on the lattice"
            raise self._mistake(f"has {function}", at, at + len(function), advice)
        ends = [k for k in range(start, len(self.text)) if self.text[k] == ")"]
        if not ends:
            raise self._mistake("has a bracket that is never closed", start - 1, start)
        for end in ends:
            word = self.text[start:end].strip()
            if name := match_name(word, self._species) or match_name(
                word.strip("'\""), self._species
            ):
                return Leaf(
                    "near" if function == "near" else "density", self._species[name]
                ), end + 1
        word = self.text[start : ends[0]].strip()
        advice = suggestion(word, _first_words(self._species))
        if any(match_name(part.strip(), self._species) for part in re.split("[,+]", word)):
            advice = f"It takes one species: for two, write {function}(A) + {function}(B)"
        raise self._mistake(f"has the unknown species {shown(word)}", start, ends[0], advice)

    def _term(self, node: ast.expr, depth: int) -> Term:
        def inner(node: ast.expr) -> Term:
            return self._term(node, depth + 1)

        def chain(name: str, terms: list[Term]) -> Term:
            return functools.reduce(functools.partial(join, name), terms)

        if depth > DEEPEST:
            raise self._too_deep()
        term: Term
        match node:
            case ast.Constant(value=int() | float() as number):
                if isinstance(number, int) and number > 10**308:
                    raise self._mistake("has a number that is too large", *self._place(node))
                term = float(number)
            case ast.Name() if not isinstance(meaning := self._meaning(node), str):
                term = meaning
            case ast.UnaryOp(op=ast.UAdd()):
                term = inner(node.operand)
            case ast.UnaryOp() if type(node.op) in _OPERATORS:
                term = join(_OPERATORS[type(node.op)], inner(node.operand))
            case ast.BinOp() if type(node.op) in _OPERATORS:
                term = join(_OPERATORS[type(node.op)], inner(node.left), inner(node.right))
            case ast.BoolOp():
                term = chain(_OPERATORS[type(node.op)], [*map(inner, node.values)])
            case ast.Compare() if all(type(sign) in _OPERATORS for sign in node.ops):
                sides = [*map(inner, [node.left, *node.comparators])]
                signs = enumerate(_OPERATORS[type(sign)] for sign in node.ops)
                term = chain("and", [join(sign, *sides[k : k + 2]) for k, sign in signs])
            case ast.Call(func=ast.Name() as name, keywords=[]) if (
                function := self._meaning(name)
            ) in _FUNCTIONS:
                self._check_arguments(function := str(function), node)
                operands = [*map(inner, node.args)]
                term = chain(function, operands) if operands[1:] else join(function, *operands)
            case ast.Call(func=ast.Name() as name, keywords=[]) if (
                function := self._meaning(name)
            ) in _OF_MAPS:
                term = self._of_maps(str(function), node, [*map(inner, node.args)])
            case ast.Tuple(elts=[first, *_]):
                at = self.text.index(",", self._place(first)[1] - 1)
                raise self._mistake("has a comma", at, at + 1, _COMMA)
            case ast.BinOp():  # such as // or <<
                between = self._place(node.left)[1], self._place(node.right)[0]
                raise self._mistake("has an unknown operator", *between)
            case ast.Call():
                raise self._mistake(
                    "lacks an operator", *self._place(node), "Put * between factors"
                )
            case _:
                raise self._mistake("cannot be read", *self._place(node))
        # A chain of comparisons repeats its inner sides, so nesting them doubles the size.
        if isinstance(term, Operation) and (term.depth > DEEPEST or term.size > LONGEST):
            raise self._too_deep()
        return term

    def _of_maps(self, function: str, call: ast.Call, operands: list[Term]) -> Term:
        """Apply a function of maps. Each mention of a random one has random numbers of its own."""
        if len(operands) != _OF_MAPS[function][0]:
            place, advice = self._place(call), f"It takes {_OF_MAPS[function][1]}"
            raise self._mistake(f"has a wrong {function}(...)", *place, advice)
        if function == "distance":  # the leaf ties it to the place, even if its map is a constant
            return join(function, Leaf("row"), *operands)
        self._mentions += 1
        mention = Leaf("random", f"{self._owner} {self._mentions}")
        return join(function, mention, *operands) if operands else mention

    def _meaning(self, name: ast.Name) -> Term | str:
        if not re.fullmatch(r"_\d+", name.id) or int(name.id[1:]) >= len(self._meanings):
            raise self._mistake("cannot be read", *self._place(name))
        return self._meanings[int(name.id[1:])]

    def _check_arguments(self, function: str, call: ast.Call) -> None:
        place, given, several = self._place(call), len(call.args), function in ("min", "max")
        if given > 1 + several and re.search(r"\d,\d", self.text[slice(*place)]):
            spaces = ". Put a space after each comma that parts two numbers" * several
            raise self._mistake("has a comma between digits", *place, _COMMA + spaces)
        if given < 2 if several else given != 1:
            takes = "two or more numbers" if several else "one number"
            cause = f"has too {'few' if given < 1 + several else 'many'} numbers in {function}(...)"
            raise self._mistake(cause, *place, f"It takes {takes}")

    def _explain(self, error: SyntaxError) -> InputError:
        opened = []
        for place, sign in zip(self._places, self._copy, strict=True):
            if sign == "(":
                opened.append(place)
            elif sign == ")" and not opened:
                return self._mistake("closes a bracket that was never opened", *place)
            elif sign == ")":
                opened.pop()
        if opened:
            return self._mistake("has a bracket that is never closed", *opened[-1])
        if "too many nested" in error.msg:
            return self._too_deep()
        if not self._places:
            return InputError(f"the {self._noun} is missing")
        if comma := re.search(r"^[^(]*\d(,)\d", self.text):
            return self._mistake("has a comma", *comma.span(1), _COMMA)
        if gap := re.search(r"(?:[\d.)] ?(?=_)|[\d.)] (?=[\d.])|\)(?=[\d.]))", self._copy):
            return self._mistake(
                "lacks an operator", *self._places[gap.end()], "Put * between factors"
            )
        at = error.offset - 1 if error.offset else len(self._places)
        if at >= len(self._places):
            return self._mistake("breaks off", len(self.text), len(self.text))
        joined = "Put * between factors" * ("literal" in error.msg and "zeros" not in error.msg)
        return self._mistake("cannot be read", *self._places[at], joined)

    def _place(self, node: ast.expr) -> tuple[int, int]:
        return self._places[node.col_offset][0], self._places[(node.end_col_offset or 0) - 1][1]

    def _too_deep(self) -> InputError:
        return InputError(
            f"the {self._noun} is nested deeper than the limit of {DEEPEST} operations"
        )

    def _mistake(self, cause: str, start: int, end: int, advice: str = "") -> InputError:
        before, wrong, after = self.text[:start], self.text[start:end], self.text[end:]
        marked = (
            f"{'...' * (len(before) > 30)}{before[-30:]}»{wrong[:40]}«{after[:30]}"
            f"{'...' * (len(after) > 30)}"
        )
        marked = "".join(sign if sign.isprintable() else "?" for sign in marked)
        advice = advice and f" . {advice.removesuffix('.')}.".lstrip()
        return InputError(f"the {self._noun} {cause} at character {start + 1}: {marked}{advice}")


def _first_words(species: Mapping[str, int]) -> list[str]:
    """Return one name for each, without the signs that stand for the background."""
    return list({k: word for word, k in species.items()}.values())
