"""What the validations share: running an experiment, and asking `hpcsim-analyze` about it."""

import argparse
import contextlib
import functools
import io
import math
import os
import shlex
import subprocess
import sys
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special
from uncertainties import UFloat, ufloat

from hpcsim_analysis import cli

ROOT = Path(__file__).parents[1].absolute()

# An error of 0, as that of an extinct species' density, is meant.
warnings.filterwarnings("ignore", "Using UFloat objects with std_dev==0")


def start(description: str | None, folder: str) -> argparse.Namespace:
    """Read the command line, and move to the folder that keeps the results."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--ranks", type=int, default=os.cpu_count())
    parser.add_argument("--only", default="", help="the parts whose name contains this")
    options = parser.parse_args()
    (ROOT / "results" / folder).mkdir(parents=True, exist_ok=True)
    os.chdir(ROOT / "results" / folder)
    return options


def simulate(name: str, ranks: int, text: str | None = None) -> str:
    """Run a preset, or an experiment given as text, unless its file is finished already."""
    if text is not None:
        Path(f"{name}.toml").write_text(text)
    experiment = name if text is None else f"{name}.toml"
    command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", "hpcsim", "run", experiment]
    if code := subprocess.run([*command, "-o", f"{name}.h5", "--resume"]).returncode:
        raise SystemExit(code)
    return f"{name}.h5"


def analyse(command: str) -> str:
    """What `hpcsim-analyze` prints for these arguments."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        if cli.main(shlex.split(command)):
            raise RuntimeError(f"{command}: {err.getvalue()}")
    return out.getvalue()


class Origin(NamedTuple):
    """What a measured value carries along, into all that is worked out from it."""

    dof: float  # of its standard error
    caveats: tuple[str, ...] = ()


@dataclass(frozen=True)
class Table:
    command: str
    rows: pd.DataFrame

    def where(self, **values: Any) -> "Table":
        """The rows with these values. A swept key may be named by its last part."""
        rows = self.rows
        for key, value in values.items():
            (column,) = [key] if key in rows else [c for c in rows if c.endswith(f".{key}")]
            rows = rows[rows[column] == value]
        return Table(self.command, rows)

    def all(self, column: str, species: str | None = None, **values: Any) -> list[UFloat]:
        """A column, with its standard errors."""
        rows = self.where(**values, **({"species": species} if species else {})).rows
        errors, margins = (
            rows.get(column + end, np.zeros(len(rows))) for end in ("_stderr", "_ci95")
        )
        texts = rows["caveats"].fillna("") if "caveats" in rows else [""] * len(rows)
        return [
            ufloat(value, error, Origin(_dof(error, margin), tuple(filter(None, text.split("; ")))))
            for value, error, margin, text in zip(rows[column], errors, margins, texts, strict=True)
        ]

    def one(self, column: str, species: str | None = None, **values: Any) -> UFloat:
        (found,) = self.all(column, species, **values)
        return found


@functools.cache
def ask(command: str) -> Table:
    text = io.StringIO(analyse(f"{command} --csv"))
    return Table(command, pd.read_csv(text, float_precision="round_trip"))


def _dof(error: float, margin: float) -> float:
    """The degrees of freedom at which Student's 95% interval has this half-width."""
    if not (error > 0 and margin > 1.961 * error):
        return math.inf
    return optimize.brentq(lambda dof: special.stdtrit(dof, 0.975) - margin / error, 0.1, 1e5)


def mean_of(samples: Any) -> UFloat:
    """Of independent replicas."""
    count = len(samples)
    return ufloat(np.mean(samples), np.std(samples, ddof=1) / count**0.5, Origin(count - 1))


def dof(value: UFloat) -> float:
    """Of a value worked out from independent ones, after Welch and Satterthwaite."""
    parts = sum(part**4 / one.tag.dof for one, part in value.error_components().items() if part)
    return value.s**4 / parts if parts else math.inf


def caveats(value: UFloat) -> set[str]:
    """Those of every measurement that went into the value."""
    return {label for one in value.derivatives for label in one.tag.caveats}


def z(value: UFloat) -> float:
    """A value in units of its own error."""
    return value.n / value.s if value.s else math.copysign(math.inf, value.n) if value.n else 0.0


def shown(value: UFloat) -> str:
    """As in 0.3905(2), where the bracket is the standard error in the last digits."""
    if math.isnan(value.n):
        return "a gap"
    if not value.s > 0:
        return f"{value.n:.4g}".replace("-", "−")
    digits = max(0, -math.floor(math.log10(value.s / 2)))
    return f"{value.n:.{digits}f}({max(1, value.s * 10**digits):.0f})".replace("-", "−")


def percent(share: UFloat) -> str:
    if math.isnan(share.n):
        return shown(share)
    return f"{'+' * (share.n >= 0)}{shown(100 * share)}%"


def listed(values: Iterable[UFloat]) -> str:
    return ", ".join(map(shown, values))


def markdown(heads: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [heads, ["---"] * len(heads), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
