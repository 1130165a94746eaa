"""The values that a covariate of the maps can take, found before a run and a band at a time."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from hpcsim.errors import InputError
from hpcsim.formulas.machine import Floats, interval_of
from hpcsim.formulas.places import WHOLE, Range, evaluate, is_mapped, parts
from hpcsim.formulas.terms import LOGIC, Leaf, Operation, Term, leaves
from hpcsim.kernels.aliases import Array
from hpcsim.lattice.domain import Shape
from hpcsim.lattice.subdomain import Rect
from hpcsim.maps.files import MapFile
from hpcsim.maps.readers import bands_of

Files = tuple[tuple[str, MapFile], ...]


@functools.lru_cache(maxsize=1024)
def value_range(term: Term, habitat: Term, files: Files, shape: Shape) -> Range:
    """Return a term's range over the habitable sites.

    It is exact as far as both are the same in every replica and step.
    """
    if isinstance(term, float):
        return Range(term, term, True)
    if _is_fixed(term):
        return _scan(term, habitat if _is_fixed(habitat) else 1.0, files, shape)
    if isinstance(term, Operation) and term.name == "distance":
        targets = term.operands[1]
        some = _is_fixed(targets) and not is_empty(targets, files, shape)
        return Range(0.0, math.hypot(*shape) if some else math.inf, False)
    if isinstance(term, Leaf) or term.name in WHOLE:
        return Range(0.0, 1.0, isinstance(term, Operation) and term.name == "top")
    inner = [value_range(operand, habitat, files, shape) for operand in term.operands]
    low, high = interval_of(term.name, *(one[:2] for one in inner))
    # The product of two masks is one too.
    masks = term.name in ("*", "min", "max") and all(one == (0, 1, True) for one in inner)
    rescaled = term.name in ("+", "-", "*", "/") and any(one.low == one.high for one in inner)
    two_valued = term.name in LOGIC or masks or (rescaled and all(one.two_valued for one in inner))
    return Range(low, high, two_valued)


@functools.lru_cache(maxsize=1024)
def is_empty(habitat: Term, files: Files, shape: Shape) -> bool:
    """Say whether it is known to have no site.

    One that takes the whole lattice to work out is not.
    """
    if isinstance(habitat, float) and not (habitat and any(one.missing for _, one in files)):
        return not habitat
    if not _is_fixed(habitat):
        return is_empty(1.0, files, shape)
    return not any(habitable.any() for _, habitable, _ in _bands(1.0, habitat, files, shape))


def _is_fixed(term: Term) -> bool:
    return all(
        isinstance(part, Leaf) and part.kind in ("file", "row", "column") for part in parts(term)
    )


def _bands(
    term: Term, habitat: Term, files: Files, shape: Shape
) -> Iterator[tuple[int, Array, Floats]]:
    """Yield each band's first row, its habitable sites, and the term's values."""
    wanted = {leaf.which for one in (term, habitat) for leaf in leaves(one) if leaf.kind == "file"}
    for rect in bands_of(Rect(0, shape[0], 0, shape[1])):
        known: dict[Leaf | Operation, Floats] = {
            Leaf("row"): np.arange(rect.top, rect.bottom, dtype=float)[:, None],
            Leaf("column"): np.arange(shape[1], dtype=float)[None],
        }
        habitable = np.ones(rect.shape, bool)
        for name, file in files:
            if name in wanted or file.missing:
                values, missing = file.read(rect)
                known[Leaf("file", name)] = file.numbers(values) if name in wanted else values
                habitable &= ~missing
        habitable &= evaluate(habitat, known.__getitem__) != 0
        yield rect.top, habitable, np.broadcast_to(evaluate(term, known.__getitem__), rect.shape)


def _scan(term: Term, habitat: Term, files: Files, shape: Shape) -> Range:
    low, high, seen = math.inf, -math.inf, set[float]()
    for top, habitable, values in _bands(term, habitat, files, shape):
        if (wrong := habitable & ~np.isfinite(values)).any():
            row, column = np.argwhere(wrong)[0]
            what = "is not a number" if np.isnan(values[row, column]) else "has no bound"
            raise InputError(f"the rate {what} at row {top + row}, column {column}")
        if len(values := values[habitable]):
            least, most = float(values.min()), float(values.max())
            low, high = min(low, least), max(high, most)
            seen |= {least, most, *[math.nan] * bool(((values != least) & (values != most)).any())}
    if not seen and is_mapped(term):
        return Range(1.0, 1.0, True)  # there is no habitat, so any value will do
    return Range(low, high, len(seen) <= 2)
