"""What is known of each tile without looking at it, and keeping that true as sites change.

A *position* is a place in a tile's buffer: the row, shifted up, and the column. Three things are
known, each of which can be given up and found again:

- How many of each species a tile's buffer holds, unless the tile is `stale`.
- *Candidates*: positions among which are all sites of the `tracked` species, so that a tile's lists
  can be made without reading it.
- The totals of all `counted` tiles together, so that a record costs nothing per site.

Event lists change one site at a time, and keep all three. Uniformization keeps none, so its tile
and those round it are first released. Nothing here steers a run, but for the counts, which are
always exact.
"""

import numpy as np
from numpy import uint32, uint64
from numpy.typing import NDArray

from hpcsim.engines.sites.measurement import add_block, count_run, finish_record, pair_at
from hpcsim.engines.sites.tile import Block, Sites, copy_in, wrapped
from hpcsim.kernels.aliases import Array, Record
from hpcsim.kernels.copying import copy, fill
from hpcsim.kernels.jit import kernel, signed, subroutine
from hpcsim.kernels.stack import compact
from hpcsim.kernels.structs import Struct, Variable
from hpcsim.lattice.stepping import CHANGED
from hpcsim.lattice.subdomain import Subdomain

BLOCK_BITS = 10  # a flag in `touched` stands for 2 ** BLOCK_BITS cells

_HALO = -(2**30)  # in place of a tile's row or column
# `slot` is its place in the driver's order. It is `busy` if it was released since it was measured.
# `rate` is that of its trials, while its activity is UNCHANGED.
_TILE = np.dtype(
    [("rate", np.float64)]
    + [(name, np.int32) for name in ("top", "bottom", "left", "right", "slot", "candidates")]
    + [(name, np.uint8) for name in ("stale", "counted", "busy")],
    align=True,
)


class Incremental(Struct):
    """The incremental counts of a subdomain."""

    sites: Sites
    tiles: Array  # row by row
    activity: NDArray[np.uint8]  # in the driver's order
    tile_rows: NDArray[np.int32]  # for each row of the subdomain, its first tile
    tile_columns: NDArray[np.int32]  # for each column, what to add to that
    shift: int  # of a position's row

    counts: NDArray[np.int64]  # by tile and state
    tracked: NDArray[np.uint8]  # the same
    candidates: NDArray[np.uint32]  # by tile
    ready: NDArray[np.uint8]  # the species whose lists are true, for the running tile
    totals: NDArray[np.int64]  # and then as much room for what is not wanted

    touched: NDArray[np.uint8]  # whether a block of cells has changed since the start
    all_touched: Variable[bool] = True
    uncounted: Variable[int] = 0  # tiles
    busy: Variable[int] = 0


