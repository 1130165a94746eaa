"""`warnings`: early-warning indicators over time or along a sweep, and their trends."""

from typing import NamedTuple

import numpy as np

from hpcsim_analysis.arrays import Floats, Integers
from hpcsim_analysis.caveats import Caveat
from hpcsim_analysis.errors import AnalysisError, NotApplicable, choose
from hpcsim_analysis.finding import Finding, FindingBuilder
from hpcsim_analysis.reading.families import (
    choose_key,
    families_along,
    moving_with,
    value_of,
    why_no_controls,
)
from hpcsim_analysis.reading.point import Point, as_array
from hpcsim_analysis.reading.results import Files, Results, Selection, load
from hpcsim_analysis.reading.snapshots import Snapshot, snapshots_of
from hpcsim_analysis.statistics import indicators, patch_sizes, signals, trends
from hpcsim_analysis.statistics.samples import Estimate, Samples, SquaresSamples, ratio, share_of
from hpcsim_analysis.statistics.signals import OF_THE_ENSEMBLE, SPATIAL, Readings
from hpcsim_analysis.verb import KEY, SPECIES, WINDOW, Option, Section, Verb
from hpcsim_analysis.windows import chosen_window, flag_errors, lived

ALARM = 0.01
_MOST_SHUFFLES = 10**5
_FOR_THE_MEAN = 16  # shuffles; their mean then has a quarter of a lattice's own noise
_TIMES = 40  # without snapshots
_FOR_A_VALUE, _FOR_AN_ERROR = 3, 20  # replicas, of a variance or a correlation
_WORDS = {1: "rises", -1: "falls", 0: "unclear"}

LOST = Caveat("some have none", "the spatial indicators are of the replicas that have the species")
FEW_PATCHES = Caveat("few patches", "patches of under three sizes fit no law")
GIANT = Caveat(
    "giant patch",
    "the largest patch dwarfs all others, as above the percolation threshold. It is set apart, and "
    "the laws are fitted to the rest. These have a cutoff, so the plain power law has no BIC",
)
NO_CUTOFF = Caveat(
    "no cutoff", "the truncated law fits best with a cutoff of 0, which has no error"
)
NO_SNAPSHOTS = Caveat(
    "no snapshots", "for the spatial indicators, the run needs record.snapshots in the window"
)
FEW_BLOCKS = Caveat(
    "few blocks", "the variance and the skewness need two blocks of 4 × 4 sites with some habitat"
)
NO_LONG_WAVES = Caveat("no long waves", "the spectral density ratio needs 8 sites a side")
UNIFORM = Caveat(
    "uniform",
    "the species fills the habitat, or is spread so evenly that its blocks are alike or some waves "
    "are missing. An indicator that would divide by 0 is a gap",
)
NO_NEIGHBOURS = Caveat("no neighbours", "Moran's I needs habitable sites that lie side by side")
UNTESTED = Caveat(
    "few shuffles", f"each _p needs some shuffles, and an alarm {signals.FEWEST_SHUFFLES} or more"
)
FIRST_RECORD = Caveat("first record", "the autocorrelation needs a record before this one")
ALIKE = Caveat(
    "replicas alike",
    "the autocorrelation needs replicas that last to this record, and whose densities differ here "
    "and in the one before. Its error needs that of any but one of them",
)
ONE_PICTURED = Caveat(
    "no error",
    "the spatial indicators need the snapshots of several replicas for an error. Raise "
    "record.snapshot_replicas",
)
CONSTANT = Caveat("constant", "the indicator does not change, so it has no rank correlation")
SMALL_ENSEMBLE = Caveat(
    "small ensemble",
    f"with under {_FOR_AN_ERROR} replicas, the ensemble's variance and autocorrelation have no "
    f"error and no verdict on their trend, and with under {_FOR_A_VALUE} no value",
)
BETWEEN_RECORDS = Caveat(
    "between records",
    "the density, the ensemble's variance and the autocorrelation need a snapshot time that is "
    "also a record. At other times, a collapse is told from the snapshots",
)
NO_COLLAPSE = Caveat("no collapse", "the species is not lost here, so a trend warns of nothing yet")
NO_TREND = Caveat(
    "no trend",
    f"a trend needs {trends.FEWEST} snapshot times or swept values before the collapse, and its "
    "verdict several replicas: for a spatial indicator, record.snapshot_replicas",
)


