"""Choosing sites of a lattice of which each rank sees a part. No layout changes the choice."""

import numpy as np
from numpy.typing import NDArray

from hpcsim.formulas.machine import Floats, apply_to_each
from hpcsim.kernels.aliases import Array
from hpcsim.kernels.jit import compiled
from hpcsim.kernels.random import nth_word
from hpcsim.lattice.subdomain import Subdomain
from hpcsim.parallel.group import Group

Words = NDArray[np.uint64]
Mask = NDArray[np.bool_]

_DIGIT = 16  # bits
_THROWS = 2**20  # at a time


def site_words(key: np.uint64, subdomain: Subdomain, lines: slice = slice(None)) -> Words:
    """Return a random word for each site in these rows. No two of a lattice are equal."""
    places = subdomain.coordinates(0)[lines, None] * subdomain.domain.torus[
        1
    ] + subdomain.coordinates(1)
    return _words(key, places)


def site_draws(key: np.uint64, subdomain: Subdomain, lines: slice = slice(None)) -> Floats:
    """Return a random number from 0 to below 1 for each site in these rows."""
    return np.asarray((site_words(key, subdomain, lines) >> np.uint64(11)) * 2.0**-53)


def highest(
    values: Array, eligible: Mask, count: int, key: np.uint64, subdomain: Subdomain, group: Group
) -> Mask:
    """Choose so many of the highest eligible sites, or all if there are fewer.

    Ties go at random. It is collective.
    """
    if count <= 0:
        return np.zeros(subdomain.shape, bool)
    bits = (values + np.float64(0)).view(np.uint64)
    # As whole numbers these are in the order of the values.
    ranks = np.where(bits >> np.uint64(63), ~bits, bits | np.uint64(2**63))
    own = subdomain.owned.slices
    least, wanted = _nth_largest(ranks[own][eligible[own]], count, group)
    tied, variates = eligible & (ranks == least), site_words(key, subdomain)
    cutoff, _ = _nth_largest(variates[own][tied[own]], wanted, group)
    return np.asarray((eligible & (ranks > least)) | (tied & (variates >= cutoff)))


def by_weight(
    weights: Array, count: int, key: np.uint64, subdomain: Subdomain, group: Group
) -> Mask:
    """Draw sites collectively, one after another and none twice (Efraimidis and Spirakis, 2006)."""
    with np.errstate(divide="ignore", invalid="ignore"):
        values = apply_to_each("log", site_draws(key, subdomain)) / weights
    return highest(values, weights > 0, count, key, subdomain, group)


def throw(weights: Array, count: int, key: np.uint64, subdomain: Subdomain, group: Group) -> Array:
    """Count, collectively, how many of so many independent throws fall on each owned site."""
    own, found = weights[subdomain.owned.slices], np.zeros(subdomain.owned.shape, np.uint32)
    if not (heaviest := group.extremes(own)[1]):
        return found
    # Sums of whole numbers do not depend on the order.
    ends = np.ceil(own / np.float64(heaviest) * (2**62 // subdomain.domain.sites >> 10)).astype(
        np.int64
    )
    ends = ends.cumsum(axis=1)
    top, place = subdomain.owned.top + subdomain.origin[0], subdomain.place[1]
    blocks = np.zeros((subdomain.domain.torus[0], subdomain.grid[1]), np.int64)
    blocks[top : top + len(own), place] = ends[:, -1]
    group.add_up(blocks)
    starts = (blocks.cumsum() - blocks.ravel()).reshape(blocks.shape)[top : top + len(own), place]
    ends += starts[:, None]
    for first in range(0, count, _THROWS):
        words = _words(key, np.arange(first, min(count, first + _THROWS))[None])[0]
        draws = ((words >> np.uint64(11)) * 2.0**-53 * int(blocks.sum())).astype(np.int64)
        sites = ends.ravel().searchsorted(np.sort(draws), "right")
        inside = sites < ends.size
        sites, draws = sites[inside], np.sort(draws)[inside]
        np.add.at(found.reshape(-1), sites[draws >= starts[sites // own.shape[1]]], 1)
    return found


def _nth_largest(words: Words, n: int, group: Group) -> tuple[np.uint64, int]:
    """Find the nth largest word of all ranks, and how many that equal it are among the n.

    It is 0 if there are fewer.
    """
    if group.size == 1:
        least = np.partition(words, len(words) - n)[-n] if n <= len(words) else np.uint64(0)
        return least, n - int((words > least).sum())
    least = 0
    for shift in range(64 - _DIGIT, -1, -_DIGIT):
        digits = (words >> np.uint64(shift)).astype(np.uint16)
        counts = np.bincount(digits, minlength=2**_DIGIT)
        group.add_up(counts)
        digit = max(0, 2**_DIGIT - 1 - int(counts[::-1].cumsum().searchsorted(n)))
        n -= int(counts[digit + 1 :].sum())
        words, least = words[digits == digit], least | digit << shift
    return np.uint64(least), n


def _words(key: np.uint64, places: NDArray[np.int64]) -> Words:
    words = np.empty(places.shape, np.uint64)
    compiled(_fill)(words.reshape(-1), key, np.ascontiguousarray(places).reshape(-1))
    return words


def _fill(words: Words, key: np.uint64, places: NDArray[np.int64]) -> None:
    for k in range(len(words)):
        words[k] = nth_word(key, places[k])
