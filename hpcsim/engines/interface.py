"""All that the runner knows of a model: a `Model` describes it, and a `Region` holds its state."""

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from hpcsim.formulas.language import Formula
from hpcsim.kernels.aliases import Array, Kernel, Number, Rules, State
from hpcsim.lattice.domain import Shape
from hpcsim.lattice.stepping import Activity
from hpcsim.lattice.subdomain import Rect, Subdomain
from hpcsim.lattice.tiling import Method

Values = Mapping[str, Number]
Counts = NDArray[np.int64]
Bytes = NDArray[np.uint8]

# Traits are summed as whole multiples of 1 / TRAIT_SCALE, so that the order cannot matter.
TRAIT_SCALE = 2**24


@dataclass(frozen=True)
class Parameter:
    """A number that experiments can set, sweep and, unless it is `fixed`, press."""

    default: float | None
    low: float = 0.0
    high: float = 1e6
    whole: bool = False
    fixed: bool = False
    choices: tuple[float, ...] = ()


class GivenLattice(Protocol):
    """A start that is given site by site, and read a part at a time."""

    path: Path | None
    largest: NDArray[np.float64]  # value in each of its planes

    def read(self, rect: Rect) -> Array: ...


class Start(NamedTuple):
    """A density or an exact count for each species, or else a whole lattice."""

    densities: NDArray[np.float64]
    counts: NDArray[np.int64]  # -1 where the density applies
    lattice: GivenLattice | None = None
    # For a start that is worked out site by site.
    stated: Sequence[float] = ()  # the densities without what the fillers get
    formulas: Mapping[int, Formula] = {}
    fillers: Sequence[int] = ()


class Removal(NamedTuple):
    """What a pulse does."""

    probabilities: NDArray[np.float64]  # for each species
    leave: int  # the state of a cleared site, where sites have one
    where: Array | None = None  # a factor for each site of the subdomain


def weights_in(removal: Removal, rect: Rect) -> NDArray[np.float32]:
    """Empty if the pulse strikes everywhere alike."""
    where = np.zeros((0, 0)) if removal.where is None else removal.where[rect.slices]
    return np.ascontiguousarray(where, np.float32)


class Ground(NamedTuple):
    """The sites for which a landscape is wanted."""

    key: np.uint64  # of this replica's landscape
    shape: Shape  # of the whole lattice
    rows: NDArray[np.int64]
    columns: NDArray[np.int64]
    extremes: Callable[[Array], tuple[float, float]]  # of an array over the whole lattice


class Model(ABC):
    """The rules at one point of an experiment. `values` maps each parameter to its value."""

    species: Sequence[str] = ()
    parameters: Mapping[str, Parameter] = {}
    initial: Mapping[str, float] = {}
    neighbourhoods: Sequence[str] = ("von-neumann",)
    reach: int = 1
    trait: str | None = None
    has_landscape: bool = False
    first_trait: float = 0.5  # of every individual at the start

    # Set by the engines.
    one_a_site: ClassVar[bool]
    method: Method = "auto"
    synchronous: bool = False  # whether all sites step at once
    landscape_limits: tuple[float, float] = (-1e30, 1e30)  # of a map that stands for it
    largest_tile: ClassVar[int] = 128
    empty: str | None = None  # the background: no organism, and never extinct
    background_guessed: bool = False
    fillers: Sequence[str] = ()  # species that share the sites which a start leaves
    unbounded: ClassVar[bool] = False  # whether the population needs a limit

    @property
    def checked(self) -> Literal[True] | None:
        """Whether kernels check what the rules ask of them, as they do for all but our own."""
        return None if type(self).__module__.startswith("hpcsim.") else True

    @property
    def cover(self) -> str | None:
        """A species of which a site has at most one, beneath any number of the others."""
        return None

    def __init__(self, values: Values, neighbourhood: str) -> None:
        self.neighbourhood = neighbourhood

    def rules(self, values: Values) -> Rules:
        """What kernels get as `rules`: by default, each parameter as an attribute."""
        numbers = tuple(math.nan if value is None else value for value in values.values())
        return np.array(numbers or (0,), _record_type(tuple(values) or ("none",)))[()]

    def rate(self, values: Values) -> float:
        """Turns that a site or an individual takes in a step."""
        return 1.0

    def settled(self, values: Values, counts: Counts, pairs: Counts, sites: int) -> bool:
        """Whether a lattice with these counts and neighbour pairs can no longer change."""
        return False

    def can_arise(self, species: str) -> bool:
        """Whether this species can appear where there is none of it."""
        return False

    def recipes(self, values: Values) -> list[tuple[tuple[int, ...], tuple[int, ...]]] | None:
        """The species before and after each reaction with a rate. None if the rules are code."""
        return None

    def landscape(self, ground: Ground, values: Values) -> Array:
        """A fixed value for each site of `ground`, new for each replica, if `has_landscape`."""
        return np.ones((len(ground.rows), len(ground.columns)))

    def description(self) -> Mapping[str, object]:
        """What the results file should hold for the analysis, beyond the experiment."""
        return {}

    @abstractmethod
    def region(self, subdomain: Subdomain, bins: int) -> "Region": ...

    @abstractmethod
    def memory(self, subdomain: Subdomain, density: float) -> float:
        """Bytes for a region with this many individuals a site."""

    @abstractmethod
    def cost(self, values: Values, density: float) -> float:
        """Rough seconds per site and step, to balance the work."""


