"""Putting individuals on a habitat by maps: at the start, and with a pulse that adds."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from hpcsim.engines.interface import Model
from hpcsim.errors import ModelError
from hpcsim.formulas.terms import Term
from hpcsim.kernels.aliases import Array
from hpcsim.kernels.jit import compiled
from hpcsim.kernels.random import Stream, folded, new_stream, poisson
from hpcsim.maps.choosing import Mask, Words, by_weight, site_draws, site_words, throw
from hpcsim.maps.rasteriser import Rasteriser
from hpcsim.parallel.group import Group

NOBODY = 255  # in place of a species


class Amounts(NamedTuple):
    """By species."""

    name: str  # in messages, before the species'
    densities: Mapping[int, Term]
    counts: Mapping[int, int]
    where: Term = 1.0  # the weight of the counts, and a factor of the densities


class Placer:
    """Its methods are collective, and their results hold on the owned sites."""

    def __init__(self, model: Model, rasteriser: Rasteriser, group: Group) -> None:
        self._model, self._rasteriser, self._group, self._subdomain = (
            model,
            rasteriser,
            group,
            rasteriser.subdomain,
        )

    def one_a_site(
        self, amounts: Amounts, free: Mask, key: np.uint64, fillers: Mapping[int, float], room: int
    ) -> Array:
        """Return a species or NOBODY for each site. The counts are placed first.

        At a start, densities are shares of all the `room`, and the `fillers` share what they leave.
        """
        chosen, free = np.full(self._subdomain.shape, NOBODY, np.uint8), free.copy()
        for species, count in amounts.counts.items():
            taken = self._choose(amounts, free, count, folded(key, species))
            chosen[taken] = species
            free &= ~taken
        counted = sum(amounts.counts.values()) / max(1, room) if room else 0
        names = f"the sum of the densities in {amounts.name}"
        for lines, planes in self._densities(amounts, free, 1):
            total = sum(planes.values(), np.zeros(free[lines].shape))
            self._rasteriser.expect(
                names, free[lines] & (total > 1 + 1e-9), total, lines, "at most 1"
            )
            draws = site_draws(folded(key, -1), self._subdomain, lines)
            if room:
                left = (1 - counted - total).clip(0)
                if not fillers:
                    short = free[lines] & (left > 0.015)
                    self._rasteriser.expect(
                        names, short, total, lines, "1: no species fills the rest"
                    )
                    left = left * 0
                for species, share in fillers.items():
                    planes[species] = planes.get(species, 0.0) + share * left
                draws *= total + left
                chosen[lines][free[lines]] = max([*(fillers or planes), 0])
            waiting = free[lines].copy()
            for species, plane in planes.items():
                draws = draws - plane
                chosen[lines][waiting & (draws < 0)] = species
                waiting &= draws >= 0
        return chosen

    def round_densities(
        self, amounts: Amounts, free: Mask, key: np.uint64, fillers: Mapping[int, float], room: int
    ) -> Array:
        """Lay a start whose densities differ by place.

        The counts take sites that fillers would get.
        """
        chosen = self.one_a_site(amounts._replace(counts={}), free, key, {NOBODY: 1}, room)
        left = free & (chosen == NOBODY)
        spare = np.array([np.count_nonzero(left[self._subdomain.owned.slices])])
        self._group.add_up(spare)
        if sum(amounts.counts.values()) > spare[0]:
            raise ModelError(
                f"the counts in [initial] do not fit on the {spare[0]:,} sites that the "
                "densities leave"
            )
        rest = self.one_a_site(
            amounts._replace(densities={}), left, folded(key, -3), fillers, int(spare[0]) + 1
        )
        return np.where(left, rest, chosen)

    def any_number(
        self, amounts: Amounts, free: list[Mask], single: list[bool], key: np.uint64, crowded: bool
    ) -> Array:
        """Return a plane of head counts for each species. A `single` one gets at most one a site.

        A density is a Poisson mean if `crowded`, and otherwise the probability of one.
        """
        heads = np.zeros((len(free), *self._subdomain.shape), np.uint32)
        for species, count in amounts.counts.items():
            own = folded(key, species)
            if single[species]:
                heads[species] = self._choose(amounts, free[species], count, own)
            else:
                weights = self._weights(amounts, free[species])
                thrown = throw(weights, count, own, self._subdomain, self._group)
                heads[species][self._subdomain.owned.slices] = thrown
        for lines, planes in self._densities(amounts, np.any(free, axis=0), 1000 if crowded else 1):
            for species, plane in planes.items():
                own, means = folded(key, species), np.where(free[species][lines], plane, 0.0)
                if crowded:
                    words = site_words(own, self._subdomain, lines)
                    compiled(_poisson_each)(heads[species, lines], means, words, new_stream())
                else:
                    heads[species, lines] = site_draws(own, self._subdomain, lines) < means
        return heads

    def _choose(self, amounts: Amounts, free: Mask, count: int, key: np.uint64) -> Mask:
        return by_weight(self._weights(amounts, free), count, key, self._subdomain, self._group)

    def _weights(self, amounts: Amounts, free: Mask) -> Array:
        return (
            free if amounts.where == 1 else np.where(free, self._rasteriser.plane(amounts.where), 0)
        )

    def _densities(
        self, amounts: Amounts, free: Mask, most: float
    ) -> Iterator[tuple[slice, dict[int, Array]]]:
        """Yield the densities, some rows at a time."""
        for lines, (where, *planes) in self._rasteriser.bands(
            [amounts.where, *amounts.densities.values()]
        ):
            for species, plane in zip(amounts.densities, planes, strict=True):
                name = f"{amounts.name}.{self._model.species[species]}"
                wrong = free[lines] & ~((plane >= -1e-12) & (plane <= most + 1e-12))
                self._rasteriser.expect(name, wrong, plane, lines, f"from 0 to {most:,}")
            with np.errstate(invalid="ignore"):
                scaled = (np.where(free[lines], where * plane, 0.0) for plane in planes)
                found = dict(zip(amounts.densities, scaled, strict=True))
            yield lines, found


def _poisson_each(heads: Array, means: Array, words: Words, stream: Stream) -> None:
    for i in range(heads.shape[0]):
        for j in range(heads.shape[1]):
            stream[0] = words[i, j]
            heads[i, j] = poisson(stream, means[i, j]) if means[i, j] > 0 else 0
