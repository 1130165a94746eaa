"""The animals of a synchronous model, and what the model can do with them.

Nothing here depends on the order in which animals are stored, which differs between layouts.
Instead each animal carries its own `variate`, a random word that is drawn afresh as it moves. Its
low bits choose the direction, and its size decides who is picked among the animals of a site.
"""

from typing import Literal, NamedTuple

import numpy as np
from numpy import int16, uint8, uint32, uint64
from numpy.typing import NDArray

from hpcsim.engines.individuals.planes import Planes
from hpcsim.kernels.aliases import Array, Record, State
from hpcsim.kernels.copying import fill
from hpcsim.kernels.jit import inlined, kernel, signed, subroutine
from hpcsim.kernels.lanes import bits, count_ones, either, load, lowest_one, prefetch, repeat, view
from hpcsim.kernels.random import STRIDE, falls_below, scramble

ANIMAL = np.dtype([("variate", np.uint64), ("site", np.uint32), ("health", np.int32)], align=True)
Animal = Record

COARSE = 2**15  # a direction is first drawn to this resolution, and refined only on a tie


class Terrain(NamedTuple):
    steps: NDArray[np.int64]  # to the eight neighbours; on a line, four times to each of two
    border: NDArray[np.uint8]  # for a site of the planes' border, which of `wraps` leads back in
    wraps: NDArray[np.int64]
    heights: NDArray[np.float32]  # empty if flat
    walls: NDArray[np.bool_]  # empty if there are none
    bounds: NDArray[np.int16]  # for each site, where each direction's share of COARSE ends


class Land(NamedTuple):
    """The last species is the cover, at most one a site. The others are animals."""

    planes: Planes
    terrain: Terrain
    regrowth: State  # of the cover: see `cover.py`
    animals: Array  # a row for each species
    sizes: NDArray[np.int64]
    first: NDArray[np.uint32]  # the head of each species' chain on each site that has any
    following: NDArray[np.uint32]
    largest: NDArray[np.uint64]
    sites: NDArray[np.uint32]  # room for a list of sites
    chosen: NDArray[np.uint32]  # room for a list of animals
    rivals: NDArray[np.uint32]  # and for another
    # These are types, so that what a run does not need is not in its code.
    hilly: Literal[True] | None  # it has a landscape
    walled: Literal[True] | None
    checked: Literal[True] | None  # see `Grid`


@inlined
def herd(land: Land, species: int) -> Array:
    """Return the animals of a species.

    Each has a `site`, and a `health` that is below 0 if dead.
    """
    if land.checked and not (0 <= species < len(land.sizes)):
        raise ValueError("herd was given a species that is none of the model's animals")
    return land.animals[species][: land.sizes[species]]


@subroutine
def wander(land: Land, species: int, key: uint64, toll: int) -> None:
    """Move every animal to one of its eight neighbours, in proportion to the landscape there.

    A wall counts as much as the animal's own site, and if that is chosen, the animal stays. It
    loses `toll` health, and dies if it falls below 0. A step starts with this for each species.
    """
    if land.checked and not (0 <= species < len(land.sizes)):
        raise ValueError("wander was given a species that is none of the model's animals")
    counts, first, terrain = land.planes.counts[species], land.first[species], land.terrain
    animals, following, size = land.animals[species], land.following[species], uint64(0)
    flat = land.hilly is None
    # Renew each one's variate and close the gaps of the dead. On flat ground, move them too.
    for i in range(land.sizes[species]):
        animal, kept = animals[uint64(i)], animals[size]
        variate, site, health = scramble(animal.variate + key), animal.site, animal.health - toll
        kept.variate, kept.health = variate, health
        kept.site = _moved(land, site, variate & uint64(7)) if flat else signed(site)
        size += uint64(health >= 0)
    for i in range(0 if flat else signed(size)):
        prefetch(terrain.bounds, 8 * signed(animals[uint64(min(i + 12, signed(size) - 1))].site))
        animal = animals[uint64(i)]
        direction = uint64(_direction_uphill(terrain, animal.site, animal.variate))
        animal.site = _moved(land, animal.site, direction)
    # Bring back those that have crossed the edge, count heads, and chain each site's animals.
    # `first` is never cleared: a chain is followed only for as many as its site's count.
    fill(counts, 0)
    for i in range(signed(size)):
        site = animals[uint64(i)].site
        if terrain.border[site]:
            site = animals[uint64(i)].site = uint32(site + terrain.wraps[terrain.border[site]])
        counts[site] += uint32(1)
        following[uint64(i)], first[site] = first[site], i
    land.sizes[species] = size


@kernel
def _moved(land: Land, site: int, direction: uint64) -> int:
    target = signed(site) + land.terrain.steps[direction]
    if land.walled:
        return signed(either(land.terrain.walls[uint64(target)], signed(site), target))
    return signed(target)


@kernel
def appeal(terrain: Terrain, site: int, direction: int) -> float:
    """Return the height of a neighbour, or the site's own if that is a wall."""
    target = site + terrain.steps[direction]
    blocked = len(terrain.walls) and terrain.walls[target]
    return np.float64(terrain.heights[site if blocked else target])


