"""A point's timeline: all that happens to a replica besides its steps, as sorted data."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hpcsim.kernels.aliases import Array
from hpcsim.kernels.structs import Struct, Variable
from hpcsim.lattice.extinction import Reachability

# The kinds of event, in the order that they have within a step. BEGIN and START come at step -1, so
# that the first record is taken like any other, at the end of a step. Nothing follows END.
BEGIN = 0  # turns to the next replica
START = 1  # lays its maps and its initial condition
COUNTS = 2  # keeps the counts, between two records
SNAPSHOT = 3
END = 4
STAGE = 5  # takes up the stage with this number. It comes before any other perturbation.
NEW_RULES = 6  # the same, where the model's own parameters change
MAPS = 7  # brings the maps up to date
PULSE = 8  # with this number among the step's

# The independent parts of a replica's randomness. Landscapes and random maps are drawn anew on a
# resumption, so their streams are part of the stored format.
LANDSCAPE, EVENTS, DYNAMICS, RANDOM_MAPS = 0, 1, 2, 4

ALL_REPLICAS = 2**62


class Event(NamedTuple):
    """Something that happens after a step. Unless it has a `kernel`, Python carries it out."""

    step: int
    kind: int
    number: int = 0
    replicas: int = ALL_REPLICAS  # it is only for so many first ones
    price: int = 100  # rough nanoseconds
    kernel: int = 0  # the entry point of `kernel(operand, key)`
    operand: int = 0  # a struct's address


def as_table(events: Iterable[Event]) -> Array:
    """Sort the events into an array of records, up to the end."""
    table = np.array(sorted(events), [(name, np.int64) for name in Event._fields])
    return table[: np.flatnonzero(table["kind"] == END)[0] + 1]


def first_after(timeline: Array, step: int, kind: int) -> int:
    """Find the first event that follows all of this step and kind."""
    first, end = timeline["step"].searchsorted([step, step + 1])
    return int(first + timeline["kind"][first:end].searchsorted(kind, "right"))


class Interval(Struct):
    """The steps of a stage that have the same rules and substeps, from `first` up to `end`."""

    reachability: Reachability
    first: Variable[int] = 0
    end: Variable[int] = 0
    advance: Variable[int] = 0  # the entry point of a region's `advance`
    rules: Variable[int] = 0  # the address of what that gets as `rules`
    substeps: Variable[int] = 1  # in a step
    price: Variable[int] = (
        0  # nanoseconds of a substep, besides what the kernel says that it has spent
    )
    counting: Variable[bool] = (
        False  # whether the rules follow the counts, which are then kept up in a step
    )
