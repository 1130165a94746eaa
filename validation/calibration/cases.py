"""The experiments, each with what is true of it."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import integrate, ndimage

from calibration import landscapes, tipping
from calibration.criteria import REPLICAS, Case, Number, Verdict
from calibration.exact import NoisyVoter, parabola_top

MOST = REPLICAS[-1]
ALWAYS, LONE, FEW = REPLICAS, REPLICAS[:1], REPLICAS[:2]

FLIPS = NoisyVoter(("empty", "A"), {("empty", "A"): 0.06, ("A", "empty"): 0.14})
CHAIN = NoisyVoter(
    ("empty", "A", "B"),
    {("empty", "A"): 0.2, ("A", "empty"): 0.2, ("A", "B"): 0.04, ("B", "empty"): 0.1},
    size=128,
)
RING = NoisyVoter(
    tuple("ABCDEFGH"), dict.fromkeys(zip("ABCDEFGH", "BCDEFGHA", strict=True), 0.4), size=16
)

A = "species == 'A'"
alarm, found = partial(Verdict, true=False), partial(Verdict, true=True)


def cases() -> Iterator[Case]:
    yield from _steady_states()
    yield from _drifts()
    yield from _presses()
    yield from _idle_perturbations()
    yield from _controls()
    yield from _extinctions()
    yield from _patterns()
    yield from _cycles()
    yield from _forcing()
    yield from landscapes.cases()
    yield from tipping.cases()


def _steady_states() -> Iterator[Case]:
    model = NoisyVoter(FLIPS.species, FLIPS.rates, copying=1.0, size=16)
    density, variance = model.stationary[1], model.covariance[1, 1].mean()
    last = {"verb": "series", "options": {"start": 1000}, "rows": A}
    yield Case(
        "steady",
        "Sites flip and copy their neighbours, with a memory of 5 steps, for 1,000 steps.",
        model.experiment(steps=1000),
        [
            Number(**last, column="mean", truth=density),
            Number(**last, column="variance", truth=lambda n: variance * (n - 1) / n),
            Number(verb="steady", rows=A, column="density", truth=density),
            Number(verb="steady", rows=A, column="clumping", truth=model.clumping(1, 1)),
            Number(verb="steady", rows=A, column="density_if_present", truth=density),
            found(verb="steady", says="settled == 'yes'"),
            alarm(verb="steady", says="settled == 'no'"),
            found(verb="oscillation", says="oscillates == 'no'"),
            alarm(verb="oscillation", says="oscillates == 'yes'"),
        ],
    )
    yield Case(
        "short",
        "The same for only 100 steps.",
        model.experiment(steps=100),
        [
            Number(verb="steady", rows=A, column="density", truth=density),
            Number(verb="steady", rows=A, column="clumping", truth=model.clumping(1, 1)),
            found(verb="steady", says="settled == 'yes'"),
            alarm(verb="steady", says="settled == 'no'"),
            alarm(verb="oscillation", says="oscillates == 'yes'"),
        ],
    )
    predator = {"verb": "traits", "rows": "species == 'predator'"}
    yield Case(
        "traits",
        "In evolving-lv with w_P = ∞, a predator's efficiency is uniform.",
        {
            "model": "evolving-lv",
            "size": 20,
            "steps": 160,
            "parameters": {"w_P": math.inf, "sigma": 0.4, "mu": 0.4},
            "record": {"bins": 4},
        },
        [
            Number(**predator, column="mean", truth=0.5),
            Number(
                verb="traits",
                table="distribution",
                rows="species == 'predator' and trait < 0.25",
                column="share",
                truth=0.25,
            ),
        ],
    )


def _drifts() -> Iterator[Case]:
    slow = FLIPS.with_rates(empty_A=0.012, A_empty=0.028)
    trend = np.cos(np.pi * (np.arange(51) + 0.5) / 51)
    offset = 6 * slow.error_of(trend, 1) / MOST**0.5 / (trend @ np.exp(-0.04 * np.arange(50, 101)))
    yield Case(
        "drift",
        "What is left of the start makes a trend of 6 errors in the window, with 30 replicas.",
        slow.experiment(slow.stationary + np.array([-offset, offset]), steps=100),
        [
            found(verb="steady", says="settled == 'no'"),
            alarm(verb="steady", says="settled == 'yes'"),
        ],
    )
    yield Case(
        "slow",
        "The same from the steady state, so that the window is only twice as long as the memory.",
        slow.experiment(steps=100),
        [
            Number(verb="steady", rows=A, column="density", truth=slow.stationary[1]),
            alarm(verb="steady", says="settled == 'no'"),
        ],
    )


def _press(before: NoisyVoter, at: int, steps: int, **rates: float) -> tuple[dict, np.ndarray]:
    """The experiment, and the mean densities from the press on."""
    time_series = before.with_rates(**rates).time_series(before.stationary, steps - at)
    return before.experiment(steps=steps, press=[{"at": at, **rates}]), time_series


def _terms(time_series: np.ndarray, species: int, name: str) -> Iterator[Number]:
    row = {"verb": "response", "rows": f"species == '{name}'"}
    level, late = time_series[0, species], time_series[len(time_series) // 2 :, species]
    yield Number(**row, column="before", truth=level)
    yield Number(**row, column="short_term", truth=time_series[1, species] - level, wide=LONE)
    yield Number(**row, column="long_term", truth=late.mean() - level)


def _presses() -> Iterator[Case]:
    rare, row = FLIPS.with_rates(empty_A=0.02, A_empty=0.18), {"verb": "response", "rows": A}
    experiment, time_series = _press(rare, 600, 1200, empty_A=0.09, A_empty=0.01)
    variance = time_series[:, 1] * time_series[:, 0] / (time_series[0, 1] * time_series[0, 0])
    checks = [
        *_terms(time_series, 1, "A"),
        Number(**row, column="relaxation_time", truth=10, wide=ALWAYS),
        Number(**row, column="variance_peak", truth=variance.max(), wide=ALWAYS),
        found(**row, says="opposite == 'no'"),
        alarm(verb="response", says="opposite == 'yes'"),
        found(verb="response", says="settled == 'yes'"),
        alarm(verb="response", says="settled == 'no'"),
    ]
    story = "A press takes independent sites from a density of 0.1 to 0.9, through a variance peak."
    yield Case("press", story, experiment, checks)
    yield Case(
        "sparse",
        "The same, recorded at every third step.",
        experiment | {"record": {"every": 3}},
        checks,
    )

    experiment, time_series = _press(
        FLIPS.with_rates(empty_A=0.004, A_empty=0.196), 100, 200, empty_A=0.196, A_empty=0.004
    )
    variance = time_series[:, 1] * time_series[:, 0] / (time_series[0, 1] * time_series[0, 0])
    yield Case(
        "peak",
        "The same from 0.02 to 0.98, where the variance rises 13-fold.",
        experiment,
        [
            Number(**row, column="variance_peak", truth=variance.max(), wide=ALWAYS),
            Number(**row, column="peak_time", truth=100 + variance.argmax(), wide=ALWAYS),
        ],
    )

    rates = {"A_empty": 0.95, "A_B": 0.0, "empty_A": 0.6}
    experiment, time_series = _press(CHAIN, 100, 300, **rates)
    slowest = CHAIN.with_rates(**rates).slowest
    assert time_series[1, 1] < time_series[0, 1] < time_series[-1, 1]
    yield Case(
        "two modes",
        "A press first lowers a species and then raises it, by modes of 0.6 and 10 steps.",
        experiment,
        [
            *_terms(time_series, 1, "A"),
            Number(**row, column="relaxation_time", truth=-1 / slowest.real, wide=ALWAYS),
            found(**row, says="opposite == 'yes'"),
            alarm(**row, says="opposite == 'no'"),
        ],
    )
    rates = {"empty_A": 0.15, "A_empty": 0.05, "A_B": 0.02, "B_empty": 0.04}
    experiment, _ = _press(CHAIN, 100, 400, **rates)
    yield Case(
        "close modes",
        "Another leaves modes of 5 and 17 steps, which are harder to tell apart.",
        experiment,
        [
            Number(
                **row,
                column="relaxation_time",
                truth=-1 / CHAIN.with_rates(**rates).slowest.real,
                wide=ALWAYS,
            )
        ],
    )

    window = np.full(101, 1 / 101)
    effect = 6 * FLIPS.error_of(window, 1) * (2 / MOST) ** 0.5
    experiment, time_series = _press(
        FLIPS, 200, 400, empty_A=0.06 + 0.2 * effect, A_empty=0.14 - 0.2 * effect
    )
    yield Case(
        "faint",
        "A press whose long-term effect is 6 errors, with 30 replicas.",
        experiment,
        [
            *_terms(time_series, 1, "A"),
            found(**row, says="long_effect == 'rise'"),
            alarm(**row, says="long_effect == 'fall'"),
            alarm(verb="response", says="opposite == 'yes'"),
        ],
    )
    yield Case(
        "power law",
        "After a press, pairs annihilate and the density falls as 1/t, with no relaxation time.",
        {
            "model": "reactions",
            "species": ["empty", "A"],
            "reactions": ["A + A -> empty + empty @ k"],
            "neighbourhood": "well-mixed",
            "size": 48,
            "steps": 210,
            "parameters": {"k": 0},
            "initial": {"A": 1},
            "press": [{"at": 10, "k": 0.1}],
        },
        [alarm(verb="response", says="relaxation_time.notna()")],
    )


def _idle_perturbations() -> Iterator[Case]:
    row = {"verb": "response", "rows": A}
    no_effect = [
        alarm(verb="response", says="long_effect != 'unclear'"),
        alarm(verb="response", says="opposite != 'unclear'"),
        Number(**row, column="long_term", truth=0),
    ]
    model = NoisyVoter(CHAIN.species, CHAIN.rates, copying=0.5, size=16)
    yield Case(
        "idle",
        "A pulse that removes nothing.",
        model.experiment(steps=1000, pulse=[{"at": 500, "remove": 0}]),
        [
            *no_effect,
            Number(**row, column="short_term", truth=0, wide=LONE),
            Number(**row, column="variance_peak", truth=1, wide=ALWAYS),
            alarm(verb="response", says="peak_time.notna()"),
            alarm(verb="response", says="relaxation_time.notna()"),
        ],
    )
    time_series = FLIPS.time_series([0.85, 0.15], 1)
    yield Case(
        "pulse",
        "A pulse that removes half, and leaves no trace.",
        FLIPS.experiment(steps=1000, pulse=[{"at": 500, "remove": 0.5}]),
        [
            *no_effect,
            Number(**row, column="short_term", truth=time_series[1, 1] - 0.3, wide=LONE),
            Number(**row, column="relaxation_time", truth=5, wide=ALWAYS),
        ],
    )


def _controls() -> Iterator[Case]:
    slow, start = FLIPS.with_rates(empty_A=0.02, A_empty=0.02), [0.98, 0.02]
    unperturbed = slow.time_series(start, 820)[20:]
    pressed = slow.with_rates(empty_A=0.04, A_empty=0.16).time_series(unperturbed[0], 800)
    effect, row = (pressed - unperturbed)[:, 1], {"verb": "response", "rows": A}
    variances = pressed.prod(axis=1) / unperturbed.prod(axis=1)
    yield Case(
        "control",
        "A press in the middle of the start's transient, with a control.",
        slow.experiment(
            start, steps=820, press=[{"at": 20, "empty_A": 0.04, "A_empty": 0.16}], control=True
        ),
        [
            Number(**row, column="short_vs_control", truth=effect[1], wide=LONE),
            Number(**row, column="long_vs_control", truth=effect[400:].mean()),
            Number(**row, column="variance_peak", truth=variances[1:].max(), wide=ALWAYS),
            found(**row, says="opposite == 'no'"),
            alarm(**row, says="opposite == 'yes'"),
            alarm(**row, says="settled == 'yes'"),
        ],
    )
    yield Case(
        "idle control",
        "The same with a pulse, which leaves no trace.",
        slow.experiment(start, steps=820, pulse=[{"at": 20, "remove": 0.3}], control=True),
        [
            alarm(verb="response", says="long_effect != 'unclear'"),
            alarm(verb="response", says="opposite != 'unclear'"),
        ],
    )


def _extinctions() -> Iterator[Case]:
    def dying(counts: tuple[int, int], steps: int, **keys: str) -> dict:
        return {
            "model": "reactions",
            "species": ["empty", "A", "B"],
            "reactions": ["A -> empty @ 0.02", "B -> empty @ 0.05"],
            "size": 5,
            "steps": steps,
            "initial": {name: {"count": count} for name, count in zip("AB", counts, strict=True)},
            "record": {"every": steps},
            **keys,
        }

    def gone(rate: float, count: int, times: np.ndarray) -> np.ndarray:
        """The chance that all have died by each time."""
        return (1 - np.exp(-rate * times)) ** count

    for name, count, story in (
        ("one death", 1, "One individual dies at a constant rate, so its time is very skewed."),
        ("ten deaths", 10, "Ten individuals do."),
    ):
        row, mean = {"verb": "extinction", "rows": A}, (1 / np.arange(1, count + 1)).sum() / 0.02
        median = -math.log(1 - 0.5 ** (1 / count)) / 0.02
        yield Case(
            name,
            story,
            dying((count, 1), 2000),
            [
                Number(**row, column="mean_time", truth=mean, wide=FEW),
                Number(**row, column="time_if_extinct", truth=mean, wide=FEW),
                Number(**row, column="median_time", truth=median, wide=ALWAYS),
            ],
        )
    times = np.linspace(0, 60, 6001)
    a, b = gone(0.02, 2, times), gone(0.05, 10, times)
    both = {"verb": "phases", "rows": "survivors == 'A'"}
    yield Case(
        "outlived",
        "Two species die out, but in about half of the replicas not before the end.",
        dying((2, 10), 60),
        [
            Number(verb="extinction", rows=A, column="probability", truth=a[-1], wide=ALWAYS),
            Number(
                verb="extinction",
                rows=A,
                column="mean_time",
                truth=np.trapezoid(1 - a, times),
                wide=FEW,
            ),
            Number(**both, column="share", truth=(1 - a[-1]) * b[-1], wide=ALWAYS),
        ],
    )
    times = np.linspace(0, 2000, 200_001)
    first = np.gradient(gone(0.02, 2, times)) * (1 - gone(0.05, 10, times))
    row = {"verb": "extinction", "rows": A}
    yield Case(
        "competing",
        "The same with stop, so that each extinction hides the other.",
        dying((2, 10), 2000, stop="any-extinct"),
        [
            Number(**row, column="probability", truth=first.sum(), wide=ALWAYS),
            Number(
                **row,
                column="time_if_extinct",
                truth=np.average(times, weights=first),
                wide=FEW,
            ),
            alarm(**row, says="extinct < replicas and mean_time.notna()"),
        ],
    )


def _patterns() -> Iterator[Case]:
    like, unlike = ({"verb": "spatial", "rows": f"{A} and other == '{name}'"} for name in "AB")
    rates = dict.fromkeys(zip("ABCD", "BCDA", strict=True), 0.05)
    model = NoisyVoter(tuple("ABCD"), rates, copying=2.0, size=48)
    record = {"snapshots": {"from": 60, "every": 20}, "snapshot_replicas": MOST}
    correlation = model.correlation(0, 0)
    yield Case(
        "patches",
        "Four species copy their neighbours and turn into the next, with 8 snapshots a replica.",
        model.experiment(steps=200, record=record | {"every": 2}),
        [
            Number(
                **like,
                options={"start": 60},
                column="length",
                truth=-1 / np.polyfit(range(1, 7), np.log(correlation[1:7]), 1)[0],
            ),
            Number(**unlike, options={"start": 60}, column="clumping", truth=model.clumping(0, 1)),
            Number(
                verb="spatial",
                options={"start": 60},
                table="correlation",
                rows=f"{like['rows']} and distance == 3",
                column="correlation",
                truth=correlation[3],
            ),
        ],
    )
    rates = dict.fromkeys(zip("ABCDEF", "BCDEFA", strict=True), 0.3)
    model = NoisyVoter(tuple("ABCDEF"), rates, copying=2.0, size=72)
    record = {"snapshots": {"from": 18, "every": 6}, "snapshot_replicas": MOST}
    yield Case(
        "fronts",
        "Six species do so faster, which puts each at a distance from the next.",
        model.experiment(steps=60, record=record | {"every": 3}),
        [
            Number(
                **unlike,
                options={"start": 18},
                column="peak_distance",
                truth=parabola_top(model.correlation(0, 1)[:20]),
            )
        ],
    )
    scatter = NoisyVoter(
        CHAIN.species,
        {("empty", "A"): 0.25, ("empty", "B"): 0.25, ("A", "empty"): 1, ("B", "empty"): 1},
    )
    sizes = np.bincount(
        ndimage.label(np.random.default_rng(0).random((5000, 5000)) < 1 / 6)[0].ravel()
    )[1:]
    record = {"snapshots": {"from": 16, "every": 2}, "snapshot_replicas": MOST}
    yield Case(
        "scatter",
        "Two species are scattered at random. The cluster size is that of a random 5000² lattice.",
        scatter.experiment(steps=30, record=record),
        [
            Number(**like, column="cluster_size", truth=sizes @ sizes / sizes.sum()),
            Number(**unlike, column="clumping", truth=1),
            alarm(verb="spatial", says="length.notna()"),
            alarm(verb="spatial", says="peak_distance.notna()"),
        ],
    )


def _cycles() -> Iterator[Case]:
    period, damping = 2 * math.pi / abs(RING.slowest.imag), -1 / RING.slowest.real
    row = {"verb": "oscillation", "rows": "species == 'C'"}
    lag = parabola_top(RING.covariance_in_time(12)[:, 0, 2])
    checks = [
        Number(**row, column="period", truth=period, wide=ALWAYS),
        Number(**row, column="damping_time", truth=damping, wide=ALWAYS),
        found(**row, says="oscillates == 'yes'"),
        alarm(**row, says="oscillates == 'no'"),
    ]
    yield Case(
        "cycle",
        "Each site goes round eight states, in a cycle of 22 steps that is damped in 9.",
        RING.experiment(steps=3000),
        [
            *checks,
            Number(**row, column="lag", truth=lag),
            alarm(verb="steady", says="settled == 'no'"),
        ],
    )
    yield Case(
        "aliased",
        "The same, recorded every 18 steps.",
        RING.experiment(steps=5400, record={"every": 18}),
        [alarm(verb="oscillation", says="oscillates != 'unclear'")],
    )
    big, transient = NoisyVoter(RING.species, RING.rates, size=64), {"transient": True}
    yield Case(
        "ringing",
        "The same on a larger lattice that starts in one state, and rings down.",
        big.experiment(np.eye(8)[0], steps=120),
        [type(check)(**vars(check) | {"options": transient}) for check in checks],
    )
    yield Case(
        "no ringing",
        "Independent sites that settle with no swing.",
        FLIPS.experiment([0, 1], steps=120),
        [
            found(verb="oscillation", options=transient, says="oscillates == 'no'"),
            alarm(verb="oscillation", options=transient, says="oscillates == 'yes'"),
        ],
    )


def _forcing() -> Iterator[Case]:
    times, corners = np.arange(81), ([0, 40, 80], [0.06, 0.3, 0.06])
    births = np.interp(times, *corners)
    time_series = integrate.solve_ivp(
        lambda t, x: np.interp(t, *corners) * (1 - x) - 0.14 * x,
        (0, 80),
        [0.3],
        t_eval=times,
        rtol=1e-9,
        atol=1e-12,
    ).y[0]
    ramps = [{"at": 0, "over": 40, "empty_A": 0.3}, {"at": 40, "over": 40, "empty_A": 0.06}]
    yield Case(
        "loop",
        "Independent sites lag behind a ramp there and back.",
        FLIPS.experiment(steps=80, press=ramps),
        [
            Number(
                verb="hysteresis",
                rows=A,
                column="gap",
                truth=-np.trapezoid(time_series, births) / 0.24,
            )
        ],
    )
    experiment = FLIPS.experiment(steps=200)
    experiment["parameters"]["empty_A"] = "0.06 + 0.002*sin(2*pi*t/12)"
    yield Case(
        "seasons",
        "The same sites under faint seasons.",
        experiment,
        [
            alarm(verb="steady", says="settled != 'no'"),
            alarm(verb="oscillation", says="oscillates != 'unclear'"),
        ],
    )
