"""Where a figure, an animation or a report is to be written."""

import os
from pathlib import Path

from hpcsim_analysis.errors import AnalysisError


def output_file(given: str | os.PathLike[str], name: str) -> Path:
    """A folder, or a path that ends in /, gets the file under this `name`."""
    text = os.path.expanduser(given)
    if not (os.path.basename(text) in ("", os.curdir) or os.path.isdir(text)):
        return Path(text)
    try:
        Path(text).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise AnalysisError(f"cannot write to {given}: {error.strerror}") from None
    return Path(text, name)
