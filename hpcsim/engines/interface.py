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

from hpcsim.engines.dynamics import Conditions, Counts, Dynamics, RangeFinder, Values
from hpcsim.engines.site_classes import SiteClasses
from hpcsim.errors import InputError
from hpcsim.formulas.language import Formula
from hpcsim.kernels.aliases import Array, Kernel, Rules
from hpcsim.kernels.calls import entry_point
from hpcsim.kernels.jit import compiled
from hpcsim.kernels.structs import Box, Struct
from hpcsim.lattice.domain import Shape
from hpcsim.lattice.stepping import Context
from hpcsim.lattice.subdomain import Rect, Subdomain
from hpcsim.lattice.tiling import Method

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
    """Return a pulse's factors in a rectangle, or none if it strikes everywhere alike."""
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
    wall_thickness: int = 1  # of the strip beyond a closed edge, across which no rule may reach
    # Whether its rules are formulas. Those can name a map, follow the time within a step, and
    # count as 0 where they are negative.
    takes_formulas: ClassVar[bool] = False

    @property
    def checked(self) -> Literal[True] | None:
        """Say whether kernels check what the rules ask of them, as they do for all but our own."""
        return None if type(self).__module__.startswith("hpcsim.") else True

    @property
    def cover(self) -> str | None:
        """Return the species of which a site has at most one, beneath any number of the others."""
        return None

    def __init__(self, values: Values, neighbourhood: str) -> None:
        self.neighbourhood = neighbourhood

    def rules(self, values: Values) -> Rules:
        """Return what kernels get as `rules`: by default, each parameter as an attribute."""
        numbers = tuple(math.nan if value is None else value for value in values.values())
        return np.array(numbers or (0,), _record_type(tuple(values) or ("none",)))[()]

    def rate(self, values: Values) -> float:
        """Return how many turns a site or an individual takes in a step."""
        return 1.0

    def settled(self, values: Values, counts: Counts, pairs: Counts, sites: int) -> bool:
        """Say whether a lattice with these counts and neighbour pairs can no longer change."""
        return False

    def can_arise(self, species: str) -> bool:
        """Say whether this species can appear where there is none of it."""
        return False

    def stage_dynamics(self, conditions: Conditions, range_of: RangeFinder) -> Dynamics:
        """Check the rules under a stage's conditions, and return them."""
        self.rate(conditions.values)
        return Dynamics(self, conditions)

    def choose_time(self, discrete: bool, name: str) -> None:
        """Take the key `time`, or refuse it in the model's name."""
        if discrete != self.synchronous:
            own = "discrete" if self.synchronous else "continuous"
            raise InputError(f"{name} has {own} time. Only a list of reactions can choose")

    def choose_background(self, species: str | None, name: str) -> None:
        """Take the key `background`, or refuse it in the model's name."""
        if species != self.empty:
            own = f"is '{self.empty}'" if self.empty else "has none"
            raise InputError(f"{name}'s rules fix it, and it {own}")

    @property
    def methods(self) -> Sequence[Method]:
        """Return the values that `update.method` can have."""
        return "auto", "attempts"

    def starts_among_walls(self, start: "Start", one_tile: bool) -> bool:
        """Say whether a region lays this random start by itself, although there are walls."""
        return False

    def rate_formulas(self) -> Sequence[Formula]:
        """Return the rates, as far as they are formulas."""
        return ()

    def stated(self) -> Mapping[str, object]:
        """Return the keys of the experiment that define the model, beyond its name."""
        return {}

    def landscape(self, ground: Ground, values: Values) -> Array:
        """Return a replica's own fixed value for each site of `ground`, if `has_landscape`."""
        return np.ones((len(ground.rows), len(ground.columns)))

    def description(self) -> Mapping[str, object]:
        """Return what the results file should hold for the analysis, beyond the experiment."""
        return {}

    @abstractmethod
    def region(self, subdomain: Subdomain, bins: int) -> "Region": ...

    @abstractmethod
    def memory(self, subdomain: Subdomain, density: float) -> float:
        """Return the bytes of a region with this many individuals a site."""

    def cost(self, values: Values, density: float) -> float:
        """Return rough seconds per site and step, to balance the work."""
        return 8e-9


