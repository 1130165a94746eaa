from collections.abc import Iterator

import numpy as np

from claims.verdicts import Claim, agrees, negative, nil, positive, rising
from measuring import ask, listed, shown, z

TITLE = "Itoh et al.: fluctuations on the way to extinction"
MODEL = "prey-predator"
SOURCE = """\
Y. Itoh, S. Gotoh, N. Nakagiri, T. Sakata and K. Tainaka, *Perturbation experiment and extinction
process in a prey-predator lattice system*. The presses have the paper's 1,000 replicas of 100².
The paper gives no size for its clumping ratios; ours are from 8 replicas of 400².
"""


def claims() -> Iterator[Claim]:
    yield from _presses()
    yield from _mean_field()
    yield from _clumping()


def _presses() -> Iterator[Claim]:
    lattice, mixed = ask("response itoh-press.h5"), ask("response itoh-press-mixed.h5")
    peak, mixed_peak = (table.one("variance_peak", "predator") for table in (lattice, mixed))
    yield Claim(
        "After a press from m = 0.3 to 0.02, the predators' variance has a peak (figure 3).",
        f"{shown(peak)} times its stationary value, at "
        f"t = {shown(lattice.one('peak_time', 'predator'))}",
        positive(peak - 1),
        [lattice],
    )
    yield Claim(
        "Well-mixed, from m = 0.5, there is a peak too (figure 1), but a less clear one.",
        f"{shown(mixed_peak)} times, at t = {shown(mixed.one('peak_time', 'predator'))}",
        positive(mixed_peak - 1) and positive(peak - mixed_peak),
        [mixed],
    )
    yield Claim(
        "The peak emerges only on the lattice (result b, at odds with the paper's figure 1).",
        f"the well-mixed peak is {z(mixed_peak - 1):.0f} errors above 1",
        not positive(mixed_peak - 1),
        [mixed],
    )
    lost = [ask(f"extinction {name}.h5") for name in ("itoh-press", "itoh-press-mixed")]
    shares = [table.one("probability", "prey") for table in lost]
    yield Claim(
        "The prey die out, or nearly.",
        f"by t = 300 they are gone in a share of {listed(shares)} (lattice, well-mixed)",
        all(positive(share - 0.5) for share in shares),
        lost,
    )
    dying = [table.one("variance_peak", "prey") for table in (lattice, mixed)]
    yield Claim(
        "The species that dies out shows no peak (result c).",
        f"the prey's V(t) reaches {listed(dying)} times its stationary value (lattice, well-mixed)",
        not any(positive(value - 1) for value in dying),
        [lattice, mixed],
    )
    other = ask("response itoh-press-predator.h5")
    peaks = [other.one("variance_peak", species) for species in ("predator", "prey")]
    yield Claim(
        "Toward predator extinction, neither variance has a peak (result d).",
        f"from m = 0.5 to 0.95, V(t) reaches {listed(peaks)} times (predators, prey)",
        not any(positive(value - 1) for value in peaks),
        [other],
    )


def _mean_field() -> Iterator[Claim]:
    steady = ask("steady itoh-press-mixed.h5 --from 50 --to 100")
    x, y = (steady.one("density", species) for species in ("prey", "predator"))
    yield Claim(
        "Well-mixed, the densities are m/2 and (2 − m)/4 (equation 5): 0.25 and 0.375 at m = 0.5.",
        listed([x, y]),
        agrees(x, "0.25") and agrees(y, "0.375"),
        [steady],
    )
    theory = ask("theory itoh-press-mixed.h5 --table fixed-points")
    rows = theory.where(species="prey", stability="stable").rows.set_index("since")
    before, after = (complex(*rows.loc[t, ["leading_real", "leading_imaginary"]]) for t in (0, 100))
    printed = np.roots([1, 2.5, 0.75]).max()
    yield Claim(
        "The relaxation rates solve λ² + (2 + m)λ + m(2 − m) = 0 (equation 9).",
        f"at m = 0.5, λ = {before.real:.3f} ± {abs(before.imag):.3f}i, not {printed:.3f}: "
        "linearising equation 4 gives λ² + mλ + m(2 − m) = 0".replace("-", "−"),
        bool(np.isclose(before, printed)),
        [theory],
    )
    yield Claim(
        "Relaxation slows down near prey extinction.",
        f"the mean field's time is {-1 / before.real:.0f} steps at m = 0.5, "
        f"and {-1 / after.real:.0f} at 0.02",
        after.real > before.real,
        [theory],
    )


def _clumping() -> Iterator[Claim]:
    table, lost = ask("steady itoh-clumping.h5"), ask("extinction itoh-clumping.h5")

    def at(column: str, species: str, *values: float) -> list:
        return [table.one(column, species, **{"press.1.m": m}) for m in values]

    last = lost.where(species="predator").rows.set_index("press.1.m")["extinct"]
    densities = at("density", "predator", 0.88, 0.9, 0.92)
    yield Claim(
        "The predators die out near m = 0.9.",
        f"their density is {listed(densities)} at m = 0.88, 0.9, 0.92; "
        f"they are lost in {last[0.88]}, {last[0.9]} and {last[0.92]} of 8 replicas",
        positive(densities[0]) and nil(densities[2]),
        [table, lost],
    )
    prey = at("clumping", "prey", 0.3, 0.1, 0.04)
    predators = at("clumping", "predator", 0.5, 0.8, 0.88)
    yield Claim(
        "The endangered species' clumping grows steeply toward either end (figure 5).",
        f"prey {listed(prey)} at m = 0.3, 0.1, 0.04; "
        f"predators {listed(predators)} at m = 0.5, 0.8, 0.88",
        rising(prey) and rising(predators),
        [table],
    )
    rare = at("density", "prey", 0.04) + at("density", "predator", 0.88)
    yield Claim(
        "At m = 0.04 and 0.88 the endangered species has a density of 0.03, and the prey are the "
        "more clumped (figure 4).",
        f"densities {listed(rare)}; clumping {listed([prey[-1], predators[-1]])}",
        all(agrees(value, "0.03") for value in rare) and negative(predators[-1] - prey[-1]),
        [table],
    )
