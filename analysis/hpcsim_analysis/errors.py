"""The errors that users see."""

import difflib
from collections.abc import Iterable


class AnalysisError(ValueError):
    """The files or options cannot be analysed. The command exits with 2."""


class NotApplicable(AnalysisError):
    """The run has nothing for this verb. The message says what it would have to record."""


def choose(word: str, names: Iterable[str], what: str) -> str:
    """Return the name that `word` spells, in any letter case."""
    names = list(names)
    alike = [name for name in names if name.casefold() == word.casefold()]
    if word in names or len(alike) == 1:
        return word if word in names else alike[0]
    guess = "".join(
        f" Did you mean '{name}'?" for name in difflib.get_close_matches(word, names, 1)
    )
    raise AnalysisError(f"unknown {what} '{word}'.{guess} Choices: {', '.join(names) or 'none'}.")