def new_incremental(sites: Sites, subdomain: Subdomain, order: Array) -> Incremental:
    """Make room for the driver's tiles, which come in this order."""
    tiles, across = np.zeros(len(order), _TILE), int(order["column"].max()) + 1
    for edge in "top", "bottom", "left", "right":
        tiles[edge][order["index"]] = order[edge]
    tiles["slot"][order["index"]] = range(len(order))
    rows, columns = (np.full(side, _HALO, np.int32) for side in subdomain.shape)
    heights, widths = tiles["bottom"] - tiles["top"], tiles["right"] - tiles["left"]
    rows[subdomain.owned.slices[0]] = np.arange(0, len(tiles), across).repeat(heights[::across])
    columns[subdomain.owned.slices[1]] = np.arange(across).repeat(widths[:across])
    height, width = subdomain.footprint
    return Incremental(
        sites=sites,
        tiles=tiles,
        activity=np.zeros(len(tiles) + 64, np.uint8),
        tile_rows=rows,
        tile_columns=columns,
        shift=(width - 1).bit_length(),
        counts=np.zeros((len(tiles), sites.states), np.int64),
        tracked=np.zeros((len(tiles), sites.states), np.uint8),
        candidates=np.zeros((len(tiles), min(height * width // 12, 2**16) + 4), np.uint32),
        ready=np.zeros(sites.states, np.uint8),
        totals=np.zeros(2 * len(sites.totals), np.int64),
        touched=np.zeros((len(sites.cells) >> BLOCK_BITS) + 128, np.uint8),
    )


@kernel
def refresh(known: Incremental) -> None:
    """Forget all, if the sites have been rewritten."""
    if known.sites.rewritten:
        for tile in known.tiles:
            tile.stale, tile.counted, tile.busy = 1, 0, 1
            known.activity[tile.slot] = CHANGED
        fill(known.totals, 0)
        known.uncounted = known.busy = len(known.tiles)
        known.all_touched, known.sites.rewritten = True, False


@kernel
def _block(tile: Record) -> Block:
    return signed(tile.top), signed(tile.bottom), signed(tile.left), signed(tile.right)


@kernel
def _tile_at(known: Incremental, row: int, column: int) -> int:
    """The site may lie just round the subdomain's edge. In the halo, the result is below 0."""
    row, column = wrapped(row, known.sites.shape[0]), wrapped(column, known.sites.shape[1])
    return signed(known.tile_rows[uint64(row)]) + signed(known.tile_columns[uint64(column)])


@subroutine
def release_around(known: Incremental, block: Block) -> None:
    """Give up what is known of the tiles whose buffers reach a block that is to change."""
    compact()
    (top, bottom, left, right), (above, beside) = block, known.sites.ghosts
    for k in range(9 if above or beside else 1):
        row = (top, top - above, bottom - 1 + above)
        column = (left, left - beside, right - 1 + beside)
        index = _tile_at(known, row[k // 3], column[k % 3])
        if index >= 0:
            tile = known.tiles[index]
            if tile.counted:
                _uncount(known, tile)
            known.busy, known.all_touched = known.busy + 1 - tile.busy, True
            tile.stale = tile.busy = 1
            known.activity[tile.slot] = CHANGED


@kernel
def _uncount(known: Incremental, tile: Record) -> None:
    totals, alone = known.sites.totals, len(known.tiles) == 1
    fill(totals, 0)
    if not alone:
        add_block(known.sites, _block(tile), True, totals)
    for k in range(len(totals)):
        known.totals[k] = 0 if alone else known.totals[k] - totals[k]
    tile.counted, known.uncounted = 0, known.uncounted + 1


def release_for(known: Incremental, top: int, left: int, old: Array, new: Array) -> None:
    """Give up what will be untrue once a rectangle gets another rank's sites."""
    refresh(known)
    any_known = False
    for tile in known.tiles:
        any_known |= tile.counted or not tile.stale
    for i in range(old.shape[0] * any_known):
        for j in range(old.shape[1]):
            if old[i, j] != new[i, j]:
                release_around(known, (top + i, top + i + 1, left + j, left + j + 1))


@kernel
def take_stock(known: Incremental, index: int) -> None:
    """Copy a stale tile into the buffer, and count what that holds."""
    sites, tile, counts = known.sites, known.tiles[index], known.counts[index]
    rows = tile.bottom - tile.top + 2 * sites.ghosts[0]
    copy_in(sites, tile)
    fill(counts, 0)
    length = rows * (tile.right - tile.left + 2 * sites.ghosts[1])
    count_run(sites.buffer, 0, length, sites.states, counts)
    _know_counts(known, index)


@kernel
def _know_counts(known: Incremental, index: int) -> None:
    known.tiles[index].stale = known.tiles[index].candidates = 0
    fill(known.tracked[index], 0)
    fill(known.ready, 0)


@kernel
def measure_known(known: Incremental, complete: bool, record: NDArray[np.int64]) -> None:
    """Measure the owned sites. A tile that has not been released lately joins the counted ones."""
    refresh(known)
    sites, totals, everywhere = known.sites, known.sites.totals, known.busy == len(known.tiles)
    for tile in known.tiles[: len(known.tiles) * (known.uncounted > 0 and not everywhere)]:
        if not (tile.counted or tile.busy):
            add_block(sites, _block(tile), True, known.totals[: len(totals)])
            tile.counted, known.uncounted = 1, known.uncounted - 1
    copy(known.totals[: len(totals)], totals, 0)
    if everywhere:
        add_block(sites, sites.owned, complete, totals)
    for tile in known.tiles[: len(known.tiles) * (known.busy > 0)]:
        if tile.busy and not everywhere:
            add_block(sites, _block(tile), complete, totals)
        tile.busy = 0
    known.busy = 0
    if sites.ghosts == (0, 0) and known.tiles[0].stale:
        copy(totals[: sites.states], known.counts[0], 0)
        _know_counts(known, 0)
    finish_record(sites, complete, record)


@kernel
def totals_of(known: Incremental, index: int) -> int:
    """Return where in the totals the changes to what this tile owns are noted."""
    return 0 if index >= 0 and known.tiles[index].counted else len(known.sites.totals)


@kernel
def note_zones(known: Incremental, site: int, old: int, new: int, first: int) -> None:
    """Move a site from one species' count to another's, in the zones that it belongs to."""
    sites = known.sites
    at = first + len(sites.totals) - sites.zone_count * sites.species
    for zone in range(sites.zone_count):
        inside = signed(sites.zones[zone // 8, site]) >> zone % 8 & 1
        known.totals[at + zone * sites.species + old] -= inside
        known.totals[at + zone * sites.species + new] += inside


@subroutine
def change_site(known: Incremental, row: int, column: int, new: int, running: int) -> None:
    """Set any site of the subdomain, and tell each tile whose buffer has it but the running one."""
    compact()
    sites, (rows, columns), totals = known.sites, known.sites.shape, known.totals
    site, first = row * sites.stride + column, totals_of(known, _tile_at(known, row, column))
    old = signed(sites.cells[uint64(site)])
    totals[uint64(first + old)] -= 1
    totals[uint64(first + new)] += 1
    note_zones(known, site, old, new, first)
    for k in range(len(sites.offsets)):
        down, across = sites.offsets[k, 0], sites.offsets[k, 1]
        if len(known.tiles) > 1 or sites.owned != (0, rows, 0, columns):
            first = totals_of(known, _tile_at(known, row + min(0, down), column + min(0, across)))
        other = wrapped(row + down, rows) * sites.stride + wrapped(column + across, columns)
        there = signed(sites.cells[uint64(other)])
        totals[uint64(first + pair_at(sites, old, there))] -= 1
        totals[uint64(first + pair_at(sites, new, there))] += 1
    sites.cells[uint64(site)], known.touched[uint64(site >> BLOCK_BITS)] = new, 1
    above, beside = sites.ghosts
    for down in range(-above, above + 1, max(1, above)):
        near_row = wrapped(row + down, rows)
        if down and known.tile_rows[near_row] == known.tile_rows[row]:
            continue
        for across in range(-beside, beside + 1, max(1, beside)):
            near_column = wrapped(column + across, columns)
            again = across and known.tile_columns[near_column] == known.tile_columns[column]
            index = _tile_at(known, near_row, near_column)
            if index >= 0 and index != running and not again:
                tile = known.tiles[index]
                position = near_row - down - tile.top + above << known.shift
                _tell(known, index, position | near_column - across - tile.left + beside, old, new)


@kernel
def _tell(known: Incremental, index: int, position: int, old: int, new: int) -> None:
    tile = known.tiles[index]
    known.counts[index, old] -= 1
    known.counts[index, new] += 1
    known.activity[tile.slot] = CHANGED
    if tile.candidates == known.candidates.shape[1]:
        known.tracked[index, new] = 0
    elif known.tracked[index, new]:
        known.candidates[index, tile.candidates] = uint32(position)
        tile.candidates += 1
