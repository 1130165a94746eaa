"""How many ranks share each replica, and on what grid. Results never depend on it."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise

from hpcsim.errors import InputError
from hpcsim.experiment.point import Point
from hpcsim.formulas.places import parts
from hpcsim.formulas.terms import Operation
from hpcsim.lattice.domain import Shape
from hpcsim.lattice.subdomain import Subdomain, share_tiles
from hpcsim.lattice.tiling import Scheme, Tiling
from hpcsim.parallel.schedule import Decomposition
from hpcsim.units import format_bytes

PROCESS_MEMORY = 250 * 2**20  # Python, numba and the libraries
_EXCHANGE_SECONDS = 40e-6  # along one axis, after one colour


def choose_decompositions(
    points: Sequence[Point], tasks: Sequence[int], ranks: int, memory: float, wanted: int | None
) -> list[Decomposition]:
    """Split each point. `tasks` counts its replicas to run, and `memory` is a rank's."""
    if wanted is not None and (wanted < 1 or ranks % wanted):
        divisors = [k for k in range(1, ranks + 1) if ranks % k == 0]
        raise InputError(
            f"--ranks-per-replica {wanted} does not divide the {ranks} "
            f"rank{'s' * (ranks > 1)} of this run; {_listing(divisors)} would"
        )
    alike: dict[Tiling, list[int]] = defaultdict(list)
    for index, point in enumerate(points):
        alike[point.tiling].append(index)
    decompositions = {}
    for tiling, indices in alike.items():
        heaviest = max(
            (points[i] for i in indices), key=lambda p: (p.density, p.model.has_landscape)
        )
        decompositions[tiling] = _choose(
            heaviest, sum(tasks[i] for i in indices), ranks, memory, wanted
        )
    return [decompositions[point.tiling] for point in points]


def _choose(
    point: Point, tasks: int, ranks: int, memory: float, wanted: int | None
) -> Decomposition:
    sizes = {ranks // groups for groups in range(1, ranks + 1)}
    sizes.add(min(ranks, math.prod(point.tiling.counts)))
    options = [_largest_split(point, k) for k in sorted(sizes)]
    if wanted is not None:
        forced = _best_split(point, wanted)
        if forced is None:
            works = [option.ranks for option in options if ranks % option.ranks == 0]
            raise InputError(_why_not(point, wanted, sorted(set(works))))
        options = [forced]
    fitting = [option for option in options if option.memory <= memory]
    if not fitting:
        raise InputError(_too_large(point, min(options, key=lambda option: option.memory), memory))

    def duration(option: Decomposition) -> float:
        # A split must gain something to be worth its messages.
        rounds = math.ceil(max(1, tasks) / (ranks // option.ranks))
        return rounds * option.slowdown * (1.03 if option.ranks > 1 else 1)

    return min(fitting, key=duration)


def _largest_split(point: Point, most: int) -> Decomposition:
    most = min(most, math.prod(point.tiling.counts))
    return next(filter(None, (_best_split(point, ranks) for ranks in range(most, 0, -1))))


def _best_split(point: Point, ranks: int) -> Decomposition | None:
    down, across = point.tiling.counts
    # Whole rows are the cheapest to exchange, so of equal grids the first is the taller.
    grids = [(k, ranks // k) for k in range(min(ranks, down), 0, -1) if ranks % k == 0]
    decompositions = [_split(point, grid) for grid in grids if grid[1] <= across]
    return min(decompositions, key=lambda split: split.slowdown, default=None)


def _split(point: Point, grid: Shape) -> Decomposition:
    """Return the decomposition on this grid, judged by its largest subdomain."""
    tiling, model, stage = point.tiling, point.model, point.stages[-1]
    share, place = 1.0, []
    for count, ranks in zip(tiling.counts, grid, strict=True):
        tiles = [end - start for start, end in pairwise(share_tiles(count, ranks))]
        place.append(tiles.index(max(tiles)))
        # Each colour takes as long as the rank with the most tiles of it.
        odd = max(tiles) % 2 and count > 1 and point.scheme is Scheme.TILED
        share *= (max(tiles) + odd) / count
    subdomain = Subdomain(tiling, model.reach, grid, (place[0], place[1]))
    step = point.domain.sites * point.cost(stage)
    exchanges = 1 if point.scheme is Scheme.SYNCHRONOUS else 4 * point.substeps(stage)
    halo = sum(_EXCHANGE_SECONDS + 4e-9 * subdomain.shape[1 - a] for a in (0, 1) if grid[a] > 1)
    tiles_held = len(subdomain.tiles(0)) * len(subdomain.tiles(1))
    memory = PROCESS_MEMORY + model.memory(subdomain, point.density) + 150 * tiles_held
    memory += _bytes_of_maps(point) * math.prod(subdomain.shape)
    return Decomposition(grid, memory, share + exchanges * halo / step)


def _bytes_of_maps(point: Point) -> float:
    """Return the maps' bytes for each site, at the peak. Choosing among all sites takes most."""
    if not point.is_mapped:
        return 0
    field_spec, classes = point.field_spec, point.stages[-1].dynamics.site_classes
    formulas = [*field_spec.formulas.values(), field_spec.habitat]
    whole = any(isinstance(part, Operation) for one in formulas if one for part in parts(one.term))
    chosen = whole or point.start.counts.max() > 0 or any(pulse.add for pulse in point.pulses)
    planes = len(field_spec.files) + len(field_spec.formulas) + 2 * len(classes.covariates)
    return 8 + 4 * planes + len(point.record.zones) + 45 * chosen


def _why_not(point: Point, wanted: int, works: list[int]) -> str:
    start = f"--ranks-per-replica {wanted} cannot work:"
    if point.domain.well_mixed:
        return f"{start} a well-mixed lattice cannot be split. Use --ranks-per-replica 1."
    rows, columns = point.domain.shape
    if point.tiling.one_tile and point.update.scheme != "tiled":
        return (
            f"{start} the {rows} x {columns} lattice is updated sequentially. "
            'Use --ranks-per-replica 1, or update.scheme = "tiled".'
        )
    down, across = point.tiling.counts
    return (
        f"{start} the {rows} x {columns} lattice has {down} x {across} tiles, too few for such a "
        f"grid of ranks. Use --ranks-per-replica {_listing(works)}, or a smaller update.tile."
    )


def _too_large(point: Point, best: Decomposition, memory: float) -> str:
    rows, columns = point.domain.shape
    need = (
        f"about {format_bytes(best.memory)} of memory"
        if best.memory < math.inf
        else "more memory than can be addressed"
    )
    remedy = "a smaller size" if point.tiling.one_tile else "more nodes or a smaller size"
    return (
        f"a {rows} x {columns} lattice on {best.ranks} rank{'s' * (best.ranks > 1)} needs {need} "
        f"a rank, and {format_bytes(memory)} is available. Use {remedy}."
    )


def _listing(numbers: list[int]) -> str:
    *others, last = map(str, numbers)
    return f"{', '.join(others)} or {last}" if others else last
