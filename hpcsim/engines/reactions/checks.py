"""Refusing rates that cannot be run, before any work."""

import math
from collections.abc import Sequence
from dataclasses import replace

from hpcsim.engines.reactions.bounds import LARGEST_RATE
from hpcsim.engines.reactions.rates import Rate
from hpcsim.engines.reactions.surroundings import count_mixes, describe
from hpcsim.errors import InputError
from hpcsim.formulas.machine import MOST_COVARIATES
from hpcsim.formulas.places import Range
from hpcsim.formulas.terms import ROUNDING, Term, join, species_in

MOST_SEEN = 10  # species in one rate, under `near` and under `density` each
MOST_MIXES = 100_000  # of neighbours, over all rates


def check_covariates(ranges: Sequence[Range]) -> None:
    """Refuse too many covariates, or one without bounds."""
    if len(ranges) > MOST_COVARIATES:
        raise InputError(
            f"with this rate, the reactions have over {MOST_COVARIATES} different parts that "
            "depend on the place, which is the limit"
        )
    if not all(math.isfinite(one.low + one.high) for one in ranges):
        raise InputError(
            "on some random map the rate may have no bound, or not be a number. random() and "
            "fractal() can be 0 or 1, and distance() 0 or infinite. To keep x away from those, "
            "write max(x, 0.001) or min(x, 100)"
        )


def check_limits(given: Term, rate: Rate, mixes: int) -> int:
    """Refuse a rate that looks at too much. Return `mixes` with those that it tells apart."""
    if rate.discrete and len(rate.before) > 1:
        raise InputError(
            'with time = "discrete" a reaction has one site. Let its rate depend on the '
            "neighbours, with near(...)"
        )
    if isinstance(given, float):
        return mixes
    for kind in ("near", "density"):
        if (seen := len(species_in(given, kind))) > MOST_SEEN:
            raise InputError(f"the rate has {kind} of {seen} species; the limit is {MOST_SEEN}")
    mixes += count_mixes(len(species_in(rate.term, "neighbours")), rate.domain)
    if mixes > MOST_MIXES:
        raise InputError(
            f"with this rate, the reactions tell over {MOST_MIXES:,} mixes of neighbours apart, "
            "which is the limit"
        )
    return mixes


def check_values(rate: Rate, steps: range, names: Sequence[str]) -> None:
    """Refuse a rate that can be too large, or not a number."""
    if not (peak := rate.exceeding("abs", LARGEST_RATE, steps)):
        return
    where = describe(rate.term, peak.variables, names, rate.domain)
    if math.isnan(peak.value):
        raise InputError(
            f"the rate is not a number{where}: it may be 0/0, or the root of a negative "
            "number. To keep a divisor from 0, write max(x, 0.001) for x"
        )
    if math.isinf(peak.value):
        raise InputError(f"the rate has no bound{where}")
    raise InputError(
        f"the rate's size is {peak.value:,.7g}{where}. It may have no bound there, and the "
        f"limit is {LARGEST_RATE:,.0f}"
    )


def check_sum(rates: Sequence[Rate], steps: range, names: Sequence[str]) -> None:
    """Refuse probabilities of one species that can add up to more than 1."""
    terms: list[Term] = [join("max", 0.0, rate.term) for rate in rates]
    while len(terms) > 1:  # in pairs, which keeps the tree shallow
        terms = [*terms[2:], join("+", *terms[:2])]
    total = replace(max(rates, key=lambda rate: len(rate.ranges)), term=terms[0])
    name = names[total.before[0]]
    if count_mixes(len(species_in(total.term, "neighbours")), total.domain) > MOST_MIXES:
        raise InputError(
            f"the reactions of {name} tell over {MOST_MIXES:,} mixes of neighbours apart, which "
            "is the limit"
        )
    if peak := total.exceeding("", 1 + ROUNDING, steps):
        where = describe(total.term, peak.variables, names, total.domain)
        raise InputError(
            f'with time = "discrete" rates are probabilities, but those of {name} add up to '
            f"{peak.value:.13g}{where}, which is more than 1"
        )
