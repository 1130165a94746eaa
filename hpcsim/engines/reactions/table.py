"""The transition table, which is the one form in which all three algorithms see the rules.

An attempt looks at a site, perhaps at a partner, and perhaps at all the neighbours. Their states
add up to a *code*, and each code that can occur has a *row* of outcomes. Each outcome has a stretch
of the row's rate, as long as its own rate can be. A *level* is drawn along the row. Within the
outcome's low bound it surely happens, and above that its formula decides. This is rejection-based
simulation (Thanh, Priami and Zunino, 2014), and constant rates are the case of low = high.

A table *on bonds* holds each transition twice, for either site of a bond at half the rate. That is
the same chain with fewer attempts: 1 + m/2 a site for prey-predator.

For the algorithms that try every site, the rows are also cut into *bins* of the level. A bin holds
its outcome, or OPEN if that is not sure.
"""

import math

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from hpcsim.engines.sites.tile import wrapped
from hpcsim.kernels.aliases import Array, Record
from hpcsim.kernels.calls import call
from hpcsim.kernels.jit import kernel, signed, subroutine
from hpcsim.kernels.lanes import in_order, repeat, store
from hpcsim.kernels.stack import compact
from hpcsim.kernels.structs import Struct, Variable

Integers = NDArray[np.int64]
Floats = NDArray[np.float64]

UNIFORMIZATION, EVENT_LISTS, SYNCHRONOUS = ALGORITHMS = range(3)
UNCLASSED, LEVELLED, BLENDED = range(3)  # how sites have their classes: see `site_classes.py`

OPEN = 0xFFFF
LANES = 16  # attempts that are drawn together
MOST_EDGES = 16  # of listed bins; each costs every attempt a comparison
QUICK_STATES = 8  # up to here, one word counts a site's neighbours by their states
TALLIED = 4  # counted species whose changes uniformization can add up in one word

# `high` is its rate under the present bounds, and `ever` under any. See `anchors.py` for the rest.
ROW = np.dtype(
    [("code", "i4"), ("own", "u1"), ("partner", "u1"), ("anchor", "i2")]
    + [(name, "f8") for name in ("high", "ever", "share")]
)
# A row's last outcome never ends, and changes nothing.
OUTCOME = np.dtype(
    [
        ("end", "f8"),
        ("sure", "f8"),  # where its low bound ends
        ("first_case", "i4"),
        ("end_case", "i4"),
        ("after", "u2"),  # the site's new species, and above that the partner's
        ("tallied", "u1"),  # unless it changes a counted species beyond the first TALLIED
        # The same change as event lists take it. One site becomes `new`: the partner, unless `own`
        # is -1. That is its `move`, as `moves.py` has it. If both change, the partner's is `also`.
        ("own", "i1"),
        ("new", "u1"),
        ("move", "u1"),
        ("also", "u1"),
        ("gain", "i1"),  # of the site's old species
    ],
)


class Formulas(Struct):
    """What `bounds.py` needs for rates that are not constant. `layout.py` explains the cases."""

    transitions: Array
    cases: Array
    known: NDArray[np.int16]
    keys: Integers
    program: Array
    limits: Floats  # by transition and covariate, low and high
    variables: Floats  # the machine's, low and high
    stack: Floats

    # Of the site that is to be decided.
    covariates: Floats
    neighbours: NDArray[np.uint8]

    # The present bounds hold for this span of time, while each counted species stays in its band.
    band: Integers
    first: Variable[float] = math.nan
    last: Variable[float] = math.nan
    tolerance: Variable[int] = 0  # how far a count may be from the middle of its band
    roomy: Variable[bool] = False  # whether a longer span would have done
    gap: Variable[float] = 0.0  # the mean distance between the bounds of a site's total rate
    is_loose: Variable[bool] = False  # whether some high bound is far above all low ones

    # Entry points.
    bounds: int = 0  # the machine's
    tighten: int = 0
    evaluate: int = 0


class TransitionTable(Struct):
    """One stage's rules."""

    # A state is a species times the number of classes, plus a class.
    classes: int
    own_step: int  # what the site's state is multiplied by, in a code
    partner_step: int
    partners: int  # states of a partner; without neighbours in the code, rows of one site's state
    weights: NDArray[np.uint32]  # what a neighbour of each species adds
    row_of: NDArray[np.int32]  # by code
    rows: Array
    near: NDArray[np.uint8]  # by row and species: how many neighbours are known to hold it
    neighbours: int
    outcomes: Array  # `width` for each row
    width: int
    on_bonds: bool
    pairs: bool  # whether an attempt has a partner
    synchronous: bool

    rates: Floats  # by case, low and high
    counted: Integers  # the species whose densities matter
    leap: int  # the most by which one event changes their counts
    timed: bool
    varies: bool  # with the counts or the time, so that the bounds must be renewed
    formulas: Formulas

    bins: NDArray[np.uint16]  # at code · code_step + bin · bin_step
    code_step: int
    bin_step: int
    bin_count: int  # with the first, which is idle unless time is discrete
    # If the bins are *listed*, the last draw of each, once for each lane. The first's is -1.
    # Every second one is the single draw in which a stretch ends, and only those can be open.
    edges: NDArray[np.int16]
    fill_bins: int = 0  # its entry point

    kernels: Integers  # the entry point of each algorithm, or 0 until it is needed
    attempt_cost: float  # rough nanoseconds
    trial_cost: float  # the same, for event lists

    highest: Variable[float] = 0.0  # of the rows' rates
    attempt_rate: Variable[float] = 0.0  # of a site, for the bins; NaN while those are out of date


