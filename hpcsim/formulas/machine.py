"""Working a formula out in compiled code: its value, or bounds on it over a box of its variables.

A formula is data to these kernels, a program for a stack machine, so a new one compiles nothing.
Arithmetic is IEEE's, in which 1/0 is infinite, but NaN passes through every operation.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from hpcsim.formulas.terms import DEEPEST, ONE_OPERAND, ROUNDING, TWO_OPERANDS, Leaf, Term, join
from hpcsim.kernels.aliases import Array
from hpcsim.kernels.calls import call, entry_point
from hpcsim.kernels.jit import compiled, kernel, subroutine

Floats = NDArray[np.float64]
Interval = tuple[float, float]  # NaN if the value may be

# Where each variable stands. From SPECIES on, each species has `neighbours` and then `count`.
MOST_COVARIATES = 8
T, SITES, COVARIATES = range(3)
SPECIES = COVARIATES + MOST_COVARIATES
STACK = 2 * (DEEPEST + 100)  # rates are wrapped in a few more operations, and summed

_INSTRUCTION = np.dtype([("code", np.int32), ("variable", np.int32), ("number", np.float64)])
_CODES = {name: k for k, name in enumerate(["number", "variable", *ONE_OPERAND, *TWO_OPERANDS])}
(
    _NUMBER, _VARIABLE, _NEGATIVE, _NOT, _ABS, _EXP, _LOG, _SQRT, _SIN, _COS, _TANH, _FLOOR,
    _ADD, _SUBTRACT, _MULTIPLY, _DIVIDE, _POWER, _MIN, _MAX,
    _LESS, _AT_MOST, _MORE, _AT_LEAST, _EQUAL, _UNEQUAL, _AND, _OR,
) = _CODES.values()  # fmt: skip


@kernel
def neighbours_at(species: int) -> int:
    """Return which variable holds the number of neighbours of a species."""
    return SPECIES + 2 * species


@kernel
def count_at(species: int) -> int:
    """Return which variable holds the count of a species."""
    return SPECIES + 2 * species + 1


def assemble(term: Term) -> Array:
    """Turn a term into a program for the stack machine."""
    return np.array(list(_postfix(term)), _INSTRUCTION)


def _postfix(term: Term) -> Iterator[tuple[int, int, float]]:
    if isinstance(term, float):
        yield _NUMBER, 0, term
    elif isinstance(term, Leaf):
        k = int(term.which)
        places = {"t": T, "sites": SITES, "neighbours": neighbours_at(k), "count": count_at(k)}
        yield _VARIABLE, COVARIATES + k if term.kind == "covariate" else places[term.kind], 0
    else:
        for operand in term.operands:
            yield from _postfix(operand)
        yield _CODES[term.name], 0, 0


def bound_boxes(program: Array, lows: Floats, highs: Floats) -> Floats:
    """Bound each box from above. A box is a row of variables, and a point's bound is its value."""
    tops = np.empty(len(lows))
    compiled(_bound_boxes)(bounds_at(), program, lows, highs, np.empty(STACK), tops)
    return tops


def value_at(program: Array, time: float) -> float:
    """Return the value of a formula of the time alone."""
    variables = np.full((1, 1), float(time))
    return float(bound_boxes(program, variables, variables)[0])


def interval_of(name: str, *operands: Interval) -> Interval:
    """Return bounds on one operation."""
    term = join(name, *(Leaf("covariate", k) for k in range(len(operands))))
    lows, highs = np.zeros((2, 1, SPECIES))
    for k, (low, high) in enumerate(operands):
        lows[0, COVARIATES + k], highs[0, COVARIATES + k] = low, high
    low, high = (
        bound_boxes(assemble(one), lows, highs)[0] for one in (join("negative", term), term)
    )
    return -float(low), float(high)


def apply_to_each(name: str, *operands: Array) -> Floats:
    """Apply an operation to planes. numpy's own differ between processors in the last bit."""
    shape = np.broadcast_shapes(*(operand.shape for operand in operands))
    first, last = (np.array(np.broadcast_to(operands[k], shape), float, order="C") for k in (0, -1))
    compiled(_apply_to_each)(_CODES[name], first.reshape(-1), last.reshape(-1))
    return first


def _apply_to_each(code: int, first: Floats, last: Floats) -> None:
    for k in range(len(first)):
        first[k] = _apply(code, first[k], last[k])


def _bound_boxes(
    entry: int, program: Array, lows: Floats, highs: Floats, stack: Floats, tops: Floats
) -> None:
    for k in range(len(tops)):
        tops[k] = bounds_by(entry, program, lows[k], highs[k], stack)[1]


@functools.cache
def bounds_at() -> int:
    """Compile the machine, once for all its callers, and return its entry point."""
    return entry_point(_leave_bounds, assemble(0.0), *np.zeros((3, 1)))


@kernel
def bounds_by(entry: int, program: Array, lows: Floats, highs: Floats, stack: Floats) -> Interval:
    """Bound a formula over a box, by interval arithmetic. Of a point, both are its value."""
    call(None, entry, (program, lows, highs, stack))
    return stack[0], stack[1]


