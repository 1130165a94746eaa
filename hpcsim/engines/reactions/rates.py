"""Rate expressions: arithmetic on numbers and parameters. They are parsed, never executed."""

import ast
import math
import operator
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from hpcsim.errors import InputError, choose_name, shown

LONGEST = 1000
DEEPEST = 50

_Operator = Callable[[float], float] | Callable[[float, float], float]
_OPERATORS: dict[type, _Operator] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_ALLOWED = "a rate may hold only numbers, parameters, + - * / ** and brackets"


class _Operation(NamedTuple):
    function: _Operator
    operands: "tuple[Term, ...]"


Term = float | str | _Operation  # a str is a parameter's name


@dataclass(frozen=True)
class Rate:
    text: str
    term: Term

    @property
    def names(self) -> set[str]:
        return _names(self.term)

    def value(self, values: Mapping[str, float]) -> float:
        try:
            return _evaluate(self.term, values)
        except ZeroDivisionError:
            raise InputError(f"the rate {shown(self.text)} divides by zero") from None
        except OverflowError:
            raise InputError(f"the rate {shown(self.text)} is too large") from None
        except ValueError:
            raise InputError(f"the rate {shown(self.text)} is not a real number") from None


def parse_rate(text: str, parameters: Iterable[str]) -> Rate:
    text = " ".join(text.split())
    if len(text) > LONGEST:
        raise InputError(f"the rate is longer than the limit of {LONGEST} characters")
    if re.search(r"\d,\d", text):
        raise InputError(
            f"the rate {shown(text)} has a comma: write a point for a decimal comma, and nothing "
            "between thousands"
        )
    if re.search(r"[^\w .+\-*/^()]", text):
        raise InputError(f"cannot read the rate {shown(text)}: {_ALLOWED}")

    # Names are numbered first, so that a parameter may be called `lambda`.
    words: list[str] = []

    def number(match: re.Match[str]) -> str:
        words.append(match[0])
        return f"_{len(words) - 1}"

    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(_NAME.sub(number, text).replace("^", "**"), mode="eval").body
        return Rate(text, _term(tree, words, list(parameters), 0))
    except (SyntaxError, RecursionError, MemoryError, OverflowError):
        raise InputError(f"cannot read the rate {shown(text)}: {_ALLOWED}") from None


def _term(node: ast.expr, words: list[str], parameters: list[str], depth: int) -> Term:
    if depth > DEEPEST:
        raise InputError(f"the rate is nested deeper than the limit of {DEEPEST} operations")
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name(id=name) if name[1:].isdigit():
            return choose_name(
                words[int(name[1:])], parameters, "the rate has the unknown parameter"
            )
        case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
            operands = [operand]
            function = _OPERATORS[type(sign)]
        case ast.BinOp(left=left, op=operation, right=right) if type(operation) in _OPERATORS:
            operands = [left, right]
            function = _OPERATORS[type(operation)]
        case _:
            raise SyntaxError
    return _Operation(function, tuple(_term(one, words, parameters, depth + 1) for one in operands))


def _evaluate(term: Term, values: Mapping[str, float]) -> float:
    if isinstance(term, _Operation):
        return float(term.function(*(_evaluate(operand, values) for operand in term.operands)))
    return float(values[term]) if isinstance(term, str) else term


def _names(term: Term) -> set[str]:
    if isinstance(term, _Operation):
        return set().union(*map(_names, term.operands))
    return {term} if isinstance(term, str) else set()
