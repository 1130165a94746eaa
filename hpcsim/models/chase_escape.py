"""Group chase and escape with births and deaths (Šćepanović et al., Physica A, 2021)."""

from hpcsim.modelling import (
    DOWN,
    HERE,
    LEFT,
    RIGHT,
    UP,
    Grid,
    Parameter,
    Rules,
    SiteModel,
    Stream,
    best_way,
    chance,
    kernel,
    look,
    put,
    seen_around,
    seen_at,
    state_at,
    towards,
)

EMPTY, PREDATOR, PREY = range(3)


@kernel
def turn(grid: Grid, site: int, rules: Rules, stream: Stream) -> None:
    """Give the animal on a site its turn."""
    if state_at(grid, site) == PREDATOR:
        predator_turn(grid, site, rules, stream)
    else:
        prey_turn(grid, site, rules, stream)


@kernel
def predator_turn(grid: Grid, site: int, rules: Rules, stream: Stream) -> None:
    """Let a predator die, or catch a prey next to it, or else chase the prey that it sees."""
    prey, empty = look(grid, site, PREY), look(grid, site, EMPTY)
    if chance(stream, rules.predator_death):
        put(grid, site, EMPTY)
    elif seen_around(prey, HERE):
        # It moves onto a random prey, eats it, and may leave young where it stood.
        way, _ = best_way(
            stream,
            seen_at(prey, RIGHT),
            seen_at(prey, LEFT),
            seen_at(prey, DOWN),
            seen_at(prey, UP),
        )
        put(grid, site, PREDATOR * chance(stream, rules.predator_birth))
        put(grid, towards(grid, site, way), PREDATOR)
    else:
        # It moves to the empty neighbour with the most adjacent prey, if any, and may starve.
        way, score = best_empty(stream, empty, prey if rules.sight else 0, +1)
        put(grid, site, EMPTY)
        if not chance(stream, rules.predator_starvation):
            put(grid, towards(grid, site, way if score else HERE), PREDATOR)


@kernel
def prey_turn(grid: Grid, site: int, rules: Rules, stream: Stream) -> None:
    """Let a prey die, or flee from the predators that it sees and perhaps leave a young."""
    predators, empty = look(grid, site, PREDATOR), look(grid, site, EMPTY)
    if chance(stream, rules.prey_death):
        put(grid, site, EMPTY)
        return
    # It picks the empty neighbour with the fewest adjacent predators, and moves if that is no
    # more than it has now. Only after moving may it leave young where it stood.
    seen = predators if rules.sight else 0
    way, score = best_empty(stream, empty, seen, -1)
    if score >= appeal(seen, HERE, -1):
        put(grid, site, PREY * chance(stream, rules.prey_birth))
        put(grid, towards(grid, site, way), PREY)


@kernel
def best_empty(stream: Stream, empty: int, seen: int, sign: int) -> tuple[int, int]:
    """Return the most appealing way to an empty site, and its appeal, or 0 if there is none."""
    return best_way(
        stream,
        seen_at(empty, RIGHT) * appeal(seen, RIGHT, sign),
        seen_at(empty, LEFT) * appeal(seen, LEFT, sign),
        seen_at(empty, DOWN) * appeal(seen, DOWN, sign),
        seen_at(empty, UP) * appeal(seen, UP, sign),
    )


@kernel
def appeal(seen: int, way: int, sign: int) -> int:
    """Return 1 to 5, rising or falling with the number of the other species next to a site."""
    return 3 + sign * (seen_around(seen, way) - 2)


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
