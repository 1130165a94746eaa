"""`front`: how fast a species crosses the lattice."""

from typing import NamedTuple

import numpy as np

from hpcsim_analysis.arrays import Flags, Floats, Integers
from hpcsim_analysis.caveats import Caveat
from hpcsim_analysis.errors import NotApplicable, choose
from hpcsim_analysis.finding import Finding, FindingBuilder
from hpcsim_analysis.reading.formulas import TIME, leaves
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.reading.results import Files, Selection, load
from hpcsim_analysis.reading.snapshots import snapshots_of
from hpcsim_analysis.statistics.samples import Estimate, Samples
from hpcsim_analysis.statistics.speeds import Span, Track
from hpcsim_analysis.verb import WINDOW, Option, Section, Verb
from hpcsim_analysis.verbs.snapshots import expect_snapshots
from hpcsim_analysis.windows import CUTS_A_PERIOD, flag_errors

# The axis along which each way leads, and whether the lines are numbered along it.
_DIRECTIONS = {"right": (1, True), "left": (1, False), "down": (0, True), "up": (0, False)}
_FEWEST_TIMES = 3
_MARGIN = 0.02  # of the lattice's length, at the end toward which a front moves
_LEAST_ROOM = 5  # margins, for a front to move into

TOO_FEW = Caveat(
    "few snapshots",
    f"a speed takes {_FEWEST_TIMES} snapshots in the window, before any replica's front nears "
    "an edge. Take more, or lengthen the lattice",
)
LOST = Caveat("lost in some", "replicas that lack the species in some snapshot are left out")
STOPPED = Caveat("front stopped", "in some replicas it no longer advances, as at a barrier")
UNEVEN = Caveat(
    "speed changes",
    "the front is faster in one half of the window than in the other, so this is only its mean "
    "speed then. On an even lattice, run longer",
)
DIFFUSIVE = Caveat(
    "no steady speed",
    "the front slows down as it does where a species spreads by diffusion alone, or the species "
    "cannot multiply. A wave may still form in a longer run",
)
ONE_CYCLE = Caveat(
    "one cycle",
    "the window holds a single cycle of the seasons or pulses, so this is the mean speed over it, "
    "and nothing shows whether the next would be the same. Run longer",
)
ONE_FRONT = Caveat(
    "one front",
    "the error comes from the increments of a single front, and leaves out how its landscape "
    "differs from others. Raise record.snapshot_replicas",
)


class Sightings(NamedTuple):
    """A species' foremost place and its count, by replica and time."""

    times: Integers
    places: Floats
    counts: Floats
    free: int  # the number of times before any front nears an edge


class FrontSeries(NamedTuple):
    """A front and the species' counts at times that are alike, and the span of its speed."""

    track: Track
    counts: Floats
    span: Span


def front(
    files: Files,
    *,
    towards: str | None = None,
    start: float | None = None,
    end: float | None = None,
    where: Selection = None,
) -> Finding:
    """Track each species' foremost individual over time, and estimate its speed in sites a step.

    `towards` is "right", "left", "down" or "up": by default, the side with the most room at first.
    The speed is over the later half of the time until a front nears an edge, or from `start`.
    A front that retreats has a negative speed, and one that only diffuses has none.
    Under seasons or pulses that repeat, it is over whole periods, or a gap if none fits.
    """
    builder = FindingBuilder[dict[str, range]](VERB, load(files, where))
    expect_snapshots(builder.results)
    wanted = choose(towards, list(_DIRECTIONS), "direction") if towards else None
    for point in builder.results.points:
        directions = [
            direction for direction, (axis, _) in _DIRECTIONS.items() if point.domain.closed[axis]
        ]
        if directions := [direction for direction in directions if wanted in (None, direction)]:
            _add_point(builder, point, directions, start, end)
    if not builder.details:
        raise NotApplicable(
            "no species has a front. It would need closed edges, and a start that leaves room on "
            'one side, such as plant = "column < 5"'
        )
    return builder.finish()


