"""The claims of Šćepanović et al., on the chase-escape model."""

from collections.abc import Callable, Iterable, Iterator

from uncertainties import UFloat, ufloat

from claims.verdicts import (
    SMALL,
    Chosen,
    Claim,
    Outcome,
    clearest,
    fact,
    negative,
    nil,
    none_positive,
    positive,
    small,
)
from measuring import Origin, Table, ask, listed, percent, shown

TITLE = "Šćepanović et al.: presses on group chase and escape"
MODEL = "chase-escape"
SOURCE = """\
J. R. Šćepanović, Z. M. Jakšić, Lj. Budinski-Petković and S. B. Vrhovac, *Long-term effects of
abrupt environmental perturbations in model of group chase and escape with the presence of
non-conservative processes*, Physica A (2021). The presets have the paper's 128 replicas of 128². It
does not say how long the phase diagram's runs are; ours have 1,000 steps. It gives no numbers for
its presses, and its words for them overlap: what it calls about the same can be a larger change,
here, than what it calls a slight rise. No one threshold passes both.
"""

BOTH = "predator", "prey"
OUTCOMES: dict[str, tuple[str, Callable[[UFloat], Outcome]]] = {
    "fall": (f"clearly below −{SMALL:.0%}", lambda change: negative(change + SMALL)),
    "rise": (f"clearly above +{SMALL:.0%}", lambda change: positive(change - SMALL)),
    "stay": ("small", small),
}
# The figure, its press, and what the paper says of predators and prey in the long term.
PRESSES = [
    (7, "S1, prey births 0.2 to 0.1", "fall", "rise a little"),
    (8, "S1, prey deaths 0.01 to 0.05", "fall", "stay the same"),
    (9, "S1, predator deaths 0.01 to 0.05", "stay about the same", "rise"),
    (12, "S2, predator deaths 0.01 to 0.05", "fall a little", "rise"),
    (13, "S1, predator births 0.25 to 0.15", "rise a little", "rise"),
    (14, "S2, predator births 0.09 to 0.05", "rise a little", "rise"),
    (15, "S1, starvation 0.1 to 0.2", "stay about the same", "rise"),
    (16, "S2, starvation 0.05 to 0.1", "stay about the same", "rise"),
]


def claims() -> Iterator[Claim]:
    yield from _cycles()
    yield from _size_and_start()
    yield from _phases()
    yield from _presses()
    yield from _memory()


def _curves(table: Table, times: Iterable[int], **point: int) -> list[UFloat]:
    """Both species' mean densities at these times."""
    rows = table.where(**point).rows.set_index(["time", "species"])
    chosen = rows.loc[[(time, who) for time in times for who in BOTH]]
    return [ufloat(row.mean, row.stderr, Origin(row.replicas - 1)) for row in chosen.itertuples()]


def _cycles() -> Iterator[Claim]:
    table = ask("oscillation scepanovic-sets.h5 --from 1000")
    periods, lags = table.all("period", "prey"), table.all("lag", "predator")
    shares = [lag / period for lag, period in zip(lags, periods, strict=True)]
    yield Claim(
        "Both species oscillate, the predators up to a quarter of a period late (figures 1, 2).",
        "In S1 and S2 the lag is clearly above 0, and not clearly above a quarter of the period.",
        Chosen.EARLY,
        f"periods {listed(periods)}; lags {listed(lags)}, or {listed(shares)} periods",
        positive(*shares) & none_positive(*(share - 0.25 for share in shares)),
        [table],
    )
    table = ask("oscillation scepanovic-sets.h5 --from 1000 --table autocorrelation")
    s1, s2 = (variance**0.5 for variance in table.all("covariance", "predator", lag=0))
    yield Claim(
        "The predators swing less in S2 than in S1.",
        "Their density's standard deviation is clearly lower.",
        Chosen.EARLY,
        f"{shown(s2)} against {shown(s1)}",
        negative(s2 - s1),
        [table],
    )