def _leave_bounds(program: Array, lows: Floats, highs: Floats, stack: Floats) -> None:
    stack[0], stack[1] = _bounds(program, lows, highs, stack)


@kernel
def _bounds(program: Array, lows: Floats, highs: Floats, stack: Floats) -> Interval:
    low, high, height = 0.0, 0.0, 0
    for step in program:
        if step.code <= _VARIABLE:
            stack[height], stack[height + 1] = low, high
            low = step.number if step.code == _NUMBER else lows[step.variable]
            high = step.number if step.code == _NUMBER else highs[step.variable]
            height += 2
            continue
        a, b, c, d = low, high, 0.0, 0.0
        if step.code >= _ADD:
            height -= 2
            a, b, c, d = stack[height], stack[height + 1], low, high
        if a == b and c == d:
            low = high = _apply(step.code, a, c)
        elif not (a <= b and c <= d):
            low = high = math.nan
        elif step.code < _ADD:
            low, high = _of_one(step.code, a, b)
        else:
            low, high = _of_two(step.code, a, b, c, d)
    return (low, high) if low <= high else (math.nan, math.nan)


@kernel
def _apply(code: int, a: float, b: float) -> float:
    if code == _MULTIPLY:
        return a * b
    if code == _ADD:
        return a + b
    if code == _SUBTRACT:
        return a - b
    if code == _DIVIDE:
        return a / b
    return _apply_rarer(code, a, b)


@subroutine
def _apply_rarer(code: int, a: float, b: float) -> float:
    if a != a or b != b:
        return math.nan
    if code >= _LESS:
        holds = (a < b, a <= b, a > b, a >= b, a == b, a != b, a != 0 and b != 0, a != 0 or b != 0)
        return 1.0 * holds[code - _LESS]
    if code == _POWER:
        return math.pow(0.0 if -ROUNDING <= a < 0 and b % 1 else a, b)
    if code == _EXP:
        return math.exp(a)
    if code == _LOG:
        return math.log(a)
    if code == _SQRT:
        return math.sqrt(0.0 if -ROUNDING <= a < 0 else a)
    if code == _SIN:
        return math.sin(a)
    if code == _COS:
        return math.cos(a)
    if code == _TANH:
        return math.tanh(a)
    if code == _FLOOR:
        return float(np.floor(a))
    if code >= _MIN:
        return min(a, b) if code == _MIN else max(a, b)
    return (-a, 1.0 * (a == 0), abs(a))[code - _NEGATIVE]


@subroutine
def _of_one(code: int, a: float, b: float) -> Interval:
    """Bound an operation whose operand is from a to b, for a below b."""
    if code == _NOT:
        return 0.0, 1.0 * (a <= 0 <= b)
    low, high = _ordered(_apply_rarer(code, a, 0.0), _apply_rarer(code, b, 0.0))
    if code == _ABS and a < 0 < b:
        low = 0.0
    if _SIN <= code <= _COS and low <= high:
        # In turns, counted from a crest.
        first, last = a / math.tau - (code == _SIN) / 4, b / math.tau - (code == _SIN) / 4
        high = 1.0 if np.floor(last) >= first else high
        low = -1.0 if np.floor(last - 0.5) >= first - 0.5 else low
    return low, high


@kernel
def _of_two(code: int, a: float, b: float, c: float, d: float) -> Interval:
    """Bound an operation whose left operand is from a to b, and whose right is from c to d."""
    if code == _ADD:
        return a + c, b + d
    if code == _SUBTRACT:
        return a - d, b - c
    if code >= _EQUAL:
        if code >= _AND:  # it rises with the size of each operand
            least = _apply_rarer(code, 1.0 * (a > 0 or b < 0), 1.0 * (c > 0 or d < 0))
            return least, _apply_rarer(code, abs(a) + abs(b), abs(c) + abs(d))
        sure = 1.0 * (code == _UNEQUAL)
        return (sure, sure) if b < c or d < a else (0.0, 1.0)
    if code == _DIVIDE and c <= 0 <= d:
        if a <= 0 <= b:
            return math.nan, math.nan
        if math.copysign(1, c) != math.copysign(1, d):
            return -math.inf, math.inf
    # All the rest take their extremes at corners, but for a power whose base passes through 0.
    one, other = _ordered(_apply(code, a, c), _apply(code, b, d))
    third, fourth = _ordered(_apply(code, a, d), _apply(code, b, c))
    if not (one <= other and third <= fourth) or (code == _POWER and a < -ROUNDING and c < d):
        return math.nan, math.nan
    low, high = min(one, third), max(other, fourth)
    if code == _POWER and a < 0 <= b and c == d != 0:
        return (min(low, 0.0), high) if c > 0 else (-math.inf if c % 2 else low, math.inf)
    return low, high


@kernel
def _ordered(a: float, b: float) -> Interval:
    return (a, b) if a <= b else (b, a) if b < a else (math.nan, math.nan)
