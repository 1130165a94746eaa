"""A network's rates during one stage: checked before any work, and asked what a run must know."""

import contextlib
import functools
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from hpcsim.engines.dynamics import Conditions, Counts, Dynamics, RangeFinder, Remark, Values
from hpcsim.engines.interface import Model, pair_index
from hpcsim.engines.reactions import checks
from hpcsim.engines.reactions.bounds import LARGEST_RATE
from hpcsim.engines.reactions.network import Reaction
from hpcsim.engines.reactions.rates import Rate
from hpcsim.engines.reactions.surroundings import describe, in_whole_numbers
from hpcsim.engines.reactions.tabulating import Tabulated, tabulate
from hpcsim.engines.reactions.transitions import Transition, Transitions, transitions_of
from hpcsim.engines.site_classes import SiteClasses
from hpcsim.errors import InputError, shown
from hpcsim.formulas import terms
from hpcsim.formulas.places import Range, lift_covariates
from hpcsim.formulas.terms import ROUNDING, Term, degree, follows_time, jumps_with, species_in
from hpcsim.lattice.extinction import FOREVER, Stoichiometry
from hpcsim.lattice.tiling import Tiling

_SPIKE = 30  # times the usual rate; the substeps of a tiled run would be that much shorter
_INTERVALS = 256, 16, 1  # steps
_LONGER_WITH_LISTS = 32  # substeps without tiles, since most attempts are then never made