class Action(NamedTuple):
    """A start or a pulse that needs no Python: `kernel(operand, key)`."""

    kernel: Kernel
    operand: Struct
    price: int  # rough nanoseconds

    def __call__(self, key: np.uint64) -> None:
        compiled(self.kernel)(self.operand, key)


class Region(ABC):
    """A subdomain of one replica. Rectangles are in the subdomain's coordinates.

    `advance(struct, rules, context)` runs the tile that its `Context` names. If it returns False,
    it is called again with that context after `provide`.
    `measure(struct, complete, record)` writes the owned sites' counts into `record`, and if
    `complete`, their pairs and traits after them. Last come the counts in each zone.
    """

    subdomain: Subdomain
    advance: Kernel
    measure: Kernel
    landscape: NDArray[np.float32]
    activity: NDArray[np.uint8] | None = None  # if it keeps track, and adds up the time it spends

    @property
    @abstractmethod
    def struct(self) -> Struct:
        """Return all that its kernels work on. After any method, that may be another struct."""

    def measure_at(self) -> int:
        """Compile `measure`, and return its entry point."""
        return entry_point(self.measure, self.struct, True, np.zeros(0, np.int64))

    def advance_at(self, rules: Struct, context: Context) -> int:
        """Compile `advance`, and return its entry point."""
        return entry_point(self.advance, self.struct, rules, context)

    def adopt(self, rules: Rules) -> Struct:
        """Return an interval's rules as `advance` takes them."""
        return Box(value=rules)

    def provide(self, rules: Rules, context: Context) -> None:
        """Supply what `advance` has lacked under these rules: more room, or a kernel."""
        raise NotImplementedError("this region never lacks anything")

    def order(self) -> NDArray[np.uint32]:
        """Return all that steers the run besides what the sites hold."""
        return np.zeros(0, np.uint32)

    def set_order(self, order: NDArray[np.uint32]) -> None:  # noqa: B027
        """Take back the order that went with the sites as they now are."""

    def disturb(self) -> None:  # noqa: B027
        """Note that the sites have been changed from outside."""

    def set_landscape(self, landscape: Array) -> None:
        """Take this replica's landscape."""
        raise NotImplementedError("this region has no landscape")

    @abstractmethod
    def set_walls(self, walls: NDArray[np.bool_], sites: int) -> None:
        """Take the walls, on which all life is lost. The whole habitat has so many sites."""

    @abstractmethod
    def set_zones(self, zones: Sequence[NDArray[np.bool_]]) -> None:
        """Take the zones, each of which is a mask of the owned sites."""

    def set_covariates(self, top: int, classes: SiteClasses, planes: Sequence[Array]) -> None:
        """Take the values of the rules' covariates, in some rows from `top` on."""
        raise NotImplementedError("this region has no rates")

    def add(self, heads: Array, key: np.uint64) -> None:
        """Add so many more of each species on each owned site."""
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

    def starter(self, start: Start) -> Action | None:
        """Return `start` as an action, if it can be one. It holds while the maps stay the same."""
        return None

    def restorer(self) -> Action | None:
        """Return an action that puts the sites back as they now are, if there can be one."""
        return None

    def pulser(self, removal: Removal) -> Action | None:
        """Return `pulse` as an action, if it can be one."""
        return None

    @abstractmethod
    def pack(self, rect: Rect) -> Bytes:
        """Return all that a rectangle holds."""

    @abstractmethod
    def unpack(self, rect: Rect, data: Bytes) -> None:
        """Replace a rectangle's contents. What lies outside the subdomain is dropped."""

    @abstractmethod
    def snapshot(self) -> Array:
        """Return the subdomain: a species for each site, or a plane of counts for each species."""


def pair_index(a: int, b: int) -> int:
    """Return where the pair of species a ≤ b stands among the pairs: 00, 01, 11, 02, 12, 22, ..."""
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
    """Lay out a record for so many species, bins of the trait, and zones."""
    lengths = species, pair_index(0, species), species if bins else 0, species * bins
    edges = itertools.accumulate([*lengths, species * zones], initial=0)
    return RecordLayout(*itertools.starmap(slice, itertools.pairwise(edges)))


@functools.cache
def _record_type(names: tuple[str, ...]) -> np.dtype[np.void]:
    return np.dtype([(name, np.float64) for name in names], align=True)
