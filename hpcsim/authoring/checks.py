"""What can be seen to be wrong with a user's model before it is compiled."""

import ast
import difflib
import inspect
import numbers
import random
from collections.abc import Iterator, Mapping, Sequence
from types import FunctionType

import numpy as np

from hpcsim.authoring.reading import (
    Line,
    first_line,
    line_of_attribute,
    own_classes,
    own_kernels,
    pointing_at,
    syntax_of,
)
from hpcsim.engines.crowds.model import CrowdModel
from hpcsim.engines.herds.model import HerdModel
from hpcsim.engines.interface import Model, Parameter
from hpcsim.engines.reactions.model import ReactionModel
from hpcsim.engines.sites.directions import towards
from hpcsim.engines.sites.grid import WALL, shifted
from hpcsim.engines.sites.model import SiteModel
from hpcsim.errors import ModelError, shown, suggestion
from hpcsim.kernels.references import package_of, references
from hpcsim.lattice.stencil import STENCILS

_RULES = {
    SiteModel: ("turn", "grid, site, rules, stream"),
    CrowdModel: ("turn", "crowd, who, rules, stream"),
    HerdModel: ("step", "land, rules, key"),
}
_ATTRIBUTES = (
    *("species", "parameters", "initial", "neighbourhoods", "reach", "turn", "step", "reactions"),
    *("trait", "first_trait", "findable", "has_landscape", "landscape", "settled", "can_arise"),
)


def check_model(kind: type[Model]) -> None:
    """Refuse a user's model that has a mistake which can be seen without running it."""
    if not own_classes(kind):
        return
    for name, cause in _wrong_attributes(kind):
        doubts = [f"\n{doubt}" for doubt in doubts_about(kind)]
        raise ModelError(pointing_at(line_of_attribute(kind, name), cause) + "".join(doubts))
    for base, (name, arguments) in _RULES.items():
        if issubclass(kind, base):
            rule, wanted = getattr(kind, name), arguments.split(", ")
            given = list(inspect.signature(rule).parameters)
            if given != wanted and sorted(given) == sorted(wanted):
                cause = f"the arguments come in this order: {name}({arguments})"
                raise ModelError(pointing_at(first_line(getattr(rule, "py_func", rule)), cause))
    for function in own_kernels(kind):
        for line, cause in [*_unseeded(function), *_mixed_up(function, kind)]:
            raise ModelError(pointing_at(line, cause))


def doubts_about(kind: type[Model]) -> Iterator[str]:
    """Yield what is allowed but hardly meant, such as an attribute that only looks like ours."""
    if issubclass(kind, SiteModel) and _are_names(names := kind.species):
        for name in (name for name in names[1:] if name.casefold() == "empty"):
            yield (
                f"{line_of_attribute(kind, 'species')}: the first species, {names[0]}, is taken "
                f"for the empty site, and takes no turns. Put {name} first, unless that is meant"
            )
    given = {name for one in own_classes(kind) for name in vars(one)}
    unset = [name for name in _ATTRIBUTES if name not in given]
    for name in sorted(name for name in given if not name.startswith("_")):
        near = difflib.get_close_matches(name.lower(), unset, 1, 0.75)
        if near and name not in _ATTRIBUTES and not hasattr(Model, name):
            line = line_of_attribute(kind, name) or kind.__name__
            yield f"{line}: hpcsim does not read '{name}'. Did you mean '{near[0]}'?"


def _wrong_attributes(kind: type[Model]) -> Iterator[tuple[str, str]]:
    """Yield what is wrong. Only the first counts, since each check relies on those before it."""
    species = kind.species
    if not issubclass(kind, (ReactionModel, *_RULES)):
        yield "", "a model derives from SiteModel, CrowdModel, HerdModel or ReactionModel"
    if not _are_names(species) or not (species or _sets_up_itself(kind)):
        yield "species", 'species must be a list of different names, such as ("empty", "tree")'
    if not isinstance(kind.parameters, Mapping):
        yield "parameters", 'parameters must be a dict, such as {"birth": Parameter(0.5)}'
    for name, parameter in kind.parameters.items():
        if not isinstance(parameter, Parameter):
            yield "parameters", f"write {shown(name)}: Parameter({shown(parameter)}) in parameters"
        default, low, high = parameter.default, parameter.low, parameter.high
        if default is not None and not (
            isinstance(default, numbers.Real) and low <= default <= high
        ):
            yield "parameters", f"the default of {name} is not a number from {low:g} to {high:g}"
    if not isinstance(kind.initial, Mapping):
        yield "initial", 'initial must be a dict of densities, such as {"tree": 0.5}'
    for attribute in ("initial", "findable") if species and not _sets_up_itself(kind) else ():
        if isinstance(names := getattr(kind, attribute, ()), str):
            yield attribute, f'{attribute} must be a list, such as ["{names}"]'
        for name in (name for name in names if str(name).lower() not in map(str.lower, species)):
            yield attribute, f"unknown species {shown(name)}. {suggestion(str(name), species)}"
    if not (_are_names(kind.neighbourhoods) and {*kind.neighbourhoods} <= {*STENCILS}):
        yield "neighbourhoods", f"neighbourhoods must be a list out of {list(STENCILS)}"
    if not (isinstance(kind.reach, numbers.Integral) and 1 <= kind.reach <= 1000):
        yield "reach", "reach must be a whole number from 1 to 1,000"
    for base, (name, arguments) in _RULES.items():
        if issubclass(kind, base) and not _takes(getattr(kind, name, None), arguments):
            how = f"a @kernel {name}({arguments}) above the class, and {name} = {name} in it"
            yield name, f"{kind.__name__} needs {how}"


