"""The exact continuous-time dynamics of a crowd: every individual takes turns at rate 1.

Attempts fall on slots at a constant rate, and those on a free slot are idle. So their number is
Poisson, and no clock has to tick. When births outgrow the slots, the time of that attempt is
drawn as an order statistic, and the rest of the window is begun afresh at the higher rate.
"""

from typing import Any

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from hpcsim.engines.crowds.crowd import CELL, IN_RING_COLUMN, WORDS, Crowd, release
from hpcsim.kernels.jit import Kernel, kernel, unbound
from hpcsim.kernels.lanes import prefetch
from hpcsim.kernels.random import Stream, below, poisson, time_left

PICKS = 16  # drawn this far ahead, so that their memory has arrived

turn: Kernel = unbound


def take_turns(
    crowd: Crowd, rules: Any, duration: float, stream: Stream, picks: NDArray[np.int64]
) -> bool:
    """False if memory ran out."""
    totals = crowd.totals
    while _add_free_slots(crowd):
        slots = totals.slots
        attempts, made = poisson(stream, duration * slots), 0
        for k in range(PICKS):
            picks[k] = WORDS * (1 + below(stream, slots))
        while made < attempts and totals.slots == slots:
            who = picks[made & (PICKS - 1)]
            upcoming = picks[made & (PICKS - 1)] = WORDS * (1 + below(stream, slots))
            prefetch(crowd.memory, upcoming)
            if crowd.memory[uint64(who + CELL)] < IN_RING_COLUMN:
                turn(crowd, who, rules, stream)
            made += 1
        if totals.slots == slots:
            return not totals.overflow
        duration *= time_left(stream, made, attempts)
    return False


@kernel
def _add_free_slots(crowd: Crowd) -> bool:
    totals = crowd.totals
    wanted = totals.slots + totals.slots // 64 + 8
    if totals.overflow or WORDS * (wanted + 1) > crowd.heads:
        totals.overflow = 1
        return False
    while totals.slots < wanted:
        totals.slots += 1
        release(crowd, WORDS * totals.slots)
    return True
