"""The claims of Sakata and Tainaka, on the cyclic model."""

import itertools
import math
from collections.abc import Iterator

from uncertainties import UFloat

from claims.verdicts import Chosen, Claim, clearest, fact, negative, nil, positive
from measuring import Table, ask, caveats, listed, shown

TITLE = "Sakata and Tainaka: the parity law"
MODEL = "cyclic"
SOURCE = """\
T. Sakata and K. Tainaka, *Press perturbation and parity law in a model ecosystem*. The paper gives
no size, no length and no number of runs. Ours are on 256²: 24 replicas for the short term, 12 of
16,000 steps for the long term, and 8 for the sweeps over d. Nor does it give the rate of a pair:
see [the model](models/cyclic.md). At d = 0 each species has 1/n by symmetry, so long-term changes
are taken from that. The claims are about steady states, so a density that is not settled is a gap.
"""

ODD = 3, 5, 7


def claims() -> Iterator[Claim]:
    yield from _mean_field()
    yield from _press()
    yield from _over_d()


def remarks() -> Iterator[str]:
    table = ask("response sakata-response.h5")
    changes = [table.one("long_term", "X2", n=n, d=0.05) for n in ODD]
    yield (
        f"The opposite response does show at a smaller d than the paper's. After a press to 0.05, "
        f"X2 changes by {listed(changes)} for n = 3, 5, 7 (`{table.command}`)."
    )


def _steady(table: Table, species: str, **point: float) -> UFloat:
    density = table.one("density", species, **point)
    return density * math.nan if "not settled" in caveats(density) else density


def _formula(species: str, n: int, d: float) -> float:
    """Equations 9 and 10."""
    number = int(species[1:])
    return (1 + d * (n - 1) / 2 if number == 1 or number % 2 == 0 else 1 - d * (n + 1) / 2) / n


def _mean_field() -> Iterator[Claim]:
    theory = ask("theory sakata-mean-field.h5 --to 1 --table fixed-points")
    misses = []
    for (n, d), rows in theory.rows.groupby(["n", "d"]):
        gaps = (rows["density"] - [_formula(name, n, d) for name in rows["species"]]).abs()
        misses.append(gaps.groupby(rows["fixed_point"]).max().min())
    yield Claim(
        "For odd n the mean field is stationary at (1 + d(n − 1)/2)/n for X1 and the even species, "
        "and at (1 − d(n + 1)/2)/n for the rest (equations 9 and 10).",
        "For n = 3 and 5, and d = 0.05 to 0.3, it has a fixed point within 10⁻⁶ of these.",
        Chosen.AFTER,
        f"it has at {sum(miss < 1e-6 for miss in misses)} of {len(misses)} points",
        fact(max(misses) < 1e-6),
        [theory],
    )
    table = ask("steady sakata-mean-field.h5")
    gaps = [
        _steady(table, name, n=n, d=d) - _formula(name, n, d)
        for n, d, name in table.rows[["n", "d", "species"]].values
    ]
    yield Claim(
        "Those are the steady densities when any pair can react (figure 2).",
        "Well-mixed runs at those points show no difference from them.",
        Chosen.BEFORE,
        clearest(gaps, shown),
        nil(*gaps),
        [table],
    )


def _press() -> Iterator[Claim]:
    table = ask("response sakata-response.h5")
    x1, x2 = (table.all("short_term", species, d=0.3) for species in ("X1", "X2"))
    yield Claim(
        "Just after a press from d = 0 to 0.3, X2 always falls and X1 rises (figure 3).",
        "Both clearly do so in the first step, for n = 3 to 8.",
        Chosen.EARLY,
        f"X2 changes by {listed(x2)}, and X1 by {listed(x1)}",
        positive(*x1) & negative(*x2),
        [table],
    )
    end, lost = ask("steady sakata-parity.h5"), ask("extinction sakata-parity.h5")

    def losses(species: str, *ns: int) -> str:
        return " and ".join(shown(lost.one("extinct", species, n=n)) for n in ns) + " of 12"

    shares = [lost.one("probability", "X2", n=n) for n in (4, 6)]
    yield Claim(
        "For even n, X2 dies out (figure 4).",
        "For the figure's n = 4 and 6, it is gone at the end in more than half of the replicas.",
        Chosen.AFTER,
        f"in {losses('X2', 4, 6)}; for n = 6 its late density is "
        f"{shown(end.one('density', 'X2', n=6))}",
        fact(all(share.n > 0.5 for share in shares), *shares),
        [lost, end],
    )
    odd = [_steady(end, "X2", n=n) - 1 / n for n in (3, 5)]
    yield Claim(
        "For odd n, X2 ends higher than it began: the opposite response (figure 4).",
        "For the figure's n = 3 and 5, its steady density is clearly above 1/n.",
        Chosen.AFTER,
        f"its change is {shown(odd[0])} for n = 3, and {shown(odd[1])} for n = 5; "
        f"{losses('any', 3, 5)} replicas lose a species",
        positive(*odd),
        [end, lost],
    )
    even, odd = ([_steady(end, "X1", n=n) - 1 / n for n in ns] for ns in ((4, 6), (3, 5)))
    yield Claim(
        "On the lattice, X1 follows the parity law too (conclusion).",
        "After that press its steady density is clearly above 1/n for n = 4 and 6, and clearly "
        "below for 3 and 5.",
        Chosen.AFTER,
        f"its change is {listed(even)} for n = 4, 6, and {listed(odd)} for 3, 5",
        positive(*even) & negative(*odd),
        [end],
    )


def _over_d() -> Iterator[Claim]:
    table = ask("steady sakata-densities.h5")
    ds = list(table.rows["d"].unique())
    curves = {n: {d: _steady(table, "X2", n=n, d=d) for d in ds} for n in ODD}
    steps = {
        (n, b): curve[b] - curve[a]
        for n, curve in curves.items()
        for a, b in itertools.pairwise(d for d in ds if d <= 0.3)
    }
    yield Claim(
        "For n = 3, 5 and 7, the steady density of X2 grows with d (figure 5).",
        "It clearly rises with each step of 0.05 up to 0.3, the only d that the text names.",
        Chosen.AFTER,
        _by_n(steps, "rises"),
        positive(*steps.values()),
        [table],
    )
    gains = {(n, d): curve[d] - 1 / n for n, curve in curves.items() for d in ds[1:]}
    yield Claim(
        "For odd n, the opposite response holds whatever d is (conclusion).",
        "For n = 3, 5 and 7, X2 is clearly above 1/n at each d from 0.05 to 0.5.",
        Chosen.AFTER,
        f"{_by_n(gains, 'is')}. For n = 7 and d = 0.3, its mean over the window is "
        f"{shown(table.one('density', 'X2', n=7, d=0.3))}, against 1/7 = 0.143",
        positive(*gains.values()),
        [table],
    )


def _by_n(values: dict[tuple[int, float], UFloat], verb: str) -> str:
    """Where a test fails, and where it has no number."""
    parts = []
    for n in ODD:
        found = {d: positive(value).holds for (own, d), value in values.items() if own == n}
        words = [f"it {verb} at {sum(map(bool, found.values()))} of {len(found)}"]
        for holds, label in (False, "not at"), (None, "a gap at"):
            if ds := [f"{d:g}" for d in found if found[d] is holds]:
                words.append(f"{label} d = {', '.join(ds)}")
        parts.append(f"n = {n}: {', '.join(words)}")
    return "; ".join(parts)
