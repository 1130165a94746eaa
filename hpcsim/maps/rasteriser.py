"""Working maps out on one rank's subdomain, halo included."""

import functools
import hashlib
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import DTypeLike

from hpcsim.engines.individuals.landscapes import fractal
from hpcsim.engines.interface import Ground
from hpcsim.errors import ModelError
from hpcsim.formulas.machine import Floats
from hpcsim.formulas.places import evaluate, is_random, parts
from hpcsim.formulas.terms import Leaf, Operation, Term
from hpcsim.kernels.aliases import Array
from hpcsim.kernels.random import folded
from hpcsim.lattice.subdomain import Rect, Subdomain
from hpcsim.maps.choosing import Mask, highest, site_draws
from hpcsim.maps.distances import distances
from hpcsim.maps.files import MapFile
from hpcsim.maps.readers import BAND
from hpcsim.parallel.group import Group

_BAND = 2**18  # sites worked out at a time
_KEPT_SITES = 2**24  # in planes that may be needed again


def ground_of(subdomain: Subdomain, key: np.uint64, group: Group) -> Ground:
    """Return a subdomain's ground. Walls beyond an edge stand for the lines at the opposite one."""
    shape = subdomain.domain.shape
    lines = ((np.arange(subdomain.shape[a]) + subdomain.origin[a]) % shape[a] for a in (0, 1))
    return Ground(key, shape, next(lines), next(lines), group.extremes)


