"""What is known of each tile without looking at it, and keeping that true as sites change.

A tile's *frame* is its sites and its ring. An *entry* is a place in it: the row, shifted up, and
the column. The ledger has three things, each of which can be given up and found again:

- How many of each species a frame holds, unless the tile is `stale`.
- *Candidates*: entries among which are all sites of the `tracked` species, so that a tile's lists
  can be made without reading it.
- The census of all `counted` tiles together, so that a record costs nothing per site.

Lists change one site at a time, and keep all three. Attempts keep none, so their tile and those
round it are first released. Nothing here steers a run, but for the counts, which are always exact.
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy import uint8, uint32, uint64
from numpy.typing import NDArray

from hpcsim.engines.interface import pair_index
from hpcsim.engines.sites import census
from hpcsim.engines.sites.tile import Frame, Sites
from hpcsim.kernels.aliases import Array, Record, State
from hpcsim.kernels.jit import kernel, signed, subroutine
from hpcsim.kernels.lanes import load, repeat, total
from hpcsim.kernels.pinning import pinnable
from hpcsim.lattice.subdomain import Subdomain

BLOCK_BITS = 10  # a flag in `touched` stands for 2 ** BLOCK_BITS cells

_HALO = -(2**30)  # in place of a tile's row or column
# `slot` is its place in the loop's order. It is `busy` if it was released since the last census.
# `rate` is that of its turns while that is known to be as at its last visit, and otherwise 0.
_TILE = np.dtype(
    [("rate", np.float64)]
    + [(name, np.int32) for name in ("top", "bottom", "left", "right", "slot", "candidates")]
    + [(name, np.uint8) for name in ("stale", "counted", "busy")],
    align=True,
)
_STATUS = np.dtype([(name, np.int64) for name in ("uncounted", "busy", "all_touched")])


@pinnable
class Ledger(NamedTuple):
    tiles: Array  # row by row
    counts: NDArray[np.int64]  # by tile and species
    tracked: NDArray[np.uint8]  # the same
    candidates: NDArray[np.uint32]  # by tile
    tile_rows: NDArray[np.int32]  # for each row of the subdomain, its first tile
    tile_columns: NDArray[np.int32]  # for each column, what to add to that
    shift: int  # of an entry's row
    tally: NDArray[np.int64]  # of the counted tiles, and then as much room for what is not wanted
    pair_at: NDArray[np.uint32]  # in a tally, by a · species + b
    touched: NDArray[np.uint8]  # whether a block of cells has changed since the start
    status: Array  # one record
    asleep: NDArray[np.uint8]  # as in `Activity`
    spent: NDArray[np.float64]
    lists: State  # see `lists.py`


def new_ledger(sites: Sites, subdomain: Subdomain, order: Array, lists: State) -> Ledger:
    """`order` is the loop's tiles. All of them begin stale."""
    down, across, species = order["row"].max() + 1, int(order["column"].max()) + 1, sites.species
    tiles, index = np.zeros(down * across, _TILE), order["row"] * across + order["column"]
    rows, columns = (np.full(side, _HALO, np.int32) for side in subdomain.shape)
    for edge in "top", "bottom", "left", "right":
        tiles[edge][index] = order[edge]
    tiles["slot"][index], tiles["stale"], tiles["busy"] = np.arange(len(order)), 1, 1
    owned, first_column = subdomain.owned, tiles[::across]
    rows[owned.slices[0]] = np.repeat(
        np.arange(down) * across, first_column["bottom"] - first_column["top"]
    )
    columns[owned.slices[1]] = np.repeat(
        np.arange(across), (tiles["right"] - tiles["left"])[:across]
    )
    pairs = [pair_index(*sorted(pair)) for pair in itertools.product(range(species), repeat=2)]
    height, width = subdomain.footprint
    return Ledger(
        tiles=tiles,
        counts=np.zeros((len(tiles), species), np.int64),
        tracked=np.zeros((len(tiles), species), np.uint8),
        candidates=np.zeros((len(tiles), min(height * width // 12, 2**16) + 4), np.uint32),
        tile_rows=rows,
        tile_columns=columns,
        shift=entry_shift(subdomain),
        tally=np.zeros(2 * len(sites.tally), np.int64),
        pair_at=np.array(pairs, np.uint32) + np.uint32(species),
        touched=np.zeros((len(sites.cells) >> BLOCK_BITS) + 128, np.uint8),
        status=np.array([(len(tiles), len(tiles), 1)], _STATUS),
        asleep=np.zeros(len(tiles) + 64, np.uint8),
        spent=np.zeros(1),
        lists=lists,
    )


def entry_shift(subdomain: Subdomain) -> int:
    return (subdomain.footprint[1] - 1).bit_length()


@subroutine
def forget(sites: Sites) -> None:
    """All, since the sites have been written to."""
    ledger, status = sites.ledger, sites.ledger.status[0]
    for tile in ledger.tiles:
        tile.stale, tile.counted, tile.busy = 1, 0, 1
        wake(ledger, tile)
    fill(ledger.tally, 0)
    status.uncounted = status.busy = len(ledger.tiles)
    status.all_touched = 1


@kernel
def wake(ledger: Ledger, tile: Record) -> None:
    """Its frame has changed."""
    tile.rate = ledger.asleep[tile.slot] = 0


@kernel
def fill(array: Array, value: int) -> None:
    for k in range(len(array)):
        array[k] = value


@kernel
def release_around(sites: Sites, tile: Record) -> None:
    """Before attempts write to its frame."""
    ledger, (above, beside), (rows, columns) = sites.ledger, sites.margin, sites.shape
    top, bottom, left, right = _block(tile)
    for down in range(-above, above + 1):
        row = top - 1 if down < 0 else bottom if down else top
        for across in range(-beside, beside + 1):
            column = left - 1 if across < 0 else right if across else left
            _release(sites, _tile_at(ledger, wrapped(row, rows), wrapped(column, columns)))


@kernel
def _release(sites: Sites, index: int) -> None:
    if index < 0:
        return
    ledger, tile, status = sites.ledger, sites.ledger.tiles[index], sites.ledger.status[0]
    if tile.counted:
        _uncount(sites, tile)
    status.busy, status.all_touched = status.busy + 1 - tile.busy, 1
    tile.stale = tile.busy = 1
    wake(ledger, tile)


@subroutine
def _uncount(sites: Sites, tile: Record) -> None:
    ledger, alone = sites.ledger, len(sites.ledger.tiles) == 1
    fill(sites.tally, 0)
    if not alone:
        census.count_block(sites, _block(tile), True, sites.tally)
    for k in range(len(sites.tally)):
        ledger.tally[k] = 0 if alone else ledger.tally[k] - sites.tally[k]
    tile.counted = 0
    ledger.status[0].uncounted += 1


@kernel
def release_for(sites: Sites, top: int, left: int, old: Array, new: Array) -> None:
    """Before a rectangle gets another rank's sites."""
    ledger, known, (above, beside) = sites.ledger, False, sites.margin
    for tile in ledger.tiles:
        known |= tile.counted or not tile.stale
    for i in range(old.shape[0] * known):
        for j in range(old.shape[1]):
            for down in range(-above, above + 1 if old[i, j] != new[i, j] else -above):
                for across in range(-beside, beside + 1):
                    row = wrapped(top + i + down, sites.shape[0])
                    _release(
                        sites, _tile_at(ledger, row, wrapped(left + j + across, sites.shape[1]))
                    )


@subroutine
def take_stock(sites: Sites, index: int, frame: Frame) -> None:
    """Count what a stale tile's frame holds."""
    counts = sites.ledger.counts[index]
    length = (frame.rows + 2 * frame.margin[0]) * (frame.columns + 2 * frame.margin[1])
    counts[0] = length
    for species in range(1, sites.species):
        counts[species] = 0
        for first in range(0, length - 127, 128 * 63):
            hits = repeat(uint8(0), 64)
            for at in range(first, min(first + 128 * 63, length - 127), 128):
                hits -= (load(frame.cells, at, 64) == species) + (
                    load(frame.cells, at + 64, 64) == species
                )
            counts[species] += total(hits)
        for at in range(length // 128 * 128, length):
            counts[species] += frame.cells[uint64(at)] == species
        counts[0] -= counts[species]
    _know_counts(sites.ledger, index)


@kernel
def _know_counts(ledger: Ledger, index: int) -> None:
    ledger.tiles[index].stale = ledger.tiles[index].candidates = 0
    fill(ledger.tracked[index], 0)
    fill(ledger.lists.ready, 0)


@subroutine
def measure(sites: Sites, complete: bool, record: NDArray[np.int64]) -> None:
    """A tile that has not been released since the last time joins the counted ones."""
    ledger, status, tally = sites.ledger, sites.ledger.status[0], sites.tally
    everywhere = status.busy == len(ledger.tiles)
    if status.uncounted and not everywhere:
        for tile in ledger.tiles:
            if not (tile.counted or tile.busy):
                census.count_block(sites, _block(tile), True, ledger.tally[: len(tally)])
                tile.counted, status.uncounted = 1, status.uncounted - 1
    for k in range(len(tally)):
        tally[k] = ledger.tally[k]
    if everywhere:
        census.count_block(sites, sites.owned, complete, tally)
    for tile in ledger.tiles[: len(ledger.tiles) * (status.busy > 0)]:
        if tile.busy and not everywhere:
            census.count_block(sites, _block(tile), complete, tally)
        tile.busy = 0
    status.busy = 0
    if sites.margin == (0, 0) and ledger.tiles[0].stale:
        for species in range(sites.species):
            ledger.counts[0, species] = tally[species]
        _know_counts(ledger, 0)
    census.finish_record(sites, complete, record)


@kernel
def tally_inside(sites: Sites, site: int, old: uint64, new: uint64, first: uint64) -> None:
    """For a site whose bonds all belong to one tile, and do not wrap. Its tally is from `first`."""
    sites.ledger.tally[first + old] -= 1
    sites.ledger.tally[first + new] += 1
    for way in range(sites.neighbours):
        down, across = step_of(way)
        _tally_bond(sites, site + down * sites.stride + across, old, new, first)
    tally_zones(sites, site, signed(old), signed(new), signed(first))


@kernel
def _tally_bond(sites: Sites, other: int, old: uint64, new: uint64, first: uint64) -> None:
    ledger, states, there = sites.ledger, uint64(sites.species), uint64(sites.cells[uint64(other)])
    ledger.tally[first + uint64(ledger.pair_at[old * states + there])] -= 1
    ledger.tally[first + uint64(ledger.pair_at[new * states + there])] += 1


@kernel
def tally_zones(sites: Sites, site: int, old: int, new: int, first: int) -> None:
    species = sites.species - sites.walled
    at = first + len(sites.tally) - sites.zone_count * species
    for zone in range(sites.zone_count):
        inside = signed(sites.zones[zone // 8, site]) >> zone % 8 & 1
        sites.ledger.tally[at + zone * species + old] -= inside
        sites.ledger.tally[at + zone * species + new] += inside


@kernel
def tally_start(sites: Sites, index: int) -> uint64:
    """Where changes to what this tile owns are noted."""
    counted = index >= 0 and sites.ledger.tiles[index].counted
    return uint64(0 if counted else len(sites.tally))


@subroutine
def change_anywhere(sites: Sites, row: int, column: int, new: int, running: int) -> None:
    """Set a site of the subdomain, and tell every tile whose frame has it but the `running` one."""
    ledger, (rows, columns), (above, beside) = sites.ledger, sites.shape, sites.margin
    site = row * sites.stride + column
    old, first = signed(sites.cells[site]), tally_start(sites, _tile_at(ledger, row, column))
    ledger.tally[first + uint64(old)] -= 1
    ledger.tally[first + uint64(new)] += 1
    tally_zones(sites, site, old, new, signed(first))
    for way in range(sites.neighbours):
        # A bond belongs to the top left corner of its square.
        down, across = step_of(way)
        other_row, other_column = wrapped(row + down, rows), wrapped(column + across, columns)
        corner = other_row if down < 0 else row, other_column if across < 0 else column
        first = tally_start(sites, _tile_at(ledger, corner[0], corner[1]))
        _tally_bond(sites, other_row * sites.stride + other_column, uint64(old), uint64(new), first)
    sites.cells[site], ledger.touched[site >> BLOCK_BITS] = new, 1
    for down in range(-above, above + 1):
        near_row = wrapped(row + down, rows)
        for across in range(-beside, beside + 1):
            near_column = wrapped(column + across, columns)
            index = _tile_at(ledger, near_row, near_column)
            again = down and ledger.tile_rows[near_row] == ledger.tile_rows[row]
            again |= across and ledger.tile_columns[near_column] == ledger.tile_columns[column]
            if index >= 0 and index != running and not again:
                tile = ledger.tiles[index]
                entry = near_row - down - tile.top + above << ledger.shift
                _tell(ledger, index, entry | near_column - across - tile.left + beside, old, new)


@kernel
def _tell(ledger: Ledger, index: int, entry: int, old: int, new: int) -> None:
    tile = ledger.tiles[index]
    ledger.counts[index, old] -= 1
    ledger.counts[index, new] += 1
    wake(ledger, tile)
    if tile.candidates == ledger.candidates.shape[1]:
        ledger.tracked[index, new] = 0
    elif ledger.tracked[index, new]:
        ledger.candidates[index, tile.candidates] = uint32(entry)
        tile.candidates += 1


# Right, down, down and right, down and left: each of these and then its opposite.
_DOWN = np.array([0, 0, 1, -1, 1, -1, 1, -1])
_ACROSS = np.array([1, -1, 0, 0, 1, -1, -1, 1])


@kernel
def step_of(way: int) -> tuple[int, int]:
    """Down and across. For attempts, the bond of an even way is that of the site at its start."""
    return _DOWN[uint64(way)], _ACROSS[uint64(way)]


@kernel
def wrapped(line: int, side: int) -> int:
    return line + side if line < 0 else line - side if line >= side else line


@kernel
def _tile_at(ledger: Ledger, row: int, column: int) -> int:
    """It is below 0 in the halo."""
    return signed(ledger.tile_rows[uint64(row)]) + signed(ledger.tile_columns[uint64(column)])


@kernel
def _block(tile: Record) -> census.Block:
    return signed(tile.top), signed(tile.bottom), signed(tile.left), signed(tile.right)
