"""Making a stage's transition table, and choosing the kernels that fit its shape."""

import functools
from typing import NamedTuple

import numpy as np

from hpcsim.engines.reactions import bounds, event_lists, synchronous, uniformization
from hpcsim.engines.reactions import table as tables
from hpcsim.engines.reactions.layout import Form, Layout, Outline, lay_out
from hpcsim.engines.reactions.table import (
    LANES,
    MOST_EDGES,
    QUICK_STATES,
    Formulas,
    TransitionTable,
)
from hpcsim.engines.reactions.transitions import Transitions
from hpcsim.engines.site_classes import SiteClasses
from hpcsim.formulas import machine
from hpcsim.formulas.terms import follows_time, leaves, species_in
from hpcsim.kernels.aliases import Kernel
from hpcsim.kernels.calls import entry_point
from hpcsim.kernels.jit import bind, compiled
from hpcsim.kernels.lanes import aligned_zeros
from hpcsim.lattice.domain import Domain
from hpcsim.lattice.extinction import FOREVER

_CACHED_BINS = 10_000  # in all rows; more would push the lattice out of the fastest cache
_MOST_BINS = 2**24

# Rough nanoseconds of an attempt and of a list's trial. They choose the algorithm.
_ATTEMPT, _TRIAL = 1.05, 17.0
_DEARER = {"classes": (1.4, 1.2), "formulas": (2.5, 2.5), "edge": (1.0, 2.3)}


class Tabulated(NamedTuple):
    """A table, and the kernel of each algorithm for a table of its shape."""

    table: TransitionTable
    kernels: dict[int, Kernel]


def tabulate(transitions: Transitions, states: int, domain: Domain, discrete: bool) -> Tabulated:
    """Compile transitions to plain data."""
    # The order in which reactions are written does not steer the random numbers.
    each = sorted(transitions.each, key=lambda one: (one.rate.before, one.after))
    transitions, terms = transitions._replace(each=each), [one.rate.term for one in each]
    classes, outlines = transitions.classes, []
    for one, term in zip(each, terms, strict=True):
        varies = any(leaf.kind in ("t", "count") for leaf in leaves(term))
        near = species_in(term, "neighbours")
        outlines.append(Outline(one.rate.before, one.after, one.site_class, near, varies))
    counted = tuple(sorted({k for term in terms for k in species_in(term, "count")}))
    count = len(classes.limits())
    kind = classes.blends, transitions.on_bonds, discrete
    form = Form(tuple(outlines), domain, states, counted, count, *kind)
    layout = lay_out(form)
    constants = [max(0.0, term) for term in terms if isinstance(term, float)]
    is_constant = len(constants) == len(terms)
    formulas = _no_formulas() if is_constant else _formulas(transitions, layout, form)
    table = _new_table(form, layout, formulas, any(map(follows_time, terms)))
    if is_constant:
        table.rates[:] = np.reshape(constants, (-1, 1))
        compiled(tables.accumulate)(table)
    else:
        _bound_for_ever(table, domain.sites)
    table.rows["ever"] = table.rows["high"]
    _cut_into_bins(table)
    return Tabulated(table, _specialise(table, form, is_constant))


def _new_table(form: Form, layout: Layout, formulas: Formulas, timed: bool) -> TransitionTable:
    return TransitionTable(
        classes=form.classes,
        own_step=layout.own_step,
        partner_step=layout.partner_step,
        partners=layout.partners,
        weights=layout.weights,
        row_of=layout.row_of,
        rows=layout.rows.copy(),
        near=layout.near,
        neighbours=form.domain.neighbours,
        outcomes=layout.outcomes.flatten(),
        width=layout.outcomes.shape[1],
        on_bonds=form.on_bonds,
        pairs=form.pairs,
        synchronous=form.discrete,
        rates=np.zeros((len(layout.cases.cases), 2)),
        counted=np.array(form.counted, np.int64),
        leap=layout.leap,
        timed=timed,
        varies=timed or bool(form.counted),
        formulas=formulas,
        bins=np.zeros(0, np.uint16),
        code_step=0,
        bin_step=0,
        bin_count=0,
        edges=np.zeros(0, np.int16),
        kernels=np.zeros(len(tables.ALGORITHMS), np.int64),
        attempt_cost=_ATTEMPT,
        trial_cost=_TRIAL,
    )