class Signals(NamedTuple):
    """One species' indicators at one point, each by time."""

    times: Integers
    values: dict[str, Samples]
    null: Floats  # by time and indicator, the mean of the shuffled lattices
    densities: Floats  # of the ensemble, or between records of the snapshots


class Series(NamedTuple):
    """What the figure shows of one species, along the time or a key."""

    places: Floats
    values: dict[str, list[Samples]]
    null: Floats
    collapse: int | None  # how many places come before it


Builder = FindingBuilder[dict[str, Series]]


def warnings(
    files: Files,
    *,
    start: float = 0,
    end: float | None = None,
    key: str | None = None,
    species: str | None = None,
    shuffles: int | None = None,
    where: Selection = None,
) -> Finding:
    """Compute spatial indicators at each snapshot time, and ensemble variance and autocorrelation.

    Trends are along `key`. By default that is "time" if the rules change with it or nothing is
    swept. `shuffles` is the size of the test against shuffled lattices, and 0 leaves it out.
    """
    return _find(load(files, where), start, end, key, species, shuffles, tested=True)


def without_tests(results: Results) -> Finding:
    """Return enough for the figure and the trends, which need only a few shuffles' mean."""
    return _find(results, 0, None, None, None, _FOR_THE_MEAN, tested=False)


def _find(
    results: Results,
    start: float,
    end: float | None,
    key: str | None,
    species: str | None,
    shuffles: int | None,
    tested: bool,
) -> Finding:
    builder = Builder(VERB, results)
    names = [choose(species, results.organisms, "species")] if species else results.organisms
    if shuffles is not None and not 0 <= shuffles <= _MOST_SHUFFLES:
        raise AnalysisError(f"--shuffles {shuffles} must be from 0 to {_MOST_SHUFFLES:,}")
    key, points = _choose_axis(results, key), [point for point in results.points if point.whole]
    if observed := results.points[0].setup.observed:
        chosen_window(builder, results.points[0], start, end)  # which must hold an image
    pictures = {
        point: [one for one in snapshots_of(point) if start <= one.time <= _or(end, one.time)]
        for point in points
    }
    everything = [one for some in pictures.values() for one in some]
    if not everything and max(point.whole for point in points) < _FOR_A_VALUE:
        raise NotApplicable("the run would need record.snapshots in the window, or more replicas")
    shuffles = signals.default_shuffles(everything) if shuffles is None else shuffles
    if everything and shuffles and tested:
        builder.note(
            f"each _p is from {shuffles} shuffles of the sites. An alarm is a Moran's I that "
            f"they reach with a chance of at most {ALARM:.0%}, so it needs "
            f"{signals.FEWEST_SHUFFLES} shuffles or more"
        )
    found = {}
    for point in points:
        times = np.unique([one.time for one in pictures[point]]).astype(int)
        if not len(times):
            window = lived(point, chosen_window(builder, point, start, end))
            times = as_array(window[::-1][:: 1 + len(window) // _TIMES][::-1])
        own = [name for name in names if name in point.species]
        found[point] = _add_point(builder, point, own, times, pictures[point], shuffles)
        if tested and shuffles < signals.FEWEST_SHUFFLES:
            for time in sorted({one.time for one in pictures[point]}):
                builder.flag(point, UNTESTED, time=time)
    builder.axes = [key] if key else []
    if key:
        _along_key(builder, key, found, pooled=start > 0)
    else:
        _over_time(builder, found, start)
    timeless = "no point has times in the window, and a place along the axis"
    builder.keep_if_empty("trends", "the images are of one time" if observed else timeless)
    few = "no snapshots have patches of three sizes or more"
    builder.keep_if_empty("patches", few if everything else "there are no snapshots in the window")
    return builder.finish()


def _or(end: float | None, time: int) -> float:
    return time if end is None else end


def _choose_axis(results: Results, word: str | None) -> str | None:
    if word is not None and word.casefold() == "time" and "time" not in results.swept:
        return None
    key = choose_key(results, word)
    driven = any(point.forcing.acts(0, point.steps) for point in results.points)
    few = key is not None and len(results.values(key)) < trends.FEWEST
    return None if word is None and (driven or few) else key


def _add_point(
    builder: Builder,
    point: Point,
    names: list[str],
    times: Integers,
    snapshots: list[Snapshot],
    shuffles: int,
) -> dict[str, Signals]:
    ensemble, found = signals.ensemble_samples(point, times), {}
    pictured = 1 + max((one.number for one in snapshots), default=-1)
    by_species = signals.read_snapshots(snapshots, names, shuffles)
    taken = np.array([sum(one.time == time for one in snapshots) for time in times])
    recorded = np.array([point.has_counts_at(time) for time in times.tolist()], bool)
    for name in names:
        readings = [by_species[name].get(time, Readings()) for time in times.tolist()]
        spatial = signals.spatial_samples(readings, pictured)
        own = ensemble[:, point.species.index(name)]
        values = {column: spatial[:, k] for k, column in enumerate(SPATIAL)}
        for k, column in enumerate(OF_THE_ENSEMBLE):
            small = k > 0 and point.whole < _FOR_AN_ERROR
            mean = own.mean[:, k] * (np.nan if k and point.whole < _FOR_A_VALUE else 1)
            kind = SquaresSamples if k else Samples
            values[column] = kind(mean, own.shifts[: 0 if small else None, :, k])
        present = np.array([len(one.replicas) for one in readings])
        estimates = {column: one.estimate() for column, one in values.items()}
        for column in SPATIAL:
            estimates[column] = _of_those_present(estimates[column], present, pictured)
        estimates["percolates"] = _as_shares(estimates["percolates"].value, present)
        chances = np.array([one.chances(shuffles) for one in readings]).reshape(
            -1, len(indicators.NAMES)
        )
        alarm = chances[:, indicators.MORAN] * (
            1 if shuffles >= signals.FEWEST_SHUFFLES else np.nan
        )
        builder.add(
            "warnings",
            point,
            time=times,
            species=name,
            replicas=present,
            **estimates,
            patch_fit=[
                _add_laws(builder, point, name, *pair) for pair in zip(times, readings, strict=True)
            ],
            alarm=np.where(np.isnan(alarm), "", np.where(alarm <= ALARM, "yes", "no")),
            **{f"{column}_p": chances[:, k] for k, column in enumerate(indicators.NAMES)},
        )
        for time in times[present < taken].tolist():
            builder.flag(point, LOST, species=name, time=time)
        flag_errors(builder, point, pictured)
        for k, time in enumerate(times.tolist()):
            row = {column: one.at(k) for column, one in estimates.items()}
            caveats = _of_spatial_gaps(row, readings[k]) if present[k] else []
            for caveat in caveats + _of_ensemble_gaps(row, point, time):
                builder.flag(point, caveat, species=name, time=time)
        densities = np.where(recorded, values["density"].mean, [one.density for one in readings])
        found[name] = Signals(times, values, np.array([one.null() for one in readings]), densities)
    for time in times[taken == 0].tolist():
        builder.flag(point, NO_SNAPSHOTS, time=time)
    for time in times[~recorded].tolist():
        builder.flag(point, BETWEEN_RECORDS, time=time)
    for time in times.tolist() if point.whole < _FOR_AN_ERROR else []:
        builder.flag(point, SMALL_ENSEMBLE, time=time)
    return found


def _of_spatial_gaps(row: dict[str, Estimate], readings: Readings) -> list[Caveat]:
    """Return why a row lacks spatial indicators or their errors, though the species is there."""
    gaps = {column for column in SPATIAL if np.isnan(row[column].value)}
    lacking = {"moran": NO_NEIGHBOURS, "variance": FEW_BLOCKS, "skewness": FEW_BLOCKS}
    lacking["sdr"] = NO_LONG_WAVES
    caveats = [UNIFORM if one in readings.measurable else lacking[one] for one in sorted(gaps)]
    if any(np.isnan(row[column].stderr) for column in SPATIAL if column not in gaps):
        caveats.append(ONE_PICTURED)
    return caveats


def _of_ensemble_gaps(row: dict[str, Estimate], point: Point, time: int) -> list[Caveat]:
    if point.whole < _FOR_A_VALUE or not point.has_counts_at(time):
        return []  # which have caveats of their own
    if not point.has_counts_at(time - point.every):
        return [FIRST_RECORD]
    found = row["autocorrelation"]
    return [ALIKE] * bool(np.isnan(found.value if point.whole < _FOR_AN_ERROR else found.stderr))


def _of_those_present(found: Estimate, present: Integers, pictured: int) -> Estimate:
    """Correct the errors to the replicas that have the species.

    The jackknife has counted every replica that took snapshots.
    """
    factor = np.sqrt(ratio((present - 1).clip(0) * pictured, present * (pictured - 1)))
    return Estimate.of(
        found.value, found.stderr * factor, np.where(present > 1, present - 1, np.nan)
    )


def _as_shares(shares: Floats, present: Integers) -> Estimate:
    """Give shares a binomial error, which is not 0 where all the replicas agree."""
    each = zip(np.round(shares * present), present.tolist(), strict=True)
    return Estimate.stack([share_of(*one) if one[1] else Estimate.gap() for one in each])


def _add_laws(builder: Builder, point: Point, name: str, time: int, readings: Readings) -> str:
    """Add the rows of the patch size laws, and return the name of the best."""
    if not readings.patches:
        return ""
    fits = patch_sizes.fit_patches(readings.patches)
    for caveat in [GIANT] * fits.giant + [FEW_PATCHES] * (not fits.laws):
        builder.flag(point, caveat, species=name, time=int(time))
    if fits.laws:
        cutoffs = Estimate.stack([law.cutoff for law in fits.laws])
        builder.add(
            "patches",
            point,
            time=time,
            species=name,
            patches=Samples.of(np.array([one.totals[0] for one in readings.patches])).estimate(),
            law=patch_sizes.LAWS,
            exponent=Estimate.stack([law.exponent for law in fits.laws]),
            cutoff=cutoffs,
            bic=[law.bic for law in fits.laws],
        )
        for k in np.flatnonzero(cutoffs.value == 0).tolist():
            builder.flag(point, NO_CUTOFF, species=name, time=int(time), law=patch_sizes.LAWS[k])
    return fits.best


def _over_time(builder: Builder, found: dict[Point, dict[str, Signals]], start: float) -> None:
    for point, by_species in found.items():
        ramps = [press.at for press in point.setup.presses if press.over]
        # A run's start is random, and says nothing.
        begin = start or min(ramps, default=int(not point.setup.observed))
        for name, own in by_species.items():
            kept = np.flatnonzero(own.times >= min(begin, own.times.max(initial=0)))
            values = {column: [one[k] for k in kept] for column, one in own.values.items()}
            places = own.times[kept].astype(float)
            collapse = trends.before_collapse(own.densities[kept], places)
            series = Series(places, values, own.null[kept], collapse)
            _add_trends(builder, [point], name, "time", series)


def _along_key(
    builder: Builder, key: str, found: dict[Point, dict[str, Signals]], pooled: bool
) -> None:
    """Add the trends along a swept key.

    Each point stands for the mean over its later times, or over all that were asked for.
    """
    builder.pooled["trends"] = moving_with(builder.results, key)
    part = "the window" if pooled else "the second half of its run, or else its last snapshot"
    builder.note(f"for trends along {key}, each point stands for its mean over {part}")
    if why := why_no_controls(builder.results, key):
        builder.note(f"{why}, and have no trends along it")
    for family in families_along(builder.results, key):
        for name in found[family[0]]:
            points = [p for p in family if name in found[p] and len(found[p][name].times)]
            means = [_later_mean(point, found[point][name], pooled) for point in points]
            densities = np.nan_to_num([one.densities for one in means])
            if not means:
                continue
            top = int(densities.argmax())
            order = range(top, len(means)) if densities[-1] <= densities[0] else range(top, -1, -1)
            values = {
                column: [means[k].values[column] for k in order] for column in means[0].values
            }
            places = np.array([value_of(points[k], key) for k in order], float)
            null = np.array([means[k].null for k in order])
            series = Series(places, values, null, trends.before_collapse(densities[order]))
            _add_trends(builder, family, name, key, series)


def _later_mean(point: Point, own: Signals, pooled: bool) -> Signals:
    middle = (max(0, point.last_change(point.steps)) + point.steps) / 2
    later, values = own.times >= (0 if pooled else min(middle, own.times[-1])), {}
    for column, one in own.values.items():
        known = later & np.isfinite(one.mean)
        sums = one.mean[known].sum(), one.shifts[:, known].sum(axis=1)
        values[column] = type(one)(*(ratio(part, known.sum()) for part in sums))
    known = later & np.isfinite(own.densities)
    density = ratio(own.densities[known].sum(), known.sum())
    return Signals(own.times[later], values, own.null[later].mean(axis=0), density)


def _add_trends(
    builder: Builder, family: list[Point], name: str, along: str, series: Series
) -> None:
    point, (places, values, _, collapse) = family[0], series
    builder.details.setdefault(point, {})[name] = series
    if not len(places := places[:collapse]) or (point.setup.observed and len(series.places) < 2):
        return
    if not any(np.isfinite(one.mean) for column in SPATIAL for one in values[column]):
        values = {column: values[column] for column in OF_THE_ENSEMBLE}  # there are no snapshots
    together = along == "time" or point.setup.paired
    found = [trends.trend(places, some[:collapse], together) for some in values.values()]
    change = Estimate.stack([one.change for one in found])
    builder.add(
        "trends",
        point,
        species=name,
        along=along,
        first=places[0],
        last=places[-1],
        indicator=list(values),
        tau=[one.tau for one in found],
        change=change,
        trend=[_WORDS[int(sign)] for sign in change.sign()],
    )
    small = any(one.whole < _FOR_AN_ERROR for one in family)
    for one in family:
        if collapse is None:
            builder.flag(one, NO_COLLAPSE, species=name, along=along)
        for column, error, own in zip(values, change.stderr, found, strict=True):
            if np.isnan(own.tau) and np.isfinite(own.change.value):
                builder.flag(one, CONSTANT, species=name, indicator=column)
            of_squares = small and column in OF_THE_ENSEMBLE[1:]
            if of_squares:
                builder.flag(one, SMALL_ENSEMBLE, indicator=column)
            if len(places) < trends.FEWEST or (np.isnan(error) and not of_squares):
                builder.flag(one, NO_TREND, species=name, indicator=column)


def _may_show_a_trend(results: Results) -> bool:
    """Return whether the report should look for trends.

    A few snapshots of a run that is neither swept nor driven are for looking at.
    """
    if (first := results.points[0]).setup.observed:
        return True
    times, key = len(first.setup.record.snapshots), _choose_axis(results, None)
    return times > 0 if key else times >= trends.FEWEST and first.forcing.acts(0, first.steps)


VERB = Verb(
    warnings,
    "early-warning indicators, and their trends before a collapse",
    place=64,
    options=(
        *WINDOW,
        KEY,
        SPECIES,
        Option("--shuffles", "for the test against shuffled lattices", type=int, metavar="N"),
    ),
    tables={
        "warnings": "time species replicas density± moran± variance± skewness± sdr± largest_patch± "
        "percolates± patch_fit ensemble_variance± autocorrelation± alarm moran_p variance_p "
        "skewness_p sdr_p caveats",
        "trends": "species along first last indicator tau change± trend caveats",
        "patches": "time species patches± law exponent± cutoff± bic",
    },
    figure="hpcsim_analysis.figures.warnings:draw",
    section=Section("Early warnings", "trends", worth_trying=_may_show_a_trend),
    also_printed=("trends",),
)
