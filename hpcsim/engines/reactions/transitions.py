"""From reactions to transitions: on the torus, for each site class, and on bonds if that pays."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from hpcsim.engines.reactions.bounds import LARGEST_RATE
from hpcsim.engines.reactions.rates import Rate
from hpcsim.engines.site_classes import Limits, SiteClasses
from hpcsim.formulas.places import Range
from hpcsim.formulas.terms import ROUNDING, Leaf, Term, degree, join, species_in, substitute
from hpcsim.lattice.extinction import FOREVER


class Transition(NamedTuple):
    """A reaction as the kernels run it."""

    rate: Rate
    after: tuple[int, ...]
    site_class: int = -1  # that its first site must be of, if any
    limits: Limits = ()  # of the covariates, in that class


class Transitions(NamedTuple):
    """All of a stage's."""

    each: list[Transition]
    classes: SiteClasses
    on_bonds: bool  # see `table.py`


def transitions_of(
    plain: Sequence[Transition], covariates: Sequence[Term], ranges: Sequence[Range], first: int
) -> Transitions:
    """Find the fastest form of the same chain, from this step on."""
    plain = [_on_the_torus(one) for one in plain if one.rate.before != one.after]
    classes = SiteClasses.levelled(covariates, ranges)
    if len(ranges) == 1:
        blended = SiteClasses.blended(covariates[0], ranges[0])
        linear = all(degree(one.rate.term, "covariate") <= 1 for one in plain)
        extremes = (one.rate for one in _by_class(plain, blended) if one.limits)
        if ranges[0].two_valued or (linear and _never_clipped(extremes, first)):
            classes = blended
    each = [*_by_class(plain, classes)]
    # A rate that is linear in `near` is its mean over the neighbours, each taken as if it were all
    # of them. So an attempt need look at only one, like one of a reaction of two sites.
    looks = (degree(one.rate.term, "neighbours") + len(one.after) - 1 for one in each)
    on_bonds = max(looks, default=0) == 1 and not each[0].rate.discrete
    on_bonds &= classes.blends or not ranges
    alike = (rate for one in each for rate in _with_neighbours_alike(one.rate))
    return Transitions(each, classes, on_bonds and _never_clipped(alike, first))


def _on_the_torus(one: Transition) -> Transition:
    if len(one.after) == 1 or (dilution := one.rate.domain.dilution) == 1:
        return one
    return one._replace(
        rate=replace(one.rate, term=substitute(join("*", dilution, one.rate.term), {}))
    )


def _by_class(plain: Iterable[Transition], classes: SiteClasses) -> Iterator[Transition]:
    for one in plain:
        if not species_in(one.rate.term, "covariate"):
            yield one
            continue
        for number, limits in enumerate(classes.limits()):
            exact = {
                Leaf("covariate", k): low for k, (low, high) in enumerate(limits) if low == high
            }
            rate = replace(one.rate, term=substitute(one.rate.term, exact))
            yield Transition(rate, one.after, number, limits)


def _with_neighbours_alike(rate: Rate) -> Iterator[Rate]:
    """Yield the rate for a site whose neighbours are all of one species looked for, or none."""
    looked_for = species_in(rate.term, "neighbours")
    for other in (*looked_for, None)[: rate.states] if looked_for else ():
        alike = {
            Leaf("neighbours", k): rate.domain.neighbours * float(k == other) for k in looked_for
        }
        before = rate.before if other is None else (*rate.before, other)
        yield replace(rate, term=substitute(rate.term, alike), before=before)


def _never_clipped(rates: Iterable[Rate], first: int) -> bool:
    """Say so however long the run, or its length would steer the random numbers."""
    return not any(
        rate.exceeding(function, level, range(first, FOREVER))
        for rate in rates
        for function, level in (("negative", ROUNDING), ("", LARGEST_RATE))
    )