def _add_point(
    builder: FindingBuilder[dict[str, range]],
    point: Point,
    directions: list[str],
    start: float | None,
    end: float | None,
) -> None:
    snapshots = [one for one in snapshots_of(point) if end is None or one.time <= end]
    times, replicas = (
        np.unique([getattr(one, k) for one in snapshots]) for k in ("time", "number")
    )
    # By organism and last the habitat, way, replica and time.
    reached = np.full(
        (len(point.organisms) + 1, len(directions), len(replicas), len(times)), np.nan
    )
    counts = np.zeros((len(point.organisms), len(replicas), len(times)))
    for one in snapshots:
        planes = [*one.planes(point.organisms), one.habitable()]
        where = replicas.searchsorted(one.number), times.searchsorted(one.time)
        reached[:, :, *where] = [
            [_foremost(plane, direction) for direction in directions] for plane in planes
        ]
        counts[:, *where] = [plane.sum() for plane in planes[:-1]]
    for name, own, numbers in zip(point.organisms, reached, counts, strict=False):
        there = np.isfinite(own[0]).any(axis=0)
        if not there.any():
            continue
        first = int(there.argmax())
        ahead = np.nan_to_num(reached[-1, ..., first:] - own[..., first:], nan=np.inf)
        direction = int(ahead[..., 0].min(axis=1).argmax())
        length, places = (
            point.domain.shape[_DIRECTIONS[directions[direction]][0]],
            own[direction, :, first:],
        )
        margin, room = max(1, _MARGIN * length), ahead[direction]
        if room[:, 0].min() <= _LEAST_ROOM * margin:
            continue
        if _retreats(places, margin):
            room = np.minimum(room, np.nan_to_num(places))
        free = int(np.sum(np.minimum.accumulate(room.min(axis=0)) > margin))
        _add(
            builder,
            point,
            name,
            directions[direction],
            Sightings(times[first:], places, numbers[:, first:], free),
            start,
        )


def _retreats(places: Floats, margin: float) -> bool:
    """Return whether fronts with room behind them fall back, as they do if the species is lost."""
    first, last = np.nan_to_num(places[:, [0, -1]]).T
    return bool(first.min() > _LEAST_ROOM * margin and np.median(last - first) < 0)


def _foremost(plane: np.ndarray, direction: str) -> float:
    """Return the place of the foremost individual, in lines from the edge behind."""
    axis, forward = _DIRECTIONS[direction]
    lines = np.flatnonzero(np.asarray(plane.any(axis=1 - axis))[:: 1 if forward else -1])
    return float(lines[-1]) if len(lines) else np.nan


def _add(
    builder: FindingBuilder[dict[str, range]],
    point: Point,
    name: str,
    direction: str,
    sightings: Sightings,
    start: float | None,
) -> None:
    times, places, counts, free = sightings
    having = np.isfinite(places[:, :free]).all(axis=1)
    if not having.all():
        builder.flag(point, LOST, species=name)
    places, speed, acceleration, window = places[having], Estimate.gap(), Estimate.gap(), range(0)
    used, fitted = _chosen_times(point, times[:free], start)
    if fitted.sum() < _FEWEST_TIMES:
        builder.flag(point, TOO_FEW, species=name)
    elif len(places):
        origin = int(times[used[0]])
        track = Track(times[used] - origin, places[:, used])
        seen = FrontSeries(
            track, counts[having][:, used], Span(int(fitted.argmax()), len(used) - 1)
        )
        caveat: Caveat | None = CUTS_A_PERIOD
        if series := _in_whole_cycles(point, seen, origin, start):
            track, span = series.track, series.span
            speed, acceleration = track.speed(span), track.acceleration(span)
            caveat = _judge(point, name, track, series.counts, speed, acceleration)
            if caveat == DIFFUSIVE:
                speed = Estimate.gap()
            else:
                caveat = caveat or (ONE_CYCLE if span.last - span.first == 1 else None)
                first, last = origin + track.times[list(span)]
                builder.note(f"the speed of {name} is over t = {first} to {last}", point)
                shown = times[used][times[used].searchsorted(first, "right") - 1 :]
                window = range(shown[0], last + 1, int(np.gcd.reduce(np.diff(shown))))
        if caveat:
            builder.flag(point, caveat, species=name)
    if len(places) == 1 and np.isfinite(speed.stderr):
        builder.flag(point, ONE_FRONT, species=name)
    flag_errors(builder, point, len(places), speed, species=name)
    builder.details.setdefault(point, {})[name] = window
    columns = {"speed": speed, "acceleration": acceleration}
    builder.add("front", point, species=name, towards=direction, replicas=len(places), **columns)
    builder.add(
        "positions", point, species=name, time=times, position=Samples.of(places).estimate()
    )


