"""Whether the results and their checkpoints fit on the disk."""

import math
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from hpcsim.engines.individuals.region import INDIVIDUAL
from hpcsim.errors import InputError
from hpcsim.experiment.layout import Decomposition
from hpcsim.experiment.point import Point
from hpcsim.running.arguments import RunOptions
from hpcsim.storage.schema import Schema
from hpcsim.units import format_bytes

_TWO_FILES = 8192  # the least that a manifest and a piece take


class DiskNeed(NamedTuple):
    """In bytes."""

    results: int
    checkpoints: int  # the most that they can take
    certain: int  # the part of that which this run is expected to need
    kept_states: int
    may_stop_early: bool  # replicas that do may need only a small part of it all

    @classmethod
    def of(
        cls, schema: Schema, splits: Sequence[Decomposition], ranks: int, options: RunOptions
    ) -> "DiskNeed":
        """Work out what a run needs for its results and its checkpoints."""
        points, every = schema.experiment.points, options.checkpoint_seconds
        pairs = list(zip(points, splits, strict=True))
        long = [(p, split) for p, split in pairs if p.seconds() * split.slowdown > every]
        one_each = _under_way(pairs, ranks)
        # The old checkpoint stays until the new one is whole.
        certain = max(2 * _under_way(long, ranks), one_each * math.isfinite(options.most_seconds))
        kept = sum(p.replicas * _state_bytes(p) for p in points) if options.keep_state else 0
        return cls(schema.disk_bytes(), 2 * one_each, certain, kept, any(p.stops for p in points))

    def check(self, folder: Path, freed: int = 0) -> str | None:
        """Refuse what will not fit, and return a note on what may not."""
        try:
            free = shutil.disk_usage(folder).free + freed
        except OSError as error:
            raise InputError(f"cannot use the folder {folder}: {error.strerror}") from None
        lasting = self.results + self.kept_states
        if lasting + self.checkpoints <= free:
            return None
        text = f"the results need up to {format_bytes(lasting)} of disk"
        advice = "Free some space, raise record.every, or take fewer snapshots"
        if lasting <= free:
            text += f" and their checkpoints {format_bytes(self.checkpoints)}"
            advice = "Free some space, or do without checkpoints by a long --checkpoint-every"
        text += f", and {folder} has {format_bytes(free)} free. {advice}."
        if lasting + self.certain > free and not self.may_stop_early:
            raise InputError(text)
        return text


def _under_way(pairs: Sequence[tuple[Point, Decomposition]], ranks: int) -> int:
    """Return the bytes of a checkpoint of each replica that can run at one time, largest first."""
    total = 0
    for point, split in sorted(pairs, key=lambda pair: -_state_bytes(pair[0]) / pair[1].ranks):
        count = min(point.replicas, -(-ranks // split.ranks))
        total += count * _state_bytes(point)
        if (ranks := ranks - count * split.ranks) <= 0:
            break
    return total


def _state_bytes(point: Point) -> int:
    each = 1 if point.model.one_a_site else INDIVIDUAL.itemsize * max(2, point.density)
    return round(each * point.domain.sites) + _TWO_FILES
