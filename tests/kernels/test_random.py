import numpy as np
import pytest
from scipy import stats

from hpcsim.kernels import random
from hpcsim.kernels.jit import bind, compiled
from hpcsim.kernels.lanes import store
from hpcsim.kernels.wide_random import draw_wide, seed_wide

draw = None


def fill(out, stream, arguments):
    for i in range(len(out)):
        out[i] = draw(stream, *arguments)


def draws(function, *arguments, count=200_000, dtype=float):
    out = np.zeros(count, dtype)
    compiled(bind(fill, draw=function))(out, random.new_stream(1), arguments)
    return out


def test_splitmix_gives_its_published_first_words():
    words = [compiled(random.nth_word)(np.uint64(0), k) for k in range(3)]
    assert words == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]


def test_stream_is_wyrand():
    counters = [(1 + k * 0xA0761D6478BD642F) % 2**64 for k in range(1, 50)]
    products = [counter * (counter ^ 0xE7037ED1A0B428DB) for counter in counters]
    expected = [(product >> 64) ^ product % 2**64 for product in products]
    assert draws(random.next_word, count=49, dtype=np.uint64).tolist() == expected


def wide_words(out, stream, seeds):
    state = seed_wide(stream, seeds)
    for at in range(0, len(out), 16):
        lanes, state = draw_wide(state)
        store(out, at, lanes)


def test_wide_generators_are_numpys_sfc64():
    out, seeds = np.zeros(1600, np.uint16), np.zeros(12, np.uint64)
    compiled(wide_words)(out, random.new_stream(1), seeds)
    for lane in range(4):
        generator = np.random.SFC64()
        state = np.array([*seeds[lane::4], 1], np.uint64)
        generator.state = generator.state | {"state": {"state": state}}
        np.testing.assert_array_equal(out.view(np.uint64)[lane::4], generator.random_raw(100))


@pytest.mark.parametrize("mean", [0.3, 9.9, 10.0, 47.5, 12_500.0, 3e9])
def test_poisson(mean):
    found, exact = draws(random.poisson, mean), stats.poisson(mean)
    even = exact.cdf(found) - np.random.default_rng(1).random(len(found)) * exact.pmf(found)
    assert stats.kstest(even, "uniform").pvalue > 1e-3


def test_gaussian_with_its_tails():
    found = draws(random.gaussian, count=4_000_000)
    assert stats.kstest(found, "norm").pvalue > 1e-3
    for beyond in 3.7, 4.2:
        assert (
            stats.binomtest(
                int((abs(found) > beyond).sum()), len(found), 2 * stats.norm.sf(beyond)
            ).pvalue
            > 1e-3
        )


@pytest.mark.parametrize(("made", "attempts"), [(1, 1), (3, 10), (5000, 5001)])
def test_time_left_is_an_order_statistic(made, attempts):
    exact = stats.beta(attempts - made + 1, made)
    assert stats.kstest(draws(random.time_left, made, attempts), exact.cdf).pvalue > 1e-3


def test_shuffled_places_are_a_permutation():
    place = compiled(random.shuffled_place)
    assert sorted(place(np.uint64(9), r, c, 7, 13) for r in range(7) for c in range(13)) == list(
        range(91)
    )
