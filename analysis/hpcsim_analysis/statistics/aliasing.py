"""Test whether the records are close enough to show a cycle as it is.

Records that are further apart than half a period show a slower cycle that is not there. The sums
of the counts between records tell the two apart: a slow cycle is in them too, and a fast one has
been averaged away.
"""

import itertools
from dataclasses import replace

import numpy as np
from scipy import fft

from hpcsim_analysis.arrays import Floats
from hpcsim_analysis.reading.formulas import with_covariates
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.statistics.averages import window_samples
from hpcsim_analysis.statistics.cycles import centred_series
from hpcsim_analysis.statistics.samples import ratio
from hpcsim_analysis.theories.averaging import mean_rates

SHORTEST_PERIOD = 3  # records

# A cycle of three records or more keeps 0.83 of its size in the sums, and an aliased one 0.41.
KEPT_OF_A_CYCLE = 0.62
KEPT_OF_ALL = 0.85  # of the variance, if nothing fast is to hide in the records
# To alias into such a cycle, a species must turn by 4.2 radians from one record to the next. It
# turns no faster than its individuals are replaced.
MOST_TURNOVER = 4
TURNOVER_OF_CODE = 1.5  # each individual has a turn a step, and may fall to another's


class Resolution:
    """Tells true cycles from aliased ones, by the spectra of the records and of their sums."""

    def __init__(self, point: Point, window: range) -> None:
        turnover, count = _turnover(point, window), len(point.species)
        self._moves = turnover > 0
        self._complete = point.setup.discrete and point.every == 1  # nothing lies between them
        self._sure = (turnover * point.every < MOST_TURNOVER) | self._complete
        self._possible = (turnover < MOST_TURNOVER) & (point.sums is not None)
        window = window[window[0] == 0 :]  # no steps lie before the first record
        self._frequencies = fft.rfftfreq(len(window))
        self._own, self._summed = np.zeros((2, len(self._frequencies), count))
        self._shared = np.zeros(self._own.shape, complex)
        self._every_step = point.every == 1
        if self._possible.any():
            for series in centred_series(point, ("counts", "count_sums"), window):
                own, summed = np.split(fft.rfft(series, axis=0), 2, axis=1)
                self._own += np.abs(own) ** 2
                self._summed += np.abs(summed / point.every) ** 2
                self._shared += own.conj() * summed / point.every

    def shows(self, species: int, frequency: float) -> bool:
        """Return whether a cycle of this frequency, in cycles a record, is really there."""
        if frequency * SHORTEST_PERIOD > 1 or self._sure[species]:
            return self._complete or frequency * SHORTEST_PERIOD <= 1
        width = max((2**0.25 - 1) * frequency, self._frequencies[1])  # half an octave in all
        near = np.abs(self._frequencies - frequency) <= width
        kept = ratio(abs(self._shared[near, species].sum()), self._own[near, species].sum())
        return bool(self._possible[species] and kept > KEPT_OF_A_CYCLE)

    def hides_nothing(self, species: int) -> bool:
        """Return whether no fast cycle of this species can hide between the records."""
        kept = ratio(self._summed[:, species].sum(), self._own[:, species].sum())
        if self._every_step or not self._moves[species]:
            return bool(self._sure[species])
        return bool(self._possible[species] and kept > KEPT_OF_ALL)


def _turnover(point: Point, window: range) -> Floats:
    """Return the births or deaths a step for each individual of a species."""
    count, reactions = len(point.species), point.setup.reactions
    if reactions is None:
        return np.full(count, TURNOVER_OF_CODE)
    everywhere, stage = replace(point, zone=None), point.stage_after(window[-1] - 1)
    means = window_samples(everywhere, ("counts", "pairs"), window[:: len(window) // 50 + 1]).mean
    densities, pairs = means[:count], point.pair_probabilities(means[count:])
    rates = np.zeros(len(reactions))
    for extremes in itertools.product(*stage.covariates):  # at the fastest site
        there = stage._replace(rates=[with_covariates(rate, extremes) for rate in stage.rates])
        rates = np.maximum(rates, mean_rates(point.setup, there)(densities, window[-1]))
    events = np.zeros(count)
    for reaction, rate in zip(reactions, rates, strict=True):
        before = tuple(sorted(reaction.before))
        flux = rate * (
            densities[before[0]]
            if len(before) == 1
            else pairs[point.pairs.index((before[0], before[1]))]
        )
        change = np.bincount(reaction.after, minlength=count) - np.bincount(before, minlength=count)
        events += flux * np.abs(change) / 2
    return np.nan_to_num(ratio(events, densities))