def _size_and_start() -> Iterator[Claim]:
    table = ask("series scepanovic-size.h5 --every 10")
    sizes = (_curves(table, range(10, 3001, 10), size=size) for size in (64, 128))
    gaps = [a / b - 1 for a, b in zip(*sizes, strict=True)]
    yield Claim(
        "The densities' course in time does not depend on the lattice's size (figure 3).",
        "No difference between 64² and 128², in either species at any tenth step up to 3,000.",
        Chosen.AFTER,
        clearest(gaps, percent),
        nil(*gaps),
        [table],
    )
    table = ask("steady scepanovic-start.h5")
    levels = [table.all("density", who) for who in BOTH]
    gaps = [value / own[-1] - 1 for own in levels for value in own[-3:-1]]
    yield Claim(
        "The steady state does not depend on the start, if that is large enough (figure 4).",
        "Starts with 800 and 1,600 prey show no difference from 3,200, in either species.",
        Chosen.AFTER,
        f"{clearest(gaps, percent)}. The predators have {shown(levels[0][-1])}, but "
        f"{shown(levels[0][0])} from 10 prey",
        nil(*gaps),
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
        "Each of the three is the end of more than half of the replicas at some point, and at some "
        "point both of the first two occur.",
        Chosen.AFTER,
        f"of {len(shares)} points, {usual[both]}, {usual['prey']} and {usual['none']} mostly end "
        f"so; at {mixed}, both of the first two occur",
        fact(usual[[both, "prey", "none"]].all() and mixed),
        [table],
    )
    starving = shares.xs(1.0, level=keys[1])["prey"]
    yield Claim(
        "Whatever the predators' birth rate, enough starvation leaves prey only (figure 5).",
        "At starvation 1, more than half of the replicas end so at every birth rate.",
        Chosen.AFTER,
        f"the least share is {starving.min():.0%}",
        fact(starving.min() > 0.5),
        [table],
    )
    empty = shares.loc[(1.0, 0.0), "none"]
    yield Claim(
        "With births near 1 and starvation near 0, both die out (figure 5).",
        "At (1, 0), more than half of the replicas end empty.",
        Chosen.AFTER,
        f"{empty:.0%}",
        fact(empty > 0.5),
        [table],
    )


def _presses() -> Iterator[Claim]:
    tables = {figure: ask(f"response scepanovic-press-{figure:02}.h5") for figure, *_ in PRESSES}

    def change(figure: int, term: str, species: str) -> UFloat:
        return tables[figure].one(term, species) / tables[figure].one("before", species).n

    drops = [
        change(figure, "short_term", "prey" if "prey" in press else "predator")
        for figure, press, *_ in PRESSES
    ]
    yield Claim(
        "The species that a press acts on drops at once (figures 7 to 9 and 12 to 16).",
        "It clearly falls in the first step, after each of the eight presses below.",
        Chosen.AFTER,
        ", ".join(map(percent, drops)),
        negative(*drops),
        [],
    )
    for figure, press, *said in PRESSES:
        predators, prey = (change(figure, "long_term", who) for who in BOTH)
        (first, of_predators), (second, of_prey) = (OUTCOMES[words.split()[0]] for words in said)
        yield Claim(
            f"{press}: in the long term the predators {said[0]}, and the prey {said[1]} "
            f"(figure {figure}).",
            f"The predators' change is {first}, and the prey's is {second}.",
            Chosen.AFTER,
            f"predators {percent(predators)}, prey {percent(prey)}",
            of_predators(predators) & of_prey(prey),
            [tables[figure]],
        )
    s1, s2 = (tables[figure].one("relaxation_time", "predator") for figure in (9, 12))
    cycles = [ask(f"oscillation scepanovic-press-{figure:02}.h5") for figure in (9, 12)]
    damping = [table.one("damping_time", "predator") for table in cycles]
    yield Claim(
        "After more predator deaths, the transient is shorter in S2 than in S1 (figures 9, 12).",
        "The predators' relaxation time is clearly shorter.",
        Chosen.EARLY,
        f"S1: {shown(s1)}; S2: {shown(s2)}. Outside the test, the later fluctuations are "
        f"damped in {listed(damping)} steps",
        negative(s2 - s1),
        [tables[9], tables[12], *cycles],
    )


def _memory() -> Iterator[Claim]:
    series = [ask(f"series scepanovic-memory-{figure}.h5 --every 10") for figure in (10, 11)]
    early = []
    for table in series:
        pair = (_curves(table, range(at + 10, at + 101, 10), at=at) for at in (0, 2500))
        early.append([scattered - chased for scattered, chased in zip(*pair, strict=True)])
    yield Claim(
        "At equal densities, the short term depends on how the animals are arranged (figures 10 "
        "and 11).",
        "In each figure, some difference between a scattered start and a press at t = 2,500, in "
        "either density at any tenth step of the first 100.",
        Chosen.AFTER,
        f"figure 10: {clearest(early[0], shown)}; figure 11: {clearest(early[1], shown)}",
        ~nil(*early[0]) & ~nil(*early[1]),
        series,
    )
    steady = [ask(f"steady scepanovic-memory-{figure}.h5") for figure in (10, 11)]
    late = [a / b - 1 for table in steady for a, b in (table.all("density", who) for who in BOTH)]
    yield Claim(
        "The steady state does not depend on when the press came (figures 10 and 11).",
        "No difference between those two, in either density or figure.",
        Chosen.AFTER,
        clearest(late, percent),
        nil(*late),
        steady,
    )
