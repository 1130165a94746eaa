"""Bounds on the rates that are formulas, and their values where the bounds leave a doubt.

The bounds hold for a span of time, and while each counted species stays in a band. They depend on
nothing but those, so keeping them from one call to the next changes no result.
"""

import math

import numpy as np

from hpcsim.engines.reactions.table import Floats, Integers, TransitionTable, accumulate
from hpcsim.errors import ModelError
from hpcsim.formulas import machine
from hpcsim.formulas.machine import COVARIATES, SITES, T, count_at, neighbours_at
from hpcsim.kernels.aliases import Array, Record
from hpcsim.kernels.jit import kernel, subroutine
from hpcsim.kernels.stack import compact

LARGEST_RATE = 1e6
NEIGHBOURS, HOLDING, LACKING = range(3)  # what is known of a species in a case: see `Surroundings`

_SHORTEST_SPAN = 2.0**-12  # steps
_LARGEST = 4 * LARGEST_RATE  # on the torus, a pair may have to react faster


def tighten(
    table: TransitionTable,
    counts: Integers,
    times: tuple[float, float],
    band: tuple[int, int],
    sites: tuple[int, int, int],
) -> float:
    """Find bounds that are close enough to pay, and return the span of time for which they hold.

    `times` is the present and the longest span. `band` is the usual tolerance of a count, and a
    margin beyond it. `sites` is the number that are tried, that can be, and that are habitable.
    If none can be tried, the bounds are for just what is given.
    """
    compact()
    own, (now, span), tolerance = table.formulas, times, band[0] * (len(table.counted) > 0)
    worth = 32 + len(own.cases) + len(table.rows)  # a renewal, in attempts that are left open
    while True:
        _renew(table, counts, (now, now + span), tolerance, band[1], sites[2])
        doubts = own.gap * span * sites[1 if own.is_loose else 0]
        if own.is_loose and tolerance and sites[1]:
            tolerance = 0  # as for 1 / density of a rare species: renew them after every change
        elif table.timed and doubts > worth and span > _SHORTEST_SPAN:
            span /= min(8.0, np.ceil(math.sqrt(doubts / worth)))
            tolerance = band[0] * (len(table.counted) > 0)
        else:
            own.tolerance, own.roomy = tolerance, 4 * doubts < worth
            return span


@kernel
def _renew(
    table: TransitionTable,
    counts: Integers,
    times: tuple[float, float],
    tolerance: int,
    margin: int,
    habitable: int,
) -> None:
    """Renew the bounds. Bands are centred on multiples of the tolerance, so many can be kept."""
    own, reach = table.formulas, tolerance + margin if tolerance else 0
    fresh = math.isnan(own.first)
    changed = fresh or (table.timed and (own.first, own.last) != times)
    changed |= own.variables[0, SITES] != habitable
    for k, species in enumerate(table.counted):
        count = counts[species]
        middle = (count + tolerance // 2) // tolerance * tolerance if tolerance else count
        low, high = max(0, middle - reach), min(habitable, middle + reach)
        changed |= low != own.band[0, k] or high != own.band[1, k]
        own.band[0, k], own.band[1, k] = low, high
    if not changed:
        return
    own.variables[0, SITES] = own.variables[1, SITES] = habitable
    (own.first, own.last), gap, lowest, highest = times, 0.0, 0.0, 0.0
    for number, one in enumerate(own.transitions):
        for k in range(len(own.covariates)):
            own.variables[0, COVARIATES + k] = own.limits[number, k, 0]
            own.variables[1, COVARIATES + k] = own.limits[number, k, 1]
        for case in range(one.first_case, one.end_case):
            if fresh or one.varies:
                program = own.program[one.start : one.end]
                table.rates[case, 0], table.rates[case, 1] = _bound(table, program, case)
            low_rate, high_rate = table.rates[case, 0], table.rates[case, 1]
            gap += (high_rate - low_rate) / (one.end_case - one.first_case)
            lowest, highest = max(lowest, low_rate), max(highest, high_rate)
    own.gap, own.is_loose = gap / own.keys.shape[1], highest > 8 * lowest + 8
    accumulate(table)


@kernel
def _bound(table: TransitionTable, program: Array, case: int) -> tuple[float, float]:
    own, exact = table.formulas, True
    lows, highs = own.variables[0], own.variables[1]
    for k in range(len(table.counted)):
        exact &= own.band[0, k] == own.band[1, k]
        lows[count_at(table.counted[k])] = own.band[0, k]
        highs[count_at(table.counted[k])] = own.band[1, k]
    _place(table, case, lows, exact)
    _place(table, case, highs, exact)
    lows[T], highs[T] = own.first, own.last
    low, high = machine.bounds_by(own.bounds, program, lows, highs, own.stack)
    if high <= _LARGEST:
        return max(0.0, low), max(0.0, high)
    if not exact or (table.timed and own.last - own.first > 2 * _SHORTEST_SPAN):
        return 0.0, math.inf
    # No narrower box is to be had, so the formula hides its bound from interval arithmetic.
    high = 1.0
    for time in own.first, own.last:
        lows[T] = time
        rate = machine.bounds_by(own.bounds, program, lows, lows, own.stack)[1]
        high = max(high, 2 * rate) if rate <= _LARGEST else high
    return 0.0, high


@subroutine
def _place(table: TransitionTable, case: int, variables: Floats, exact: bool) -> None:
    """Set a case's neighbours, and move counts that cannot go with it, as held ones may not."""
    compact()
    known, sites = table.formulas.known[case], variables[SITES]
    for species in range(len(known)):
        variables[neighbours_at(species)] = known[species, NEIGHBOURS]
    excess = table.formulas.cases[case].spare - sites
    for species in table.counted:
        count = min(variables[count_at(species)], sites - known[species, LACKING])
        variables[count_at(species)] = max(count, known[species, HOLDING])
        excess += variables[count_at(species)]
    for species in table.counted:
        if exact and excess > 0:
            taken = min(excess, variables[count_at(species)] - known[species, HOLDING])
            variables[count_at(species)] -= taken
            excess -= taken


def evaluate(table: TransitionTable, outcome: Record, counts: Integers, time: float) -> float:
    """Return by how much an outcome's rate is above its low bound, at the site last looked at."""
    compact()
    own, case, low = table.formulas, int(outcome.first_case), math.inf
    number, variables, key = own.cases[case].transition, own.variables[0], 0
    for species in own.neighbours:
        key += own.keys[number, species]
    for other in range(outcome.first_case, outcome.end_case):
        case, low = other if own.cases[other].key == key else case, min(low, table.rates[other, 0])
    rate = table.rates[case, 0]
    if rate < table.rates[case, 1]:
        for species in table.counted:
            variables[count_at(species)] = counts[species]
        _place(table, case, variables, True)
        variables[T] = time
        for k, value in enumerate(own.covariates):
            limits = own.limits[number, k]
            variables[COVARIATES + k] = min(max(value, limits[0]), limits[1])
        program = own.program[own.transitions[number].start : own.transitions[number].end]
        rate = machine.bounds_by(own.bounds, program, variables, variables, own.stack)[1]
        if not rate <= _LARGEST:
            raise ModelError("a rate is not a number, or over the limit, at some densities")
    return float((rate - low) * (0.5 if table.on_bonds else 1.0))
