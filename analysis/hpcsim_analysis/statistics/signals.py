"""The early-warning signals of one species at one point, at each of some times."""

import itertools
import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from hpcsim_analysis.arrays import Flags, Floats, Integers
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.reading.snapshots import Snapshot
from hpcsim_analysis.statistics import indicators, patch_sizes
from hpcsim_analysis.statistics.indicators import SDR, SKEWNESS, Habitat
from hpcsim_analysis.statistics.lattice import label_clusters
from hpcsim_analysis.statistics.samples import Samples, ratio

SPATIAL = *indicators.NAMES, "largest_patch", "percolates"
OF_THE_ENSEMBLE = "density", "ensemble_variance", "autocorrelation"

MOST_SHUFFLES, FEWEST_SHUFFLES = 999, 99
_SHUFFLED_SITES = 2e8  # in all, beyond which there are the fewest
_TRANSFORMED_SITES = 3.4e8  # for one snapshot
_FEWEST_SPECTRA = 19
_PICKS_A_DRAW = 10  # to pick a shuffle of each replica
_FEWEST_EACH = 3  # shuffles of a replica
_GROUPS = 50  # of replicas, for the jackknife
_SINGLE_PRECISION = 1e-5  # in which shuffles are transformed


@dataclass
class Readings:
    """The indicators of one species' snapshots at one time, for each replica that has it then."""

    replicas: list[int] = field(default_factory=list)
    values: list[Floats] = field(default_factory=list)  # in the order of SPATIAL
    shuffled: list[Floats] = field(default_factory=list)  # by shuffle and indicator
    patches: list[patch_sizes.Patches] = field(default_factory=list)
    measurable: set[str] = field(default_factory=set)  # the indicators that the habitats allow
    density: float = np.nan  # over all these snapshots, with the species or not

    def add(self, snapshot: Snapshot, lattice: Flags, habitat: Habitat, shuffles: int) -> None:
        """Measure one replica's lattice, and so many shuffles of it."""
        labels = label_clusters(lattice, False, snapshot.point.domain.closed)
        patches = labels.sizes.max(), labels.spans(habitat.habitable)
        self.patches.append(patch_sizes.Patches.of(labels))
        del labels
        self.replicas.append(snapshot.number)
        self.measurable |= habitat.measurable
        self.values.append(np.append(habitat.indicators(lattice[None], exact=True), patches))
        # A lattice's shuffles depend on it and its place alone, so a table can be made again.
        seed = zlib.crc32(np.packbits(lattice).tobytes()), snapshot.replica, snapshot.time
        spectra, parts = max(_FEWEST_SPECTRA, _TRANSFORMED_SITES // lattice.size), []
        for stack in habitat.shuffles(lattice, shuffles, np.random.default_rng(seed)):
            parts.append(habitat.indicators(stack, spectra > 0))
            parts[-1][:, SDR] = np.nan_to_num(parts[-1][:, SDR]) if spectra > 0 else np.nan
            spectra -= len(stack)
        self.shuffled.append(np.concatenate([np.zeros((0, len(indicators.NAMES))), *parts]))

    def null(self) -> Floats:
        """Return the indicators' means over the shuffles."""
        shuffled = np.reshape(self.shuffled, (-1, len(indicators.NAMES)))
        return ratio(np.nansum(shuffled, axis=0), np.isfinite(shuffled).sum(axis=0))

    def chances(self, draws: int) -> Floats:
        """Return the chance of as high a mean in shuffles; for the skewness, as far from theirs.

        Without structure, each replica's own lattice is just one more among its shuffles. So a
        mean of one random pick from each replica is an exact null, with few shuffles of each.
        """
        found = np.full(len(indicators.NAMES), np.nan)
        if not (self.values and len(self.shuffled[0])):
            return found
        own, shuffled = np.array(self.values)[:, : len(found)], np.array(self.shuffled)
        random = np.random.default_rng(zlib.crc32(shuffled.tobytes()))
        for k in np.flatnonzero(np.isfinite(own).any(axis=0)):
            taken = np.isfinite(shuffled[0, :, k]) | (k != SDR)
            pool = np.nan_to_num(np.column_stack([own[:, k], shuffled[:, taken, k]]))
            if len(pool) > 1:
                picks = random.integers(0, pool.shape[1], (len(pool), draws))
                pool = np.column_stack([pool[:, 0], np.take_along_axis(pool, picks, axis=1)])
            means = pool.mean(axis=0)
            tie = _SINGLE_PRECISION * np.abs(means).max()
            above, below = (means >= means[0] - tie).mean(), (means <= means[0] + tie).mean()
            found[k] = min(1, 2 * min(above, below)) if k == SKEWNESS else above
        return found


def default_shuffles(snapshots: Sequence[Snapshot]) -> int:
    """Choose the number of shuffles, which is smaller where there are many sites."""
    sites = sum(
        one.point.domain.sites * len(one.point.organisms) for one in snapshots if not one.number
    )
    return MOST_SHUFFLES if sites * MOST_SHUFFLES <= _SHUFFLED_SITES else FEWEST_SHUFFLES


def read_snapshots(
    snapshots: Sequence[Snapshot], names: list[str], draws: int
) -> dict[str, dict[int, Readings]]:
    """Return the readings by species and time. `draws` is the size of the test's null."""
    found: dict[str, dict[int, Readings]] = {name: {} for name in names}
    habitat = None
    for time, same in itertools.groupby(sorted(snapshots, key=_time), _time):
        some, planes = list(same), {}
        for snapshot in some:
            habitable = snapshot.habitable()
            if habitat is None or not np.array_equal(habitable, habitat.habitable):
                habitat = Habitat(habitable, snapshot.point.domain.closed)
            planes = dict(zip(names, snapshot.planes(names), strict=True))
            for name in names:
                readings = found[name].setdefault(time, Readings(density=0))
                readings.density += planes[name].sum() / max(1, habitable.sum()) / len(some)
                lattice = planes.pop(name) > 0
                if lattice.any():
                    readings.add(snapshot, lattice, habitat, _each(draws, len(some)))
    return found


def _time(snapshot: Snapshot) -> int:
    return snapshot.time


def _each(draws: int, replicas: int) -> int:
    """Choose how many shuffles each replica gets.

    They leave far more picks than draws, even if only half of the replicas are left.
    """
    needed = math.ceil((_PICKS_A_DRAW * draws) ** (1 / math.ceil(replicas / 2)))
    return min(draws, max(_FEWEST_EACH, needed))


def spatial_samples(readings: Sequence[Readings], replicas: int) -> Samples:
    """Return the samples by time and indicator. A replica without a value there moves nothing."""
    values = np.full((replicas, len(readings), len(SPATIAL)), np.nan)
    for k, one in enumerate(readings):
        values[one.replicas, k] = np.reshape(one.values, (-1, len(SPATIAL)))
    known = np.isfinite(values)
    mean = ratio(np.where(known, values, 0).sum(axis=0), count := known.sum(axis=0))
    return Samples(
        mean, ratio(np.where(known, mean - values, 0), count - 1)[: replicas * (replicas > 1)]
    )


def ensemble_samples(point: Point, steps: Integers) -> Samples:
    """Return the samples by time, species and OF_THE_ENSEMBLE.

    The lag is the time from one record to the next.
    """
    groups, species = min(_GROUPS, point.whole), len(point.species)
    sums = np.zeros((groups, len(steps), species, 6))
    centres, lagged = np.zeros((len(steps), species)), np.zeros((len(steps), 1), bool)
    for k, step in enumerate(steps):
        if not point.has_counts_at(step):
            continue
        lagged[k] = point.has_counts_at(step - point.every)
        window = np.array([step - point.every, step] if lagged[k] else [step])
        centre = np.zeros((len(window), species))
        for number, (replicas, _, values, valid) in enumerate(point.blocks(("counts",), window)):
            values, replicas = values[valid.all(axis=1)], replicas[valid.all(axis=1)]
            if number == 0 and len(values):  # so that equal replicas have no variance at all
                centres[k], centre = values[0, -1], values[0]
            now, before = (values - centre)[:, [-1, 0]].transpose(1, 0, 2)
            terms = [np.ones_like(now), now, before, now * now, before * before, now * before]
            np.add.at(sums[:, k], replicas % groups, np.stack(terms, axis=-1))

    def signals(totals: Floats) -> Floats:
        count, *rest = np.moveaxis(totals, -1, 0)
        now, before, squares, squares_before, products = (ratio(one, count) for one in rest)
        variance, earlier = (squares - now**2).clip(0), (squares_before - before**2).clip(0)
        correlation = ratio(products - now * before, np.sqrt(variance * earlier))
        correlation = np.where(lagged & (count > 2), correlation, np.nan)
        return np.stack([centres + now, variance * ratio(count, count - 1), correlation], axis=-1)

    whole = signals(sums.sum(axis=0))
    return Samples(whole, (signals(sums.sum(axis=0) - sums) - whole)[: groups * (groups > 1)])
