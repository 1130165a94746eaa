"""Group chase and escape with births and deaths (Šćepanović et al., Physica A, 2021)."""

from typing import Any

from hpcsim.modelling import (
    Grid,
    Parameter,
    SiteModel,
    Stream,
    best_way,
    chance,
    either,
    kernel,
    put,
    state_at,
    towards,
)

EMPTY, PREDATOR, PREY = range(3)
NO_WAY = -8  # worse than any score


@kernel
def turn(grid: Grid, row: int, column: int, rules: Any, stream: Stream) -> None:
    if state_at(grid, row, column) == PREDATOR:
        predator_turn(grid, row, column, rules, stream)
    else:
        prey_turn(grid, row, column, rules, stream)


@kernel
def predator_turn(grid: Grid, row: int, column: int, rules: Any, stream: Stream) -> None:
    if chance(stream, rules.predator_death):
        put(grid, row, column, EMPTY)
        return

    # Next to prey, it moves onto a random one, eats it, and may leave young where it stood.
    way, found = best_way(stream, neighbours_holding(grid, row, column, PREY))
    if found:
        put(grid, *towards(row, column, way), PREDATOR)
        put(grid, row, column, either(chance(stream, rules.predator_birth), PREDATOR, EMPTY))
        return

    # Otherwise it moves to the empty neighbour with the most adjacent prey, and may starve.
    way, score = best_way(stream, prospects(grid, row, column, PREY, +1 * (rules.sight > 0)))
    survivor = either(chance(stream, rules.predator_starvation), EMPTY, PREDATOR)
    put(grid, row, column, EMPTY)
    if score == NO_WAY:
        put(grid, row, column, survivor)
    else:
        put(grid, *towards(row, column, way), survivor)


@kernel
def prey_turn(grid: Grid, row: int, column: int, rules: Any, stream: Stream) -> None:
    if chance(stream, rules.prey_death):
        put(grid, row, column, EMPTY)
        return

    # It picks the empty neighbour with the fewest adjacent predators, and moves if that is no
    # more than it has now. Only after moving may it leave young where it stood.
    fear = -1 * (rules.sight > 0)
    way, score = best_way(stream, prospects(grid, row, column, PREDATOR, fear))
    if score >= fear * adjacent(grid, row, column, PREDATOR):
        put(grid, *towards(row, column, way), PREY)
        put(grid, row, column, either(chance(stream, rules.prey_birth), PREY, EMPTY))


@kernel
def neighbours_holding(grid: Grid, row: int, column: int, species: int) -> tuple[int, ...]:
    """1 or 0 for each of the four ways."""
    return (
        int(state_at(grid, row, column + 1) == species),
        int(state_at(grid, row, column - 1) == species),
        int(state_at(grid, row + 1, column) == species),
        int(state_at(grid, row - 1, column) == species),
    )


@kernel
def adjacent(grid: Grid, row: int, column: int, species: int) -> int:
    right, left, down, up = neighbours_holding(grid, row, column, species)
    return right + left + down + up


@kernel
def prospects(grid: Grid, row: int, column: int, seen: int, weight: int) -> tuple[int, ...]:
    """Each way's score: `weight` for each `seen` next to where it leads, if that is empty."""
    right, left, down, up = neighbours_holding(grid, row, column, EMPTY)
    return (
        either(right, weight * adjacent(grid, row, column + 1, seen), NO_WAY),
        either(left, weight * adjacent(grid, row, column - 1, seen), NO_WAY),
        either(down, weight * adjacent(grid, row + 1, column, seen), NO_WAY),
        either(up, weight * adjacent(grid, row - 1, column, seen), NO_WAY),
    )


class ChaseEscape(SiteModel):
    species = ("empty", "predator", "prey")
    parameters = {  # the paper's set S1
        "predator_birth": Parameter(0.25, high=1),
        "predator_starvation": Parameter(0.1, high=1),
        "predator_death": Parameter(0.01, high=1),
        "prey_birth": Parameter(0.2, high=1),
        "prey_death": Parameter(0.01, high=1),
        "sight": Parameter(2, whole=True, choices=(0, 2)),
    }
    initial = {"predator": 720 / 128**2, "prey": 800 / 128**2}
    reach = 2
    turn = turn
