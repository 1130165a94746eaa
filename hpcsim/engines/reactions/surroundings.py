"""All that a rate can see from a site: each mix of neighbours, and the counts that go with it."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim.formulas.machine import COVARIATES, SITES, Floats, T, count_at, neighbours_at
from hpcsim.formulas.places import Range
from hpcsim.formulas.search import Space
from hpcsim.formulas.terms import Leaf, Term, join, leaves, species_in, substitute
from hpcsim.lattice.domain import Domain

Integers = NDArray[np.int16]


class Surroundings(NamedTuple):
    """A row for each mix of the neighbours that a rate looks for, and a column for each species."""

    looked_for: tuple[int, ...]
    neighbours: Integers  # that are known to hold the species
    # What the site and its neighbours tell of the whole lattice.
    holding: Integers  # at least so many sites hold the species
    unknown: Integers  # and so many more hold some species that is not looked for

    def without(self, species: Sequence[int]) -> Integers:
        """Return how many sites at least hold none of these species."""
        known = np.delete(self.holding, list(species), axis=1).sum(axis=1)
        return np.asarray(known + self.unknown * (set(species) <= set(self.looked_for)))


def in_whole_numbers(term: Term, own: int, domain: Domain) -> Term:
    """Write `near` and `density` as quotients, for a site that holds the species `own`."""
    meanings: dict[Leaf, Term] = {}
    for leaf in leaves(term):
        count, sites = Leaf("count", leaf.which), Leaf("sites")
        if leaf.kind == "density":
            meanings[leaf] = join("/", count, sites)
        elif leaf.kind == "near" and domain.well_mixed:
            others = join("-", count, 1.0) if leaf.which == own else count
            meanings[leaf] = join("/", others, domain.sites - 1.0)
        elif leaf.kind == "near":
            meanings[leaf] = join("/", Leaf("neighbours", leaf.which), float(domain.neighbours))
    return substitute(term, meanings)


def count_mixes(looked_for: int, domain: Domain) -> int:
    """Count the ways to share a site's neighbours among so many species and all others."""
    return math.comb(domain.neighbours + looked_for, looked_for)


@functools.lru_cache(maxsize=1024)
def surroundings(
    before: tuple[int, ...], looked_for: tuple[int, ...], species: int, domain: Domain
) -> Surroundings:
    """Return what can surround the first site of `before`. A wall is the last species."""
    rest = [k for k in range(species) if k not in looked_for]
    # The last column is for any of the rest, unless there is only one.
    choices = [*looked_for, *(rest if len(rest) < 2 else [species])]
    mixes = np.array(list(itertools.combinations_with_replacement(choices, domain.neighbours)))
    counts = (mixes[:, :, None] == np.arange(species + 1)).sum(axis=1, dtype=np.int16)
    if domain.well_mixed:
        counts = np.array([[0] * species + [len(before) - 1]], np.int16)
    for partner in before[1:]:
        if partner in choices and not domain.well_mixed:
            counts = counts[counts[:, partner] > 0]
        else:
            counts = counts[counts[:, species] > 0]
            counts[:, [partner, species]] += np.array([1, -1], np.int16)
    # On a lattice two sites wide, one site is a neighbour several times over.
    sites = counts.clip(max=1) if domain.repeats_neighbours else counts.copy()
    if domain.repeats_neighbours:
        sites[:, species] *= not set(before[1:]) - set(looked_for)
    sites[:, before[0]] += 1
    if domain.has_walls:  # densities are shares of the habitat, to which they do not belong
        sites[:, species - 1 :] = 0
    return Surroundings(looked_for, counts[:, :species], sites[:, :species], sites[:, species])


def surroundings_alike(
    before: tuple[int, ...], looked_for: tuple[int, ...], species: int, domain: Domain
) -> Surroundings:
    """Return those of a site on a bond, which takes its partner for all of its neighbours.

    The partner is each species that is looked for, and last any other.
    """
    partners = np.eye(species, dtype=np.int16)[[*looked_for, 0]]
    partners[-1] = 0
    holding = partners.copy()
    holding[:, before[0]] += 1
    if domain.has_walls:
        holding[:, species - 1] = 0
    return Surroundings(looked_for, domain.neighbours * partners, holding, 0 * holding[:, 0])


def space_of(
    term: Term,
    before: tuple[int, ...],
    present: Sequence[bool],
    domain: Domain,
    times: tuple[float, float],
    whole_time: bool,
    extents: Sequence[Range],
) -> Space:
    """Return all that can occur for a rate in whole numbers, while only these are present."""
    looked_for, counted = species_in(term, "neighbours"), list(species_in(term, "count"))
    seen, there = surroundings(before, looked_for, len(present), domain), np.array(present)
    lows, highs = np.zeros((2, len(seen.unknown), count_at(max([0, *looked_for, *counted])) + 1))
    (lows[:, T], highs[:, T]), lows[:, SITES], highs[:, SITES] = times, domain.sites, domain.sites
    for k in species_in(term, "covariate"):
        lows[:, COVARIATES + k], highs[:, COVARIATES + k], _ = extents[k]
    for k in looked_for:
        lows[:, neighbours_at(k)] = highs[:, neighbours_at(k)] = seen.neighbours[:, k]
    for k in counted:
        lows[:, count_at(k)] = seen.holding[:, k]
        highs[:, count_at(k)] = (domain.sites - seen.without([k]).astype(float)) * there[k]
    most = domain.sites - seen.without(counted).astype(float)
    living = there[: len(there) - domain.has_walls]
    least = np.full(len(most), 0.0 if np.delete(living, counted).any() else domain.sites)
    space = Space(lows, highs, least, most, [count_at(k) for k in counted], whole_time)
    possible = ~seen.holding[:, ~there].any(axis=1) & (least <= most)
    return space.take(possible & (np.delete(there, looked_for).any() | (seen.unknown == 0)))


def describe(term: Term, variables: Floats, names: Sequence[str], domain: Domain) -> str:
    """Describe a place in `space_of` the term, in the words of the language."""
    parts = [
        f"near({names[k]}) = {_share(variables[neighbours_at(k)], domain.neighbours)}"
        for k in species_in(term, "neighbours")
    ]
    parts += [
        f"density({names[k]}) = {_share(variables[count_at(k)], domain.sites)}"
        for k in species_in(term, "count")
    ]
    parts += [
        f"a map's value of {variables[COVARIATES + k]:.7g}" for k in species_in(term, "covariate")
    ]
    parts += [f"t = {variables[T]:.7g}"] * (Leaf("t") in leaves(term))
    return f" at {', '.join(parts)}" if parts else ""


def _share(part: float, whole: int) -> str:
    return f"{part / whole:g}" if part in (0, whole) else f"{part:.0f}/{whole}"
