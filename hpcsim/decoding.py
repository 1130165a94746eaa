"""From a file's bytes to text, however the file was saved."""

import unicodedata
from typing import NamedTuple

from hpcsim.errors import InputError

LONGEST_FILE = 10 * 2**20  # bytes of an experiment or of a model's source

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]


class Decoded(NamedTuple):
    text: str  # with composed accents, and lines that end in \n
    encoding: str


def decode(data: bytes, name: str = "this") -> Decoded:
    """Decode a text file in whichever encoding it has, with plain line ends."""
    from charset_normalizer import from_bytes

    # Its scores are made for prose, and prefer cp1252 for UTF-8 with a β or a −. With a sample of
    # one byte they say nothing, so a byte-order mark decides, and then whether it is valid UTF-8.
    found = from_bytes(data, steps=1, chunk_size=1, threshold=100, cp_isolation=_ENCODINGS).best()
    if found is None or "\0" in str(found):
        raise InputError(
            f"{name} is not a text file, or is UTF-16 with no byte-order mark. Save it as UTF-8"
        )
    text = unicodedata.normalize("NFC", str(found))
    return Decoded(text.replace("\r\n", "\n").replace("\r", "\n"), found.encoding)
