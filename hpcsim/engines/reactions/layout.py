"""The rows and outcomes of a transition table, which are the same for any values of the rates.

A *case* is a transition with one mix of the neighbours that its rate looks for, and has bounds of
its own. If there would be too many rows, the neighbours stay out of the code. An outcome then
stands for all the cases of its transition, and far more attempts have to work a formula out.
"""

import functools
import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim.engines.reactions.bounds import LACKING
from hpcsim.engines.reactions.surroundings import count_mixes, surroundings, surroundings_alike
from hpcsim.engines.reactions.table import OUTCOME, QUICK_STATES, ROW, TALLIED, Integers
from hpcsim.kernels.aliases import Array
from hpcsim.lattice.domain import Domain
from hpcsim.lattice.stencil import MOST_OFFSETS

_MOST_ROWS = 2048
_MOST_CODES = 2**15

# Its cases, its part of the program, and whether its rate follows the counts or the time.
_TRANSITION = np.dtype(
    [(name, np.int64) for name in ("first_case", "end_case", "start", "end", "varies")]
)
# The key tells a transition's cases apart. So many `spare` sites hold no counted species.
_CASE = np.dtype([(name, np.int64) for name in ("transition", "key", "spare")])


class Outline(NamedTuple):
    """All of a transition that the layout depends on."""

    before: tuple[int, ...]
    after: tuple[int, ...]
    site_class: int
    looked_for: tuple[int, ...]
    varies: bool


class Form(NamedTuple):
    """All of a table that the layout depends on."""

    outlines: tuple[Outline, ...]
    domain: Domain
    states: int  # the species, and the wall
    counted: tuple[int, ...]
    classes: int
    blends: bool
    on_bonds: bool
    discrete: bool

    @property
    def pairs(self) -> bool:
        """Say whether an attempt has a partner."""
        return self.on_bonds or any(len(one.before) > 1 for one in self.outlines)


class Cases(NamedTuple):
    """The cases of all transitions, in their order."""

    transitions: Array
    cases: Array
    known: NDArray[np.int16]  # by case and species: see `bounds.py`
    keys: Integers  # by transition and species: what a neighbour adds to the key of its case


class Layout(NamedTuple):
    """The parts of a `TransitionTable` of these names, and its cases."""

    cases: Cases
    own_step: int
    partner_step: int
    partners: int
    weights: NDArray[np.uint32]
    row_of: NDArray[np.int32]
    rows: Array
    near: NDArray[np.uint8]
    outcomes: Array  # by row
    leap: int


class _Found(NamedTuple):
    first_case: int
    end_case: int
    after: int
    tallied: bool


@functools.lru_cache(maxsize=8)
def lay_out(form: Form) -> Layout:
    """Give each code that can occur its row of outcomes."""
    cases, radix, near = _cases_of(form), form.domain.neighbours + 1, _species_in_code(form)
    weights = np.zeros(256, np.uint32)
    weights[near] = radix ** np.arange(len(near))
    owns = [*itertools.product(range(form.states), range(form.classes))]
    partners = _partners(form)
    choices = near + [-1] * (len(near) < form.states)  # -1 for any other
    mixes = [*itertools.combinations_with_replacement(choices, form.domain.neighbours * bool(near))]
    step, finder = radix ** len(near), _OutcomeFinder(form, cases)
    own_step = max(len(partners) * step, QUICK_STATES * form.on_bonds)
    rows, outcomes, counts, alike = [], [], [], []
    # In those, uniformization takes a site for its own partner, and needs a row that leaves it be.
    has_idle_directions = MOST_OFFSETS % form.domain.neighbours > 0
    for (i, own), (j, partner), mix in itertools.product(
        enumerate(owns), enumerate(partners), mixes
    ):
        occurs = not (near and form.pairs) or (partner[0] if partner[0] in near else -1) in mix
        if not (occurs or (has_idle_directions and own[0] == partner[0])):
            continue
        seen = [k for k in mix if k >= 0]
        code = i * own_step + j * step + sum(int(weights[k]) for k in seen)
        rows.append((code, own[0], partner[0], 0, 0, 0, 0))
        outcomes.append([*finder.of_row(own, partner, seen if near else None)] if occurs else [])
        alike.append(form.on_bonds and own == partner)
        counts.append([seen.count(k) for k in range(form.states * bool(near))])

    table = np.array(rows, ROW)
    row_of = np.zeros(len(owns) * own_step, np.int32)
    row_of[table["code"]] = range(len(table))
    padded = _padded(table, outcomes, alike)
    changes = (o.after.count(k) - o.before.count(k) for o in form.outlines for k in form.counted)
    leap, steps = max(map(abs, changes), default=0), (own_step, step, len(partners))
    return Layout(cases, *steps, weights, row_of, table, np.array(counts, np.uint8), padded, leap)


