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
from typing import Any

import numpy as np
import pandas as pd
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
        errors = rows.get(f"{column}_stderr", np.zeros(len(rows)))
        return [ufloat(*pair) for pair in zip(rows[column], errors, strict=True)]

    def one(self, column: str, species: str | None = None, **values: Any) -> UFloat:
        (found,) = self.all(column, species, **values)
        return found


@functools.cache
def ask(command: str) -> Table:
    text = io.StringIO(analyse(f"{command} --csv"))
    return Table(command, pd.read_csv(text, float_precision="round_trip"))


def z(value: UFloat) -> float:
    """A value in units of its own error."""
    return value.n / value.s if value.s else math.copysign(math.inf, value.n) if value.n else 0.0


def shown(value: UFloat) -> str:
    """As in 0.3905(2), where the bracket is the standard error in the last digits."""
    if not value.s > 0:
        return f"{value.n:.4g}"
    digits = max(0, -math.floor(math.log10(value.s / 2)))
    return f"{value.n:.{digits}f}({max(1, value.s * 10**digits):.0f})".replace("-", "−")


def percent(share: UFloat) -> str:
    return f"{'+' * (share.n >= 0)}{shown(100 * share)}%"


def listed(values: Iterable[UFloat]) -> str:
    return ", ".join(map(shown, values))


def markdown(heads: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [heads, ["---"] * len(heads), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
