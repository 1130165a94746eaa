"""The exact continuous-time dynamics of a crowd: every individual takes turns at rate 1.

The method is that of `sites/turns.py`: attempts fall on slots at a constant rate, some slots are
kept free for births, and the substep is begun afresh when those run short. Here a slot is an
individual's own memory. One that has hopped into the tile's ghost layer waits for its new tile's
turn.
"""

import numpy as np
from numpy.typing import NDArray

from hpcsim.engines.crowds.crowd import (
    FIRST_SLOT,
    GHOST_COLUMN,
    MOST_BIRTHS,
    WORDS,
    Crowd,
    cell_of,
    prefetch_turn,
    release,
)
from hpcsim.kernels.aliases import Kernel, Rules
from hpcsim.kernels.jit import kernel, signed, unbound
from hpcsim.kernels.lanes import prefetch
from hpcsim.kernels.random import Stream, next_word, poisson, scale, time_left
from hpcsim.kernels.stack import local, register

PICKS = 8  # drawn this far ahead, so that their memory has arrived

turn: Kernel = unbound


def take_turns(
    crowd: Crowd,
    slots: int,
    rules: Rules,
    duration: float,
    stream: Stream,
    picks: NDArray[np.int64],
) -> int:
    """Take the turns, and return the slots in use afterwards: negated, if there are too few."""
    # The same crowd, with its two counters where the compiler can keep them in registers.
    crowd = Crowd(*crowd[:3], register(0), register(0), *crowd[5:])  # type: ignore[arg-type]
    heads = FIRST_SLOT + WORDS * len(crowd.free)
    own, rules = register(next_word(stream)), local(rules)
    while True:
        while crowd.spare[0] < MOST_BIRTHS + slots // 128 + 4:
            if slots + 1 >= len(crowd.free):
                return -slots
            release(crowd, FIRST_SLOT + WORDS * slots, True)
            slots += 1
        attempts, made = poisson(stream, duration * slots), 0
        for k in range(PICKS):
            picks[k] = _pick(crowd, own, slots)
        while made < attempts and crowd.spare[0] > MOST_BIRTHS:
            # Take the oldest of `picks`, draw one in its place, and prefetch for a third.
            pick, soon = picks[made & (PICKS - 1)], picks[(made + 3) & (PICKS - 1)]
            picks[made & (PICKS - 1)] = _pick(crowd, own, slots)
            prefetch_turn(crowd, soon >> 3, soon & 7, heads)
            who, crowd.direction[0] = pick >> 3, pick & 7
            if cell_of(crowd, who) < GHOST_COLUMN:
                turn(crowd, who, rules, own)
            made += 1
        if made == attempts:
            return slots
        duration *= time_left(stream, made, attempts)


@kernel
def _pick(crowd: Crowd, stream: Stream, slots: int) -> int:
    """Draw a slot, and in three bits below it, the direction in which it will hop."""
    word = next_word(stream)
    who = FIRST_SLOT + WORDS * scale(word, slots)
    prefetch(crowd.memory, who)
    return who << 3 | signed(word) & (crowd.directions - 1) & 7
