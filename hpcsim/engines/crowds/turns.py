"""The exact continuous-time dynamics of a crowd: every individual takes turns at rate 1.

Attempts fall on slots at a constant rate, and those on a free slot are idle. So their number is
Poisson, and no clock has to tick. When free slots run short, the time of that attempt is drawn as
an order statistic, and the rest of the window is begun afresh with more slots.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.engines.crowds.crowd import (
    FIRST_SLOT,
    IN_RING_COLUMN,
    MOST_BIRTHS,
    WORDS,
    Crowd,
    cell_of,
    prefetch_turn,
    release,
)
from hpcsim.kernels.jit import Kernel, kernel, signed, unbound
from hpcsim.kernels.lanes import prefetch
from hpcsim.kernels.random import Stream, next_word, poisson, scale, time_left
from hpcsim.kernels.stack import local, register

PICKS = 8  # drawn this far ahead, so that their memory has arrived

turn: Kernel = unbound


def take_turns(
    crowd: Crowd, slots: int, rules: Any, duration: float, stream: Stream, picks: NDArray[np.int64]
) -> int:
    """Returns the slots in use afterwards, or their negative if the crowd has too few."""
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
            pick, soon = picks[made & (PICKS - 1)], picks[(made + 3) & (PICKS - 1)]
            picks[made & (PICKS - 1)] = _pick(crowd, own, slots)
            prefetch_turn(crowd, soon >> 3, soon & 7, heads)
            who, crowd.way[0] = pick >> 3, pick & 7
            if cell_of(crowd, who) < IN_RING_COLUMN:
                turn(crowd, who, rules, own)
            made += 1
        if made == attempts:
            return slots
        duration *= time_left(stream, made, attempts)


@kernel
def _pick(crowd: Crowd, stream: Stream, slots: int) -> int:
    """A slot, and in three bits below it, the way that it will hop."""
    word = next_word(stream)
    who = FIRST_SLOT + WORDS * scale(word, slots)
    prefetch(crowd.memory, who)
    return who << 3 | signed(word) & (crowd.ways - 1) & 7