def _are_names(names: object) -> bool:
    if isinstance(names, str) or not isinstance(names, Sequence):
        return False
    return all(isinstance(name, str) for name in names) and len({*names}) == len(names)


def _sets_up_itself(kind: type[Model]) -> bool:
    return any("__init__" in vars(one) for one in kind.__mro__[: kind.__mro__.index(Model)][:-1])


def _takes(function: object, arguments: str) -> bool:
    try:
        return callable(function) and bool(inspect.signature(function).bind(*arguments.split()))
    except TypeError:
        return False


def _unseeded(function: FunctionType) -> Iterator[tuple[Line, str]]:
    """Yield the uses of other random numbers, which numba would compile with no seed of ours."""
    for names, value, number in references(function):
        owner = type(getattr(value, "__self__", None)).__module__
        modules = f"{getattr(value, '__module__', '')} {owner}"
        drawn = callable(value) and (package_of(value) == "random" or "numpy.random" in modules)
        if drawn or isinstance(value, np.random.Generator | np.random.RandomState | random.Random):
            yield (
                Line(function.__code__.co_filename, number),
                f"{'.'.join(names)} is not fixed by the experiment's seed. Use uniform(stream), "
                "chance(stream, p), below(stream, n) or gaussian(stream) from hpcsim.modelling",
            )


def _mixed_up(function: FunctionType, kind: type[Model]) -> Iterator[tuple[Line, str]]:
    """Yield the mix-ups of species and sites. Both are numbers, so those would compile."""
    known = {".".join(one.names): one.value for one in references(function)}
    key = ", ".join(f"{k} = {name}" for k, name in enumerate(kind.species))
    numbering = f"a species is one of these numbers: {key}"

    def value_of(node: ast.expr) -> object:
        plain = node.value if isinstance(node, ast.Constant) else None
        return known.get(ast.unparse(node), plain)

    for node, line in syntax_of(function) if not _sets_up_itself(kind) else []:
        match node:
            case ast.Call(func=name) if callable(callee := value_of(name)) and (
                package_of(callee) == "hpcsim"
            ):
                signature = inspect.signature(callee).parameters
                given = dict(zip(signature, node.args, strict=False))
                value = value_of(given["species"]) if "species" in given else None
                if isinstance(value, str | int | float) and value not in [
                    *range(len(kind.species)),
                    WALL,
                ]:
                    yield line, f"{ast.unparse(name)} is given {shown(value)}, but {numbering}"
                if "grid" in given and isinstance(value_of(given.get("site", node)), int):
                    form = f"{ast.unparse(name)}({', '.join(signature)})"
                    yield line, f"{ast.unparse(given['site'])} is no site. It is called as {form}"
            case ast.Compare(left=left, ops=[ast.Eq() | ast.NotEq()], comparators=[right]):
                for one, other in (left, right), (right, left):
                    text, value = ast.unparse(one), value_of(other)
                    called = value_of(one.func) if isinstance(one, ast.Call) else None
                    if isinstance(value, str) and value in kind.species:
                        if not isinstance(one, ast.Attribute):
                            yield line, f"{shown(value)} is a name, but {numbering}"
                    elif callable(value_of(one)):
                        yield line, f"{text} is compared without being called, as in {text}(...)"
                    elif isinstance(value, int) and (
                        called in (towards, shifted) or text == "site"
                    ):
                        yield (
                            line,
                            f"{text} is a site. For its species, write state_at(grid, {text})",
                        )
