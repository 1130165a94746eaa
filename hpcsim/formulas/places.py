"""The parts of formulas that belong to a place, and working those out on arrays."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hpcsim.formulas.machine import Floats, apply_to_each
from hpcsim.formulas.terms import Leaf, Operation, Term, join, leaves

# What needs the whole lattice before it has a value at any site.
WHOLE = "fractal", "top", "distance"

_OF_A_PLACE = "file", "row", "column", "random"


class Range(NamedTuple):
    """The values that a formula of the place can take."""

    low: float
    high: float
    two_valued: bool  # it is never anything between


def is_mapped(term: Term) -> bool:
    """Say whether a term depends on the place."""
    return any(leaf.kind in _OF_A_PLACE for leaf in leaves(term))


def is_random(term: Term) -> bool:
    """Say whether it differs between replicas. `fractal` and `top` hold such a leaf too."""
    return any(leaf.kind == "random" for leaf in leaves(term))


def parts(term: Term) -> Iterator[Leaf | Operation]:
    """Yield the leaves and the operations in `WHOLE`, but nothing within those."""
    if isinstance(term, Operation) and term.name not in WHOLE:
        for operand in term.operands:
            yield from parts(operand)
    elif not isinstance(term, float):
        yield term


def lift_covariates(term: Term, covariates: list[Term]) -> Term:
    """Move each largest part that depends on the place alone to `covariates`, leaving a leaf.

    Constant factors and offsets stay outside, so that `q` and `1 - q` are one covariate.
    """
    if not is_mapped(term):
        return term
    alone = all(isinstance(part, Operation) or part.kind in _OF_A_PLACE for part in parts(term))
    if isinstance(term, Operation) and (not alone or _is_rescaling(term)):
        return join(term.name, *(lift_covariates(operand, covariates) for operand in term.operands))
    if term not in covariates:
        covariates.append(term)
    return Leaf("covariate", covariates.index(term))


def _is_rescaling(term: Operation) -> bool:
    numbers = [isinstance(operand, float) for operand in term.operands]
    if term.name in ("+", "-", "*"):
        return any(numbers)
    return term.name == "negative" or (term.name == "/" and numbers[1])


def evaluate(term: Term, known: Callable[[Leaf | Operation], Floats]) -> Floats:
    """Work a term out from `known`, which gives each of its `parts`. Arrays are broadcast."""
    if isinstance(term, float):
        return np.full((1, 1), term)
    if isinstance(term, Leaf) or term.name in WHOLE:
        return known(term)
    return apply_to_each(term.name, *(evaluate(operand, known) for operand in term.operands))
