"""Rates and parameters as the results file holds them: trees, worked out here with numpy.

A tree is a number, ["t"], ["near", species], ["density", species], ["feature", number], or an
operation and its operands. Complex numbers pass through as a small step along the real axis would,
which gives derivatives.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import cast

import numpy as np

Leaf = tuple[str] | tuple[str, int]
Tree = float | tuple["Tree | str", ...]
Numbers = np.ndarray

TIME: Leaf = ("t",)
_LEAVES = ("t", "near", "density", "feature")
_ROUNDING = 1e-12


def _root(x: Numbers) -> Numbers:
    return np.where(np.abs(np.real(x)) <= _ROUNDING, np.sqrt(np.abs(np.real(x))), np.sqrt(x))


def _power(x: Numbers, y: Numbers) -> Numbers:
    """Raise x to the power y.

    At 0 a root has no slope, and a negative base under it is a rounded 0.
    """
    if np.ndim(y) == 0 and np.real(y) % 1 == 0 and np.imag(y) == 0:
        return np.power(x, np.real(y))
    at_zero = np.power(np.abs(np.real(x)), np.real(y))
    return np.where(np.abs(np.real(x)) <= _ROUNDING, at_zero, np.power(x, y))


def _choose(second: Numbers, x: Numbers, y: Numbers) -> Numbers:
    """Pick y where `second` holds and x elsewhere, but in a tie the one that varies.

    So max(0, density) has a slope where the density is 0.
    """
    return np.asarray(np.where(second | ((x.real == y.real) & (x.imag == 0)), y, x))


def _of_reals(function: Callable[..., Numbers]) -> Callable[..., Numbers]:
    return lambda *operands: 1.0 * function(*map(np.real, operands))


_OPERATIONS: dict[str, Callable[..., Numbers]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": _power,
    "negative": np.negative,
    "exp": np.exp,
    "log": np.log,
    "sqrt": _root,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "floor": _of_reals(np.floor),
    "abs": lambda x: np.where(np.real(x) < 0, -x, x),
    "min": lambda x, y: _choose(y.real < x.real, x, y),
    "max": lambda x, y: _choose(y.real > x.real, x, y),
    "<": _of_reals(np.less),
    "<=": _of_reals(np.less_equal),
    ">": _of_reals(np.greater),
    ">=": _of_reals(np.greater_equal),
    "==": _of_reals(np.equal),
    "!=": _of_reals(np.not_equal),
    "and": _of_reals(np.logical_and),
    "or": _of_reals(np.logical_or),
    "not": _of_reals(np.logical_not),
}


def read_tree(stored: object) -> Tree:
    """Read a tree from JSON, which has infinity as text."""
    if not isinstance(stored, list):
        return float(cast(float, stored))
    return tuple(stored) if stored[0] in _LEAVES else (stored[0], *map(read_tree, stored[1:]))


def leaves(tree: Tree) -> set[Leaf]:
    """Return the variables on which a tree depends."""
    if not isinstance(tree, tuple):
        return set()
    if tree[0] in _LEAVES:
        return {cast(Leaf, tree)}
    return set().union(*(leaves(cast(Tree, operand)) for operand in tree[1:]))


def species_in(tree: Tree, kind: str) -> list[int]:
    """Return the species that a tree looks for, by "near" or by "density"."""
    return sorted(int(leaf[-1]) for leaf in leaves(tree) if leaf[0] == kind)


def with_covariates(tree: Tree, values: Sequence[float]) -> Tree:
    """Return the tree at a site whose maps give these values to its "feature" leaves."""
    if not isinstance(tree, tuple) or tree[0] in _LEAVES:
        return values[cast(int, tree[1])] if isinstance(tree, tuple) and "feature" in tree else tree
    return (tree[0], *(with_covariates(cast(Tree, operand), values) for operand in tree[1:]))


def evaluate(tree: Tree, known: Mapping[Leaf, Numbers | float]) -> Numbers:
    """Work a tree out from the values of its leaves.

    The arrays are broadcast against each other.
    """
    with np.errstate(all="ignore"):
        return _evaluate(tree, known)


def _evaluate(tree: Tree, known: Mapping[Leaf, Numbers | float]) -> Numbers:
    if not isinstance(tree, tuple):
        return np.asarray(tree)
    if tree[0] in _LEAVES:
        return np.asarray(known[cast(Leaf, tree)])
    operands = (_evaluate(cast(Tree, operand), known) for operand in tree[1:])
    return _OPERATIONS[cast(str, tree[0])](*operands)
