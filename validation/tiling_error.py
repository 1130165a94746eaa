"""The error of the default tiling: tiled runs against sequential ones, which are exact."""

import sys
from collections.abc import Iterator

import numpy as np
from uncertainties import UFloat, ufloat

from measuring import Table, ask, markdown, percent, shown, simulate, start, z

BOUND = 0.001

# On 256² the default tile is 32, the smallest that it ever is.
BOTH = """
seed = 1
size = 256
sweep."update.scheme" = ["sequential", "tiled"]
"""

ARID = """
model = "reactions"
species = ["empty", "plant", "degraded"]
reactions = [
  "empty -> plant @ (0.9*density(plant) + 0.1*near(plant)) * (0.5 - 0.2*density(plant))",
  "plant -> empty @ 0.05 + 0.2*(1 - near(plant))",
  "empty -> degraded @ 0.1",
  "degraded -> empty @ 0.01 + 0.9*near(plant)",
]
initial = { plant = 0.6, degraded = 0.2 }
record.every = 4
"""

# The worst case for a held density: growth that depends on nothing else, at the default's limit.
GROWTH = """
model = "reactions"
species = ["empty", "A"]
reactions = ["empty -> A @ density(A)"]
steps = 8
replicas = 2000
initial.A.count = 655
"""

FOUNDER = """
model = "reactions"
species = ["empty", "A"]
reactions = ["empty -> A @ 2*density(A)", "A -> empty @ 1"]
seed = 1
size = 64
steps = 3
replicas = 60000
initial.A.count = 1
sweep."update.scheme" = ["sequential", "tiled"]
"""

# Each has the start of its steady window, and its experiment.
CASES = {
    "prey-predator": (
        200,
        """
        model = "prey-predator"
        steps = 5000
        replicas = 32
        """,
    ),
    "cyclic": (
        400,
        """
        model = "cyclic"
        steps = 8000
        replicas = 48
        parameters.d = 0.3
        """,
    ),
    "fast movement": (
        60,
        """
        model = "reactions"
        species = ["empty", "prey", "predator"]
        reactions = [
          "prey + empty -> prey + prey @ 2",
          "predator + prey -> predator + predator @ 2",
          "predator -> empty @ 0.5",
          "prey + empty -> empty + prey @ 10",
          "predator + empty -> empty + predator @ 10",
          "predator + prey -> prey + predator @ 10",
        ]
        steps = 1500
        replicas = 32
        initial = { prey = 0.3, predator = 0.3 }
        """,
    ),
    "arid vegetation": (400, f"{ARID}steps = 12000\nreplicas = 32"),
    "mussel beds": (
        200,
        """
        model = "reactions"
        species = ["empty", "mussel", "disturbed"]
        neighbourhood = "moore"
        reactions = [
          "empty -> mussel @ 0.4*near(mussel)",
          "mussel -> disturbed @ 0.01 + 0.9*(near(disturbed) > 0)",
          "disturbed -> empty @ 1",
        ]
        steps = 5000
        replicas = 32
        initial = { mussel = 0.25, disturbed = 0.04 }
        record.every = 2
        """,
    ),
    "chase-escape": (
        1000,
        """
        model = "chase-escape"
        steps = 16000
        replicas = 32
        initial = { predator = 0.0667, prey = 0.165 }
        record.every = 4
        """,
    ),
    "evolving-lv": (
        300,
        """
        model = "evolving-lv"
        steps = 1500
        replicas = 16
        parameters.w_P = inf
        """,
    ),
}

# Far coarser than any default, to show that the comparison can see an error.
COARSE = """
model = "chase-escape"
seed = 1
size = 256
steps = 4000
replicas = 8
initial = { predator = 0.0667, prey = 0.165 }
update = { scheme = "tiled", tile = 8, window = 1 }
"""

PRESS = """
model = "prey-predator"
seed = 1
size = 64
steps = 130
replicas = 20000
parameters.m = 0.3
press = [{ at = 100, m = 0.02 }]
sweep."update.scheme" = ["sequential", "tiled"]
"""

Error = tuple[str, str, UFloat, UFloat]


def errors(name: str, exact: Table, tiled: Table) -> Iterator[Error]:
    for species in exact.rows.query("species != 'empty'")["species"]:
        for what in "density", "clumping":
            value = exact.one(what, species)
            yield name, f"{species} {what}", value, tiled.one(what, species) / value - 1


def variance_gaps(path: str) -> np.ndarray:
    """Of V(t) after the press, in errors. A variance of N Gaussian values has √(2/N) of itself."""
    table = ask(f"series {path} --from 100").where(species="predator")
    exact, tiled = (table.where(scheme=scheme).rows for scheme in ("sequential", "tiled"))
    ratio = tiled["variance"].to_numpy() / exact["variance"].to_numpy()
    return np.asarray(np.log(ratio) / np.sqrt(4 / exact["replicas"].to_numpy()))


if __name__ == "__main__":
    options, found, good = start(__doc__, "tiling"), [], True
    for name, (since, text) in CASES.items():
        if options.only in name:
            path = simulate(name.replace(" ", "-"), options.ranks, BOTH + text)
            both = ask(f"steady {path} --from {since}")
            found += errors(name, both.where(scheme="sequential"), both.where(scheme="tiled"))
    good &= all(abs(error.n) < BOUND for *_, error in found)
    if options.only in "chase-escape":
        path = simulate("coarse", options.ranks, COARSE)
        exact = ask("steady chase-escape.h5 --from 1000").where(scheme="sequential")
        tiled = ask(f"steady {path} --from 1000")
        coarse = list(errors("chase-escape, tile 8, window 1", exact, tiled))
        good &= any(abs(z(error)) > 5 for *_, error in coarse)
        found += coarse
    rows = [(name, what, shown(value), percent(error)) for name, what, value, error in found]
    print(markdown(("model", "value", "sequential", "tiled, against it"), rows))
    if options.only in "press":
        gaps = np.abs(variance_gaps(simulate("press", options.ranks, PRESS)))
        print(f"After a press, {len(gaps)} values of V(t) differ by up to {gaps.max():.1f} errors.")
        good &= gaps.max() < 4
    if options.only in "growth":
        table = ask(f"series {simulate('growth', options.ranks, BOTH + GROWTH)}").where(species="A")
        exact, tiled = (table.where(scheme=scheme).rows for scheme in ("sequential", "tiled"))
        behind = 1 - tiled["mean"].to_numpy() / exact["mean"].to_numpy()
        error = (exact["stderr"] / exact["mean"]).max() * 2**0.5
        print(f"Logistic growth from 1% is behind by up to {behind.max():.2%} ± {error:.2%}.")
        good &= np.abs(behind).max() < 10 * BOUND
        table = ask(f"series {simulate('founder', options.ranks, FOUNDER)} --from 3")
        exact, tiled = (
            ufloat(*table.where(species="A", scheme=scheme).rows[["mean", "stderr"]].iloc[0])
            for scheme in ("sequential", "tiled")
        )
        print(f"One founder's offspring after 3 steps differ by {percent(tiled / exact - 1)}.")
    sys.exit(not good)
