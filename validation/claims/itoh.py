"""The claims of Itoh et al., on the prey-predator model."""

import math
from collections.abc import Iterator

import numpy as np
from uncertainties import UFloat

from claims.verdicts import Chosen, Claim, agrees, fact, nil, none_positive, positive, rising
from measuring import ask, listed, shown

TITLE = "Itoh et al.: fluctuations on the way to extinction"
MODEL = "prey-predator"
SOURCE = """\
Y. Itoh, S. Gotoh, N. Nakagiri, T. Sakata and K. Tainaka, *Perturbation experiment and extinction
process in a prey-predator lattice system*. The presses have the paper's 1,000 replicas of 100². The
paper gives no size for its clumping ratios; the preset has 8 replicas of 400². A *peak* is the
height of the variance V(t) after the press, over its level before.
"""


def claims() -> Iterator[Claim]:
    yield from _presses()
    yield from _mean_field()
    yield from _thresholds()
    yield from _clumping()


def _presses() -> Iterator[Claim]:
    lattice, mixed = ask("response itoh-press.h5"), ask("response itoh-press-mixed.h5")
    peak, mixed_peak = (table.one("variance_peak", "predator") for table in (lattice, mixed))
    yield Claim(
        "After a press from m = 0.3 to 0.02, the predators' variance has a peak (figure 3).",
        "The peak is clearly above 1.",
        Chosen.EARLY,
        f"{shown(peak)}, at t = {shown(lattice.one('peak_time', 'predator'))}",
        positive(peak - 1),
        [lattice],
    )
    yield Claim(
        "Well-mixed, from m = 0.5, there is a peak too (figure 1), but a less clear one.",
        "It is clearly above 1, and clearly below the lattice's.",
        Chosen.EARLY,
        f"{shown(mixed_peak)}, at t = {shown(mixed.one('peak_time', 'predator'))}",
        positive(mixed_peak - 1, peak - mixed_peak),
        [mixed],
    )
    yield Claim(
        "Only the lattice has the peak (result b, at odds with the paper's figure 1).",
        "The well-mixed peak is not clearly above 1.",
        Chosen.EARLY,
        shown(mixed_peak),
        none_positive(mixed_peak - 1),
        [mixed],
    )
    lost = [ask(f"extinction {name}.h5") for name in ("itoh-press", "itoh-press-mixed")]
    counts = [table.one("extinct", "prey") for table in lost]
    yield Claim(
        "The press drives the prey extinct (figures 1 and 3).",
        "By t = 300 they are gone in clearly more than half of the replicas.",
        Chosen.EARLY,
        f"in {counts[0].n:,.0f} of 1,000 on the lattice, and {counts[1].n:,.0f} well-mixed",
        positive(*(table.one("probability", "prey") - 0.5 for table in lost)),
        lost,
    )
    dying = [table.one("variance_peak", "prey") for table in (lattice, mixed)]
    yield Claim(
        "The species that dies out shows no peak (result c).",
        "The prey's is not clearly above 1, on the lattice or well-mixed.",
        Chosen.EARLY,
        listed(dying),
        none_positive(*(value - 1 for value in dying)),
        [lattice, mixed],
    )
    other = ask("response itoh-press-predator.h5")
    peaks = [other.one("variance_peak", species) for species in ("predator", "prey")]
    yield Claim(
        "Toward predator extinction, neither variance has a peak (result d).",
        "From m = 0.5 to 0.95, neither is clearly above 1. The paper gives no values of m.",
        Chosen.EARLY,
        f"predators {shown(peaks[0])}, prey {shown(peaks[1])}",
        none_positive(*(value - 1 for value in peaks)),
        [other],
    )


def _mean_field() -> Iterator[Claim]:
    steady = ask("steady itoh-press-mixed.h5 --from 50 --to 100")
    x, y = (steady.one("density", species) for species in ("prey", "predator"))
    yield Claim(
        "Well-mixed, the densities are m/2 and (2 − m)/4 (equation 5).",
        "At m = 0.5 they agree with 0.25 and 0.375.",
        Chosen.EARLY,
        listed([x, y]),
        agrees((x, "0.25"), (y, "0.375")),
        [steady],
    )
    theory = ask("theory itoh-press-mixed.h5 --table fixed-points")
    rows = theory.where(species="prey", stability="stable").rows.set_index("since")
    before, after = (complex(*rows.loc[t, ["leading_real", "leading_imaginary"]]) for t in (0, 100))
    printed = np.roots([1, 2.5, 0.75]).max()
    yield Claim(
        "The relaxation rates solve λ² + (2 + m)λ + m(2 − m) = 0 (equation 9).",
        "At m = 0.5 its slower root is the mean field's leading eigenvalue, to 5 digits.",
        Chosen.EARLY,
        f"λ = {before.real:.3f} ± {abs(before.imag):.3f}i, not {printed:.3f}: "
        "linearising equation 4 gives λ² + mλ + m(2 − m) = 0".replace("-", "−"),
        fact(np.isclose(before, printed)),
        [theory],
    )
    yield Claim(
        "Relaxation slows down near prey extinction.",
        "The mean field's time is longer at m = 0.02 than at 0.5.",
        Chosen.EARLY,
        f"{-1 / after.real:.0f} steps against {-1 / before.real:.0f}",
        fact(after.real > before.real),
        [theory],
    )


