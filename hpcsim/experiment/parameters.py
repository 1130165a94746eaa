"""Parameters as numbers and as formulas of the time and of each other."""

import contextlib
import functools
import graphlib
import math
import re
from collections.abc import Iterator, Mapping

from hpcsim.engines.interface import Parameter
from hpcsim.errors import InputError, match_name, shown
from hpcsim.experiment import parsing
from hpcsim.formulas.language import Formula, Vocabulary, parse, words_in
from hpcsim.formulas.machine import T, assemble, value_at
from hpcsim.formulas.search import exceeding, span_of_time
from hpcsim.formulas.terms import (
    ROUNDING,
    TIME,
    Term,
    Undefined,
    join,
    parameters_in,
    substitute,
    with_parameters,
)
from hpcsim.kernels.aliases import Number

Setting = Formula | float | None  # as a user gives a parameter
Settings = Mapping[str, Setting]
Resolved = dict[str, Term | None]  # each a number, or a formula of the time alone

NAME = re.compile(r"[^\W\d]\w{0,63}")
ANY_NUMBER = Parameter(0.0, low=-1e30, high=1e30)  # what must not be negative is a rate

_program = functools.lru_cache(maxsize=1024)(assemble)


def read_setting(given: object, key: str, name: str, kinds: Mapping[str, Parameter]) -> Setting:
    """Read the value of the parameter `name`, which messages call `key`."""
    if isinstance(given, str) and is_formula(given):
        try:
            return parse(given, Vocabulary("formula", tuple(kinds)))
        except InputError as error:
            raise InputError(f"{key} = {shown(given)} is not a number, and {error}") from None
    return parsing.parameter(given, key, kinds[name])


def is_formula(text: str) -> bool:
    """Say whether a text is a formula, and no number or "none"."""
    with contextlib.suppress(ValueError):
        float(text)
        return False
    return text.lower() != "none" and not re.fullmatch(r"[-\d.,\s]*,[-\d.,\s]*", text)


def as_written(settings: Settings) -> dict[str, Number]:
    """Return the settings with each formula as its text."""
    return {name: one.text if isinstance(one, Formula) else one for name, one in settings.items()}


def words_of_formulas(node: object, depth: int = 0) -> Iterator[str]:
    """Yield the words of all texts within this part of an experiment."""
    if isinstance(node, str):
        yield from words_in(node[:2000])
    elif isinstance(node, Mapping | list) and depth < 8:
        for item in node.values() if isinstance(node, Mapping) else node:
            yield from words_of_formulas(item, depth + 1)


def further_parameters(
    names: list[str], used: set[str], own: Mapping[str, Parameter]
) -> dict[str, Parameter]:
    """Return those of these names that the model does not know, but a formula uses."""
    further = [name for name in names if NAME.fullmatch(name) and not match_name(name, own)]
    return {name: ANY_NUMBER for name in sorted(further) if name in used and name != "at"}


def resolve(settings: Settings, kinds: Mapping[str, Parameter]) -> Resolved:
    """Put the parameters into each other's formulas."""
    formulas = {name: one for name, one in settings.items() if isinstance(one, Formula)}
    found: Resolved = {name: one for name, one in settings.items() if not isinstance(one, Formula)}
    needs = {name: parameters_in(formula.term) for name, formula in formulas.items()}
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order()) if needs else []
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
        raise InputError(
            f"the formula of {circle[0]} depends on itself ({' uses '.join(circle[:9])}). Keep "
            f"the old value in a further parameter, such as {circle[0]}0"
        ) from None
    for name in filter(formulas.__contains__, order):
        try:
            term = found[name] = with_parameters(formulas[name].term, found)
        except Undefined as error:
            raise InputError(f"{name} = {shown(formulas[name].text)} {error}") from None
        kind = kinds[name]
        if isinstance(term, float):
            try:
                found[name] = parsing.parameter(round(term, 9) if kind.whole else term, name, kind)
            except InputError as error:
                raise InputError(f"{error} (from {shown(formulas[name].text)})") from None
        elif kind.fixed or kind.choices:
            why = "is fixed throughout a run" if kind.fixed else "takes only some values"
            raise InputError(f"{name} {why}, so it cannot follow the time or a ramp")
    return {name: found[name] for name in settings}


def value_of(term: Term | None, time: float, kind: Parameter | None = None) -> Number:
    """Return a term's value at a time: with its `kind`, as the model gets it."""
    if not isinstance(term, tuple):
        return term
    value = value_at(_program(term), time)
    if kind is None or not math.isfinite(value):
        return value
    value = min(max(value, kind.low), kind.high)
    return round(value) if kind.whole else value


def check_range(
    name: str, term: Term, limits: tuple[float, float], steps: range, shift: float | None
) -> None:
    """Check a term at `shift` after the start of each step, or without one, at all times."""
    whole, (low, high) = shift is not None, limits
    space = span_of_time(steps.start, max(steps.start, steps.stop - whole), whole)
    term = substitute(term, {TIME: join("+", TIME, shift or 0.0)})
    for sign, side, limit in (1.0, "most", high), (-1.0, "least", low):
        level = sign * limit + ROUNDING * max(1, abs(limit))
        if peak := exceeding(join("*", sign, term), space, level):
            when = f"at t = {peak.variables[T] + (shift or 0):.7g}"
            if not math.isfinite(peak.value):
                what = "is not a number" if math.isnan(peak.value) else "has no bound"
                raise InputError(f"{name} {what} {when}")
            raise InputError(
                f"{name} is {sign * peak.value:.6g} {when}, and must be at {side} {limit:,.12g}"
            )
