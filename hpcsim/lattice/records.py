"""What the driver measures of a replica, and keeps until Python writes it."""

import numpy as np
from numpy.typing import NDArray

from hpcsim.kernels.copying import copy, fill
from hpcsim.kernels.jit import kernel
from hpcsim.kernels.structs import Struct, Variable


class Records(Struct):
    """The measurements of the running replica, after those of replicas that have ended.

    A *head count* is the count of each species, the counts in the zones, and `sizes`.
    """

    every: int  # steps
    now: NDArray[np.int64]  # the last measurement: it starts with the counts, and ends with zones'
    sizes: NDArray[np.int64]  # if recorded: the habitable sites and bonds, and each zone's sites
    counts: NDArray[np.int64]  # at the end of the last step
    count_sums: NDArray[np.int64]  # since the last record
    rows: NDArray[np.int64]  # a record is `now`, `sizes` and `count_sums`

    # By replica, counted from the first that has not been written.
    first_rows: NDArray[np.int64]  # and one more
    head_counts: NDArray[np.int64]  # at each COUNTS event, and last at the end
    last_steps: NDArray[np.int64]
    endings: NDArray[np.int64]
    fates: NDArray[np.int64]

    filled: Variable[int] = 0  # rows
    finished: Variable[int] = 0  # replicas
    due: Variable[int] = 0  # the step of the next record


@kernel
def note_steps(records: Records, steps: int, step: int) -> bool:
    """Note the counts of `now` for so many steps up to this, and say whether they changed."""
    changed = False
    for species in range(len(records.counts)):
        count = records.now[species]
        changed |= count != records.counts[species]
        records.counts[species] = count
        records.count_sums[species] += steps * count
    if step == records.due:
        row, width = records.rows[records.filled], len(records.now) + len(records.sizes)
        copy(records.now, row, 0)
        copy(records.sizes, row, len(records.now))
        copy(records.count_sums, row, width)
        fill(records.count_sums, 0)
        records.filled += 1
        records.due += records.every
    return changed


@kernel
def note_head_count(records: Records, number: int) -> None:
    """Keep the running replica's head count under this number."""
    row, species = records.head_counts[records.finished, number], len(records.counts)
    zones = len(row) - species - len(records.sizes)
    copy(records.counts, row, 0)
    copy(records.now[len(records.now) - zones :], row, species)
    copy(records.sizes, row, species + zones)


@kernel
def note_end(records: Records, step: int, ending: int, fates: NDArray[np.int64]) -> None:
    """Close the running replica's records."""
    note_head_count(records, -1)
    replica = records.finished
    records.last_steps[replica], records.endings[replica] = step, ending
    copy(fates, records.fates[replica], 0)
    records.first_rows[replica + 1], records.finished = records.filled, replica + 1
