from collections.abc import Iterator

from claims.verdicts import Claim, negative, positive, rising
from measuring import ask, listed, shown

TITLE = "Sakata and Tainaka: the parity law"
MODEL = "cyclic"
SOURCE = """\
T. Sakata and K. Tainaka, *Press perturbation and parity law in a model ecosystem*. The paper gives
no size and no number of runs. Ours are 24 replicas of 256² for the presses, and 8 for the sweep
over d. Nor does it give the rate of a pair: see [the model](models/cyclic.md).
"""

ODD, EVEN = (3, 5, 7), (4, 6, 8)


def claims() -> Iterator[Claim]:
    table = ask("response sakata-response.h5")
    first = [table.all("short_term", species, d=0.3) for species in ("X1", "X2")]
    yield Claim(
        "Just after a press from d = 0 to 0.3, X2 falls and X1 rises, for every n (figure 3).",
        f"in one step, for n = 3 to 8, X2 changes by {shown(first[1][0])} to "
        f"{shown(first[1][-1])}, and X1 by {shown(first[0][0])} to {shown(first[0][-1])}",
        all(map(positive, first[0])) and all(map(negative, first[1])),
        [table],
    )
    end = ask("steady sakata-response.h5 --from 2400")
    for ns in (4,), (6, 8):
        left = [end.one("density", "X2", n=n, d=0.3) for n in ns]
        yield Claim(
            f"For n = {' and '.join(map(str, ns))}, X2 dies out (figure 4).",
            f"1,900 steps on, its density is {listed(left)}",
            not any(map(positive, left)),
            [end],
        )
    lost = ask("extinction sakata-response.h5")
    for ns, d in ((3,), 0.3), ((5,), 0.3), ((7,), 0.3), (ODD, 0.05):
        changes = [table.one("long_term", "X2", n=n, d=d) for n in ns]
        shares = [lost.one("probability", "any", n=n, d=d).n for n in ns]
        yield Claim(
            f"For n = {', '.join(map(str, ns))} at d = {d}, X2 rises in the long term: "
            "the opposite response.",
            f"X2 changes by {listed(changes)}; {max(shares):.0%} of replicas lose a species",
            all(map(positive, changes)),
            [table, lost],
        )
    odd, even = ([table.one("long_term", "X1", n=n, d=0.05) for n in ns] for ns in (ODD, EVEN))
    yield Claim(
        "On the lattice the law holds for X1 too: it rises for even n and falls for odd n.",
        f"at d = 0.05, X1 changes by {listed(even)} for n = 4, 6, 8, "
        f"and by {listed(odd)} for 3, 5, 7",
        all(map(positive, even)) and all(map(negative, odd)),
        [table],
    )
    yield from _over_d()


def _over_d() -> Iterator[Claim]:
    table = ask("steady sakata-densities.h5")
    curves = {n: table.all("density", "X2", n=n) for n in ODD}
    lost = ask("extinction sakata-densities.h5")
    ds = lost.rows["d"].unique()
    # The last d below the first at which any replica loses a species.
    last = {n: [one.n > 0 for one in lost.all("extinct", "any", n=n)].index(True) - 1 for n in ODD}
    for n, curve in curves.items():
        alive = curve[: last[n] + 1]
        top = max(range(len(alive)), key=lambda k: alive[k].n)
        yield Claim(
            f"For n = {n}, the density of X2 grows with d (figure 5), while all species coexist.",
            f"they do up to d = {ds[last[n]]:g}; X2 goes from 1/{n} to a highest value of "
            f"{shown(alive[top])} at d = {ds[top]:g}",
            rising(alive),
            [table, lost],
        )
    yield Claim(
        "For odd n, the opposite response holds whatever d is.",
        f"at d = 0.5, X2 has {listed(curve[-1] for curve in curves.values())} for n = 3, 5, 7",
        all(positive(value - curve[0]) for curve in curves.values() for value in curve[1:]),
        [table],
    )
    theory = ask("theory sakata-densities.h5 --where n=5 --where d=0.1 --to 1 --table fixed-points")
    points = theory.where(theory="mean_field").rows.groupby("fixed_point")["density"].agg(list)
    ((x1, x2, x3, *_),) = (densities for densities in points if min(densities) > 1e-9)
    half = 0.1 / 2  # the equations assume a pair rate of 1, and ours is 2
    yield Claim(
        "The mean field has X2 = (1 + d(n − 1)/2)/n and X3 = (1 − d(n + 1)/2)/n, and X1 rises "
        "(equations 9 and 10), with d in units of the pair rate.",
        f"for n = 5 and d = 0.1 at rate 2, X1, X2, X3 = {x1:.4f}, {x2:.4f}, {x3:.4f}",
        abs(x2 - (1 + 2 * half) / 5) + abs(x3 - (1 - 3 * half) / 5) < 1e-6 and x1 > 1 / 5,
        [theory],
    )