def _chosen_times(point: Point, times: Integers, start: float | None) -> tuple[Integers, Flags]:
    """Return the numbers of the snapshots that show one regime, and which of those give the speed.

    Where enough are left, they follow the last perturbation, and are whole periods apart.
    """

    def later(used: Integers) -> Flags:
        own = times[used]
        return own >= ((own[0] + own[-1]) / 2 if start is None else start) if len(own) else own > 0

    used, last = np.arange(len(times)), int(times.max(initial=0))
    since = max(0, point.last_change(last))
    if (start is None or start >= since) and later(used[times >= since]).sum() >= _FEWEST_TIMES:
        used = used[times >= since]
        in_phase = used[(last - times[used]) % (point.forcing.period(since, last) or 1) == 0]
        used = in_phase if later(in_phase).sum() >= _FEWEST_TIMES else used
    return used, later(used)


def _in_whole_cycles(
    point: Point, seen: FrontSeries, origin: int, start: float | None
) -> FrontSeries | None:
    """Return the series at times that are whole cycles before its end, or None if none fits.

    Its times count from `origin`. The span grows to one cycle, but not to before `start`.
    """
    (track, counts, span), forcing = seen, point.forcing
    times, end = track.times, int(track.times[-1])
    steps = range(origin + int(times[span.first]) + 1, origin + end + 1)
    if not forcing.cycle(steps):  # it may lie within one long season
        steps = range(origin + 1, steps.stop)
    half = steps[len(steps) // 2 :]
    if 0 < forcing.cycle(half) <= len(half) < forcing.cycle(steps):
        steps = half  # two cycles that nearly come round tell more than one that does so better
    cycle, slip = forcing.cycle(steps), forcing.slip(steps)
    if not cycle or not (slip or ((end - times) % cycle).any()):
        return seen
    if end - cycle < max(0, (start or 0) - origin):
        return None
    wanted = np.arange(end % cycle, end + 1, cycle)
    earliest = min(end - cycle, times[span.first] if start is None else start - origin)
    first = int(wanted.searchsorted(earliest))
    if forcing.outruns(range(origin, steps.stop, int(np.diff(times).max()))):
        # No curve through these snapshots shows the seasons, so the nearest ones stand in.
        nearest = np.interp(wanted, times, np.arange(len(times))).round().astype(int)
        kept = np.unique(nearest)
        first, counts = int(kept.searchsorted(nearest[first])), counts[:, kept]
        track = Track(times[kept], track.places[:, kept])
    else:
        track, counts = track.interpolated(wanted), Track(times, counts).interpolated(wanted).places
    if first == len(track.times) - 1:
        return None
    missed = np.minimum((end - track.times) % cycle, (track.times - end) % cycle)
    track = track.mistimed(missed + slip * (end - track.times))
    return FrontSeries(track, counts, Span(first, len(track.times) - 1))


def _judge(
    point: Point, name: str, track: Track, counts: Floats, speed: Estimate, acceleration: Estimate
) -> Caveat | None:
    """Return what keeps the speed from being a steady one, if anything."""
    if _only_moves(point, point.species.index(name)) and not speed.sign() < 0:
        return DIFFUSIVE
    if track.has_stopped():
        return STOPPED
    if track.is_diffusive(counts):
        last = point.steps
        uneven = point.forcing.drives(0, last) or point.last_change(last) > 0
        return UNEVEN if uneven or any(one.covariates for one in point.setup.stages) else DIFFUSIVE
    return UNEVEN if acceleration.sign() else None


def _only_moves(point: Point, species: int) -> bool:
    """Return whether it reaches new sites only by hops that are alike in all directions."""
    if (reactions := point.setup.reactions) is None or any(p.add for p in point.setup.pulses):
        return False
    arrivals = [
        (reaction, stage.rates[k])
        for stage in point.setup.stages
        for k, reaction in enumerate(reactions)
        if stage.rates[k] != 0
        and any(a != species == b for a, b in zip(reaction.before, reaction.after, strict=True))
    ]
    return bool(arrivals) and all(
        one.after.count(species) <= one.before.count(species) and leaves(rate) <= {TIME}
        for one, rate in arrivals
    )


VERB = Verb(
    front,
    "the speed at which a species crosses the lattice",
    place=27,
    options=(*WINDOW, Option("--towards", "right, left, down or up", metavar="WAY")),
    tables={
        "front": "species towards replicas speed± speed_ci95 acceleration± caveats",
        "positions": "species time position±",
    },
    figure="hpcsim_analysis.figures.front:draw",
    section=Section("Fronts", "front"),
)