@kernel
def _direction_uphill(terrain: Terrain, site: int, variate: uint64) -> int:
    """Count the bounds that 15 bits of the variate exceed. A tie is settled by 17 more."""
    coarse, bounds = int16(variate & uint64(COARSE - 1)), load(terrain.bounds, 8 * signed(site), 8)
    direction = signed(count_ones(bits(view(repeat(coarse, 8) > bounds, uint8)))) >> 1
    if terrain.bounds[uint64(8 * signed(site) + direction)] == coarse:
        finer = signed(uint32(variate) >> uint32(15)) / 2**17
        return direction_of(terrain, site, (coarse + finer) / COARSE)
    return direction


@subroutine
def direction_of(terrain: Terrain, site: int, draw: float) -> int:
    """Return the direction in whose share of [0, 1) a number falls."""
    total, so_far, direction = 0.0, 0.0, 0
    for k in range(8):
        total += appeal(terrain, site, k)
    for k in range(7):
        so_far += appeal(terrain, site, k)
        direction += draw >= (so_far / total if total else (k + 1) / 8)
    return direction


@kernel
def count_at(land: Land, species: int, site: int) -> int:
    """Count the animals of a species on a site."""
    if land.checked and not (0 <= species <= len(land.sizes) and 0 <= site < len(land.sites)):
        raise ValueError("count_at was given a species or a site that there is not")
    return signed(land.planes.counts[species, site])


@inlined
def meetings(land: Land, one: int, other: int) -> NDArray[np.uint32]:
    """Return the sites that have both species of animal."""
    if land.checked and not (0 <= one <= len(land.sizes) and 0 <= other <= len(land.sizes)):
        raise ValueError("meetings was given a species that the model does not have")
    a, b, found = land.planes.counts[one], land.planes.counts[other], 0
    for start in range(0, (land.planes.rows + 1) * land.planes.stride, 64):
        both = bits((load(a, start, 64) != 0) & (load(b, start, 64) != 0))
        end = found + count_ones(both)
        while found < end:  # four at a time, so that the loop's length is mostly the same
            for k in range(4):
                land.sites[uint64(found + k)] = start + lowest_one(both)
                both &= both - uint64(1)
            found += 4
        found = end
    return land.sites[:found]


@inlined
def draw_lots(land: Land, species: int, site: int, wanted: int) -> NDArray[np.uint32]:
    """Return the indices of `wanted` random animals of a site, once a site, species and step."""
    if land.checked and not (0 <= species < len(land.sizes)):
        raise ValueError("draw_lots was given a species that is none of the model's animals")
    if land.checked and not 0 <= wanted <= count_at(land, species, site):
        raise ValueError("draw_lots was asked for more animals than the site has")
    animals, chosen = land.animals[species], land.chosen
    present, who = count_at(land, species, site), land.first[species, site]
    for k in range(present):
        chosen[k], who = who, land.following[species, who]
    # The smallest variates are drawn, which leaves `grazers` a fair choice among the others.
    for k in range(wanted if wanted < present else 0):
        least = k
        for j in range(k + 1, present):
            least = either(animals[chosen[j]].variate < animals[chosen[least]].variate, j, least)
        chosen[k], chosen[least] = chosen[least], chosen[k]
    return chosen[:wanted]


@inlined
def grazers(land: Land, species: int) -> NDArray[np.uint32]:
    """Return the index in its herd of one random living animal on each covered site."""
    if land.checked and not (0 <= species < len(land.sizes)):
        raise ValueError("grazers was given a species that is none of the model's animals")
    animals, largest, chosen = herd(land, species), land.largest, land.chosen
    counts, cover, rivals = land.planes.counts[species], land.planes.counts[-1], land.rivals
    found = crowded = 0
    for i in range(len(animals)):
        site = animals[i].site
        may = (animals[i].health >= 0) & signed(cover[site])
        alone = may & (counts[site] == 1)
        chosen[uint64(found)] = rivals[uint64(crowded)] = i
        found += alone
        crowded += may - alone
    # Where several share a site, the largest variate eats. `largest` is all 0 before and after.
    for i in rivals[:crowded]:
        largest[animals[i].site] = max(largest[animals[i].site], animals[i].variate)
    for i in rivals[:crowded]:
        chosen[uint64(found)] = i
        found += largest[animals[i].site] == animals[i].variate
    for i in rivals[:crowded]:
        largest[animals[i].site] = 0
    return chosen[:found]


@kernel
def kill(land: Land, species: int, animal: Animal) -> None:
    """Remove an animal."""
    if land.checked and not (0 <= species < len(land.sizes)):
        raise ValueError("kill was given a species that is none of the model's animals")
    if land.checked and not land.planes.counts[species, animal.site]:
        raise ValueError("kill was given an animal that is dead already, or of another species")
    animal.health = -1
    land.planes.counts[species, animal.site] -= 1


@kernel
def breed(land: Land, species: int, parent: Animal, probability: float, health: int) -> None:
    """Add a young on the parent's site with this probability, at most once an animal and step."""
    if land.checked and not (0 <= species < len(land.sizes)):
        raise ValueError("breed was given a species that is none of the model's animals")
    if land.checked and land.sizes[species] >= land.animals.shape[1]:
        raise ValueError("breed was called more than once for an animal in a step")
    variate = scramble(parent.variate + STRIDE)
    born = falls_below(variate, probability)
    young = land.animals[species][uint64(land.sizes[species])]
    young.variate, young.site, young.health = variate * STRIDE, parent.site, health
    land.planes.counts[species, young.site] += born
    land.sizes[species] += born
