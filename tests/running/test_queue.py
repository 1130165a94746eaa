"""The queue hands out each replica once, and no rank is left with much at the end."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpcsim.parallel.schedule import Batch
from hpcsim.running.arguments import RunOptions, read_request
from hpcsim.running.preparation import Preparation
from references.queueing import work_off


@given(
    st.lists(st.tuples(st.integers(1, 300), st.floats(1e-4, 100)), max_size=8), st.integers(1, 40)
)
def test_each_replica_is_handed_out_once(points, ranks):
    work = [Batch(k, range(5, 5 + count), seconds) for k, (count, seconds) in enumerate(points)]
    taken = work_off(work, ranks, lambda point, replica: 0.01 * (1 + replica % 7))[1]
    assert sorted(taken) == [(batch.point, k) for batch in work for k in batch.replicas]


@pytest.mark.parametrize("slow", [0, 1])
def test_a_slow_rank_does_not_hold_up_the_job(slow):
    speeds = [0.3 if rank == slow else 1 for rank in range(2)]
    end = work_off([Batch(0, range(2000), 0.01)], 2, lambda *_: 0.01, speeds)[0]
    assert end < 1.03 * 20 / 1.3


def test_replicas_of_uneven_length_take_as_long_as_with_one_at_a_time():
    """Most die out early, so the estimate is far too long."""
    lengths = np.random.default_rng(1).exponential([[1], [4], [2]], (3, 4000))
    work = [Batch(point, range(4000), 100.0) for point in range(3)]
    end = work_off(work, 1000, lambda *task: lengths[task])[0]
    # Graham's bound for any order, which dealing them out ahead of time breaks.
    bound = lengths.sum() / 1000 + lengths.max()
    assert end < bound < lengths.reshape(3, 1000, 4).sum(axis=(0, 2)).max()


def test_a_dear_point_after_cheap_ones_is_shared():
    work = [Batch(point, range(64), 1.0) for point in range(20)]
    for dear in range(20):
        end = work_off(work, 4, lambda point, _, dear=dear: 1.0 if point == dear else 1e-3)[0]
        assert end < 1.3 * 64 / 4


def test_a_million_tiny_replicas_take_few_requests():
    end, _, requests = work_off([Batch(0, range(10**6), 0.001)], 100, lambda *_: 0.001)
    assert (end < 10.5, requests < 3000) == (True, True)


def test_what_every_rank_is_told_does_not_grow_with_the_ranks(tmp_path):
    values = {"from": 0.1, "to": 0.9, "count": 21}
    experiment = {"model": "prey-predator", "size": 8, "steps": 5, "replicas": 1000, "seed": 1}
    experiment["sweep"] = {"m": values, "r": values}
    sizes = []
    for ranks in 10, 1000:
        request = read_request(experiment, tmp_path / "x.h5", overwrite=True)
        preparation = Preparation(request, RunOptions(), ranks, 2**30)
        preparation.check_and_lock()
        sizes.append(len(pickle.dumps(preparation.open())))
        preparation.release()
    assert sizes[1] < 1.01 * sizes[0] < 2**20
