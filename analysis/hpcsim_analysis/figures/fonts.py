"""Fonts for names in any script. matplotlib's own has Latin, Greek, Cyrillic and a few more."""

import functools

from matplotlib import font_manager, ft2font

from hpcsim_analysis.reading.results import Results

_OWN = "DejaVu Sans"


def families(results: Results | None) -> list[str]:
    """Return the font families for these results' names.

    matplotlib takes each letter from the first of these that has it.
    """
    found = (_family_with(letter) for letter in _letters(results))
    return list(dict.fromkeys([_OWN, *filter(None, found)]))


def drawable(words: str) -> str:
    """Replace each letter that no installed font has by its number, in place of an empty box."""
    return "".join(c if c.isascii() or _family_with(c) else f"[{ord(c):X}]" for c in words)


def missing_letters(results: Results) -> str | None:
    """Return a note on the letters that no installed font has, if there are any."""
    missing = [f"{drawable(c)} is {c}" for c in _letters(results) if not _family_with(c)]
    if not missing:
        return None
    return (
        f"no installed font has some letters, so in figures {', '.join(missing[:20])}. Install a "
        "font for them, such as Noto Sans CJK for Chinese, Japanese and Korean"
    )


def _letters(results: Results | None) -> list[str]:
    if results is None:
        return []
    words = [*results.species, *results.swept, results.points[0].trait or ""]
    words += [str(value) for key in results.swept for value in results.values(key)]
    return [letter for letter in dict.fromkeys("".join(words)) if not letter.isascii()]


@functools.cache
def _family_with(letter: str) -> str | None:
    if font_manager.get_font(font_manager.findfont(_OWN)).get_char_index(ord(letter)):
        return _OWN
    for path in _installed():
        try:
            font = ft2font.FT2Font(path)
            if font.scalable and font.get_char_index(ord(letter)):
                font_manager.fontManager.addfont(path)  # it may be newer than matplotlib's list
                return font.family_name
        except (OSError, RuntimeError):  # not every file in a font folder is one that can be used
            continue
    return None


@functools.cache
def _installed() -> list[str]:
    """Return the installed fonts' files, the plain sans-serif ones first."""
    paths = sorted(font_manager.findSystemFonts())
    return sorted(paths, key=lambda path: ("Sans" not in path, "Regular" not in path))