class Region(ABC):
    """A subdomain of one replica. Rectangles are in the subdomain's coordinates.

    `advance(state, rules, context)` runs the tile that its `Context` names. If it returns False it
    has changed nothing, and is called again after `grow`.
    `measure(state, complete, record)` writes the owned sites' counts into `record`, and if
    `complete`, their pairs and traits after them. Last come the counts in each zone.
    """

    state: State
    advance: Kernel
    measure: Kernel
    landscape: NDArray[np.float32]
    activity = Activity(np.zeros(0, np.uint8), np.zeros(1))  # unless it keeps track
    order = ""  # all that steers the run besides the sites, as a checkpoint keeps it

    def disturb(self) -> None:  # noqa: B027
        """The sites have been changed from outside, or the parameters have."""

    def adopt(self, rules: Rules) -> None:  # noqa: B027
        """These rules apply from now on. They may need another `advance` and `state`."""

    def set_landscape(self, landscape: Array) -> None:
        """Take this replica's landscape."""
        raise NotImplementedError("this region has no landscape")

    @abstractmethod
    def set_walls(self, walls: NDArray[np.bool_], sites: int) -> None:
        """What lives on them is lost. The whole habitat has so many sites."""

    @abstractmethod
    def set_zones(self, zones: Sequence[NDArray[np.bool_]]) -> None:
        """Each is a mask of the owned sites."""

    def set_marks(self, top: int, marks: NDArray[np.uint32], features: Array) -> None:
        """What the rates of reactions see of the maps, in some rows from `top` on."""
        raise NotImplementedError("this region has no rates")

    def add(self, heads: Array, key: np.uint64) -> None:
        """So many more of each species on each owned site."""
        raise NotImplementedError("this region has one species a site")

    @abstractmethod
    def clear(self) -> None:
        """Forget the last replica."""

    @abstractmethod
    def start(self, start: Start, key: np.uint64) -> None:
        """Fill the owned sites."""

    @abstractmethod
    def pulse(self, removal: Removal, key: np.uint64) -> None:
        """Remove individuals from the owned sites."""

    @abstractmethod
    def pack(self, rect: Rect) -> Bytes:
        """All that a rectangle holds."""

    @abstractmethod
    def unpack(self, rect: Rect, data: Bytes) -> None:
        """Replace a rectangle's contents. What lies outside the subdomain is dropped."""

    @abstractmethod
    def snapshot(self) -> Array:
        """The subdomain: a species for each site, or a plane of counts for each species."""

    def grow(self) -> None:
        raise NotImplementedError("this region never runs out of room")


def pair_index(a: int, b: int) -> int:
    """Where the pair of species a ≤ b stands among the pairs: 00, 01, 11, 02, 12, 22, ..."""
    return b * (b + 1) // 2 + a


class RecordLayout(NamedTuple):
    """Where each part of a record lies. Without bins, those of the trait are empty."""

    counts: slice
    pairs: slice
    trait_sums: slice
    trait_histograms: slice
    zone_counts: slice

    @property
    def width(self) -> int:
        return int(self.zone_counts.stop)


@functools.cache
def record_layout(species: int, bins: int, zones: int = 0) -> RecordLayout:
    lengths = species, pair_index(0, species), species if bins else 0, species * bins
    edges = itertools.accumulate([*lengths, species * zones], initial=0)
    return RecordLayout(*itertools.starmap(slice, itertools.pairwise(edges)))


@functools.cache
def _record_type(names: tuple[str, ...]) -> np.dtype[np.void]:
    return np.dtype([(name, np.float64) for name in names], align=True)
