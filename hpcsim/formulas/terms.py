"""A formula as a tree, in which whatever is constant is worked out as soon as it is known."""

import math
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Literal, NamedTuple

from hpcsim.errors import InputError

# Of a formula with the formulas of its parameters written out.
LARGEST = 2000
DEEPEST = 200

# Below 0 by no more than this, a number under a root is taken for a rounded 0.
ROUNDING = 1e-12


class Leaf(NamedTuple):
    """`neighbours` and `count` are the whole numbers behind `near` and `density`.

    A map's name is a `parameter` until its formula or its `file` is put in. A `covariate` stands
    for a part of a rate that depends on the place alone.
    """

    kind: Literal[
        "parameter", "t", "near", "density", "neighbours", "count", "sites",
        "row", "column", "rows", "columns", "file", "random", "covariate",
    ]  # fmt: skip
    which: str | int = 0  # a name, a species, or a covariate's number


class Operation(NamedTuple):
    name: str
    operands: "tuple[Term, ...]"
    size: int  # operations in all
    depth: int


Term = float | Leaf | Operation
Stored = float | list["Stored | str"]

TIME = Leaf("t")

ONE_OPERAND: dict[str, Callable[[float], float]] = {
    "negative": operator.neg,
    "not": operator.not_,
    "abs": abs,
    "exp": math.exp,
    "log": math.log,
    "sqrt": lambda x: math.sqrt(0 if -ROUNDING <= x < 0 else x),
    "sin": math.sin,
    "cos": math.cos,
    "tanh": math.tanh,
    "floor": math.floor,
}
TWO_OPERANDS: dict[str, Callable[[float, float], float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": math.pow,
    "min": min,
    "max": max,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "and": lambda a, b: bool(a and b),
    "or": lambda a, b: bool(a or b),
}
LOGIC = "<", "<=", ">", ">=", "==", "!=", "and", "or", "not"


class Undefined(InputError):
    """The message completes "the formula ..."."""


def join(name: str, *operands: Term) -> Operation:
    """Make an operation on some operands."""
    inner = [one for one in operands if isinstance(one, Operation)]
    size, depth = sum(one.size for one in inner), max((one.depth for one in inner), default=0)
    return Operation(name, operands, size + 1, depth + 1)


def substitute(term: Term, meanings: Mapping[Leaf, Term]) -> Term:
    """Put other terms in place of some leaves. The result is a float if no unknown is left."""
    if not isinstance(term, Operation):
        return meanings.get(term, term) if isinstance(term, Leaf) else term
    operands = [substitute(operand, meanings) for operand in term.operands]
    numbers = [operand for operand in operands if isinstance(operand, float)]
    if len(numbers) < len(operands):
        return join(term.name, *operands)
    if any(map(math.isnan, numbers)):  # a comparison or `min` would hide it
        return math.nan
    try:
        if len(numbers) == 1:
            return float(ONE_OPERAND[term.name](*numbers))
        return float(TWO_OPERANDS[term.name](*numbers))
    except ZeroDivisionError:
        raise Undefined("divides by zero") from None
    except OverflowError:
        raise Undefined("is too large") from None
    except ValueError:
        raise Undefined("is not a real number") from None


def with_parameters(term: Term, values: Mapping[str, Term | None]) -> Term:
    """Put the parameters' values or terms into a term."""
    meanings = {}
    for name in parameters_in(term):
        if (value := values[name]) is None:
            raise Undefined(f"uses {name}, which has no value")
        meanings[Leaf("parameter", name)] = value if isinstance(value, tuple) else float(value)
    term = substitute(term, meanings)
    if isinstance(term, Operation) and (term.size > LARGEST or term.depth > DEEPEST):
        raise Undefined(
            f"is past the limit of {LARGEST:,} operations, or {DEEPEST} within each other, once "
            "the formulas of its parameters are written out"
        )
    return term


def with_shape(term: Term, shape: tuple[int, int]) -> Term:
    """Put the lattice's numbers of rows and columns into a term."""
    return substitute(term, {Leaf("rows"): float(shape[0]), Leaf("columns"): float(shape[1])})


def leaves(term: Term) -> Iterator[Leaf]:
    """Yield every leaf of a term, as often as it occurs."""
    if isinstance(term, Leaf):
        yield term
    for operand in term.operands if isinstance(term, Operation) else ():
        yield from leaves(operand)


def parameters_in(term: Term) -> list[str]:
    """List the parameters that a term names."""
    return sorted({str(leaf.which) for leaf in leaves(term) if leaf.kind == "parameter"})


def species_in(term: Term, kind: str) -> tuple[int, ...]:
    """Return the species of a term's leaves of one kind."""
    return tuple(sorted({int(leaf.which) for leaf in leaves(term) if leaf.kind == kind}))


def follows_time(term: Term) -> bool:
    """Say whether a term depends on the time."""
    return TIME in leaves(term)


def degree(term: Term, kind: str) -> float:
    """Return the term's degree as a polynomial in such leaves. It is infinite if it is none."""
    if not isinstance(term, Operation):
        return isinstance(term, Leaf) and term.kind == kind
    degrees = [degree(operand, kind) for operand in term.operands]
    if term.name in ("+", "-", "negative") or (term.name == "/" and not degrees[1]):
        return max(degrees)
    return sum(degrees) if term.name == "*" or not any(degrees) else math.inf


def jumps_with(term: Term, kind: str) -> bool:
    """Say whether such a leaf stands within a comparison, or under `and`, `or` or `not`."""
    if not isinstance(term, Operation):
        return False
    if term.name in LOGIC:
        return any(leaf.kind == kind for leaf in leaves(term))
    return any(jumps_with(operand, kind) for operand in term.operands)


def stored(term: Term) -> Stored:
    """Return it as the results file has it: a number, ["t"], ["near", 1], or ["*", one, other]."""
    if isinstance(term, Operation):
        return [term.name, *map(stored, term.operands)]
    if isinstance(term, Leaf):
        kind = "feature" if term.kind == "covariate" else term.kind
        return ["t"] if term == TIME else [kind, term.which]
    return term
