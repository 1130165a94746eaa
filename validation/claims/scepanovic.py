from collections.abc import Callable, Iterator

import numpy as np
from uncertainties import UFloat, ufloat

from claims.verdicts import Claim, little, negative, nil, positive
from measuring import ask, listed, percent, shown, z

TITLE = "Šćepanović et al.: presses on group chase and escape"
MODEL = "chase-escape"
SOURCE = """\
J. R. Šćepanović, Z. M. Jakšić, Lj. Budinski-Petković and S. B. Vrhovac, *Long-term effects of
abrupt environmental perturbations in model of group chase and escape with the presence of
non-conservative processes*, Physica A (2021). We have the paper's 128 replicas of 128². It does not
say how long the phase diagram's runs are; ours have 1,000 steps.
"""

BOTH = "predator", "prey"
OUTCOMES: dict[str, Callable[[UFloat], bool]] = {
    "fall": negative,
    "rise": positive,
    "stay much the same": little,
}
# The figure, its press, and what the paper says of predators and prey in the long term.
PRESSES = [
    (7, "S1, prey births 0.2 to 0.1", "fall", "rise"),
    (8, "S1, prey deaths 0.01 to 0.05", "fall", "stay much the same"),
    (9, "S1, predator deaths 0.01 to 0.05", "stay much the same", "rise"),
    (12, "S2, predator deaths 0.01 to 0.05", "fall", "rise"),
    (13, "S1, predator births 0.25 to 0.15", "rise", "rise"),
    (14, "S2, predator births 0.09 to 0.05", "rise", "rise"),
    (15, "S1, starvation 0.1 to 0.2", "stay much the same", "rise"),
    (16, "S2, starvation 0.05 to 0.1", "stay much the same", "rise"),
]


def claims() -> Iterator[Claim]:
    yield from _cycles()
    yield from _size_and_start()
    yield from _phases()
    yield from _presses()
    yield from _memory()


def _cycles() -> Iterator[Claim]:
    table = ask("oscillation scepanovic-sets.h5 --from 1000")
    periods, lags = table.all("period", "prey"), table.all("lag", "predator")
    shares = [lag / period for lag, period in zip(lags, periods, strict=True)]
    yield Claim(
        "Both species oscillate, the predators up to a quarter of a period late (figures 1, 2).",
        f"S1, S2: periods {listed(periods)}; lags {listed(lags)}, or {listed(shares)} periods",
        all(positive(share) and not positive(share - 0.25) for share in shares),
        [table],
    )
    table = ask("oscillation scepanovic-sets.h5 --from 1000 --table autocorrelation")
    s1, s2 = (variance**0.5 for variance in table.all("covariance", "predator", lag=0))
    yield Claim(
        "The predators swing less in S2 than in S1.",
        f"their density's standard deviation is {shown(s1)} in S1 and {shown(s2)} in S2",
        negative(s2 - s1),
        [table],
    )


def _size_and_start() -> Iterator[Claim]:
    table = ask("steady scepanovic-size.h5")
    gaps = [small / large - 1 for small, large in (table.all("density", who) for who in BOTH)]
    yield Claim(
        "The densities do not depend on the lattice's size (figure 3).",
        f"on 64² against 128²: predators {percent(gaps[0])}, prey {percent(gaps[1])}",
        all(map(nil, gaps)),
        [table],
    )
    table = ask("steady scepanovic-start.h5")
    predators = table.all("density", "predator")
    yield Claim(
        "The steady state does not depend on the start, if that is large enough (figure 4).",
        f"predators {listed(predators[-3:])} from 800, 1,600 and 3,200 prey, "
        f"but {shown(predators[0])} from 10",
        all(nil(value - predators[-1]) for value in predators[-3:-1]),
        [table],
    )


def _phases() -> Iterator[Claim]:
    table = ask("phases scepanovic-phases.h5")
    keys = ["predator_birth", "predator_starvation"]
    shares = table.rows.pivot_table("share", keys, "survivors", fill_value=0)
    usual, both = (shares > 0.5).sum(), "predator + prey"
    mixed = int(((shares[both] > 0) & (shares["prey"] > 0)).sum())
    yield Claim(
        "Runs end with both species, with prey only, or empty, and in one region either of the "
        "first two (figure 6).",
        f"of {len(shares)} points, {usual[both]}, {usual['prey']} and {usual['none']} mostly end "
        f"so; at {mixed}, both of the first two occur",
        bool(usual[[both, "prey", "none"]].all() and mixed),
        [table],
    )
    starving = shares.xs(1.0, level=keys[1])["prey"]
    yield Claim(
        "Whatever the predators' birth rate, enough starvation leaves prey only.",
        f"at starvation 1, prey only remain in {starving.min():.0%} of replicas "
        "at every birth rate",
        bool(starving.min() > 0.5),
        [table],
    )
    empty = shares.loc[(1.0, 0.0), "none"]
    yield Claim(
        "With births near 1 and starvation near 0, both die out.",
        f"at (1, 0), in {empty:.0%} of replicas",
        bool(empty > 0.5),
        [table],
    )


def _presses() -> Iterator[Claim]:
    for figure, press, *said in PRESSES:
        table = ask(f"response scepanovic-press-{figure:02}.h5")
        changes = [table.one("long_term", who) / table.one("before", who).n for who in BOTH]
        hit = "prey" if "prey" in press else "predator"
        first = table.one("short_term", hit) / table.one("before", hit).n
        yield Claim(
            f"{press}: the {hit.replace('tor', 'tors')} drop at once; in the long term the "
            f"predators {said[0]} and the prey {said[1]} (figure {figure}).",
            f"{percent(first)} in a step; predators {percent(changes[0])}, "
            f"prey {percent(changes[1])}",
            negative(first) and all(OUTCOMES[s](c) for s, c in zip(said, changes, strict=True)),
            [table],
        )
    tables = [ask(f"response scepanovic-press-{figure:02}.h5") for figure in (9, 12)]
    s1, s2 = (table.one("relaxation_time", "predator") for table in tables)
    yield Claim(
        "After more predator deaths, the transient is shorter in S2 than in S1 (figures 9, 12).",
        f"the predators relax in {shown(s1)} steps in S1, and {shown(s2)} in S2",
        negative(s2 - s1),
        tables,
    )


def _memory() -> Iterator[Claim]:
    for figure in 10, 11:
        table = ask(f"series scepanovic-memory-{figure}.h5 --every 10")
        prey = table.where(species="prey").rows.set_index(["press.1.at", "time"])
        scattered, chased = (prey.loc[at].loc[at + 10 : at + 100] for at in (0, 2500))
        gaps = scattered["mean"].to_numpy() - chased["mean"].to_numpy()
        errors = np.hypot(scattered["stderr"].to_numpy(), chased["stderr"].to_numpy())
        top = np.abs(gaps).argmax()
        steady = ask(f"steady scepanovic-memory-{figure}.h5")
        late = [np.subtract(*steady.all("density", who)) for who in BOTH]
        yield Claim(
            "At equal densities the short term depends on how the animals are arranged, and the "
            f"steady state does not (figure {figure}).",
            f"within 100 steps, prey that were scattered differ by up to "
            f"{shown(gap := ufloat(abs(gaps[top]), errors[top]))}; the steady densities differ by "
            f"{max(abs(z(one)) for one in late):.1f} errors at most",
            not nil(gap) and all(map(nil, late)),
            [table, steady],
        )
