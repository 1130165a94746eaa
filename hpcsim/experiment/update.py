"""`[update]`: the scheme by which a lattice is advanced, and its tiles."""

import math
from typing import Literal, NamedTuple, get_args

from hpcsim.engines.interface import Model
from hpcsim.errors import InputError
from hpcsim.experiment import limits, parsing
from hpcsim.lattice.domain import Domain
from hpcsim.lattice.tiling import (
    LARGEST_SEQUENTIAL,
    LARGEST_TILE,
    Method,
    Scheme,
    Tiling,
    default_tile,
)

WantedScheme = Literal["auto", "sequential", "tiled"]


class Update(NamedTuple):
    """What was asked for."""

    tile: int | None
    window: float | None  # the length of a substep
    scheme: WantedScheme
    method: Method


def read_update(table: object) -> Update:
    """Read `[update]`."""
    given = parsing.table(table, "[update]", parsing.UPDATE_KEYS)
    scheme = parsing.choice(given.get("scheme", "auto"), "update.scheme", get_args(WantedScheme))
    method = parsing.choice(given.get("method", "auto"), "update.method", get_args(Method))
    tile = window = None
    if "tile" in given:
        tile = parsing.whole(given["tile"], "update.tile", 2, LARGEST_TILE // 4)
    if "window" in given:
        window = parsing.number(given["window"], "update.window", limits.SHORTEST_WINDOW, 1)
    return Update(tile, window, scheme, method)


def choose_scheme(
    update: Update, domain: Domain, model: Model, suits_tiles: bool
) -> tuple[Scheme, Tiling]:
    """Choose the order of updates and the tiles. Neither depends on the ranks."""
    longest = max(domain.shape)
    if model.synchronous and domain.well_mixed and model.one_a_site:
        return Scheme.SYNCHRONOUS, Tiling(domain)
    if model.synchronous:
        return Scheme.SYNCHRONOUS, Tiling.cut(domain, max(6, min(64, longest // 16)), model.reach)
    if update.scheme == "tiled" and domain.well_mixed:
        raise InputError('a well-mixed lattice cannot be tiled: use update.scheme = "sequential"')
    large = (domain.sites > LARGEST_SEQUENTIAL and suits_tiles) or longest > LARGEST_TILE
    if update.scheme == "tiled" or (update.scheme == "auto" and large and not domain.well_mixed):
        tile = update.tile or default_tile(domain.shape, model.largest_tile)
        tiling = Tiling.cut(domain, tile, model.reach)
        if math.prod(tiling.counts) > limits.MOST_TILES:
            raise InputError(f"there are more than {limits.MOST_TILES:,} tiles: raise update.tile")
        return Scheme.SEQUENTIAL if tiling.one_tile else Scheme.TILED, tiling
    if longest > LARGEST_TILE:
        raise InputError(
            f"size = {list(domain.shape)} is over the limit of {LARGEST_TILE:,} a side for a "
            "lattice that is sequential or well-mixed"
        )
    return Scheme.SEQUENTIAL, Tiling(domain)
