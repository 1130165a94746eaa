"""Reactions as users write them: `A + B -> C + D @ rate` and `A -> C @ rate`."""

import functools
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from hpcsim.engines.reactions.bounds import LARGEST_RATE
from hpcsim.errors import InputError, choose_name, match_name, shown
from hpcsim.formulas.language import Formula, Vocabulary, parse
from hpcsim.formulas.terms import Term, Undefined, with_parameters, with_shape
from hpcsim.lattice.domain import Shape
from hpcsim.lattice.extinction import Stoichiometry

ARROW = re.compile("[-\N{MINUS SIGN}]>|\N{RIGHTWARDS ARROW}")
_OTHER_ARROWS = re.compile("[-=\N{MINUS SIGN}\N{EN DASH}\N{EM DASH}]{1,9} ?>|[⟶⇒➔➜]")
_BOTH_WAYS = re.compile("<[-=]{0,9}>|[↔⇌⇄⇔⟷]")
_FORM = "write it as 'A + B -> C + D @ rate' or 'A -> C @ rate'"
_LONGEST_SIDE = 1000  # characters
_NOTHING = ("0", "\N{EMPTY SET}")  # stand for the background, unless a species is called so


class NoBackground(InputError):
    """A reaction speaks of the background, and there is none."""


@dataclass(frozen=True)
class Reaction:
    text: str
    before: tuple[int, ...]
    after: tuple[int, ...]
    rate: Formula

    @property
    def sides(self) -> Stoichiometry:
        """Return the species before and after."""
        return self.before, self.after

    def rate_at(self, values: Mapping[str, Term | None], shape: Shape) -> Term:
        """Put the parameters in. That leaves a number, unless it follows the lattice or time."""
        try:
            rate = with_shape(with_parameters(self.rate.term, values), shape)
        except Undefined as error:
            cause = f"the rate {shown(self.rate.text)} {error}"
        else:
            if not isinstance(rate, float) or 0 <= rate <= LARGEST_RATE:
                return rate
            cause = f"the rate is {rate:,.15g}, and the limit is {LARGEST_RATE:,.0f}"
            cause = f"the rate is negative ({rate:g})" if rate < 0 else cause
        raise InputError(f"reaction {shown(self.text)}: {cause}")


def parse_reaction(
    text: str, species: Sequence[str], parameters: Iterable[str], background: str | None = None
) -> Reaction:
    """Read the text of one reaction."""
    return _parse(text, tuple(species), tuple(parameters), background)


@functools.lru_cache(maxsize=4096)  # every point of a sweep asks again
def _parse(
    text: str, species: tuple[str, ...], parameters: tuple[str, ...], background: str | None
) -> Reaction:
    # Each word that may stand for a site, and its species.
    words = dict.fromkeys(_NOTHING, species.index(background) if background else -1)
    words |= {name: index for index, name in enumerate(species)}
    try:
        scheme, at, rate = text.partition("@")
        before, after = _sides(scheme, species, words)
        if not at:
            raise InputError(_FORM)
        if -1 in before + after:
            raise NoBackground(
                "0 and \N{EMPTY SET} mean the background, and there is none. Add a species called "
                'empty, or name one with background = "..."'
            )
        left, right = ([species[i] for i in side] for side in (before, after))
        _check_sites(left, right, background or species[0])
        named = tuple((word, k) for word, k in words.items() if k >= 0)
        parsed = parse(rate, Vocabulary("rate", parameters, named))
    except InputError as error:
        raise type(error)(f"reaction {shown(text)}: {error}") from None
    return Reaction(
        f"{' + '.join(left)} -> {' + '.join(right)} @ {parsed.text}", before, after, parsed
    )


def _sides(scheme: str, species: Sequence[str], words: Mapping[str, int]) -> list[tuple[int, ...]]:
    """Read both sides, trying the plain arrow first, since a species' name may end in - or <."""
    error = InputError(_FORM)
    for arrow in ARROW, _OTHER_ARROWS:
        if len(sides := arrow.split(scheme)) == 2:
            try:
                return [_side(side, species, words) for side in sides]
            except InputError as refusal:
                error = refusal
    if len(sides := _BOTH_WAYS.split(scheme)) == 2:
        left, right = (side.strip() for side in sides)
        raise InputError(
            f"write each way as a reaction with its own rate: '{left} -> {right} @ ...' and "
            f"'{right} -> {left} @ ...'"
        )
    raise error


def _check_sites(before: list[str], after: list[str], empty: str) -> None:
    sites = max(len(before), len(after), 1)
    if sites > 2:
        raise InputError(
            f"it has {sites} sites, and a reaction has one or two. More need a model in Python"
        )
    if len(before) != sites or len(after) != sites:
        # What stays keeps its site, and the other site is or becomes empty.
        short, long = sorted((before, after), key=len)
        padded = (short + [empty] * 2)[:sites]
        if sites == 2 and short == long[1:] != long[:1]:
            padded.reverse()
        if padded == long:  # then this would do nothing, so a move is the likelier meaning
            padded.reverse()
        left, right = (" + ".join(padded if side is short else side) for side in (before, after))
        raise InputError(
            f"each side must name the same sites, so name an empty site too: '{left} -> {right}'"
        )


def _side(text: str, species: Sequence[str], words: Mapping[str, int]) -> tuple[int, ...]:
    if len(text) <= _LONGEST_SIDE and (whole := _as_names(text, words)):
        return whole
    found: list[int] = []
    for word in text.split("+") if text.strip() else []:
        several = re.fullmatch(r"\s*([1-9])\s*\*?\s*([^\d\s].*)", word)
        name = (several[2] if several else word).strip()
        name = name if name in words else choose_name(name, species, "unknown species")
        found += [words[name]] * (int(several[1]) if several else 1)
    return tuple(found)


def _as_names(text: str, words: Mapping[str, int]) -> tuple[int, ...] | None:
    """Read one or two species, whose names may themselves hold a + or start with a 2."""
    cuts = [[text[:k], text[k + 1 :]] for k, sign in enumerate(text) if sign == "+"]
    named = ([match_name(word.strip(), words) or "" for word in cut] for cut in [[text], *cuts])
    readings = {tuple(words[name] for name in names) for names in named if all(names)}
    if len(readings) > 1:
        raise InputError(f"{shown(text.strip())} can be read in two ways; rename a species")
    return readings.pop() if readings else None
