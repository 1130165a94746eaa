from collections.abc import Iterator

import numpy as np
from uncertainties import UFloat

from claims.verdicts import Claim, little, negative, nil, positive
from measuring import ask, listed, percent, z

TITLE = "Lee and Chon: a pulse in a heterogeneous landscape"
MODEL = "grassland"
SOURCE = """\
S.-H. Lee and T.-S. Chon, *Effects of perturbation on the predator-prey system in a heterogeneous
landscape*, Journal of Asia-Pacific Entomology (accepted 2011). We have the paper's 200 replicas of
100², from its figure 4's start. The text leaves rules open, so a verdict here is on
[our reading](models/grassland.md) of them.
"""

HS = [k / 10 for k in range(11)]
PULSES = [0.1, 0.2, 0.3, 0.4, 0.5]


def claims() -> Iterator[Claim]:
    yield from _dynamics()
    yield from _landscapes()
    yield from _pulses()


def _dynamics() -> Iterator[Claim]:
    cycles = ask("oscillation lee-pulse.h5 --where H=0.4 --from 1000")
    periods = [cycles.one("period", species) for species in ("predator", "prey")]
    series = ask("series lee-pulse.h5 --where H=0.4 --from 1000 --every 10")
    rows = series.rows.assign(swing=np.sqrt(series.rows["variance"]) / series.rows["mean"])
    swing = rows.groupby("species")["swing"].mean()
    yield Claim(
        "At H = 0.4, the animals fluctuate periodically and the grass stays steadier (figure 4).",
        f"periods {listed(periods)} (predators, prey); standard deviations are "
        f"{swing['predator']:.0%}, {swing['prey']:.0%} and, for grass, {swing['grass']:.0%} "
        "of the mean",
        all(map(positive, periods)) and swing["grass"] < min(swing["predator"], swing["prey"]),
        [cycles, series],
    )


def _landscapes() -> Iterator[Claim]:
    table = ask("steady lee-final.h5 --from 2500")
    predators, prey = (
        [table.one("density", species, H=h, remove=0) for h in (0, 0.6, 1)]
        for species in ("predator", "prey")
    )
    rise, later = predators[1] - predators[0], predators[2] - predators[1]
    yield Claim(
        "The final predator population rises with H, and levels off (figure 5a).",
        f"{listed(predators)} at H = 0, 0.6, 1",
        positive(rise) and positive(rise - later) and little(later / predators[1]),
        [table],
    )
    yield Claim(
        "The prey population is low at H = 0 (figure 5b).",
        f"{listed(prey)} at H = 0, 0.6, 1",
        negative(prey[0] - prey[1]),
        [table],
    )


def _pulses() -> Iterator[Claim]:
    table = ask("response lee-final.h5 --from 2500")
    level = ask("steady lee-final.h5 --from 2500")

    def effect(species: str, h: float, pulse: float) -> UFloat:
        control = level.one("density", species, H=h, remove=0).n
        return table.one("long_vs_control", species, H=h, remove=pulse) / control

    def largest(effects: list[UFloat]) -> str:
        top = max(effects, key=lambda one: abs(z(one)))
        return f"of {len(effects)} paired effects the clearest is {percent(top)}"

    high = [effect("predator", h, 0.2) for h in HS[6:]]
    yield Claim(
        "At H ≥ 0.6 a pulse raises the final predator population, most at M = 0.2.",
        f"at M = 0.2 and H = 0.6 to 1, against the control: {', '.join(map(percent, high))}",
        all(map(positive, high)),
        [table],
    )
    low = [effect("predator", h, pulse) for h in HS[:6] for pulse in PULSES]
    others = [effect(who, h, m) for who in ("prey", "grass") for h in HS for m in PULSES]
    for text, effects in (
        ("Below H = 0.6 a pulse has no effect on the predators.", low),
        ("A pulse has no effect on the final prey and grass.", others),
    ):
        clear = sum(not nil(one) for one in effects)
        measured = f"{largest(effects)}; {clear} pass 3 errors"
        yield Claim(text, measured, not clear, [table])
    yield Claim(
        "The dynamics are the same whenever the pulse comes.",
        "the paper gives neither the times nor the test",
        None,
        [],
    )
