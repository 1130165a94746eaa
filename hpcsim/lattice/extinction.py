"""Noting the step at which each species becomes extinct.

A species is extinct once it has been there, is gone, and cannot come back under the rules of the
moment. For reactions that follows from the network. Rules that are code cannot be read, so there a
species can come back if its model says so or if it has been seen to, and as long as anything lives.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hpcsim.kernels.jit import kernel, subroutine
from hpcsim.kernels.stack import compact
from hpcsim.kernels.structs import Struct, Variable

# A species' fate is the step of its extinction, or one of these.
PRESENT = -1
AWAITED = -2  # it has not been there yet
RECURRENT = -3  # rules that are code can make it where there is none

FOREVER = 2**40  # steps

Stoichiometry = tuple[tuple[int, ...], tuple[int, ...]]  # a reaction's species, before and after

_NO_SITE = -1  # in a reaction of one site


class Reachability(Struct):
    """The reactions by which species can come back."""

    reactions: NDArray[np.int64]  # a, b, c, d of each a + b -> c + d that can happen
    # Where rates are formulas, those hold only for one supply, and from the first to the last step.
    assumed: NDArray[np.int64]  # empty if they hold for any
    first: int
    last: int


def reachability_of(
    reactions: Sequence[Stoichiometry], assumed: Sequence[int], steps: range
) -> Reachability:
    """Lay reactions out for the kernels."""
    rows = [(*before, _NO_SITE)[:2] + (*after, _NO_SITE)[:2] for before, after in reactions]
    table = np.array(rows, np.int64).reshape(-1, 4)
    return Reachability(
        reactions=table, assumed=np.array(assumed, np.int64), first=steps.start, last=steps.stop - 1
    )


class Fates(Struct):
    """What has become of each species in one replica."""

    noted: NDArray[np.int64]
    organisms: NDArray[np.bool_]  # all species but the background
    learns: bool  # whether a species that appears by itself becomes RECURRENT
    arising: NDArray[np.bool_]  # those that are so from the start
    supply: NDArray[np.int64]  # 0, 1 or 2 of each species, where 2 is enough for any reaction
    perturbed: Variable[int] = 0  # the step of the last perturbation


@kernel
def note_perturbation(fates: Fates, step: int, new_rules: bool) -> None:
    """Forget what was learnt of other rules."""
    fates.perturbed = step
    for species in range(len(fates.noted)):
        if new_rules and fates.noted[species] == RECURRENT:
            fates.noted[species] = PRESENT
        if fates.arising[species] and fates.noted[species] == PRESENT:
            fates.noted[species] = RECURRENT


@kernel
def note_arrivals(fates: Fates, counts: NDArray[np.int64]) -> None:
    """Note that what a pulse has brought has been there, even if it is gone within the step."""
    for species in range(len(fates.noted)):
        if counts[species] and fates.noted[species] == AWAITED:
            fates.noted[species] = RECURRENT if fates.arising[species] else PRESENT


@kernel
def is_outdated(known: Reachability, fates: Fates, counts: NDArray[np.int64], step: int) -> bool:
    """Say whether this step's counts need another reachability."""
    missing, other = False, not known.first <= step <= known.last
    for species in range(len(fates.noted)):
        missing |= counts[species] == 0 and fates.noted[species] == PRESENT
    for species in range(len(known.assumed)):
        other |= min(2, counts[species]) != known.assumed[species]
    return missing and other


@kernel
def note_extinctions(
    known: Reachability, fates: Fates, counts: NDArray[np.int64], step: int
) -> bool:
    """Update the fates with this step's counts, and say whether a species has died out."""
    missing, noted = False, fates.noted
    for species in range(len(noted)):
        if counts[species] == 0:
            missing |= noted[species] == PRESENT or noted[species] == RECURRENT
        elif noted[species] == AWAITED:
            noted[species] = RECURRENT if fates.learns and step > 0 else PRESENT
        elif fates.learns and noted[species] > fates.perturbed:
            noted[species] = RECURRENT  # it was taken for extinct, and has come back unaided
    return missing and _note_missing(known, fates, counts, step)


@subroutine
def _note_missing(known: Reachability, fates: Fates, counts: NDArray[np.int64], step: int) -> bool:
    compact()
    lifeless, lost, noted = True, False, fates.noted
    for species in range(len(noted)):
        fates.supply[species] = min(2, counts[species])
        lifeless &= counts[species] == 0 or not fates.organisms[species]
    _add_what_can_be_made(known.reactions, fates.supply)
    for species in range(len(noted)):
        liable = noted[species] == PRESENT or (noted[species] == RECURRENT and lifeless)
        if liable and fates.supply[species] == 0:
            noted[species] = step
            lost |= fates.organisms[species]
    return lost


@kernel
def _add_what_can_be_made(reactions: NDArray[np.int64], supply: NDArray[np.int64]) -> None:
    growing = True
    while growing:
        growing = False
        for k in range(len(reactions)):
            a, b, c, d = reactions[k, 0], reactions[k, 1], reactions[k, 2], reactions[k, 3]
            if supply[a] and (b == _NO_SITE or supply[b] > (a == b)):
                for made in (c, d):
                    gained = int(c == made) + int(d == made) > int(a == made) + int(b == made)
                    if gained and supply[made] < 2:
                        supply[made], growing = 2, True