@kernel
def state_of(species: int, label: int, coin: uint64, classing: int, classes: int) -> uint64:
    """Return the state of a site with this label. `coin` has 31 random bits.

    One coin may serve both sites of a pair, since no rate looks at the maps of both.
    """
    if classing == UNCLASSED:
        return uint64(species)
    if classing == BLENDED:
        return uint64(2) * uint64(species) + uint64(coin < label)
    return uint64(species) * uint64(classes) + uint64(label)


@kernel
def outcome_at(table: TransitionTable, row: int | uint64, level: float) -> uint64:
    """Find the outcome of a row in whose stretch this level lies."""
    return first_beyond(table.outcomes, uint64(row) * uint64(table.width), in_order(level))


@kernel
def first_beyond(outcomes: Array, at: uint64, level: uint64) -> uint64:
    """Find the first outcome from `at` on that ends beyond a level, which is given by its bits."""
    second = uint64(level >= in_order(outcomes[at + uint64(1)].end))
    at += uint64(level >= in_order(outcomes[at].end)) + second
    while level >= in_order(outcomes[at].end):
        at += uint64(1)
    return at


@kernel
def look_around(
    table: TransitionTable,
    offsets: Integers,
    cells: NDArray[np.uint8],
    layout: tuple[int, int, int],
    row: int,
    column: int,
) -> None:
    """Note a site's neighbours for `happens`. `layout` is the cells' rows, columns and stride."""
    neighbours, (rows, columns, stride) = table.formulas.neighbours, layout
    for k in range(len(neighbours)):
        down, across = wrapped(row + offsets[k, 0], rows), wrapped(column + offsets[k, 1], columns)
        neighbours[k] = cells[down * stride + across]


@kernel
def look_at_maps(table: TransitionTable, covariates: Array, row: int, column: int) -> None:
    """Note a site's covariates for `happens`."""
    for k in range(len(table.formulas.covariates)):
        table.formulas.covariates[k] = covariates[k, row, column]


@kernel
def happens(
    table: TransitionTable, outcome: Record, level: float, counts: Integers, time: float
) -> bool:
    """Let its formula decide an outcome that is not sure at this level."""
    excess = call(np.float64, table.formulas.evaluate, (table, outcome, counts, time))
    return bool(level < outcome.sure + excess)


@subroutine
def accumulate(table: TransitionTable) -> None:
    """Lay the outcomes' stretches end to end, from the cases' bounds."""
    compact()
    share, rates, highest = 0.5 if table.on_bonds else 1.0, table.rates, 0.0
    for number in range(len(table.rows)):
        start, at = 0.0, number * table.width
        while table.outcomes[at].end_case:
            outcome, low, high = table.outcomes[at], math.inf, 0.0
            for case in range(outcome.first_case, outcome.end_case):
                low, high = min(low, rates[case, 0]), max(high, rates[case, 1])
            outcome.sure, outcome.end = start + share * low, start + share * high
            start, at = outcome.end, at + 1
        table.rows[number].high, highest = start, max(highest, start)
    table.highest, table.attempt_rate = highest, math.nan


def fill_bins(table: TransitionTable) -> None:
    """Give each outcome the bins that are surely its own, and leave those on its border open."""
    compact()
    idle = 0 if table.synchronous else 1
    draws = table.edges[-1] + 1 if len(table.edges) else table.bin_count - idle
    rate = 1.0 if table.synchronous else table.highest
    whole = rate if rate else math.inf
    for number in range(len(table.rows)):
        row, at, filled = table.rows[number], number * table.width, idle
        _fill(table, row.code, 0, idle, signed(row.own) | signed(row.partner) << 8)
        while table.outcomes[at].end_case:
            outcome = table.outcomes[at]
            sure = idle + _bins_below(table, min(draws, outcome.sure / whole * draws), False)
            end = idle + _bins_below(table, min(draws, outcome.end / whole * draws), True)
            sure = max(filled, sure * outcome.tallied)
            _fill(table, row.code, filled, sure, outcome.after)
            _fill(table, row.code, sure, end, OPEN)
            filled, at = max(sure, end), at + 1
        _fill(table, row.code, filled, table.bin_count, table.outcomes[at].after)
    table.attempt_rate = rate if len(table.edges) else rate * table.bin_count / draws


@kernel
def _bins_below(table: TransitionTable, draw: float, partly: bool) -> int:
    if not len(table.edges):
        return math.ceil(draw) if partly else math.floor(draw)
    found = 0
    for k in range(LANES, table.bin_count * LANES, LANES):
        found += table.edges[k - LANES] + 1 < draw if partly else table.edges[k] + 1 <= draw
    return found


@subroutine
def _fill(table: TransitionTable, code: int, first: int, end: int, after: int) -> None:
    compact()
    start = code * table.code_step
    while first + LANES <= end and table.bin_step == 1:
        store(table.bins, start + first, repeat(np.uint16(after), LANES))
        first = first + LANES if first + 2 * LANES <= end or first + LANES == end else end - LANES
    while first < end:
        table.bins[uint64(start + first * table.bin_step)] = after
        first += 1


@kernel
def level_in(table: TransitionTable, place: int, within: float) -> tuple[int, float]:
    """Return the row of a place among the bins, and the level that lies so far into its bin."""
    if len(table.edges):
        number, code = divmod(place, table.bin_step)
        first, end = table.edges[(number - 1) * LANES] + 1, table.edges[number * LANES] + 1
        level = (first + within * (end - first)) / (table.edges[-1] + 1)
    else:
        code, number = divmod(place, table.code_step)
        level = (number - (not table.synchronous) + within) / table.bin_count
    return signed(table.row_of[code]), level * table.attempt_rate
