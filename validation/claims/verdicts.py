"""A claim, and the rules that turn a measurement into its verdict."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from uncertainties import UFloat

from measuring import Table, z

CLEAR = 3  # standard errors
LITTLE = 0.1

RULES = f"""\
- A value *rises*, *falls* or *differs* if it does so by more than {CLEAR} standard errors.
- A number of the paper *agrees* if ours rounds to it, or lies within {CLEAR} standard errors of it.
- *Much the same* is within {LITTLE:.0%}.
"""


@dataclass(frozen=True)
class Claim:
    text: str
    measured: str
    holds: bool | None  # None where the paper does not say enough
    evidence: Sequence[Table]

    @property
    def verdict(self) -> str:
        if self.holds is None:
            return "not decidable from the text"
        return "reproduced" if self.holds else "not reproduced"


def positive(value: UFloat) -> bool:
    return z(value) > CLEAR


def negative(value: UFloat) -> bool:
    return z(value) < -CLEAR


def nil(value: UFloat) -> bool:
    return abs(z(value)) <= CLEAR


def rising(values: Iterable[UFloat]) -> bool:
    return all(positive(b - a) for a, b in itertools.pairwise(values))


def little(share: UFloat) -> bool:
    return abs(share.n) < LITTLE


def agrees(value: UFloat, printed: str) -> bool:
    decimals = len(printed.partition(".")[2])
    return f"{value.n:.{decimals}f}" == printed or nil(value - float(printed))
