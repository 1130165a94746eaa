"""Reactions as users write them: `A + B -> C + D @ rate` and `A -> C @ rate`."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from hpcsim.engines.reactions.rates import Rate, parse_rate
from hpcsim.errors import InputError, choose_name, match_name, shown

LARGEST_RATE = 1e6
ARROW = re.compile("[-\N{MINUS SIGN}]>|\N{RIGHTWARDS ARROW}")
_LONGEST_SIDE = 1000  # characters
_NOTHING = ("0", "\N{EMPTY SET}")  # stand for the background, unless a species is called so


class NoBackground(InputError):
    """A reaction speaks of the background, and there is none."""


@dataclass(frozen=True)
class Reaction:
    text: str
    before: tuple[int, ...]
    after: tuple[int, ...]
    rate: Rate

    def rate_at(self, values: Mapping[str, float]) -> float:
        try:
            rate = self.rate.value(values)
            if rate < 0:
                raise InputError(f"the rate is negative ({rate:g})")
            if not rate <= LARGEST_RATE:
                raise InputError(f"the rate is {rate:g}, and the limit is {LARGEST_RATE:g}")
        except InputError as error:
            raise InputError(f"reaction {shown(self.text)}: {error}") from None
        return rate


def parse_reaction(
    text: str, species: Sequence[str], parameters: Iterable[str], background: str | None = None
) -> Reaction:
    # Each word that may stand for a site, and its species.
    words = dict.fromkeys(_NOTHING, species.index(background) if background else -1)
    words |= {name: index for index, name in enumerate(species)}
    try:
        scheme, at, rate = text.partition("@")
        sides = ARROW.split(scheme)
        if not at or len(sides) != 2:
            raise InputError("write it as 'A + B -> C + D @ rate' or 'A -> C @ rate'")
        before, after = (_side(side, species, words) for side in sides)
        if -1 in before + after:
            raise NoBackground(
                "0 and \N{EMPTY SET} mean the background, and there is none. Add a species called "
                'empty, or name one with background = "..."'
            )
        if len(before) != len(after) or len(before) > 2:
            raise InputError(
                "each side must name one site, or each side two; name an empty site too"
            )
        parsed = parse_rate(rate.replace("\N{MINUS SIGN}", "-"), parameters)
    except InputError as error:
        raise type(error)(f"reaction {shown(text)}: {error}") from None
    left, right = (" + ".join(species[i] for i in side) for side in (before, after))
    return Reaction(f"{left} -> {right} @ {parsed.text}", before, after, parsed)


def _side(text: str, species: Sequence[str], words: Mapping[str, int]) -> tuple[int, ...]:
    if len(text) <= _LONGEST_SIDE and (whole := _as_names(text, words)):
        return whole
    found: list[int] = []
    for word in text.split("+"):
        twice = re.fullmatch(r"\s*2\s*\*?\s*(\D.*)", word)
        name = (twice[1] if twice else word).strip()
        name = name if name in words else choose_name(name, species, "unknown species")
        found += [words[name]] * (2 if twice else 1)
    return tuple(found)


def _as_names(text: str, words: Mapping[str, int]) -> tuple[int, ...] | None:
    """One or two species, whose names may themselves hold a + or start with a 2."""
    cuts = [[text[:k], text[k + 1 :]] for k, sign in enumerate(text) if sign == "+"]
    named = ([match_name(word.strip(), words) or "" for word in cut] for cut in [[text], *cuts])
    readings = {tuple(words[name] for name in names) for names in named if all(names)}
    if len(readings) > 1:
        raise InputError(f"{shown(text.strip())} can be read in two ways; rename a species")
    return readings.pop() if readings else None
