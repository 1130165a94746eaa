"""A rate that depends on the neighbours, averaged over all that they may be.

The neighbours are taken to be independent, so their mix is multinomial. Putting their mean into the
formula would give something else, unless it is linear.
"""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from hpcsim_analysis.arrays import Floats, Integers
from hpcsim_analysis.reading.formulas import TIME, Leaf, Tree, evaluate, species_in
from hpcsim_analysis.reading.setup import Setup, Stage


class AveragedRate:
    """Averages one rate over the mixes of neighbours.

    Species are along the last axis. Those that the rate does not look for are one kind.
    """

    def __init__(self, tree: Tree, setup: Setup) -> None:
        self._tree, self._mixed = tree, setup.domain.well_mixed
        self._near, self._counted = species_in(tree, "near"), species_in(tree, "density")
        seen, self._neighbours = [] if self._mixed else self._near, setup.domain.neighbours
        self._kind = np.full(len(setup.species), len(seen))
        self._kind[seen] = range(len(seen))
        self._kinds = len(seen) + 1
        self._of_kind = np.eye(self._kinds)[self._kind]

    def by_mix(self, densities: Floats, time: float) -> Floats:
        """Return the rate with each mix of all the neighbours."""
        known: dict[Leaf, Floats | float] = {TIME: time}
        shares = _mixes(self._kinds, self._neighbours)[0] / self._neighbours
        densities = np.where(densities.real < 0, 0, densities)
        for k in self._counted:
            known["density", k] = densities[..., k, None]
        for k in self._near:
            known["near", k] = densities[..., k, None] if self._mixed else shares[:, self._kind[k]]
        rates = evaluate(self._tree, known)
        # Where it is not finite, nothing is there that could react.
        rates = np.where((rates.real < 0) | ~np.isfinite(rates), 0, rates)
        return np.broadcast_to(rates, (*rates.shape[:-1], len(shares)))

    def mean(self, by_mix: Floats, chances: Floats, *known: int) -> Floats:
        """Return the mean rate given some neighbours' species. Each other one has these chances."""
        weights, places = self._completions(chances, known, 0)
        return np.asarray((weights * by_mix[..., places]).sum(axis=-1))

    def mean_by_neighbour(self, by_mix: Floats, chances: Floats, *known: int) -> Floats:
        """Return `mean` for each species of one more neighbour."""
        weights, places = self._completions(chances, known, 1)
        places = _one_more(self._kinds, self._neighbours - 1)[places]
        return np.asarray((weights[..., None, :] @ by_mix[..., places])[..., 0, self._kind])

    def _completions(
        self, chances: Floats, known: tuple[int, ...], left: int
    ) -> tuple[Floats, Integers]:
        """Return the chance of each mix of the unknown ones, and its place with the known added."""
        free = self._neighbours - len(known) - left
        counts, multiplicities = _mixes(self._kinds, free)
        powers, weights = (
            (chances @ self._of_kind)[..., None] ** np.arange(free + 1),
            multiplicities,
        )
        for kind in range(self._kinds):
            weights = weights * powers[..., kind, counts[:, kind]]
        places = np.arange(len(counts))
        for size, species in enumerate(known, free):
            places = _one_more(self._kinds, size)[places, self._kind[species]]
        return weights, places


def mean_rates(setup: Setup, stage: Stage) -> Callable[[Floats, float], Floats]:
    """Return a function from densities and time to each reaction's rate in a random scatter."""
    constants = np.array([0 if isinstance(rate, tuple) else rate for rate in stage.rates])
    formulas = [
        (k, AveragedRate(rate, setup), reaction.before[1:])
        for k, (reaction, rate) in enumerate(zip(setup.reactions or [], stage.rates, strict=True))
        if isinstance(rate, tuple)
    ]

    def rates(densities: Floats, time: float) -> Floats:
        if not formulas:
            return constants
        found = constants + 0 * densities[..., :1]
        for k, rate, partner in formulas:
            found[..., k] = rate.mean(rate.by_mix(densities, time), densities, *partner)
        return np.asarray(found)

    return rates


@functools.cache
def _mixes(kinds: int, size: int) -> tuple[Integers, Floats]:
    """Return the counts of each kind in every mix of so many neighbours, and its multiplicity."""
    mixes = itertools.combinations_with_replacement(range(kinds), size)
    counts = np.array([np.bincount(mix, minlength=kinds) for mix in map(list, mixes)])
    multiplicities = [
        math.factorial(size) / math.prod(map(math.factorial, row)) for row in counts.tolist()
    ]
    return counts, np.array(multiplicities)


@functools.cache
def _one_more(kinds: int, size: int) -> Integers:
    """Return by mix and kind the place among the mixes that are larger by one of that kind."""
    places = {tuple(row): k for k, row in enumerate(_mixes(kinds, size + 1)[0].tolist())}
    larger = _mixes(kinds, size)[0][:, None] + np.eye(kinds, dtype=int)
    return np.array([[places[tuple(one)] for one in row] for row in larger.tolist()])
