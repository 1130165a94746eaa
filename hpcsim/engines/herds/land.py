"""What a synchronous model sees of the lattice, and what it can do there.

Nothing here depends on the order in which animals are stored, which differs between layouts.
Instead each animal carries its own `luck`, a random word that is drawn afresh as it moves. Its
low bits choose the way, and its size decides who is picked among the animals of a site.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint32, uint64
from numpy.typing import NDArray

from hpcsim.engines.individuals.planes import Planes, clear, wrap_border
from hpcsim.kernels.jit import kernel, signed, slicer
from hpcsim.kernels.lanes import bits, convert, count_ones, either, load, lowest_one, repeat
from hpcsim.kernels.random import mix, nth_word, unit

ANIMAL = np.dtype([("luck", np.uint64), ("site", np.uint32), ("health", np.int32)], align=True)


class Land(NamedTuple):
    """The last species is the cover, at most one a site. The others are animals."""

    planes: Planes
    animals: NDArray[Any]  # a row for each species
    sizes: NDArray[np.int64]
    first: NDArray[np.uint32]  # the head of each species' chain on each site that has any
    following: NDArray[np.uint32]
    luckiest: NDArray[np.uint64]
    home: NDArray[np.uint32]  # each site itself, and for the border the site that it stands for
    names: NDArray[np.int64]  # each site's number in the whole lattice
    inside: NDArray[np.uint64]  # a bit for each site that is not of the border
    steps: NDArray[np.int64]  # to the eight neighbours
    bounds: NDArray[np.uint32]  # for each site, where each way's share of 2³¹ ends; empty if flat
    sites: NDArray[np.uint32]  # room for a list of sites
    chosen: NDArray[np.uint32]  # room for a list of animals


@slicer
def herd(land: Land, species: int) -> NDArray[Any]:
    """The animals of a species. Each has a `site`, and a `health` that is below 0 if dead."""
    return land.animals[species][: land.sizes[species]]


@kernel
def wander(land: Land, animal: Any, key: uint64) -> None:
    """Move to one of the eight neighbours, in proportion to the landscape there. Once a step."""
    animal.luck = mix(animal.luck ^ key)
    way = animal.luck & uint64(7)
    if len(land.bounds):
        draw = repeat(uint32(animal.luck & uint64(2**31 - 1)), 8)
        way = uint64(count_ones(bits(draw >= load(land.bounds, 8 * signed(animal.site), 8))))
    animal.site = land.home[uint64(animal.site + land.steps[way])]


@kernel
def regroup(land: Land, species: int) -> None:
    """After moving: take the dead away, and see who is where."""
    counts, first = land.planes.counts[species], land.first[species]
    animals, following = land.animals[species], land.following[species]
    clear(counts)
    kept = uint64(0)
    for i in range(land.sizes[species]):
        luck, site, health = animals[i].luck, animals[i].site, animals[i].health
        animals[kept].luck, animals[kept].site, animals[kept].health = luck, site, health
        site = either(health >= 0, site, uint32(0))  # the border's corner takes the dead
        counts[site] += 1
        following[kept], first[site] = first[site], kept
        kept += uint64(health >= 0)
    land.sizes[species], counts[0] = kept, 0


@kernel
def count_at(land: Land, species: int, site: int) -> int:
    return signed(land.planes.counts[species, site])


@slicer
def meetings(land: Land, one: int, other: int) -> NDArray[np.uint32]:
    """The sites that have both species."""
    a, b, found = land.planes.counts[one], land.planes.counts[other], 0
    for start in range(0, _end(land), 64):
        both = bits(convert((load(a, start, 64) != 0) & (load(b, start, 64) != 0), np.uint8))
        found = _list_sites(land, start, both, found)
    return land.sites[:found]


@slicer
def draw_lots(land: Land, species: int, site: int, wanted: int) -> NDArray[np.uint32]:
    """Where in their herd `wanted` random animals of a site are. Once for each regrouping."""
    animals, chosen = land.animals[species], land.chosen
    present, who = count_at(land, species, site), land.first[species, site]
    for k in range(present):
        chosen[k], who = who, land.following[species, who]
    # The least lucky are drawn, which leaves `one_a_site` a fair choice among the others.
    for k in range(wanted if wanted < present else 0):
        least = k
        for j in range(k + 1, present):
            least = either(animals[chosen[j]].luck < animals[chosen[least]].luck, j, least)
        chosen[k], chosen[least] = chosen[least], chosen[k]
    return chosen[:wanted]


@slicer
def one_a_site(land: Land, species: int) -> NDArray[np.uint32]:
    """Where in their herd one random living animal of each covered site is."""
    animals, luckiest, cover, found = herd(land, species), land.luckiest, land.planes.counts[-1], 0
    for animal in animals:
        luckiest[animal.site] = max(luckiest[animal.site], animal.luck)
    for i in range(len(animals)):
        site = animals[i].site
        wins = luckiest[site] == animals[i].luck
        luckiest[site] = either(wins, uint64(0), luckiest[site])
        land.chosen[uint64(found)] = i
        found += wins & (animals[i].health >= 0) & (cover[site] != 0)
    return land.chosen[:found]


@kernel
def kill(land: Land, species: int, animal: Any) -> None:
    animal.health = -1
    land.planes.counts[species, animal.site] -= 1


@kernel
def breed(land: Land, species: int, parent: Any, probability: float, health: int) -> None:
    """With this probability, add one young on the parent's site. Once an animal and step."""
    born = unit(nth_word(parent.luck, 0)) < probability
    young = land.animals[species][uint64(land.sizes[species])]
    young.luck, young.site, young.health = nth_word(parent.luck, 1), parent.site, health
    land.planes.counts[species, parent.site] += born
    land.sizes[species] += born


@kernel
def set_cover(land: Land, site: int, covered: bool) -> None:
    land.planes.counts[-1, site] = covered


@slicer
def bare_sites(land: Land) -> NDArray[np.uint32]:
    """The sites without cover. `cover_around` then sees the cover as it is now."""
    cover, seen, found = land.planes.counts[-1], land.first[-1], 0
    wrap_border(cover, land.planes.rows, land.planes.stride)
    for site in range(len(cover)):
        seen[site] = cover[site]
    for start in range(0, _end(land), 64):
        bare = bits(convert(load(cover, start, 64) == 0, np.uint8))
        found = _list_sites(land, start, bare, found)
    return land.sites[:found]


@kernel
def cover_around(land: Land, site: int) -> int:
    """How many of the eight neighbours were covered when `bare_sites` was called."""
    seen, covered = land.first[-1], 0
    for row in (-land.planes.stride, 0, land.planes.stride):
        for column in range(-1, 2):
            covered += seen[uint64(site + row + column)]
    return covered


@kernel
def site_chance(land: Land, site: int, key: uint64, probability: float) -> bool:
    """True with the given probability. One draw for each site and key."""
    return unit(nth_word(key, land.names[site])) < probability


@kernel
def _end(land: Land) -> int:
    return (land.planes.rows + 1) * land.planes.stride


@kernel
def _list_sites(land: Land, start: int, members: uint64, found: int) -> int:
    """Append the sites whose bits are set, but for those of the border."""
    members &= land.inside[start // 64]
    while members:
        land.sites[uint64(found)] = start + lowest_one(members)
        members &= members - uint64(1)
        found += 1
    return found