class Kinetics(Dynamics):
    """`given` are the rates with no parameters left in them, and `rates` those in whole numbers."""

    model: Model
    learns = False

    def __init__(
        self,
        model: Model,
        network: Sequence[Reaction],
        conditions: Conditions,
        range_of: RangeFinder,
    ) -> None:
        super().__init__(model, conditions)
        domain, self.network = conditions.domain, network
        self.states = len(model.species) + domain.has_walls
        self.given, self.rates = list[Term](), list[Rate]()
        self._covariates, self._ranges, mixes = list[Term](), list[Range](), 0
        for reaction in self.network:
            given = reaction.rate_at(conditions.meanings, domain.shape)
            with _about(reaction):
                given = lift_covariates(given, self._covariates)
                self._ranges += map(range_of, self._covariates[len(self._ranges) :])
                checks.check_covariates(self._ranges)
                term = in_whole_numbers(given, reaction.before[0], domain)
                ranges = tuple(self._ranges) * bool(species_in(term, "covariate"))
                rate = Rate(term, reaction.before, self.states, domain, model.synchronous, ranges)
                mixes = checks.check_limits(given, rate, mixes)
                checks.check_values(rate, conditions.steps, model.species)
            self.given.append(given)
            self.rates.append(rate)
        for before in sorted({rate.before for rate in self.rates if rate.discrete}):
            own = [rate for rate in self.rates if rate.before == before]
            checks.check_sum(own, conditions.steps, model.species)
        self.is_constant = all(isinstance(one, float) for one in self.given)
        self.timed = any(map(follows_time, self.given))
        self.follows_counts = any(species_in(rate.term, "count") for rate in self.rates)
        self.cost_follows_events = not model.synchronous and model.method != "attempts"

    @functools.cached_property
    def _transitions(self) -> Transitions:
        plain = [
            Transition(rate, one.after) for rate, one in zip(self.rates, self.network, strict=True)
        ]
        return transitions_of(plain, self._covariates, self._ranges, self.conditions.steps.start)

    @property
    def site_classes(self) -> SiteClasses:
        return self._transitions.classes if self._covariates else SiteClasses()

    def rules(self, values: Values) -> Tabulated:
        return tabulate(
            self._transitions, self.states, self.conditions.domain, self.model.synchronous
        )

    @functools.cached_property
    def against_tiles(self) -> str | None:
        """Say why a held density would be inaccurate or slow, judged by the first step."""
        first = self._first_step
        for reaction, rate in zip(self.network, self.rates, strict=True):
            if jumps_with(rate.term, "count"):
                return f"the rate {shown(reaction.rate.text)} jumps at some density"
            if species_in(rate.term, "count") and rate.exceeding(
                "", _SPIKE * max(1, rate.usual(first)), first
            ):
                return f"the rate {shown(reaction.rate.text)} is huge at some densities"
        return None

    @property
    def _first_step(self) -> range:
        return range(self.conditions.steps.start, self.conditions.steps.start + 1)

    def interval(self, step: int, tiling: Tiling) -> range:
        """On tiles, take steps in which the rates are much alike, however long the run."""
        at = self.conditions.steps.start
        if not self.timed or tiling.one_tile or self.model.synchronous:
            return range(at, FOREVER)
        for length in _INTERVALS:
            steps = range(max(at, step - step % length), step - step % length + length)
            if self._highest(steps) <= 4 * max(1, self._highest(steps[:1])):
                break
        return steps

    def substeps(self, values: Values, steps: range, tiling: Tiling, window: float | None) -> int:
        if tiling.one_tile:  # they are only places to pause
            rate = self._exact_rate or self._usual(self._first_step)
            return tiling.substeps(
                rate / (_LONGER_WITH_LISTS if self.model.method == "auto" else 1), None
            )
        # Where one neighbour can switch a whole rate, a tile's border is felt more. So it is where
        # each bond carries more of a site's rate.
        nonlinear = any(degree(rate.term, "neighbours") > 1 for rate in self.rates)
        rate = self._exact_rate or self._highest(steps) * (1 + nonlinear)
        rate *= self.model.reach * max(1, 4 / self.conditions.domain.neighbours)
        counting = (
            rate.highest(steps) * bool(species_in(rate.term, "count")) for rate in self.rates
        )
        return tiling.substeps(rate, window, self._busiest(counting))

    def cost(self, density: float) -> float:
        if self.model.synchronous:
            return 1e-9
        if self._exact_rate:
            return 1.9e-9 * self._exact_rate + 3e-10
        return 3e-9 * self._usual(self.conditions.steps) + 3e-10

    @property
    def overhead(self) -> float:
        return 4e-7 if self.is_constant else 2e-6

    @functools.cached_property
    def _exact_rate(self) -> float | None:
        """Return how often a site is tried in a step, if every transition's rate is a number."""
        each, classes, on_bonds = self._transitions
        sums: dict[tuple[int, ...], float] = defaultdict(float)
        for rate, _, site_class, _ in each:
            if not isinstance(rate.term, float):
                return None
            for own in [site_class] if site_class >= 0 else range(len(classes.limits())):
                sums[own, *rate.before] += max(0, rate.term)

        def of_site(a: int, b: int) -> float:
            own = range(len(classes.limits()))
            return max(sums.get((k, a), 0) + sums.get((k, a, b), 0) for k in own)

        pairs = {(key[1], key[-1]) for key in sums}
        totals = (
            (of_site(a, b) + of_site(b, a)) / 2 if on_bonds else of_site(a, b) for a, b in pairs
        )
        return max(totals, default=0.0)

    def _usual(self, steps: range) -> float:
        return self._busiest(rate.usual(steps) for rate in self.rates)

    def _highest(self, steps: range) -> float:
        return self._busiest(rate.highest(steps) for rate in self.rates)

    def _busiest(self, rates: Iterator[float]) -> float:
        """Return the highest sum over the reactions of one state, with any one partner."""
        sums: dict[tuple[int, ...], float] = defaultdict(float)
        for reaction, rate in zip(self.network, rates, strict=True):
            rate *= self.conditions.domain.dilution ** (len(reaction.before) - 1)
            sums[reaction.before] += min(rate, LARGEST_RATE) if rate == rate else LARGEST_RATE
        totals = (rate + sums.get(sites[:-1], 0) for sites, rate in sums.items())
        return max(totals, default=0.0)

    def reactions(
        self, supply: Sequence[int], step: int
    ) -> tuple[list[Stoichiometry], Sequence[int], range]:
        if self.is_constant:
            able = (k for k, rate in enumerate(self.rates) if rate.last_step(()) > 0)
            return [self.network[k].sides for k in able], (), range(FOREVER)
        have, last_steps = Counter(dict(enumerate(supply))), dict[int, int]()
        while True:
            present, known = tuple(have[k] > 0 for k in range(len(supply))), len(last_steps)
            for k, (reaction, rate) in enumerate(zip(self.network, self.rates, strict=True)):
                before, after = Counter(reaction.before), Counter(reaction.after)
                if (
                    k not in last_steps
                    and before <= have
                    and (last := rate.last_step(present)) >= step
                ):
                    last_steps[k] = last
                    have |= Counter(dict.fromkeys(after - before, 2))
            if len(last_steps) == known:
                steps = range(step * self.timed, min(last_steps.values(), default=FOREVER) + 1)
                return [self.network[k].sides for k in last_steps], supply, steps

    def settled(self, counts: Counts, pairs: Counts, sites: int, step: int) -> bool:
        def has_sites(before: tuple[int, ...]) -> bool:
            if len(before) == 1 or self.conditions.domain.well_mixed:
                return all(counts[k] >= before.count(k) for k in before)
            return bool(pairs[pair_index(*sorted(before))])  # a partner is a neighbour

        able, _, _ = self.reactions(counts.clip(max=2).tolist(), step)
        frozen = not any(before != after and has_sites(before) for before, after in able)
        return frozen or super().settled(counts, pairs, sites, step)

    def negative_rates(self, but: Sequence[int] = ()) -> Iterator[Remark]:
        names, steps = self.model.species, self.conditions.steps
        for k, (reaction, rate) in enumerate(zip(self.network, self.rates, strict=True)):
            if k not in but and (low := rate.exceeding("negative", ROUNDING, steps)):
                where = describe(rate.term, low.variables, names, rate.domain)
                text = f"reaction {shown(reaction.text)}: the rate can be negative, and then counts"
                sites = zip(reaction.before, reaction.after, strict=True)
                changed = sorted({one for pair in sites if pair[0] != pair[1] for one in pair})
                yield Remark(
                    k, f"{text} as 0. It is {-low.value:.3g}{where}", [names[k] for k in changed]
                )

    def stored(self) -> dict[str, object]:
        covariates = {"features": [[one.low, one.high] for one in self._ranges]}
        return (covariates if self._ranges else {}) | {"rates": [*map(terms.stored, self.given)]}


@contextlib.contextmanager
def _about(reaction: Reaction) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"reaction {shown(reaction.text)}: {error}") from None