def _padded(rows: Array, found: list[list[_Found]], alike: list[bool]) -> Array:
    """Give all rows as many outcomes, of which the last change nothing."""
    outcomes = np.zeros((len(rows), 1 + max(1, *map(len, found))), OUTCOME)
    a, b = (rows[name].astype(int)[:, None] for name in ("own", "partner"))
    outcomes["end"] = outcomes["sure"] = np.inf
    outcomes["after"] = a | b << 8
    used = np.arange(outcomes.shape[1]) < np.array([*map(len, found)])[:, None]
    fields = np.array([one for row in found for one in row], np.int64).reshape(-1, 4).T
    for name, values in zip(_Found._fields, fields, strict=True):
        outcomes[name][used] = values
    c, d = np.divmod(outcomes["after"].astype(int), 256)[::-1]
    # Event lists come to a bond between like sites from either end as often. So it is the same
    # chain if the anchor changes in place of its partner, and that is quicker.
    c, d = np.where(np.array(alike)[:, None] & (c == a), [d, c], [c, d])
    own = c != a
    outcomes["own"], outcomes["new"] = -1 * own, np.where(own, c, d)
    outcomes["gain"] = 1 * ((d != b) & (d == a)) - own
    outcomes["move"] = np.where(own, _move(a, c), _move(b, d))
    outcomes["also"] = _move(b, d) * own
    return outcomes


def _move(old: Integers, new: Integers) -> Integers:
    """Name a change as `moves.py` does. With many states it only matters that no change is 0."""
    return np.minimum(255, old * QUICK_STATES + new) * (old != new)


def _partners(form: Form) -> list[tuple[int, int]]:
    """List each species and class that a partner can have. Levels are the first site's alone."""
    classes = range(form.classes if form.blends else 1)
    return [*itertools.product(range(form.states), classes)] if form.pairs else [(0, 0)]


def _species_in_code(form: Form) -> list[int]:
    near = sorted({k for one in form.outlines for k in one.looked_for})
    pairs = form.states * form.classes * len(_partners(form))
    rows = pairs * count_mixes(min(len(near), form.states - 1), form.domain)
    codes = pairs * (form.domain.neighbours + 1) ** len(near)
    return [] if form.on_bonds or codes > _MOST_CODES or rows > _MOST_ROWS else near


def _cases_of(form: Form) -> Cases:
    count, states, radix = len(form.outlines), form.states, form.domain.neighbours + 1
    transitions, keys = np.zeros(count, _TRANSITION), np.zeros((count, states), np.int64)
    cases, known = [np.zeros(0, _CASE)], [np.zeros((0, states, 3), np.int16)]
    for number, (before, _, _, looked_for, _) in enumerate(form.outlines):
        find = surroundings_alike if form.on_bonds and looked_for else surroundings
        seen = find(before, looked_for, states, form.domain)
        keys[number, list(looked_for)] = radix ** np.arange(len(looked_for))
        own = np.zeros(len(seen.unknown), _CASE)
        own["transition"], own["key"] = number, seen.neighbours @ keys[number]
        own["spare"] = seen.without(form.counted)
        facts = np.stack([seen.neighbours, seen.holding, 0 * seen.holding], axis=2)
        for one in form.counted:
            facts[:, one, LACKING] = seen.without([one])
        cases.append(own)
        known.append(facts)
    transitions["varies"] = [one.varies for one in form.outlines]
    transitions["end_case"] = np.cumsum([len(own) for own in cases[1:]])
    transitions["first_case"][1:] = transitions["end_case"][:-1]
    return Cases(transitions, np.concatenate(cases), np.concatenate(known), keys)


class _OutcomeFinder:
    def __init__(self, form: Form, cases: Cases) -> None:
        self._form, self._keys = form, cases.keys.tolist()
        self._spans = cases.transitions[["first_case", "end_case"]].tolist()
        self._case = {(one, key): k for k, (one, key, _) in enumerate(cases.cases.tolist())}
        self._starting = defaultdict[tuple[int, ...], list[int]](list)
        for number, outline in enumerate(form.outlines):
            self._starting[outline.before].append(number)

    def of_row(
        self, own: tuple[int, int], partner: tuple[int, int], seen: list[int] | None
    ) -> Iterator[_Found]:
        """Yield a row's outcomes. `seen` is its neighbours, as far as the code tells them."""
        form, sides = self._form, [(own, partner, 1), (partner, own, -1)]
        for (a, site_class), (b, _), order in sides[: 1 + form.on_bonds]:
            mix = [b] * form.domain.neighbours if form.on_bonds else seen
            for number in self._starting.get((a,), []) + self._starting.get((a, b), []):
                outline, (first, end) = form.outlines[number], self._spans[number]
                if outline.site_class not in (-1, site_class):
                    continue
                if mix is not None:
                    first = self._case[number, sum(self._keys[number][k] for k in mix)]
                    end = first + 1
                c, d = (*outline.after, b)[:2][::order]
                later = () if form.discrete else form.counted[TALLIED:]
                tallied = all((a, b).count(k) == (c, d).count(k) for k in later)
                yield _Found(first, end, c | d << 8, tallied)
