"""Taking what the driver has recorded out of its buffers."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim.engines.interface import record_layout
from hpcsim.experiment.point import Point
from hpcsim.lattice.extinction import AWAITED, Fates
from hpcsim.lattice.records import Records

Integers = NDArray[np.int64]

_BYTES = 2**21  # of each buffer
_MOST_REPLICAS = 1024


class Series(NamedTuple):
    """Records of replicas that follow each other. Of several, each has all of its records."""

    first: int  # the number of each one's first record
    lengths: Integers
    records: Integers
    first_extra: int
    extra_counts: Integers  # by replica and extra step


class Ends(NamedTuple):
    """How replicas that follow each other have ended. Each field has a row for each."""

    last_step: Integers
    ending: Integers
    last_counts: Integers  # a head count
    extinction_time: Integers
    seen: NDArray[np.bool_]


def new_records(point: Point, sizes: Integers) -> Records:
    """Make the driver's buffers, for as many replicas as fit."""
    species, zones = len(point.model.species), len(point.record.zones)
    width = record_layout(species, point.bins, zones).width
    sizes = sizes[: len(sizes) * point.counts_room]
    rows = point.replicas * (point.steps // point.record.every + 1)
    head_counts = len(point.extra_steps) + 1, species * (1 + zones) + len(sizes)
    replicas = max(
        1, min(point.replicas, _MOST_REPLICAS, _BYTES // (8 * head_counts[0] * head_counts[1]))
    )
    return Records(
        every=point.record.every,
        now=np.zeros(width, np.int64),
        sizes=sizes,
        counts=np.zeros(species, np.int64),
        count_sums=np.zeros(species, np.int64),
        rows=np.zeros(
            (min(rows, _BYTES // (8 * width)) + 1, width + len(sizes) + species), np.int64
        ),
        first_rows=np.zeros(replicas + 1, np.int64),
        head_counts=np.zeros((replicas, *head_counts), np.int64),
        last_steps=np.zeros(replicas, np.int64),
        endings=np.zeros(replicas, np.int64),
        fates=np.zeros((replicas, species), np.int64),
    )


class Output:
    """The records that have not been taken yet. `extras` counts the point's extra steps."""

    def __init__(self, records: Records, fates: Fates, extras: int) -> None:
        self._records, self._organisms, self._extras = records, fates.organisms, extras
        self.width = records.rows.shape[1]  # of a record
        self._first = self._first_extra = 0  # of the first replica, so many have been taken

    @property
    def is_full(self) -> bool:
        """Say whether the running replica can go on only once its records have been taken."""
        return self._records.filled == len(self._records.rows)

    @property
    def is_partial(self) -> bool:
        """Say whether some of the running replica's records are gone. It must then end alone."""
        return self._first > 0

    @property
    def finished(self) -> int:
        """Count the replicas that have ended and not been taken."""
        return self._records.finished

    def resume(self, step: int, extras: int, count_sums: list[int] | None) -> None:
        """Drop all, and go on after this step and so many extra ones."""
        records = self._records
        self._first, self._first_extra = step // records.every + 1, extras
        records.filled, records.finished, records.due = 0, 0, self._first * records.every
        records.count_sums[:], records.head_counts[0] = count_sums or 0, 0

    def take_running(self, extras: int) -> Series:
        """Take the running replica's records, and its head counts up to so many extra steps."""
        records, first, first_extra = self._records, self._first, self._first_extra
        filled, records.filled = records.filled, 0
        self._first, self._first_extra = first + filled, extras
        extra_counts = records.head_counts[:1, first_extra:extras]
        return Series(
            first, np.array([filled]), records.rows[:filled].copy(), first_extra, extra_counts
        )

    def take_finished(self) -> tuple[Series, Ends]:
        """Take all of the replicas that have ended."""
        records, count = self._records, self._records.finished
        starts, heads = records.first_rows[: count + 1], records.head_counts[:count].copy()
        rows, noted = records.rows[: starts[-1]].copy(), records.fates[:count]
        series = Series(
            self._first, np.diff(starts), rows, self._first_extra, heads[:, self._first_extra : -1]
        )
        ends = Ends(
            records.last_steps[:count].copy(),
            records.endings[:count].copy(),
            heads[:, -1].copy(),
            np.where(self._organisms & (noted >= 0), noted, -1),
            noted != AWAITED,
        )
        # What the next replica has recorded so far moves to the front.
        running = records.rows[starts[-1] : records.filled]
        records.rows[: len(running)], records.filled, records.finished = running, len(running), 0
        records.head_counts[0] = records.head_counts[count] if count < len(records.endings) else 0
        records.head_counts[1 : count + 1] = self._first = self._first_extra = 0
        return series, ends