def _thresholds() -> Iterator[Claim]:
    lattice, mixed = (ask(f"threshold itoh-threshold{end}.h5") for end in ("", "-mixed"))
    found, exponents = (
        [table.one(column, "predator") for table in (lattice, mixed)]
        for column in ("threshold", "decay_exponent")
    )
    for printed, where in ("0.9", "in its methods"), ("0.91", "in its introduction"):
        yield Claim(
            f"On the lattice, the predators are lost above m_y ≈ {printed} ({where}).",
            f"The threshold agrees with {printed}.",
            Chosen.BEFORE,
            f"{shown(found[0])}, with a decay exponent of {shown(exponents[0])}",
            agrees((found[0], printed)),
            [lattice],
        )
    yield Claim(
        "Well-mixed, they are lost above m_y = 2.",
        "The threshold agrees with 2.00.",
        Chosen.BEFORE,
        f"{shown(found[1])}, with a decay exponent of {shown(exponents[1])}",
        agrees((found[1], "2.00")),
        [mixed],
    )
    yield _preys_threshold()


def _preys_threshold() -> Claim:
    """The prey settle at a low density and do not decay, so `threshold` has nothing to fit."""
    steady, lost = (ask(f"{verb} itoh-threshold-prey.h5") for verb in ("steady", "extinction"))
    densities = {m: steady.one("density", "prey", **{"press.1.m": m}) for m in (0.01, 0.02, 0.04)}
    # Lagrange's parabola for m as a function of the density, at a density of 0.
    m_x = sum(
        m * math.prod(other / (other - own) for k, other in densities.items() if k != m)
        for m, own in densities.items()
    )
    rarest = lost.where(species="prey").rows.set_index("press.1.m").loc[0.005]
    return Claim(
        "On the lattice, the prey are lost only at m_x ≈ 0.0.",
        "A parabola through their steady densities at m = 0.01, 0.02 and 0.04 reaches 0 at an m "
        "that agrees with 0.0.",
        Chosen.AFTER,
        f"{shown(m_x)}. At m = 0.005 they are so rare that {rarest['extinct']} of "
        f"{rarest['replicas']} lattices of 512² lose them",
        agrees((m_x, "0.0")),
        [steady, lost],
    )


def _clumping() -> Iterator[Claim]:
    table, lost = ask("steady itoh-clumping.h5"), ask("extinction itoh-clumping.h5")

    def at(column: str, species: str, *values: float) -> list[UFloat]:
        return [table.one(column, species, **{"press.1.m": m}) for m in values]

    last = lost.where(species="predator").rows.set_index("press.1.m")["extinct"]
    densities = at("density", "predator", 0.88, 0.9, 0.92)
    yield Claim(
        "The predators die out near m = 0.9.",
        "Their density is clearly above 0 at m = 0.88, and no different from 0 at 0.92.",
        Chosen.EARLY,
        f"{listed(densities)} at m = 0.88, 0.9, 0.92; "
        f"they are lost in {last[0.88]:.0f}, {last[0.9]:.0f} and {last[0.92]:.0f} of "
        f"{lost.rows['replicas'].max()} replicas",
        positive(densities[0]) & nil(densities[2]),
        [table, lost],
    )
    prey = at("clumping", "prey", 0.3, 0.1, 0.04)
    predators = at("clumping", "predator", 0.5, 0.8, 0.88)
    yield Claim(
        "The endangered species' clumping grows toward either end (figure 5).",
        "The prey's clearly rises over m = 0.3, 0.1, 0.04, and the predators' over 0.5, 0.8, 0.88. "
        "That it diverges is not tested.",
        Chosen.EARLY,
        f"prey {listed(prey)}; predators {listed(predators)}",
        rising(prey) & rising(predators),
        [table],
    )
    rare = at("density", "prey", 0.04) + at("density", "predator", 0.88)
    yield Claim(
        "At m = 0.04 and 0.88 the endangered species has a density of 0.03, and the prey are the "
        "more clumped (figure 4).",
        "Both densities agree with 0.03, and the prey's clumping is clearly the higher.",
        Chosen.EARLY,
        f"densities {listed(rare)}; clumping {listed([prey[-1], predators[-1]])}",
        agrees(*((value, "0.03") for value in rare)) & positive(prey[-1] - predators[-1]),
        [table],
    )
