"""Keyed random streams, and the distributions that kernels draw from them.

A stream is a one-element uint64 array: the counter of Wang Yi's generator wyrand, which passes
BigCrush. Its start is a key. Keys are hashed from each other with SplitMix64 (Steele, Lea and
Flood, 2014), so that what a tile draws depends on the experiment, the replica, the time and the
tile, and on nothing else.
"""

import math

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from hpcsim.kernels.jit import compiled, kernel, signed, subroutine
from hpcsim.kernels.lanes import full_product

Stream = NDArray[np.uint64]

STRIDE = uint64(0xA0761D6478BD642F)  # of a stream's counter
_GAMMA = uint64(0x9E3779B97F4A7C15)


def new_stream(key: int = 0) -> Stream:
    """Start a random stream at a key."""
    return np.array([key], np.uint64)


@kernel
def mix(word: uint64) -> uint64:
    """Apply SplitMix64's output function, which is a bijection of 64-bit words."""
    word = (word ^ (word >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> uint64(27))) * uint64(0x94D049BB133111EB)
    return word ^ (word >> uint64(31))


@kernel
def nth_word(key: uint64, index: int) -> uint64:
    """Return SplitMix64's draw number `index`, counted from 0, under this key."""
    return mix(uint64(key) + (uint64(index) + uint64(1)) * _GAMMA)


@kernel
def fold(key: uint64, label: int) -> uint64:
    """Return the key of the part of `key`'s randomness that is labelled `label`."""
    return mix(uint64(key) ^ nth_word(uint64(0), label))


def folded(key: int | uint64, label: int) -> uint64:
    """Call `fold` from Python."""
    return uint64(compiled(fold)(uint64(key), label))


@kernel
def scramble(counter: uint64) -> uint64:
    """Apply wyrand's output function."""
    high, low = full_product(counter, counter ^ uint64(0xE7037ED1A0B428DB))
    return high ^ low


@kernel
def next_word(stream: Stream) -> uint64:
    """Draw 64 random bits."""
    stream[0] += STRIDE
    return scramble(stream[0])


@kernel
def unit(word: uint64) -> float:
    """Turn a random word into a number in [0, 1), with 53 bits."""
    return signed(word >> uint64(11)) * 2.0**-53


@kernel
def uniform(stream: Stream) -> float:
    """Draw a number in [0, 1)."""
    return unit(next_word(stream))


@kernel
def chance(stream: Stream, probability: float) -> bool:
    """Return True with the given probability."""
    return falls_below(next_word(stream), probability)


@kernel
def falls_below(word: uint64, probability: float) -> bool:
    """Say whether `unit(word) < probability`, converting a constant probability only once."""
    return signed(word >> uint64(11)) < math.ceil(min(1, max(0, probability)) * 2**53)


@kernel
def scale(word: uint64, n: int) -> int:
    """Turn a random word into a whole number in [0, n)."""
    return signed(full_product(word, n)[0])


@kernel
def below(stream: Stream, n: int) -> int:
    """Draw a whole number from 0 to n - 1."""
    return scale(next_word(stream), n)


def _ziggurat() -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the edges and heights of 256 layers of equal area under exp(-x²/2)."""
    tail = 3.6541528853610088
    height = math.exp(-tail * tail / 2)
    area = tail * height + math.sqrt(math.pi / 2) * math.erfc(tail / math.sqrt(2))
    edges = [area / height, tail]
    for _ in range(254):
        height += area / edges[-1]
        edges.append(math.sqrt(-2 * math.log(height)))
    edges.append(0.0)
    return np.array(edges), np.array([math.exp(-x * x / 2) for x in edges])


_EDGES, _HEIGHTS = _ziggurat()


@kernel
def gaussian(stream: Stream) -> float:
    """Draw a standard normal number, by the ziggurat method (Marsaglia and Tsang, 2000)."""
    while True:
        word = next_word(stream)
        layer = signed(word & uint64(255))
        x = (signed(word) >> 11) * 2.0**-52 * _EDGES[layer]
        if abs(x) < _EDGES[layer + 1]:
            return x
        if layer == 0:
            return math.copysign(_gaussian_tail(stream, _EDGES[1]), x)
        y = _HEIGHTS[layer] + uniform(stream) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer])
        if y < math.exp(-x * x / 2):
            return x


@kernel
def _gaussian_tail(stream: Stream, edge: float) -> float:
    while True:
        x = -math.log(1 - uniform(stream)) / edge
        if -2 * math.log(1 - uniform(stream)) > x * x:
            return edge + x


def _exponential_ziggurat() -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the edges and heights of 256 layers of equal area under exp(-x)."""
    tail = 7.69711747013105
    height = math.exp(-tail)
    area, edges = (tail + 1) * height, [tail + 1, tail]
    for _ in range(254):
        height += area / edges[-1]
        edges.append(-math.log(height))
    edges.append(0.0)
    return np.array(edges), np.array([math.exp(-x) for x in edges])


