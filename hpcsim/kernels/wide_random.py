"""Four SFC64 generators side by side, for kernels that need random bits in bulk.

SFC64 is Doty-Humphrey's generator, as in `numpy.random.SFC64`. It needs no 64-bit multiply,
which most vector units lack.
"""

import numpy as np
from numpy.typing import NDArray

from hpcsim.kernels.aliases import Lanes
from hpcsim.kernels.jit import kernel
from hpcsim.kernels.lanes import load, repeat, store, view
from hpcsim.kernels.random import Stream, next_word

STATE_WORDS = 16

Generators = tuple[Lanes, Lanes, Lanes, Lanes]


@kernel
def seed_wide(stream: Stream, seeds: NDArray[np.uint64]) -> Generators:
    """Return the generators' state. Every word of it is a hash, so no warm-up is needed."""
    for i in range(12):
        seeds[i] = next_word(stream)
    return load(seeds, 0, 4), load(seeds, 4, 4), load(seeds, 8, 4), repeat(np.uint64(1), 4)


@kernel
def keep_wide(state: Generators, words: NDArray[np.uint64]) -> None:
    """Store the generators' state in an array."""
    for k, lanes in enumerate(state):
        store(words, 4 * k, lanes)


@kernel
def take_wide(words: NDArray[np.uint64]) -> Generators:
    """Load the generators' state from an array."""
    return load(words, 0, 4), load(words, 4, 4), load(words, 8, 4), load(words, 12, 4)


@kernel
def draw_wide(state: Generators) -> tuple[Lanes, Generators]:
    """Draw sixteen uint16 lanes, and the next state."""
    a, b, c, counter = state
    words = a + b + counter
    rotated = (c << 24) | (c >> 40)
    return view(words, np.uint16), (b ^ (b >> 11), c + (c << 3), rotated + words, counter + 1)
