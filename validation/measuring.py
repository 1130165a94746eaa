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


# Files that are read in place of those that a command names.
STAND_INS: dict[str, str] = {}

# Caveats that concern one column only, or none that is asked for.
_ONLY_OF = {
    "no relaxation time": ("relaxation_time",),
    "not settled after": ("long_term",),
    "absent": ("clumping",),
    "too rare": ("clumping",),
    "giant cluster": ("cluster_size",),
    "replicas stopped": ("density", "clumping"),
    "lower bound": ("mean_time",),
    "no fit": ("damping_time",),
    "few replicas": (),  # the degrees of freedom say it
}


def start(
    description: str | None, folder: str, *more: argparse.ArgumentParser
) -> argparse.Namespace:
    """Read the command line, and move to the folder that keeps the results."""
    parser = argparse.ArgumentParser(description=description, parents=more)
    parser.add_argument("--ranks", type=int, default=os.cpu_count())
    parser.add_argument("--only", default="", help="the parts whose name contains this")
    options = parser.parse_args()
    (ROOT / "results" / folder).mkdir(parents=True, exist_ok=True)
    os.chdir(ROOT / "results" / folder)
    return options


def simulate(name: str, ranks: int, text: str | None = None, replicas: int | None = None) -> str:
    """Run a preset, or an experiment given as text, unless its file is finished already."""
    if text is not None:
        Path(f"{name}.toml").write_text(text)
    experiment = name if text is None else f"{name}.toml"
    command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", "hpcsim", "run", experiment]
    file = f"{name}-{replicas}-replicas.h5" if replicas else f"{name}.h5"
    command += ["--set", f"replicas={replicas}"] if replicas else []
    if code := subprocess.run([*command, "-o", file, "--resume"]).returncode:
        raise SystemExit(code)
    return file


def analyse(command: str) -> tuple[str, list[str]]:
    """What `hpcsim-analyze` prints for these arguments, and its notes."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        if cli.main([STAND_INS.get(word, word) for word in shlex.split(command)]):
            raise RuntimeError(f"{command}: {err.getvalue()}")
    notes = [line.removeprefix("hpcsim-analyze: ") for line in err.getvalue().splitlines()]
    return out.getvalue(), notes


class Origin(NamedTuple):
    """What a measured value carries along, into all that is worked out from it."""

    dof: float  # of its standard error
    caveats: tuple[str, ...] = ()


@dataclass(frozen=True)
class Table:
    command: str
    rows: pd.DataFrame
    notes: Sequence[str] = ()

    def where(self, **values: Any) -> "Table":
        """The rows with these values. A swept key may be named by its last part."""
        rows = self.rows
        for key, value in values.items():
            (column,) = [key] if key in rows else [c for c in rows if c.endswith(f".{key}")]
            rows = rows[rows[column] == value]
        return Table(self.command, rows, self.notes)

    def all(self, column: str, species: str | None = None, **values: Any) -> list[UFloat]:
        """A column, with its standard errors."""
        rows = self.where(**values, **({"species": species} if species else {})).rows
        errors, margins = (
            rows.get(column + end, np.zeros(len(rows))) for end in ("_stderr", "_ci95")
        )
        texts = rows["caveats"].fillna("") if "caveats" in rows else [""] * len(rows)
        return [
            ufloat(value, error, Origin(_dof(error, margin), _concerning(column, text)))
            for value, error, margin, text in zip(rows[column], errors, margins, texts, strict=True)
        ]

    def one(self, column: str, species: str | None = None, **values: Any) -> UFloat:
        (found,) = self.all(column, species, **values)
        return found


@functools.cache
def ask(command: str) -> Table:
    text, notes = analyse(f"{command} --csv")
    return Table(command, pd.read_csv(io.StringIO(text), float_precision="round_trip"), notes)


def _concerning(column: str, text: str) -> tuple[str, ...]:
    return tuple(one for one in text.split("; ") if one and column in _ONLY_OF.get(one, [column]))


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