_WAITS, _WAIT_HEIGHTS = _exponential_ziggurat()


@kernel
def exponential(word: uint64) -> float:
    """Draw a wait with a mean of 1, by the ziggurat method."""
    layer = word & uint64(255)
    x = unit(word) * _WAITS[layer]
    return x if x < _WAITS[layer + uint64(1)] else _exponential_beyond(word)


@subroutine
def _exponential_beyond(word: uint64) -> float:
    """Draw the rare cases, which take further words from a stream that starts at this one."""
    counter, passed = mix(word), 0.0
    while True:
        layer = signed(word & uint64(255))
        x = unit(word) * _WAITS[layer]
        if x < _WAITS[layer + 1]:
            return passed + x
        low, high = _WAIT_HEIGHTS[layer], _WAIT_HEIGHTS[layer + 1]
        if layer == 0:
            passed += _WAITS[1]
        elif low + unit(scramble(counter)) * (high - low) < math.exp(-x):
            return passed + x
        word, counter = scramble(counter + STRIDE), counter + STRIDE + STRIDE


@subroutine
def poisson(stream: Stream, mean: float) -> int:
    """Draw a Poisson number; from a mean of 10 by transformed rejection (Hörmann, 1993)."""
    if mean < 10:
        count, product, floor = 0, uniform(stream), math.exp(-mean)
        while product >= floor:
            count += 1
            product *= uniform(stream)
        return count
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    while True:
        u, v = uniform(stream) - 0.5, 1 - uniform(stream)
        margin = 0.5 - abs(u)
        if margin < 0.013 and v > margin:
            continue
        count = math.floor((2 * a / margin + b) * u + mean + 0.43)
        if margin >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return count
        if count >= 0:
            hat = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (margin * margin) + b)
            if math.log(hat) <= count * math.log(mean) - mean - math.lgamma(count + 1.0):
                return count


@subroutine
def time_left(stream: Stream, made: int, attempts: int) -> float:
    """Draw the share of an interval that is left after so many of its uniformly timed attempts."""
    later = _gamma(stream, attempts - made + 1.0)
    return later / (later + _gamma(stream, 1.0 * made))


@subroutine
def _gamma(stream: Stream, shape: float) -> float:
    """Draw a gamma variate, by the method of Marsaglia and Tsang (2000)."""
    d = shape - 1 / 3
    while True:
        x = gaussian(stream)
        v = (1 + x / math.sqrt(9 * d)) ** 3
        if v > 0 and math.log(1 - uniform(stream)) < x * x / 2 + d * (1 - v + math.log(v)):
            return d * v


@kernel
def shuffled_place(key: uint64, row: int, column: int, rows: int, columns: int) -> int:
    """Return a site's place, from 0, in a random order of all sites, without making the order.

    This is a Feistel network on (row, column). A round leaves two sites related with probability
    1/side, so the rounds are repeated until that has fallen below 2⁻³².
    """
    side = min(rows, columns)
    related = 2.0**32 * side
    while related > 1:
        key = mix(uint64(key) + _GAMMA)
        row += scale(nth_word(key, 2 * column), rows)
        row -= rows * (row >= rows)
        column += scale(nth_word(key, 2 * row + 1), columns)
        column -= columns * (column >= columns)
        related /= side
    return row * columns + column


@kernel
def site_in_place(key: uint64, place: int, rows: int, columns: int) -> tuple[int, int]:
    """Return the row and column whose `shuffled_place` this is."""
    row, column = divmod(place, columns)
    side, rounds = min(rows, columns), 0
    related = 2.0**32 * side
    while related > 1:
        related, rounds = related / side, rounds + 1
    for last in range(rounds, 0, -1):
        own = uint64(key)
        for _ in range(last):
            own = mix(own + _GAMMA)
        column -= scale(nth_word(own, 2 * row + 1), columns)
        column += columns * (column < 0)
        row -= scale(nth_word(own, 2 * column), rows)
        row += rows * (row < 0)
    return row, column
