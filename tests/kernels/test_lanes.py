"""Every operation on lanes against numpy, on the values at which integers wrap.

The kernels are compiled without a cache, so that each test sees the code as it is now.
"""

import itertools

import numba
import numpy as np
import pytest
from numba.core.errors import TypingError
from numpy.testing import assert_array_equal

from hpcsim.kernels import lanes
from hpcsim.kernels.lanes import bits, convert, join, load, maximum, minimum, repeat, store, view

WIDTH = 16
SIGNED = [np.int8, np.int16, np.int32, np.int64]
UNSIGNED = [np.uint8, np.uint16, np.uint32, np.uint64]

njit = numba.njit(no_cfunc_wrapper=True, _nrt=False)


def edge_values(dtype):
    """Return sixteen values: the extremes, those round zero and the sign bit, and random ones."""
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    edges = [low, low + 1, -1 if low else 3, 0, 1, 2, high // 2, high // 2 + 1, high - 1, high]
    random = np.random.default_rng(1).integers(low, high, WIDTH - len(edges), dtype)
    return np.concatenate([np.array(edges, dtype), random])


def all_pairs(dtype):
    values = edge_values(dtype)
    return np.repeat(values, WIDTH), np.tile(values, WIDTH)


@njit
def operate(first, second, shifts, out, flags):
    for at in range(0, len(first), WIDTH):
        a, b, shift = load(first, at, WIDTH), load(second, at, WIDTH), load(shifts, at, WIDTH)
        scalar, changed = first[at], a
        changed += b
        changed *= b
        changed ^= a
        changed <<= 1
        changed -= a
        changed >>= 1
        changed |= b
        changed &= a
        # fmt: off
        results = (
            a + b, a - b, a * b, a & b, a | b, a ^ b, a << shift, a >> shift,
            minimum(a, b), maximum(a, b), changed, repeat(scalar, WIDTH),
            b + scalar, b - 1, b >> 3, minimum(b, scalar), maximum(b, 1),
            a == b, a != b, a < b, a <= b, a > b, a >= b, b < scalar,
        )
        # fmt: on
        for k in range(len(results)):
            store(out, k * len(first) + at, results[k])
        flags[at // WIDTH] = bits(a < b)


@pytest.mark.parametrize("dtype", SIGNED + UNSIGNED)
def test_operators_work_as_on_arrays(dtype):
    a, b = all_pairs(dtype)
    shift = (np.arange(len(a)) * 7 % np.iinfo(dtype).bits).astype(dtype)
    changed = (((((a + b) * b ^ a) << 1) - a) >> 1 | b) & a
    expected = [a + b, a - b, a * b, a & b, a | b, a ^ b, a << shift, a >> shift]
    expected += [np.minimum(a, b), np.maximum(a, b), changed, a]
    expected += [b + a, b - 1, b >> 3, np.minimum(b, a), np.maximum(b, 1)]
    holds = a == b, a != b, a < b, a <= b, a > b, a >= b, b < a
    expected += [np.where(one, ~dtype(0), dtype(0)) for one in holds]
    out, flags = np.zeros((len(expected), len(a)), dtype), np.zeros(WIDTH, np.uint64)
    operate(a, b, shift, out.reshape(-1), flags)
    for k, one in enumerate(expected):
        assert_array_equal(out[k], one, err_msg=f"result {k}", strict=True)
    assert_array_equal(flags, np.packbits(a < b, bitorder="little").view("<u2"))


@njit
def change_types(values, narrow, wide, unsigned, raw, both):
    own = load(values, 0, WIDTH)
    store(narrow, 0, convert(own, narrow))
    store(wide, 0, convert(own, wide))
    store(unsigned, 0, convert(own, np.uint32))
    store(raw, 0, view(own, np.uint8))
    store(both, 1, join(own, view(view(own, raw), values) + 1))


@pytest.mark.parametrize("dtype", [np.int16, np.uint16, np.int32, np.uint64])
def test_lanes_are_converted_viewed_and_joined(dtype):
    values = edge_values(dtype)
    converted = [np.zeros(WIDTH, kind) for kind in (np.int8, np.int64, np.uint32)]
    raw, both = np.zeros(values.nbytes, np.uint8), np.zeros(2 * WIDTH + 2, dtype)
    change_types(values, *converted, raw, both)
    for one in converted:
        assert_array_equal(one, values.astype(one.dtype))
    assert_array_equal(raw, values.view(np.uint8))
    assert_array_equal(both, np.pad(np.concatenate([values, values + 1]), 1))


def sum_and_multiply(first, second, high, sums, totals):
    for at in range(0, len(first), WIDTH):
        a, b = load(first, at, WIDTH), load(second, at, WIDTH)
        store(high, at, lanes.high_product(a, b))
        store(sums, at, lanes.saturating_sum(a, b))
        totals[at // WIDTH] = lanes.total(a)


@pytest.fixture
def has_avx2(request, monkeypatch):
    """With False, the code for other processors is compiled. True leaves the choice to this one."""
    if not request.param:
        monkeypatch.setattr(lanes, "_has_avx2", lambda context: False)


@pytest.mark.parametrize(
    ("dtype", "has_avx2"),
    [*((dtype, True) for dtype in UNSIGNED), (np.uint16, False)],
    indirect=["has_avx2"],
)
def test_unsigned_sums_and_products_lose_nothing(dtype, has_avx2):
    (a, b), info = all_pairs(dtype), np.iinfo(dtype)
    high, sums, totals = np.zeros_like(a), np.zeros_like(a), np.zeros(WIDTH, np.int64)
    njit(sum_and_multiply)(a, b, high, sums, totals)
    a, b = a.astype(object), b.astype(object)
    assert high.tolist() == (a * b >> info.bits).tolist()
    assert sums.tolist() == np.minimum(a + b, info.max).tolist()
    assert totals.view(np.uint64).tolist() == (a.reshape(-1, WIDTH).sum(axis=1) % 2**64).tolist()


def shuffle(small, large, table, places, products, permuted, found):
    store(products, 0, lanes.byte_products(load(small, 0, 32), load(large, 0, 32)))
    store(permuted, 0, lanes.permute(load(table, 0, 8), load(places, 0, 8)))
    half = load(large, 0, 16)
    store(found, 0, lanes.look_up(join(half, half), load(small, 0, 32) & 15))


@pytest.mark.parametrize("has_avx2", [True, False], indirect=True)
def test_byte_products_and_tables(has_avx2):
    random, kernel = np.random.default_rng(1), njit(shuffle)
    cases = [(np.full(32, 63, np.uint8), np.full(32, 255, np.uint8))]
    cases += [tuple(random.integers(n, size=32, dtype=np.uint8) for n in (64, 256)) for _ in "abcd"]
    for small, large in cases:
        table, places = random.permutation(edge_values(np.uint32)).reshape(2, 8)
        products, permuted, found = np.zeros_like(table), np.zeros_like(table), np.zeros_like(small)
        kernel(small, large, table, places, products, permuted, found)
        assert_array_equal(products, (small.astype(int) * large).reshape(8, 4).sum(axis=1))
        assert_array_equal(permuted, table[places % 8])
        assert_array_equal(found, large[small % 16])


def test_the_bits_of_64_lanes_fill_a_word():
    kernel = njit(lambda values: bits(load(values, 1, 64) != 0))
    for word in edge_values(np.uint64):
        flags = np.unpackbits(np.array([word]).view(np.uint8), bitorder="little")
        assert kernel(np.pad(flags, 1, constant_values=1)) == word


@njit
def on_words(a, b, array):
    lanes.prefetch(array, np.int64(a))
    less = a < b
    chosen = lanes.either(less, a, b), lanes.either(less, 7, -1), lanes.either(less, 0.5, -1.5)
    ones = lanes.count_ones(a), lanes.lowest_one(a)
    return ones, lanes.full_product(a, b), chosen, lanes.rarely(less)


def test_operations_on_single_words():
    for a, b in itertools.product(edge_values(np.uint64).tolist(), repeat=2):
        ones, product, chosen, less = on_words(np.uint64(a), np.uint64(b), np.zeros(1))
        assert ones == (a.bit_count(), (a & -a).bit_length() - 1 if a else 64)
        assert product == divmod(a * b, 2**64)
        assert chosen == ((a, 7, 0.5) if a < b else (b, -1, -1.5))
        assert less == (a < b)


def test_the_bits_of_floats_keep_their_order():
    kernel = njit(lambda number: lanes.in_order(number))
    numbers = np.array([0, 5e-324, 2.3e-308, 1 - 2**-53, 1, 1 + 2**-52, 1.7e308, np.inf])
    found = [kernel(number) for number in numbers]
    assert found == sorted(set(found)) == numbers.view(np.uint64).tolist()


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.float64])
def test_aligned_zeros_start_on_a_cache_line(dtype):
    for length in 1, 63, 1000:
        array = lanes.aligned_zeros(length, dtype)
        assert array.ctypes.data % 64 == 0
        assert_array_equal(array, np.zeros(length, dtype), strict=True)


REFUSED = {
    "a load of floats": lambda u, s, f: bits(load(f, 0, 8)),
    "a repeated float": lambda u, s, f: bits(repeat(f[0], 8)),
    "a conversion to floats": lambda u, s, f: bits(convert(load(u, 0, 8), f)),
    "a view as floats": lambda u, s, f: bits(view(load(u, 0, 8), np.float32)),
    "a store into floats": lambda u, s, f: store(f, 0, load(u, 0, 8)),
    "a float as an operand": lambda u, s, f: bits(load(u, 0, 8) * 0.5),
    "a float as a limit": lambda u, s, f: bits(minimum(load(u, 0, 8), 0.5)),
    "mixed signs": lambda u, s, f: bits(load(u, 0, 8) < load(s, 0, 8)),
    "mixed widths": lambda u, s, f: bits(load(u, 0, 8) + load(u, 0, 4)),
    "a store into another type": lambda u, s, f: store(s, 0, load(u, 0, 8)),
    "a strided load": lambda u, s, f: bits(load(u[::2], 0, 4)),
    "a strided store": lambda u, s, f: store(u[::2], 0, load(u, 0, 4)),
    "a signed total": lambda u, s, f: lanes.total(load(s, 0, 8)),
    "a signed high product": lambda u, s, f: bits(lanes.high_product(load(s, 0, 8), load(s, 0, 8))),
    "signed saturation": lambda u, s, f: bits(lanes.saturating_sum(load(s, 0, 8), load(s, 0, 8))),
    "a narrow permutation": lambda u, s, f: bits(lanes.permute(load(u, 0, 4), load(u, 0, 4))),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_would_come_out_wrong_is_refused(case):
    with pytest.raises(TypingError):
        njit(REFUSED[case])(*(np.zeros(8, kind) for kind in (np.uint32, np.int32, np.float32)))


def test_bounds_checks_cover_every_lane():
    @numba.njit(boundscheck=True)
    def move(array, source, target):
        store(array, target, load(array, source, 8))

    array = np.arange(10, dtype=np.uint8)
    move(array, 2, 0)
    assert array.tolist() == [*range(2, 10), 8, 9]
    for places in (3, 0), (0, 3), (-1, 0):
        with pytest.raises(IndexError):
            move(array, *places)