def _formulas(transitions: Transitions, layout: Layout, form: Form) -> Formulas:
    classes, cases = transitions.classes, layout.cases
    limits = np.zeros((len(transitions.each), len(classes.ranges) * (not classes.blends), 2))
    for own, one in zip(limits, transitions.each, strict=True):
        own[: len(one.limits)] = np.reshape(one.limits[: len(own)], (-1, 2))
    programs = [machine.assemble(one.rate.term) for one in transitions.each]
    spans = cases.transitions.copy()
    spans["end"] = np.cumsum([len(program) for program in programs])
    spans["start"][1:] = spans["end"][:-1]
    untold = (layout.outcomes["end_case"] - layout.outcomes["first_case"]).max() > 1
    return Formulas(
        **cases._replace(transitions=spans)._asdict(),
        program=np.concatenate([*programs, machine.assemble(0.0)]),
        limits=limits,
        variables=np.zeros((2, machine.count_at(form.states))),
        stack=np.zeros(machine.STACK),
        covariates=np.zeros(limits.shape[1]),
        neighbours=np.zeros(form.domain.neighbours * untold, np.uint8),
        band=np.zeros((2, len(form.counted)), np.int64),
    )


@functools.cache
def _no_formulas() -> Formulas:
    form = Form((), Domain((2, 2)), 1, (), 1, False, False, False)
    return _formulas(Transitions([], SiteClasses(), False), lay_out(form), form)


def _bound_for_ever(table: TransitionTable, sites: int) -> None:
    """Link the formulas' kernels, and bound the rates at any time and for any counts."""
    own, counts = table.formulas, np.zeros(256, np.int64)
    own.bounds = machine.bounds_at()
    own.evaluate = entry_point(bounds.evaluate, table, table.outcomes[0], counts, 0.0)
    arguments = table, counts, (0.0, float(FOREVER)), (1, FOREVER), (0, 0, sites)
    own.tighten = entry_point(bounds.tighten, *arguments)
    compiled(bounds.tighten)(*arguments)


def _cut_into_bins(table: TransitionTable) -> None:
    """List the bins if the bounds are few and never change, and otherwise make them even."""
    codes, edges = len(table.row_of), None
    if not (table.varies or table.synchronous) and table.highest:
        used = table.outcomes[table.outcomes["end_case"] > 0]
        # A draw has 15 bits, or those of 16 that its direction does not need.
        directions = max(1, table.neighbours // (1 + table.on_bonds) * table.pairs)
        fine = 2 ** min(15, 16 - (directions - 1).bit_length())
        draws = np.append(used["sure"], used["end"]) / table.highest * fine
        borders = sorted({int(draw) for draw in draws.tolist() if 0 < draw < fine})
        edges = [-1, *(edge for draw in borders for edge in (draw - 1, draw)), fine - 1]
    if edges is not None and len(edges) <= MOST_EDGES and len(edges) * codes < 2**16:
        table.edges = aligned_zeros(MOST_EDGES * LANES, np.int16)
        table.edges[:] = edges[-1]
        table.edges[: len(edges) * LANES] = np.repeat(edges, LANES)
        table.code_step, table.bin_step, table.bin_count = 1, codes, len(edges)
    else:
        most = min(max(256, _CACHED_BINS // len(table.rows)), 1024, _MOST_BINS // codes)
        count = synchronous.BINS if table.synchronous else 1 << most.bit_length() - 1
        table.code_step, table.bin_step, table.bin_count = count, 1, count
    table.bins = aligned_zeros(codes * table.bin_count, np.uint16)
    table.fill_bins = entry_point(tables.fill_bins, table)


def _specialise(table: TransitionTable, form: Form, is_constant: bool) -> dict[int, Kernel]:
    """Set the costs that go with the table's shape, and return the kernels for it."""
    classing = tables.BLENDED if form.blends else tables.LEVELLED * (form.classes > 1)
    exact = is_constant or (
        not table.varies and (table.outcomes["sure"] == table.outcomes["end"]).all()
    )
    edge = form.domain.well_mixed or form.states > QUICK_STATES
    for cause, holds in ("classes", classing), ("formulas", not is_constant), ("edge", edge):
        table.attempt_cost *= _DEARER[cause][0] if holds else 1
        table.trial_cost *= _DEARER[cause][1] if holds else 1
    shape = {
        "PAIRS": form.pairs,
        "NEIGHBOURS": form.domain.neighbours * bool(table.near.size),
        "CLASSING": classing,
        "FORMULAS": not exact,
    }
    counting = {"COUNTING": bool(form.counted), "LISTED": bool(len(table.edges))}
    counting["NARROW"] = table.own_step == QUICK_STATES
    return {
        tables.UNIFORMIZATION: bind(uniformization.uniformize, **shape, **counting),
        tables.EVENT_LISTS: bind(event_lists.take_trials, **shape, ON_BONDS=form.on_bonds),
        tables.SYNCHRONOUS: bind(synchronous.step_all, CLASSING=classing),
    }
