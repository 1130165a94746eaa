"""Synchronous steps: all sites step at once, and the rates are probabilities.

The old states of a band of rows are kept in a buffer. A row at a time, vector lanes add up each
site's code and join it to a random byte, which is its bin. Where that is open, 53 more bits decide.
All of a site's random bits are keyed by its place on the whole lattice, so any layout gives the
same data.
"""

import math

import numpy as np
from numpy import uint8, uint16, uint32, uint64
from numpy.typing import NDArray

from hpcsim.engines.reactions import table as tables
from hpcsim.engines.reactions.table import OPEN, TransitionTable
from hpcsim.engines.reactions.workspace import Workspace
from hpcsim.engines.sites.tile import wrapped
from hpcsim.kernels.calls import call
from hpcsim.kernels.copying import copy_run
from hpcsim.kernels.jit import kernel, signed, subroutine
from hpcsim.kernels.lanes import bits, convert, load, lowest_one, repeat, store
from hpcsim.kernels.random import STRIDE, fold, nth_word, scramble, unit
from hpcsim.kernels.stack import stand_alone
from hpcsim.lattice.stepping import Context
from hpcsim.lattice.subdomain import Placement

BINS = 256

CLASSING = tables.UNCLASSED  # of the table, for which `bind` makes a copy of the kernels

_LANES, _WIDE_LANES = 64, 32  # of bytes, and of four


def step_all(
    space: Workspace, table: TransitionTable, context: Context, time: float, span: float
) -> float:
    """Make one step of all owned sites. No time is left over."""
    sites, band = space.sites, space.band
    if table.varies:
        given = table, context.counts, (time, 0.0), (0, 0), (0, 0, space.habitable)
        call(np.float64, table.formulas.tighten, given)
    if math.isnan(table.attempt_rate):
        call(None, table.fill_bins, (table,))
    (top, bottom, _, _), reach, stride = sites.owned, sites.reaches[0], band.stride
    # The rows below the last may be the first ones, so they are kept at once, after the band's.
    kept = band.rows + 2 * reach
    for k in range(reach):
        _keep_row(space, bottom + k, kept + k)
        _keep_row(space, top - reach + k, band.rows + k)
    for first in range(top, bottom, band.rows):
        rows = min(band.rows, bottom - first)
        copy_run(band.cells, band.rows * stride, band.cells, 0, reach * stride)
        for k in range(rows + reach):
            if first + k < bottom:
                _keep_row(space, first + k, reach + k)
            else:
                start = (kept + first + k - bottom) * stride
                copy_run(band.cells, start, band.cells, (reach + k) * stride, stride)
        for k in range(rows):
            _step_row(space, table, context, first + k, reach + k)
    sites.rewritten = True
    return 0.0


@subroutine
def _keep_row(space: Workspace, row: int, line: int) -> None:
    """Copy a row's owned sites, and those within reach of its ends, to a line of the buffer."""
    sites, band = space.sites, space.band
    (_, _, left, right), (rows, columns), reach = sites.owned, sites.shape, sites.reaches[1]
    start, to = wrapped(row, rows) * sites.stride, line * band.stride + reach - left
    copy_run(sites.cells, start + left, band.cells, to + left, right - left)
    for k in range(reach):
        band.cells[to + left - 1 - k] = sites.cells[start + wrapped(left - 1 - k, columns)]
        band.cells[to + right + k] = sites.cells[start + wrapped(right + k, columns)]


@kernel
def _step_row(
    space: Workspace, table: TransitionTable, context: Context, row: int, line: int
) -> None:
    sites, band = space.sites, space.band
    start, down = row * sites.stride + sites.owned[2], row - sites.owned[0]
    _draw(band.words, 8, sites.where, context.key, down, band.width)
    _find_places(space, table, line * band.stride + sites.reaches[1])
    if CLASSING:
        _add_classes(space, table, fold(context.key, 1), start, down)
    _look_up(table.bins, band.places, sites.cells[start : start + band.width])
    for first in range(0, band.width, 64):
        found = bits(load(sites.cells, start + first, 64) == OPEN & 255)
        while found and first + lowest_one(found) < band.width:
            column = first + lowest_one(found)
            found &= found - uint64(1)
            sites.cells[start + column] = _decide(space, table, context, row, line, column)


@kernel
def _draw(
    words: NDArray[np.uint64], sharing: int, where: Placement, key: uint64, row: int, width: int
) -> None:
    """So many sites of the lattice share a word, so the first owned one may not have its start."""
    first = (where.top + row) * ((where.columns + sharing - 1) // sharing) + where.left // sharing
    counter = key + uint64(first) * STRIDE
    for k in range((where.left % sharing + width + sharing - 1) // sharing):
        counter += STRIDE
        words[uint64(k)] = scramble(counter)


@kernel
def _find_places(space: Workspace, table: TransitionTable, start: int) -> None:
    band, skipped = space.band, space.sites.where.left % 8
    for column in range(0, band.width, _LANES):
        at = start + column
        code = convert(load(band.cells, at, _LANES), uint16) * (table.classes * table.own_step)
        for species in range(table.near.shape[1]):
            if table.weights[species]:
                count = repeat(uint8(0), _LANES)
                for step in band.steps:  # subtracting a mask adds 1
                    count -= load(band.cells, at + step, _LANES) == species
                    count -= load(band.cells, at - step, _LANES) == species
                code += convert(count, uint16) * table.weights[species]
        draws = load(band.draws, skipped + column, _LANES)
        store(band.places, column, convert(code, uint32) << 8 | convert(draws, uint32))


@kernel
def _add_classes(
    space: Workspace, table: TransitionTable, key: uint64, start: int, row: int
) -> None:
    band, where = space.band, space.sites.where
    if CLASSING == tables.BLENDED:
        _draw(band.coin_words, 2, where, key, row, band.width)
    for column in range(0, band.width, _WIDE_LANES):
        classes = load(space.labels[0], start + column, _WIDE_LANES)
        if CLASSING == tables.BLENDED:
            classes = (load(band.coins, where.left % 2 + column, _WIDE_LANES) >> 1 < classes) & 1
        places = load(band.places, column, _WIDE_LANES) + classes * (table.own_step * BINS)
        store(band.places, column, places)


@subroutine
def _look_up(
    bins: NDArray[np.uint16], places: NDArray[np.uint32], cells: NDArray[np.uint8]
) -> None:
    stand_alone()
    for column in range(len(cells)):
        cells[uint64(column)] = bins[places[uint64(column)]]


@kernel
def _decide(
    space: Workspace, table: TransitionTable, context: Context, row: int, line: int, column: int
) -> int:
    sites, band, where = space.sites, space.band, space.sites.where
    site = (where.top + row - sites.owned[0]) * where.columns + where.left + column
    within = unit(nth_word(fold(context.key, 0), site))
    number, level = tables.level_in(table, signed(band.places[column]), within)
    outcome = table.outcomes[tables.outcome_at(table, number, level)]
    if level >= outcome.sure:
        layout = len(band.cells), band.stride, band.stride
        tables.look_around(
            table, sites.offsets, band.cells, layout, line, sites.reaches[1] + column
        )
        tables.look_at_maps(table, space.covariates, row, sites.owned[2] + column)
        if not tables.happens(table, outcome, level, context.counts, context.time):
            return signed(table.rows[number].own)
    return signed(outcome.after)
