"""Where a figure, map, animation or report goes, and writing it without losing another file."""

import contextlib
import json
import mmap
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from hpcsim_analysis.errors import AnalysisError

if TYPE_CHECKING:
    from hpcsim_analysis.reading.file import ResultsFile
    from hpcsim_analysis.reading.results import Results

# Every output names this as its creator, by which it is later told from a user's own file.
CREATOR = "hpcsim, the simulator of lattice ecosystems"
TIFF_ENDINGS = ".tif", ".tiff"
_SIGNS = CREATOR, "<p class=note><code>hpcsim-analyze "  # the second is in reports of any release


def output_file(given: str | os.PathLike[str], name: str) -> Path:
    """Return the path to write.

    A folder, or a path that ends in /, gets the file under this `name`.
    """
    text = os.path.expanduser(given)
    return Path(text, name) if _is_folder(text) else Path(text)


def checked_output(given: str | os.PathLike[str], name: str, results: "Results") -> Path:
    """Return the `output_file`, or refuse it if a file is there that must not be replaced."""
    path, named = output_file(given, name), not _is_folder(os.path.expanduser(given))
    with _explaining(path):
        if not named:
            path.parent.mkdir(parents=True, exist_ok=True)
        if not path.exists():
            return path
        if not path.is_file():
            raise AnalysisError(f"cannot write {path}: it is a folder or a device")
        if any(_is_input(path, file) for file in results.files):
            raise AnalysisError(
                f"{path} is an input of this run or its analysis; choose another name"
            )
        if not (named or _is_ours(path)):
            raise AnalysisError(
                f"{path} exists, and does not say that hpcsim wrote it. Give the output another "
                "name, or give this one to replace it"
            )
        if not os.access(path, os.W_OK):
            raise AnalysisError(f"cannot write {path}: Permission denied")
    return path


def write_whole(path: Path, data: bytes | memoryview) -> None:
    """Write a draft and rename it, so that a failure leaves the file before it as it was."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".hpcsim-{secrets.token_hex(6)}")
    with _explaining(path), draft.open("xb") as file:
        try:
            with contextlib.suppress(OSError):  # it may be new, or its file system have no modes
                shutil.copymode(target, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def _is_folder(text: str) -> bool:
    return os.path.basename(text) in ("", os.curdir) or os.path.isdir(text)


def _is_ours(path: Path) -> bool:
    if not path.stat().st_size:
        return False
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        return any(data.find(sign.encode()) >= 0 for sign in _SIGNS)


def _is_input(path: Path, file: "ResultsFile") -> bool:
    """Tell an input by its path, or by its name, since the folder may have moved since the run."""
    with file.open() as opened:
        inputs = json.loads(opened["provenance"].attrs.get("inputs", "[]"))
    if any(os.path.exists(one) and path.samefile(one) for one in [file.path, *inputs]):
        return True
    maps = [setup.settings.get("maps") for setup in file.experiment.setups]
    stated = file.experiment_text + repr([inputs, maps, file.arguments])
    names = "|".join(map(re.escape, {path.name, path.resolve().name}))
    if not re.search(f"""["'/]({names})["']""", stated):
        return False
    # One run's GeoTIFF may be the next one's map, so ours is safe only if the inputs are elsewhere.
    all_found = bool(inputs) and all(map(os.path.exists, inputs))
    return not _is_ours(path) or (path.suffix.lower() in TIFF_ENDINGS and not all_found)


@contextlib.contextmanager
def _explaining(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise AnalysisError(f"cannot write {path}: {error.strerror}") from None