class Rasteriser:
    """Its methods are collective, and their terms hold neither parameters nor the time."""

    def __init__(self, files: Mapping[str, MapFile], subdomain: Subdomain, group: Group) -> None:
        self.subdomain, self._group, self.key = subdomain, group, np.uint64(0)
        self._rows, self._columns = subdomain.coordinates(0), subdomain.coordinates(1)
        self.void = self._beyond()  # or without data in some file
        self._files, self._planes = files, {name: self._read(file) for name, file in files.items()}
        self._kept = functools.lru_cache(max(3, min(32, _KEPT_SITES // subdomain.domain.sites)))(
            self._make
        )

    def plane(self, term: Term, dtype: DTypeLike = np.float32) -> Array:
        """Return a term's values, which are 0 in the void, and must not be written to."""
        return self._kept(term, np.dtype(dtype), self.key if is_random(term) else None)

    def mask(self, name: str, term: Term) -> Mask:
        """Return where a term is not 0."""
        mask = np.empty(self.subdomain.shape, bool)
        for lines, (values,) in self.bands([term]):
            self.expect(name, np.isnan(values) & ~self.void[lines], values, lines)
            mask[lines] = (values != 0) & ~self.void[lines]
        return mask

    def bands(self, terms: Sequence[Term]) -> Iterator[tuple[slice, list[Floats]]]:
        """Yield some rows at a time, and each term's values in them."""
        whole = [part for term in terms for part in parts(term) if isinstance(part, Operation)]
        planes = {one: self._kept(one, None, self.key if is_random(one) else None) for one in whole}
        height, width = self.subdomain.shape
        for top in range(0, height, step := max(1, _BAND // width)):
            lines = slice(top, min(height, top + step))
            known, shape = functools.partial(self._part, planes, lines), (lines.stop - top, width)
            yield lines, [np.broadcast_to(evaluate(term, known), shape) for term in terms]

    def expect(
        self, name: str, wrong: Mask, values: Array, lines: slice = slice(None), must: str = ""
    ) -> None:
        """Refuse the first wrong site. Random maps differ, so this may be on some ranks only."""
        if wrong.any():
            i, j = np.argwhere(wrong)[0]
            value = "not a number" if np.isnan(values[i, j]) else f"{values[i, j]:.7g}"
            where = f"row {self._rows[lines][i]}, column {self._columns[j]}"
            raise ModelError(f"{name} is {value} at {where}{must and ', and must be ' + must}")

    def key_of(self, mention: str) -> np.uint64:
        """Return the key of one mention of a random map, in this replica."""
        digest = hashlib.blake2b(mention.encode(), digest_size=7).digest()
        return folded(self.key, int.from_bytes(digest, "little"))

    def _make(self, term: Term, dtype: np.dtype[np.generic] | None, _: np.uint64 | None) -> Array:
        if dtype is None:
            assert isinstance(term, Operation)
            return self._whole(term)
        plane = np.empty(self.subdomain.shape, dtype)
        for lines, (values,) in self.bands([term]):
            with np.errstate(over="ignore"):
                plane[lines] = np.where(self.void[lines], 0, values)
        return plane

    def _whole(self, term: Operation) -> Array:
        if term.name == "distance":
            return distances(self._targets(term.operands[1]), self.subdomain, self._group)
        mention, *operands, number = term.operands
        assert isinstance(mention, Leaf)
        key = self.key_of(str(mention.which))
        if not (isinstance(number, float) and 0 <= number <= 1):
            what = "H" if term.name == "fractal" else "the share"
            raise ModelError(f"in {term.name}(...), {what} must be one number from 0 to 1")
        if term.name == "fractal":
            return fractal(ground_of(self.subdomain, key, self._group), number)
        values = self.plane(operands[0], np.float64)
        self.expect("the map within top(...)", np.isnan(values), values)
        sites = np.array([(~self.void[self.subdomain.owned.slices]).sum()])
        self._group.add_up(sites)
        count = int(number * int(sites[0]) + 0.5)
        return highest(values, ~self.void, count, key, self.subdomain, self._group)

    def _targets(self, term: Term) -> Mask:
        """Return where it is not 0 and its own files have data.

        That may be on another file's wall.
        """
        targets = ~self._beyond()
        for part in parts(term):
            if isinstance(part, Leaf) and part.kind == "file":
                packed = self._planes[str(part.which)][1]
                targets &= np.unpackbits(packed, 1, self.subdomain.shape[1]) == 0
        for lines, (values,) in self.bands([term]):
            wrong = np.isnan(values) & ~self.void[lines]
            self.expect("the map within distance(...)", wrong, values, lines)
            targets[lines] &= np.abs(values) > 0
        return targets

    def _beyond(self) -> Mask:
        """Return the sites beyond a closed edge."""
        rows, columns = self.subdomain.domain.shape
        return (self._rows >= rows)[:, None] | (self._columns >= columns)

    def _part(
        self, planes: Mapping[Operation, Array], lines: slice, part: Leaf | Operation
    ) -> Array:
        if isinstance(part, Operation):
            return planes[part][lines]
        if part.kind == "file":
            return self._files[str(part.which)].numbers(self._planes[str(part.which)][0][lines])
        if part.kind == "random":
            return site_draws(self.key_of(str(part.which)), self.subdomain, lines)
        return self._rows[lines, None] if part.kind == "row" else self._columns[None]

    def _read(self, file: MapFile) -> tuple[Array, Array]:
        """Read the subdomain's part in its own type, and as bits its gaps, which join the void."""
        gaps = np.zeros(self.subdomain.shape, bool)
        plane, step = None, max(1, BAND // self.subdomain.shape[1])
        for i, top, rows in _runs(self._rows, file.shape[0], step):
            for j, left, columns in _runs(self._columns, file.shape[1], len(self._columns)):
                values, missing = file.read(Rect(top, top + rows, left, left + columns))
                if plane is None:
                    narrow = file.narrow and values.dtype.itemsize > 4
                    plane = np.zeros(self.subdomain.shape, np.float32 if narrow else values.dtype)
                plane[i : i + rows, j : j + columns] = values
                gaps[i : i + rows, j : j + columns] = missing
        self.void |= gaps
        return gaps if plane is None else plane, np.packbits(gaps, 1)


def _runs(lines: Array, side: int, longest: int) -> Iterator[tuple[int, int, int]]:
    """Yield runs of adjoining lines: the subdomain's first, the file's first, and how many."""
    cuts = np.flatnonzero((np.diff(lines, prepend=-2) != 1) | (lines == side)).tolist()
    for start, end in zip(cuts, [*cuts[1:], len(lines)], strict=True):
        for first in range(start, end, longest) if lines[start] < side else ():
            yield first, int(lines[first]), min(longest, end - first)
